"""Product operators, probabilities and correlators of a circuit with bound parameters."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Qubit
from qiskit.circuit.library import CXGate, HGate

from additive_core import search
from additive_core.checks import finite_array, whole_number
from additive_core.options import NAMES, OptionKeywords, Options, reject_unknown
from additive_core.results import (
    UNIT_ROUNDOFF,
    ComplexEstimate,
    ErrorBound,
    Estimate,
    RealEstimate,
    as_complex,
    as_probability,
    as_real,
)
from additive_core.running.runner import answered
from qiskit_additive.model.circuit import Product, QubitCircuit, QubitObservable
from qiskit_additive.planning.postselection import conditional, conditional_all
from qiskit_additive.plugin.circuits.lowering import check_unfolded_size, lower
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.observables import from_matrices, from_sparse, whole_observables
from qiskit_additive.plugin.options import exact_at_zero, with_precision
from qiskit_additive.plugin.pubs import TROTTER_SHARE
from qiskit_additive.plugin.versions import parameters_of
from qiskit_additive.queries import Pub

# A noise model finds a labelled gate by its label alone, so the pairs are made without noise.
_LABEL = "Bell pair of the correlator"


class PrecisionKeywords(OptionKeywords, total=False):
    """The options of every query. `precision` is Qiskit's name for `epsilon`, and may be 0."""

    precision: float


def expectation(
    circuit: QuantumCircuit,
    operators: Mapping[int, ArrayLike],
    *,
    noise_model: Any = None,
    **options: Unpack[PrecisionKeywords],
) -> RealEstimate | ComplexEstimate:
    """The expectation of a product of 2×2 matrices.

    Args:
        circuit: With all its parameters bound.
        operators: `{qubit: matrix}`. The other qubits get the identity.
        noise_model: An Aer `NoiseModel`.
        **options: `epsilon` or `precision`, `delta`, `method`, `seed`, `max_samples`, `max_terms`,
            `max_seconds`, `certify`, `executor`, `progress`.

    Returns:
        A `float` if every matrix is Hermitian, else a `complex`. It carries its `error`.

    Raises:
        TypeError, ValueError: For an invalid argument or option.
        UnsupportedError: For a circuit or noise outside the theory.
        BudgetExceededError: For a precision beyond the budget.

    Examples:
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0), circuit.cx(0, 1)
        >>> lowering = [[0, 1], [0, 0]]
        >>> print(round(expectation(circuit, {0: lowering, 1: lowering}).real, 6))
        0.5
    """
    settings = options_of(options)
    qubits = _qubits(bound_circuit(circuit), operators, "operators")
    matrices = [finite_array(value, f"operators[{key}]") for key, value in operators.items()]
    for qubit, matrix in zip(qubits, matrices, strict=True):
        if matrix.shape != (2, 2):
            raise ValueError(f"operators[{qubit}] must have shape (2, 2), not {matrix.shape}.")
    observable = from_matrices(qubits, matrices)
    result = value_of(circuit, observable, noise_model, settings)
    return as_complex(result) if observable.products[0].is_complex else as_real(result)


