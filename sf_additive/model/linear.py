"""A photonic program as product input → Gaussian channel → one-mode gates before the detectors."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from sf_additive.model import gates
from sf_additive.model.channels.channel import Channel
from sf_additive.model.channels.rounding import InputErrors, covariance_error, state_size
from sf_additive.model.kernels.products import quadrature_rows, real_form
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import ProductInput
from sf_additive.model.states.fock import Fock


@dataclasses.dataclass(frozen=True)
class Model:
    """e^{i·phase} · last gates · channel · ∏ S(ζ) · input states. Input slot j feeds mode j.

    Attributes:
        inputs: The input states.
        squeezing: ζ for each slot.
        channel: What follows. It is never changed once it is part of a model.
        phase: The global phase of the inputs.
        last_gates: For a mode with a non-Gaussian gate after its last mixing gate: that gate and
            those after it.
        counted_only: The modes behind a cross-Kerr gate, with its label.
        input_errors: What rounding did to the squeezing, the displacement and the phase of inputs.
        input_impurity: The part of `impurity` that comes from Gaussian preparations.
    """

    inputs: ProductInput
    squeezing: np.ndarray
    channel: Channel
    phase: float
    last_gates: Mapping[int, Sequence[gates.OneModeGate]]
    counted_only: Mapping[int, str]
    input_errors: InputErrors
    input_impurity: float

    @property
    def modes(self) -> int:
        return self.channel.modes

    @functools.cached_property
    def is_pure(self) -> bool:
        """Whether the inputs are pure and every gate is unitary."""
        last = (gate for history in self.last_gates.values() for gate in history)
        return (
            self.channel.is_unitary
            and all(state.is_pure for state in self.inputs.states)
            and not any(isinstance(gate, gates.Loss) for gate in last)
        )

    @functools.cached_property
    def error(self) -> float:
        """A bound on the distance of the modelled state from the program's own."""
        rounding = self.channel.wear.distance(*self._input_sizes) + self.input_errors.distance
        return self.truncation_error + rounding + self.impurity

    @functools.cached_property
    def impurity(self) -> float:
        """A bound on the weight of the noise and loss that were too small to tell from rounding."""
        wear = self.channel.wear
        return self.input_impurity + wear.leak * wear.energies(*self._input_sizes)[0] / 4

    @functools.cached_property
    def largest_state(self) -> float:
        """The largest first `state_size`."""
        return max((state_size(state)[0] for state in self.inputs.states), default=1.0)

    def error_of(self, reduced: Reduced) -> float:
        """`error`, with what holding these modes' covariance in doubles does to their state."""
        if reduced.is_phase_free:
            return self.error
        return self.error + self.largest_state * covariance_error(reduced.covariance)

    @functools.cached_property
    def truncation_error(self) -> float:
        """The part of `error` that comes from holding input states on finitely many levels."""
        return sum(state.error for state in self.inputs.states)

    def reduced(self, modes: Sequence[int]) -> Reduced:
        """The state of `modes` as they leave the channel."""
        channel, rows = self.channel, quadrature_rows(list(modes))
        matrix = channel.rows(modes)
        reached = np.asarray(matrix.any(axis=0).reshape(-1, 2).any(axis=1))
        squeezed = np.flatnonzero(reached & (self.squeezing != 0))
        inputs, covariance, stretched = self.inputs.within(reached), np.eye(rows.size), squeezed
        if channel.transfer is not None and squeezed.size:  # Only the squeezers' axes add to it.
            zeta = self.squeezing[squeezed]
            axes = matrix.view(complex).take(squeezed, axis=1)
            axes *= np.exp(-0.5j * np.angle(zeta))
            wide = axes.imag * np.sqrt(np.expm1(2 * np.abs(zeta)))
            narrow = axes.real * np.sqrt(-np.expm1(-2 * np.abs(zeta)))
            covariance += wide @ wide.T
            covariance -= narrow @ narrow.T
            stretched = np.intersect1d(squeezed, inputs.order, assume_unique=True)
        if stretched.size:
            pairs = matrix.reshape(rows.size, -1, 1, 2)
            pairs[:, stretched] = pairs[:, stretched] @ self.squeezers[stretched]
        if channel.transfer is None:
            covariance = matrix @ matrix.T
        if channel.excess is not None:
            covariance += channel.excess[np.ix_(rows, rows)]
        mean = 2 * channel.shift[list(modes)].view(float)
        only_loses = channel.transfer is not None and not squeezed.size and not mean.any()
        only_loses = only_loses and np.array_equal(covariance, np.eye(rows.size))
        of_entries, of_mean = self._moment_errors
        return Reduced(
            inputs,
            matrix[:, inputs.rows],
            covariance,
            mean,
            max_photons=sum(s.max_photons for s in inputs.states) if only_loses else math.inf,
            is_phase_free=only_loses and all(isinstance(state, Fock) for state in inputs.states),
            rounding=max(of_entries, of_mean / (1 + float(np.abs(mean).max(initial=0.0)))),
        )

    @functools.cached_property
    def for_counting(self) -> "Model":
        """A model with the same photon counts, without the Kerr gates that they cannot see."""
        blind = [
            mode
            for mode, last in self.last_gates.items()
            if all(map(gates.keeps_phase_symmetry, last))
        ]
        if not blind:
            return self
        shared = {id(self.channel.gates): list(self.channel.gates)}
        channel, last_gates = copy.deepcopy(self.channel, shared), dict(self.last_gates)
        for mode in blind:
            for gate in last_gates.pop(mode):
                if isinstance(gate, gates.Loss):
                    channel.apply(gate)
        return dataclasses.replace(self, channel=channel, last_gates=last_gates)

    def unitary(self) -> list[gates.Gate]:
        """The squeezers and a unitary channel as a few gates, but for the global phase."""
        channel, modes = self.channel, tuple(range(self.modes))
        steps: list[gates.Gate] = []
        if self.squeezing.any():
            steps.append(gates.Active(modes, block_diag(*self.squeezers)))
        if channel.transfer is None:
            steps.append(gates.Active(modes, channel.matrix))
        else:
            steps.append(gates.Passive(modes, channel.transfer))
        return steps + [
            gates.Displace(mode, channel.shift[mode])
            for mode in np.flatnonzero(channel.shift).tolist()
        ]

    @functools.cached_property
    def _moment_errors(self) -> tuple[float, float]:
        """Bounds on the errors of an entry of the matrices of `reduced`, and of its mean."""
        wear, inputs = self.channel.wear, self.input_errors
        stretch = math.exp(2 * np.abs(self.squeezing).max(initial=0.0))
        of_entries, of_mean = wear.moment_errors(stretch)
        gain = min(wear.widest, wear.product)
        return of_entries + inputs.covariance * gain, of_mean + inputs.mean * gain**0.5

    @functools.cached_property
    def _input_sizes(self) -> tuple[np.ndarray, float]:
        """The arguments of `Wear.distance`."""
        sizes, drift = np.exp(2 * np.abs(self.squeezing)), 0.0
        for state, slots in zip(self.inputs.states, self.inputs.slots, strict=True):
            size, own = state_size(state)
            drift += own * math.sqrt(sizes[slots[0]])
            for slot in slots:
                sizes[slot] *= size
        return sizes, drift

    @functools.cached_property
    def squeezers(self) -> np.ndarray:
        """The real 2×2 matrix of each slot's squeezer."""
        r = np.abs(self.squeezing)
        v = -np.sinh(r) * np.exp(1j * np.angle(self.squeezing))
        return real_form(np.cosh(r)[:, None] + 0j, v[:, None]).reshape(-1, 2, 2)
