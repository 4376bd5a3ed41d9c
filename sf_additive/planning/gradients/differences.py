"""The gradient of any quantity that has an exact route, by a difference rule of fourth order.

Each argument is moved on its own, and the fifth derivative has a proven bound. So has the error.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of
from additive_core.routes import Declined, Exact, Route, Underquoted
from additive_core.running.runner import run_tasks
from sf_additive.model.operators.factors import degree_of, operator_norm
from sf_additive.model.smoothness import Smoothness, smoothness
from sf_additive.planning import planner
from sf_additive.queries import program
from sf_additive.queries.gradient import Discrepancy, Gradient
from sf_additive.queries.light import Light
from sf_additive.queries.limits import budget_seconds
from sf_additive.queries.wigner import PEAK

_ORDER = 5
# The fifth derivative of n/p is at most this over p⁶, if those of n and p are at most 1.
_QUOTIENT = 1082
# The values may be this far off. Exact routes do far better, and their own error is what counts.
_LOOSEST = 1e-3
_FIRST_SECONDS = costs.seconds(calls=2500)


@dataclasses.dataclass(frozen=True)
class _Stencil:
    """h f′(0) = Σ weight·f(node·h), to within `remainder`·h⁵ times the fifth derivative."""

    weights: dict[int, float]
    remainder: float


_CENTRAL = _Stencil({-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}, 1 / 30)
_ONE_SIDED = _Stencil({0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}, 1 / 5)


class Differences(Route[Gradient]):
    """Four runs of the program for each argument that holds a parameter."""

    name = "differences"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        if isinstance(query.asked, Discrepancy):
            raise Declined("It needs a query of the state.")
        yield _offer(query, _FIRST_SECONDS)


def _offer(query: Gradient, each: float) -> Exact:
    """It allows `each` seconds for a run's query. If that is too little, it quotes again."""
    runs = 1 + 4 * query.light.point.arguments.size
    setup = costs.seconds(calls=500 + 15 * len(query.asked.light.circuit.gates))

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        try:
            return _differentiate(query, each, setup, options)
        except (BudgetExceededError, UnsupportedError) as error:
            is_dear, most = isinstance(error, BudgetExceededError), budget_seconds(options) / runs
            if is_dear and each < (more := min(8 * each, 0.99 * most - setup)):
                raise Underquoted(_offer(query, more)) from None
            reason = "It needs exact values, which are refused: " + " ".join(
                error.args[0].split("\n")
            )
            raise Declined(reason, is_dear) from error

    return Exact(Differences.name, runs * (setup + each), compute)


def herald_floor(light: Light, options: Options) -> float:
    """A lower bound on the chance of all outcomes that are post-selected."""
    if not light.heralds.modes:
        return 1.0
    chance = planner.herald_chance(light, light.heralds.modes)
    chance.check_possible(found := chance.plan.run(options))
    return min(max(float(found) - found.error, 1e-30), 1 - 1e-9)


def _sizes(query: program.ProgramQuery) -> dict[int, float]:
    """Entry d is the total norm of the query's terms that have d ladder operators."""
    sizes: dict[int, float] = collections.defaultdict(float)
    if isinstance(query, program.Mean):
        for weight, factors in query.terms:
            sizes[degree_of(factors)] += abs(weight) * operator_norm(factors)
    elif isinstance(query, program.MeanAndVariance):
        # The fifth derivative of ⟨O⟩² has 2⁵ terms, beside the one of ⟨O²⟩.
        for (i, a), (j, b) in itertools.product(_sizes(query.moment(1)).items(), repeat=2):
            sizes[i + j] += 33 * a * b
    elif isinstance(query, program.WignerFunction):
        weight = 1.0 if query.weights is None else np.abs(query.weights).sum()
        sizes[0] = PEAK * query.grid.unit * weight
    else:
        sizes[0] = query.largest
    return sizes


def _value(
    problem: tuple[program.ProgramQuery, np.ndarray, Options], move: tuple[int, float]
) -> Estimate:
    """That of a query, with one argument moved. A slot of −1 moves none."""
    query, arguments, options = problem
    light = query.light.at(arguments + move[1] * (np.arange(arguments.size) == move[0]))
    query = dataclasses.replace(query, light=light)
    if isinstance(query, program.MeanAndVariance):
        return planner.mean_and_variance(query, options)[1].run()
    if isinstance(query, program.PureQuery) and query.counted[0]:
        if len(query.counted[0]) > 1 or not light.heralds.modes:
            raise UnsupportedError("Too many modes are measured and prepared again.")
        query = dataclasses.replace(query, counted=([light.of(())], query.counted[1]))
    return planner.answer(query, options)


def _differentiate(
    query: Gradient, each: float, setup: float, options: Options
) -> tuple[np.ndarray, ErrorBound]:
    point, sizes = query.light.point, _sizes(query.asked)
    arguments, norm = point.arguments, sum(sizes.values())
    bounds, ladder = smoothness(query.light.noisy, arguments, _ORDER, max(sizes, default=0))
    size = max(sum(own * ladder**degree for degree, own in sizes.items()), 1e-300)
    own = Options(
        _LOOSEST * max(norm, 1), method="exact", seed=0, max_terms=int(each * 1e9), progress=False
    )
    problem = query.asked, arguments, own
    centre, heralded = (
        _value(problem, (-1, 0.0)),
        herald_floor(query.asked.light.at(arguments), own),
    )
    noise = max(centre.error, 1e-13 * norm)
    steps = {
        slot: _step(bound, float(arguments[slot]), size, heralded, noise)
        for slot, bound in bounds.items()
    }
    moves = [
        (s, node * step) for s, (rule, step, _) in steps.items() for node in rule.weights if node
    ]
    found = run_tasks(_value, problem, moves, options, seconds=setup + each, label="gradient")
    at, values = dict(zip(moves, found, strict=True)), np.asarray(centre).ravel()
    slopes, worst = np.zeros((values.size, arguments.size), complex), bound_of(centre)
    errors, rates = np.zeros((2, arguments.size))
    for slot, (rule, step, error) in steps.items():
        for node, weight in rule.weights.items():
            moved = at[slot, node * step] if node else centre
            slopes[:, slot] += weight / step * np.ravel(moved)
            rounding = 8 * UNIT_ROUNDOFF * np.abs(moved).max(initial=0.0)
            error += abs(weight / step) * (bound_of(moved) + ErrorBound(round_off=rounding))
        errors[slot], worst = error.total, max(worst, error, key=lambda bound: bound.total)
        rates[slot] = bounds[slot].given(heralded)
    rows = np.column_stack(
        [values, [point.chained(r.real) + 1j * point.chained(r.imag) for r in slopes]]
    )
    # The round-off of the expressions meets the first and the second derivatives.
    drift = 8 * size * float(rates @ point.drift) * max(point.largest(rates), 1.0)
    drift += 2 * (arguments.size + 2) * UNIT_ROUNDOFF * point.largest(np.abs(slopes).max(axis=0))
    error = worst.scaled_to(max(point.largest(errors), centre.error)) + ErrorBound(round_off=drift)
    return rows.reshape(*query.asked.shape, -1), error


def _step(
    bound: Smoothness, argument: float, size: float, heralded: float, noise: float
) -> tuple[_Stencil, float, ErrorBound]:
    """The rule, the step that balances its remainder against `noise`, and its error."""
    rate = bound.given(heralded)
    if (chance := heralded * bound.chance) < 1:  # Over the steps below, half of it is left.
        size *= 2 * _QUOTIENT / chance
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
