"""Kerr and cross-Kerr gates as sums of phase shifters, with a bound on what those miss."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.kerr.sites import LEVELS, Brightness, Shifters, Tail
from sf_additive.model import gates

# The share of epsilon that the expansions may take. Less would raise their norms.
EXPANSION_SHARE = 0.04
# The terms that one sample may add up.
MAX_SUMMED = 64
# A sum also allows an earlier stop, so it is preferred even at a somewhat higher quote.
_SUMMING_BIAS = 1.25
# A sum of this few terms is within a tenth of the least one-norm, unless the light is very faint.
_SHORT = 3
# With a one-norm beyond this, no budget is large enough. Only some later gates are then ranked.
_HOPELESS = 1e8
_RANKED = 100
_NAMED = 4
# The denominators q that are tried for κ = πp/q.
_DENOMINATORS = (1, 2, 4, 8, 16, 64)
# The angles of a fit lie this much closer together than those of a Fourier transform.
_OVERSAMPLING = 8
# Beyond this many levels a fit is slow, and little better than a Fourier transform.
_MOST_FITTED = 128
_ITERATIONS = 60


class PhaseSum(NamedTuple):
    """Σₖ cₖ exp(i θₖ·n), with `angles` of shape (terms, modes)."""

    coefficients: np.ndarray
    angles: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """A product of sums that stands for a gate.

    Attributes:
        error: A bound on ‖(product − gate)ψ‖ for every unit vector within the tails.
        peak: A bound on the product's operator norm.
    """

    factors: tuple[PhaseSum, ...]
    error: float
    peak: float = 1.0

    @property
    def norm(self) -> float:
        """‖c‖₁."""
        return math.prod(float(np.abs(factor.coefficients).sum()) for factor in self.factors)

    @property
    def terms(self) -> int:
        return math.prod(factor.coefficients.size for factor in self.factors)


class Expanded:
    """The gates as `steps` of the one-norm `norm`, whose state is within `error` of the true one.

    Gate j errs on the state that the expansions before it have made. That state is a sum of linear
    ones, so their one-norm multiplies the gate's error. An expansion whose light cannot reach the
    gate commutes with it, and counts only with its operator norm.

    Args:
        sides: 2 for an expectation, whose bra takes the steps again.
        overhead: The time that a sample takes once, over the time of each term that it adds up.
            With a negative one, no gate is summed.
    """

    def __init__(self, light: Brightness, tolerance: float, sides: int, overhead: float) -> None:
        placed, self._factors = light.sites.kerr_gates, dict[str, float]()
        firsts = np.array([sites[0] for _, sites in placed], int)
        norms, peaks = np.ones(len(placed)), np.ones(len(placed))
        self.steps, self.norm, self.error, width = list[Shifters](), 1.0, 0.0, 1
        for index, (gate, sites) in enumerate(placed):
            check_stopped()
            gain = float(np.where(light.past[sites].any(axis=0)[firsts], norms, peaks).prod())
            allowed = (tolerance - self.error) / (len(placed) - index) / gain
            tails = [light.tail(site) for site in sites]
            short = chosen = shortest(gate, tails, allowed)
            if short is None or short.terms > _SHORT:
                chosen = lightest(gate, tails, allowed)
            if chosen is None:
                raise Declined(
                    f"The light at {gate.label} may hold over {LEVELS} photons. Only a κ that is a "
                    "simple fraction of π has a short sum there.",
                    True,
                )
            drawn, is_summed = chosen.norm ** (2 * sides), chosen.terms == 1
            self._factors[gate.label] = self._factors.get(gate.label, 1.0) * drawn
            if short is not None and overhead >= 0:
                wider, limit = width * short.terms**sides, _SUMMING_BIAS * drawn
                if wider <= MAX_SUMMED and overhead + wider <= limit * (overhead + width):
                    chosen, is_summed, width = short, True, wider
            for coefficients, angles in chosen.factors:
                self.steps.append(Shifters(sites, coefficients, np.exp(1j * angles), is_summed))
            norms[index], peaks[index] = chosen.norm, chosen.peak
            self.norm, self.error = self.norm * chosen.norm, self.error + gain * chosen.error
            if (norm := self.norm**sides) > _HOPELESS:
                for later, places in placed[index + 1 : index + 1 + _RANKED]:
                    found = lightest(later, [*map(light.tail, places)], allowed)
                    self._factors[later.label] = found.norm ** (2 * sides) if found else math.inf
                raise Declined(
                    f"The first {index + 1} of {len(placed)} Kerr gates alone multiply the samples "
                    f"by about {norm**2:.1e}.{self.costliest}",
                    cost=norm**2,
                )

    @property
    def costliest(self) -> str:
        """A sentence that names the gates which multiply the cost most, or none."""
        ranked = sorted(self._factors.items(), key=lambda item: -round(item[1], 6))
        named = [f"{label} by {factor:.3g}" for label, factor in ranked[:_NAMED] if factor > 1.001]
        rest = math.prod(factor for _, factor in ranked[len(named) :])
        more = f", and {len(ranked) - len(named)} more by {rest:.3g} in all" if rest > 1.001 else ""
        return f" These gates multiply the cost most: {'; '.join(named)}{more}." if named else ""


def shortest(gate: gates.KerrGate, tails: Sequence[Tail], tolerance: float) -> Expansion | None:
    """The unitary sum of the fewest terms; None if the light is too bright for any."""
    return min(_unitary(gate, tails, tolerance), key=lambda e: e.terms, default=None)


def lightest(gate: gates.KerrGate, tails: Sequence[Tail], tolerance: float) -> Expansion | None:
    """The expansion of the least one-norm; None if the light is too bright for any."""
    found = list(_unitary(gate, tails, tolerance))
    if isinstance(gate, gates.Kerr):
        fit = _chirp(gate.kappa, [tails[0].chances], (1,), tolerance)
    else:
        fit = _two_chirps(math.remainder(gate.kappa, math.tau), tails, tolerance)
    if fit is not None and fit.error <= tolerance:
        found.append(fit)
    return min(found, key=lambda expansion: expansion.norm, default=None)


def _unitary(gate: gates.KerrGate, tails: Sequence[Tail], tolerance: float) -> Iterator[Expansion]:
    """Fourier transforms: over the gate's own period, and over the levels that carry weight."""
    is_cross = isinstance(gate, gates.CrossKerr)
    unit = math.tau if is_cross else math.pi
    square = math.prod(tail.square for tail in tails) ** (1 / len(tails))
    for most in _DENOMINATORS:
        ratio = Fraction(gate.kappa / unit).limit_denominator(most)
        miss = abs(gate.kappa - unit * ratio) + 4 * UNIT_ROUNDOFF * abs(gate.kappa)
        if miss * square <= tolerance:
            periodic = _periodic(ratio.numerator, ratio.denominator, is_cross)
            yield Expansion((periodic,), miss * square)
            break
    for axis, tail in enumerate(tails):
        if (faint := np.flatnonzero(4 * tail.chances[1:] <= tolerance * tolerance)).size:
            size = int(faint[0]) + 1
            error = 2 * math.sqrt(tail.chances[size]) + 4 * UNIT_ROUNDOFF * abs(gate.kappa) * square
            yield Expansion((_cyclic(gate.kappa, size, axis if is_cross else None),), error)


