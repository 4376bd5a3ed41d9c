"""The characteristic function of one mode on a whole lattice, χ(k) = ⟨e^{ik·r}⟩ with r = (x, p).

Point by point, an input on L Fock levels costs L² for each node. On a lattice its χ is a Fourier
transform of its Kirkwood distribution ⟨p|ρ|q⟩⟨q|p⟩, which takes two matrix products.
"""

import cmath
import dataclasses
import math

import numpy as np

from additive_core import costs
from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes.chooser import INSTANT_SECONDS
from additive_core.running.threads import check_stopped
from sf_additive.model.fock_space import MARGIN, hermite_functions
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.kernels.products import multiply_all, quadrature_rows, unit_product
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import ProductInput
from sf_additive.model.states.tensor import Tensor
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.wigner import overlap_radius, waves

# The nodes between two looks at Ctrl-C.
_BLOCK_NODES = 2**16


class Lattice:
    """χ of a one-mode state at every k = (first[i], second[j]), each input by its quicker way.

    Attributes:
        seconds: The rough time of `values`.
    """

    def __init__(
        self, reduced: Reduced, first: np.ndarray, second: np.ndarray, tolerance: float
    ) -> None:
        self._first, self._second = first, second
        inputs, nodes = reduced.inputs, first.size * second.size
        self._transforms: list[_Transform] = []
        others = []
        for index, state in enumerate(inputs.states):
            if (
                isinstance(state, Tensor)
                and state.modes == 1
                and state.seconds * nodes > INSTANT_SECONDS
            ):
                columns = reduced.matrix[:, quadrature_rows(np.flatnonzero(inputs.owners == index))]
                transform = _Transform(
                    state, columns, first, second, tolerance / len(inputs.states)
                )
                if transform.seconds < state.seconds * nodes:
                    self._transforms.append(transform)
                    continue
            others.append(index)
        self._rest = _with_states(reduced, others) if self._transforms else reduced
        self.seconds = nodes * (self._rest.seconds + costs.seconds(functions=2))
        self.seconds += sum(transform.seconds for transform in self._transforms)

    def values(self) -> tuple[np.ndarray, ErrorBound]:
        """The table, and a bound on the error of each entry."""
        first, second = self._first, self._second
        table, error, energy = (
            np.ones((first.size, second.size), complex),
            NO_ERROR,
            np.zeros((2, 2)),
        )
        for transform in self._transforms:
            values, own = transform.values()
            table *= values
            error += own * (1 + error.total)
            energy += transform.columns @ transform.columns.T / 2
        step = max(1, _BLOCK_NODES // second.size)
        for start in range(0, first.size, step):
            check_stopped()
            rows = table[start : start + step]
            k = np.array(np.meshgrid(first[start : start + step], second, indexing="ij"))
            k = k.reshape(2, -1)
            product = unit_product(rows.size)
            multiply_all(product, rows.ravel())
            product[2] += np.sum(k * (energy @ k), axis=0)  # An input state enters in normal order.
            beta = np.array([-k[1], k[0]])
            rows[:] = self._rest.characteristic(beta, product).reshape(rows.shape)
        largest = np.trace(energy) * (np.abs(first).max() ** 2 + np.abs(second).max() ** 2)
        rounding = self._rest.characteristic_rounding + 16 * largest * UNIT_ROUNDOFF
        return table, error + ErrorBound(round_off=(1 + error.total) * rounding)


class _Transform:
    """⟨e^{i(vq + up)}⟩ = e^{iuv/2} ∫∫ ⟨p|ρ|q⟩⟨q|p⟩ e^{i(vq + up)} dq dp, with a = (q + ip)/√2.

    The input is turned so that u depends on the first axis alone. By Poisson's formula a grid of
    step h adds the same function at distances 2π/h in u and v, where `overlap_radius` bounds it.
    """

    def __init__(
        self,
        state: Tensor,
        columns: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        tolerance: float,
    ) -> None:
        self.columns, self._psi, self._tolerance = columns, state.psi, tolerance
        slanted, straight = math.sqrt(2) * (columns[:, 0] + 1j * columns[:, 1])
        self._angle = cmath.phase(straight)
        slanted *= cmath.exp(-1j * self._angle)
        self._u, self._shear = slanted.imag * first, slanted.real * first
        self._v = abs(straight) * second
        alone = ProductInput((state,), ((0,),))
        inputs = Reduced(alone, np.eye(2), np.eye(2), np.zeros(2), math.inf, False, 0.0)
        radius = overlap_radius(inputs, tolerance / 18)[0]
        self._edge = math.sqrt(2) * radius
        used = max(np.abs(self._u).max(), np.abs(self._shear).max() + np.abs(self._v).max())
        self._step = 2 * math.pi / (self._edge + min(self._edge, used))
        levels, rank = state.psi.shape
        self._count = math.ceil((math.sqrt(2 * levels) + MARGIN) / self._step)
        # The wavefunction has about ended at `radius`, and the grid is cut where it has.
        side = 2 * min(self._count, radius / self._step) + 1
        self.seconds = costs.seconds(
            calls=500 + 4 * levels,
            steps=2 * levels * self._count * (8 + rank),
            functions=2 * (side + second.size) * (side + 2 * first.size),
            blas_flops=12 * side * (side * rank + first.size * (side + second.size)),
        )
        if side**2 > MAX_TABLE_ENTRIES:
            self.seconds = math.inf

    def values(self) -> tuple[np.ndarray, ErrorBound]:
        step, levels = self._step, np.arange(len(self._psi))
        grid = step * np.arange(-self._count, self._count + 1)
        psi = self._psi * np.exp(-1j * self._angle * levels)[:, None]
        quarter_turns = np.array([1, -1j, -1, 1j])[levels % 4, None]
        basis = hermite_functions(grid, levels.size).T
        position, momentum = (
            (basis @ np.ascontiguousarray(amplitudes).view(float)).view(complex)
            for amplitudes in (psi, psi * quarter_turns)
        )
        # The summed moduli of the distribution are at most the square of `mass`.
        weight = step / (2 * math.pi) ** 0.25
        moduli = weight * np.linalg.norm([position, momentum], axis=2).max(axis=0)
        mass = float(moduli.sum())
        ends = np.cumsum(moduli + moduli[::-1])[: self._count]
        cut = int(np.searchsorted(ends, self._tolerance / (4 * mass)))
        kept = slice(cut, grid.size - cut)
        q = grid[kept]

        kirkwood = waves(q, q)
        kirkwood *= (weight**2 * momentum[kept]) @ position[kept].conj().T
        check_stopped()
        rows = (waves(self._u, q) @ kirkwood) * waves(self._shear, q)
        v = self._shear[:, None] + self._v
        table = rows @ waves(q, self._v)
        table *= phasors((self._u[:, None] * v).ravel() / 2).reshape(v.shape)
        table[np.maximum(np.abs(self._u)[:, None], np.abs(v)) > self._edge] = 0.0

        recurrence = np.array([recurrence_rounding(n) for n in range(levels.size)])
        each = (recurrence + 8 * levels.size * UNIT_ROUNDOFF) @ np.linalg.norm(psi, axis=1)
        misplaced = weight * grid.size * float(each)
        angle = (q[-1] + self._edge + np.abs(self._shear).max() + np.abs(self._v).max()) ** 2
        rounding = (4 * angle + 4 * q.size + psi.shape[1] + 64) * UNIT_ROUNDOFF
        rounding = misplaced * (2 * mass + misplaced) + rounding * mass**2
        return table, ErrorBound(quadrature=self._tolerance, round_off=rounding)


def _with_states(reduced: Reduced, kept: list[int]) -> Reduced:
    """The state with the vacuum in place of all other input states."""
    inputs = reduced.inputs
    rest = ProductInput(tuple(inputs.states[i] for i in kept), tuple(inputs.slots[i] for i in kept))
    place = {slot: index for index, slot in enumerate(inputs.order.tolist())}
    columns = quadrature_rows(np.array([place[slot] for slot in rest.order.tolist()], np.intp))
    return dataclasses.replace(reduced, inputs=rest, matrix=reduced.matrix[:, columns])
