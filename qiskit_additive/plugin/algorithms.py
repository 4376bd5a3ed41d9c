"""The gradient class that qiskit-algorithms and qiskit-machine-learning take.

Each has a `BaseEstimatorGradient` of its own, and the class derives from those that are installed.
"""

import collections
import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import Options

from qiskit_additive.plugin.estimator import AdditiveEstimator
from qiskit_additive.plugin.options import checked_precision

_LIBRARIES = [
    importlib.import_module(f"{name}.gradients")
    for name in ("qiskit_algorithms", "qiskit_machine_learning")
    if importlib.util.find_spec(name)
]
_BASES = [library.BaseEstimatorGradient for library in _LIBRARIES]


class AdditiveEstimatorGradient(*_BASES):  # type: ignore[misc]
    """`AdditiveEstimator.gradient` as a `BaseEstimatorGradient`, for `VQE` and `EstimatorQNN`.

    The `metadata` of each gradient holds its `parameters`, `error_bound`, `delta` and `method`.
    The entries of a `run` that have one circuit and one observable go as one pub, and share those.

    Args:
        estimator: Its options, noise model and threshold apply. By default `AdditiveEstimator()`.
        precision: The absolute error allowed in each derivative, where `run` names none. By
            default the estimator's.

    Raises:
        ImportError: If neither `qiskit-algorithms` nor `qiskit-machine-learning` is installed.
        TypeError, ValueError: For any other kind of estimator, or an invalid precision.

    Examples:
        >>> from qiskit.circuit import Parameter, QuantumCircuit
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.ry(Parameter("θ"), 0)
        >>> job = AdditiveEstimatorGradient().run([circuit], [SparsePauliOp("X")], [[0.0]])
        >>> job.result().gradients
        [array([1.])]
    """

    def __init__(
        self, estimator: AdditiveEstimator | None = None, precision: float | None = None
    ) -> None:
        if not _BASES:
            raise ImportError(
                "AdditiveEstimatorGradient needs qiskit-algorithms or qiskit-machine-learning. "
                "Install one of them, or call AdditiveEstimator.gradient."
            )
        estimator = AdditiveEstimator() if estimator is None else estimator
        if not isinstance(estimator, AdditiveEstimator):
            raise TypeError(f"estimator must be an AdditiveEstimator, not {estimator!r}.")
        for base in _BASES:
            base.__init__(self, estimator)
        self._precision = None if precision is None else checked_precision(precision)

    def _run(
        self,
        circuits: Sequence[QuantumCircuit],
        observables: Sequence[Any],
        parameter_values: Sequence[Sequence[float]],
        parameters: Sequence[Sequence[Parameter]],
        *,
        precision: float | Sequence[float] | None = None,
    ) -> Any:
        choices = precision, self._precision, self._estimator.default_precision
        precision = next(choice for choice in choices if choice is not None)
        if np.ndim(precision) and np.shape(precision) != (len(circuits),):
            raise ValueError(f"precision must be one number, or {len(circuits)}: one per circuit.")
        precisions = np.broadcast_to(precision, len(circuits)).tolist()
        batches = collections.defaultdict(list)
        for i, circuit in enumerate(circuits):
            batches[id(circuit), id(observables[i]), tuple(parameters[i]), precisions[i]].append(i)

        found = {}
        for (_, _, free, own), batch in batches.items():
            pub = circuits[batch[0]], observables[batch[0]], [parameter_values[i] for i in batch]
            result = self._estimator.gradient(pub, own, parameters=free)
            notes = {"error_bound": result.error, "delta": result.delta, "method": result.method}
            for i, row in zip(batch, np.asarray(result), strict=True):
                found[i] = row, {"parameters": parameters[i], **notes}
        gradients, metadata = ([found[i][k] for i in range(len(circuits))] for k in range(2))
        result_type = _LIBRARIES[0].EstimatorGradientResult
        is_bare = "precision" in result_type.__dataclass_fields__
        return result_type(
            gradients, metadata, precision if is_bare else Options(precision=precision)
        )
