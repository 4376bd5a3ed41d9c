"""Count what a circuit unfolds to, and refuse one that is too long before it is unfolded."""

import contextlib
from typing import Any

from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlFlowOp, ForLoopOp

from additive_core.errors import UnsupportedError
from qiskit_additive.plugin.circuits.builder import check_size
from qiskit_additive.plugin.circuits.gates import STANDARD
from qiskit_additive.plugin.circuits.matrices import package_of

# A gate may make its definition only on demand, and from new objects. Once so many have been
# opened, gates of one class and name at one depth count as equally long.
MOST_OPENED = 2_000

# The classes of these packages have short definitions, which take a while to make.
_UNOPENED = "qiskit.circuit.library", "qiskit_aer"
_FLAT = {*STANDARD, "measure", "reset", "barrier", "delay"}


def check_unfolded_size(circuit: QuantumCircuit) -> None:
    """Raise `BudgetExceededError` if its loops and definitions hold too many instructions."""
    sizes: dict[object, tuple[Any, int]] = {}

    def of_circuit(part: QuantumCircuit, depth: int) -> int:
        size = len(part.data) + 1
        if not _FLAT.issuperset(part.count_ops()):
            nested = (step.operation for step in part.data if step.name not in _FLAT)
            size += sum(of_operation(operation, depth + 1) for operation in nested)
        check_size(size)
        return size

    def of_operation(operation: Any, depth: int) -> int:
        if isinstance(operation, AnnotatedOperation):
            return of_operation(operation.base_op, depth)
        if isinstance(operation, ControlFlowOp):
            rounds = len(operation.params[0][: 2**60]) if isinstance(operation, ForLoopOp) else 1
            return rounds * sum(of_circuit(block, depth) for block in operation.blocks)
        if package_of(operation).startswith(_UNOPENED):
            return 0
        is_exact = len(sizes) < MOST_OPENED
        key = id(operation) if is_exact else (type(operation), operation.name, depth)
        if key not in sizes:
            size = 0
            with contextlib.suppress(TypeError, QiskitError):  # It needs numbers for parameters.
                if (definition := getattr(operation, "definition", None)) is not None:
                    size = of_circuit(definition, depth)
            sizes[key] = operation, size
        return sizes[key][1]

    try:
        of_circuit(circuit, 0)
    except RecursionError:
        raise UnsupportedError(
            "The circuit's gates or blocks nest hundreds deep, or a gate's definition holds the "
            "gate itself. Flatten the circuit."
        ) from None
