"""One-mode operators. A term of an observable is a product of these on distinct modes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.operators.displacement import (
    displacement_matrices,
    laguerre_functions,
    matrix_characteristics,
)


@dataclasses.dataclass(frozen=True)
class Ladder:
    """a†ᵖ Φⁿ aᑫ with |Φ| ≤ 1. Φ = −1 is parity, and Φ = 0 projects on the vacuum."""

    p: int = 0
    q: int = 0
    phi: complex = 1
    shape = ()

    @property
    def is_diagonal(self) -> bool:
        return self.p == self.q

    @property
    def degree(self) -> int:
        return self.p + self.q

    def adjoint(self) -> "Ladder":
        return Ladder(self.q, self.p, self.phi.conjugate())

    def times(self, other: "Ladder") -> dict["Ladder", complex]:
        """The product in normal order."""
        return {
            Ladder(self.p + other.p - k, self.q + other.q - k, self.phi * other.phi): (
                math.comb(self.q, k)
                * math.perm(other.p, k)
                * self.phi ** (other.p - k)
                * other.phi ** (self.q - k)
            )
            for k in range(min(self.q, other.p) + 1)
        }

    def matrix(self, size: int) -> np.ndarray:
        """Its Fock-basis matrix, cut at `size`."""
        out = np.zeros((size, size), complex)
        n = np.arange(max(size - max(self.p, self.q), 0))
        out[n + self.p, n + self.q] = self._band(n)
        return out

    def truncated(self, size: int) -> "FockOperator":
        """The operator on the lowest `size` levels."""
        if self.p != self.q:
            return FockOperator.of_matrix(self.matrix(size))
        weights = np.zeros(size, complex)
        weights[self.p :] = self._band(np.arange(max(size - self.p, 0)))
        return FockOperator(size, True, (), weights[None])

    def _band(self, n: np.ndarray) -> np.ndarray:
        rising = np.ones(n.size)
        for k in (*range(self.p), *range(self.q)):
            rising *= np.sqrt(n + 1.0 + k)
        return np.asarray(rising * complex(self.phi) ** n)


IDENTITY = Ladder()
NO_CLICK = Ladder(phi=0)
PARITY = Ladder(phi=-1)
# The most ladder operators that may stand beside an operator that was cut short.
MAX_BESIDE = 32


def ladder_norms(size: int) -> np.ndarray:
    """For each d up to `MAX_BESIDE`, a bound on d ladder operators on the lowest `size` levels."""
    degrees = np.arange(MAX_BESIDE + 1)
    return (size + degrees) ** (degrees / 2)


def between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each d, the largest left[j]·right[d − j]: the ladder operators may be on either side."""
    count = min(len(left), len(right))
    return np.array([np.max(left[: d + 1] * right[d::-1]) for d in range(count)])


