"""From a `QuantumCircuit` to the plain `Circuit`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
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
    PauliProductMeasurement,
    PauliProductRotationGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import Kraus, PauliList

from additive_core.errors import UnsupportedError
from additive_core.threads import check_stopped
from qiskit_additive.model import Circuit
from qiskit_additive.plugin.circuits import modifiers, synthesis
from qiskit_additive.plugin.circuits.builder import STANDARD, Builder, as_template, check_size
from qiskit_additive.plugin.circuits.evolution import Evolution
from qiskit_additive.plugin.circuits.gates import Template
from qiskit_additive.plugin.circuits.matrices import is_library
from qiskit_additive.plugin.circuits.noise import (
    GateNoise,
    channel_template,
    noise_name,
    open_controls,
    pauli_strings,
)
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings
from qiskit_additive.reduction.gauge import with_fewer_rotations

# Evolution gates up to this size are taken by their matrix; larger ones too if the tolerance is
# so tight that a product formula would be longer.
EXACT_EVOLUTION_QUBITS = 3
TIGHT_TOLERANCE = 1e-6
# Instructions between two looks at the size limit and at a cancellation.
CHECK_EVERY = 2**16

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
) -> Circuit:
    """`values` has a row for each point of the sweep, in the order of `circuit.parameters`.

    Evolution gates whose terms do not commute may cause a drift of `tolerance` between them.
    """
    if values is None:
        values = np.empty((1, 0))
    lowering = _Lowering(Builder(Bindings(circuit.parameters, values), False), noise, tolerance)
    lowering.walk(circuit, range(circuit.num_qubits), noise is not None)
    if lowering.noiseless:
        warnings.warn(
            f"The noise model has no error for {', '.join(map(repr, sorted(lowering.noiseless)))}, "
            "and does not reach the gates inside, so they run without noise. Transpile the circuit "
            "to the model's basis gates first.",
            stacklevel=2,
        )
    plain = with_fewer_rotations(lowering.finish(tolerance))
    return dataclasses.replace(plain, trotter=lowering.trotter) if lowering.trotter else plain


class _Lowering:
    """An operation is known by its class, its matrix or its definition, and never by its name.

    Attributes:
        noiseless: The names of the composite gates that the noise model skipped.
        trotter: The drift of the product formulas, once `finish` has chosen them.
    """

    def __init__(self, builder: Builder, noise: GateNoise | None, tolerance: float) -> None:
        self.noiseless: set[str] = set()
        self.trotter = 0.0
        self._builder = builder
        self._noise = noise
        self._tolerance = tolerance
        # For each qubit, the length of `builder.qubits` at its first measurement and last reset.
        self._measured: dict[int, int] = {}
        self._reset: dict[int, int] = {}
        # Their shares of the tolerance are known only once all have been met.
        self._approximations: list[tuple[int, Approximation]] = []
        self._channels: dict[int, tuple[Any, Template]] = {}

    def walk(self, circuit: QuantumCircuit, places: Sequence[int], is_noisy: bool) -> None:
        builder = self._builder
        numbers, marks, qubits = builder.numbers, builder.marks, builder.qubits
        parameters = builder.parameters
        place_of = dict(zip(circuit.qubits, places, strict=True)).__getitem__
        if builder.keeps_phase:
            builder.add_standard("global_phase", [], [circuit.global_phase])
        for position, instruction in enumerate(circuit.data):
            if not position % CHECK_EVERY:
                check_stopped()
                check_size(len(numbers))
            number = STANDARD.get(instruction.name)
            if number is not None and instruction.is_standard_gate():
                numbers.append(number)
                marks += len(qubits), len(parameters)
                qubits += map(place_of, instruction.qubits)
                parameters += instruction.params
                if is_noisy:
                    name = instruction.label or instruction.name
                    self._add_noise(name, [place_of(qubit) for qubit in instruction.qubits])
            else:
                add = self._add_noisy if is_noisy else self.add
                add(instruction.operation, [place_of(qubit) for qubit in instruction.qubits])

    def finish(self, tolerance: float) -> Circuit:
        self._check_ends()
        for use, approximation in self._approximations:
            template, parameters = approximation(tolerance / len(self._approximations))
            self._builder.fill(use, template, parameters)
            self.trotter += template.drift
        return self._builder.build()

    def add(self, operation: Any, qubits: list[int]) -> None:
        name, builder = operation.name, self._builder
        if isinstance(operation, Barrier | Delay):
            return
        if builder.keeps_phase and (
            isinstance(operation, Measure | Reset) or _is_channel(operation)
        ):
            raise UnsupportedError(
                f"The instruction {name!r} is not unitary, so it has no control, inverse or "
                "power. Take it out of the annotated operation."
            )
        if isinstance(operation, Measure):
            self._measured.setdefault(qubits[0], len(builder.qubits))
        elif isinstance(operation, Reset):
            if qubits[0] in self._measured:
                raise _mid_circuit("measure", qubits[0])
            self._reset[qubits[0]] = len(builder.qubits)
        elif isinstance(operation, ControlFlowOp):
            raise UnsupportedError(
                f"The instruction {name!r} is control flow, which is not supported. Write the "
                "gates out, and replace a condition on a measurement with a controlled gate."
            )
        elif isinstance(operation, Store | PauliProductMeasurement):
            raise UnsupportedError(
                f"The instruction {name!r} writes classical data, which only a final 'measure' "
                "may do. Remove it."
            )
        elif _is_channel(operation):
            self._add_channel(operation, qubits)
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
            self._add_parts(
                *synthesis.decompose(operation, builder.bindings, builder.keeps_phase), qubits
            )

    def _add_parts(self, circuit: QuantumCircuit, drift: float, qubits: list[int]) -> None:
        self._builder.drift += drift
        self.walk(circuit, qubits, False)

    def _flip(self, qubits: list[int], noise: str | None = None) -> None:
        for qubit in qubits:
            self._builder.add_standard("x", [qubit])
            self._add_noise(noise, [qubit])

    def _add_channel(self, operation: Any, qubits: list[int]) -> None:
        error = getattr(operation, "_quantum_error", operation)
        if id(error) not in self._channels:
            channel = Kraus(list(operation.params)) if error is operation else error
            template = channel_template(channel, f"The instruction {operation.name!r}")
            self._channels[id(error)] = error, template
        self._builder.add(self._channels[id(error)][1], qubits)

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
        inner = _Lowering(Builder(bindings, True), None, self._tolerance)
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

    def _add_noisy(self, operation: Any, qubits: list[int]) -> None:
        """With the noise model's errors, where Aer puts them."""
        if flipped := open_controls(operation, qubits):
            closed = operation.to_mutable()
            closed.ctrl_state = None
            self._flip(flipped, operation.label or "x")
            self._add_noisy(closed, qubits)
            self._flip(flipped, operation.label or "x")
            return
        if isinstance(operation, Initialize) and not synthesis.has_amplitudes(operation):
            self.walk(operation.definition.decompose(), qubits, True)
            return
        is_composite = type(operation) in (Gate, Instruction) and operation.definition is not None
        if is_composite:
            self.walk(operation.definition, qubits, True)
        else:
            self.add(operation, qubits)
        is_reached = self._add_noise(noise_name(operation), qubits)
        if is_reached and isinstance(operation, Measure):
            raise UnsupportedError(
                "The noise model has an error on 'measure', and final measurements are ignored. "
                "Remove one of the two, or add the error to the circuit as an instruction."
            )
        if not (is_reached or is_composite or _is_elementary(operation)):
            self.noiseless.add(operation.name)

    def _add_noise(self, name: str | None, qubits: list[int]) -> bool:
        template = self._noise.after(name, qubits) if self._noise and name else None
        if template:
            self._builder.add(template, qubits)
        return template is not None

    def _check_ends(self) -> None:
        """A reset may only come first on its qubit, and a measurement only last."""
        if not self._measured and not self._reset:
            return
        for position, qubit in enumerate(self._builder.qubits):
            if position >= self._measured.get(qubit, position + 1):
                raise _mid_circuit("measure", qubit)
            if position < self._reset.get(qubit, 0):
                raise _mid_circuit("reset", qubit)


