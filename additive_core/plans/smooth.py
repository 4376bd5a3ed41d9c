"""A smooth function of other plans' values, whose slopes are known only once those are."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from additive_core.options import Options
from additive_core.plans.plan import Plan, Rule, Share, check_error, is_limited, run_all, split
from additive_core.results import ErrorBound, Estimate, bound_of, derived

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
        results = run_all(self.shares(options))
        sources = list(results)
        for attempt in itertools.count(1):
            value, gains, rounding = self.formula(*results)
            errors = [g * bound_of(result) for g, result in zip(gains, results, strict=True)]
            error = ErrorBound.sum(errors) + ErrorBound(round_off=rounding)
            if not is_limited(options) or error.total <= options.epsilon:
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
                check_error(error, options)
        return derived(value, error, *sources)

    def chain_rule(self, rule: Rule) -> Plan:
        if not self.takes_jets:
            return super().chain_rule(rule)
        return dataclasses.replace(self, parts=[part.derivative(rule) for part in self.parts])

    def _shares(self, options: Options, attempt: int, epsilons: Sequence[float]) -> list[Share]:
        """The shares of delta of all attempts add up to 1."""
        own = options.part(attempt, delta=options.delta / ((attempt + 1) * (attempt + 2)))
        triples = zip(self.parts, split(own, len(self.parts)), epsilons, strict=True)
        return [Share(part, each, epsilon, 0, self.reason, True) for part, each, epsilon in triples]


def _tightening(error: float, allowed: float) -> float:
    """The factor on a part's error. Gains from rough values are too high, so it goes in steps."""
    if error <= allowed:
        return 1.0
    return max(0.9 * allowed / error, 1 / 64) if math.isfinite(error) else 1 / 4
