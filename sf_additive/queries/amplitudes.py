"""⟨bra|ket⟩ and all Fock amplitudes, and their form in a passive circuit (Theorem 2)."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined
from sf_additive.model import passive
from sf_additive.model.linear import Model
from sf_additive.model.passive import PassiveView
from sf_additive.model.states.base import ProductInput, ProductState
from sf_additive.model.states.fock import FockGroup
from sf_additive.queries.truncation import state_error

VACUUM = ProductInput((), ())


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


@dataclasses.dataclass(frozen=True, eq=False)
class Amplitudes:
    """What an `Overlap` and a `Ket` share: the first has a `bra`, and the second a `shape`."""

    ket: Model
    bra: Model | None = None
    shape: tuple[int, ...] = ()
    is_complex = True

    @property
    def models(self) -> list[Model]:
        return [self.ket] if self.bra is None else [self.ket, self.bra]

    @functools.cached_property
    def error(self) -> ErrorBound:
        return ErrorBound.sum(state_error(model, model.error) for model in self.models)

    def as_transition(self, tolerance: float) -> tuple[Transition, ErrorBound]:
        """The transition through D(u)·Γ(W), and the norm lost. Without a bra it keeps each mode."""
        if not all(map(passive.is_passive, self.models)):
            raise Declined(passive.REFUSAL)
        ket, inputs, transfer, lost = _passive_form(self.ket, tolerance / 2)
        transfer, shift = transfer[:, inputs.order], ket.channel.shift
        phase = ket.phase + ket.channel.phase
        target: ProductState = VACUUM
        if self.bra is not None:
            bra, target, back, more = _passive_form(self.bra, tolerance / 2)
            phase += np.vdot(bra.channel.shift, shift).imag - bra.phase - bra.channel.phase
            shift, lost = shift - bra.channel.shift, lost + more
        slope = -np.asarray(shift.conj() @ transfer)
        constant = complex(-float(np.vdot(shift, shift).real) / 2, phase)
        if self.bra is not None:
            back = back[:, target.order].conj().T
            # A target that is given mode by mode has no interferometer to undo.
            ones = back[np.arange(len(back)), target.order] == 1
            is_direct = np.count_nonzero(back) == len(back) and ones.all()
            transfer, shift = transfer[target.order] if is_direct else back @ transfer, back @ shift
        target = dataclasses.replace(target)  # The ket itself as the bra would mean a trace.
        return Transition(inputs, target, transfer, shift, slope, constant), lost


class Overlap(Amplitudes):
    """⟨bra|ket⟩."""

    def __str__(self) -> str:
        return f"The amplitude between two pure states of a {self.ket.modes}-mode circuit"


class Ket(Amplitudes):
    """⟨n|ket⟩ for all n below `shape`."""

    def __str__(self) -> str:
        return f"The Fock amplitudes of a pure state, as a table of shape {self.shape}"


def _passive_form(
    model: Model, tolerance: float
) -> tuple[Model, ProductState, np.ndarray, ErrorBound]:
    """The same state with a passive channel: its model, inputs and matrix, and the norm lost."""
    lost = NO_ERROR
    if model.channel.transfer is None:
        phase = passive.joint_unitary(model).phase
        model = dataclasses.replace(passive.prepared_anew(model, range(model.modes)), phase=phase)
        lost = ErrorBound(round_off=model.error)
    inputs, cut = passive.squeezed_inputs(model, np.ones(model.modes, bool), tolerance)
    assert model.channel.transfer is not None
    return model, inputs, model.channel.transfer, lost + ErrorBound(truncation=cut) if cut else lost
