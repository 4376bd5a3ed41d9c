"""The places where Kerr gates and detectors sit in a passive circuit, and their operators there.

A *site* is a mode at one point of the circuit. Its ladder operator is b = rows·a + mean + noise, in
terms of the inputs and of the vacuum that loss lets in. A phase shifter there changes a coherent
state by a vector of rank one, so no term of an expansion needs the circuit again. Bounds on the
photons on a site give each expansion its error. Each gate and detector is a sum or a mean of terms
that keep light coherent.
"""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import eval_laguerre, gammaln

from additive_core.routes import Declined
from sf_additive.methods.kerr.pruning import model_of, model_without_kerr, split
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.kernels.products import phasors, quadrature_rows
from sf_additive.model.operators.fourier import CountAngles
from sf_additive.model.operators.one_mode import FockOperator, Ladder, degree_of
from sf_additive.model.reduced import TILTS, Reduced
from sf_additive.model.states.base import DEGREES, MAX_DEGREE, InputState
from sf_additive.model.states.fock import Fock

# The commutators of all sites are held as one matrix.
MAX_SITES = 2048
# Puts a mode's amplitude on a spare mode, and adds what that held. So the spare mode's row of the
# transfer tells what reaches the site, and its column what light on the site goes on to.
_PROBE = np.array([[1, 1], [1, 0]], complex)
_NOT_PASSIVE = (
    "Beside Kerr gates, it takes squeezing only before modes have met, no gate that depends on a "
    "count, and no state that a quadrature measurement has left."
)
LEVELS = 256
# The moduli of a transfer, in cells, and the multipliers that hold their squares to a sum of 1.
_GAINS = np.append(0.0, np.geomspace(1e-4, 1, 256))
_MULTIPLIERS = np.geomspace(1e-2, 1e3, 121)
# Lₙ(−t²) − 1 for n from 1, of shape (levels, tilts), or less where that overflows.
_LAGUERRE = np.minimum(eval_laguerre(np.arange(1, LEVELS + 1)[:, None], -(TILTS**2)), 1e300) - 1
_LOG_LAGUERRE = np.log(_LAGUERRE)
# A matrix is read by powers of one amplitude, which stay in range on this many levels.
MAX_LEVELS = 64
_MOST_ROOTS = 16
_MOST_BRANCHES = 4096


class Sites:
    """The sites in the order of the circuit, with those of the modes `detected` last.

    It raises `Declined` unless all else is passive once modes have met.

    Attributes:
        model: The circuit without its Kerr gates.
        kerr_gates: Each of those with its sites.
        detectors: The site of each mode that is detected.
        rows: The transfer from each input slot to each site.
        commutators: [bₛ, bₜ†], which for t before s is the transfer from t to s.
        means: The amplitudes that displacements put on the sites.
        noise: Those of classical noise, for each of some standard normal variables.
        displaced: A bound on the length of all means together, whatever phase shifters are put in.
        heated: A bound on the mean number of photons that noise adds in all.
        round_off: The rounding and mending in `Model.error`, for the circuit with any shifters.
            It grows with the energy, and shifters can line up displacements that had cancelled.
    """

    def __init__(self, circuit: Circuit, detected: Sequence[int] = ()) -> None:
        (inputs, body), modes, numbers = split(circuit.gates), circuit.modes, itertools.count()
        self.kerr_gates = [
            (gate, np.array([next(numbers) for _ in gates.modes_of(gate)]))
            for gate in body
            if isinstance(gate, gates.KerrGate)
        ]
        if (count := next(numbers)) > MAX_SITES:
            raise Declined(
                f"Kerr gates act on a mode {count:,} times, from {self.kerr_gates[0][0].label} on, "
                f"and the limit is {MAX_SITES:,}.",
                True,
            )
        self.detectors = {mode: site for site, mode in enumerate(detected, count)}
        self.model = model_without_kerr(circuit)
        if self.model.channel.transfer is None:
            raise Declined(_NOT_PASSIVE)

        before = [*itertools.takewhile(lambda gate: not isinstance(gate, gates.KerrGate), body)]
        channel, spare = model_of(modes + count, [*inputs, *before]).channel, itertools.count(modes)
        self.displaced = float(np.linalg.norm(channel.shift))
        self.heated = 0.0 if channel.excess is None else float(channel.excess.trace()) / 4
        for gate in body[len(before) :]:
            if isinstance(gate, gates.KerrGate):
                for mode in gates.modes_of(gate):
                    channel.apply(gates.Passive((mode, next(spare)), _PROBE, False))
                continue
            channel.apply(gate)
            self.displaced += abs(gate.alpha) if isinstance(gate, gates.Displace) else 0.0
            self.heated += gate.noise if isinstance(gate, gates.Loss) else 0.0
            self.heated += gate.covariance.trace() / 4 if isinstance(gate, gates.Noise) else 0.0

        assert channel.transfer is not None
        places = [*range(modes, modes + count), *detected]
        self.rows, self.means = channel.transfer[places, :modes], channel.shift[places]
        transfers = np.pad(channel.transfer[places, modes:], ((0, 0), (0, len(detected))))
        self.commutators = np.eye(len(places)) + transfers + transfers.conj().T
        self.noise, rows = np.zeros((len(places), 0), complex), quadrature_rows(places)
        if channel.excess is not None and (excess := channel.excess[np.ix_(rows, rows)]).any():
            variances, axes = np.linalg.eigh(excess)
            root = axes * np.sqrt(np.maximum(variances, 0.0)) / 2
            self.noise = root[::2] + 1j * root[1::2]
        spread = (1 + 2 * self.displaced) ** 2 * (1 + 2 * len(self.kerr_gates))
        self.round_off = max(self.model.error - self.model.truncation_error, 0.0) * spread


