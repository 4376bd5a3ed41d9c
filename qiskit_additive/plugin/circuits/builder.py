"""Collect templates and where they act, and lay them out as one `QubitCircuit`."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, tiered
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
        # The fields of each `Angle` in turn, and by the place of a use, where its own start.
        self._angles: list[float] = []
        self._first_angles: dict[int, int] = {}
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
        self._first_angles[len(self.tape)] = len(self._angles)
        for x in angles:
            self._angles += (x, FIXED, 0.0) if type(x) is float else self.bindings.angle(x)

    def build(self) -> QubitCircuit:
        """Each template is laid out once, and its rows are copied for every use."""
        tape, sweep = np.fromiter(self.tape, np.int64, len(self.tape)), self.bindings.sweep
        repeats = np.bincount(~tape[tape < 0], minlength=len(self._codes))
        elements, bounds, drift = self._library(repeats.tolist())
        check_size(size := int(repeats @ np.diff(bounds)))
        given = PauliStrings.from_sparse(element[:2] for element in elements)
        starts, (rows, uses) = np.zeros(size + 1, np.int64), np.empty((2, size), np.int64)
        placed = starts, *np.empty((2, repeats @ np.diff(given.starts[bounds])), np.int64)
        _place(tape, bounds, (given.starts, given.qubits, given.letters), placed, rows, uses)
        values = np.array([element.value for element in elements], float)[rows]
        columns = np.array([element.slot for element in elements], np.int64)[rows]

        transfers = [*dict.fromkeys(e.channel for e in elements if isinstance(e.channel, Transfer))]
        numbers: dict[object, int] = {transfer: n for n, transfer in enumerate(transfers, TRANSFER)}
        channels = np.array([numbers.get(e.channel, e.channel) for e in elements], np.int64)[rows]
        noisy = np.flatnonzero(channels != ROTATION)
        channels[noisy] += uses[noisy] * (INDEX + 1)  # Each use gets channels of its own.

        firsts = np.full(len(tape), -1)
        firsts[list(self._first_angles)] = list(self._first_angles.values())
        scaled = np.flatnonzero(columns != FIXED)
        scaled = scaled[firsts[uses[scaled]] >= 0]
        angles = np.fromiter(self._angles, float).reshape(-1, 3)
        factors, columns[scaled], errors = angles[firsts[uses[scaled]] // 3 + columns[scaled]].T
        drift += float((np.abs(values[scaled]) * errors).sum())
        values[scaled] *= factors

        # An angle is a product of up to three rounded numbers.
        largest = np.append(np.abs(sweep).max(axis=0, initial=0.0), 1.0)
        drift += UNIT_ROUNDOFF * (4 * float((np.abs(values) * largest[columns]).sum()))
        if not math.isfinite(drift):
            raise ValueError("The circuit has an angle that is NaN or infinite, or that overflows.")
        paulis = PauliStrings(*placed)
        table = Transfers.of(transfers) if transfers else NO_TRANSFERS
        return QubitCircuit(paulis, values, channels, columns, sweep, drift, transfers=table)

    def as_template(self) -> Template:
        """All the uses, which are rotations, as one for a `Builder` with the same bindings."""
        circuit, turns = self.build(), []
        for row, (start, stop) in enumerate(itertools.pairwise(circuit.paulis.starts)):
            label = "".join(LETTERS[letter] for letter in circuit.paulis.letters[start:stop])
            qubits = circuit.paulis.qubits[start:stop].tolist()
            turns.append(
                Element(label, qubits, circuit.values.item(row), circuit.columns.item(row))
            )
        return Template(turns, circuit.drift)

    def _library(self, repeats: list[int]) -> tuple[list[Element], np.ndarray, float]:
        """The elements of the templates in use, where those of each begin, and the whole drift."""
        elements, sizes, drift = list[Element](), np.zeros(len(repeats), np.int64), self.drift
        for template, code in itertools.compress(self._codes.items(), repeats):
            kept = [e for e in template.elements if e.value and (e.label or self.keeps_phase)]
            elements += kept
            sizes[~code] = len(kept)
            drift += repeats[~code] * template.drift
        return elements, offsets(sizes), drift


@tiered
@lean_kernel
def _place(
    tape: np.ndarray,
    bounds: np.ndarray,
    given: tuple[np.ndarray, ...],
    placed: tuple[np.ndarray, ...],
    rows: np.ndarray,
    uses: np.ndarray,
) -> None:
    """Put the `given` strings of each use on its qubits, and note the row and use of each."""
    (starts, qubits, letters), count, end = given, 0, 0
    for use in range(tape.size):
        if tape[use] < 0:
            for row in range(bounds[~tape[use]], bounds[~tape[use] + 1]):
                for j in range(starts[row], starts[row + 1]):
                    placed[1][end], placed[2][end] = tape[use + 1 + qubits[j]], letters[j]
                    end += 1
                rows[count], uses[count], placed[0][count + 1] = row, use, end
                count += 1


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
    generators: list[Element] = []
    spanned, masks = {0: 0}, []
    for label, qubits, *_ in errors:
        bits = sum(LETTERS.index(a) << 2 * q for a, q in zip(label, qubits, strict=True))
        if bits not in spanned:
            if len(generators) == MAX_GENERATORS:
                raise UnsupportedError(
                    f"A Pauli channel under a condition has more than {MAX_GENERATORS} independent "
                    "errors. Split it into smaller channels."
                )
            spanned |= {old ^ bits: mask | 1 << len(generators) for old, mask in spanned.items()}
            generators.append(Element(label, qubits, 1.0))
        masks.append(spanned[bits])
    chances = np.array([error.value for error in errors])
    return generators, Transfer.of_pauli_noise(np.array(masks), chances, len(generators))
