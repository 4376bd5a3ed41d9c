"""Probabilities among the outcomes that pass a rule on photon totals and clicks."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.plans import Chance, Clipped, Mapped, Plan, Ratio
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.planning.planner import plan_of
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.program import HeraldChance, Mean, ProgramQuery


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """`is_kept` has an axis for each of the `totals`, and then one for each mode of `clicks`."""

    totals: Sequence[PhotonTotal]
    clicks: Sequence[int]
    is_kept: np.ndarray

    def plan_of(self, query: ProgramQuery) -> Plan:
        """A probability is a ratio. The chance of the heralds takes in that of being kept."""
        never = "No outcome passes the post-selection, to within rounding."
        if isinstance(query, HeraldChance):
            return Chance(self._kept(query.as_mean()), impossible=never)
        if not (isinstance(query, Mean) and query.is_probability):
            raise UnsupportedError(f"{query.subject} has no plan behind a post-selection.")
        whole = self._kept(Mean(query.light, [(1, {})]))
        chance = Chance(whole, "An outcome is kept with a probability of", never)
        return Clipped(Ratio(self._kept(query), chance, norm=1.0))

    def _kept(self, query: Mean) -> Plan:
        """A click is 1 less darkness, so this is a sum over the sets of detectors that are dark."""
        weights, parts, tables = self.is_kept.astype(float), [], []
        for axis in range(len(self.totals), weights.ndim):
            weights = np.diff(np.flip(weights, axis), axis=axis, prepend=0)
        for is_dark in np.ndindex(weights.shape[len(self.totals) :]):
            if (table := weights[..., *is_dark, None]).any():
                dark = PhotonTotal(dict.fromkeys(itertools.compress(self.clicks, is_dark), 1), 1)
                totals = [*query.totals, *self.totals, dark]
                parts.append(plan_of(dataclasses.replace(query, totals=totals)))
                tables.append(table)

        def summed(*values: np.ndarray) -> np.ndarray:
            return np.tensordot(np.stack(values, -1), np.stack(tables, -1), len(self.totals) + 2)

        gain = float(np.abs(weights).sum())
        rounding = (np.count_nonzero(weights) + 2) * UNIT_ROUNDOFF * gain
        return Mapped("The outcomes that are kept:", parts, summed, gain, float(rounding))
