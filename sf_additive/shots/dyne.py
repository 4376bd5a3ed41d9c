"""Homodyne and heterodyne measurements.

A *setting*, of the type `Angle`, is the φ of a homodyne measurement of x cos φ + p sin φ, or None
for heterodyne, whose outcome is the amplitude α.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from additive_core.errors import BudgetExceededError, restated
from additive_core.options import Options
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.fock_space import MARGIN, hermite_functions
from sf_additive.model.states import gaussian
from sf_additive.planning.planner import answer
from sf_additive.queries.light import Light
from sf_additive.queries.program import Purification

Angle = float | None
# The setting and the outcome on each mode.
Outcomes = Mapping[int, tuple[Angle, complex]]
_BLOCK_ENTRIES = 2**21


def non_gaussian_modes(circuit: Circuit) -> set[int]:
    """Those that have anything but Gaussian gates and inputs in their past."""
    reached: set[int] = set()
    for gate in circuit.past_of(range(circuit.modes)).gates:
        if not gates.is_gaussian(gate) or not reached.isdisjoint(gates.modes_of(gate)):
            reached.update(gates.modes_of(gate))
    return reached


def sample(
    output: Light, settings: Sequence[Angle], shots: int, rng: np.random.Generator, options: Options
) -> np.ndarray:
    """Each mode's outcomes: exact on Gaussian light, and else within epsilon in total variation."""
    if (reduced := output.plain(output.modes)) is not None and not reduced.inputs.states:
        rows, noise = _detectors(settings)
        mean, covariance = rows @ reduced.mean, rows @ reduced.covariance @ rows.T + noise
        values = rng.multivariate_normal(mean, covariance, shots, "ignore", method="eigh")
        as_outcomes = block_diag(*([[0.5], [0.5j]] if s is None else 1 for s in settings))
        return np.asarray(values @ as_outcomes)
    try:
        psi = np.asarray(answer(Purification(output, 1e-4, is_for_samples=True), options))
    except BudgetExceededError as error:
        message = (
            f"Homodyne and heterodyne samples of non-Gaussian light need the joint state of the "
            f"{len(output.modes)} measured modes, which is too large. Measure fewer, or use "
            f"quad_expectation, wigner and x_quad_values, which scale. {error.args[0]}"
        )
        raise restated(error, message, error.affordable_epsilon) from error
    return _from_amplitudes(psi, settings, shots, rng)


def conditioned(circuit: Circuit, outcomes: Outcomes) -> tuple[Circuit, Outcomes]:
    """The circuit after those outcomes whose modes have a Gaussian past, and the other outcomes.

    Such a mode is measured before all gates outside that past. Where non-Gaussian light joins
    later, what is left is prepared by squeezers and an interferometer, so that pure light stays
    pure and the samplers for passive circuits apply.
    """
    joined = circuit.relatives(reached := non_gaussian_modes(circuit))
    if alone := {mode: seen for mode, seen in outcomes.items() if mode not in joined}:
        prepared, rest = _measured(circuit, alone, circuit.relatives(alone))
        circuit = Circuit(circuit.modes, [*rest, *prepared])
    if early := {mode: seen for mode, seen in outcomes.items() if mode in joined - reached}:
        prepared, rest = _measured(circuit, early, set(early))
        steps = [gate for state in prepared for gate in gaussian.as_gates(state)]
        circuit = Circuit(circuit.modes, [*steps, *rest])
    return circuit, {mode: seen for mode, seen in outcomes.items() if mode in reached}


