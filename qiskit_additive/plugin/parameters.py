"""Gate parameters as numbers, at every point of a sweep at once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

FEW_POINTS = 4


class Bindings:
    """The values, of shape (points, parameters), of a circuit's `parameters`."""

    def __init__(self, parameters: Sequence[Parameter], values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise ValueError("parameter_values has entries that are NaN or infinite.")
        self.points = len(values)
        self._values = values
        self._columns = {parameter.name: i for i, parameter in enumerate(parameters)}

    def evaluate(self, parameter: Any) -> Any:
        """A float, or an array with an entry for each point."""
        if isinstance(parameter, Parameter):
            return self._values[:, self._columns[parameter.name]]
        if not isinstance(parameter, ParameterExpression):
            return float(parameter)
        symbols = list(parameter.parameters)
        if not symbols:
            return _real(parameter.numeric(), parameter)
        values = self._values[:, [self._columns[symbol.name] for symbol in symbols]]
        if self.points > FEW_POINTS and (slopes := _slopes(parameter, symbols)) is not None:
            return _bound(parameter, symbols, [0.0] * len(symbols)) + values @ slopes
        return np.array([_bound(parameter, symbols, point) for point in values.tolist()])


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
