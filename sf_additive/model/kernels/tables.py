"""Sum outer products over many samples, without forming one for each sample."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs

# Both halves of a block together take 16 MB.
_BLOCK_ENTRIES = 2**20


def outer_sum(weights: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Σᵢ wᵢ ⊗ⱼ factorsⱼ[:, i], flat. The two halves of the product meet in one matrix product."""
    sizes = [len(factor) for factor in factors]
    split = min(range(len(sizes) + 1), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
    rows, columns = math.prod(sizes[:split]), math.prod(sizes[split:])
    total = np.zeros((rows, columns), complex)
    step = max(16, _BLOCK_ENTRIES // (rows + columns))
    for start in range(0, weights.size, step):
        span = slice(start, start + step)
        parts = [factor[:, span] for factor in factors]
        left = outer_columns([weights[None, span], *parts[:split]])
        total += left @ outer_columns(parts[split:] or [np.ones((1, left.shape[1]))]).T
    return total.ravel()


def outer_columns(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The Kronecker product of the factors, column by column."""
    out = factors[0]
    for factor in factors[1:]:
        out = (out[:, None] * factor).reshape(-1, out.shape[1])
    return out


def outer_seconds(sizes: Sequence[int]) -> float:
    """The rough time of `outer_sum` for one sample."""
    entries = math.prod(sizes)
    return costs.seconds(blas_flops=6 * entries, elements=2 * max([math.sqrt(entries), *sizes]))
