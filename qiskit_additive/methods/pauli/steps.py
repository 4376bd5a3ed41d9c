"""A register as the list of steps that the kernels run, last operation first."""

import functools

import numpy as np

from additive_core.jit import lean_kernel, tiered
from qiskit_additive.model.bits import lowest_bit
from qiskit_additive.model.circuit import INDEX, TRANSFER
from qiskit_additive.model.transfers import RANK
from qiskit_additive.queries import Part
from qiskit_additive.reduction.register import Register

# A step is (kind, a, b).
MERGE = 0  # Add up equal terms.
ROTATE = 1  # Undo rotation a, whose pivot is b.
DAMP = 2  # Undo the noise channel of operations a up to b.
RETIRE = 3  # Take the input's expectation on qubit a.
BRANCH = 4  # Undo transfer b, whose generators are the operations from a on.
PRUNE = 5  # Remove the terms with X on b, the pivot of a transfer.


class Program:
    """The steps of a register with one real factor.

    `generators` and `terms` are rows with one more word: a hash that is linear over GF(2), so that
    the hash of a product is the XOR of the hashes. `keys[z, q]` is the hash of X or Z on qubit q.
    The last of the generators is the identity, and belongs to no operation.
    """

    def __init__(self, register: Register) -> None:
        (observable,) = register.factors
        operations = register.operations
        self.register = register
        self.norm = observable.norm
        self.coefficients = observable.plain_weights
        self.transfers = operations.transfers
        self.keys = _keys(operations.rows.shape[1])
        self.generators = self._with_hashes(operations.rows, 1)
        self.terms = self._with_hashes(observable.rows)
        steps = np.empty((1 + len(operations) + 2 * register.qubits, 3), np.int64)
        layout = operations.channels, register.pivots, register.reach, register.qubits
        self.steps = steps[: _list_steps(*layout, steps)]

    @classmethod
    def of(cls, part: Part) -> "Program":
        """The program of a sum, made once for all its points and turns."""
        return part.kept("program", lambda: cls(part.register))

    def mixed_hashes(self, step: int) -> list[int]:
        """The hashes by which two terms can differ if this step combines them."""
        kind, index, number = self.steps[step].tolist()
        if kind == BRANCH:
            rows = slice(index, index + self.transfers.heads[number, RANK])
            return list(self.generators[rows, -1][self.register.operations.spreads[rows]].tolist())
        if kind == ROTATE:
            return [int(self.generators[index, -1])]
        return self.keys[:, index].tolist() if kind == RETIRE else []

    def _with_hashes(self, rows: np.ndarray, identities: int = 0) -> np.ndarray:
        hashed = np.zeros((len(rows) + identities, rows.shape[1] + 1), np.int64)
        hashed[: len(rows), :-1] = rows
        _fill_hashes(hashed, self.keys.reshape(-1))
        return hashed


@functools.lru_cache(maxsize=16)
def _keys(words: int) -> np.ndarray:
    return np.random.SFC64(0).random_raw((2, 32 * words)).view(np.int64)


@tiered
@lean_kernel
def _fill_hashes(rows: np.ndarray, keys: np.ndarray) -> None:
    words = rows.shape[1] - 1
    for i in range(len(rows)):
        total = 0
        for w in range(words):
            word = rows[i, w]
            while word:
                total ^= keys[64 * w + lowest_bit(word)]
                word &= word - 1
        rows[i, words] = total


@tiered
@lean_kernel
def _list_steps(
    channels: np.ndarray, pivots: np.ndarray, reach: np.ndarray, qubits: int, steps: np.ndarray
) -> int:
    steps[0, 0] = steps[0, 1] = steps[0, 2] = MERGE
    count, stop = 1, channels.size
    while True:
        while qubits > reach[stop]:
            qubits -= 1
            steps[count, 0], steps[count, 1], steps[count, 2] = RETIRE, qubits, 0
            count += 1
        if not stop:
            return count
        first = stop - 1
        while first and 0 <= channels[first] == channels[first - 1]:
            first -= 1
        if channels[first] < 0:
            steps[count, 0], steps[count, 1], steps[count, 2] = ROTATE, first, pivots[first]
        elif channels[first] < TRANSFER:
            steps[count, 0], steps[count, 1], steps[count, 2] = DAMP, first, stop
        else:
            steps[count, 0], steps[count, 1] = BRANCH, first
            steps[count, 2] = channels[first] & INDEX
            for i in range(first, stop):
                if pivots[i] >= 0:
                    count += 1
                    steps[count, 0], steps[count, 1], steps[count, 2] = PRUNE, 0, pivots[i]
        count += 1
        stop = first
