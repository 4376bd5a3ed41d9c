"""Correlations at infinite temperature, and echoes."""

import dataclasses
from typing import Any, Unpack

from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.circuit.library import CXGate, HGate

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.results import ErrorBound, RealEstimate, as_real
from qiskit_additive.plugin.functions import PrecisionKeywords, bound_circuit, options_of, value_of
from qiskit_additive.plugin.observables import from_sparse, whole_observables

# A noise model finds a labelled gate by its label alone, so the pairs are made without noise.
_LABEL = "Bell pair of the correlator"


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
    rounding = ErrorBound(round_off=4 * UNIT_ROUNDOFF * observable.norm)
    observable = dataclasses.replace(observable, slack=observable.slack + rounding)
    halves = [Qubit() for _ in range(qubits)]
    paired = QuantumCircuit(circuit.qubits, halves, circuit.clbits, *circuit.cregs)
    for half, qubit in zip(halves, circuit.qubits, strict=True):
        paired.append(HGate(label=_LABEL), [half])
        paired.append(CXGate(label=_LABEL), [half, qubit])
    paired.compose(circuit, inplace=True, copy=False)  # A copy would lose the label of a delay.
    return as_real(value_of(paired, observable, noise_model, settings))
