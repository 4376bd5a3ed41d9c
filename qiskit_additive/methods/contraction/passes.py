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

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.contraction import joins
from qiskit_additive.methods.contraction.forms import Span, sums, transposed
from qiskit_additive.methods.contraction.search import Layout, relations_of
from qiskit_additive.model.circuit import offsets

NAME = "contraction"
# Covers the rounding of the norms and of the bounds themselves, and (1 + u)ⁿ − 1 against nu.
MARGIN = 1 + 1e-4
# Covers underflow, in tables that are scaled to a norm of about 1.
TINY = 2.0**-400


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
        fixed, indices, shifts, start = Span(shape.fixed), [], [], 0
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
    """A value, and its derivatives if they were asked for."""

    value: complex = 0j
    error: float = 0.0
    slopes: np.ndarray = np.zeros(1, complex)
    slope_errors: np.ndarray = np.zeros(1)

    def plus(self, other: "Total") -> "Total":
        value, slopes = self.value + other.value, self.slopes + other.slopes
        slope_errors = self.slope_errors + other.slope_errors + UNIT_ROUNDOFF * np.abs(slopes)
        error = self.error + other.error + UNIT_ROUNDOFF * abs(value)
        return Total(value, error, slopes, slope_errors)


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

        The derivatives are by the leaves. Past `most_error` it stops, and the error is infinite.
        """
        layout, slices, total = self.order.layout, self.order.slices, Total()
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
                    if not (total := total.plus(part)).error <= most_error:
                        found.close()
                        return total._replace(error=math.inf)
                    advance(1)
        return total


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
        slopes = np.concatenate([leaf.layers[0] for leaf in leaves], axis=None)
        radii = [np.fmin(leaf.error, leaf.layers[1].imag) for leaf in leaves]
        found[places] = np.repeat(slopes, order.summands)
        bounds[places] = np.repeat(np.concatenate(radii, axis=None), order.summands)
    idle.append(memory)
    found = np.ldexp(found.view(float), exponent).view(complex)
    bounds = MARGIN * np.ldexp(bounds, exponent) + TINY**2
    return Total(found[-1], float(bounds[-1]), found[:-1], bounds[:-1])


@dataclasses.dataclass
class _Table:
    """A node's table, or its environment.

    Attributes:
        layers: The entries. With radii, their twin follows: |entry| + radius + i·radius. The join
            of two twins has the radius of the result as its imaginary part.
        error: A crude bound on the norm of its error, of which its own join or leaf `added` some.
        scale: The power of two that its own join multiplied it by.
        largest: The largest Frobenius norm among its matrices.
        gain: The most that they multiply the error of the table that they are joined with.
    """

    layers: list[np.ndarray]
    error: float
    added: float = 0.0
    scale: float = 1.0
    norm: float = math.inf
    largest: float = math.inf
    gain: float = math.inf

    def transform(self, mixed: int, shape: tuple[int, int]) -> "_Table":
        """Turn it into the matrices of a join, and measure those."""
        for layer in self.layers:
            joins.walsh(layer, mixed)
        parts = self.layers[0].view(float).reshape(-1, 2 * math.prod(shape))
        squares = np.vecdot(parts, parts)
        self.norm = math.sqrt(squares.sum() / 2**mixed) + TINY
        self.gain = self.largest = math.sqrt(squares.max()) + TINY
        self.layers = [layer.reshape(-1, *shape) for layer in self.layers]
        return self


class _Passes:
    """The tables of one slice, from the entries of its leaves and their errors."""

    def __init__(
        self, order: JoinOrder, memory: np.ndarray, entries: np.ndarray, errors: np.ndarray
    ) -> None:
        self._order, self._tables = order, dict[int, _Table]()
        layers, starts = np.array([entries, 1j * errors][: len(memory)]), order.starts
        self._memory = [memory[:, start:stop] for start, stop in itertools.pairwise(starts)]
        norms = np.sqrt(np.add.reduceat(errors**2, starts[: len(order.joins) + 1])) + TINY
        for leaf, error in enumerate(norms.tolist()):
            own = list(layers[:, starts[leaf] : starts[leaf + 1]])
            self._tables[leaf] = self._stored(_Table(own, error, error), leaf, False, 0)

    def up(self, step: joins.Join) -> int:
        """Find the parent's table over a power of two, whose exponent is returned."""
        mixed, p = step.mixed, step.nodes[2]
        a, b = (self._tables[step.nodes[leg]].transform(mixed, step.shapes[leg]) for leg in (0, 1))
        sizes = a.norm + a.added, b.norm + b.added
        exponent = sum(math.frexp(size)[1] for size in sizes if size > math.sqrt(TINY))
        b.gain = min(b.gain, joins.spectral_gain(b.layers[0], step.shapes[0][1]) + TINY)
        found = _joined(b, a, mixed, 2.0**-exponent, self._memory[-1])
        self._tables[p] = self._stored(found, p, False, mixed)
        return exponent

    def down(self) -> tuple[complex, float, list[_Table]]:
        """The value, its error, and the environments of the leaves."""
        tables, root, error = self._tables, len(self._tables) - 1, 0.0
        value, *twin = (layer[0] for layer in tables[root].layers)
        found = {root: _Table([np.ones(1, complex) for _ in tables[root].layers], 0.0)}
        for (wide, narrow, p), mixed, shapes in reversed(self._order.joins):
            a, b, scale = tables[wide], tables[narrow], tables[p].scale
            a.layers, b.layers = ([layer.mT for layer in table.layers] for table in (a, b))
            outer = found[p].transform(mixed, shapes[2])
            error += 2 ** (mixed / 2) * scale * outer.norm * a.error * b.error
            # Each is stored over a table that the other needs.
            found[wide] = _joined(b, outer, mixed, scale, self._memory[-1])
            found[narrow] = _joined(outer, a, mixed, scale, self._memory[-2])
            for child in wide, narrow:
                self._stored(found[child], child, True, mixed)
        leaves = [found[leaf].transform(0, (1, 1)) for leaf in range(root // 2 + 1)]
        error += sum(found[n].norm * t.added + found[n].added * t.error for n, t in tables.items())
        return value, np.fmin(error, twin[0].imag if twin else math.inf), leaves

    def _stored(self, table: _Table, node: int, is_back: bool, mixed: int) -> _Table:
        """Shuffle and scale it into the node's memory, where a twin gets its real parts."""
        found, pairs = list(self._memory[node]), self._order.shuffles[node]
        for layer, memory in zip(table.layers, found, strict=True):
            joins.shuffle(layer, memory, pairs, is_back, table.scale / 2**mixed)
        for twin in found[1:]:
            twin.imag += TINY
            twin.real = np.abs(found[0]) + twin.imag
        table.layers = found
        return table


def _joined(x: _Table, y: _Table, mixed: int, scale: float, memory: np.ndarray) -> _Table:
    """The products of their matrices, transformed back. Only its bounds are scaled so far."""
    check_stopped()
    layers = [
        joins.multiply(*each).ravel() for each in zip(x.layers, y.layers, memory, strict=True)
    ]
    roundings = 2 * mixed + joins.roundings(x.layers[0].shape[2])
    for twin in layers[1:]:
        # The first matrices are the sums along the mixed moves, and go into all of those entries.
        first, spill = twin[: twin.size >> mixed], 3 * MARGIN * UNIT_ROUNDOFF * (mixed + roundings)
        first.imag += spill * 2**mixed * (first.real + first.imag)
    for layer in layers:
        joins.walsh(layer, mixed)
    least, most = sorted([x.largest * y.norm, y.largest * x.norm])
    added = scale * UNIT_ROUNDOFF * (mixed * most + roundings * least) + TINY
    carried = MARGIN * (y.gain * x.error + x.gain * y.error) + 2 ** (mixed / 2) * x.error * y.error
    return _Table(layers, added + scale * carried, added, scale)
