"""Fock states."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import gammaln, perm

from additive_core import costs
from additive_core.jit import fma, kernel
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.kernels.products import RESCALE_EVERY, multiply, rescale, sincos
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.states.base import Components, Draw, Group, InputState

MAX_PHOTONS = 100_000


@dataclasses.dataclass(frozen=True)
class Fock(InputState):
    """|n⟩."""

    photons: int

    @property
    def max_photons(self) -> float:
        return self.photons

    @classmethod
    def pack(cls, states: Sequence[Self]) -> Group:
        return FockGroup(np.array([state.photons for state in states]))

    def rotated(self, angle: float) -> tuple[InputState, float]:
        return self, angle * self.photons

    def vectors(self) -> tuple[np.ndarray, float]:
        return np.eye(self.photons + 1, 1, -self.photons, dtype=complex), 0.0

    def moments(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        values = np.diag(perm(self.photons, np.arange(order + 1)))
        return values + 0j, values * (2 * order * UNIT_ROUNDOFF)


VACUUM = Fock(0)


def log_norm(photons: np.ndarray) -> float:
    """ln ∏ √(n!/nⁿ)."""
    return 0.5 * float(np.sum(gammaln(photons + 1) - photons * np.log(np.maximum(photons, 1))))


class FockGroup(Group):
    """Fock states of at least one photon."""

    def __init__(self, photons: np.ndarray) -> None:
        self.photons = photons
        self.log_norm = log_norm(photons)
        self.seconds = self.bargmann_seconds = costs.seconds(flops=2.4 * np.sum(photons + 1))
        self.rounding = sum(map(recurrence_rounding, photons.tolist()))

    def characteristic(self, beta: np.ndarray, product: np.ndarray) -> None:
        _multiply_laguerre(self.photons, beta, product)

    def bargmann(self, y: np.ndarray, product: np.ndarray, components: Components = None) -> None:
        _multiply_powers(self.photons, y, product)
        product[2] -= self.log_norm

    def draw(self, conserved: bool) -> Draw:
        """z on the circle of radius √n. With the total fixed, signs do for single photons."""
        signs = (self.photons == 1) & conserved
        modes = np.arange(signs.size)
        circles = modes[~signs]
        slots = np.concatenate([modes[signs], np.repeat(circles, 2)])
        directions = np.concatenate([np.ones(signs.sum()), np.tile([1, 1j], circles.size)])
        fill = functools.partial(_fill, int(signs.sum()), self.photons[circles])
        seconds = costs.seconds(flops=1.6 * signs.size, functions=circles.size)
        return Draw(slots, directions, fill, seconds, self.log_norm)

    def log_generating_bound(self, t: np.ndarray) -> np.ndarray:
        n = self.photons[:, None]
        return np.asarray(np.minimum(n * np.log1p(t * t), 2 * np.sqrt(n) * t).sum(axis=0))


def _fill(
    signs: int, photons: np.ndarray, rng: np.random.Generator, z: np.ndarray, product: np.ndarray
) -> None:
    if signs:
        draw_signs(rng, z[:signs], product, np.full(signs, -1 + 0j))
    if photons.size:
        turns = rng.random((photons.size, product.shape[1]))
        place_on_circles(photons, turns, z[signs:], product)


def draw_signs(
    rng: np.random.Generator, variables: np.ndarray, product: np.ndarray, weights: np.ndarray
) -> None:
    """Write ±1, and multiply by a row's entry of `weights`, of modulus 1, where it is −1."""
    rows, points = variables.shape
    bits = rng.bit_generator.random_raw((-(-rows // 64), points))
    place_signs(bits, np.angle(weights), variables, product)


@kernel()
def place_signs(
    bits: np.ndarray, angles: np.ndarray, variables: np.ndarray, product: np.ndarray
) -> None:
    """Row r is −1 where bit r is set, and then adds its angle to the phase of the product."""
    for row in range(variables.shape[0]):
        words, out, phase = bits[row // 64], variables[row], product[3]
        mask = np.uint64(1) << np.uint64(row % 64)
        angle = angles[row]
        for i in range(out.size):
            flipped = (words[i] & mask) != 0
            out[i] = -1.0 if flipped else 1.0
            phase[i] += angle if flipped else 0.0


@kernel()
def place_on_circles(
    photons: np.ndarray, turns: np.ndarray, z: np.ndarray, product: np.ndarray
) -> None:
    """z = √n e^{2πi·turns}, with the weight e^{−2πi·n·turns}."""
    for mode in range(photons.size):
        n = photons[mode]
        radius = math.sqrt(n)
        re, im, turn, phase = z[2 * mode], z[2 * mode + 1], turns[mode], product[3]
        for i in range(turn.size):
            sine, cosine = sincos(2 * math.pi * turn[i])
            re[i] = radius * cosine
            im[i] = radius * sine
        for i in range(turn.size):
            phase[i] -= 2 * math.pi * (n * turn[i] - np.rint(n * turn[i]))


@kernel()
def _multiply_powers(photons: np.ndarray, y: np.ndarray, product: np.ndarray) -> None:
    """∏ (y/√n)ⁿ, whose factors stay near 1 as those of ∏ yⁿ/√n! would not."""
    done = 0
    for mode in range(photons.size):
        re, im = y[2 * mode], y[2 * mode + 1]
        scale = 1 / math.sqrt(photons[mode])
        for _ in range(photons[mode]):
            for i in range(re.size):
                multiply(product, i, re[i] * scale, im[i] * scale)
            done += 1
            if done % RESCALE_EVERY == 0:
                rescale(product)
    rescale(product)


@kernel(tiered=True)
def _multiply_laguerre(photons: np.ndarray, beta: np.ndarray, product: np.ndarray) -> None:
    """∏ Lₙ(|β|²), by the three-term recurrence started from the product so far."""
    points, carried = product.shape[1], np.zeros((3, product.shape[1]))
    now, before, done = carried[0], carried[1], 0
    now[:] = 1.0
    for mode in range(photons.size):
        re, im = beta[2 * mode], beta[2 * mode + 1]
        for n in range(photons[mode]):
            forth, done = 1 / (n + 1.0), done + 1
            for i in range(points):
                factor = fma(-im[i], im[i], fma(-re[i], re[i], 2 * n + 1.0))
                before[i], now[i] = now[i], fma(factor, now[i], -n * before[i]) * forth
            if done % RESCALE_EVERY == 0:
                rescale(carried)
    for i in range(points):
        multiply(product, i, now[i], 0.0)
        product[2, i] += carried[2, i]
    rescale(product)
