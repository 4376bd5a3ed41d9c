"""The vacuum noise in homodyne outcomes, which limits how much they can magnify an earlier error.

If Gaussian gates mix fresh vacuum of variance v into the measured x, then whatever the other modes
held before, no outcome has a density above 1/√(2πv).
"""

import cmath
import collections
from collections.abc import Iterator

import numpy as np

from sf_additive.methods.fock.schedule import Blur, Dilation, Homodyne, Outcome
from sf_additive.model import gates

# Within these limits on the weights, their rounding changes v by far less than the margin.
_LARGEST_WEIGHT, _LEAST_VARIANCE, _MARGIN = 1e3, 1e-6, 0.999


def vacuum_variances(schedule: Dilation) -> Iterator[tuple[int, float]]:
    """For each homodyne outcome with fresh vacuum: the step at which it joins, and its variance.

    No other outcome lies between that step and this one.
    """
    first: dict[int, int] = {}
    for index, (step, modes, _) in enumerate(schedule.steps):
        for mode in modes:
            first.setdefault(mode, index)
        if isinstance(step, Homodyne):
            start, weights = _traced_back(schedule, index, step)
            variance = sum(abs(w) ** 2 for mode, w in weights.items() if first[mode] >= start)
            if variance >= _LEAST_VARIANCE:
                yield start, _MARGIN * variance


def _traced_back(schedule: Dilation, end: int, outcome: Homodyne) -> tuple[int, dict[int, complex]]:
    """The earliest step before which the quadrature is a constant plus Σ (wa + w̄a†), and the w."""
    weights = collections.defaultdict(complex, {outcome.mode: cmath.exp(-1j * outcome.angle)})
    for index in reversed(range(end)):
        step, modes, _ = schedule.steps[index]
        if isinstance(step, Outcome) or max(map(abs, weights.values())) > _LARGEST_WEIGHT:
            return index + 1, weights
        if weights.keys().isdisjoint(modes) or isinstance(step, Blur | gates.Displace):
            continue
        if isinstance(step, gates.Passive):
            row = np.array([weights[mode] for mode in modes]) @ step.matrix
            weights.update(zip(modes, row.tolist(), strict=True))
        elif isinstance(step, gates.Rotate):
            weights[step.mode] *= cmath.exp(1j * step.angle)
        elif isinstance(step, gates.Squeeze):
            (u, v), w = gates.squeezer(step.zeta), weights[step.mode]
            weights[step.mode] = w * u + (w * v).conjugate()
        else:
            return index + 1, weights
    return 0, weights
