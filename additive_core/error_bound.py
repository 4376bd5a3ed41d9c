"""An error bound as a sum of named parts. All adding of errors happens here."""

import dataclasses
import operator
from collections.abc import Iterable, Mapping

# The fields of `ErrorBound`, and the keys that users see in `error_parts`.
PARTS = {
    "sampling": "sampling",
    "truncation": "truncation",
    "quadrature": "quadrature",
    "dropped_terms": "dropped terms",
    "round_off": "round-off",
    "unspecified": "unspecified",
}
_SIZES = operator.attrgetter(*PARTS)


@dataclasses.dataclass(frozen=True, kw_only=True, slots=True)
class ErrorBound:
    """Bounds add to each other and scale by a non-negative number, part by part.

    Attributes:
        sampling: The statistical error, which alone can fail.
        truncation: Fock levels, tails and singular values that were cut off.
        quadrature: Sums that stand for integrals, with their aliasing.
        dropped_terms: Terms of a sum that were left out.
        round_off: Floating-point error, and inputs that were moved onto their required form.
        unspecified: The error of a stored result that does not hold its parts.
        unproven: The names of any terms that are estimates and not proofs.
    """

    sampling: float = 0.0
    truncation: float = 0.0
    quadrature: float = 0.0
    dropped_terms: float = 0.0
    round_off: float = 0.0
    unspecified: float = 0.0
    unproven: frozenset[str] = frozenset()

    # Makes a NumPy scalar on the left defer to `__rmul__`.
    __array_ufunc__ = None

    @classmethod
    def of_parts(cls, parts: Mapping[str, float], unproven: Iterable[str] = ()) -> "ErrorBound":
        """The inverse of `parts`."""
        sizes = {field: parts.get(label, 0.0) for field, label in PARTS.items()}
        return cls(**sizes, unproven=frozenset(unproven))

    @classmethod
    def sum(cls, bounds: Iterable["ErrorBound"]) -> "ErrorBound":
        return sum(bounds, NO_ERROR)

    @property
    def parts(self) -> dict[str, float]:
        """The parts that are not zero."""
        return {
            label: float(size) for name, label in PARTS.items() if (size := getattr(self, name))
        }

    @property
    def total(self) -> float:
        return float(sum(_SIZES(self)))

    def __add__(self, other: "ErrorBound") -> "ErrorBound":
        if self is NO_ERROR or other is NO_ERROR:
            return other if self is NO_ERROR else self
        sizes = {name: getattr(self, name) + getattr(other, name) for name in PARTS}
        return ErrorBound(**sizes, unproven=self.unproven | other.unproven)

    def __mul__(self, factor: float) -> "ErrorBound":
        if factor < 0:
            raise ValueError(f"An error bound cannot be scaled by {factor}.")
        if factor == 1 or self is NO_ERROR:
            return self
        sizes = {name: size * factor for name in PARTS if (size := getattr(self, name))}
        return ErrorBound(**sizes, unproven=self.unproven)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "ErrorBound":
        return self * (1 / divisor)

    def scaled_to(self, total: float) -> "ErrorBound":
        """The bound `total` in the same proportions: for an error that is not linear in this."""
        if 0 < self.total < float("inf"):
            return ErrorBound.of_parts(
                {label: size / self.total * total for label, size in self.parts.items()},
                self.unproven,
            )
        return ErrorBound(round_off=total, unproven=self.unproven)


NO_ERROR = ErrorBound()
