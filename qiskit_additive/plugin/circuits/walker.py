"""Go through a circuit's instructions, and hand each to a `Builder` as rotations and channels.

Controls, inverses and whole powers are applied to the rotations of a lowered gate. Its template
keeps its global phase, as rotations about the identity. Its drift is at least twice the distance in
operator norm, which neither a control nor an inverse changes.
"""

import collections
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Barrier, Clbit, Delay, Measure, PowerModifier
from qiskit.circuit.library import (
    HamiltonianGate,
    MCXGate,
    PauliEvolutionGate,
    PhaseGate,
    XGate,
    ZGate,
)
from qiskit.quantum_info import SparseObservable

from additive_core.errors import UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED
from qiskit_additive.plugin.circuits import evolution, gates, synthesis
from qiskit_additive.plugin.circuits.builder import CODES, IDLE, Builder
from qiskit_additive.plugin.circuits.gates import STANDARD, STANDARD_CLASSES, Element, Template
from qiskit_additive.plugin.circuits.nonunitary import channels
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope
from qiskit_additive.plugin.circuits.nonunitary.dynamics import CLASSICAL, IRREVERSIBLE, Dynamics
from qiskit_additive.plugin.circuits.nonunitary.noise import (
    ErrorTemplates,
    GateNoise,
    is_elementary,
    noise_name,
    open_controls,
)
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS, Angle
from qiskit_additive.plugin.repair import check_not_overwritten
from qiskit_additive.plugin.versions import PauliProductRotationGate

# Evolution gates up to this size are taken by their matrix; larger ones too if the tolerance is
# so tight that a product formula would be longer.
EXACT_EVOLUTION_QUBITS = 3
TIGHT_TOLERANCE = 1e-6
# A higher power of a small gate is taken by its matrix.
MOST_REPEATS = 2**10
# With k controls, a rotation is 2ᵏ commuting ones. Beyond this, two multi-controlled X are fewer.
MOST_EXPANDED_CONTROLS = 8

_WITH_ANGLES = {name for name, t in STANDARD.items() if any(e.slot != FIXED for e in t.elements)}


