"""The gradient of any quantity that has an exact route, by a difference rule of fourth order.

Each argument is moved on its own, and the fifth derivative has a proven bound. So has the error.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import bound_of
from additive_core.routes import Declined, Exact, Route, Underquoted
from additive_core.running.runner import run_tasks
from sf_additive.queries.gradient import Gradient, Program, Quantity, Smoothness
from sf_additive.queries.limits import budget_seconds

_ORDER = 5
# The fifth derivative of n/p is at most this over p⁶, if those of n and p are at most 1.
_QUOTIENT = 1082
# The values may be this far off. Exact routes do far better, and their own error is what counts.
_LOOSEST = 1e-3
_FIRST_SECONDS = 5e-3


@dataclasses.dataclass(frozen=True)
class _Rule:
    """h f′(0) = Σ weight·f(node·h), to within `remainder`·h⁵ times the fifth derivative."""

    weights: dict[int, float]
    remainder: float


_CENTRAL = _Rule({-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}, 1 / 30)
_ONE_SIDED = _Rule({0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}, 1 / 5)


class Differences(Route[Gradient]):
    """Four runs of the program for each argument that holds a parameter."""

    name = "differences"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        if query.quantity.ask is None:
            raise Declined("It needs a query of the state.")
        yield _offer(
            query,
            np.unique(query.light.point.slots[query.light.point.slopes != 0]).tolist(),
            _FIRST_SECONDS,
        )


@dataclasses.dataclass(frozen=True)
class _Runs:
    program: Program
    arguments: np.ndarray
    quantity: Quantity
    options: Options

    def value(self, state: object) -> tuple[np.ndarray, ErrorBound]:
        assert self.quantity.ask is not None
        result = self.quantity.ask(state, **self.options.keywords)
        flat = np.asarray(result).ravel()
        return np.concatenate([flat.real, flat.imag])[: self.quantity.rows], bound_of(result)

    def moved(self, move: tuple[int, float]) -> tuple[np.ndarray, ErrorBound]:
        arguments = self.arguments.copy()
        arguments[move[0]] += move[1]
        return self.value(self.program.state(arguments))


def _offer(query: Gradient, slots: list[int], each: float) -> Exact:
    """It allows `each` seconds for a run's query. If that is too little, it quotes again."""
    runs, setup = 1 + 4 * len(slots), query.program.seconds

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        try:
            return _differentiate(query, slots, each, options)
        except (BudgetExceededError, UnsupportedError) as error:
            is_dear, most = isinstance(error, BudgetExceededError), budget_seconds(options) / runs
            if is_dear and each < (more := min(8 * each, 0.99 * most - setup)):
                raise Underquoted(_offer(query, slots, more)) from None
            reason = "It needs exact values, which are refused: " + " ".join(str(error).split("\n"))
            raise Declined(reason, is_dear) from error

    return Exact(Differences.name, runs * (setup + each), compute)


def _differentiate(
    query: Gradient, slots: list[int], each: float, options: Options
) -> tuple[np.ndarray, ErrorBound]:
    point, sizes = query.light.point, query.quantity.sizes
    program, arguments = query.program, point.arguments
    bounds, ladder = program.smoothness(arguments, slots, _ORDER, max(sizes, default=0))
    size = max(sum(norm * ladder**degree for degree, norm in sizes.items()), 1e-300)
    share = max(int(each * 1e9), 1)
    epsilon = _LOOSEST * max(sum(sizes.values()), 1)
    own = Options(epsilon, method="exact", seed=0, max_terms=share, progress=False)
    runs, state = _Runs(program, arguments, query.quantity, own), program.state(arguments)
    values, value_error = runs.value(state)
    heralded = program.herald_floor(state, own)
    noise = max(value_error.total, 1e-13 * sum(sizes.values()))

    plans = [
        _plan(bound, float(arguments[slot]), size, heralded, noise)
        for slot, bound in zip(slots, bounds, strict=True)
    ]
    moves = [
        (slot, node * step)
        for slot, (rule, step, _) in zip(slots, plans, strict=True)
        for node in rule.weights
        if node
    ]
    found = run_tasks(
        _Runs.moved, runs, moves, options, seconds=program.seconds + each, label="gradient"
    )
    at = {move: result for move, result in zip(moves, found, strict=True)}
    slopes, errors = np.zeros((values.size, arguments.size)), np.zeros(arguments.size)
    worst = value_error
    for slot, (rule, step, error) in zip(slots, plans, strict=True):
        for node, weight in rule.weights.items():
            moved, moved_error = at[slot, node * step] if node else (values, value_error)
            slopes[:, slot] += weight / step * moved
            rounding = ErrorBound(round_off=8 * UNIT_ROUNDOFF * np.abs(moved).max(initial=0.0))
            error += abs(weight / step) * (moved_error + rounding)
        errors[slot], worst = error.total, max(worst, error, key=lambda bound: bound.total)
    answer = np.column_stack([values, [point.chained(row) for row in slopes]])
    sizes_of = point.largest(np.abs(slopes).max(axis=0))
    rounding = ErrorBound(round_off=(arguments.size + 2) * UNIT_ROUNDOFF * sizes_of)
    error = worst.scaled_to(max(point.largest(errors), value_error.total))
    return answer, error + rounding


def _plan(
    bound: Smoothness, argument: float, size: float, heralded: float, noise: float
) -> tuple[_Rule, float, ErrorBound]:
    """The rule, the step that balances its remainder against `noise`, and its error."""
    rate = bound.rate
    if (chance := heralded * bound.chance) < 1:  # Over the steps below, half of it is left.
        rate, size = 2 * rate / chance, 2 * _QUOTIENT * size / chance
    longest = min((11 * noise / size) ** (1 / _ORDER), 1 / 4) / rate
    step = 2.0 ** math.floor(math.log2(max(min(longest, bound.reach / 4), 1e-300)))
    rule = _CENTRAL
    if not bound.low <= argument - 2 * step <= argument + 2 * step <= bound.high:
        rule, step = _ONE_SIDED, step if argument + 4 * step <= bound.high else -step
    remainder = rule.remainder * size * rate * (rate * step) ** (_ORDER - 1)
    # A node is a double only if adding the step rounds nothing away.
    missed = sum(
        abs(weight * math.fsum([argument + node * step, -argument, -node * step]))
        for node, weight in rule.weights.items()
    )
    return rule, step, ErrorBound(truncation=remainder, round_off=size * rate * missed / abs(step))
