"""Theorem 2: ⟨bra|K|ket⟩ for product states and a contraction K that keeps light coherent.

The ket is a mean of weighted coherent states, K moves each, and the bra reads it off. A batch is
one real matrix product between two fused passes. By Corollary 3, photon counts are the Fourier
transform of the case K = ∏ Φⁿ.
"""

import cmath
import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, Offer, Stage, route
from additive_core.sampling.samplers import Sampler, Spread, TableSampler
from sf_additive.methods.permanent import glynn, sign_sums
from sf_additive.methods.permanent.sign_sums import SignSums
from sf_additive.methods.permanent.terms import CountTerms, turn
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, real_form
from sf_additive.model.kernels.tables import outer_columns
from sf_additive.model.operators.fourier import CountAngles
from sf_additive.model.passive import PassiveView, passive_view
from sf_additive.model.photons import Photons
from sf_additive.model.states.fock import Fock
from sf_additive.queries.amplitudes import Ket, Overlap, Transition, fock_log_norm, phase_transition
from sf_additive.queries.expectation import Counting, Expectation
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
    for model in query.models:
        is_fock = all(isinstance(state, Fock) for state in model.inputs.states)
        if not is_fock or model.channel.transfer is None or model.squeezing.any():
            raise Declined("It needs Fock states in a passive circuit.")
    transition, _ = query.as_transition(0.0)
    yield Exact.known("conservation", 0j) if transition.vanishes else transition_sum(transition)


@route("transition", Overlap, Stage.SAMPLED)
def sampled_overlap(query: Overlap, options: Options) -> Iterator[Offer]:
    """Any two product states in a passive circuit. Either may be the one that is drawn."""
    transition, lost = query.as_transition(TRUNCATION_SHARE * options.epsilon)
    if transition.vanishes:
        raise Declined("The photon totals differ, so there is nothing to sample.")
    for side in (transition, transition.reversed()):
        yield TransitionSampler(side).with_bias(lost)


@route("transition", Ket, Stage.SAMPLED)
def sampled_ket(query: Ket, options: Options) -> Iterator[Offer]:
    """Any product state in a passive circuit."""
    if costs.size_of(query.shape) > MAX_SAMPLED_KET + 0.5:
        raise Declined(
            f"A sampled ket holds at most {MAX_SAMPLED_KET:,} entries: use amplitude for "
            "single ones."
        )
    transition, lost = query.as_transition(TRUNCATION_SHARE * options.epsilon)
    yield KetSampler(transition, query.shape).with_bias(lost)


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


@route("fourier", Expectation, Stage.SAMPLED)
def sampled_counts(query: Expectation, options: Options) -> Iterator[Offer]:
    """Any function of the photon counts behind a passive circuit."""
    if reason := query.sampling_obstacle:
        raise Declined(reason)
    tolerance = TRUNCATION_SHARE * options.epsilon
    counting, cut = query.as_counting(tolerance / 2)
    # With one Φ, ideal light takes one matrix product in place of two.
    if not query.is_ideal or (counting.readouts and query.reduced.is_phase_free):
        with contextlib.suppress(Declined):  # Very many bright sources take the general way.
            sampler = CountingSampler(counting, _photon_terms(query.photons, counting))
            sampler.name = sampled_counts.name if query.is_ideal else "imperfect-fourier"
            yield sampler.with_bias(cut)
            return
    size = math.prod(readout.norm(2) for readout in counting.readouts)
    view = passive_view(query.model, query.modes, tolerance / (4 * max(size, 1.0)))
    cut += ErrorBound(truncation=2 * view.error * size)
    if counting.readouts or view.noise.size:
        yield CountingSampler(counting, CoherentTerms(view, counting.kinds[2])).with_bias(cut)
    else:
        yield TransitionSampler(phase_transition(view, counting.phi)).with_bias(cut)


