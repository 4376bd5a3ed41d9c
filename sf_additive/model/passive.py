"""A model as product input → passive channel, which is what Theorem 2 needs."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import fock_space, gates
from sf_additive.model.channels.channel import Channel
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.linear import Model, lower
from sf_additive.model.states import gaussian
from sf_additive.model.states.base import (
    Components,
    Draw,
    Group,
    InputState,
    Packable,
    ProductState,
)
from sf_additive.model.states.fock import VACUUM

REFUSAL = (
    "Sampling this query needs a passive circuit: squeezing is allowed on the inputs, or anywhere "
    "if every input is Gaussian. Here modes are squeezed after they have met non-Gaussian light. "
    "Marginals, polynomials and expectations on a few modes still work."
)


@dataclasses.dataclass(frozen=True)
class SqueezedVacuum(Packable):
    """S(ζ)|0⟩ ∝ exp(τ a†²/2)|0⟩, with ζ = r e^{iφ} and τ = −e^{iφ} tanh r."""

    zeta: complex

    @classmethod
    def pack(cls, states: Sequence[Self]) -> Group:
        return SqueezedGroup(np.array([state.zeta for state in states]))


class SqueezedGroup(Group):
    """Squeezed vacua."""

    def __init__(self, zeta: np.ndarray) -> None:
        self._r = r = np.abs(zeta)
        self._axis = np.exp(0.5j * np.angle(zeta))
        self._tau = -np.tanh(r) * self._axis**2
        self._log_norm = -0.5 * float(np.log(np.cosh(r)).sum())
        self.bargmann_seconds = costs.seconds(flops=4 * zeta.size)
        self.rounding = 32 * UNIT_ROUNDOFF * float(np.exp(2 * r).sum())

    def bargmann(self, y: np.ndarray, product: np.ndarray, components: Components = None) -> None:
        _add_exponents(self._tau.conj() / 2, y, product)
        product[2] += self._log_norm

    def draw(self, conserved: bool) -> Draw:
        """The Husimi function, a Gaussian with variances (1 + e^{∓2r})/4 along its axes."""
        r = self._r
        narrow, wide = np.sqrt(1 + np.exp(np.outer([-2, 2], r))) / 2
        directions = np.stack([narrow * self._axis, 1j * wide * self._axis], axis=1).ravel()
        # In these variables the weight's exponent −τ̄z²/2 is tanh(r)·(narrow·u + i·wide·v)²/2.
        scales = (np.sqrt(np.tanh(r) / 2) * np.stack([narrow, wide])).T.reshape(-1, 1)
        slots = np.repeat(np.arange(r.size), 2)
        fill = functools.partial(_fill, scales)
        return Draw(slots, directions, fill, costs.seconds(functions=2.4 * r.size), -self._log_norm)


def _fill(
    scales: np.ndarray, rng: np.random.Generator, variables: np.ndarray, product: np.ndarray
) -> None:
    rng.standard_normal(out=variables)
    _add_exponents(np.ones(len(scales) // 2, complex), scales * variables, product)


def _add_exponents(weights: np.ndarray, y: np.ndarray, product: np.ndarray) -> None:
    """Multiply by exp(Σ weights·y²)."""
    (a, b), re, im = (weights.real, weights.imag), y[::2], y[1::2]
    product[2:] += np.array([a, b]) @ (re * re - im * im) + 2 * np.array([-b, a]) @ (re * im)


@dataclasses.dataclass(frozen=True)
class PassiveView:
    """Some modes receive the coherent state `transfer`·z + `shift` + `noise`·(standard normals).

    Attributes:
        inputs: The inputs whose light reaches these modes, with their squeezing.
        error: A bound on the distance of this view from the model's own state.
    """

    inputs: ProductState
    transfer: np.ndarray
    shift: np.ndarray
    noise: np.ndarray
    error: float


def is_passive(model: Model) -> bool:
    """Whether `passive_view` applies."""
    return model.channel.transfer is not None or not model.inputs.states


def passive_view(model: Model, modes: Sequence[int], tolerance: float) -> PassiveView:
    """The view of `modes`. Squeezed non-Gaussian inputs may lose `tolerance` of norm in all."""
    error = 0.0
    if model.channel.transfer is None:
        model, modes = prepared_anew(model, modes), range(len(modes))
        error = model.error
    channel, rows = model.channel, quadrature_rows(list(modes))
    assert channel.transfer is not None
    transfer = channel.transfer[list(modes)]
    inputs, lost = squeezed_inputs(model, np.asarray(transfer.any(axis=0)), tolerance)
    noise = np.zeros((len(modes), 0), complex)
    if channel.excess is not None:
        variances, axes = np.linalg.eigh(channel.excess[np.ix_(rows, rows)])
        kept = variances > 8 * rows.size * UNIT_ROUNDOFF * variances[-1]
        root = axes[:, kept] * np.sqrt(variances[kept]) / 2
        noise = root[::2] + 1j * root[1::2]
        error += float(np.abs(variances[~kept]).sum())
    shift = channel.shift[list(modes)]
    return PassiveView(inputs, transfer[:, inputs.order], shift, noise, error + lost)


def prepared_anew(model: Model, modes: Sequence[int]) -> Model:
    """The Gaussian state of `modes`, made by squeezers and a passive channel."""
    reduced = model.reduced(modes)
    # An amplitude sees no noise, so rounding must not turn into any.
    pure_within = 0.0 if model.is_pure and len(modes) == model.modes else None
    new = tuple(range(len(modes)))
    steps = gaussian.preparation(new, reduced.mean, reduced.covariance, pure_within=pure_within)
    return lower(len(new), steps)


def squeezed_inputs(
    model: Model, reached: np.ndarray, tolerance: float
) -> tuple[ProductState, float]:
    """The inputs on the slots of the mask `reached`, with the norm that truncation took."""
    inputs = model.inputs.within(reached)
    slots = np.flatnonzero(reached & (model.squeezing != 0)).tolist()
    if not slots:
        return inputs, 0.0
    states: dict[tuple[int, ...], Packable] = dict(zip(inputs.slots, inputs.states, strict=True))
    each = 10.0 ** math.floor(math.log10(max(tolerance / len(slots), 1e-15)))
    lost = 0.0
    for slot in slots:
        state = squeezed(states.get((slot,), VACUUM), complex(model.squeezing[slot]), each)
        states[(slot,)] = state
        lost += state.error
    return ProductState(tuple(states.values()), tuple(states)), lost


@functools.lru_cache(maxsize=1024)
def squeezed(state: InputState, zeta: complex, tolerance: float) -> Packable:
    """S(ζ) on an input. Any but the vacuum may lose `tolerance` of its norm."""
    if state == VACUUM:
        return SqueezedVacuum(zeta)
    return fock_space.evolved(state, [gates.Squeeze(0, zeta)], tolerance)


def joint_unitary(ket: Model, bra: Model | None = None) -> Channel:
    """The Gaussian unitary between the input states of two pure models, with its phase."""
    joint = Channel(ket.modes)
    for gate in ket.unitary():
        joint.apply(gate)
    joint.phase += ket.phase + ket.channel.phase
    if bra is not None:
        for gate in reversed(bra.unitary()):
            joint.apply(gates.inverse(gate))
        joint.phase -= bra.phase + bra.channel.phase
    return joint
