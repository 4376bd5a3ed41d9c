"""What a method offers for a `Gradient`: the value with its derivatives by the light.

A method's `pullback` takes the query and gives an `ExactPullback` or a `SampledPullback`, or raises
`Declined`. It never sees a gate or a parameter: one reverse pass leads from its cotangent to those.

A sampled gradient is a plain mean, which is unbiased. The mean is linear, so the slopes of many
samples are added before that pass. Bounded samples need one pass and Bernstein's inequality. The
others take a pass for each of a few groups.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from additive_core import costs
from additive_core.errors import round_up
from additive_core.options import Options, child_stream
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, Estimate, estimate
from additive_core.routes import Declined, Exact, Randomized, Route, Stage
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from additive_core.sampling.bounds import Confidence
from additive_core.sampling.groups import Groups
from additive_core.sampling.mean import CHUNK_SECONDS
from additive_core.sampling.samplers import LARGEST_CHUNK, MOST_SAMPLES
from sf_additive.model.network.reading import Carried, Reading
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# No piece of an exact sum adds up more points than this.
_LARGEST_PIECE = 2**18
# The error of a sum over points, from the relative rounding of adding them up.
Bias = Callable[[float], ErrorBound]
_SMALLEST_CHUNK = 1024
_LONGEST_CHUNK_SECONDS = 25 * costs.TASK_SECONDS
# Under `samples`, this many passes are made even where they take longer than the samples.
_FEW_GROUPS = 9
# Under `epsilon`, the plain mean may lie this share of the radius from the groups' centre.
_LEEWAY = 0.05


class Summand:
    """A part of a query that is a mean over points, which are drawn or listed.

    Attributes:
        bound: A bound on the root mean square of one point's value, which sets its share of them.
        seconds, listed_seconds: The rough time of one point that is drawn, and of one listed.
        block: The points that make one independent sample.
        batch: The most samples that are drawn at once.
        grid: The number of points in the exact sum.
        pieces: The exact sum is done in this many pieces.
    """

    bound: float
    seconds: float
    listed_seconds: float
    block = 1
    batch: int
    grid: int
    pieces: int

    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        """Add the cotangents of `count` independent samples. Each point gives one."""
        raise NotImplementedError

    def add_piece(self, sums: np.ndarray, index: int) -> None:
        """Add the cotangent of one piece of the grid. Those of all add up to the exact mean."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class ExactPullback:
    """A deterministic computation of the cotangent of some `light`.

    Attributes:
        compute: Gives it, and a bound on the error of the value and of every derivative by a
            parameter.
    """

    light: Carried
    seconds: float
    compute: Callable[[Options], tuple[np.ndarray, ErrorBound]]

    @classmethod
    def summed(cls, light: Carried, rows: int, parts: Sequence[Summand], bias: Bias) -> Self:
        """The sum over all points of `parts`, which give that many `rows`."""
        if any(part.grid > 2**60 for part in parts):
            raise Declined("Its sum has more than 2⁶⁰ terms.", True)
        times = [p.grid * p.listed_seconds + costs.seconds(calls=50 * p.pieces) for p in parts]
        additions = sum(part.pieces + min(part.grid, _LARGEST_PIECE) for part in parts)

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            total = light.zeros(rows)
            for part, seconds in zip(parts, times, strict=True):
                job, pieces, each = (light, rows, part), range(part.pieces), seconds / part.pieces
                found = run_tasks(_piece, job, pieces, options, seconds=each, label="gradient")
                total += sum(found)
            return total, bias(additions * UNIT_ROUNDOFF)

        return cls(light, math.fsum(times), compute)


