"""From the free parameters of a program to the arguments of its operations, with derivatives."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from strawberryfields.parameters import FreeParameter

from additive_core.checks import finite_array, real_number
from additive_core.errors import UnsupportedError
from sf_additive.model.network.point import Point
from sf_additive.plugin.translation import parameters

# `{name or parameter: value}`, or the values in the order of the names.
Values = Mapping[Any, float] | Sequence[float] | np.ndarray


class Expressions:
    """Expressions of one form, such as w·x for any two parameters, are compiled together."""

    def __init__(self, names: Sequence[str], expressions: Sequence[sympy.Expr]) -> None:
        self.names, self._count = tuple(names), len(expressions)
        position = {name: i for i, name in enumerate(names)}
        plain: list[tuple[int, int]] = []
        self._compound: list[tuple[int, sympy.Expr, list[int]]] = []
        for slot, expression in enumerate(expressions):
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
                self._compound.append((slot, form, used))
        self._slots, self._sources = np.array(plain, np.intp).reshape(-1, 2).T

    def vector(self, given: Values) -> np.ndarray:
        """The parameters in the order of `names`, from what a user gives."""
        if isinstance(given, Mapping):
            named = {getattr(key, "name", key): value for key, value in given.items()}
            for name in named.keys() - set(self.names):
                raise ValueError(f"The program has no free parameter {name!r}.")
            for name in set(self.names) - named.keys():
                raise ValueError(f"No value is given for the free parameter {name!r}.")
            return np.array([real_number(named[name], f"Parameter {name}") for name in self.names])
        vector = np.atleast_1d(finite_array(given, "x", real=True))
        if vector.shape != (len(self.names),):
            raise ValueError(
                f"x must hold one number for each of the {len(self.names)} free parameters, and "
                f"has the shape {vector.shape}."
            )
        return vector

    def arguments(self, x: np.ndarray) -> np.ndarray:
        """The value of each expression, rounded once."""
        values = np.empty(self._count)
        values[self._slots] = x[self._sources]
        for slot, form, used in self._compound:
            values[slot] = self._evaluated(form, form, used, x)
        return values

    def point(self, x: np.ndarray) -> Point:
        """The arguments with their derivatives."""
        arguments = self.arguments(x)
        more = [
            (slot, source, self._evaluated(derivative, form, used, x))
            for slot, form, used in self._compound
            for source, derivative in zip(used, _derivatives(form, len(used)), strict=True)
        ]
        rows, columns, slopes = np.array(more).reshape(-1, 3).T
        places = (
            np.append(self._slots, rows.astype(int)),
            np.append(self._sources, columns.astype(int)),
        )
        entries = np.append(np.ones(self._slots.size), slopes)
        return Point(x.size, arguments, 0 * arguments, *places, entries)

    def _evaluated(self, wanted: Any, form: Any, used: list[int], x: np.ndarray) -> float:
        try:
            value = complex(parameters.precisely(wanted, _blanks(len(used)), x[used].tolist()))
        except (ArithmeticError, NameError, NotImplementedError, TypeError, ValueError):
            value = complex(math.nan)
        if math.isfinite(value.real) and abs(value.imag) <= 1e-15 * abs(value.real):
            return value.real
        names = [sympy.Symbol(self.names[i]) for i in used]
        shown = form.xreplace(dict(zip(_blanks(len(used)), names, strict=True)))
        where = ", ".join(f"{self.names[i]}={x[i]:g}" for i in used)
        missing = "value" if wanted is form else "derivative"
        raise ValueError(f"The expression {shown} has no finite real {missing} at {where}.")


@functools.cache
def _blanks(count: int) -> tuple[sympy.Symbol, ...]:
    return tuple(sympy.Symbol(f"blank_{i}", real=True) for i in range(count))


@functools.lru_cache(maxsize=4096)
def _derivatives(form: sympy.Expr, count: int) -> list[sympy.Expr]:
    """At a kink they divide by zero, since there is no derivative."""
    if form.has(sympy.Piecewise, sympy.sign, sympy.Heaviside):
        raise UnsupportedError("An expression with a jump or a case distinction has no derivative.")
    return [
        form.diff(blank)
        .replace(sympy.sign, lambda a: a / sympy.Abs(a))
        .replace(sympy.Heaviside, lambda a, *_: (1 + a / sympy.Abs(a)) / 2)
        for blank in _blanks(count)
    ]
