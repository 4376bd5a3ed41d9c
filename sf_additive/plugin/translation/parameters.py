"""The values of an operation's parameters, which may be free, measured or expressions of both."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import mpmath
import numpy as np
import sympy
from strawberryfields.parameters import FreeParameter, MeasuredParameter
from sympy.printing.pycode import MpmathPrinter

from additive_core.checks import real_number

# The last outcomes of each register that has been measured.
Outcomes = Mapping[int, np.ndarray]

# SymPy multiplies c·(a − b) out, which cancels digits that the user's expression did not.
_PRECISE = mpmath.MPContext()
_PRECISE.dps = 80


def evaluate(parameter: Any, outcomes: Outcomes) -> Any:
    """As `par_evaluate`, which would compile an expression anew on every call.

    An expression of floats is rounded only once, at the end.
    """
    if isinstance(parameter, np.ndarray) and parameter.dtype == object and parameter.ndim:
        return np.array([evaluate(entry, outcomes) for entry in parameter])
    if not isinstance(parameter, sympy.Basic):
        return parameter
    if isinstance(parameter, MeasuredParameter) and parameter.regref.ind in outcomes:
        return outcomes[parameter.regref.ind][0].item()
    if isinstance(parameter, FreeParameter | MeasuredParameter):
        return parameter._eval_evalf(None)
    symbols = tuple(sorted(parameter.atoms(FreeParameter, MeasuredParameter), key=str))
    if not symbols:
        return complex(parameter)
    values = [evaluate(symbol, outcomes) for symbol in symbols]
    if all(isinstance(value, int | float | complex) for value in values):
        with contextlib.suppress(ArithmeticError, NameError, NotImplementedError, TypeError):
            value = precisely(parameter, symbols, values)
            if isinstance(value, _PRECISE.mpc):
                return complex(value)
            is_whole = all(isinstance(each, int) for each in values) and _PRECISE.isint(value)
            return int(value) if is_whole else float(value)
    return _compiled(parameter, symbols)(*values)


def precisely(
    expression: sympy.Basic, symbols: tuple[sympy.Symbol, ...], values: Sequence[complex]
) -> Any:
    """The value of an expression to 80 digits."""
    return _compiled_precisely(expression, symbols)(*map(_PRECISE.convert, values))


def real(value: object, name: str) -> float:
    """A finite real number, also from an array of one or from a complex number that is real."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, complex | np.complexfloating):
        value = complex(value)
        if abs(value.imag) > 1e-15 * abs(value.real):
            raise ValueError(f"{name} must be real, not {value}. Give a modulus and a phase.")
        value = value.real
    return real_number(value, name)


@functools.lru_cache(maxsize=4096)
def _compiled_precisely(expression: sympy.Basic, symbols: tuple[sympy.Symbol, ...]) -> Any:
    printer = MpmathPrinter({"fully_qualified_modules": False, "allow_unknown_functions": True})
    return sympy.lambdify(symbols, expression, [_precise_names()], printer, dummify=True)


@functools.cache
def _precise_names() -> dict[str, Any]:
    return {name: getattr(_PRECISE, name) for name in dir(_PRECISE) if not name.startswith("_")}


@functools.lru_cache(maxsize=4096)
def _compiled(expression: sympy.Basic, symbols: tuple[sympy.Symbol, ...]) -> Any:
    return sympy.lambdify(symbols, expression, "numpy", dummify=True)
