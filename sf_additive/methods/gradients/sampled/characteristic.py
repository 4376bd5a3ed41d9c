"""χ of a few modes and its derivatives, at points that the operators draw.

With k = (Im β, −Re β), χ(β) = exp(i k·mean − kᵀ(Σ + 1)k/2) ∏ⱼ fⱼ(γⱼ). Here fⱼ is the normally
ordered characteristic function of core j, and γⱼ is β carried back to it.
"""

import abc
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import eval_genlaguerre, eval_laguerre

from sf_additive.methods.phase_space.envelope import Envelope
from sf_additive.model.derivatives.affine.reading import Reading
from sf_additive.model.derivatives.cores import Core
from sf_additive.model.derivatives.summands import Summand, logarithmic, spans
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.operators.displacement import matrix_characteristic
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import lower

_BATCH_ENTRIES = 2**14
# Beyond this many photons, a Laguerre polynomial could overflow before its Gaussian tames it.
_MOST_PHOTONS = 32


class _Functions(abc.ABC):
    """The f of some cores with equally many arguments. `taps` are their places."""

    seconds: float

    def __init__(self, cores: Sequence[Core], taps: list[int]) -> None:
        self.cores, self.taps = cores, taps
        self.slots = np.array([core.slots for core in cores], np.intp).T

    @abc.abstractmethod
    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], np.ndarray | float]:
        """f, and its derivatives by Re γ, Im γ and each argument, all over e to the last array."""


class _Laguerre(_Functions):
    seconds = 1.5e-8

    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], float]:
        counts, x = np.array([[int(core.state.max_photons)] for core in self.cores]), re**2 + im**2
        if counts.min() == counts.max() == 1:
            return [1 - x, -2 * re, -2 * im], 0.0
        slope = np.where(counts, -2 * eval_genlaguerre(np.maximum(counts - 1, 0), 1, x), 0.0)
        return [eval_laguerre(counts, x), slope * re, slope * im], 0.0


class _Cats(_Functions):
    """(cos(2 Im w) + e^{−2|α|²} cosh(2 Re w + iθ))/(1 + e^{−2|α|²} cos θ), with w = γᾱ."""

    seconds = 6e-8

    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        alpha, theta = np.array([core.cat for core in self.cores], complex).T[..., None]
        x, p, cos, sin = alpha.real, alpha.imag, np.cos(theta.real), np.sin(theta.real)
        gap, along = 2 * (x**2 + p**2), 2 * (re * x + im * p)
        logs = np.maximum(np.abs(along) - gap, 0.0)
        waves = phasors((2 * (im * x - re * p)).ravel()).reshape(re.shape) * np.exp(-logs)
        up, down = np.exp(along - gap - logs) / 2, np.exp(-along - gap - logs) / 2
        even, odd = (up + down) * cos, (up - down) * cos
        if np.abs(sin).max() > 1e-15 or self.cores[0].is_free[1]:
            even, odd = even + 1j * (up - down) * sin, odd + 1j * (up + down) * sin
        scale = 1 / (1 + np.exp(-gap) * cos)
        even, odd, sine = even * scale, odd * (2 * scale), waves.imag * (2 * scale)
        f = waves.real * scale + even
        found = [f, odd * x + sine * p, odd * p - sine * x]
        if self.cores[0].is_free[0]:
            found.append(odd * re - sine * im + 4 * x * (f * (1 - scale) - even))
        if self.cores[0].is_free[1]:
            found.append(math.pi * (0.5j * odd + f * (np.exp(-gap) * sin * scale)))
        return found, logs


class _Matrices(_Functions):
    """e^{|γ|²/2} Tr[m D(γ)] for ρ, ρa† ∓ aρ and the derivatives of ρ."""

    def __init__(self, cores: Sequence[Core], taps: list[int]) -> None:
        super().__init__(cores, taps)
        self.seconds = (3 + len(self.slots)) * (5e-8 + 1e-9 * cores[0].vectors.shape[1] ** 2)

    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        found = [
            [matrix_characteristic(matrix.copy(), points) for matrix in _matrices_of(core)]
            for core, points in zip(self.cores, re + 1j * im, strict=True)
        ]
        return list(np.swapaxes(found, 0, 1)), (re**2 + im**2) / 2


