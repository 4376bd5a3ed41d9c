"""One-mode inputs that are not Gaussian, with their derivatives by their own arguments."""

import cmath
import dataclasses
import functools
import math

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.gates import FreeGate, Gate, Kind, Prepare
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.states import arrays
from sf_additive.model.states.base import InputState
from sf_additive.model.states.cat import Cat, cat_state
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import MAX_CUTOFF

# A cat is held up to the level (|α| + this)², beyond which its amplitudes are below 10⁻⁴⁰.
_CAT_MARGIN = 10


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
    def of(cls, gate: Gate, arguments: np.ndarray) -> "Input":
        """The state that a preparation makes at these arguments."""
        if isinstance(gate, FreeGate):
            return _free_input(gate, arguments)
        assert isinstance(gate, Prepare)
        cat = (gate.state.alpha, gate.state.theta) if isinstance(gate.state, Cat) else None
        return cls(gate.state, gate.phase, cat=cat)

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
        return np.asarray(np.linalg.norm(self.vectors[1:], axis=(1, 2)) + self.tangent_error)


def _free_input(gate: FreeGate, arguments: np.ndarray) -> Input:
    """A cat or a GKP state."""
    values, is_free = gate.values(arguments), tuple(slot >= 0 for slot in gate.slots)
    slots = tuple(slot for slot in gate.slots if slot >= 0)
    if gate.kind is Kind.GKP:
        gkp, (tangents, error) = arrays.gkp_state(*values), _normalised(*arrays.gkp_kets(*values))
        return Input(gkp, 0.0, slots, tangents[list(is_free)], error)
    size, parity = values[0], math.remainder(values[1], 2)
    state, phase = cat_state(complex(size), parity)
    tangents, error = _normalised(*_cat_tangents(size, parity))
    tangents = tangents[list(is_free)] * cmath.exp(-1j * phase)
    return Input(state, phase, slots, tangents, error, (size, math.pi * parity), is_free)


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
