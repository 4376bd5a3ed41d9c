"""Collect templates and where they act, and lay them out as one `Circuit`."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.model import FIXED, Circuit, PauliStrings, offsets, ranges
from qiskit_additive.plugin.gates import GATES, Template
from qiskit_additive.plugin.parameters import Bindings

MAX_OPERATIONS = 10_000_000

# The number of each standard gate's template in every `Builder`.
STANDARD = {name: number for number, name in enumerate(GATES)}


class Builder:
    """Use i is template `numbers[i]`. Its qubits and parameters start at `marks[2i : 2i + 2]`.

    The lists are flat, and public, because filling them is most of the time of a long circuit.
    """

    def __init__(self, bindings: Bindings) -> None:
        self.bindings = bindings
        self.numbers: list[int] = []
        self.marks: list[int] = []
        self.qubits: list[int] = []
        self.parameters: list[Any] = []
        self.drift = 0.0
        self._extra: dict[Template, int] = {}

    def add(
        self, template: Template | None, qubits: Iterable[int], parameters: Sequence[Any] = ()
    ) -> None:
        """Append a template, or with None a place for one."""
        self.numbers.append(STANDARD["id"])
        self.marks += len(self.qubits), len(self.parameters)
        self.qubits += qubits
        self.parameters += parameters
        if template is not None:
            self.replace(len(self.numbers) - 1, template)

    def replace(self, use: int, template: Template) -> None:
        self.numbers[use] = self._extra.setdefault(template, len(STANDARD) + len(self._extra))
        self.drift += template.drift

    def build(self) -> Circuit:
        library, sizes = _standard_library()
        if self._extra:
            library = _joined([library, *self._extra])
            sizes = np.append(sizes, [len(template.values) for template in self._extra])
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
        factors, parameter_columns = self._evaluate()
        sweep = self.bindings.sweep
        scaled = np.flatnonzero(slots != FIXED)
        sources = np.repeat(marks[1::2], counts)[scaled] + slots[scaled]
        values[scaled] *= factors[sources]
        columns[scaled] = parameter_columns[sources]

        # An angle that is worked out from parameters carries a few roundings.
        largest = np.append(np.abs(sweep).max(axis=0, initial=0.0), 1.0)
        drift = self.drift + 4 * UNIT_ROUNDOFF * float(np.abs(values) @ largest[columns])
        if not math.isfinite(drift):
            raise ValueError("The circuit has an angle that is NaN or infinite.")
        paulis = PauliStrings(local.starts, qubits, local.letters)
        return Circuit(paulis, values, channels, columns, sweep, drift)

    def _evaluate(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter as a number times a column of the sweep."""
        factors = list(self.parameters)
        columns = np.full(len(factors), FIXED)
        for i, parameter in enumerate(factors):
            if type(parameter) is not float:
                factors[i], columns[i] = self.bindings.split(parameter)
        return np.array(factors, float), columns


def check_size(operations: int) -> None:
    if operations > MAX_OPERATIONS:
        raise BudgetExceededError(
            f"The circuit comes to {operations:,} or more Pauli rotations and errors, and the "
            f"limit is {MAX_OPERATIONS:,}. Use a shorter circuit.",
            operations,
        )


@functools.cache
def _standard_library() -> tuple[Template, np.ndarray]:
    templates = [Template.of_turns(turns) for turns in GATES.values()]
    return _joined(templates), np.array([len(template.values) for template in templates])


def _joined(templates: list[Template]) -> Template:
    return Template(
        PauliStrings.joined([template.paulis for template in templates]),
        np.concatenate([template.values for template in templates]),
        np.concatenate([template.slots for template in templates]),
        np.concatenate([template.channels for template in templates]),
    )
