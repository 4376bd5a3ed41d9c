"""Collect templates and where they act, and lay them out as one `QubitCircuit`."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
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
from qiskit_additive.plugin.circuits.gates import STANDARD, Template
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings

# Building takes some hundred bytes for each.
MAX_OPERATIONS = 10_000_000

IDLE = STANDARD["id"]
_STANDARD_NUMBERS = {template: number for number, template in enumerate(STANDARD.values())}
# A transfer has 4ᵏ weights.
MAX_GENERATORS = 8

String = tuple[str, list[int]]


class Builder:
    """Use i is `templates[i]`, on the `qubits` from `starts[i]` on.

    The lists are flat, and public, because filling them is most of the time of a long circuit.
    The global phase is dropped, unless `keeps_phase`. What is added while there is a `control`
    acts only where that wire is 1. Under the wire `never`, it takes its qubits and does nothing.
    """

    def __init__(self, bindings: Bindings, keeps_phase: bool) -> None:
        self.keeps_phase = keeps_phase
        self.bindings = bindings
        self.templates: list[Template] = []
        self.starts: list[int] = []
        self.qubits: list[int] = []
        self.drift = 0.0
        self.control: int | None = None
        self.never: int | None = None
        self._angles: list[float | Angle] = []
        # For each use that has parameters, where they start among the angles.
        self._first_angles: dict[int, int] = {}
        self._controlled: set[int] = set()
        self._conditioned: dict[Template, Template] = {}

    def __len__(self) -> int:
        return len(self.templates)

    @contextlib.contextmanager
    def unconditionally(self) -> Iterator[None]:
        outer, self.control = self.control, None
        yield
        self.control = outer

    def add(
        self, template: Template, qubits: Iterable[int], parameters: Sequence[Any] = ()
    ) -> None:
        self.fill(self.reserve(qubits), template, parameters)

    def reserve(self, qubits: Iterable[int]) -> int:
        """Append a use that does nothing until it is filled."""
        self.starts.append(len(self.qubits))
        if self.control is not None:
            self._controlled.add(len(self.templates))
            self.qubits.append(self.control)
        self.qubits += qubits
        self.templates.append(IDLE)
        return len(self.templates) - 1

    def fill(self, use: int, template: Template, parameters: Sequence[Any]) -> None:
        """The parameters are evaluated at once, as a loop's index moves on."""
        if use in self._controlled:
            if self.qubits[self.starts[use]] == self.never:
                return
            if template not in self._conditioned:
                self._conditioned[template] = _conditioned(template)
            template = self._conditioned[template]
        self.templates[use] = template
        if parameters:
            self._first_angles[use] = len(self._angles)
        for value in parameters:
            self._angles.append(value if type(value) is float else self.bindings.angle(value))

    def build(self) -> QubitCircuit:
        library, sizes, drifts = _standard_library(self.keeps_phase)
        extra = [t for t in dict.fromkeys(self.templates) if t not in _STANDARD_NUMBERS]
        number_of = _STANDARD_NUMBERS | {t: n for n, t in enumerate(extra, len(STANDARD))}
        if extra:
            extra = [t if self.keeps_phase else t.without_phase() for t in extra]
            library = _joined([library, *extra])
            sizes = np.append(sizes, [len(template.values) for template in extra])
            drifts = np.append(drifts, [template.drift for template in extra])
        numbers = np.fromiter(map(number_of.__getitem__, self.templates), np.int64, len(self))
        counts = sizes[numbers]
        check_size(int(counts.sum()))
        rows = ranges(offsets(sizes)[numbers], counts)
        local = library.paulis.take(rows)
        first_qubits = np.array(self.starts, np.int64).repeat(counts).repeat(local.lengths)
        qubits = np.array(self.qubits, np.int64)[first_qubits + local.qubits]

        values, slots, channels = library.values[rows], library.slots[rows], library.channels[rows]
        if extra:
            first_rows = np.repeat(offsets(counts)[:-1], counts)
            channels = np.where(channels < 0, channels, first_rows * 2**24 + channels)
        columns = np.full(len(rows), FIXED)
        drift, sweep = self.drift + float(drifts[numbers].sum()), self.bindings.sweep
        if self._angles:
            factors, own_columns, errors = self._angle_arrays()
            firsts = np.zeros(len(self), np.int64)
            firsts[list(self._first_angles)] = list(self._first_angles.values())
            scaled = np.flatnonzero(slots != FIXED)
            sources = firsts.repeat(counts)[scaled] + slots[scaled]
            drift += float((np.abs(values[scaled]) * errors[sources]).sum())
            values[scaled] *= factors[sources]
            columns[scaled] = own_columns[sources]

        # An angle is a product of up to three rounded numbers.
        largest = np.append(np.abs(sweep).max(axis=0, initial=0.0), 1.0)
        drift += UNIT_ROUNDOFF * (4 * float((np.abs(values) * largest[columns]).sum()))
        if not math.isfinite(drift):
            raise ValueError("The circuit has an angle that is NaN or infinite, or that overflows.")
        paulis = PauliStrings(local.starts, qubits, local.letters)
        transfers = Transfers.of(library.transfers) if library.transfers else NO_TRANSFERS
        return QubitCircuit(paulis, values, channels, columns, sweep, drift, transfers=transfers)

    def _angle_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields of all angles. A plain number is fixed and exact."""
        factors = list(self._angles)
        columns, errors = np.full(len(factors), FIXED), np.zeros(len(factors))
        for i, angle in enumerate(factors):
            if isinstance(angle, Angle):
                factors[i], columns[i], errors[i] = angle
        return np.array(factors, float), columns, errors


def as_template(circuit: QubitCircuit) -> tuple[Template, list[Angle]]:
    """A built circuit and its parameters, for another `Builder` with the same bindings."""
    columns, slots = np.unique(circuit.columns, return_inverse=True)
    slots = np.where(circuit.columns == FIXED, FIXED, slots)
    arrays = circuit.values, slots, circuit.channels
    template = Template(circuit.paulis, *arrays, circuit.drift, circuit.transfers.items)
    return template, [Angle(1.0, column) for column in columns.tolist()]


def check_size(operations: int) -> None:
    if operations > MAX_OPERATIONS:
        raise BudgetExceededError(
            f"With its loops and definitions written out, the circuit comes to {operations:,} or "
            f"more operations, and the limit is {MAX_OPERATIONS:,}. Use a shorter circuit.",
            operations,
        )


@functools.cache
def _standard_library(keeps_phase: bool) -> tuple[Template, np.ndarray, np.ndarray]:
    """The standard gates in a row, with the length and the drift of each."""
    templates = [t if keeps_phase else t.without_phase() for t in STANDARD.values()]
    sizes = np.array([len(template.values) for template in templates])
    return _joined(templates), sizes, np.zeros(len(sizes))


def _joined(templates: list[Template]) -> Template:
    channels = np.concatenate([template.channels for template in templates])
    bases = offsets(np.array([len(template.transfers) for template in templates]))[:-1]
    channels += (channels >= TRANSFER) * np.repeat(bases, [len(t.values) for t in templates])
    return Template(
        PauliStrings.joined([template.paulis for template in templates]),
        np.concatenate([template.values for template in templates]),
        np.concatenate([template.slots for template in templates]),
        channels,
        transfers=tuple(transfer for template in templates for transfer in template.transfers),
    )


def _conditioned(template: Template) -> Template:
    """The template that acts only where a classical bit, its qubit 0, is 1.

    A rotation about P becomes one about P(1 − Z)/2, so a Pauli gate stays a Clifford.
    A global phase is dropped: the bit is classical, and its two branches never interfere.
    """
    paulis, transfers = template.paulis, list[Transfer]()
    given: list[String] = [
        ("".join(LETTERS[a] for a in paulis.letters[i:j]), (paulis.qubits[i:j] + 1).tolist())
        for i, j in itertools.pairwise(paulis.starts)
    ]
    rows: list[tuple[String, float, int, int]] = []
    for channel, group in itertools.groupby(range(len(given)), template.channels.__getitem__):
        indices = list(group)
        strings, values = [given[i] for i in indices], template.values[indices]
        if channel == ROTATION:
            turns = zip(strings, values, template.slots[indices], strict=True)
            for (label, qubits), angle, slot in turns:
                if label:
                    rows.append(((label, qubits), angle / 2, slot, ROTATION))
                    rows.append((("Z" + label, [0, *qubits]), -angle / 2, slot, ROTATION))
            continue
        if channel >= TRANSFER:
            transfer = template.transfers[channel & INDEX]
        else:
            strings, transfer = _as_transfer(strings, values)
            values = np.ones(len(strings))
        for string, sign in zip([*strings, ("Z", [0])], [*values, 1.0], strict=True):
            rows.append((string, sign, FIXED, TRANSFER + len(transfers)))
        transfers.append(transfer.conditioned())
    rounding = UNIT_ROUNDOFF * sum((len(given) + 2) * len(t.weights) for t in transfers)
    return Template(
        PauliStrings.from_sparse(row[0] for row in rows),
        np.array([row[1] for row in rows], float),
        np.array([row[2] for row in rows], np.int64),
        np.array([row[3] for row in rows], np.int64),
        template.drift + rounding,
        tuple(transfers),
    )


def _as_transfer(errors: list[String], chances: np.ndarray) -> tuple[list[String], Transfer]:
    """A Pauli channel, with an independent set of its errors as the generators."""
    generators: list[String] = []
    spanned, masks = {0: 0}, []
    for label, qubits in errors:
        bits = sum(LETTERS.index(a) << 2 * q for a, q in zip(label, qubits, strict=True))
        if bits not in spanned:
            if len(generators) == MAX_GENERATORS:
                raise UnsupportedError(
                    f"A Pauli channel under a condition has more than {MAX_GENERATORS} independent "
                    "errors. Split it into smaller channels."
                )
            spanned |= {old ^ bits: mask | 1 << len(generators) for old, mask in spanned.items()}
            generators.append((label, qubits))
        masks.append(spanned[bits])
    return generators, Transfer.of_pauli_noise(np.array(masks), chances, len(generators))
