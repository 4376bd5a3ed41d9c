"""Parameter expressions and their derivatives, in ball arithmetic.

Cancellation can leave an angle with far fewer correct digits than its size suggests, so every
operation passes on the radii of its operands and adds its own rounding.
"""

import contextlib
import dataclasses
import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Container
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.plugin.versions import VERSION

# Covers complex products and quotients, and NumPy's functions, which are within 4 ulp.
ROUNDING = 8 * UNIT_ROUNDOFF
UNDERFLOW = 1e-320


class Op(enum.IntEnum):
    """Numbered as in the QPY format. Those with an R take their operands in reverse."""

    ADD, SUB, MUL, DIV, POW = range(5)
    SIN, COS, TAN, ASIN, ACOS, EXP, LOG, SIGN = range(5, 13)
    GRAD, CONJ, SUBSTITUTE, ABS, ATAN = range(13, 18)
    RSUB, RDIV, RPOW = range(18, 21)


Token: TypeAlias = Op | Parameter | complex

_OPS = tuple(Op)
_BINARY = {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.POW, Op.RSUB, Op.RDIV, Op.RPOW}


def _postfix(operand: Any) -> list[Token]:
    """An expression as postfix code, on every Qiskit. `GRAD` and `SUBSTITUTE` are gone."""
    if isinstance(operand, Parameter) or not isinstance(operand, ParameterExpression):
        return [operand]
    code = _replayed(operand)
    if code:
        return code
    # Before Qiskit 2.4, a number or a lone symbol leaves no record.
    with contextlib.suppress(TypeError):
        return [operand.numeric(strict=False) if VERSION >= (2, 2) else operand.numeric()]
    for symbol in operand.parameters:
        if operand == symbol:
            return [symbol]
    raise UnsupportedError(
        f"This Qiskit keeps no record of how the angle {operand} is computed, so its rounding has "
        "no bound. Simplify the expression, bind it, or upgrade to Qiskit 2.6."
    )


def _replayed(expression: ParameterExpression) -> list[Token]:
    """Empty if the replay, Qiskit's only view of an expression's structure, has a gap.

    From 2.2 to 2.5, it may hold a constant both folded and spelt out, which counts as one too.
    """
    stack: list[list[Token]] = []
    for step in expression._qpy_replay:
        op = _OPS[int(step.op)]
        if op is Op.SUBSTITUTE:  # Before Qiskit 2.2, binding is one more step.
            stack = [[new for old in c for new in _postfix(_bound(old, step.binds))] for c in stack]
            continue
        operands = [step.rhs, step.lhs] if op in _BINARY else [step.lhs]
        if op is Op.GRAD or sum(operand is None for operand in operands) > len(stack):
            return []
        *right, code = [stack.pop() if x is None else _postfix(x) for x in operands]
        code += (*itertools.chain(*right), op)
        stack.append(code)
    return stack[0] if len(stack) == 1 else []


def _bound(token: Token, values: dict[Parameter, Any]) -> Any:
    return values.get(token, token) if isinstance(token, Parameter) else token


@dataclasses.dataclass(slots=True)
class Ball:
    """A value, and a radius that holds the exact one. Either may be an array over a sweep."""

    value: np.ndarray
    radius: np.ndarray | float = 0.0

    @classmethod
    def of(cls, number: complex) -> "Ball":
        """The nearest double to a number, which a large integer is not."""
        value = number if number.imag else float(number.real)
        return cls(np.asarray(value), 0.0 if value == number else UNIT_ROUNDOFF * abs(value))

    def __neg__(self) -> "Ball":
        return Ball(-self.value, self.radius)

    def __add__(self, other: "Ball") -> "Ball":
        value, radius = self.value + other.value, self.radius + other.radius
        return Ball(value, radius * (1 + ROUNDING) + UNIT_ROUNDOFF * abs(value))

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    def __mul__(self, other: "Ball") -> "Ball":
        radius = abs(self.value) * other.radius + (abs(other.value) + other.radius) * self.radius
        return _rounded(self.value * other.value, radius)

    def __truediv__(self, other: "Ball") -> "Ball":
        value, least = self.value / other.value, np.maximum(abs(other.value) - other.radius, 0.0)
        return _rounded(value, (self.radius + abs(value) * other.radius) / least)

    def __pow__(self, other: "Ball") -> "Ball":
        if np.iscomplexobj(self.value) or np.iscomplexobj(other.value):
            return _exp(other * _log(self))
        # On either side of 0, a power is monotone in its base and in its exponent.
        low, high = _ends(self)
        low = np.where(_is_whole(other) | (self.value < 0), low, np.maximum(low, 0.0))
        extremes = [x**y for x in (low, high, np.clip(0.0, low, high)) for y in _ends(other)]
        return _spanning(self.value**other.value, extremes)


ZERO, ONE = Ball.of(0), Ball.of(1)


def evaluate(
    expression: ParameterExpression,
    value_of: Callable[[Parameter], Ball],
    free: Container[Parameter] = (),
) -> tuple[Ball, dict[Parameter, Ball]]:
    """Its value, and its slope by each `free` parameter: NaN or infinite where there is none."""
    stack: list[tuple[Ball, dict[Parameter, Ball]]] = []
    with np.errstate(all="ignore"):
        for token in _postfix(expression):
            if isinstance(token, Parameter):
                stack.append((value_of(token), {token: ONE} if token in free else {}))
            elif not isinstance(token, Op):
                stack.append((Ball.of(token), {}))
            else:
                function, *rules = _OPERATIONS[_REVERSED.get(token, token)]
                taken = [stack.pop() for _ in rules][:: 1 if token in _REVERSED else -1]
                operands = [operand for operand, _ in taken]
                value, slopes = function(*operands), dict[Parameter, Ball]()
                for rule, (_, own) in zip(rules, taken, strict=True):
                    for symbol, d in own.items():
                        slope = rule(*operands, value, d)
                        slopes[symbol] = slopes[symbol] + slope if symbol in slopes else slope
                stack.append((value, slopes))
    return stack.pop()


