"""An operation whose free arguments are entries of one vector."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from strawberryfields import ops
from strawberryfields.program_utils import Command

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.plugin.translation import parameters
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import translate


@dataclasses.dataclass(frozen=True, slots=True)
class Instruction:
    """An operation that holds no symbol. `slots` says which argument fills each free place.

    The places are those of its parameters, but the two angles of `GKP` count as one each.
    """

    op: ops.Operation
    registers: tuple[int, ...]
    slots: Mapping[int, int]

    @classmethod
    def of(cls, command: Command, found: list[sympy.Expr]) -> "Instruction":
        """Its expressions are appended to those `found`."""
        places, slots = _places(command.op), {}
        for index, value in enumerate(places):
            if isinstance(value, sympy.Basic) and value.free_symbols:
                slots[index], places[index] = len(found), 0.0
                found.append(value)
            elif holds_symbols(value):
                raise UnsupportedError(
                    f"{type(command.op).__name__} holds a parameter inside an array. Only a number "
                    "can be free: build the matrix or the state from gates."
                )
            elif isinstance(value, np.ndarray):
                places[index] = value.copy()
        return cls(_with(command.op, places), tuple(r.ind for r in command.reg), slots)

    def number(self, index: int) -> float:
        """What stands at a place."""
        name = f"Argument {index} of {type(self.op).__name__}"
        return parameters.real(parameters.evaluate(_places(self.op)[index], {}), name)

    def bound(self, arguments: Sequence[float] | np.ndarray) -> ops.Operation:
        if not self.slots:
            return self.op
        places = _places(self.op)
        for index, slot in self.slots.items():
            places[index] = float(arguments[slot])
        return _with(self.op, places)

    def gates(self, arguments: Sequence[float] | np.ndarray) -> list[gates.Gate]:
        return translate(Call(self.bound(arguments), self.registers, {}))


def holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return any(map(holds_symbols, value if np.iterable(value) else np.ravel(value)))
    return isinstance(value, sympy.Basic) and bool(value.free_symbols)


def _places(op: ops.Operation) -> list[Any]:
    if not isinstance(op, ops.GKP):
        return list(op.p)
    if len(op.p[0]) != 2:
        raise ValueError("state of GKP must be two angles, [theta, phi].")
    return [*op.p[0], *op.p[1:]]


def _with(op: ops.Operation, places: list[Any]) -> ops.Operation:
    op = copy.copy(op)
    op.p = [places[:2], *places[2:]] if isinstance(op, ops.GKP) else places
    return op
