"""The values of an operation's parameters, which may be free, measured or expressions of both."""

import cmath
import contextlib
import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mpmath
import numpy as np
import sympy
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter, MeasuredParameter
from sympy.printing.pycode import MpmathPrinter
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import finite_array, real_number, square_matrix, whole_number
from additive_core.errors import UnsupportedError
from sf_additive.model.states.fock import MAX_PHOTONS

MAX_SQUEEZING = 15.0
MAX_AMPLITUDE = 1e4

# The last outcomes of each register that has been measured.
Outcomes = Mapping[int, np.ndarray]

# SymPy multiplies c·(a − b) out, which cancels digits that the user's expression did not. With
# this many, the largest double still keeps 90 once its whole turns are gone.
_PRECISE = mpmath.MPContext()
_PRECISE.dps = 400
_PRECISE_NAMES = {name: getattr(_PRECISE, name) for name in dir(_PRECISE) if name[0] != "_"}
_JUMPS = (
    *(sympy.floor, sympy.ceiling, sympy.Mod, sympy.frac),
    *(sympy.sign, sympy.Heaviside, sympy.Piecewise),
)
# The period of an angle.
TURN = 2 * _PRECISE.pi


@dataclasses.dataclass(slots=True)
class Call:
    """An operation on optical modes. `place` names its command and registers, for errors."""

    op: ops.Operation
    modes: tuple[int, ...]
    outcomes: Outcomes
    place: Callable[[], str] = str

    @property
    def name(self) -> str:
        return type(self.op).__name__

    @property
    def mode(self) -> int:
        return self.modes[0]

    def value(self, index: int) -> Any:
        return evaluate(self.op.p[index], self.outcomes)

    def real(self, index: int, name: str, low: float = -math.inf, high: float = math.inf) -> float:
        value = self.op.p[index]
        if not (isinstance(value, float) and math.isfinite(value)):
            value = real(self.value(index), f"{name} of {self.name}")
        if not low <= value <= high:
            raise ValueError(f"{name} of {self.name} must lie in [{low:g}, {high:g}], not {value}.")
        return value

    def angle(self, index: int, name: str) -> float:
        if isinstance(value := self.op.p[index], float) and math.isfinite(value):
            return value
        return periodic(value, self.outcomes, f"{name} of {self.name}", TURN)[0]

    def squeezing(self, index: int, name: str = "r") -> complex:
        r = self.real(index, name, -MAX_SQUEEZING, MAX_SQUEEZING)
        return cmath.rect(r, self.angle(index + 1, "phi"))

    def amplitude(self, index: int, name: str = "r") -> complex:
        r = self.real(index, name, -MAX_AMPLITUDE, MAX_AMPLITUDE)
        return cmath.rect(r, self.angle(index + 1, "phi"))

    def matrix(self, name: str, rows_per_mode: int = 1) -> tuple[np.ndarray, str]:
        """The first parameter, and its name for errors."""
        name = f"{name} of {self.name}"
        matrix = square_matrix(self.value(0), name, real=rows_per_mode == 2)
        if len(matrix) != rows_per_mode * len(self.modes):
            raise ValueError(f"{name} has {len(matrix)} rows, for {len(self.modes)} modes.")
        return xxpp_to_xpxp(matrix) if rows_per_mode == 2 else matrix, name

    def vector(self, index: int, name: str) -> np.ndarray:
        """Quadratures, all x before all p, in our order."""
        vector = finite_array(self.value(index), f"{name} of {self.name}", 1, real=True)
        if vector.size != 2 * len(self.modes):
            raise ValueError(f"{name} of {self.name} must have two entries for each mode.")
        return np.asarray(xxpp_to_xpxp(vector))


def photon_count(value: object, name: str) -> int:
    if (photons := whole_number(value, name)) > MAX_PHOTONS:
        raise UnsupportedError(f"{name} is {photons:,} and the limit is {MAX_PHOTONS:,} photons.")
    return photons


def evaluate(parameter: Any, outcomes: Outcomes, held: dict[Any, object] | None = None) -> Any:
    """As `par_evaluate`, which would compile an expression anew on every call.

    With `held`, a value that would need rounding becomes a new symbol, which is entered there.
    """
    if isinstance(parameter, np.ndarray) and parameter.dtype == object and parameter.ndim:
        return np.array([evaluate(entry, outcomes, held) for entry in parameter])
    if not isinstance(value := _unrounded(parameter, outcomes), _PRECISE.mpf | _PRECISE.mpc):
        return value
    if held is not None and value != complex(value):
        held[symbol := sympy.Dummy()] = value
        return symbol
    return complex(value) if isinstance(value, _PRECISE.mpc) else float(value)