def is_multiple(expression: ParameterExpression) -> bool:
    """Whether it is a number times one parameter."""
    *operands, op = _postfix(expression)
    is_symbol = [isinstance(operand, Parameter) for operand in operands]
    if len(operands) != 2 or sum(is_symbol) != 1:
        return False
    return op is Op.MUL or (op is Op.DIV and is_symbol[0])


def _rounded(value: np.ndarray, radius: np.ndarray | float) -> Ball:
    return Ball(value, radius * (1 + ROUNDING) + ROUNDING * abs(value) + UNDERFLOW)


def _is_whole(a: Ball) -> np.ndarray:
    return np.asarray((a.radius == 0) & (a.value.real % 1 == 0))


def _ends(a: Ball) -> tuple[np.ndarray, np.ndarray]:
    reach = np.where(a.radius, a.radius + ROUNDING * (abs(a.value) + a.radius), 0.0)
    return a.value - reach, a.value + reach


def _spanning(value: np.ndarray, extremes: list[np.ndarray]) -> Ball:
    radius = functools.reduce(np.maximum, [abs(x - value) + ROUNDING * abs(x) for x in extremes])
    return _rounded(value, radius)


def _monotone(function: np.ufunc, a: Ball, limit: float = math.inf) -> Ball:
    """A function that rises or falls between −`limit` and `limit`."""
    if np.iscomplexobj(a.value):
        return Ball(function(a.value), math.inf)
    return _spanning(function(a.value), [function(np.clip(x, -limit, limit)) for x in _ends(a)])


def _wave(function: np.ufunc, a: Ball) -> Ball:
    """The slope of sin or cos at z is at most cosh Im z."""
    height = abs(a.value.imag) + a.radius if np.iscomplexobj(a.value) else 0.0
    return _rounded(function(a.value), np.cosh(height) * a.radius)


def _exp(a: Ball) -> Ball:
    value = np.exp(a.value)
    return _rounded(value, (abs(value) + UNDERFLOW) * np.expm1(a.radius))


def _log(a: Ball) -> Ball:
    to_cut = np.where(a.value.real > 0, abs(a.value), abs(a.value.imag))
    slope = np.where(a.radius, 1 / np.maximum(to_cut - a.radius, 0.0), 0.0)
    return _rounded(np.log(a.value), slope * a.radius + ROUNDING * np.iscomplexobj(a.value))


def _conjugate(a: Ball) -> Ball:
    return Ball(a.value.conjugate(), a.radius)


def _modulus_slope(a: Ball, value: Ball, d: Ball) -> Ball:
    product = _conjugate(a) * d
    return Ball(product.value.real, product.radius) / value


def _arcsine_slope(a: Ball, value: Ball, d: Ball) -> Ball:
    return d / ((ONE - a) * (ONE + a)) ** Ball.of(0.5)


def _base_slope(a: Ball, b: Ball, value: Ball, d: Ball) -> Ball:
    """A whole exponent stays exact when it is lowered, which a negative base needs."""
    lowered = b - ONE
    lowered.radius = np.where(_is_whole(b) & (abs(b.value) < 2.0**53), 0.0, lowered.radius)
    return b * a**lowered * d


# Each function, and then a rule for each operand. From the operands, the function's value v and
# that operand's slope d, the rule gives its part of the function's slope.
_OPERATIONS: dict[Op, tuple[Callable[..., Ball], ...]] = {
    Op.ADD: (operator.add, lambda a, b, v, d: d, lambda a, b, v, d: d),
    Op.SUB: (operator.sub, lambda a, b, v, d: d, lambda a, b, v, d: -d),
    Op.MUL: (operator.mul, lambda a, b, v, d: b * d, lambda a, b, v, d: a * d),
    Op.DIV: (operator.truediv, lambda a, b, v, d: d / b, lambda a, b, v, d: -v * d / b),
    Op.POW: (operator.pow, _base_slope, lambda a, b, v, d: v * _log(a) * d),
    Op.SIN: (lambda a: _wave(np.sin, a), lambda a, v, d: _wave(np.cos, a) * d),
    Op.COS: (lambda a: _wave(np.cos, a), lambda a, v, d: -_wave(np.sin, a) * d),
    Op.TAN: (lambda a: _wave(np.sin, a) / _wave(np.cos, a), lambda a, v, d: (ONE + v * v) * d),
    Op.ASIN: (lambda a: _monotone(np.arcsin, a, 1), _arcsine_slope),
    Op.ACOS: (lambda a: _monotone(np.arccos, a, 1), lambda a, v, d: _arcsine_slope(a, v, -d)),
    Op.ATAN: (lambda a: _monotone(np.arctan, a), lambda a, v, d: d / (ONE + a * a)),
    Op.SIGN: (lambda a: _monotone(np.sign, a), lambda a, v, d: ZERO * d / a),  # None at the jump.
    Op.EXP: (_exp, lambda a, v, d: v * d),
    Op.LOG: (_log, lambda a, v, d: d / a),
    Op.ABS: (lambda a: _rounded(abs(a.value), a.radius), _modulus_slope),
    Op.CONJ: (_conjugate, lambda a, v, d: _conjugate(d)),
}
_REVERSED = {Op.RSUB: Op.SUB, Op.RDIV: Op.DIV, Op.RPOW: Op.POW}
