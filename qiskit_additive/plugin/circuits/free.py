"""Lower a circuit for its gradient: each free parameter stays an angle, with its derivatives."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Clbit, Parameter, ParameterExpression
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.gradients.queries import FreeCircuit, Jacobian
from qiskit_additive.plugin.circuits import modifiers, synthesis
from qiskit_additive.plugin.circuits.evolution import Evolution
from qiskit_additive.plugin.circuits.expressions import Ball
from qiskit_additive.plugin.circuits.gates import Template
from qiskit_additive.plugin.circuits.lowering import Lowering
from qiskit_additive.plugin.circuits.matrices import is_library
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings
from qiskit_additive.plugin.circuits.slopes import slopes_of
from qiskit_additive.plugin.versions import parameters_of

# A gate's matrix and its definition have to agree this well, also this far from each point.
AGREEMENT = 1e-10
NEARBY = 2.0**-10


def lower_free(
    circuit: QuantumCircuit,
    values: np.ndarray,
    free: Sequence[Parameter],
    noise: GateNoise | None,
    tolerance: float,
) -> FreeCircuit:
    """As `lower`. The drift of product formulas, times the gain, stays within `tolerance`."""

    def within(drift: float) -> FreeCircuit:
        bindings = FreeBindings(parameters_of(circuit), values, free)
        plain = _FreeLowering.lowered(circuit, bindings, noise, drift)
        return FreeCircuit(plain, bindings.jacobian)

    result = within(tolerance)
    gain = float(result.gains.max())
    if not np.isfinite(gain):
        raise ValueError("The derivative of an angle by a parameter overflows. Scale it down.")
    return within(tolerance / gain) if gain > 1 and result.circuit.trotter else result


class FreeBindings(Bindings):
    """The `free` parameters count as swept, and each column that they reach gets its slopes."""

    def __init__(
        self, parameters: Sequence[Parameter], values: np.ndarray, free: Sequence[Parameter]
    ) -> None:
        super().__init__(parameters, values)
        self._free = {parameter: index for index, parameter in enumerate(free)}
        self._held: tuple[list[bool], dict[int, int], dict[Parameter, int]] = self._varies, {}, {}
        self._varies = [
            v or p in self._free for p, v in zip(self._places, self._varies, strict=True)
        ]
        self._entries: list[tuple[int, int, Ball]] = []

    @property
    def jacobian(self) -> Jacobian:
        columns, parameters = np.array([e[:2] for e in self._entries], np.int64).reshape(-1, 2).T
        slopes, radii = np.ones((self.points, len(columns))), np.zeros((self.points, len(columns)))
        for index, (_, _, slope) in enumerate(self._entries):
            if slope is not _ITSELF:
                slopes[:, index], radii[:, index] = slope
        return Jacobian(columns, parameters, slopes, radii, len(self._free))

    def is_free(self, parameters: Sequence[Any]) -> bool:
        """Whether any of a gate's parameters holds a free one."""
        symbolic = (p for p in parameters if isinstance(p, ParameterExpression))
        return any(symbol in self._free for p in symbolic for symbol in p.parameters)

    def angle(self, parameter: Any) -> Angle:
        columns, shared = len(self._columns), len(self._shared)
        angle = super().angle(parameter)
        if len(self._shared) > shared:  # The new column is a parameter itself.
            (symbol,) = [parameter] if isinstance(parameter, Parameter) else parameter.parameters
            if (index := self._free.get(symbol)) is not None:
                self._entries.append((angle.column, index, _ITSELF))
        elif len(self._columns) > columns:
            self._differentiate(parameter, angle.column)
        return angle

    def at(self, parameter: Any, point: int) -> Ball:
        if self.is_free([parameter]):
            raise UnsupportedError(
                f"The value {parameter} is not the angle of a gate, so it has no gradient. Bind "
                "it with assign_parameters."
            )
        return super().at(parameter, point)

    def change_of(self, parameter: ParameterExpression) -> Angle:
        """An angle of 0 that has the derivatives of `parameter`."""
        column = self._append(np.zeros(self.points))
        self._differentiate(parameter, column)
        return Angle(1.0, column)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """No parameter is free for the angles that are handed out meanwhile."""
        loose = self._varies, self._shared, self._free
        self._varies, self._shared, self._free = self._held
        try:
            yield
        finally:
            self._varies, self._shared, self._free = loose

    def nearby(self) -> Bindings:
        """The points, and each with its free parameters moved a little towards 0, or off it."""
        is_free = np.array([parameter in self._free for parameter in self._places])
        steps = NEARBY * is_free * np.random.default_rng(0).uniform(0.5, 1, len(is_free))
        moved = self._values - np.where(self._values > NEARBY, steps, -steps)
        return Bindings(list(self._places), np.concatenate([self._values, moved]))

    def _differentiate(self, expression: ParameterExpression, column: int) -> None:
        found = slopes_of(expression, lambda p: self._values[:, self._place(p)], self._free)
        for symbol, (slope, radius) in found.items():
            if not (np.isfinite(slope).all() and np.isfinite(radius).all()):
                raise ValueError(
                    f"The angle {expression} has no derivative by {symbol.name!r} here, or is "
                    "within rounding of such a point. Move that parameter's value."
                )
            self._entries.append((column, self._free[symbol], Ball(slope.real, radius)))


