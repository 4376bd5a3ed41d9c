"""Carry out a schedule."""

import cmath
import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.methods.fock import cost, schedule, unitaries
from sf_additive.methods.fock.accuracy import Accuracy
from sf_additive.methods.fock.basis import basis_of, ranks
from sf_additive.methods.fock.block import FockBlock, joined, prepared
from sf_additive.methods.fock.projections import project, vacuum_variances
from sf_additive.methods.fock.schedule import Dilation, Drive, Outcome, Phase, Unitary, dilated
from sf_additive.model import gates
from sf_additive.model.states.fock import VACUUM

# Of one gate: the outcomes that are simulated, and those that the moments are followed through.
_MOST_OUTCOMES = 1024
# However faint the part of one outcome is, it loses no more than this share of its norm.
_LOOSEST = 1e-3


def simulate(dilation: Dilation, tolerance: float, meter: cost.CostMeter) -> "SimulatedState":
    """The state after the steps, which lose a norm of about `tolerance` in all to their cutoffs.

    Its blocks are normalised, and may hold more modes than were asked for.

    Raises:
        Declined: Before a step that the meter cannot afford.
        Unresolved: If an outcome is too rare for this tolerance.
    """
    start, count, variance = meter.spent, len(dilation), 0.0
    state, variances = SimulatedState(tolerance / max(count, 1), meter), vacuum_variances(dilation)
    for index, (step, modes, finished) in enumerate(dilation):
        if index in variances:
            variance = variances[index]
            for block in state.blocks:
                block.accuracy.set_apart(block.basis.high)
        if isinstance(step, Outcome):
            state.measure(step, variance)
            variance = 0.0
        else:
            state.perform(step, modes)
        if index % 16 == 15:  # Stop early if even half of the pace so far cannot be kept up.
            meter.require((meter.spent - start) * (count - 1 - index) / (index + 1) / 2)
        state.finished.update(finished)
    for block in state.blocks:
        block.normalise()
    return state


