"""The cumulants of a one-mode input state, with bounds on their errors."""

import functools

import numpy as np
from scipy.special import factorial

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.model.kernels.series import convert
from sf_additive.model.states.base import InputState


@functools.lru_cache(maxsize=4096)
def state_cumulants(state: InputState, degree: int) -> np.ndarray:
    """The joint cumulants κ[p, q] of a†ᵖ and aᑫ with p + q ≤ `degree`, as a `bracket`."""
    k = np.arange(degree + 1)
    used, norms = k[:, None] + k <= degree, np.outer(factorial(k), factorial(k))
    series = np.where(used, bracket(*state.moments(degree)), 0) / norms
    sizes = np.array([degree + 1] * 2)
    logs = [
        convert(s.ravel(), sizes, sign) for s, sign in zip(series, (-1.0, 1.0, 1.0), strict=True)
    ]
    values, low, high = np.where(used, np.reshape(logs, series.shape) * norms, 0)
    degrees = k[:, None] + k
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
