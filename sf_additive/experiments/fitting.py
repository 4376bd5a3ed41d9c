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

from additive_core.error_bound import ErrorBound
from additive_core.results import RealEstimate, as_real, estimate
from sf_additive.experiments.counter import PhotonCounter, Setting
from sf_additive.experiments.histogram import BinnedShots
from sf_additive.experiments.marginals import binned_marginal, marginals_of
from sf_additive.experiments.references import ComputedReference, Reference, calculated
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Moment, Statistic
from sf_additive.model.noise import RANGES, NoiseModel

_PILOT_SHARE = 1 / 8
_MOST_PAIRS = 66
_STEP = 1e-4
_MOST_ITERATIONS = 40
# Fields whose effects are closer to parallel than this cannot be told apart.
_DEGENERATE = 1e-6
_ASSUMPTION = frozenset(["the fit's monotone response"])

# A function of the values of the fitted fields.
OfValues = Callable[[np.ndarray], np.ndarray]


class ModelFamily:
    """The models that differ in the fitted fields only."""

    def __init__(
        self,
        counter_of: Callable[[NoiseModel], PhotonCounter],
        noise: NoiseModel,
        fields: Sequence[str],
        setting: Setting,
    ) -> None:
        self._counter_of, self._noise, self.fields = counter_of, noise, fields
        self.delta, options = setting.options.delta, setting.options.part(0)
        self.rng = np.random.default_rng(options.seed_sequence())
        # A fit asks the model for fewer than a million values, which share a hundredth of delta.
        self.setting = dataclasses.replace(setting, options=options.part(1, delta=self.delta / 1e8))
        largest = dict(RANGES)  # g2 times brightness is at most 1/2.
        for one, other in itertools.permutations(("g2", "brightness")):
            if other not in fields:
                largest[one] = 0.5 / max(np.max(getattr(noise, other)), 0.5)
        self.largest = np.array([largest[field] for field in fields]) * (1 - 2e-16)
        is_small = np.isin(fields, ["g2", "dark_count", "thermalization"])
        self.start = np.where(is_small, 0.02, 0.8 * self.largest)
        self.counter = self._counter(self.start)
        self.first = calculated(self.counter, self.setting)
        self._references: dict[bytes, Reference] = {self.start.tobytes(): self.first}

    def at(self, values: np.ndarray) -> Reference:
        if (key := values.tobytes()) not in self._references:
            plan = self.first.epsilons if isinstance(self.first, ComputedReference) else None
            self._references[key] = calculated(self._counter(values), self.setting, plan)
        return self._references[key]

    def limits(self, values: np.ndarray) -> np.ndarray:
        """The largest value of each field, where that of g2 follows a fitted brightness."""
        brightness = dict(zip(self.fields, values, strict=True)).get("brightness", 0.0)
        most = 0.5 / np.clip(brightness, 0.5, 1) * (1 - 2e-16)
        return np.array(
            [
                min(top, most) if f == "g2" else top
                for f, top in zip(self.fields, self.largest, strict=True)
            ]
        )

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.clip(0, self.limits(values)))

    def slopes(self, function: OfValues, values: np.ndarray, step: float) -> np.ndarray:
        """Difference quotients, with the fields on the last axis."""
        steps = np.where(values + step > self.limits(values + step), -step, step)
        changes = [function(values + move) - function(values) for move in np.diag(steps)]
        return np.asarray(np.stack(changes, axis=-1) / steps)

    def _counter(self, values: np.ndarray) -> PhotonCounter:
        changes = dict(zip(self.fields, self.clipped(values).tolist(), strict=True))
        return self._counter_of(dataclasses.replace(self._noise, **changes))


@dataclasses.dataclass(frozen=True)
class _Evidence:
    """One mean for each field, with the bounds that the shots put on them.

    Attributes:
        rough: Values near the best ones.
        means: The models' means.
        centre: Those of the shots.
        box: The lowest and the highest that each can be.
        slack: Twice the error of a model's mean.
    """

    rough: np.ndarray
    means: OfValues
    centre: np.ndarray
    box: np.ndarray
    slack: np.ndarray


