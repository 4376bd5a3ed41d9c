"""A number and its error with a separate power of 2, which neither overflow nor underflow."""

import dataclasses
import math

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF

_LOG_TWO = math.log(2)


@dataclasses.dataclass(frozen=True)
class Scaled:
    """(`value` ± `error`) · 2^`exponent`."""

    value: complex
    error: ErrorBound = NO_ERROR
    exponent: int = 0

    @classmethod
    def times_exp(cls, value: complex, error: ErrorBound, log: float) -> "Scaled":
        """(`value` ± `error`) · exp(`log`). The caller counts (2|log| + 4) roundings."""
        exponent = math.floor(log / _LOG_TWO)
        factor = math.exp(log - exponent * _LOG_TWO)
        return cls(value * factor, error * factor, exponent)

    @property
    def log_error(self) -> float:
        return self._log(self.error.total)

    @property
    def log_least(self) -> float:
        """The logarithm of the least modulus that the true value can have."""
        return self._log(abs(self.value) - self.error.total)

    def in_units_of(self, exponent: int) -> "Scaled":
        """The same number with this exponent. It raises `OverflowError` if it does not fit."""
        shift = self.exponent - exponent
        value = complex(math.ldexp(self.value.real, shift), math.ldexp(self.value.imag, shift))
        parts = {name: math.ldexp(size, shift) for name, size in self.error.parts.items()}
        error = ErrorBound.of_parts(parts, self.error.unproven)
        if shift < 0 and (self.value or parts):  # Any of them may have underflowed.
            error += ErrorBound(round_off=4 * math.ulp(0.0))
        return Scaled(value, error, exponent)

    def __mul__(self, other: "Scaled") -> "Scaled":
        a, b = self._normal(), other._normal()
        value = a.value * b.value
        error = a.error * (abs(b.value) + b.error.total) + b.error * abs(a.value)
        error += ErrorBound(round_off=4 * UNIT_ROUNDOFF * (abs(value) + error.total))
        return Scaled(value, error, a.exponent + b.exponent)

    def _normal(self) -> "Scaled":
        return self.in_units_of(self.exponent + math.frexp(abs(self.value) + self.error.total)[1])

    def _log(self, size: float) -> float:
        return math.log(size) + self.exponent * _LOG_TWO if size > 0 else -math.inf
