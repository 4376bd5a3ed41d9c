"""The fidelity of some wires with a Gaussian state."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import as_probability, exact
from sf_additive.estimators.output import Output
from sf_additive.estimators.route import part_of
from sf_additive.optics import gates, gaussian, matrices


def with_gaussian(
    output: Output,
    wires: Sequence[int],
    mean: np.ndarray,
    covariance: np.ndarray,
    name: str,
    options: Options,
) -> Any:
    """(Tr √(√ρ σ √ρ))². For a pure σ it is the chance of vacuum once σ's preparation is undone."""
    steps = matrices.gaussian_state(tuple(wires), mean, covariance, name)
    if not any(isinstance(gate, gates.Loss | gates.Noise) for gate in steps):
        undone = output.circuit.then(gates.inverse(gate) for gate in reversed(steps))
        return dataclasses.replace(output, circuit=undone).probability(
            dict.fromkeys(wires, 0), options
        )
    if not output.is_gaussian(wires):
        raise UnsupportedError(
            "The fidelity with a mixed Gaussian state is not an expectation value, and has a "
            "closed form for Gaussian light only. Work it out from reduced_dm."
        )
    own = output.model.reduced(wires)
    value, error = _between_gaussians(own.covariance, covariance, own.mean - mean, own.rounding)
    with part_of(options, options.epsilon, error):
        return as_probability(exact(value, error, "gaussian"))


def _between_gaussians(
    first: np.ndarray, second: np.ndarray, offset: np.ndarray, rounding: float
) -> tuple[float, float]:
    """Tr[ρσ] · ∏ (w + √(w² − 1)), after Banchi, Braunstein and Pirandola (2015)."""
    total, omega = first + second, gaussian.symplectic_form(len(offset) // 2)
    exponent = offset @ np.linalg.solve(total, offset) / 2
    overlap = math.exp(-exponent - np.linalg.slogdet(total / 2)[1] / 2)
    w = np.abs(np.linalg.eigvals(np.linalg.solve(total, omega + second @ omega @ first)))
    stiffness = np.linalg.cond(first) * np.linalg.cond(second)
    doubt = (16 * len(offset) * UNIT_ROUNDOFF + 4 * rounding) * stiffness
    low, value, high = (
        overlap * math.exp(np.arccosh(np.maximum(w * (1 + sign * doubt), 1.0)).sum() / 2)
        for sign in (-1, 0, 1)
    )
    return value, high - low + high * doubt * (len(offset) + exponent)
