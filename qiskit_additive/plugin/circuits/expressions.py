"""Parameter expressions in ball arithmetic: a value, and a radius that holds the exact one.

Cancellation can leave an angle with far fewer correct digits than its size suggests, so every
operation passes on the radii of its operands and adds its own rounding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.plugin.circuits.postfix import Op, postfix

# Covers complex products and quotients, and NumPy's functions, which are within 4 ulp.
ROUNDING = 8 * UNIT_ROUNDOFF
UNDERFLOW = 1e-320


class Ball(NamedTuple):
    """Numbers, or arrays with an entry for each point of a sweep."""

    value: Any
    radius: Any = 0.0


def evaluate(expression: ParameterExpression, value_of: Callable[[Parameter], Any]) -> Ball:
    """The value is NaN or infinite where the expression is undefined."""
    stack: list[Ball] = []
    with np.errstate(all="ignore"):
        for token in postfix(expression):
            if not isinstance(token, Op):
                stack.append(ball_of(token, value_of))
            elif token in UNARY:
                stack.append(UNARY[token](stack.pop()))
            else:
                right = stack.pop()
                stack.append(BINARY[token](stack.pop(), right))
    return stack.pop()


def is_multiple(expression: ParameterExpression) -> bool:
    """Whether it is a number times one parameter."""
    *operands, op = postfix(expression)
    is_symbol = [isinstance(operand, Parameter) for operand in operands]
    if len(operands) != 2 or sum(is_symbol) != 1:
        return False
    return op is Op.MUL or (op is Op.DIV and is_symbol[0])


def ball_of(operand: Any, value_of: Callable[[Parameter], Any]) -> Ball:
    """Of a parameter or a number."""
    if isinstance(operand, Parameter):
        return Ball(value_of(operand))
    if isinstance(operand, complex) and operand.imag:
        return Ball(operand)
    value = float(operand.real)
    return Ball(value, 0.0 if value == operand else UNIT_ROUNDOFF * abs(value))


def _rounded(value: Any, radius: Any) -> Ball:
    return Ball(value, radius * (1 + ROUNDING) + ROUNDING * abs(value) + UNDERFLOW)


def add(a: Ball, b: Ball) -> Ball:
    value = a.value + b.value
    return Ball(value, (a.radius + b.radius) * (1 + ROUNDING) + UNIT_ROUNDOFF * abs(value))


def subtract(a: Ball, b: Ball) -> Ball:
    return add(a, Ball(-b.value, b.radius))


def multiply(a: Ball, b: Ball) -> Ball:
    radius = abs(a.value) * b.radius + (abs(b.value) + b.radius) * a.radius
    return _rounded(a.value * b.value, radius)


def divide(a: Ball, b: Ball) -> Ball:
    value = np.divide(a.value, b.value)
    least = np.maximum(abs(b.value) - b.radius, 0.0)
    return _rounded(value, (a.radius + abs(value) * b.radius) / least)


def _ends(a: Ball) -> tuple[Any, Any]:
    reach = np.where(a.radius, a.radius + ROUNDING * (abs(a.value) + a.radius), 0.0)
    return a.value - reach, a.value + reach


def _spanning(value: Any, extremes: list[Any]) -> Ball:
    radius = functools.reduce(np.maximum, [abs(x - value) + ROUNDING * abs(x) for x in extremes])
    return _rounded(value, radius)


def power(a: Ball, b: Ball) -> Ball:
    if np.iscomplexobj(a.value) or np.iscomplexobj(b.value):
        return _exp(multiply(b, log(a)))
    # On either side of 0, a power is monotone in its base and in its exponent.
    low, high = _ends(a)
    is_whole = (b.radius == 0) & (b.value % 1 == 0)
    low = np.where(is_whole | (a.value < 0), low, np.maximum(low, 0.0))
    bases = low, high, np.clip(0.0, low, high)
    return _spanning(np.power(a.value, b.value), [np.power(x, y) for x in bases for y in _ends(b)])


def _monotone(function: Any, a: Ball, low: float = -math.inf, high: float = math.inf) -> Ball:
    if np.iscomplexobj(a.value):
        return Ball(function(a.value), math.inf)
    return _spanning(function(a.value), [function(np.clip(x, low, high)) for x in _ends(a)])


def _wave(function: Any, a: Ball) -> Ball:
    """The slope of sin or cos at z is at most cosh Im z."""
    height = abs(a.value.imag) + a.radius if np.iscomplexobj(a.value) else 0.0
    return _rounded(function(a.value), np.cosh(height) * a.radius)


def _exp(a: Ball) -> Ball:
    value = np.exp(a.value)
    return _rounded(value, (abs(value) + UNDERFLOW) * np.expm1(a.radius))


def log(a: Ball) -> Ball:
    to_cut = np.where(a.value.real > 0, abs(a.value), abs(a.value.imag))
    slope = np.where(a.radius, 1 / np.maximum(to_cut - a.radius, 0.0), 0.0)
    return _rounded(np.log(a.value), slope * a.radius + ROUNDING * np.iscomplexobj(a.value))


UNARY: dict[Op, Callable[[Ball], Ball]] = {
    Op.SIN: lambda a: _wave(np.sin, a),
    Op.COS: lambda a: _wave(np.cos, a),
    Op.TAN: lambda a: divide(_wave(np.sin, a), _wave(np.cos, a)),
    Op.ASIN: lambda a: _monotone(np.arcsin, a, -1, 1),
    Op.ACOS: lambda a: _monotone(np.arccos, a, -1, 1),
    Op.ATAN: lambda a: _monotone(np.arctan, a),
    Op.SIGN: lambda a: _monotone(np.sign, a),
    Op.EXP: _exp,
    Op.LOG: log,
    Op.ABS: lambda a: _rounded(abs(a.value), a.radius),
    Op.CONJ: lambda a: Ball(a.value.conjugate(), a.radius),
}
BINARY: dict[Op, Callable[[Ball, Ball], Ball]] = {
    Op.ADD: add,
    Op.SUB: subtract,
    Op.MUL: multiply,
    Op.DIV: divide,
    Op.POW: power,
    Op.RSUB: lambda a, b: subtract(b, a),
    Op.RDIV: lambda a, b: divide(b, a),
    Op.RPOW: lambda a, b: power(b, a),
}
