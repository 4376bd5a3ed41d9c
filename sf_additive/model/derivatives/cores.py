"""One-mode inputs that are not Gaussian, with their derivatives by their own arguments."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import factorial

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.free_gates import FreeGate, Kind
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.states import arrays
from sf_additive.model.states.base import InputState
from sf_additive.model.states.cat import Cat, cat_state
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import MAX_CUTOFF, lower

# A cat is held up to the level (|α| + this)², beyond which its amplitudes are below 10⁻⁴⁰.
_CAT_MARGIN = 10
# From a and a† to x and p: x = a + a† and p = −i(a − a†). Row 0 is a, and row 1 is a†.
_QUADRATURES = np.array([[1, -1j], [1, 1j]])


@dataclasses.dataclass(frozen=True, eq=False)
class Core:
    """`state` times e^{i·phase}.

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
    def fixed(cls, state: InputState, phase: float = 0.0) -> "Core":
        return cls(state, phase, cat=(state.alpha, state.theta) if isinstance(state, Cat) else None)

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
        if isinstance(self.state, Fock) and not self.slots:
            return 0.0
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

    @functools.cached_property
    def speeds(self) -> np.ndarray:
        """The norms of the tangents."""
        if self.tangents is None:
            return np.zeros(0)
        return np.asarray(np.linalg.norm(self.tangents, axis=1) + self.tangent_error)

    def moments(self, order: int) -> tuple[np.ndarray, float, float]:
        """⟨a†ᵖaᑫ⟩ for p, q ≤ `order` and then its derivatives, and the errors of each kind."""
        values, errors = self.state.moments(order)
        degrees = np.add.outer(np.arange(order + 1), np.arange(order + 1))
        error = float(errors[degrees <= order].max())
        if not self.slots:
            return values[None], error, 0.0
        lowered = [self.vectors[..., 0]]
        for _ in range(order):
            lowered.append(lower(lowered[-1], 1))
        stack = np.stack(lowered, axis=1)
        half = stack[0].conj() @ stack[1:].swapaxes(1, 2)
        # The error of one vector meets the ladder operators on the other.
        ladders = (np.arange(stack.shape[2]) + order) ** (order / 2)
        moved = 4 * self.error * float(np.linalg.norm(ladders * stack[:, 0], axis=1).max())
        return np.concatenate([values[None], half + half.conj().swapaxes(1, 2)]), error, moved


def free_core(gate: FreeGate, arguments: np.ndarray) -> Core:
    """A cat or a GKP state."""
    values, is_free = gate.values(arguments), tuple(slot >= 0 for slot in gate.slots)
    slots = tuple(slot for slot in gate.slots if slot >= 0)
    if gate.kind is Kind.GKP:
        gkp, (tangents, error) = arrays.gkp_state(*values), _normalised(*arrays.gkp_kets(*values))
        return Core(gkp, 0.0, slots, tangents[list(is_free)], error)
    size, parity = values[0], math.remainder(values[1], 2)
    state, phase = cat_state(complex(size), parity)
    tangents, error = _normalised(*_cat_tangents(size, parity))
    tangents = tangents[list(is_free)] * cmath.exp(-1j * phase)
    return Core(state, phase, slots, tangents, error, (size, math.pi * parity), is_free)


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


class Cumulants:
    """The series ln Σ ⟨a†ᵖaᑫ⟩ uᵖvᑫ/p!q! of each core, up to the total degree `order`.

    Attributes:
        series: Of shape (cores, order + 1, order + 1): the coefficient of uᵖv^(d−p) at [d, p].
        tangents: The same for its derivative by each free argument of a core.
        owners: The core of each of those.
        sizes: For each degree d, a bound on Σₚ|series[d, p]| that bounds all terms on the way.
        slope: The same for the derivatives of the moments, at any degree.
        error, tangent_error: Bounds on the errors of the moments, and of their derivatives.
    """

    def __init__(self, cores: Sequence[Core], order: int) -> None:
        found = [core.moments(order) for core in cores]
        self.error = max((error for _, error, _ in found), default=0.0)
        self.tangent_error = max((error for _, _, error in found), default=0.0)
        self.owners = np.repeat(np.arange(len(cores)), [len(core.slots) for core in cores])
        none = np.zeros((0, order + 1, order + 1), complex)
        moments = _by_degree(np.concatenate([none, *(own[:1] for own, _, _ in found)]))
        slopes = _by_degree(np.concatenate([none, *(own[1:] for own, _, _ in found)]))
        self.series, self.tangents = np.zeros_like(moments), np.zeros_like(slopes)
        moduli = np.abs(moments).sum(axis=2).max(axis=0, initial=0.0)
        self.slope = float(np.abs(slopes).sum(axis=2).max(initial=0.0))
        self.sizes = moduli * (np.arange(order + 1) > 0)
        for d in range(1, order + 1):
            self.series[:, d], self.tangents[:, d] = moments[:, d], slopes[:, d]
            for k in range(1, d):
                self.series[:, d] -= k / d * _times(self.series[:, k], moments[:, d - k])
                self.tangents[:, d] -= _times(self.tangents[:, k], moments[self.owners, d - k])
                self.sizes[d] += self.sizes[k] * moduli[d - k]

    def tensor(self, degree: int) -> np.ndarray:
        """The normally ordered cumulants of x and p, of shape (cores, 2, ..., 2)."""
        raised = np.indices((2,) * degree).sum(axis=0)
        tensor = self.series[:, degree, raised] * factorial(raised) * factorial(degree - raised)
        for _ in range(degree):
            tensor = np.tensordot(tensor, _QUADRATURES, (1, 0))
        return np.asarray(tensor.real)


def _by_degree(moments: np.ndarray) -> np.ndarray:
    d, p = np.tril_indices(moments.shape[1])
    series = np.zeros_like(moments)
    series[:, d, p] = moments[:, p, d - p] / (factorial(p) * factorial(d - p))
    return series


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The products of polynomials, row by row, cut at their common length."""
    out, length = np.zeros_like(left), left.shape[1]
    for p in range(length):
        out[:, p:] += left[:, p, None] * right[:, : length - p]
    return out
