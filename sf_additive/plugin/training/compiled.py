"""A program read once, as operations whose free arguments are one vector."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterator, Sequence
from types import UnionType

import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.program_utils import Command, RegRef
from strawberryfields.tdm import TDMProgram

from additive_core.checks import wrong_type
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from sf_additive.model import gates
from sf_additive.model.noise import NO_NOISE, NoiseModel, check_lengths, faults
from sf_additive.model.smoothness import Growth
from sf_additive.model.states.fock import Fock
from sf_additive.planning.planner import answer
from sf_additive.plugin.running.backend import AdditiveBackend, warn_if_untouched
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.training import generators
from sf_additive.plugin.training.expressions import Expressions
from sf_additive.plugin.training.instructions import Instruction, holds_symbols
from sf_additive.plugin.training.steps import layout_of
from sf_additive.plugin.translation import measurements
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import TRANSLATIONS
from sf_additive.queries.gradient import Smoothness
from sf_additive.queries.light import Heralds
from sf_additive.queries.program import Mean

_NOT_GATES = ops._New_modes | ops._Delete | ops.Measurement
_LOSSES = ops.LossChannel | ops.ThermalLossChannel


class CompiledProgram:
    """The `Program` of a gradient query. Later changes to the original do not reach it.

    Attributes:
        expressions: From the free parameters to the arguments.
        registers: Those that are left at the end.
        is_heralded: Whether it post-selects any outcome.
        seconds: The rough time of one run.
    """

    def __init__(self, prog: sf.Program, noise: NoiseModel = NO_NOISE) -> None:
        if not isinstance(prog, sf.Program):
            raise wrong_type(prog, "prog", "a Strawberry Fields Program")
        if "thermalization" in faults(noise):
            raise UnsupportedError("A noise_model with thermalization has no gradient.")
        if isinstance(prog, TDMProgram):
            raise UnsupportedError("Write a TDMProgram as a plain Program to give it parameters.")
        self._noise, self._modes = noise, prog.init_num_subsystems
        self.hbar, self._process = float(sf.hbar), os.getpid()
        found: list[sympy.Expr] = []
        self.instructions = [Instruction.of(command, found) for command in _plain(prog.circuit)]
        self.expressions = Expressions(list(prog.free_params), found)
        self.registers = [register.ind for register in prog.register]
        self.is_heralded = any(isinstance(i.op, ops.Measurement) for i in self.instructions)
        self.seconds = 1e-3 + 3e-5 * len(self.instructions)

    def state(self, arguments: np.ndarray) -> AdditiveState:
        """The state after a run."""
        self.check_hbar()
        backend, last = AdditiveBackend(noise_model=self._noise), len(self.instructions) - 1
        backend.begin_circuit(self._modes)
        for i, each in enumerate(self.instructions):
            registers = [RegRef(register) for register in each.registers]
            backend.run_command(each.bound(arguments), registers, 1, i == 0, i == last)
        return backend.state()

    def check_hbar(self) -> None:
        """A worker process takes the ħ of the program."""
        if sf.hbar != self.hbar and os.getpid() == self._process:
            raise ValueError(f"sf.hbar was {self.hbar:g} when this was compiled. Compile it again.")
        sf.hbar = self.hbar

    def herald_floor(self, state: AdditiveState, options: Options) -> float:
        """A lower bound on the chance of the outcomes that are post-selected."""
        if not self.is_heralded:
            return 1.0
        if len(state._counted) != 1 or not (heralds := state._output.heralds).modes:
            raise UnsupportedError("Too many modes are measured and prepared again.")
        before = dataclasses.replace(state._output, modes=tuple(heralds.modes), heralds=Heralds())
        chance = answer(Mean(before, [(1, {})]).times(heralds), options)
        return min(max(float(chance) - chance.error, 1e-30), 1 - 1e-9)

    def smoothness(
        self, arguments: np.ndarray, slots: Sequence[int], order: int, degree: int
    ) -> tuple[list[Smoothness], float]:
        """Bounds on the derivatives by these arguments, and what a ladder operator is worth."""
        self.check_hbar()
        growth, found = Growth(), {}
        for each in self.instructions:
            if isinstance(each.op, _NOT_GATES):
                continue
            op, steps = each.bound(arguments), each.gates(arguments)
            if each.slots:
                steps = generators.with_margin(op, steps, each.registers)
            depth = growth.add(steps, each.registers)
            for index, slot in each.slots.items():
                found[slot] = generators.generator(op, index), depth
        if faults(self._noise):  # Each source may emit twice, and each detector counts more.
            sources = sum(isinstance(each.op, ops.Preparation) for each in self.instructions)
            dark = math.sqrt(
                np.max(self._noise.dark_count) * (self._modes + len(self.instructions))
            )
            growth.add([gates.Prepare((-1,), Fock(sources)), gates.Displace(-1, dark)], [-1])
        letters = max((generator.letters for generator, _ in found.values()), default=0)
        ladders = growth.ladder_bounds(order * letters + degree)
        return [found[s][0].smoothness(ladders[found[s][1]]) for s in slots], ladders[-1]

    def check_differentiable(self) -> None:
        """Refuse a free argument that has no derivative, and bad fixed ones."""
        for each in self.instructions:
            for index in each.slots:
                generators.check_free(each.op, index)
            if isinstance(each.op, ops.Measurement):
                measurements.readings(Call(each.op, each.registers, {}), 1)
            elif not (each.slots or isinstance(each.op, _NOT_GATES)):
                each.gates(())
        if faults(self._noise):
            added = sum(
                len(i.registers) for i in self.instructions if isinstance(i.op, ops._New_modes)
            )
            check_lengths(self._noise, self._modes + added)
        self.noisy, self.heralds = layout_of(
            self.instructions, self._modes, self.registers, self._noise
        )
        self.modes = tuple(range(len(self.registers)))
        if faults(self._noise):
            warn_if_untouched(self.noisy, 5)

    def check_arguments(self, arguments: np.ndarray, is_counting: bool) -> None:
        """Refuse arguments that are out of range, or at which there is no derivative.

        `is_counting` says that the query only looks at photon counts.
        """
        self.check_hbar()
        slots = self._transmissions
        for slot in slots[~((arguments[slots] > 0) & (arguments[slots] <= 1))]:
            if arguments[slot]:
                raise ValueError(
                    f"A free T of a loss channel must lie in [0, 1], not {arguments[slot]}."
                )
            if slot not in self._smooth_losses[is_counting]:
                raise ValueError(
                    "Light moves with the root of T, so a free T of a loss channel must lie in "
                    "(0, 1]. It may be 0 only in a LossChannel straight after a Fock or Thermal "
                    "state, or straight before its mode is counted."
                )
        for each in self._with_ranges:
            each.gates(arguments)
            if isinstance(each.op, ops.MSgate) and 0 in each.slots and not arguments[each.slots[0]]:
                raise ValueError(
                    "The noise of MSgate grows with |r|, which has no derivative at 0."
                )

    def is_dark(self, arguments: np.ndarray) -> bool:
        return not arguments[self._transmissions].all()

    @functools.cached_property
    def _transmissions(self) -> np.ndarray:
        lossy = (i for i in self.instructions if isinstance(i.op, _LOSSES) and 0 in i.slots)
        return np.array([each.slots[0] for each in lossy], np.intp)

    @functools.cached_property
    def _with_ranges(self) -> list[Instruction]:
        return [
            i for i in self.instructions if i.slots and not isinstance(i.op, generators.PASSIVE)
        ]

    @functools.cached_property
    def _smooth_losses(self) -> tuple[set[int], set[int]]:
        """The free transmissions that only thin out counts: for any query, and for counting."""
        first = _before_phases(
            self.instructions, ops.Fock | ops.Thermal | ops.Vacuum | ops._New_modes
        )
        return first, first | _before_phases(self.instructions[::-1], ops.Measurement | ops._Delete)


def _before_phases(instructions: Sequence[Instruction], starts: UnionType) -> set[int]:
    """The free arguments of the loss that meets a mode before any gate that cares for its phase."""
    found, mixed = set[int](), set[int]()
    for each in instructions:
        if isinstance(each.op, starts):
            mixed.difference_update(each.registers)
        elif not isinstance(each.op, ops.LossChannel | ops.Rgate | ops.Kgate):
            mixed.update(each.registers)
        elif isinstance(each.op, ops.LossChannel) and each.registers[0] not in mixed:
            found.update(each.slots.values())
    return found


def _plain(commands: Sequence[Command]) -> Iterator[Command]:
    """The commands, with an operation of the user's own that holds parameters decomposed."""
    for command in commands:
        op = command.op
        if isinstance(op, ops.Measurement):
            counts = isinstance(op, ops.MeasureFock | ops.MeasureThreshold)
            if not counts or op.select is None or None in op.select:
                raise UnsupportedError(
                    f"The state after {type(op).__name__} is not a function of the parameters "
                    "with a proven derivative. Remove it, or post-select counts with select=."
                )
        if isinstance(op, ops.MSgate) and not op.p[4]:
            raise UnsupportedError(
                "MSgate(avg=False) draws an outcome, so the state after it is not a function of "
                "the parameters. Give it avg=True."
            )
        is_known = isinstance(op, (*TRANSLATIONS, _NOT_GATES)) and not isinstance(op, ops.S2gate)
        if is_known or not holds_symbols(op.p):
            yield command
            continue
        try:
            yield from _plain(op.decompose(command.reg))
        except NotImplementedError:
            raise UnsupportedError(
                f"The 'additive' backend does not know {type(op).__name__}, which has no "
                "decomposition either."
            ) from None
