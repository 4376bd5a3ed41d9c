"""The derivatives of a parameter expression, in the ball arithmetic of `expressions`."""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.parameterexpression import OpCode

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
    with np.errstate(all="ignore"):
        return _dual(expression, value_of, free).slopes


def _dual(operand: Any, value_of: Callable[[Parameter], Any], free: Container[Parameter]) -> _Dual:
    if isinstance(operand, Parameter) or not isinstance(operand, ParameterExpression):
        is_free = isinstance(operand, Parameter) and operand in free
        return _Dual(ball_of(operand, value_of), {operand: ONE} if is_free else {})
    stack: list[_Dual] = []
    for step in operand._qpy_replay:
        stack += (_dual(x, value_of, free) for x in (step.lhs, step.rhs) if x is not None)
        code = int(step.op)
        if code in UNARY:
            a, slopes = stack.pop()
            value = UNARY[code](a)
            stack.append(_Dual(value, {p: _RULES[code](a, value, d) for p, d in slopes.items()}))
        else:
            right, left = stack.pop(), stack.pop()
            if code in _SWAPPED:
                code, left, right = _SWAPPED[code], right, left
            stack.append(_binary(code, left, right))
    return stack.pop()


def _binary(code: int, left: _Dual, right: _Dual) -> _Dual:
    a, b = left.ball, right.ball
    value = BINARY[code](a, b)
    by_left, by_right = _PARTIALS[code]
    slopes = {p: by_left(a, b, value, d) for p, d in left.slopes.items()}
    for parameter, d in right.slopes.items():
        slope = by_right(a, b, value, d)
        slopes[parameter] = add(slopes[parameter], slope) if parameter in slopes else slope
    return _Dual(value, slopes)


def _of(code: OpCode, a: Ball) -> Ball:
    return UNARY[int(code)](a)


def _negated(a: Ball) -> Ball:
    return Ball(-a.value, a.radius)


def _arcsine_slope(a: Ball, d: Ball) -> Ball:
    return divide(d, power(multiply(subtract(ONE, a), add(ONE, a)), Ball(0.5)))


def _modulus_slope(a: Ball, value: Ball, d: Ball) -> Ball:
    product = multiply(_of(OpCode.CONJ, a), d)
    return divide(Ball(product.value.real, product.radius), value)


def _less_one(b: Ball) -> Ball:
    """A whole exponent stays exact, which a negative base needs."""
    lowered = subtract(b, ONE)
    is_whole = (b.radius == 0) & (b.value.real % 1 == 0) & (abs(b.value) < 2.0**53)
    return Ball(lowered.value, np.where(is_whole, 0.0, lowered.radius))


# From the operand, the result and the operand's slope, to the result's slope.
_RULES: dict[int, Callable[[Ball, Ball, Ball], Ball]] = {
    int(OpCode.SIN): lambda a, value, d: multiply(_of(OpCode.COS, a), d),
    int(OpCode.COS): lambda a, value, d: multiply(_negated(_of(OpCode.SIN, a)), d),
    int(OpCode.TAN): lambda a, value, d: multiply(add(ONE, multiply(value, value)), d),
    int(OpCode.ASIN): lambda a, value, d: _arcsine_slope(a, d),
    int(OpCode.ACOS): lambda a, value, d: _arcsine_slope(a, _negated(d)),
    int(OpCode.ATAN): lambda a, value, d: divide(d, add(ONE, multiply(a, a))),
    int(OpCode.SIGN): lambda a, value, d: divide(multiply(ZERO, d), a),  # None at the jump.
    int(OpCode.EXP): lambda a, value, d: multiply(value, d),
    int(OpCode.LOG): lambda a, value, d: divide(d, a),
    int(OpCode.ABS): _modulus_slope,
    int(OpCode.CONJ): lambda a, value, d: _of(OpCode.CONJ, d),
}
# The same with two operands, for a slope of the left one and of the right one.
_Partial = Callable[[Ball, Ball, Ball, Ball], Ball]
_PARTIALS: dict[int, tuple[_Partial, _Partial]] = {
    int(OpCode.ADD): (lambda a, b, value, d: d, lambda a, b, value, d: d),
    int(OpCode.SUB): (lambda a, b, value, d: d, lambda a, b, value, d: _negated(d)),
    int(OpCode.MUL): (lambda a, b, value, d: multiply(b, d), lambda a, b, value, d: multiply(a, d)),
    int(OpCode.DIV): (
        lambda a, b, value, d: divide(d, b),
        lambda a, b, value, d: divide(multiply(_negated(value), d), b),
    ),
    int(OpCode.POW): (
        lambda a, b, value, d: multiply(multiply(b, power(a, _less_one(b))), d),
        lambda a, b, value, d: multiply(multiply(value, log(a)), d),
    ),
}
_SWAPPED = {
    int(OpCode.RSUB): int(OpCode.SUB),
    int(OpCode.RDIV): int(OpCode.DIV),
    int(OpCode.RPOW): int(OpCode.POW),
}