def periodic(parameter: Any, outcomes: Outcomes, name: str, period: float) -> tuple[float, float]:
    """A real argument that has this period, as `rounded` gives it."""
    value = _unrounded(parameter, outcomes)
    if not isinstance(value, int | _PRECISE.mpf | _PRECISE.mpc) or isinstance(value, bool):
        return real(evaluate(value, outcomes), name), 0.0
    real(value if isinstance(value, int) else complex(value) if value.imag else float(value), name)
    return rounded(_PRECISE.convert(value.real), period)


def rounded(value: mpmath.mpf, period: float = 0) -> tuple[float, float]:
    """The double nearest to a precise value, and its distance from that.

    With a `period` the value first loses its whole turns, so that an angle is off by 2⁻⁵² at most.
    """
    if period and abs(value) > period / 2:
        value -= period * _PRECISE.nint(value / period)
    return float(value), float(abs(value - float(value)))


def _unrounded(parameter: Any, outcomes: Outcomes) -> Any:
    """An expression of counts, or one with jumps, is evaluated in exact arithmetic.

    SymPy writes (n + 2)//3 as ⌊n/3 + 2/3⌋, which no precision gets right.
    """
    if not isinstance(parameter, sympy.Expr) or parameter.is_Matrix:
        return parameter
    if isinstance(parameter, MeasuredParameter) and parameter.regref.ind in outcomes:
        return outcomes[parameter.regref.ind][0].item()
    if isinstance(parameter, FreeParameter | MeasuredParameter):
        return parameter._eval_evalf(None)
    symbols = tuple(sorted(parameter.atoms(FreeParameter, MeasuredParameter), key=str))
    values = [evaluate(symbol, outcomes) for symbol in symbols]
    if all(isinstance(value, numbers.Number) for value in values):
        if all(isinstance(value, numbers.Integral) for value in values) or parameter.has(*_JUMPS):
            return _number(substituted(parameter, dict(zip(symbols, values, strict=True))))
        with contextlib.suppress(ArithmeticError, NameError, NotImplementedError, TypeError):
            return _PRECISE.convert(precisely(parameter, symbols, values))
    return _compiled(parameter, symbols, False)(*values)


def substituted(parameter: Any, values: Mapping[sympy.Symbol, object]) -> Any:
    """A copy with these symbols replaced. A float goes in as the fraction that it is."""
    if isinstance(parameter, list | np.ndarray) and np.asarray(parameter).dtype == object:
        return np.frompyfunc(lambda entry: substituted(entry, values), 1, 1)(parameter)
    if not isinstance(parameter, sympy.Basic):
        return copy.copy(parameter)
    exact = {
        symbol: sympy.Rational(value) if isinstance(value, float) else sympy.sympify(value)
        for symbol, value in values.items()
    }
    # A float would round what it meets to its own digits. Within a jump it does, as in the SDK.
    wider = {each: sympy.Float(each, _PRECISE.dps) for each in parameter.atoms(sympy.Float)}
    jumps = {each: each.xreplace(exact) for each in parameter.atoms(*_JUMPS)}
    return parameter.xreplace(exact | wider | jumps)


def _number(constant: sympy.Expr) -> complex | mpmath.mpf:
    if constant.is_Integer:
        return int(constant)
    if (precise := constant.evalf(_PRECISE.dps)).is_Float:
        return _PRECISE.convert(precise)
    return number if (number := complex(precise)).imag else number.real


def precisely(
    expression: sympy.Basic, symbols: tuple[sympy.Symbol, ...], values: Sequence[complex]
) -> Any:
    """The value of an expression to 400 digits."""
    return _compiled(expression, symbols, True)(*map(_PRECISE.convert, values))


def real(value: object, name: str) -> float:
    """A finite real number, also from an array of one or from a complex number that is real."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, complex | np.complexfloating):
        value = complex(value)
        if abs(value.imag) > 1e-15 * abs(value.real):
            raise ValueError(f"{name} must be real, not {value}. Give a modulus and a phase.")
        value = value.real
    return real_number(value, name)


@functools.lru_cache(maxsize=4096)
def _compiled(expression: sympy.Basic, symbols: tuple[sympy.Symbol, ...], is_precise: bool) -> Any:
    if not is_precise:
        return sympy.lambdify(symbols, expression, "numpy", dummify=True)
    printer = MpmathPrinter({"fully_qualified_modules": False, "allow_unknown_functions": True})
    return sympy.lambdify(symbols, expression, [_PRECISE_NAMES], printer, dummify=True)
