"""The steps of a simulation: each gate as a unitary on more modes, and the outcomes.

Loss is a beamsplitter to a new mode, and noise is a squeezer with one. Nothing reads those modes,
so they are traced out like any other that has had its last gate.
"""

import cmath
import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.channels import matrices
from sf_additive.model.kernels.products import real_form
from sf_additive.model.states import gaussian
from sf_additive.model.states.fock import VACUUM
from sf_additive.queries.light import Heralds, Light

# Within these limits on the weights, their rounding changes a variance by far less than the margin.
_LARGEST_WEIGHT, _LEAST_VARIANCE, _MARGIN = 1e3, 1e-6, 0.999


@dataclasses.dataclass(frozen=True, slots=True)
class Outcome:
    """What a detector on one mode has shown. A click is at least one photon.

    Attributes:
        value: The count, x cos(angle) + p sin(angle) with x = a + a†, or the amplitude.
    """

    mode: int
    kind: Literal["count", "click", "homodyne", "heterodyne"]
    value: complex = 0
    angle: float = 0.0


@dataclasses.dataclass(frozen=True, slots=True)
class Blur:
    """The true channel differs from the steps by `size` in trace norm, for each photon."""

    modes: tuple[int, ...]
    size: float


Phase = gates.Rotate | gates.Kerr | gates.CrossKerr
Drive = gates.Squeeze | gates.Displace | gates.Cubic
Unitary = gates.Prepare | gates.Passive | gates.Conditioned | Phase | Drive | Blur
Step = Unitary | Outcome
# Steps on modes that start in the vacuum. Each comes with its modes, and with those of them that
# nothing needs afterwards.
Dilation = list[tuple[Step, tuple[int, ...], tuple[int, ...]]]


def schedule(light: Light) -> Dilation:
    """The steps that bear on the light's modes. Each outcome follows the last gate on its mode."""
    waiting = {outcome.mode: outcome for outcome in _outcomes(light.heralds_of(light.modes))}
    needed, ancillas = set(light.modes), itertools.count(-1, -1)
    steps, idle = Dilation(), set(light.modes)

    def prepend(step: Step) -> None:
        modes = modes_of(step)
        steps.append((step, modes, tuple([mode for mode in modes if mode not in needed])))
        needed.update(modes)
        idle.difference_update(modes)

    for gate in reversed(light.past_of(light.modes).gates):
        for mode in (modes := gates.modes_of(gate)):
            if mode in waiting:
                prepend(waiting.pop(mode))
        if isinstance(gate, Phase) and needed.issuperset(modes):
            steps.append((gate, modes, ()))
        elif not needed.isdisjoint(modes):
            for step in reversed(list(dilated(gate, ancillas))):
                prepend(step)
    for outcome in waiting.values():
        prepend(outcome)
    steps += [(gates.Prepare((mode,), VACUUM), (mode,), ()) for mode in idle]
    return steps[::-1]


def _outcomes(heralds: Heralds) -> Iterator[Outcome]:
    yield from (Outcome(mode, "count", n) for mode, n in heralds.known_counts.items())
    yield from (Outcome(mode, "click") for mode, clicked in heralds.clicks.items() if clicked)
    for mode, (angle, value) in heralds.quadratures.items():
        yield Outcome(mode, "heterodyne" if angle is None else "homodyne", value, angle or 0.0)


def modes_of(step: Step) -> tuple[int, ...]:
    return (step.mode,) if isinstance(step, Outcome | gates.OneModeGate) else step.modes


def symplectic(step: Step) -> np.ndarray | None:
    """The matrix on x and p of its modes, if the step is linear in those."""
    match step:
        case gates.Passive():
            return real_form(step.matrix)
        case gates.Rotate():
            return real_form(np.array([[cmath.exp(1j * step.angle)]]))
        case gates.Squeeze():
            return real_form(*np.reshape(gates.squeezer(step.zeta), (2, 1, 1)))
    return None


