"""Taylor coefficients that have equal powers in pairs of variables, without all the others.

A photon count n is the coefficient (n, n) of its mode's two variables. For k counted modes, the
recurrence closes on 4k + 1 coefficients beside each diagonal one: those of the function F itself,
of each xₗF, and of each xᵢxₗF for one i. So it costs ∏ (n + 1) and not the square of that.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian.generating import strides_of, tables_of
from sf_additive.model.operators.one_mode import FockOperator
from sf_additive.queries.limits import MAX_TABLE_ENTRIES


def seconds(paired: Sequence[int], plain: Sequence[int]) -> float:
    """The rough time of `coefficients` for axes of these sizes; infinite if they would not fit."""
    length = costs.size_of(plain)
    held = length * costs.size_of([*paired[1:], 4 * len(paired) + 1])
    if held > 1.5 * MAX_TABLE_ENTRIES or costs.size_of(paired) > MAX_TABLE_ENTRIES:
        return math.inf
    used = 2 * sum(1 - 1 / size for size in paired)
    sums = 2 * costs.size_of(paired) * (2 * used + 1) * (used + len(plain) + 1) * bool(paired)
    calls = 30 + 30 * sum(paired[:1])
    return costs.seconds(calls=calls, steps=4 * sums + length * (10 + sums / 3), bytes=64 * held)


def coefficients(
    form: np.ndarray, paired: Sequence[FockOperator], plain: Sequence[int], rows: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """What diagonal operators make of the coefficients of xⁿ/√n! of a form, and the rounding.

    Args:
        form: Its variables are the pairs, then the plain ones, and the constant.
        paired: The operators that read the pairs. The largest should come first.
        plain: The powers of each plain variable stay below this.
        rows: How many are wanted of F, the xₗF and the x₀xₗF, with xₗ the paired variables.

    Returns:
        Two arrays with an axis for each operator, for the rows, and for each plain variable.
    """
    own = form[2 * len(paired) :, 2 * len(paired) :] + 0j
    # A start that would underflow is held up, and the difference is applied at the end.
    held = min(own[-1, -1].real + 600, 0.0)
    own[-1, -1] -= held
    start, errors = (each.reshape(plain) for each in tables_of(own[None], 0.0, plain))
    values, errors = start[None], errors[None] + UNIT_ROUNDOFF * (4 - held) * np.abs(start) + 1e-300
    if paired:
        # The same sums over the moduli carry the errors of the start, and bound their own.
        sizes = [operator.size for operator in paired]
        depth = sum(sizes) * (1 + form[: 2 * len(paired), 2 * len(paired) :].any())
        errors += 1.01 * depth * (len(form) + 8) * UNIT_ROUNDOFF * np.abs(start)
        weights = [operator.matrices for operator in paired]
        values = _read(_layers(form, sizes, start), weights, rows)
        weights = [None if each is None else np.abs(each) for each in weights]
        errors = 1.01 * _read(_layers(np.abs(form), sizes, errors[0]), weights, rows).real
    factor = math.exp(held / 4)
    return values * factor * factor, errors * factor * factor + 1e-300


def _read(
    layers: Iterator[np.ndarray], weights: Sequence[np.ndarray | None], rows: int
) -> np.ndarray:
    """Contract the axis of each pair with its weights, if it has any."""

    def along(table: np.ndarray, axis: int, each: np.ndarray | None) -> np.ndarray:
        return table if each is None else np.moveaxis(np.tensordot(each, table, (1, axis)), 0, axis)

    parts = []
    for layer in layers:
        layer = layer[(slice(None),) * (len(weights) - 1) + (slice(rows),)]
        for axis, each in enumerate(weights[1:]):
            layer = along(layer, axis, each)
        parts.append(layer.copy())
    return along(np.array(parts), 0, weights[0])


def _layers(form: np.ndarray, paired: Sequence[int], start: np.ndarray) -> Iterator[np.ndarray]:
    """The coefficients at each power of the first pair. A layer is overwritten two steps later."""
    pairs, width = len(paired), 4 * len(paired) + 1
    roots = np.ones((start.ndim + 1, start.size))
    roots[:-1] = np.sqrt(np.indices(start.shape).reshape(start.ndim, start.size))
    both = np.zeros((2, math.prod(paired[1:]), width, start.size), complex)
    both[0, 0, 0] = start.ravel()
    given = np.array(paired), form[: 2 * pairs] + 0j, roots, strides_of(start.shape)
    for power in range(paired[0]):
        check_stopped()
        _fill_layer(power, given, both.reshape(-1, start.size))
        if not power:  # There, xᵢ belonged to the first pair that had a photon.
            both[0, :, 1 + 2 * pairs :] = 0
        yield both[power % 2].reshape(*paired[1:], width, *start.shape)


@kernel(tiered=True, forceinline=True)
def _lower(
    table: np.ndarray, fixed: tuple[np.ndarray, ...], target: int, own: int, others: int, by: int
) -> None:
    """The derivative `by` a variable: its row of the form, times the `others` and the `own`."""
    form, counts, roots, strides = fixed
    table[target] = 0j
    for v in range(2 * counts.size):
        weight = form[by, v]
        if counts[v // 2] and weight != 0:
            for x in range(table.shape[1]):
                table[target, x] += weight * table[others + v, x]
    for axis in range(strides.size):
        weight = form[by, 2 * counts.size + axis]
        if weight != 0:
            out, shifted = table[target, strides[axis] :], roots[axis, strides[axis] :]
            for x in range(out.size):
                entry = weight * table[own, x]
                out[x] += complex(entry.real * shifted[x], entry.imag * shifted[x])


@kernel(tiered=True)
def _fill_layer(power: int, given: tuple[np.ndarray, ...], table: np.ndarray) -> None:
    """Each coefficient is lowered in the partner of its last variable, which takes one photon."""
    sizes, form, roots, strides = given
    pairs, width, length = sizes.size, 4 * sizes.size + 1, table.shape[1]
    half, counts = len(table) // 2, np.zeros(sizes.size, np.int64)
    has_odd = np.count_nonzero(form[:, 2 * pairs :]) > 0
    fixed = form, counts, roots, strides
    counts[0] = power
    for here in range(power % 2 * half, (power % 2 + 1) * half, width):
        first, stride, twice = pairs, width, 1 + 2 * pairs
        for axis in range(pairs - 1, -1, -1):
            first = axis if counts[axis] else first
        for axis in range(pairs - 1, -1, -1):
            before = here - stride if axis else (here + half) % (2 * half)
            stride, counts[axis] = stride * sizes[axis], counts[axis] - 1
            for v in range(2 * axis, 2 * axis + 2 * (counts[axis] >= 0)):
                if has_odd:
                    _lower(table, fixed, here + 1 + v, before, before + 1, v ^ 1)
                if v != 2 * first + 1 and counts[first]:
                    own = before + 1 + 2 * first
                    _lower(table, fixed, here + twice + v, own, before + twice, v ^ 1)
                else:  # The two variables of a pair together take a photon.
                    photons = counts[axis] + 1.0 if v == 2 * first + 1 else 0.0
                    for x in range(length):
                        table[here + twice + v, x] = photons * table[before, x]
            counts[axis] += 1
        if first < pairs:
            _lower(table, fixed, here, here + 1 + 2 * first, here + twice, 2 * first)
            for x in range(length):
                table[here, x] *= 1 / counts[first]
        for axis in range(pairs - 1, 0, -1):
            counts[axis] = (counts[axis] + 1) % sizes[axis]
            if counts[axis]:
                break