@dataclasses.dataclass
class SimulatedState:
    """A product of blocks. Modes share one from the first gate that acts on both.

    Attributes:
        tolerance: The norm that one step may lose.
        meter: What the steps are paid from.
        finished: The modes that nothing needs any more.
    """

    tolerance: float
    meter: cost.CostMeter
    finished: set[int] = dataclasses.field(default_factory=set)
    _by_mode: dict[int, FockBlock] = dataclasses.field(default_factory=dict)

    @property
    def blocks(self) -> list[FockBlock]:
        """Those without modes are what measurements have left: a phase, and its error."""
        return self.holding(self._by_mode)

    def holding(self, modes: Iterable[int]) -> list[FockBlock]:
        return list(dict.fromkeys(self._by_mode[mode] for mode in modes))

    def perform(self, step: Unitary, modes: tuple[int, ...]) -> None:
        if isinstance(step, gates.Prepare):
            block = self._keep(prepared(modes, step.state, self.tolerance, self.meter))
            block.psi *= cmath.exp(1j * step.phase)
            block.accuracy.round_off += (4 + abs(step.phase)) * UNIT_ROUNDOFF
            return
        if isinstance(step, gates.Conditioned):
            self._keep(self._branched(step))
            return
        block = self.block_of(modes)
        basis = block.basis
        self.meter.spend(cost.gate_seconds(step, basis.modes, basis.high, block.psi.size))
        if isinstance(step, Phase):
            unitaries.turn(block, step)
        elif isinstance(step, gates.Passive):
            unitaries.mix(block, step)
        elif isinstance(step, Drive):
            unitaries.drive(block, step, self.tolerance, self.meter)
        else:
            block.accuracy.residue += step.size * (basis.high + len(modes))

    def measure(self, outcome: Outcome, variance: float) -> None:
        """A block whose last mode is measured stays under that mode."""
        block = self.block_of([outcome.mode])
        project(block, outcome, self.tolerance, self.meter, variance)
        if block.modes and outcome.mode not in block.modes:
            del self._by_mode[outcome.mode]

    def block_of(self, modes: Sequence[int]) -> FockBlock:
        """One block that holds all these modes. Those that are new are in the vacuum."""
        block = self._by_mode.get(modes[0])
        if block is not None and set(modes).issubset(block.modes):
            return block
        for mode in (mode for mode in modes if mode not in self._by_mode):
            self._keep(prepared([mode], VACUUM, 0.0, self.meter))
        parts = self.holding(modes)
        width = sum(len(part.modes) for part in parts)
        for part in parts:
            gone = self.finished.intersection(part.modes)
            if cost.is_worth_tracing(len(part.modes), len(gone), width, part.basis.high, part.rank):
                part.trace_out(gone, self.tolerance, self.meter)
                for mode in gone:
                    del self._by_mode[mode]
        return self._keep(joined(parts, self.tolerance, self.meter))

    def _keep(self, block: FockBlock) -> FockBlock:
        self._by_mode.update(dict.fromkeys(block.modes, block))
        return block

    def _branched(self, gate: gates.Conditioned) -> FockBlock:
        """Gates that depend on counts, as one isometry: each outcome's part gets its own.

        The parts differ on the counted modes, so they are orthogonal, and their errors add in
        squares. Nothing but counts is ever read of those modes, so the parts may share their
        columns. A mode that has no block yet stays out, since an outcome may prepare it.
        """
        counted, meter = gate.modes[: len(gate.clicks)], self.meter
        block = self.block_of([*counted, *(mode for mode in gate.modes if mode in self._by_mode)])
        meter.reshape(len(block.modes), block.basis.size, block.rank)
        shown = block.basis.counts[[block.modes.index(mode) for mode in counted]]
        shown[list(gate.clicks)] = shown[list(gate.clicks)] > 0
        _, firsts, index = np.unique(ranks(shown, range(len(counted)))[0], True, True)
        weights = np.bincount(index, block.populations())
        each = self.tolerance / math.sqrt(len(weights))
        is_kept = (weights > each**2) | (weights == weights.max())
        if is_kept.sum() > _MOST_OUTCOMES:
            raise Declined(f"{gate.label} depends on more than {_MOST_OUTCOMES:,} outcomes.", True)

        parts, norms = [], np.sqrt(weights[is_kept])
        for k, norm in zip(np.flatnonzero(is_kept), norms, strict=True):
            meter.reshape(len(block.modes), block.basis.size, block.rank)
            steps = _steps_after(shown[:, firsts[k]].tolist(), gate, block)
            own = SimulatedState(min(each / norm, _LOOSEST) / (len(steps) + 2), meter)
            psi = block.psi * ((index == k) / norm)[:, None]
            part = own._keep(FockBlock(list(block.modes), block.basis, psi, Accuracy()))
            part.trim(own.tolerance)
            for step in steps:
                own.perform(step, schedule.modes_of(step))
            parts.append(own.block_of(modes := sorted({*block.modes, *gate.modes})))
            if ancillas := set(parts[-1].modes) - set(modes):
                parts[-1].trace_out(ancillas, own.tolerance, meter)

        rank = max(part.rank for part in parts)
        low, high = min(part.basis.low for part in parts), max(part.basis.high for part in parts)
        meter.hold(len(modes), low, high, rank)
        basis = basis_of(len(modes), low, high)
        psi = np.zeros((basis.size, rank), complex)
        for part, norm in zip(parts, norms, strict=True):
            meter.reshape(len(modes), basis.size, part.rank)
            psi[:, : part.rank] += norm * part.at(basis.counts, [*map(modes.index, part.modes)])

        accuracy, errors = _behind_any_outcome(block, gate), [part.accuracy for part in parts]
        lost = math.sqrt(weights[~is_kept].sum())
        accuracy.truncation += math.hypot(lost, *norms * [error.truncation for error in errors])
        accuracy.round_off += math.hypot(*norms * [error.round_off for error in errors])
        accuracy.round_off += 4 * UNIT_ROUNDOFF
        accuracy.residue += float(norms**2 @ [error.residue for error in errors])
        accuracy.unproven = accuracy.unproven.union(*(error.unproven for error in errors))
        return FockBlock(modes, basis, psi, accuracy)


def _steps_after(
    outcome: Sequence[int], gate: gates.Conditioned, block: FockBlock
) -> list[Unitary]:
    ancillas = itertools.count(min(*block.modes, 0) - 1, -1)
    action = gate.action(tuple(outcome), gate.modes[len(gate.clicks) :])
    return [step for each in action for step in dilated(each, ancillas)]


def _behind_any_outcome(block: FockBlock, gate: gates.Conditioned) -> Accuracy:
    """The same error, with bounds on the moments that hold behind every possible outcome."""
    before = block.accuracy
    unknown = dataclasses.replace(before, most=math.inf, order=0)
    sizes = [2 if is_click else before.most + 1 for is_click in gate.clicks]
    if math.prod(sizes) > _MOST_OUTCOMES:
        return unknown
    found = []
    for outcome in np.ndindex(*map(int, sizes)):
        after = dataclasses.replace(before)
        try:
            steps = _steps_after(outcome, gate, block)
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
