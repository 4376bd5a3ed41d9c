"""Cat states."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import gammaln, pdtrc

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.kernels.products import RESCALE_EVERY, exp, multiply, rescale, sincos
from sf_additive.model.states.base import Components, Draw, Group, InputState
from sf_additive.model.states.fock import VACUUM, draw_signs
from sf_additive.model.states.tensor import Tensor

# Below this `overlap` the two branches nearly cancel, and the closed forms lose digits.
SMALLEST_OVERLAP = 0.3
# Drawing a branch is far quicker than drawing from the Husimi function, so it may cost this
# factor in the second moment of a whole group.
BRANCH_ALLOWANCE = 1.5


@dataclasses.dataclass(frozen=True)
class Cat(InputState):
    """(|α⟩ + e^{iθ}|−α⟩)/√(2·overlap). Build it with `cat_state`."""

    alpha: complex
    theta: float

    @property
    def damping(self) -> float:
        """⟨α|−α⟩."""
        return math.exp(-2 * abs(self.alpha) ** 2)

    @property
    def overlap(self) -> float:
        return 1 + math.cos(self.theta) * self.damping

    @property
    def radius(self) -> float:
        return abs(self.alpha)

    @classmethod
    def pack(cls, states: Sequence[Self]) -> Group:
        return CatGroup(states)

    def rotated(self, angle: float) -> tuple[InputState, float]:
        return Cat(self.alpha * cmath.exp(1j * angle), self.theta), 0.0

    def vectors(self) -> tuple[np.ndarray, float]:
        return _vectors(self.alpha, self.theta / math.pi)

    def moments(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(order + 1)
        sign = (-1.0) ** k
        cross = self.damping * cmath.exp(1j * self.theta)
        weights = 1 + np.outer(sign, sign) + cross * sign + cross.conjugate() * sign[:, None]
        powers = np.outer(np.conj(self.alpha) ** k, self.alpha**k) / (2 * self.overlap)
        return powers * weights, np.abs(powers) * (32 * (order + 4) * UNIT_ROUNDOFF)


def _vectors(alpha: complex, parity: float, drift: float = 0.0) -> tuple[np.ndarray, float]:
    """`InputState.vectors` for θ = π·`parity`, with |`parity`| ≤ 1 and off by `drift`."""
    size = abs(alpha)
    n = np.arange(int((size + 8) ** 2))
    poisson = np.exp(n * math.log(size) - gammaln(n + 1) / 2 - size**2 / 2)
    # 1 ± e^{iθ} in a form that keeps its digits near zero, where a faint cat magnifies them.
    even, odd = 2 * math.sin(math.pi / 2 * (1 - abs(parity))), -2j * math.sin(math.pi / 2 * parity)
    ket = poisson * np.exp(1j * (n * cmath.phase(alpha) + math.pi / 2 * parity))
    ket *= np.where(n % 2, odd, even)
    norm = math.hypot(*np.abs(ket))
    tail = 2 * math.sqrt(pdtrc(n.size - 1, size**2)) / norm
    rounding = 16 * (size**2 + 4) * math.log(n.size) + 4 * abs(math.log(size))
    return (ket / norm)[:, None], tail + rounding * UNIT_ROUNDOFF + math.tau * drift / norm


def cat_state(alpha: complex, parity: float, drift: float = 0.0) -> tuple[InputState, float]:
    """|α⟩ + e^{iπ·parity}|−α⟩, normalised, as an input state and a global phase.

    `drift` is the round-off of a `parity` within [−1, 1], which only a faint cat magnifies.
    """
    parity = math.remainder(parity, 2)
    theta = math.pi * parity
    if alpha == 0:
        if abs(parity) == 1:
            raise ValueError("An odd Catstate of amplitude 0 is the zero vector. Use Fock(1).")
        return VACUUM, theta / 2
    cat = Cat(alpha, theta)
    if cat.overlap >= SMALLEST_OVERLAP:
        return cat, 0.0
    # The moments of such a cat are those of at most one photon, displaced by less than 1.
    return Tensor.trimmed(*_vectors(alpha, parity, drift), Cat(2.0, 0.0).log_growth()), 0.0


class CatGroup(Group):
    """Cat states."""

    def __init__(self, cats: Sequence[Cat]) -> None:
        self._alpha = np.array([cat.alpha for cat in cats], dtype=complex)
        self._turn = np.exp(1j * np.array([cat.theta for cat in cats]))
        self._damping = np.array([cat.damping for cat in cats])
        self._overlap = np.array([cat.overlap for cat in cats])
        energy = np.abs(self._alpha) ** 2
        self._log_norm = -0.5 * float(np.sum(energy + np.log(2 * self._overlap)))
        self.seconds = self.bargmann_seconds = costs.seconds(flops=32 * len(cats))
        self.rounding = 64 * UNIT_ROUNDOFF * float(np.sum((energy + 2) / self._overlap))

    def characteristic(self, beta: np.ndarray, product: np.ndarray) -> None:
        _multiply_characteristic(self._alpha, self._turn, self._overlap, beta, product)

    def bargmann(self, y: np.ndarray, product: np.ndarray, components: Components = None) -> None:
        _multiply_bargmann(self._alpha, self._turn, y, product)
        product[2] += self._log_norm

    def draw(self, conserved: bool) -> Draw:
        """One of the two branches where that costs little variance (none for even cats)."""
        modes = self._alpha.size
        log_moment = float(np.sum(np.log((1 + self._damping) / self._overlap)))
        if log_moment > math.log(BRANCH_ALLOWANCE):
            fill = functools.partial(_draw_husimi, self._alpha, self._turn)
            return Draw.in_plane(modes, fill, costs.seconds(functions=8 * modes), -self._log_norm)
        return Draw(
            slots=np.arange(modes),
            directions=self._alpha,
            fill=functools.partial(draw_signs, weights=self._turn),
            seconds=costs.seconds(flops=2.4 * modes),
            log_factor=self._log_norm + modes * math.log(2),
            second_moment=math.exp(log_moment),
            is_signs=True,
            energy=float(np.sum(np.abs(self._alpha) ** 2)),
        )

    def log_bargmann_bound(self, energy: float) -> float:
        """A mode gives at most 2 cosh |αy|, whose logarithm is concave in |y|²."""
        modes = self._alpha.size
        x = np.abs(self._alpha).max() * math.sqrt(energy / modes)
        return min(self._log_norm + modes * float(np.logaddexp(x, -x)), energy / 2)

    def log_generating_bound(self, t: np.ndarray) -> np.ndarray:
        # 1 + even·(cosh s − 1) + odd·sinh s bounds the series term by term.
        s = 2 * np.abs(self._alpha)[:, None] * t
        even = np.maximum(1, 2 / self._overlap - 1)[:, None]
        odd = (np.abs(self._turn.imag) * self._damping / self._overlap)[:, None]
        fall = np.exp(-s)
        logs = s + np.log(fall + even * (1 - fall) ** 2 / 2 + odd * (1 - fall**2) / 2)
        return np.asarray(logs.sum(axis=0))


@kernel()
def _multiply_characteristic(
    alpha: np.ndarray, turn: np.ndarray, overlap: np.ndarray, beta: np.ndarray, product: np.ndarray
) -> None:
    """(cos(2 Im w) + e^{−2|α|²} cosh(2 Re w + iθ))/overlap, with w = βᾱ."""
    for mode in range(alpha.size):
        a, t, norm = alpha[mode], turn[mode], 1 / overlap[mode]
        gap = 2 * (a.real**2 + a.imag**2)
        re, im = beta[2 * mode], beta[2 * mode + 1]
        for i in range(re.size):
            along = 2 * (re[i] * a.real + im[i] * a.imag)
            across = 2 * (im[i] * a.real - re[i] * a.imag)
            shift = max(abs(along) - gap, 0.0)
            up, down = exp(along - gap - shift), exp(-along - gap - shift)
            real = sincos(across)[1] * exp(-shift) + 0.5 * (up + down) * t.real
            multiply(product, i, norm * real, norm * 0.5 * (up - down) * t.imag)
            product[2, i] += shift
        if (mode + 1) % RESCALE_EVERY == 0 or mode + 1 == alpha.size:
            rescale(product)


@kernel(forceinline=True)
def _branches(along: float, across: float, turn: complex) -> tuple[float, float]:
    """(e^w + e^{−iθ} e^{−w})/e^{|Re w|}, with w = along + i·across."""
    fall = exp(-2 * abs(along))
    up, down = (1.0, fall) if along > 0 else (fall, 1.0)
    sine, cosine = sincos(across)
    return (
        up * cosine + down * (turn.real * cosine - turn.imag * sine),
        up * sine - down * (turn.real * sine + turn.imag * cosine),
    )


@kernel()
def _multiply_bargmann(
    alpha: np.ndarray, turn: np.ndarray, y: np.ndarray, product: np.ndarray
) -> None:
    for mode in range(alpha.size):
        a, t = alpha[mode], turn[mode]
        re, im = y[2 * mode], y[2 * mode + 1]
        for i in range(re.size):
            along = re[i] * a.real + im[i] * a.imag
            real, imag = _branches(along, im[i] * a.real - re[i] * a.imag, t)
            multiply(product, i, real, imag)
            product[2, i] += abs(along)
        if (mode + 1) % RESCALE_EVERY == 0 or mode + 1 == alpha.size:
            rescale(product)


@kernel()
def _draw_husimi(
    alpha: np.ndarray,
    turn: np.ndarray,
    rng: np.random.Generator,
    z: np.ndarray,
    product: np.ndarray,
) -> None:
    """Rejection from the equal mixture of the two branches."""
    for mode in range(alpha.size):
        a, i = alpha[mode], 0
        while i < product.shape[1]:
            u = 2 * rng.random()
            sign, chance = (1.0, u) if u < 1 else (-1.0, u - 1)
            z[2 * mode, i] = re = sign * a.real + math.sqrt(0.5) * rng.standard_normal()
            z[2 * mode + 1, i] = im = sign * a.imag + math.sqrt(0.5) * rng.standard_normal()
            along = re * a.real + im * a.imag
            real, imag = _branches(along, im * a.real - re * a.imag, turn[mode])
            # Between (|u| + |v|)² ≤ 2(|u|² + |v|²) and |u + v|² lies the chance to reject.
            square = real * real + imag * imag
            if 2 * chance * (1 + exp(-4 * abs(along))) < square:
                multiply(product, i, real / square, -imag / square)
                product[2, i] -= abs(along)
                i += 1
        rescale(product)
