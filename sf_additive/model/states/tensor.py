"""States given by their Fock amplitudes: pure or mixed, on one mode or on a block of modes."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import gammaln, logsumexp

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.kernels.products import multiply, multiply_all, rescale, sincos
from sf_additive.model.operators import displacement
from sf_additive.model.states.base import DEGREES, Components, Draw, Group, InputState, error_moment

MAX_CUTOFF = 1024
MAX_BLOCK_ENTRIES = 2**20
NO_RESIDUES = np.zeros(DEGREES.size)


class Tensor(InputState, Group):
    """ρ = ΨΨ†, with Ψ of shape (cutoffs..., rank) and norm 1. Each is a group of its own.

    Attributes:
        residues: For each of `DEGREES`, a bound on a normally ordered moment of the residue.
    """

    def __init__(
        self,
        psi: np.ndarray,
        error: float = 0.0,
        log_growth: np.ndarray | None = None,
        residues: np.ndarray = NO_RESIDUES,
    ) -> None:
        self.psi = psi
        self.residues = residues
        self.residue = float(residues[0])
        self.error = error + self.residue
        self._distance = error
        self.modes = psi.ndim - 1
        self.is_pure = psi.shape[-1] == 1
        self.cutoffs = psi.shape[:-1]
        self._log_growth = log_growth
        sides, entries = sum(self.cutoffs), math.prod(self.cutoffs)
        work = sides**2 / 2 if self.modes == 1 else 4 * psi.size * sides
        self.seconds = costs.seconds(steps=80 + work)
        self.bargmann_seconds = costs.seconds(steps=20 + 3 * (sides + self.modes * entries))
        self.rounding = displacement.recurrence_rounding(sides) * math.sqrt(entries)

    @classmethod
    def trimmed(
        cls,
        psi: np.ndarray,
        error: float,
        log_growth: np.ndarray | None = None,
        tolerance: float = 1e-15,
        residues: np.ndarray = NO_RESIDUES,
    ) -> Self:
        """A normalised state without the top levels and components of norm below `tolerance`."""
        for axis in range(psi.ndim):
            psi, dropped = trim(psi, axis, tolerance)
            error += dropped
        norm = float(np.linalg.norm(psi))
        return cls(np.ascontiguousarray(psi / norm), error + abs(norm - 1), log_growth, residues)

    @property
    def mean_photons(self) -> float:
        return float(self._populations @ np.arange(self._populations.size))

    @property
    def max_photons(self) -> float:
        return sum(self.cutoffs) - self.modes

    @classmethod
    def pack(cls, states: Sequence[Self]) -> Group:
        return states[0]

    def rotated(self, angle: float) -> tuple["Tensor", float]:
        phases = np.exp(1j * angle * np.arange(self.cutoffs[0]))
        rounding = (abs(angle) * self.cutoffs[0] + 4) * UNIT_ROUNDOFF
        psi = self.psi * phases[:, None]
        return Tensor(psi, self._distance + rounding, self._log_growth, self.residues), 0.0

    def vectors(self) -> tuple[np.ndarray, float]:
        return self.psi, self._distance

    def log_growth(self) -> np.ndarray:
        return super().log_growth() if self._log_growth is None else self._log_growth

    def norms(self, degree: int) -> tuple[float, float]:
        """Bounds on ‖wΨ‖ and ‖wΔ‖, with Δ the true state less this one.

        They hold for any product w of `degree` ladder operators, since |w| ≤ (n + d)^(d/2).
        """
        n, orders = np.arange(self._populations.size), DEGREES[2::2]
        with np.errstate(over="ignore", divide="ignore"):
            logs = np.log(self._populations) + degree * np.log(n + degree)
            typical = float(np.exp(np.logaddexp.reduce(logs) / 2))
        true = self.log_growth()[orders] + degree / 2  # (n + d)ᵏ ≤ eᵈ (n + 1)…(n + k)
        kept = orders / 2 * math.log(self.radius**2 + degree)
        return typical, error_moment(self._distance, degree, orders, np.logaddexp(true, kept))

    def moment_errors(self, degrees: np.ndarray) -> np.ndarray:
        """What rounding, the residue and the distance δ can do to a moment w of each degree.

        The distance does at most 2δ‖wΨ‖ + δ‖wΔ‖.
        """
        errors = np.zeros(degrees.max() + 1)
        for d in range(1, errors.size):
            (typical, lost), rounding = self.norms(d), (self.psi.size + 4 * d) * UNIT_ROUNDOFF
            errors[d] = (2 * self._distance + rounding) * typical + self._distance * lost
            errors[d] += self.residues[min(d, DEGREES[-1])]
        return np.asarray(errors[degrees])

    def moments(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        lowered = [self.psi]
        for _ in range(order):
            lowered.append(lower(lowered[-1], 0))
        flat = np.array(lowered).reshape(order + 1, -1)
        k = np.arange(order + 1)
        return flat.conj() @ flat.T, self.moment_errors(k[:, None] + k)

    def characteristic(self, beta: np.ndarray, product: np.ndarray) -> None:
        points = beta[::2] + 1j * beta[1::2]
        if self.modes == 1:
            values = displacement.matrix_characteristics(self._density_matrix[None], points[0])[0]
        else:
            step = max(1, 2**20 // (self.psi.size + max(self.cutoffs) ** 2))
            starts = range(0, points.shape[1], step)
            values = np.concatenate([self._displaced(points[:, i : i + step]) for i in starts])
        multiply_all(product, values)
        product[2] += 0.5 * np.einsum("ij,ij->j", beta, beta)

    def bargmann(self, y: np.ndarray, product: np.ndarray, components: Components = None) -> None:
        if components is None:
            components = np.zeros(y.shape[1], np.intp)
        levels, amplitudes, _ = self._entries
        _multiply_bargmann(levels, amplitudes, max(self.cutoffs), components, y, product)

    def draw(self, conserved: bool) -> Draw:
        """The Husimi function."""
        seconds = max(5, 2 + self.trials) * self.bargmann_seconds
        return Draw.in_plane(self.modes, self._fill, seconds)

    @functools.cached_property
    def trials(self) -> float:
        """The mean number of angles that a draw tries: the integral of its ceiling."""
        moduli = smeared = np.abs(self.psi)
        for axis, size in enumerate(self.cutoffs):
            n = np.arange(size)
            half = gammaln(n + 1) / 2
            radial = np.exp(gammaln((n[:, None] + n) / 2 + 1) - half[:, None] - half)
            smeared = np.moveaxis(np.tensordot(radial, smeared, (1, axis)), 0, axis)
        return float(np.vdot(moduli, smeared))

    def log_generating_bound(self, t: np.ndarray) -> np.ndarray:
        # ‖e^{v·a}ψ‖ ≤ Σ tᵏ‖aᵏψ‖/k!, and the term of first order in its square is known exactly.
        log_terms, excess = self._generating_series
        t = np.maximum(t[0], 1e-300)
        log_powers = np.outer(np.arange(log_terms.size), np.log(t))
        square = 2 * logsumexp(log_terms[:, None] + log_powers, 0)
        return np.asarray(square + np.log1p(-2 * excess * t * np.exp(-square)))

    def _fill(self, rng: np.random.Generator, z: np.ndarray, product: np.ndarray) -> np.ndarray:
        return _draw_husimi(rng, *self._entries, max(self.cutoffs), z, product)

    def _displaced(self, points: np.ndarray) -> np.ndarray:
        count = points.shape[1]
        state = self.psi[None]
        for beta, size in zip(points, self.cutoffs, strict=True):
            matrices = np.moveaxis(displacement.displacement_matrices(beta, size), 2, 0)
            # The displaced axis goes last, so the next mode's comes first.
            state = np.swapaxes(matrices @ state.reshape(len(state), size, -1), 1, 2)
        return np.asarray(state.reshape(count, -1) @ np.moveaxis(self.psi, -1, 0).conj().ravel())

    @functools.cached_property
    def _density_matrix(self) -> np.ndarray:
        return np.asarray(self.psi @ self.psi.conj().T)

    @functools.cached_property
    def _populations(self) -> np.ndarray:
        """The distribution of the total photon number."""
        totals = np.indices(self.cutoffs).sum(axis=0)
        return np.bincount(totals.ravel(), (np.abs(self.psi) ** 2).sum(axis=-1).ravel())

    @functools.cached_property
    def _generating_series(self) -> tuple[np.ndarray, float]:
        n = np.arange(self._populations.size)
        left = n - n[:, None]
        log_falling = np.where(left >= 0, gammaln(n + 1) - gammaln(abs(left) + 1), -np.inf)
        with np.errstate(divide="ignore"):
            log_moments = logsumexp(log_falling + np.log(self._populations), axis=1)
        mean = math.hypot(*(abs(np.vdot(self.psi, lower(self.psi, i))) for i in range(self.modes)))
        return log_moments / 2 - gammaln(n + 1), max(math.sqrt(self.mean_photons) - mean, 0.0)

    @functools.cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The occupied levels, each component's conjugate amplitudes, and cumulative chances."""
        occupied = np.abs(self.psi).any(axis=-1)
        amplitudes = self.psi[occupied].T
        norms = np.maximum(np.linalg.norm(amplitudes, axis=1, keepdims=True), 1e-300)
        cumulative = np.cumsum(np.abs(amplitudes) ** 2)
        levels = np.ascontiguousarray(np.argwhere(occupied))
        return levels, np.ascontiguousarray(amplitudes.conj() / norms), cumulative / cumulative[-1]


