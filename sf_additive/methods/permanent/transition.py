"""Theorem 2: ⟨bra|K|ket⟩ for product states and a contraction K that keeps light coherent.

The ket is a mean of weighted coherent states, K moves each, and the bra reads it off. A batch is
one real matrix product between two fused passes.
"""

import cmath
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact, Sampled, Stage, route
from additive_core.sampling.samplers import Sampler
from sf_additive.methods.permanent import glynn, sign_sums
from sf_additive.methods.permanent.sign_sums import SignSums
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate
from sf_additive.model.kernels.tables import outer_columns
from sf_additive.queries.amplitudes import Ket, Overlap, Transition, fock_log_norm
from sf_additive.queries.limits import TRUNCATION_SHARE

# Every sample of a ket is a whole table, and a chunk holds at least 64 of them: 64 MB at this size.
MAX_SAMPLED_KET = 2**16
# For fewer signs, BLAS is quicker than tables.
_LEAST_LOOKED_UP = 64
# Terms this much larger than 1 would cancel too many digits.
_LARGEST_TERM = 1e4


@route("glynn", Overlap)
def glynn_overlap(query: Overlap, options: Options) -> Iterator[Exact]:
    """Amplitudes between Fock states, exactly."""
    if (transition := query.between_fock_states) is None:
        raise Declined("It needs Fock states in a passive circuit.")
    yield Exact.known("conservation", 0j) if transition.vanishes else transition_sum(transition)


@route("transition", Overlap, Stage.SAMPLED)
def sampled_overlap(query: Overlap, options: Options) -> Iterator[Sampled]:
    """Any two product states in a passive circuit. Either may be the one that is drawn."""
    transition, lost = query.as_transition(TRUNCATION_SHARE * options.epsilon)
    if transition.vanishes:
        raise Declined("The photon totals differ, so there is nothing to sample.")
    for side in (transition, transition.reversed()):
        yield Sampled(TransitionSampler(side).with_bias(lost))


@route("transition", Ket, Stage.SAMPLED)
def sampled_ket(query: Ket, options: Options) -> Iterator[Sampled]:
    """Any product state in a passive circuit."""
    if costs.size_of(query.shape) > MAX_SAMPLED_KET + 0.5:
        raise Declined(
            f"A sampled ket holds at most {MAX_SAMPLED_KET:,} entries: use amplitude for "
            "single ones."
        )
    transition, lost = query.as_transition(TRUNCATION_SHARE * options.epsilon)
    yield Sampled(KetSampler(transition, query.shape).with_bias(lost))


def transition_sum(transition: Transition) -> Exact:
    """The offer of Glynn's sum between equal photon totals, over the side with fewer points."""
    if transition.photons is None:
        raise Declined("It takes no displacement.")
    ket, bra = transition.photons
    sides = (transition, bra, ket), (transition.reversed(), ket, bra)
    if not (usable := [side for side in sides if side[0].bound <= _LARGEST_TERM]):
        raise Declined("Its terms would cancel too many digits.")
    side, rows, cols = min(usable, key=lambda side: glynn.seconds(*side[1:]))

    def run(options: Options) -> tuple[complex, float]:
        matrix = side.matrix * np.sqrt(cols / rows[:, None])
        value = complex(glynn.GlynnSum(rows, cols).means(matrix[None], options)[0])
        value *= cmath.exp(fock_log_norm(side.ket) - fock_log_norm(side.bra) + side.constant)
        error = side.bound * (side.rounding + glynn.ADDITIONS * UNIT_ROUNDOFF)
        return value.conjugate() if side.conjugated else value, error

    return Exact.to_rounding("glynn", costs.seconds(calls=50) + glynn.seconds(rows, cols), run)