def probability(
    circuit: QuantumCircuit,
    outcome: Mapping[int | Qubit | Clbit, int] | str,
    *,
    noise_model: Any = None,
    **options: Unpack[PrecisionKeywords],
) -> RealEstimate:
    """The probability of an outcome on some or all of the qubits, and of measured bits.

    Args:
        circuit: With all its parameters bound.
        outcome: `{qubit: bit}`, or a bitstring for all qubits in Qiskit's order. A `Clbit` as a
            key asks for the value that the circuit leaves in it.
        noise_model: An Aer `NoiseModel`.
        **options: `epsilon` or `precision`, `delta`, `method`, `seed`, `max_samples`, `max_terms`,
            `max_seconds`, `certify`, `executor`, `progress`.

    Returns:
        A `float` that carries its `error`.

    Raises:
        TypeError, ValueError: For an invalid argument or option.
        UnsupportedError: For a circuit or noise outside the theory.
        BudgetExceededError: For a precision beyond the budget.

    Examples:
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0), circuit.cx(0, 1)
        >>> print(round(probability(circuit, "11"), 6))
        0.5
    """
    settings, count = options_of(options), bound_circuit(circuit).num_qubits
    if isinstance(outcome, str) and len(outcome) != count:
        raise ValueError(f"outcome has {len(outcome)} bits, and the circuit has {count} qubits.")
    bits: Any = dict(enumerate(reversed(outcome))) if isinstance(outcome, str) else outcome
    records = [key for key in bits if isinstance(key, Clbit)] if isinstance(bits, Mapping) else []
    if strangers := set(records) - set(circuit.clbits):
        raise ValueError(f"outcome names {strangers.pop()}, which is not in the circuit.")
    qubits = _qubits(circuit, bits, "outcome", records)
    for qubit, bit in bits.items():
        if np.ndim(bit) or bit not in (0, 1, "0", "1"):
            raise ValueError(f"outcome must give 0 or 1 for qubit or bit {qubit}, not {bit!r}.")
    observable = _projector([int(bit) for bit in bits.values()], qubits)
    return as_real(as_probability(value_of(circuit, observable, noise_model, settings, records)))


def heavy_outcomes(
    circuit: QuantumCircuit,
    threshold: float,
    *,
    noise_model: Any = None,
    **options: Unpack[PrecisionKeywords],
) -> dict[str, RealEstimate]:
    """Every outcome with probability at or above `threshold`, and none below half of it.

    Args:
        circuit: With all its parameters bound.
        threshold: The smallest probability that must be found, in (0, 1].
        noise_model: An Aer `NoiseModel`.
        **options: `epsilon` or `precision`, `delta`, `method`, `seed`, `max_samples`, `max_terms`,
            `max_seconds`, `certify`, `executor`, `progress`.

    Returns:
        `{bitstring: probability}` in Qiskit's bit order, likeliest first. The whole result holds
        with probability at least `1 - delta`.

    Raises:
        TypeError, ValueError: For an invalid argument or option.
        UnsupportedError: For a circuit or noise outside the theory.
        BudgetExceededError: For a precision beyond the budget.

    Examples:
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0), circuit.cx(0, 1)
        >>> sorted(heavy_outcomes(circuit, 0.2))
        ['00', '11']
    """
    settings, threshold = options_of(options), search.checked_threshold(threshold)
    qubits = bound_circuit(circuit).num_qubits
    finest = dataclasses.replace(settings, epsilon=min(settings.epsilon, threshold / 4))
    plain = functools.cache(lambda: lowered(circuit, noise_model, finest))

    def extensions(prefix: search.Prefix, step: Options) -> dict[int, Estimate]:
        longer = [_projector((*prefix, bit)) for bit in (0, 1)]
        return dict(enumerate(conditional_all(Pub(plain(), longer, [(0, 0), (1, 0)]), step)[0]))

    def whole(outcome: search.Prefix, step: Options) -> Estimate:
        return as_real(as_probability(conditional(plain(), _projector(outcome), step)))

    work = functools.partial(search.heavy_outcomes, qubits, extensions, whole, threshold, settings)
    found = answered(work, settings, 1.0)
    return {"".join(map(str, outcome[::-1])): as_real(value) for outcome, value in found.items()}


def options_of(keywords: PrecisionKeywords) -> Options:
    given: dict[str, object] = dict(keywords)
    reject_unknown(given, (*NAMES, "precision", "noise_model"))
    if "precision" in given and "epsilon" in given:
        raise TypeError("precision and epsilon are two names for one option: give one.")
    precision = given.pop("precision", None)
    return exact_at_zero(with_precision(Options().updated(**given), precision))


def bound_circuit(circuit: object) -> QuantumCircuit:
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, not {type(circuit)}.")
    if unbound := parameters_of(circuit):
        raise ValueError(
            f"circuit has {len(unbound)} unbound parameter(s). Call assign_parameters "
            "first, or sweep them with AdditiveEstimator."
        )
    check_unfolded_size(circuit)
    return circuit


