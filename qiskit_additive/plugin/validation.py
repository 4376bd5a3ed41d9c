"""Check the sampled routes against Qiskit's exact simulators, on the user's own small pubs."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from additive_core.options import Options
from additive_core.running.calls import answered
from additive_core.validation import Comparison, Validation
from qiskit_additive.plugin.circuits.nonunitary.boxes import errors_of_maps, with_box_noise
from qiskit_additive.plugin.estimator import AdditiveEstimator
from qiskit_additive.plugin.functions import PrecisionKeywords
from qiskit_additive.plugin.oracle.branches import Oracle
from qiskit_additive.plugin.pubs import coerce_pubs
from qiskit_additive.plugin.repair import safe_to_bind
from qiskit_additive.plugin.versions import sparse_observables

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
    precision = options.pop("precision", None)
    options.setdefault("method", "sample")
    # A type checker cannot see that `precision` is gone.
    estimator = AdditiveEstimator(noise_model=noise_model, **options)  # type: ignore[misc]
    coerced = coerce_pubs(pubs, estimator.default_precision if precision is None else precision)
    if not any(pub.size for pub in coerced):
        raise ValueError("pubs holds no value to compare.")
    return answered(
        partial(_compared, estimator, coerced), Options(max_seconds=estimator.max_seconds)
    )


def _compared(estimator: AdditiveEstimator, pubs: list[EstimatorPub]) -> Validation:
    circuits = [pub.circuit for pub in pubs]
    if estimator.noise_maps is not None:
        circuits = [with_box_noise(each, errors_of_maps(estimator.noise_maps)) for each in circuits]
    oracles = [
        Oracle(circuit, _observed(pub), estimator.noise_model)
        for circuit, pub in zip(circuits, pubs, strict=True)
    ]
    results = estimator.run(pubs).result()
    rows = []
    for number, (pub, oracle, result) in enumerate(zip(pubs, oracles, results, strict=True)):
        observables = np.broadcast_to(sparse_observables(pub.observables), pub.shape)
        points = np.arange(pub.parameter_values.size).reshape(pub.parameter_values.shape)
        last = None
        for index in np.ndindex(pub.shape):
            observable: Any = observables[index]
            if (point := int(np.broadcast_to(points, pub.shape)[index])) != last:
                oracle.run(
                    pub.parameter_values.ravel().bind(safe_to_bind(circuits[number]), (point,))
                )
                last = point
            rows.append(
                Comparison(
                    f"pub {number}{list(index) or ''}: {_label(observable)}",
                    float(result.data.evs[index]),
                    float(result.metadata["error_bound"][index]),
                    oracle.value(observable),
                    oracle.kind.__name__,
                    ORACLE_ERROR * float(np.abs(np.asarray(observable.coeffs)).sum()),
                )
            )
    return Validation(tuple(rows))


def _observed(pub: EstimatorPub) -> set[int]:
    observables = sparse_observables(pub.observables).flat
    return {qubit for each in observables for qubit in np.asarray(each.indices).tolist()}


def _label(observable: SparseObservable) -> str:
    terms = observable.to_sparse_list()
    letters, qubits, weight = terms[0]
    text = (
        " ".join(f"{letter}_{qubit}" for letter, qubit in zip(letters, qubits, strict=True)) or "I"
    )
    text = text if weight == 1 else f"{weight.real:.3g} {text}"
    text = text if len(text) <= LONGEST_LABEL else f"{text[:LONGEST_LABEL]}…"
    return text if len(terms) == 1 else f"{text} + {len(terms) - 1} more"
