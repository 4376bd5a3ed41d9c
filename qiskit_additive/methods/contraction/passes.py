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

from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.contraction import joins
from qiskit_additive.methods.contraction.search import Layout, relations_of
from qiskit_additive.model.circuit import offsets
from qiskit_additive.model.forms import Span, sums, transposed

NAME = "contraction"
# Covers the rounding of the norms and of the bounds themselves, and (1 + u)ⁿ − 1 against nu.
MARGIN = 1 + 1e-4
# Covers underflow, in tables that are scaled to a norm of about 1.
TINY = 2.0**-400
# BLAS may add in any order, so a longer sum would loosen the bound on round-off.
LONGEST_SUM = 64
# A kernel cannot be interrupted, so a call ends with the join that passes so many entries.
ENTRIES_PER_CALL = 2**18
# As NumPy's numbers, since Numba compiles a kernel once more for each constant of Python.
PARENT, NARROW, WIDE = np.array([joins.PARENT, joins.NARROW, joins.WIDE])
ENTRIES, TWIN = np.array([0, 1])
UP, DOWN = np.array([False, True])

# What is known of a table or an environment.
BOUNDS = np.dtype(
    [
        ("error", float),  # A crude bound on the norm of its error.
        ("added", float),  # The part of that from its own join or leaf.
        ("scale", float),  # The power of two that its own join multiplied it by.
        ("norm", float),
        ("largest", float),  # The largest Frobenius norm among its matrices.
        ("gain", float),  # The most that they multiply the error of the table that they meet.
    ]
)


