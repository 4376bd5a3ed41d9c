"""The Walrus's loop hafnian, for one coefficient of high order, with a bound on its rounding."""

import threading

import numpy as np

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF

# The Walrus runs Numba's own threads, whose fallback layer allows one caller at a time.
LOCK = threading.Lock()
# Its 2⁴⁰ terms would take one core for decades.
MAX_ORDER = 80
# Another sum that takes this much longer still goes first, since The Walrus may have to compile.
HANDICAP = costs.seconds(calls=25_000)


def seconds(order: int) -> float:
    """The rough time for a matrix of this size, once The Walrus has compiled."""
    terms = 2 ** (min(order, 600) / 2)
    return costs.seconds(calls=250 + 2 * terms, flops=terms * order**4 / 2)


def loop_hafnian(
    matrix: np.ndarray, loops: np.ndarray, slack: float = 0.0
) -> tuple[complex, float]:
    """The loop hafnian and its error, given that of the entries. The diagonal plays no part."""
    import thewalrus

    order = len(matrix)
    matrix = matrix - np.diag(matrix.diagonal())
    with LOCK:
        value = complex(thewalrus.loop_hafnian(matrix, loops.astype(complex)))
    # The sum is a mean over signs X of a coefficient of exp(Σₖ (tr (AX)ᵏ/2k + loops) tᵏ). Singular
    # values bound every such series term by term, before and after a perturbation.
    values, length = np.linalg.svd(matrix, compute_uv=False), float(np.linalg.norm(loops))
    doubt = order * (slack + 4 * order * UNIT_ROUNDOFF * max(values[0], length))
    low, high = (_majorant(values + d, length + d, order) for d in (0.0, doubt))
    summing = (2 ** (order // 2) + order**3) * UNIT_ROUNDOFF
    return value, high - low + summing * high


def _majorant(values: np.ndarray, length: float, order: int) -> float:
    """A bound on each term of the mean. An odd matrix counts as one with a lone loop of 1 more."""
    half = (order + 1) // 2
    k = np.arange(1, half + 1)
    square = length**2 + order % 2
    weighted = ((values[:, None] ** k).sum(axis=0) + k * square * values[0] ** (k - 1)) / 2
    series = [1.0]
    for n in k:
        series.append(float(weighted[:n] @ series[::-1]) / n)
    return series[-1]
