"""Tell that a propagation is going to outgrow `max_terms`: from a few cosets, or from its pace."""

import math

import numpy as np

from qiskit_additive.methods.pauli.shards import Shards, Stretch
from qiskit_additive.methods.pauli.workspace import Run, Workspace

# A smaller limit is soon reached anyway.
SMALLEST_LIMIT = 2**20
# Forecasts start at this share of the limit, and are repeated after this growth.
FIRST_SHARE, GROWTH = 1 / 64, 1.4
# The terms are dealt to this many groups. So many of them must each outgrow `MARGIN` times their
# share of the limit, which leaves space for a peak that would be gone by the next check.
GROUPS, WITNESSES, MARGIN = 256, 4, 2
# The furthest of these is taken at which the cosets are still many enough to be a sample.
RANKS = 40, 28, 20, 14


class Forecast:
    """It follows a sample of the terms exactly, some tens of steps ahead of the others."""

    def __init__(self, run: Run, most_terms: int) -> None:
        self._run, self._most_terms, self._share = run, most_terms, MARGIN * most_terms // GROUPS
        self._due = FIRST_SHARE * most_terms if most_terms >= SMALLEST_LIMIT else math.inf
        # The steps at which the terms were more than ever before, and log₂ of their number.
        self._steps: list[int] = []
        self._doublings: list[float] = []

    def outpaces(self, step: int, count: int) -> bool:
        """Whether slow growth passes twice the limit in the first half of the steps that are left.

        Each further doubling is taken to be as much slower as the last one was.
        """
        program, now = self._run.program, math.log2(max(count, 1))
        if self._doublings and now <= self._doublings[-1]:
            return False
        self._steps.append(step)
        self._doublings.append(now)
        # Truncated terms level off on their own, and so do all the strings of a few qubits.
        is_bounded = self._run.threshold or 4**program.register.qubits <= self._most_terms
        if is_bounded or now < self._doublings[0] + 2:
            return False
        before, last = np.diff(np.interp([now - 2, now - 1, now], self._doublings, self._steps))
        left = np.arange(1, math.ceil(math.log2(2 * self._most_terms) - now) + 1)
        needed = last * (max(last / before, 1.0) ** left).sum()
        return bool(needed < (len(program.steps) - step) / 2)

    def overflows(self, shards: Shards) -> bool:
        """Whether the coming steps take these terms past the limit."""
        if shards.count < self._due:
            return False
        self._due, terms = GROWTH * shards.count, shards.terms
        for rank in RANKS:
            stretch = Stretch(self._run.program, shards.step, rank)
            groups = stretch.groups(terms, GROUPS)
            sizes = np.bincount(groups, minlength=GROUPS)
            if sizes.std() < sizes.mean():
                break
        else:
            return False
        # Groups just below the middle size, so that a few large cosets do not sway the verdict.
        for group in np.argsort(sizes, kind="stable")[GROUPS // 2 - WITNESSES : GROUPS // 2]:
            space = Workspace(self._run, shards.step, terms[:, groups == group])
            space.advance(self._share, stop=stretch.stop)
            if space.count <= self._share:
                return False
        return True
