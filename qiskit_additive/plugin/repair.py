"""Two faults of Qiskit, which importing the plugin mends for the process where it finds them."""

import functools
import operator
import os
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Parameter, ParameterExpression
from qiskit.primitives import DataBin

from qiskit_additive.plugin.versions import has_control_flow

# With this environment variable at 0, `assign_parameters` is left as it is.
SWITCH = "QISKIT_ADDITIVE_REPAIR_BINDING"


def unshare_before_binding() -> None:
    """Make `QuantumCircuit.assign_parameters` bind only the circuit that it is asked to.

    All copies of a circuit share the non-standard gates inside its control-flow blocks, and Qiskit
    writes the values into those. A second binding then keeps the definition that the first one
    made, and nothing in the result shows that. So each binding gets gates of its own beforehand.
    """
    if os.environ.get(SWITCH) == "0" or not _binding_overwrites():
        return
    plain = QuantumCircuit.assign_parameters

    @functools.wraps(plain)
    def assign_parameters(
        self: QuantumCircuit, parameters: Any, inplace: bool = False, **keywords: Any
    ) -> Any:
        own = safe_to_bind(self)
        if inplace and own is not self:
            self._data = own._data  # Qiskit has no public way to replace a block.
        return plain(self if inplace else own, parameters, inplace, **keywords)

    QuantumCircuit.assign_parameters = assign_parameters


def safe_to_bind(circuit: QuantumCircuit, is_block: bool = False) -> QuantumCircuit:
    """The circuit itself, or a copy if binding would write into a gate in one of its blocks."""
    if not circuit.num_parameters or not (is_block or has_control_flow(circuit)):
        return circuit
    changes = {}
    for index, step in enumerate(circuit.data):
        if step.is_control_flow():
            operation = step.operation
            blocks = [safe_to_bind(block, True) for block in operation.blocks]
            if any(map(operator.is_not, blocks, operation.blocks)):
                changes[index] = operation.replace_blocks(blocks)
                changes[index].label = operation.label  # A switch would lose it.
        elif is_block and not step.is_standard_gate() and step.is_parameterized():
            changes[index] = step.operation.copy()
    if not changes:
        return circuit
    result = circuit.copy_empty_like()
    for index, step in enumerate(circuit.data):
        result._append(step.replace(operation=changes[index]) if index in changes else step)
    return result


def check_not_overwritten(instruction: CircuitInstruction) -> None:
    """Refuse a gate of a block that binding another copy of its circuit has changed."""
    operation = instruction.operation
    for listed, held in zip(instruction.params, getattr(operation, "params", ()), strict=False):
        if isinstance(listed, float | ParameterExpression) and listed != held:
            raise ValueError(
                f"The gate {operation.name!r} in a control-flow block should have the parameter "
                f"{listed}, and holds {held}: Qiskit's assign_parameters has overwritten it from "
                "another copy. Build the circuit again, and give its values in the pub."
            )


def let_results_load() -> None:
    """The `DataBin` of Qiskit 2.0 forbids setting attributes, and so cannot be unpickled."""

    def restore(self: DataBin, state: tuple[dict[str, object] | None, dict[str, object]]) -> None:
        for name, value in ((state[0] or {}) | state[1]).items():
            object.__setattr__(self, name, value)

    if "__setattr__" in vars(DataBin) and not hasattr(DataBin, "__setstate__"):
        DataBin.__setstate__ = restore


def _binding_overwrites() -> bool:
    angle, circuit = Parameter("angle"), QuantumCircuit(1, 1)
    with circuit.if_test((0, 0)):
        circuit.append(Gate("probe", 1, [angle]), [0])
    circuit.assign_parameters([1.0])
    return bool(circuit.data[0].operation.blocks[0].data[0].operation.params != [angle])
