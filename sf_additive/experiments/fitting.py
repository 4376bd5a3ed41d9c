"""Fit fields of a noise model, with intervals that hold at any number of shots.

A small share of the shots chooses some statistics, and the other shots bound their means. These
combine into one mean for each field, which moves with that field alone. The interval of a field
spans the models whose means lie within the bounds.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares, linprog

from additive_core.errors import BudgetExceededError
from additive_core.results import ErrorBound, RealEstimate, as_real, estimate
from sf_additive.experiments.references import OUT_OF_REACH, PhotonCounter, Reference, calculated
from sf_additive.experiments.samples import Marginal, Moment, Observed, Samples, Statistic
from sf_additive.model.noise import RANGES, NoiseModel
from sf_additive.queries.light import Light

_PILOT_SHARE = 1 / 8
_MOST_PAIRS = 66
_STEP = 1e-4
_MOST_ITERATIONS = 40
# Fields whose effects are closer to parallel than this cannot be told apart.
_DEGENERATE = 1e-6
_ASSUMPTION = frozenset(["the fit's monotone response"])

OfNoise = Callable[[NoiseModel], Light]
# A function of the values of the fitted fields.
OfValues = Callable[[np.ndarray], np.ndarray]
# Values near the best ones, and statistics with what they showed.
Evidence = tuple[np.ndarray, Sequence[Statistic], list[Observed]]


class ModelFamily:
    """The models that differ in the fitted fields only."""

    def __init__(
        self, counter: PhotonCounter, light_of: OfNoise, noise: NoiseModel, fields: Sequence[str]
    ) -> None:
        self._light_of, self._noise, self.fields, self.step = light_of, noise, fields, _STEP
        self.delta, options = counter.options.delta, counter.options.part(0)
        self.rng = np.random.default_rng(options.seed_sequence())
        # A fit asks the model for fewer than a million values, which share a hundredth of delta.
        each = options.part(1, delta=self.delta / 1e8)
        self._counter = dataclasses.replace(counter, options=each)
        self.largest = self.limits(np.zeros(len(fields)))
        is_small = np.isin(fields, ["g2", "dark_count", "thermalization"])
        self.start = np.where(is_small, 0.02, 0.8 * self.largest)
        self._references: dict[bytes, Reference] = {}
        self._epsilons: dict[Marginal, float] = {}
        self.first = self.at(self.start)

    def at(self, values: np.ndarray) -> Reference:
        """All of them work out the marginals that the first can afford, as closely as it does."""
        if (key := values.tobytes()) not in self._references:
            changes = dict(zip(self.fields, self.clipped(values).tolist(), strict=True))
            light = self._light_of(dataclasses.replace(self._noise, **changes))
            self._references[key] = calculated(dataclasses.replace(self._counter, light=light))
            self._references[key].epsilons = self._epsilons
        return self._references[key]

    def means(self, statistics: Sequence[Statistic], part: int = 0) -> OfValues:
        """The models' means of these, or as `part` 1 their errors."""
        return lambda values: np.array([self.at(values).mean(each)[part] for each in statistics])

    def limits(self, values: np.ndarray) -> np.ndarray:
        """The largest value of each field. g2 times brightness is at most 1/2, and g2 gives way."""
        now = vars(self._noise) | dict(zip(self.fields, values, strict=True))
        g2, brightness = np.max(now["g2"]) * ("g2" not in self.fields), np.max(now["brightness"])
        tops = RANGES | {"brightness": 0.5 / max(g2, 0.5), "g2": 0.5 / np.clip(brightness, 0.5, 1)}
        return np.array([tops[field] * (1 - 2e-16) for field in self.fields])

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.clip(0, self.limits(values)))

    def outgrow(self, error: float) -> None:
        """The step of a difference quotient has to outgrow the model's error."""
        self.step = float(np.clip(math.sqrt(error), _STEP, 0.1))

    def slopes(self, function: OfValues, values: np.ndarray) -> np.ndarray:
        """Difference quotients, with the fields on the last axis."""
        steps = self.step * np.where(values + self.step > self.limits(values + self.step), -1, 1)
        changes = [function(values + move) - function(values) for move in np.diag(steps)]
        return np.asarray(np.stack(changes, axis=-1) / steps)

    def solve(
        self, means: OfValues, target: np.ndarray, start: np.ndarray, tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Broyden's method from a unit Jacobian: the values, and how far they may be from the root.

        A field that its mean pushes beyond its range stays at the end of it.
        """
        values, jacobian = self.clipped(start), np.eye(start.size)
        gap = target - means(values)
        for _ in range(_MOST_ITERATIONS):
            free = ~(((values <= 0) & (gap < 0)) | ((values >= self.limits(values)) & (gap > 0)))
            step = np.zeros(start.size)
            step[free] = np.linalg.lstsq(jacobian[np.ix_(free, free)], gap[free])[0]
            moved = self.clipped(values + step)
            if np.all(np.abs(step) <= tolerance):
                return moved, np.abs(step)
            if not (step := moved - values).any():
                break
            values, before, gap = moved, gap, target - means(moved)
            jacobian += np.outer(before - gap - jacobian @ step, step) / (step @ step)
        return values, np.full(start.size, np.inf)


def fit(models: ModelFamily, data: Sequence[Samples]) -> dict[str, RealEstimate]:
    """The fields' values, whose intervals hold together with a chance of 1 − delta.

    How histograms vary together is unknown, so each statistic is bounded on its own. That holds for
    any combination, even one that the data has chosen.
    """
    rough, statistics, observed = (_of_histograms if data[0].bins else _of_shots)(models, data)
    seen, slack = np.array([each.mean for each in observed]), 2 * models.means(statistics, 1)(rough)
    bounds = np.array([each.interval(0.99 * models.delta / len(observed)) for each in observed])
    widths = np.diff(bounds).ravel() / 2 + slack
    slopes = models.slopes(models.means(statistics), rough) / widths[:, None]
    weights = _narrowest(slopes, models.fields) / widths

    def means(values: np.ndarray) -> np.ndarray:
        return np.asarray(weights @ models.means(statistics)(values))

    centre = weights @ seen
    box = (weights @ bounds.mean(axis=1))[:, None] + np.outer(np.abs(weights) @ widths, [-1, 1])
    radii = np.abs(box - centre[:, None]).max(axis=1)
    tolerance = 0.02 * radii + np.abs(weights) @ slack / 8
    best, miss = models.solve(means, centre, rough, tolerance)
    if np.isinf(miss).any():
        raise _not_converged(models, best)
    if np.any(np.abs(means(best) - centre) > radii):
        warnings.warn(
            f"No values of {', '.join(models.fields)} within their range fit these samples. "
            "Another field or the circuit differs from the model: compare_samples shows where.",
            stacklevel=5,
        )
    errors = radii
    for corner in map(np.array, itertools.product(*box)):
        end, miss = models.solve(means, corner, best + corner - centre, tolerance)
        errors = np.maximum(errors, np.abs(end - best) + 2 * miss)
    errors = np.minimum(errors, np.maximum(best, models.largest - best))
    found = (ErrorBound(sampling=error, unproven=_ASSUMPTION) for error in errors)
    return {
        field: as_real(estimate(value, bound, models.delta, data[0].shots, "moment-fit"))
        for field, value, bound in zip(models.fields, best, found, strict=True)
    }


def _narrowest(slopes: np.ndarray, fields: Sequence[str]) -> np.ndarray:
    """For each field the weights w with the least Σ|w| that give it a slope of 1, and others 0."""
    _check_identifiable(slopes.T @ slopes, fields)
    scales = np.linalg.norm(slopes, axis=0)
    both_signs = np.hstack([slopes.T, -slopes.T]) / scales[:, None]
    sizes = np.ones(2 * len(slopes))
    found = np.array([linprog(sizes, A_eq=both_signs, b_eq=row).x for row in np.eye(len(fields))])
    return np.asarray(np.subtract(*np.hsplit(found, 2)) / scales[:, None])


def _of_shots(models: ModelFamily, data: Sequence[Samples]) -> Evidence:
    """Least squares on the roots of the cells' chances, and then the scores at that fit."""
    (pilot, main), counter = _split(data[0], models.rng), models.first.counter
    singles, pairs, bins = counter.marginals(pilot.repeats @ pilot.patterns / pilot.shots)
    wanted = singles, pairs[:_MOST_PAIRS], [] if counter.clicks else bins[:1]
    if not (families := [family for each in wanted if (family := models.first.affordable(each))]):
        raise BudgetExceededError(OUT_OF_REACH)
    seen = {m: m.histogram(pilot.patterns, pilot.repeats) for m in itertools.chain(*families)}
    models.outgrow(max(models.first.table(family[0])[1].max() for family in families))

    def gaps(values: np.ndarray) -> np.ndarray:
        """Between the cumulative distributions, in units in which 1 is far."""
        tables = ((models.at(values).table(m)[0], seen[m] / pilot.shots) for m in families[0])
        between = np.concatenate([np.cumsum(model - data) for model, data in tables])
        return np.asarray(between / (0.5 + 2 / math.sqrt(pilot.shots)))

    def residuals(values: np.ndarray) -> np.ndarray:
        roots = (
            np.sqrt(pilot.shots * models.at(values).table(m)[0] + 0.5) - np.sqrt(seen[m] + 0.5)
            for m in seen
        )
        return np.concatenate([*map(np.ravel, roots), math.sqrt(pilot.shots) * gaps(values) / 8])

    rough = _rough_fit(models, residuals, gaps)
    statistics = _tuned_statistics(models, families, rough, pilot)
    return rough, statistics, [each.observed(main) for each in statistics]


def _of_histograms(models: ModelFamily, data: Sequence[Samples]) -> Evidence:
    """The mean and the variance of each total, and least squares on those."""
    counter, moments, observed = models.first.counter, [], []
    for samples in data:
        pilot, main = _split(samples, models.rng)
        for members in samples.bins_and_sum:
            totals = pilot.patterns[:, members].sum(axis=1)
            cap = len(members) if counter.clicks else counter.cap(totals.max(), 1)
            marginal, centre = Marginal((members,), (cap,)), totals @ pilot.repeats / pilot.shots
            for order in range(1, models.first.affordable_order(marginal, 2) + 1):
                moments.append(Moment(marginal, centre, order))
                observed.append(moments[-1].observed(main))
    if not moments:
        raise BudgetExceededError(OUT_OF_REACH)
    means, errors = models.means(moments), models.means(moments, 1)(models.start)
    seen, is_mean = [each.mean for each in observed], [each.order == 1 for each in moments]
    noise = errors + [each.noise for each in observed]
    far = 4 * noise + [1.35 * math.sqrt(each.variance + 0.25) for each in observed]
    models.outgrow(errors.min())
    rough = _rough_fit(
        models,
        lambda values: (means(values) - seen) / noise,
        lambda values: ((means(values) - seen) / far)[is_mean],
    )
    return rough, moments, observed


def _split(samples: Samples, rng: np.random.Generator) -> tuple[Samples, Samples]:
    """The shots that choose the statistics, and the others."""
    first = rng.binomial(samples.repeats, _PILOT_SHARE)
    pilot, main = (Samples.of(samples.patterns, n) for n in (first, samples.repeats - first))
    if pilot.shots < 2 or main.shots < 2:
        raise ValueError(f"samples holds {samples.shots} shots, which is too few for a fit.")
    return pilot, main


def _rough_fit(models: ModelFamily, residuals: OfValues, gaps: OfValues) -> np.ndarray:
    """Least squares. A model with one of its `gaps` above 1 hardly overlaps the shots.

    Neither it nor one that saturates the detectors shows the way to them. So where a field cannot
    close the gaps at its slope, it first tries values over four decades.
    """
    start, reach = models.start, np.abs(models.slopes(gaps, models.start)).max(axis=0)
    for field, is_own in enumerate(np.eye(start.size, dtype=bool)):
        if np.abs(gaps(start)).max() > min(0.8, max(reach[field] * models.largest[field], 0.02)):
            scanned = models.largest[field] * np.logspace(-4, 0, 9)
            trials = [start, *(np.where(is_own, value, start) for value in scanned)]
            start = min(trials, key=lambda values: float(np.linalg.norm(gaps(values))))
    limits = np.full(start.size, _STEP), models.largest
    settings = {"diff_step": max(models.step, 1e-3), "xtol": 1e-3, "ftol": 1e-3}
    found = least_squares(
        residuals, np.clip(start, *limits), bounds=limits, max_nfev=_MOST_ITERATIONS, **settings
    )
    if not found.success or np.abs(gaps(found.x)).max() > 1:
        raise _not_converged(models, found.x)
    return models.clipped(found.x)


def _tuned_statistics(
    models: ModelFamily, families: Sequence[Sequence[Marginal]], rough: np.ndarray, pilot: Samples
) -> list[Statistic]:
    """Each family's score for each field, combined by generalised least squares.

    A statistic's range widens its interval as its variance does, so both are kept small.
    """
    shots = models.first.counter.shots - pilot.shots

    def score(marginal: Marginal, field: int) -> np.ndarray:
        chances = models.at(rough).table(marginal)[0]
        slopes = models.slopes(lambda values: models.at(values).table(marginal)[0], rough)
        values = slopes[..., field] / (chances + 20 / shots)
        if values.ndim > 1:  # What one mode tells alone belongs to its own family.
            values = values - chances.sum(axis=1) @ values
            values = values - (values @ chances.sum(axis=0))[:, None]
        return np.asarray(values)

    scores = [
        Statistic([(marginal, score(marginal, field)) for marginal in family])
        for family in families
        for field in range(rough.size)
    ]
    slopes = models.slopes(models.means(scores), rough)
    on_pilot = np.array([each.of(pilot.patterns) for each in scores])
    covariance = np.atleast_2d(np.cov(on_pilot, fweights=pilot.repeats))
    ranges = np.array([each.limits[1] - each.limits[0] for each in scores])
    covariance += np.diag(ranges**2 * math.log(2 / models.delta) / (4 * shots) + 1e-12)
    weighted = np.linalg.solve(covariance, slopes)
    _check_identifiable(information := slopes.T @ weighted, models.fields)
    return [Statistic.sum_of(row, scores) for row in np.linalg.solve(information, weighted.T)]


def _check_identifiable(information: np.ndarray, fields: Sequence[str]) -> None:
    for field, size in zip(fields, information.diagonal(), strict=True):
        if not size > _DEGENERATE**2:
            raise ValueError(f"The marginals of these samples do not depend on {field}.")
    scale = np.sqrt(information.diagonal())
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    if values[0] < _DEGENERATE:
        names = " and ".join(np.array(fields)[np.abs(axes[:, 0]) > 0.1])
        raise ValueError(
            f"{names} change these samples in the same way. Fit one of them, and give the other "
            "in noise_model."
        )


def _not_converged(models: ModelFamily, values: np.ndarray) -> ValueError:
    last = ", ".join(f"{f}={value:.3g}" for f, value in zip(models.fields, values, strict=True))
    return ValueError(
        f"The fit has not converged: it ends at {last}, which does not describe these samples. "
        "Check the program and the other fields with compare_samples, or fit other fields."
    )
