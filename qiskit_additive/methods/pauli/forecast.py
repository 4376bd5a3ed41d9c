"""Tell from a few cosets that a propagation is about to outgrow `max_terms`."""

import math

import numpy as np

from qiskit_additive.methods.pauli.cosets import Stretch
from qiskit_additive.methods.pauli.kernels import TALLIES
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
        self._run, self._share = run, MARGIN * most_terms // GROUPS
        self._due = FIRST_SHARE * most_terms if most_terms >= SMALLEST_LIMIT else math.inf

    def overflows(self, step: int, words: np.ndarray, coefficients: np.ndarray) -> bool:
        """For the terms before `step`."""
        if len(coefficients) < self._due:
            return False
        self._due = GROWTH * len(coefficients)
        for rank in RANKS:
            stretch = Stretch.starting_at(self._run.program, step, rank)
            groups = stretch.groups(words[-1], GROUPS)
            sizes = np.bincount(groups, minlength=GROUPS)
            if sizes.std() < sizes.mean():
                break
        else:
            return False
        space = Workspace(self._run, self._share)
        # Groups just below the middle size, so that a few large cosets do not sway the verdict.
        for group in np.argsort(sizes, kind="stable")[GROUPS // 2 - WITNESSES : GROUPS // 2]:
            chosen = np.flatnonzero(groups == group)
            space.load(words[:, chosen], coefficients[chosen])
            space.advance(step, stretch.stop, self._share, math.inf, np.zeros(TALLIES))
            if space.count <= self._share:
                return False
        return True
