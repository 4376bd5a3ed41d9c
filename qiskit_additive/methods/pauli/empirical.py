"""Roulette with an error from the spread of its runs, for `certify=False`. It is no proof.

The proven variance takes every string to be worth ±1, and most are worth nearly 0. The mean of the
runs is still unbiased, so where it knows nothing, their spread shows that.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, estimate
from additive_core.routes import Declined, Offer, Randomized, Stage
from qiskit_additive.method import Method, one_sum
from qiskit_additive.methods.pauli import roulette
from qiskit_additive.methods.pauli.driver import TALLY_MARGIN, Propagated
from qiskit_additive.methods.pauli.kernels import HANDLED, PEAK, ROUNDING
from qiskit_additive.methods.pauli.roulette import FEWEST_TERMS, REFINEMENT, Pilot
from qiskit_additive.methods.pauli.workspace import Run, Workspace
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
        pilot = roulette.first_pilot(query, terms, options)
        if (runs := _affordable_runs(pilot, options)) < 2 * FEWEST_RUNS:
            raise Declined("The budget pays for too few runs to tell their spread.")
        run = functools.partial(_estimated, pilot, terms)
        yield Randomized(NAME, runs * pilot.seconds, runs * pilot.peak, run)


def thinned(run: Run, most_terms: int) -> Propagated:
    """A run that never outgrows its memory, though the sizes of runs have a heavy tail.

    Where it would, its threshold doubles and all its terms play roulette, which adds no bias.
    """
    space, rng = Workspace(run, 0, run.program.terms), np.random.default_rng(run.seed)
    while not space.is_done:
        if (step := space.step) and space.count > most_terms:
            threshold, seed = 2 * space.course.threshold, int(rng.integers(1, 2**63))
            space.course = space.course._replace(threshold=threshold, seed=seed)
            space.step = 0  # The first step changes nothing here, but applies the threshold.
            space.advance(most_terms, stop=1)
            space.step = step
        space.advance(most_terms)
    rounding = (ROUNDING * space.tally[HANDLED] + run.point.bias) * TALLY_MARGIN
    peak = int(min(space.tally[PEAK], most_terms))
    return Propagated(math.fsum(space.coefficients), 0.0, 0.0, rounding, space.work, peak)


def _affordable_runs(pilot: Pilot, options: Options) -> int:
    """A quarter of `max_seconds`: the proven methods have had some, and counts are rough."""
    seconds = options.core_seconds / 4 if options.max_seconds else DEFAULT_SECONDS
    return int(min(options.max_samples / pilot.peak, seconds / pilot.seconds))


def _estimated(pilot: Pilot, most_terms: int, options: Options) -> Estimate:
    """First runs choose the threshold and the number of runs. Fresh ones give the value."""
    for stage in itertools.count():
        values, rounding, _ = _drawn(pilot, most_terms, FEWEST_RUNS, options.part(stage))
        spread = error_of(values, pilot.run.threshold, options.delta)
        needed = FEWEST_RUNS * (spread / options.epsilon) ** 2
        # A finer threshold lets more paths cancel, and its runs take `REFINEMENT` times as long.
        if min(needed, _affordable_runs(pilot, options)) < 4 * REFINEMENT * FEWEST_RUNS:
            break
        finer = dataclasses.replace(pilot.run, threshold=pilot.run.threshold / REFINEMENT)
        trial = roulette.run_pilot(finer, most_terms // 2)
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
    most_terms = int(min(most_terms, max(THINNED_PEAK * pilot.peak, FEWEST_TERMS)))
    outcomes = roulette.outcomes_of(pilot, thinned, most_terms, options, runs)
    found = np.array([(each.value, each.rounding, max(each.peak, 1)) for each in outcomes])
    return found[:, 0], float(found[:, 1].max()), int(found[:, 2].sum())
