"""One independent block of a permanent or a hafnian: its proven scale, its sums and its sampler."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import mpmath
import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Exact, Sampled, Stage, route
from additive_core.routes.chooser import Chooser
from additive_core.running.threads import serial_blas
from sf_additive.matrices import balancing, frontier
from sf_additive.matrices.matchings import WIDE, Matchings, Permanent, WideValue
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
        return WIDE.exp(math.fsum(self._balanced[1]))

    @property
    def error(self) -> ErrorBound:
        """The rounding of the change to units of the scale."""
        order = self.matchings.order
        steps = 4 * (order + 4) * (float(np.abs(self._balanced[1]).sum()) + 8)
        steps += 0 if isinstance(self.matchings, Permanent) else 8 * order**2.5
        return ErrorBound(round_off=steps * UNIT_ROUNDOFF)

    @property
    def balanced(self) -> Transition | Graph:
        """The block over its scale: as an amplitude for a permanent, and else as a graph."""
        return self._balanced[0]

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
                assert isinstance(self.balanced, Transition)
                seconds = transition_sum(self.balanced).seconds
            sums.append(ExactSum("glynn", seconds, self._dense_sum))
        yield from sorted(
            sums, key=lambda way: way.seconds + walrus.HANDICAP * (way.name == "walrus")
        )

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
    def _balanced(self) -> tuple[Transition | Graph, np.ndarray]:
        """With the terms of the logarithm of the scale."""
        with serial_blas:
            if isinstance(block := self.matchings, Permanent):
                return _as_transition(block)
            graph, logs = balancing.for_hafnian(block.matrix, block.loops)
            return graph, np.append(logs, graph.log_scale)

    def _dense_sum(self, options: Options) -> WideValue:
        if isinstance(form := self.balanced, Graph):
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


def in_units(result: WideValue, unit: mpmath.mpf) -> tuple[complex, ErrorBound]:
    """A sum over `unit`, in double precision."""
    value, error = (part / unit for part in result)
    rounding = float(error + abs(complex(value) - value)) + 1e-300 * bool(error)
    return complex(value), ErrorBound(round_off=rounding)


@route("exact sums", MatrixBlock)
def _scaled_sums(query: MatrixBlock, options: Options) -> Iterator[Exact]:
    def compute(way: ExactSum, options: Options) -> tuple[complex, ErrorBound]:
        return in_units(query.result(way, options), query.scale)

    for way in query.exact_sums(options):
        yield Exact(way.name, way.seconds, functools.partial(compute, way), True)


@route("additive samples", MatrixBlock, Stage.SAMPLED)
def _scaled_samples(query: MatrixBlock, options: Options) -> Iterator[Sampled]:
    """Gurvits' estimator for a permanent, and the mean over the torus for a hafnian."""
    form = query.balanced
    yield Sampled(TorusSampler(form) if isinstance(form, Graph) else TransitionSampler(form))


CHOOSER = Chooser([_scaled_sums, _scaled_samples], DEFAULT_MAX_TERMS)