def lowered(
    circuit: QuantumCircuit, noise_model: Any, options: Options, records: Sequence[Clbit] = ()
) -> QubitCircuit:
    """A bound circuit, for values of norm 1 within `options.epsilon`. See `lower`."""
    noise = None if noise_model is None else GateNoise(noise_model)
    parities = [[bit] for bit in records]
    return lower(circuit, None, noise, TROTTER_SHARE * options.epsilon, parities, options)


def value_of(
    circuit: QuantumCircuit,
    observable: QubitObservable,
    noise_model: Any,
    options: Options,
    records: Sequence[Clbit] = (),
) -> Estimate:
    """The whole of a public call for one observable after a bound circuit."""

    def work() -> Estimate:
        for_norm = dataclasses.replace(options, epsilon=options.epsilon / (observable.norm or 1.0))
        return conditional(lowered(circuit, noise_model, for_norm, records), observable, options)

    return answered(work, options, observable.norm)


def _qubits(
    circuit: QuantumCircuit, keys: object, name: str, records: Sequence[Clbit] = ()
) -> list[int]:
    """The keys of a mapping as qubits of the plain circuit: indices, `Qubit`s or `records`."""
    places = {qubit: index for index, qubit in enumerate([*circuit.qubits, *records])}
    if not isinstance(keys, Mapping):
        raise TypeError(f"{name} must be a mapping whose keys are qubits, not {type(keys)}.")
    qubits = [places[q] if q in places else whole_number(q, f"A qubit in {name}") for q in keys]
    last = max((q for key, q in zip(keys, qubits, strict=True) if key not in places), default=-1)
    if last >= circuit.num_qubits:
        raise ValueError(
            f"{name} names qubit {last}, and the circuit has {circuit.num_qubits} qubits."
        )
    if len(set(qubits)) < len(qubits):
        raise ValueError(f"{name} names one qubit twice.")
    return qubits


def _projector(bits: Sequence[int], qubits: Sequence[int] = ()) -> QubitObservable:
    """On these qubits, or else on the first ones."""
    weights = np.zeros((len(bits), 4))
    weights[:, 0], weights[:, 1] = 0.5, 0.5 - np.array(bits)
    places = np.array(qubits or range(len(bits)), np.int64)
    return QubitObservable.of_product(Product(1.0, places, weights))


def correlator(
    circuit: QuantumCircuit,
    before: Any,
    after: Any,
    *,
    noise_model: Any = None,
    **options: Unpack[PrecisionKeywords],
) -> RealEstimate:
    """Tr(`after` · U `before` U†)/2ⁿ, where U is the circuit or its channel.

    Detectors divide it by their acceptance on the maximally mixed input.

    Args:
        circuit: With all its parameters bound.
        before: An observable, in any form that the estimator takes.
        after: Another one.
        noise_model: An Aer `NoiseModel`.
        **options: As for `expectation`.

    Returns:
        A `float` that carries its `error`.

    Raises:
        TypeError, ValueError: For an invalid argument or option.
        UnsupportedError: For a circuit or noise outside the theory.
        BudgetExceededError: For a precision beyond the budget.

    Examples:
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.rx(0.5, 0)
        >>> print(round(correlator(circuit, "Z", "Z"), 6))
        0.877583
    """
    settings, qubits = options_of(options), bound_circuit(circuit).num_qubits
    arrays = [whole_observables(each, qubits) for each in (before, after)]
    if any(array.shape for array in arrays):
        raise ValueError("before and after must be one observable each, and not a list of them.")
    first, last = (array.item() for array in arrays)
    # On Bell pairs, an operator acts on one half as its transpose does on the other.
    observable = from_sparse(first.transpose().tensor(last))
    observable = observable.loosened(ErrorBound(round_off=4 * UNIT_ROUNDOFF * observable.norm))
    halves = [Qubit() for _ in range(qubits)]
    paired = QuantumCircuit(circuit.qubits, halves, circuit.clbits, *circuit.cregs)
    for half, qubit in zip(halves, circuit.qubits, strict=True):
        paired.append(HGate(label=_LABEL), [half])
        paired.append(CXGate(label=_LABEL), [half, qubit])
    paired.compose(circuit, inplace=True, copy=False)  # A copy would lose the label of a delay.
    return as_real(value_of(paired, observable, noise_model, settings))
