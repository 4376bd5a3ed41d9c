"""Go through a circuit's instructions, and hand each to a `Builder` as rotations and channels."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    BreakLoopOp,
    Clbit,
    ContinueLoopOp,
    ControlFlowOp,
    Delay,
    Measure,
    Reset,
    Store,
)
from qiskit.circuit.library import HamiltonianGate, MCXGate, PauliEvolutionGate
from qiskit.quantum_info import PauliList

from additive_core.errors import UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED, LETTERS, QubitCircuit
from qiskit_additive.plugin.circuits import modifiers, synthesis
from qiskit_additive.plugin.circuits.builder import Builder, as_template, check_size
from qiskit_additive.plugin.circuits.evolution import Evolution, first_order
from qiskit_additive.plugin.circuits.gates import (
    STANDARD,
    STANDARD_CLASSES,
    Template,
    pauli_strings,
)
from qiskit_additive.plugin.circuits.matrices import is_library
from qiskit_additive.plugin.circuits.nonunitary.channels import (
    Relaxation,
    channel_template,
    is_channel,
    without_gates,
)
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope
from qiskit_additive.plugin.circuits.nonunitary.dynamics import NO_WIRING, Dynamics, Wiring
from qiskit_additive.plugin.circuits.nonunitary.noise import (
    ErrorTemplates,
    GateNoise,
    is_elementary,
    noise_name,
    open_controls,
)
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS, Angle
from qiskit_additive.plugin.instructions import BitFlip, Detector, PauliNoise
from qiskit_additive.plugin.repair import check_not_overwritten
from qiskit_additive.plugin.versions import PauliProductMeasurement, PauliProductRotationGate

# Evolution gates up to this size are taken by their matrix; larger ones too if the tolerance is
# so tight that a product formula would be longer.
EXACT_EVOLUTION_QUBITS = 3
TIGHT_TOLERANCE = 1e-6
# Post-selection divides every error by the acceptance, which is not known until the run.
SELECTED_SHARE = 1 / 32

_IRREVERSIBLE = Measure, PauliProductMeasurement, Reset, Detector
_WITHOUT_ANGLES = {template for template in STANDARD.values() if (template.slots == FIXED).all()}
_IN_MODEL = "An error of the noise model"

# From the drift that it may cause, to a template and its parameters.
Approximation = Callable[[float], tuple[Template, list[Angle]]]


class Walker:
    """An operation is known by its class, its matrix or its definition, and never by its name.

    Attributes:
        noiseless: The names of the composite gates that the noise model skipped.
        trotter: The drift of the product formulas, once `finish` has chosen them.
    """

    def __init__(self, builder: Builder, tolerance: float, wiring: Wiring = NO_WIRING) -> None:
        self.noiseless: set[str] = set()
        self.trotter = 0.0
        self._builder = builder
        self._wiring = wiring
        self._dynamics = Dynamics(builder, wiring) if wiring.records else None
        self._tolerance = tolerance
        # Their shares of the tolerance are known only once all have been met.
        self._approximations: list[tuple[int, Approximation]] = []
        self._known: ErrorTemplates = {}

    @property
    def dynamics(self) -> Dynamics:
        """The classical side, which a circuit of gates and noise alone never needs."""
        if self._dynamics is None:
            self._dynamics = Dynamics(self._builder, self._wiring)
        return self._dynamics

    @property
    def unfinished(self) -> list[int]:
        """For each `while_loop` that was cut short, a wire that is 1 where it goes on."""
        return self._dynamics.unfinished if self._dynamics else []

    def walk(
        self,
        circuit: QuantumCircuit,
        places: Sequence[int],
        clbits: Sequence[Clbit] = (),
        noise: GateNoise | None = None,
        outer: Scope = (),
    ) -> None:
        """Add a circuit on the qubits `places`. `outer` is the scope around a block."""
        builder = self._builder
        templates, starts, targets = builder.templates, builder.starts, builder.qubits
        place_of = dict(zip(circuit.qubits, places, strict=True)).__getitem__
        scope = (*outer, dict(zip(circuit.clbits, clbits, strict=False)))
        if builder.keeps_phase:
            builder.add(STANDARD["global_phase"], [], [circuit.global_phase])
        for count, instruction in enumerate(circuit.data):
            if not count % 4096:
                check_stopped()
                check_size(len(builder))
            template = STANDARD.get(instruction.name)
            if template is not None and instruction.is_standard_gate():
                if builder.control is None and template in _WITHOUT_ANGLES:
                    templates.append(template)
                    starts.append(len(targets))
                    for qubit in instruction.qubits:
                        targets.append(place_of(qubit))
                else:
                    builder.add(template, map(place_of, instruction.qubits), instruction.params)
                if noise is not None:
                    qubits = [*map(place_of, instruction.qubits)]
                    self._add_error(noise, instruction.label or instruction.name, qubits)
                continue
            if outer:
                check_not_overwritten(instruction)
            operation, qubits = instruction.operation, [*map(place_of, instruction.qubits)]
            bits = [scope[-1][clbit] for clbit in instruction.clbits]
            if isinstance(operation, Store):
                self.dynamics.store(operation.lvalue, operation.rvalue, scope)
            elif isinstance(operation, ControlFlowOp | BreakLoopOp | ContinueLoopOp):
                walk = functools.partial(self.walk, places=qubits, clbits=bits, noise=noise)
                self.dynamics.follow(operation, scope, functools.partial(walk, outer=scope))
            elif noise is None:
                self.add(operation, qubits, bits)
            else:
                self._add_noisy(operation, qubits, bits, noise)

    def finish(self, tolerance: float) -> QubitCircuit:
        if self._dynamics:
            self._dynamics.finish()
            tolerance *= SELECTED_SHARE if self._dynamics.is_post_selected else 1
        for use, approximation in self._approximations:
            template, parameters = approximation(tolerance / len(self._approximations))
            self._builder.fill(use, template, parameters)
            self.trotter += template.drift
        return self._builder.build()

    def add(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit] = ()) -> None:
        """Add one operation, without the noise model's errors."""
        builder = self._builder
        if isinstance(operation, Barrier | Delay):
            return
        if isinstance(operation, _IRREVERSIBLE) or is_channel(operation):
            self._add_irreversible(operation, qubits, list(clbits))
        elif standard := STANDARD_CLASSES.get(getattr(operation, "base_class", None)):
            flips = [(STANDARD["x"], [qubits[index]], ()) for index in open_controls(operation)]
            for use in (*flips, (STANDARD[standard], qubits, operation.params), *flips):
                builder.add(*use)
        elif is_library(operation, PauliProductRotationGate):
            pauli = operation.pauli()
            template = Template.of(pauli_strings(PauliList(pauli)), [1.0 - pauli.phase], 0)
            builder.add(template, qubits, operation.params)
        elif is_library(operation, PauliEvolutionGate, HamiltonianGate):
            self._add_evolution(operation, qubits)
        elif isinstance(operation, AnnotatedOperation):
            self._add_annotated(operation, qubits)
        else:
            parts = synthesis.decompose(operation, builder.bindings, builder.keeps_phase)
            self._add_parts(*parts, qubits, clbits)

    def _add_parts(
        self, circuit: QuantumCircuit, drift: float, qubits: list[int], clbits: Sequence[Clbit] = ()
    ) -> None:
        self._builder.drift += drift
        self._builder.reserve(qubits)  # The parts may skip a qubit, and the whole does not.
        self.walk(circuit, qubits, clbits)

    def _add_irreversible(self, operation: Any, qubits: list[int], clbits: list[Clbit]) -> None:
        dynamics, what = self.dynamics, f"The instruction {operation.name!r}"
        if self._builder.keeps_phase:
            raise UnsupportedError(
                f"{what} is not unitary, so it has no control, inverse or power. Take it out of "
                "the annotated operation."
            )
        if isinstance(operation, Measure):
            dynamics.measure("Z", 1, qubits, clbits[0])
        elif isinstance(operation, PauliProductMeasurement):
            pauli = operation.pauli()
            label = "".join(LETTERS[letter] for letter in 2 * pauli.x + pauli.z)
            dynamics.measure(label, 1 - pauli.phase, qubits, clbits[0])
        elif isinstance(operation, Reset):
            dynamics.reset(qubits[0])
        elif isinstance(operation, Detector):
            dynamics.detect(clbits, operation.parity)
        else:
            error = getattr(operation, "_quantum_error", operation)
            template = error_template(error, what, self._known)
            if qubits and clbits:
                dynamics.herald(template, qubits, clbits[0])
            elif clbits:
                dynamics.misread(template, clbits)
            else:
                self._builder.add(template, qubits)

    def _add_evolution(self, gate: Any, qubits: list[int]) -> None:
        """A time that is free cannot go into a matrix or a product formula, so it is held there."""
        builder, bindings, time = self._builder, self._builder.bindings, gate.params[-1]
        evolution = Evolution(gate) if isinstance(gate, PauliEvolutionGate) else None
        if evolution and evolution.commutes:
            builder.add(evolution.template(0.0, 0.0), qubits, [time])
            return
        if bindings.is_free([time]):
            builder.add(first_order(gate), qubits, [bindings.change_of(time)])
            bindings = bindings.held()
        is_tight = self._tolerance < TIGHT_TOLERANCE
        largest = synthesis.MAX_MATRIX_QUBITS if is_tight else EXACT_EVOLUTION_QUBITS
        if not evolution or (len(qubits) <= largest and not bindings.is_swept([time])):
            self._add_parts(*synthesis.by_matrix(gate, bindings), qubits)
            return
        angle = bindings.angle(time)
        longest = bindings.largest(angle)
        if not np.isfinite(longest):
            raise ValueError("A PauliEvolutionGate has a time that is NaN or infinite.")
        self._approximations.append(
            (builder.reserve(qubits), lambda share: (evolution.template(longest, share), [angle]))
        )

    def _add_annotated(self, operation: AnnotatedOperation, qubits: list[int]) -> None:
        bindings = self._builder.bindings
        base, steps = modifiers.unwrapped(operation)
        inner = Walker(Builder(bindings, True), self._tolerance)
        if count := modifiers.matrix_steps(base, steps, bindings):
            base, steps = AnnotatedOperation(base, steps[:count]), steps[count:]
            inner._add_parts(*synthesis.by_matrix(base, bindings), list(range(base.num_qubits)))
        else:
            inner.add(base, list(range(base.num_qubits)))

        def approximation(share: float) -> tuple[Template, list[Angle]]:
            circuit = inner.finish(share / max(modifiers.repeats(steps), 1))
            for step in steps:
                circuit = modifiers.modified(circuit, step, _controlled_x)
            return as_template(circuit)

        use = self._builder.reserve(qubits)
        if inner._approximations:
            self._approximations.append((use, approximation))
        else:
            self._builder.fill(use, *approximation(0.0))

    def _add_noisy(
        self, operation: Any, qubits: list[int], clbits: list[Clbit], noise: GateNoise
    ) -> None:
        """Add one operation with the noise model's errors, where Aer puts them."""
        if isinstance(operation, Measure):
            errors = noise.error_on("measure", qubits), noise.readout(qubits[0])
            before, after = (e and error_template(e, _IN_MODEL, noise.known) for e in errors)
            self.dynamics.measure("Z", 1, qubits, clbits[0], before, after)
        elif isinstance(operation, Delay):
            for error in noise.waiting(operation, qubits[0], self._builder.bindings):
                self.dynamics.wait(error_template(error, _IN_MODEL, self._known), qubits[0])
        elif (parts := noise.opened(operation)) is not None:
            self._builder.reserve(qubits)
            self.walk(parts, qubits, clbits, noise)
        else:
            self.add(operation, qubits, clbits)
            is_reached = self._add_error(noise, noise_name(operation), qubits)
            if not (is_reached or is_elementary(operation)):
                self.noiseless.add(operation.name)

    def _add_error(self, noise: GateNoise, name: str | None, qubits: list[int]) -> bool:
        if (error := noise.error_on(name, qubits)) is not None:
            self._builder.add(error_template(error, _IN_MODEL, noise.known), qubits)
        return error is not None


