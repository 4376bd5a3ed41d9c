"""A one-mode density matrix that was not quite positive, such as one typed to three digits."""

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.model.states.base import InputState
from sf_additive.model.states.tensor import Tensor, lower


class Mended(Tensor):
    """The positive part of `given`, with the moments of `given` itself.

    Those are linear in the matrix and need no positivity. Taken from Ψ, they would carry the
    residue, which cumulants magnify.

    Attributes:
        doubt: The relative error of an entry of `given`.
    """

    def __init__(self, state: Tensor, given: np.ndarray, doubt: float) -> None:
        super().__init__(*state.vectors(), state.log_growth(), state.residues)
        self.given, self.doubt = given, doubt

    def rotated(self, angle: float) -> tuple[InputState, float]:
        state, phase = super().rotated(angle)
        assert isinstance(state, Tensor)
        turns = np.exp(1j * angle * np.arange(len(self.given)))
        doubt = self.doubt + 2 * (abs(angle) * turns.size + 4) * UNIT_ROUNDOFF
        return Mended(state, turns[:, None] * self.given * turns.conj(), doubt), phase

    def moments(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        values, sizes = _moments(self.given, order), _moments(np.abs(self.given), order)
        return values, (self.doubt + (len(self.given) + 4 * order) * UNIT_ROUNDOFF) * sizes


def _moments(rho: np.ndarray, order: int) -> np.ndarray:
    """Tr[aᑫ ρ a†ᵖ] at [p, q]."""
    table = np.empty((order + 1, order + 1), rho.dtype)
    for p in range(order + 1):
        lowered = rho
        for q in range(order + 1):
            table[p, q], lowered = lowered.trace(), lower(lowered, 0)
        rho = lower(rho, 1)
    return table
