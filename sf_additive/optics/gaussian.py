"""Gaussian states, given by their mean and covariance."""

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.optics import gates
from sf_additive.optics.products import complex_form, real_form

PURITY_TOLERANCE = 1e-10


def symplectic_form(modes: int) -> np.ndarray:
    """Ω, with [rⱼ, rₖ] = 2iΩⱼₖ."""
    return np.kron(np.eye(modes), [[0.0, 1.0], [-1.0, 0.0]])


def symplectic_spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symplectic eigenvalues ν (each twice), and a pure covariance that lies below.

    With V = LLᵀ and K = |LᵀΩL|, Williamson's V = S ν Sᵀ gives SSᵀ = L K⁻¹ Lᵀ.
    """
    root = np.linalg.cholesky(covariance)
    _, values, vectors = np.linalg.svd(root.T @ symplectic_form(len(root) // 2) @ root)
    half = root @ vectors.T / np.sqrt(values)
    return values, half @ half.T


def is_pure(covariance: np.ndarray) -> bool:
    """Whether det V = 1."""
    return bool(abs(np.linalg.slogdet(covariance)[1]) <= PURITY_TOLERANCE)


def squeezers_and_mixer(pure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and U such that U·S(r)|0⟩ has the covariance `pure`.

    An eigenvector u of variance e^{−2r} has its partner iu at e^{2r}. Where r is nearly 0 the
    eigenvectors mix freely, and QR completes the others to a unitary.
    """
    modes = len(pure) // 2
    variances, vectors = np.linalg.eigh(pure)
    mixer, triangle = np.linalg.qr(vectors[::2, :modes] + 1j * vectors[1::2, :modes])
    mixer *= np.exp(1j * np.angle(triangle.diagonal()))
    r = 0.5 * np.log(variances[::-1][:modes])
    return np.where(r > 8 * modes * UNIT_ROUNDOFF * variances[-1], r, 0.0), mixer


def preparation(
    wires: tuple[int, ...], mean: np.ndarray, covariance: np.ndarray, defect: float = 0.0
) -> list[gates.Gate]:
    """Squeezers, an interferometer, classical noise and displacements that make this state."""
    values, pure = symplectic_spectrum(covariance)
    r, mixer = squeezers_and_mixer(pure)
    axes = real_form(mixer)
    rest = covariance - (axes * np.exp(np.outer(r, [-2, 2]).ravel())) @ axes.T
    weights, directions = np.linalg.eigh(rest)
    kept = weights > 0 if values[0] > 1 + PURITY_TOLERANCE else np.zeros(weights.size, bool)
    defect += float(np.abs(weights[~kept]).max(initial=0.0) * np.exp(2 * r.max()))

    steps: list[gates.Gate] = [gates.Squeeze(w, s) for w, s in zip(wires, r, strict=True) if s]
    steps.append(gates.Passive(wires, mixer, defect=defect))
    if kept.any():
        steps.append(gates.Noise(wires, (directions * (weights * kept)) @ directions.T))
    shifts = (mean[::2] + 1j * mean[1::2]) / 2
    return steps + [gates.Displace(w, d) for w, d in zip(wires, shifts, strict=True) if d]


def one_mode_preparation(wire: int, mean: np.ndarray, covariance: np.ndarray) -> list[gates.Gate]:
    """A thermal state, squeezed and displaced."""
    variance = float(np.sqrt(np.linalg.det(covariance)))
    pair = complex(complex_form(covariance / variance)[1][0, 0])  # −e^{iφ} sinh 2r
    zeta = -pair / abs(pair) * np.arcsinh(abs(pair)) / 2 if pair else 0j
    noise = (variance - 1) / 2 if variance > 1 + 16 * UNIT_ROUNDOFF * np.sum(covariance**2) else 0.0
    steps: list[gates.Gate] = [gates.Loss(wire, 1.0, noise)] if noise else []
    return [*steps, gates.Squeeze(wire, complex(zeta)), gates.Displace(wire, complex(*mean) / 2)]


def conditioned(
    mean: np.ndarray, covariance: np.ndarray, rows: np.ndarray, noise: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moments once `rows @ r` plus Gaussian `noise` has been observed as `seen`."""
    cross = covariance @ rows.T
    gain = np.linalg.solve(rows @ cross + noise, cross.T).T
    after = covariance - gain @ cross.T
    return mean + gain @ (seen - rows @ mean), (after + after.T) / 2
