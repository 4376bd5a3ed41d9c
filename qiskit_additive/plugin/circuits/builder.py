"""Collect templates and where they act, and lay them out as one `QubitCircuit`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import (
    FIXED,
    INDEX,
    LETTERS,
    ROTATION,
    TRANSFER,
    PauliStrings,
    QubitCircuit,
    offsets,
)
from qiskit_additive.model.forms import basis_of
from qiskit_additive.model.transfers import NO_TRANSFERS, Transfer, Transfers
from qiskit_additive.plugin.circuits.gates import STANDARD, Element, Template, controlled
from qiskit_additive.plugin.circuits.parameters import Bindings

# Building takes some hundred bytes for each.
MAX_OPERATIONS = 10_000_000
# A transfer has 4ᵏ weights.
MAX_GENERATORS = 8

# It takes its qubits and does nothing, so a measurement before it is not final.
IDLE = STANDARD["id"]
CODES = {name: ~number for number, name in enumerate(STANDARD)}


class Builder:
    """The `tape` holds each use of a template: its code, which is negative, and then its qubits.

    It is flat, and public, because filling it is most of the time of a long circuit.
    The global phase is dropped, unless `keeps_phase`. What is added while there is a `control`
    acts only where that wire is 1. Under the wire `never`, it takes its qubits and does nothing.
    """

    def __init__(self, bindings: Bindings, keeps_phase: bool = False) -> None:
        self.keeps_phase = keeps_phase
        self.bindings = bindings
        self.tape: list[int] = []
        self.drift = 0.0
        self.control: int | None = None
        self.never: int | None = None
        self._codes = dict(zip(STANDARD.values(), CODES.values(), strict=True))
        self._expected = 0
        # For each angle in turn, the place of its use on the tape and then its fields.
        self._angles: list[float] = []
        self._conditioned = functools.cache(_conditioned)

    def expect(self, operations: int) -> None:
        """Count what is about to be written out, and refuse it if the whole gets too long."""
        check_stopped()
        self._expected += operations
        check_size(self._expected)

    def add(self, template: Template, qubits: Sequence[int], angles: Sequence[Any] = ()) -> None:
        """Without `angles`, the slots of the template are the columns of the sweep."""
        if self.control is not None:
            qubits = [self.control, *qubits]
            template = IDLE if self.control == self.never else self._conditioned(template)
        if angles and template is not IDLE:
            self.bind(angles)
        self.add_always(template, qubits)

    def add_always(self, template: Template, qubits: Sequence[int]) -> None:
        """Whatever the `control`."""
        self.tape += self._codes.setdefault(template, ~len(self._codes)), *qubits

    def bind(self, angles: Sequence[Any]) -> None:
        """Those of the next use. They are evaluated at once, as a loop's index moves on."""
        for angle in angles:
            if type(angle) is float:
                self._angles += len(self.tape), angle, FIXED, 0.0
            else:
                self._angles += len(self.tape), *self.bindings.angle(angle)

    def build(self) -> QubitCircuit:
        """Each template is laid out once, and its rows are copied for every use."""
        tape = np.fromiter(self.tape, np.int64, len(self.tape))
        repeats = np.bincount(~tape.compress(tape < 0), minlength=len(self._codes))
        library, bounds = self._library(repeats.tolist())
        check_size(size := int(repeats @ np.diff(bounds)))
        letters = np.empty((2, repeats @ np.diff(library.paulis.starts[bounds])), np.int64)
        paulis = PauliStrings(np.zeros(size + 1, np.int64), *letters)
        arrays = np.empty(size), np.empty(size, np.int64), np.empty(size, np.int64), library.sweep
        circuit = QubitCircuit(paulis, *arrays, 0.0, transfers=library.transfers)
        angles = np.fromiter([*self._angles, len(tape), 0, 0, 0], float).reshape(-1, 4)
        largest = np.append(np.abs(library.sweep).max(axis=0, initial=0.0), 1.0)
        drift = library.drift + _place(
            tape, angles, largest, bounds, _arrays(library), _arrays(circuit)
        )
        if not math.isfinite(drift):
            raise ValueError("The circuit has an angle that is NaN or infinite, or that overflows.")
        return dataclasses.replace(circuit, drift=drift)

    def as_template(self) -> Template:
        """All the uses, which are rotations, as one for a `Builder` with the same bindings."""
        circuit = self.build()
        labels = "".join(LETTERS[letter] for letter in circuit.paulis.letters.tolist())
        qubits, spans = circuit.paulis.qubits.tolist(), itertools.pairwise(circuit.paulis.starts)
        rows = zip(spans, circuit.values.tolist(), circuit.columns.tolist(), strict=True)
        turns = [Element(labels[i:j], qubits[i:j], angle, column) for (i, j), angle, column in rows]
        return Template(turns, circuit.drift)

    def _library(self, repeats: list[int]) -> tuple[QubitCircuit, np.ndarray]:
        """The templates in use, in a row and with the drift of all uses, and where each begins."""
        elements, sizes, drift = list[Element](), np.zeros(len(repeats), np.int64), self.drift
        for template, code in itertools.compress(self._codes.items(), repeats):
            kept = [e for e in template.elements if e.value and (e.label or self.keeps_phase)]
            elements += kept
            sizes[~code] = len(kept)
            drift += repeats[~code] * template.drift
        transfers = [*dict.fromkeys(e.channel for e in elements if isinstance(e.channel, Transfer))]
        numbers: dict[object, int] = {transfer: n for n, transfer in enumerate(transfers, TRANSFER)}
        return QubitCircuit(
            PauliStrings.from_sparse(element[:2] for element in elements),
            np.array([element.value for element in elements], float),
            np.array([numbers.get(e.channel, e.channel) for e in elements], np.int64),
            np.array([element.slot for element in elements], np.int64),
            self.bindings.sweep,
            drift,
            transfers=Transfers.of(transfers) if transfers else NO_TRANSFERS,
        ), offsets(sizes)


