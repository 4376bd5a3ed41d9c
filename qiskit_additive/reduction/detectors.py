"""An order for circuits with many detectors, each of which doubles the terms."""

import numpy as np

from additive_core.jit import lean_kernel
from qiskit_additive.model.bits import anticommutes, list_words
from qiskit_additive.model.circuit import TRANSFER
from qiskit_additive.reduction.frame import Operations

# Up to this many cost less than giving up the order in which qubits retire early.
FEW_DETECTORS = 3
# How many operations a channel may pass, which keeps the time linear.
WINDOW = 2**10


def noise_last_order(operations: Operations) -> np.ndarray:
    """A time order of the same circuit, with each Pauli channel as late as it can be.

    Pauli channels commute with each other. Going back in time, each is then undone before the
    detectors that it does not flip, and terms merge once no noise is left to tell them apart.
    """
    channels = operations.channels
    barriers = np.flatnonzero((channels < 0) | (channels >= TRANSFER))
    places = np.arange(len(channels))
    words = np.empty(operations.rows.shape[1], np.int64)
    _find_places(operations.rows, channels, np.append(barriers, len(channels)), words, places)
    return np.argsort(places, kind="stable")


@lean_kernel
def _find_places(
    rows: np.ndarray,
    channels: np.ndarray,
    barriers: np.ndarray,
    words: np.ndarray,
    places: np.ndarray,
) -> None:
    """For each error, the operation that its channel must stay before."""
    first = passed = 0
    while first < len(rows):
        if first == barriers[passed]:
            first, passed = first + 1, passed + 1
            continue
        stop, limit = first, min(passed + WINDOW, barriers.size - 1)
        while stop < len(rows) and channels[stop] == channels[first]:
            count = list_words(rows, stop, words)
            for index in range(passed, limit):
                if anticommutes(rows, stop, words, count, rows, barriers[index]):
                    limit = index
                    break
            stop += 1
        place = barriers[limit]
        while place < len(rows) and TRANSFER <= channels[place] == channels[place - 1]:
            place -= 1
        for i in range(first, stop):
            places[i] = place
        first = stop
