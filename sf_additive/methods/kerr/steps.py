"""The gates and the detectors as operators on sites: sums or means of terms that keep light
coherent."""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from additive_core.routes import Declined
from sf_additive.methods.kerr.sites import LEVELS, Brightness
from sf_additive.model.kernels.products import phasors
from sf_additive.model.operators.fourier import CountAngles
from sf_additive.model.operators.one_mode import FockOperator, Ladder, degree_of
from sf_additive.model.reduced import TILTS

# A matrix is read by powers of one amplitude, which stay in range on this many levels.
MAX_LEVELS = 64
_MOST_ROOTS = 16
_MOST_BRANCHES = 4096


class CoherentTerm(NamedTuple):
    """weight · exp(kick·b†) Φⁿ read(b). The last axis of an array is that of the samples, or 1.

    Attributes:
        phi: One row for each site.
        read: A polynomial of the one site's amplitude. It may put a table's axes in front.
        angles: Those that a `CountReadout` has drawn, from which a table of counts follows.
    """

    weight: np.ndarray | complex
    phi: np.ndarray
    kick: np.ndarray | complex = 0j
    read: Callable[[np.ndarray], np.ndarray] | None = None
    angles: np.ndarray | None = None


# For each step of a batch of samples, its sites and its branches.
Branches = Sequence[tuple[np.ndarray, list[CoherentTerm]]]


class SiteOperator(abc.ABC):
    """An operator on `sites`: the mean of the sum of its branches.

    Attributes:
        width: The branches that each sample adds up.
        second_moment: The factor that it puts on that of a sample.
        norm: A bound on the sum of the weights' moduli, as a factor on a bound on each sample.
        weight: The same as a factor on the rounding error.
        shape: The axes that it adds to a sample.
    """

    sites: np.ndarray
    width = 1
    second_moment = 1.0
    norm = weight = math.inf
    shape: tuple[int, ...] = ()

    @abc.abstractmethod
    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        """The branches of `count` samples."""


class Shifters(SiteOperator):
    """Σₖ cₖ ∏ Φₖⁿ, with one row of `phis` for each term.

    Args:
        is_summed: Whether each sample adds up all terms. The sum must then be a contraction.
            Otherwise it draws one, with a chance in proportion to |cₖ|.
    """

    def __init__(self, sites: ArrayLike, c: ArrayLike, phis: ArrayLike, is_summed: bool) -> None:
        self.sites, self._is_summed = np.asarray(sites), is_summed
        self._c, self._phis = np.asarray(c, complex), np.asarray(phis, complex)
        self.norm = self.weight = float(np.abs(self._c).sum())
        self.width, self.second_moment = (self._c.size, 1.0) if is_summed else (1, self.norm**2)
        self._edges = np.cumsum(np.abs(self._c))[:-1] / self.norm
        self._weights = self.norm * np.exp(1j * np.angle(self._c))

    def adjoint(self) -> "Shifters":
        return Shifters(self.sites, self._c.conj(), self._phis.conj(), self._is_summed)

    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        if self._is_summed:
            return [CoherentTerm(self._c[k], self._phis[k, :, None]) for k in range(self.width)]
        drawn = np.searchsorted(self._edges, rng.random(count), "right")
        return [CoherentTerm(self._weights[drawn], self._phis[drawn].T)]


class CountReadout(SiteOperator):
    """Functions of photon counts, by Corollary 3: each axis draws an angle."""

    def __init__(self, axes: Sequence[tuple[Mapping[int, int], FockOperator]]) -> None:
        """Each axis has the weight of each site in a total, and functions of that total."""
        sites = list(dict.fromkeys(site for total, _ in axes for site in total))
        self.sites = np.array(sites)
        weights = np.array([[total.get(site, 0) for site in sites] for total, _ in axes], float)
        self.angles = CountAngles(weights, [operator for _, operator in axes])
        self.second_moment, self.norm = self.angles.second_moment, self.angles.norm
        self.weight = self.norm * self.angles.turns

    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        drawn = self.angles.drawn(rng, count)
        return [CoherentTerm(self.angles.factors(drawn), self.angles.phases(drawn), angles=drawn)]


