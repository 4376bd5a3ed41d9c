"""Run a case over many seeds, and set what happened beside what was promised."""

import dataclasses
import math

import numpy as np

from additive_core.options import Options
from additive_core.sampling.mean import estimate_mean
from tests.calibration import (
    gradient_cases,
    imperfect_cases,
    kerr_cases,
    photonic_cases,
    qubit_cases,
)

DELTA = 0.2
SAMPLERS = imperfect_cases.CASES | photonic_cases.CASES | kerr_cases.CASES | qubit_cases.CASES
QUERIES = photonic_cases.COMPOSITE | qubit_cases.ROULETTE | gradient_cases.QUERIES
NAMES = [*SAMPLERS, *QUERIES]


@dataclasses.dataclass
class Calibration:
    """
    Attributes:
        misses: The share of runs that lie outside their error.
        looseness: The mean error bar over the root-mean-square error.
        bias: The distance of the mean from the truth, in standard errors.
        moment: The measured second moment over its proven bound, and its standard error.
        signal: The true value over the error bar.
    """

    misses: float
    looseness: float
    bias: float
    signal: float
    moment: tuple[float, float] | None = None

    @property
    def passed(self):
        within = self.moment is None or self.moment[0] <= 1 + 1e-9 + 4 * self.moment[1]
        return self.misses < DELTA and self.bias < 4.5 and self.signal > 3 and within


def calibrate(name, seeds):
    sampler = None
    if name in SAMPLERS:
        sampler, exact = SAMPLERS[name]()
        epsilon = np.abs(exact).max() / 10

        def run(options):
            return estimate_mean(sampler, options)
    else:
        run, exact = QUERIES[name]()
        epsilon = np.abs(exact).max() / 4

    options = Options(epsilon=epsilon, delta=DELTA, method="sample", progress=False)
    results = [run(dataclasses.replace(options, seed=seed)) for seed in range(seeds)]
    offsets = np.array([np.asarray(result) - exact for result in results]).reshape(seeds, -1)
    distances, errors = np.abs(offsets).max(axis=1), np.array([r.error for r in results])
    looseness = errors.mean() / max(math.sqrt(np.mean(distances**2)), 1e-12)
    measured = Calibration(
        np.mean(distances > errors), looseness, _bias(offsets), np.abs(exact).max() / errors.mean()
    )
    if sampler is not None:
        measured.bias, measured.moment = _of_raw_samples(sampler, exact, 2000 * seeds)
    return measured


def _of_raw_samples(sampler, exact, count):
    """Soft truncation shrinks an estimate on purpose, so bias is looked for before it."""
    rng, means, squares = np.random.default_rng(0), [], []
    for _ in range(40):
        if hasattr(sampler, "draw_table"):
            values, spread = sampler.draw_table(rng, count // 40)
            means.append(spread(values) / len(values))
        else:
            values = sampler.draw(rng, count // 40)
            values = values if sampler.is_complex else values.real
            means.append(values.mean(axis=0))
        squares.append(np.mean(np.abs(values) ** 2, axis=0).ravel() / sampler.second_moment)
    means = np.array(means) if sampler.is_complex else np.real(means)
    # The batches are pooled first: the largest entry of each is biased, however many there are.
    moments, noise = np.mean(squares, axis=0), np.std(squares, axis=0) / math.sqrt(40)
    worst = np.argmax(moments - 4 * noise)
    moment = float(moments[worst]), float(noise[worst])
    return _bias((means - exact).reshape(40, -1), sampler.bias.total), moment


def _bias(offsets, allowed=0.0):
    noise = offsets.std(axis=0, ddof=1) / math.sqrt(len(offsets))
    return float(np.max(np.maximum(np.abs(offsets.mean(axis=0)) - allowed, 0) / (noise + 1e-12)))
