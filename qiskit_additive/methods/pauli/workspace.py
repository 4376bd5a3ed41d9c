"""The terms that one core works on."""

import dataclasses

import numpy as np

from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.search import search_space
from qiskit_additive.methods.pauli.steps import Program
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
        self._search = search_space(most_terms * max(run.program.transfers.fan_out, 2))
        self.indices = self._search[0][0]
        self.words = np.empty((run.program.terms.shape[1], len(self.indices)), np.int64)
        self.coefficients, self.spare = np.empty((2, len(self.indices)))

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
            *(*self._search, self.spare),
            *(program.steps, program.generators, program.keys, *program.transfers.arrays),
            *(*point.arrays, run.threshold, run.seed),
        )
        limits = start, stop, most_terms, float(most_work)
        self.count, step = kernels.advance(*arguments, *limits, tally)
        return step
