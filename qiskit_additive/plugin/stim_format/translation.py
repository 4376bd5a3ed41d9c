"""Stim's instructions as Qiskit's."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, IfElseOp, Measure, Reset, Store, library
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Pauli

from additive_core.errors import UnsupportedError
from qiskit_additive.plugin.instructions import BitFlip, Detector, PauliNoise
from qiskit_additive.plugin.stim_format import reading
from qiskit_additive.plugin.stim_format.reading import Line
from qiskit_additive.plugin.versions import PauliProductMeasurement, PauliProductRotationGate
from qiskit_additive.reduction.frame import MAX_QUBITS

RECORDS, OBSERVABLES = "rec", "observables"
MAX_OBSERVABLES = 2**12

_GATES = {
    **{"H": library.HGate(), "S": library.SGate(), "S_DAG": library.SdgGate()},
    **{"X": library.XGate(), "Y": library.YGate(), "Z": library.ZGate(), "I": library.IGate()},
    **{"SQRT_X": library.SXGate(), "SQRT_X_DAG": library.SXdgGate(), "SWAP": library.SwapGate()},
    **{"CX": library.CXGate(), "CY": library.CYGate(), "CZ": library.CZGate()},
}
# For each target of a gate, the Pauli that it gets where the other is a recorded 1.
_FEEDBACK = {"CX": " X", "CY": " Y", "CZ": "ZZ", "XCZ": "X ", "YCZ": "Y "}
_PAIRS = [second + first for first, second in itertools.product("IXYZ", repeat=2)][1:]
# The labels of each channel's errors. One probability is shared out among them.
_ERRORS: dict[str, Sequence[str]] = {
    **{f"{letter}_ERROR": letter for letter in "XYZ"},
    **{"DEPOLARIZE1": "XYZ", "PAULI_CHANNEL_1": "XYZ"},
    **{"DEPOLARIZE2": _PAIRS, "PAULI_CHANNEL_2": _PAIRS},
    **{"HERALDED_ERASE": "IXYZ", "HERALDED_PAULI_CHANNEL_1": "IXYZ"},
}
_IDLE = {"TICK", "QUBIT_COORDS", "SHIFT_COORDS", "II", "I_ERROR", "II_ERROR"}
_COLLAPSE = re.compile(r"(?=[MR])(M?)(R?)(X|Y|XX|YY|ZZ|PP|)")


class Parity(NamedTuple):
    """A detector or an observable: its first line, and the numbers of its records."""

    line: Line
    records: set[int]


class _Step(NamedTuple):
    """An `operation` of None stands for the next detector, and a letter for feedback."""

    operation: Any
    qubits: Sequence[int] = ()
    records: Sequence[int] = ()


class Translation:
    """Measurement i writes bit i of the register `RECORDS`.

    Attributes:
        ancillas: For each observable with Pauli targets, the qubit that adds up their values,
            counted back from the last. Each is measured at the end, into one more record.
    """

    def __init__(self, lines: list[Line]) -> None:
        self.detectors: list[Parity] = []
        self.observables: dict[int, Parity] = {}
        self.ancillas: dict[int, int] = {}
        self._steps: list[_Step] = []
        self._qubits = self._records = 0
        # The errors of the last CORRELATED_ERROR and its ELSEs, and where their step is.
        self._correlated: list[tuple[Any, float]] = []
        self._correlated_end = -1
        for line in lines:
            with reading.blamed_on(line):
                self._add(line)
        if self.ancillas:
            self._read_ancillas(lines)
        self.register = ClassicalRegister(self._records, RECORDS)

    def noiseless(self) -> QuantumCircuit:
        """Without detectors and observables too."""
        kept = (step for step in self._steps if not isinstance(step.operation, PauliNoise | None))
        return self._circuit(kept)

    def circuit(self, references: Sequence[int]) -> QuantumCircuit:
        """`references` are the noiseless parities of the detectors, and then of the observables."""
        parities = iter(references)
        circuit = self._circuit(
            (operation or Detector(len(records), next(parities)), qubits, records)
            for operation, qubits, records in self._steps
        )
        if self.observables:
            flips = ClassicalRegister(max(self.observables) + 1, OBSERVABLES)
            circuit.add_register(flips)
            for index, (_, records) in self.observables.items():
                bits = [next(parities) == 1, *(self.register[i] for i in sorted(records))]
                circuit.store(flips[index], _sum_of(bits))
        return circuit

    def _circuit(self, steps: Iterable[tuple[Any, Sequence[int], Sequence[int]]]) -> QuantumCircuit:
        circuit = QuantumCircuit(QuantumRegister(self._qubits, "q"), self.register)
        qubits, clbits = list(circuit.qubits), list(circuit.clbits)
        for operation, places, records in steps:
            targets, bits = [qubits[q] for q in places], [clbits[i] for i in records]
            if isinstance(operation, str):
                body = QuantumCircuit(targets, bits)
                body.append(_GATES[operation], targets)
                operation = IfElseOp((bits[0], 1), body)
            elif isinstance(operation, expr.Value):
                operation, bits = Store(expr.lift(bits[0]), operation), []
            circuit._append(CircuitInstruction(operation, targets, bits))
        return circuit

    def _add(self, line: Line) -> None:
        instruction = line.instruction
        name, angles = reading.untagged(instruction.name, instruction.tag)
        numbers, targets = instruction.gate_args_copy(), instruction.targets_copy()
        if name != "MPAD":
            highest = max((t.value for t in targets if t.qubit_value is not None), default=-1)
            if highest >= MAX_QUBITS:
                raise UnsupportedError(f"The limit is {MAX_QUBITS:,} qubits. Renumber them from 0.")
            self._qubits = max(self._qubits, highest + 1)
        if name in _IDLE:
            return
        if name in reading.QISKIT_GATES:
            gate = reading.QISKIT_GATES[name](*angles)
            self._steps += [_Step(gate, qubits) for qubits in _grouped(gate, targets)]
        elif name in ("SPP", "SPP_DAG", "R_PAULI"):
            (angle,) = angles or (math.pi / 2 if name == "SPP" else -math.pi / 2,)
            for group in instruction.target_groups():
                self._rotate(*_hermitian(_product(group)), angle)
        elif name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            self._add_parity(line, targets, int(numbers[0]) if name != "DETECTOR" else None)
        elif name in ("E", "ELSE_CORRELATED_ERROR"):
            self._add_correlated(_product(targets), numbers[0], name == "E")
        elif name in _ERRORS:
            self._add_errors(name, numbers, targets)
        else:
            for group in instruction.target_groups():
                self._add_group(name, group, numbers[0] if numbers else 0.0)

    def _add_group(self, name: str, group: list[Any], flip: float) -> None:
        qubits, steps = [target.value for target in group], self._steps
        if name == "MPAD":
            self._record(expr.lift(qubits[0] == 1), [], flip)
        elif found := _COLLAPSE.fullmatch(name):
            measures, resets, letters = found.groups()
            if measures:
                self._measure(letters or "Z", group, flip)
            if resets:
                turns = [_GATES[gate] for gate in {"X": "H", "Y": "HS"}.get(letters, "")]
                steps += [_Step(operation, qubits) for operation in (Reset(), *turns)]
        elif all(target.is_qubit_target for target in group):
            steps += [_Step(gate, [qubits[i] for i in on]) for gate, on in _gates_of(name)]
        else:
            self._add_feedback(name, group)

    def _rotate(self, pauli: Pauli, qubits: list[int], angle: float) -> None:
        if qubits:
            self._steps.append(_Step(PauliProductRotationGate(pauli, angle), qubits))

    def _add_feedback(self, name: str, group: list[Any]) -> None:
        """A sweep bit is 0, as in Stim without sweep data."""
        for letter, target, control in zip(_FEEDBACK[name], group, group[::-1], strict=True):
            if letter == " " and not control.is_qubit_target:
                raise ValueError("A classical bit can only be a control. Make the target a qubit.")
            if target.is_qubit_target and control.is_measurement_record_target:
                self._steps.append(_Step(letter, [target.value], [self._looked_up(control)]))

    def _measure(self, letters: str, group: list[Any], flip: float) -> None:
        if letters == "Z" and not group[0].is_inverted_result_target:
            self._record(Measure(), [group[0].value], flip)
            return
        product = _product(group, "" if letters == "PP" else letters[0])
        pauli, qubits = _hermitian(product)
        operation = PauliProductMeasurement(pauli) if qubits else expr.lift(product.sign == -1)
        self._record(operation, qubits, flip)

    def _record(self, operation: Any, qubits: list[int], flip: float = 0.0) -> None:
        self._steps.append(_Step(operation, qubits, [self._records]))
        if flip:
            self._steps.append(_Step(BitFlip(flip), [], [self._records]))
        self._records += 1

    def _add_errors(self, name: str, numbers: list[float], targets: list[Any]) -> None:
        labels, is_heralded = _ERRORS[name], name.startswith("HERALDED")
        chances = numbers if len(numbers) > 1 else [numbers[0] / len(labels)] * len(labels)
        noise = PauliNoise(labels, chances, is_heralded)
        for group in _grouped(noise, targets):
            if is_heralded:
                self._record(noise, group)
            elif any(chances):
                self._steps.append(_Step(noise, group))

    def _add_correlated(self, product: Any, chance: float, is_first: bool) -> None:
        if is_first:
            self._correlated = []
        elif self._correlated_end == len(self._steps):
            self._steps.pop()
        else:
            raise UnsupportedError("It must come right after a CORRELATED_ERROR. Move it there.")
        chance *= max(1 - math.fsum(earlier for _, earlier in self._correlated), 0.0)
        self._correlated.append((product, chance))
        qubits = sorted({q for error, _ in self._correlated for q in error.pauli_indices()}) or [0]
        self._qubits = max(self._qubits, 1)
        labels = [_label(error, qubits) for error, _ in self._correlated]
        self._steps.append(_Step(PauliNoise(labels, [c for _, c in self._correlated]), qubits))
        self._correlated_end = len(self._steps)

    def _add_parity(self, line: Line, targets: list[Any], observable: int | None) -> None:
        parity = Parity(line, set())
        if observable is not None:
            if observable >= MAX_OBSERVABLES:
                raise UnsupportedError(f"Number the observables below {MAX_OBSERVABLES:,}.")
            parity = self.observables.setdefault(observable, parity)
        for target in targets:
            if observable is None or target.is_measurement_record_target:
                parity.records.symmetric_difference_update([self._looked_up(target)])
            else:
                ancilla = self.ancillas.setdefault(observable, -1 - len(self.ancillas))
                self._add_value(target.pauli_type, target.value, ancilla)
        if observable is None:
            self.detectors.append(parity)
            self._steps.append(_Step(None, [], sorted(parity.records)))

    def _add_value(self, letter: str, qubit: int, ancilla: int) -> None:
        """Flip the ancilla where the Pauli is −1, without measuring either."""
        self._rotate(_pauli(letter), [qubit], math.pi / 2)
        self._rotate(_pauli("X"), [ancilla], math.pi / 2)
        self._rotate(_pauli("X" + letter), [qubit, ancilla], -math.pi / 2)

    def _read_ancillas(self, lines: list[Line]) -> None:
        """Where the targets of observable k flip observable j, Z on j's ancilla holds X on k's."""
        crossings = _crossings(lines, list(self.ancillas))
        for j, k in zip(*np.nonzero(np.triu(crossings)), strict=True):
            if j == k:
                self._rotate(_pauli("X"), [-1 - j], math.pi / 2)
            else:
                self._add_value("X", -1 - j, -1 - k)
        for observable, ancilla in self.ancillas.items():
            self.observables[observable].records.add(self._records)
            self._record(PauliProductMeasurement(_pauli("Z")), [ancilla])
        self._qubits += len(self.ancillas)

    def _looked_up(self, target: Any) -> int:
        if not 0 < -target.value <= self._records:
            raise ValueError(
                f"rec[{target.value}] is none of the {self._records} measurements so far."
            )
        return int(self._records + target.value)


def _grouped(operation: Any, targets: list[Any]) -> list[list[int]]:
    """The qubits of each use. Stim has seen an added gate only as `I`, and has not checked them."""
    size, qubits = operation.num_qubits, [target.value for target in targets]
    groups = [qubits[start : start + size] for start in range(0, len(qubits), size)]
    if any(len(set(group)) < size for group in groups):
        raise ValueError(f"The gate needs its qubits in groups of {size} that differ.")
    return groups


def _product(targets: list[Any], letter: str = "") -> Any:
    """A `stim.PauliString`. Without a `letter`, each target has its own."""
    factors = [target for target in targets if not target.is_combiner]
    sign = "+-"[sum(target.is_inverted_result_target for target in factors) % 2]
    text = "*".join(f"{letter or target.pauli_type}{target.value}" for target in factors)
    return reading.import_stim().PauliString(sign + text)


def _crossings(lines: list[Line], observables: list[int]) -> np.ndarray:
    """Entry (j, k): whether the Pauli targets of the k-th observable, as errors, flip the j-th."""
    stim, size = reading.import_stim(), len(observables)
    circuit = stim.Circuit()
    for line in lines:
        circuit.append(line.instruction)
    frames = stim.FlipSimulator(batch_size=size, disable_stabilizer_randomization=True)
    for item in circuit.without_noise():
        if item.name != "OBSERVABLE_INCLUDE":
            frames.do(item)
            continue
        for target in item.targets_copy():
            frames.do(stim.CircuitInstruction(item.name, [target], item.gate_args_copy()))
            if not target.is_measurement_record_target:
                mask = np.zeros((target.value + 1, size), bool)
                mask[-1, observables.index(item.gate_args_copy()[0])] = True
                frames.broadcast_pauli_errors(pauli=target.pauli_type, mask=mask)
    return np.asarray(frames.get_observable_flips()[observables])


def _label(product: Any, qubits: list[int]) -> str:
    return "".join("IXYZ"[product[q] if q < len(product) else 0] for q in reversed(qubits))


def _hermitian(product: Any) -> tuple[Pauli, list[int]]:
    if product.sign.imag:
        raise ValueError("A product of Paulis is not Hermitian. Name each qubit once.")
    qubits = product.pauli_indices()
    return _pauli("-" * (product.sign == -1) + (_label(product, qubits) or "I")), qubits


_pauli = functools.lru_cache(maxsize=1024)(Pauli)


@functools.cache
def _gates_of(name: str) -> list[tuple[Any, list[int]]]:
    """Any Clifford that Qiskit lacks, from Stim's own table."""
    if name in _GATES:
        return [(_GATES[name], list(range(_GATES[name].num_qubits)))]
    gate = reading.import_stim().gate_data(name)
    if not gate.is_unitary:
        raise UnsupportedError(f"The instruction {name} is not supported. Remove it.")
    return [
        (_GATES[step.name], [target.value for target in group])
        for step in gate.tableau.to_circuit("elimination")
        for group in step.target_groups()
    ]


def _sum_of(bits: list[Any]) -> Any:
    """As a balanced tree, which keeps a long parity shallow."""
    half = len(bits) // 2
    return expr.bit_xor(_sum_of(bits[:half]), _sum_of(bits[half:])) if half else expr.lift(bits[0])
