"""Recognise Clifford rotations by their angle."""

import math

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, subroutine, tiered

# Far above the rounding of a transpiler's angles. The distance moved goes into the drift.
SNAP = 1e-12
ANGLE_ROUNDING = 8 * UNIT_ROUNDOFF
_QUARTER_DRIFT = math.cos(math.pi / 2) * (1 + SNAP)


def is_turned(angles: np.ndarray) -> np.ndarray:
    """True for every angle that `snapped` does not make a Clifford, and for a few that it does."""
    return np.asarray(np.abs(np.sin(2 * angles)) > SNAP)


@subroutine
def snapped(angle: float) -> tuple[float, float, float]:
    """cos and sin, made exact within `SNAP` of a multiple of π/2, and the drift that causes."""
    if abs(angle) == math.pi / 2:  # Most angles are one of these two, and sines are slow.
        return 0.0, math.copysign(1.0, angle), _QUARTER_DRIFT
    if abs(angle) == math.pi:
        return -1.0, 0.0, 2 * _QUARTER_DRIFT
    cos, sin = math.cos(angle), math.sin(angle)
    if abs(sin) <= SNAP:
        return math.copysign(1.0, cos), 0.0, abs(sin) * (1 + SNAP)
    if abs(cos) <= SNAP:
        return 0.0, math.copysign(1.0, sin), abs(cos) * (1 + SNAP)
    return cos, sin, ANGLE_ROUNDING


@tiered
@lean_kernel
def cosines_and_sines(
    values: np.ndarray, channels: np.ndarray, cosines: np.ndarray, sines: np.ndarray
) -> float:
    """Fill in `snapped` for each rotation, and return the drift.

    An error of a noise channel gets its probability in place of the sine.
    """
    drift = 0.0
    for i in range(values.size):
        if channels[i] < 0:
            cosines[i], sines[i], moved = snapped(values[i])
            drift += moved
        else:
            cosines[i], sines[i] = 1.0, values[i]
    return drift
