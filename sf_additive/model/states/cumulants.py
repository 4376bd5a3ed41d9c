"""The cumulants of a one-mode input state, as the logarithm of the power series of its moments.

A series in several variables is a flat array of coefficients over a box of powers.
"""

import functools

import numpy as np
from scipy.special import factorial

from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from sf_additive.model.states.base import InputState

# The entries of a series between two looks at Ctrl-C.
_STEP = 1024


@functools.lru_cache(maxsize=4096)
def state_cumulants(state: InputState, degree: int) -> np.ndarray:
    """The joint cumulants κ[p, q] of a†ᵖ and aᑫ with p + q ≤ `degree`, as a `bracket`."""
    k = np.arange(degree + 1)
    degrees, norms = k[:, None] + k, np.outer(factorial(k), factorial(k))
    series = np.where(degrees <= degree, bracket(*state.moments(degree)), 0) / norms
    sizes = np.array([degree + 1] * 2)
    logs = [convert(series[i].ravel(), sizes, sign) for i, sign in enumerate((-1.0, 1.0, 1.0))]
    values, low, high = np.where(degrees <= degree, np.reshape(logs, series.shape) * norms, 0)
    return bracket(values, error_between(low, high, degrees * (np.outer(k + 1, k + 1) + 4)))


def bracket(values: np.ndarray, errors: np.ndarray | float) -> np.ndarray:
    """The values, their moduli, and their moduli plus their errors, on a new first axis."""
    moduli = np.abs(values)
    return np.array([values, moduli, moduli + errors])


def error_between(low: np.ndarray, high: np.ndarray, operations: np.ndarray | int) -> np.ndarray:
    """The error of a polynomial from its two majorants, after this many roundings in a row."""
    return np.asarray(np.real(high - low + 4 * UNIT_ROUNDOFF * operations * high))


def in_quadratures(cumulants: np.ndarray, is_majorant: bool = False) -> list[np.ndarray]:
    """Each state's cumulants of x and p of orders 1 to 4, from its flat table of degree 4."""
    flat = (cumulants @ _to_quadratures(is_majorant)).real
    return [flat[:, 2**k - 2 : 2 ** (k + 1) - 2].reshape(-1, *[2] * k) for k in range(1, 5)]


@functools.cache
def _to_quadratures(is_majorant: bool) -> np.ndarray:
    """The map from a flat table of cumulants of a† and a to those four tensors, in one row."""
    basis = np.ones((2, 2)) if is_majorant else np.array([[1, 1j], [1, -1j]])
    tensors = []
    for order in range(1, 5):
        lowered = np.indices((2,) * order).sum(axis=0)
        tensor = np.eye(25).reshape(25, 5, 5)[:, order - lowered, lowered]
        for _ in range(order):
            tensor = np.tensordot(tensor, basis, (1, 0))
        tensors.append(tensor.reshape(25, -1))
    return np.hstack(tensors) + 0j


@kernel(tiered=True)
def box_of(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The strides and, for each power, its degree, its last used axis and its entry there."""
    strides = np.ones(sizes.size, np.int64)
    for k in range(sizes.size - 2, -1, -1):
        strides[k] = strides[k + 1] * sizes[k + 1]
    count = strides[0] * sizes[0]
    degrees, axes, entries = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
    for i in range(1, count):
        k = sizes.size - 1
        while i // strides[k] % sizes[k] == 0:
            k -= 1
        degrees[i], axes[i], entries[i] = degrees[i - strides[k]] + 1, k, i // strides[k] % sizes[k]
    return strides, degrees, axes, entries


def convert(series: np.ndarray, sizes: np.ndarray, sign: float) -> np.ndarray:
    """The exponential of a series (`sign` 0), its logarithm (−1), or the majorant of that (1)."""
    strides, degrees, _, _ = box_of(sizes)
    out = np.zeros(series.size, complex)
    out[0] = 0.0 if sign else 1.0
    for start in range(1, series.size, _STEP):  # In steps, so that Ctrl-C is heard.
        check_stopped()
        _convert_from(start, series, sizes, strides, degrees, sign, out)
    return out


@kernel(tiered=True)
def _convert_from(
    start: int,
    series: np.ndarray,
    sizes: np.ndarray,
    strides: np.ndarray,
    degrees: np.ndarray,
    sign: float,
    out: np.ndarray,
) -> None:
    logs, exps = (out, series) if sign else (series, out)
    top, digits = np.zeros(sizes.size, np.int64), np.zeros(sizes.size, np.int64)
    for i in range(start, min(start + _STEP, series.size)):
        for k in range(sizes.size):
            top[k], digits[k] = i // strides[k] % sizes[k], 0
        total, j = 0j, 0
        while j < i:
            k = sizes.size - 1
            while digits[k] == top[k]:
                j -= digits[k] * strides[k]
                digits[k] = 0
                k -= 1
            digits[k] += 1
            j += strides[k]
            total += degrees[j] * logs[j] * exps[i - j]
        total *= 1 / degrees[i]
        out[i] = series[i] + sign * total if sign else total
