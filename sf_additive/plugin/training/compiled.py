"""A program read once, as operations whose free arguments are one vector."""

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.program_utils import Command, RegRef
from strawberryfields.tdm import TDMProgram

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from sf_additive.optics import gates
from sf_additive.optics.derivatives.growth import Growth
from sf_additive.optics.derivatives.mesh import FreeGate, Mesh, Step
from sf_additive.optics.noise import NO_NOISE, NoiseModel, faults
from sf_additive.optics.states.fock import Fock
from sf_additive.planning.heralds import joined
from sf_additive.plugin.running.backend import AdditiveBackend
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.training import generators
from sf_additive.plugin.training.expressions import Expressions
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import TRANSLATIONS, translate
from sf_additive.queries.gradient import Smoothness
from sf_additive.queries.light import Heralds

_NOT_GATES = ops._New_modes | ops._Delete | ops.Measurement


@dataclasses.dataclass(frozen=True, slots=True)
class Instruction:
    """An operation that holds no symbol. `slots` says which argument fills each free parameter."""

    op: ops.Operation
    registers: tuple[int, ...]
    slots: Mapping[int, int]

    def bound(self, arguments: Sequence[float] | np.ndarray) -> ops.Operation:
        if not self.slots:
            return self.op
        op = copy.copy(self.op)
        op.p = list(op.p)
        for index, slot in self.slots.items():
            op.p[index] = float(arguments[slot])
        return op

    def gates(self, arguments: Sequence[float] | np.ndarray) -> list[gates.Gate]:
        return translate(Call(self.bound(arguments), self.registers, {}))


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
            raise TypeError(f"prog must be a Strawberry Fields Program, not {prog!r}.")
        if isinstance(prog, TDMProgram):
            raise UnsupportedError("Write a TDMProgram as a plain Program to give it parameters.")
        self._noise, self._modes = noise, prog.init_num_subsystems
        self.hbar, self._process = float(sf.hbar), os.getpid()
        self.instructions: list[Instruction] = []
        found: list[sympy.Expr] = []
        for command in _plain(prog.circuit):
            op, slots = copy.copy(command.op), {}
            op.p = list(op.p)
            for index, value in enumerate(op.p):
                if isinstance(value, sympy.Basic) and value.free_symbols:
                    slots[index], op.p[index] = len(found), 0.0
                    found.append(value)
                elif _holds_symbols(value):
                    raise UnsupportedError(
                        f"{type(op).__name__} holds a parameter inside an array. Only a number "
                        "can be free: build the matrix or the state from gates."
                    )
                elif isinstance(value, np.ndarray):
                    op.p[index] = value.copy()
            registers = tuple(register.ind for register in command.reg)
            self.instructions.append(Instruction(op, registers, slots))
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
        chance = before.expect(joined(heralds, None, [(1, {})]), options, False)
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
                generators.letters(each.op, index)
            if not (each.slots or isinstance(each.op, _NOT_GATES)):
                each.gates(())

    def check_arguments(self, arguments: np.ndarray) -> None:
        """A free transmission has a derivative only above 0."""
        for value in arguments[self._transmissions]:
            if not 0 < value <= 1:
                raise ValueError(f"A free T of a loss channel must lie in (0, 1], not {value}.")

    @functools.cached_property
    def _transmissions(self) -> list[int]:
        lossy = ops.LossChannel | ops.ThermalLossChannel
        return [i.slots[0] for i in self.instructions if isinstance(i.op, lossy) and 0 in i.slots]

    @functools.cached_property
    def mesh(self) -> Mesh | str:
        """The same circuit as a mesh, or the reason why it is none."""
        if faults(self._noise):
            return "It knows no noise_model."
        photons, used = np.zeros(self._modes, np.intp), set[int]()
        steps: list[Step] = []
        for each in self.instructions:
            op, name = each.op, type(each.op).__name__
            if isinstance(op, _NOT_GATES):
                return "Modes are measured, added or deleted."
            if isinstance(op, ops.Preparation) and used.intersection(each.registers):
                return f"{name} prepares a mode that is in use."
            used.update(each.registers)
            if each.slots:
                if (kind := generators.mesh_kind(op)) is None:
                    return f"{name} is neither."
                slots = tuple(each.slots.get(i, -1) for i in range(len(op.p)))
                fixed = tuple(Call(op, (), {}).real(i, "An angle") for i in range(len(op.p)))
                inverted = bool(getattr(op, "dagger", False))
                steps.append(FreeGate(kind, each.registers, slots, fixed, inverted))
                continue
            for gate in each.gates(()):
                if isinstance(gate, gates.Prepare) and isinstance(gate.state, Fock):
                    if gate.phase or not isinstance(op, ops.Preparation):
                        return f"{name} is neither."
                    photons[gate.modes[0]] = gate.state.photons
                elif isinstance(gate, Step) and not (isinstance(gate, gates.Loss) and gate.noise):
                    steps.append(gate)
                else:
                    return f"{name} is neither."
        return Mesh(photons, steps)


def _holds_symbols(value: object) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return any(map(_holds_symbols, np.asarray(value, object).ravel()))
    return isinstance(value, sympy.Basic) and bool(value.free_symbols)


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
        if isinstance(op, (*TRANSLATIONS, _NOT_GATES)) or not _holds_symbols(op.p):
            yield command
            continue
        try:
            yield from _plain(op.decompose(command.reg))
        except NotImplementedError:
            raise UnsupportedError(
                f"The 'additive' backend does not know {type(op).__name__}, which has no "
                "decomposition either."
            ) from None