def fit(models: ModelFamily, data: Samples | Sequence[BinnedShots]) -> dict[str, RealEstimate]:
    """The fields' values, whose intervals hold together with a chance of 1 − delta."""
    found = _of_shots(models, data) if isinstance(data, Samples) else _of_histograms(models, data)
    box, centre = found.box + np.outer(found.slack, [-1, 1]), found.centre
    radii = np.abs(box - centre[:, None]).max(axis=1)
    tolerance = 0.02 * radii + found.slack / 8
    best, miss = _solve(models, found.means, centre, found.rough, tolerance)
    if np.isinf(miss).any():
        raise _not_converged(models, best)
    if np.any(np.abs(found.means(best) - centre) > radii):
        warnings.warn(
            f"No values of {', '.join(models.fields)} within their range fit these samples. "
            "Another field or the circuit differs from the model: compare_samples shows where.",
            stacklevel=5,
        )
    errors = radii
    for corner in map(np.array, itertools.product(*box)):
        end, miss = _solve(models, found.means, corner, best + corner - centre, tolerance)
        errors = np.maximum(errors, np.abs(end - best) + 2 * miss)
    errors = np.minimum(errors, np.maximum(best, models.largest - best))
    bounds = (ErrorBound(sampling=error, unproven=_ASSUMPTION) for error in errors)
    return {
        field: as_real(estimate(value, bound, models.delta, models.setting.shots, "moment-fit"))
        for field, value, bound in zip(models.fields, best, bounds, strict=True)
    }


def _of_shots(models: ModelFamily, samples: Samples) -> _Evidence:
    """Least squares on the roots of the cells' chances, and then the scores at that fit."""
    (pilot, main), setting = _split(samples, models.rng), models.setting
    counts = pilot.repeats @ pilot.patterns / pilot.shots
    singles, pairs, bins = marginals_of(models.counter, setting, counts)
    wanted = singles, pairs[:_MOST_PAIRS], [] if setting.clicks else bins[:1]
    if not (families := [family for each in wanted if (family := models.first.affordable(each))]):
        raise models.counter.out_of_reach()
    seen = {m: m.histogram(pilot.patterns, pilot.repeats) for m in itertools.chain(*families)}
    # The step of a difference quotient has to outgrow the model's error.
    step = _step(max(models.first.table(family[0])[1].max() for family in families))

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

    rough = _rough_fit(models, residuals, gaps, step)
    statistics = _tuned_statistics(models, families, rough, step, pilot)
    observed = [statistic.observed(main) for statistic in statistics]
    return _Evidence(
        rough,
        lambda values: np.array([models.at(values).mean(each)[0] for each in statistics]),
        np.array([each.mean for each in observed]),
        np.array([each.interval(0.99 * models.delta / rough.size) for each in observed]),
        np.array([2 * models.at(rough).mean(each)[1] for each in statistics]),
    )


def _of_histograms(models: ModelFamily, data: Sequence[BinnedShots]) -> _Evidence:
    """The mean and the variance of each total, combined so that the bounds are the narrowest.

    How the histograms vary together is unknown, so each moment is bounded on its own. That holds
    for any combination, even one that the data has chosen.
    """
    moments, observed = [], []
    for binned in data:
        pilot, main = _split(binned.samples, models.rng)
        for members in binned.totals:
            marginal = binned_marginal(models.counter, models.setting, (members,), pilot)
            centre = Moment(marginal, 0.0, 1).statistic.observed(pilot).mean
            if both := models.first.affordable_moments(marginal, centre, 2):
                moments += both
                observed += [moment.statistic.observed(main) for moment in both]
    if not moments:
        raise models.counter.out_of_reach()

    def means(values: np.ndarray, part: int = 0) -> np.ndarray:
        return np.array([models.at(values).moment(each)[part] for each in moments])

    seen = np.array([each.mean for each in observed])
    box = np.array([each.interval(0.99 * models.delta / len(moments)) for each in observed])
    radii = np.abs(box - seen[:, None]).max(axis=1) + 2 * means(models.start, 1)
    is_mean, step = [each.order == 1 for each in moments], _step(means(models.start, 1).min())
    far = radii + [1.35 * math.sqrt(each.variance + 0.25) for each in observed]
    rough = _rough_fit(
        models,
        lambda values: (means(values) - seen) / radii,
        lambda values: ((means(values) - seen) / far)[is_mean],
        step,
    )
    slopes = models.slopes(means, rough, step) / radii[:, None]
    _check_identifiable(slopes.T @ slopes, models.fields)
    # The weights w with the least Σ|w|, among those that leave one field a slope of 1 and others 0.
    both_signs, scales = np.vstack([slopes, -slopes]), np.linalg.norm(slopes, axis=0)
    found = [
        linprog(np.ones(2 * len(moments)), A_eq=(both_signs / scales).T, b_eq=field).x
        for field in np.eye(rough.size)
    ]
    weights = np.subtract(*np.hsplit(np.array(found), 2)) / np.outer(scales, radii)
    centre, widths = weights @ box.mean(axis=1), np.abs(weights) @ np.diff(box) / 2
    return _Evidence(
        rough,
        lambda values: weights @ means(values),
        weights @ seen,
        centre[:, None] + widths * [-1, 1],
        2 * np.abs(weights) @ means(rough, 1),
    )