def vacuum_variances(steps: Dilation) -> dict[int, float]:
    """For each homodyne outcome with fresh vacuum: the step at which it joins, and its variance.

    If Gaussian gates mix fresh vacuum of variance v into the measured x, then whatever the other
    modes held before, no outcome has a density above 1/√(2πv). That limits how much it can magnify
    an earlier error. No other outcome lies between that step and this one.
    """
    first, variances = dict[int, int](), {}
    for end, (outcome, touched, _) in enumerate(steps):
        for mode in touched:
            first.setdefault(mode, end)
        if not (isinstance(outcome, Outcome) and outcome.kind == "homodyne"):
            continue
        # Before the step `start`, the quadrature is a constant plus Σ (w̄a + wa†).
        weights = collections.defaultdict(complex, {outcome.mode: cmath.exp(1j * outcome.angle)})
        start = end
        while start and max(map(abs, weights.values())) <= _LARGEST_WEIGHT:
            step, modes, _ = steps[start - 1]
            is_idle = weights.keys().isdisjoint(modes) or isinstance(step, Blur | gates.Displace)
            if isinstance(step, Outcome) or not is_idle:
                if (matrix := symplectic(step)) is None:
                    break
                row = np.array([weights[mode] for mode in modes]).view(float) @ matrix
                weights.update(zip(modes, row.view(complex).tolist(), strict=True))
            start -= 1
        variance = sum(abs(w) ** 2 for mode, w in weights.items() if first[mode] >= start)
        if variance >= _LEAST_VARIANCE:
            variances[start] = _MARGIN * variance
    return variances


def dilated(gate: gates.Gate, ancillas: Iterator[int]) -> Iterator[Unitary]:
    """The gate as unitaries, which may take new modes from `ancillas`."""
    match gate:
        case gates.Loss():
            yield from _loss(gate, ancillas)
        case gates.Passive() if not gate.is_unitary:
            yield from _contraction(gate, ancillas)
        case gates.Noise():
            yield from _noise(gate, ancillas)
        case gates.PrepareGaussian():
            for part in gaussian.as_gates(gate):
                yield from dilated(part, ancillas)
        case gates.Active() | gates.FreeGate():
            raise TypeError(f"{type(gate).__name__} becomes plain gates before it is simulated.")
        case _:
            yield gate
            if isinstance(gate, gates.Squeeze) and gate.impurity:
                yield Blur((gate.mode,), 2 * gate.impurity)


def _splitter(modes: tuple[int, int], kept: float, lost: float) -> gates.Passive:
    t, r = math.sqrt(kept), math.sqrt(lost)
    return gates.Passive(modes, np.array([[t, -r], [r, t]], complex))


def _loss(gate: gates.Loss, ancillas: Iterator[int]) -> Iterator[Unitary]:
    """Thermal loss is pure loss followed by an amplifier of gain 1 + noise."""
    gain, lost = 1 + gate.noise, 1 - gate.transmission + gate.noise
    yield _splitter((gate.mode, next(ancillas)), gate.transmission / gain, lost / gain)
    if gate.noise:
        pair, r = (gate.mode, next(ancillas)), math.asinh(math.sqrt(gate.noise))
        yield (half := _splitter(pair, 0.5, 0.5))
        yield from (gates.Squeeze(pair[0], r), gates.Squeeze(pair[1], -r))
        yield gates.Passive(pair, half.matrix.T)


def _contraction(gate: gates.Passive, ancillas: Iterator[int]) -> Iterator[Unitary]:
    left, values, right = np.linalg.svd(gate.matrix)
    rounding = 16 * len(values) * UNIT_ROUNDOFF
    yield Blur(gate.modes, 4 * (gate.error + 2 * rounding))
    yield gates.Passive(gate.modes, right)
    for mode, value in zip(gate.modes, values.tolist(), strict=True):
        if value < 1 - rounding:
            yield _splitter((mode, next(ancillas)), value**2, (1 - value) * (1 + value))
    yield gates.Passive(gate.modes, left)


def _noise(gate: gates.Noise, ancillas: Iterator[int]) -> Iterator[Unitary]:
    """Along each axis of the covariance, the modes are shifted by the x of a vacuum mode."""
    variances, axes = np.linalg.eigh(gate.covariance)
    size, omega = len(axes), gaussian.symplectic_form(len(gate.modes))
    rounding = 16 * size * UNIT_ROUNDOFF * max(variances[-1], 0.0)
    yield Blur(gate.modes, 4 * (gate.error + size * (rounding + max(-variances[0], 0.0))))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > rounding:
            shear = np.eye(size + 2)
            shear[:size, size] = math.sqrt(variance) * axis
            shear[size + 1, :size] = omega @ shear[:size, size]
            for part in matrices.gaussian_unitary((*gate.modes, next(ancillas)), shear, "Noise"):
                yield from dilated(part, ancillas)