class JoinOrder:
    """The joins of a tree, and where a slice finds the entries of its leaves.

    Attributes:
        starts: Where each node's table begins in the memory of a slice. Two spare ones follow.
        calls: The joins from which, and up to which, each call of a kernel runs.
        summands: For each entry of a leaf, the values of the forms that no other leaf sees.
    """

    def __init__(self, layout: Layout) -> None:
        shape = layout.shape
        tree = relations_of(shape).tree(layout.children)
        self.layout, self.slices = layout, 2 ** len(shape.fixed)
        self.joins = joins.joins_of(tree)
        fixed, indices, shifts, start = Span(shape.fixed), [], [], 0
        for leaf, basis in enumerate(shape.bases):
            moves, width = tree.moves[leaf, : tree.ranks[leaf]].tolist(), tree.widths[leaf]
            indices += [(leaf, start, index) for index in sums(moves[width:] + moves[:width])]
            shifts.append(transposed(map(fixed.tag, basis), len(shape.fixed)))
            start += 2 ** len(basis)
        self._indices, self._shifts = np.array(indices).T, np.array(shifts, np.int64)
        sizes = 2 ** tree.widths[: tree.leaves]
        self.starts = offsets(2 ** np.append(tree.widths, [layout.width] * 2))
        work = np.cumsum((2 ** tree.widths[self.joins.nodes]).sum(axis=1))
        firsts = np.flatnonzero(np.diff(work // ENTRIES_PER_CALL, prepend=-1)).tolist()
        self.calls = list(itertools.pairwise([*firsts, len(work)]))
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
        at_once = max(entries // ((1 + self.has_radii) * int(self.order.starts[-1])), 1)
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
    # A row of entries, and one of i times their errors.
    leaves = np.array([total(terms), 1j * (total(errors[places]) + rounding)])
    own, outer = known = np.zeros((2, len(order.starts) - 3), BOUNDS)
    tables = _Tables(order.joins, order.starts, memory, known, UNIT_ROUNDOFF, LONGEST_SUM)
    count, error = len(order.joins.nodes) + 1, 0.0

    def norms(entries: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(np.abs(entries) ** 2, order.starts[:count])) + TINY

    own["error"][:count] = own["added"][:count] = norms(leaves[1])
    _load(tables, leaves)
    for call in order.calls:
        check_stopped()
        exponent += _up(tables, *call)
    value, *twin = memory[:, order.starts[-4]].tolist()
    memory[:, order.starts[-4]] = 1.0
    for call in reversed(order.calls):
        check_stopped()
        error += _down(tables, *call)
    environments = memory[:, : order.starts[count]]
    outer["norm"][:count] = norms(environments[0])
    error += (outer["norm"] * own["added"] + outer["added"] * own["error"]).sum()

    # The last entry is the value, and the others are its derivatives.
    found, bounds = np.append(0 * entries, value), np.append(0 * errors, error)
    if has_radii:
        crude = outer["error"][:count].repeat(np.diff(order.starts[: count + 1]))
        found[places] = environments[ENTRIES].repeat(order.summands)
        bounds[places] = np.fmin(crude, environments[TWIN].imag).repeat(order.summands)
    bounds[-1] = np.fmin(error, twin[0].imag if has_radii else math.inf)
    idle.append(memory)
    found = np.ldexp(found.view(float), exponent).view(complex)
    bounds = MARGIN * np.ldexp(bounds, exponent) + TINY**2
    return Total(found[-1], float(bounds[-1]), found[:-1], bounds[:-1])


class _Tables(NamedTuple):
    """The state of one slice. An environment takes the place of its node's table.

    Attributes:
        memory: The entries. With radii, a second layer has their twin: |entry| + radius + i·radius.
            The join of two twins has the radius of the result as its imaginary part.
        bounds: A row of `BOUNDS` for the tables, and one for the environments.
    """

    joins: joins.Joins
    starts: np.ndarray
    memory: np.ndarray
    bounds: np.ndarray
    roundoff: float
    longest_sum: int


@kernel()
def _load(tables: _Tables, leaves: np.ndarray) -> None:
    for leaf in range(len(tables.joins.nodes) + 1):
        _store(tables, leaves, tables.starts[leaf], leaf, UP, 1.0)


@kernel()
def _up(tables: _Tables, first: int, stop: int) -> int:
    """Find the parents' tables over powers of two, and return the sum of the exponents."""
    nodes, mixed, shapes, _ = tables.joins
    own, spare, total = tables.bounds[0], tables.starts[-2], 0
    for k in range(first, stop):
        p, b, exponent = nodes[k, PARENT], own[nodes[k, NARROW]], 0
        for leg in range(NARROW, WIDE + 1):
            size = _transform(tables, k, leg) + own[nodes[k, leg]]["added"]
            exponent += math.frexp(size)[1] if size > math.sqrt(TINY) else 0
        narrow = _matrices(tables, k, NARROW, ENTRIES, tables.starts[nodes[k, NARROW]])
        b["gain"] = min(b["gain"], joins.spectral_gain(narrow, shapes[k, WIDE, 1]))
        own[p]["scale"] = scale = 2.0**-exponent
        _join(tables, k, PARENT, spare)
        _store(tables, tables.memory, spare, p, UP, scale / 2 ** mixed[k])
        total += exponent
    return total


@kernel()
def _down(tables: _Tables, first: int, stop: int) -> float:
    """Find the children's environments, and return what the products of their errors can add."""
    (nodes, mixed, _, _), own, error = tables.joins, tables.bounds[0], 0.0
    for k in range(stop - 1, first - 1, -1):
        p, b, a = own[nodes[k, PARENT]], own[nodes[k, NARROW]], own[nodes[k, WIDE]]
        norm = _transform(tables, k, PARENT)
        error += 2 ** (mixed[k] / 2) * p["scale"] * norm * a["error"] * b["error"]
        # Each is stored over a table that the other needs.
        for leg in range(NARROW, WIDE + 1):
            _join(tables, k, leg, tables.starts[-1 - leg])
        for leg in range(NARROW, WIDE + 1):
            scale = p["scale"] / 2 ** mixed[k]
            _store(tables, tables.memory, tables.starts[-1 - leg], nodes[k, leg], DOWN, scale)
    return error


@kernel()
def _matrices(tables: _Tables, k: int, leg: int, layer: int, start: int) -> np.ndarray:
    """The memory from `start` on, as the matrices on a leg of join k."""
    node, shape = tables.joins.nodes[k, leg], tables.joins.shapes[k, leg]
    stop = start + tables.starts[node + 1] - tables.starts[node]
    entries: np.ndarray = tables.memory[layer][start:stop]
    return entries.reshape(-1, shape[0], shape[1])


@kernel()
def _known(tables: _Tables, k: int, leg: int) -> np.ndarray:
    """The bounds of what join k reads on a leg: a child's table, or the parent's environment."""
    known: np.ndarray = tables.bounds[1 if leg == PARENT else 0, tables.joins.nodes[k, leg]]
    return known


@kernel()
def _transform(tables: _Tables, k: int, leg: int) -> float:
    """Turn a child's table or the parent's environment into matrices, and return its norm."""
    node, mixed = tables.joins.nodes[k, leg], tables.joins.mixed[k]
    for layer in range(len(tables.memory)):
        joins.walsh(_matrices(tables, k, leg, layer, tables.starts[node]), mixed)
    total, largest = joins.squared_norms(_matrices(tables, k, leg, ENTRIES, tables.starts[node]))
    own = _known(tables, k, leg)
    own["gain"] = own["largest"] = math.sqrt(largest) + TINY
    own["norm"] = norm = math.sqrt(total / 2**mixed) + TINY
    return norm


@kernel()
def _join(tables: _Tables, k: int, leg: int, spare: int) -> None:
    """The products of the other legs' matrices, transformed back. Only its bounds are scaled."""
    (_, starts, memory, bounds, roundoff, longest), nodes = tables, tables.joins.nodes[k]
    first, second = PARENT if leg == NARROW else NARROW, PARENT if leg == WIDE else WIDE
    mixed, inner = tables.joins.mixed[k], tables.joins.shapes[k, first, 0 if leg == WIDE else 1]
    roundings = 2 * mixed + 3 * min(inner, longest) + math.log2(max(inner / longest, 1))
    for layer in range(len(memory)):
        left = _matrices(tables, k, first, layer, starts[nodes[first]])
        right = _matrices(tables, k, second, layer, starts[nodes[second]])
        found = _matrices(tables, k, leg, layer, spare)
        joins.multiply(left, right, found, leg, longest)
        # The first matrices are the sums along the mixed moves, and go into all of those entries.
        spill = 3 * MARGIN * roundoff * (mixed + roundings) * 2**mixed
        for i in range(spare, spare + layer * (found.size >> mixed)):
            entry = memory[layer, i]
            memory[layer, i] = complex(entry.real, entry.imag + spill * (entry.real + entry.imag))
        joins.walsh(found, mixed)
    x, y = _known(tables, k, first), _known(tables, k, second)
    scale = bounds[0, nodes[PARENT]]["scale"]
    own = bounds[0 if leg == PARENT else 1, nodes[leg]]
    one, other = x["largest"] * y["norm"], y["largest"] * x["norm"]
    own["added"] = scale * roundoff * (mixed * max(one, other) + roundings * min(one, other)) + TINY
    carried = MARGIN * (y["gain"] * x["error"] + x["gain"] * y["error"])
    own["error"] = own["added"] + scale * (carried + 2 ** (mixed / 2) * x["error"] * y["error"])


@kernel()
def _store(
    tables: _Tables, source: np.ndarray, start: int, node: int, is_back: bool, scale: float
) -> None:
    """Shuffle and scale a table into its node's memory, where a twin gets its real parts."""
    memory, first, stop = tables.memory, tables.starts[node], tables.starts[node + 1]
    for layer in range(len(memory)):
        table, found = source[layer][start : start + stop - first], memory[layer][first:stop]
        joins.shuffle(table, found, tables.joins.shuffles[node], is_back, scale)
    for i in range(first, stop if len(memory) > 1 else first):
        entry, radius = memory[ENTRIES, i], memory[TWIN, i].imag + TINY
        memory[TWIN, i] = complex(math.sqrt(entry.real**2 + entry.imag**2) + radius, radius)