def error_template(error: Any, what: str, known: ErrorTemplates) -> Template:
    """The template of an error or a noise instruction, which `what` names in a refusal."""
    # A copy of a circuit holds copies of its instructions, but Aer's errors are shared.
    key = error.key if isinstance(error, PauliNoise | BitFlip) else id(error)
    key = error if isinstance(error, Relaxation) else key
    # An `id` means nothing once it has been pickled.
    if key not in known or (key == id(error) and known[key][0] is not error):
        known[key] = error, _with_rotations(error, what)
    return known[key][1]


def _with_rotations(error: Any, what: str) -> Template:
    if (parts := without_gates(error)) is None:
        return channel_template(error, what)
    (before, rest, after), qubits = parts, range(error.num_qubits)
    walker = Walker(builder := Builder(NO_BINDINGS, False), 0.0)
    walker.walk(before, qubits)
    builder.add(channel_template(rest, what), qubits)
    walker.walk(after, qubits)
    return as_template(walker.finish(0.0))[0]


@functools.lru_cache(maxsize=64)
def _controlled_x(controls: int) -> QubitCircuit:
    walker = Walker(Builder(NO_BINDINGS, True), 0.0)
    walker.add(MCXGate(controls), list(range(controls + 1)))
    return walker.finish(0.0)
