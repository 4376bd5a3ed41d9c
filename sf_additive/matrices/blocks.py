"""The plan of a permanent or a hafnian: the product of its independent blocks.

Each block has its proven scale, its exact sums and its samplers. Epsilon is relative here, and a
factor may lie beyond the range of a double.
"""

import cmath
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import mpmath
import numpy as np

from additive_core import costs, results
from additive_core.options import Options
from additive_core.plans import FirstOf, Known, Lazy, Leaf, Plan
from additive_core.plans.relative import RelativeMean, RelativeProduct
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, Estimate
from additive_core.routes import Exact, Offer, Stage, route
from additive_core.routes.chooser import Chooser
from additive_core.running.threads import serial_blas
from sf_additive.matrices import balancing, frontier
from sf_additive.matrices.matchings import MAX_ORDER, WIDE, Matchings, Permanent, WideValue, joined
from sf_additive.matrices.nesting import NestedSampler, sample_seconds
from sf_additive.matrices.torus import Graph, TorusSampler
from sf_additive.methods.gaussian import walrus
from sf_additive.methods.permanent import glynn
from sf_additive.methods.permanent.transition import TransitionSampler, transition_sum
from sf_additive.model.states.base import ProductState
from sf_additive.model.states.fock import Fock, log_norm
from sf_additive.queries.amplitudes import Transition
from sf_additive.queries.limits import DEFAULT_MAX_TERMS, budget_seconds

# A frontier sum this quick goes first, since it is the tightest and needs no balancing.
_QUICK_FRONTIER = costs.seconds(calls=5000)
# Its 2⁴⁷ terms would take one core for weeks.
_MOST_SIGNS = 48
# A relative error may take this share of `max_terms`, since the additive one is always at hand.
RELATIVE_SHARE = 0.1
# The quick exact sums of all blocks together: their time under "auto", and their share of epsilon.
_EXACT_SECONDS = 10 * costs.QUICK_SECONDS
_EXACT_SHARE = 1 / 8

# The plan of a block, after its share of epsilon and delta and the unit of its result.
_Factor = tuple[float, mpmath.mpf, Plan]


class ExactSum(NamedTuple):
    """A way to sum a block, which gives the value and its rounding."""

    name: str
    seconds: float
    compute: Callable[[Options], WideValue]


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixBlock:
    """A sum over matchings. As a query, it asks for that in units of its proven scale.

    Attributes:
        results: The exact sums that have been worked out.
    """

    matchings: Matchings
    is_complex: bool
    results: dict[tuple[str, float], WideValue] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        return f"A sum over the matchings of {self.matchings.order} rows"

    @property
    def scale(self) -> mpmath.mpf:
        return WIDE.exp(math.fsum(self.balanced[1]))

    @property
    def error(self) -> ErrorBound:
        """The rounding of the change to units of the scale."""
        order = self.matchings.order
        steps = 4 * (order + 4) * (float(np.abs(self.balanced[1]).sum()) + 8)
        steps += 0 if isinstance(self.matchings, Permanent) else 8 * order**2.5
        return ErrorBound(round_off=steps * UNIT_ROUNDOFF)

    def exact_sums(self, options: Options) -> Iterator[ExactSum]:
        """In the order in which to try them."""
        block, sums = self.matchings, []
        if (plan := self._elimination) is not None:
            sums.append(ExactSum("frontier", plan.seconds, lambda _: plan.total()))
            if plan.seconds <= _QUICK_FRONTIER:
                yield sums.pop()
        if not isinstance(block, Permanent):
            sums.append(ExactSum("walrus", walrus.seconds(block.order), self._dense_sum))
        else:
            sides = block.rows, block.cols
            seconds = min(glynn.seconds(*sides), glynn.seconds(*sides[::-1]))
            if block.is_nonnegative and not block.has_repeats and block.order <= _MOST_SIGNS:
                # Real terms take less arithmetic.
                sums.append(ExactSum("glynn", 0.6 * seconds, functools.partial(_by_signs, block)))
            # With repeats, the side with fewer points may cancel too many digits.
            if block.has_repeats and seconds <= budget_seconds(options):
                seconds = transition_sum(cast(Transition, self.balanced[0])).seconds
            sums.append(ExactSum("glynn", seconds, self._dense_sum))
        sums.sort(key=lambda way: way.seconds + walrus.HANDICAP * (way.name == "walrus"))
        yield from sums

    def result(self, way: ExactSum, options: Options) -> WideValue:
        """The value by one of `exact_sums`, which is worked out once."""
        if (key := (way.name, way.seconds)) not in self.results:
            with np.errstate(over="ignore", invalid="ignore"), serial_blas:
                self.results[key] = way.compute(options)
        return self.results[key]

    @functools.cached_property
    def _elimination(self) -> frontier.Elimination | None:
        return frontier.quickest_elimination(self.matchings)

    @functools.cached_property
    def balanced(self) -> tuple[Transition | Graph, np.ndarray]:
        """The block over its scale, as an amplitude or a graph, and the terms of ln(scale)."""
        with serial_blas:
            if isinstance(block := self.matchings, Permanent):
                return _as_transition(block)
            graph, logs = balancing.for_hafnian(block.matrix, block.loops)
            return graph, np.append(logs, graph.log_scale)

    def _dense_sum(self, options: Options) -> WideValue:
        if isinstance(form := self.balanced[0], Graph):
            unit = math.exp(-form.log_scale / form.order)
            value, error = walrus.loop_hafnian(form.matrix * unit**2, form.loops * unit)
        else:
            amplitude, rounding = transition_sum(form).compute(options)
            value, error = complex(amplitude), rounding.total
        return self.scale * value, self.scale * (error + self.error.total)