@dataclasses.dataclass(frozen=True)
class SampledPullback:
    """The cotangent of some `light` as the sum of the means of `summands`, or that `squared`.

    Attributes:
        bias: The error of one sample, as computed.
        deviation: A bound on the root mean square of one sample, of the value or of any derivative
            by a parameter.
        bound: The same for its modulus.
        constant: It is added to the value.
    """

    light: Carried
    summands: Sequence[Summand]
    bias: ErrorBound
    deviation: float
    bound: float = math.inf
    is_squared: bool = False
    constant: complex = 0j

    def bias_with(self, adding: float) -> ErrorBound:
        """`bias`, with this relative rounding of adding the samples up."""
        scale = self.deviation if math.isinf(self.bound) else self.bound
        return self.bias + ErrorBound(round_off=adding * scale)

    @classmethod
    def of_reading(
        cls,
        reading: Reading,
        summands: Sequence[Summand],
        rate: float,
        relative: ErrorBound,
        is_squared: bool = False,
    ) -> Self:
        """A summand's derivative is at most `rate` times its `bound`, and its bias `relative`."""
        total = sum(summand.bound for summand in summands)
        deviation = total**2 * max(2 * rate, 1.0) if is_squared else total * max(rate, 1.0)
        rounding = ErrorBound(round_off=total * reading.rounding(reading.error))
        bias = 4 * deviation * relative + rounding
        return cls(reading, summands, bias, deviation, is_squared=is_squared)


def squared(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cotangent of a squared modulus, from two estimates of that of the amplitude."""
    product = (first[:, 0] @ second + second[:, 0] @ first)[None]
    product[0, 0] /= 2
    return np.asarray(product)


def _piece(job: tuple[Carried, int, Summand], index: int) -> np.ndarray:
    light, rows, part = job
    part.add_piece(sums := light.zeros(rows), index)
    return sums


def real_rows(values: np.ndarray, rows: int) -> np.ndarray:
    """The real parts, and then the imaginary ones if there are that many `rows`."""
    return np.concatenate([values.real, values.imag])[:rows]


def batch_of(count: int, step: int, index: int) -> range:
    """One of the batches of up to `step` that cover `count`."""
    return range(index * step, min((index + 1) * step, count))


@dataclasses.dataclass(frozen=True)
class Pullback(Route[Gradient]):
    """The route to a gradient by a method's `pullback`."""

    name: str
    pullback: Callable[[Gradient], ExactPullback | SampledPullback]
    stage: Stage = Stage.EXACT
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact | Randomized]:
        if self.stage is Stage.SAMPLED and query.samples == 0:
            raise Declined("A quotient or a square of its samples would be biased.")
        if isinstance(found := self.pullback(query), SampledPullback):
            yield _sampled(self.name, query, found, options)
            return

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            cotangent, error = found.compute(options)
            jets, rounding = found.light.pull_back(cotangent)
            return query.jet(jets), query.jet_gain * (error + rounding)

        yield Exact(self.name, found.seconds + query.rows * found.light.seconds, compute)


