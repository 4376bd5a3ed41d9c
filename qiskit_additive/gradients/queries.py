"""What the routes to a gradient are asked, and the chain rule that they all end with.

A route finds the derivative by the angle of each free rotation. That is half the difference of two
values, at the angle ± π/2, so it has the value's bound on its modulus and on its drift.
"""

import copy
import dataclasses
import functools
from typing import ClassVar

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, estimate
from qiskit_additive.methods.pauli.driver import terms_allowed
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.model.circuit import Circuit, Observable
from qiskit_additive.planning.trials import has_narrow_strings
from qiskit_additive.queries import ALL_ROOM, Room
from qiskit_additive.reduction.frame import Frame, Operations
from qiskit_additive.reduction.register import Point, Register, reduce

# A sum of more than twice this many strings, on as many qubits, is cut into runs of this length.
RUN_OF_STRINGS = 64


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """The derivative of column `columns[e]` of a sweep by parameter `parameters[e]`.

    Attributes:
        slopes: Shape (points, entries).
        radii: A bound on the error of each slope.
        size: The number of parameters.
    """

    columns: np.ndarray
    parameters: np.ndarray
    slopes: np.ndarray
    radii: np.ndarray
    size: int


class FreeCircuit:
    """A circuit whose *free* rotations are those that the `jacobian` reaches.

    Attributes:
        gains: At each point, the most that an error in every angle's derivative is multiplied by.
        rounding: At each point, the error of the chain rule for an observable of norm 1.
    """

    def __init__(self, circuit: Circuit, jacobian: Jacobian) -> None:
        self.circuit, self.jacobian = circuit, jacobian
        # The last entry stands for `FIXED`.
        self._is_free = np.zeros(circuit.sweep.shape[1] + 1, bool)
        self._is_free[jacobian.columns] = True
        sizes = self._by_column(circuit, np.abs(circuit.values))
        counts = self._by_column(circuit, np.ones(len(circuit.values)))
        self.gains, radii = (
            np.array([self._by_parameter(row * sizes).max(initial=0.0) for row in rows])
            for rows in (np.abs(jacobian.slopes) + jacobian.radii, jacobian.radii)
        )
        # An operation's value is a product of a few rounded numbers.
        operations = self._by_parameter(counts + 1).max(initial=0.0) + 32
        self.rounding = 2 * (radii + operations * UNIT_ROUNDOFF * self.gains)
        self.gains *= 1 + 2 * operations * UNIT_ROUNDOFF

    def with_circuit(self, circuit: Circuit) -> "FreeCircuit":
        """The same operations, with another drift."""
        other = copy.copy(self)
        other.circuit = circuit
        return other

    def is_free(self, operations: Circuit | Operations) -> np.ndarray:
        return np.asarray(self._is_free[operations.columns])

    def chained(
        self, operations: Circuit | Operations, point: int, by_angle: np.ndarray
    ) -> np.ndarray:
        """From the derivatives by the angles of these operations, those by the parameters."""
        by_column = self._by_column(operations, operations.values * by_angle)
        return self._by_parameter(self.jacobian.slopes[point] * by_column)

    def largest_error(self, operations: Operations, point: int, by_angle: np.ndarray) -> float:
        """The most that these errors of the derivatives by the angles move any entry."""
        by_column = self._by_column(operations, np.abs(operations.values) * by_angle)
        slopes = np.abs(self.jacobian.slopes[point]) + self.jacobian.radii[point]
        return float(self._by_parameter(slopes * by_column).max(initial=0.0))

    def _by_column(self, operations: Circuit | Operations, numbers: np.ndarray) -> np.ndarray:
        """For each entry of the Jacobian, the sum over the operations of its column."""
        sums = np.bincount(operations.columns + 1, numbers, len(self._is_free))
        return np.asarray(sums[self.jacobian.columns + 1])

    def _by_parameter(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.jacobian.parameters, entries, self.jacobian.size).astype(float)


class Summand:
    """A part of an observable: the product of `factors` in `frame`, reduced once for all points.

    Attributes:
        source: The same part before the frame, or None for a piece of a sum.
    """

    def __init__(
        self, frame: Frame, factors: list[PauliSum], norm: float, source: Observable | None = None
    ) -> None:
        self.frame, self.factors, self.norm, self.source = frame, factors, norm, source

    @property
    def is_sum(self) -> bool:
        return len(self.factors) == 1

    @property
    def is_wide(self) -> bool:
        """Whether it is a sum that is always cheaper in pieces: each step visits every term."""
        size = min(self.frame.qubits, len(self.factors[0]))
        return size > 2 * RUN_OF_STRINGS and bool(self.pieces)

    @functools.cached_property
    def register(self) -> Register:
        return reduce(self.frame, self.factors, self.norm)

    @functools.cached_property
    def program(self) -> Program:
        return Program(self.register)

    @functools.cached_property
    def pieces(self) -> list["Summand"]:
        """Runs of strings, or single ones, if those have far smaller light cones than the sum."""
        strings = self.factors[0]
        if not (self.is_sum and len(strings) and has_narrow_strings(self.frame, strings)):
            return []
        is_long = min(self.frame.qubits, len(strings)) > 2 * RUN_OF_STRINGS
        length = RUN_OF_STRINGS if is_long else 1
        runs = (strings.take(slice(i, i + length)) for i in range(0, len(strings), length))
        return [Summand(self.frame, [run], run.norm) for run in runs]


@dataclasses.dataclass(frozen=True)
class Gradient:
    """The derivatives of the value of `summand` by all parameters, at point `index` of a sweep.

    Its `error` is 0: `result` adds the drift, and the planner adds the observable's slack.
    """

    free: FreeCircuit
    summand: Summand
    index: int
    room: Room = ALL_ROOM
    is_complex: ClassVar[bool] = False
    error: ClassVar[ErrorBound] = NO_ERROR

    def __str__(self) -> str:
        return f"the gradient of {self.summand.register}"

    @functools.cached_property
    def point(self) -> Point:
        return self.summand.register.at(self.index)

    @property
    def gain(self) -> float:
        return float(self.free.gains[self.index])

    @property
    def bias(self) -> ErrorBound:
        """What the drift and the chain rule add to any route's error."""
        rounding = self.free.rounding[self.index] * self.summand.norm
        return ErrorBound(round_off=self.point.bias * self.gain + rounding)

    def most_terms(self, options: Options) -> int:
        return min(self.room.terms, terms_allowed(options.max_terms, self.summand.register.qubits))

    def result(
        self,
        method: str,
        by_angle: np.ndarray,
        error: ErrorBound,
        dropped: np.ndarray | None = None,
    ) -> Estimate:
        """From the derivatives by the register's angles, each within `error` plus its `dropped`."""
        operations, norm = self.summand.register.operations, self.summand.norm
        error = error * self.gain + self.bias
        if dropped is not None and dropped.any():
            error += ErrorBound(
                dropped_terms=self.free.largest_error(operations, self.index, dropped)
            )
        value = self.free.chained(operations, self.index, np.clip(by_angle, -norm, norm))
        return estimate(value, error, 0.0, 0, method)


@dataclasses.dataclass(frozen=True)
class ThresholdedGradient:
    """The gradient `whole`, with every term below `threshold` dropped on the way."""

    whole: Gradient
    threshold: float
    is_complex: ClassVar[bool] = False
    error: ClassVar[ErrorBound] = NO_ERROR

    def __str__(self) -> str:
        return f"{self.whole}, threshold {self.threshold:g}"
