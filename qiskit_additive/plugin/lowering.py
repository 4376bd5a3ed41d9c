"""From a `QuantumCircuit` to the plain `Circuit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Gate, Instruction, Store
from qiskit.circuit.library import (
    PauliEvolutionGate,
    PauliProductMeasurement,
    PauliProductRotationGate,
)
from qiskit.quantum_info import Kraus, PauliList

from additive_core.errors import UnsupportedError
from additive_core.threads import check_stopped
from qiskit_additive.model import Circuit
from qiskit_additive.plugin import synthesis
from qiskit_additive.plugin.builder import STANDARD, Builder, check_size
from qiskit_additive.plugin.gates import Template
from qiskit_additive.plugin.noise import GateNoise, channel_template, pauli_strings
from qiskit_additive.plugin.parameters import Bindings
from qiskit_additive.reduction.gauge import with_fewer_rotations

# Evolution gates up to this size are taken by their matrix; larger ones too if the tolerance is
# so tight that a product formula would be longer.
EXACT_EVOLUTION_QUBITS = 3
TIGHT_TOLERANCE = 1e-6
CHECK_EVERY = 2**16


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
    lowering = _Lowering(Bindings(circuit.parameters, values), noise, tolerance)
    lowering.walk(circuit, range(circuit.num_qubits), noise is not None)
    return with_fewer_rotations(lowering.finish())


class _Lowering:
    def __init__(self, bindings: Bindings, noise: GateNoise | None, tolerance: float) -> None:
        self._builder = Builder(bindings)
        self._noise = noise
        self._tolerance = tolerance
        # For each qubit, the length of `builder.qubits` at its first measurement and last reset.
        self._measured: dict[int, int] = {}
        self._reset: dict[int, int] = {}
        self._evolutions: list[tuple[int, Any, float]] = []
        self._channels: dict[int, tuple[Any, Template]] = {}

    def walk(self, circuit: QuantumCircuit, places: Sequence[int], is_noisy: bool) -> None:
        builder = self._builder
        numbers, marks, qubits = builder.numbers, builder.marks, builder.qubits
        parameters = builder.parameters
        place_of = dict(zip(circuit.qubits, places, strict=True)).__getitem__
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
            else:
                targets = [place_of(qubit) for qubit in instruction.qubits]
                self._add(instruction.operation, targets, is_noisy)
            if is_noisy:
                self._add_noise(instruction, [place_of(qubit) for qubit in instruction.qubits])

    def finish(self) -> Circuit:
        builder = self._builder
        self._check_ends()
        for use, evolution, longest in self._evolutions:
            share = self._tolerance / len(self._evolutions)
            builder.replace(use, evolution.template(longest, share))
        return builder.build()

    def _add(self, operation: Any, qubits: list[int], is_noisy: bool) -> None:
        name, builder = operation.name, self._builder
        is_plain = type(operation) in (Gate, Instruction)
        is_opaque = not is_plain or operation.definition is None
        if name in ("barrier", "delay") and is_opaque:
            return
        if name == "measure" and is_opaque:
            self._measured.setdefault(qubits[0], len(builder.qubits))
        elif name == "reset" and is_opaque:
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
        elif hasattr(operation, "_quantum_error"):
            error = operation._quantum_error
            if id(error) not in self._channels:
                self._channels[id(error)] = (
                    error,
                    channel_template(error, f"The instruction {name!r}"),
                )
            builder.add(self._channels[id(error)][1], qubits)
        elif name == "kraus" and is_opaque:
            channel = Kraus(list(operation.params))
            builder.add(channel_template(channel, "The instruction 'kraus'"), qubits)
        elif isinstance(operation, PauliProductRotationGate):
            paulis = pauli_strings(PauliList(operation.pauli()))
            builder.add(Template.of(paulis, [1.0], 0), qubits, operation.params)
        elif isinstance(operation, PauliEvolutionGate):
            self._add_evolution(operation, qubits)
        else:
            circuit, drift = synthesis.decompose(operation)
            builder.drift += drift
            self.walk(circuit, qubits, is_noisy and is_plain)

    def _add_evolution(self, gate: PauliEvolutionGate, qubits: list[int]) -> None:
        from qiskit_additive.plugin.evolution import Evolution  # It needs SciPy's sparse arrays.

        builder, evolution = self._builder, Evolution(gate)
        if evolution.commutes:
            builder.add(evolution.template(0.0, 0.0), qubits, gate.params)
            return
        times = builder.bindings.evaluate(gate.time)
        if not np.isfinite(times).all():
            raise ValueError("A PauliEvolutionGate has a time that is NaN or infinite.")
        is_tight = self._tolerance < TIGHT_TOLERANCE
        largest = synthesis.MAX_MATRIX_QUBITS if is_tight else EXACT_EVOLUTION_QUBITS
        if len(qubits) <= largest and (times == times[0]).all():
            matrix = PauliEvolutionGate(gate.operator, float(times[0])).to_matrix()
            circuit, drift = synthesis.from_matrix(matrix, gate.name)
            builder.drift += drift
            self.walk(circuit, qubits, False)
            return
        # Its share of the tolerance is known only once all such gates have been met.
        self._evolutions.append((len(builder.numbers), evolution, float(np.abs(times).max())))
        builder.add(None, qubits, gate.params)

    def _add_noise(self, instruction: Any, qubits: list[int]) -> None:
        assert self._noise is not None
        name = instruction.label or instruction.name
        if name in self._noise.names and (template := self._noise.after(name, qubits)):
            if instruction.name == "measure":
                raise UnsupportedError(
                    "The noise model has an error on 'measure', and final measurements are "
                    "ignored. Remove one of the two, or add the error to the circuit as an "
                    "instruction."
                )
            self._builder.add(template, qubits)

    def _check_ends(self) -> None:
        """A reset may only come first on its qubit, and a measurement only last."""
        if not self._measured and not self._reset:
            return
        for position, qubit in enumerate(self._builder.qubits):
            if position >= self._measured.get(qubit, position + 1):
                raise _mid_circuit("measure", qubit)
            if position < self._reset.get(qubit, 0):
                raise _mid_circuit("reset", qubit)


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