class TransitionSampler(Sampler):
    """The second moment is at most 1, and between Fock states so is each sample.

    From single photons to a Fock state it is Gurvits' estimator of a permanent. The tables of signs
    then give whole samples.
    """

    name = "transition"
    is_complex = True

    def __init__(self, transition: Transition) -> None:
        self._transition = transition
        conserved = transition.photons is not None and not self.shape
        self._source = source = Source(transition.ket, conserved)
        self._has_slope = bool(transition.slope.any())
        rows = [transition.matrix, *([transition.slope] if self._has_slope else [])]
        self._matrix = source.real_map(np.vstack(rows))
        self._shift = transition.shift.view(float)[:, None] if transition.shift.any() else None
        self.second_moment = source.second_moment
        if conserved:
            self.bound, self.second_moment = (bound := transition.bound), bound * bound
        elif not (self.shape or self._has_slope or transition.shift.any()):
            self.bound = _largest_sample(source, transition)
        self.bias = ErrorBound(round_off=transition.rounding * math.sqrt(self.second_moment))
        photons = transition.ket.order.size
        self._is_gurvits = conserved and not transition.vanishes and 0 < photons == source.variables
        self._is_gurvits &= photons <= glynn.UNSCALED_FACTORS
        self._looks_up = source.is_signs and source.variables >= _LEAST_LOOKED_UP
        flops = self._matrix.size * (0.6 if self._looks_up else 1.5)
        self.seconds = source.seconds + costs.seconds(functions=2, blas_flops=flops)
        self.seconds += sum(group.bargmann_seconds for group, _ in transition.bra.groups)
        groups = len(transition.ket.groups) + len(transition.bra.groups)
        self.setup_seconds = costs.seconds(calls=20 + 5 * groups, steps=self._matrix.size)
        if self._is_gurvits:
            self.seconds, self.setup_seconds = sign_sums.seconds(2 * photons, photons)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        transition, out = self._transition, np.empty(count, complex)
        if self._is_gurvits:
            factor = cmath.exp(transition.constant - fock_log_norm(transition.bra))
            out = self._tables.products(rng, count, factor)
        else:  # Tables are filled for each batch, which a longer one repays.
            for span in batches(count, sum(self._matrix.shape) // (4 if self._looks_up else 1)):
                y, product, components = self._moved(rng, span.stop - span.start)
                transition.read(y, product, components)
                out[span] = evaluate(product, self._source.log_factor + transition.constant)
        return out.conj() if transition.conjugated else out

    @functools.cached_property
    def _tables(self) -> SignSums:
        """For Gurvits' estimator, each photon of the bra has a row of its own."""
        if not self._is_gurvits:
            return SignSums(self._matrix)
        assert self._transition.photons is not None
        bra = self._transition.photons[1]
        return SignSums(as_points((self._transition.matrix / np.sqrt(bra)[:, None]).repeat(bra, 0)))

    def _moved(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
        variables, product, components = self._source.draw(rng, count)
        y = (self._tables if self._looks_up else self._matrix) @ variables
        if self._has_slope:
            product[2:] += y[-2:]
        if self._shift is not None:
            y[: len(self._shift)] += self._shift
        return y, product, components


def _largest_sample(source: Source, transition: Transition) -> float:
    """A contraction that adds no light keeps the points within the energy of the draws."""
    energy = source.energy * (1 + 1e-9)
    if math.isinf(energy):
        return math.inf
    read = sum(group.log_bargmann_bound(energy) for group, _ in transition.bra.groups)
    logarithm = (source.log_factor + transition.constant).real + min(read, energy / 2)
    return math.exp(logarithm) * (1 + 1e-9) if logarithm < 700 else math.inf


class KetSampler(TransitionSampler):
    """Every Fock amplitude below `shape` from one set of draws. The transition's bra is empty."""

    def __init__(self, transition: Transition, shape: tuple[int, ...]) -> None:
        self.shape = shape
        super().__init__(transition)
        self.bias += ErrorBound(round_off=16 * sum(shape) * UNIT_ROUNDOFF)
        self.seconds += costs.seconds(elements=10 * math.prod(self.shape))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        y, product, _ = self._moved(rng, count)
        rows = [evaluate(product, self._source.log_factor + self._transition.constant)[None]]
        for mode, cutoff in enumerate(self.shape):
            steps = (y[2 * mode] + 1j * y[2 * mode + 1]) / np.sqrt(np.arange(1, cutoff))[:, None]
            rows.append(np.cumprod(np.vstack([np.ones(count), steps]), axis=0))
        return outer_columns(rows).T.reshape(count, *self.shape)
