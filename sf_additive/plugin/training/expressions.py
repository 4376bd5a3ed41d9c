"""From the free parameters of a program to the arguments of its gates, with derivatives."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import mpmath
import numpy as np
import sympy
from strawberryfields.parameters import FreeParameter

from additive_core.checks import finite_array, real_number
from additive_core.errors import UnsupportedError
from sf_additive.model.network.network import ParameterPoint
from sf_additive.plugin.translation import parameters

# `{name or parameter: value}`, or the values in the order of the names.
Values = Mapping[Any, float] | Sequence[float] | np.ndarray

# With these alone, an expression is smooth wherever it is finite.
_SMOOTH = sympy.Add, sympy.Mul, sympy.sin, sympy.cos, sympy.exp, sympy.sinh, sympy.cosh, sympy.tanh
# A relative step far below the spacing of doubles, and far above the precision of an expression.
_STEP = 2.0**-120
_PRECISION = 1e-70


def vector_of(given: Values, names: Sequence[str], label: str = "x") -> np.ndarray:
    """The values of some parameters in the order of their `names`, from what a user gives."""
    if isinstance(given, Mapping):
        named = {getattr(key, "name", key): value for key, value in given.items()}
        for name in named.keys() - set(names):
            raise ValueError(f"The program has no free parameter {name!r} for {label} to give.")
        for name in set(names) - named.keys():
            raise ValueError(f"No value is given in {label} for the free parameter {name!r}.")
        return np.array([real_number(named[name], f"Parameter {name}") for name in names])
    vector = np.atleast_1d(finite_array(given, label, real=True))
    if vector.shape != (len(names),):
        raise ValueError(
            f"{label} must hold one number for each of its {len(names)} free parameters, and has "
            f"the shape {vector.shape}."
        )
    return vector


class Expressions:
    """The expression of each argument, with whether it is an angle.

    Expressions of one form, such as w·x for any two parameters, are compiled together.
    """

    def __init__(
        self, names: Sequence[str], expressions: Sequence[tuple[sympy.Expr, bool]]
    ) -> None:
        self.names, self._count = tuple(names), len(expressions)
        position = {name: i for i, name in enumerate(names)}
        plain: list[tuple[int, int]] = []
        self._compound: list[tuple[int, sympy.Expr, list[int], bool]] = []
        for slot, (expression, is_angle) in enumerate(expressions):
            is_plain = isinstance(expression, FreeParameter)
            symbols = [expression] if is_plain else sorted(expression.free_symbols, key=str)
            for symbol in symbols:
                if not isinstance(symbol, FreeParameter) or symbol.name not in position:
                    raise UnsupportedError(
                        f"{symbol} is not a free parameter of this program. Make it with "
                        "prog.params; a measured parameter has no derivative."
                    )
            used = [position[symbol.name] for symbol in symbols]
            if is_plain:
                plain.append((slot, used[0]))
            else:
                form = expression.xreplace(dict(zip(symbols, _blanks(len(used)), strict=True)))
                self._compound.append((slot, form, used, is_angle))
        more = [(slot, source) for slot, _, used, _ in self._compound for source in used]
        self._slots, self._sources = np.array(plain + more, np.intp).reshape(-1, 2).T.copy()
        self._plain = len(plain)

    def arguments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each expression, and its round-off. An angle first loses its whole turns."""
        values, drift = np.zeros((2, self._count))
        values[self._slots[: self._plain]] = x[self._sources[: self._plain]]
        for slot, form, used, is_angle in self._compound:
            if (value := _real_value(form, x[used].tolist())) is None:
                self._refuse("finite real value", form, used, x)
            values[slot], drift[slot] = parameters.rounded(value, parameters.TURN * is_angle)
        return values, drift

    def point(self, x: np.ndarray) -> ParameterPoint:
        """The arguments, with their derivatives by the parameters."""
        (values, drift), slopes = self.arguments(x), np.ones(self._slots.size)
        slopes[self._plain :] = [
            self._slope(form, used, x, i)
            for _, form, used, _ in self._compound
            for i in range(len(used))
        ]
        return ParameterPoint(x.size, values, drift, self._slots, self._sources, slopes)

    def _slope(self, form: sympy.Expr, used: list[int], x: np.ndarray, index: int) -> float:
        """On a kink, a jump or a branch cut, a tiny step to one side belies the formula."""
        at, (derivative, moved) = x[used].tolist(), _derivative(form, len(used), index)
        if (slope := _real_value(derivative, at)) is None:
            self._refuse("derivative", form, used, x)
        for step in () if moved is None else (_STEP, -_STEP):
            step *= abs(at[index]) or 1.0
            here, there = _real_value(form, at) or 0.0, _real_value(moved, [*at, step])
            allowed = 1e-17 * (1 + abs(slope)) * abs(step) + _PRECISION * abs(here)
            if there is None or abs(there - here - slope * step) > allowed:
                self._refuse("derivative", form, used, x)
        return float(slope)

    def _refuse(self, missing: str, form: sympy.Expr, used: list[int], x: np.ndarray) -> NoReturn:
        names = [sympy.Symbol(self.names[i]) for i in used]
        shown = form.xreplace(dict(zip(_blanks(len(used)), names, strict=True)))
        where = ", ".join(f"{self.names[i]}={x[i]:g}" for i in used)
        raise ValueError(f"The expression {shown} has no {missing} at {where}.")


def _real_value(form: sympy.Expr, values: Sequence[float]) -> mpmath.mpf | None:
    """Its value, or None if that is not finite and real."""
    try:
        value = parameters.precisely(form, _blanks(len(values)), values)
        number = complex(value)
    except (ArithmeticError, NameError, NotImplementedError, TypeError, ValueError):
        return None
    is_real = math.isfinite(number.real) and abs(number.imag) <= 1e-15 * abs(number.real)
    return value.real if is_real else None


@functools.cache
def _blanks(count: int) -> tuple[sympy.Symbol, ...]:
    return tuple(sympy.Symbol(f"blank_{i}", real=True) for i in range(count))


@functools.lru_cache(maxsize=4096)
def _derivative(form: sympy.Expr, count: int, index: int) -> tuple[sympy.Expr, sympy.Expr | None]:
    """That by one blank. Unless the form is smooth, also the form with one more added to that."""
    if form.has(sympy.Piecewise, sympy.sign, sympy.Heaviside):
        raise UnsupportedError("An expression with a jump or a case distinction has no derivative.")
    blank, step = _blanks(count)[index], _blanks(count + 1)[-1]
    is_smooth = all(
        node.is_Atom or isinstance(node, _SMOOTH) or (node.is_Pow and node.exp.is_Integer)
        for node in sympy.preorder_traversal(form)
    )
    return form.diff(blank), None if is_smooth else form.xreplace({blank: blank + step})