@dataclasses.dataclass(frozen=True, eq=False)
class FockOperator:
    """An operator on the lowest `size` Fock levels, or a whole array of them.

    Attributes:
        size: The levels.
        is_diagonal: Whether only populations are read.
        shape: The axes that it adds to the result; () for one operator.
        matrices: Of shape (operators, size) if diagonal, else (operators, size, size). None stands
            for the operators that read each entry of ρ.
        error: A bound on the operator norm of each one's difference from the intended operator.
        tails: For an operator that was cut short, entry d bounds that norm once the difference
            stands between d ladder operators in all. None if it lies on the same levels.
        rounding: If it is not 0, each entry errs by at most this share of itself.
    """

    size: int
    is_diagonal: bool
    shape: tuple[int, ...]
    matrices: np.ndarray | None = None
    error: float = 0.0
    tails: np.ndarray | None = None
    rounding: float = 0.0
    degree = 0

    @classmethod
    def counts(cls, size: int) -> Self:
        """The table of P(n)."""
        return cls(size, True, (size,))

    @classmethod
    def elements(cls, size: int) -> Self:
        """The table of ρₘₙ."""
        return cls(size, False, (size, size))

    @classmethod
    def of_matrix(
        cls, matrix: np.ndarray, error: float = 0.0, tails: np.ndarray | None = None
    ) -> Self:
        """One operator, without its trailing zeros. One that is Hermitian but for rounding is
        made so exactly."""
        used = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
        size = int(used[-1]) + 1 if used.size else 1
        matrix = matrix[:size, :size] + 0j if matrix.size else np.zeros((1, 1), complex)
        skew = float(np.linalg.norm(matrix - matrix.conj().T))
        if 0 < skew <= 64 * UNIT_ROUNDOFF * np.linalg.norm(matrix):
            matrix, error = (matrix + matrix.conj().T) / 2, error + skew
            tails = None if tails is None else tails + skew * ladder_norms(size)[: len(tails)]
        if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
            return cls(size, True, (), matrix.diagonal()[None].copy(), error, tails)
        return cls(size, False, (), np.ascontiguousarray(matrix)[None], error, tails)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def is_count(self) -> bool:
        """Whether it is the projector on its top level."""
        if self.matrices is None or self.shape or not self.is_diagonal:
            return False
        return bool(self.matrices[0, -1] == 1 and not self.matrices[0, :-1].any())

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        content = None if self.matrices is None else (self.matrices + 0j).tobytes()
        return self.size, self.is_diagonal, self.shape, content, self.error

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FockOperator) and self.key == other.key

    def norm(self, order: float | str) -> float:
        """The largest over the operators of a norm: 2, "fro", "nuc", or 1 for Σ|entries|."""
        if self.matrices is None or self.is_count:
            return 1.0
        if self.is_diagonal or order in ("fro", 1):
            power = {2: np.inf, "fro": 2}.get(order, 1)
            return float(np.linalg.norm(self.matrices.reshape(self.count, -1), power, axis=1).max())
        values = self._singular_values
        return float(values.max() if order == 2 else values.sum(axis=1).max())

    @functools.cached_property
    def _singular_values(self) -> np.ndarray:
        return np.linalg.svd(self.dense(), compute_uv=False)

    @functools.cached_property
    def is_hermitian(self) -> bool:
        if self.matrices is None:
            return self.is_diagonal
        flipped = self.matrices if self.is_diagonal else self.matrices.swapaxes(1, 2)
        return np.array_equal(self.matrices, flipped.conj())

    def adjoint(self) -> "FockOperator":
        """The adjoint of a single operator."""
        if self.is_hermitian:
            return self
        return FockOperator.of_matrix(self.dense()[0].conj().T, self.error, self.tails)

    def dense(self) -> np.ndarray:
        """The operators, of shape (operators, size, size)."""
        size = self.size
        if self.is_diagonal:
            return np.asarray(self.diagonals()[:, :, None] * np.eye(size))
        if self.matrices is None:
            return np.eye(size * size, dtype=complex).reshape(-1, size, size).swapaxes(1, 2)
        return self.matrices

    def diagonals(self) -> np.ndarray:
        """The diagonal operators, of shape (operators, size)."""
        return np.eye(self.size, dtype=complex) if self.matrices is None else self.matrices

    def cut(self, size: int) -> "FockOperator":
        """The same operators on fewer levels. A table of entries loses those beyond."""
        if size >= self.size:
            return self
        if self.matrices is None:
            return FockOperator(size, self.is_diagonal, (size,) * len(self.shape))
        kept = self.matrices[:, :size] if self.is_diagonal else self.matrices[:, :size, :size]
        return FockOperator(size, self.is_diagonal, self.shape, kept.copy(), self.error)

    def read(self, entries: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Tr[Oρ] for each operator, from ρ on the first two axes. The result's axis comes last."""
        if self.is_diagonal:
            flat = np.einsum("ii...->...i", entries)
        else:
            flat = np.moveaxis(entries.reshape(self.size**2, *entries.shape[2:]), 0, -1)
        if self.matrices is None:
            return np.asarray(flat)
        weights = self.matrices if self.is_diagonal else self.matrices.swapaxes(1, 2)
        weights = weights.reshape(self.count, -1)
        return np.asarray(flat @ (np.abs(weights) if absolute else weights).T)

    def characteristic(self, beta: np.ndarray) -> np.ndarray:
        """Tr[O D(−β)] for each operator, of shape (operators, points)."""
        if self.is_diagonal:
            return self.radial(beta.real**2 + beta.imag**2)
        if self.count == 1 and self.matrices is not None:
            return matrix_characteristics(self.matrices, -beta)
        step = max(1, 2**21 // self.size**2)
        parts = (beta[i : i + step] for i in range(0, beta.size, step))
        return np.hstack([self.read(displacement_matrices(-b, self.size)).T for b in parts])

    def radial(self, x: np.ndarray) -> np.ndarray:
        """`characteristic` of diagonal operators at |β|² = x."""
        step = max(1, 2**22 // self.size)
        parts = (laguerre_functions(x[i : i + step], 0, self.size) for i in range(0, x.size, step))
        if self.matrices is None:
            return np.hstack(list(parts))
        weights = self.matrices.real if self.is_hermitian else self.matrices
        return np.hstack([weights @ part for part in parts])

    @property
    def seconds(self) -> float:
        """The rough time of `characteristic` for one point."""
        entries = self.size if self.is_diagonal else self.size**2
        if self.matrices is None or self.count == 1:
            return costs.seconds(steps=10 + entries * (5 if self.count > self.size else 0.7))
        return costs.seconds(steps=10 + 5 * entries, blas_flops=4 * entries * self.count)


Factor = Ladder | FockOperator
Factors = Mapping[int, Factor]
Term = tuple[complex, Factors]


@functools.lru_cache(maxsize=1024)
def count_projector(photons: int) -> Factor:
    """|n⟩⟨n|."""
    if photons == 0:
        return NO_CLICK
    return FockOperator(photons + 1, True, (), np.eye(1, photons + 1, photons, dtype=complex))


def result_shape(factors: Factors) -> tuple[int, ...]:
    return tuple(n for f in factors.values() for n in f.shape)


def is_polynomial(factors: Factors) -> bool:
    return all(isinstance(f, Ladder) and f.phi == 1 for f in factors.values())


def degree_of(factors: Factors) -> int:
    """The number of ladder operators. Without any, the product is bounded."""
    return sum(f.degree for f in factors.values())


def operator_norm(factors: Factors) -> float:
    """The operator norm of the product of the factors that are Fock arrays."""
    return math.prod(f.norm(2) for f in factors.values() if isinstance(f, FockOperator))


def is_hermitian(factors: Factors) -> bool:
    return all(
        f == f.adjoint() if isinstance(f, Ladder) else f.is_hermitian for f in factors.values()
    )