def trim(psi: np.ndarray, axis: int, tolerance: float) -> tuple[np.ndarray, float]:
    """Cut `axis` where the norm of the rest is within `tolerance`, and give that norm."""
    weights = (np.abs(np.moveaxis(psi, axis, 0)) ** 2).reshape(psi.shape[axis], -1).sum(axis=1)
    tails = np.sqrt(np.append(np.cumsum(weights[::-1])[::-1], 0.0))
    size = max(int(np.argmax(tails <= tolerance)), 1)
    return psi.take(np.arange(size), axis), float(tails[size])


def lower(psi: np.ndarray, axis: int) -> np.ndarray:
    """The annihilation operator of one mode, applied to Ψ."""
    moved = np.moveaxis(psi, axis, -1)
    out = np.zeros_like(moved)
    out[..., :-1] = moved[..., 1:] * np.sqrt(np.arange(1, moved.shape[-1]))
    return np.moveaxis(out, -1, axis)


@kernel(forceinline=True)
def _powers(start: float, z: complex, factors: np.ndarray, out: np.ndarray) -> None:
    """start · zⁿ · ∏ factors[1..n] for each n."""
    value = complex(start, 0.0)
    for n in range(out.size):
        out[n] = value
        value *= complex(z.real * factors[n], z.imag * factors[n])


