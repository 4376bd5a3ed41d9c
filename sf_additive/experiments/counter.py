"""What the checks ask of a model. Its modes are numbered as the columns of the samples."""

import functools
import math

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from sf_additive.experiments.statistics import Marginal
from sf_additive.model.operators.factors import NO_CLICK, Factor, FockOperator, Ladder, Term
from sf_additive.planning.planner import answer, plan_of
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Light
from sf_additive.queries.program import Mean
from sf_additive.shots.boson_sampling import BosonSampler


class Counter:
    """The detectors on the modes of `output`."""

    def __init__(self, output: Light) -> None:
        self._output = output
        self.modes = len(output.modes)

    @functools.cached_property
    def max_photons(self) -> float:
        """A bound on the total count of a shot, or infinity."""
        light, modes = self._output.detected, list(self._output.modes)
        try:
            return math.inf if light.dark[modes].any() else light.photons(modes).max_photons
        except UnsupportedError:
            return math.inf

    @property
    def can_be_sampled(self) -> bool:
        """Whether `sampler` applies: to Fock states in a passive circuit, without heralds."""
        try:
            self._output.detected.photons(self._output.modes)
        except UnsupportedError:
            return False
        return not self._output.heralds_of(self._output.modes).modes

    def sampler(self, at_least: int) -> BosonSampler:
        light, modes = self._output.detected, list(self._output.modes)
        return BosonSampler(light.photons(modes), light.dark[modes], at_least)

    def mean_counts(self, options: Options) -> np.ndarray:
        """Roughly, for they only choose the cells of the tests."""
        own = options.part(0, epsilon=0.1, delta=0.1, method="auto")
        terms: list[Term] = [(1, {mode: Ladder(1, 1)}) for mode in self._output.modes]
        return np.maximum([float(answer(Mean(self._output, [t]), own)) for t in terms], 0.0)

    def table(self, marginal: Marginal, photons: int | None, options: Options) -> Estimate:
        """The chances of the counts below the caps, jointly with a total of `photons`."""
        terms, totals = self._query(marginal, photons)
        result = answer(Mean(self._output, terms, totals), options)
        values = np.asarray(result) if photons is None else np.asarray(result)[..., photons]
        return derived(values.reshape(marginal.caps), bound_of(result), result)

    def seconds(self, marginal: Marginal, photons: int | None, options: Options) -> float:
        """The rough time of `table`. It raises if that is over budget."""
        terms, totals = self._query(marginal, photons)
        return plan_of(Mean(self._output, terms, totals)).seconds(options)

    @staticmethod
    def out_of_reach() -> BudgetExceededError:
        return BudgetExceededError(
            "No marginal of this model can be computed well enough in the time allowed. Raise "
            "seconds or max_samples."
        )

    def _query(
        self, marginal: Marginal, photons: int | None
    ) -> tuple[list[Term], list[PhotonTotal]]:
        """The bins of a marginal are all single modes, or all larger."""
        modes, totals = self._output.modes, []
        factors: dict[int, Factor] = {}
        for members, cap in zip(marginal.bins, marginal.caps, strict=True):
            if len(members) > 1:
                totals.append(PhotonTotal({modes[k]: 1 for k in members}, cap))
            else:
                is_dark = cap == 1 and photons is None
                factors[modes[members[0]]] = NO_CLICK if is_dark else FockOperator.counts(cap)
        if photons is not None:
            totals.append(PhotonTotal(dict.fromkeys(modes, 1), photons + 1))
        return [(1, factors)], totals
