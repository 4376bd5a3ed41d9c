"""An operation whose parameters depend on photon counts that are averaged, and not drawn."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter, MeasuredParameter

from additive_core.errors import UnsupportedError
from sf_additive.optics import gates
from sf_additive.plugin.translation import parameters
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import translate


def conditioned(call: Call, detectors: Mapping[int, tuple[int, bool]]) -> gates.Conditioned:
    """The gate of a call, from the mode of each register that it reads and whether that clicks."""
    if isinstance(call.op, ops.Measurement) or (
        isinstance(call.op, ops.MSgate) and not call.op.p[4]
    ):
        raise UnsupportedError(
            f"{call.name}{call.place()} measures, and depends on a count that is not drawn. Rotate "
            "the mode by that count first, or leave average_outcomes off."
        )
    symbols = {register: sympy.Symbol(f"n{register}") for register in detectors}
    op = copy.copy(call.op)
    op.p = [_fixed(parameter, symbols, call.outcomes) for parameter in op.p]
    op._measurement_deps = set()
    modes, clicks = zip(*detectors.values(), strict=True)
    action = _Action(op, tuple(symbols.values()), call.place(), sf.hbar)
    return gates.Conditioned((*modes, *call.modes), clicks, action, f"{call.name}{call.place()}")


@dataclasses.dataclass(frozen=True)
class _Action:
    """It holds nothing of the program, so a later run cannot change it."""

    op: ops.Operation
    symbols: Sequence[sympy.Symbol]
    place: str
    hbar: float

    def __call__(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> list[gates.Gate]:
        if sf.hbar != self.hbar:
            raise UnsupportedError(
                f"sf.hbar has changed since the run. Set it back to {self.hbar}."
            )
        op, values = (
            copy.copy(self.op),
            dict(zip(self.symbols, map(sympy.Integer, outcomes), strict=True)),
        )
        op.p = [_at(parameter, values) for parameter in op.p]
        return translate(Call(op, modes, {}, lambda: self.place))


def _fixed(parameter: Any, symbols: Mapping[int, sympy.Symbol], drawn: parameters.Outcomes) -> Any:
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
