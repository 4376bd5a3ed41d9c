"""The values of an operation's parameters, which may be free, measured or expressions of both."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from strawberryfields.parameters import FreeParameter, MeasuredParameter

from additive_core.checks import real_number

# The last outcomes of each register index that has been measured.
Outcomes = Mapping[int, np.ndarray]


def evaluate(parameter: Any, outcomes: Outcomes) -> Any:
    """As `par_evaluate`, which would compile an expression anew on every call."""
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
    return _compiled(parameter, symbols)(*(evaluate(symbol, outcomes) for symbol in symbols))


def real(value: Any, name: str) -> float:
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
def _compiled(expression: Any, symbols: tuple[Any, ...]) -> Callable[..., Any]:
    return sympy.lambdify(symbols, expression, "numpy", dummify=True)
