"""The form that amplitudes and phase shifters take in a passive circuit (Theorem 2)."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.model.passive import PassiveView
from sf_additive.model.states.base import ProductState
from sf_additive.model.states.fock import FockGroup


@dataclasses.dataclass(frozen=True)
class Transition:
    """⟨bra|K|ket⟩, with K e^{z·a†}|0⟩ = exp(constant + slope·z) e^{(matrix·z + shift)·a†}|0⟩.

    The arrays follow `ket.order` and `bra.order`. With `bra` the same object as `ket`, the state
    may be mixed and the value is Tr[ρK].
    """

    ket: ProductState
    bra: ProductState
    matrix: np.ndarray
    shift: np.ndarray
    slope: np.ndarray
    constant: complex = 0j
    conjugated: bool = False

    def reversed(self) -> "Transition":
        """The same number, as the conjugate of ⟨ket|K†|bra⟩."""
        return Transition(
            self.bra,
            self.ket,
            self.matrix.conj().T,
            self.slope.conj(),
            self.shift.conj(),
            self.constant.conjugate(),
            not self.conjugated,
        )

    @functools.cached_property
    def photons(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The counts of the ket and the bra, if both are Fock states and K adds no light."""
        if self.shift.any() or self.slope.any():
            return None
        ket, bra = fock_counts(self.ket), fock_counts(self.bra)
        return None if ket is None or bra is None else (ket, bra)

    @property
    def vanishes(self) -> bool:
        """Whether the photon totals differ."""
        return self.photons is not None and self.photons[0].sum() != self.photons[1].sum()

    @property
    def bound(self) -> float:
        """Between Fock states ‖Kz‖² ≤ N, and the means' inequality bounds the product."""
        if self.photons is None:
            return math.inf
        ket, bra = map(fock_log_norm, (self.ket, self.bra))
        return math.exp(min(ket - bra + self.constant.real, 700)) * (1 + 1e-9)

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of a sample, relative to the root of its second moment."""
        modes = self.ket.order.size + self.bra.order.size
        energy = np.vdot(self.shift, self.shift).real + abs(self.constant)
        groups = sum(group.rounding for s in (self.ket, self.bra) for group, _ in s.groups)
        return float((4 + math.sqrt(modes)) * (groups + 8 * (modes**2 + energy) * UNIT_ROUNDOFF))

    def read(
        self, y: np.ndarray, product: np.ndarray, components: Sequence[np.ndarray | None]
    ) -> None:
        """Multiply by the bra's Bargmann function."""
        for index, (group, rows) in enumerate(self.bra.spans):
            group.bargmann(y[rows], product, components[index] if self.bra is self.ket else None)


def phase_transition(view: PassiveView, phi: np.ndarray) -> Transition:
    """∏ Φⁿ behind the channel, as the contraction 1 + T†(Φ − 1)T on the inputs."""
    back = view.transfer.conj().T * (phi - 1)
    outgoing = view.shift.conj() * (phi - 1)
    matrix = np.eye(len(back)) + back @ view.transfer
    constant = complex(outgoing @ view.shift)
    return Transition(
        view.inputs, view.inputs, matrix, back @ view.shift, outgoing @ view.transfer, constant
    )


def fock_counts(inputs: ProductState) -> np.ndarray | None:
    """The photons in each slot of `inputs.order`, if all inputs are Fock states."""
    if not inputs.states:
        return np.zeros(0, int)
    group = inputs.groups[0][0]
    return group.photons if len(inputs.groups) == 1 and isinstance(group, FockGroup) else None


def fock_log_norm(inputs: ProductState) -> float:
    """The sum of `FockGroup.log_norm` over the Fock states."""
    return sum(group.log_norm for group, _ in inputs.groups if isinstance(group, FockGroup))
