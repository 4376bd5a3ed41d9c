"""An operation whose parameters depend on photon counts that are averaged, and not drawn."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter, MeasuredParameter

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.model.channels import measured_squeezing
from sf_additive.plugin.translation import parameters
from sf_additive.plugin.translation.operations import Gates, squeezing_settings, translate
from sf_additive.plugin.translation.parameters import Call
from sf_additive.shots.experiment import AveragedOutcome, DetectorReading

Detectors = Mapping[int, AveragedOutcome]


def conditioned(
    call: Call, detectors: Detectors, make: Callable[[Call], Gates] = translate
) -> Gates:
    """The gate of a call, from the detector of each register that it reads."""
    clicks = {mode: each.clicks for each in detectors.values() for mode in each.modes}
    action, label = _Action.of(call, detectors, make), f"{call.name}{call.place()}"
    return [gates.Conditioned((*clicks, *call.modes), tuple(clicks.values()), action, label)]


def turned_homodyne(call: Call, detectors: Detectors) -> tuple[Gates, ops.Operation]:
    """A homodyne measurement as a rotation, and then one of x."""
    if not isinstance(call.op, ops.MeasureHomodyne):
        raise UnsupportedError(f"The 'additive' backend does not know {call.name}{call.place()}.")
    turn = dataclasses.replace(call, op=ops.Rgate(-call.op.p[0]))
    return conditioned(turn, detectors), ops.MeasureHomodyne(0.0, call.op.select)


def single_shot(call: Call, detectors: Detectors) -> tuple[Gates, DetectorReading]:
    """The gates of `MSgate(avg=False)` on its mode and two spare ones, and the second's reading.

    That reading has the gain of the case in which no photon was counted.
    """
    action = _Action.of(call, detectors, translate)
    dark = action.call([0] * len(action.symbols), call.modes) if detectors else call
    steps, gain = measured_squeezing.single_shot(call.modes, *squeezing_settings(dark))
    if detectors:
        steps = conditioned(call, detectors, functools.partial(_shot_with, gain))
    unit = gain * math.sqrt(sf.hbar / 2)
    return steps, DetectorReading("homodyne", np.zeros(1), angle=math.pi / 2, unit=unit)


def _shot_with(gain: float, call: Call) -> Gates:
    """A squeezer brings the ancilla's outcome to the same gain for all counts."""
    steps, own = measured_squeezing.single_shot(call.modes, *squeezing_settings(call))
    return steps + [gates.Squeeze(call.modes[1], math.log(own / gain))] * bool(own != gain)


@dataclasses.dataclass(frozen=True)
class _Action:
    """It holds nothing of the program, so a later run cannot change it."""

    op: ops.Operation
    symbols: Sequence[sympy.Symbol]
    place: str
    hbar: float
    make: Callable[[Call], Gates]

    @classmethod
    def of(cls, call: Call, detectors: Detectors, make: Callable[[Call], Gates]) -> "_Action":
        symbols = {m: sympy.Symbol(f"n{m}") for each in detectors.values() for m in each.modes}
        totals = {r: sum(symbols[mode] for mode in each.modes) for r, each in detectors.items()}
        values = {
            atom: totals[atom.regref.ind]
            if isinstance(atom, MeasuredParameter) and atom.regref.ind in totals
            else np.asarray(parameters.evaluate(atom, call.outcomes)).item()
            for entry in itertools.chain(*(np.asarray(p, object).flat for p in call.op.p))
            if isinstance(entry, sympy.Basic)
            for atom in entry.atoms(FreeParameter, MeasuredParameter)
        }
        op = copy.copy(call.op)
        op.p = [parameters.substituted(parameter, values) for parameter in op.p]
        op._measurement_deps = set()
        return cls(op, tuple(symbols.values()), call.place(), sf.hbar, make)

    def __call__(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> Gates:
        return self.make(self.call(outcomes, modes))

    def call(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> Call:
        if sf.hbar != self.hbar:
            raise UnsupportedError(
                f"sf.hbar has changed since the run. Set it back to {self.hbar}."
            )
        op, counts = copy.copy(self.op), dict(zip(self.symbols, outcomes, strict=True))
        op.p = [parameters.substituted(parameter, counts) for parameter in op.p]
        return Call(op, modes, {}, lambda: self.place)
