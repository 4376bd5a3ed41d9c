"""The operations of a program as the steps of a sweep."""

import math
from collections.abc import Sequence

import strawberryfields as sf
from strawberryfields import ops

from additive_core.routes import Declined
from sf_additive.model import gates
from sf_additive.model.derivatives.affine.network import Step
from sf_additive.model.derivatives.layout import Layout
from sf_additive.model.free_gates import FreeGate, Kind
from sf_additive.model.noise import NoiseModel
from sf_additive.model.states.fock import VACUUM
from sf_additive.plugin.training.instructions import Instruction
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import translate

# Each operation as gates of these kinds. An int is the place of an argument, and a float is fixed.
_PARTS: dict[type, Sequence[tuple[Kind, tuple[int | float, ...]]]] = {
    ops.Rgate: [(Kind.PHASE, (0,))],
    ops.LossChannel: [(Kind.LOSS, (0,))],
    ops.BSgate: [(Kind.BEAMSPLITTER, (0, 1))],
    ops.MZgate: [(Kind.MACH_ZEHNDER, (0, 1))],
    ops.sMZgate: [(Kind.SYMMETRIC_MACH_ZEHNDER, (0, 1))],
    ops.ThermalLossChannel: [(Kind.THERMAL_LOSS, (0, 1))],
    ops.Thermal: [(Kind.THERMAL, (0,))],
    **{kind: [(Kind.DISPLACEMENT, (0, 1, 1.0))] for kind in (ops.Dgate, ops.Coherent)},
    **{kind: [(Kind.SQUEEZER, (0, 1))] for kind in (ops.Sgate, ops.Squeezed, ops.S2gate)},
    ops.DisplacedSqueezed: [(Kind.SQUEEZER, (2, 3)), (Kind.DISPLACEMENT, (0, 1, 1.0))],
    ops.MSgate: [(Kind.MEASURED_SQUEEZER, (0, 1, 2, 3))],
    ops.Pgate: [(Kind.SHEAR, (0,))],
    ops.CXgate: [(Kind.CONTROLLED_X, (0,))],
    ops.CZgate: [(Kind.CONTROLLED_Z, (0,))],
    ops.Catstate: [(Kind.CAT, (0, 2)), (Kind.PHASE, (1,))],
    ops.GKP: [(Kind.GKP, (0, 1, 2))],
}


def layout_of(
    instructions: Sequence[Instruction], first: int, registers: Sequence[int], noise: NoiseModel
) -> Layout | str:
    """For a program that starts with `first` modes and ends with these `registers`."""
    owners, used, placed = list(range(first)), set[int](), []
    mode_of = {register: register for register in owners}

    def renew(renewed: Sequence[int]) -> None:
        for register in renewed:
            if register not in mode_of or mode_of[register] in used:
                mode_of[register] = len(owners)
                owners.append(register)

    for each in instructions:
        if isinstance(each.op, ops.Preparation | ops._New_modes):
            renew(each.registers)
        if not isinstance(each.op, ops._New_modes | ops._Delete):
            placed.append((each, [mode_of[register] for register in each.registers]))
            used.update(placed[-1][1])
        if isinstance(each.op, ops.Measurement):
            renew(each.registers)
    shown = [mode_of[register] for register in registers]
    order = shown + sorted(set(range(len(owners))) - set(shown))
    number, steps = {mode: i for i, mode in enumerate(order)}, list[Step]()
    counts, clicks = dict[int, int](), dict[int, bool]()
    for each, old in placed:
        modes = tuple(number[mode] for mode in old)
        if isinstance(each.op, ops.MeasureFock):
            counts.update(zip(modes, map(int, each.op.select), strict=True))
        elif isinstance(each.op, ops.MeasureThreshold):
            clicks.update(zip(modes, map(bool, each.op.select), strict=True))
        else:
            try:
                steps += _free(each, modes) if each.slots else _fixed(each, modes)
            except Declined as declined:
                return declined.reason
    return Layout(steps, [owners[mode] for mode in order], len(shown), counts, clicks, noise)


def _fixed(each: Instruction, modes: tuple[int, ...]) -> list[Step]:
    steps: list[Step] = []
    for gate in translate(Call(each.op, modes, {})):
        if not isinstance(gate, Step):
            raise _not_gaussian(each)
        if isinstance(gate, gates.Prepare) and len(gate.modes) > 1:
            raise Declined(f"It needs a product input, and {type(each.op).__name__} is entangled.")
        if not (isinstance(gate, gates.Prepare) and gate.state == VACUUM and not gate.phase):
            steps.append(gate)
    return steps


def _free(each: Instruction, modes: tuple[int, ...]) -> list[Step]:
    op, inverted = each.op, bool(getattr(each.op, "dagger", False))
    parts = next((_PARTS[kind] for kind in type(op).__mro__ if kind in _PARTS), None)
    if isinstance(op, ops.Xgate | ops.Zgate):
        angle = math.pi / 2 * isinstance(op, ops.Zgate)
        parts = [(Kind.DISPLACEMENT, (0, angle, 1 / math.sqrt(2 * sf.hbar)))]
    if parts is None:
        raise _not_gaussian(each)
    steps: list[Step] = []
    for kind, places in parts:
        slots = tuple(each.slots.get(i, -1) if isinstance(i, int) else -1 for i in places)
        fixed = tuple(each.number(i) if isinstance(i, int) else i for i in places)
        if isinstance(op, ops.S2gate):
            first, last = (translate(Call(ops.BSgate(s * math.pi / 4), modes, {})) for s in (1, -1))
            pair = [FreeGate(kind, modes[i : i + 1], slots, fixed, inverted != i) for i in (0, 1)]
            steps += [gate for gate in [*first, *pair, *last] if isinstance(gate, Step)]
        elif kind is not Kind.PHASE or slots[0] >= 0 or fixed[0]:
            steps.append(FreeGate(kind, modes, slots, fixed, inverted))
    return steps


def _not_gaussian(each: Instruction) -> Declined:
    return Declined(f"It needs a Gaussian circuit, which {type(each.op).__name__} is not part of.")
