"""Check the sampled routes against Qiskit's exact simulators, on the user's own small pubs."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Gate, Instruction, Measure
from qiskit.circuit.library import Initialize, PauliEvolutionGate, XGate
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Operator,
    Pauli,
    SparseObservable,
    Statevector,
)

from additive_core.errors import BudgetExceededError
from additive_core.validation import Comparison, Validation
from qiskit_additive.plugin.circuits.noise import noise_name, open_controls
from qiskit_additive.plugin.circuits.synthesis import has_amplitudes
from qiskit_additive.plugin.estimator import AdditiveEstimator
from qiskit_additive.plugin.functions import PrecisionKeywords
from qiskit_additive.plugin.pubs import coerce_pubs

# Each limit keeps an array of Qiskit's within 64 MB.
MAX_STATEVECTOR_QUBITS = 22
MAX_DENSITY_MATRIX_QUBITS = 11
MAX_MATRIX_QUBITS = 10
# Allowed for Qiskit's own rounding, relative to the observable's norm.
ORACLE_ERROR = 1e-9
LONGEST_LABEL = 32


class ValidationKeywords(PrecisionKeywords, total=False):
    default_precision: float | None
    threshold: float | None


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

    Example:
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
    oracles = [_Oracle(pub, noise_model) for pub in coerced]
    results = estimator.run(coerced).result()
    rows = []
    for number, (pub, oracle, result) in enumerate(zip(coerced, oracles, results, strict=True)):
        observables = np.broadcast_to(pub.observables.sparse_observables_array(), pub.shape)
        points = np.arange(pub.parameter_values.size).reshape(pub.parameter_values.shape)
        for index in np.ndindex(pub.shape):
            observable: Any = observables[index]
            exact = oracle.value(int(np.broadcast_to(points, pub.shape)[index]), observable)
            rows.append(
                Comparison(
                    f"pub {number}{list(index) or ''}: {_label(observable)}",
                    float(result.data.evs[index]),
                    float(result.metadata["error_bound"][index]),
                    exact,
                    oracle.kind.__name__,
                    ORACLE_ERROR * float(np.abs(np.asarray(observable.coeffs)).sum()),
                )
            )
    return Validation(tuple(rows))


class _Oracle:
    """It shares no code with the routes: Qiskit applies each instruction's own matrix."""

    def __init__(self, pub: EstimatorPub, noise_model: Any) -> None:
        self._circuit, self._bindings = pub.circuit, pub.parameter_values.ravel()
        self._noise_model = noise_model
        steps = self._steps(pub.circuit, range(pub.circuit.num_qubits))
        used = {qubit for _, qubits in steps for qubit in qubits}
        for observable in pub.observables.sparse_observables_array().flat:
            used.update(np.asarray(observable.indices).tolist())
        self._places = {qubit: place for place, qubit in enumerate(sorted(used) or [0])}
        is_mixed = any(step.name in ("quantum_channel", "kraus") for step, _ in steps)
        self.kind = DensityMatrix if is_mixed else Statevector
        limit = MAX_DENSITY_MATRIX_QUBITS if is_mixed else MAX_STATEVECTOR_QUBITS
        if len(used) > limit:
            raise BudgetExceededError(
                f"A pub uses {len(used)} qubits, and validate runs {self.kind.__name__} on at most "
                f"{limit}. Validate a smaller circuit of the same kind.",
                len(used),
            )
        self._last: tuple[int, Any] = -1, None

    def value(self, point: int, observable: SparseObservable) -> float:
        if self._last[0] != point:
            bound = self._bindings.bind(self._circuit, (point,))
            state = self.kind.from_int(0, 2 ** len(self._places))
            for step, qubits in self._steps(bound, range(bound.num_qubits)):
                state = state.evolve(step, [self._places[qubit] for qubit in qubits])
            self._last = point, state
        return sum(
            weight.real * self._term(self._last[1], letters, qubits)
            for letters, qubits, weight in observable.to_sparse_list()
        )

    def _term(self, state: Any, letters: str, qubits: list[int]) -> float:
        """Projectors act on the state first, so that they are never expanded."""
        label = ["I"] * len(self._places)
        for letter, qubit in zip(letters, qubits, strict=True):
            if letter in "XYZ":
                label[self._places[qubit]] = letter
            else:
                state = state.evolve(Operator.from_label(letter), [self._places[qubit]])
        if self.kind is Statevector and set(label) == {"I"}:  # Qiskit would give the norm.
            return float(state.inner(state).real)
        return float(state.expectation_value(Pauli("".join(reversed(label)))).real)

    def _steps(self, circuit: QuantumCircuit, places: Sequence[int]) -> list[tuple[Any, list[int]]]:
        steps = []
        for instruction in circuit.data:
            qubits = [places[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
            steps += self._steps_of(instruction.operation, qubits)
        return steps

    def _steps_of(self, operation: Any, qubits: list[int]) -> list[tuple[Any, list[int]]]:
        model, steps = self._noise_model, []
        if model is not None and (flipped := open_controls(operation, qubits)):
            closed = operation.to_mutable()
            closed.ctrl_state = None
            flips = [s for q in flipped for s in self._steps_of(XGate(label=operation.label), [q])]
            return flips + self._steps_of(closed, qubits) + flips
        if isinstance(operation, Initialize) and not has_amplitudes(operation):
            return self._steps(operation.definition.decompose(), qubits)
        if type(operation) in (Gate, Instruction) and operation.definition is not None:
            steps = self._steps(operation.definition, qubits)
        elif qubits and not isinstance(operation, Barrier | Delay | Measure):
            is_small = len(qubits) <= MAX_MATRIX_QUBITS
            steps = [(operation, qubits)] if is_small else self._steps(_parts(operation), qubits)
        if model is not None:
            name = noise_name(operation)
            error = model._local_quantum_errors.get(name, {}).get(tuple(qubits))
            error = error or model._default_quantum_errors.get(name)
            if error is not None:
                steps.append((error.to_instruction(), qubits[: error.num_qubits]))
        return steps


def _parts(operation: Any) -> QuantumCircuit:
    """The definition of an operation whose matrix would be too large."""
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    # The definition of an evolution gate is only a product formula.
    if isinstance(operation, PauliEvolutionGate) or not getattr(operation, "definition", None):
        raise BudgetExceededError(
            f"validate needs the matrix of {operation.name!r} on {operation.num_qubits} qubits, "
            f"and the limit is {MAX_MATRIX_QUBITS}. Decompose it, or validate a smaller circuit.",
            operation.num_qubits,
        )
    return operation.definition


def _label(observable: SparseObservable) -> str:
    terms = observable.to_sparse_list()
    letters, qubits, weight = terms[0]
    text = (
        " ".join(f"{letter}_{qubit}" for letter, qubit in zip(letters, qubits, strict=True)) or "I"
    )
    text = text if weight == 1 else f"{weight.real:.3g} {text}"
    text = text if len(text) <= LONGEST_LABEL else f"{text[:LONGEST_LABEL]}…"
    return text if len(terms) == 1 else f"{text} + {len(terms) - 1} more"
