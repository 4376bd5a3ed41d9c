"""Contract a network along its tree, slice by slice, and prove the round-off.

The pass up the tree gives the value. The pass down gives each node's *environment*: the derivative
of the value by its table. `docs/explanation/contraction.md` derives the bounds from those.
"""

import collections
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.contraction.forms import Span, numbered, sums, transposed
from qiskit_additive.methods.contraction.joins import Join, join, spectral_gain
from qiskit_additive.methods.contraction.network import ParityNetwork
from qiskit_additive.methods.contraction.search import Layout, relations_of
from qiskit_additive.methods.contraction.tree import bottom_up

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
        starts: Where each node's table begins among all of them.
        scratch: The entries that the joins need besides.
    """

    def __init__(self, layout: Layout) -> None:
        shape = layout.shape
        tree = relations_of(shape).tree(layout.children)
        self.leaves, self.slices, self.seconds = tree.leaves, 2 ** len(shape.fixed), layout.seconds
        nodes = bottom_up(tree.children).tolist()
        self.joins = [Join.at(tree, node) for node in nodes if node >= tree.leaves]
        self.starts = np.append(0, np.cumsum(2**tree.widths))
        self.spare = max((2 ** int(tree.widths[j.nodes[1]]) for j in self.joins), default=0)
        self.scratch = max((j.scratch for j in self.joins), default=0)

        fixed, indices, shifts = Span.tagged(numbered(shape.fixed)), [], []
        for leaf, basis in enumerate(shape.bases):
            moves, width = tree.moves[leaf, : tree.ranks[leaf]].tolist(), tree.widths[leaf]
            indices.append(sums(moves[width:] + moves[:width]))
            shifts.append(transposed([fixed.reduce(form)[1] for form in basis], len(shape.fixed)))
        self._indices, self._shifts = np.concatenate(indices), np.array(shifts, np.int64)
        self._owners = np.repeat(np.arange(tree.leaves), 2 ** tree.ranks[: tree.leaves])
        # An entry of a leaf is summed over the forms that no other leaf sees.
        private = 2 ** (tree.ranks - tree.widths)[: tree.leaves]
        self.summands = np.repeat(private, 2 ** tree.widths[: tree.leaves])

    def places(self, starts: np.ndarray, number: int) -> np.ndarray:
        """The entries of a network's tables, which begin at `starts`, that a slice sums."""
        is_set = number >> np.arange(self._shifts.shape[1]) & 1
        shifts = np.bitwise_xor.reduce(self._shifts * is_set, axis=1)
        return np.asarray(starts[self._owners] + (self._indices ^ shifts[self._owners]))


class Total(NamedTuple):
    """A value, and its derivatives by the entries of the leaves if they were asked for."""

    value: complex
    error: float
    slopes: np.ndarray
    slope_errors: np.ndarray


