"""What a rounded matrix stands for, if it passes only by its operation's own `tol`.

The value and the error of a query are then those of the matrix given back here. Any other matrix
comes back as it is, for `model.channels.matrices` to accept or refuse.
"""

import numpy as np
from scipy.linalg import polar, sqrtm
from strawberryfields import ops

from sf_additive.model.channels.matrices import TOLERANCE, symplectic_residual
from sf_additive.model.states.gaussian import symplectic_form, symplectic_spectrum
from sf_additive.plugin.translation.parameters import real

# `GaussianTransform` and `Gaussian` check their matrix when they are made, and do not keep `tol`.
# Beyond this distance from its form, a matrix is wrong and not rounded.
_ROUGHEST = 0.1
_DEFAULT_TOL_OF_GAUSSIAN = 1e-6


def unitary(op: ops.Interferometer, matrix: np.ndarray) -> np.ndarray:
    """The nearest unitary, U(U†U)^(−1/2)."""
    identity, tol = np.eye(len(matrix)), real(op.tol, "tol of Interferometer")
    if tol > TOLERANCE:
        grams = matrix.conj().T @ matrix, matrix @ matrix.conj().T
        rtol = tol if op.mesh.endswith("compact") else 0.0  # As its decomposition checks.
        is_rough = np.abs(grams[0] - identity).max() > TOLERANCE
        if is_rough and any(np.allclose(gram, identity, rtol, tol) for gram in grams):
            matrix = polar(matrix)[0]
    return matrix


def symplectic(op: ops.GaussianTransform, matrix: np.ndarray) -> np.ndarray:
    """The symplectic polar factor, S(ΩᵀSᵀΩS)^(−1/2). Only an active matrix has been checked."""
    residual = symplectic_residual(matrix)
    if not op.active or not TOLERANCE * np.abs(matrix).max() ** 2 < residual < _ROUGHEST:
        return matrix
    omega = symplectic_form(len(matrix) // 2)
    gram = omega.T @ matrix.T @ omega @ matrix
    if np.linalg.norm(gram - np.eye(len(matrix)), 2) >= 1:  # The root would not be near 1.
        return matrix
    return np.asarray(matrix @ np.linalg.inv(sqrtm(gram).real))


def covariance(op: ops.Gaussian, matrix: np.ndarray) -> np.ndarray:
    """The symmetric part; and the pure state of its shape, if rounding has left that unphysical.

    The second needs a determinant that only a wider `tol` takes for 1.
    """
    if TOLERANCE < np.abs(matrix - matrix.T).max() / np.abs(matrix).max() < _ROUGHEST:
        matrix = (matrix + matrix.T) / 2
    if op.pure and abs(np.linalg.det(op.p[0]) - 1) >= _DEFAULT_TOL_OF_GAUSSIAN:
        values, pure = symplectic_spectrum((matrix + matrix.T) / 2)
        if values[-1] < 1 - TOLERANCE and np.abs(values - 1).max() < _ROUGHEST:
            return pure
    return matrix
