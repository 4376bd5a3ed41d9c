"""A register laid out for the kernels: its steps, the last first, and memory for its terms."""

import dataclasses
import functools
import math

import numpy as np

from additive_core.jit import kernel
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.kernels import BRANCH, DAMP, MERGE, PRUNE, RETIRE, ROTATE
from qiskit_additive.methods.pauli.terms import Piece, Tape, Terms
from qiskit_additive.model.bits import fill_hashes
from qiskit_additive.model.circuit import INDEX, TRANSFER
from qiskit_additive.queries import Part, ReducedExpectation
from qiskit_additive.reduction.register import Point, Register

# Most runs stay this small, and a small workspace is quick to allocate.
FIRST_TERMS = 2**9
# Runs of up to this many terms fit in memory once for each thread.
SIDE_BY_SIDE_TERMS = 2**17
# A kernel cannot be interrupted, so each call lasts some hundredths of a second.
WORK_PER_CALL = 2**23
# A tape is written in pieces, each larger than the last, so that a short one is quick.
FIRST_PIECE_WORK, PIECE_RECORDS = 2**8, 2**22
# The most records that a step writes for each term that it ends with, before the threshold.
RECORDS_PER_TERM = 7
# A term stays if moving one free angle by this much would lift it to the threshold.
REACH = 1 / 32


class Program:
    """The steps of a register with one real factor.

    `generators` are rows with one more word: a hash that is linear over GF(2), so that the hash of
    a product is the XOR of the hashes. `keys[z, q]` is the hash of X or Z on qubit q. The last of
    the generators is the identity, and belongs to no operation.

    Attributes:
        terms: Those of the observable. Outside the kernels, terms are the columns of one array:
            the words, the hash, and the bits of the coefficient and, for a tape, of the tangent.
        fan_out: The most terms that a step makes of one.
    """

    def __init__(self, register: Register) -> None:
        (observable,), operations = register.factors, register.operations
        self.register, self.norm = register, observable.norm
        self.fan_out = max(operations.transfers.fan_out, 2)
        self.keys = _keys(operations.rows.shape[1])
        self.generators = self._with_hashes(operations.rows)
        words = self._with_hashes(observable.rows)[:-1].T
        self.terms = np.vstack([words, observable.plain_weights.real.astype(float).view(np.int64)])
        steps = np.empty((1 + len(operations) + 2 * register.qubits, 3), np.int64)
        layout = operations.steps, operations.channels, register.pivots, register.reach
        self.steps = steps[: _list_steps(layout, register.qubits, steps)]

    @classmethod
    def of(cls, part: Part) -> "Program":
        """The program of a sum, made once for all its points and turns."""
        return part.kept("program", lambda: cls(part.register))

    def with_tangents(self, size: float) -> np.ndarray:
        """The `terms` for a tape."""
        return np.vstack([self.terms, np.full(self.terms.shape[1], size).view(np.int64)])

    def _with_hashes(self, rows: np.ndarray) -> np.ndarray:
        """With the identity after them."""
        hashed = np.zeros((len(rows) + 1, rows.shape[1] + 1), np.int64)
        hashed[:-1, :-1] = rows
        fill_hashes(hashed, self.keys.reshape(-1))
        return hashed


@dataclasses.dataclass(frozen=True)
class Run:
    """One pass through `program`. With a nonzero `seed`, small terms play roulette.

    For a gradient, `is_free` marks the operations by whose angles it is taken.
    """

    program: Program
    point: Point
    threshold: float = 0.0
    seed: int = 0
    is_free: np.ndarray | None = None

    @classmethod
    def of(cls, query: ReducedExpectation, threshold: float = 0.0) -> "Run":
        """The run for a sum at one point."""
        is_free = query.is_free if query.free else None
        return cls(Program.of(query.part), query.numbers, threshold, 0, is_free)


