"""Inputs as the bra of a transition: ⟨ψ|e^{y·a†}|0⟩, with derivatives by y and by the arguments.

A state of finitely many levels behind a squeezer is exp(τa†²/2) times a polynomial in a†, and so is
each of its derivatives. Nothing is cut off.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.network.forms import Input
from sf_additive.model.states.tensor import lower, trim

# On more levels, the powers of a point could overflow.
_MOST_LEVELS = 300
_TOLERANCE = 1e-14
_TINY = 1e-100


@dataclasses.dataclass(frozen=True)
class SqueezedInput:
    """S(r·e^{iφ}) on the `source`. Its light enters the passive circuit at `tap`.

    Attributes:
        slots: The arguments that are r and φ, or −1. `sign` times that argument is r.
    """

    tap: int
    source: Input
    r: float = 0.0
    phi: float = 0.0
    slots: tuple[int, ...] = (-1, -1)
    sign: float = 1.0

    @property
    def is_squeezed(self) -> bool:
        return bool(self.r) or max(self.slots) >= 0


class Bras:
    """Inputs whose polynomials have one shape.

    Attributes:
        members: Their places among all inputs.
        slots: Of shape (members, tangents); −1 for an argument that is not free.
        error: A bound on the summed errors of their vectors and tangents, in norm.
    """

    def __init__(self, inputs: Sequence[SqueezedInput], members: dict[int, np.ndarray]) -> None:
        self.members, own = list(members), [inputs[i] for i in members]
        vectors = np.array(list(members.values()))
        levels = vectors.shape[2]
        # The shape becomes (members, rank, 1 + tangents, levels).
        vectors = np.pad(vectors.transpose(0, 3, 1, 2), [(0, 0)] * 3 + [(0, 2)])
        norms = np.linalg.norm(vectors[:, :, :1], axis=3, keepdims=True)
        vectors = vectors / np.maximum(norms, 1e-300)
        r, phi, sign = np.array([(i.r, i.phi, i.sign) for i in own]).T[..., None, None, None]
        self._tau, moduli = -np.exp(1j * phi) * np.tanh(r), np.abs(vectors)
        if own[0].is_squeezed:
            vectors, moduli = _squeezed(vectors, r, phi, sign), _squeezed_moduli(moduli, r)
        self.slots = np.array([i.source.slots + i.slots * i.is_squeezed for i in own], np.intp)
        by_y = lower(vectors[:, :, :1], 3) + self._tau * _raised(vectors[:, :, :1])
        rows = np.concatenate([vectors[:, :, :1], by_y, vectors[:, :, 1:]], axis=2)
        self._rows = rows[..., : levels + 2 * own[0].is_squeezed].conj()
        self.seconds = len(own) * costs.seconds(terms=1, steps=self._rows[0].size, elements=levels)
        sizes = 1 + moduli.sum(axis=3).max(axis=(1, 2))
        self.error = 16 * (levels + 4) * UNIT_ROUNDOFF * float(sizes.sum())
        reach = (levels + 4) * np.cosh(2 * r).ravel()
        self.error += float(np.dot([i.source.error + _TOLERANCE for i in own], reach))

    @classmethod
    def of(cls, inputs: Sequence[SqueezedInput]) -> list["Bras"]:
        groups: dict[tuple[object, ...], dict[int, np.ndarray]] = {}
        for place, each in enumerate(inputs):
            vectors = trim(each.source.vectors, 1, _TOLERANCE)[0]
            if vectors.shape[1] > _MOST_LEVELS:
                raise Declined(f"It takes inputs on at most {_MOST_LEVELS} Fock levels.")
            groups.setdefault((each.is_squeezed, *vectors.shape), {})[place] = vectors
        return [cls(inputs, members) for members in groups.values()]

    def at(self, y: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `y` of shape (members, points): the logarithm of the product, and its derivatives.

        Those have the shape (members, 1 + tangents, points), with that by y first.
        """
        count, rank, rows, levels = self._rows.shape
        powers = np.empty((count, levels, y.shape[1]), complex)
        powers[:, 0] = 1.0
        for n in range(1, levels):
            np.multiply(powers[:, n - 1], y, out=powers[:, n])
            powers[:, n] *= n**-0.5
        values = (self._rows.reshape(count, -1, levels) @ powers).reshape(count, rank, rows, -1)
        if rank > 1:
            values = np.take_along_axis(values, components[:, None, None], axis=1)
        logs, inverses = logarithmic(values[:, 0, 0])
        if self._tau.any():
            logs += self._tau.ravel().conj() @ (y * y) / 2
        return logs, values[:, 0, 1:] * inverses[:, None]


def _squeezed(vectors: np.ndarray, r: np.ndarray, phi: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The polynomials sech^(n + ½)·exp(−τ̄a²/2)·vector, and two more for r and φ."""
    tanh, turn, halves = np.tanh(r), -np.exp(1j * phi), np.arange(vectors.shape[3]) + 0.5
    paired, fading = _unpaired(vectors, -(turn * tanh).conj()), np.cosh(r) ** -halves
    first = paired[:, :, :1]
    up, down = _raised(_raised(fading * first)) / 2, fading * lower(lower(first, 3), 3) / 2
    by_r = (turn * up - turn.conj() * down) / np.cosh(r) ** 2 - tanh * halves * fading * first
    by_phi = 1j * tanh * (turn * up + turn.conj() * down)
    return np.concatenate([fading * paired, sign * by_r, by_phi], axis=2)


def _squeezed_moduli(moduli: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Bounds on the norms of the terms of `_squeezed`: level n times exp(τa†²/2) has one of at
    most cosh^((n + 1)/2)·e^(nr/2)."""
    n = np.arange(moduli.shape[3])
    growth = (1 + np.tanh(np.abs(r))) ** (n / 2) * (n + 4) * np.cosh(2 * r)
    return np.asarray(_unpaired(moduli, np.tanh(np.abs(r))) * growth)


def _unpaired(vectors: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """exp(factor·a²/2) on the last axis."""
    total = term = vectors
    for k in range(1, math.ceil(vectors.shape[3] / 2)):
        term = lower(lower(term, 3), 3) * factor / (2 * k)
        total = total + term
    return total


def _raised(vectors: np.ndarray) -> np.ndarray:
    """a† on the last axis, whose top level is empty."""
    return np.asarray(np.roll(vectors, 1, axis=3) * np.sqrt(np.arange(vectors.shape[3])))


def logarithmic(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the product of each column, and the inverse of each factor.

    A zero becomes so small a number that the product vanishes, and its derivative does not.
    """
    factors = factors + _TINY
    scales = 1 / np.sqrt(factors.real**2 + factors.imag**2)
    units = factors * scales
    return 1j * np.angle(units.prod(axis=0)) - np.log(scales).sum(axis=0), units.conj() * scales