@dataclasses.dataclass(frozen=True, eq=False)
class Tail:
    """What is proven of a mode's count n.

    Attributes:
        chances: Entry k bounds P(n ≥ k), for k up to `LEVELS`.
        square: A bound on ‖n²ψ‖.
    """

    chances: np.ndarray
    square: float

    @classmethod
    def of(cls, log_moments: np.ndarray, most: float, fourth_power: float) -> "Tail":
        """From ln ⟨:e^{k·r}:⟩ at |k| = `TILTS`, the most photons, and any bound on ‖n⁴ψ‖.

        The mean over the directions of k is ⟨Lₙ(−|k|²)⟩, which rises from 1 as n grows. So Markov's
        inequality applies to Lₙ − 1.
        """
        excess = np.maximum(log_moments, 0.0) + 1e-13
        excess += np.log(-np.expm1(-excess))
        exponents = np.append(0.0, np.min(excess - _LOG_LAGUERRE, axis=1) + 1e-9)
        chances = np.exp(np.clip(exponents, -600.0, 0.0)) * (np.arange(LEVELS + 1) <= most)
        held = cls(chances, math.inf).mean(np.arange(LEVELS + 1.0) ** 4)
        square = math.sqrt(held + math.sqrt(chances[-1]) * fourth_power)
        return cls(chances, min(square, math.sqrt(fourth_power)))

    @classmethod
    def widest(cls, modes: Sequence[Reduced]) -> "Tail":
        """What holds for each of these states of one mode."""
        tails = [cls.of(m.log_moment_bound(TILTS), m.max_photons, m.growth(8)) for m in modes]
        return cls(np.max([t.chances for t in tails], axis=0), max(t.square for t in tails))

    def mean(self, values: np.ndarray) -> float:
        """A bound on the mean of a rising function, with counts from `LEVELS` up left out."""
        return float(np.diff(values, prepend=0.0) @ self.chances)


