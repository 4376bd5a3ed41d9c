"""From a `QuantumCircuit` to the plain `Circuit`, for its values or for their gradient."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Parameter

from additive_core.errors import UnsupportedError
from qiskit_additive.model.circuit import Circuit
from qiskit_additive.model.derivatives import FreeCircuit
from qiskit_additive.plugin.circuits.builder import Builder
from qiskit_additive.plugin.circuits.nonunitary.dynamics import Dynamics
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.circuits.size import check_unfolded_size
from qiskit_additive.plugin.circuits.walker import Walker
from qiskit_additive.plugin.versions import parameters_of
from qiskit_additive.reduction.gauge import with_fewer_rotations


def lower(
    circuit: QuantumCircuit,
    values: np.ndarray | None = None,
    noise: GateNoise | None = None,
    tolerance: float = 0.0,
    records: Sequence[Sequence[Clbit]] = (),
) -> Circuit:
    """`values` has a row for each point of the sweep, in the order of `circuit.parameters`.

    Evolution gates whose terms do not commute may cause a drift of `tolerance` between them. The
    final parity of the bits `records[i]` is put on qubit `circuit.num_qubits + i`.
    """
    bindings = Bindings(parameters_of(circuit), np.empty((1, 0)) if values is None else values)
    return _lowered(circuit, bindings, noise, tolerance, records)


def lower_free(
    circuit: QuantumCircuit,
    values: np.ndarray,
    free: Sequence[Parameter],
    noise: GateNoise | None,
    tolerance: float,
) -> FreeCircuit:
    """As `lower`. The drift of product formulas, times the gain, stays within `tolerance`."""

    def within(drift: float) -> FreeCircuit:
        bindings = Bindings(parameters_of(circuit), values, free)
        return FreeCircuit(_lowered(circuit, bindings, noise, drift), bindings.jacobian)

    result = within(tolerance)
    gain = float(result.gains.max())
    if not np.isfinite(gain):
        raise ValueError("The derivative of an angle by a parameter overflows. Scale it down.")
    return within(tolerance / gain) if gain > 1 and result.circuit.trotter else result


def _lowered(
    circuit: QuantumCircuit,
    bindings: Bindings,
    noise: GateNoise | None,
    tolerance: float,
    records: Sequence[Sequence[Clbit]] = (),
) -> Circuit:
    if circuit.num_input_vars or circuit.num_captured_vars:
        raise UnsupportedError(
            "The circuit has input variables, and a pub has no values for them. Use add_var."
        )
    check_unfolded_size(circuit)
    builder = Builder(bindings, False)
    walker = Walker(builder, tolerance, Dynamics(builder, circuit.num_qubits, records))
    walker.walk(circuit, range(circuit.num_qubits), circuit.clbits, noise)
    if walker.noiseless:
        warnings.warn(
            f"The noise model has no error for {', '.join(map(repr, sorted(walker.noiseless)))}, "
            "and does not reach the gates inside, so they run without noise. Transpile the "
            "circuit to the model's basis gates first.",
            stacklevel=3,
        )
    plain = with_fewer_rotations(walker.finish(tolerance))
    return dataclasses.replace(plain, trotter=walker.trotter) if walker.trotter else plain