def _as_transition(block: Permanent) -> tuple[Transition, np.ndarray]:
    matrix, rows, cols = block.matrix, block.rows, block.cols
    if log_norm(cols) > log_norm(rows):  # Draws on the side with the smaller ∏ n!/nⁿ are bounded.
        matrix, rows, cols = matrix.T, cols, rows
    matrix, logs = balancing.for_permanent(matrix, rows, cols)
    shrink = log_norm(rows) - log_norm(cols)
    nothing = np.zeros(len(rows), complex), np.zeros(len(cols), complex)
    ket, bra = (
        ProductState(tuple(map(Fock, n.tolist())), tuple(np.ndindex(n.size))) for n in (cols, rows)
    )
    transition = Transition(ket, bra, matrix, *nothing, complex(shrink))
    log_factorials = sum(math.lgamma(n + 1) for n in (*rows.tolist(), *cols.tolist())) / 2
    return transition, np.append(logs, [log_factorials, -shrink])


def _by_signs(block: Permanent, options: Options) -> WideValue:
    """Glynn's sum of a non-negative block, with a bound on the rounding that follows its terms.

    Nearly all terms are far below the largest, so a bound from that would lose every digit by
    about 26 rows.
    """
    order, logs = block.order, balancing.log_moduli(block.matrix)
    cols = np.rint(balancing.sinkhorn(logs)[1] / math.log(2)).astype(int)
    rows = -np.ceil((logs / math.log(2) + cols).max(axis=1)).astype(int)
    matrix = np.ldexp(block.matrix.real, rows[:, None] + cols)
    # A row sum is off by at most `drift` times the row's total. By convexity, the product is then
    # off by at most drift/margin times the product of the moduli, each widened by the margin.
    drift, margin = 2 * order * UNIT_ROUNDOFF, order**-1.5
    terms = glynn.GlynnSum(block.rows, block.cols, margin * matrix.sum(axis=1))
    (mean,) = terms.means(matrix[None], options)
    error = (drift / margin + (order + glynn.ADDITIONS) * UNIT_ROUNDOFF) * mean.imag * 1.01
    unit = WIDE.ldexp(1, -int(rows.sum() + cols.sum()))
    return unit * float(mean.real), unit * float(error)


def _in_units(result: WideValue, unit: mpmath.mpf) -> tuple[complex, ErrorBound]:
    """A sum over `unit`, in double precision."""
    value, error = (part / unit for part in result)
    rounding = float(error + abs(complex(value) - value)) + 1e-300 * bool(error)
    return complex(value), ErrorBound(round_off=rounding)


@route("exact sums", MatrixBlock)
def _scaled_sums(query: MatrixBlock, options: Options) -> Iterator[Exact]:
    def compute(way: ExactSum, options: Options) -> tuple[complex, ErrorBound]:
        return _in_units(query.result(way, options), query.scale)

    for way in query.exact_sums(options):
        yield Exact(way.name, way.seconds, functools.partial(compute, way), True)


@route("additive samples", MatrixBlock, Stage.SAMPLED)
def _scaled_samples(query: MatrixBlock, options: Options) -> Iterator[Offer]:
    """Gurvits' estimator for a permanent, and the mean over the torus for a hafnian."""
    form, _ = query.balanced
    yield TorusSampler(form) if isinstance(form, Graph) else TransitionSampler(form)


CHOOSER = Chooser([_scaled_sums, _scaled_samples], DEFAULT_MAX_TERMS)


def evaluate(matchings: Matchings, is_complex: bool, options: Options) -> Estimate:
    """The sum over the matchings. Unless `is_complex`, only its real part counts."""
    parts = matchings.blocks() if matchings.order else []
    if not parts:
        return results.exact(float(parts is not None), NO_ERROR, "definition")
    result = _plan([MatrixBlock(part, is_complex) for part in parts], options).run(options)
    if all(part.is_nonnegative for part in parts):
        return results.derived(max(complex(result).real, 0.0), results.bound_of(result), result)
    return result