def _sampled(name: str, query: Gradient, found: SampledPullback, options: Options) -> Randomized:
    """The way that is quickest for `epsilon`, or tightest for the `samples` of the query."""
    if not found.summands:
        raise Declined("The value is the same at all parameters.")
    budget, epsilon = min(options.max_samples, MOST_SAMPLES), options.epsilon / query.jet_gain
    entries = query.rows * (1 + query.light.point.parameters)
    log_odds = Confidence(options.delta, entries).log_odds
    ways = [way := _Sampling(query, found, log_odds, None, budget)]
    if math.isinf(found.bound):
        held = (g for g in Groups.choices(log_odds) if (g.count - 1) * entries <= MAX_TABLE_ENTRIES)
        ways = [_Sampling(query, found, log_odds, groups, budget) for groups in held]
    if query.samples is None:
        fitting = [way for way in ways if way.needed(epsilon) * way.block <= budget]
        way = min(fitting or ways, key=lambda way: way.seconds(way.needed(epsilon)))
        units = way.needed(epsilon)
    else:
        units = max(query.samples // way.block, 1)
        most = min(max(units * way.unit_seconds / way.pass_seconds, _FEW_GROUPS), units)
        way = min((way for way in ways if way.passes <= most), key=lambda way: way.noise(units))
    affordable = None
    if (samples := units * way.block) > budget:
        way = min(ways, key=lambda way: way.noise(budget))
        affordable = way.noise(max(budget // way.block, 1)) + way.bias.total
        affordable = round_up(1.1 * query.jet_gain * affordable)
    run = functools.partial(way.run, name, units)
    return Randomized(name, way.seconds(units), samples, run, affordable)


class _Sampling:
    """One way to bound the mean of independent units, each of `block` points.

    Each summand gets its share of the units of a group, which is no worse than drawing it.
    """

    def __init__(
        self, query: Gradient, found: SampledPullback, odds: float, groups: Groups | None, most: int
    ) -> None:
        """`odds` are logarithmic, as for `groups`, and the run draws at `most` so many points."""
        self._query, self._found, self._groups = query, found, groups
        bounds, times = np.transpose([(each.bound, each.seconds) for each in found.summands])
        self._shares, self.passes = bounds / bounds.sum(), groups.count if groups else 1
        self.block = 2 if found.is_squared else found.summands[0].block
        self.unit_seconds = self.block * float(self._shares @ times)
        self.pass_seconds = query.rows * found.light.seconds
        least = min(_SMALLEST_CHUNK * bounds.size, _LONGEST_CHUNK_SECONDS / times.mean())
        units = max(CHUNK_SECONDS / self.unit_seconds, least / self.block)
        self._chunk = max(min(units, LARGEST_CHUNK / self.block), 1)
        # A bounded sample lies within twice its bound of the mean.
        self._root = found.deviation * (groups.radius if groups else math.sqrt(2 * odds))
        self._linear = 0.0 if groups else 4 / 3 * found.bound * odds
        # Adding rounds within a chunk, and over the chunks.
        additions = LARGEST_CHUNK + bounds.size + most / self._chunk
        self.bias = found.bias_with(additions * UNIT_ROUNDOFF)

    def seconds(self, units: float) -> float:
        setup = self.pass_seconds + costs.seconds(calls=100 * self._shares.size)
        return units * self.unit_seconds + self.passes * setup

    def noise(self, units: float) -> float:
        return self._root / math.sqrt(units) + self._linear / units

    def needed(self, epsilon: float) -> float:
        left = (0.999 * epsilon - self.bias.total) / (1 + _LEEWAY * bool(self._groups))
        if not left > 0:
            return math.inf
        root = (self._root + math.hypot(self._root, math.sqrt(4 * self._linear * left))) / left / 2
        return float(max(np.ceil(root * root / self.passes), 1) * self.passes)

    def run(self, name: str, units: float, options: Options) -> Estimate:
        query, found, each = self._query, self._found, math.ceil(units / self.passes)
        counts, chunks = np.ceil(each * self._shares).astype(int), math.ceil(each / self._chunk)
        factors, rows = 1 + found.is_squared, max(query.rows, 2 * found.is_squared)
        job = found, rows, counts.tolist(), chunks, options.seed_sequence()
        tasks, seconds = self.passes * factors * chunks, each * self.unit_seconds / factors / chunks
        parts = run_tasks(_chunk, job, range(tasks), options, seconds=seconds, label="gradient")
        jets, rounding = [], NO_ERROR
        with contextlib.closing(parts):
            for _ in range(self.passes):
                means = [sum(itertools.islice(parts, chunks), np.zeros(())) for _ in range(factors)]
                cotangent = squared(*means) if found.is_squared else means[0]
                cotangent[:2, 0] += [found.constant.real, found.constant.imag][: len(cotangent)]
                jet, own = found.light.pull_back(cotangent)
                jets.append(jet)
                rounding = max(rounding, own, key=lambda error: error.total)
        answer, noise = np.mean(jets, axis=0), self.noise(each * self.passes)
        if self._groups:
            centre = self._groups.centre(np.array(jets), noise / self._groups.radius)
            if query.samples is None:
                answer = np.clip(answer, centre - _LEEWAY * noise, centre + _LEEWAY * noise)
            noise += float(np.abs(answer - centre).max())
        error = query.jet_gain * (ErrorBound(sampling=noise) + self.bias + rounding)
        drawn = int(counts.sum()) * self.block * self.passes
        return estimate(query.jet(answer), error, options.delta, drawn, name)


def _chunk(
    job: tuple[SampledPullback, int, list[int], int, np.random.SeedSequence], index: int
) -> np.ndarray:
    """One of so many `chunks` in a row, which add up to the mean of `counts` of the summands."""
    found, rows, counts, chunks, seed = job
    total, rng, place = found.light.zeros(rows), child_stream(seed, index), index % chunks
    for summand, count in zip(found.summands, counts, strict=True):
        sums = found.light.zeros(rows)
        stop = count * (place + 1) // chunks
        for start in range(count * place // chunks, stop, summand.batch):
            check_stopped()
            summand.add_drawn(sums, rng, min(summand.batch, stop - start))
        total += sums / count
    return total
