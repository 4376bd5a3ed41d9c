"""The operations of a program as the steps of a sweep."""

import dataclasses
import math
from collections.abc import Sequence

import strawberryfields as sf
from strawberryfields import ops

from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.gates import FreeGate, Kind
from sf_additive.model.noise import NoiseModel
from sf_additive.model.noisy_light import NoisyLight
from sf_additive.plugin.training.instructions import Instruction
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import translate
from sf_additive.queries.light import Heralds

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
    **{kind: [(Kind.SQUEEZER, (0, 1))] for kind in (ops.Sgate, ops.Squeezed)},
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
) -> tuple[NoisyLight, Heralds]:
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
    number, steps = {mode: i for i, mode in enumerate(order)}, list[gates.Gate]()
    counts, clicks = dict[int, int](), dict[int, bool]()
    for each, old in placed:
        modes = tuple(number[mode] for mode in old)
        if isinstance(each.op, ops.MeasureFock):
            counts.update(zip(modes, map(int, each.op.select), strict=True))
        elif isinstance(each.op, ops.MeasureThreshold):
            clicks.update(zip(modes, map(bool, each.op.select), strict=True))
        else:
            steps += _free(each, modes) if each.slots else translate(Call(each.op, modes, {}))
    own = [owners[mode] for mode in order]
    light = NoisyLight.of(Circuit(len(own), steps), noise, dict(enumerate(own)), ())
    # The photons of one register take their rows in the order of time, not of these modes.
    rows = {mode: row for row, mode in enumerate(sorted(light.sources, key=own.__getitem__))}
    return dataclasses.replace(light, rows=rows), Heralds(counts, clicks)


def _free(each: Instruction, modes: tuple[int, ...]) -> list[gates.Gate]:
    op, inverted = each.op, bool(getattr(each.op, "dagger", False))
    parts = next((_PARTS[kind] for kind in type(op).__mro__ if kind in _PARTS), None)
    if isinstance(op, ops.Xgate | ops.Zgate):
        angle = math.pi / 2 * isinstance(op, ops.Zgate)
        parts = [(Kind.DISPLACEMENT, (0, angle, 1 / math.sqrt(2 * sf.hbar)))]
    if parts is None:
        return [FreeGate(modes, Kind.KERR, (), (), label=type(op).__name__)]
    steps: list[gates.Gate] = []
    for kind, places in parts:
        slots = tuple(each.slots.get(i, -1) if isinstance(i, int) else -1 for i in places)
        fixed = tuple(each.number(i) if isinstance(i, int) else i for i in places)
        if kind is not Kind.PHASE or slots[0] >= 0 or fixed[0]:
            steps.append(FreeGate(modes, kind, slots, fixed, inverted))
    return steps
