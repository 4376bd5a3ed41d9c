"""From a `QuantumCircuit` to the plain `Circuit`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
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
    Gate,
    Instruction,
    Measure,
    Reset,
    Store,
)
from qiskit.circuit.library import (
    Initialize,
    MCXGate,
    PauliEvolutionGate,
    PauliGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import PauliList

from additive_core.errors import UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import LETTERS, Circuit
from qiskit_additive.plugin.circuits import modifiers, synthesis
from qiskit_additive.plugin.circuits.builder import STANDARD, Builder, Uses, as_template, check_size
from qiskit_additive.plugin.circuits.evolution import Evolution
from qiskit_additive.plugin.circuits.gates import Template
from qiskit_additive.plugin.circuits.matrices import is_library
from qiskit_additive.plugin.circuits.nonunitary.channels import (
    channel_template,
    is_channel,
    pauli_strings,
)
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope
from qiskit_additive.plugin.circuits.nonunitary.dynamics import Dynamics
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise, noise_name, open_controls
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings, check_not_overwritten
from qiskit_additive.plugin.circuits.reading import pieces
from qiskit_additive.plugin.instructions import BitFlip, Detector, PauliNoise
from qiskit_additive.plugin.versions import (
    PauliProductMeasurement,
    PauliProductRotationGate,
    parameters_of,
)
from qiskit_additive.reduction.gauge import with_fewer_rotations

# Evolution gates up to this size are taken by their matrix; larger ones too if the tolerance is
# so tight that a product formula would be longer.
EXACT_EVOLUTION_QUBITS = 3
TIGHT_TOLERANCE = 1e-6
# Post-selection divides every error by the acceptance, which is not known until the run.
SELECTED_SHARE = 1 / 32

_STANDARD_CLASSES = {
    gate.base_class: name
    for name, gate in get_standard_gate_name_mapping().items()
    if name in STANDARD
}

# From the drift that it may cause, to a template and its parameters.
Approximation = Callable[[float], tuple[Template, list[Angle]]]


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
    if values is None:
        values = np.empty((1, 0))
    return Lowering.lowered(
        circuit, Bindings(parameters_of(circuit), values), noise, tolerance, records
    )


class Lowering:
    """An operation is known by its class, its matrix or its definition, and never by its name.

    Attributes:
        noiseless: The names of the composite gates that the noise model skipped.
        trotter: The drift of the product formulas, once `finish` has chosen them.
    """

    def __init__(
        self,
        builder: Builder,
        noise: GateNoise | None,
        tolerance: float,
        dynamics: Dynamics | None = None,
    ) -> None:
        self.dynamics = dynamics or Dynamics(builder, 0, ())
        self.noiseless: set[str] = set()
        self.trotter = 0.0
        self._builder = builder
        self._noise = noise
        self._tolerance = tolerance
        # Their shares of the tolerance are known only once all have been met.
        self._approximations: list[tuple[int, Approximation]] = []
        self._channels: dict[Hashable, tuple[Any, Template]] = {}

    @classmethod
    def lowered(
        cls,
        circuit: QuantumCircuit,
        bindings: Bindings,
        noise: GateNoise | None,
        tolerance: float,
        records: Sequence[Sequence[Clbit]] = (),
    ) -> Circuit:
        """See `lower`."""
        if circuit.num_input_vars or circuit.num_captured_vars:
            raise UnsupportedError(
                "The circuit has input variables, and a pub has no values for them. Use add_var."
            )
        builder = Builder(bindings, False)
        lowering = cls(builder, noise, tolerance, Dynamics(builder, circuit.num_qubits, records))
        lowering.walk(circuit, range(circuit.num_qubits), circuit.clbits, noise is not None)
        if lowering.noiseless:
            names = ", ".join(map(repr, sorted(lowering.noiseless)))
            warnings.warn(
                f"The noise model has no error for {names}, "
                "and does not reach the gates inside, so they run without noise. Transpile the "
                "circuit to the model's basis gates first.",
                stacklevel=3,
            )
        plain = with_fewer_rotations(lowering.finish(tolerance))
        return dataclasses.replace(plain, trotter=lowering.trotter) if lowering.trotter else plain

    def walk(
        self,
        circuit: QuantumCircuit,
        places: Sequence[int],
        clbits: Sequence[Clbit],
        is_noisy: bool,
        outer: Scope = (),
    ) -> None:
        builder = self._builder
        numbers, marks, qubits = builder.numbers, builder.marks, builder.qubits
        parameters = builder.parameters
        place_of = dict(zip(circuit.qubits, places, strict=True)).__getitem__
        bit_of = dict(zip(circuit.clbits, clbits, strict=False))
        scope = (*outer, bit_of)
        standard = STANDARD if builder.control is None else {}
        if builder.keeps_phase:
            builder.add_standard("global_phase", [], [circuit.global_phase])
        for piece in pieces(circuit, places if standard and not is_noisy else None):
            check_stopped()
            check_size(len(numbers))
            if isinstance(piece, Uses):
                builder.extend(piece)
                continue
            for instruction in piece:
                number = standard.get(instruction.name)
                if number is not None and instruction.is_standard_gate():
                    numbers.append(number)
                    marks.fromlist([len(qubits), len(parameters)])
                    qubits.extend(map(place_of, instruction.qubits))
                    parameters += instruction.params
                    if is_noisy:
                        name = instruction.label or instruction.name
                        self._add_noise(name, [place_of(qubit) for qubit in instruction.qubits])
                else:
                    if outer:
                        check_not_overwritten(instruction)
                    targets = [place_of(qubit) for qubit in instruction.qubits]
                    bits = [bit_of[clbit] for clbit in instruction.clbits]
                    self._add_in_scope(instruction.operation, targets, bits, scope, is_noisy)

    def _add_in_scope(
        self, operation: Any, qubits: list[int], clbits: list[Clbit], scope: Scope, is_noisy: bool
    ) -> None:
        if isinstance(operation, Store):
            self.dynamics.store(operation.lvalue, operation.rvalue, scope)
        elif isinstance(operation, ControlFlowOp | BreakLoopOp | ContinueLoopOp):
            self.dynamics.follow(
                operation, scope, lambda block: self.walk(block, qubits, clbits, is_noisy, scope)
            )
        else:
            (self._add_noisy if is_noisy else self.add)(operation, qubits, clbits)

    def finish(self, tolerance: float) -> Circuit:
        self.dynamics.finish()
        tolerance *= SELECTED_SHARE if self.dynamics.is_post_selected else 1
        for use, approximation in self._approximations:
            template, parameters = approximation(tolerance / len(self._approximations))
            self._builder.fill(use, template, parameters)
            self.trotter += template.drift
        return self._builder.build()

    def add(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit] = ()) -> None:
        builder = self._builder
        if isinstance(operation, Barrier | Delay):
            return
        if _is_irreversible(operation):
            self._add_irreversible(operation, qubits, list(clbits))
        elif standard := _STANDARD_CLASSES.get(getattr(operation, "base_class", None)):
            self._flip(open_controls(operation, qubits))
            builder.add_standard(standard, qubits, list(operation.params))
            self._flip(open_controls(operation, qubits))
        elif is_library(operation, PauliProductRotationGate):
            pauli = operation.pauli()
            template = Template.of(pauli_strings(PauliList(pauli)), [1.0 - pauli.phase], 0)
            builder.add(template, qubits, operation.params)
        elif is_library(operation, PauliEvolutionGate):
            self._add_evolution(operation, qubits)
        elif isinstance(operation, AnnotatedOperation):
            self._add_annotated(operation, qubits)
        else:
            self._add_decomposed(operation, qubits, clbits)

    def _add_decomposed(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit]) -> None:
        parts = synthesis.decompose(operation, self._builder.bindings, self._builder.keeps_phase)
        self._add_parts(*parts, qubits, clbits)

    def _add_parts(
        self, circuit: QuantumCircuit, drift: float, qubits: list[int], clbits: Sequence[Clbit] = ()
    ) -> None:
        self._builder.drift += drift
        self.walk(circuit, qubits, clbits, False)

    def _flip(self, qubits: list[int], noise: str | None = None) -> None:
        for qubit in qubits:
            self._builder.add_standard("x", [qubit])
            self._add_noise(noise, [qubit])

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
            # A copy of a circuit holds copies of its instructions, but Aer's errors are shared.
            key = error.key if isinstance(error, PauliNoise | BitFlip) else id(error)
            if key not in self._channels:
                self._channels[key] = error, channel_template(error, what)
            template = self._channels[key][1]
            if qubits and clbits:
                dynamics.herald(template, qubits, clbits[0])
            elif clbits:
                dynamics.misread(template, clbits)
            else:
                self._builder.add(template, qubits)

    def _add_evolution(self, gate: PauliEvolutionGate, qubits: list[int]) -> None:
        builder, evolution = self._builder, Evolution(gate)
        if evolution.commutes:
            builder.add(evolution.template(0.0, 0.0), qubits, gate.params)
            return
        is_tight = self._tolerance < TIGHT_TOLERANCE
        largest = synthesis.MAX_MATRIX_QUBITS if is_tight else EXACT_EVOLUTION_QUBITS
        if len(qubits) <= largest and not builder.bindings.is_swept(gate.params):
            self._add_parts(*synthesis.by_matrix(gate, builder.bindings), qubits)
            return
        time = builder.bindings.angle(gate.time)
        longest = builder.bindings.largest(time)
        if not np.isfinite(longest):
            raise ValueError("A PauliEvolutionGate has a time that is NaN or infinite.")
        self._approximations.append(
            (builder.reserve(qubits), lambda share: (evolution.template(longest, share), [time]))
        )

    def _add_annotated(self, operation: AnnotatedOperation, qubits: list[int]) -> None:
        bindings = self._builder.bindings
        base, steps = modifiers.unwrapped(operation)
        inner = type(self)(Builder(bindings, True), None, self._tolerance)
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

    def _add_noisy(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit] = ()) -> None:
        """With the noise model's errors, where Aer puts them."""
        if self._noise and isinstance(operation, Measure):
            errors = self._noise.after("measure", qubits), self._noise.readout(qubits[0])
            self.dynamics.measure("Z", 1, qubits, clbits[0], errors)
            return
        if self._noise and isinstance(operation, Delay):
            self.dynamics.wait(
                self._noise.waiting(operation, qubits[0], self._builder.bindings), qubits[0]
            )
            return
        if flipped := open_controls(operation, qubits):
            closed = operation.to_mutable()
            closed.ctrl_state = None
            self._flip(flipped, operation.label or "x")
            self._add_noisy(closed, qubits)
            self._flip(flipped, operation.label or "x")
            return
        if isinstance(operation, Initialize) and not synthesis.has_amplitudes(operation):
            self.walk(operation.definition.decompose(), qubits, clbits, True)
            return
        is_composite = type(operation) in (Gate, Instruction) and operation.definition is not None
        if is_composite:
            self.walk(operation.definition, qubits, clbits, True)
        else:
            self.add(operation, qubits, clbits)
        is_reached = self._add_noise(noise_name(operation), qubits)
        if not (is_reached or is_composite or _is_elementary(operation)):
            self.noiseless.add(operation.name)

    def _add_noise(self, name: str | None, qubits: list[int]) -> bool:
        template = self._noise.after(name, qubits) if self._noise and name else None
        if template:
            self._builder.add(template, qubits)
        return template is not None


def _is_irreversible(operation: Any) -> bool:
    kinds = Measure, PauliProductMeasurement, Reset, Detector
    return isinstance(operation, kinds) or is_channel(operation)


def _is_elementary(operation: Any) -> bool:
    """Whether a noise model that has no error for it may well mean that."""
    return (
        isinstance(operation, Barrier | Reset | Detector | Initialize | PauliGate)
        or getattr(operation, "base_class", None) in _STANDARD_CLASSES
        or is_channel(operation)
    )


@functools.lru_cache(maxsize=64)
def _controlled_x(controls: int) -> Circuit:
    lowering = Lowering(Builder(Bindings([], np.empty((1, 0))), True), None, 0.0)
    lowering.add(MCXGate(controls), list(range(controls + 1)))
    return lowering.finish(0.0)