def _is_channel(operation: Any) -> bool:
    """`Kraus.to_instruction` makes a bare `Instruction`, with only its name to go by."""
    if type(operation) is Instruction and operation.name == "kraus":
        return operation.definition is None and bool(operation.params)
    return hasattr(operation, "_quantum_error")


def _is_elementary(operation: Any) -> bool:
    """Whether a noise model that has no error for it may well mean that."""
    return (
        isinstance(operation, Barrier | Delay | Measure | Reset | Initialize | PauliGate)
        or getattr(operation, "base_class", None) in _STANDARD_CLASSES
        or _is_channel(operation)
    )


@functools.lru_cache(maxsize=64)
def _controlled_x(controls: int) -> Circuit:
    lowering = _Lowering(Builder(Bindings([], np.empty((1, 0))), True), None, 0.0)
    lowering.add(MCXGate(controls), list(range(controls + 1)))
    return lowering.finish(0.0)


def _mid_circuit(name: str, qubit: int) -> UnsupportedError:
    if name == "measure":
        return UnsupportedError(
            f"The instruction 'measure' on qubit {qubit} is in the middle of the circuit. Only "
            "final measurements are supported: defer it with a CX onto a fresh qubit."
        )
    return UnsupportedError(
        f"The instruction 'reset' (or 'initialize') on qubit {qubit} is in the middle of the "
        "circuit. It is supported only at the start: use a fresh qubit."
    )
