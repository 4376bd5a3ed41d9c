"""Corollary 3: photon counts are the Fourier transform of ⟨∏ Φⁿ⟩, which Theorem 2 samples.

Each sample draws its own angles from the continuous circle, so one set serves every bin and no
count aliases onto another.
"""

import abc
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.routes import Declined, Route, Sampled, Stage
from additive_core.sampling.samplers import Sampler, Spread, TableSampler
from sf_additive.methods.permanent import thin_signs
from sf_additive.methods.permanent.transition import Source, batches, transition_sampler
from sf_additive.model import passive
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.kernels.products import as_points, evaluate, real_form
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.operators.factors import FockOperator
from sf_additive.model.passive import PassiveView
from sf_additive.model.states.fock import multiply_powers, place_signs
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import (
    TRUNCATION_SHARE,
    size_of,
)
from sf_additive.queries.transition import phase_transition

# Half a megabyte, which stays in the second-level cache.
_CACHED_ENTRIES = 2**16


class SampledCounts(Route[Expectation]):
    """Any function of the photon counts behind a passive circuit."""

    name = "fourier"
    serves = Expectation
    stage = Stage.SAMPLED

    def offers(self, query: Expectation, options: Options) -> Iterator[Sampled]:
        if reason := query.sampling_obstacle:
            raise Declined(reason)
        tolerance = TRUNCATION_SHARE * options.epsilon
        counting, cut = query.as_counting(tolerance / 2)
        size = math.prod(readout.norm(2) for readout in counting.readouts)
        view = passive.passive_view(query.model, query.modes, tolerance / (4 * max(size, 1.0)))
        sampler: Sampler
        if not counting.readouts and not view.noise.size:
            sampler = transition_sampler(phase_transition(view, counting.phi))
        else:
            sampler = (FourierTableSampler if counting.shape else FourierSampler)(view, counting)
        yield Sampled(sampler.with_bias(cut + ErrorBound(truncation=2 * view.error * size)))


class CountingSampler(Sampler):
    """The second moment grows by ∏ Σₙ |f(n)|², and a table costs no more than one entry.

    Args:
        second_moment: That of a sample of ⟨∏ Φⁿ⟩.
        is_bounded: Whether such a sample has modulus at most 1.
    """

    def __init__(self, counting: Counting, second_moment: float, is_bounded: bool) -> None:
        weights, phi, self._kind = counting.kinds
        self._weights, self._phi = np.ascontiguousarray(weights.T, float), phi[:, None]
        self._readouts, self.shape = counting.readouts, counting.shape
        single = [readout for readout in counting.readouts if not readout.shape]
        self.second_moment = second_moment * _product([r.norm("fro") ** 2 for r in single])
        if is_bounded:
            self.bound = _product([readout.norm(1) for readout in single]) * (1 + 1e-9)
        self._turns = np.abs(weights).sum(axis=0).max() + sum(r.size for r in self._readouts)
        steps = len(phi) + len(self._readouts) + sum(1 if r.is_count else r.size for r in single)
        self.seconds, self.setup_seconds = 4e-9 * steps, 1e-5 * len(single)
        if self.shape:
            self.seconds += count_spread_seconds(self.shape)
            self.setup_seconds += 3e-9 * size_of(self.shape)

    @abc.abstractmethod
    def _values(self, rng: np.random.Generator, angles: np.ndarray) -> np.ndarray:
        """One sample of ⟨∏ Φⁿ⟩ for each column of angles."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._draw(rng, count)[0]

    def _draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * rng.random((len(self._readouts), count))
        values = self._values(rng, angles)
        read_counts(values, self._readouts, angles)
        return values, angles

    def _phases(self, angles: np.ndarray) -> np.ndarray:
        """Φ for each kind of mode and each column of angles."""
        return np.asarray(
            self._phi * phasors((self._weights @ angles).ravel()).reshape(-1, angles.shape[1])
        )


class CountingTable(CountingSampler, TableSampler):
    """Entry Ω takes the weight times e^{−iθ·Ω}."""

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        values, angles = self._draw(rng, count)
        return values, count_spread(self._readouts, angles)


class FourierSampler(CountingSampler):
    """⟨∏ Φⁿ⟩ of ideal light, by Theorem 2."""

    name = "fourier"

    def __init__(self, view: PassiveView, counting: Counting) -> None:
        self._transition = transition = phase_transition(view, np.zeros(len(counting.phi)))
        conserved = transition.photons is not None and not (view.shift.any() or view.noise.size)
        self._source = source = Source(view.inputs, conserved)
        super().__init__(counting, source.second_moment, conserved)
        self._has_signs_only = conserved and 0 < source.variables == view.inputs.order.size
        self._transfer, self._forward = view.transfer, source.real_map(view.transfer)
        self._back = real_form(np.vstack([view.transfer.conj().T, view.shift.conj()]))
        self._shift, self._noise = view.shift, as_points(view.noise)
        energy = 1 + np.vdot(view.shift, view.shift).real + np.sum(self._noise**2)
        energy += sum(getattr(state, "mean_photons", 1.0) for state in view.inputs.states)
        rounding = (
            transition.rounding + 64 * (self._turns + len(view.shift)) * energy * UNIT_ROUNDOFF
        )
        self.bias = ErrorBound(round_off=rounding * math.sqrt(self.second_moment))
        products = self._forward.size + self._back.size + self._noise.size
        self.seconds += 1e-8 + source.seconds + 3e-11 * products + 1e-9 * len(view.shift)
        self.seconds += 8e-9 * self._noise.shape[1]
        self.seconds += sum(group.bargmann_seconds for group, _ in view.inputs.groups)
        self.setup_seconds += 1e-5 * (8 + 2 * len(view.inputs.groups)) + 1e-9 * products

    def _values(self, rng: np.random.Generator, angles: np.ndarray) -> np.ndarray:
        count = angles.shape[1]
        rows = sum(self._forward.shape) + len(self._back)
        if not self._has_signs_only:
            spans = batches(count, rows)
            return np.concatenate([self._at(rng, angles[:, span]) for span in spans])
        bits = rng.bit_generator.random_raw((-(-self._source.variables // 64), count))
        phi = self._phases(angles)
        if len(self._transfer) <= thin_signs.MOST_MODES:
            return evaluate(thin_signs.products(bits, self._transfer, phi[self._kind]), 0j)
        # A thin product needs no wide batch to be efficient, so its batch stays in the cache.
        step = max(_CACHED_ENTRIES // rows // 8 * 8, 32, min(len(self._forward), 256))
        return _from_signs(bits, self._forward, self._back, phi, self._kind, step)

    def _at(self, rng: np.random.Generator, angles: np.ndarray) -> np.ndarray:
        count = angles.shape[1]
        variables, product, components = self._source.draw(rng, count)
        light = self._forward @ variables
        if self._noise.size:
            kicks = self._noise @ rng.standard_normal((self._noise.shape[1], count))
            light += kicks
        _apply_phases(light, self._shift, self._phases(angles), self._kind)
        if self._noise.size:
            _add_overlaps(kicks, light, product)
        y = self._back @ light
        product[2:] += y[-2:]
        self._source.add_to(y, variables)
        self._transition.read(y, product, components)
        return evaluate(product, self._source.log_factor)


class FourierTableSampler(FourierSampler, CountingTable):
    """The same for a table."""


def count_spread(readouts: Sequence[FockOperator], angles: np.ndarray) -> Spread:
    """The map from the samples' weights to the table, with one row of `angles` for each readout."""
    waves, padded = [], []
    for readout, angle in zip(readouts, angles, strict=True):
        if readout.shape:
            digits = _digits(readout.size)
            padded.append(math.prod(digits))
            for place, digit in enumerate(digits):
                steps = -np.arange(digit) * math.prod(digits[place + 1 :])
                waves.append(phasors(np.outer(steps, angle).ravel()).reshape(digit, angle.size))
    wanted = tuple(slice(n) for readout in readouts for n in readout.shape)
    return lambda weights: outer_sum(weights, waves).reshape(padded)[wanted]