@dataclasses.dataclass
class Slices:
    """A network at one set of values, as it goes to the workers.

    Attributes:
        tables: The entries of the leaves and their errors.
        has_radii: Whether each entry is to carry a bound on its error, as derivatives need.
        idle: The memory of finished slices, for the next ones.
    """

    order: JoinOrder
    starts: np.ndarray
    exponent: int
    tables: tuple[np.ndarray, np.ndarray]
    has_radii: bool
    idle: collections.deque["_Slice"] = dataclasses.field(default_factory=collections.deque)

    @classmethod
    def of(
        cls, order: JoinOrder, network: ParityNetwork, values: np.ndarray, has_radii: bool
    ) -> "Slices":
        return cls(order, network.starts, network.exponent, network.tables(values), has_radii)

    def run(self, options: Options, entries: int, most_error: float) -> Total:
        """Add up the slices in order. As many run at once as fit so many entries of memory.

        Past `most_error` it stops, and the error is infinite.
        """
        order, values, error = self.order, [], 0.0
        slopes, slope_errors = np.zeros(self.starts[-1], complex), np.zeros(self.starts[-1])
        each = (1 + self.has_radii) * (order.starts[-1] + order.spare) + order.scratch + 1
        at_once = max(int(entries // each), 1)
        if options.executor is not None or at_once >= options.workers:
            at_once = order.slices
        if options.executor is not None:  # A worker keeps its problem long after the run.
            self.idle = collections.deque(maxlen=0)
        quiet, seconds = dataclasses.replace(options, progress=False), order.seconds / order.slices
        with progress_bar(order.slices, NAME, options.progress) as advance:
            for start in range(0, order.slices, at_once):
                numbers = range(start, min(start + at_once, order.slices))
                found = run_tasks(Slices._slice, self, numbers, quiet, seconds=seconds)
                for number, part in zip(numbers, found, strict=True):
                    values.append(part.value)
                    if not (error := error + part.error) <= most_error:
                        found.close()
                        return Total(0j, math.inf, slopes, slope_errors)
                    if self.has_radii:
                        places = order.places(self.starts, number)
                        slopes[places] += np.repeat(part.slopes, order.summands)
                        slope_errors[places] += np.repeat(part.slope_errors, order.summands)
                        slope_errors += UNIT_ROUNDOFF * np.abs(slopes)
                    advance(1)
        self.idle.clear()
        value = complex(math.fsum(v.real for v in values), math.fsum(v.imag for v in values))
        error = MARGIN * (error + UNIT_ROUNDOFF * abs(value))
        return Total(value, error, slopes, MARGIN * slope_errors)

    def _slice(self, number: int) -> Total:
        try:
            memory = self.idle.pop()
        except IndexError:
            memory = _Slice(self.order, self.has_radii)
        places = self.order.places(self.starts, number)
        with np.errstate(over="ignore", invalid="ignore"):  # The crude bounds may overflow.
            found = memory.contract(self.tables[0][places], self.tables[1][places], self.exponent)
        self.idle.append(memory)
        return found


class _Slice:
    """The tables of one slice. On the way down, each is replaced by its environment.

    With radii, each table has a twin that holds |entry| + radius + i·radius. The join of two twins
    has the radius of the result as its imaginary part.
    """

    def __init__(self, order: JoinOrder, has_radii: bool) -> None:
        self._order, self._has_radii = order, has_radii
        self._memory = np.empty((1 + has_radii, order.starts[-1] + order.spare), complex)
        *self._tables, self._spare = np.split(self._memory, order.starts[1:], axis=1)
        self._scratch = np.empty(order.scratch, complex)
        # For each node: the norm of its table, the error that it adds, a crude bound on all its
        # error, and the power of two that it was scaled by.
        self._norms, self._added, self._errors, self._scales = np.ones((4, len(self._tables)))
        # And the most that its parent multiplies its error by, and a crude bound on the error of
        # its environment.
        self._gains, self._outer_errors = np.zeros((2, len(self._tables)))

    def contract(self, entries: np.ndarray, errors: np.ndarray, exponent: int) -> Total:
        order, root = self._order, self._tables[-1]
        leaves = self._memory[:, : order.starts[order.leaves]]
        total = functools.partial(
            np.add.reduceat, indices=np.cumsum(order.summands) - order.summands
        )
        leaves[0] = total(entries)
        errors = total(errors) + (order.summands - 1) * UNIT_ROUNDOFF * total(np.abs(entries))
        leaves[1:] = np.abs(leaves[0]) + errors * (1 + 1j)
        for norms, numbers in (self._norms, np.abs(leaves[0])), (self._added, errors):
            squares = np.add.reduceat(numbers**2, order.starts[: order.leaves])
            norms[: order.leaves] = np.sqrt(squares) + TINY
        self._errors[:] = self._added
        exponent += sum(map(self._up, order.joins))
        value, radius = root[0, 0], root[1, 0].imag if self._has_radii else math.inf
        root[:], norms = 1.0, np.append(np.zeros(len(self._tables) - 1), 1.0)
        rest = sum(
            self._down(step, norms) for step in reversed(order.joins) if norms[step.nodes[2]]
        )
        error = np.fmin(rest + self._added @ norms, radius)
        crude = np.repeat(
            self._outer_errors[: order.leaves], np.diff(order.starts[: order.leaves + 1])
        )
        bounds = np.append(error, np.fmin(crude, leaves[-1].imag))
        value, *slopes = np.ldexp(np.append(value, leaves[0]).view(float), exponent).view(complex)
        error, *radii = np.ldexp(bounds, exponent) + TINY**2
        kept = slice(None if self._has_radii else 0)
        return Total(value, float(error), np.array(slopes[kept]), np.array(radii[kept]))

    def _up(self, step: Join) -> int:
        """Find the parent's table over a power of two, whose exponent is returned."""
        (a, b, p), norms, errors, mixed = step.nodes, self._norms, self._errors, step.mixed
        sizes = norms[a] + self._added[a], norms[b] + self._added[b]
        exponent = sum(math.frexp(size)[1] for size in sizes if size > math.sqrt(TINY))
        self._scales[p] = scale = 2.0**-exponent
        gain_a, gain_b, norms[p] = self._join(step, (0, 1, 2), self._tables[p])
        least, most = sorted([(gain_a + TINY) * norms[b], (gain_b + TINY) * norms[a]])
        added = UNIT_ROUNDOFF * (mixed * most + (2 * mixed + step.roundings(2)) * least)
        gain_b = min(
            gain_b, spectral_gain(self._tables[b][0], (step.moves, step.groups), self._scratch)
        )
        self._gains[a], self._gains[b] = (MARGIN * scale * (g + TINY) for g in (gain_b, gain_a))
        carried = self._gains[a] * errors[a] + self._gains[b] * errors[b]
        both = 2 ** (mixed / 2) * scale * errors[a] * errors[b]
        self._added[p] = scale * added + TINY
        errors[p] = self._added[p] + carried + both
        return exponent

    def _down(self, step: Join, found: np.ndarray) -> float:
        """Find the children's environments and their norms, or leave a norm at 0 to stop there.

        Returns the error that the first order does not cover.
        """
        (a, b, p), norms, errors = step.nodes, self._norms, self._errors
        spare, outer = self._spare[:, : self._tables[b].shape[1]], self._outer_errors
        factor = 2 ** (step.mixed / 2) * self._scales[p]
        rest = factor * errors[a] * errors[b]
        for leg, child, other, table in (1, b, a, spare), (0, a, b, self._tables[a]):
            carried = self._gains[child] * errors[child]
            if not self._has_radii and carried <= SETTLED * self._added[p]:
                rest += carried
                continue
            found[child] = self._join(step, (2, 1 - leg, leg), table)[2] + TINY
            slip = factor * UNIT_ROUNDOFF * (3 * step.mixed + step.roundings(leg)) * norms[other]
            rest += slip * errors[child]
            outer[child] = self._gains[child] * outer[p] + slip * found[p]
            outer[child] += factor * errors[other] * (found[p] + outer[p])
        if found[b]:
            self._tables[b][:] = spare
        return float(found[p] * rest)

    def _join(
        self, step: Join, legs: tuple[int, int, int], found: np.ndarray
    ) -> tuple[float, float, float]:
        check_stopped()
        first, second = self._tables[step.nodes[legs[0]]], self._tables[step.nodes[legs[1]]]
        pattern, scale = (step.moves, step.groups), self._scales[step.nodes[2]]
        norms = join((first[0], second[0], found[0]), pattern, legs, (scale, 0.0), self._scratch)
        if self._has_radii:
            spill = 3 * MARGIN * UNIT_ROUNDOFF * (3 * step.mixed + step.roundings(legs[2]))
            join((first[1], second[1], found[1]), pattern, legs, (scale, spill), self._scratch)
            _set_moduli(found[0], found[1])
        return norms


@kernel()
def _set_moduli(table: np.ndarray, twin: np.ndarray) -> None:
    for i in range(table.size):
        radius = twin[i].imag + TINY
        twin[i] = complex(math.sqrt(table[i].real ** 2 + table[i].imag ** 2) + radius, radius)
