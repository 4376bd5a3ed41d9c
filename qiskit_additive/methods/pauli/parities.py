"""Draw a product of detectors, and propagate it exactly.

Each detector's projector (1 + D)/2 is the mean of 1 and D, so a sample takes each D with
probability ½. It is the expectation of the observable times ±1, and within the observable's norm.
"""

import copy
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, round_up
from additive_core.options import Options
from additive_core.routes import Declined, Offer, Randomized, Stage
from additive_core.routes.offers import check_sampling_allowed
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import Sampler
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, Propagated, propagate
from qiskit_additive.methods.pauli.roulette import RUN_SECONDS
from qiskit_additive.methods.pauli.steps import BRANCH
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.model.transfers import SELECTS, Transfer, Transfers
from qiskit_additive.queries import Method, ReducedExpectation, one_sum

PILOT_SAMPLES = 24
# The work that the pilot may take, about half a second.
PILOT_WORK = 2**26
# The rounding allowed, as a multiple of the most that the pilot met. Every sample is checked.
ROUNDING_MARGIN = 1024

# P → P and P → DP.
_HALVES = tuple(Transfer(np.array([row, [0, 0]], complex)) for row in ([1, 0], [0, 1]))


class Parities(Method[ReducedExpectation]):
    """For many detectors, each of which would double the terms."""

    name, serves, needs, stage = "sampled parities", ReducedExpectation, (one_sum,), Stage.SAMPLED
    planning_seconds = 0.05

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        check_sampling_allowed(options)
        if not len(query.register.operations.projectors):
            raise Declined("The circuit has no detector.")
        sampler = ParitySampler(query, query.most_terms(options))
        samples = sampler.likely_samples(options.epsilon, options.delta)
        affordable = None
        plan = SamplePlan(sampler, options.epsilon, options.delta)
        if not plan.fits(options.max_samples) or samples * sampler.terms > options.max_samples:
            most = max(int(options.max_samples / sampler.terms), 1)
            affordable = round_up(plan.affordable_epsilon(most) or math.inf)
        run = functools.partial(estimate_mean, sampler)
        yield Randomized(self.name, samples * sampler.seconds, samples, run, affordable)


class ParitySampler(Sampler):
    """A pilot with fixed seeds tells the time, `variance` and peak `terms` of a sample."""

    name = Parities.name

    def __init__(self, query: ReducedExpectation, most_terms: int) -> None:
        program, table = copy.copy(Run.of(query).program), query.register.operations.transfers
        rows = np.flatnonzero(program.steps[:, 0] == BRANCH)
        self._detectors = rows[table.heads[program.steps[rows, 2], SELECTS] == 1]
        self._first_half = len(table.items)
        program.transfers = Transfers.of([*table.items, *_HALVES])
        self._program, self._point, self._most_terms = program, query.numbers, most_terms

        rng, pilots, work = np.random.default_rng(0), list[Propagated](), 0.0
        while len(pilots) < PILOT_SAMPLES:
            pilots.append(
                self._sample(rng.integers(2, size=len(self._detectors)), PILOT_WORK - work)
            )
            work += pilots[-1].work
            if pilots[-1].value is None:
                raise Declined("Even one product of detectors branches too much.", over_budget=True)
        self.variance = float(np.var([pilot.value or 0.0 for pilot in pilots], ddof=1))
        self.terms = max(float(np.mean([pilot.peak for pilot in pilots])), 1.0)
        self.seconds = RUN_SECONDS + work / PILOT_SAMPLES * SECONDS_PER_WORK
        self.seconds += costs.seconds(terms=len(program.generators))
        own = max(pilot.rounding for pilot in pilots) - query.numbers.bias
        self._rounding = 2 * query.numbers.bias + ROUNDING_MARGIN * own + 1e-9 * program.norm
        self.bias = ErrorBound(round_off=self._rounding)
        self.bound = program.norm + self._rounding
        self.second_moment = self.bound**2

    def likely_samples(self, epsilon: float, delta: float) -> float:
        """Where early stopping should end the run."""
        if epsilon <= self._rounding:
            return math.inf
        spread = min(self.variance + 2 * self.bound * epsilon, self.second_moment)
        return math.ceil(2 * math.log(4 / delta) * spread / (epsilon - self._rounding) ** 2)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        drawn = rng.integers(2, size=(count, len(self._detectors)), dtype=np.int8)
        products, places = np.unique(drawn, axis=0, return_inverse=True)
        values = np.empty(len(products))
        for index, halves in enumerate(products):
            outcome = self._sample(halves)
            if outcome.value is None or outcome.rounding > self._rounding:
                raise BudgetExceededError(
                    "A product of detectors branched far more than the pilot's, beyond their "
                    f"rounding or max_terms={self._most_terms:,}. Raise max_terms.",
                    outcome.peak,
                )
            values[index] = outcome.value
        return values[places.ravel()]

    def _sample(self, halves: np.ndarray, most_work: float = math.inf) -> Propagated:
        program = copy.copy(self._program)
        program.steps = program.steps.copy()
        program.steps[self._detectors, 2] = self._first_half + halves.astype(np.int64)
        return propagate(Run(program, self._point), self._most_terms, most_work=most_work)