@functools.lru_cache(maxsize=256)
def _periodic(p: int, q: int, is_cross: bool) -> PhaseSum:
    """exp(iπpn²/q), a Gauss sum of q terms, or exp(2πi·pn₁n₂/q), which has q²."""
    n = np.arange(q if is_cross else 2 * q)
    turns = p * np.outer(n, n) % q / q if is_cross else p * n * n % (2 * q) / (2 * q)
    coefficients = np.fft.fftn(np.exp(2j * np.pi * turns), norm="forward")
    used = np.abs(coefficients) > 0.5 / q  # The others vanish.
    return PhaseSum(coefficients[used], math.tau * np.argwhere(used) / n.size)


def _cyclic(kappa: float, size: int, axis: int | None) -> PhaseSum:
    """The gate with n taken modulo `size`: for a cross-Kerr gate, on this one of its modes."""
    n = np.arange(size)
    if axis is None:
        spectrum = np.fft.fft(np.exp(1j * kappa * n * n), norm="forward")
        return PhaseSum(spectrum, math.tau * n[:, None] / size)
    k, level = np.indices((size, size)).reshape(2, -1)
    angles = np.transpose([math.tau * k / size, kappa * level])
    coefficients = np.exp(-2j * np.pi * (k * level % size) / size) / size
    return PhaseSum(coefficients, angles[:, ::-1] if axis else angles)