class MatrixReadout(SiteOperator):
    """Σₘ |m⟩⟨oₘ|, or the table of all |m⟩⟨n|.

    A sample draws m, reads ⟨oₘ| exactly, and puts |m⟩ back as a point on its circle. That is the
    draw of a Fock input, so the second moment is (Σ ‖oₘ‖)², and for a table the number of rows.
    """

    def __init__(self, site: int, operator: FockOperator) -> None:
        if operator.size > MAX_LEVELS:
            raise Declined(f"It takes matrices of at most {MAX_LEVELS} levels.", True)
        self.sites, self.shape = np.array([site]), operator.shape
        self._rows = None if operator.shape else operator.dense()[0]
        self._levels = levels = np.arange(operator.size)
        sizes = np.ones(levels.size) if self._rows is None else np.linalg.norm(self._rows, axis=1)
        total, self._chances = float(sizes.sum()), sizes / sizes.sum()
        self.second_moment = total if operator.shape else total**2
        self.weight = total * levels.size**2
        self._norms = np.exp((gammaln(levels + 1) - levels * np.log(np.maximum(levels, 1))) / 2)

    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        rows = rng.choice(self._levels.size, count, p=self._chances)
        angles = 2 * np.pi * rng.random(count)
        weight = phasors(-rows * angles) * self._norms[rows] / self._chances[rows]
        kick, read = np.sqrt(rows) * phasors(angles), functools.partial(self._read, rows)
        return [CoherentTerm(weight, np.zeros((1, 1)), kick, read)]

    def _read(self, rows: np.ndarray, light: np.ndarray) -> np.ndarray:
        factors = np.vstack([np.ones(light.size), light / np.sqrt(self._levels[1:, None])])
        powers = np.cumprod(factors, axis=0)
        if self._rows is None:  # ρₙₘ is the mean of |m⟩⟨n|.
            return np.asarray(powers[:, None] * (self._levels[:, None] == rows))
        return np.asarray(np.sum(self._rows[rows].T * powers, axis=0))


class Monomial(SiteOperator):
    """b†ᵖ bᑫ. A coherent state gives bᑫ, and b†ᵖ is Cauchy's formula on `roots` points."""

    def __init__(self, site: int, ladder: Ladder, roots: int, radius: float) -> None:
        self.sites, self.width = np.array([site]), roots if ladder.p else 1
        self._ladder, self._radius = ladder, radius if ladder.p else 0.0
        self.weight = math.factorial(ladder.p) / self._radius**ladder.p

    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        p, q = self._ladder.p, self._ladder.q
        points = np.exp(2j * np.pi * np.arange(self.width) / self.width)
        weight, same = self.weight / self.width, np.ones((1, 1))
        return [CoherentTerm(weight / w**p, same, self._radius * w, lambda b: b**q) for w in points]


def monomials(
    ladders: Mapping[int, Ladder], light: Brightness, tolerance: float, rounding: float
) -> tuple[list[Monomial], float, float]:
    """A product w of ladder operators as steps, with two bounds for the state ψ of any one term.

    One is on ‖w†ψ‖, and one on the same for the difference between the steps and w. It takes the
    fewest roots at which aliasing, and `rounding` times the weights, are tolerable.
    """
    if not ladders:
        return [], 1.0, 0.0
    if any(ladder.phi != 1 for ladder in ladders.values()):
        raise Declined("It takes no ladder operator beside a phase or parity of its own mode.")
    size, count, degree = _size(ladders, light), len(ladders), degree_of(ladders)
    raised = sum(ladder.p > 0 for ladder in ladders.values())
    # ‖e^{βb†}e^{αb}ψ‖ on a polydisc bounds each Taylor coefficient, by Cauchy's estimate.
    radii = TILTS / (2 * math.sqrt(count))
    logs = (count * radii**2 + light.log_moments) / 2 - degree * np.log(radii)
    logs += sum(gammaln(f.p + 1) + gammaln(f.q + 1) for f in ladders.values())
    scale, reach = math.exp(min(logs.min(), 700)), float(radii[logs.argmin()])
    ratio = min(tolerance / (2 * count * scale), 0.25 / count)
    for roots in range(max(ladder.p for ladder in ladders.values()) + 1, _MOST_ROOTS):
        radius = reach * ratio ** (1 / roots)
        steps = [Monomial(site, ladder, roots, radius) for site, ladder in ladders.items()]
        weight = math.prod(step.weight for step in steps)
        if roots**raised <= _MOST_BRANCHES and rounding * size * weight <= tolerance:
            return steps, size, scale * math.expm1(-raised * math.log1p(-ratio))
    raise Declined(f"A product of {degree} ladder operators cancels too many digits.", True)


def _size(ladders: Mapping[int, Ladder], light: Brightness) -> float:
    """ww† is a product of rising functions of the counts, so Hölder's inequality splits it."""
    n, count, held, beyond = np.arange(LEVELS + 1.0), len(ladders), 1.0, 0.0
    for ladder, tail in zip(ladders.values(), map(light.tail, ladders), strict=True):
        shifts = [*range(0, -ladder.p, -1), *range(1 - ladder.p, 1 - ladder.p + ladder.q)]
        values = np.prod(np.maximum(n[:, None] + shifts, 0.0), axis=1)
        held *= tail.mean(values**count) ** (1 / count)
        beyond += tail.chances[-1]
    far = math.sqrt(beyond) * light.growth(2 * degree_of(ladders)) if beyond else 0.0
    return min(math.sqrt(held + far), light.growth(degree_of(ladders)))