class Walker:
    """An operation is known by its class, its matrix or its definition, and never by its name.

    The product formulas of a circuit may cause a drift of `tolerance`, and each one of `share`.

    Attributes:
        noiseless: The names of the composite gates that the noise model skipped.
        trotter: The drift of each product formula.
    """

    def __init__(self, dynamics: Dynamics, tolerance: float = 0.0, share: float = 0.0) -> None:
        self.dynamics, self.builder = dynamics, dynamics.builder
        self.noiseless: set[str] = set()
        self.trotter: list[float] = []
        self._tolerance, self._share = tolerance, share
        self._known: ErrorTemplates = {}

    def walk(
        self,
        circuit: QuantumCircuit,
        places: Sequence[int],
        clbits: Sequence[Clbit] = (),
        noise: GateNoise | None = None,
        outer: Scope = (),
    ) -> None:
        """Add a circuit on the qubits `places`. `outer` is the scope around a block."""
        builder, tape = self.builder, self.builder.tape
        builder.expect(len(circuit.data))
        place_of = dict(zip(circuit.qubits, places, strict=True))
        scope = (*outer, dict(zip(circuit.clbits, clbits, strict=False)))
        if builder.keeps_phase:
            builder.add(STANDARD["global_phase"], [], [circuit.global_phase])
        codes = CODES if builder.control is None and noise is None else {}
        for instruction in circuit.data:
            # This is `builder.add` for most instructions, at half of its time.
            if (code := codes.get(name := instruction.name)) and instruction.is_standard_gate():
                if name in _WITH_ANGLES:
                    builder.bind(instruction.params)
                tape.append(code)
                for qubit in instruction.qubits:
                    tape.append(place_of[qubit])
                continue
            qubits = [place_of[qubit] for qubit in instruction.qubits]
            if name in STANDARD and instruction.is_standard_gate():
                builder.add(STANDARD[name], qubits, instruction.params)
                if noise is not None:
                    self._add_error(noise, instruction.label or name, qubits)
                continue
            check_stopped()
            if outer:
                check_not_overwritten(instruction)
            operation, bits = instruction.operation, [scope[-1][c] for c in instruction.clbits]
            if isinstance(operation, CLASSICAL):
                walk = partial(self.walk, places=qubits, clbits=bits, noise=noise, outer=scope)
                self.dynamics.follow(operation, scope, walk)
                codes = codes if builder.control is None else {}  # Some runs have left a loop.
            elif noise is None:
                self.add(operation, qubits, bits)
            else:
                self._add_noisy(operation, qubits, bits, noise)

    def add(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit] = ()) -> None:
        """Add one operation, without the noise model's errors."""
        builder = self.builder
        if isinstance(operation, Barrier | Delay):
            return
        if isinstance(operation, IRREVERSIBLE) or channels.is_channel(operation):
            self._add_irreversible(operation, qubits, list(clbits))
        elif standard := STANDARD_CLASSES.get(getattr(operation, "base_class", None)):
            self._flip(operation, qubits)
            builder.add(STANDARD[standard], qubits, operation.params)
            self._flip(operation, qubits)
        elif synthesis.is_library(operation, PauliProductRotationGate):
            turn = gates.rotations_about(SparseObservable(operation.pauli()))
            builder.add(Template(turn), qubits, operation.params)
        elif synthesis.is_library(operation, PauliEvolutionGate, HamiltonianGate):
            self._add_evolution(operation, qubits)
        elif isinstance(operation, AnnotatedOperation):
            self._add_annotated(operation, qubits)
        else:
            parts = synthesis.decompose(operation, builder.bindings, builder.keeps_phase)
            self._add_parts(*parts, qubits, clbits)

    def _flip(self, control: Any, qubits: list[int]) -> None:
        """An open control is a closed one with an X on both sides."""
        for index in open_controls(control):
            self.builder.add(STANDARD["x"], [qubits[index]])

    def _add_parts(
        self, circuit: QuantumCircuit, drift: float, qubits: list[int], clbits: Sequence[Clbit] = ()
    ) -> None:
        self.builder.drift += drift
        self.builder.add(IDLE, qubits)  # The parts may skip a qubit, and the whole does not.
        self.walk(circuit, qubits, clbits)

    def _add_irreversible(self, operation: Any, qubits: list[int], clbits: list[Clbit]) -> None:
        what = f"The instruction {operation.name!r}"
        if self.builder.keeps_phase:
            raise UnsupportedError(
                f"{what} is not unitary, so it has no control, inverse or power. Take it out of "
                "the annotated operation."
            )
        if isinstance(operation, IRREVERSIBLE):
            self.dynamics.add(operation, qubits, clbits)
        else:
            error = getattr(operation, "_quantum_error", operation)
            self.dynamics.add_channel(error_template(error, self._known, what), qubits, clbits)

    def _add_evolution(self, gate: Any, qubits: list[int]) -> None:
        """A time that is free cannot go into a matrix or a product formula, so it is held there."""
        builder, bindings, time = self.builder, self.builder.bindings, gate.params[-1]
        is_matrix = isinstance(gate, HamiltonianGate)
        if not (rate := math.inf if is_matrix else evolution.commutator_rate(gate)):
            builder.add(evolution.first_order(gate), qubits, [time])
            return
        if bindings.is_free([time]):
            builder.add(evolution.first_order(gate), qubits, [bindings.change_of(time)])
            bindings = bindings.held()
        is_tight = self._tolerance < TIGHT_TOLERANCE
        largest = synthesis.MAX_MATRIX_QUBITS if is_tight else EXACT_EVOLUTION_QUBITS
        if is_matrix or (len(qubits) <= largest and not bindings.is_swept([time])):
            self._add_parts(*synthesis.by_matrix(gate, bindings), qubits)
            return
        angle = bindings.angle(time)
        if not math.isfinite(longest := bindings.largest(angle)):
            raise ValueError("A PauliEvolutionGate has a time that is NaN or infinite.")
        step, steps = evolution.trotter_step(gate, longest * rate, self._share)
        self.trotter.append(steps * step.drift)
        builder.expect(steps)
        for _ in range(steps):
            builder.add(step, qubits, [angle])

    def _add_annotated(self, operation: AnnotatedOperation, qubits: list[int]) -> None:
        """The last modifier acts on the rotations of all that comes before it, or on the matrix."""
        builder, (*earlier, modifier) = self.builder, operation.modifiers or [PowerModifier(1)]
        base = AnnotatedOperation(operation.base_op, earlier) if earlier else operation.base_op
        power, count = synthesis.power_of(modifier), getattr(modifier, "num_ctrl_qubits", 0)
        # Qiskit's X, Z and phase with many controls are shorter than ours.
        is_simple = getattr(base, "base_class", None) in (XGate, ZGate, PhaseGate)
        if is_simple and count > MOST_EXPANDED_CONTROLS:
            self.add(base.control(count, ctrl_state=modifier.ctrl_state, annotated=False), qubits)
            return
        repeats, is_small = abs(power), len(qubits) <= synthesis.MAX_MATRIX_QUBITS
        is_fixed = not builder.bindings.is_swept(operation.params)
        if power % 1 or (repeats > MOST_REPEATS and is_small and is_fixed):
            self._add_parts(*synthesis.by_matrix(operation, builder.bindings), qubits)
            return
        dynamics = Dynamics(Builder(builder.bindings, keeps_phase=True))
        inner = Walker(dynamics, self._tolerance, self._share / max(repeats, 1))
        inner.add(base, list(range(len(qubits) - count)))
        gate = inner.builder.as_template()
        self.trotter += [repeats * drift for drift in inner.trotter]
        builder.drift += math.expm1(min(repeats * gate.drift, 2.0))
        builder.add(IDLE, qubits)
        if count:
            self._flip(modifier, qubits)
            self._add_controlled(gate.elements, qubits[:count], qubits[count:])
            self._flip(modifier, qubits)
            return
        turns = gate.elements
        once = Template(turns if power > 0 else [t._replace(value=-t.value) for t in turns[::-1]])
        builder.expect(int(repeats) * max(len(turns), 1))
        for _ in range(int(repeats)):
            builder.add(once, qubits)

    def _add_controlled(
        self, turns: Sequence[Element], controls: list[int], targets: list[int]
    ) -> None:
        """Add the rotations on `targets` where all the `controls` are 1."""
        builder, count = self.builder, len(controls)
        phases = collections.defaultdict[int, list[float]](list)
        for label, places, angle, column, _ in turns:
            builder.expect(1)
            qubits = [targets[place] for place in places]
            if controls and not label:
                phases[column].append(angle)
            elif count <= MOST_EXPANDED_CONTROLS:
                builder.add(_turn(label, count), controls + qubits, [Angle(angle, column)])
            else:
                # exp(−iθP/2) is exp(−iθP/4) Q exp(iθP/4) Q for a Q that anticommutes with P, and
                # the halves cancel where Q does not act. Q is X, or between S and its inverse Y.
                before, after = ("sdg", "s") if label[0] == "X" else ("id", "id")
                for half in (angle / 2, -angle / 2):
                    builder.add(_turn(label, 0), qubits, [Angle(half, column)])
                    builder.add(STANDARD[before], qubits[:1])
                    builder.add(_controlled_x(count), controls + qubits[:1])
                    builder.add(STANDARD[after], qubits[:1])
        if phases:  # The phase is a gate on the last control, controlled by the others.
            summed = [
                gates.rotation("", math.fsum(angles), column) for column, angles in phases.items()
            ]
            turns = gates.controlled(phase for phase in summed if phase.value)
            self._add_controlled(turns, controls[:-1], controls[-1:])

    def _add_noisy(
        self, operation: Any, qubits: list[int], clbits: list[Clbit], noise: GateNoise
    ) -> None:
        """Add one operation with the noise model's errors, where Aer puts them."""
        if isinstance(operation, Measure):
            errors = noise.error_on("measure", qubits), noise.readout(qubits[0])
            templates = [error and error_template(error, noise.known) for error in errors]
            self.dynamics.measure("Z", qubits, clbits[0], templates)
        elif isinstance(operation, Delay):
            for error in noise.errors_of(operation, qubits, self.builder.bindings):
                self.dynamics.wait(error_template(error, self._known), qubits[0])
        elif (parts := noise.opened(operation)) is not None:
            self.builder.add(IDLE, qubits)
            self.walk(parts, qubits, clbits, noise)
        else:
            self.add(operation, qubits, clbits)
            is_reached = self._add_error(noise, noise_name(operation), qubits)
            if not (is_reached or is_elementary(operation)):
                self.noiseless.add(operation.name)

    def _add_error(self, noise: GateNoise, name: str | None, qubits: list[int]) -> bool:
        if (error := noise.error_on(name, qubits)) is not None:
            self.builder.add(error_template(error, noise.known), qubits)
        return error is not None


