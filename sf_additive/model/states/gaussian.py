"""Gaussian states, given by their mean and covariance."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.channels.rounding import STEP, covariance_error, too_squeezed
from sf_additive.model.kernels.products import complex_form, real_form

# However ill-conditioned a covariance is, a symplectic eigenvalue this far above 1 is kept.
_LARGEST_DOUBT = 1e-7
# An error that no epsilon admits, and that still stays finite in products.
_UNBOUNDED = 1e30


def symplectic_form(modes: int) -> np.ndarray:
    """Ω, with [rⱼ, rₖ] = 2iΩⱼₖ."""
    above = np.diag(1.0 - np.arange(2 * modes - 1) % 2, 1) if modes else np.zeros((0, 0))
    return above - above.T


def symplectic_spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symplectic eigenvalues ν (each twice), and a pure covariance that lies below.

    With V = LLᵀ and K = |LᵀΩL|, Williamson's V = S ν Sᵀ gives SSᵀ = L K⁻¹ Lᵀ.
    """
    root = np.linalg.cholesky(covariance)
    _, values, vectors = np.linalg.svd(root.T @ symplectic_form(len(root) // 2) @ root)
    half = root @ vectors.T / np.sqrt(values)
    return values, half @ half.T


def is_pure(covariance: np.ndarray, rounding: float = 0.0) -> bool:
    """Whether all symplectic eigenvalues are 1, as far as an error `rounding` lets one tell."""
    doubt = min(_doubt(covariance, rounding), _LARGEST_DOUBT)
    # ln det V = Σ ln ν² rules out most states at a small part of the cost.
    if np.linalg.slogdet(covariance)[1] > 2 * len(covariance) * doubt:
        return False
    if math.isinf(covariance_error(covariance)):
        return False
    return bool(symplectic_spectrum(covariance)[0].max(initial=1.0) <= 1 + doubt)


def _doubt(covariance: np.ndarray, rounding: float) -> float:
    """The error of the symplectic eigenvalues of a nearly pure V, whose inverse is ΩVΩᵀ.

    They move by δV seen through V⁻¹. δV is `rounding` in the spectral norm, and a few units
    relative to each entry.
    """
    sizes, partner = np.abs(covariance), np.arange(len(covariance)) ^ 1
    own = 8 * UNIT_ROUNDOFF * np.sum(sizes * sizes[np.ix_(partner, partner)])
    return float(own + rounding * sizes.trace())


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
    modes: tuple[int, ...],
    mean: np.ndarray,
    covariance: np.ndarray,
    error: float = 0.0,
    pure_within: float | None = None,
) -> list[gates.Gate]:
    """Squeezers, an interferometer, classical noise and displacements that make this state.

    There is no noise if the state `is_pure`, or if the caller takes it for pure and gives the
    error of its covariance as `pure_within`.
    """
    if math.isinf(covariance_error(covariance)):
        raise too_squeezed()
    values, pure = symplectic_spectrum(covariance)
    r, mixer = squeezers_and_mixer(pure)
    axes = real_form(mixer)
    rest = covariance - (axes * np.exp(np.outer(r, [-2, 2]).ravel())) @ axes.T
    weights, directions = np.linalg.eigh(rest)
    doubt = _doubt(covariance, pure_within or 0.0)
    is_mixed = pure_within is None and values[0] > 1 + min(doubt, _LARGEST_DOUBT)
    kept = (weights > 0) & is_mixed
    error += float(np.abs(weights[~kept]).max(initial=0.0) * np.exp(2 * r.max()))

    steps: list[gates.Gate] = [gates.Squeeze(modes[i], r[i]) for i in np.flatnonzero(r)]
    if not kept.any():  # The squeezing is in descending order, so the first mode has it if any has.
        photons = float(np.maximum(values - 1, 0.0).sum()) / 4 + len(modes) * doubt / 2
        steps[:1] = [gates.Squeeze(modes[0], r[0], photons)]
    steps.append(gates.Passive(modes, mixer, error=error))
    if kept.any():
        steps.append(gates.Noise(modes, (directions * (weights * kept)) @ directions.T))
    shifts = (mean[::2] + 1j * mean[1::2]) / 2
    return steps + [gates.Displace(mode, d) for mode, d in zip(modes, shifts, strict=True) if d]


def as_gates(gate: gates.PrepareGaussian) -> list[gates.Gate]:
    """The `preparation` of the same state, in which pure light stays pure."""
    pure_within = gate.error if is_pure(gate.covariance, gate.error) else None
    # An absolute error δ of the moments moves the state by 2δ times its energy, and that of an
    # interferometer by δ times it.
    return preparation(gate.modes, gate.mean, gate.covariance, 2 * gate.error, pure_within)


def one_mode_preparation(mode: int, mean: np.ndarray, covariance: np.ndarray) -> list[gates.Gate]:
    """A thermal state, squeezed and displaced."""
    xx, xp, px, pp = map(Fraction, covariance.ravel().tolist())
    excess = float(xx * pp - xp * px - 1)  # ν² − 1, without cancellation.
    variance = math.sqrt(1 + excess)
    pair = complex(complex_form(covariance / variance)[1][0, 0])  # −e^{iφ} sinh 2r
    zeta = complex(-pair / abs(pair) * np.arcsinh(abs(pair)) / 2 if pair else 0j)
    noise, shift = excess / (variance + 1) / 2, gates.Displace(mode, complex(*mean) / 2)
    if 2 * noise <= min(_doubt(covariance, 0.0), _LARGEST_DOUBT):
        return [gates.Squeeze(mode, zeta, max(noise, 0.0)), shift]
    return [gates.Loss(mode, 1.0, noise), gates.Squeeze(mode, zeta), shift]


def conditioned(
    mean: np.ndarray, covariance: np.ndarray, rounding: float, observed: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The moments once `rows @ r` plus Gaussian `noise` has been `observed` as `seen`.

    The last number is the error of both, from `Reduced.rounding`. With K the gain and
    L = 1 − K·rows, the covariance moves by L δV Lᵀ, since K minimises it. The mean moves by
    L(δm + δV rowsᵀ S⁻¹ (seen − rows·m)), with S the covariance of what is seen.
    """
    rows, noise, seen = observed
    cross = covariance @ rows.T
    spread, gap = rows @ cross + noise, seen - rows @ mean
    if (least := np.linalg.eigvalsh(spread)[0]) <= 0:
        raise too_squeezed()
    gain = np.linalg.solve(spread, cross.T).T
    doubt = rounding + STEP * (len(rows) + 2) * float(np.linalg.norm(covariance))
    error = _UNBOUNDED  # With this, shots go on, but no query of the state gets a bound.
    if (share := doubt / least) <= 0.5:
        lever = math.hypot(1, np.linalg.norm(gain, 2)) / (1 - share)
        surprise = np.linalg.norm(np.linalg.solve(spread, gap))
        of_mean = doubt * (1 + np.abs(mean).max() + surprise) + STEP * np.linalg.norm(seen)
        error = float(lever * max(lever * doubt, of_mean))
    after = covariance - gain @ cross.T
    return mean + gain @ gap, (after + after.T) / 2, error
