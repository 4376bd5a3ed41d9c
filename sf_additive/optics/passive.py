"""A model as product input → passive channel, which is what Theorem 2 needs."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.optics import fock_space, gates, gaussian
from sf_additive.optics.channel import Channel
from sf_additive.optics.lowering import lower
from sf_additive.optics.model import Model
from sf_additive.optics.products import quadrature_rows
from sf_additive.optics.states.base import Core, Packable, ProductState
from sf_additive.optics.states.squeezed import SqueezedVacuum

REFUSAL = (
    "Sampling this query needs a passive circuit: squeezing is allowed on the inputs, or anywhere "
    "if every input is Gaussian. Here modes are squeezed after they have met non-Gaussian light. "
    "Marginals, polynomials and expectations on a few modes still work."
)


@dataclasses.dataclass(frozen=True)
class PassiveView:
    """Some wires receive the coherent state `transfer`·z + `shift` + `noise`·(standard normals).

    Attributes:
        state: The inputs whose light reaches these wires, with their squeezing.
        defect: A bound on the distance of this view from the model's own state.
    """

    state: ProductState
    transfer: np.ndarray
    shift: np.ndarray
    noise: np.ndarray
    defect: float


def is_passive(model: Model) -> bool:
    """Whether `passive_view` applies."""
    return model.channel.transfer is not None or not model.inputs.cores


def passive_view(model: Model, wires: Sequence[int], tolerance: float) -> PassiveView:
    """The view of `wires`. Squeezed non-Gaussian inputs may lose `tolerance` of norm in all."""
    defect = 0.0
    if model.channel.transfer is None:
        model, wires = prepared_anew(model, wires), range(len(wires))
        defect = model.defect
    channel, rows = model.channel, quadrature_rows(list(wires))
    assert channel.transfer is not None
    transfer = channel.transfer[list(wires)]
    state, lost = squeezed_inputs(model, np.asarray(transfer.any(axis=0)), tolerance)
    noise = np.zeros((len(wires), 0), complex)
    if channel.excess is not None:
        variances, axes = np.linalg.eigh(channel.excess[np.ix_(rows, rows)])
        kept = variances > 8 * rows.size * UNIT_ROUNDOFF * variances[-1]
        root = axes[:, kept] * np.sqrt(variances[kept]) / 2
        noise = root[::2] + 1j * root[1::2]
        defect += float(np.abs(variances[~kept]).sum())
    shift = channel.shift[list(wires)]
    return PassiveView(state, transfer[:, state.order], shift, noise, defect + lost)


def prepared_anew(model: Model, wires: Sequence[int]) -> Model:
    """The Gaussian state of `wires`, made by squeezers and a passive channel."""
    reduced = model.reduced(wires)
    # An amplitude sees no noise, so rounding must not turn into any.
    pure_within = 0.0 if model.is_pure and len(wires) == model.wires else None
    steps = gaussian.preparation(
        tuple(range(len(wires))), reduced.mean, reduced.covariance, pure_within=pure_within
    )
    return lower(len(wires), steps)


def squeezed_inputs(
    model: Model, reached: np.ndarray, tolerance: float
) -> tuple[ProductState, float]:
    """The inputs on the slots of the mask `reached`, with the norm that truncation took."""
    state = model.inputs.within(reached)
    squeezed = np.flatnonzero(reached & (model.squeezing != 0)).tolist()
    if not squeezed:
        return state, 0.0
    cores: dict[tuple[int, ...], Packable] = dict(zip(state.slots, state.cores, strict=True))
    each = 10.0 ** math.floor(math.log10(max(tolerance / len(squeezed), 1e-15)))
    lost = 0.0
    for slot in squeezed:
        zeta = complex(model.squeezing[slot])
        core = cores.get((slot,))
        cores[(slot,)] = SqueezedVacuum(zeta) if core is None else _squeezed(core, zeta, each)
        lost += cores[(slot,)].defect
    return ProductState(tuple(cores.values()), tuple(cores)), lost


@functools.lru_cache(maxsize=1024)
def _squeezed(core: Core, zeta: complex, tolerance: float) -> Packable:
    return fock_space.evolved(core, [gates.Squeeze(0, zeta)], tolerance)


def joint_unitary(ket: Model, bra: Model | None = None) -> Channel:
    """The Gaussian unitary between the cores of two pure models, with its phase."""
    joint = Channel(ket.wires)
    for gate in ket.unitary():
        joint.apply(gate)
    joint.phase += ket.phase + ket.channel.phase
    if bra is not None:
        for gate in reversed(bra.unitary()):
            joint.apply(gates.inverse(gate))
        joint.phase -= bra.phase + bra.channel.phase
    return joint
