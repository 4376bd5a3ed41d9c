"""A block in units of its proven scale, with the sums and the sampler that take any entries."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Exact
from additive_core.running.threads import serial_blas
from additive_core.sampling.samplers import Sampler
from sf_additive.matrices.additive import balancing
from sf_additive.matrices.additive.torus import TorusSampler
from sf_additive.matrices.matchings import Array, Hafnian, Matchings, Permanent
from sf_additive.methods.gaussian import walrus
from sf_additive.methods.gaussian.taylor import expand
from sf_additive.methods.permanent import glynn
from sf_additive.methods.permanent.transition import transition_sampler, transition_sum
from sf_additive.model.states.base import ProductState
from sf_additive.model.states.fock import Fock, log_norm
from sf_additive.queries.transition import Transition

# On few rows the recurrence is tighter than The Walrus, and compiles far sooner.
RECURRENCE_ORDER = 20


@dataclasses.dataclass(frozen=True)
class Balanced:
    """Everything but `log_scale` is in units of exp(`log_scale`).

    Attributes:
        error: The rounding of the change of units, which `sums` and `sampler` do not count.
    """

    log_scale: float
    error: ErrorBound
    sums: Callable[[], Iterator[Exact]]
    sampler: Callable[[], Sampler]


def balanced(block: Matchings) -> Balanced:
    with serial_blas:
        return _permanent(block) if isinstance(block, Permanent) else _hafnian(block)


def least_seconds(block: Matchings) -> float:
    """No sum of `balanced(block)` is quicker. This needs no balancing."""
    if isinstance(block, Permanent):
        return min(glynn.seconds(block.rows, block.cols), glynn.seconds(block.cols, block.rows))
    return walrus.seconds(block.order) if block.order > RECURRENCE_ORDER else 0.0


def _permanent(block: Permanent) -> Balanced:
    matrix, rows, cols = block.matrix, block.rows, block.cols
    if log_norm(cols) > log_norm(rows):  # Draws on the side with the smaller ∏ n!/nⁿ are bounded.
        matrix, rows, cols = matrix.T, cols, rows
    matrix, log_factor = balancing.for_permanent(matrix, rows, cols)
    shrink = log_norm(rows) - log_norm(cols)
    nothing = np.zeros(len(rows), complex), np.zeros(len(cols), complex)
    transition = Transition(_fock(cols), _fock(rows), matrix, *nothing, complex(shrink))
    log_factorials = sum(math.lgamma(n + 1) for n in (*rows.tolist(), *cols.tolist())) / 2
    log_scale = log_factor + log_factorials - shrink

    def sums() -> Iterator[Exact]:
        offer = transition_sum(transition)
        # A tiny sum is quoted by its terms alone, so that a tiny `max_terms` admits it.
        seconds = least_seconds(block) if block.order <= 12 else offer.seconds
        yield dataclasses.replace(offer, seconds=seconds)

    error = ErrorBound(round_off=_rescaling(block.order, log_scale))
    return Balanced(log_scale, error, sums, lambda: transition_sampler(transition))


def _hafnian(block: Hafnian) -> Balanced:
    order = block.order
    graph, log_factor = balancing.for_hafnian(block.matrix, block.loops)
    unit, log_scale = math.exp(-graph.log_scale / order), log_factor + graph.log_scale

    def sums() -> Iterator[Exact]:
        form = graph.matrix * unit**2, graph.loops * unit
        if order <= RECURRENCE_ORDER:
            yield Exact.to_rounding(
                "recurrence", 1e-4 + 3e-8 * 2**order, lambda _: _by_recurrence(*form)
            )
        else:
            yield Exact.to_rounding(
                "walrus", walrus.seconds(order), lambda _: walrus.loop_hafnian(*form)
            )

    error = ErrorBound(round_off=8 * order**2.5 * UNIT_ROUNDOFF + _rescaling(order, log_scale))
    return Balanced(log_scale, error, sums, lambda: TorusSampler(graph))


def _by_recurrence(matrix: Array, loops: Array) -> tuple[complex, float]:
    order = len(loops)
    form = np.block([[matrix, loops[:, None]], [loops, np.zeros(1)]]) + 0j
    one, last = np.ones((1, 1), complex), np.eye(1, 2**order, 2**order - 1, dtype=complex)[0]
    value, error = np.zeros(1, complex), np.zeros(1)
    expand(form, np.zeros(form.shape), np.full(order, 2), one, 0 * one[0], last, value, error)
    return value[0], error[0]


def _rescaling(order: int, log_scale: float) -> float:
    return 4 * (order + 4) * (abs(log_scale) + 8) * UNIT_ROUNDOFF


def _fock(counts: Array) -> ProductState:
    slots = tuple((slot,) for slot in range(len(counts)))
    return ProductState(tuple(map(Fock, counts.tolist())), slots)
