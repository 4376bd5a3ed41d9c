"""Power series in several variables, as flat arrays of coefficients over a box of powers."""

import numpy as np

from additive_core.jit import kernel, tiered
from additive_core.running.threads import check_stopped

# The entries of a series between two looks at Ctrl-C.
_STEP = 1024


@tiered
@kernel()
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


@tiered
@kernel()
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
