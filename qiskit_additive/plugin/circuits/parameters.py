"""Gate parameters and their derivatives, in ball arithmetic, at every point of a sweep at once.

Cancellation can leave an angle with far fewer correct digits than its size suggests, so every
operation passes on the radii of its operands and adds its own rounding.
"""

import contextlib
import copy
import dataclasses
import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED, FreeCircuit, QubitCircuit
from qiskit_additive.plugin.versions import VERSION

# Covers complex products and quotients, and NumPy's functions, which are within 4 ulp.
ROUNDING = 8 * UNIT_ROUNDOFF
UNDERFLOW = 1e-320
# Half a gigabyte of them.
MAX_ANGLES = 2**26
# How far `nearby` moves a parameter.
NEARBY = 2.0**-10


class Op(enum.IntEnum):
    """Numbered as in the QPY format. Those with an R take their operands in reverse."""

    ADD, SUB, MUL, DIV, POW = range(5)
    SIN, COS, TAN, ASIN, ACOS, EXP, LOG, SIGN = range(5, 13)
    GRAD, CONJ, SUBSTITUTE, ABS, ATAN = range(13, 18)
    RSUB, RDIV, RPOW = range(18, 21)


Token: TypeAlias = Op | Parameter | complex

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
        op = Op(int(step.op))
        if op is Op.SUBSTITUTE:  # Before Qiskit 2.2, binding is one more step.
            stack = [[t for old in c for t in _postfix(step.binds.get(old, old))] for c in stack]
            continue
        operands = [step.rhs, step.lhs] if op in _BINARY else [step.lhs]
        if op is Op.GRAD or sum(operand is None for operand in operands) > len(stack):
            return []
        *right, code = [stack.pop() if x is None else _postfix(x) for x in operands]
        code += (*itertools.chain(*right), op)
        stack.append(code)
    return stack[0] if len(stack) == 1 else []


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
        self, parameters: Sequence[Parameter], values: np.ndarray, free: Sequence[Parameter] = ()
    ) -> None:
        if not np.isfinite(values).all():
            raise ValueError("parameter_values has entries that are NaN or infinite.")
        self.points = len(values)
        self.indices: dict[Parameter, int] = {}
        self._values = values
        self._places = {parameter: i for i, parameter in enumerate(parameters)}
        self.free = {parameter: i for i, parameter in enumerate(free)}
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
        return FreeCircuit(circuit, columns, parameters, slopes, radii, len(self.free))

    def held(self) -> "Bindings":
        """A view in which no parameter is free. Its columns are part of the same sweep."""
        view = copy.copy(self)
        view.free = {}
        return view

    def nearby(self) -> "Bindings":
        """The points, and each with its free parameters moved a little towards 0, or off it."""
        is_free = np.array([parameter in self.free for parameter in self._places])
        steps = NEARBY * is_free * np.random.default_rng(0).uniform(0.5, 1, len(is_free))
        moved = self._values - np.where(self._values > NEARBY, steps, -steps)
        both = Bindings(list(self._places), np.concatenate([self._values, moved]))
        both.indices = self.indices
        return both

    def is_free(self, parameters: Iterable[Any]) -> bool:
        """Whether any of a gate's parameters holds a free one."""
        return any(symbol in self.free for symbol in self._symbols(parameters))

    def is_swept(self, parameters: Iterable[Any]) -> bool:
        """Whether any of a gate's parameters differs between the points."""
        return any(
            self._varies[self._place(symbol)] or symbol in self.free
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
        value, slopes = evaluate(parameter, self._ball, self.free)
        error = _error_of(parameter, value)
        return Angle(1.0, self._append(value.value.real, slopes, parameter), error)

    def change_of(self, parameter: ParameterExpression) -> Angle:
        """An angle of 0 that has the derivatives of `parameter`."""
        _, slopes = evaluate(parameter, self._ball, self.free)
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
        place, is_free = key = self._place(symbol), symbol in self.free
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
            self._slopes.append((len(self._columns), self.free[symbol], slope))
        self._columns.append(column)
        if self.points * len(self._columns) > MAX_ANGLES:
            raise BudgetExceededError(
                f"The sweep has {self.points:,} points of {len(self._columns):,} or more distinct "
                f"angles, and the limit is {MAX_ANGLES:,} in all. Split it into several pubs.",
                self.points * len(self._columns),
            )
        return len(self._columns) - 1


NO_BINDINGS = Bindings([], np.empty((1, 0)))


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
