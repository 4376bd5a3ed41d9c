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
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, bound_of
from additive_core.routes import Declined, Exact, Underquoted, route
from additive_core.running.runner import run_tasks
from sf_additive.model.operators.one_mode import degree_of, operator_norm
from sf_additive.model.smoothness import Smoothness, smoothness
from sf_additive.queries import program
from sf_additive.queries.closed_forms import PEAK
from sf_additive.queries.gradient import Discrepancy, Gradient, ValueOf
from sf_additive.queries.light import Light
from sf_additive.queries.limits import budget_seconds

_ORDER = 5
# The fifth derivative of n/p is at most this over p⁶, if those of n and p are at most 1.
_QUOTIENT = 1082
# The values may be this far off. Exact routes do far better, and their own error is what counts.
_LOOSEST = 1e-3
_FIRST_SECONDS = costs.seconds(calls=2500)
# h f′(0) = Σ weight·f(node·h), to within the last number times h⁵ times the fifth derivative.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}, 1 / 30
_ONE_SIDED = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}, 1 / 5


@route("differences", Gradient)
def differences(query: Gradient, options: Options) -> Iterator[Exact]:
    """Four runs of the program for each argument that holds a parameter."""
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
            reason = "It needs exact values, which are refused: " + error.args[0].replace("\n", " ")
            raise Declined(reason, is_dear) from error

    return Exact(differences.name, runs * (setup + each), compute)


def herald_floor(light: Light, value_of: ValueOf, options: Options) -> float:
    """A lower bound on the chance of all outcomes that are post-selected."""
    if not light.heralds.modes:
        return 1.0
    found = value_of(program.HeraldChance(light), options)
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
    job: tuple[ValueOf, program.ProgramQuery, np.ndarray, Options], move: tuple[int, float]
) -> Estimate:
    """That of a query, with one argument moved. A slot of −1 moves none."""
    value_of, query, arguments, options = job
    light = query.light.at(arguments + move[1] * (np.arange(arguments.size) == move[0]))
    query = dataclasses.replace(query, light=light)
    if isinstance(query, program.PureQuery) and query.counted[0]:
        if len(query.counted[0]) > 1 or not light.heralds.modes:
            raise UnsupportedError("Too many modes are measured and prepared again.")
        query = dataclasses.replace(query, counted=([light.of(())], query.counted[1]))
    return value_of(query, options)


def _differentiate(
    query: Gradient, each: float, setup: float, options: Options
) -> tuple[np.ndarray, ErrorBound]:
    point, sizes = query.light.point, _sizes(query.asked)
    arguments, norm = point.arguments, sum(sizes.values())
    bounds, ladder = smoothness(query.light.noisy, arguments, _ORDER, max(sizes, default=0))
    size = max(sum(own * ladder**degree for degree, own in sizes.items()), 1e-300)
    own = Options(_LOOSEST * max(norm, 1), method="exact", seed=0, progress=False)
    own = dataclasses.replace(own, max_terms=int(each * 1e9))
    job = query.value_of, query.asked, arguments, own
    centre = _value(job, (-1, 0.0))
    heralded = herald_floor(query.asked.light.at(arguments), query.value_of, own)
    noise = max(centre.error, 1e-13 * norm)
    rules = {
        slot: _rule(bounds[slot], float(arguments[slot]), size, heralded, noise)
        for slot in np.unique(point.slots).tolist()
    }
    moves = [(slot, move) for slot, (weights, _) in rules.items() for move in weights if move]
    found = run_tasks(_value, job, moves, options, seconds=setup + each, label="gradient")
    at, worst = dict(zip(moves, found, strict=True)), bound_of(centre)
    slopes = np.zeros((np.size(centre), arguments.size), complex)
    errors = np.zeros(arguments.size)
    for slot, (weights, error) in rules.items():
        for move, weight in weights.items():
            moved = at.get((slot, move), centre)
            slopes[:, slot] += weight * np.ravel(moved)
            rounding = 8 * UNIT_ROUNDOFF * np.abs(moved).max(initial=0.0)
            error += abs(weight) * (bound_of(moved) + ErrorBound(round_off=rounding))
        errors[slot], worst = error.total, max(worst, error, key=lambda bound: bound.total)
    chained = [point.chained(row.real) + 1j * point.chained(row.imag) for row in slopes]
    # The round-off of the expressions meets the first and the second derivatives.
    rates = np.array([bounds[slot].given(heralded) for slot in range(arguments.size)])
    drift = 8 * size * float(rates @ point.drift) * max(point.largest(rates), 1.0)
    drift += 2 * (arguments.size + 2) * UNIT_ROUNDOFF * point.largest(np.abs(slopes).max(axis=0))
    error = worst.scaled_to(max(point.largest(errors), centre.error)) + ErrorBound(round_off=drift)
    return np.column_stack([np.ravel(centre), chained]).reshape(*query.asked.shape, -1), error


def _rule(
    bound: Smoothness, argument: float, size: float, heralded: float, noise: float
) -> tuple[dict[float, float], ErrorBound]:
    """The weight of each move, at a step that balances the remainder against `noise`; its error."""
    rate = bound.given(heralded)
    if (chance := heralded * bound.chance) < 1:  # Over the steps below, half of it is left.
        size *= 2 * _QUOTIENT / chance
    longest = min((11 * noise / size) ** (1 / _ORDER), 1 / 4) / rate
    step = 2.0 ** math.floor(math.log2(max(min(longest, bound.reach / 4), 1e-300)))
    is_inside = bound.low <= argument - 2 * step <= argument + 2 * step <= bound.high
    nodes, remainder = _CENTRAL if is_inside else _ONE_SIDED
    step = step if is_inside or argument + 4 * step <= bound.high else -step
    weights = {node * step: weight / step for node, weight in nodes.items()}
    remainder *= size * rate * (rate * step) ** (_ORDER - 1)
    # A node is a double only if adding the move rounds nothing away.
    missed = sum(abs(w * math.fsum([argument + m, -argument, -m])) for m, w in weights.items())
    return weights, ErrorBound(truncation=remainder, round_off=size * rate * missed)
