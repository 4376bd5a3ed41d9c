"""Gate parameters as numbers, at every point of a sweep at once."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression, QuantumCircuit

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED
from qiskit_additive.plugin.circuits import expressions
from qiskit_additive.plugin.circuits.expressions import Ball
from qiskit_additive.plugin.versions import has_control_flow

# Half a gigabyte of them.
MAX_ANGLES = 2**26
_ONE = Ball(1.0)


class Angle(NamedTuple):
    """`factor` times a column of the sweep, or times 1. It is within `error` at every point."""

    factor: float
    column: int = FIXED
    error: float = 0.0


class Bindings:
    """The values, of shape (points, parameters), of a circuit's `parameters`.

    Multiples of one parameter share their column.
    """

    def __init__(self, parameters: Sequence[Parameter], values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise ValueError("parameter_values has entries that are NaN or infinite.")
        self.points = len(values)
        self._values = values
        self._places = {parameter: i for i, parameter in enumerate(parameters)}
        self._varies = (values != values[:1]).any(axis=0).tolist()
        self._first = values[0].tolist()
        self._largest = np.abs(values).max(axis=0).tolist()
        self._columns: list[np.ndarray] = []
        self._shared: dict[int, int] = {}

    @property
    def sweep(self) -> np.ndarray:
        """The columns handed out so far, of shape (points, columns)."""
        return np.array(self._columns, float).reshape(-1, self.points).T.copy()

    def is_swept(self, parameters: Iterable[Any]) -> bool:
        """Whether any of a gate's parameters differs between the points."""
        symbolic = (p for p in parameters if isinstance(p, ParameterExpression))
        return any(self._varies[self._place(symbol)] for p in symbolic for symbol in p.parameters)

    def at(self, parameter: Any, point: int) -> Ball:
        """Its value at one point."""
        if not isinstance(parameter, ParameterExpression):
            return Ball(float(parameter))
        return _evaluated(parameter, lambda symbol: self._values.item(point, self._place(symbol)))

    def largest(self, angle: Angle) -> float:
        """A bound on its modulus at every point."""
        column = 1.0 if angle.column == FIXED else float(np.abs(self._columns[angle.column]).max())
        return abs(angle.factor) * column + angle.error

    def angle(self, parameter: Any) -> Angle:
        if isinstance(parameter, Angle):
            return parameter
        if isinstance(parameter, Parameter):
            return self._multiple(_ONE, parameter)
        if not self.is_swept([parameter]):
            value, error = self.at(parameter, 0)
            return Angle(value, FIXED, error)
        if len(parameter.parameters) == 1 and expressions.is_multiple(parameter):
            return self._multiple(_evaluated(parameter, lambda _: 1.0), *parameter.parameters)
        check_stopped()
        values, error = _evaluated(parameter, lambda symbol: self._values[:, self._place(symbol)])
        return Angle(1.0, self._append(np.broadcast_to(values, self.points)), error)

    def _place(self, symbol: Parameter) -> int:
        place = self._places.get(symbol)
        if place is None:
            raise ValueError(
                f"A gate's definition holds the parameter {symbol.name!r}, which is not one of the "
                "circuit's. List it in the gate's params, or bind it."
            )
        return place

    def _multiple(self, factor: Ball, symbol: Parameter) -> Angle:
        place = self._place(symbol)
        error = factor.radius * self._largest[place]
        if not self._varies[place]:
            return Angle(factor.value * self._first[place], FIXED, error)
        if place not in self._shared:
            self._shared[place] = self._append(self._values[:, place])
        return Angle(factor.value, self._shared[place], error)

    def _append(self, column: np.ndarray) -> int:
        self._columns.append(column)
        if self.points * len(self._columns) > MAX_ANGLES:
            raise BudgetExceededError(
                f"The sweep has {self.points:,} points of {len(self._columns):,} or more distinct "
                f"angles, and the limit is {MAX_ANGLES:,} in all. Split it into several pubs.",
                self.points * len(self._columns),
            )
        return len(self._columns) - 1


def safe_to_bind(circuit: QuantumCircuit) -> QuantumCircuit:
    """`assign_parameters` writes into the gates of a block, which even deep copies share."""
    return _unshared(circuit) if has_control_flow(circuit) else circuit


def _unshared(circuit: QuantumCircuit) -> QuantumCircuit:
    result = circuit.copy_empty_like()
    for step in circuit.data:
        if step.is_control_flow():
            blocks = [_unshared(block) for block in step.operation.blocks]
            step = step.replace(operation=step.operation.replace_blocks(blocks))
        elif step.is_parameterized():
            step = step.replace(operation=step.operation.copy())
        result._append(step)
    return result


def check_not_overwritten(instruction: CircuitInstruction) -> None:
    """Refuse a gate of a block that binding another copy of its circuit has changed."""
    operation = instruction.operation
    for listed, held in zip(instruction.params, getattr(operation, "params", ()), strict=False):
        if isinstance(listed, float | ParameterExpression) and listed != held:
            raise ValueError(
                f"The gate {operation.name!r} in a control-flow block should have the parameter "
                f"{listed}, and holds {held}: Qiskit's assign_parameters has overwritten it from "
                "another copy. Build the circuit again, and give its values in the pub."
            )


def _evaluated(expression: ParameterExpression, value_of: Callable[[Parameter], Any]) -> Ball:
    """Finite real values, and the largest of their errors."""
    value, radius = expressions.evaluate(expression, value_of)
    if not (isinstance(value, float) and math.isfinite(value)):
        wrong = np.extract(~np.isfinite(value) | (abs(value.imag) > radius), value)
        if wrong.size:
            raise ValueError(
                f"The angle {expression} is {wrong[0]} here, and not a finite real number."
            )
        value, radius = value.real, np.max(radius)
    if not math.isfinite(radius):
        raise UnsupportedError(
            f"The rounding of the angle {expression} has no bound here: it is too near a pole or "
            "a branch cut. Call assign_parameters first, to accept Qiskit's value for it."
        )
    return Ball(
        value if isinstance(value, np.ndarray) and value.ndim else float(value), float(radius)
    )
