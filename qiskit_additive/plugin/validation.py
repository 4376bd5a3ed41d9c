"""Check the sampled routes against Qiskit's exact simulators, on the user's own small pubs."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Unpack

import numpy as np
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from additive_core.running.runner import answered
from additive_core.validation import Comparison, Validation
from qiskit_additive.plugin.functions import PrecisionKeywords
from qiskit_additive.plugin.options import EstimatorSettings
from qiskit_additive.plugin.oracle import Oracle
from qiskit_additive.plugin.pubs import Request, requests_of
from qiskit_additive.plugin.repair import safe_to_bind

# Allowed for Qiskit's own rounding, relative to the observable's norm.
ORACLE_ERROR = 1e-9
LONGEST_LABEL = 32


class ValidationKeywords(PrecisionKeywords, total=False):
    default_precision: float | None
    threshold: float | None
    noise_maps: Mapping[str, Any] | None


def validate(
    pubs: Iterable[EstimatorPubLike],
    *,
    noise_model: Any = None,
    **options: Unpack[ValidationKeywords],
) -> Validation:
    """Sample every value of small pubs, and compare it with `Statevector` or `DensityMatrix`.

    Args:
        pubs: As for `AdditiveEstimator.run`. Idle qubits do not count towards the size.
        noise_model: As for `AdditiveEstimator`.
        **options: Those of `AdditiveEstimator`, and `precision`. `method` is `"sample"` unless
            given.

    Returns:
        A table that prints, with `passed` and `rows`.

    Raises:
        BudgetExceededError: For a pub too large for Qiskit's simulators, or for `max_samples`.
        UnsupportedError: For a circuit or noise outside the theory.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.ry(0.4, 0), circuit.rxx(0.3, 0, 1)
        >>> validate([(circuit, "IZ")], seed=1).passed
        True
    """
    given: dict[str, object] = {"method": "sample", **options, "noise_model": noise_model}
    precision = given.pop("precision", None)
    requests = requests_of(pubs, precision, settings := EstimatorSettings().updated(given))
    if not any(request.entries for request in requests):
        raise ValueError("pubs holds no value to compare.")
    rows = itertools.chain.from_iterable(map(_compared, itertools.count(), requests))
    return Validation(answered(lambda: tuple(rows), settings.options))


def _compared(number: int, request: Request) -> Iterator[Comparison]:
    observed = {qubit for each in request.observables for qubit in each.qubits.tolist()}
    oracle, result = Oracle(request.source, observed, request.noise), request.values()
    last = None
    for place, (index, point) in zip(np.ndindex(request.shape), request.entries, strict=True):
        if point != last:
            values = dict(zip(request.parameters, request.points[point].tolist(), strict=True))
            oracle.run(safe_to_bind(request.source).assign_parameters(values))
        last, observable = point, request.operators[index]
        yield Comparison(
            f"pub {number}{list(place) or ''}: {_label(observable)}",
            float(result.data.evs[place]),
            float(result.metadata["error_bound"][place]),
            oracle.value(observable),
            oracle.kind.__name__,
            ORACLE_ERROR * float(np.abs(np.asarray(observable.coeffs)).sum()),
        )


def _label(observable: SparseObservable) -> str:
    terms = observable.to_sparse_list()
    letters, qubits, weight = terms[0]
    text = " ".join(map("{}_{}".format, letters, qubits)) or "I"
    text = text if weight == 1 else f"{weight.real:.3g} {text}"
    text = text if len(text) <= LONGEST_LABEL else f"{text[:LONGEST_LABEL]}…"
    return text if len(terms) == 1 else f"{text} + {len(terms) - 1} more"
