"""Closed forms of Gaussian states: the fidelity of two, and the density of a quadrature."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from sf_additive.model import gates
from sf_additive.model.reduced import Reduced
from sf_additive.model.states import gaussian
from sf_additive.queries.closed_forms import GaussianFidelity
from sf_additive.queries.program import QuadratureDensity


@route("gaussian", GaussianFidelity)
def between_gaussians(query: GaussianFidelity, options: Options) -> Iterator[Exact]:
    """Gaussian light, pure or mixed."""
    if (own := query.reduced) is None or own.inputs.states:
        raise Declined(
            "The fidelity with a mixed Gaussian state is not an expectation value, and has a "
            "closed form for Gaussian light only. Work it out from reduced_dm."
        )
    seconds = costs.seconds(calls=150, blas_flops=120 * len(query.mean) ** 3)
    yield Exact.to_rounding(between_gaussians.name, seconds, lambda _: _fidelity(own, query))


def _fidelity(own: Reduced, other: GaussianFidelity) -> tuple[float, float]:
    """Tr[ρσ] · ∏ (s + √(1 + s²)), after Banchi, Braunstein and Pirandola (2015), and its error.

    With T = V₁ + V₂, G = (V₁ + iΩ) T⁻¹ (V₂ − iΩ) is a parallel sum of positive matrices, and the s
    are the singular values of √G Ω √Gᵀ, each twice. Weyl's inequality then brackets them, also
    where a mode is pure and s has no derivative.
    """
    mean, covariance = other.mean, other.covariance
    size, omega = len(mean), gaussian.symplectic_form(own.modes)
    first, second = own.covariance + 1j * omega, (covariance + covariance.T) / 2 - 1j * omega
    total, offset = (first + second).real, own.mean - mean
    variances, rounding = np.linalg.eigvalsh(total), 8 * size * UNIT_ROUNDOFF
    # The error of either covariance in the spectral norm, with the backward error of solving by T.
    doubt = own.rounding + rounding * variances[-1]
    doubt += np.linalg.norm(covariance - covariance.T)
    if variances[0] <= 16 * size * doubt:
        return 0.5, 0.5
    relative = 2 * doubt / variances[0]

    distance = math.sqrt(max(offset @ np.linalg.solve(total, offset), 0.0))
    blur = own.rounding * (1 + np.abs(own.mean).max()) + rounding * float(np.linalg.norm(offset))
    blur = blur / math.sqrt(variances[0] / 2) + relative * distance

    share = np.linalg.solve(total, second)  # dG = Y† dV₁ Y + (1 − Y)† dV₂ (1 − Y) for this Y.
    parallel = first @ share
    weights, axes = np.linalg.eigh((parallel + parallel.conj().T) / 2)
    moved = 4 * doubt * (1 + np.linalg.norm(share, 2)) ** 2 + 2 * max(-weights[0], 0.0)
    roots = np.sqrt(np.maximum(weights, 0.0))
    s = np.linalg.svd(roots[:, None] * (axes.conj().T @ omega @ axes.conj()) * roots)[1]
    # ‖√A − √B‖ is at most √‖A − B‖, and at most ‖A − B‖ over the least eigenvalue of √B.
    step = moved / max(math.sqrt(moved), roots[0])
    spread = step * (2 * roots[-1] + step)

    def bracket(sign: int) -> float:
        log = np.arcsinh(np.maximum(s + sign * spread, 0.0)).sum()
        log -= np.log(variances / 2).sum() + max(distance - sign * blur, 0.0) ** 2
        return math.exp(min((log + sign * size * relative) / 2, 0.0))

    low, value, high = map(bracket, (-1, 0, 1))
    return value, max(high - value, value - low) + rounding * high


@route("gaussian", QuadratureDensity)
def normal_density(query: QuadratureDensity, options: Options) -> Iterator[Exact]:
    """A normal density moves by at most 0.25/σ² with its mean, and by 0.2/σ³ with its variance."""
    light = query.light
    past = light.past_of(light.modes)
    is_plain = not light.heralds_of(light.modes).modes
    if not (is_plain and all(map(gates.is_gaussian, past.gates)) and past.is_linear):
        raise Declined("The light is not Gaussian.")
    reduced = past.model.reduced(light.modes)
    axis = np.array([math.cos(query.angle), math.sin(query.angle)])
    mean, variance = axis @ reduced.mean, axis @ reduced.covariance @ axis
    shifted = 2 * (reduced.rounding + 8 * UNIT_ROUNDOFF) * (1 + np.abs(reduced.mean).max())
    widened = 2 * reduced.rounding + 32 * UNIT_ROUNDOFF * np.abs(reduced.covariance).max()
    if not (least := variance - widened) > 0:
        raise Declined("Rounding has wiped out the variance of this quadrature.", True)
    with np.errstate(over="ignore"):
        values = np.exp(-((query.points - mean) ** 2) / (2 * variance))
    error = ErrorBound(round_off=0.25 * shifted / least + 0.2 * widened / least**1.5)
    yield Exact.known(normal_density.name, values / math.sqrt(2 * math.pi * variance), error)
