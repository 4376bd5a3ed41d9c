"""Sum the matchings exactly, by eliminating one class of vertices after another.

The frontier holds the classes that an eliminated vertex may have been matched to. The state has an
axis for each, which counts the vertices taken from it. `docs/explanation/matrices.md` bounds the
rounding.
"""

import math

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.running.threads import check_stopped
from sf_additive.matrices.matchings import Array
from sf_additive.matrices.ordering import Elimination
from sf_additive.matrices.scaled import Scaled

# In the sum of moduli, whatever is not 0 is raised to these, so that no product underflows.
_LEAST_STATE = 2.0**-700
_LEAST_WEIGHT = 2.0**-300


def total(plan: Elimination) -> Scaled:
    """The sum, with a rounding error that is relative to the sum of its terms' moduli."""
    classes = plan.classes
    value, exponent = _Frontier(plan, of_moduli=False).run()
    moduli, top = _Frontier(plan, of_moduli=True).run()
    degrees = np.minimum(np.diff(classes.weights.indptr), 32)
    roundings = float(classes.counts @ (degrees + 24)) * UNIT_ROUNDOFF
    error = ErrorBound(round_off=moduli.real * math.expm1(2 * roundings))
    return Scaled(Scaled(value, exponent=exponent).in_units_of(top).value, error, top)


class _Frontier:
    """The state is flat, with `_axes` from the slowest to the fastest, times 2^`_exponent`."""

    def __init__(self, plan: Elimination, of_moduli: bool) -> None:
        self._plan, self._classes, self._of_moduli = plan, plan.classes, of_moduli
        parts = (self._classes.weights.data, self._classes.inner, *self._classes.own.values())
        self._is_real = of_moduli or not any(part.imag.any() for part in parts)
        self._floor = _LEAST_STATE if of_moduli else 0.0
        self._state: Array = np.ones(1, float if self._is_real else complex)
        self._axes: list[int] = []
        self._exponent = 0

    def run(self) -> tuple[complex, int]:
        counts, weights = self._classes.counts, self._classes.weights
        done = np.zeros(len(counts), bool)
        for c in self._plan.order:
            check_stopped()
            span = slice(weights.indptr[c], weights.indptr[c + 1])
            is_later = ~done[weights.indices[span]]
            later = weights.indices[span][is_later].tolist()
            for d in [*later, c] if c in self._classes.own else later:
                if d not in self._axes:
                    self._open(d)
            slices = self._without(c)
            lengths = [int(counts[d]) + 1 for d in self._axes]
            strides = [math.prod(lengths[self._axes.index(d) + 1 :]) for d in later]
            edges = np.append(weights.data[span][is_later], self._classes.inner[c])
            axes = np.array(strides, np.int64), counts[later]
            self._state, exponent = _eliminate(
                slices, counts[c], *self._unit(edges), *axes, self._floor
            )
            self._exponent += exponent
            done[c] = True
        return complex(self._state[0]), self._exponent

    def _open(self, c: int) -> None:
        """Give the class an axis. Its own weights take k vertices in eₖ(weights) ways."""
        count, partner = int(self._classes.counts[c]), int(self._classes.partners[c])
        taken: Array = np.zeros(count + 1, self._state.dtype)
        taken[0] = 1
        for weight in self._classes.own.get(c, ()):
            (one, unit), shift = self._unit(np.array([1, weight]))
            taken[1:], taken[0] = one * taken[1:] + unit * taken[:-1], one * taken[0]
            self._exponent += shift + _normalise(taken, self._floor)
        if partner != c:
            taken = np.diag(taken)
            self._axes.insert(0, partner)
        self._axes.insert(0, c)
        state = np.multiply.outer(taken, self._state).ravel()
        if self._of_moduli and c in self._classes.own:
            state[np.multiply.outer(taken != 0, self._state != 0).ravel()] += _LEAST_STATE
        self._state = state

    def _without(self, c: int) -> Array:
        """The state with one row for each number of vertices taken from c, whose axis goes."""
        if c not in self._axes:
            return self._state[None]
        at = self._axes.index(c)
        del self._axes[at]
        slower = math.prod(int(self._classes.counts[d]) + 1 for d in self._axes[:at])
        length = self._classes.counts[c] + 1
        moved = self._state.reshape(slower, length, -1).swapaxes(0, 1)
        return np.ascontiguousarray(moved).reshape(length, -1)

    def _unit(self, weights: Array) -> tuple[Array, int]:
        """The weights over a power of 2 that brings the largest near 1, and that power."""
        parts = weights.astype(complex).view(float)
        shift = math.frexp(np.abs(parts).max())[1]
        unit = np.ldexp(parts, -shift).view(complex)
        if self._of_moduli:
            return np.maximum(np.abs(unit), _LEAST_WEIGHT * (weights != 0)), shift
        return (unit.real.copy() if self._is_real else unit), shift


@kernel()
def _eliminate(
    slices: Array, count: int, edges: Array, shift: int, strides: Array, counts: Array, floor: float
) -> tuple[Array, int]:
    """Match the `count` vertices of a class, of which `slices[k]` has k taken already.

    `edges`·2^`shift` lead to the axes of these `strides` and `counts`, and the last of them into
    the class itself. Gives the new state and its power of 2.
    """
    size = slices.shape[1]
    now, before = slices[0].copy(), np.zeros(size, slices.dtype)
    power, power_before = _normalise(now, floor), _NOTHING
    for k in range(1, count + 1):
        new = np.zeros(size, slices.dtype)
        for axis in range(strides.size):
            stride, most = strides[axis], counts[axis]
            for taken in range(most):
                weight = edges[axis] * (most - taken)
                for start in range(taken * stride, size, stride * (most + 1)):
                    for i in range(np.uint64(start), np.uint64(start + stride)):
                        new[i + np.uint64(stride)] += weight * now[i]
        power_new = power + shift + _normalise(new, floor)
        if k > 1 and edges[-1] != 0:
            before *= edges[-1] * (count - k + 1)
            power_new = _add(new, power_new, before, power_before + shift, floor)
        if k < len(slices):
            power_new = _add(new, power_new, slices[k], 0, floor)
        before, power_before, now, power = now, power, new, power_new
    return now, max(power, _NOTHING)


# The power of 2 of a state that is all 0.
_NOTHING = -(2**40)


@kernel()
def _add(target: Array, power: int, source: Array, power_source: int, floor: float) -> int:
    """Add `source` to `target`, each with its power of 2, and give the new power. Spoils both."""
    power_source += _normalise(source, floor)
    top = max(power, power_source)
    _scale(target, power - top, floor)
    _scale(source, power_source - top, floor)
    for i in range(target.size):
        target[i] += source[i]
    return top


@kernel()
def _normalise(state: Array, floor: float) -> int:
    """Divide by a power of 2 that brings the largest entry near 1, and give that power."""
    largest = 0.0
    for x in state:
        largest = max(largest, abs(x.real) + abs(x.imag))
    if largest == 0:
        return _NOTHING
    power = max(math.frexp(largest)[1], -1000)
    _scale(state, -power, floor)
    return power


@kernel()
def _scale(state: Array, power: int, floor: float) -> None:
    factor = math.ldexp(1.0, max(power, -2000))
    for i in range(state.size):
        scaled = state[i] * factor
        state[i] = floor if floor > 0 and state[i].real > 0 and scaled.real < floor else scaled
