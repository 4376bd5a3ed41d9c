"""A register laid out for the kernels: its steps, the last first, and memory for its terms."""

import dataclasses
import functools
import math

import numpy as np

from additive_core.jit import lean_kernel, tiered
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.kernels import BRANCH, DAMP, MERGE, PRUNE, RETIRE, ROTATE
from qiskit_additive.model.bits import lowest_bit
from qiskit_additive.model.circuit import INDEX, TRANSFER
from qiskit_additive.model.transfers import RANK
from qiskit_additive.queries import Part, ReducedExpectation
from qiskit_additive.reduction.register import Point, Register


class Program:
    """The steps of a register with one real factor.

    `generators` and `terms` are rows with one more word: a hash that is linear over GF(2), so that
    the hash of a product is the XOR of the hashes. `keys[z, q]` is the hash of X or Z on qubit q.
    The last of the generators is the identity, and belongs to no operation.
    """

    def __init__(self, register: Register) -> None:
        (observable,) = register.factors
        operations = register.operations
        self.register = register
        self.norm = observable.norm
        self.coefficients = observable.plain_weights
        self.transfers = operations.transfers
        self.keys = _keys(operations.rows.shape[1])
        self.generators = self._with_hashes(operations.rows, 1)
        self.terms = self._with_hashes(observable.rows)
        steps = np.empty((1 + len(operations) + 2 * register.qubits, 3), np.int64)
        layout = operations.channels, register.pivots, register.reach, register.qubits
        self.steps = steps[: _list_steps(*layout, steps)]

    @classmethod
    def of(cls, part: Part) -> "Program":
        """The program of a sum, made once for all its points and turns."""
        return part.kept("program", lambda: cls(part.register))

    def mixed_hashes(self, step: int) -> list[int]:
        """The hashes by which two terms can differ if this step combines them."""
        kind, index, number = self.steps[step].tolist()
        if kind == BRANCH:
            rows = slice(index, index + self.transfers.heads[number, RANK])
            return list(self.generators[rows, -1][self.register.operations.spreads[rows]].tolist())
        if kind == ROTATE:
            return [int(self.generators[index, -1])]
        return self.keys[:, index].tolist() if kind == RETIRE else []

    def _with_hashes(self, rows: np.ndarray, identities: int = 0) -> np.ndarray:
        hashed = np.zeros((len(rows) + identities, rows.shape[1] + 1), np.int64)
        hashed[: len(rows), :-1] = rows
        _fill_hashes(hashed, self.keys.reshape(-1))
        return hashed


@dataclasses.dataclass(frozen=True)
class Run:
    """One pass through `program`. With a nonzero `seed`, small terms play roulette."""

    program: Program
    point: Point
    threshold: float = 0.0
    seed: int = 0

    @classmethod
    def of(cls, query: ReducedExpectation, threshold: float = 0.0) -> "Run":
        """The run for a sum at one point."""
        return cls(Program.of(query.part), query.numbers, threshold)


def search_space(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `lists`, `table` and `flags` for this many terms. `words` has the lists' length."""
    # An odd multiple of 64, so that the rows share no cache sets.
    blocks = terms // 64 + 1 | 1
    lists, table = np.empty((4, 64 * blocks), np.int32), np.empty(128 * blocks, np.int32)
    return lists, table, np.empty(64 * blocks, np.int64)


class Workspace:
    """Memory to run any step on up to `most_terms` terms, laid out as `kernels` describes."""

    def __init__(self, run: Run, most_terms: int) -> None:
        program, point = run.program, run.point
        self.run, self.most_terms, self.count = run, most_terms, 0
        lists, table, flags = search_space(most_terms * max(program.transfers.fan_out, 2))
        self.words = np.empty((program.terms.shape[1], lists.shape[1]), np.int64)
        self.coefficients, losses = np.empty((2, lists.shape[1]))
        self.terms = kernels.Terms(self.words, self.coefficients, lists, table, flags, losses)
        arrays = program.steps, program.generators, program.keys, *program.transfers.arrays
        self.course = kernels.Course(*arrays, *point.arrays, run.threshold, run.seed)

    @property
    def total(self) -> float:
        """The sum of the coefficients."""
        return math.fsum(self.coefficients[: self.count])

    def load(self, words: np.ndarray, coefficients: np.ndarray) -> None:
        """Replace the terms."""
        self.count = len(coefficients)
        self.words[:, : self.count] = words
        self.coefficients[: self.count] = coefficients

    def grown(self, most_terms: int) -> "Workspace":
        """The same terms in a larger workspace."""
        larger = Workspace(self.run, most_terms)
        larger.load(self.words[:, : self.count], self.coefficients[: self.count])
        return larger

    def advance(
        self, start: int, stop: int, most_terms: int, most_work: float, tally: np.ndarray
    ) -> int:
        """Run up to step `stop`, or until the terms or the work pass a limit. Returns where."""
        limits = kernels.Limits(start, stop, most_terms, float(most_work))
        self.count, step = kernels.advance(self.terms, self.count, self.course, limits, tally)
        return step


@functools.lru_cache(maxsize=16)
def _keys(words: int) -> np.ndarray:
    return np.random.SFC64(0).random_raw((2, 32 * words)).view(np.int64)


@tiered
@lean_kernel
def _fill_hashes(rows: np.ndarray, keys: np.ndarray) -> None:
    words = rows.shape[1] - 1
    for i in range(len(rows)):
        total = 0
        for w in range(words):
            word = rows[i, w]
            while word:
                total ^= keys[64 * w + lowest_bit(word)]
                word &= word - 1
        rows[i, words] = total


@tiered
@lean_kernel
def _list_steps(
    channels: np.ndarray, pivots: np.ndarray, reach: np.ndarray, qubits: int, steps: np.ndarray
) -> int:
    steps[0, 0] = steps[0, 1] = steps[0, 2] = MERGE
    count, stop = 1, channels.size
    while True:
        while qubits > reach[stop]:
            qubits -= 1
            steps[count, 0], steps[count, 1], steps[count, 2] = RETIRE, qubits, 0
            count += 1
        if not stop:
            return count
        first = stop - 1
        while first and 0 <= channels[first] == channels[first - 1]:
            first -= 1
        if channels[first] < 0:
            steps[count, 0], steps[count, 1], steps[count, 2] = ROTATE, first, pivots[first]
        elif channels[first] < TRANSFER:
            steps[count, 0], steps[count, 1], steps[count, 2] = DAMP, first, stop
        else:
            steps[count, 0], steps[count, 1] = BRANCH, first
            steps[count, 2] = channels[first] & INDEX
            for i in range(first, stop):
                if pivots[i] >= 0:
                    count += 1
                    steps[count, 0], steps[count, 1], steps[count, 2] = PRUNE, 0, pivots[i]
        count += 1
        stop = first
