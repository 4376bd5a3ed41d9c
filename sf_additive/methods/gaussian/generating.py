"""The Gaussian generating function and its Taylor coefficients, which are loop hafnians.

Between coherent states every Gaussian circuit gives exp(quadratic). A Fock-basis input is a Taylor
coefficient of that function, a cat is a sum of its values, and a Gaussian input is already in it.

A *form* is a complex symmetric Q for exp(xᵀQx/2), in which the last variable is set to 1.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import fma, kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.model.operators.one_mode import Factor, FockOperator, Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import InputState
from sf_additive.model.states.cat import Cat
from sf_additive.model.states.fock import VACUUM, Fock
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# Each cat doubles the branches.
MAX_BRANCHES = 2**18
# Far beyond any table that fits, so that a large circuit is declined before it is laid out.
MAX_VARIABLES = 128
# The entries of the tables that are filled at once.
_BATCH_ENTRIES = 2**16


class Variables:
    """What to take of each variable: a whole axis, a weighted sum over an axis, or some values.

    Attributes:
        kept: The size of the axis of each variable that is taken whole.
    """

    def __init__(self, kept: dict[int, int]) -> None:
        self.kept, self.is_one_coefficient = kept, True
        self._summed: dict[int, int] = {}
        self._sides: list[list[np.ndarray]] = []
        self._cats: list[tuple[int, Cat]] = []

    def add_state(self, state: InputState, kets: Sequence[int], bras: Sequence[int]) -> None:
        """Contract an input state on its ket variables, its bra variables, or both."""
        self.is_one_coefficient &= isinstance(state, Fock)
        if isinstance(state, Cat):
            mirrored = Cat(state.alpha.conjugate(), -state.theta)
            self._cats += [(v, state) for v in kets] + [(v, mirrored) for v in bras]
        elif state != VACUUM:
            psi = state.vectors()[0]
            for variables in (kets, bras):
                self._summed.update(zip(variables, psi.shape, strict=False))
            flat = psi.reshape(-1, psi.shape[-1])
            self._sides.append([flat] * bool(kets) + [flat.conj()] * bool(bras))

    def add_inputs(self, reduced: Reduced) -> None:
        """Contract every input on both sides, with the variables that `Generating` gives it."""
        inputs, first = reduced.inputs, 2 * reduced.modes
        check_variables(2 * inputs.order.size)
        for index, state in enumerate(inputs.states):
            kets = first + 2 * np.flatnonzero(inputs.owners == index)
            self.add_state(state, kets.tolist(), (kets + 1).tolist())

    @property
    def order(self) -> list[int]:
        """The variables as `contract` wants them. The constant follows."""
        return [*self.kept, *self._summed, *(variable for variable, _ in self._cats)]

    @property
    def sizes(self) -> list[int]:
        return [*self.kept.values(), *self._summed.values()]

    @property
    def seconds(self) -> float:
        """The rough time of `contract` for one form; infinite if it would not fit in memory."""
        entries, cats = costs.size_of(self.sizes), len(self._cats)
        if entries > MAX_TABLE_ENTRIES or 2**cats > MAX_BRANCHES:
            return math.inf
        steps = entries * (8 + 1.5 * len(self.sizes)) + 10 * (len(self.order) + 4) ** 2
        return costs.seconds(steps=2**cats * steps)

    def contract(self, forms: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each form with errors up to `slack`: the table that is kept, and its errors."""
        weights, branches = self._weights, 2 ** len(self._cats)
        if weights.size == branches == weights[0] == 1:  # Nothing is summed.
            values, errors = tables_of(forms, slack, self.sizes)
            return values.reshape(-1, *self.kept.values()), errors.reshape(-1, *self.kept.values())
        used, shape = np.flatnonzero(weights), (len(forms), math.prod(self.kept.values()))
        values, errors = np.zeros(shape, complex), np.zeros(shape)
        summing = (4 + used.size + branches) * UNIT_ROUNDOFF
        # A power of two, so that a batch holds whole forms or a part of the branches of one.
        step = 1 << (_BATCH_ENTRIES // (shape[1] * weights.size + forms[0].size)).bit_length()
        for start in range(0, count := len(forms) * branches, step):
            check_stopped()
            form, branch = np.divmod(np.arange(start, min(start + step, count)), branches)
            found = tables_of(*self._on_branches(forms[form], slack[form], branch), self.sizes)
            rows = slice(form[0], form[-1] + 1)
            axes = rows.stop - rows.start, -1, shape[1], weights.size
            tables, bounds = (each.reshape(axes)[..., used] for each in found)
            values[rows] += (tables @ weights[used]).sum(axis=1)
            errors[rows] += ((bounds + summing * np.abs(tables)) @ abs(weights[used])).sum(axis=1)
        return values.reshape(-1, *self.kept.values()), errors.reshape(-1, *self.kept.values())

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """Those of the summed axes, flat."""
        each = (first @ rest[0].T if rest else first for first, *rest in self._sides)
        return functools.reduce(lambda a, b: np.outer(a, b).ravel(), each, np.ones(1))

    def _on_branches(
        self, forms: np.ndarray, slack: np.ndarray, branches: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The forms and their errors once each cat's variable is ±α, by the bits of a branch."""
        if not (cats := [cat for _, cat in self._cats]):
            return forms, slack
        axes, flipped = len(self.sizes), branches[:, None] >> np.arange(len(cats)) & 1
        points = np.zeros((len(forms), axes + len(cats) + 1, axes + 1), complex)
        points[:, :axes, :axes], points[:, -1, -1] = np.eye(axes), 1.0
        points[:, axes:-1, -1] = (1 - 2 * flipped) * [cat.alpha for cat in cats]
        logs = 2j * (flipped @ [cat.theta for cat in cats])
        logs -= sum(abs(cat.alpha) ** 2 + math.log(2 * cat.overlap) for cat in cats)
        rounding = 4 * (len(cats) + 5) * UNIT_ROUNDOFF
        slack = np.abs(points).swapaxes(1, 2) @ (slack + rounding * np.abs(forms)) @ np.abs(points)
        forms = points.swapaxes(1, 2) @ forms @ points
        forms[:, -1, -1] += logs
        slack[:, -1, -1] += rounding * np.abs(logs)
        return forms, slack


class Generating:
    """⟨:∏ exp(s a† + t a + (Φ − 1) a†a):⟩ between coherent input states, as a function of Φ.

    The variables are s and t of each mode in turn, then the ket and bra of each input slot. Only
    those in `variables` are set, and only the modes that are `detected` have a Φ other than 1.
    """

    def __init__(self, reduced: Reduced, variables: Sequence[int], detected: np.ndarray) -> None:
        own, order = 2 * reduced.modes, np.array(variables, np.intp)
        sigma = reduced.covariance - np.eye(own)
        sources = np.zeros((own, order.size + 1), complex)
        means = sources.copy()
        means[:, -1] = reduced.mean
        at = np.flatnonzero(order < own)
        pair, sign = order[at] // 2 * 2, 2 * (order[at] % 2) - 1
        sources[pair, at], sources[pair + 1, at] = 0.5, 0.5j * sign
        at = np.flatnonzero(order >= own)
        pair, sign = order[at] // 2 * 2 - own, 2 * (order[at] % 2) - 1
        means[:, at] = reduced.matrix[:, pair] + 1j * sign * reduced.matrix[:, pair + 1]
        border = means + sigma @ sources
        self._form = sources.T @ border + means.T @ sources
        self._form[:-1, :-1] += (order[:, None] == order ^ 1) & (order >= own)
        self._blocks = []
        for rows in (2 * detected + [[0], [1]]).reshape(_blocks(reduced), -1):
            matrix = np.zeros((rows.size + len(self._form),) * 2, complex)
            matrix[: rows.size] = np.concatenate([sigma[rows[:, None], rows], border[rows]], axis=1)
            self._blocks.append((rows // 2, matrix))
        # Bounds on the norm of the inverse covariance, and on each variable's entries.
        self._stiffness = 1 / min(reduced.variances[0], 1.0)
        self._scales = 1 + np.linalg.norm(border, axis=0)

    def forms(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of Φ: the form, its errors, and the least real part of a pivot.

        The average over Σ takes Bᵀ(1/D + Σ)⁻¹B from the form, with D = (1 − Φ)/2, and divides by
        √det S, with S = 1 + DΣ. For |Φ| ≤ 1 no pivot leaves the principal branch of the root. The
        errors are the elimination's backward error, seen through S⁻¹ twice.
        """
        forms, rows = np.repeat(self._form[None], len(phi), axis=0), 0
        growth, lowest = np.ones((2, len(phi)))
        for modes, matrix in self._blocks:
            halves = (1 - phi.take(modes, axis=1)) / 2 + 0j
            corners, pivots, taken = eliminate(halves, matrix)
            forms += corners
            forms[:, -1, -1] -= np.log(pivots).sum(axis=1)
            sizes = np.abs(pivots) + np.abs(pivots - 1) + np.abs(halves) * taken[:, : modes.size]
            growth = np.maximum(growth, sizes.max(axis=1, initial=0.0))
            lowest = np.minimum(lowest, pivots.real.min(axis=1, initial=1.0))
            rows += modes.size
        stiffness = self._stiffness
        if np.array_equal(phi, np.minimum(np.abs(phi), 1)):  # Then S is at least (1 + V)/2.
            stiffness = 2 / (1 + 1 / stiffness)
        slack = np.outer(self._scales, self._scales) * stiffness
        slack[-1, -1] += rows
        slack *= 4 * (rows + 4) * UNIT_ROUNDOFF * stiffness
        return forms, growth[:, None, None] * slack, lowest


def _blocks(reduced: Reduced) -> int:
    """Where all x are uncorrelated with all p, the two are eliminated apart."""
    return 1 if reduced.covariance[::2, 1::2].any() else 2


def form_at(
    reduced: Reduced, variables: Sequence[int], phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The form of `Generating` at one Φ, and its rounding errors."""
    forms, slack, _ = Generating(reduced, variables, np.flatnonzero(phi != 1)).forms(phi[None])
    return forms[0], slack[0]


def check_variables(count: int) -> None:
    if count > MAX_VARIABLES:
        raise Declined("Too many modes hold non-Gaussian light.")


def phases_of(factors: Sequence[Factor]) -> np.ndarray:
    """Φ for each mode. A matrix reads the coefficients beside the vacuum."""
    return np.array([f.phi if isinstance(f, Ladder) else 0 for f in factors], complex)


def read_tables(
    values: np.ndarray, errors: np.ndarray, operators: Sequence[FockOperator]
) -> tuple[np.ndarray, np.ndarray]:
    """Each operator reads the first two axes of the coefficients, and adds an axis at the end."""
    for operator in operators:
        if operator.matrices is not None:
            errors = errors + 2 * operator.size**2 * UNIT_ROUNDOFF * np.abs(values)
        values, errors = operator.read(values), operator.read(errors, absolute=True)
    return values, errors


def seconds_at_a_point(reduced: Reduced, variables: Variables, detected: int) -> float:
    """The rough time of one form and its contraction."""
    rows, width = 2 * detected, len(variables.order) + 1
    flops = rows**2 * (0.64 * rows / _blocks(reduced) ** 2 + 32 + 5 * width)
    steps = 1500 + rows * (60 + 2 * width**2)
    return costs.seconds(steps=steps, flops=flops) + variables.seconds


def tables_of(
    forms: np.ndarray, slack: np.ndarray | float, sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For each form a flat row of the coefficients of xⁿ/√n!, for n < `sizes`, and their errors.

    `slack` bounds the errors of the forms.
    """
    rounding, constants = 4 * (len(sizes) + 5) * UNIT_ROUNDOFF, forms[:, -1, -1:] / 2
    doubts = slack + rounding * np.abs(forms)
    values, errors = (np.empty((len(forms), math.prod(sizes)), kind) for kind in (complex, float))
    # A start that would underflow is held up, and the difference is applied at the end.
    held = np.minimum(constants.real + 600, 0.0)
    values[:, :1] = np.exp(constants - held)
    errors[:, 0] = np.abs(values[:, 0]) * np.expm1(doubts[:, -1, -1] / 2 + rounding)
    axes = np.array([[*sizes, 1], strides_of(sizes)])
    _fill(forms, doubts, np.abs(forms) + doubts, axes, values, errors)
    if held.any():
        factor = np.exp(held / 2)
        return values * factor * factor, errors * factor * factor
    return values, errors


def strides_of(sizes: Sequence[int]) -> np.ndarray:
    """The step of each variable in a flat table. The constant comes last, and has none."""
    return np.array([*(math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))), 0])


@kernel(tiered=True)
def _fill(
    forms: np.ndarray,
    doubts: np.ndarray,
    moduli: np.ndarray,
    axes: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Each coefficient from those below it, by the derivative along its last variable k."""
    sizes, strides, last = axes[0], axes[1], axes.shape[1] - 1
    for row in range(len(forms)):
        form, table, bounds = forms[row], values[row], errors[row]
        powers, roots = np.zeros(last, np.int64), np.zeros(last + 1)
        roots[last] = 1.0
        for i in range(1, table.size):
            k = last - 1
            while powers[k] + 1 == sizes[k]:
                powers[k], roots[k], k = 0, 0.0, k - 1
            total, bound = 0j, 0.0
            for j in range(-1, k + 1):  # The constant comes last, and later powers are 0.
                if roots[j]:
                    below, root = i - strides[k] - strides[j], roots[j]
                    re, im = table[below].real * root, table[below].imag * root
                    total += form[k, j] * complex(re, im)
                    bound += moduli[row, k, j] * root * bounds[below]
                    bound += doubts[row, k, j] * (abs(re) + abs(im))
            powers[k] += 1
            roots[k] = math.sqrt(powers[k])
            scale = 1 / roots[k]
            table[i], bounds[i] = complex(total.real * scale, total.imag * scale), bound * scale


@kernel(tiered=True)
def eliminate(halves: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row D of `halves`, the matrix C − Bᵀ(1/D + Σ)⁻¹B.

    `matrix` holds the upper triangle of [[Σ, B], [Bᵀ, C]]. It also gives the pivots of 1 + DΣ, and
    the summed moduli of what the elimination takes from each diagonal entry of the matrix.
    """
    (points, rows), size = halves.shape, len(matrix)
    corners = np.empty((points, size - rows, size - rows), np.complex128)
    pivots, taken = np.empty_like(halves), np.zeros((points, size))
    re, im = np.empty((size, size)), np.empty((size, size))
    for point in range(points):
        for i in range(size):
            for j in range(size):
                re[i, j], im[i, j] = matrix[i, j].real, matrix[i, j].imag
        for k in range(rows):
            pivot = 1 + halves[point, k] * complex(re[k, k], im[k, k])
            scale = 1 / abs(pivot)
            gain = halves[point, k] * scale * (pivot.conjugate() * scale)
            pivots[point, k], modulus = pivot, abs(gain)
            for i in range(k + 1, size):
                ratio = complex(re[k, i], im[k, i]) * gain
                if ratio != 0:
                    taken[point, i] += (re[k, i] * re[k, i] + im[k, i] * im[k, i]) * modulus
                    for j in range(np.uint64(i), np.uint64(size)):  # Unsigned, so it vectorises.
                        x, y = re[k, j], im[k, j]
                        re[i, j] = fma(ratio.imag, y, fma(-ratio.real, x, re[i, j]))
                        im[i, j] = fma(-ratio.imag, x, fma(-ratio.real, y, im[i, j]))
        for i in range(size - rows):
            for j in range(i + 1):
                entry = complex(re[rows + j, rows + i], im[rows + j, rows + i])
                corners[point, i, j] = corners[point, j, i] = entry
    return corners, pivots, taken
