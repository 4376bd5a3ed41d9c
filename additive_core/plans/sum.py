"""A weighted sum of plans, which share one epsilon and one delta."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.plans.leaves import Known, Leaf
from additive_core.plans.plan import (
    ROUNDING_SHARE,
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
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import SumSampler

# A longer sum is quoted from this many of its terms, evenly spaced.
_QUOTED_TERMS = 8
# With more terms than this, it takes seconds to ask the routes of each.
_LONG = 1024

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
        each = split(options, len(self.terms))
        return [self._share(plan, own) for (_, plan), own in zip(self.terms, each, strict=True)]

    def run(self, options: Options) -> Estimate:
        self._check_quote(options)
        pairs = zip(self.terms, self.shares(options), strict=True)
        return self._total([(weight, share.run()) for (weight, _), share in pairs])

    def seconds(self, options: Options) -> float:
        shares = self._quoted_shares(options)
        try:
            return self._in_all(shares, [share.seconds() for share in shares])
        except BudgetExceededError as refusal:
            if (remedy := refusal.larger_budget) and "max_terms" in remedy.options:
                refusal.larger_budget = remedy._replace(seconds=remedy.seconds * len(self.terms))
            raise

    def explain(self, options: Options) -> Explanation:
        if not self.terms:
            return Known(self._total([])).explain(options)
        if len(shares := self._quoted_shares(options)) == 1:
            return shares[0].explain()
        times = []
        for share in shares:
            try:
                times.append(share.seconds())
            except (BudgetExceededError, UnsupportedError):
                return Explanation.of_parts(f"{self}. One that is refused:", [share.explain()])
        shown = shares[int(np.argmax(times))].explain()
        heading = f"{self}. {'The slowest' if len(shares) == len(self.terms) else 'A slow one'}:"
        return Explanation(heading, shown.rows, (shown,), self._in_all(shares, times))

    def chain_rule(self, rule: Rule) -> Plan:
        if self.error.total or not self.terms:
            return super().chain_rule(rule)
        terms = [(weight, plan.derivative(rule)) for weight, plan in self.terms]
        return Sum(terms, self.is_complex, self.constant, self.error, is_jet=True)

    def _check_quote(self, options: Options) -> None:
        """Refuse a long sum at once. Each term may fit `max_seconds` where all together do not."""
        is_long = len(self.terms) > _LONG
        if not (is_long or (options.max_seconds is not None and len(self.terms) > 1)):
            return
        seconds = self.seconds(options) if is_long else seconds_or_inf(self, options)
        if math.inf > seconds > options.core_seconds:
            raise BudgetExceededError(
                f"This is a sum of {len(self.terms):,} terms, which take roughly {seconds:.2g} s "
                f"of one core, and max_seconds is {options.max_seconds:g}.",
                larger_budget=options.larger_budget(seconds),
            )

    def _share(self, plan: Plan, options: Options) -> Share:
        epsilon = options.epsilon * (1 - ROUNDING_SHARE) / self.norm
        return Share(plan, options, epsilon, self.error.total / self.norm)

    @property
    def _quoted_terms(self) -> list[tuple[complex, Plan]]:
        """A few terms that stand for all. The last, often the costliest, comes first."""
        count = len(self.terms)
        places = np.linspace(count - 1, 0, min(count, _QUOTED_TERMS)).round().astype(int)
        return [self.terms[place] for place in places]

    def _quoted_shares(self, options: Options) -> list[Share]:
        own = dataclasses.replace(options, delta=options.delta / max(len(self.terms), 1))
        return [self._share(plan, own) for _, plan in self._quoted_terms]

    def _in_all(self, shares: Sequence[Share], times: Sequence[float]) -> float:
        """The time of the sum, from those of its quoted terms."""
        return math.fsum(times) * len(self.terms) / max(len(shares), 1)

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
        self._check_quote(options)
        with Share(self, options, options.epsilon, self.error.total).own_options() as rest:
            return self._total(self._results(rest))

    def _quoted_shares(self, options: Options) -> list[Share]:
        """A term that `run` would sample has method="sample", and the weight of all such terms."""
        terms = cast(list[tuple[complex, Leaf]], self._quoted_terms)
        is_sampled = [self._would_sample(leaf, options) for _, leaf in terms]
        weights = np.abs([weight for weight, _ in terms])
        fraction = float(weights @ is_sampled / weights.sum()) if any(is_sampled) else 1.0
        exactly, sampling = (dataclasses.replace(options, method=m) for m in ("exact", "sample"))
        return [
            Share(leaf, sampling, options.epsilon * (1 - ROUNDING_SHARE) / self.norm / fraction)
            if sampled
            else self._share(leaf, exactly)
            for (_, leaf), sampled in zip(terms, is_sampled, strict=True)
        ]

    def _would_sample(self, leaf: Leaf, options: Options) -> bool:
        if options.method == "exact" or leaf.prefers_exact:
            return False
        choice = leaf.choice(dataclasses.replace(options, epsilon=options.epsilon / self.norm))
        if math.isinf(seconds := choice.exact_seconds * len(self.terms)):
            return True
        sampling = choice.randomized if seconds > QUICK_SECONDS else None
        return bool(sampling and sampling.affordable_epsilon is None and sampling.seconds < seconds)

    def _in_all(self, shares: Sequence[Share], times: Sequence[float]) -> float:
        """The terms that are sampled cost as much as the slowest of them alone."""
        pooled = np.array([share.options.method == "sample" for share in shares]) * times
        return super()._in_all(shares, list(times - pooled)) + float(pooled.max())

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
            epsilon, spent = options.epsilon * (1 - ROUNDING_SHARE), _error_of(results).total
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
        seconds = []
        for _, leaf in self.terms:
            check_stopped()
            seconds.append(leaf.exact_seconds(own))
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