def _split(samples: Samples, rng: np.random.Generator) -> tuple[Samples, Samples]:
    """The shots that choose the statistics, and the others."""
    first = rng.binomial(samples.repeats, _PILOT_SHARE)
    pilot, main = (Samples.of(samples.patterns, n) for n in (first, samples.repeats - first))
    if pilot.shots < 2 or main.shots < 2:
        raise ValueError(f"samples holds {samples.shots} shots, which is too few for a fit.")
    return pilot, main


def _step(error: float) -> float:
    return float(np.clip(math.sqrt(error), _STEP, 0.1))


def _rough_fit(models: ModelFamily, residuals: OfValues, gaps: OfValues, step: float) -> np.ndarray:
    """Least squares. A model with one of its `gaps` above 1 hardly overlaps the shots.

    Neither it nor one that saturates the detectors shows the way to them. So where a field cannot
    close the gaps at its slope, it first tries values over four decades.
    """
    start, reach = models.start, np.abs(models.slopes(gaps, models.start, step)).max(axis=0)
    for field, is_own in enumerate(np.eye(start.size, dtype=bool)):
        if np.abs(gaps(start)).max() > min(0.8, max(reach[field] * models.largest[field], 0.02)):
            scanned = models.largest[field] * np.logspace(-4, 0, 9)
            trials = [start, *(np.where(is_own, value, start) for value in scanned)]
            start = min(trials, key=lambda values: float(np.linalg.norm(gaps(values))))
    limits = np.full(start.size, _STEP), models.largest
    settings = {"diff_step": max(step, 1e-3), "xtol": 1e-3, "ftol": 1e-3}
    found = least_squares(
        residuals, np.clip(start, *limits), bounds=limits, max_nfev=_MOST_ITERATIONS, **settings
    )
    if not found.success or np.abs(gaps(found.x)).max() > 1:
        raise _not_converged(models, found.x)
    return models.clipped(found.x)


def _tuned_statistics(
    models: ModelFamily,
    families: Sequence[Sequence[Marginal]],
    rough: np.ndarray,
    step: float,
    pilot: Samples,
) -> list[Statistic]:
    """Each family's score for each field, combined by generalised least squares.

    A statistic's range widens its interval as its variance does, so both are kept small.
    """
    shots = models.setting.shots - pilot.shots

    def score(marginal: Marginal, field: int) -> np.ndarray:
        chances = models.at(rough).table(marginal)[0]
        slopes = models.slopes(lambda values: models.at(values).table(marginal)[0], rough, step)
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
    slopes = models.slopes(
        lambda values: np.array([models.at(values).mean(each)[0] for each in scores]), rough, step
    )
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


def _solve(
    models: ModelFamily,
    means: OfValues,
    target: np.ndarray,
    start: np.ndarray,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Broyden's method from a unit Jacobian: the values, and how far they may be from the root.

    A field that its mean pushes beyond its range stays at the end of it.
    """
    values, jacobian = models.clipped(start), np.eye(start.size)
    gap = target - means(values)
    for _ in range(_MOST_ITERATIONS):
        free = ~(((values <= 0) & (gap < 0)) | ((values >= models.limits(values)) & (gap > 0)))
        step = np.zeros(start.size)
        step[free] = np.linalg.lstsq(jacobian[np.ix_(free, free)], gap[free])[0]
        moved = models.clipped(values + step)
        if np.all(np.abs(step) <= tolerance):
            return moved, np.abs(step)
        if not (step := moved - values).any():
            break
        values, before, gap = moved, gap, target - means(moved)
        jacobian += np.outer(before - gap - jacobian @ step, step) / (step @ step)
    return values, np.full(start.size, np.inf)


def _not_converged(models: ModelFamily, values: np.ndarray) -> ValueError:
    last = ", ".join(f"{f}={value:.3g}" for f, value in zip(models.fields, values, strict=True))
    return ValueError(
        f"The fit has not converged: it ends at {last}, which does not describe these samples. "
        "Check the program and the other fields with compare_samples, or fit other fields."
    )
