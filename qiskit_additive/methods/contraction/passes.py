"""Contract a network along its tree, slice by slice, and prove the round-off.

The pass up the tree gives the value. The pass down gives each node's *environment*: the derivative
of the value by its table. `docs/explanation/contraction.md` derives the bounds from those.
"""

import collections
import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.contraction import joins
from qiskit_additive.methods.contraction.forms import Span, numbered, sums, transposed
from qiskit_additive.methods.contraction.search import Layout, relations_of
from qiskit_additive.model.circuit import offsets

NAME = "contraction"
# Covers the rounding of the norms and of the bounds themselves, and (1 + u)ⁿ − 1 against nu.
MARGIN = 1 + 1e-4
# Covers underflow, in tables that are scaled to a norm of about 1.
TINY = 2.0**-400
# The pass down leaves out a subtree whose crude bound is at most so many times its parent's own.
SETTLED = 4


class JoinOrder:
    """The joins of a tree, and where a slice finds the entries of its leaves.

    Attributes:
        starts: Where each node's table begins in the memory of a slice. Two spare ones follow.
        summands: For each entry of a leaf, the values of the forms that no other leaf sees.
    """

    def __init__(self, layout: Layout) -> None:
        shape = layout.shape
        tree = relations_of(shape).tree(layout.children)
        self.layout, self.slices = layout, 2 ** len(shape.fixed)
        self.joins, self.shuffles = joins.joins_of(tree)
        fixed, indices, shifts, start = Span.tagged(numbered(shape.fixed)), [], [], 0
        for leaf, basis in enumerate(shape.bases):
            moves, width = tree.moves[leaf, : tree.ranks[leaf]].tolist(), tree.widths[leaf]
            indices += [(leaf, start, index) for index in sums(moves[width:] + moves[:width])]
            shifts.append(transposed(map(fixed.tag, basis), len(shape.fixed)))
            start += 2 ** len(basis)
        self._indices, self._shifts = np.array(indices).T, np.array(shifts, np.int64)
        sizes = 2 ** tree.widths[: tree.leaves]
        self.starts = offsets(2 ** np.append(tree.widths, [layout.width] * 2)).tolist()
        self.summands = np.repeat(2 ** tree.ranks[: tree.leaves] // sizes, sizes)

    def places(self, number: int) -> np.ndarray:
        """The entries of a network's tables that a slice sums."""
        is_set = number >> np.arange(self._shifts.shape[1]) & 1
        shifts = np.bitwise_xor.reduce(self._shifts * is_set, axis=1)
        leaves, starts, indices = self._indices
        return np.asarray(starts + (indices ^ shifts[leaves]))


class Total(NamedTuple):
    """A value, and its derivatives by the entries of the leaves if they were asked for."""

    value: complex
    error: float
    slopes: np.ndarray
    slope_errors: np.ndarray


class Slices(NamedTuple):
    """A network at one set of values, as it goes to the workers.

    Attributes:
        has_radii: Whether each entry is to carry a bound on its error, as derivatives need.
    """

    order: JoinOrder
    entries: np.ndarray
    errors: np.ndarray
    exponent: int
    has_radii: bool

    def run(self, options: Options, entries: int, most_error: float) -> Total:
        """Add up the slices in order. As many run at once as fit so many entries of memory.

        Past `most_error` it stops, and the error is infinite.
        """
        layout, slices, values, error = self.order.layout, self.order.slices, [], 0.0
        slopes, slope_errors = np.zeros_like(self.entries), np.zeros_like(self.errors)
        at_once = max(entries // ((1 + self.has_radii) * self.order.starts[-1]), 1)
        if options.executor is not None or at_once >= options.workers:
            at_once = slices
        # Slices hand their memory on, but not on a worker: it keeps its problem long after the run.
        problem = self, collections.deque[np.ndarray](maxlen=0 if options.executor else None)
        quiet, seconds = dataclasses.replace(options, progress=False), layout.seconds / slices
        with progress_bar(slices, NAME, options.progress) as advance:
            for start in range(0, slices, at_once):
                numbers = range(start, min(start + at_once, slices))
                found = run_tasks(_slice, problem, numbers, quiet, seconds=seconds)
                for part in found:
                    values.append(part.value)
                    if not (error := error + part.error) <= most_error:
                        found.close()
                        return Total(0j, math.inf, slopes, slope_errors)
                    slopes += part.slopes
                    slope_errors += part.slope_errors + UNIT_ROUNDOFF * np.abs(slopes)
                    advance(1)
        value = complex(math.fsum(v.real for v in values), math.fsum(v.imag for v in values))
        error = MARGIN * (error + UNIT_ROUNDOFF * abs(value))
        return Total(value, error, slopes, MARGIN * slope_errors)


@np.errstate(over="ignore", invalid="ignore")  # The crude bounds may overflow.
def _slice(problem: tuple[Slices, collections.deque[np.ndarray]], number: int) -> Total:
    (order, entries, errors, exponent, has_radii), idle = problem
    try:
        memory = idle.pop()
    except IndexError:
        memory = np.empty((1 + has_radii, order.starts[-1]), complex)
    total = functools.partial(np.add.reduceat, indices=offsets(order.summands)[:-1])
    terms = entries[places := order.places(number)]
    rounding = (order.summands - 1) * UNIT_ROUNDOFF * total(np.abs(terms))
    passes = _Passes(order, memory, total(terms), total(errors[places]) + rounding)
    exponent += sum(map(passes.up, order.joins))
    value, error, leaves = passes.down()
    # The last entry is the value.
    found, bounds = np.append(0 * entries, value), np.append(0 * errors, error)
    if has_radii:
        slopes = np.concatenate([leaf.layers[0] for leaf in leaves])
        radii = np.concatenate([np.fmin(leaf.error, leaf.layers[1].imag) for leaf in leaves])
        found[places] = np.repeat(slopes, order.summands)
        bounds[places] = np.repeat(radii, order.summands)
    idle.append(memory)
    found = np.ldexp(found.view(float), exponent).view(complex)
    bounds = np.ldexp(bounds, exponent) + TINY**2
    return Total(found[-1], float(bounds[-1]), found[:-1], bounds[:-1])


@dataclasses.dataclass
class _Table:
    """A node's table, or its environment.

    Attributes:
        layers: The entries. With radii, their twin follows: |entry| + radius + i·radius. The join
            of two twins has the radius of the result as its imaginary part.
        error: A crude bound on the norm of its error, of which its own join or leaf `added` some.
        scale: The power of two that its own join multiplied it by.
        gain: The most that it multiplies the error of the table that it is joined with.
    """

    layers: list[np.ndarray]
    error: float
    added: float = 0.0
    scale: float = 1.0
    norm: float = math.inf
    gain: float = math.inf

    def transform(self, mixed: int, shape: tuple[int, int]) -> "_Table":
        """Turn it into the matrices of a join, and measure those."""
        for layer in self.layers:
            joins.walsh(layer, mixed)
        norm, gain = joins.norms(self.layers[0], shape[0] * shape[1])
        self.norm, self.gain = norm / 2 ** (mixed / 2) + TINY, gain + TINY
        self.layers = [layer.reshape(-1, *shape) for layer in self.layers]
        return self


class _Passes:
    """The tables of one slice, from the entries of its leaves and their errors."""

    def __init__(
        self, order: JoinOrder, memory: np.ndarray, entries: np.ndarray, errors: np.ndarray
    ) -> None:
        self._order, self._has_radii, self._tables = order, len(memory) > 1, dict[int, _Table]()
        layers, starts = np.array([entries, 1j * errors][: len(memory)]), order.starts
        self._memory = [memory[:, start:stop] for start, stop in itertools.pairwise(starts)]
        norms = np.sqrt(np.add.reduceat(errors**2, starts[: len(order.joins) + 1])) + TINY
        for leaf, error in enumerate(norms.tolist()):
            own = list(layers[:, starts[leaf] : starts[leaf + 1]])
            self._tables[leaf] = _Table(self._shuffled(own, leaf, False, 1.0), error, error)

    def up(self, step: joins.Join) -> int:
        """Find the parent's table over a power of two, whose exponent is returned."""
        mixed, (inner, columns), p = step.mixed, step.shapes[0], step.nodes[2]
        a, b = (self._tables[step.nodes[leg]].transform(mixed, step.shapes[leg]) for leg in (0, 1))
        sizes = a.norm + a.added, b.norm + b.added
        exponent = sum(math.frexp(size)[1] for size in sizes if size > math.sqrt(TINY))
        scale, (least, most) = 2.0**-exponent, sorted([a.gain * b.norm, b.gain * a.norm])
        roundings = mixed * most + (2 * mixed + joins.roundings(inner)) * least
        added = scale * UNIT_ROUNDOFF * roundings + TINY
        b.gain = min(b.gain, joins.spectral_gain(b.layers[0], columns) + TINY)
        carried = MARGIN * (b.gain * a.error + a.gain * b.error)
        error = added + scale * (carried + 2 ** (mixed / 2) * a.error * b.error)
        layers = _joined(b.layers, a.layers, mixed, self._memory[-1])
        layers = self._shuffled(layers, p, False, scale / 2**mixed)
        self._tables[p] = _Table(layers, error, added, scale)
        return exponent

    def down(self) -> tuple[complex, float, list[_Table]]:
        """The value, its error, and the environments of the leaves that the pass has reached."""
        root = len(self._tables) - 1
        value, *twin = (layer[0] for layer in self._tables[root].layers)
        found = {root: _Table([np.ones(1, complex) for _ in range(1 + self._has_radii)], 0.0)}
        steps = reversed(self._order.joins)
        error = sum(self._down(step, found) for step in steps if step.nodes[2] in found)
        for leaf, outer in found.items():
            error += self._tables[leaf].added * (joins.norms(outer.layers[0], 1)[0] + TINY)
        error = np.fmin(error, twin[0].imag if twin else math.inf)
        return value, error, [found[leaf] for leaf in sorted(found)]

    def _down(self, step: joins.Join, found: dict[int, _Table]) -> float:
        """Replace a node's environment by its children's. Returns its share of the error."""
        a, b, p = map(self._tables.__getitem__, step.nodes)
        mixed, factor = step.mixed, 2 ** (step.mixed / 2) * p.scale
        outer = found.pop(step.nodes[2]).transform(mixed, step.shapes[2])
        rest = p.added + factor * a.error * b.error
        for child, own, other, spare in zip(
            step.nodes, (a, b), (b, a), self._memory[-2:], strict=False
        ):
            gain = MARGIN * p.scale * other.gain
            if not self._has_radii and gain * own.error <= SETTLED * p.added:
                rest += gain * own.error
                continue
            flipped = [layer.mT for layer in other.layers]
            left, right = (outer.layers, flipped) if own is b else (flipped, outer.layers)
            roundings = 3 * mixed + joins.roundings(left[0].shape[2])
            slip = factor * UNIT_ROUNDOFF * roundings * other.norm
            rest += slip * own.error
            error = gain * outer.error + slip * outer.norm
            error += factor * other.error * (outer.norm + outer.error)
            found[child] = _Table(_joined(left, right, mixed, spare), error)
        for child in found.keys() & step.nodes:  # Only now are their tables no longer needed.
            found[child].layers = self._shuffled(
                found[child].layers, child, True, p.scale / 2**mixed
            )
        return outer.norm * rest

    def _shuffled(
        self, layers: list[np.ndarray], node: int, is_back: bool, scale: float
    ) -> list[np.ndarray]:
        """The twin comes with the radii as its imaginary parts, and gets its real ones here."""
        found = list(self._memory[node])
        for layer, memory in zip(layers, found, strict=True):
            joins.shuffle(layer, memory, self._order.shuffles[node], is_back, scale)
        if self._has_radii:
            _set_moduli(*found)
        return found


def _joined(
    left: list[np.ndarray], right: list[np.ndarray], mixed: int, memory: np.ndarray
) -> list[np.ndarray]:
    """The products of each layer, transformed back to 2^`mixed` times a table."""
    check_stopped()
    layers = [joins.multiply(*each).ravel() for each in zip(left, right, memory, strict=True)]
    for twin in layers[1:]:
        # The first matrices are the sums along the mixed moves, and go into all of those entries.
        roundings = 3 * mixed + joins.roundings(left[0].shape[2])
        first = twin[: twin.size >> mixed]
        first.imag += 3 * MARGIN * UNIT_ROUNDOFF * roundings * 2**mixed * (first.real + first.imag)
    for layer in layers:
        joins.walsh(layer, mixed)
    return layers


@kernel()
def _set_moduli(table: np.ndarray, twin: np.ndarray) -> None:
    for i in range(table.size):
        radius = twin[i].imag + TINY
        twin[i] = complex(math.sqrt(table[i].real ** 2 + table[i].imag ** 2) + radius, radius)
