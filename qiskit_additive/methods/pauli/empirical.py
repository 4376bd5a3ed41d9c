"""Roulette with an error from the spread of its runs, for `certify=False`. It is no proof.

The proven variance takes every string to be worth ±1, and most are worth nearly 0. The mean of the
runs is still unbiased, so where it knows nothing, their spread shows that.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate, estimate
from additive_core.routes import Declined, Offer, Randomized, Stage
from qiskit_additive.method import Method, one_sum
from qiskit_additive.methods.pauli.driver import WORK_PER_CALL, Propagator
from qiskit_additive.methods.pauli.kernels import PEAK, WORK
from qiskit_additive.methods.pauli.roulette import (
    FEWEST_TERMS,
    REFINEMENT,
    Pilot,
    first_pilot,
    outcomes_of,
    run_pilot,
)
from qiskit_additive.queries import ReducedExpectation

NAME = "empirical roulette"
# The spread of fewer runs says too little about their tails.
FEWEST_RUNS = 32
# The counted time of all runs together, where `max_seconds` sets none.
DEFAULT_SECONDS = 60.0
# A run is thinned at this multiple of its pilot's terms.
THINNED_PEAK = 16


class EmpiricalRoulette(Method[ReducedExpectation]):
    """It stops at epsilon, or else at the end of its budget, with whatever error it has then."""

    name, serves, needs, stage = NAME, ReducedExpectation, (one_sum,), Stage.UNPROVEN

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        if not options.epsilon:
            raise Declined("An estimate needs a positive epsilon.")
        if len(query.register.operations.projectors):
            raise Declined("A ratio by the acceptance needs parts that meet their precision.")
        terms = max(query.most_terms(options), FEWEST_TERMS)
        pilot = first_pilot(query, terms, options)
        if (runs := _affordable_runs(pilot, options)) < 2 * FEWEST_RUNS:
            raise Declined("The budget pays for too few runs to tell their spread.")
        run = functools.partial(_estimated, pilot, terms)
        yield Randomized(NAME, runs * pilot.seconds, runs * pilot.peak, run)


class Thinning(Propagator):
    """A run that never outgrows its memory, though the sizes of runs have a heavy tail.

    Where it would, its threshold doubles and all its terms play roulette, which adds no bias.
    """

    def _next_step(self, most_work: float) -> int:
        space, tally, most = self._space, self._tally, self._most_terms
        if space.count > space.most_terms:
            self._space = space = space.grown(min(4 * space.count, most))
        end, pause = len(self._run.program.steps), tally[WORK] + WORK_PER_CALL
        step = space.advance(self._step, end, max(space.most_terms, space.count), pause, tally)
        threshold, rng = space.run.threshold, np.random.default_rng([self._run.seed, step])
        while space.count > most:
            threshold, values = 2 * threshold, space.coefficients[: space.count]
            kept = np.flatnonzero(rng.random(space.count) * threshold < np.abs(values))
            sizes = np.maximum(np.abs(values[kept]), threshold)
            space.load(space.words[:, kept], np.copysign(sizes, values[kept]))
        if threshold > space.run.threshold:
            space.run = dataclasses.replace(space.run, threshold=threshold)
            self._space = space.grown(most)
        tally[PEAK] = min(tally[PEAK], most)
        return step


def _affordable_runs(pilot: Pilot, options: Options) -> int:
    """A quarter of `max_seconds`: the proven methods have had some, and counts are rough."""
    seconds = options.core_seconds / 4 if options.max_seconds else DEFAULT_SECONDS
    return int(min(options.max_samples / pilot.peak, seconds / pilot.seconds))


def _estimated(pilot: Pilot, most_terms: int, options: Options) -> Estimate:
    """First runs choose the threshold and the number of runs. Fresh ones give the value."""
    for stage in itertools.count():
        values, rounding, _ = _drawn(pilot, most_terms, FEWEST_RUNS, options.part(stage))
        needed = (
            FEWEST_RUNS
            * (error_of(values, pilot.run.threshold, options.delta) / options.epsilon) ** 2
        )
        # A finer threshold lets more paths cancel, and its runs take `REFINEMENT` times as long.
        if min(needed, _affordable_runs(pilot, options)) < 4 * REFINEMENT * FEWEST_RUNS:
            break
        finer = dataclasses.replace(pilot.run, threshold=pilot.run.threshold / REFINEMENT)
        trial = run_pilot(finer, most_terms // 2)
        if trial is None or _affordable_runs(trial, options) < 2 * FEWEST_RUNS:
            break
        pilot = trial
    runs = int(min(max(1.5 * needed, FEWEST_RUNS), _affordable_runs(pilot, options) - FEWEST_RUNS))
    values, rounding, samples = _drawn(pilot, most_terms, runs, options.part(stage + 1))
    norm = pilot.run.program.norm
    value = min(max(float(values.mean()), -norm), norm)
    spread = min(error_of(values, pilot.run.threshold, options.delta), norm + abs(value))
    error = ErrorBound(sampling=spread, round_off=rounding, unproven=frozenset(["sampling"]))
    return estimate(value, error, options.delta, samples, NAME)


def error_of(values: np.ndarray, threshold: float, delta: float) -> float:
    """Student's interval for the mean, and the share of terms that are too rare to have been seen.

    The degrees of freedom are Satterthwaite's: few, if a few runs carry most of the variance.
    """
    count, squares = len(values), np.square(values - values.mean())
    unseen = threshold * math.log(2 / delta) / count
    if not (variance := float(squares.mean())):
        return unseen
    excess = max(float(np.square(squares / variance).mean()) - 1, 2.0)
    quantile = float(stdtrit(2 * (count - 1) / excess, 1 - delta / 2))
    return quantile * math.sqrt(variance / (count - 1)) + unseen


def _drawn(
    pilot: Pilot, most_terms: int, runs: int, options: Options
) -> tuple[np.ndarray, float, int]:
    """The values of so many runs, the most rounding in any, and the samples that they count as."""
    pilot = dataclasses.replace(pilot, start=Thinning)
    most_terms = int(min(most_terms, max(THINNED_PEAK * pilot.peak, FEWEST_TERMS)))
    with contextlib.closing(outcomes_of(pilot, most_terms, options, runs)) as outcomes:
        found = np.array([(each.value, each.rounding, max(each.peak, 1)) for each in outcomes])
    return found[:, 0], float(found[:, 1].max()), int(found[:, 2].sum())
