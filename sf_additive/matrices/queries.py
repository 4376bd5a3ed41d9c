"""The two meanings of epsilon for a block: relative to its value, or to its proven scale."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.results import Estimate, Value, bound_of
from additive_core.routes import Declined
from sf_additive.matrices.additive.balanced import Balanced, balanced
from sf_additive.matrices.exact.ordering import Sweep, quickest_sweep
from sf_additive.matrices.matchings import Matchings
from sf_additive.matrices.scaled import Scaled


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """A sum over matchings, with the plans and the exact results that its queries share."""

    matchings: Matchings
    is_complex: bool
    results: dict[str, Scaled] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def sweep(self) -> Sweep | None:
        return quickest_sweep(self.matchings)

    @functools.cached_property
    def balanced(self) -> Balanced:
        return balanced(self.matchings)

    def result(self, route: str, compute: Callable[[], Scaled]) -> Scaled:
        if route not in self.results:
            self.results[route] = compute()
        return self.results[route]


@dataclasses.dataclass(frozen=True)
class BlockQuery(abc.ABC):
    """The chooser holds an absolute error to epsilon, so each query has a unit for its answers."""

    block: Block

    def __str__(self) -> str:
        return f"A sum over the matchings of {self.block.matchings.order} rows"

    @property
    def is_complex(self) -> bool:
        return self.block.is_complex

    @property
    def error(self) -> ErrorBound:
        return NO_ERROR

    @abc.abstractmethod
    def to_units(self, result: Scaled, to_scale: bool = False) -> tuple[Value, ErrorBound]:
        """A route's result for the chooser. `to_scale` lets it count against the proven scale."""

    @abc.abstractmethod
    def from_units(self, answer: Estimate) -> Scaled:
        """The inverse of `to_units`."""


class ToValue(BlockQuery):
    """An answer is a pair (x, n) for x·2ⁿ, where 2ⁿ is at most the true modulus."""

    def to_units(self, result: Scaled, to_scale: bool = False) -> tuple[Value, ErrorBound]:
        log_unit = max(result.log_least, self.block.balanced.log_scale if to_scale else -math.inf)
        if result.log_error > log_unit + 100:
            raise Declined("Its numerical error exceeds its value.", True)
        result = result.in_units_of(math.floor(log_unit / math.log(2)) if log_unit > -1e9 else 0)
        return np.array([result.value, result.exponent]), result.error

    def from_units(self, answer: Estimate) -> Scaled:
        value, exponent = np.asarray(answer).tolist()
        return Scaled(value, bound_of(answer), round(exponent.real))


class ToScale(BlockQuery):
    """An answer is in units of the proven scale."""

    @property
    def error(self) -> ErrorBound:
        return self.block.balanced.error

    def to_units(self, result: Scaled, to_scale: bool = False) -> tuple[Value, ErrorBound]:
        log_scale = self.block.balanced.log_scale
        if result.log_error > log_scale + 100:
            raise Declined("Its numerical error exceeds the scale.", True)
        there_and_back = ErrorBound(round_off=(4 * abs(log_scale) + 8) * UNIT_ROUNDOFF)
        result = (result * Scaled.times_exp(1.0, there_and_back, -log_scale)).in_units_of(0)
        return result.value, result.error

    def from_units(self, answer: Estimate) -> Scaled:
        return Scaled.times_exp(complex(answer), bound_of(answer), self.block.balanced.log_scale)
