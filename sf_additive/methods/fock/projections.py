"""The state of a block once a measurement of one mode has given its outcome."""

import cmath
import collections
import dataclasses
import math

import numpy as np
from scipy.special import gammaln, xlogy

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.results import ErrorBound
from additive_core.routes import Declined
from sf_additive.methods.fock.basis import basis_of
from sf_additive.methods.fock.block import FockBlock, squared_rows
from sf_additive.methods.fock.cost import CostMeter, product_seconds
from sf_additive.methods.fock.schedule import Blur, Dilation, Outcome, symplectic
from sf_additive.model import gates
from sf_additive.model.fock_space import hermite_functions, narrowed
from sf_additive.model.operators.displacement import recurrence_rounding

# Within these limits on the weights, their rounding changes a variance by far less than the margin.
_LARGEST_WEIGHT, _LEAST_VARIANCE, _MARGIN = 1e3, 1e-6, 0.999


class Unresolved(Declined):
    """An outcome whose amplitude is no larger than its error, `distance`."""

    def __init__(self, distance: float) -> None:
        super().__init__("The outcomes are too rare to be told from the error of the state.", True)
        self.distance = distance


def project(
    block: FockBlock, outcome: Outcome, tolerance: float, meter: CostMeter, variance: float
) -> None:
    """Keep the part with this outcome, scaled to norm 1. Only a click leaves its mode behind.

    `variance` is that of the fresh vacuum in a homodyne outcome, or 0.
    """
    axis, accuracy, high = block.modes.index(outcome.mode), block.accuracy, block.basis.high
    if outcome.kind == "click":
        block.psi[block.basis.counts[axis] == 0] = 0
    else:
        bra, rounding = _bra(outcome, high + 1)
        rows = [bra[: len(piece)] @ piece for piece in block.pieces([axis], meter)]
        block.psi = np.concatenate(rows).reshape(-1, block.rank)
        del block.modes[axis]
        block.basis = basis_of(len(block.modes), 0, high if block.modes else 0)
        if outcome.kind == "homodyne":
            accuracy.follow_homodyne(high, variance)
        elif outcome.kind == "count":
            accuracy.most = max(accuracy.most - outcome.value.real, 0)
        accuracy.round_off += rounding
    norm = float(np.linalg.norm(block.psi))
    if not norm > 2 * accuracy.distance + math.sqrt(2 * accuracy.residue):
        raise Unresolved(accuracy.distance + math.sqrt(accuracy.residue))
    block.psi /= norm
    accuracy.divide(norm)
    accuracy.round_off += 2 * UNIT_ROUNDOFF
    block.trim(tolerance)


def density(
    block: FockBlock, mode: int, angle: float, points: np.ndarray, meter: CostMeter
) -> tuple[np.ndarray, ErrorBound]:
    """The density of the homodyne outcomes `points`: the squared norm that each would leave."""
    size, pieces = block.basis.high + 1, block.pieces([block.modes.index(mode)], meter)
    meter.spend(product_seconds(points.size, 1, block.psi.size), size * points.size)
    turns = np.exp(-1j * gates.within_a_turn(angle) * np.arange(size))
    bras = hermite_functions(points / math.sqrt(2), size).T * turns
    values = np.zeros(points.size)
    for piece in pieces:
        values += squared_rows(bras[:, : len(piece)] @ narrowed(piece))
    accuracy = dataclasses.replace(block.accuracy)
    accuracy.follow_homodyne(size - 1)
    accuracy.round_off += 4 * math.sqrt(size) * recurrence_rounding(size + block.rank)
    total = accuracy.distance * (2 * math.sqrt(values.max()) + accuracy.distance) + accuracy.residue
    return values / math.sqrt(2), accuracy.bound(1).scaled_to(total / math.sqrt(2))


def _bra(outcome: Outcome, size: int) -> tuple[np.ndarray, float]:
    """⟨outcome|n⟩ for n < `size`, and the norm of its rounding error."""
    n, radius = np.arange(size), abs(outcome.value)
    if outcome.kind == "count":
        return (n == outcome.value) + 0j, 0.0
    if outcome.kind == "heterodyne":
        terms = xlogy(n, radius), -gammaln(n + 1) / 2, np.full(size, -radius * radius / 2)
        bra = np.exp(sum(terms) - 1j * np.angle(outcome.value) * n)
        sizes = np.where(bra != 0, np.abs(terms).sum(axis=0), 0.0) + 4 * n + size
        return bra, 4 * UNIT_ROUNDOFF * float(np.linalg.norm(bra * sizes))
    q = np.clip([outcome.value.real / math.sqrt(2)], -1e100, 1e100)
    values, distance = hermite_functions(q, size)[:, 0], min(radius, 100.0)
    drift = size * (8 + distance) + distance**2
    relative = recurrence_rounding(size) + drift * UNIT_ROUNDOFF
    scale = math.sqrt(size) * float(np.abs(values).max())
    return values * np.exp(-1j * gates.within_a_turn(outcome.angle) * n), relative * scale


def vacuum_variances(schedule: Dilation) -> dict[int, float]:
    """For each homodyne outcome with fresh vacuum: the step at which it joins, and its variance.

    If Gaussian gates mix fresh vacuum of variance v into the measured x, then whatever the other
    modes held before, no outcome has a density above 1/√(2πv). That limits how much it can magnify
    an earlier error. No other outcome lies between that step and this one.
    """
    first, variances = dict[int, int](), {}
    for end, (outcome, touched, _) in enumerate(schedule):
        for mode in touched:
            first.setdefault(mode, end)
        if not (isinstance(outcome, Outcome) and outcome.kind == "homodyne"):
            continue
        # Before the step `start`, the quadrature is a constant plus Σ (w̄a + wa†).
        weights = collections.defaultdict(complex, {outcome.mode: cmath.exp(1j * outcome.angle)})
        start = end
        while start and max(map(abs, weights.values())) <= _LARGEST_WEIGHT:
            step, modes, _ = schedule[start - 1]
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
