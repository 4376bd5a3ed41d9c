"""Glynn's formula for a non-negative permanent, with a rounding bound that follows its terms.

The permanent is the mean over signs x, with x₀ = 1, of ∏ xⱼ · ∏ (Ax)ᵢ. Nearly all of its terms are
far below the largest, so a bound from the largest would lose every digit by about 26 rows.
"""

import math

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.running.runner import run_tasks
from sf_additive.matrices.matchings import Array
from sf_additive.matrices.relative.nesting import sinkhorn
from sf_additive.matrices.scaled import Scaled

# Its 2⁴⁷ terms would take one core for weeks.
MOST_ROWS = 48
# A task takes the signs of this many columns from a table, and loops over those of as many more.
_BITS = 9


def seconds(order: int) -> float:
    """The rough time on one core."""
    return 5e-3 + 3e-10 * order * 2.0 ** (order - 1)


def total(matrix: Array, options: Options) -> Scaled:
    """The permanent of a real, non-negative matrix with a perfect matching."""
    order = len(matrix)
    with np.errstate(divide="ignore"):
        logs = np.log(matrix)
    weights = sinkhorn(logs)
    cols = np.rint(weights / math.log(2)).astype(int)
    rows = -np.ceil((logs / math.log(2) + cols).max(axis=1)).astype(int)
    matrix = np.ldexp(matrix, rows[:, None] + cols)

    # A row sum is off by at most `drift` times the row's total. By convexity, the product is then
    # off by at most drift/margin times the product of the moduli, each widened by the margin.
    drift, margin = 2 * order * UNIT_ROUNDOFF, order**-1.5
    bits = min(_BITS, order - 1)
    signs = 1.0 - 2 * (np.arange(2**bits) >> np.arange(bits)[:, None] & 1)
    table = matrix[:, :1] + matrix[:, 1 : bits + 1] @ signs
    problem = table, signs.prod(axis=0), matrix[:, bits + 1 :].copy(), margin * matrix.sum(axis=1)
    tasks = range(2 ** max(order - 1 - 2 * _BITS, 0))
    each = seconds(order) / len(tasks)
    sums = list(run_tasks(_task, problem, tasks, options, seconds=each, label="glynn"))
    value, moduli = (math.fsum(column) for column in zip(*sums, strict=True))
    error = (drift / margin + (order + 2 ** (_BITS + 1)) * UNIT_ROUNDOFF) * moduli * 1.01
    return Scaled(value, ErrorBound(round_off=error), 1 - order - int(rows.sum() + cols.sum()))


def _task(problem: tuple[Array, Array, Array, Array], index: int) -> tuple[float, float]:
    count = 2 ** min(problem[2].shape[1], _BITS)
    return _sums(*problem, index * count, count)


@kernel()
def _sums(
    table: Array, parities: Array, rest: Array, margins: Array, first: int, count: int
) -> tuple[float, float]:
    """The terms and their widened moduli, added up over `count` settings of the `rest`."""
    width = parities.size
    terms, moduli = np.empty(width), np.empty(width)
    value = bound = 0.0
    for setting in range(first, first + count):
        sign = 1.0
        for j in range(rest.shape[1]):
            sign *= 1 - 2 * (setting >> j & 1)
        for k in range(width):
            terms[k], moduli[k] = sign * parities[k], 1.0
        for i in range(len(table)):
            shift, row, margin = 0.0, table[i], margins[i]
            for j in range(rest.shape[1]):
                shift += (1 - 2 * (setting >> j & 1)) * rest[i, j]
            for k in range(width):
                terms[k] *= row[k] + shift
                moduli[k] *= abs(row[k] + shift) + margin
        part = 0.0
        for k in range(width):
            part += terms[k]
            bound += moduli[k]
        value += part
    return value, bound
