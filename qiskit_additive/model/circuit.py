"""Circuits and observables as plain arrays.

A one-qubit Pauli is a *letter* 2x + z, that is I = 0, Z = 1, X = 2, Y = 3. Every axis of length 4
over Paulis has that order.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.jit import kernel, subroutine
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound
from qiskit_additive.model.transfers import NO_TRANSFERS, SELECTS, Transfers

LETTERS = "IZXY"
PAULI_MATRICES = np.array(
    [[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]
)

ROTATION = -1
FIXED = -1
# A channel's number from here on marks a transfer. Its bits in `INDEX` say which one.
TRANSFER = 2**62
INDEX = 2**24 - 1

# An angle this near a multiple of π/2 is a Clifford's, which is far above a transpiler's rounding.
# The distance moved goes into the drift.
SNAP = 1e-12
ANGLE_ROUNDING = 8 * UNIT_ROUNDOFF
_QUARTER_DRIFT = math.cos(math.pi / 2) * (1 + SNAP)


@dataclasses.dataclass(frozen=True)
class PauliStrings:
    """String i has `letters[j]` on `qubits[j]` for j from `starts[i]` up to `starts[i + 1]`.

    All three arrays are int64. No letter is I, and no string names a qubit twice.
    """

    starts: np.ndarray
    qubits: np.ndarray
    letters: np.ndarray

    @classmethod
    def from_sparse(cls, strings: Iterable[tuple[str, Sequence[int]]]) -> "PauliStrings":
        """From pairs such as ("XZ", [3, 5])."""
        starts, qubits, letters = [0], [], []
        for label, places in strings:
            for letter, qubit in zip(label, places, strict=True):
                if letter != "I":
                    qubits.append(qubit)
                    letters.append(LETTERS.index(letter))
            starts.append(len(qubits))
        return cls(*(np.array(values, np.int64) for values in (starts, qubits, letters)))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.starts[1:] - self.starts[:-1])

    def take(self, indices: np.ndarray) -> "PauliStrings":
        lengths = self.lengths[indices]
        starts = offsets(lengths)
        entries = np.arange(starts[-1]) + np.repeat(self.starts[indices] - starts[:-1], lengths)
        return PauliStrings(starts, self.qubits[entries], self.letters[entries])


class OperationTable:
    """Operations in time order, each about one Pauli string P. A subclass holds the strings.

    Attributes:
        values: The θ of a rotation exp(−iθP/2), the probability of the error P, or the sign with
            which P is a generator of a transfer.
        channels: `ROTATION`, or the number of a Pauli channel or of a transfer. The operations of
            one number are adjacent. The errors of a Pauli channel exclude each other.
        columns: `FIXED`, or the column of a sweep that multiplies the value.
    """

    values: np.ndarray
    channels: np.ndarray
    columns: np.ndarray
    transfers: Transfers

    @property
    def is_pauli_noise(self) -> np.ndarray:
        """For each operation, whether it is an error of a Pauli channel."""
        return np.asarray((self.channels != ROTATION) & (self.channels < TRANSFER))

    @property
    def has_transfers(self) -> bool:
        return bool(self.transfers.items) and bool((self.channels >= TRANSFER).any())

    @property
    def is_damped(self) -> bool:
        """Whether it has a transfer that is a channel."""
        return self.has_transfers and len(self.projectors) < (self.channels >= TRANSFER).sum()

    @property
    def steps(self) -> np.ndarray:
        """Where each rotation, channel and transfer starts, and where the last one ends."""
        is_first = np.ones(len(self.channels) + 1, bool)
        is_first[1:-1] = (self.channels[1:] != self.channels[:-1]) | (self.channels[1:] < 0)
        return np.flatnonzero(is_first)

    @property
    def projectors(self) -> np.ndarray:
        """The indices of the detectors."""
        rows = np.flatnonzero(self.channels >= TRANSFER)
        return np.asarray(rows[self.transfers.heads[self.channels[rows] & INDEX, SELECTS] == 1])


@dataclasses.dataclass(frozen=True)
class QubitCircuit(OperationTable):
    """Operations on |0…0⟩, at every point of a sweep.

    A measured bit, and a qubit before its reset, are qubits of their own. A detector is a transfer
    that lowers the trace, so expectations are then those of the runs kept, times their share.

    Attributes:
        paulis: The strings. None is the identity.
        sweep: Shape (points, columns).
        drift: A bound on the trace norm between this circuit's state and the user's. It moves an
            expectation value by at most `drift` times the observable's norm.
        trotter: The part of `drift` that product formulas cause. The rest is round-off.
    """

    paulis: PauliStrings
    values: np.ndarray
    channels: np.ndarray
    columns: np.ndarray
    sweep: np.ndarray
    drift: float
    trotter: float = 0.0
    transfers: Transfers = NO_TRANSFERS

    @property
    def is_post_selected(self) -> bool:
        return bool(self.transfers.heads[:, SELECTS].any())

    def at(self, point: int) -> "QubitCircuit":
        """One point of the sweep, with every angle fixed."""
        values = values_at(self.values, self.columns, self.sweep[point])
        columns = np.full_like(self.columns, FIXED)
        return dataclasses.replace(self, values=values, columns=columns, sweep=np.empty((1, 0)))

    def take(self, indices: np.ndarray) -> "QubitCircuit":
        """Some of the operations."""
        arrays = self.values[indices], self.channels[indices], self.columns[indices]
        paulis = self.paulis.take(indices)
        return QubitCircuit(paulis, *arrays, self.sweep, self.drift, self.trotter, self.transfers)


@dataclasses.dataclass(frozen=True)
class Product:
    """`scale` times a tensor product: the factor on `qubits[i]` is Σₐ `weights[i, a]` σₐ.

    It is Hermitian if `scale` and `weights` are real.
    """

    scale: complex
    qubits: np.ndarray
    weights: np.ndarray

    @property
    def is_complex(self) -> bool:
        return bool(self.scale.imag) or bool(self.weights.imag.any())

    @property
    def size(self) -> float:
        """The number of Pauli strings in its expansion."""
        return 2.0 ** min(np.log2(np.maximum((self.weights != 0).sum(axis=1), 1)).sum(), 1000)

    @functools.cached_property
    def norm(self) -> float:
        """The operator norm."""
        if self.is_complex:
            norms = np.linalg.norm(np.tensordot(self.weights, PAULI_MATRICES, 1), 2, axis=(1, 2))
        else:
            norms = np.abs(self.weights[:, 0]) + np.linalg.norm(self.weights[:, 1:], axis=1)
        return abs(self.scale) * float(np.prod(norms))


@dataclasses.dataclass(frozen=True)
class QubitObservable:
    """Σ `coefficients[i]` `paulis[i]` + Σ `products`, with real coefficients.

    Its value is within `slack` of the one that the user asked for.
    """

    paulis: PauliStrings
    coefficients: np.ndarray
    products: tuple[Product, ...] = ()
    slack: ErrorBound = NO_ERROR

    @classmethod
    def of_product(cls, product: Product, slack: ErrorBound = NO_ERROR) -> "QubitObservable":
        return cls(PauliStrings.from_sparse([]), np.empty(0), (product,), slack)

    @property
    def norm(self) -> float:
        """A bound on the operator norm."""
        return float(np.abs(self.coefficients).sum()) + sum(p.norm for p in self.products)

    @property
    def qubits(self) -> np.ndarray:
        """Its qubits, with repeats."""
        return np.concatenate([self.paulis.qubits, *(p.qubits for p in self.products)])

    def loosened(self, error: ErrorBound) -> "QubitObservable":
        """The same observable, with `error` added to its slack."""
        return dataclasses.replace(self, slack=self.slack + error)


def values_at(values: np.ndarray, columns: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The values of operations at one row of a sweep."""
    return values * np.concatenate((point, (1.0,)))[columns] if point.size else values