def error_template(
    error: Any, known: ErrorTemplates, what: str = "An error of the noise model"
) -> Template:
    """The template of an error or a noise instruction, which `what` names in a refusal."""
    # A copy of a circuit holds copies of its instructions, but Aer's errors are shared.
    key = getattr(error, "key", error if isinstance(error, channels.Relaxation) else id(error))
    # An `id` means nothing once it has been pickled.
    if key not in known or (key == id(error) and known[key][0] is not error):
        try:
            known[key] = error, _with_rotations(error)
        except UnsupportedError as refusal:
            raise UnsupportedError(f"{what} is refused. {refusal}") from refusal.__cause__
    return known[key][1]


def _with_rotations(error: Any) -> Template:
    if (parts := channels.without_gates(error)) is None:
        return channels.template_of(error)
    before, rest, after = _lowered(parts[0]), channels.template_of(parts[1]), _lowered(parts[2])
    elements = [*before.elements, *rest.elements, *after.elements]
    return Template(elements, before.drift + rest.drift + after.drift)


@lru_cache(maxsize=256)
def _turn(label: str, controls: int) -> Template:
    """The rotation about a string, by the template's parameter, with so many controls."""
    if not controls:
        return Template([gates.rotation(label, 1, 0)])
    return Template(gates.controlled(_turn(label, controls - 1).elements))


@lru_cache(maxsize=64)
def _controlled_x(controls: int) -> Template:
    return _lowered(MCXGate(controls).definition)


def _lowered(circuit: QuantumCircuit) -> Template:
    walker = Walker(Dynamics(Builder(NO_BINDINGS, keeps_phase=True)))
    walker.walk(circuit, range(circuit.num_qubits))
    return walker.builder.as_template()