def _two_chirps(kappa: float, tails: Sequence[Tail], tolerance: float) -> Expansion | None:
    """n₁n₂ = ((n₁ + n₂)² − (n₁ − n₂)²)/4."""
    first, second = (tail.chances for tail in tails)
    # A total of k takes n₁ ≥ j or n₂ ≥ k + 1 − j, for every j.
    total = np.ones(first.size)
    for j in range(1, first.size):
        total[j:] = np.minimum(total[j:], first[j] + second[1 : first.size + 1 - j])
    minus = _chirp(-kappa / 4, [first, second], (1, -1), tolerance / 2)
    plus = minus and _chirp(kappa / 4, [total], (1, 1), tolerance / (2 * minus.peak))
    if minus is None or plus is None:
        return None
    error = minus.error + minus.peak * plus.error + 8 * UNIT_ROUNDOFF * sum(t.square for t in tails)
    return Expansion(minus.factors + plus.factors, error, minus.peak * plus.peak)


def _chirp(
    kappa: float, sides: Sequence[np.ndarray], weights: tuple[int, ...], tolerance: float
) -> Expansion | None:
    """exp(iκv²) for v = weights·n, where `sides` bound P(v ≥ k) and, unless v ≥ 0, P(v ≤ −k)."""
    # No fit has a peak above √levels, so what is left out takes less than half of the tolerance.
    faint = (tolerance / (4 + 4 * math.sqrt(_MOST_FITTED))) ** 2
    ends = [max(int(np.count_nonzero(side > faint)), 1) for side in sides]
    if sum(ends) > _MOST_FITTED:
        return None
    below = sides[1][ends[1] - 1 : 0 : -1] if len(sides) > 1 else np.zeros(0)
    chances = np.append(below, sides[0][: ends[0]])
    # Rounded up, so that gates in similar light share one fit.
    exponents = np.ceil(np.log2(np.maximum(chances, faint))).astype(int)
    allowed = 2.0 ** math.floor(math.log2(0.8 * tolerance))
    fit, residual, peak = _fit(kappa, ends[0] - chances.size, tuple(exponents.tolist()), allowed)
    beyond = sum(side[end] for side, end in zip(sides, ends, strict=True))
    error = math.sqrt(residual**2 + beyond * (1 + peak) ** 2)
    return Expansion((PhaseSum(fit.coefficients, fit.angles * weights),), error, peak)


@functools.lru_cache(maxsize=1024)
def _fit(
    kappa: float, first: int, exponents: tuple[int, ...], allowed: float
) -> tuple[PhaseSum, float, float]:
    """A small ‖c‖₁ with √(Σ chance·|residual|²) ≤ `allowed`, that root, and the sum's peak.

    The program is convex, and reweighted least squares solve it: with D = diag |c| from the last
    round, c = DA†(ADA† + λ/chances)⁻¹g. The residual is measured afterwards, so the bound does not
    rest on convergence.
    """
    levels, chances = first + np.arange(len(exponents)), 2.0 ** np.array(exponents)
    grid = max(256, 1 << (_OVERSAMPLING * levels.size).bit_length())
    target, lags = np.exp(1j * kappa * levels**2), levels[:, None] - levels
    sizes, penalty, dual = np.full(grid, 1 / grid), allowed**2, np.zeros(grid, complex)
    for step in range(_ITERATIONS):
        gram = np.fft.ifft(sizes, norm="forward")[lags]
        for _ in range(1 if step < _ITERATIONS - 1 else 4):
            dual[levels] = np.linalg.solve(gram + np.diag(penalty / chances + 1e-14), target)
            missed = penalty * math.sqrt(np.sum(np.abs(dual[levels]) ** 2 / chances))
            penalty *= min(max(0.95 * allowed / missed, 0.1), 10.0)
        gains = np.fft.fft(dual)
        coefficients = sizes * gains
        # Twice the plain step in the logarithm, every other round, converges far sooner.
        sizes = np.abs(coefficients) * (np.abs(gains) if step % 2 and step > 4 else 1.0)
    values = np.fft.ifft(coefficients, norm="forward")
    rounding = 8 * UNIT_ROUNDOFF * (abs(kappa) * levels**2 + grid)
    residual = math.sqrt(chances @ (np.abs(values[levels] - target) + rounding) ** 2)
    angles = math.tau * np.arange(grid)[:, None] / grid
    return PhaseSum(coefficients, angles), residual, max(float(np.abs(values).max()), 1.0) + 1e-12
