"""⟨bra|ket⟩ for two pure models, and all Fock amplitudes of one."""

import dataclasses
import functools

import numpy as np

from additive_core.results import NO_ERROR, ErrorBound
from additive_core.routes import Declined
from sf_additive.model import passive
from sf_additive.model.linear import Model
from sf_additive.model.states.base import ProductInput, ProductState
from sf_additive.model.states.fock import Fock
from sf_additive.queries.transition import Transition
from sf_additive.queries.truncation import state_error

VACUUM = ProductInput((), ())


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

    @functools.cached_property
    def between_fock_states(self) -> Transition | None:
        """The transition, if both models are Fock states in a passive circuit."""
        for model in self.models:
            is_fock = all(isinstance(state, Fock) for state in model.inputs.states)
            if not is_fock or model.channel.transfer is None or model.squeezing.any():
                return None
        return self.as_transition(0.0)[0]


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
