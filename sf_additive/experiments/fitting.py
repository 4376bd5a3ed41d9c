"""Fit fields of a noise model, with intervals that hold at any number of shots.

A small share of the shots gives a rough fit, and from it one statistic for each field whose mean
moves with that field alone. The other shots bound those means. The interval of a field spans the
models whose means lie within the bounds.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares

from additive_core.error_bound import ErrorBound
from additive_core.results import RealEstimate, as_real, estimate
from sf_additive.experiments.counter import Counter
from sf_additive.experiments.marginals import marginals_of
from sf_additive.experiments.references import Computed, Reference, Setting, calculated
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Statistic
from sf_additive.model.noise import RANGES, NoiseModel

_PILOT_SHARE = 1 / 8
_MOST_PAIRS = 66
_STEP = 1e-4
_MOST_ITERATIONS = 12
# Fields whose effects are closer to parallel than this cannot be told apart.
_DEGENERATE = 1e-6
_ASSUMPTION = frozenset(["the fit's monotone response"])


def fit(
    counter_of: Callable[[NoiseModel], Counter],
    noise: NoiseModel,
    fields: Sequence[str],
    samples: Samples,
    setting: Setting,
) -> dict[str, RealEstimate]:
    """The fields' values, whose intervals hold together with a chance of 1 − delta."""
    delta, options = setting.options.delta, setting.options.part(0)
    rng = np.random.default_rng(options.seed_sequence())
    first = rng.binomial(samples.repeats, _PILOT_SHARE)
    pilot, main = (Samples.of(samples.patterns, n) for n in (first, samples.repeats - first))
    if pilot.shots < 2 or main.shots < 2:
        raise ValueError(f"samples holds {samples.shots} shots, which is too few for a fit.")
    # A fit asks the model for fewer than a million values, which share a hundredth of delta.
    setting = dataclasses.replace(setting, options=options.part(1, delta=delta * 1e-8))
    models = _Models(counter_of, noise, fields, setting)
    rough = _rough_fit(models, pilot)
    statistics = _tuned_statistics(models, rough, pilot, main.shots, delta)

    def means(values: np.ndarray) -> np.ndarray:
        return np.array([models.at(values).mean(statistic)[0] for statistic in statistics])

    observed = [statistic.observed(main) for statistic in statistics]
    centre = np.array([each.mean for each in observed])
    slack = np.array([2 * models.at(rough).mean(statistic)[1] for statistic in statistics])
    box = np.array([each.interval(0.99 * delta / len(fields)) for each in observed])
    box += np.outer(slack, [-1, 1])
    radii = np.abs(box - centre[:, None]).max(axis=1)
    tolerance = 0.02 * radii + slack / 8
    best, _ = _solve(means, centre, rough, models.largest, tolerance)
    if np.any(np.abs(means(best) - centre) > radii):
        warnings.warn(
            f"No values of {', '.join(fields)} within their range fit these samples. Another field "
            "or the circuit differs from the model: compare_samples shows where.",
            stacklevel=3,
        )
    errors = radii
    for corner in itertools.product(*box):
        start = np.clip(best + corner - centre, 0, models.largest)
        end, miss = _solve(means, np.array(corner), start, models.largest, tolerance)
        errors = np.maximum(errors, np.abs(end - best) + 2 * miss)
    errors = np.minimum(errors, np.maximum(best, models.largest - best))
    bounds = (ErrorBound(sampling=error, unproven=_ASSUMPTION) for error in errors)
    return {
        field: as_real(estimate(value, bound, delta, samples.shots, "moment-fit"))
        for field, value, bound in zip(fields, best, bounds, strict=True)
    }


class _Models:
    """The models that differ in the fitted fields, and the marginals that the fit looks at."""

    def __init__(
        self,
        counter_of: Callable[[NoiseModel], Counter],
        noise: NoiseModel,
        fields: Sequence[str],
        setting: Setting,
    ) -> None:
        self._counter_of, self._noise, self._setting = counter_of, noise, setting
        self.fields = fields
        brightness = 1.0 if "brightness" in fields else np.max(noise.brightness)
        largest = {**RANGES, "g2": 0.5 / max(brightness, 0.5)}
        if "g2" not in fields:
            largest["brightness"] = 0.5 / max(np.max(noise.g2), 0.5)
        self.largest = np.array([largest[field] for field in fields]) * (1 - 2e-16)
        self.start = np.where(np.isin(fields, ["g2", "dark_count"]), 0.02, 0.8 * self.largest)
        counter = self._counter(self.start)
        self._first = calculated(counter, setting)
        self._references: dict[bytes, Reference] = {self.start.tobytes(): self._first}
        singles, pairs, bins = marginals_of(counter, setting)
        wanted = singles, pairs[:_MOST_PAIRS], [] if setting.clicks else bins[:1]
        self.families = [family for each in wanted if (family := self._first.affordable(each))]
        if not self.families:
            raise counter.out_of_reach()
        # The step of a difference quotient, which has to outgrow the model's error.
        error = max(self._first.table(family[0])[1].max() for family in self.families)
        self.step = float(np.clip(math.sqrt(error), _STEP, 0.1))

    def at(self, values: np.ndarray) -> Reference:
        if (key := values.tobytes()) not in self._references:
            counter, first = self._counter(values), self._first
            self._references[key] = (
                first.of(counter)
                if isinstance(first, Computed)
                else calculated(counter, self._setting)
            )
        return self._references[key]

    def _counter(self, values: np.ndarray) -> Counter:
        changes = dict(zip(self.fields, values.tolist(), strict=True))
        return self._counter_of(dataclasses.replace(self._noise, **changes))


