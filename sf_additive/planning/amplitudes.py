"""The routes to ⟨bra|ket⟩ for two pure models, and to all Fock amplitudes of one."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from additive_core.samplers import Sampler
from sf_additive.exact import generating, glynn
from sf_additive.optics import passive
from sf_additive.optics.model import Model
from sf_additive.optics.states.base import ProductState
from sf_additive.optics.states.fock import Fock
from sf_additive.planning.route import Exact, Routes, known, size_of
from sf_additive.planning.terms import TRUNCATION_SHARE
from sf_additive.sampled.signs import transition_sampler
from sf_additive.sampled.transition import KetSampler, Transition

MAX_SAMPLED_KET = 2**16
_NOTHING = ProductState((), ())


def overlap_routes(ket: Model, bra: Model, epsilon: float) -> Routes:
    """⟨bra|ket⟩ at the end of the two channels."""

    def exact() -> Iterator[Exact]:
        if all(map(_is_fock_and_passive, (ket, bra))):
            transition, _ = _transition(ket, bra, 0.0)
            if transition.vanishes:
                yield known(0j, "conservation")
            yield from glynn.routes(transition)
        joint = lambda: passive.joint_unitary(ket, bra)  # noqa: E731
        yield from generating.amplitude_routes(joint, ket.modes, ket.inputs, bra.inputs)

    def sampled() -> Iterator[Sampler]:
        if not (passive.is_passive(ket) and passive.is_passive(bra)):
            return
        transition, lost = _transition(ket, bra, TRUNCATION_SHARE * epsilon)
        if transition.vanishes:
            return
        for side in (transition, transition.reversed()):
            sampler = transition_sampler(side)
            sampler.bias += lost
            yield sampler

    return Routes(exact, sampled, ket.error + bra.error, True, passive.REFUSAL)


def ket_routes(ket: Model, shape: tuple[int, ...], epsilon: float) -> Routes:
    """⟨n|ket⟩ at the end of the channel, for all n below `shape`."""

    def exact() -> Iterator[Exact]:
        joint = lambda: passive.joint_unitary(ket)  # noqa: E731
        yield from generating.amplitude_routes(joint, ket.modes, ket.inputs, _NOTHING, shape)

    def sampled() -> Iterator[Sampler]:
        if passive.is_passive(ket) and size_of(shape) <= MAX_SAMPLED_KET + 0.5:
            transition, lost = _transition(ket, None, TRUNCATION_SHARE * epsilon)
            sampler = KetSampler(transition, shape)
            sampler.bias += lost
            yield sampler

    refusal = (
        f"A sampled ket holds at most {MAX_SAMPLED_KET:,} entries: use amplitude for single ones."
    )
    return Routes(
        exact, sampled, ket.error, True, refusal if passive.is_passive(ket) else passive.REFUSAL
    )


def _is_fock_and_passive(model: Model) -> bool:
    passes = model.channel.transfer is not None and not model.squeezing.any()
    return passes and all(isinstance(state, Fock) for state in model.inputs.states)


def _transition(ket: Model, bra: Model | None, tolerance: float) -> tuple[Transition, float]:
    """The transition through D(u)·Γ(W), and the norm lost. Without a bra it keeps every mode."""
    ket, inputs, transfer, lost = _passive_form(ket, tolerance / 2)
    transfer, shift = transfer[:, inputs.order], ket.channel.shift
    phase, target, rows = ket.phase + ket.channel.phase, _NOTHING, np.arange(ket.modes)
    if bra is not None:
        bra, target, back, more = _passive_form(bra, tolerance / 2)
        phase += np.vdot(bra.channel.shift, shift).imag - bra.phase - bra.channel.phase
        shift, lost = shift - bra.channel.shift, lost + more
    slope = -np.asarray(shift.conj() @ transfer)
    constant = complex(-float(np.vdot(shift, shift).real) / 2, phase)
    if bra is not None:
        back = back[:, target.order].conj().T
        # A target that is given mode by mode has no interferometer to undo.
        is_direct = (
            np.count_nonzero(back) == len(back)
            and (back[rows[: len(back)], target.order] == 1).all()
        )
        transfer, shift = (transfer[target.order] if is_direct else back @ transfer), back @ shift
    return Transition(inputs, dataclasses.replace(target), transfer, shift, slope, constant), lost


def _passive_form(model: Model, tolerance: float) -> tuple[Model, ProductState, np.ndarray, float]:
    """The same state with a passive channel: its model, inputs and matrix, and the norm lost."""
    lost = 0.0
    if model.channel.transfer is None:
        phase = passive.joint_unitary(model).phase
        model = dataclasses.replace(passive.prepared_anew(model, range(model.modes)), phase=phase)
        lost = model.error
    inputs, cut = passive.squeezed_inputs(model, np.ones(model.modes, bool), tolerance)
    assert model.channel.transfer is not None
    return model, inputs, model.channel.transfer, lost + cut
