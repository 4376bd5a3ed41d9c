"""Smooth functions of other plans' values, such as a squared amplitude and a variance.

Their slopes are known only once those values are.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.plans import plan
from additive_core.plans.plan import ROUNDING_SHARE, Leaf, Plan, Rule, Share
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, bound_of, derived
from additive_core.routes import Randomized
from additive_core.sampling.mean import estimate_square, for_amplitude

# The value, the most that it makes of an error of 1 in each part, and its round-off.
Propagated = tuple[np.ndarray, Sequence[float], float]


@dataclasses.dataclass(frozen=True, eq=False)
class Smooth(Plan):
    """`formula` of the results of `parts`. Those that it magnifies too much are run again.

    Attributes:
        role: What the function is, for an explanation.
        formula: Takes one estimate for each part. Its gains have to hold for all values within
            their errors, and may be infinite.
        reason: A sentence that starts the refusal of a part.
        takes_jets: Whether the same formula gives the jet from those of the parts.
    """

    role: str
    parts: Sequence[Plan]
    formula: Callable[..., Propagated]
    reason: str = ""
    takes_jets: bool = False

    def shares(self, options: Options) -> list[Share]:
        count = len(self.parts)
        return self._shares(options, 0, [0.999 * options.epsilon / count] * count)

    def run(self, options: Options) -> Estimate:
        options, count = options.part(0), len(self.parts)
        results = plan.run_all(self.shares(options))
        sources = list(results)
        for attempt in itertools.count(1):
            value, gains, rounding = self.formula(*results)
            errors = [g * bound_of(result) for g, result in zip(gains, results, strict=True)]
            error = ErrorBound.sum(errors) + ErrorBound(round_off=rounding)
            if not options.is_limited or error.total <= options.epsilon:
                break
            allowed = options.epsilon / count
            epsilons = [
                result.error * _tightening(own.total, allowed)
                for own, result in zip(errors, results, strict=True)
            ]
            has_improved = False
            for index, share in enumerate(self._shares(options, attempt, epsilons)):
                if share.epsilon < results[index].error:
                    sources.append(finer := share.run())
                    has_improved |= finer.error < results[index].error
                    results[index] = finer
            if not has_improved:
                plan.check_error(error, options)
        return derived(value, error, *sources)

    def chain_rule(self, rule: Rule) -> Plan:
        if not self.takes_jets:
            return super().chain_rule(rule)
        return dataclasses.replace(self, parts=[part.derivative(rule) for part in self.parts])

    def _shares(self, options: Options, attempt: int, epsilons: Sequence[float]) -> list[Share]:
        """The shares of delta of all attempts add up to 1."""
        own = options.part(attempt, delta=options.delta / ((attempt + 1) * (attempt + 2)))
        triples = zip(self.parts, own.split(len(self.parts)), epsilons, strict=True)
        return [Share(part, each, epsilon, 0, self.reason, True) for part, each, epsilon in triples]


def _tightening(error: float, allowed: float) -> float:
    """The factor on a part's error. Gains from rough values are too high, so it goes in steps."""
    if error <= allowed:
        return 1.0
    return max(0.9 * allowed / error, 1 / 64) if math.isfinite(error) else 1 / 4


