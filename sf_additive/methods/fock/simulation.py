"""Carry out a schedule."""

import cmath
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.methods.fock import cost, unitaries
from sf_additive.methods.fock.block import FockBlock, joined, prepared
from sf_additive.methods.fock.feed_forward import branched
from sf_additive.methods.fock.projections import project, vacuum_variances
from sf_additive.methods.fock.schedule import Blur, Dilation, Drive, Phase, Step, modes_of
from sf_additive.model import gates
from sf_additive.model.states.fock import VACUUM


@dataclasses.dataclass(frozen=True)
class SimulatedState:
    """A product of normalised blocks. They may hold more modes than were asked for.

    Attributes:
        blocks: Those without modes are what measurements have left: a phase, and its error.
        tolerance: The norm that one step was allowed to lose.
    """

    blocks: tuple[FockBlock, ...]
    tolerance: float

    def holding(self, modes: Iterable[int]) -> list[FockBlock]:
        wanted = set(modes)
        return [block for block in self.blocks if not wanted.isdisjoint(block.modes)]


def simulate(schedule: Dilation, tolerance: float, meter: cost.CostMeter) -> SimulatedState:
    """The state after the steps, which lose a norm of about `tolerance` in all to their cutoffs.

    Raises:
        Declined: Before a step that the meter cannot afford.
        Unresolved: If an outcome is too rare for this tolerance.
    """
    register = _Blocks(tolerance / max(len(schedule.steps), 1), meter)
    start, count = meter.spent, len(schedule.steps)
    variances = dict(vacuum_variances(schedule))
    for done, (step, modes, finished) in enumerate(schedule.steps, 1):
        if done - 1 in variances:
            register.expect_vacuum(variances[done - 1])
        register.perform(step, modes)
        if not done % 16:  # Stop early if even half of the pace so far cannot be kept up.
            meter.require((meter.spent - start) * (count - done) / done / 2)
        register.finished.update(finished)
    for mode in schedule.kept:
        register.block_of([mode])
    blocks = (*{id(block): block for block in register.blocks.values()}.values(), *register.spent)
    for block in blocks:
        norm = float(np.linalg.norm(block.psi))
        block.accuracy.normalise(norm or UNIT_ROUNDOFF)
        block.accuracy.round_off += (block.psi.size + 4) * UNIT_ROUNDOFF
        block.psi /= norm or 1.0
    return SimulatedState(blocks, register.tolerance)


class _Blocks:
    """Modes share a block from the first gate that acts on both."""

    def __init__(self, tolerance: float, meter: cost.CostMeter) -> None:
        self.tolerance, self.meter = tolerance, meter
        self.blocks: dict[int, FockBlock] = {}
        self.spent: list[FockBlock] = []
        self.finished: set[int] = set()
        self._variance = 0.0

    def expect_vacuum(self, variance: float) -> None:
        """The next outcome holds this much vacuum that has yet to join."""
        self._variance = variance
        for block in self.blocks.values():
            block.accuracy.set_apart(block.basis.high)

    def perform(self, step: Step, modes: tuple[int, ...]) -> None:
        if isinstance(step, gates.Prepare):
            block = prepared(modes, step.state, self.tolerance, self.meter)
            block.psi *= cmath.exp(1j * step.phase)
            block.accuracy.round_off += (4 + abs(step.phase)) * UNIT_ROUNDOFF
            self.blocks.update(dict.fromkeys(modes, block))
            return
        if isinstance(step, gates.Conditioned):
            self._branch(step)
            return
        block = self.block_of(modes)
        basis = block.basis
        self.meter.gate(step, basis.modes, basis.high, block.psi.size)
        if isinstance(step, Phase):
            unitaries.turn(block, step)
        elif isinstance(step, gates.Passive):
            unitaries.mix(block, step)
        elif isinstance(step, Drive):
            unitaries.drive(block, step, self.tolerance, self.meter)
        elif isinstance(step, Blur):
            block.accuracy.residue += step.size * (basis.high + len(modes))
        else:
            project(block, step, self.tolerance, self.meter, self._variance)
            self._variance = 0.0
            if step.mode not in block.modes:
                del self.blocks[step.mode]
            if not block.modes:
                self.spent.append(block)

    def _branch(self, gate: gates.Conditioned) -> None:
        """A mode that has no block yet stays out, since an outcome may prepare it."""

        def perform(part: FockBlock, steps: Sequence[Step], tolerance: float) -> FockBlock:
            own = _Blocks(tolerance / (len(steps) + 2), self.meter)
            own.blocks.update(dict.fromkeys(part.modes, part))
            modes = {*part.modes, *gate.modes}
            for step in steps:
                own.perform(step, modes_of(step))
            after = own.block_of(sorted(modes))
            if ancillas := set(after.modes) - modes:
                after.trace_out(ancillas, own.tolerance, self.meter)
            return after

        targets = (mode for mode in gate.modes[len(gate.clicks) :] if mode in self.blocks)
        block = self.block_of([*gate.modes[: len(gate.clicks)], *targets])
        block = branched(block, gate, perform, self.tolerance, self.meter)
        self.blocks.update(dict.fromkeys(block.modes, block))

    def block_of(self, modes: Iterable[int]) -> FockBlock:
        parts: dict[int, FockBlock] = {}
        for mode in modes:
            if mode not in self.blocks:
                self.blocks[mode] = prepared([mode], VACUUM, 0.0, self.meter)
            parts[id(self.blocks[mode])] = self.blocks[mode]
        if len(parts) == 1:
            return parts.popitem()[1]
        width = sum(len(part.modes) for part in parts.values())
        for part in parts.values():
            gone = self.finished.intersection(part.modes)
            if cost.is_worth_tracing(len(part.modes), len(gone), width, part.basis.high, part.rank):
                part.trace_out(gone, self.tolerance, self.meter)
                for mode in gone:
                    del self.blocks[mode]
        block = joined(list(parts.values()), self.tolerance, self.meter)
        self.blocks.update(dict.fromkeys(block.modes, block))
        return block