def _plan(blocks: list[MatrixBlock], options: Options) -> Plan:
    """Sum the quick blocks, and plan each non-negative one. The rest is known to its scale."""
    share = _EXACT_SHARE / len(blocks)
    each = _EXACT_SECONDS / sum(block.matchings.order for block in blocks)
    times = {block: min(each * block.matchings.order, costs.QUICK_SECONDS) for block in blocks}
    found = {block: _summed(block, options, share, times[block]) for block in blocks}
    left = [block for block in blocks if not found[block]]
    alone = [b for b in left if b.matchings.is_nonnegative or options.method == "exact"]
    share = (1 - share * (len(blocks) - len(left))) / max(len(alone) * (1 + (alone != left)), 1)
    found |= {block: _to_value(block, options, share) for block in alone}
    factors, rest = [*filter(None, found.values())], [b for b in blocks if not found[b]]
    unspent = 1 - math.fsum(share for share, _, _ in factors)
    # One estimate of the rest needs fewer samples than several.
    groups = [[block] for block in rest] if options.method == "exact" else [rest] * bool(rest)
    product = _product([*factors, *(_to_scale(group, unspent / len(groups)) for group in groups)])
    if not (rest and factors) or math.isfinite(product.seconds_or_inf(options)):
        return product
    # As one matrix, the blocks have all of epsilon and delta.
    return FirstOf([product, Lazy(product.role, lambda: _product([_to_scale(blocks, 1)]))], True)


def _to_scale(blocks: list[MatrixBlock], share: float) -> _Factor:
    """The blocks as one matrix, by whichever route is quickest."""
    block = blocks[0]
    if len(blocks) > 1:
        block = MatrixBlock(joined([each.matchings for each in blocks]), block.is_complex)
    return share, block.scale, Leaf(CHOOSER, block)


def _to_value(block: MatrixBlock, options: Options, share: float) -> _Factor | None:
    """The way to a relative error within the block's share of the time, if any route has one.

    Samples that fall short are the last resort, unless another route does about as well.
    """
    if options.method == "exact":
        return _summed(block, options, share, math.inf)
    own, each = RelativeProduct.of_a_factor(options, share), sample_seconds(block.matchings)
    budget = min(budget_seconds(options) * RELATIVE_SHARE, options.core_seconds / 2) * share
    # Some of max_samples is for the pilot, and some in case its forecast is too bright.
    most = int(min(budget / each, 0.55 * options.max_samples, 1e11))
    if most < RelativeMean.fewest_samples(own) or block.matchings.order > MAX_ORDER:
        return _summed(block, options, share, budget)
    unit = WIDE.exp((sampler := NestedSampler(block.matchings)).log_bound)
    mean = RelativeMean(sampler, lambda: float(block.scale / unit), own, most)
    is_enough = mean.needed <= most
    if factor := _summed(block, options, share, mean.seconds(own) if is_enough else budget):
        return factor
    rival = min((float(error / unit) for _, error in block.results.values()), default=math.inf)
    return (share, unit, mean) if is_enough or mean.may_settle(own, rival) else None


def _summed(block: MatrixBlock, options: Options, share: float, seconds: float) -> _Factor | None:
    """The first exact sum of up to that time whose rounding is within epsilon of the value.

    Where sampling would do no better, it may be within epsilon of the scale.
    """
    may_settle = options.method == "exact" or not block.matchings.is_nonnegative
    for way in block.exact_sums(options) if options.method != "sample" else ():
        if way.seconds <= min(seconds, budget_seconds(options), options.core_seconds):
            value, error = block.result(way, options)
            least = error / RelativeProduct.of_a_factor(options, share).epsilon
            if least <= abs(value) - error or (may_settle and least <= block.scale):
                unit = WIDE.ldexp(1, WIDE.frexp(abs(value) + error)[1])
                return share, unit, Known(results.exact(*_in_units((value, error), unit), way.name))
    return None


def _product(factors: Sequence[_Factor]) -> RelativeProduct:
    return RelativeProduct(
        [(s, plan) for s, _, plan in factors], functools.partial(_multiplied, factors)
    )


def _multiplied(factors: Sequence[_Factor], answers: Sequence[Estimate]) -> Estimate:
    value, error, parts = WIDE.mpc(1), WIDE.mpf(0), NO_ERROR
    for (_, unit, _), result in zip(factors, answers, strict=True):
        own, more = unit * complex(result), unit * result.error
        value, error = value * own, error * (abs(own) + more) + abs(value) * more
        parts += results.bound_of(result).scaled_to(float(more and more / (abs(own) + more)))
    if not (cmath.isfinite(rounded := complex(value)) and math.isfinite(error)):
        size = WIDE.log10(max(abs(value), error))
        raise OverflowError(
            f"The result or its error is about 1e{float(size):.0f}, beyond double precision. "
            "Divide A by a constant: the result changes by a known power of it."
        )
    # The product is rounded once, and it or its error may underflow.
    rounding = float(abs(rounded - value) + 1e-12 * error) + 4 * math.ulp(0.0) * bool(error)
    bound = parts.scaled_to(float(error)) + ErrorBound(round_off=rounding)
    return results.derived(rounded, bound, *answers)