def count_spread_seconds(shape: Sequence[int]) -> float:
    """The rough time of that map for one sample."""
    return outer_seconds([n for size in shape for n in _digits(size)])


def read_counts(values: np.ndarray, readouts: Sequence[FockOperator], angles: np.ndarray) -> None:
    """Multiply by the Fourier transform of each readout that is no table."""
    for readout, angle in zip(readouts, angles, strict=True):
        if readout.is_count:
            values *= phasors((1 - readout.size) * angle)
        elif not readout.shape:
            values *= np.polyval(readout.diagonals()[0, ::-1], phasors(-angle))


def _digits(size: int) -> list[int]:
    """A long axis is written with two digits, which makes its sum a matrix product."""
    return [size] if size <= 32 else [-(-size // math.isqrt(size)), math.isqrt(size)]


def _product(factors: Sequence[float]) -> float:
    logarithm = sum(math.log(max(factor, 1e-300)) for factor in factors)
    return math.exp(logarithm) if logarithm < 700 else math.inf


@kernel()
def _from_signs(
    bits: np.ndarray,
    forward: np.ndarray,
    back: np.ndarray,
    phi: np.ndarray,
    kind: np.ndarray,
    step: int,
) -> np.ndarray:
    """`FourierSampler._at` for single photons, on all batches of a chunk in one call.

    Their batches are so quick that threads would otherwise queue for the interpreter.
    """
    photons, out = forward.shape[1], np.empty(bits.shape[1], np.complex128)
    ones, half_turns = np.ones(photons, np.int64), np.full(photons, math.pi)
    for start in range(0, out.size, step):
        stop = min(start + step, out.size)
        signs, product = np.empty((photons, stop - start)), np.zeros((4, stop - start))
        product[0] = 1.0
        place_signs(bits[:, start:stop].copy(), half_turns, signs, product)
        light = forward @ signs
        _apply_phases(light, np.zeros(kind.size, np.complex128), phi[:, start:stop].copy(), kind)
        y = back @ light
        for row in range(photons):
            for i in range(stop - start):
                y[2 * row, i] += signs[row, i]
        multiply_powers(ones, 0.0, y, product)
        values = evaluate(product, 0j)
        for i in range(values.size):
            out[start + i] = values[i]
    return out


@kernel()
def _apply_phases(light: np.ndarray, shift: np.ndarray, phi: np.ndarray, kind: np.ndarray) -> None:
    """light ↦ (Φ − 1)(light + shift)."""
    for mode in range(shift.size):
        re, im, factors, d = light[2 * mode], light[2 * mode + 1], phi[kind[mode]], shift[mode]
        for i in range(re.size):
            a, b, c, s = re[i] + d.real, im[i] + d.imag, factors[i].real - 1.0, factors[i].imag
            re[i], im[i] = a * c - b * s, a * s + b * c


@kernel()
def _add_overlaps(kicks: np.ndarray, light: np.ndarray, product: np.ndarray) -> None:
    """Multiply by exp(conj(kicks)·light)."""
    for row in range(0, kicks.shape[0], 2):
        for i in range(kicks.shape[1]):
            product[2, i] += kicks[row, i] * light[row, i] + kicks[row + 1, i] * light[row + 1, i]
            product[3, i] += kicks[row, i] * light[row + 1, i] - kicks[row + 1, i] * light[row, i]