def _measured(
    circuit: Circuit, outcomes: Outcomes, cone: set[int]
) -> tuple[list[gates.PrepareGaussian], list[gates.Gate]]:
    """The state that the outcomes leave in the past of the modes `cone`, and the other gates."""
    past, rest = list[gates.Gate](), list[gates.Gate]()
    for gate in reversed(circuit.past_of(range(circuit.modes)).gates):
        if is_past := not cone.isdisjoint(gates.modes_of(gate)):
            cone.update(gates.modes_of(gate))
        (past if is_past else rest).append(gate)
    if not (survivors := tuple(sorted(cone - outcomes.keys()))):
        return [], rest[::-1]
    reduced = Circuit(circuit.modes, past[::-1]).model.reduced([*survivors, *outcomes])
    rows, noise = _detectors([angle for angle, _ in outcomes.values()])
    size, pairs = 2 * len(survivors), outcomes.values()
    seen = [v for s, o in pairs for v in ([2 * o.real, 2 * o.imag] if s is None else [o.real])]
    observed = np.pad(rows, ((0, 0), (size, 0))), noise, np.array(seen)
    moments = reduced.mean, reduced.covariance, reduced.rounding
    mean, covariance, error = gaussian.conditioned(*moments, observed)
    state = gates.PrepareGaussian(survivors, mean[:size], covariance[:size, :size].copy(), error)
    return [state], rest[::-1]


def _detectors(settings: Sequence[Angle]) -> tuple[np.ndarray, np.ndarray]:
    """The quadratures that are read, and the covariance of the noise on them."""
    blocks = [np.eye(2) if s is None else np.array([[math.cos(s), math.sin(s)]]) for s in settings]
    return block_diag(*blocks), np.diag([len(b) - 1.0 for b in blocks for _ in b])


def _from_amplitudes(
    psi: np.ndarray, settings: Sequence[Angle], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Each shot takes a pure component, and then collapses it one mode at a time."""
    components = np.moveaxis(psi, -1, 0).reshape(psi.shape[-1], -1)
    weights = np.sum(np.abs(components) ** 2, axis=1)
    out = np.empty((shots, len(settings)), complex)
    step = max(1, _BLOCK_ENTRIES // (components.shape[1] * 32))
    for start in range(0, shots, step):
        rows = out[start : start + step]
        states = components[rng.choice(len(weights), len(rows), p=weights / weights.sum())]
        for mode, setting in enumerate(settings):
            states = states.reshape(len(rows), psi.shape[mode], -1)
            rows[:, mode], states = _collapse(states, setting, rng)
    return out


def _collapse(
    states: np.ndarray, setting: Angle, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Measure axis 1 of each state by rejection from a uniform proposal, which is exact."""
    shots, size, rest = states.shape
    states = states / np.linalg.norm(states, axis=(1, 2), keepdims=True)
    levels, trials = np.arange(size)[:, None], 32
    outcomes, after = np.empty(shots, complex), np.empty((shots, rest), complex)
    ceiling = np.ones(shots)
    if setting is not None:  # No Hermite function exceeds π^(−1/4).
        ceiling = np.linalg.norm(states, axis=2).sum(axis=1) ** 2 / math.sqrt(math.pi)
    left = np.arange(shots)
    while left.size:
        u, v = rng.random((2, left.size * trials))
        if setting is None:
            points = (math.sqrt(size) + MARGIN) * np.sqrt(u) * np.exp(2j * np.pi * v)
            steps = np.where(levels, points.conj() / np.sqrt(np.maximum(levels, 1)), 1.0)
            steps[0] = half = np.exp(-(np.abs(points) ** 2) / 4)
            bras = np.cumprod(steps, axis=0) * half
        else:
            q = (math.sqrt(2 * size) + MARGIN) * (2 * u - 1)
            points, turns = math.sqrt(2) * q, np.exp(-1j * setting * levels)
            bras = hermite_functions(q, size) * turns
        projected = bras.T.reshape(left.size, trials, size) @ states[left]
        densities = np.sum(np.abs(projected) ** 2, axis=2)
        accepted = rng.random(densities.shape) * ceiling[left, None] < densities
        done = np.flatnonzero(accepted.any(axis=1))
        first = accepted[done].argmax(axis=1)
        outcomes[left[done]] = points.reshape(-1, trials)[done, first]
        after[left[done]] = projected[done, first]
        left = np.delete(left, done)
    return outcomes, after
