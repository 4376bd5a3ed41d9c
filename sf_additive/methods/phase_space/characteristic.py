"""Theorem 1: Tr[ρ ⊗Oⱼ] = ∫ χ_ρ(β) ∏ Tr[Oⱼ D(−βⱼ)] d²β/π, with each βⱼ drawn by its operator."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Offer, Stage, route
from additive_core.sampling.samplers import Spread, TableSampler
from sf_additive.model.kernels.products import multiply_all, sincos, unit_product
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.operators.displacement import laguerre_functions, recurrence_rounding
from sf_additive.model.operators.one_mode import FockOperator
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import TRUNCATION_SHARE

# Beyond this many levels, an envelope takes longer to build than the counts take to sample.
_LARGEST_ENVELOPE = 64
# How far the domain reaches beyond the operator's last turning point.
MARGIN = 8.0
# An envelope is built before its sampler can quote a cost, so it may take no longer than this.
MAX_BUILD_SECONDS = 10.0


@route("characteristic", Expectation, Stage.SAMPLED)
def sampled_characteristic(query: Expectation, options: Options) -> Iterator[Offer]:
    """Any operators on a few modes, behind any Gaussian channel."""
    # Φⁿ has a large Frobenius norm, and the counts of Fock states have bounded samples.
    is_poor = query.reduced.is_phase_free or any(ladder.phi for ladder in query.ladders)
    is_poor = is_poor or any(matrix.size > _LARGEST_ENVELOPE for matrix in query.matrices)
    if is_poor and not query.sampling_obstacle:
        raise Declined("Sampling the photon counts is cheaper.")
    query.check_absolute(options.epsilon)
    operators, cut = query.as_matrices(TRUNCATION_SHARE * options.epsilon)
    if not all(map(has_envelope, operators)):
        raise Declined("The operators span too many Fock levels to be sampled.", True)
    yield CharacteristicSampler(query.reduced, operators).with_bias(cut)


class CharacteristicSampler(TableSampler):
    """The second moment is at most Tr[ρ²] ∏ ‖Oⱼ‖², with a little more for each envelope."""

    name = "characteristic"

    def __init__(self, reduced: Reduced, operators: Sequence[FockOperator]) -> None:
        self._reduced = reduced
        self.shape = tuple(n for operator in operators for n in operator.shape)
        self._envelopes = envelopes = [envelope_of(operator) for operator in operators]
        log_moment = sum(math.log(e.second_moment) for e in envelopes) + reduced.log_purity
        self.second_moment = math.exp(log_moment) if log_moment < 700 else math.inf
        relative = ErrorBound(
            truncation=sum(e.distance / math.sqrt(e.second_moment) for e in envelopes),
            round_off=16 * reduced.characteristic_rounding,
        )
        compounded = math.expm1(min(relative.total, 700))
        self.bias = relative.scaled_to(compounded * math.sqrt(self.second_moment))
        self.seconds = reduced.seconds + sum(e.seconds for e in envelopes)
        self.setup_seconds = costs.seconds(
            calls=10 * (len(operators) + len(reduced.inputs.groups) + 2)
        )
        if self.shape:
            self.seconds += outer_seconds([operator.count for operator in operators])
            self.setup_seconds += costs.seconds(elements=1.5 * costs.size_of(self.shape))

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        beta = np.empty((2 * len(self._envelopes), count))
        product = unit_product(count)
        tables = []
        for mode, envelope in enumerate(self._envelopes):
            weights, entries = envelope.draw(rng, beta[2 * mode : 2 * mode + 2])
            multiply_all(product, weights.astype(complex, copy=False))
            if entries is not None:
                tables.append(entries)
        values = self._reduced.characteristic(beta, product)
        return values, lambda weights: outer_sum(weights, tables).reshape(self.shape)


class Envelope:
    """A step function e(|β|) ≥ |χ_O(β)|² for every O that a `FockOperator` holds.

    Along a ray, each band of χ_O has a second derivative of at most 4·size times the sum of its
    entries' moduli. That bounds it between the radii at which it is evaluated.

    Attributes:
        second_moment: A bound on |weight·g|² times the density of the draw.
        distance: A bound on the L² distance between χ_O and what `draw` averages to.
        seconds: The rough time of one draw.
    """

    def __init__(self, operator: FockOperator) -> None:
        self._operator = operator
        size, summed, frobenius = operator.size, operator.norm(1), operator.norm("fro")
        step, count = _radial_grid(operator)
        radii = step * np.arange(count)
        edges, block = radii**2, max(1, 2**21 // (size + operator.count))
        parts = (edges[i : i + block] for i in range(0, radii.size, block))
        moduli = np.concatenate([_largest_modulus(operator, x) for x in parts])
        slack = summed * (step**2 * size / 2 + recurrence_rounding(size))
        heights = (np.maximum(moduli[:-1], moduli[1:]) + slack) ** 2
        masses = heights * np.diff(edges)
        self._mass = float(masses.sum())
        cumulative = np.append(0.0, np.cumsum(masses)) / self._mass
        cumulative[-1] = 1.0
        guide = np.searchsorted(cumulative, np.arange(4096) / 4096, "right") - 1
        self._rings = guide, cumulative, edges, heights

        # Where the envelope has no angle to follow, rejection would gain nothing.
        self._rejects = operator.count == 1 and not operator.is_diagonal
        self.second_moment = frobenius**2 if self._rejects else self._mass
        trials = self._mass / self.second_moment + self._rejects / 2
        self.seconds = trials * (costs.seconds(functions=2) + operator.seconds)
        grain = 4 * UNIT_ROUNDOFF * math.sqrt(np.sum(self._mass**2 / masses))
        outside = math.exp(-(MARGIN**2) / 2) * size**0.25 + recurrence_rounding(size) * radii[-1]
        self.distance = grain + summed * outside

    def draw(
        self, rng: np.random.Generator, beta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Fill `beta`, of shape (2, points). Gives the weights and, for a table, its entries g."""
        way = self._accepted if self._rejects else self._proposed
        points, values, heights = way(rng, beta.shape[1])
        beta[0], beta[1] = points.real, points.imag
        if not self._operator.shape:
            return values[0] * (self.second_moment / heights), None
        roots = 1 / np.sqrt(heights)
        return self.second_moment * roots, values * roots

    def _proposed(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """Points by the envelope, and χ_O and the envelope there."""
        points, heights = _placed(rng.random((3, count)), self._rings)
        return points, self._operator.characteristic(points), heights

    def _accepted(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """The same by rejection, with |χ_O|² itself as the envelope, as in the paper."""
        found, filled = np.empty((2, count), complex), 0
        while filled < count:
            trials = int(1.05 * self._mass / self.second_moment * (count - filled)) + 16
            points, (values,), heights = self._proposed(rng, min(trials, 2**16))
            is_kept = rng.random(points.size) * heights < values.real**2 + values.imag**2
            kept = np.flatnonzero(is_kept)[: count - filled]
            at = slice(filled, filled := filled + kept.size)
            found[0, at], found[1, at] = points[kept], values[kept]
        return found[0], found[1:], found[1].real ** 2 + found[1].imag ** 2


envelope_of = functools.lru_cache(maxsize=64)(Envelope)


def has_envelope(operator: FockOperator) -> bool:
    """Whether its envelope can be built in good time."""
    if operator.is_diagonal:
        bands = 1.0
    elif operator.matrices is None:
        bands = operator.size / 2
    else:
        rows, columns = np.nonzero(operator.matrices.any(axis=0))
        bands = np.unique(np.abs(rows - columns)).size
    elements = _radial_grid(operator)[1] * operator.size * bands
    return costs.seconds(elements=elements) <= MAX_BUILD_SECONDS


def _radial_grid(operator: FockOperator) -> tuple[float, int]:
    """The step between the radii at which the envelope is evaluated, and their number."""
    size = operator.size
    step = min(
        (0.01 if operator.is_diagonal else 0.04) / math.sqrt(size),
        math.sqrt(0.006 * operator.norm("fro") / (size**1.5 * operator.norm(1))),
    )
    return step, math.ceil((2 * math.sqrt(size - 1) + MARGIN) / step) + 1


def _largest_modulus(operator: FockOperator, x: np.ndarray) -> np.ndarray:
    """At |β|² = x, the largest over the operators of the summed moduli of their bands."""
    if operator.is_diagonal:
        return np.asarray(np.abs(operator.radial(x)).max(axis=0))
    size, total = operator.size, np.zeros((1, x.size))
    for k in range(size):
        if operator.matrices is None:  # Each entry is an operator of its own.
            total = np.maximum(total, np.abs(laguerre_functions(x, k, size - k)).max(axis=0))
        elif (bands := np.array([operator.matrices.diagonal(o, 1, 2) for o in {k, -k}])).any():
            functions = laguerre_functions(x, k, size - k)
            total = total + np.hypot(bands.real @ functions, bands.imag @ functions).sum(axis=0)
    return np.asarray(total.max(axis=0))


@kernel()
def _placed(uniform: np.ndarray, rings: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A ring by its mass, then a uniform point in it. Gives β and the envelope there."""
    (guide, cumulative, edges, heights), count = rings, uniform.shape[1]
    x, height, points = np.empty(count), np.empty(count), np.empty(count, np.complex128)
    for i in range(count):
        ring = guide[int(uniform[0, i] * guide.size)]
        while cumulative[ring + 1] <= uniform[0, i]:
            ring += 1
        x[i] = edges[ring] + uniform[1, i] * (edges[ring + 1] - edges[ring])
        height[i] = heights[ring]
    for i in range(count):
        (sine, cosine), radius = sincos(2 * math.pi * uniform[2, i]), math.sqrt(x[i])
        points[i] = complex(radius * cosine, radius * sine)
    return points, height
