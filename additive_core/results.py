"""Numbers and arrays that carry their error bar.

Users' pickles name `with_error` in this module, so its name and arguments have to stay.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from additive_core.errors import round_up


class Estimate:
    """A `float`, `complex` or array that lies within `error` of the true value.

    Arithmetic and indexing give plain numbers and arrays.

    Attributes:
        error: A proven bound on the modulus of the difference, for all entries at once.
        delta: The chance that the bound fails; 0 on an exact route.
        samples: The samples drawn; 0 on an exact route.
        method: The name of the route taken.
    """

    error: float
    delta: float
    samples: int
    method: str

    def __repr__(self) -> str:
        value = np.asarray(self)
        if not hasattr(self, "error"):
            return repr(value)
        shown = repr(value) if value.ndim else f"{value.item():.12g}"
        notes = [self.method]
        if self.samples:
            notes += [f"delta={self.delta:g}", f"{self.samples:,} samples"]
        small = int(np.count_nonzero(np.abs(value) < self.error))
        if small and value.ndim:
            notes.append(f"{small} of {value.size} entries smaller than the error")
        elif small:
            notes.append("smaller than its error: consistent with 0")
        return f"{shown} ± {round_up(self.error):.2g} ({', '.join(notes)})"

    def __str__(self) -> str:
        return str(np.asarray(self))

    def __reduce__(self) -> tuple[Any, ...]:
        if not hasattr(self, "error"):
            return np.array, (np.asarray(self),)
        return with_error, (np.array(self), self.error, self.delta, self.samples, self.method)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __copy__(self) -> Any:
        rebuild, arguments = self.__reduce__()
        return rebuild(*arguments)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()


class RealEstimate(np.float64, Estimate):  # type: ignore[misc]
    """An `Estimate` that is a `float`."""


class ComplexEstimate(np.complex128, Estimate):  # type: ignore[misc]
    """An `Estimate` that is a `complex`."""


# NumPy needs its scalar type as the first base, which would hide these methods.
for _scalar in (RealEstimate, ComplexEstimate):
    for _name in ("__repr__", "__str__", "__reduce__", "__reduce_ex__", "__copy__", "__deepcopy__"):
        setattr(_scalar, _name, getattr(Estimate, _name))


class ArrayEstimate(Estimate, np.ndarray):  # type: ignore[misc]
    """An `Estimate` that is an array. Writing into it makes its `error` infinite."""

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


def _of_plain_array(name: str) -> Callable[..., Any]:
    return lambda self: getattr(np.asarray(self), name)


def _on_plain_array(name: str) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: getattr(np.asarray(self), name)(*args, **kwargs)


for _name in (
    *("argsort", "astype", "conj", "conjugate", "copy", "diagonal", "dot", "flatten", "ravel"),
    *("repeat", "reshape", "round", "squeeze", "swapaxes", "take", "trace", "transpose"),
):
    setattr(ArrayEstimate, _name, _on_plain_array(_name))
for _name in ("T", "imag", "real"):
    setattr(ArrayEstimate, _name, property(_of_plain_array(_name)))


def _plain(value: Any) -> Any:
    if isinstance(value, ArrayEstimate):
        return np.asarray(value)
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_plain(item) for item in value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value


def with_error(value: Any, error: float, delta: float, samples: int, method: str) -> Any:
    """Wrap a number or an array as the matching kind of `Estimate`."""
    array = np.asarray(value)
    if math.isnan(error) or np.isnan(array).any():
        raise FloatingPointError(
            f"The route {method!r} left the range of double precision on this input."
        )
    result: Any
    if array.ndim:
        result = array.view(ArrayEstimate)
    elif np.iscomplexobj(array):
        result = ComplexEstimate(array.item())
    else:
        result = RealEstimate(array.item())
    result.error = float(error)
    result.delta = float(delta)
    result.samples = int(samples)
    result.method = method
    return result


def exact(value: Any, error: float, method: str) -> Any:
    """The result of a deterministic route, with its numerical error."""
    return with_error(value, error, 0.0, 0, method)


def derived(value: Any, error: float, *sources: Estimate) -> Any:
    """A result worked out from `sources`: it fails only if one of them does."""
    return with_error(
        value,
        error,
        math.fsum(source.delta for source in sources),
        sum(source.samples for source in sources),
        "+".join(dict.fromkeys(name for source in sources for name in source.method.split("+"))),
    )


def as_probability(result: Any) -> Any:
    """Clip to [0, 1], which can only move a probability closer to its true value."""
    return derived(np.clip(np.asarray(result).real, 0.0, 1.0), result.error, result)
