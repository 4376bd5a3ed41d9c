"""A transition between Fock states, exactly: Theorem 2 summed over roots of unity.

A mode of n photons takes the roots of order n + 1. The photon total is fixed, so the mode with
the fewest needs only one. For single photons this is Glynn's formula.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, fma, kernel, tiered
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.runner import run_tasks
from sf_additive.optics.kernels.products import (
    RESCALE_EVERY,
    as_points,
    evaluate,
    multiply,
    rescale,
)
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
        order = np.argsort(photons, kind="stable")
        self._photons = photons[order]
        self._roots = np.append(1, self._photons[1:] + 1)
        self._columns = transition.matrix[:, order] * np.sqrt(self._photons)
        self._split = max(int(np.searchsorted(np.cumsum(np.log2(self._roots)), 10.5)), 2)
        self.blocks = math.prod(self._roots[self._split :].tolist())
        assert transition.photons is not None
        self._bra = transition.photons[1]
        self._log_factor = complex(log_norm(photons) - log_norm(self._bra) + transition.constant)
        fast = slice(self._split)
        self._block, self._phases = self._points(fast, range(np.prod(self._roots[fast])))

    def _points(self, modes: slice, indices: range) -> tuple[np.ndarray, np.ndarray]:
        roots, phases = _roots_of_unity(tuple(self._roots[modes].tolist()), indices)
        return as_points(self._columns[:, modes] @ roots), phases

    def total(self, span: range) -> complex:
        """The sum of the means of these blocks."""
        shifts, phases = self._points(slice(self._split, None), span)
        sums = np.empty(len(span), complex)
        product, factors = np.empty((4, self._phases.size)), self._log_factor + 1j * phases
        _sum_blocks(self._bra, self._block, self._phases, shifts, factors, product, sums)
        return complex(sums.sum()) / self._phases.size


@functools.lru_cache(maxsize=4)
def _roots_of_unity(orders: tuple[int, ...], indices: range) -> tuple[np.ndarray, np.ndarray]:
    """A root of each order for each point, and the phase of its weight. That of ω is ω⁻ⁿ = ω."""
    roots = np.array(orders, int)[:, None]
    places = np.cumprod(roots, axis=0) // roots
    turns = np.arange(indices.start, indices.stop) // places % roots / roots
    return np.exp(2j * np.pi * turns), 2 * np.pi * (turns.sum(axis=0) % 1)


@tiered
@kernel()
def _sum_blocks(
    photons: np.ndarray,
    block: np.ndarray,
    phases: np.ndarray,
    shifts: np.ndarray,
    log_factors: np.ndarray,
    product: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each shift, the sum over the block of ∏ (y/√n)ⁿ, with its phases and factor."""
    for k in range(sums.size):
        for i in range(phases.size):
            product[0, i], product[1, i], product[2, i], product[3, i] = 1.0, 0.0, 0.0, phases[i]
        done = 0
        for mode in range(photons.size):
            re, im, scale = block[2 * mode], block[2 * mode + 1], 1 / math.sqrt(photons[mode])
            x, y = shifts[2 * mode, k] * scale, shifts[2 * mode + 1, k] * scale
            for _ in range(photons[mode]):
                for i in range(re.size):
                    multiply(product, i, fma(re[i], scale, x), fma(im[i], scale, y))
                done += 1
                if done % RESCALE_EVERY == 0:
                    rescale(product)
        rescale(product)
        terms = evaluate(product, log_factors[k])
        count = terms.size
        while count > 1:  # In pairs, so that the rounding grows only as a logarithm.
            half = count // 2
            count -= half
            for i in range(half):
                terms[i] += terms[np.uint64(count + i)]
        sums[k] = terms[0]