def _matrices_of(core: Core) -> Iterator[np.ndarray]:
    rho, *halves = core.vectors @ core.vectors[0].conj().T
    lowered = lower(rho, 0)
    yield from (rho, lowered.conj().T - lowered, 1j * (lowered.conj().T + lowered))
    yield from (half + half.conj().T for half in halves)


def _grouped(cores: Sequence[Core]) -> list[_Functions]:
    members: dict[tuple[type[_Functions], tuple[object, ...]], list[int]] = {}
    for tap, core in enumerate(cores):
        if core.cat is not None:
            members.setdefault((_Cats, core.is_free), []).append(tap)
        elif isinstance(core.state, Fock) and core.state.photons <= _MOST_PHOTONS:
            members.setdefault((_Laguerre, ()), []).append(tap)
        else:
            members.setdefault((_Matrices, core.vectors.shape), []).append(tap)
    return [kind([cores[tap] for tap in taps], taps) for (kind, _), taps in members.items()]


class Characteristic(Summand):
    """c·⟨⊗ operators⟩ on some `modes` of a reading, with the axes of any tables."""

    def __init__(
        self,
        reading: Reading,
        c: complex,
        modes: Sequence[int],
        envelopes: Sequence[Envelope],
        rows: int,
    ) -> None:
        self._reading, self._coefficient, self._envelopes, self._rows = reading, c, envelopes, rows
        self._at, cores = quadrature_rows(list(modes)), reading.channel.cores
        self._covariance = reading.covariance[np.ix_(self._at, self._at)] + np.eye(self._at.size)
        self._groups = _grouped(cores)
        logs = sum(math.log(envelope.second_moment) for envelope in envelopes)
        self.bound = abs(c) * math.exp(min(logs / 2, 300))
        self._batch = max(_BATCH_ENTRIES // max(len(cores), rows, 1), 256)
        self.seconds = 1e-7 + sum(envelope.seconds for envelope in envelopes)
        self.seconds += sum(len(group.taps) * group.seconds for group in self._groups)
        self.seconds += rows * self._at.size * (5e-9 + 4e-10 * (len(cores) + self._at.size))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sums = np.zeros((self._rows, self._reading.length))
        for size in spans(count, self._batch):
            self._add_up(*self._drawn(rng, size), sums)
        return sums

    def _drawn(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """k, and weights whose real parts with χ give the rows."""
        beta, weights = np.empty((len(self._envelopes), 2, count)), np.ones((1, count), complex)
        for envelope, own in zip(self._envelopes, beta, strict=True):
            common, table = envelope.draw(rng, own)
            factors = common[None] if table is None else common * table
            weights = (weights[:, None] * factors).reshape(-1, count)
        weights = self._coefficient * np.concatenate([weights, -1j * weights])[: self._rows]
        return np.stack([beta[:, 1], -beta[:, 0]], axis=1).reshape(-1, count), weights

    def _add_up(self, k: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
        reading, at = self._reading, self._at
        logs = 1j * (reading.mean[at] @ k) - np.sum(k * (self._covariance @ k), axis=0) / 2
        slopes = []
        for group in self._groups:
            back = reading.taps[group.taps, :2][..., at]
            (f, *own), taken = group.at(-back[:, 1] @ k, back[:, 0] @ k)
            log, inverses = logarithmic(f)
            logs += log + np.sum(taken, axis=0) if np.ndim(taken) else log
            slopes.append([slope * inverses for slope in own])
        weights = weights * np.exp(logs)
        value, by_mean, by_covariance, by_taps, direct = reading.parts(sums)
        moved = weights[:, None] * k
        value += weights.real.sum(axis=1)
        by_mean[:, at] -= moved.imag.sum(axis=2)
        by_covariance[:, at[:, None], at] -= moved.real @ k.T / 2
        for group, (by_re, by_im, *by_own) in zip(self._groups, slopes, strict=True):
            taps = np.array(group.taps)[:, None]
            by_taps[:, taps, 0, at] += _real_product(moved, by_im).swapaxes(1, 2)
            by_taps[:, taps, 1, at] -= _real_product(moved, by_re).swapaxes(1, 2)
            for slots, slope in zip(group.slots, by_own, strict=True):
                direct[:, slots] += _real_product(weights, slope)


def _real_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Re Σ left·right over the points, which are the last axis of both."""
    flat = left.reshape(-1, left.shape[-1])
    product = (flat @ right.T).real if np.iscomplexobj(right) else flat.real.copy() @ right.T
    return np.asarray(product).reshape(*left.shape[:-1], -1)
