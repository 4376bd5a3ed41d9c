"""Go through a circuit's instructions, and hand each to a `Builder` as rotations and channels."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Barrier, Clbit, Delay, Measure
from qiskit.circuit.library import HamiltonianGate, MCXGate, PauliEvolutionGate
from qiskit.quantum_info import SparseObservable

from additive_core.errors import UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED, QubitCircuit
from qiskit_additive.plugin.circuits import evolution, modifiers, synthesis
from qiskit_additive.plugin.circuits.builder import CODES, IDLE, Builder
from qiskit_additive.plugin.circuits.gates import (
    STANDARD,
    STANDARD_CLASSES,
    Template,
    rotations_about,
)
from qiskit_additive.plugin.circuits.matrices import is_library, power_of
from qiskit_additive.plugin.circuits.nonunitary import channels
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope
from qiskit_additive.plugin.circuits.nonunitary.dynamics import (
    CLASSICAL,
    IRREVERSIBLE,
    NO_WIRING,
    Dynamics,
    Wiring,
)
from qiskit_additive.plugin.circuits.nonunitary.noise import (
    ErrorTemplates,
    GateNoise,
    is_elementary,
    noise_name,
    open_controls,
)
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS
from qiskit_additive.plugin.repair import check_not_overwritten
from qiskit_additive.plugin.versions import PauliProductRotationGate

# Evolution gates up to this size are taken by their matrix; larger ones too if the tolerance is
# so tight that a product formula would be longer.
EXACT_EVOLUTION_QUBITS = 3
TIGHT_TOLERANCE = 1e-6
# A higher power of a small gate is taken by its matrix.
MOST_REPEATS = 2**10

_WITH_ANGLES = {name for name, t in STANDARD.items() if any(e.slot != FIXED for e in t.elements)}


class Walker:
    """An operation is known by its class, its matrix or its definition, and never by its name.

    The product formulas of a circuit may cause a drift of `tolerance`, and each one of `share`.

    Attributes:
        noiseless: The names of the composite gates that the noise model skipped.
        trotter: The drift of each product formula.
    """

    def __init__(
        self,
        builder: Builder,
        tolerance: float = 0.0,
        share: float = 0.0,
        wiring: Wiring = NO_WIRING,
    ) -> None:
        self.builder = builder
        self.noiseless: set[str] = set()
        self.trotter: list[float] = []
        self._tolerance, self._share, self._wiring = tolerance, share, wiring
        self._dynamics = Dynamics(builder, wiring) if wiring.records else None
        self._known: ErrorTemplates = {}

    @property
    def dynamics(self) -> Dynamics:
        """The classical side, which a circuit of gates and noise alone never needs."""
        self._dynamics = self._dynamics or Dynamics(self.builder, self._wiring)
        return self._dynamics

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

    def finish(self) -> tuple[QubitCircuit, list[int]]:
        """The circuit, and for each `while_loop` cut short, a wire that is 1 where it goes on."""
        unfinished = self._dynamics.finish() if self._dynamics else []
        return self.builder.build(), unfinished

    def add(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit] = ()) -> None:
        """Add one operation, without the noise model's errors."""
        builder = self.builder
        if isinstance(operation, Barrier | Delay):
            return
        if isinstance(operation, IRREVERSIBLE) or channels.is_channel(operation):
            self._add_irreversible(operation, qubits, list(clbits))
        elif standard := STANDARD_CLASSES.get(getattr(operation, "base_class", None)):
            flips = [(STANDARD["x"], [qubits[index]], ()) for index in open_controls(operation)]
            for use in (*flips, (STANDARD[standard], qubits, operation.params), *flips):
                builder.add(*use)
        elif is_library(operation, PauliProductRotationGate):
            turn = rotations_about(SparseObservable(operation.pauli()))
            builder.add(Template(turn), qubits, operation.params)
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
        builder, (base, modifier) = self.builder, modifiers.peeled(operation)
        power, count = power_of(modifier), getattr(modifier, "num_ctrl_qubits", 0)
        is_small = len(qubits) <= synthesis.MAX_MATRIX_QUBITS
        is_fixed = not builder.bindings.is_swept(operation.params)
        if power % 1 or (abs(power) > MOST_REPEATS and is_small and is_fixed):
            self._add_parts(*synthesis.by_matrix(operation, builder.bindings), qubits)
            return
        share = self._share / max(abs(power), 1)
        inner = Walker(Builder(builder.bindings, keeps_phase=True), self._tolerance, share)
        inner.add(base, list(range(len(qubits) - count)))
        self.trotter += [abs(power) * drift for drift in inner.trotter]
        builder.add(IDLE, qubits)
        gate = inner.builder.as_template()
        if count:
            modifiers.add_controlled(builder, gate, modifier, qubits, _controlled_x)
        else:
            modifiers.add_power(builder, gate, int(power), qubits)

    def _add_noisy(
        self, operation: Any, qubits: list[int], clbits: list[Clbit], noise: GateNoise
    ) -> None:
        """Add one operation with the noise model's errors, where Aer puts them."""
        if isinstance(operation, Measure):
            errors = noise.error_on("measure", qubits), noise.readout(qubits[0])
            before, after = (error and error_template(error, noise.known) for error in errors)
            self.dynamics.measure("Z", qubits, clbits[0], before, after)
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


@lru_cache(maxsize=64)
def _controlled_x(controls: int) -> Template:
    return _lowered(MCXGate(controls).definition)


def _lowered(gates: QuantumCircuit) -> Template:
    walker = Walker(Builder(NO_BINDINGS, keeps_phase=True))
    walker.walk(gates, range(gates.num_qubits))
    return walker.builder.as_template()
