"""Gate parameters as numbers, at every point of a sweep at once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from additive_core.errors import BudgetExceededError
from additive_core.threads import check_stopped
from qiskit_additive.model import FIXED

FEW_POINTS = 4
MAX_ANGLES = 2**26


class Bindings:
    """The values, of shape (points, parameters), of a circuit's `parameters`.

    An angle is a number times a column. Multiples of one parameter share theirs.
    """

    def __init__(self, parameters: Sequence[Parameter], values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise ValueError("parameter_values has entries that are NaN or infinite.")
        self.points = len(values)
        self._values = values
        self._places = {parameter.name: i for i, parameter in enumerate(parameters)}
        self._varies = (values != values[:1]).any(axis=0).tolist()
        self._first = values[0].tolist()
        self._columns: list[np.ndarray] = []
        self._shared: dict[int, int] = {}

    @property
    def sweep(self) -> np.ndarray:
        """The columns handed out so far, of shape (points, columns)."""
        return np.stack(self._columns, axis=1) if self._columns else np.empty((self.points, 0))

    def evaluate(self, parameter: Any) -> np.ndarray:
        """Its value at each point, or one value if they are all the same."""
        factor, column = self.split(parameter)
        return np.array([factor]) if column == FIXED else factor * self._columns[column]

    def split(self, parameter: Any) -> tuple[float, int]:
        """A number, and `FIXED` or the column that multiplies it."""
        if isinstance(parameter, Parameter):
            return self._multiple(1.0, self._places[parameter.name])
        if not isinstance(parameter, ParameterExpression):
            return float(parameter), FIXED
        symbols = list(parameter.parameters)
        places = [self._places[symbol.name] for symbol in symbols]
        if not any(self._varies[place] for place in places):
            return _bound(parameter, symbols, [self._first[place] for place in places]), FIXED
        if self.points > FEW_POINTS and (slopes := _slopes(parameter, symbols)) is not None:
            offset = _bound(parameter, symbols, [0.0] * len(symbols))
            if not offset and len(symbols) == 1:
                return self._multiple(float(slopes[0]), places[0])
            return 1.0, self._append(offset + self._values[:, places] @ slopes)
        check_stopped()
        points = self._values[:, places].tolist()
        return 1.0, self._append(np.array([_bound(parameter, symbols, p) for p in points]))

    def _multiple(self, factor: float, place: int) -> tuple[float, int]:
        if not self._varies[place]:
            return factor * self._first[place], FIXED
        if place not in self._shared:
            self._shared[place] = self._append(self._values[:, place])
        return factor, self._shared[place]

    def _append(self, column: np.ndarray) -> int:
        self._columns.append(column)
        if self.points * len(self._columns) > MAX_ANGLES:
            raise BudgetExceededError(
                f"The sweep has {self.points:,} points of {len(self._columns):,} or more distinct "
                f"angles, and the limit is {MAX_ANGLES:,} in all. Split it into several pubs.",
                self.points * len(self._columns),
            )
        return len(self._columns) - 1


def _slopes(expression: ParameterExpression, symbols: list[Parameter]) -> np.ndarray | None:
    """The gradient of an expression made only of sums and multiples."""
    # Any function or division could hide a step or a pole behind a constant gradient.
    text = str(expression)
    for name in sorted((symbol.name for symbol in symbols), key=len, reverse=True):
        text = text.replace(name, "1")
    if not set(text) <= set("0123456789.e+-*() ") or "**" in text:
        return None
    slopes = [expression.gradient(symbol) for symbol in symbols]
    return np.array(slopes) if all(isinstance(slope, int | float) for slope in slopes) else None


def _bound(expression: ParameterExpression, symbols: list[Parameter], point: list[float]) -> float:
    try:
        value = expression.bind_all(dict(zip(symbols, point, strict=True)))
    except (ZeroDivisionError, RuntimeError):
        value = math.nan
    return _real(value, expression)


def _real(value: complex, expression: ParameterExpression) -> float:
    if value.imag or not math.isfinite(value.real):
        raise ValueError(f"The angle {expression} is {value} here, and not a finite real number.")
    return float(value.real)
