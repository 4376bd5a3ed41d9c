"""An operation whose parameters depend on photon counts that are averaged, and not drawn."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter, MeasuredParameter

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.plugin.translation import parameters
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.measurements import single_shot_squeezing
from sf_additive.plugin.translation.operations import Gates, translate
from sf_additive.shots.experiment import Detector, Reading

Detectors = Mapping[int, Detector]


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


def single_shot(call: Call, detectors: Detectors) -> tuple[Gates, Reading]:
    """`single_shot_squeezing`, with the reading that it has where no photon was counted."""
    if not detectors:
        return single_shot_squeezing(call)
    action = _Action.of(call, detectors, translate)
    reading = single_shot_squeezing(action.call([0] * len(action.symbols), call.modes))[1]
    return conditioned(call, detectors, functools.partial(_shot_in, reading.unit)), reading


def _shot_in(unit: float, call: Call) -> Gates:
    """A squeezer brings the ancilla's outcome to the same unit for all counts."""
    steps, reading = single_shot_squeezing(call)
    r = math.log(reading.unit / unit)
    return steps + [gates.Squeeze(call.modes[1], r)] * (r != 0)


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
        op = copy.copy(call.op)
        op.p = [_fixed(parameter, totals, call.outcomes) for parameter in op.p]
        op._measurement_deps = set()
        return cls(op, tuple(symbols.values()), call.place(), sf.hbar, make)

    def __call__(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> Gates:
        return self.make(self.call(outcomes, modes))

    def call(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> Call:
        if sf.hbar != self.hbar:
            raise UnsupportedError(
                f"sf.hbar has changed since the run. Set it back to {self.hbar}."
            )
        op, values = (
            copy.copy(self.op),
            dict(zip(self.symbols, map(sympy.Integer, outcomes), strict=True)),
        )
        op.p = [_at(parameter, values) for parameter in op.p]
        return Call(op, modes, {}, lambda: self.place)


def _fixed(parameter: Any, symbols: Mapping[int, sympy.Expr], drawn: parameters.Outcomes) -> Any:
    """The parameter with a plain symbol for each averaged count, and a number for all else."""
    if isinstance(parameter, list | np.ndarray) and np.asarray(parameter).dtype == object:
        return np.frompyfunc(lambda entry: _fixed(entry, symbols, drawn), 1, 1)(parameter)
    if not isinstance(parameter, sympy.Basic):
        return copy.copy(parameter)
    values = {}
    for atom in parameter.atoms(FreeParameter, MeasuredParameter):
        if isinstance(atom, MeasuredParameter) and atom.regref.ind in symbols:
            values[atom] = symbols[atom.regref.ind]
        else:
            value = np.asarray(parameters.evaluate(atom, drawn)).item()
            values[atom] = (
                sympy.Rational(value) if isinstance(value, float) else sympy.sympify(value)
            )
    return parameter.xreplace(values)


def _at(parameter: Any, values: Mapping[sympy.Symbol, sympy.Integer]) -> Any:
    if isinstance(parameter, np.ndarray) and parameter.dtype == object:
        return np.array([_at(entry, values) for entry in parameter])
    if not isinstance(parameter, sympy.Basic):
        return parameter
    value = parameter.xreplace(values)
    if value.is_Integer:
        return int(value)
    number = complex(value.evalf(30))
    return number if number.imag else number.real
