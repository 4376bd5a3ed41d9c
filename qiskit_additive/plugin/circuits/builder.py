"""Collect templates and where they act, and lay them out as one `QubitCircuit`."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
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
    ranges,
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

    @contextlib.contextmanager
    def unconditionally(self) -> Iterator[None]:
        outer, self.control = self.control, None
        yield
        self.control = outer

    def add(
        self, template: Template, qubits: Iterable[int], parameters: Sequence[Any] = ()
    ) -> None:
        """Without parameters, the slots of the template are the columns of the sweep."""
        if self.control is not None:
            qubits = [self.control, *qubits]
            template = IDLE if self.control == self.never else self._conditioned(template)
        if parameters and template is not IDLE:
            self.bind(parameters)
        self.tape.append(self._codes.setdefault(template, ~len(self._codes)))
        self.tape += qubits

    def bind(self, parameters: Sequence[Any]) -> None:
        """Those of the next use. They are evaluated at once, as a loop's index moves on."""
        self._first_angles[len(self.tape)] = len(self._angles)
        for x in parameters:
            self._angles += (x, FIXED, 0.0) if type(x) is float else self.bindings.angle(x)

    def build(self) -> QubitCircuit:
        """Each template is laid out once, and its rows are copied for every use."""
        tape = np.fromiter(self.tape, np.int64, len(self.tape))
        uses = np.flatnonzero(tape < 0)
        numbers = ~tape[uses]
        repeats = np.bincount(numbers, minlength=len(self._codes))
        library, sizes = self._library(repeats.tolist())
        check_size(int(repeats @ sizes))
        counts = sizes[numbers]
        circuit, uses = library.take(ranges(offsets(sizes)[numbers], counts)), uses.repeat(counts)
        paulis, values, columns = circuit.paulis, circuit.values, circuit.columns

        paulis.qubits[:] = tape[1:][uses.repeat(paulis.lengths) + paulis.qubits]
        if (library.channels != ROTATION).any():  # Each use gets channels of its own.
            first_rows = offsets(counts)[:-1].repeat(counts)
            circuit.channels[:] += (circuit.channels != ROTATION) * first_rows * (INDEX + 1)
        drift = circuit.drift
        if self._angles:
            firsts = np.full(len(tape), -1)
            firsts[list(self._first_angles)] = list(self._first_angles.values())
            scaled = np.flatnonzero((columns != FIXED) & (firsts[uses] >= 0))
            angles = np.fromiter(self._angles, float).reshape(-1, 3)
            factors, columns[scaled], errors = angles[firsts[uses[scaled]] // 3 + columns[scaled]].T
            drift += float((np.abs(values[scaled]) * errors).sum())
            values[scaled] *= factors

        # An angle is a product of up to three rounded numbers.
        largest = np.append(np.abs(circuit.sweep).max(axis=0, initial=0.0), 1.0)
        drift += UNIT_ROUNDOFF * (4 * float((np.abs(values) * largest[columns]).sum()))
        if not math.isfinite(drift):
            raise ValueError("The circuit has an angle that is NaN or infinite, or that overflows.")
        return dataclasses.replace(circuit, drift=drift)

    def as_template(self) -> Template:
        """All the uses as one, for another `Builder` with the same bindings."""
        circuit, elements = self.build(), []
        for row, (start, stop) in enumerate(itertools.pairwise(circuit.paulis.starts)):
            label = "".join(LETTERS[letter] for letter in circuit.paulis.letters[start:stop])
            numbers = (a.item(row) for a in (circuit.values, circuit.columns, circuit.channels))
            elements.append(Element(label, circuit.paulis.qubits[start:stop].tolist(), *numbers))
        return Template(elements, circuit.drift, circuit.transfers.items)

    def _library(self, repeats: list[int]) -> tuple[QubitCircuit, np.ndarray]:
        """The templates in use, in a row and with the drift of all uses, and the size of each."""
        elements, transfers, drift = list[Element](), list[Transfer](), self.drift
        sizes, bases = np.zeros((2, len(repeats)), np.int64)
        for template, code in itertools.compress(self._codes.items(), repeats):
            kept = [e for e in template.elements if e.value and (e.label or self.keeps_phase)]
            sizes[~code], bases[~code] = len(kept), len(transfers)
            elements += kept
            transfers += template.transfers
            drift += repeats[~code] * template.drift
        channels = np.array([element.channel for element in elements], np.int64)
        channels += (channels >= TRANSFER) * bases.repeat(sizes)
        paulis = PauliStrings.from_sparse(element[:2] for element in elements)
        values = np.array([element.value for element in elements], float)
        slots = np.array([element.slot for element in elements], np.int64)
        laid_out = Transfers.of(transfers) if transfers else NO_TRANSFERS
        arrays = values, channels, slots, self.bindings.sweep
        return QubitCircuit(paulis, *arrays, drift, transfers=laid_out), sizes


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
    elements, transfers = list[Element](), list[Transfer]()
    for channel, group in itertools.groupby(given, lambda element: element.channel):
        if channel == ROTATION:
            elements += controlled(group)
            continue
        if channel >= TRANSFER:
            generators, transfer = list(group), template.transfers[channel & INDEX]
        else:
            generators, transfer = _as_transfer(list(group))
        moved = [e._replace(qubits=[qubit + 1 for qubit in e.qubits]) for e in generators]
        number = TRANSFER + len(transfers)
        elements += [e._replace(channel=number) for e in (*moved, Element("Z", [0], 1.0))]
        transfers.append(transfer.conditioned())
    rounding = UNIT_ROUNDOFF * sum((len(given) + 2) * len(t.weights) for t in transfers)
    return Template(elements, template.drift + rounding, tuple(transfers))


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
