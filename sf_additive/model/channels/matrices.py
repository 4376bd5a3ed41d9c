"""Gates from the matrices that users give.

A matrix within `TOLERANCE` of its required form, such as a unitary printed to eight digits, is
moved onto that form, and the distance goes into the error bar.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.kernels.products import complex_form, real_form
from sf_additive.model.states import gaussian

TOLERANCE = 1e-5

Modes = tuple[int, ...]


def interferometer(modes: Modes, matrix: np.ndarray, name: str) -> list[gates.Gate]:
    """a ↦ matrix·a for a unitary matrix."""
    residual = matrix.conj().T @ matrix - np.eye(len(matrix))
    if (worst := np.abs(residual).max()) > TOLERANCE:
        raise ValueError(
            f"{name} is not unitary: U†U differs from the identity by {worst:.2g}. For a lossy "
            "matrix use PassiveChannel."
        )
    if worst <= _rounding(matrix):
        return _passive(modes, matrix, True, float(np.linalg.norm(residual)))
    left, values, right = np.linalg.svd(matrix)
    return _passive(modes, left @ right, True, 2 * float(np.abs(values - 1).max()))


def passive_channel(modes: Modes, matrix: np.ndarray, name: str) -> list[gates.Gate]:
    """a ↦ matrix·a for a matrix that amplifies nothing."""
    values = np.linalg.svd(matrix, compute_uv=False)
    if values[0] > 1 + TOLERANCE:
        hint = (
            " The noise of a measured matrix can do that. Divide it by that value, or clip its "
            "singular values at 1: which is nearer the device is for you to say."
        )
        raise ValueError(
            f"{name} amplifies: its largest singular value is {values[0]:.6g}, and at most 1 is "
            f"physical.{hint if values[0] < 1.2 else ''}"
        )
    if values[-1] >= 1 - _rounding(matrix):
        steps, leak = interferometer(modes, matrix, name), _rounding(matrix) * 4
        return [replace(g, leak=leak) if isinstance(g, gates.Passive) else g for g in steps]
    largest = max(float(values[0]), 1.0)
    return _passive(modes, matrix / largest, False, 2 * (largest - 1))


def gaussian_unitary(modes: Modes, matrix: np.ndarray, name: str) -> list[gates.Gate]:
    """A symplectic matrix as interferometer, squeezers, interferometer."""
    residual = symplectic_residual(matrix)
    if residual > TOLERANCE * np.abs(matrix).max() ** 2:
        raise ValueError(f"{name} is not symplectic: SΩSᵀ differs from Ω by {residual:.2g}.")
    r, mixer = gaussian.squeezers_and_mixer(matrix @ matrix.T)
    r[r < 4 * residual] = 0.0
    if not r.any():
        mixer = np.eye(len(modes), dtype=complex)
    first = np.exp(np.outer(r, [1, -1])).reshape(-1, 1) * (real_form(mixer).T @ matrix)
    left, _, right = np.linalg.svd(complex_form(first)[0])
    error = 2 * float(np.linalg.norm(first - real_form(left @ right), 2))
    steps = _passive(modes, left @ right, True, 0.0)
    steps += [gates.Squeeze(mode, complex(s)) for mode, s in zip(modes, r, strict=True) if s]
    return steps + _passive(modes, mixer, True, error)


def symplectic_residual(matrix: np.ndarray) -> float:
    """‖SΩSᵀ − Ω‖."""
    omega = gaussian.symplectic_form(len(matrix) // 2)
    return float(np.linalg.norm(matrix @ omega @ matrix.T - omega, 2))


def gaussian_channel(
    modes: Modes, matrix: np.ndarray, noise: np.ndarray, new_modes: Callable[[int], Modes]
) -> list[gates.Gate]:
    """V ↦ XVXᵀ + Y, with X the `matrix` and Y the `noise`. `new_modes` gives the environment.

    The map is a channel if Y + i(Ω − XΩXᵀ) is positive. The columns of a root of that matrix are
    the couplings to an environment in the vacuum, which make it a Gaussian unitary.
    """
    omega = gaussian.symplectic_form(len(modes))
    scale = max(np.abs(matrix).max() ** 2, np.abs(noise).max(), 1)
    if np.abs(noise - noise.T).max() > TOLERANCE * scale:
        raise ValueError("Y of gaussian_cptp must be symmetric.")
    deficit, rounding = omega - matrix @ omega @ matrix.T, 16 * len(matrix) * UNIT_ROUNDOFF * scale
    keeps_commutators = np.abs(deficit).max() <= rounding
    symmetric = (noise + noise.T) / 2
    weights, vectors = np.linalg.eigh(symmetric if keeps_commutators else symmetric + 1j * deficit)
    if weights[0] < -TOLERANCE * scale:
        raise ValueError(
            "X and Y of gaussian_cptp are not a channel: Y + i(Ω − XΩXᵀ) has the eigenvalue "
            f"{weights[0]:.3g}. Add noise to Y, which is in units of ħ = 2."
        )
    root = vectors[:, weights > rounding] * np.sqrt(weights[weights > rounding])
    error = float(np.linalg.norm((root @ root.conj().T).real - noise))
    if keeps_commutators:
        steps = gaussian_unitary(modes, matrix, "X of gaussian_cptp")
        return [*steps, gates.Noise(modes, root @ root.T, error)] if noise.any() else steps
    rows = np.hstack([matrix, _quadratures(root)])
    whole = np.vstack([rows, _complement(rows)])
    steps = gaussian_unitary((*modes, *new_modes(root.shape[1])), whole, "X of gaussian_cptp")
    return [*steps, gates.Noise(modes, np.zeros_like(noise), error)]


def _quadratures(root: np.ndarray) -> np.ndarray:
    """The real Z with ZZᵀ + iZΩZᵀ = CC†, for C the `root`."""
    return np.ascontiguousarray(root.conj(), complex).view(float)


def _complement(rows: np.ndarray) -> np.ndarray:
    """The rows that complete these to a symplectic matrix."""
    omega = gaussian.symplectic_form(rows.shape[1] // 2)
    basis = null_space(rows @ omega, rcond=0.0).T
    weights, vectors = np.linalg.eigh(1j * basis @ omega @ basis.T)
    half = len(basis) // 2
    return np.asarray(_quadratures(vectors[:, half:] * np.sqrt(2 / weights[half:])).T @ basis)


def gaussian_state(
    modes: Modes, mean: np.ndarray, covariance: np.ndarray, name: str
) -> list[gates.Gate]:
    """The state with these moments, on new modes."""
    if np.abs(covariance - covariance.T).max() > TOLERANCE * np.abs(covariance).max():
        raise ValueError(f"{name} must be symmetric.")
    blocks = covariance.reshape(len(modes), 2, len(modes), 2).any(axis=(1, 3))
    if len(modes) > 1 and not (blocks & ~np.eye(len(modes), dtype=bool)).any():
        spans = [slice(2 * i, 2 * i + 2) for i in range(len(modes))]
        parts = (((modes[i],), mean[s], covariance[s, s]) for i, s in enumerate(spans))
        return [gate for part in parts for gate in gaussian_state(*part, name)]
    error = float(np.linalg.norm(covariance - covariance.T))
    covariance = (covariance + covariance.T) / 2
    try:
        values, pure = gaussian.symplectic_spectrum(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite.") from None
    if values[-1] < 1 - TOLERANCE:
        raise ValueError(
            f"{name} breaks the uncertainty principle: a symplectic eigenvalue is "
            f"{values[-1]:.6g} times ħ/2. Check that it is in units of sf.hbar."
        )
    if values[0] < 1:
        covariance, error = pure, error + 2 * (1 - float(values[-1]))
    if len(modes) == 1 and error <= 32 * UNIT_ROUNDOFF * np.sum(covariance**2):
        return gaussian.one_mode_preparation(modes[0], mean, covariance)
    return gaussian.preparation(modes, mean, covariance, error)


def _passive(modes: Modes, matrix: np.ndarray, is_unitary: bool, error: float) -> list[gates.Gate]:
    """A diagonal matrix mixes no modes, so it becomes one-mode gates."""
    diagonal = matrix.diagonal()
    if error > 8 * _rounding(matrix) or np.count_nonzero(matrix) > np.count_nonzero(diagonal):
        return [gates.Passive(modes, np.ascontiguousarray(matrix), is_unitary, error)]
    steps: list[gates.Gate] = []
    for mode, entry in zip(modes, diagonal.tolist(), strict=True):
        if (angle := cmath.phase(entry)) or error:
            steps.append(gates.Rotate(mode, angle, error))
            error = 0.0
        if not is_unitary and abs(entry) < 1:
            steps.append(gates.Loss(mode, abs(entry) ** 2))
    return steps


def _rounding(matrix: np.ndarray) -> float:
    return 16 * (math.sqrt(len(matrix)) + 2) * UNIT_ROUNDOFF
