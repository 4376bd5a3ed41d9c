"""A photonic program as product input → Gaussian channel → one-mode gates before the detectors.

`lower` sorts a list of gates into these three stages.
"""

import cmath
import copy
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import UnionType

import numpy as np
from scipy.linalg import block_diag

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import blas_for
from sf_additive.model import fock_space, gates
from sf_additive.model.channels import rounding
from sf_additive.model.channels.channel import Channel
from sf_additive.model.channels.rounding import MAX_STRETCH, InputErrors, Stage
from sf_additive.model.kernels.products import quadrature_rows, real_form
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import InputState, ProductInput
from sf_additive.model.states.fock import VACUUM, Fock

MAX_MODES = 8192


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
    """

    inputs: ProductInput
    squeezing: np.ndarray
    channel: Channel
    phase: float
    last_gates: Mapping[int, Sequence[gates.OneModeGate]]
    counted_only: Mapping[int, str]
    input_errors: InputErrors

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
        round_off = self.channel.wear.distance(*self._input_sizes) + self.input_errors.distance
        return self.truncation_error + round_off + self.impurity

    @functools.cached_property
    def impurity(self) -> float:
        """A bound on the weight of the noise and loss that were too small to tell from rounding."""
        wear = self.channel.wear
        return self.input_errors.impurity + wear.leak * wear.energies(*self._input_sizes)[0] / 4

    @functools.cached_property
    def largest_state(self) -> float:
        """The largest first `state_size`."""
        return max((rounding.state_size(state)[0] for state in self.inputs.states), default=1.0)

    def error_of(self, reduced: Reduced) -> float:
        """`error`, with what holding these modes' covariance in doubles does to their state."""
        if reduced.is_phase_free:
            return self.error
        return self.error + self.largest_state * rounding.covariance_error(reduced.covariance)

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
        last_gates = dict(self.last_gates)
        blind = [m for m, last in last_gates.items() if all(map(gates.keeps_phase_symmetry, last))]
        if not blind:
            return self
        shared = {id(self.channel.gates): list(self.channel.gates)}
        channel = copy.deepcopy(self.channel, shared)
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
        shifted = np.flatnonzero(channel.shift).tolist()
        return steps + [gates.Displace(mode, channel.shift[mode]) for mode in shifted]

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
            size, own = rounding.state_size(state)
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


def lower(modes: int, circuit: Iterable[gates.Gate]) -> Model:
    """The model of `circuit`, or an `UnsupportedError` that names the gate in the way."""
    check_modes(modes)
    stages = _Stages(modes)
    with blas_for(modes):
        for gate in circuit:
            stages.add(gate)
        return stages.finish()


def check_modes(modes: int) -> None:
    if modes > MAX_MODES:
        raise UnsupportedError(
            f"The program uses {modes} modes and the limit is {MAX_MODES}. A mode counts again "
            "each time it is prepared or measured after use."
        )


