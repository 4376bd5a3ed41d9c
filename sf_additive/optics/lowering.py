"""Sort a list of gates into the three stages of a `Model`."""

import cmath
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.optics import fock_space, gates, gaussian
from sf_additive.optics.channel import Channel
from sf_additive.optics.model import Model
from sf_additive.optics.rounding import MAX_STRETCH, InputErrors, Stage, core_size, too_squeezed
from sf_additive.optics.states.base import Core, ProductState
from sf_additive.optics.states.fock import VACUUM

MAX_WIRES = 8192


def lower(wires: int, circuit: Iterable[gates.Gate]) -> Model:
    """The model of `circuit`, or an `UnsupportedError` that names the gate in the way."""
    check_wires(wires)
    stages = _Stages(wires)
    for gate in circuit:
        stages.add(gate)
    return stages.finish()


def check_wires(wires: int) -> None:
    if wires > MAX_WIRES:
        raise UnsupportedError(
            f"The program uses {wires} modes and the limit is {MAX_WIRES}. A mode counts again "
            "each time it is prepared or measured after use."
        )


class _Stages:
    """A wire collects its one-mode gates as an input until it first meets another wire."""

    def __init__(self, wires: int) -> None:
        self._waiting: dict[int, tuple[Core, list[gates.OneModeGate]]] = {
            wire: (VACUUM, []) for wire in range(wires)
        }
        self._cores: dict[tuple[int, ...], Core] = {}
        self._squeezing = np.zeros(wires, complex)
        self._channel = Channel(wires)
        self._phases: list[float] = []
        self._errors = InputErrors()
        self._impurity = 0.0
        self._last: dict[int, list[gates.OneModeGate]] = {}
        self._counted: dict[int, str] = {}
        self._parents = list(range(wires))

    def add(self, gate: gates.Gate) -> None:
        if isinstance(gate, gates.OneModeGate):
            if isinstance(gate, gaussian.Purified):
                self._impurity += gate.impurity
            elif isinstance(gate, gates.Rotate):
                self._channel.wear.mended += gate.defect
            self._add_one_mode(gate)
        elif isinstance(gate, gates.Prepare):
            self._phases.append(gate.phase)
            if len(gate.wires) == 1:
                self._waiting[gate.wires[0]] = (gate.core, [])
            else:
                self._meet(gate.wires)
                self._cores[gate.wires] = gate.core
        elif isinstance(gate, gates.CrossKerr):
            for wire in gate.wires:
                self._enter(wire)
                self._counted.setdefault(wire, gate.label)
            self._join(gate.wires)
        elif isinstance(gate, gates.Passive) and all(map(self._is_vacuum, gate.wires)):
            self._channel.wear.mended += gate.defect  # It may stand for a whole preparation.
        else:
            self._meet(gate.wires)
            self._channel.apply(gate)
            if isinstance(gate, gates.PrepareGaussian):
                distance = 2 * gate.defect * float(gate.covariance.trace())
                self._errors = self._errors.beside(InputErrors(distance, gate.defect, gate.defect))

    def finish(self) -> Model:
        for wire in list(self._waiting):
            self._enter(wire)
        inputs = ProductState(tuple(self._cores.values()), tuple(self._cores))
        islands = [self._root(wire) for wire in range(len(self._parents))]
        return Model(
            inputs,
            self._squeezing,
            self._channel,
            math.fsum(self._phases),
            self._last,
            self._counted,
            islands,
            self._errors,
            self._impurity,
        )

    def _add_one_mode(self, gate: gates.OneModeGate) -> None:
        wire = gate.wire
        if wire in self._counted and isinstance(gate, gates.Squeeze | gates.Displace | gates.Cubic):
            raise _outside_theory(self._counted[wire], "a gate that changes the photon number")
        if wire in self._waiting:
            if not (self._is_vacuum(wire) and gates.adds_no_photons(gate)):
                self._waiting[wire][1].append(gate)
        elif wire in self._last or isinstance(gate, gates.Kerr | gates.Cubic):
            self._last.setdefault(wire, []).append(gate)
        else:
            self._channel.apply(gate)

    def _is_vacuum(self, wire: int) -> bool:
        core, history = self._waiting.get(wire, (None, True))
        return not history and core == VACUUM

    def _meet(self, wires: Sequence[int]) -> None:
        for wire in wires:
            if wire in self._last or wire in self._counted:
                label = self._counted.get(wire) or self._last[wire][0].label  # type: ignore[union-attr]
                raise _outside_theory(label, "a gate that mixes modes")
            if wire in self._waiting:
                self._enter(wire)
        self._join(wires)

    def _join(self, wires: Sequence[int]) -> None:
        root = self._root(wires[0])
        for wire in wires[1:]:
            self._parents[self._root(wire)] = root

    def _root(self, wire: int) -> int:
        while (parent := self._parents[wire]) != wire:
            self._parents[wire] = self._parents[parent]
            wire = parent
        return wire

    def _enter(self, wire: int) -> None:
        """Turn a waiting wire into S(ζ)·core, and hand the channel what is passive after that."""
        if wire not in self._waiting:
            return
        core, history = self._waiting.pop(wire)
        rest: Sequence[gates.Gate] = ()
        if history:
            core, rest = self._absorb(wire, core, history)
        if core != VACUUM:
            self._cores[(wire,)] = core
        for gate in rest:
            self._channel.apply(gate)

    def _absorb(
        self, wire: int, core: Core, history: Sequence[gates.OneModeGate]
    ) -> tuple[Core, Sequence[gates.Gate]]:
        open_end = _after_last(history, gates.Kerr | gates.Cubic)
        lossy = _first(history, gates.Loss, open_end)
        squeezed = _after_last(history, gates.Squeeze)
        if squeezed > lossy and (open_end or core != VACUUM):
            open_end = squeezed
        if open_end:
            core, history = fock_space.evolved(core, history[:open_end]), history[open_end:]
        elif squeezed > lossy:
            return core, self._enter_gaussian(wire, history)

        lossy = _first(history, gates.Loss, 0)
        angle, zeta, shift, phase, stages = _normal_form(history[:lossy])
        self._errors = self._errors.beside(InputErrors.of(stages, core_size(core)[0]))
        core, turned = core.rotated(angle) if angle else (core, 0.0)
        self._phases += [phase, turned]
        self._squeezing[wire] = zeta
        return core, [*([gates.Displace(wire, shift)] if shift else []), *history[lossy:]]

    def _enter_gaussian(self, wire: int, history: Sequence[gates.OneModeGate]) -> list[gates.Gate]:
        """A mixed Gaussian input is a squeezed vacuum with classical noise."""
        root, shift, stages = _mixed_form(history)
        self._errors = self._errors.beside(InputErrors.of(stages, 1.0))
        axes, (wide, narrow), _ = np.linalg.svd(root)
        # The least squeezing that lies below the covariance. Rounding may put `narrow` too low.
        stretch = max(wide if wide * narrow <= 1 + 8 * UNIT_ROUNDOFF else 1 / narrow, 1.0)
        self._squeezing[wire] = math.log(stretch) * complex(*axes[:, 1]) ** 2
        noise = [(wide - stretch) * (wide + stretch), narrow**2 - 1 if stretch == 1 else 0.0]
        covariance = (axes * np.maximum(noise, 0.0)) @ axes.T
        if not covariance.any():
            self._impurity += 8 * UNIT_ROUNDOFF * len(history)
        steps: list[gates.Gate] = [gates.Noise((wire,), covariance)] if covariance.any() else []
        return [*steps, gates.Displace(wire, shift)] if shift else steps


