"""An error bar as a sum of named parts, and the numbers and arrays that carry one.

Users' pickles name `with_error` in this module, so its name and arguments have to stay.
"""

import cmath
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, cast

import numpy as np
from numpy.typing import ArrayLike

from additive_core.errors import round_up
from additive_core.tables import html_table

UNIT_ROUNDOFF = 2.0**-53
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
Value = complex | np.ndarray
_Reduced = tuple[Callable[..., object], tuple[object, ...]]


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
        sizes = zip(PARTS.values(), _SIZES(self), strict=True)
        return {label: float(size) for label, size in sizes if size}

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
            parts = {label: size / self.total * total for label, size in self.parts.items()}
            return ErrorBound.of_parts(parts, self.unproven)
        return ErrorBound(round_off=total, unproven=self.unproven)


NO_ERROR = ErrorBound()


class Estimate:
    """A `float`, `complex` or array that lies within `error` of the true value.

    Arithmetic and indexing give plain numbers and arrays.

    Attributes:
        error: A proven bound on the modulus of the difference, for all entries at once.
        delta: The chance that the bound fails; 0 on an exact route.
        samples: The samples drawn; 0 on an exact route.
        method: The name of the route taken.

    Examples:
        >>> from sf_additive import permanent
        >>> result = permanent([[1, 2], [3, 4]])
        >>> print(round(result, 6), result.samples, list(result.error_parts))
        10.0 0 ['round-off']
    """

    error: float
    delta: float
    samples: int
    method: str
    _bound: ErrorBound

    @property
    def error_parts(self) -> dict[str, float]:
        """What `error` adds up: sampling, truncation, quadrature, dropped terms and round-off."""
        return bound_of(self).parts

    @property
    def unproven(self) -> tuple[str, ...]:
        """Any terms of `error` that are estimates and not proofs. It is usually empty."""
        return tuple(sorted(bound_of(self).unproven))

    if TYPE_CHECKING:  # Each kind of estimate inherits these from NumPy.

        def __array__(self) -> np.ndarray: ...
        def __float__(self) -> float: ...
        def __complex__(self) -> complex: ...

    def __repr__(self) -> str:
        if not hasattr(self, "error"):
            return repr(np.asarray(self))
        return f"{self._shown} ± {round_up(self.error):.2g} ({self._notes})"

    def _repr_html_(self) -> str | None:
        if not hasattr(self, "error"):
            return None
        parts = ", ".join(f"{name} {round_up(size):.2g}" for name, size in self.error_parts.items())
        row = self._shown, f"± {round_up(self.error):.2g}", parts, self._notes
        return html_table([("value", "error", "parts of the error", "method"), row])

    @property
    def _shown(self) -> str:
        value = np.asarray(self)
        if not value.ndim:
            return supported_digits(value.item(), self.error)
        digits = functools.partial(supported_digits, error=self.error)
        with np.printoptions(formatter={"float_kind": digits, "complex_kind": digits}):
            return repr(value)

    @property
    def _notes(self) -> str:
        value = np.asarray(self)
        notes = [self.method]
        if self.samples:
            notes += [f"delta={self.delta:g}", f"{self.samples:,} samples"]
        small = int(np.count_nonzero(np.abs(value) < self.error))
        if small and value.ndim:
            notes.append(f"{small} of {value.size} entries smaller than the error")
        elif small:
            notes.append("smaller than its error: consistent with 0")
        if self.unproven:
            notes.append(f"error estimated, not proven, for {' and '.join(self.unproven)}")
        return ", ".join(notes)

    def __str__(self) -> str:
        return str(np.asarray(self))

    def __reduce__(self) -> _Reduced:
        if not hasattr(self, "error"):
            return np.array, (np.asarray(self),)
        fields = self.error, self.delta, self.samples, self.method
        return with_error, (np.array(self), *fields, self.error_parts, self.unproven)

    def __reduce_ex__(self, protocol: SupportsIndex) -> _Reduced:
        return self.__reduce__()

    def __copy__(self) -> Self:
        rebuild, arguments = self.__reduce__()
        return cast(Self, rebuild(*arguments))

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()


def supported_digits(value: complex, error: float) -> str:
    """The value down to the place of its error's second digit, and to twelve digits at most."""
    if not (0 < error < math.inf and cmath.isfinite(value)):
        return f"{value:.12g}"
    place = math.floor(math.log10(round_up(error))) - 1
    if isinstance(value, complex):
        real, imaginary = (supported_digits(part, error) for part in (value.real, value.imag))
        return f"{real}{'' if imaginary.startswith('-') else '+'}{imaginary}j"
    if not (rounded := round(float(value), -place)):
        return f"{0:.{-place}f}" if -6 <= place < 0 else "0"
    digits = math.floor(math.log10(abs(rounded))) - place + 1
    if digits > 12:
        return f"{rounded:.12g}"
    return f"{rounded:#.{digits}g}".replace(".e", "e").rstrip(".")


class RealEstimate(np.float64, Estimate):  # type: ignore[misc]
    """An `Estimate` that is a `float`.

    Examples:
        >>> from sf_additive import permanent
        >>> isinstance(permanent([[2]]), float)
        True
    """