def is_turned(angles: np.ndarray) -> np.ndarray:
    """True for every angle that `snapped` does not make a Clifford, and for a few that it does."""
    quarters = np.abs(angles) * (2 / math.pi)
    return np.asarray(np.abs(quarters - np.rint(quarters)) + ANGLE_ROUNDING * quarters > SNAP / 2)


@subroutine
def snapped(angle: float) -> tuple[float, float, float]:
    """cos and sin, made exact within `SNAP` of a multiple of π/2, and the drift that causes."""
    if abs(angle) == math.pi / 2:  # Most angles are one of these two, and sines are slow.
        return 0.0, math.copysign(1.0, angle), _QUARTER_DRIFT
    if abs(angle) == math.pi:
        return -1.0, 0.0, 2 * _QUARTER_DRIFT
    cos, sin = math.cos(angle), math.sin(angle)
    if abs(sin) <= SNAP:
        return math.copysign(1.0, cos), 0.0, abs(sin) * (1 + SNAP)
    if abs(cos) <= SNAP:
        return 0.0, math.copysign(1.0, sin), abs(cos) * (1 + SNAP)
    return cos, sin, ANGLE_ROUNDING


@kernel(tiered=True, lean=True)
def fill_snapped(values: np.ndarray, channels: np.ndarray, found: np.ndarray) -> None:
    """Fill in the three rows of `snapped`. A channel's error has its probability as the sine."""
    for i in range(values.size):
        numbers = snapped(values[i]) if channels[i] < 0 else (1.0, values[i], 0.0)
        found[0, i], found[1, i], found[2, i] = numbers


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where consecutive runs of these lengths start, and where the last one ends."""
    result = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=result[1:])
    return result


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
