"""Gates whose arguments may be free, and their matrices with a derivative by each argument."""

import dataclasses
import enum
from collections.abc import Iterable

import numpy as np

from sf_additive.model import gates
from sf_additive.model.states.gaussian import symplectic_form


class Kind(enum.Enum):
    """The gates and the preparations that may be free, each with its arguments."""

    PHASE = "θ"
    LOSS = "T"
    BEAMSPLITTER = "θ, φ"
    MACH_ZEHNDER = "inner, outer"
    SYMMETRIC_MACH_ZEHNDER = "upper, lower"
    THERMAL_LOSS = "T, n"
    THERMAL = "n"
    DISPLACEMENT = "r, φ, the amplitude of r = 1"
    SQUEEZER = "r, φ"
    MEASURED_SQUEEZER = "r, φ, r of the ancilla, efficiency"
    SHEAR = "s, for p += s·x"
    CONTROLLED_X = "s, for x₂ += s·x₁"
    CONTROLLED_Z = "s, for p₂ += s·x₁"
    CAT = "a, p"
    GKP = "θ, φ, ε"


MIXERS = frozenset({Kind.BEAMSPLITTER, Kind.MACH_ZEHNDER, Kind.SYMMETRIC_MACH_ZEHNDER})
PASSIVE = MIXERS | {Kind.PHASE, Kind.LOSS}
# The entries that a unit of s adds to the identity.
_SHEARS = {
    Kind.SHEAR: {(1, 0): 1},
    Kind.CONTROLLED_X: {(2, 0): 1, (1, 3): -1},
    Kind.CONTROLLED_Z: {(3, 0): 1, (1, 2): 1},
}
STATES = frozenset({Kind.CAT, Kind.GKP})
ACTIVE = frozenset({Kind.SQUEEZER, Kind.MEASURED_SQUEEZER, *_SHEARS})
OMEGA = symplectic_form(2)


@dataclasses.dataclass(frozen=True, slots=True)
class FreeGate:
    """Each argument is the entry `slots` of the vector of all, or `fixed` where that is −1."""

    kind: Kind
    modes: tuple[int, ...]
    slots: tuple[int, ...]
    fixed: tuple[float, ...]
    inverted: bool = False

    def values(self, arguments: np.ndarray) -> list[float]:
        given = zip(self.slots, self.fixed, strict=True)
        return [fixed if slot < 0 else float(arguments[slot]) for slot, fixed in given]


def modes_of(step: FreeGate | gates.Gate) -> tuple[int, ...]:
    return step.modes if isinstance(step, FreeGate) else gates.modes_of(step)


