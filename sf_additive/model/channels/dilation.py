"""Any Gaussian channel as gates: a Gaussian unitary with an environment in the vacuum."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.channels import matrices
from sf_additive.model.states.gaussian import symplectic_form


def gaussian_channel(
    modes: tuple[int, ...],
    matrix: np.ndarray,
    noise: np.ndarray,
    new_modes: Callable[[int], tuple[int, ...]],
    name: str,
) -> list[gates.Gate]:
    """V ↦ XVXᵀ + Y, with X the `matrix` and Y the `noise`. `new_modes` gives the environment.

    The map is a channel if Y + i(Ω − XΩXᵀ) is positive. The columns of a root of that matrix are
    the couplings to the environment, which restore the commutators.
    """
    omega, scale = (
        symplectic_form(len(modes)),
        max(np.abs(matrix).max() ** 2, np.abs(noise).max(), 1),
    )
    if np.abs(noise - noise.T).max() > matrices.TOLERANCE * scale:
        raise ValueError(f"Y of {name} must be symmetric.")
    deficit, rounding = omega - matrix @ omega @ matrix.T, 16 * len(matrix) * UNIT_ROUNDOFF * scale
    keeps_commutators = np.abs(deficit).max() <= rounding
    symmetric = (noise + noise.T) / 2
    weights, vectors = np.linalg.eigh(symmetric if keeps_commutators else symmetric + 1j * deficit)
    if weights[0] < -matrices.TOLERANCE * scale:
        raise ValueError(
            f"X and Y of {name} are not a channel: Y + i(Ω − XΩXᵀ) has the eigenvalue "
            f"{weights[0]:.3g}. Add noise to Y, which is in units of ħ = 2."
        )
    root = vectors[:, weights > rounding] * np.sqrt(weights[weights > rounding])
    error = float(np.linalg.norm((root @ root.conj().T).real - noise))
    if keeps_commutators:
        steps = matrices.gaussian_unitary(modes, matrix, f"X of {name}")
        return [*steps, gates.Noise(modes, root @ root.T, error)] if noise.any() else steps
    rows = np.hstack([matrix, _quadratures(root)])
    whole = np.vstack([rows, _complement(rows)])
    steps = matrices.gaussian_unitary((*modes, *new_modes(root.shape[1])), whole, f"X of {name}")
    return [*steps, gates.Noise(modes, np.zeros_like(noise), error)]


def _quadratures(root: np.ndarray) -> np.ndarray:
    """The real Z with ZZᵀ + iZΩZᵀ = CC†, for C the `root`."""
    return np.ascontiguousarray(root.conj(), complex).view(float)


def _complement(rows: np.ndarray) -> np.ndarray:
    """The rows that complete these to a symplectic matrix."""
    omega = symplectic_form(rows.shape[1] // 2)
    basis = null_space(rows @ omega, rcond=0.0).T
    weights, vectors = np.linalg.eigh(1j * basis @ omega @ basis.T)
    half = len(basis) // 2
    return np.asarray(_quadratures(vectors[:, half:] * np.sqrt(2 / weights[half:])).T @ basis)
