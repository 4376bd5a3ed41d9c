"""Gates that depend on counts, as one isometry: each outcome's part of the state gets its own.

The parts differ on the counted modes, so they are orthogonal, and their errors add in squares.
Nothing but counts is ever read of those modes, so the parts may share their columns.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.methods.fock.accuracy import Accuracy
from sf_additive.methods.fock.basis import basis_of, ranks
from sf_additive.methods.fock.block import FockBlock
from sf_additive.methods.fock.cost import CostMeter
from sf_additive.methods.fock.schedule import Drive, Unitary, dilated
from sf_additive.model import gates

# Of one gate: the outcomes that are simulated, and those that the moments are followed through.
_MOST_OUTCOMES = 1024
# However faint a part is, it loses no more than this share of its norm.
_LOOSEST = 1e-3

# From a block, steps and their tolerance, to the block on the modes of the gate as well.
Perform = Callable[[FockBlock, Sequence[Unitary], float], FockBlock]


def branched(
    block: FockBlock, gate: gates.Conditioned, perform: Perform, tolerance: float, meter: CostMeter
) -> FockBlock:
    """The block after the gate. It holds the counted modes, and the others unless they are new."""
    axes = [block.modes.index(mode) for mode in gate.modes[: len(gate.clicks)]]
    meter.reshape(len(block.modes), block.basis.size, block.rank)
    shown = block.basis.counts[axes]
    shown[list(gate.clicks)] = shown[list(gate.clicks)] > 0
    _, firsts, index = np.unique(ranks(shown, range(len(axes)))[0], True, True)
    weights = np.bincount(index, block.populations())
    each = tolerance / math.sqrt(len(weights))
    is_kept = weights > each**2
    is_kept[weights.argmax()] = True
    if is_kept.sum() > _MOST_OUTCOMES:
        raise Declined(f"{gate.label} depends on more than {_MOST_OUTCOMES:,} outcomes.", True)

    parts, norms = [], np.sqrt(weights[is_kept])
    for k, norm in zip(np.flatnonzero(is_kept), norms, strict=True):
        meter.reshape(len(block.modes), block.basis.size, block.rank)
        psi = block.psi * ((index == k) / norm)[:, None]
        part = FockBlock(list(block.modes), block.basis, psi, Accuracy())
        part.trim(own := min(each / norm, _LOOSEST))
        parts.append(perform(part, _steps(block, gate, shown[:, firsts[k]].tolist()), own))

    modes, rank = parts[0].modes, max(part.rank for part in parts)
    low, high = min(part.basis.low for part in parts), max(part.basis.high for part in parts)
    meter.hold(len(modes), low, high, rank)
    basis = basis_of(len(modes), low, high)
    psi = np.zeros((basis.size, rank), complex)
    for part, norm in zip(parts, norms, strict=True):
        meter.reshape(len(modes), basis.size, part.rank)
        psi[:, : part.rank] += norm * part.at(basis.counts, [modes.index(m) for m in part.modes])

    accuracy, errors = _grown(block, gate), [part.accuracy for part in parts]
    lost = math.sqrt(weights[~is_kept].sum())
    accuracy.truncation += math.hypot(lost, *norms * [error.truncation for error in errors])
    accuracy.round_off += math.hypot(*norms * [error.round_off for error in errors])
    accuracy.round_off += 4 * UNIT_ROUNDOFF
    accuracy.residue += float(norms**2 @ [error.residue for error in errors])
    accuracy.unproven = accuracy.unproven.union(*(error.unproven for error in errors))
    return FockBlock(modes, basis, psi, accuracy)


def _steps(block: FockBlock, gate: gates.Conditioned, outcome: Sequence[int]) -> list[Unitary]:
    ancillas = itertools.count(min(*block.modes, 0) - 1, -1)
    action = gate.action(tuple(outcome), gate.modes[len(gate.clicks) :])
    return [step for each in action for step in dilated(each, ancillas)]


def _grown(block: FockBlock, gate: gates.Conditioned) -> Accuracy:
    """The same error, with bounds on the moments that hold behind every possible outcome."""
    before = block.accuracy
    unknown = dataclasses.replace(before, most=math.inf, order=0)
    sizes = [2 if is_click else before.most + 1 for is_click in gate.clicks]
    if math.prod(sizes) > _MOST_OUTCOMES:
        return unknown
    found = []
    for outcome in itertools.product(*(range(int(size)) for size in sizes)):
        after = dataclasses.replace(before)
        try:
            steps = _steps(block, gate, outcome)
        except (ValueError, ZeroDivisionError, UnsupportedError):
            return unknown  # A parameter is invalid at an outcome that may never occur.
        for step in steps:
            if isinstance(step, gates.Prepare):
                after = after.times(Accuracy.of_input(step.state, 0.0))
            elif isinstance(step, Drive):
                after.follow(step)
        found.append(after)
    return dataclasses.replace(
        before,
        most=max(after.most for after in found),
        order=min(after.order for after in found),
        log_scale=before.log_scale + math.log(len(found)) / 2,
        log_radius=max(after.log_radius for after in found),
    )
