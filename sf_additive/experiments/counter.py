"""What the checks ask of a model. The marginals follow from it alone, so data picks no test."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Mapped, Plan
from sf_additive.experiments.samples import Bins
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
OUT_OF_REACH = (
    "No marginal of this model can be computed well enough in the time allowed. Raise seconds or "
    "max_samples."
)
# An estimated distribution is the mean of at least so many, whose spread gives its error.
_FEWEST_ESTIMATES = 8
_LARGEST_CAP = 4096
_LARGEST_PAIR_CAP = 12
_DETECTORS_IN_A_BIN = 4


@dataclasses.dataclass(frozen=True)
class PhotonCounter:
    """The detectors on the modes of `light`, which are numbered as the columns of the samples.

    Attributes:
        photons: The total of counts or clicks that the shots were post-selected on.
        options: Their `epsilon` is the aim for a cell, and `delta` is for each value asked.
        seconds: The rough time that one family of marginals may take.
    """

    light: Light
    clicks: bool
    photons: int | None
    shots: int
    options: Options
    seconds: float

    @property
    def modes(self) -> int:
        return len(self.light.modes)

    @property
    def has_gaussian_clicks(self) -> bool:
        """Whether the clicks of bins of any size have cumulants, and an estimate."""
        return self.clicks and self.light.lossy.is_gaussian(self.light.modes)

    @functools.cached_property
    def _fock_states(self) -> Photons | None:
        """The light, if it is Fock states in a passive circuit."""
        try:
            return self.light.detected.photons(self.light.modes)
        except UnsupportedError:
            return None

    @property
    def _dark(self) -> np.ndarray:
        return self.light.detected.dark[list(self.light.modes)]

    @functools.cached_property
    def max_photons(self) -> float:
        """A bound on the total count of a shot, or infinity."""
        is_bounded = not self._dark.any()
        return self._fock_states.max_photons if is_bounded and self._fock_states else math.inf

    def sampler(self) -> BosonSampler | None:
        """The sampler of Fock states in a passive circuit, if there are no heralds."""
        if self._fock_states is None or self.light.heralds_of(self.light.modes).modes:
            return None
        return BosonSampler(self._fock_states, self._dark, self.photons or 0)

    # The marginals to look at

    def marginals(self, means: np.ndarray | None = None) -> list[list[Marginal]]:
        """Single modes, pairs and bins. Each list starts with those to keep if time is short.

        `means` are the mean counts, if they are not to be the model's.
        """
        whole, shuffled = range(self.modes), np.random.default_rng(0).permutation
        if means is None:
            means = np.ones(self.modes) if self.clicks else self._mean_counts(whole)
        if self.photons is not None:
            means = means * self.photons / max(means.sum(), 1e-300)
        caps = [1 if self.clicks else self.cap(mean, 3) for mean in means]
        singles = [Marginal(((i,),), (caps[i],)) for i in shuffled(self.modes).tolist()]
        caps = [min(each, _LARGEST_PAIR_CAP) for each in caps]
        both = shuffled(np.transpose(np.triu_indices(self.modes, 1)))
        both = both[: math.ceil(self.seconds / QUERY_SECONDS)]
        pairs = [Marginal(((i,), (j,)), (caps[i], caps[j])) for i, j in both.tolist()]
        order, half = shuffled(self.modes).tolist(), self.modes // 2
        if self.clicks:
            size = _DETECTORS_IN_A_BIN
            groups = [tuple(sorted(order[start : start + size])) for start in whole[:-2:size]]
            return [singles, pairs, [self.binned((group,)) for group in groups]]
        choices = [whole[:half], whole[::2], sorted(order[:half])]
        bins = [
            Marginal((members,), (self.cap(means[list(members)].sum() + 1, 4),))
            for members in dict.fromkeys(map(tuple, choices if self.photons else [whole, *choices]))
            if len(members) > 1
        ]
        return [singles, pairs, bins]

    def binned(self, bins: Bins) -> Marginal:
        """That of a histogram, with caps that hardly a shot of the model reaches."""
        return Marginal(bins, tuple(map(len if self.clicks else self._tail, bins)))

    def _tail(self, members: tuple[int, ...]) -> int:
        """A total that the bin reaches in less than one shot, as far as the model can tell."""
        if self.photons is not None:
            return self.photons + 1
        cap = self.cap(self._mean_counts(members).sum() + 1, 4)
        with contextlib.suppress(BudgetExceededError):
            while (larger := self.cap(1.5 * cap, 1)) > cap:
                plan = self.plan(Marginal((members,), (cap := larger,)))
                if plan.seconds(self.options) > self.seconds / 8:
                    break
                table = plan.run(self.options)
                is_rare = 1 - np.cumsum(np.asarray(table) + table.error) < 0.1 / self.shots
                if is_rare[-1]:
                    return int(np.argmax(is_rare)) + 1
        return cap

    def cap(self, mean: float, spreads: float) -> int:
        """A count that lies so many standard deviations of Poisson's above the mean."""
        wanted = max(math.ceil(mean + spreads * math.sqrt(mean) + 0.5), 2)
        return int(min(wanted, _LARGEST_CAP, (self.photons or self.max_photons) + 1))

    def _mean_counts(self, columns: Iterable[int]) -> np.ndarray:
        """Roughly, for they only choose the cells of the tests."""
        own = self.options.part(0, epsilon=0.1, delta=0.1, method="auto")
        plans = (self._mean({mode: Ladder(1, 1)}) for mode in self._named(columns))
        return np.maximum([float(plan.run(own)) for plan in plans], 0.0)

    # Their plans

    def is_binned_clicks(self, marginal: Marginal) -> bool:
        """Whether it is of more threshold detectors than one, or than two side by side."""
        return self.clicks and not (marginal.is_of_single_modes and len(marginal.bins) <= 2)

    def plan(self, marginal: Marginal) -> Plan:
        """The chances of the counts below the caps, jointly with the total `photons`.

        Of a marginal that `is_binned_clicks`, it is the whole table.
        """
        bins, photons = list(map(self._named, marginal.bins)), self.photons
        if self.is_binned_clicks(marginal):
            return plan_of(program.BinnedClicks(self.light, bins))
        factors: dict[int, Factor] = {}
        totals = []
        for modes, cap in zip(bins, marginal.caps, strict=True):
            if not marginal.is_of_single_modes:
                totals.append(PhotonTotal(dict.fromkeys(modes, 1), cap))
            else:
                factors[modes[0]] = NO_CLICK if self.clicks else FockOperator.counts(cap)
        if photons is None:
            return self._mean(factors, totals)
        whole = PhotonTotal(dict.fromkeys(self.light.modes, 1), photons + 1)
        joint = self._mean(factors, [*totals, whole])
        return Mapped("At the selected total:", [joint], lambda table: table[..., photons])

    def darkness(self, lit: Sequence[int]) -> Plan:
        """The chance that no detector clicks, but perhaps these."""
        others = (column for column in range(self.modes) if column not in lit)
        return self._mean(dict.fromkeys(self._named(others), NO_CLICK))

    def cumulants(self, marginal: Marginal, order: int) -> Plan:
        """Those of the clicks in the marginal's one bin."""
        return plan_of(program.ClickCumulants(self.light.of(self._named(marginal.bins[0])), order))

    def estimated_clicks(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """A table of binned clicks without a proof, and the standard error of each cell.

        It goes on until that is a fifth of the shot noise, or the time is used up.
        """
        plan, own = self.plan(marginal), self.options.part(1 << 20, epsilon=0.03, delta=0.01)
        own = dataclasses.replace(own, certify=False, max_terms=1)
        if 3 * _FEWEST_ESTIMATES * (each := plan.seconds(own)) > (own.max_seconds or math.inf):
            raise BudgetExceededError(OUT_OF_REACH)
        sums = np.zeros((2, *marginal.shape))
        for count in range(1, max(int(self.seconds / each), _FEWEST_ESTIMATES) + 1):
            table = np.asarray(plan.run(own.part(count)))
            sums += table, table**2
            mean = sums[0] / count
            variance = np.maximum(sums[1] / count - mean**2, 0.0) / max(count - 1, 1)
            if count >= _FEWEST_ESTIMATES and 25 * self.shots * variance.sum() <= 1:
                break
        return mean, np.sqrt(variance)

    def _named(self, columns: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.light.modes[column] for column in columns)

    def _mean(self, factors: dict[int, Factor], totals: Sequence[PhotonTotal] = ()) -> Plan:
        return plan_of(program.Mean(self.light, [(1, factors)], totals))
