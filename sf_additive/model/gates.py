"""The operations of a circuit, as plain data.

They act on optical modes, each of which starts in the vacuum and is prepared at most once. A
program that prepares or measures a register and uses it again takes a new mode.
"""

import cmath
import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from sf_additive.model.kernels.products import complex_form, real_form
from sf_additive.model.states.base import InputState
from sf_additive.model.states.fock import VACUUM


@dataclasses.dataclass(slots=True)
class Rotate:
    """exp(i·angle·n). `error` is that of the diagonal `Passive` which it stands for."""

    mode: int
    angle: float
    error: float = dataclasses.field(default=0.0, compare=False)

    def __post_init__(self) -> None:
        self.angle = within_a_turn(self.angle)


@dataclasses.dataclass(slots=True)
class Squeeze:
    """exp((ζ̄a² − ζa†²)/2). The first of a state that is pure within rounding has an `impurity`.

    Attributes:
        impurity: A bound on the thermal photons that were left out, and so on the trace distance.
            It moves a probability by as much, where an error δ would move a small one by δ².
    """

    mode: int
    zeta: complex
    impurity: float = 0.0


@dataclasses.dataclass(slots=True)
class Displace:
    """D(α)."""

    mode: int
    alpha: complex


@dataclasses.dataclass(slots=True)
class Loss:
    """Loss to `transmission`, then `noise` thermal photons are added."""

    mode: int
    transmission: float
    noise: float = 0.0


@dataclasses.dataclass(slots=True)
class Kerr:
    """exp(iκn²). `label` names the gate in an error."""

    mode: int
    kappa: float
    label: str = dataclasses.field(default="Kgate", compare=False)

    def __post_init__(self) -> None:
        self.kappa = within_a_turn(self.kappa)


@dataclasses.dataclass(slots=True)
class Cubic:
    """exp(iγx³/6) with x = a + a†."""

    mode: int
    gamma: float
    label: str = dataclasses.field(default="Vgate", compare=False)


@dataclasses.dataclass(slots=True)
class CrossKerr:
    """exp(iκ n₁n₂)."""

    modes: tuple[int, ...]
    kappa: float
    label: str = dataclasses.field(default="CKgate", compare=False)

    def __post_init__(self) -> None:
        self.kappa = within_a_turn(self.kappa)


@dataclasses.dataclass(slots=True)
class Passive:
    """a ↦ matrix·a. The matrix is a contraction, within `error` of the intended one.

    A matrix that counts as unitary may lose a photon with the chance `leak`.
    """

    modes: tuple[int, ...]
    matrix: np.ndarray
    is_unitary: bool = True
    error: float = 0.0
    leak: float = 0.0


@dataclasses.dataclass(slots=True)
class Active:
    """The Gaussian unitary with this symplectic matrix and a positive vacuum amplitude."""

    modes: tuple[int, ...]
    matrix: np.ndarray
    error: float = 0.0


@dataclasses.dataclass(slots=True)
class Noise:
    """A random displacement with this covariance."""

    modes: tuple[int, ...]
    covariance: np.ndarray
    error: float = 0.0


@dataclasses.dataclass(slots=True)
class Prepare:
    """Put `state`, times e^{i·phase}, on new modes."""

    modes: tuple[int, ...]
    state: InputState
    phase: float = 0.0


@dataclasses.dataclass(slots=True)
class PrepareGaussian:
    """Put a Gaussian state on new modes. `error` bounds the norms of its moments' errors."""

    modes: tuple[int, ...]
    mean: np.ndarray
    covariance: np.ndarray
    error: float = 0.0


@dataclasses.dataclass(slots=True)
class Conditioned:
    """Gates that depend on what detectors on the first of `modes` show, and act on the others.

    Attributes:
        clicks: For each detector, whether it is a threshold detector.
        action: Makes the gates from the outcomes and the other modes.
    """

    modes: tuple[int, ...]
    clicks: tuple[bool, ...]
    action: Callable[[Sequence[int], tuple[int, ...]], "list[Gate]"]
    label: str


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
    TWO_MODE_SQUEEZER = "r, φ, between two modes"
    MEASURED_SQUEEZER = "r, φ, r of the ancilla, efficiency"
    SHEAR = "s, for p += s·x"
    CONTROLLED_X = "s, for x₂ += s·x₁"
    CONTROLLED_Z = "s, for p₂ += s·x₁"
    KERR = "κ"
    CROSS_KERR = "κ, between two modes"
    CUBIC = "γ, the γ of `Cubic` for γ = 1"
    CAT = "a, p"
    GKP = "θ, φ, ε"
    FOCK = "the photons, by which there is no derivative"


