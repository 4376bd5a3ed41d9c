"""The chain rule, from the angles of a circuit's rotations to the parameters that set them."""

import dataclasses

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import OperationTable, QubitCircuit


@dataclasses.dataclass(eq=False)
class FreeCircuit:
    """A circuit, with the slope of column `columns[e]` of its sweep by parameter `parameters[e]`.

    Its *free* rotations are those of these columns.

    Attributes:
        slopes: Shape (points, entries).
        radii: A bound on the error of each slope.
        size: The number of parameters.
        gains: At each point, the most that an error in every angle's derivative is multiplied by.
        rounding: At each point, the error of the chain rule for an observable of norm 1.
    """

    circuit: QubitCircuit
    columns: np.ndarray
    parameters: np.ndarray
    slopes: np.ndarray
    radii: np.ndarray
    size: int

    def __post_init__(self) -> None:
        circuit = self.circuit
        # The last entry stands for `FIXED`.
        self._is_free = np.zeros(circuit.sweep.shape[1] + 1, bool)
        self._is_free[self.columns] = True
        sizes = self._by_column(circuit, np.abs(circuit.values))
        counts = self._by_column(circuit, np.ones(len(circuit.values)))
        self.gains, radii = (
            np.array([self._by_parameter(row * sizes).max(initial=0.0) for row in rows])
            for rows in (np.abs(self.slopes) + self.radii, self.radii)
        )
        # An operation's value is a product of a few rounded numbers.
        operations = self._by_parameter(counts + 1).max(initial=0.0) + 32
        self.rounding = 2 * (radii + operations * UNIT_ROUNDOFF * self.gains)
        self.gains *= 1 + 2 * operations * UNIT_ROUNDOFF

    def is_free(self, operations: OperationTable) -> np.ndarray:
        return np.asarray(self._is_free[operations.columns])

    def chained(self, operations: OperationTable, point: int, by_angle: np.ndarray) -> np.ndarray:
        """From the derivatives by the angles of these operations, those by the parameters."""
        by_column = self._by_column(operations, operations.values * by_angle)
        return self._by_parameter(self.slopes[point] * by_column)

    def largest_error(self, operations: OperationTable, point: int, by_angle: np.ndarray) -> float:
        """The most that these errors of the derivatives by the angles move any entry."""
        by_column = self._by_column(operations, np.abs(operations.values) * by_angle)
        slopes = np.abs(self.slopes[point]) + self.radii[point]
        return float(self._by_parameter(slopes * by_column).max(initial=0.0))

    def _by_column(self, operations: OperationTable, numbers: np.ndarray) -> np.ndarray:
        """For each entry of the Jacobian, the sum over the operations of its column."""
        sums = np.bincount(operations.columns + 1, numbers, len(self._is_free))
        return np.asarray(sums[self.columns + 1])

    def _by_parameter(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.parameters, entries, self.size).astype(float)