class Workspace:
    """Terms on their way through a run, on one core. Its memory grows with them.

    Attributes:
        step: The next one to run.
        rows: The memory of the terms, of which `count` columns are in use.
        memory: The terms and the scratch, as the kernels take them.
        tally: What the steps so far have cost, as `kernels` counts it.
    """

    def __init__(self, run: Run, step: int, terms: np.ndarray) -> None:
        program, operations = run.program, run.program.register.operations
        arrays = program.steps, program.generators, program.keys, *operations.transfers.arrays
        cosines, sines, states, _ = run.point
        self.course = kernels.Course(*arrays, cosines, sines, states, run.threshold, run.seed)
        self.run, self.tally, self._capacity = run, np.zeros(kernels.TALLIES), 0
        self.load(step, terms)

    @property
    def terms(self) -> np.ndarray:
        return self.rows[:, : self.count]

    @property
    def coefficients(self) -> np.ndarray:
        return self.memory.coefficients[: self.count]

    @property
    def work(self) -> float:
        return float(self.tally[kernels.WORK])

    @property
    def is_done(self) -> bool:
        return self.step == len(self.course.steps)

    def load(self, step: int, *pieces: np.ndarray, capacity: int = FIRST_TERMS) -> None:
        """Go on before this step with all these terms, in memory for at least `capacity`."""
        self.step, self.count = step, sum([terms.shape[1] for terms in pieces])
        if (capacity := max(capacity, self.count)) > self._capacity:
            # An odd multiple of 64, so that the rows share no cache sets.
            size = 64 * (capacity * self.run.program.fan_out // 64 + 1 | 1)
            self.rows, self._capacity = np.empty((len(pieces[0]), size), np.int64), capacity
            width = self.course.generators.shape[1]
            words, numbers = self.rows[:width], self.rows[width:].view(float)
            lists, table = np.empty((4, size), np.int32), np.empty(2 * size, np.int32)
            scratch = lists, table, np.empty(size)
            self.memory = Terms(words, numbers[0], numbers[-1], self.tally, *scratch)
        np.concatenate(pieces, axis=1, out=self.terms)

    def advance(
        self, most_terms: int, work: float = math.inf, stop: int = -1, tape: Tape | None = None
    ) -> None:
        """Run up to step `stop` or the end, or until the terms or the further work pass a limit."""
        stop, most_work = stop % (len(self.course.steps) + 1), self.work + work
        while self.step < stop and self.work <= most_work:
            check_stopped()
            if self.step and self.count > most_terms:
                return
            if self.count > self._capacity:
                self.load(self.step, self.terms, capacity=min(8 * self.count, most_terms))
            pause = min(most_work, self.work + WORK_PER_CALL)
            limits = self.step, stop, min(self._capacity, most_terms), pause
            reached = kernels.advance(self.memory, tape, self.count, self.course, limits)
            self.count, self.step = reached

    def record(self, most_terms: int, most_records: int = PIECE_RECORDS, stop: int = -1) -> Piece:
        """Advance by one piece of tape, which ends with the step that may pass `most_records`."""
        run, each = self.run, RECORDS_PER_TERM * self.run.program.fan_out
        assert run.is_free is not None
        work = min(self.work + FIRST_PIECE_WORK, min(most_records, PIECE_RECORDS) / each)
        terms = 2 * self.count + FIRST_PIECE_WORK
        size, used = int(each * (work + terms)) + 1, np.zeros(1, np.int64)
        codes, numbers = np.empty(size, np.int32), np.empty(size)
        tape = Tape(codes, numbers, used, run.is_free * (1.0 if run.seed else REACH), run.seed != 0)
        self.advance(min(terms, most_terms), work, stop, tape)
        codes.resize(used[0], refcheck=False)
        numbers.resize(used[0], refcheck=False)
        return codes, numbers


@functools.lru_cache(maxsize=16)
def _keys(words: int) -> np.ndarray:
    return np.random.SFC64(0).random_raw((2, 32 * words)).view(np.int64)


@kernel(tiered=True, lean=True)
def _list_steps(layout: tuple[np.ndarray, ...], qubits: int, steps: np.ndarray) -> int:
    (starts, channels, pivots, reach), count = layout, 1
    steps[0, 0] = steps[0, 1] = steps[0, 2] = MERGE
    for place in range(starts.size - 1, -1, -1):
        first, stop = starts[place - 1], starts[place]
        while qubits > reach[stop]:
            qubits -= 1
            steps[count, 0], steps[count, 1], steps[count, 2] = RETIRE, qubits, 0
            count += 1
        if not stop:
            break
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
    return count