PASSIVE = {Kind.PHASE, Kind.LOSS, Kind.BEAMSPLITTER, Kind.MACH_ZEHNDER, Kind.SYMMETRIC_MACH_ZEHNDER}
SQUEEZING = {
    Kind.SQUEEZER,
    Kind.TWO_MODE_SQUEEZER,
    Kind.MEASURED_SQUEEZER,
    Kind.SHEAR,
    Kind.CONTROLLED_X,
    Kind.CONTROLLED_Z,
}
MIXING = {Kind.LOSS, Kind.THERMAL_LOSS, Kind.THERMAL, Kind.MEASURED_SQUEEZER}
NONLINEAR = {Kind.KERR, Kind.CROSS_KERR, Kind.CUBIC}


@dataclasses.dataclass(slots=True)
class FreeGate:
    """A gate that holds parameters. The free arguments of a circuit are one vector.

    Attributes:
        slots: For each argument its entry of that vector, which no other has; −1 if it is `fixed`.
        action: Makes the plain gates from the values of the arguments and the modes.
    """

    modes: tuple[int, ...]
    kind: Kind
    slots: tuple[int, ...]
    fixed: tuple[float, ...]
    inverted: bool = False
    label: str = ""
    action: Callable[[Sequence[float], tuple[int, ...]], "list[Gate]"] | None = None

    def values(self, arguments: np.ndarray) -> list[float]:
        given = zip(self.slots, self.fixed, strict=True)
        return [fixed if slot < 0 else float(arguments[slot]) for slot, fixed in given]

    def at(self, arguments: np.ndarray) -> "list[Gate]":
        """The plain gates. It raises `ValueError` for an argument that is out of range."""
        assert self.action is not None
        steps = self.action(self.values(arguments), self.modes)
        return [inverse(step) for step in reversed(steps)] if self.inverted else steps


KerrGate = Kerr | CrossKerr
OneModeGate = Rotate | Squeeze | Displace | Loss | Kerr | Cubic
_Gaussian = Passive | Active | Noise | PrepareGaussian
Gate = OneModeGate | _Gaussian | CrossKerr | Prepare | Conditioned | FreeGate
_Unitary = TypeVar("_Unitary", OneModeGate, Gate)


def within_a_turn(angle: float) -> float:
    """The same angle, small enough to be multiplied. Sine and cosine reduce by the true 2π."""
    return angle if abs(angle) <= math.tau else math.atan2(math.sin(angle), math.cos(angle))


def modes_of(gate: Gate) -> tuple[int, ...]:
    return (gate.mode,) if isinstance(gate, OneModeGate) else gate.modes


def kind_of(gate: Gate) -> Kind | None:
    return gate.kind if isinstance(gate, FreeGate) else None


def inverse(gate: _Unitary) -> _Unitary:
    """The inverse of a unitary gate."""
    match gate:
        case Rotate():
            return dataclasses.replace(gate, angle=-gate.angle)
        case Squeeze():
            return dataclasses.replace(gate, zeta=-gate.zeta)
        case Displace():
            return dataclasses.replace(gate, alpha=-gate.alpha)
        case Kerr() | CrossKerr():
            return dataclasses.replace(gate, kappa=-gate.kappa)
        case Cubic():
            return dataclasses.replace(gate, gamma=-gate.gamma)
        case Passive():
            return dataclasses.replace(gate, matrix=np.ascontiguousarray(gate.matrix.conj().T))
        case FreeGate():
            return dataclasses.replace(gate, inverted=not gate.inverted)
        case Active():
            a, b = complex_form(gate.matrix)
            return Active(gate.modes, real_form(a.conj().T, -b.T), gate.error)
    raise TypeError(f"{type(gate).__name__} has no inverse.")


def label_of(history: Sequence[OneModeGate]) -> str:
    """The name, for errors, of the first gate that is not Gaussian."""
    return next(gate.label for gate in history if isinstance(gate, Kerr | Cubic))


def squeezer(zeta: complex) -> tuple[float, complex]:
    """The (u, v) with which `Squeeze` sends a to u·a + v·a†."""
    r = abs(zeta)
    return float(np.cosh(r)), -cmath.rect(np.sinh(r), cmath.phase(zeta))


def keeps_phase_symmetry(gate: OneModeGate) -> bool:
    """Whether the counts after the gate depend only on the counts before it."""
    return isinstance(gate, Rotate | Kerr | Loss)


def is_gaussian(gate: Gate) -> bool:
    if isinstance(gate, Prepare):
        return gate.state == VACUUM
    return not isinstance(gate, Kerr | Cubic | CrossKerr | Conditioned | FreeGate)


def adds_no_photons(gate: OneModeGate) -> bool:
    return isinstance(gate, Rotate | Kerr) or (isinstance(gate, Loss) and not gate.noise)


def keeps_vacuum(gate: Gate) -> bool:
    """An interferometer's error may stand for that of a whole preparation, so it has to stay."""
    if isinstance(gate, Passive):
        return not gate.error
    if isinstance(gate, FreeGate):
        return gate.kind in {*PASSIVE, Kind.KERR, Kind.CROSS_KERR}
    if isinstance(gate, Prepare):
        return gate.state == VACUUM and not gate.phase
    return isinstance(gate, CrossKerr) or (isinstance(gate, OneModeGate) and adds_no_photons(gate))