def _rough_fit(models: _Models, pilot: Samples) -> np.ndarray:
    """Least squares on the roots of the cells' chances, which all have about the same noise."""
    marginals = list(itertools.chain(*models.families))
    seen = np.concatenate([m.histogram(pilot.patterns, pilot.repeats).ravel() for m in marginals])

    def residuals(values: np.ndarray) -> np.ndarray:
        chances = np.concatenate([models.at(values).table(m)[0].ravel() for m in marginals])
        return np.asarray(np.sqrt(pilot.shots * chances + 0.5) - np.sqrt(seen + 0.5))

    limits = np.full(models.start.size, _STEP), models.largest
    settings = {
        "diff_step": max(models.step, 1e-3),
        "xtol": 1e-3,
        "ftol": 1e-3,
        "max_nfev": _MOST_ITERATIONS,
    }
    found = least_squares(residuals, np.clip(models.start, *limits), bounds=limits, **settings)
    return np.asarray(found.x)


def _tuned_statistics(
    models: _Models, rough: np.ndarray, pilot: Samples, shots: int, delta: float
) -> list[Statistic]:
    """Each family's score for each field, combined by generalised least squares.

    A statistic's range widens its interval as its variance does, so both are kept small.
    """
    steps = np.where(rough + models.step > models.largest, -models.step, models.step)
    here, nearby = models.at(rough), [models.at(rough + step) for step in np.diag(steps)]

    def score(marginal: Marginal, k: int) -> np.ndarray:
        chances = here.table(marginal)[0]
        slopes = (nearby[k].table(marginal)[0] - chances) / steps[k]
        values = slopes / (chances + 20 / shots)
        for axis in range(values.ndim if values.ndim > 1 else 0):  # One mode has its own family.
            values = values - np.tensordot(chances.sum(axis=1 - axis), values, (0, axis)).reshape(
                np.roll([1, -1], axis)
            )
        return np.asarray(values)

    scores = [
        Statistic([(marginal, score(marginal, k)) for marginal in family])
        for family in models.families
        for k in range(rough.size)
    ]
    base = np.array([here.mean(each)[0] for each in scores])
    slopes = np.array([[there.mean(each)[0] for there in nearby] for each in scores])
    slopes = (slopes - base[:, None]) / steps
    values = np.array([each.of(pilot.patterns) for each in scores])
    covariance = np.atleast_2d(np.cov(values, fweights=pilot.repeats))
    ranges = np.array([each.limits[1] - each.limits[0] for each in scores])
    covariance += np.diag(ranges**2 * math.log(2 / delta) / (4 * shots) + 1e-12)
    weighted = np.linalg.solve(covariance, slopes)
    information = slopes.T @ weighted
    _check_identifiable(information, models.fields)
    statistics = []
    for weights in np.linalg.solve(information, weighted.T):
        terms: dict[Marginal, np.ndarray] = {}
        for weight, each in zip(weights, scores, strict=True):
            for marginal, f in each.terms:
                terms[marginal] = terms.get(marginal, 0.0) + weight * f
        statistics.append(Statistic(list(terms.items())))
    return statistics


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
    means: Callable[[np.ndarray], np.ndarray],
    target: np.ndarray,
    start: np.ndarray,
    largest: np.ndarray,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Broyden's method from a unit Jacobian: the values, and how far they may be from the root.

    A field that its mean pushes beyond its range stays at the end of it.
    """
    values, jacobian, gap = start, np.eye(start.size), target - means(start)
    for _ in range(_MOST_ITERATIONS):
        free = ~(((values <= 0) & (gap < 0)) | ((values >= largest) & (gap > 0)))
        step = np.zeros(start.size)
        step[free] = np.linalg.lstsq(jacobian[np.ix_(free, free)], gap[free])[0]
        if np.all(np.abs(step) <= tolerance):
            return np.clip(values + step, 0, largest), np.abs(step)
        step = np.clip(values + step, 0, largest) - values
        if not step.any():
            break
        values = np.clip(values + step, 0, largest)
        before, gap = gap, target - means(values)
        jacobian += np.outer(before - gap - jacobian @ step, step) / (step @ step)
    return values, largest
