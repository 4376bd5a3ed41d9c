"""The derivatives of a parameter expression, in the ball arithmetic of `expressions`."""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from qiskit_additive.plugin.circuits.expressions import (
    BINARY,
    UNARY,
    Ball,
    add,
    ball_of,
    divide,
    log,
    multiply,
    power,
    subtract,
)
from qiskit_additive.plugin.circuits.postfix import Op, postfix

ZERO, ONE = Ball(0.0), Ball(1.0)


class _Dual(NamedTuple):
    ball: Ball
    slopes: dict[Parameter, Ball]


def slopes_of(
    expression: ParameterExpression,
    value_of: Callable[[Parameter], Any],
    free: Container[Parameter],
) -> dict[Parameter, Ball]:
    """By each of its `free` parameters. A slope is NaN or infinite where there is none."""
    stack: list[_Dual] = []
    with np.errstate(all="ignore"):
        for token in postfix(expression):
            if not isinstance(token, Op):
                is_free = isinstance(token, Parameter) and token in free
                stack.append(_Dual(ball_of(token, value_of), {token: ONE} if is_free else {}))
            elif token in UNARY:
                stack.append(_unary(token, *stack.pop()))
            else:
                right, left = stack.pop(), stack.pop()
                if token in _SWAPPED:
                    token, left, right = _SWAPPED[token], right, left
                stack.append(_binary(token, left, right))
    return stack.pop().slopes


def _unary(code: Op, a: Ball, slopes: dict[Parameter, Ball]) -> _Dual:
    value = UNARY[code](a)
    return _Dual(value, {p: _RULES[code](a, value, d) for p, d in slopes.items()})


def _binary(code: Op, left: _Dual, right: _Dual) -> _Dual:
    a, b = left.ball, right.ball
    value = BINARY[code](a, b)
    by_left, by_right = _PARTIALS[code]
    slopes = {p: by_left(a, b, value, d) for p, d in left.slopes.items()}
    for parameter, d in right.slopes.items():
        slope = by_right(a, b, value, d)
        slopes[parameter] = add(slopes[parameter], slope) if parameter in slopes else slope
    return _Dual(value, slopes)


def _negated(a: Ball) -> Ball:
    return Ball(-a.value, a.radius)


def _arcsine_slope(a: Ball, d: Ball) -> Ball:
    return divide(d, power(multiply(subtract(ONE, a), add(ONE, a)), Ball(0.5)))


def _modulus_slope(a: Ball, value: Ball, d: Ball) -> Ball:
    product = multiply(UNARY[Op.CONJ](a), d)
    return divide(Ball(product.value.real, product.radius), value)


def _less_one(b: Ball) -> Ball:
    """A whole exponent stays exact, which a negative base needs."""
    lowered = subtract(b, ONE)
    is_whole = (b.radius == 0) & (b.value.real % 1 == 0) & (abs(b.value) < 2.0**53)
    return Ball(lowered.value, np.where(is_whole, 0.0, lowered.radius))


# From the operand, the result and the operand's slope, to the result's slope.
_RULES: dict[Op, Callable[[Ball, Ball, Ball], Ball]] = {
    Op.SIN: lambda a, value, d: multiply(UNARY[Op.COS](a), d),
    Op.COS: lambda a, value, d: multiply(_negated(UNARY[Op.SIN](a)), d),
    Op.TAN: lambda a, value, d: multiply(add(ONE, multiply(value, value)), d),
    Op.ASIN: lambda a, value, d: _arcsine_slope(a, d),
    Op.ACOS: lambda a, value, d: _arcsine_slope(a, _negated(d)),
    Op.ATAN: lambda a, value, d: divide(d, add(ONE, multiply(a, a))),
    Op.SIGN: lambda a, value, d: divide(multiply(ZERO, d), a),  # None at the jump.
    Op.EXP: lambda a, value, d: multiply(value, d),
    Op.LOG: lambda a, value, d: divide(d, a),
    Op.ABS: _modulus_slope,
    Op.CONJ: lambda a, value, d: UNARY[Op.CONJ](d),
}
# The same with two operands, for a slope of the left one and of the right one.
_Partial = Callable[[Ball, Ball, Ball, Ball], Ball]
_PARTIALS: dict[Op, tuple[_Partial, _Partial]] = {
    Op.ADD: (lambda a, b, value, d: d, lambda a, b, value, d: d),
    Op.SUB: (lambda a, b, value, d: d, lambda a, b, value, d: _negated(d)),
    Op.MUL: (lambda a, b, value, d: multiply(b, d), lambda a, b, value, d: multiply(a, d)),
    Op.DIV: (
        lambda a, b, value, d: divide(d, b),
        lambda a, b, value, d: divide(multiply(_negated(value), d), b),
    ),
    Op.POW: (
        lambda a, b, value, d: multiply(multiply(b, power(a, _less_one(b))), d),
        lambda a, b, value, d: multiply(multiply(value, log(a)), d),
    ),
}
_SWAPPED = {
    Op.RSUB: Op.SUB,
    Op.RDIV: Op.DIV,
    Op.RPOW: Op.POW,
}
