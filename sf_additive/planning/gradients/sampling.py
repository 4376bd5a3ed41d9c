"""A gradient from random points: a plain mean, which is unbiased, and a reverse pass.

The mean is linear, so the slopes of many samples are added before that pass. Bounded samples need
one pass and Bernstein's inequality. The others take a pass for each of a few groups.
"""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import round_up
from additive_core.options import Options, child_seed, child_stream
from additive_core.results import Estimate, estimate
from additive_core.routes import Declined, Randomized
from additive_core.running.runner import run_tasks
from additive_core.sampling.bounds import Confidence
from additive_core.sampling.groups import Groups
from additive_core.sampling.mean import CHUNK_SECONDS, LARGEST_CHUNK, MOST_SAMPLES
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.pullback import SampledPullback, Summand, squared

_SMALLEST_CHUNK = 1024
_LONGEST_CHUNK_SECONDS = 25 * costs.TASK_SECONDS
# Under `samples`, this many passes are made even where they take longer than the samples.
_FEW_GROUPS = 9
# Under `epsilon`, the plain mean may lie this share of the radius from the groups' centre.
_LEEWAY = 0.05


def offer(name: str, query: Gradient, means: SampledPullback, options: Options) -> Randomized:
    """The plan that is quickest for `epsilon`, or tightest for the `samples` of the query."""
    if not means.summands:
        raise Declined("The value is the same at all parameters.")
    budget = min(options.max_samples, MOST_SAMPLES)
    entries = query.rows * (1 + query.light.point.parameters)
    log_odds = Confidence(options.delta, entries).log_odds
    plans = [_Allotment(name, query, means, log_odds, None, budget)]
    if math.isinf(means.bound):
        held = (g for g in Groups.choices(log_odds) if (g.count - 1) * entries <= MAX_TABLE_ENTRIES)
        plans = [dataclasses.replace(plans[0], groups=groups) for groups in held]
    if query.samples is None:
        plan = min(
            plans, key=lambda plan: plan.seconds(plan.needed(options.epsilon / query.jet_gain))
        )
        units = plan.needed(options.epsilon / query.jet_gain)
    else:
        units = max(query.samples // plans[0].block, 1)
        most = min(max(units * plans[0].unit_seconds / plans[0].pass_seconds, _FEW_GROUPS), units)
        plan = min((p for p in plans if p.passes <= most), key=lambda plan: plan.noise(units))
    affordable = None
    if (samples := units * plan.block) > budget:
        plan = min(plans, key=lambda plan: plan.noise(budget))
        affordable = plan.noise(max(budget // plan.block, 1)) + plan.bias.total
        affordable = round_up(1.1 * query.jet_gain * affordable)
    return Randomized(name, plan.seconds(units), samples, lambda o: plan.run(units, o), affordable)


@dataclasses.dataclass(frozen=True)
class _Allotment:
    """Counts are of independent units, each of `block` points."""

    name: str
    query: Gradient
    means: SampledPullback
    log_odds: float
    groups: Groups | None
    budget: int

    @property
    def block(self) -> int:
        return 2 if self.means.is_squared else self.means.summands[0].block

    @property
    def passes(self) -> int:
        return self.groups.count if self.groups else 1

    @property
    def pass_seconds(self) -> float:
        return self.query.rows * self.means.light.seconds

    @property
    def unit_seconds(self) -> float:
        summands = self.means.summands
        return self.block * sum(s.bound * s.seconds for s in summands) / _total(self.means)

    @property
    def bias(self) -> ErrorBound:
        """With the rounding within a chunk, and over the chunks."""
        return self.means.bias(LARGEST_CHUNK + self.budget / min(map(_chunk, self.means.summands)))

    def seconds(self, units: float) -> float:
        setup = self.pass_seconds + costs.seconds(calls=100 * len(self.means.summands))
        return units * self.unit_seconds + self.passes * setup

    def noise(self, units: float) -> float:
        root, linear = self._constants
        return float(root / math.sqrt(units) + linear / units)

    def needed(self, epsilon: float) -> float:
        left = (0.999 * epsilon - self.bias.total) / (1 + _LEEWAY * bool(self.groups))
        if not left > 0:
            return math.inf
        root, linear = self._constants
        root = (root + math.sqrt(root * root + 4 * linear * left)) / (2 * left)
        return float(max(np.ceil(root * root / self.passes), 1) * self.passes)

    @property
    def _constants(self) -> tuple[float, float]:
        """A bounded sample lies within twice its bound of the mean."""
        means = self.means
        if self.groups:
            return means.deviation * self.groups.radius, 0.0
        return means.deviation * math.sqrt(2 * self.log_odds), 4 / 3 * means.bound * self.log_odds

    def run(self, units: float, options: Options) -> Estimate:
        means, each = self.means, math.ceil(units / self.passes)
        job = _SummandChunks(means, each, options.seed_sequence())
        found, rounding = [], NO_ERROR
        for factors in job.sums(self.passes, options):
            cotangent = squared(*factors) if means.is_squared else factors[0]
            cotangent[:2, 0] += [means.constant.real, means.constant.imag][: len(cotangent)]
            answer, own = means.light.pull_back(cotangent)
            found.append(answer)
            rounding = max(rounding, own, key=lambda error: error.total)
        answer, noise = sum(found[1:], found[0]) / self.passes, self.noise(each * self.passes)
        if self.groups:
            centre = self.groups.centre(np.array(found), noise / self.groups.radius)
            if self.query.samples is None:
                answer = np.clip(answer, centre - _LEEWAY * noise, centre + _LEEWAY * noise)
            noise += float(np.abs(answer - centre).max())
        error = self.query.jet_gain * (ErrorBound(sampling=noise) + self.bias + rounding)
        drawn = sum(job.counts) * self.block * self.passes
        return estimate(self.query.jet(answer), error, options.delta, drawn, self.name)


def _total(means: SampledPullback) -> float:
    return sum(summand.bound for summand in means.summands)


def _chunk(summand: Summand) -> int:
    """The units of one task."""
    least = min(_SMALLEST_CHUNK, _LONGEST_CHUNK_SECONDS / summand.seconds)
    return max(
        int(min(max(CHUNK_SECONDS / summand.seconds, least), LARGEST_CHUNK)) // summand.block, 1
    )


class _SummandChunks:
    """Each summand gets its share of the units of a group, which is no worse than drawing it."""

    def __init__(self, means: SampledPullback, units: int, seed: np.random.SeedSequence) -> None:
        self._summands, self._seed, self._factors = means.summands, seed, 1 + means.is_squared
        self.counts = [math.ceil(units * (s.bound / _total(means))) for s in means.summands]
        self._chunks = [
            -(-n // _chunk(s)) for n, s in zip(self.counts, means.summands, strict=True)
        ]
        self._starts = [0, *itertools.accumulate(self._chunks)]

    def sums(self, groups: int, options: Options) -> Iterator[list[np.ndarray]]:
        """For each group, the mean cotangent of each factor."""
        chunks, own = self._starts[-1], zip(self.counts, self._summands, strict=True)
        seconds = sum(count * summand.block * summand.seconds for count, summand in own) / chunks
        tasks, factors = range(groups * self._factors * chunks), list[np.ndarray]()
        parts = run_tasks(
            _SummandChunks._draw, self, tasks, options, seconds=seconds, label="gradient"
        )
        for index, part in enumerate(parts):
            if index % chunks:
                factors[-1] += part
            else:
                factors.append(part)
            if (index + 1) % (self._factors * chunks) == 0:
                yield factors
                factors = []

    def _draw(self, index: int) -> np.ndarray:
        rest, place = divmod(index, self._starts[-1])
        (group, factor), i = divmod(rest, self._factors), bisect.bisect(self._starts, place) - 1
        summand, chunk = self._summands[i], place - self._starts[i]
        rng = child_stream(child_seed(self._seed, 2 * i + factor), group * self._chunks[i] + chunk)
        count = min(_chunk(summand), self.counts[i] - chunk * _chunk(summand))
        return np.asarray(summand.sample(rng, count) / self.counts[i])
