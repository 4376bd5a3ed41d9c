"""From a `QuantumCircuit` to the plain `QubitCircuit`, for its values or for their gradient."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Clbit, ControlFlowOp, ForLoopOp

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from qiskit_additive.model.circuit import FreeCircuit, PauliStrings, QubitCircuit, QubitObservable
from qiskit_additive.planning.scheduler import estimate_all
from qiskit_additive.plugin.circuits.builder import Builder, check_size
from qiskit_additive.plugin.circuits.gates import STANDARD
from qiskit_additive.plugin.circuits.nonunitary.dynamics import MAX_ROUNDS, Dynamics
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.circuits.synthesis import package_of
from qiskit_additive.plugin.circuits.walker import Walker
from qiskit_additive.queries import Pub
from qiskit_additive.reduction.gauge import with_fewer_rotations

# A `while_loop` is first cut short after so many rounds, and judged endless no sooner than these.
FIRST_ROUNDS, PATIENT_ROUNDS = 3, 24
# A smaller chance of going on is found exactly, and may be as large as its rounding.
FINEST_CHANCE = 1e-9
# Post-selection divides every error by the acceptance, which is not known until the run.
SELECTED_SHARE = 1 / 32
# A gate may make its definition only on demand, and from new objects. Once so many have been
# opened, gates of one class and name at one depth count as equally long.
MOST_OPENED = 2_000

# The classes of these packages have short definitions, which take a while to make.
_UNOPENED = "qiskit.circuit.library", "qiskit_aer"
_FLAT = {*STANDARD, "measure", "reset", "barrier", "delay"}


def lower(
    circuit: QuantumCircuit,
    bindings: Bindings | None = None,
    noise: GateNoise | None = None,
    tolerance: float = 0.0,
    records: Sequence[Sequence[Clbit]] = (),
    options: Options | None = None,
) -> QubitCircuit:
    """The circuit at each point of the `bindings`, which one without parameters does not need.

    Product formulas and loops that are cut short may cause a drift of `tolerance` between them.
    The chance that a loop goes on is found within the budget of `options`. The final parity of the
    bits `records[i]` is put on qubit `circuit.num_qubits + i`.
    """
    bindings, rounds, earlier = bindings or Bindings([], np.empty((1, 0))), FIRST_ROUNDS, (0, 1.0)
    while True:
        plain, unfinished = _walked(circuit, bindings, noise, tolerance, records, rounds)
        if not unfinished:
            return plain
        if bindings.free:
            raise UnsupportedError(
                "A while_loop that waits for an outcome has no gradient here: its later rounds "
                "are rare, but have no bound on their slope. Write a for_loop with a break_loop."
            )
        goal = _allowed(tolerance, plain, unfinished)
        chance, error = _going_on(plain, unfinished, goal, options or Options())
        if chance <= max(goal - error, error):
            # The chance is that of the lowered gates, so their drift counts once more.
            cut = 2 * (chance + error)
            drift, trotter = 2 * plain.drift + cut, 2 * plain.trotter + cut
            return dataclasses.replace(plain, drift=drift, trotter=trotter)
        decay = math.log(earlier[1] / chance) / (rounds - earlier[0])
        more = math.log(chance / max(goal - error, error)) / decay if decay > 0 else math.inf
        if rounds >= PATIENT_ROUNDS and rounds + more > MAX_ROUNDS:
            raise UnsupportedError(
                f"A while_loop may never end: after {rounds} rounds it goes on with probability "
                f"{min(chance, 1):.3g}, which falls too slowly to meet the precision within "
                f"{MAX_ROUNDS:,}. Check its condition, or write a for_loop with a break_loop."
            )
        rounds, earlier = rounds + math.ceil(min(more, rounds)), (rounds, chance)


def lower_free(
    circuit: QuantumCircuit, bindings: Bindings, noise: GateNoise | None, tolerance: float
) -> FreeCircuit:
    """As `lower`. The drift of product formulas, times the gain, stays within `tolerance`."""
    free = bindings.with_slopes(lower(circuit, bindings, noise, tolerance))
    if not math.isfinite(gain := float(free.gains.max())):
        raise ValueError("The derivative of an angle by a parameter overflows. Scale it down.")
    if gain > 1 and free.circuit.trotter:
        return bindings.with_slopes(lower(circuit, bindings, noise, tolerance / gain))
    return free


def _walked(
    circuit: QuantumCircuit,
    bindings: Bindings,
    noise: GateNoise | None,
    tolerance: float,
    records: Sequence[Sequence[Clbit]],
    rounds: int,
) -> tuple[QubitCircuit, list[int]]:
    """The plain circuit, and for each `while_loop` cut short, a wire that is 1 where it goes on."""
    if circuit.num_input_vars or circuit.num_captured_vars:
        raise UnsupportedError(
            "The circuit has input variables, and a pub has no values for them. Use add_var."
        )
    share, qubits = tolerance, circuit.num_qubits
    for _ in range(2):  # The share of a product formula is known only once all have been met.
        bindings.clear_sweep()
        dynamics = Dynamics(Builder(bindings), qubits + len(records), rounds)
        walker = Walker(dynamics, tolerance, share)
        walker.walk(circuit, range(qubits), circuit.clbits, noise)
        unfinished = dynamics.finish(dict(enumerate(records, qubits)))
        plain = walker.builder.build()
        if (trotter := sum(walker.trotter)) <= (allowed := _allowed(tolerance, plain, unfinished)):
            break
        share = allowed / len(walker.trotter)
    if walker.noiseless:
        warnings.warn(
            f"The noise model has no error for {', '.join(map(repr, sorted(walker.noiseless)))}, "
            "and does not reach the gates inside, so they run without noise. Transpile the "
            "circuit to the model's basis gates first.",
            stacklevel=3,
        )
    plain = plain if (plain.channels >= 0).any() else with_fewer_rotations(plain)
    return dataclasses.replace(plain, trotter=trotter), unfinished


def _allowed(tolerance: float, circuit: QubitCircuit, unfinished: list[int]) -> float:
    """The drift that the product formulas may cause, and the chance that the loops may go on."""
    share = SELECTED_SHARE if circuit.is_post_selected else 1
    return tolerance * share / (4 if unfinished else 1)


def _going_on(
    circuit: QubitCircuit, wires: list[int], goal: float, options: Options
) -> tuple[float, float]:
    """The sum of the chances that the `wires` are 1, at the worst point, and its error.

    It counts all runs, since a later detector sees other bits once a loop has been cut short.
    """
    kept = circuit.take(np.delete(np.arange(len(circuit.values)), circuit.projectors))
    kept = dataclasses.replace(kept, drift=0.0, trotter=0.0)
    strings = PauliStrings.from_sparse([("", []), *(("Z", [wire]) for wire in wires)])
    ones = QubitObservable(strings, np.array([len(wires), *[-1] * len(wires)]) / 2)
    entries = [(0, point) for point in range(len(circuit.sweep))]
    epsilon = goal / 4 if goal > FINEST_CHANCE else 0.0
    proven = dataclasses.replace(options, epsilon=epsilon, method="exact", certify=True)
    try:
        found = estimate_all(Pub(kept, [ones], entries), proven)
    except BudgetExceededError as refusal:
        reason = "The chance that a while_loop goes on has to be found without sampling."
        raise BudgetExceededError(f"{reason}\n{refusal.args[0]}", refusal.cost) from None
    return max(0.0, *map(float, found)), max(each.error for each in found)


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
