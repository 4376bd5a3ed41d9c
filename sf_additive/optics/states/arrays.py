"""Cores from the kets and density matrices that users give, and from the GKP formula."""

import cmath
import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

from additive_core.checks import finite_array
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.optics.fock_space import MARGIN, hermite_functions
from sf_additive.optics.states.base import DEGREES, Core
from sf_additive.optics.states.fock import Fock
from sf_additive.optics.states.tensor import MAX_BLOCK_ENTRIES, MAX_CUTOFF, Tensor, trim

# Inputs this close to normalised, Hermitian and positive are mended, within the error bar.
TOLERANCE = 1e-6
PRODUCT_TOLERANCE = 1e-12

# The positions among the operation's modes, a core for them, and its global phase.
Part = tuple[tuple[int, ...], Core, float]


def from_ket(ket: Any, modes: int, name: str = "Ket") -> list[Part]:
    """The factors of a ket, given with one axis for each mode or flat."""
    array = _with_axes(finite_array(ket, name), modes, 1, name)
    norm = float(np.linalg.norm(array))
    if abs(norm - 1) > TOLERANCE:
        raise ValueError(
            f"{name} is not normalised: its norm is {norm:.8g}. Divide it by its norm."
        )
    factors, lost = _factorised(array / norm)
    lost = (lost + abs(norm - 1)) / len(factors)
    return [(axes, *_core(factor[..., None], lost, name)) for axes, factor in factors]


def from_density_matrix(rho: Any, modes: int, name: str = "DensityMatrix") -> list[Part]:
    """The factors of ρ, given as a matrix or with a row and a column axis for each mode."""
    array = _with_axes(finite_array(rho, name), modes, 2, name)
    sizes = array.shape[::2]
    matrix = _as_matrix(array)
    skew, trace = float(np.linalg.norm(matrix - matrix.conj().T)), float(matrix.trace().real)
    if skew > TOLERANCE:
        raise ValueError(f"{name} must be Hermitian.")
    if abs(trace - 1) > TOLERANCE:
        raise ValueError(
            f"{name} is not normalised: its trace is {trace:.8g}. Divide it by its trace."
        )
    factors, lost = _factorised(array.reshape([size**2 for size in sizes]) / np.linalg.norm(array))
    lost = ((lost + skew) * math.sqrt(len(matrix)) + abs(trace - 1)) / len(factors)
    parts: list[Part] = []
    for axes, factor in factors:
        shape = [sizes[axis] for axis in axes]
        _check_size(factor.size, name)
        block = _as_matrix(factor.reshape(np.repeat(shape, 2)))
        block = block / block.trace()
        weights, vectors = np.linalg.eigh((block + block.conj().T) / 2)
        if weights[0] < -TOLERANCE:
            raise ValueError(f"{name} must be positive, but has the eigenvalue {weights[0]:.3g}.")
        kept = weights > 4 * len(block) * UNIT_ROUNDOFF
        psi = (vectors[:, kept] * np.sqrt(weights[kept]))[:, ::-1].reshape(*shape, -1)
        parts.append((axes, *_core(psi, lost + float(np.abs(weights[~kept]).sum()), name)))
    return parts