_ITSELF = Ball(1.0)


class _FreeLowering(Lowering):
    """Takes over the gates whose free parameters would end up in a matrix or a product formula."""

    @property
    def _bindings(self) -> FreeBindings:
        assert isinstance(self._builder.bindings, FreeBindings)
        return self._builder.bindings

    def _add_evolution(self, gate: PauliEvolutionGate, qubits: list[int]) -> None:
        if self._bindings.is_free(gate.params) and not (evolution := Evolution(gate)).commutes:
            self._add_change(evolution, gate.time, qubits)
            with self._bindings.held():
                super()._add_evolution(gate, qubits)
        else:
            super()._add_evolution(gate, qubits)

    def _add_annotated(self, operation: AnnotatedOperation, qubits: list[int]) -> None:
        base, steps = modifiers.unwrapped(operation)
        bindings = self._bindings
        if bindings.is_free(operation.params) and modifiers.matrix_steps(base, steps, bindings):
            raise UnsupportedError(
                f"A root of the gate {base.name!r} is a matrix, which has no gradient here. "
                "Divide the gate's angle instead, or bind it."
            )
        super()._add_annotated(operation, qubits)

    def _add_decomposed(self, operation: Any, qubits: list[int], clbits: Sequence[Clbit]) -> None:
        bindings = self._bindings
        if not bindings.is_free(getattr(operation, "params", ())):
            super()._add_decomposed(operation, qubits, clbits)
        elif is_library(operation, HamiltonianGate):
            with bindings.held():
                super()._add_decomposed(operation, qubits, clbits)
            matrix, time = operation.params
            terms = SparsePauliOp.from_operator(matrix, atol=0.0, rtol=0.0)
            evolution = Evolution(
                PauliEvolutionGate(SparsePauliOp(terms.paulis, terms.coeffs.real))
            )
            self._add_change(evolution, time, qubits, matrix)
        else:
            self._add_parts(*self._definition(operation), qubits, clbits)

    def _add_change(
        self, evolution: Evolution, time: Any, qubits: list[int], matrix: np.ndarray | None = None
    ) -> None:
        """To first order in s, exp(−isH) is one rotation for each term, in any order.

        The weights of a `matrix` are rounded, which moves the derivative as a drift would.
        """
        drift = 0.0
        if matrix is not None and evolution.weights.any():
            skew = np.abs(matrix - matrix.conj().T).sum() / np.abs(evolution.weights).sum()
            drift = float(skew) + matrix.size * len(matrix) * UNIT_ROUNDOFF
        template = Template.of(evolution.paulis, 2 * evolution.weights, 0, drift=drift)
        self._builder.add(template, qubits, [self._bindings.change_of(time)])

    def _definition(self, gate: Any) -> tuple[QuantumCircuit, float]:
        """The derivative is the definition's, so a matrix has to agree with that nearby too."""
        refusal = UnsupportedError(
            f"The instruction {gate.name!r} has no gradient: it needs a definition that holds its "
            "parameters and agrees with its matrix. Build it from standard gates, or bind it."
        )
        try:
            found = synthesis.decompose(gate, self._bindings.nearby(), self._builder.keeps_phase)
        except UnsupportedError as error:
            raise refusal from error
        if found[1] > AGREEMENT:
            raise refusal
        return found
