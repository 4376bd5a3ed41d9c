"""Gate parameters as numbers, at every point of a sweep at once."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED, QubitCircuit
from qiskit_additive.model.derivatives import FreeCircuit
from qiskit_additive.plugin.circuits.expressions import ONE, Ball, evaluate, is_multiple

# Half a gigabyte of them.
MAX_ANGLES = 2**26
# How far `nearby` moves a parameter.
NEARBY = 2.0**-10


class Angle(NamedTuple):
    """`factor` times a column of the sweep, or times 1. It is within `error` at every point."""

    factor: float
    column: int = FIXED
    error: float = 0.0


class Bindings:
    """The values, of shape (points, parameters), of a circuit's `parameters`.

    An angle that differs between the points becomes a column of the sweep, and multiples of one
    parameter share theirs. The `free` parameters, those of a gradient, count as differing.

    Attributes:
        indices: The present value of the parameter of each `for_loop` that is running.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        values: np.ndarray | None,
        free: Sequence[Parameter] = (),
    ) -> None:
        values = np.empty((1, 0)) if values is None else values
        if not np.isfinite(values).all():
            raise ValueError("parameter_values has entries that are NaN or infinite.")
        self.points = len(values)
        self.indices: dict[Parameter, int] = {}
        self._values = values
        self._places = {parameter: i for i, parameter in enumerate(parameters)}
        self._free = {parameter: i for i, parameter in enumerate(free)}
        self._varies = (values != values[:1]).any(axis=0).tolist()
        self.clear_sweep()

    def clear_sweep(self) -> None:
        """Start anew with no columns, for another walk through the circuit."""
        self._columns: list[np.ndarray] = []
        self._shared: dict[tuple[int, bool], int] = {}
        # A column, the number of a free parameter, and the slope of the one by the other.
        self._slopes: list[tuple[int, int, Ball]] = []

    @property
    def sweep(self) -> np.ndarray:
        """The columns handed out so far, of shape (points, columns)."""
        return np.array(self._columns, float).reshape(-1, self.points).T.copy()

    def with_slopes(self, circuit: QubitCircuit) -> FreeCircuit:
        """The circuit of those columns, with their derivatives by the free parameters."""
        columns, parameters = np.array([e[:2] for e in self._slopes], np.int64).reshape(-1, 2).T
        slopes, radii = np.ones((self.points, len(columns))), np.zeros((self.points, len(columns)))
        for index, (_, _, slope) in enumerate(self._slopes):
            if slope is not ONE:
                slopes[:, index], radii[:, index] = slope.value.real, slope.radius
        return FreeCircuit(circuit, columns, parameters, slopes, radii, len(self._free))

    def held(self) -> "Bindings":
        """A view in which no parameter is free. Its columns are part of the same sweep."""
        view = copy.copy(self)
        view._free = {}
        return view

    def nearby(self) -> "Bindings":
        """The points, and each with its free parameters moved a little towards 0, or off it."""
        is_free = np.array([parameter in self._free for parameter in self._places])
        steps = NEARBY * is_free * np.random.default_rng(0).uniform(0.5, 1, len(is_free))
        moved = self._values - np.where(self._values > NEARBY, steps, -steps)
        both = Bindings(list(self._places), np.concatenate([self._values, moved]))
        both.indices = self.indices
        return both

    def is_free(self, parameters: Iterable[Any]) -> bool:
        """Whether any of a gate's parameters holds a free one."""
        return any(symbol in self._free for symbol in self._symbols(parameters))

    def is_swept(self, parameters: Iterable[Any]) -> bool:
        """Whether any of a gate's parameters differs between the points."""
        return any(
            self._varies[self._place(symbol)] or symbol in self._free
            for symbol in self._symbols(parameters)
        )

    def at(self, parameter: Any, point: int) -> Angle:
        """Its value at one point."""
        if not isinstance(parameter, ParameterExpression):
            return Angle(float(parameter))
        value, _ = evaluate(parameter, lambda symbol: self._ball(symbol, point))
        return Angle(float(value.value.real), FIXED, _error_of(parameter, value))

    def largest(self, angle: Angle) -> float:
        """A bound on its modulus at every point."""
        column = 1.0 if angle.column == FIXED else float(np.abs(self._columns[angle.column]).max())
        return abs(angle.factor) * column + angle.error

    def angle(self, parameter: Any) -> Angle:
        """Its value at every point."""
        if isinstance(parameter, Angle):
            return parameter
        if isinstance(parameter, Parameter) and parameter not in self.indices:
            return self._itself(parameter)
        if not self.is_swept([parameter]):
            return self.at(parameter, 0)
        if len(parameter.parameters) == 1 and is_multiple(parameter):
            own = self._itself(*parameter.parameters)
            factor, _ = evaluate(parameter, lambda _: ONE)
            error = _error_of(parameter, factor) * self.largest(own)
            return Angle(float(factor.value.real), own.column, error)
        check_stopped()
        value, slopes = evaluate(parameter, self._ball, self._free)
        error = _error_of(parameter, value)
        return Angle(1.0, self._append(value.value.real, slopes, parameter), error)

    def change_of(self, parameter: ParameterExpression) -> Angle:
        """An angle of 0 that has the derivatives of `parameter`."""
        _, slopes = evaluate(parameter, self._ball, self._free)
        return Angle(1.0, self._append(np.zeros(self.points), slopes, parameter))

    def _symbols(self, parameters: Iterable[Any]) -> Iterator[Parameter]:
        for parameter in parameters:
            if isinstance(parameter, ParameterExpression):
                yield from (symbol for symbol in parameter.parameters if symbol not in self.indices)

    def _place(self, symbol: Parameter) -> int:
        place = self._places.get(symbol)
        if place is None:
            raise ValueError(
                f"A gate's definition holds the parameter {symbol.name!r}, which is not one of the "
                "circuit's. List it in the gate's params, or bind it."
            )
        return place

    def _ball(self, symbol: Parameter, points: int | slice = slice(None)) -> Ball:
        if symbol in self.indices:
            return Ball.of(self.indices[symbol])
        return Ball(self._values[points, self._place(symbol)])

    def _itself(self, symbol: Parameter) -> Angle:
        place, is_free = key = self._place(symbol), symbol in self._free
        if not (is_free or self._varies[place]):
            return Angle(self._values.item(0, place))
        if key not in self._shared:
            slopes = {symbol: ONE} if is_free else {}
            self._shared[key] = self._append(self._values[:, place], slopes, symbol)
        return Angle(1.0, self._shared[key])

    def _append(
        self, column: np.ndarray, slopes: dict[Parameter, Ball], expression: ParameterExpression
    ) -> int:
        for symbol, slope in slopes.items():
            if slope is not ONE and not np.isfinite(abs(slope.value) + slope.radius).all():
                raise ValueError(
                    f"The angle {expression} has no derivative by {symbol.name!r} here, or is "
                    "within rounding of such a point. Move that parameter's value."
                )
            self._slopes.append((len(self._columns), self._free[symbol], slope))
        self._columns.append(column)
        if self.points * len(self._columns) > MAX_ANGLES:
            raise BudgetExceededError(
                f"The sweep has {self.points:,} points of {len(self._columns):,} or more distinct "
                f"angles, and the limit is {MAX_ANGLES:,} in all. Split it into several pubs.",
                self.points * len(self._columns),
            )
        return len(self._columns) - 1


NO_BINDINGS = Bindings([], None)


def _error_of(expression: ParameterExpression, found: Ball) -> float:
    """The largest error of an angle's values, which have to be finite and real."""
    value, radius = found.value, found.radius
    if not (isinstance(value, float) and math.isfinite(value)):
        wrong = np.extract(~np.isfinite(value) | (abs(value.imag) > radius), value)
        if wrong.size:
            raise ValueError(
                f"The angle {expression} is {wrong[0]} here, and not a finite real number."
            )
        radius = np.max(radius)
    if not math.isfinite(radius):
        raise UnsupportedError(
            f"The rounding of the angle {expression} has no bound here: it is too near a pole or "
            "a branch cut. Call assign_parameters first, to accept Qiskit's value for it."
        )
    return float(radius)
