"""Propagation that keeps the large terms exactly and samples the small ones without bias.

A coefficient c below the threshold τ becomes ±τ with probability |c|/τ, else 0. The expectation of
its string, at that moment of the circuit, lies in [−1, 1]. So the value moves by a martingale step
of at most τ, with variance at most |c|(τ − |c|), whatever the rest of the circuit does. Each run
adds up those variances, and Freedman's inequality turns the sum into the error bar.

For `certify=False` the error may come from the spread of the runs, which is no proof. The proven
variance takes every string to be worth ±1, and most are worth nearly 0. The mean of the runs is
still unbiased, so where it knows nothing, their spread shows that.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np
from scipy.special import stdtrit

from additive_core import costs
from additive_core.errors import BudgetExceededError, Remedy, round_up
from additive_core.options import Options, child_seed
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, bound_of, derived, estimate
from additive_core.routes import Declined, Offer, Randomized, Stage, part_of
from additive_core.routes.offers import check_sampling_allowed
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.method import Method, one_sum, patience
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, TALLY_MARGIN, Propagated
from qiskit_additive.methods.pauli.kernels import HANDLED, PEAK, ROUNDING
from qiskit_additive.methods.pauli.route import ample_terms, started
from qiskit_additive.methods.pauli.workspace import SIDE_BY_SIDE_TERMS, Run, Workspace
from qiskit_additive.queries import ReducedExpectation

# A run may hold this many terms whatever max_terms is: they take next to no memory.
FEWEST_TERMS = 2**12
# The same for a gradient, whose small runs vary widely in size.
FEWEST_REVERSE_TERMS = 2**18
# Thresholds are tried in steps this coarse, so that the earlier pilots are cheap beside the last.
REFINEMENT = 8
# A pilot ends after this many runs or terms: a large run averages over its own draws.
PILOT_RUNS = 32
PILOT_TERMS = 2**12
# Terms that pass this at the coarsest threshold are beyond any budget.
FIRST_PILOT_TERMS = 2**20
# However long the circuit, that pilot has the time to take this many terms through it.
FEW_TERMS = 2**8
# The time that planning may take where a finer threshold promises little.
PILOT_SECONDS = 0.5
# A plan this many times over max_samples is seldom saved by a finer threshold.
HOPELESS = 30
# The time of a run besides its work.
RUN_SECONDS = costs.seconds(calls=25)
# A pilot only estimates the variance. The runs end at this multiple of what it predicted.
OVERRUN = 8
# The spread of fewer runs says too little about their tails.
FEWEST_RUNS = 32
# The counted time of all runs together, where `max_seconds` sets none.
DEFAULT_SECONDS = 60.0
# A run is thinned at this multiple of its pilot's terms.
THINNED_PEAK = 16


@dataclasses.dataclass(frozen=True)
class Pilot:
    """The mean variance, rounding, time and peak of trial runs like `run`."""

    run: Run
    variance: float
    rounding: float
    seconds: float
    peak: float

    def runs(self, options: Options) -> float:
        left = options.epsilon - self.rounding
        if left <= 0:
            return math.inf
        spread = (self.variance / left + self.run.threshold / 3) / left
        return float(np.ceil(2 * math.log(2 / options.delta) * spread))

    def affordable_epsilon(self, options: Options) -> float:
        """With half of the budget to spare, since a pilot only estimates the variance."""
        if self.peak > options.max_samples:
            return math.inf
        share = 4 * math.log(2 / options.delta) / (options.max_samples // max(self.peak, 1))
        spread = math.sqrt(share * self.variance)
        return round_up(2 * self.rounding + spread + share * self.run.threshold / 3)


class Roulette(Method[ReducedExpectation]):
    """The mean of as many runs as the precision takes."""

    name, serves, needs, stage = "roulette", ReducedExpectation, (one_sum,), Stage.SAMPLED
    planning_seconds = 2 * PILOT_SECONDS

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        check_sampling_allowed(options)
        yield planned(query, max(query.most_terms(options), FEWEST_TERMS), options)

    def pullback(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        """The same runs in reverse mode, with a union bound over the free angles."""
        check_sampling_allowed(options)
        angles, name = int(query.is_free.sum()), f"reverse {self.name}"
        if not (query.gain and angles):
            raise Declined("No term is left to sample.")
        epsilon, delta = query.epsilon_by_angle(options.epsilon), options.delta / angles
        each = dataclasses.replace(options, epsilon=epsilon, delta=delta)
        offer = planned(query, max(query.most_terms(options), FEWEST_REVERSE_TERMS), each)

        def run(options: Options) -> Estimate:
            with part_of(options, epsilon) as part:
                found = offer.run(dataclasses.replace(part, delta=delta))
            result = derived(*query.by_parameters(np.asarray(found), bound_of(found)), found)
            result.delta, result.method = options.delta, name
            return result

        affordable = offer.affordable_epsilon and query.least_error(offer.affordable_epsilon)
        yield Randomized(name, offer.seconds, offer.samples, run, affordable)


def planned(query: ReducedExpectation, most_terms: int, options: Options) -> Randomized:
    """Runs at the threshold that their pilots find best."""
    pilots = list(_pilots(query, most_terms, options))
    fitting = [p for p in pilots if p.runs(options) * p.peak <= options.max_samples]
    best = min(fitting or pilots, key=lambda p: p.runs(options) * p.seconds)
    runs = best.runs(options)
    mean = functools.partial(average, best, most_terms, ample_terms(query, options))
    affordable = None if fitting else min(p.affordable_epsilon(options) for p in pilots)
    return Randomized(Roulette.name, runs * best.seconds, runs * best.peak, mean, affordable)


def first_pilot(query: ReducedExpectation, most_terms: int, options: Options) -> Pilot:
    """At the coarsest threshold. It raises `Declined` if even that is too much."""
    if not (norm := query.part.register.factors[0].norm):
        raise Declined("No term is left to sample.")
    run = Run.of(query, norm / REFINEMENT)
    terms = min(_pilot_terms(most_terms, options), FIRST_PILOT_TERMS)
    seconds = max(2 * PILOT_SECONDS, len(run.program.steps) * FEW_TERMS * SECONDS_PER_WORK)
    key = Pilot, query.point, terms
    if pilot := query.part.kept(key, lambda: run_pilot(run, terms, seconds)):
        return pilot
    raise Declined("Even a coarse threshold leaves too many terms.", over_budget=True)


def _pilot_terms(most_terms: int, options: Options) -> int:
    return min(most_terms // 2, max(options.max_samples, FEWEST_TERMS))


def _pilots(query: ReducedExpectation, most_terms: int, options: Options) -> Iterator[Pilot]:
    """At ever finer thresholds, while that may pay."""
    pilot: Pilot | None = first_pilot(query, most_terms, options)
    while pilot:
        yield pilot
        runs = pilot.runs(options)
        load = runs * max(pilot.peak / options.max_samples, pilot.seconds / options.core_seconds)
        # A finer threshold lets more paths cancel, and its pilot takes `REFINEMENT` times as long.
        if not pilot.variance or (runs < 4 * REFINEMENT and load <= 1):
            break
        if options.method == "sample" and runs * pilot.seconds < PILOT_SECONDS and load <= 1:
            break
        seconds = PILOT_SECONDS if load > HOPELESS else patience(options)
        if query.is_inspected or not options.epsilon:  # Nothing runs on this plan.
            seconds = PILOT_SECONDS / 2
        if REFINEMENT * pilot.seconds > seconds:
            break
        finer = dataclasses.replace(pilot.run, threshold=pilot.run.threshold / REFINEMENT)
        pilot = run_pilot(finer, _pilot_terms(most_terms, options), 2 * seconds)


def run_pilot(run: Run, most_terms: int, most_seconds: float = math.inf) -> Pilot | None:
    """Its seeds are fixed, so a query is planned, or refused, the same way every time."""
    outcomes: list[Propagated] = []
    while len(outcomes) < PILOT_RUNS and sum(o.peak for o in outcomes) < PILOT_TERMS:
        propagator = started(dataclasses.replace(run, seed=len(outcomes) + 1), most_terms)
        outcomes.append(propagator.advance(most_seconds / propagator.seconds_per_work))
        if outcomes[-1].value is None:
            return None
    means = np.mean([(o.variance, o.rounding, o.work, max(o.peak, 1)) for o in outcomes], axis=0)
    variance, rounding, work, peak = means.tolist()
    seconds = RUN_SECONDS + work * propagator.seconds_per_work
    return Pilot(run, variance, rounding, seconds, peak)


def average(pilot: Pilot, most_terms: int, remedy: Remedy | None, options: Options) -> Estimate:
    """Average runs until the proven error is within `options.epsilon`.

    With a rate λ fixed before each run, exp Σ [λ(X − μ) − λ²V / (2 − 2λτ/3)] is a supermartingale,
    so the bound holds whenever we stop. The `remedy` is for a run that outgrows its memory.
    """
    threshold, odds = pilot.run.threshold, math.log(2 / options.delta)
    left = options.epsilon - pilot.rounding
    variances, runs, samples = pilot.variance, 0, 0
    weighted: float | np.ndarray = 0.0
    weight = penalty = rounding = moduli = 0.0
    error, most_runs = math.inf, OVERRUN * pilot.runs(options)
    outcomes = outcomes_of(pilot, most_terms, options, options.max_samples + 1)
    bar = progress_bar(pilot.runs(options), Roulette.name, options.progress)
    with bar as advance, contextlib.closing(outcomes):
        for outcome in outcomes:
            if outcome.value is None:
                message = f"A run of roulette outgrew max_terms={most_terms:,}. Raise max_terms."
                raise BudgetExceededError(message, outcome.peak, larger_budget=remedy)
            variance = variances / (runs + 1) + left * threshold / 3
            rate = min(left / variance, math.sqrt(2 * odds / variance), 2 / threshold)
            weighted = weighted + rate * outcome.value
            moduli += rate * float(np.abs(outcome.value).max())
            weight += rate
            penalty += rate * rate * outcome.variance / (2 - 2 * rate * threshold / 3)
            rounding += rate * outcome.rounding
            variances += outcome.variance
            runs += 1
            samples += max(outcome.peak, 1)
            advance(1)
            bound = ErrorBound(
                sampling=(odds + penalty) / weight,
                round_off=(rounding + 4 * runs * UNIT_ROUNDOFF * moduli) / weight,
            )
            if (error := bound.total) <= options.epsilon:
                return estimate(weighted / weight, bound, options.delta, samples, Roulette.name)
            if samples > options.max_samples or runs >= most_runs:
                break
    raise BudgetExceededError(
        f"Roulette reached an error of {error:.2g} in {samples:.3g} samples, which is "
        "more than its pilot run predicted.",
        samples * (error / options.epsilon) * (error / options.epsilon),
        round_up(1.5 * error),
    )


def outcomes_of(
    pilot: Pilot, most_terms: int, options: Options, runs: int, is_thinned: bool = False
) -> Generator[Propagated, None, None]:
    """Small runs go side by side. A large one takes all threads, so that memory holds only one."""
    problem = pilot.run, is_thinned, most_terms, options.seed_sequence()
    is_large = options.executor is None and pilot.peak > SIDE_BY_SIDE_TERMS
    quiet = dataclasses.replace(options, progress=False)
    return run_tasks(_seeded, problem, range(runs), quiet, seconds=0 if is_large else pilot.seconds)


def _seeded(problem: tuple[Run, bool, int, np.random.SeedSequence], index: int) -> Propagated:
    run, is_thinned, most_terms, root = problem
    seed = int(child_seed(root, index).generate_state(1, np.uint64)[0]) >> 1 | 1
    run = dataclasses.replace(run, seed=seed)
    return thinned(run, most_terms) if is_thinned else started(run, most_terms).advance()


class EmpiricalRoulette(Method[ReducedExpectation]):
    """It stops at epsilon, or else at the end of its budget, with whatever error it has then."""

    name, serves, needs = "empirical roulette", ReducedExpectation, (one_sum,)
    stage = Stage.UNPROVEN

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        if not options.epsilon:
            raise Declined("An estimate needs a positive epsilon.")
        if len(query.part.register.operations.projectors):
            raise Declined("A ratio by the acceptance needs parts that meet their precision.")
        terms = max(query.most_terms(options), FEWEST_TERMS)
        pilot = first_pilot(query, terms, options)
        if (runs := _affordable_runs(pilot, options)) < 2 * FEWEST_RUNS:
            raise Declined("The budget pays for too few runs to tell their spread.")
        run = functools.partial(_estimated, pilot, terms)
        yield Randomized(self.name, runs * pilot.seconds, runs * pilot.peak, run)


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
    return estimate(value, error, options.delta, samples, EmpiricalRoulette.name)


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
    outcomes = outcomes_of(pilot, most_terms, options, runs, is_thinned=True)
    found = np.array([(each.value, each.rounding, max(each.peak, 1)) for each in outcomes])
    return found[:, 0], float(found[:, 1].max()), int(found[:, 2].sum())
