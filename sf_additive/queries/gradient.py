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
from sf_additive.optics.derivatives.mesh import Mesh, Transfer
from sf_additive.optics.operators.factors import Term, is_polynomial
from sf_additive.queries.expectation import PhotonTotal


@dataclasses.dataclass(frozen=True)
class Mean:
    """Σ c ⟨⊗ factors⟩ with a click on each of `clicks`, with an axis for each table and total."""

    terms: Sequence[Term]
    totals: Sequence[PhotonTotal] = ()
    clicks: Sequence[int] = ()

    @property
    def is_polynomial(self) -> bool:
        return not (self.totals or self.clicks) and all(is_polynomial(f) for _, f in self.terms)


@dataclasses.dataclass(frozen=True)
class Amplitude:
    """⟨counts|state⟩."""

    counts: Mapping[int, int]


@dataclasses.dataclass(frozen=True)
class Discrepancy:
    """MMD² from rows of bits. Each kernel is (1 − 2·chance) to the power of their distance."""

    data: np.ndarray
    chances: np.ndarray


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
    meaning: Mean | Amplitude | Discrepancy | None = None
    sizes: Mapping[int, float] = dataclasses.field(default_factory=lambda: {0: 1.0})

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)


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
    def mesh(self) -> Mesh | str:
        """The same circuit as a mesh, or the reason why it is none."""

    @property
    def seconds(self) -> float:
        """The rough time of `state`."""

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
    """A program at given parameters. `jacobian` has the shape (arguments, parameters)."""

    program: Program
    arguments: np.ndarray
    jacobian: sparse.csr_array

    @functools.cached_property
    def transfer(self) -> Transfer:
        if isinstance(mesh := self.program.mesh, str):
            raise Declined(f"It needs Fock states in a passive circuit. {mesh}")
        return Transfer(mesh, self.arguments)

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
