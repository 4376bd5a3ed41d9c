"""A transition between Fock states, exactly: Theorem 2 summed over roots of unity.

A mode of n photons takes the roots of order n + 1. The photon total is fixed, so the mode with
the fewest needs only one. For single photons this is Glynn's formula.
"""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel, tiered
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.runner import run_tasks
from sf_additive.optics.kernels.products import as_points, evaluate, unit_product
from sf_additive.optics.passive import passive_view
from sf_additive.optics.states.fock import log_norm
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import (
    size_of,
)
from sf_additive.queries.transition import Transition, phase_transition

# Terms this much larger than 1 would cancel too many digits.
LARGEST_BOUND = 1e4
# Long enough to hide the cost of handing a task to a worker.
_TASK_SECONDS = 5e-3
_NEEDS_FOCK = "It needs Fock states in a passive circuit."


class GlynnOverlap(Route[Overlap]):
    """Amplitudes between Fock states."""

    name = "glynn"
    serves = Overlap

    def offers(self, query: Overlap, options: Options) -> Iterator[Exact]:
        if query.between_fock_states is None:
            raise Declined(_NEEDS_FOCK)
        yield offer(query.between_fock_states)


class GlynnPhases(Route[Expectation]):
    """⟨∏ Φⁿ⟩ of Fock states with loss, which is one permanent."""

    name = "glynn"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        if query.matrices or query.photon_totals or any(f.degree for f in query.ladders):
            raise Declined("It takes only phase shifters, parities and dark detectors.")
        if not query.reduced.is_phase_free:
            raise Declined(_NEEDS_FOCK)
        phi = np.array([ladder.phi for ladder in query.ladders], complex)
        yield offer(phase_transition(passive_view(query.model, query.modes, 0.0), phi))


def offer(transition: Transition) -> Exact:
    """The sum over the side with fewer points."""
    if transition.photons is None or transition.vanishes:
        raise Declined("It needs equally many photons on both sides, and no displacement.")
    ket, bra = transition.photons
    sides = (seconds(ket, bra), transition), (seconds(bra, ket), transition.reversed())
    if not (usable := [pair for pair in sides if pair[1].bound <= LARGEST_BOUND]):
        raise Declined("Its terms would cancel too many digits.")
    time, side = min(usable, key=lambda pair: pair[0])
    return Exact.to_rounding("glynn", 1e-4 + time, lambda options: run(side, options))


def seconds(ket: np.ndarray, bra: np.ndarray) -> float:
    """The rough time between these photon counts."""
    return size_of(np.sort(ket)[1:] + 1) * (5e-9 + 7e-10 * float(bra.sum()))


def run(transition: Transition, options: Options) -> tuple[complex, float]:
    """The value and its error."""
    assert transition.photons is not None
    ket, bra = transition.photons
    if not ket.size:
        return complex(np.exp(transition.constant)), 0.0
    grid = _Grid(transition, ket)
    blocks, each = grid.blocks, seconds(ket, bra) / grid.blocks
    step = max(1, int(_TASK_SECONDS / each))
    spans = [range(start, min(start + step, blocks)) for start in range(0, blocks, step)]
    sums = list(run_tasks(_Grid.total, grid, spans, options, seconds=each * step, label="glynn"))
    value = complex(math.fsum(s.real for s in sums), math.fsum(s.imag for s in sums)) / blocks
    error = transition.bound * (transition.rounding + 64 * UNIT_ROUNDOFF)
    return value.conjugate() if transition.conjugated else value, error


class _Grid:
    """The points as one block over the fast modes, shifted by each setting of the slow ones."""

    def __init__(self, transition: Transition, photons: np.ndarray) -> None:
        self._transition = transition
        order = np.argsort(photons, kind="stable")
        self._photons = photons[order]
        self._roots = np.append(1, self._photons[1:] + 1)
        self._columns = transition.matrix[:, order] * np.sqrt(self._photons)
        self._split = max(int(np.searchsorted(np.cumsum(np.log2(self._roots)), 10.5)), 2)
        self.blocks = math.prod(self._roots[self._split :].tolist())
        self._log_factor = log_norm(photons) + transition.constant
        fast = slice(self._split)
        self._block, self._phases = self._points(fast, np.arange(np.prod(self._roots[fast])))

    def _points(self, modes: slice, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = self._roots[modes, None]
        turns = indices // (np.cumprod(roots, axis=0) // roots) % roots / roots
        # The weight of the root ω is ω⁻ⁿ = ω.
        y = as_points(self._columns[:, modes] @ np.exp(2j * np.pi * turns))
        return y, 2 * np.pi * (turns.sum(axis=0) % 1)

    def total(self, span: range) -> complex:
        """The sum of the means of these blocks."""
        means = []
        step = max(1, 2**17 // self._block.size)
        for start in range(span.start, span.stop, step):
            indices = np.arange(start, min(start + step, span.stop))
            shifts, phases = self._points(slice(self._split, None), indices)
            product = unit_product(indices.size * self._phases.size)
            product[3] = np.add.outer(phases, self._phases).ravel()
            self._transition.read(_shifted(self._block, shifts), product, [None])
            means.append(evaluate(product, self._log_factor).sum() / self._phases.size)
        return complex(np.sum(means))


@tiered
@kernel()
def _shifted(block: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    width = block.shape[1]
    out = np.empty((block.shape[0], shifts.shape[1] * width))
    for row in range(block.shape[0]):
        for k in range(shifts.shape[1]):
            target, source, shift = (
                out[row, k * width : (k + 1) * width],
                block[row],
                shifts[row, k],
            )
            for i in range(width):
                target[i] = source[i] + shift
    return out
