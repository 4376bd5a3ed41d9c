"""A quantity and its derivatives by all free parameters.

The answer is a real array. It has a row for each entry of the quantity, and then as many again for
their imaginary parts if it is complex. A row holds the value and then the derivatives.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate
from additive_core.routes import Declined
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.derivatives.affine.channel import Channel
from sf_additive.model.derivatives.affine.reading import Reading
from sf_additive.model.derivatives.layout import Layout
from sf_additive.model.derivatives.mesh import Transfer
from sf_additive.model.derivatives.speeds import Speeds
from sf_additive.model.derivatives.subsets import Subsets
from sf_additive.model.operators.dark_counts import before_dark_counts
from sf_additive.model.operators.factors import (
    NO_CLICK,
    Factor,
    FockOperator,
    Term,
    is_diagonal,
    is_polynomial,
)
from sf_additive.model.states.fock import Fock
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.limits import MAX_TABLE_ENTRIES


@dataclasses.dataclass(frozen=True)
class Mean:
    """Σ c ⟨⊗ factors⟩ with a click on each of `clicks`, with an axis for each table and total."""

    terms: Sequence[Term]
    totals: Sequence[PhotonTotal] = ()
    clicks: Sequence[int] = ()

    @functools.cached_property
    def is_polynomial(self) -> bool:
        return not (self.totals or self.clicks) and all(is_polynomial(f) for _, f in self.terms)

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return all(is_diagonal(f) for _, factors in self.terms for f in factors.values())

    @functools.cached_property
    def modes(self) -> list[int]:
        groups = [*(f for _, f in self.terms), *(t.weights for t in self.totals), self.clicks]
        return sorted({mode for group in groups for mode in group})

    @functools.cached_property
    def counts(self) -> dict[int, int]:
        """The photon counts whose chance it asks for, if it is no more than that."""
        if len(self.terms) != 1 or self.terms[0][0] != 1 or self.totals or self.clicks:
            return {}
        counts = {}
        for mode, factor in self.terms[0][1].items():
            if isinstance(factor, FockOperator) and factor.is_count and not factor.error:
                counts[mode] = factor.size - 1
            elif factor == NO_CLICK:
                counts[mode] = 0
            else:
                return {}
        return counts

    def as_target(self, modes: int) -> Circuit | None:
        """The Fock state that it projects on, if it counts all of that many modes."""
        steps = [gates.Prepare((mode,), Fock(n)) for mode, n in self.counts.items() if n]
        return Circuit(modes, steps) if len(self.counts) == modes else None

    def expanded(self, dark: np.ndarray) -> Sequence[Term]:
        """The terms with each click as 1 less the vacuum, before these dark counts. No totals."""
        terms = self.terms
        for mode in self.clicks:
            terms = [*terms, *((-c, {**factors, mode: NO_CLICK}) for c, factors in terms)]
        if not dark.any():
            return terms
        explicit = [(c, {m: _explicit(f) for m, f in factors.items()}) for c, factors in terms]
        return before_dark_counts(explicit, dark)


def _explicit(factor: Factor) -> Factor:
    if isinstance(factor, FockOperator):
        return dataclasses.replace(factor, matrices=factor.diagonals())
    return factor


@dataclasses.dataclass(frozen=True)
class Amplitude:
    """⟨target|state⟩. `counts` are the photons of the target, if it is given by those."""

    target: Circuit
    counts: Mapping[int, int] | None = None


@dataclasses.dataclass(frozen=True)
class Variance:
    """⟨O²⟩ − ⟨O⟩²."""

    mean: "Quantity"
    square: "Quantity"


# `Subsets` stand for the MMD² from their data.
Meaning = Mean | Amplitude | Variance | Subsets


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity:
    """One query of a state.

    Attributes:
        name: The method that was called.
        shape: The shape of its value.
        is_complex: Whether its value is.
        ask: Gives the value from a state and keywords of options. None if no state can.
        meaning: What it asks, where a faster route may have a use for that.
        sizes: Entry d is the total norm of its terms that have d ladder operators.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    ask: Callable[..., Estimate] | None
    meaning: Meaning | None = None
    sizes: Mapping[int, float] = dataclasses.field(default_factory=lambda: {0: 1.0})

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def is_counting(self) -> bool:
        """Whether it is known to be a function of photon counts."""
        if isinstance(self.meaning, Variance):
            return self.meaning.mean.is_counting
        return (
            self.meaning.is_diagonal
            if isinstance(self.meaning, Mean)
            else isinstance(self.meaning, Subsets)
        )


@dataclasses.dataclass(frozen=True)
class Smoothness:
    """How quickly the state can change with one argument.

    Attributes:
        rate: The k-th derivative of a bounded quantity is at most rateᵏ.
        chance: The state is normalised by this, as if heralded. `rate` holds before that.
        low: The least value of the argument.
        high: Its largest.
        reach: The bounds hold up to this distance.
    """

    rate: float
    chance: float
    low: float
    high: float
    reach: float


