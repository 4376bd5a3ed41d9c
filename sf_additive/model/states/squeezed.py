"""Squeezed vacuum, for the routes that cannot hand squeezing to the channel."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.states.base import Components, Draw, Group, Packable


@dataclasses.dataclass(frozen=True)
class SqueezedVacuum(Packable):
    """S(ζ)|0⟩ ∝ exp(τ a†²/2)|0⟩, with ζ = r e^{iφ} and τ = −e^{iφ} tanh r."""

    zeta: complex

    @classmethod
    def pack(cls, states: Sequence[Self]) -> Group:
        return SqueezedGroup(np.array([state.zeta for state in states]))


class SqueezedGroup(Group):
    """Squeezed vacua."""

    def __init__(self, zeta: np.ndarray) -> None:
        self._r = r = np.abs(zeta)
        self._axis = np.exp(0.5j * np.angle(zeta))
        self._tau = -np.tanh(r) * self._axis**2
        self._log_norm = -0.5 * float(np.log(np.cosh(r)).sum())
        self.bargmann_seconds = costs.seconds(flops=4 * zeta.size)
        self.rounding = 32 * UNIT_ROUNDOFF * float(np.exp(2 * r).sum())

    def bargmann(self, y: np.ndarray, product: np.ndarray, components: Components = None) -> None:
        _add_exponents(self._tau.conj() / 2, y, product)
        product[2] += self._log_norm

    def draw(self, conserved: bool) -> Draw:
        """The Husimi function, a Gaussian with variances (1 + e^{∓2r})/4 along its axes."""
        r = self._r
        narrow, wide = np.sqrt(1 + np.exp(np.outer([-2, 2], r))) / 2
        directions = np.stack([narrow * self._axis, 1j * wide * self._axis], axis=1).ravel()
        # In these variables the weight's exponent −τ̄z²/2 is tanh(r)·(narrow·u + i·wide·v)²/2.
        scales = (np.sqrt(np.tanh(r) / 2) * np.stack([narrow, wide])).T.reshape(-1, 1)
        slots = np.repeat(np.arange(r.size), 2)
        fill = functools.partial(_fill, scales)
        return Draw(slots, directions, fill, costs.seconds(functions=2.4 * r.size), -self._log_norm)


def _fill(
    scales: np.ndarray, rng: np.random.Generator, variables: np.ndarray, product: np.ndarray
) -> None:
    rng.standard_normal(out=variables)
    _add_exponents(np.ones(len(scales) // 2, complex), scales * variables, product)


def _add_exponents(weights: np.ndarray, y: np.ndarray, product: np.ndarray) -> None:
    """Multiply by exp(Σ weights·y²)."""
    (a, b), re, im = (weights.real, weights.imag), y[::2], y[1::2]
    product[2:] += np.array([a, b]) @ (re * re - im * im) + 2 * np.array([-b, a]) @ (re * im)
