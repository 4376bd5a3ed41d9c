"""A linear map of other plans' values, such as a convolution or a change of units."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.options import Options
from additive_core.plans.plan import (
    ROUNDING_SHARE,
    Delegating,
    Plan,
    Rule,
    Share,
    largest_entry,
    split,
)
from additive_core.results import Estimate, bound_of, derived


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

    def __str__(self) -> str:
        return self.role

    def shares(self, options: Options) -> list[Share]:
        epsilon = options.epsilon / self.gain * (1 - ROUNDING_SHARE * bool(self.rounding))
        spent = self.error.total / self.gain
        each = split(options, len(self.parts))
        return [Share(p, own, epsilon, spent) for p, own in zip(self.parts, each, strict=True)]

    def run(self, options: Options) -> Estimate:
        results = [share.run() for share in self.shares(options)]
        error = self.gain * bound_of(max(results, key=lambda result: result.error)) + self.error
        if self.rounding:
            error += ErrorBound(round_off=self.rounding * max(map(largest_entry, results)))
        return derived(self.apply(*map(np.asarray, results)), error, *results)

    def chain_rule(self, rule: Rule) -> Plan:
        if self.error.total:
            return super().chain_rule(rule)
        jets = [part.derivative(rule) for part in self.parts]
        return dataclasses.replace(self, parts=jets, apply=self._apply_to_jets)

    def _apply_to_jets(self, *jets: np.ndarray) -> np.ndarray:
        columns = zip(*(np.moveaxis(jet, -1, 0) for jet in jets), strict=True)
        return np.stack([self.apply(*column) for column in columns], axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Clipped(Delegating):
    """A real value that lies between `low` and `high`. Clipping can only move it closer."""

    plan: Plan
    low: float = 0.0
    high: float = 1.0

    def __str__(self) -> str:
        return str(self.plan)

    def delegate(self, options: Options) -> Plan:
        return self.plan

    def run(self, options: Options) -> Estimate:
        result = self.plan.run(options)
        value = np.clip(np.asarray(result).real, self.low, self.high)
        return derived(value, bound_of(result), result)

    def chain_rule(self, rule: Rule) -> Plan:
        return self.plan.derivative(rule)