class _Stages:
    """A mode collects its one-mode gates as an input until it first meets another mode."""

    def __init__(self, modes: int) -> None:
        self._waiting: dict[int, tuple[InputState, list[gates.OneModeGate]]] = {
            mode: (VACUUM, []) for mode in range(modes)
        }
        self._states: dict[tuple[int, ...], InputState] = {}
        self._squeezing = np.zeros(modes, complex)
        self._channel = Channel(modes)
        self._phases: list[float] = []
        self._errors = InputErrors()
        self._last: dict[int, list[gates.OneModeGate]] = {}
        self._counted: dict[int, str] = {}

    def add(self, gate: gates.Gate) -> None:
        if isinstance(gate, gates.OneModeGate):
            if isinstance(gate, gates.Squeeze):
                self._errors.impurity += gate.impurity
            elif isinstance(gate, gates.Rotate):
                self._channel.wear.mended += gate.error
            self._add_one_mode(gate)
        elif isinstance(gate, gates.Prepare):
            self._phases.append(gate.phase)
            if len(gate.modes) == 1:
                self._waiting[gate.modes[0]] = (gate.state, [])
            else:
                self._meet(gate.modes)
                self._states[gate.modes] = gate.state
        elif isinstance(gate, gates.Conditioned):
            raise UnsupportedError(f"{gate.label} depends on a count that was not drawn.")
        elif isinstance(gate, gates.FreeGate):
            raise UnsupportedError(f"{gate.label} holds a parameter that has no value.")
        elif isinstance(gate, gates.CrossKerr):
            for mode in gate.modes:
                if mode in self._waiting:
                    self._enter(mode)
                self._counted.setdefault(mode, gate.label)
        elif isinstance(gate, gates.Passive) and all(map(self._is_vacuum, gate.modes)):
            self._channel.wear.mended += gate.error  # It may stand for a whole preparation.
        else:
            self._meet(gate.modes)
            self._channel.apply(gate)
            if isinstance(gate, gates.PrepareGaussian):
                distance = 2 * gate.error * float(gate.covariance.trace())
                self._errors.add(InputErrors(distance, gate.error, gate.error))

    def finish(self) -> Model:
        for mode in list(self._waiting):
            self._enter(mode)
        inputs = ProductInput(tuple(self._states.values()), tuple(self._states))
        phase = math.fsum(self._phases)
        return Model(
            inputs, self._squeezing, self._channel, phase, self._last, self._counted, self._errors
        )

    def _add_one_mode(self, gate: gates.OneModeGate) -> None:
        mode = gate.mode
        if mode in self._counted and isinstance(gate, gates.Squeeze | gates.Displace | gates.Cubic):
            raise _outside_theory(self._counted[mode], "a gate that changes the photon number")
        if mode in self._waiting:
            if not (self._is_vacuum(mode) and gates.adds_no_photons(gate)):
                self._waiting[mode][1].append(gate)
        elif mode in self._last or isinstance(gate, gates.Kerr | gates.Cubic):
            self._last.setdefault(mode, []).append(gate)
        else:
            self._channel.apply(gate)

    def _is_vacuum(self, mode: int) -> bool:
        state, history = self._waiting.get(mode, (None, True))
        return not history and state == VACUUM

    def _meet(self, modes: Sequence[int]) -> None:
        for mode in modes:
            if mode in self._last or mode in self._counted:
                label = self._counted.get(mode) or gates.label_of(self._last[mode])
                raise _outside_theory(label, "a gate that mixes modes")
            if mode in self._waiting:
                self._enter(mode)

    def _enter(self, mode: int) -> None:
        """Turn a waiting mode into S(ζ)·input, and hand the channel what is passive after that."""
        state, history = self._waiting.pop(mode)
        state, rest = self._absorb(mode, state, history) if history else (state, ())
        if state != VACUUM:
            self._states[(mode,)] = state
        for gate in rest:
            self._channel.apply(gate)

    def _absorb(
        self, mode: int, state: InputState, history: Sequence[gates.OneModeGate]
    ) -> tuple[InputState, Sequence[gates.Gate]]:
        open_end = _after_last(history, gates.Kerr | gates.Cubic)
        squeezed = _after_last(history, gates.Squeeze)
        if any(isinstance(gate, gates.Loss) for gate in history[open_end:squeezed]):
            if not open_end and state == VACUUM:
                return state, self._enter_gaussian(mode, history)
            open_end = squeezed
        if open_end:
            state, history = fock_space.evolved(state, history[:open_end]), history[open_end:]

        losses = (i for i, gate in enumerate(history) if isinstance(gate, gates.Loss))
        lossy = next(losses, len(history))
        a, b, shift, phase, _ = self._folded(history[:lossy], rounding.state_size(state)[0])
        angle = cmath.phase(a)  # These gates make e^{iφ} D(α) S(ζ) R(θ).
        state, turned = state.rotated(angle) if angle else (state, 0.0)
        self._phases += [phase, turned]
        self._squeezing[mode] = -cmath.rect(math.asinh(abs(b)), cmath.phase(b) + angle)
        return state, [*([gates.Displace(mode, shift)] if shift else []), *history[lossy:]]

    def _enter_gaussian(self, mode: int, history: Sequence[gates.OneModeGate]) -> list[gates.Gate]:
        """A mixed Gaussian input is a squeezed vacuum with classical noise."""
        a, b, shift, _, doubt = self._folded(history, 1.0)
        wide, narrow, axis = _axes(a, b)
        # The least squeezing that lies below the covariance. Rounding may put `narrow` too low.
        stretch = max(wide if wide * narrow <= 1 + 8 * UNIT_ROUNDOFF else 1 / narrow, 1.0)
        self._squeezing[mode] = -math.log(stretch) * axis**2
        noise = [(wide - stretch) * (wide + stretch), narrow**2 - 1 if stretch == 1 else 0.0]
        axes = real_form(np.array([[axis]]))
        covariance = (axes * np.maximum(noise, 0.0)) @ axes.T
        if not covariance.any():  # Rounding may have hidden so much noise.
            self._errors.impurity += doubt
        steps: list[gates.Gate] = [gates.Noise((mode,), covariance)] if covariance.any() else []
        return [*steps, gates.Displace(mode, shift)] if shift else steps

    def _folded(
        self, history: Sequence[gates.OneModeGate], size: float
    ) -> tuple[complex, complex, complex, float, float]:
        """The a, b, α and φ of Gaussian gates that are e^{iφ} D(α) after the map z ↦ az + bz̄.

        Behind a loss, that map is only a root of the covariance that they give the vacuum.
        Squeezing that is undone cancels half as many digits in it. The last number is the error of
        that covariance. The input has this `state_size`.
        """
        a, b, shift, phase, stages = 1 + 0j, 0j, 0j, 0.0, list[Stage]()
        for gate in history:
            u, v, before = 1 + 0j, 0j, a
            if isinstance(gate, gates.Rotate):
                u = cmath.exp(1j * gate.angle)
            elif isinstance(gate, gates.Squeeze):
                u, v = gates.squeezer(gate.zeta)
            elif isinstance(gate, gates.Loss):
                u = math.sqrt(gate.transmission)
            a, b = u * a + v * b.conjugate(), u * b + v * a.conjugate()
            shift = u * shift + v * shift.conjugate()
            if isinstance(gate, gates.Displace):
                phase, shift = phase + (gate.alpha * shift.conjugate()).imag, shift + gate.alpha
            elif isinstance(gate, gates.Loss):
                *widths, axis = _axes(a, b)
                wide, narrow = np.hypot(widths, math.sqrt(1 - gate.transmission + 2 * gate.noise))
                a, b = axis * (wide + narrow) / 2, axis * (wide - narrow) / 2
            if not (a and abs(a) + abs(b) < MAX_STRETCH**0.5):
                raise rounding.too_squeezed()
            phase += cmath.phase(a / before) / 2 if v else 0.0
            stages.append((abs(u) + abs(v), max(abs(a) + abs(b), 1.0), shift, phase))
        self._errors.add(errors := InputErrors.of(stages, size))
        return a, b, shift, phase, errors.covariance


def _axes(a: complex, b: complex) -> tuple[float, float, complex]:
    """The half axes of the ellipse that z ↦ az + bz̄ makes, and the direction of the wide one."""
    return abs(a) + abs(b), abs(a) - abs(b), cmath.sqrt(a * b / abs(a * b)) if a * b else 1 + 0j


def _after_last(history: Sequence[gates.OneModeGate], kind: type | UnionType) -> int:
    return max((i + 1 for i, gate in enumerate(history) if isinstance(gate, kind)), default=0)


def _outside_theory(label: str, follower: str) -> UnsupportedError:
    return UnsupportedError(
        f"{label} is not Gaussian, acts where modes have already met, and is followed by "
        f"{follower}."
    )
