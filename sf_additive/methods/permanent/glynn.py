"""A transition between Fock states, exactly: Theorem 2 summed over roots of unity.

A mode of n photons takes the roots of order n + 1. The photon total is fixed, so the mode with
the fewest needs only one. For single photons this is Glynn's formula.
"""

import cmath
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, fma, lean_kernel, tiered
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.runner import run_tasks
from sf_additive.model.kernels.elementary import exp
from sf_additive.model.kernels.products import (
    RESCALE_EVERY,
    as_points,
    multiply,
    real_form,
    rescale,
)
from sf_additive.model.passive import passive_view
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import (
    size_of,
)
from sf_additive.queries.transition import Transition, fock_log_norm, phase_transition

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
        self._columns = real_form(transition.matrix[:, order] * np.sqrt(self._photons))
        self._split = max(int(np.searchsorted(np.cumsum(np.log2(self._roots)), 10.5)), 2)
        self.blocks = math.prod(self._roots[self._split :].tolist())
        assert transition.photons is not None
        self._bra = transition.photons[1]
        constant = complex(transition.constant)
        self._log_size = (
            fock_log_norm(transition.ket) - fock_log_norm(transition.bra) + constant.real
        )
        self._turn, fast = cmath.rect(1.0, constant.imag), slice(0, self._split)
        self._block, weights = self._points(fast, range(np.prod(self._roots[fast])))
        self._weights = as_points(weights[None])

    def _points(self, modes: slice, indices: range) -> tuple[np.ndarray, np.ndarray]:
        roots, weights = _roots_of_unity(tuple(self._roots[modes].tolist()), indices)
        return self._columns[:, 2 * modes.start : 2 * modes.stop] @ roots, weights

    def total(self, span: range) -> complex:
        """The sum of the means of these blocks."""
        shifts, weights = self._points(slice(self._split, self._roots.size), span)
        sums, product = np.empty(len(span), complex), np.empty((3, self._block.shape[1]))
        _sum_blocks(self._bra, self._block, self._weights, shifts, self._log_size, product, sums)
        return complex((sums * weights).sum() * self._turn / self._block.shape[1])


@functools.lru_cache(maxsize=4)
def _roots_of_unity(orders: tuple[int, ...], indices: range) -> tuple[np.ndarray, np.ndarray]:
    """A batch of points with a root of each order, and their weights. That of ω is ω⁻ⁿ = ω."""
    roots = np.array(orders, int)[:, None]
    places = np.cumprod(roots, axis=0) // roots
    turns = np.arange(indices.start, indices.stop) // places % roots / roots
    return as_points(np.exp(2j * np.pi * turns)), np.exp(2j * np.pi * (turns.sum(axis=0) % 1))


@tiered
@lean_kernel
def _sum_blocks(
    photons: np.ndarray,
    block: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    log_size: float,
    product: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each shift, the weighted sum over the block of ∏ (y/√n)ⁿ, times e^`log_size`."""
    real, imag = product[0], product[1]
    for k in range(sums.size):
        for i in range(real.size):
            real[i], imag[i], product[2, i] = weights[0, i], weights[1, i], log_size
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
        for i in range(real.size):
            root = exp(0.5 * product[2, i])
            real[i], imag[i] = real[i] * root * root, imag[i] * root * root
        count = real.size
        while count > 1:  # In pairs, so that the rounding grows only as a logarithm.
            half = count // 2
            count -= half
            for part in range(2):
                low, high = product[part, :half], product[part, count:]
                for i in range(half):
                    low[i] += high[i]
        sums[k] = complex(real[0], imag[0])
