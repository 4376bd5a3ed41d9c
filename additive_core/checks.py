"""Turn what users type into clean values, or raise an error that names the argument.

Numbers may be Python's or NumPy's, or any object that `complex` takes: a `Fraction`, a `Decimal`,
or a number of SymPy or mpmath. Each is rounded to the nearest double.
"""

import cmath
import math
import numbers
from typing import SupportsComplex, SupportsFloat

import numpy as np

_NUMBER = complex | SupportsFloat | SupportsComplex
_PERCEVAL = "Perceval", "sf_additive.from_perceval(processor) gives the state of a Processor"
_OTHER_LIBRARIES = {
    "perceval": _PERCEVAL,
    "exqalibur": _PERCEVAL,
    "piquasso": ("Piquasso", "Write its program with the operations of Strawberry Fields"),
}


def real_number(value: object, name: str) -> float:
    """A finite real number."""
    value = _unwrapped(value)
    number = None if isinstance(value, bool | np.bool_) else _number(value, name)
    if not isinstance(number, float):
        raise wrong_type(value, name, "a real number")
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value}.")
    return number


def whole_number(value: object, name: str, minimum: int = 0) -> int:
    """An integer of at least `minimum`. A float such as 1e6 counts if it is whole."""
    value = _unwrapped(value)
    number = int(value) if isinstance(value, numbers.Integral) else _number(value, name)
    if not isinstance(number, int | float):
        raise wrong_type(value, name, "an integer")
    if number % 1 != 0 or number < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value}.")
    return int(number)


def whole_numbers(value: object, name: str, length: int) -> np.ndarray:
    """So many counts. One beyond any limit comes back as 2⁴⁰, so that their sum cannot overflow."""
    if (entries := np.asarray(value, object)).shape != (length,):
        raise ValueError(f"{name} must hold {length} counts, not shape {entries.shape}.")
    return np.array([min(whole_number(n, f"An entry of {name}"), 2**40) for n in entries], np.int64)


def number_array(value: object, name: str, ndim: int | None = None) -> np.ndarray:
    """A C-ordered copy in double precision with finite entries: complex if any entry is, else real.

    The type of the result says what the user gave. `np.iscomplexobj` of the input does not, since
    it calls every array of objects real.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them first.")
    if not isinstance(value, np.ndarray) and hasattr(value, "rows") and hasattr(value, "tolist"):
        value = value.tolist()  # NumPy would flatten a matrix of mpmath.
    try:
        array = np.asarray(value)
        if array.dtype.kind in "US":
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of numbers.") from None
    if array.dtype.kind not in "biufc":
        entries = [_number(_unwrapped(entry), name) for entry in array.flat]
        if None in entries:
            subject = f"Each entry of {name}" if array.ndim else name
            wanted = "a number" if array.ndim or ndim == 0 else "a rectangular array of numbers"
            raise wrong_type(array.flat[entries.index(None)], subject, wanted)
        array = np.array(entries).reshape(array.shape)
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), not shape {array.shape}.")
    array = np.array(array, complex if array.dtype.kind == "c" else float, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has entries that are NaN or infinite.")
    return array


def finite_array(
    value: object, name: str, ndim: int | None = None, real: bool = False
) -> np.ndarray:
    """A `number_array` that is complex, or else with `real` has no imaginary part."""
    array = number_array(value, name, ndim)
    if not real:
        return array.astype(complex, copy=False)
    if array.dtype == complex and array.imag.any():
        raise ValueError(f"{name} must be real.")
    return np.asarray(array.real, order="C")


def square_matrix(value: object, name: str, real: bool = False) -> np.ndarray:
    """A `finite_array` with two axes of one length."""
    matrix = finite_array(value, name, 2, real)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, not of shape {matrix.shape}.")
    return matrix


def wrong_type(value: object, name: str, wanted: str) -> TypeError:
    """The error for an argument of another type, with the way in if it is another library's."""
    library = type(value).__module__.partition(".")[0]
    if library not in _OTHER_LIBRARIES:
        return TypeError(f"{name} must be {wanted}, not {value!r:.200}.")
    library, way_in = _OTHER_LIBRARIES[library]
    return TypeError(f"{name} must be {wanted}, not {library}'s {type(value).__name__}. {way_in}.")


def _unwrapped(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _number(value: object, name: str) -> float | complex | None:
    """One number as a float, or as a complex if it is one. None stands for anything else."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, np.ndarray | str) or not isinstance(value, _NUMBER):
        return None
    try:
        number = complex(value)
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for double precision.") from None
    except (TypeError, ValueError):
        return None
    if number == 0 and isinstance(value, numbers.Number) and value:
        raise ValueError(f"{name} holds a number too small for double precision.")
    of_complex_type = isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real)
    return number if of_complex_type or (number.imag and not cmath.isnan(number)) else number.real
