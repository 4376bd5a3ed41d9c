"""Results as plain JSON. This is a stored format: what one release writes, every later one reads.

A file is `{"format": FORMAT, "version": 1, "result": node}`. A node is null, a boolean, a finite
number, a string, a list of nodes, or an object whose "type" names a `Codec` and whose other entries
are nodes.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from additive_core.results import PARTS, ErrorBound, Estimate, estimate

FORMAT = "sf-qiskit-additive"
VERSION = 1
_DTYPES = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64", "c": "complex128"}


@dataclasses.dataclass(frozen=True)
class Codec:
    """How one type is stored: `build(**fields(value))` gives the value back."""

    name: str
    kind: type
    fields: Callable[..., Mapping[str, object]]
    build: Callable[..., object]


def to_json(result: object) -> str:
    """A result as plain JSON, with its errors and methods. Every later release reads it.

    Args:
        result: An estimate, the estimator's result or that of one pub, or dictionaries, lists and
            tuples of those and of plain values.

    Raises:
        TypeError: For anything else, also in a circuit's `metadata`.

    Examples:
        >>> from sf_additive import from_json, permanent, to_json
        >>> result = permanent([[1, 2], [3, 4]])
        >>> from_json(to_json(result)).error == result.error
        True
    """
    document = {"format": FORMAT, "version": VERSION, "result": _node(result)}
    return json.dumps(document, allow_nan=False)


def from_json(text: str | bytes) -> object:
    """The result that `to_json` stored, to the last bit. Reading it runs no code.

    Args:
        text: What `to_json` returned.

    Raises:
        ValueError: If the text is broken, or comes from a newer format.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_additive import AdditiveEstimator, from_json, to_json
        >>> result = AdditiveEstimator().run([(QuantumCircuit(1), ["Z", "X"])]).result()
        >>> from_json(to_json(result))[0].data.evs.tolist()
        [1.0, 0.0]
    """
    if not isinstance(text, str | bytes):
        raise TypeError(f"from_json takes a file's text, not {type(text)}: use path.read_text().")
    try:
        document = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"The text is not JSON, or is cut short: {error}. Pass what to_json returned, and not "
            "the name of a file."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'This JSON is not from to_json: it lacks "format": "{FORMAT}".')
    if (version := document.get("version")) != VERSION:
        raise ValueError(
            f"The result has format version {version!r}, and this release reads version "
            f"{VERSION}. Upgrade {FORMAT}."
        )
    try:
        return _value(document["result"], {codec.name: codec for codec in CODECS})
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"The stored result cannot be read: {cause}.") from None


def _node(value: object) -> object:
    if isinstance(value, np.generic) and not isinstance(value, Estimate):
        value = value.item()
    if isinstance(value, str | int | None) or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return [_node(item) for item in value]
    for codec in reversed(CODECS):
        if isinstance(value, codec.kind):
            fields = codec.fields(value).items()
            return {"type": codec.name} | {name: _node(item) for name, item in fields}
    raise TypeError(
        f"to_json cannot store a {type(value).__name__}. It takes estimates, numbers, arrays and "
        "text, in dictionaries, lists and tuples, and the estimator's results."
    )


def _value(node: object, codecs: Mapping[str, Codec]) -> object:
    if isinstance(node, list):
        return [_value(item, codecs) for item in node]
    if not isinstance(node, dict):
        return node
    if (codec := codecs.get(node["type"])) is None:
        raise ValueError(f"it holds a {node['type']!r}; try from_json of the plugin that wrote it")
    return codec.build(**{name: _value(n, codecs) for name, n in node.items() if name != "type"})


def estimate_fields(result: Estimate) -> dict[str, object]:
    """What is stored of an estimate."""
    value = np.asarray(result)
    if not hasattr(result, "error"):
        raise TypeError("This view of an estimate has no error bar: store np.asarray(view).")
    names = "error", "error_parts", "delta", "samples", "method"
    fields = {name: getattr(result, name) for name in names}
    fields["unproven"] = [*result.unproven]
    return {"value": value if value.ndim else value.item(), **fields}


def stored_estimate(
    value: complex | np.ndarray,
    error: float,
    error_parts: Mapping[str, float],
    delta: float,
    samples: int,
    method: str,
    unproven: Iterable[str],
) -> Estimate:
    """The inverse of `estimate_fields`. An error bar that does not add up is refused."""
    bound = ErrorBound.of_parts(error_parts, unproven)
    is_known = all(name in PARTS.values() and size >= 0 for name, size in error_parts.items())
    if not (is_known and math.isclose(bound.total, error)):
        raise ValueError(f"the parts of an error do not add up to its {error}")
    if not isinstance(value, int | float | complex | np.ndarray) or np.isnan(value).any():
        raise ValueError(f"the value of an estimate is {value!r}")
    return estimate(value, bound, delta, samples, method)


def _array_fields(array: np.ndarray) -> dict[str, object]:
    if array.dtype.kind not in _DTYPES:
        raise TypeError(f"to_json stores arrays of numbers, and not of {array.dtype}.")
    dtype = _DTYPES[array.dtype.kind]
    entries = array.astype(dtype).ravel()
    entries = entries.view(float) if dtype == "complex128" else entries
    return {"dtype": dtype, "shape": [*array.shape], "entries": entries.tolist()}


def _array(dtype: str, shape: list[int], entries: list[float]) -> np.ndarray:
    """A complex entry is stored as its real and its imaginary part."""
    if dtype not in _DTYPES.values() or not all(isinstance(x, int | float) for x in entries):
        raise ValueError("an array holds something other than numbers")
    flat = np.array(entries, float if dtype == "complex128" else dtype)
    return flat.view(dtype).reshape(shape)


# Each plugin adds those of its own types. A later one wins, so a subclass may follow its base.
CODECS = [
    Codec("dict", Mapping, lambda d: {"items": [*map(list, d.items())]}, lambda items: dict(items)),
    Codec("tuple", tuple, lambda row: {"items": [*row]}, lambda items: tuple(items)),
    Codec("complex", complex, lambda z: {"real": z.real, "imag": z.imag}, complex),
    Codec("float", float, lambda x: {"text": repr(float(x))}, lambda text: float(text)),
    Codec("array", np.ndarray, _array_fields, _array),
    Codec("estimate", Estimate, estimate_fields, stored_estimate),
]
