"""A weighted sum of plans, which share one epsilon and one delta."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.plans.leaves import Leaf
from additive_core.plans.plan import (
    Plan,
    Rule,
    Share,
    is_limited,
    largest_entry,
    seconds_or_inf,
    split,
)
from additive_core.results import Estimate, bound_of, derived, exact
from additive_core.routes import Explanation
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.routes.explanation import RouteRow
from additive_core.running.runner import run_tasks
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import SumSampler

# A longer sum is quoted from this many of its terms, evenly spaced.
_QUOTED_TERMS = 8

_Results = list[tuple[complex, Estimate]]


@dataclasses.dataclass(frozen=True, eq=False)
class Sum(Plan):
    """`constant` + Σ weight · plan. The terms run one by one, each to the same epsilon.

    Attributes:
        is_complex: If False, the true value is real.
        error: How far the sum may be from what was asked. Such a sum has no derivative.
        is_jet: Whether the terms are jets, so that the constant adds to their values alone.
    """

    terms: Sequence[tuple[complex, Plan]]
    is_complex: bool = False
    constant: complex = 0.0
    error: ErrorBound = NO_ERROR
    is_jet: bool = False

    def __str__(self) -> str:
        return f"A sum of {len(self.terms):,} term(s)"

    @functools.cached_property
    def norm(self) -> float:
        """The sum of the moduli of the weights."""
        return math.fsum(abs(weight) for weight, _ in self.terms) or 1.0

    def shares(self, options: Options) -> list[Share]:
        epsilon, spent = options.epsilon * (1 - 1e-6) / self.norm, self.error.total / self.norm
        pairs = zip(self.terms, split(options, len(self.terms)), strict=True)
        return [Share(plan, own, epsilon, spent) for (_, plan), own in pairs]

    def run(self, options: Options) -> Estimate:
        self._check_time(options)
        pairs = zip(self.terms, self.shares(options), strict=True)
        return self._total([(weight, share.run()) for (weight, _), share in pairs])

    def seconds(self, options: Options) -> float:
        shares = self._quoted_shares(options)
        seconds = math.fsum(share.seconds() for share in shares)
        return seconds * len(self.terms) / max(len(shares), 1)

    def explain(self, options: Options) -> Explanation:
        if not self.terms:
            row = RouteRow("constant", 0.0, note="It needs no route.", chosen=True)
            return Explanation("A constant", (row,))
        parts = [share.explain() for share in self._quoted_shares(options)]
        if len(parts) == 1 == len(self.terms):
            return parts[0]
        shown = max(parts, key=lambda part: (part.chosen is None, part.total_seconds))
        heading = f"{self}. {'The slowest' if len(parts) == len(self.terms) else 'A slow one'}:"
        seconds = seconds_or_inf(self, options)
        return Explanation(heading, shown.rows, (shown,), seconds)

    def chain_rule(self, rule: Rule) -> Plan:
        if self.error.total or not self.terms:
            return super().chain_rule(rule)
        terms = [(weight, plan.derivative(rule)) for weight, plan in self.terms]
        return Sum(terms, self.is_complex, self.constant, self.error, is_jet=True)

    def _check_time(self, options: Options) -> None:
        """Each term may fit `max_seconds` where all together do not."""
        if options.max_seconds is None or len(self.terms) <= 1:
            return
        if math.inf > (seconds := seconds_or_inf(self, options)) > options.core_seconds:
            raise BudgetExceededError(
                f"This is a sum of {len(self.terms):,} terms, which take roughly {seconds:.2g} s "
                f"of one core, and max_seconds is {options.max_seconds:g}.",
                larger_budget=options.larger_budget(seconds),
            )

    def _quoted_shares(self, options: Options) -> list[Share]:
        """The shares of a few terms that stand for all."""
        count = len(self.terms)
        epsilon, spent = options.epsilon * (1 - 1e-6) / self.norm, self.error.total / self.norm
        own = dataclasses.replace(options, delta=options.delta / max(count, 1))
        places = np.linspace(0, count - 1, min(count, _QUOTED_TERMS)).round().astype(int)
        return [Share(self.terms[place][1], own, epsilon, spent) for place in places]

    def _total(self, results: _Results) -> Estimate:
        whole = total(results) if results else exact(0.0, NO_ERROR, "constant")
        value, error = np.array(whole, complex), bound_of(whole) + self.error
        if self.constant:
            value[(..., 0) if self.is_jet else ...] += self.constant
            error += ErrorBound(round_off=2 * UNIT_ROUNDOFF * largest_entry(value) * bool(results))
        return derived(value if self.is_complex else value.real.copy(), error, whole)


@dataclasses.dataclass(frozen=True, eq=False)
class PooledSum(Sum):
    """A sum of leaves that are single numbers.

    The exact terms run first, over the workers. The rest share one stream of samples, which needs
    no union bound over the terms.
    """

    terms: Sequence[tuple[complex, Leaf]]

    def run(self, options: Options) -> Estimate:
        self._check_time(options)
        with Share(self, options, options.epsilon, self.error.total).own_options() as rest:
            return self._total(self._results(rest))

    def seconds(self, options: Options) -> float:
        """The terms that are sampled cost as much as one of them with the weight of all."""
        summed, pooled, shares = 0.0, 0.0, self._quoted_shares(options)
        for share in shares:
            if share.options.method == "sample":
                pooled = max(pooled, share.seconds())
            else:
                summed += share.seconds() * len(self.terms) / len(shares)
        return summed + pooled

    def _quoted_shares(self, options: Options) -> list[Share]:
        """Each has method="sample" if `run` would sample a sum of terms that are all like it."""
        shares, count = super()._quoted_shares(options), len(self.terms)
        for index, share in enumerate(shares):
            leaf = cast(Leaf, share.plan)
            own = dataclasses.replace(share.options, epsilon=share.epsilon)
            seconds, method = leaf.exact_seconds(own) * count, "exact"
            is_open = seconds > QUICK_SECONDS or options.method == "sample"
            if is_open and options.method != "exact" and not leaf.prefers_exact:
                sampling = leaf.choice(own).randomized
                fits = sampling is not None and sampling.affordable_epsilon is None
                if math.isinf(seconds) or (fits and sampling and sampling.seconds < seconds):
                    method = "sample"
            shares[index] = dataclasses.replace(
                share, options=dataclasses.replace(share.options, method=method)
            )
        return shares

    def _results(self, options: Options) -> _Results:
        # Half of epsilon is open to the exact terms, and what they leave goes to the samples.
        each = options.epsilon / (2 * self.norm)
        own = dataclasses.replace(options, epsilon=each, executor=None, seed=None)
        seconds = self._exact_seconds(own, options)
        chosen = [index for index, time in enumerate(seconds) if math.isfinite(time)]
        mean = sum(seconds[index] for index in chosen) / max(len(chosen), 1) + 1e-9
        if mean * len(chosen) > QUICK_SECONDS and own.method != "exact" and is_limited(own):
            self._check_samples(
                [t for t, time in zip(self.terms, seconds, strict=True) if math.isinf(time)],
                own,
                options,
            )
        found = run_tasks(_exact_term, (self, own), chosen, options, seconds=mean, label="terms")
        results, left, samplers = [], dict(enumerate(self.terms)), []
        for result, index in zip(found, chosen, strict=True):
            if result is not None:
                results.append((left.pop(index)[0], result))
        for weight, leaf in left.values():
            choice = leaf.choice(own)
            if own.method != "exact" and is_limited(own) and choice.sampler is not None:
                samplers.append((weight, choice.sampler))
            else:
                with Share(leaf, options, each).own_options():  # A last resort, or the refusal.
                    results.append((weight, choice.run()))
        if samplers:
            epsilon, spent = options.epsilon * (1 - 1e-6), _error_of(results).total
            with Share(self, options, epsilon, spent).own_options() as rest:
                results.append((1, estimate_mean(SumSampler(samplers, self.is_complex), rest)))
        return results

    def _check_samples(
        self, terms: Sequence[tuple[complex, Leaf]], own: Options, whole: Options
    ) -> None:
        """Refuse before the exact terms have run, if the others are beyond the budget."""
        samplers = [(w, found) for w, leaf in terms if (found := leaf.choice(own).sampler)]
        if samplers:
            pooled = SumSampler(samplers, self.is_complex)
            SamplePlan(pooled, whole.epsilon, whole.delta).check_budget(whole)

    def _exact_seconds(self, own: Options, whole: Options) -> list[float]:
        """The time of each term that is to be exact, and infinity for the others."""
        seconds = [leaf.exact_seconds(own) for _, leaf in self.terms]
        doubtful = [i for i, (_, leaf) in enumerate(self.terms) if not leaf.prefers_exact]
        is_quick = sum(seconds[index] for index in doubtful) <= QUICK_SECONDS
        if own.method != "auto" or is_quick or not is_limited(own):
            return seconds
        # Sampling costs (Σ rootₖ)² in all, of which term k adds rootₖ · Σ root.
        roots, quick = {}, QUICK_SECONDS / len(doubtful)
        for index in doubtful:
            weight, leaf = self.terms[index]
            if seconds[index] > quick and (sampler := leaf.choice(own).sampler) is not None:
                plan = SamplePlan(sampler, whole.epsilon / abs(weight), whole.delta)
                if plan.samples <= whole.max_samples:
                    roots[index] = math.sqrt(plan.samples * sampler.seconds)
        all_roots = sum(roots.values())
        for index, root in roots.items():
            if seconds[index] > root * all_roots:
                seconds[index] = math.inf
        return seconds


def total(results: Sequence[tuple[complex, Estimate]]) -> Estimate:
    """Σ weight · result, with the round-off of the additions."""
    if len(results) == 1 and results[0][0] == 1:
        return results[0][1]
    value = sum(weight * np.asarray(result) for weight, result in results)
    size = math.fsum(abs(weight) * largest_entry(result) for weight, result in results)
    error = _error_of(results) + ErrorBound(round_off=(len(results) + 16) * UNIT_ROUNDOFF * size)
    return derived(value, error, *(result for _, result in results))


def _error_of(results: Sequence[tuple[complex, Estimate]]) -> ErrorBound:
    return ErrorBound.sum(abs(weight) * bound_of(result) for weight, result in results)


def _exact_term(problem: tuple[PooledSum, Options], index: int) -> Estimate | None:
    """The term by its quickest exact route that meets epsilon; None if there is none."""
    pooled, options = problem
    return pooled.terms[index][1].choice(options).exact_within(math.inf)