class ComplexEstimate(np.complex128, Estimate):  # type: ignore[misc]
    """An `Estimate` that is a `complex`.

    Examples:
        >>> from sf_additive import permanent
        >>> isinstance(permanent([[2j]]), complex)
        True
    """


# NumPy needs its scalar type as the first base, which would hide these methods.
for _scalar in (RealEstimate, ComplexEstimate):
    for _name in ("__repr__", "__str__", "__reduce__", "__reduce_ex__", "__copy__", "__deepcopy__"):
        setattr(_scalar, _name, getattr(Estimate, _name))


class ArrayEstimate(Estimate, np.ndarray):  # type: ignore[misc]
    """An `Estimate` that is an array. Writing into it makes its `error` infinite.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> table = sf.Engine("additive").run(sf.Program(1)).state.all_fock_probs(cutoff=2)
        >>> print(table.round(6), table.error < 1e-9)
        [1. 0.] True
    """

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        for written in inputs[:1] if method == "at" else kwargs.get("out", ()):
            if isinstance(written, ArrayEstimate):
                written.error = math.inf
        return getattr(ufunc, method)(*_plain(inputs), **_plain(kwargs))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return function(*_plain(args), **_plain(kwargs))

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        np.asarray(self)[index] = value
        self.error = math.inf


def _of_plain_array(name: str) -> property:
    return property(lambda self: getattr(np.asarray(self), name))


for _name in (
    *("argsort", "astype", "conj", "conjugate", "copy", "diagonal", "dot", "flatten", "ravel"),
    *("repeat", "reshape", "round", "squeeze", "swapaxes", "take", "trace", "transpose"),
    *("T", "imag", "real"),
):
    setattr(ArrayEstimate, _name, _of_plain_array(_name))


def _plain(value: Any) -> Any:
    if isinstance(value, ArrayEstimate):
        return np.asarray(value)
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_plain(item) for item in value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value


def with_error(
    value: ArrayLike,
    error: float,
    delta: float,
    samples: int,
    method: str,
    parts: Mapping[str, float] | None = None,
    unproven: Iterable[str] = (),
) -> Estimate:
    """Rebuild a pickled result. The first format holds no `parts`."""
    bound = ErrorBound.of_parts({"unspecified": error} if parts is None else parts, unproven)
    return estimate(np.asarray(value), bound, delta, samples, method)


def estimate(
    value: Value | Estimate, error: ErrorBound, delta: float, samples: int, method: str
) -> Estimate:
    """Wrap a number or an array as the matching kind of `Estimate`."""
    array, total = np.asarray(value), error.total
    if math.isnan(total) or (np.isnan(array).any() if array.ndim else cmath.isnan(array.item())):
        raise FloatingPointError(
            f"The route {method!r} left the range of double precision on this input."
        )
    scalar = ComplexEstimate if array.dtype.kind == "c" else RealEstimate
    result: Estimate = array.view(ArrayEstimate) if array.ndim else scalar(array.item())
    result._bound = error
    result.error = total
    result.delta = float(delta)
    result.samples = int(samples)
    result.method = method
    return result


def bound_of(result: Estimate) -> ErrorBound:
    """The named parts of `result.error`."""
    if result.error != result._bound.total:  # The result has been written to.
        return ErrorBound(unspecified=result.error, unproven=result._bound.unproven)
    return result._bound


def worst_bound(results: Iterable[Estimate]) -> ErrorBound:
    """The bound that holds for each of them."""
    return bound_of(max(results, key=lambda result: result.error))


def exact(value: Value | Estimate, error: ErrorBound, method: str) -> Estimate:
    """The result of a deterministic route, with its numerical error."""
    return estimate(value, error, 0.0, 0, method)


def derived(value: Value | Estimate, error: ErrorBound, *sources: Estimate) -> Estimate:
    """A result worked out from `sources`: it fails only if one of them does."""
    doubts = error.unproven.union(*(source._bound.unproven for source in sources))
    return estimate(
        value,
        dataclasses.replace(error, unproven=doubts),
        math.fsum(source.delta for source in sources),
        sum(source.samples for source in sources),
        "+".join(dict.fromkeys(name for source in sources for name in source.method.split("+"))),
    )


def widened(result: Estimate, more: ErrorBound) -> Estimate:
    """The same value, for a true value that may be `more` farther off."""
    if not (more.total or more.unproven):
        return result
    return derived(result, bound_of(result) + more, result)


def as_real(result: Estimate) -> RealEstimate:
    """The result of a query whose true value is one real number."""
    if isinstance(result, RealEstimate):
        return result
    return cast(RealEstimate, derived(complex(result).real, bound_of(result), result))


def as_complex(result: Estimate) -> ComplexEstimate:
    """The result of a query whose true value is one complex number."""
    return cast(ComplexEstimate, derived(complex(result), bound_of(result), result))


def as_array(result: Estimate) -> ArrayEstimate:
    """The result of a query whose true value is an array."""
    return cast(ArrayEstimate, result)


def as_probability(result: Estimate) -> Estimate:
    """Clip to [0, 1], which can only move a probability closer to its true value."""
    return derived(np.clip(np.asarray(result).real, 0.0, 1.0), bound_of(result), result)