@dataclasses.dataclass(frozen=True, eq=False)
class Square(Plan):
    """|amplitude|² for a modulus of at most 1. Its error 2|a|e + e² is small where |a| is.

    A rough amplitude is often enough, and otherwise tells how fine the next has to be.

    Attributes:
        direct: Another way to the same value. It is taken where it is quicker than the fine
            amplitude, or than a rough one that has no sampler.
    """

    amplitude: Plan
    direct: Plan | None = None
    role = "A probability, as the squared modulus of an amplitude where that is quickest"

    def shares(self, options: Options) -> list[Share]:
        if options.method == "exact":
            return [Share(self.amplitude, options, for_amplitude(options).epsilon)]
        first = dataclasses.replace(options, delta=options.delta / 4)
        rough = Share(self.amplitude, first, math.sqrt(options.epsilon) / 3)
        if self.direct is not None and isinstance(self.amplitude, Leaf):
            own = dataclasses.replace(first, epsilon=rough.epsilon)
            seconds = self.amplitude.seconds_or_inf(own)
            is_stuck = seconds > costs.QUICK_SECONDS * (options.method == "auto") and (
                math.isinf(seconds) or self.amplitude.choice(options).sampler is None
            )
            if is_stuck and self.direct.seconds_or_inf(options) <= seconds:
                return [Share(self.direct, options, options.epsilon)]
        return [rough]

    def run(self, options: Options) -> Estimate:
        if options.is_limited and (result := self._at_once(options)) is not None:
            return result
        root, epsilon = options.part(0), options.epsilon
        (share,) = self.shares(root.part(0))
        first = share.run()
        if share.plan is self.direct:
            return first
        if (result := _squared(first, 1.0)).error <= epsilon or not options.is_limited:
            return result
        size = min(plan.largest_entry(first) + first.error, 1.0)
        rest = root.part(1, delta=options.delta - first.delta)
        fine = epsilon / (math.sqrt(size**2 + epsilon) + size) * (1 - 1e-9)
        if self.direct is not None:
            seconds = self.amplitude.seconds_or_inf(dataclasses.replace(rest, epsilon=fine))
            if self.direct.seconds_or_inf(rest) < seconds:
                return derived(value := self.direct.run(rest), bound_of(value), first, value)
        return _squared(Share(self.amplitude, rest, fine).run(), size, first)

    def chain_rule(self, rule: Rule) -> Plan:
        jet = self.amplitude.derivative(rule)
        return Smooth("The derivative of a squared modulus", [jet], _square_of_jet)

    def _at_once(self, options: Options) -> Estimate | None:
        """A quick exact amplitude, or bounded samples that stop as soon as the square is known."""
        if not isinstance(leaf := self.amplitude, Leaf) or leaf.prefers_exact:
            return None
        choice = leaf.choice(for_amplitude(options))
        if (amplitude := choice.exact_within(costs.QUICK_SECONDS)) is not None:
            return _squared(amplitude, 1.0)
        if not isinstance(planned := choice.planned, Randomized) or choice.sampler is None:
            return None
        is_plain = planned.name == choice.sampler.name
        return estimate_square(choice.sampler, options) if is_plain else None


@dataclasses.dataclass(frozen=True, eq=False)
class Variance(Plan):
    """⟨O²⟩ − ⟨O⟩² of a real observable, from the plans of its `mean` and of its `square`.

    A mean within epsilon is often enough, and the square gets all that its error leaves.
    """

    mean: Plan
    square: Plan
    role = "A variance, from the mean and the mean of the square"

    def shares(self, options: Options) -> list[Share]:
        first, _, last = options.split(3)
        mean = Share(self.mean, first, options.epsilon, is_first_stage=True)
        return [mean, Share(self.square, last, options.epsilon / 2)]

    def run(self, options: Options) -> Estimate:
        (_, second, last), half = options.split(3), options.epsilon / 2
        first, *rest = self.shares(options)
        try:
            sources = [mean := first.run()]
        except BudgetExceededError as refusal:
            raise plan.hardest(rest, refusal) from None
        size = abs(float(mean)) + mean.error
        if options.is_limited and mean.error * (2 * size + mean.error) > half:
            needed = half / (size + math.sqrt(size**2 + half))
            sources.append(mean := Share(self.mean, second, needed).run())
        spent = bound_of(_squared(mean, size))
        square = Share(self.square, last, options.epsilon * (1 - ROUNDING_SHARE), spent.total).run()
        error = bound_of(square) + spent + ErrorBound(round_off=4 * math.ulp(float(square)))
        return derived(max(float(square) - float(mean) ** 2, 0.0), error, *sources, square)

    def chain_rule(self, rule: Rule) -> Plan:
        jets = self.mean.derivative(rule), self.square.derivative(rule)
        return Smooth("The derivative of a variance", jets, _variance_of_jets)


def _squared(amplitude: Estimate, largest: float, *earlier: Estimate) -> Estimate:
    """With the true modulus at most `largest`."""
    moduli = np.abs(np.asarray(amplitude))
    slope = 2 * min(float(moduli.max()), largest) + amplitude.error
    return derived(moduli**2, bound_of(amplitude) * slope, *earlier, amplitude)


def _square_of_jet(amplitude: Estimate) -> Propagated:
    """(|a|²)′ = 2 Re(a* a′)."""
    jet = np.asarray(amplitude)
    value = 2 * (jet[..., :1].conj() * jet).real
    value[..., 0] /= 2
    size, most = plan.largest_entry(jet[..., 0]), plan.largest_entry(jet)
    return value, [2 * (size + most + amplitude.error)], 8 * UNIT_ROUNDOFF * size * most


def _variance_of_jets(mean: Estimate, square: Estimate) -> Propagated:
    squared, (gain,), rounding = _square_of_jet(mean)
    value = np.asarray(square).real - squared
    return value, (gain, 1.0), rounding + UNIT_ROUNDOFF * plan.largest_entry(value)