def _arrays(circuit: QubitCircuit) -> tuple[np.ndarray, ...]:
    strings = circuit.paulis.starts, circuit.paulis.qubits, circuit.paulis.letters
    return *strings, circuit.values, circuit.channels, circuit.columns


@kernel(tiered=True, lean=True)
def _place(
    tape: np.ndarray,
    angles: np.ndarray,
    largest: np.ndarray,
    bounds: np.ndarray,
    library: tuple[np.ndarray, ...],
    circuit: tuple[np.ndarray, ...],
) -> float:
    """Fill in the circuit, and return the drift of its angles. `largest` bounds each column."""
    own_starts, own_qubits, own_letters, own_values, own_channels, slots = library
    starts, qubits, letters, values, channels, columns = circuit
    row, end, first, drift = 0, 0, 0, 0.0
    for use in range(tape.size):
        if tape[use] >= 0:
            continue
        while angles[first, 0] < use:
            first += 1
        for i in range(bounds[~tape[use]], bounds[~tape[use] + 1]):
            for j in range(own_starts[i], own_starts[i + 1]):
                qubits[end], letters[end] = tape[use + 1 + own_qubits[j]], own_letters[j]
                end += 1
            starts[row + 1], values[row], columns[row] = end, own_values[i], slots[i]
            # Each use gets channels of its own.
            channels[row] = own_channels[i] + (own_channels[i] != ROTATION) * use * (INDEX + 1)
            if slots[i] != FIXED and angles[first, 0] == use:
                drift += abs(values[row]) * angles[first + slots[i], 3]
                values[row] *= angles[first + slots[i], 1]
                columns[row] = int(angles[first + slots[i], 2])
            # An angle is a product of up to three rounded numbers.
            drift += UNIT_ROUNDOFF * (4 * abs(values[row]) * largest[columns[row]])
            row += 1
    return drift


def check_size(operations: int) -> None:
    if operations > MAX_OPERATIONS:
        raise BudgetExceededError(
            f"With its loops and definitions written out, the circuit comes to {operations:,} or "
            f"more operations, and the limit is {MAX_OPERATIONS:,}. Use a shorter circuit.",
            operations,
        )


def _conditioned(template: Template) -> Template:
    """The template that acts only where a classical bit, its qubit 0, is 1.

    A rotation about P becomes one about P(1 − Z)/2, so a Pauli gate stays a Clifford.
    A global phase is dropped: the bit is classical, and its two branches never interfere.
    """
    given = [element for element in template.elements if element.label and element.value]
    elements, drift = list[Element](), template.drift
    for channel, group in itertools.groupby(given, lambda element: element.channel):
        run = list(group)
        if channel == ROTATION:
            elements += controlled(run)
            continue
        strings, plain = (run, channel) if isinstance(channel, Transfer) else _as_transfer(run)
        moved = [e._replace(qubits=[qubit + 1 for qubit in e.qubits]) for e in strings]
        transfer = plain.conditioned()
        elements += [e._replace(channel=transfer) for e in (*moved, Element("Z", [0], 1.0))]
        drift += UNIT_ROUNDOFF * (len(given) + 2) * len(transfer.weights)
    return Template(elements, drift)


def _as_transfer(errors: list[Element]) -> tuple[list[Element], Transfer]:
    """A Pauli channel, with an independent set of its errors as the generators."""
    packed = [
        sum(LETTERS.index(a) << 2 * q for a, q in zip(error.label, error.qubits, strict=True))
        for error in errors
    ]
    basis, masks = basis_of(packed)
    if len(basis) > MAX_GENERATORS:
        raise UnsupportedError(
            f"A Pauli channel under a condition has more than {MAX_GENERATORS} independent "
            "errors. Split it into smaller channels."
        )
    # It scales a string by 1 − 2 Σ p, over the errors that anticommute with its syndrome.
    weights = np.zeros((2 ** len(basis),) * 2, complex)
    clashes = np.bitwise_count(np.arange(len(weights))[:, None] & masks) & 1
    weights[:, 0] = 1 - 2 * (clashes @ [error.value for error in errors])
    return [errors[packed.index(bits)]._replace(value=1.0) for bits in basis], Transfer(weights)