def gkp_state(theta: float, phi: float, epsilon: float) -> Tensor:
    """cos(θ/2)|0⟩ + e^{−iφ} sin(θ/2)|1⟩, with |k⟩ the comb at q = (2t + k)√π damped by e^{−εn}."""
    if epsilon * MAX_CUTOFF < 16:
        raise UnsupportedError(
            f"A GKP state is held on at most {MAX_CUTOFF} Fock levels, which needs epsilon ≥ "
            f"{16 / MAX_CUTOFF}, not {epsilon}."
        )
    size = min(math.ceil(40 / epsilon) + 2, MAX_CUTOFF)
    last = math.ceil((math.sqrt(2 * size) + MARGIN) / math.sqrt(math.pi))
    teeth = np.arange(-last, last + 1)
    weights = np.where(teeth % 2, math.sin(theta / 2) * cmath.exp(-1j * phi), math.cos(theta / 2))
    ket = hermite_functions(teeth * math.sqrt(math.pi), size) @ weights
    ket *= np.exp(-epsilon * np.arange(size))
    norm = float(np.linalg.norm(ket))
    # Level n meets at most √(8n/π) + 10 teeth, and no Hermite function exceeds 1.
    n = np.arange(20 * size + 200)
    log_squares = 2 * (np.log((np.sqrt(8 * n / math.pi) + 10) / norm) - epsilon * n)
    tail = math.exp(logsumexp(log_squares[size:]) / 2)
    growth = logsumexp(log_squares + DEGREES[:, None] * np.log(n + 1 + DEGREES[:, None]), 1) / 2
    return Tensor.trimmed(ket[:, None] / norm, 2 * tail + 16 * size * UNIT_ROUNDOFF / norm, growth)


def _with_axes(array: np.ndarray, modes: int, per_mode: int, name: str) -> np.ndarray:
    """The array with `per_mode` axes for each mode."""
    if array.ndim == per_mode and modes > 1:
        size = round(len(array) ** (1 / modes))
        if array.shape == (size**modes,) * per_mode:
            order = np.arange(per_mode * modes).reshape(per_mode, modes).T.ravel()
            return array.reshape((size,) * (per_mode * modes)).transpose(order)
    square = per_mode == 1 or array.shape[::2] == array.shape[1::2]
    if array.ndim != per_mode * modes or not square or not array.size:
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit {modes} mode(s).")
    return array


def _as_matrix(array: np.ndarray) -> np.ndarray:
    rows = math.prod(array.shape[::2])
    return array.transpose([*range(0, array.ndim, 2), *range(1, array.ndim, 2)]).reshape(rows, rows)


def _factorised(array: np.ndarray) -> tuple[list[tuple[tuple[int, ...], np.ndarray]], float]:
    """Split off each axis that is a factor of this unit tensor. Also gives the norm lost."""
    factors, axes, lost = [], list(range(array.ndim)), 0.0
    for axis in range(array.ndim):
        if len(axes) == 1:
            break
        moved = np.moveaxis(array, axes.index(axis), 0)
        flat = moved.reshape(len(moved), -1)
        column = flat[:, np.argmax(np.linalg.norm(flat, axis=0))]
        column = column / np.linalg.norm(column)
        rest = column.conj() @ flat
        if (residual := float(np.linalg.norm(flat - np.outer(column, rest)))) <= PRODUCT_TOLERANCE:
            factors.append(((axis,), column))
            axes.remove(axis)
            array, lost = rest.reshape(moved.shape[1:]), lost + residual
    return [*factors, (tuple(axes), array)], lost


def _core(psi: np.ndarray, defect: float, name: str) -> tuple[Core, float]:
    if psi.shape[1:] == (1,) and np.count_nonzero(psi) == 1 and defect <= 4 * UNIT_ROUNDOFF:
        level = int(np.flatnonzero(psi)[0])
        return Fock(level), cmath.phase(psi[level, 0])
    given = Tensor(psi).log_growth()
    for axis in range(psi.ndim - 1):
        psi = trim(psi, axis, 0.0)[0]
    if max(psi.shape[:-1]) > MAX_CUTOFF:
        raise UnsupportedError(
            f"{name} uses {max(psi.shape[:-1])} levels of a mode, and the limit is {MAX_CUTOFF}."
        )
    _check_size(psi.size, name)
    return Tensor.trimmed(psi, defect, given), 0.0


def _check_size(entries: int, name: str) -> None:
    if entries > MAX_BLOCK_ENTRIES:
        raise UnsupportedError(
            f"{name} has an entangled block of {entries:,} entries, and the limit is "
            f"{MAX_BLOCK_ENTRIES:,}. Prepare independent groups of modes separately."
        )
