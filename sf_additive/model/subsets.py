"""The subsets of modes whose parities make up the MMD loss."""

from collections.abc import Sequence

import numpy as np

from additive_core import costs


class Subsets:
    """A subset picks one of `chances`, and then takes each of `modes` with that chance.

    Attributes:
        seconds: The rough time of `parities` for one subset.
        mean_cube: Roughly that of the size of a subset.
    """

    def __init__(self, modes: Sequence[int], data: np.ndarray, chances: np.ndarray) -> None:
        self.modes, self._data, self._chances = np.array(modes, np.intp), _words(data), chances
        self.rows, self.size = data.shape
        self.seconds = costs.seconds(elements=self._data.size)
        self.mean_cube = float(np.mean((self.size * chances + 1) ** 3))

    def listed(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """These of all subsets as rows of bits, and the chance of each."""
        subsets = np.arange(start, min(stop, 2**self.size))[:, None] >> np.arange(self.size) & 1
        sizes, p = subsets.sum(axis=1), self._chances[:, None]
        return subsets == 1, np.mean(p**sizes * (1 - p) ** (self.size - sizes), axis=0)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.asarray(rng.random((count, self.size)) < rng.choice(self._chances, (count, 1)))

    def parities(self, subsets: np.ndarray) -> np.ndarray:
        """The mean parity of the data on each."""
        shared = np.bitwise_xor.reduce(_words(subsets)[:, None] & self._data, axis=2)
        odd = np.count_nonzero(np.bitwise_count(shared) & 1, axis=1) / len(self._data)
        return np.asarray(1 - 2 * odd)


def unbiased_squares(gaps: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over the rows of an estimate of their squared mean, and its slope by each entry.

    Each entry meets only the others of its row, so that the square has no bias.
    """
    block = gaps.shape[1]
    others = (gaps.sum(axis=1, keepdims=True) - gaps) / (block * (block - 1))
    return float(np.sum(gaps * others)), 2 * others


def _words(bits: np.ndarray) -> np.ndarray:
    """Each row of bits in 64-bit words."""
    packed = np.packbits(bits, axis=1)
    return np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view(np.uint64)