class Program(Protocol):
    """Operations whose arguments are one real vector. It pickles."""

    @property
    def layout(self) -> Layout | str:
        """The same circuit for a sweep, or the reason why there is none."""

    @property
    def seconds(self) -> float:
        """The rough time of `state`."""

    def is_dark(self, arguments: np.ndarray) -> bool:
        """Whether a free transmission is 0, where its matrix has no derivative."""

    def state(self, arguments: np.ndarray) -> Any:
        """The state after a run."""

    def smoothness(
        self, arguments: np.ndarray, slots: Sequence[int], order: int, degree: int
    ) -> tuple[list[Smoothness], float]:
        """For derivatives up to `order` by these arguments, of a polynomial of this `degree`.

        The number is what one of its ladder operators is worth.
        """

    def herald_floor(self, state: Any, options: Options) -> float:
        """A lower bound on the chance of the outcomes that are post-selected."""


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A program at given parameters.

    Attributes:
        jacobian: Of shape (arguments, parameters).
        is_joint: Whether its heralds are left to the query, as if nothing was measured.
    """

    program: Program
    arguments: np.ndarray
    jacobian: sparse.csr_array
    is_joint: bool = False

    @property
    def layout(self) -> Layout:
        if isinstance(layout := self.program.layout, str):
            raise Declined(layout)
        if (layout.counts or layout.clicks) and not self.is_joint:
            raise Declined("The state is heralded.")
        if self.program.is_dark(self.arguments):
            raise Declined("A free transmission is 0.")
        return layout

    @functools.cached_property
    def transfer(self) -> Transfer:
        if isinstance(mesh := self.layout.mesh, str):
            raise Declined(mesh)
        return Transfer(mesh, self.arguments)

    @functools.cached_property
    def channel(self) -> Channel:
        if isinstance(network := self.layout.network, str):
            raise Declined(network)
        return Channel(network, self.arguments)

    @functools.cached_property
    def speeds(self) -> Speeds:
        return Speeds(self.channel)

    @functools.cached_property
    def steepness(self) -> float:
        """A crude bound on the derivative of any moment of `channel`, and at least 1."""
        return max(self.largest(self.channel.strengths) * self.channel.reach, 1.0)

    def check_gaussian(self) -> None:
        if isinstance(network := self.layout.network, str) or network.states:
            raise Declined("It needs Gaussian inputs.")

    def largest(self, by_argument: np.ndarray) -> float:
        """A bound for every parameter, by the chain rule from one for each argument."""
        return float((by_argument @ self._moduli).max(initial=0.0))

    def chained(self, values: np.ndarray, by_argument: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        """The answer from derivatives by the arguments, and the rounding of this step."""
        sizes = self.largest(np.abs(by_argument).max(axis=0, initial=0.0))
        rounding = ErrorBound(round_off=(self.arguments.size + 2) * UNIT_ROUNDOFF * sizes)
        return np.column_stack([values, by_argument @ self.jacobian]), rounding

    def swept_back(self, sums: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        """`chained`, from rows that hold a value and its slopes by the columns of the mesh."""
        slopes = sums[:, 1:].reshape(len(sums), *self.transfer.columns.shape)
        return self.chained(sums[:, 0].real, self.transfer.pull_back(slopes))

    @functools.cached_property
    def _moduli(self) -> sparse.csr_array:
        return abs(self.jacobian)


@dataclasses.dataclass(frozen=True, eq=False)
class Gradient:
    """The query. `samples`, if given, fixes the work of a sampled route in place of epsilon."""

    point: Point
    quantity: Quantity
    samples: int | None = None
    is_complex: bool = False
    error: ErrorBound = NO_ERROR

    def __str__(self) -> str:
        return f"The gradient of {self.quantity.name} by {self.point.jacobian.shape[1]} parameters"

    @property
    def sweep_seconds(self) -> float:
        transfer = self.point.transfer
        each = 2e-5 + len(transfer.mesh.pairs) * (1e-7 + 1e-8 * transfer.columns.shape[1])
        return float(self.quantity.rows * each)

    @property
    def meaning(self) -> Mean | Amplitude | Subsets:
        """That of the quantity, where the state has one and a sweep can give it."""
        meaning, layout = self.quantity.meaning, self.point.layout
        if meaning is None or isinstance(meaning, Variance):
            raise Declined("It takes expectations, probabilities and single amplitudes.")
        if isinstance(meaning, Amplitude) and layout.shown < len(layout.registers):
            raise Declined("It takes no amplitude once a mode is measured or discarded.")
        if layout.is_noisy and not self.quantity.is_counting:
            raise Declined("Under a noise_model it takes functions of counts and clicks.")
        return meaning

    @property
    def points_of_a_subset(self) -> int:
        """Points that share a subset of modes take most of the noise out of a squared parity."""
        return 16 if (self.samples or 0) >= 1024 else 2

    @functools.cached_property
    def reading(self) -> Reading:
        """The modes that it asks about."""
        meaning, shown = self.meaning, range(self.point.layout.shown)
        modes = (meaning.modes or [0]) if isinstance(meaning, Mean) else shown
        reading = Reading(self.point.channel, modes)
        if self.quantity.rows * reading.length > 2 * MAX_TABLE_ENTRIES:
            raise Declined("The table is too large. Ask for fewer modes or a smaller cutoff.", True)
        return reading

    @functools.cached_property
    def sweeping_errors(self) -> tuple[float, float]:
        """The relative errors of the moments of `reading`: from the gates, and from solving."""
        solving = 8 * (self.reading.width + 8) * self.reading.widest * UNIT_ROUNDOFF
        return self.point.channel.error, solving

    def rounding(self, relative: float) -> float:
        """What such an error does to a quantity of norm 1, and to its derivatives."""
        reading, channel = self.reading, self.point.channel
        seen = reading.width + abs(reading.covariance.trace()) + reading.mean @ reading.mean
        seen += float(np.sum(reading.taps[: len(channel.cores), :2] ** 2)) * channel.core_energy
        return float(4 * relative * seen * self.point.steepness)

    def pulled_back(self, sums: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        """The answer from the sums of `reading`, and the rounding of the chain rule."""
        return self.point.chained(sums[:, 0], self.reading.pull_back(sums))
