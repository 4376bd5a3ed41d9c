"""The terms that one core works on."""

import dataclasses

import numpy as np

from qiskit_additive.propagation import kernels
from qiskit_additive.propagation.steps import Program
from qiskit_additive.reduction.register import Point


@dataclasses.dataclass(frozen=True)
class Run:
    """One pass through `program`. With a nonzero `seed`, small terms play roulette."""

    program: Program
    point: Point
    threshold: float = 0.0
    seed: int = 0


class Workspace:
    """Room to run any step on up to `most_terms` terms, laid out as `kernels` describes."""

    def __init__(self, run: Run, most_terms: int) -> None:
        self.run = run
        self.most_terms = most_terms
        self.count = 0
        # Whole blocks of 64, and an odd number of them, so that the rows share no cache sets.
        capacity = 64 * (most_terms * max(run.program.transfers.fan_out, 2) // 64 + 1 | 1)
        self.words = np.empty((run.program.terms.shape[1], capacity), np.int64)
        self.coefficients = np.empty(capacity)
        self.lists = np.empty((4, capacity), np.int32)
        self.spare = np.empty(capacity)
        self._table = np.empty(2 * capacity, np.int32)
        self._flags = np.empty(capacity // 64, np.int64)

    def load(self, words: np.ndarray, coefficients: np.ndarray) -> None:
        self.count = len(coefficients)
        self.words[:, : self.count] = words
        self.coefficients[: self.count] = coefficients

    def grown(self, most_terms: int) -> "Workspace":
        larger = Workspace(self.run, most_terms)
        larger.load(self.words[:, : self.count], self.coefficients[: self.count])
        return larger

    def advance(
        self, start: int, stop: int, most_terms: int, most_work: float, tally: np.ndarray
    ) -> int:
        """Run up to step `stop`, or until the terms or the work pass a limit. Returns where."""
        run, program, point = self.run, self.run.program, self.run.point
        arguments = (
            *(self.words, self.coefficients, self.count),
            *(self.lists, self._table, self._flags, self.spare),
            *(program.steps, program.generators, program.keys, *program.transfers.arrays),
            *(point.cosines, point.sines, point.states, run.threshold, run.seed),
        )
        limits = start, stop, most_terms, float(most_work)
        self.count, step = kernels.advance(*arguments, *limits, tally)
        return step