@kernel(forceinline=True)
def _contract(levels: np.ndarray, amplitudes: np.ndarray, tables: np.ndarray) -> complex:
    total = 0j
    for entry in range(amplitudes.size):
        term = amplitudes[entry]
        for mode in range(levels.shape[1]):
            term *= tables[mode, levels[entry, mode]]
        total += term
    return total


@kernel()
def _multiply_bargmann(
    levels: np.ndarray,
    amplitudes: np.ndarray,
    size: int,
    components: np.ndarray,
    y: np.ndarray,
    product: np.ndarray,
) -> None:
    modes = levels.shape[1]
    factors = 1 / np.sqrt(np.arange(1.0, size + 1))
    tables = np.empty((modes, size), np.complex128)
    for i in range(product.shape[1]):
        for mode in range(modes):
            point = complex(y[2 * mode, i], y[2 * mode + 1, i])
            half = min(0.5 * (point.real**2 + point.imag**2), 700.0)
            _powers(math.exp(-half), point, factors, tables[mode])
            product[2, i] += half
        value = _contract(levels, amplitudes[components[i]], tables)
        multiply(product, i, value.real, value.imag)
    rescale(product)


@kernel()
def _draw_husimi(
    rng: np.random.Generator,
    levels: np.ndarray,
    amplitudes: np.ndarray,
    cumulative: np.ndarray,
    size: int,
    z: np.ndarray,
    product: np.ndarray,
) -> np.ndarray:
    """Exact draws. The radii are a mixture: pick an entry n, then |z|² ~ Gamma(n + 1).

    Given the radii, the angles come by rejection under the square of the terms' summed moduli.
    """
    (entries, modes), moduli = levels.shape, np.abs(amplitudes) + 0j
    factors, tables = 1 / np.sqrt(np.arange(1.0, size + 1)), np.empty((modes, size), np.complex128)
    picks = np.asarray(np.searchsorted(cumulative, rng.random(product.shape[1]), side="right"))
    radii, heights = np.empty(modes), np.empty(modes)
    for i in range(picks.size):
        for mode in range(modes):
            square = rng.standard_gamma(levels[picks[i] % entries, mode] + 1.0)
            radii[mode], heights[mode] = math.sqrt(square), math.exp(-0.5 * square)
            _powers(heights[mode], complex(radii[mode], 0.0), factors, tables[mode])
            product[2, i] -= 0.5 * square
        ceiling = _contract(levels, moduli[picks[i] // entries], tables).real
        while True:
            for mode in range(modes):
                sine, cosine = sincos(2 * math.pi * rng.random())
                point = complex(radii[mode] * cosine, radii[mode] * sine)
                z[2 * mode, i], z[2 * mode + 1, i] = point.real, point.imag
                _powers(heights[mode], point, factors, tables[mode])
            value = _contract(levels, amplitudes[picks[i] // entries], tables)
            square = value.real**2 + value.imag**2
            if rng.random() * ceiling**2 <= square:
                break
        multiply(product, i, value.real / square, -value.imag / square)
    rescale(product)
    return np.asarray(picks // entries)
