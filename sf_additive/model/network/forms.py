"""What each free gate and each input is at given arguments, with a derivative by each of them.

A gate's G, s and classical noise are its *form*: one row of numbers, for the quadratures of two
modes. An input that is not Gaussian is held as a vector.
"""

import cmath
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
import sympy
from sympy.codegen.cfunctions import expm1

from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.gates import FreeGate, Kind, Prepare
from sf_additive.model.kernels.products import real_form
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.states import arrays
from sf_additive.model.states.base import InputState
from sf_additive.model.states.cat import Cat, cat_state
from sf_additive.model.states.gaussian import symplectic_form
from sf_additive.model.states.tensor import MAX_CUTOFF

OMEGA = symplectic_form(2)
LENGTH = 22
_ARGUMENTS = sympy.symbols("x y z w", real=True)
# An entry of these may be a difference, so its rounding is not relative to itself.
_CANCELLING = {Kind.MACH_ZEHNDER, Kind.SYMMETRIC_MACH_ZEHNDER, Kind.MEASURED_SQUEEZER}
# A cat is held up to the level (|α| + this)², beyond which its amplitudes are below 10⁻⁴⁰.
_CAT_MARGIN = 10


def parts_of(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of G, and of the s and the classical noise on the first mode."""
    leading = forms.shape[:-1]
    matrix, heat = forms[..., :16].reshape(*leading, 4, 4), forms[..., 18:].reshape(*leading, 2, 2)
    return matrix, forms[..., 16:18], heat


def _formula(kind: Kind) -> list[sympy.Expr]:
    """The entries of A and B and the `shift` in a ↦ Aa + Ba† + shift, and then the noise.

    Over its two axes that has the mean `heat`, and the half difference `skew` at half its angle.
    """
    x, y, z, w = _ARGUMENTS
    u, v, cos, sin = sympy.exp(sympy.I * x), sympy.exp(sympy.I * y), sympy.cos(x), sympy.sin(x)
    one, first, swap = np.eye(2), np.diag([1, 0]), np.array([[0, 1], [1, 0]])
    upper, lower = np.array([[[1, 1j], [1j, -1]], [[-1, 1j], [1j, 1]]]) / 2
    loss = {"A": np.diag([sympy.sqrt(x), 1])}
    squeezer = {"A": np.diag([sympy.cosh(x), 1]), "B": -first * v * sympy.sinh(x)}
    # The ancilla of a squeezer adds noise along the squeezed axis, and its detector across it.
    along, across = -expm1(-2 * abs(x)) * sympy.exp(-2 * z), expm1(2 * abs(x)) * (1 / w - 1)
    noise = {"heat": (along + across) / 2, "skew": sympy.sign(x) * v * (along - across) / 2}
    formulas: dict[Kind, Mapping[str, sympy.Expr | np.ndarray]] = {
        Kind.PHASE: {"A": np.diag([u, 1])},
        Kind.LOSS: loss,
        Kind.BEAMSPLITTER: {"A": np.array([[cos, -sin / v], [sin * v, cos]])},
        Kind.MACH_ZEHNDER: {"A": (upper * u + lower) * [v, 1]},
        Kind.SYMMETRIC_MACH_ZEHNDER: {"A": -1j * (upper * u + lower * v)},
        Kind.THERMAL_LOSS: loss | {"heat": 2 * (1 - x) * y},
        Kind.THERMAL: {"heat": 2 * x},
        Kind.DISPLACEMENT: {"shift": x * v * z},
        Kind.SQUEEZER: squeezer,
        Kind.TWO_MODE_SQUEEZER: {"A": one * sympy.cosh(x), "B": swap * v * sympy.sinh(x)},
        Kind.MEASURED_SQUEEZER: squeezer | noise,
        Kind.SHEAR: {"A": one + 0.5j * first * x, "B": 0.5j * first * x},
        Kind.CONTROLLED_X: {"A": one + swap * [0.5, -0.5] * x, "B": 0.5 * swap * x},
        Kind.CONTROLLED_Z: {"A": one + 0.5j * swap * x, "B": 0.5j * swap * x},
    }
    parts = {"A": one, "B": 0 * one, "shift": 0, "heat": 0, "skew": 0, **formulas[kind]}
    return [sympy.sympify(entry) for part in parts.values() for entry in np.array(part).flat]


@functools.cache
def _compiled(
    kind: Kind, count: int
) -> tuple[Callable[..., list[np.ndarray]], np.ndarray, list[int]]:
    """A function of so many arguments, which gives the entries that are not 0 and then each of
    their derivatives. Also the forms that their real and imaginary parts multiply, and their
    places.
    """
    entries, arguments = _formula(kind), _ARGUMENTS[:count]
    used = [place for place, entry in enumerate(entries) if not entry.is_zero]
    table = sympy.Matrix(entries)[used, :]
    table = sympy.Matrix.vstack(table, *map(table.diff, arguments))
    table = table.replace(sympy.DiracDelta, lambda _: 0)
    units, rows = np.kron(np.eye(len(entries))[used], [[1], [1j]]), []
    for a, b, (shift, heat, skew) in zip(*np.split(units, [4, 8], axis=1), strict=True):
        matrix = real_form(a.reshape(2, 2), b.reshape(2, 2))
        noise = real_form(np.array([[heat.real]]), np.array([[skew]]))
        rows.append([*matrix.flat, 2 * shift.real, 2 * shift.imag, *noise.flat])
    return sympy.lambdify(arguments, list(table), "numpy", cse=True), np.array(rows), used


def blocks_of(gate: FreeGate, values: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """The five blocks of a gate's `_formula`, and their derivatives by each argument in turn.

    The same follows for their errors, if the arguments are within `drift` of these `values`.
    """
    function, _, used = _compiled(gate.kind, values.size)
    with np.errstate(divide="ignore", invalid="ignore"):  # A fixed T may be 0.
        table = np.nan_to_num(np.reshape(function(*values), (-1, len(used))), posinf=0, neginf=0)
    moduli, entries = np.abs(table), np.zeros((2, len(table), 20), complex)
    errors = 16 * UNIT_ROUNDOFF * (moduli + moduli.max() * (gate.kind in _CANCELLING))
    errors[1:] += 4 * (1 + moduli.max()) ** 2 * drift.sum()
    errors[0] += drift @ (moduli + errors)[1:]
    entries[..., np.array([*range(9), 12, 16])[used]] = table, errors
    size = len(gate.modes)
    blocks = entries.reshape(2, -1, 5, 2, 2)[..., :size, :size]
    if gate.inverted:
        blocks[:, :, :2] = blocks[:, :, :2].swapaxes(3, 4).copy()
        blocks[0, :, 0], blocks[0, :, 1:3] = blocks[0, :, 0].conj(), -blocks[0, :, 1:3]
    return blocks


class GateBatch:
    """Gates of one kind that are all inverted or all not, at their `positions` in a list.

    The inverse of a loss is taken to be its adjoint, which is the loss itself.

    Attributes:
        slots: Of shape (arguments, gates).
    """

    def __init__(self, placed: dict[int, FreeGate]) -> None:
        first = next(iter(placed.values()))
        self.kind, self.positions = first.kind, np.array(list(placed))
        self.slots = np.array([gate.slots for gate in placed.values()]).T
        self._fixed = np.array([gate.fixed for gate in placed.values()], float).T
        self._rows = _compiled(self.kind, len(self.slots))[1].copy()
        if first.inverted:
            matrix, shift, _ = parts_of(self._rows)
            matrix[:], shift[:] = OMEGA @ matrix.swapaxes(1, 2) @ OMEGA.T, -shift

    def forms(self, arguments: np.ndarray) -> np.ndarray:
        """Of shape (1 + arguments, gates, `LENGTH`): the forms, then each of their derivatives."""
        values = np.where(self.slots < 0, self._fixed, np.append(arguments, 0.0)[self.slots])
        weights = np.empty((1 + len(values), values.shape[1], len(self._rows) // 2), complex)
        # A fixed T may be 0. The derivative by a fixed argument is never read.
        with np.errstate(divide="ignore", invalid="ignore"):
            for place, entry in enumerate(_compiled(self.kind, len(values))[0](*values)):
                order, column = divmod(place, weights.shape[2])
                weights[order, :, column] = entry
            return np.asarray(weights.view(float) @ self._rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    """An input `state` times e^{i·phase}, with what a derivative needs of it.

    Attributes:
        slots: The arguments that it depends on.
        tangents: For each of those, the derivative of the Ψ of `vectors`, without that phase.
        tangent_error: A bound on the norm of the error of each.
        cat: α and θ, if it is a cat. Its arguments are then among α and θ/π, as `is_free` says.
    """

    state: InputState
    phase: float = 0.0
    slots: tuple[int, ...] = ()
    tangents: np.ndarray | None = None
    tangent_error: float = 0.0
    cat: tuple[complex, float] | None = None
    is_free: tuple[bool, ...] = (False, False)

    @classmethod
    def of(cls, gate: Prepare | FreeGate, arguments: np.ndarray) -> "Input":
        """The state that a preparation makes at these arguments. A cat or GKP state may be free."""
        if isinstance(gate, Prepare):
            cat = (gate.state.alpha, gate.state.theta) if isinstance(gate.state, Cat) else None
            return cls(gate.state, gate.phase, cat=cat)
        values, is_free = gate.values(arguments), tuple(slot >= 0 for slot in gate.slots)
        slots = tuple(slot for slot in gate.slots if slot >= 0)
        if gate.kind is Kind.GKP:
            tangents, error = _normalised(*arrays.gkp_kets(*values))
            return cls(arrays.gkp_state(*values), 0.0, slots, tangents[list(is_free)], error)
        size, parity = values[0], math.remainder(values[1], 2)
        state, phase = cat_state(complex(size), parity)
        tangents, error = _normalised(*_cat_tangents(size, parity))
        tangents = tangents[list(is_free)] * cmath.exp(-1j * phase)
        return cls(state, phase, slots, tangents, error, (size, math.pi * parity), is_free)

    @functools.cached_property
    def vectors(self) -> np.ndarray:
        """Ψ and its tangents, of shape (1 + slots, levels, rank)."""
        psi = self.state.vectors()[0]
        if self.tangents is None:
            return psi[None]
        both = np.zeros((1 + len(self.slots), max(len(psi), self.tangents.shape[1]), 1), complex)
        both[0, : len(psi)], both[1:, : self.tangents.shape[1], 0] = psi, self.tangents
        return both

    @functools.cached_property
    def error(self) -> float:
        """A bound on the error of each of `vectors`."""
        return self.state.vectors()[1] + self.state.residue + self.tangent_error

    @property
    def rounding(self) -> float:
        """A bound on that of its characteristic function and its derivatives."""
        if self.cat is None:
            levels = self.vectors.shape[1]
            return float(4 * levels * recurrence_rounding(levels))
        energy = abs(self.cat[0]) ** 2
        overlap = max(1 + math.cos(self.cat[1]) * math.exp(-2 * energy), 1e-100)
        return 256 * (energy + 2) * UNIT_ROUNDOFF / overlap**2


def _cat_tangents(size: float, parity: float) -> tuple[np.ndarray, float]:
    """A cat that is not normalised and its two derivatives, with the norm of their error."""
    if (levels := int((abs(size) + _CAT_MARGIN) ** 2)) > MAX_CUTOFF:
        raise Declined(f"A free Catstate is held on at most {MAX_CUTOFF} Fock levels.")
    roots = np.sqrt(np.arange(levels))
    poisson = np.cumprod(np.append(math.exp(-(size**2) / 2), size / roots[1:]))
    turns = cmath.exp(1j * math.pi * parity) * (-1.0) ** np.arange(levels)
    by_size = roots * np.roll(poisson, 1) * (1 + turns)
    kets = np.array([poisson * (1 + turns), by_size, 1j * math.pi * poisson * turns])
    return kets, 16 * (size**2 + 4) * (abs(size) + 4) * UNIT_ROUNDOFF


def _normalised(kets: np.ndarray, error: float) -> tuple[np.ndarray, float]:
    """The derivatives of the unit vector along the first ket, from those of that ket."""
    norm = float(np.linalg.norm(kets[0]))
    psi, tangents = kets[0] / norm, kets[1:] / norm
    largest = float(np.linalg.norm(tangents, axis=1).max())
    return tangents - np.outer((tangents @ psi.conj()).real, psi), 4 * error / norm * (1 + largest)
