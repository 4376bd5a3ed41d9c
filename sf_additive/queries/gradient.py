"""A mean, an amplitude or the MMD loss of a circuit with free gates, with all its derivatives."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, Estimate
from additive_core.routes import Declined
from sf_additive.model.network.network import BoundNetwork, ParameterPoint
from sf_additive.model.network.reading import PhotonTransfer, Reading
from sf_additive.model.network.speeds import Speeds
from sf_additive.model.operators.dark_counts import before_dark_counts
from sf_additive.model.operators.one_mode import NO_CLICK, Factor, FockOperator, Ladder, Term
from sf_additive.model.photons import NoisyLight
from sf_additive.queries.light import Light
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.program import Amplitude, Mean, ProgramQuery

# The signs of the pullback of a polynomial grow as 2 to the number of its ladder operators.
MOST_LADDERS = 12
# For each degree: the coefficients, and for each ladder operator twice its mode, plus 1 for a†.
Words = dict[int, tuple[np.ndarray, np.ndarray]]
# Gives the value of a query of light that holds no parameters.
ValueOf = Callable[[ProgramQuery, Options], Estimate]


class Discrepancy(ProgramQuery):
    """The MMD² between the light's parities and those of some data. Only a gradient gives it.

    It is a mean over subsets of the modes. A subset picks one of `chances`, and then takes each
    mode with that chance.

    Attributes:
        seconds: The rough time of `parities` for one subset.
        mean_cube: Roughly that of the size of a subset.
    """

    subject = "The MMD loss"

    def __init__(self, light: Light, data: np.ndarray, chances: np.ndarray) -> None:
        super().__init__(light)
        self.size, self._data, self._chances = data.shape[1], _words(data), chances
        self.seconds = costs.seconds(elements=self._data.size)
        self.mean_cube = float(np.mean((self.size * chances + 1) ** 3))

    def listed(self, indices: range) -> tuple[np.ndarray, np.ndarray]:
        """These of all subsets as rows of bits, and the chance of each."""
        subsets = np.array(indices)[:, None] >> np.arange(self.size) & 1
        sizes, p = subsets.sum(axis=1), self._chances[:, None]
        return subsets == 1, np.mean(p**sizes * (1 - p) ** (self.size - sizes), axis=0)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.asarray(rng.random((count, self.size)) < rng.choice(self._chances, (count, 1)))

    def parities(self, subsets: np.ndarray) -> np.ndarray:
        """The mean parity of the data on each."""
        shared = np.bitwise_xor.reduce(_words(subsets)[:, None] & self._data, axis=2)
        odd = np.count_nonzero(np.bitwise_count(shared) & 1, axis=1) / len(self._data)
        return np.asarray(1 - 2 * odd)


def _words(bits: np.ndarray) -> np.ndarray:
    """Each row of bits in 64-bit words."""
    packed = np.packbits(bits, axis=1)
    return np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view(np.uint64)


def words_of(terms: Sequence[Term]) -> Words:
    """The terms of a polynomial."""
    found = collections.defaultdict(list)
    for c, factors in terms:
        ladders = [(mode, f) for mode, f in factors.items() if isinstance(f, Ladder)]
        word = [2 * mode + is_raised for mode, f in ladders for is_raised in [1] * f.p + [0] * f.q]
        found[len(word)].append((c, word))
    return {
        degree: (np.array([c for c, _ in own], complex), np.array([w for _, w in own], np.intp))
        for degree, own in found.items()
    }


def on_levels(factor: Factor, photons: float) -> FockOperator:
    """The operator as a matrix, for light of at most so many `photons`."""
    if isinstance(factor, FockOperator):
        return factor
    if factor.phi and math.isinf(photons):
        raise Declined("It needs operators on finitely many Fock levels.")
    return factor.truncated(int(photons if factor.phi else max(factor.p, factor.q)) + 1)


def _explicit(factor: Factor) -> Factor:
    if isinstance(factor, FockOperator):
        return dataclasses.replace(factor, matrices=factor.diagonals())
    return factor


@dataclasses.dataclass(frozen=True, eq=False)
class BoundLight:
    """The light of a circuit at a `point`. The gradients of one call share what it works out."""

    noisy: NoisyLight
    point: ParameterPoint

    @functools.cached_property
    def bound(self) -> BoundNetwork:
        if self.noisy.imperfect:
            raise Declined("It knows no indistinguishability, g2 or overlaps.")
        return BoundNetwork(self.noisy.lossy.network, self.point)

    @functools.cached_property
    def speeds(self) -> Speeds:
        return Speeds(self.bound)

    @functools.cached_property
    def transfer(self) -> PhotonTransfer:
        network = self.noisy.lossy.network
        if not network.photons:
            raise Declined("It needs Fock states in a passive circuit.")
        adjoint = BoundNetwork(network.adjoint, self.point)
        return PhotonTransfer(adjoint, network.photons, self.noisy)


@dataclasses.dataclass(frozen=True, eq=False)
class Gradient:
    """The jet of what is `asked`: on one more axis, its value and then its derivatives.

    Attributes:
        asked: A query of light that holds parameters. A mean has its heralds among its factors.
        light: That light at the parameters.
        samples: If given, it fixes the work of a sampled route in place of epsilon. With 0,
            nothing may be sampled.
    """

    asked: ProgramQuery
    light: BoundLight
    value_of: ValueOf
    samples: int | None = None
    error: ClassVar[ErrorBound] = NO_ERROR

    def __str__(self) -> str:
        return f"{self.asked}, with its derivatives by {self.light.point.parameters} parameter(s)"

    @property
    def is_complex(self) -> bool:
        return self.asked.is_complex

    @functools.cached_property
    def modes(self) -> list[int]:
        """Those that a mean asks about, in ascending order; or else those of the state."""
        seen = list(self.asked.seen)
        return sorted(seen or [0]) if isinstance(self.meaning, Mean) else seen

    @property
    def rows(self) -> int:
        """The rows of a cotangent: one for each entry, then as many for any imaginary parts."""
        return math.prod(self.asked.shape) * (1 + self.is_complex)

    @property
    def dark(self) -> np.ndarray:
        """The mean dark count of each mode."""
        return self.light.noisy.dark

    @functools.cached_property
    def meaning(self) -> Mean | Amplitude | Discrepancy:
        """What is asked, if it is of a kind that a pullback takes."""
        asked, light = self.asked, self.asked.light
        if light.heralds.modes:
            raise Declined("Of a heralded state it takes only expectations and probabilities.")
        if isinstance(asked, Discrepancy) or (isinstance(asked, Mean) and asked.is_diagonal):
            return asked
        light.check_is_state()
        if isinstance(asked, Mean):
            return asked
        if not isinstance(asked, Amplitude):
            raise Declined("It takes expectations, probabilities and single amplitudes.")
        if any(asked.counted) or any(
            each.modes != tuple(range(each.circuit.modes)) for each in (light, asked.bra)
        ):
            raise Declined("It takes no amplitude once a mode is measured or discarded.")
        return asked

    @property
    def mean(self) -> Mean:
        """What is asked, for a method that takes only means."""
        if not isinstance(self.meaning, Mean):
            raise Declined("It takes only expectations and probabilities.")
        return self.meaning

    def terms(self, with_clicks: bool = True) -> Sequence[Term]:
        """Those of a mean, before the dark counts, with each click as 1 less the vacuum."""
        terms = self.mean.terms
        for mode in self.mean.clicks if with_clicks else ():
            terms = [*terms, *((-c, {**factors, mode: NO_CLICK}) for c, factors in terms)]
        if not self.dark.any():
            return terms
        explicit = [(c, {m: _explicit(f) for m, f in factors.items()}) for c, factors in terms]
        return before_dark_counts(explicit, self.dark)

    def jet(self, rows: np.ndarray) -> np.ndarray:
        """The answer, from the value and the derivatives of each of the `rows`."""
        if self.is_complex:
            rows = rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :]
        return rows.reshape(*self.asked.shape, rows.shape[1])

    @property
    def jet_gain(self) -> float:
        """What `jet` makes of an error of 1 in each row."""
        return math.sqrt(1 + self.is_complex)

    @property
    def rate(self) -> float:
        """A bound on the trace norm of the derivative of the state by any parameter."""
        return self.light.point.largest(self.light.speeds.of_state)

    @functools.cached_property
    def reading(self) -> Reading:
        """The modes that it asks about."""
        reading = Reading(self.light.bound, self.modes)
        self._check_size(reading.length / 2)
        return reading

    @functools.cached_property
    def gaussian(self) -> Reading:
        """`reading`, for a method that takes only Gaussian light."""
        if self.light.noisy.lossy.network.prepared:
            raise Declined("It needs Gaussian inputs.")
        return self.reading

    @property
    def transfer(self) -> PhotonTransfer:
        """The light, for a method that takes only photons in a passive circuit."""
        self._check_size(self.light.transfer.length)
        return self.light.transfer

    def _check_size(self, columns: float) -> None:
        if self.rows * columns > MAX_TABLE_ENTRIES:
            raise Declined("The table is too large. Ask for fewer modes or a smaller cutoff.", True)
