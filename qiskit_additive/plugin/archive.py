"""Qubit results as JSON."""

from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from additive_core import archive

_CODECS = [
    archive.Codec(
        "PrimitiveResult",
        PrimitiveResult,
        lambda result: {"pub_results": [*result], "metadata": result.metadata},
        PrimitiveResult,
    ),
    archive.Codec(
        "PubResult",
        PubResult,
        lambda pub: {"data": dict(pub.data), "shape": pub.data.shape, "metadata": pub.metadata},
        lambda data, shape, metadata: PubResult(DataBin(**data, shape=shape), metadata),
    ),
]


def to_json(result: object) -> str:
    """A result as plain JSON, with its errors and methods. Every later release reads it.

    Args:
        result: The estimator's result or that of one pub, an estimate, or dictionaries, lists and
            tuples of those and of plain values.

    Raises:
        TypeError: For anything else, also in a circuit's `metadata`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_additive import AdditiveEstimator, from_json, to_json
        >>> result = AdditiveEstimator().run([(QuantumCircuit(1), ["Z", "X"])]).result()
        >>> from_json(to_json(result))[0].data.evs.tolist()
        [1.0, 0.0]
    """
    return archive.written(result, _CODECS)


def from_json(text: str | bytes) -> object:
    """The result that `to_json` stored, to the last bit. Reading it runs no code.

    Args:
        text: What `to_json` returned.

    Raises:
        ValueError: If the text is broken, or comes from a newer format.

    Examples:
        >>> from qiskit_additive import from_json, to_json
        >>> from_json(to_json({"01": 0.5}))
        {'01': 0.5}
    """
    return archive.read(text, _CODECS)