class CountingSampler(TableSampler):
    """Samples of ⟨∏ Φⁿ⟩ at random angles. Their second moment grows by ∏ Σₙ |f(n)|²."""

    name = "fourier"

    def __init__(self, counting: Counting, terms: "CountTerms | CoherentTerms") -> None:
        weights, self._phi, _ = counting.kinds
        self._terms, self._angles = terms, (angles := CountAngles(weights, counting.readouts))
        self.second_moment = terms.second_moment * angles.second_moment
        self.shape, self.bound = angles.shape, terms.bound * angles.norm * (1 + 1e-9)
        rounding = terms.rounding + 64 * angles.turns * terms.energy * UNIT_ROUNDOFF
        self.bias = ErrorBound(round_off=rounding * math.sqrt(self.second_moment))
        self.seconds = angles.seconds + terms.seconds
        self.setup_seconds = angles.setup_seconds + terms.setup_seconds

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        angles = self._angles.drawn(rng, count)
        changes = self._phi[:, None] * self._angles.phases(angles) - 1
        values = self._terms.sample(rng, changes) * self._angles.factors(angles)
        return values, self._angles.spread(angles)


class CoherentTerms:
    """What `CountTerms` samples, for any other product input, by Theorem 2."""

    bound = math.inf

    def __init__(self, view: PassiveView, kinds: np.ndarray) -> None:
        self._transition, self._kinds = phase_transition(view, np.zeros(len(kinds))), kinds
        self._source = source = Source(view.inputs, False)
        self._forward = source.real_map(view.transfer)
        self._back = real_form(np.vstack([view.transfer.conj().T, view.shift.conj()]))
        self._shift, self._noise = as_points(view.shift[:, None]), as_points(view.noise)
        self.energy = 1 + np.vdot(view.shift, view.shift).real + np.sum(self._noise**2)
        self.energy += sum(getattr(state, "mean_photons", 1.0) for state in view.inputs.states)
        self.rounding = self._transition.rounding + 64 * len(kinds) * self.energy * UNIT_ROUNDOFF
        self.second_moment = source.second_moment
        products = self._forward.size + self._back.size + self._noise.size
        self.seconds = source.seconds + costs.seconds(
            blas_flops=1.5 * products, steps=len(kinds), functions=2 + 2 * self._noise.shape[1]
        )
        self.seconds += sum(group.bargmann_seconds for group, _ in view.inputs.groups)
        self.setup_seconds = costs.seconds(calls=40 + 10 * len(view.inputs.groups), steps=products)

    def sample(self, rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
        """One term for each column of `changes`, which holds Φ − 1 of each kind of mode."""
        spans = batches(changes.shape[1], sum(self._forward.shape) + len(self._back))
        return np.concatenate([self._batch(rng, changes[:, span]) for span in spans])

    def _batch(self, rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
        count = changes.shape[1]
        variables, product, components = self._source.draw(rng, count)
        light = self._forward @ variables
        if self._noise.size:
            kicks = self._noise @ rng.standard_normal((self._noise.shape[1], count))
            light += kicks
        if self._shift.any():
            light += self._shift
        turn(light, np.array([changes.real, changes.imag]), self._kinds)
        if self._noise.size:  # The factor exp(conj(kicks)·light).
            product[2] += np.einsum("ji,ji->i", kicks, light)
            product[3] += np.sum(kicks[::2] * light[1::2] - kicks[1::2] * light[::2], axis=0)
        y = self._back @ light
        product[2:] += y[-2:]
        self._source.add_to(y, variables)
        self._transition.read(y, product, components)
        return evaluate(product, self._source.log_factor)


def _photon_terms(photons: Photons, counting: Counting) -> CountTerms:
    """The light of each kind of mode takes no more rows than there are sources."""
    (_, phi, kinds), roots = counting.kinds, []
    for rows in kinds == np.arange(len(phi))[:, None]:
        if 0 < photons.sources < np.count_nonzero(rows) * len(photons.states):
            values, axes = np.linalg.eigh(photons.gram(rows))
            roots.append(np.sqrt(np.maximum(values, 0))[:, None] * axes.conj().T)
        else:
            roots.append(photons.resolved(rows))
    return CountTerms(photons, np.vstack(roots), np.arange(len(phi)).repeat([*map(len, roots)]))