def _normal_form(
    history: Sequence[gates.OneModeGate],
) -> tuple[float, complex, complex, float, list[Stage]]:
    """θ, ζ, α and φ such that these Gaussian unitaries make e^{iφ} D(α) S(ζ) R(θ), and the way."""
    a, b, shift, phase = 1 + 0j, 0j, 0j, 0.0
    stages: list[Stage] = []
    for gate in history:
        norm = 1.0
        if isinstance(gate, gates.Displace):
            phase += (gate.alpha * shift.conjugate()).imag
            shift += gate.alpha
        elif isinstance(gate, gates.Rotate):
            turn = cmath.exp(1j * gate.angle)
            a, b, shift = turn * a, turn * b, turn * shift
        elif isinstance(gate, gates.Squeeze):
            u, v = gates.squeezer(gate.zeta)
            before, norm = a, u + abs(v)
            a, b = u * a + v * b.conjugate(), u * b + v * a.conjugate()
            if not (a and abs(a) + abs(b) < MAX_STRETCH**0.5):
                raise too_squeezed()
            phase += cmath.phase(a / before) / 2
            shift = u * shift + v * shift.conjugate()
        stages.append((norm, max(abs(a) + abs(b), 1.0), shift, phase))
    angle = cmath.phase(a)
    zeta = -cmath.rect(math.asinh(abs(b)), cmath.phase(b) + angle)
    return angle, zeta, shift, phase, stages


def _mixed_form(history: Sequence[gates.OneModeGate]) -> tuple[np.ndarray, complex, list[Stage]]:
    """F and α such that these Gaussian gates give the vacuum the covariance FFᵀ, and the way.

    Squeezing that is undone cancels half as many digits in F as it would in the covariance.
    """
    columns, shift = np.array([1, 1j]), 0j  # Each column (x, p) as x + ip.
    stages: list[Stage] = []
    for gate in history:
        u, v = 1 + 0j, 0j
        if isinstance(gate, gates.Rotate):
            u = cmath.exp(1j * gate.angle)
        elif isinstance(gate, gates.Squeeze):
            u, v = gates.squeezer(gate.zeta)
        elif isinstance(gate, gates.Loss):
            u = math.sqrt(gate.transmission)
        columns, shift = u * columns + v * columns.conj(), u * shift + v * shift.conjugate()
        if isinstance(gate, gates.Displace):
            shift += gate.alpha
        elif isinstance(gate, gates.Loss):
            added = math.sqrt(1 - gate.transmission + 2 * gate.noise) * np.eye(2)
            triangle = np.linalg.qr(np.vstack([columns.view(float).reshape(2, 2), added])).R
            columns = triangle[:, 0] + 1j * triangle[:, 1]
        if (width := float(np.linalg.norm(columns))) > MAX_STRETCH**0.5:
            raise too_squeezed()
        stages.append((abs(u) + abs(v), max(width, 1.0), shift, 0.0))
    return np.array([columns.real, columns.imag]), shift, stages


def _after_last(history: Sequence[gates.OneModeGate], kind: Any) -> int:
    return max((i + 1 for i, gate in enumerate(history) if isinstance(gate, kind)), default=0)


def _first(history: Sequence[gates.OneModeGate], kind: Any, start: int) -> int:
    return next(
        (i for i in range(start, len(history)) if isinstance(history[i], kind)), len(history)
    )


def _outside_theory(label: str, follower: str) -> UnsupportedError:
    return UnsupportedError(
        f"{label} is not Gaussian, acts where modes have already met, and is followed by "
        f"{follower}. No additive-error algorithm is known for that. Move it to either edge of "
        "the circuit, or use the 'fock' backend if the program is small."
    )
