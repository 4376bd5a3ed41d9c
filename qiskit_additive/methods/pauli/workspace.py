"""The terms that one core works on."""

import dataclasses
import math

import numpy as np

from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.queries import ReducedExpectation
from qiskit_additive.reduction.register import Point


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
