"""Turn what users type into clean values, or raise an error that names the argument."""

import math
import numbers
from typing import cast

import numpy as np


def real_number(value: object, name: str) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def whole_number(value: object, name: str, minimum: int = 0) -> int:
    """An integer of at least `minimum`. A float such as 1e6 counts if it is whole."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real | np.bool_):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    number = cast(float, value)
    if not math.isfinite(number) or number != int(number) or number < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value}.")
    return int(number)


def finite_array(
    value: object, name: str, ndim: int | None = None, real: bool = False
) -> np.ndarray:
    """A C-ordered copy in double precision, complex unless `real`, with finite entries."""
    try:
        array = np.array(value, dtype=complex, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of numbers.") from None
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), not shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has entries that are NaN or infinite.")
    if not real:
        return array
    if array.imag.any():
        raise ValueError(f"{name} must be real.")
    return array.real.copy()


def square_matrix(value: object, name: str, real: bool = False) -> np.ndarray:
    """A `finite_array` with two axes of one length."""
    matrix = finite_array(value, name, 2, real)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, not of shape {matrix.shape}.")
    return matrix
