"""Linear maps and weighted sums of plans, which share one epsilon and one delta."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from additive_core import costs, results
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import plan
from additive_core.plans.plan import QUOTED_PARTS, ROUNDING_SHARE, Known, Leaf, Plan, Rule, Share
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, Estimate
from additive_core.routes import Explanation
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import SumSampler

# With more terms than this, it takes seconds to ask the routes of each.
_LONG = 1024

_Results = list[tuple[complex, Estimate]]


@dataclasses.dataclass(frozen=True, eq=False)
class Mapped(Plan):
    """`apply` of the values of `parts`, which is linear over the real numbers.

    Attributes:
        role: What the map does, for an explanation.
        gain: The most that it makes of an error of 1 in every entry of every part.
        rounding: Its own round-off, for entries of modulus up to 1.
        error: What else the value may be off by. A map with such an error has no derivative.
    """

    role: str
    parts: Sequence[Plan]
    apply: Callable[..., np.ndarray] = np.asarray
    gain: float = 1.0
    rounding: float = 0.0
    error: ErrorBound = NO_ERROR

    def shares(self, options: Options) -> list[Share]:
        epsilon = options.epsilon / self.gain * (1 - ROUNDING_SHARE * bool(self.rounding))
        spent = self.error.total / self.gain
        each = options.split(len(self.parts))
        return [Share(p, own, epsilon, spent) for p, own in zip(self.parts, each, strict=True)]

    def run(self, options: Options) -> Estimate:
        answers = plan.run_all(self.shares(options))
        error = self.gain * results.worst_bound(answers) + self.error
        if self.rounding:
            error += ErrorBound(round_off=self.rounding * max(map(plan.largest_entry, answers)))
        return results.derived(self.apply(*map(np.asarray, answers)), error, *answers)

    def chain_rule(self, rule: Rule) -> Plan:
        if self.error.total:
            return super().chain_rule(rule)
        jets = [part.derivative(rule) for part in self.parts]
        return dataclasses.replace(self, parts=jets, apply=self._apply_to_jets)

    def _apply_to_jets(self, *jets: np.ndarray) -> np.ndarray:
        columns = zip(*(np.moveaxis(jet, -1, 0) for jet in jets), strict=True)
        return np.stack([self.apply(*column) for column in columns], axis=-1)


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
        each = options.split(len(self.terms))
        return [self._share(part, own) for (_, part), own in zip(self.terms, each, strict=True)]

    def run(self, options: Options) -> Estimate:
        self._check_quote(options)
        pairs = zip(self.terms, plan.run_all(self.shares(options)), strict=True)
        return self._total([(weight, result) for (weight, _), result in pairs])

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
        terms = [(weight, part.derivative(rule)) for weight, part in self.terms]
        return Sum(terms, self.is_complex, self.constant, self.error, is_jet=True)

    def _check_quote(self, options: Options) -> None:
        """Refuse a long sum at once. Each term may fit `max_seconds` where all together do not."""
        is_long = len(self.terms) > _LONG
        if not (is_long or (options.max_seconds is not None and len(self.terms) > 1)):
            return
        seconds = self.seconds(options) if is_long else self.seconds_or_inf(options)
        if math.inf > seconds > options.core_seconds:
            raise BudgetExceededError(
                f"This is a sum of {len(self.terms):,} terms, which take roughly {seconds:.2g} s "
                f"of one core, and max_seconds is {options.max_seconds:g}.",
                larger_budget=options.larger_budget(seconds),
            )

    def _share(self, part: Plan, options: Options) -> Share:
        epsilon = options.epsilon * (1 - ROUNDING_SHARE) / self.norm
        return Share(part, options, epsilon, self.error.total / self.norm)

    @property
    def _quoted_places(self) -> list[int]:
        """A few terms that stand for all. The last, often the costliest, comes first."""
        count = len(self.terms)
        return [round(place) for place in np.linspace(count - 1, 0, min(count, QUOTED_PARTS))]

    def _quoted_shares(self, options: Options) -> list[Share]:
        own = dataclasses.replace(options, delta=options.delta / max(len(self.terms), 1))
        return [self._share(self.terms[place][1], own) for place in self._quoted_places]

    def _in_all(self, shares: Sequence[Share], times: Sequence[float]) -> float:
        """The time of the sum, from those of its quoted terms."""
        return math.fsum(times) * len(self.terms) / max(len(shares), 1)

    def _total(self, answers: _Results) -> Estimate:
        whole = total(answers) if answers else results.exact(0.0, NO_ERROR, "constant")
        value, error = np.array(whole, complex), results.bound_of(whole) + self.error
        if self.constant:
            value[(..., 0) if self.is_jet else ...] += self.constant
            size = plan.largest_entry(value) if answers else 0.0
            error += ErrorBound(round_off=2 * UNIT_ROUNDOFF * size)
        return results.derived(value if self.is_complex else value.real.copy(), error, whole)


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
        terms = [self.terms[place] for place in self._quoted_places]
        is_sampled = np.isinf(self._exact_seconds(terms, options)) & (options.method != "exact")
        weights = np.abs([weight for weight, _ in terms])
        fraction = float(weights @ is_sampled / weights.sum()) if is_sampled.any() else 1.0
        exactly, sampling = (dataclasses.replace(options, method=m) for m in ("exact", "sample"))
        return [
            Share(leaf, sampling, options.epsilon * (1 - ROUNDING_SHARE) / self.norm / fraction)
            if sampled
            else self._share(leaf, exactly)
            for (_, leaf), sampled in zip(terms, is_sampled, strict=True)
        ]

    def _in_all(self, shares: Sequence[Share], times: Sequence[float]) -> float:
        """The terms that are sampled cost as much as the slowest of them alone."""
        pooled = np.array([share.options.method == "sample" for share in shares]) * times
        return super()._in_all(shares, list(times - pooled)) + float(pooled.max())

    def _of_a_term(self, options: Options) -> Options:
        """Half of epsilon is open to the exact terms, and what they leave goes to the samples."""
        each = options.epsilon / (2 * self.norm)
        return dataclasses.replace(options, epsilon=each, executor=None, seed=None)

    def _results(self, options: Options) -> _Results:
        own, seconds = self._of_a_term(options), self._exact_seconds(self.terms, options)
        chosen = np.flatnonzero(np.isfinite(seconds)).tolist()
        may_sample, work = own.method != "exact" and own.is_limited, seconds[chosen].sum()
        # Samples beyond the budget are refused at once.
        if may_sample and work > costs.QUICK_SECONDS:
            rest = itertools.compress(self.terms, np.isinf(seconds))
            if samplers := [(w, found) for w, leaf in rest if (found := leaf.choice(own).sampler)]:
                pooled = SumSampler(samplers, self.is_complex)
                SamplePlan(pooled, options.epsilon, options.delta).check_budget(options)
        mean = work / max(len(chosen), 1) + 1e-9
        tasks = run_tasks(_exact_term, (self, own), chosen, options, seconds=mean, label="terms")
        exact_terms, answers, samplers = dict(zip(chosen, tasks, strict=True)), [], []
        for index, (weight, leaf) in enumerate(self.terms):
            if (result := exact_terms.get(index)) is not None:
                answers.append((weight, result))
            elif may_sample and (sampler := leaf.choice(own).sampler) is not None:
                samplers.append((weight, sampler))
            else:  # A last resort, or the refusal.
                with Share(leaf, options, own.epsilon).own_options():
                    answers.append((weight, leaf.run(own)))
        if samplers:
            epsilon, spent = options.epsilon * (1 - ROUNDING_SHARE), _error_of(answers).total
            with Share(self, options, epsilon, spent).own_options() as unspent:
                answers.append((1, estimate_mean(SumSampler(samplers, self.is_complex), unspent)))
        return answers

    def _exact_seconds(self, terms: Sequence[tuple[complex, Leaf]], options: Options) -> np.ndarray:
        """For `terms` that stand for all: the time of each, or infinity if it is to be sampled."""
        own, copies = self._of_a_term(options), len(self.terms) / len(terms)
        seconds, roots = np.zeros((2, len(terms)))
        for index, (_, leaf) in enumerate(terms):
            check_stopped()
            seconds[index] = leaf.exact_seconds(own)
        doubtful = np.flatnonzero([not leaf.prefers_exact for _, leaf in terms])
        is_quick = copies * seconds[doubtful].sum() <= costs.QUICK_SECONDS
        if own.method != "auto" or is_quick or not own.is_limited:
            return seconds
        # Sampling costs (Σ rootₖ)² in all, of which term k adds rootₖ · Σ root.
        for index in doubtful[seconds[doubtful] > costs.QUICK_SECONDS / (copies * doubtful.size)]:
            weight, leaf = terms[index]
            if (sampler := leaf.choice(own).sampler) is not None:
                part = SamplePlan(sampler, options.epsilon / abs(weight), options.delta)
                if part.samples <= options.max_samples:
                    roots[index] = math.sqrt(part.samples * sampler.seconds)
        return np.where((roots > 0) & (seconds > roots * copies * roots.sum()), math.inf, seconds)


def total(answers: Sequence[tuple[complex, Estimate]]) -> Estimate:
    """Σ weight · result, with the round-off of the additions."""
    if len(answers) == 1 and answers[0][0] == 1:
        return answers[0][1]
    value = sum(weight * np.asarray(result) for weight, result in answers)
    size = math.fsum(abs(weight) * plan.largest_entry(result) for weight, result in answers)
    error = _error_of(answers) + ErrorBound(round_off=(len(answers) + 16) * UNIT_ROUNDOFF * size)
    return results.derived(value, error, *(result for _, result in answers))


def _error_of(answers: Sequence[tuple[complex, Estimate]]) -> ErrorBound:
    return ErrorBound.sum(abs(weight) * results.bound_of(result) for weight, result in answers)


def _exact_term(problem: tuple[PooledSum, Options], index: int) -> Estimate | None:
    """The term by its quickest exact route that meets epsilon; None if there is none."""
    pooled, options = problem
    return pooled.terms[index][1].choice(options).exact_within(math.inf)
