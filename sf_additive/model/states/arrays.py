"""Input states from the kets and density matrices that users give, and from the GKP formula."""

import cmath
import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from additive_core.checks import finite_array
from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.fock_space import MARGIN, hermite_functions
from sf_additive.model.operators.one_mode import Ladder
from sf_additive.model.states.base import DEGREES, InputState
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import MAX_BLOCK_ENTRIES, MAX_CUTOFF, NO_RESIDUES, Tensor, trim

# A ket to project on has to be this close to norm 1. The distance goes into the error bar.
TOLERANCE = 1e-6
# Entries typed to three digits leave a state this close to normalised, Hermitian and positive.
TYPED = 1e-2

# The positions among the operation's modes, an input state for them, and its global phase.
Part = tuple[tuple[int, ...], InputState, float]


class Mended(Tensor):
    """The positive part of a one-mode matrix that was `given`, such as one typed to three digits.

    Its moments are those of `given` itself, which are linear in it and need no positivity. Taken
    from Ψ, they would carry the residue, which cumulants magnify.

    Attributes:
        doubt: The relative error of an entry of `given`.
    """

    def __init__(self, state: Tensor, given: np.ndarray, doubt: float) -> None:
        super().__init__(*state.vectors(), state.log_growth(), state.residues)
        self.given, self.doubt = given, doubt

    def rotated(self, angle: float) -> tuple[Tensor, float]:
        turns = np.exp(1j * angle * np.arange(len(self.given)))
        given = turns[:, None] * self.given * turns.conj()
        doubt = self.doubt + 2 * (abs(angle) * turns.size + 4) * UNIT_ROUNDOFF
        return Mended(super().rotated(angle)[0], given, doubt), 0.0

    def moments(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        values, sizes = np.zeros((2, order + 1, order + 1), complex)
        for p, q in np.ndindex(values.shape):
            band = Ladder(p, q).matrix(len(self.given)).diagonal(q - p)
            terms = band * self.given.diagonal(p - q)
            values[p, q], sizes[p, q] = terms.sum(), np.abs(terms).sum()
        return values, (self.doubt + (len(self.given) + 4 * order) * UNIT_ROUNDOFF) * sizes.real


def from_ket(ket: ArrayLike, modes: int, name: str) -> list[Part]:
    """The factors of a unit ket, given with one axis for each mode or flat."""
    norm = float(np.linalg.norm(finite_array(ket, name)))
    if abs(norm - 1) > TOLERANCE:
        raise ValueError(
            f"{name} is not normalised: its norm is {norm:.8g}. Divide it by its norm."
        )
    return _ket_parts(_with_axes(finite_array(ket, name), modes, 1, name) / norm, norm - 1, name)


def prepared_ket(
    ket: ArrayLike, modes: int, error: float = 0.0, quiet: float = TYPED
) -> list[Part]:
    """The factors of the ket once it is normalised.

    Each entry may be off by `error`. It warns if the squared norm is farther than `quiet` from 1.
    """
    array, scale = _scaled(_with_axes(finite_array(ket, "Ket"), modes, 1, "Ket"), "Ket")
    norm = float(np.linalg.norm(array))
    _warn_if_far("Ket", "squared norm", scale * norm * scale * norm, quiet)
    return _ket_parts(array / norm, 2 * error * math.sqrt(array.size) / (scale * norm), "Ket")


def prepared_density_matrix(
    rho: ArrayLike, modes: int, error: float = 0.0, quiet: float = TYPED
) -> list[Part]:
    """As `prepared_ket`, for a matrix or an array with a row and a column axis for each mode."""
    name = "DensityMatrix"
    array, scale = _scaled(_with_axes(finite_array(rho, name), modes, 2, name), name)
    sizes, matrix = array.shape[::2], _as_matrix(array)
    trace = float(matrix.trace().real)
    if np.linalg.norm(matrix - matrix.conj().T) > TYPED * abs(trace):
        raise ValueError(f"{name} must be Hermitian.")
    if trace <= 0:
        raise ValueError(f"{name} must be positive, but has the trace {scale * trace:.3g}.")
    _warn_if_far(name, "trace", scale * trace, quiet)
    error *= len(matrix) / (scale * trace)  # In the spectral norm.
    factors, lost = _factorised(array / np.linalg.norm(array), [size**2 for size in sizes])
    parts: list[Part] = []
    for axes, factor in factors:
        shape = [sizes[axis] for axis in axes]
        _check_size(factor.size, name)
        block = _as_matrix(factor.reshape(np.repeat(shape, 2)))
        block = block / block.trace()
        psi, residue = _purified(block, name)
        residue += (lost * math.sqrt(len(matrix)) + error * len(matrix)) * np.abs(psi**2).sum(1)
        residue += error * len(matrix) / len(block)
        levels = np.indices(shape).sum(axis=0).ravel()
        state, _ = _state(psi.reshape(*shape, -1), 0.0, name, _moments(residue, levels))
        is_typed = len(axes) == 1 and not error and np.array_equal(matrix, matrix.conj().T)
        if is_typed and isinstance(state, Tensor) and state.residue > TOLERANCE:
            state = Mended(state, block, (len(block) + 64 * modes) * UNIT_ROUNDOFF)
        parts.append((axes, state, 0.0))
    return parts


def _ket_parts(ket: np.ndarray, error: float, name: str) -> list[Part]:
    factors, lost = _factorised(ket, ket.shape)
    return [(axes, *_state(factor[..., None], lost + abs(error), name)) for axes, factor in factors]


def _scaled(array: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """The array over its largest modulus, so that no square leaves the range, and that modulus."""
    if not (scale := float(np.abs(array).max())):
        raise ValueError(f"{name} is zero, so it cannot be normalised.")
    return array.real / scale + 1j * (array.imag / scale), scale


def _warn_if_far(name: str, measure: str, weight: float, quiet: float) -> None:
    if abs(weight - 1) > quiet:
        warnings.warn(
            f"{name} is not normalised: its {measure} is {weight:.12g}. The normalised state is "
            "prepared. If a cutoff has shortened it, raise the cutoff.",
            stacklevel=2,
        )


def _purified(rho: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A unit Ψ, and the diagonal of a matrix R with −R ≤ ρ − ΨΨ† ≤ R."""
    used = np.flatnonzero(rho.any(axis=0) | rho.any(axis=1))
    block, residue = rho[np.ix_(used, used)], np.zeros(len(rho))
    hermitian = (block + block.conj().T) / 2
    root = _root(hermitian, name)
    root = root[:, np.argsort(-np.linalg.norm(root, axis=0), kind="stable")] / np.linalg.norm(root)
    if used.size > 1:
        weights, vectors = np.linalg.eigh(hermitian - root @ root.conj().T)
        # A Hermitian matrix lies below the diagonal one of its rows' summed moduli.
        rounding = (root.shape[1] + 4) * UNIT_ROUNDOFF * np.abs(root) @ np.abs(root).sum(axis=0)
        skew = np.abs(block - hermitian).sum(axis=1)
        residue[used] = np.abs(vectors) ** 2 @ np.abs(weights) + rounding + skew
    psi = np.zeros((len(rho), root.shape[1]), complex)
    psi[used] = root
    return psi, residue


def _root(rho: np.ndarray, name: str) -> np.ndarray:
    """Ψ with ΨΨ† near ρ. Scaling ρ to a unit diagonal keeps the digits of its faintest levels."""
    noise, scales = 4 * len(rho) * UNIT_ROUNDOFF, np.sqrt(np.abs(rho.diagonal()))[:, None]
    if (np.abs(rho) < 2 * scales * scales.T).all():
        weights, vectors = np.linalg.eigh(rho / scales / scales.T)
        if weights[0] >= -noise * weights[-1]:
            kept = weights > noise * weights[-1]
            return np.asarray(scales * vectors[:, kept] * np.sqrt(weights[kept]))
    weights, vectors = np.linalg.eigh(rho)
    if weights[0] < -TYPED:
        raise ValueError(f"{name} must be positive, but has the eigenvalue {weights[0]:.3g}.")
    return np.asarray(vectors[:, weights > noise] * np.sqrt(weights[weights > noise]))


def _moments(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`Tensor.residues`, by |⟨a†ᵖaᑫ⟩|² ≤ ⟨nᵖ⟩⟨nᑫ⟩ ≤ ⟨1⟩⟨nᵖ⁺ᑫ⟩ for a positive matrix."""
    by_level = np.bincount(levels, weights)
    used = np.flatnonzero(by_level)
    with np.errstate(over="ignore"):
        powers = used[:, None] ** DEGREES.astype(float)
        return np.asarray(np.sqrt(by_level.sum() * (by_level[used] @ powers)))


def gkp_kets(theta: float, phi: float, epsilon: float) -> tuple[np.ndarray, float]:
    """`gkp_state` before it is normalised, and its three derivatives, with their error."""
    if epsilon * MAX_CUTOFF < 16:
        raise UnsupportedError(
            f"A GKP state is held on at most {MAX_CUTOFF} Fock levels, which needs epsilon ≥ "
            f"{16 / MAX_CUTOFF}, not {epsilon}."
        )
    size = min(math.ceil(40 / epsilon) + 2, MAX_CUTOFF)
    last = math.ceil((math.sqrt(2 * size) + MARGIN) / math.sqrt(math.pi))
    teeth, n = np.arange(-last, last + 1), np.arange(size)
    cos, sin, turn = math.cos(theta / 2), math.sin(theta / 2), cmath.exp(-1j * phi)
    weights = np.array([[cos, -sin / 2, 0], [sin * turn, cos * turn / 2, -1j * sin * turn]])
    kets = (hermite_functions(teeth * math.sqrt(math.pi), size) @ weights[teeth % 2]).T
    kets = np.vstack([kets, -n * kets[0]]) * np.exp(-epsilon * n)
    n = np.arange(20 * size + 200)
    ceilings = (n + 1) * (np.sqrt(8 * n / math.pi) + 10) * np.exp(-epsilon * n)
    return kets, float(np.linalg.norm(ceilings[size:]) + 16 * size * UNIT_ROUNDOFF * ceilings.max())


def gkp_state(theta: float, phi: float, epsilon: float) -> Tensor:
    """cos(θ/2)|0⟩ + e^{−iφ} sin(θ/2)|1⟩, with |k⟩ the comb at q = (2t + k)√π damped by e^{−εn}."""
    ket = gkp_kets(theta, phi, epsilon)[0][0]
    size, norm = ket.size, float(np.linalg.norm(ket))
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


def _factorised(
    array: np.ndarray, shape: Sequence[int]
) -> tuple[list[tuple[tuple[int, ...], np.ndarray]], float]:
    """Split off each axis of `shape` that is a factor of this unit tensor. Give the norm lost.

    An entry may differ from the product only by the rounding of those on its level or higher.
    Anything more is a correlation, however faint, which a high moment could bring out.
    """
    allowed = 64 * UNIT_ROUNDOFF * np.abs(np.flip(array))
    for axis in range(array.ndim):
        np.maximum.accumulate(allowed, axis, out=allowed)
    array, allowed = array.reshape(shape), np.flip(allowed).reshape(shape)
    factors, axes, lost = [], list(range(array.ndim)), 0.0
    for axis in range(array.ndim):
        if len(axes) == 1:
            break
        moved = np.moveaxis(array, axes.index(axis), 0)
        flat = moved.reshape(len(moved), -1)
        slack = np.moveaxis(allowed, axes.index(axis), 0).reshape(flat.shape)
        column = flat[:, np.argmax(np.linalg.norm(flat, axis=0))]
        column = column / np.linalg.norm(column)
        rest = column.conj() @ flat
        residual = np.abs(flat - np.outer(column, rest))
        if (residual <= slack + 1e-300).all():
            factors.append(((axis,), column))
            axes.remove(axis)
            array, allowed = (x.reshape(moved.shape[1:]) for x in (rest, np.abs(column) @ slack))
            lost += float(np.linalg.norm(residual))
    return [*factors, (tuple(axes), array)], lost


def _state(
    psi: np.ndarray, error: float, name: str, residues: np.ndarray = NO_RESIDUES
) -> tuple[InputState, float]:
    is_exact = error <= 4 * UNIT_ROUNDOFF and not residues[0]
    if psi.shape[1:] == (1,) and np.count_nonzero(psi) == 1 and is_exact:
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
    return Tensor.trimmed(psi, error + 4 * UNIT_ROUNDOFF, given, residues=residues), 0.0


def _check_size(entries: int, name: str) -> None:
    if entries > MAX_BLOCK_ENTRIES:
        raise UnsupportedError(
            f"{name} has an entangled block of {entries:,} entries, and the limit is "
            f"{MAX_BLOCK_ENTRIES:,}. Prepare independent groups of modes separately."
        )