class Batch:
    """The gates of one kind. `slots` has a row for each argument, and a column for each gate."""

    def __init__(self, placed: list[tuple[int, FreeGate]]) -> None:
        self.kind = placed[0][1].kind
        self.positions = np.array([position for position, _ in placed])
        self.inverted = np.array([gate.inverted for _, gate in placed])
        self.slots = np.array([gate.slots for _, gate in placed]).T
        self._fixed = np.array([gate.fixed for _, gate in placed], float).T

    @classmethod
    def of(cls, steps: Iterable[object]) -> list["Batch"]:
        """The free gates among `steps`."""
        placed: dict[Kind, list[tuple[int, FreeGate]]] = {}
        for position, step in enumerate(steps):
            if isinstance(step, FreeGate) and step.kind not in STATES:
                placed.setdefault(step.kind, []).append((position, step))
        return [cls(own) for own in placed.values()]

    def values(self, arguments: np.ndarray) -> np.ndarray:
        return np.where(self.slots < 0, self._fixed, np.append(arguments, 0.0)[self.slots])

    def passive(self, arguments: np.ndarray) -> np.ndarray:
        """Of shape (1 + arguments, gates, 2, 2): the matrix, then each of its derivatives."""
        both = np.moveaxis(_passive(self.kind, *self.values(arguments)), -1, 1)
        both[:, self.inverted] = both[:, self.inverted].conj().swapaxes(2, 3)
        return both

    def affine(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same for r ↦ G r + shift + classical noise, on the quadratures of two modes.

        The last axes are (4, 4) for G, and (2,) and (2, 2) for the others, on the first mode.
        """
        values = self.values(arguments)
        first, shape = values[0], (1 + len(values), values.shape[1])
        matrix, shift, noise = (np.zeros((*shape, *more)) for more in ((4, 4), (2,), (2, 2)))
        matrix[0] = np.eye(4)
        if self.kind in PASSIVE:
            both = self.passive(arguments)
            matrix[..., ::2, ::2] = matrix[..., 1::2, 1::2] = both.real
            matrix[..., 1::2, ::2], matrix[..., ::2, 1::2] = both.imag, -both.imag
            return matrix, shift, noise
        if self.kind is Kind.THERMAL:
            noise[:] = _outer([2 * first, 2 + 0 * first], np.eye(2))
        elif self.kind is Kind.THERMAL_LOSS:
            bath, slope = values[1], 0.5 / np.sqrt(np.where(self.slots[0] < 0, 1.0, first))
            matrix[:2, :, :2, :2] = _outer([np.sqrt(first), slope], np.eye(2))
            noise[:] = _outer([2 * (1 - first) * bath, -2 * bath, 2 * (1 - first)], np.eye(2))
        elif self.kind is Kind.DISPLACEMENT:
            unit = 2 * values[2] * np.exp(1j * values[1]) * (1 - 2 * self.inverted)
            shift[:3] = np.array([first * unit, unit, 1j * first * unit])[..., None].view(float)
        elif self.kind in _SHEARS:
            for (row, column), sign in _SHEARS[self.kind].items():
                matrix[0, :, row, column], matrix[1, :, row, column] = sign * first, sign
        else:
            cosh, sinh, turn = np.cosh(first), np.sinh(first), np.exp(1j * values[1])
            matrix[:2, :, :2, :2] = _outer([cosh, sinh], np.eye(2))
            matrix[:3, :, :2, :2] -= _mirror([sinh * turn, cosh * turn, 1j * sinh * turn])
            if self.kind is Kind.MEASURED_SQUEEZER:
                noise[:] = _measurement_noise(*values)
        matrix[:, self.inverted] = OMEGA @ matrix[:, self.inverted].swapaxes(2, 3) @ OMEGA.T
        return matrix, shift, noise


def _outer(scales: list[np.ndarray], matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.multiply.outer(np.array(scales), matrix))


def _mirror(factors: list[np.ndarray]) -> np.ndarray:
    """The real matrices of z ↦ factor·z̄."""
    c = np.array(factors)
    return np.stack([c.real, c.imag, c.imag, -c.real], -1).reshape(*c.shape, 2, 2)


def _measurement_noise(
    r: np.ndarray, phi: np.ndarray, ancilla: np.ndarray, efficiency: np.ndarray
) -> np.ndarray:
    """The ancilla adds noise along the squeezed axis, and its detector across it."""
    sign, zero = np.sign(r), 0 * r
    left, lost, gained = np.exp(-2 * ancilla), 1 / efficiency - 1, np.expm1(2 * np.abs(r))
    mixed = gained / (1 + gained)
    along = np.array([mixed, 2 * sign * (1 - mixed), zero, -2 * mixed, zero]) * left
    by_efficiency = -gained / efficiency**2
    across = np.array([gained * lost, 2 * sign * (1 + gained) * lost, zero, zero, by_efficiency])
    skew = (along - across) / 2 * sign * np.exp(1j * phi)
    skew[2] = 1j * skew[0]
    return np.asarray(_outer(list(along + across), np.eye(2) / 2) + _mirror(list(skew)))


def _passive(kind: Kind, *arguments: np.ndarray) -> np.ndarray:
    """Of shape (1 + arguments, 2, 2, gates)."""
    first, last = arguments[0], arguments[-1]
    zero, u, v = 0j * first, np.exp(1j * first), np.exp(1j * last)
    if kind in (Kind.PHASE, Kind.LOSS):
        t, slope = (u, 1j * u) if kind is Kind.PHASE else (first**0.5, 0.5 * first**-0.5)
        return np.array([[[t, zero], [zero, zero + 1]], [[slope, zero], [zero, zero]]])
    if kind is Kind.BEAMSPLITTER:
        cos, sin, w = u.real, u.imag, v.conj()
        by_theta = [[-sin, -cos * w], [cos * v, -sin]]
        by_phi = [[zero, 1j * sin * w], [1j * sin * v, zero]]
        return np.array([[[cos, -sin * w], [sin * v, cos]], by_theta, by_phi])
    upper, lower = np.array([[[1, 1j], [1j, -1]], [[-1, 1j], [1j, 1]]])[..., None] / 2
    if kind is Kind.SYMMETRIC_MACH_ZEHNDER:
        return np.array([-1j * (u * upper + v * lower), u * upper, v * lower])
    inner, outer = u * upper + lower, np.array([v, zero + 1])
    return np.array([inner * outer, 1j * u * upper * outer, inner * np.array([1j * v, zero])])
