"""Collect templates and where they act, and lay them out as one `Circuit`."""

import contextlib
import functools
import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import FIXED, TRANSFER, Circuit, PauliStrings, offsets, ranges
from qiskit_additive.model.transfers import NO_TRANSFERS, Transfers
from qiskit_additive.plugin.circuits.gates import GATES, Template
from qiskit_additive.plugin.circuits.nonunitary.conditions import conditioned
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings

# Building takes some hundred bytes for each.
MAX_OPERATIONS = 10_000_000

# The number of each standard gate's template in every `Builder`.
STANDARD = {name: number for number, name in enumerate(GATES)}


class Uses(NamedTuple):
    """Standard gates, as in `Builder`. `marks` has a row for each, and one for their end."""

    numbers: np.ndarray
    marks: np.ndarray
    qubits: np.ndarray
    parameters: np.ndarray

    def between(self, start: int, stop: int) -> "Uses":
        marks = self.marks[start : stop + 1]
        qubits, parameters = map(slice, marks[0], marks[-1])
        return Uses(
            self.numbers[start:stop],
            marks - marks[0],
            self.qubits[qubits],
            self.parameters[parameters],
        )


class Builder:
    """Use i is template `numbers[i]`. Its qubits and parameters start at `marks[2i : 2i + 2]`.

    The lists are flat, and public, because filling them is most of the time of a long circuit.
    The global phase is dropped, unless `keeps_phase`. What is added while there is a `control`
    acts only where that wire is 1. Under the wire `never`, it takes its qubits and does nothing.
    """

    def __init__(self, bindings: Bindings, keeps_phase: bool) -> None:
        self.keeps_phase = keeps_phase
        self.bindings = bindings
        self.numbers, self.marks, self.qubits = array("q"), array("q"), array("q")
        self.parameters: list[Any] = []
        self.drift = 0.0
        self.control: int | None = None
        self.never: int | None = None
        self._extra: dict[Template, int] = {}
        self._controlled: set[int] = set()
        self._conditioned = functools.cache(conditioned)

    @contextlib.contextmanager
    def under(self, control: int | None) -> Iterator[None]:
        outer, self.control = self.control, control
        yield
        self.control = outer

    def add(
        self, template: Template, qubits: Iterable[int], parameters: Sequence[Any] = ()
    ) -> None:
        self.fill(self.reserve(qubits), template, parameters)

    def add_standard(
        self, name: str, qubits: Iterable[int], parameters: Sequence[Any] = ()
    ) -> None:
        if self.control is not None:
            self.add(_standard_template(name), qubits, parameters)
            return
        self.numbers[self.reserve(qubits)] = STANDARD[name]
        self.parameters += parameters

    def extend(self, uses: Uses) -> None:
        """Under no `control`."""
        marks = uses.marks[:-1] + np.array([len(self.qubits), len(self.parameters)])
        self.marks.frombytes(marks.tobytes())
        self.numbers.frombytes(uses.numbers.tobytes())
        self.qubits.frombytes(uses.qubits.tobytes())
        self.parameters += uses.parameters.tolist()

    def reserve(self, qubits: Iterable[int]) -> int:
        """Append a use that does nothing until it is filled."""
        self.marks.fromlist([len(self.qubits), len(self.parameters)])
        if self.control is not None:
            self._controlled.add(len(self.numbers))
            self.qubits.append(self.control)
        self.qubits.extend(qubits)
        self.numbers.append(STANDARD["id"])
        return len(self.numbers) - 1

    def fill(self, use: int, template: Template, parameters: Sequence[Any]) -> None:
        if use in self._controlled:
            if self.qubits[self.marks[2 * use]] == self.never:
                return
            template = self._conditioned(template)
        self.numbers[use] = self._extra.setdefault(template, len(STANDARD) + len(self._extra))
        self.marks[2 * use + 1] = len(self.parameters)
        self.parameters += parameters
        self.drift += template.drift

    def build(self) -> Circuit:
        library, sizes = _standard_library(self.keeps_phase)
        if self._extra:
            extra = [t if self.keeps_phase else t.without_phase() for t in self._extra]
            library = _joined([library, *extra])
            sizes = np.append(sizes, [len(template.values) for template in extra])
        numbers = np.array(self.numbers, np.int64)
        marks = np.array(self.marks, np.int64)
        counts = sizes[numbers]
        check_size(int(counts.sum()))
        rows = ranges(offsets(sizes)[numbers], counts)
        local = library.paulis.take(rows)
        first_qubits = np.repeat(np.repeat(marks[::2], counts), local.lengths)
        qubits = np.array(self.qubits, np.int64)[first_qubits + local.qubits]

        values, slots, channels = library.values[rows], library.slots[rows], library.channels[rows]
        if self._extra:
            first_rows = np.repeat(offsets(counts)[:-1], counts)
            channels = np.where(channels < 0, channels, first_rows * 2**24 + channels)
        columns = np.full(len(rows), FIXED)
        factors, parameter_columns, errors = self._evaluate()
        sweep = self.bindings.sweep
        scaled = np.flatnonzero(slots != FIXED)
        sources = np.repeat(marks[1::2], counts)[scaled] + slots[scaled]
        drift = self.drift + float(np.abs(values[scaled]) @ errors[sources])
        values[scaled] *= factors[sources]
        columns[scaled] = parameter_columns[sources]

        # An angle is a product of up to three rounded numbers.
        largest = np.append(np.abs(sweep).max(axis=0, initial=0.0), 1.0)
        drift += UNIT_ROUNDOFF * (4 * float(np.abs(values) @ largest[columns]))
        if not math.isfinite(drift):
            raise ValueError("The circuit has an angle that is NaN or infinite, or that overflows.")
        paulis = PauliStrings(local.starts, qubits, local.letters)
        transfers = Transfers.of(library.transfers) if library.transfers else NO_TRANSFERS
        return Circuit(paulis, values, channels, columns, sweep, drift, transfers=transfers)

    def _evaluate(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields of each parameter's `Angle`."""
        factors = list(self.parameters)
        columns, errors = np.full(len(factors), FIXED), np.zeros(len(factors))
        for i, parameter in enumerate(factors):
            if type(parameter) is not float:
                factors[i], columns[i], errors[i] = self.bindings.angle(parameter)
        return np.array(factors, float), columns, errors


def as_template(circuit: Circuit) -> tuple[Template, list[Angle]]:
    """A built circuit and its parameters, for another `Builder` with the same bindings."""
    columns, slots = np.unique(circuit.columns, return_inverse=True)
    template = Template(circuit.paulis, circuit.values, slots, circuit.channels, circuit.drift)
    return template, [Angle(1.0, column) for column in columns.tolist()]


def check_size(operations: int) -> None:
    if operations > MAX_OPERATIONS:
        raise BudgetExceededError(
            f"The circuit comes to {operations:,} or more Pauli rotations and errors, and the "
            f"limit is {MAX_OPERATIONS:,}. Use a shorter circuit.",
            operations,
        )


@functools.cache
def _standard_template(name: str) -> Template:
    return Template.of_turns(GATES[name])


@functools.cache
def _standard_library(keeps_phase: bool) -> tuple[Template, np.ndarray]:
    templates = [_standard_template(name) for name in GATES]
    templates = [t if keeps_phase else t.without_phase() for t in templates]
    return _joined(templates), np.array([len(template.values) for template in templates])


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
