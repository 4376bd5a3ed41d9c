"""What the checks ask of a model. Its modes are numbered as the columns of the samples."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Mapped, Plan
from sf_additive.experiments.statistics import Marginal
from sf_additive.model.operators.factors import NO_CLICK, Factor, FockOperator, Ladder
from sf_additive.model.photons import Photons
from sf_additive.planning.planner import plan_of
from sf_additive.queries import program
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Light
from sf_additive.shots.boson_sampling import BosonSampler

# What planning one query takes, beside its quote.
QUERY_SECONDS = costs.seconds(calls=500)
# An estimated distribution is the mean of at least so many, whose spread gives its error.
_FEWEST_ESTIMATES = 8


@dataclasses.dataclass(frozen=True)
class Setting:
    """What was measured, and how closely the model has to be known.

    Attributes:
        photons: The total of counts or clicks that the shots were post-selected on.
        options: Their `epsilon` is the aim for a cell, and `delta` is for each value asked.
        seconds: The rough time that one family of marginals may take.
    """

    clicks: bool
    photons: int | None
    shots: int
    options: Options
    seconds: float

    def is_binned_clicks(self, marginal: Marginal) -> bool:
        """Whether it is of more threshold detectors than one, or than two side by side."""
        return self.clicks and not (marginal.is_of_single_modes and len(marginal.bins) <= 2)


class PhotonCounter:
    """The detectors on the modes of `light`."""

    def __init__(self, light: Light) -> None:
        self._light, self.modes = light, len(light.modes)

    @functools.cached_property
    def _photons(self) -> Photons | None:
        """The light, if it is Fock states in a passive circuit."""
        try:
            return self._light.detected.photons(self._light.modes)
        except UnsupportedError:
            return None

    @functools.cached_property
    def _dark(self) -> np.ndarray:
        return self._light.detected.dark[list(self._light.modes)]

    @functools.cached_property
    def is_gaussian(self) -> bool:
        """Whether the clicks of bins of any size have cumulants, and an estimate."""
        return self._light.lossy.is_gaussian(self._light.modes)

    @property
    def max_photons(self) -> float:
        """A bound on the total count of a shot, or infinity."""
        return math.inf if self._dark.any() or not self._photons else self._photons.max_photons

    def sampler(self, at_least: int) -> BosonSampler | None:
        """The sampler of Fock states in a passive circuit, if there are no heralds."""
        if self._photons is None or self._light.heralds_of(self._light.modes).modes:
            return None
        return BosonSampler(self._photons, self._dark, at_least)

    def mean_counts(self, columns: Iterable[int], setting: Setting) -> np.ndarray:
        """Roughly, for they only choose the cells of the tests."""
        own = setting.options.part(0, epsilon=0.1, delta=0.1, method="auto")
        plans = (self._mean({mode: Ladder(1, 1)}) for mode in self._named(columns))
        return np.maximum([float(plan.run(own)) for plan in plans], 0.0)

    def darkness(self, columns: Iterable[int]) -> Plan:
        """The chance that none of these detectors clicks."""
        return self._mean(dict.fromkeys(self._named(columns), NO_CLICK))

    def plan(self, marginal: Marginal, setting: Setting) -> Plan:
        """The chances of the counts below the caps, jointly with the total of the setting.

        Of a marginal that `is_binned_clicks`, it is the whole table.
        """
        bins, photons = list(map(self._named, marginal.bins)), setting.photons
        if setting.is_binned_clicks(marginal):
            return plan_of(program.BinnedClicks(self._light, bins))
        factors: dict[int, Factor] = {}
        totals = []
        for modes, cap in zip(bins, marginal.caps, strict=True):
            if not marginal.is_of_single_modes:
                totals.append(PhotonTotal(dict.fromkeys(modes, 1), cap))
            else:
                is_dark = cap == 1 and photons is None
                factors[modes[0]] = NO_CLICK if is_dark else FockOperator.counts(cap)
        if photons is None:
            return self._mean(factors, *totals)
        whole = PhotonTotal(dict.fromkeys(self._light.modes, 1), photons + 1)
        joint = self._mean(factors, *totals, whole)
        return Mapped("At the selected total:", [joint], lambda table: table[..., photons])

    def cumulants(self, marginal: Marginal, order: int) -> Plan:
        """Those of the clicks in the marginal's one bin."""
        light = self._light.of(self._named(marginal.bins[0]))
        return plan_of(program.ClickCumulants(light, order))

    def estimated_clicks(
        self, marginal: Marginal, setting: Setting
    ) -> tuple[np.ndarray, np.ndarray]:
        """A table of binned clicks without a proof, and the standard error of each cell.

        It goes on until that is a fifth of the shot noise, or the time is used up.
        """
        plan = self.plan(marginal, setting)
        own = setting.options.part(1 << 20, epsilon=0.03, delta=0.01)
        own = dataclasses.replace(own, certify=False, max_terms=1)
        if 3 * _FEWEST_ESTIMATES * (each := plan.seconds(own)) > (own.max_seconds or math.inf):
            raise self.out_of_reach()
        most = max(int(setting.seconds / each), _FEWEST_ESTIMATES)
        sums = np.zeros((2, *marginal.shape))
        for count in range(1, most + 1):
            table = np.asarray(plan.run(own.part(count)))
            sums += table, table**2
            mean = sums[0] / count
            variance = np.maximum(sums[1] / count - mean**2, 0.0) / max(count - 1, 1)
            if count >= _FEWEST_ESTIMATES and 25 * setting.shots * variance.sum() <= 1:
                break
        return mean, np.sqrt(variance)

    @staticmethod
    def out_of_reach() -> BudgetExceededError:
        return BudgetExceededError(
            "No marginal of this model can be computed well enough in the time allowed. Raise "
            "seconds or max_samples."
        )

    def _named(self, columns: Iterable[int]) -> tuple[int, ...]:
        return tuple(self._light.modes[column] for column in columns)

    def _mean(self, factors: dict[int, Factor], *totals: PhotonTotal) -> Plan:
        return plan_of(program.Mean(self._light, [(1, factors)], totals))