class Brightness:
    """How bright the light on a site can be, whatever phase shifters sit on the sites before it.

    A shifter on site t adds at most 2|[bₛ, bₜ†]| times the light on t to a later site s.
    """

    def __init__(self, sites: Sites) -> None:
        self.sites, model = sites, sites.model
        self._inputs, self._stretch = model.inputs, np.exp(np.abs(model.squeezing))
        levers = 2 * np.abs(np.tril(sites.commutators, -1))
        levers[:, list(sites.detectors.values())] = 0.0
        self._gains = np.abs(sites.rows)
        self._means, self._noise = np.abs(sites.means), np.linalg.norm(sites.noise, axis=1)
        self.past = levers > 0  # Row s has the sites from which light can reach site s.
        for site in np.flatnonzero(self.past.any(axis=1)):
            lever = levers[site]
            self._gains[site] = np.minimum(self._gains[site] + lever @ self._gains, 1.0)
            self._means[site] = min(self._means[site] + lever @ self._means, sites.displaced)
            self._noise[site] = min(self._noise[site] + lever @ self._noise, sites.heated**0.5)
            self.past[site] |= self.past[lever > 0].any(axis=0)
        self.growth = functools.cache(self._growth)

    def tail(self, site: int) -> Tail:
        gains, inputs = self._gains[site], self._inputs
        stretched = (gains * self._stretch) ** 2
        moments = _of_fields(self._means[site], self._noise[site])
        moments += np.sum(stretched - gains**2) * TILTS**2 / 2
        each = np.sqrt(np.bincount(inputs.owners, stretched[inputs.order], len(inputs.states)))
        for group, members in inputs.groups:
            moments += group.log_generating_bound(np.outer(each[members], TILTS))
        if gains @ gains > 1 + 1e-9:
            moments = np.minimum(moments, self.log_moments)
        is_squeezed = (self._stretch[gains > 0] > 1).any()
        is_dark = not (self._means[site] or self._noise[site] or is_squeezed)
        reaching = inputs.within(gains > 0).states
        most = sum(state.max_photons for state in reaching) if is_dark else math.inf
        return Tail.of(moments, most, self.growth(8))

    @functools.cached_property
    def log_moments(self) -> np.ndarray:
        """A bound on ln ⟨:e^{k·r}:⟩ at |k| = `TILTS`, for every combination of modes.

        With Σ g² ≤ 1, a sum Σ h(g) is at most λ + Σ max (h(g) − λg²) for each λ > 0.
        """
        kinds: dict[InputState | None, list[float]] = {}
        for state, slots in zip(self._inputs.states, self._inputs.slots, strict=True):
            kinds.setdefault(state, []).append(self._stretch[slots[0]])
        kinds[None] = np.delete(self._stretch, self._inputs.order).tolist()
        prices, t = np.outer(TILTS**2, _MULTIPLIERS), np.outer(TILTS, _GAINS[1:])
        total = prices.copy()
        for kind, stretches in kinds.items():
            stretch = max(stretches, default=1.0)
            values = (stretch**2 - 1) * t * t / 2
            if kind is not None:
                ((group, _),) = type(self._inputs)((kind,), ((0,),)).groups
                values += group.log_generating_bound(stretch * t.reshape(1, -1)).reshape(t.shape)
            gained = values[:, None] - prices[:, :, None] * _GAINS[:-1] ** 2
            total += len(stretches) * gained.max(axis=2)
        fields = _of_fields(self.sites.displaced, self.sites.heated**0.5)
        return np.asarray(total.min(axis=1) + fields)

    def _growth(self, degree: int) -> float:
        """A bound on ‖wψ‖ for any `degree` ladder operators, with or without the Kerr gates.

        It rests on the photon total N alone. R = maxₖ ⟨N!/(N − k)!⟩^(1/2k) adds in squares over
        the inputs, and a displacement adds its length. Then ‖wψ‖² ≤ (R² + 2·degree)^degree.
        """
        if not degree or degree > MAX_DEGREE:
            return math.inf if degree else 1.0
        stretch, inputs = self._stretch, self._inputs
        squares = degree * float(np.sum(np.delete(stretch**2 - 1, inputs.order)))
        for state, slots in zip(inputs.states, inputs.slots, strict=True):
            if isinstance(state, Fock) and stretch[slots[0]] == 1:
                squares += state.photons
            else:
                roots = state.log_growth()[1 : degree + 1] / DEGREES[1 : degree + 1]
                squares += state.modes * (stretch[slots[0]] * math.exp(min(roots.max(), 300))) ** 2
        heat = math.sqrt(2 * degree * self.sites.heated * (1 + len(self.sites.kerr_gates)))
        radius = math.sqrt(squares) + self.sites.displaced + heat
        return math.exp(min(degree / 2 * math.log(radius**2 + 2 * degree), 700))


def _of_fields(mean: float, noise: float) -> np.ndarray:
    return np.asarray(2 * mean * TILTS + 2 * (noise * TILTS) ** 2)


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
