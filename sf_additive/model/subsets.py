"""The subsets of modes whose parities make up the MMD loss."""

import numpy as np

from additive_core import costs


class Subsets:
    """A subset picks one of `chances`, and then takes each mode with that chance.

    Attributes:
        seconds: The rough time of `parities` for one subset.
        mean_cube: Roughly that of the size of a subset.
    """

    def __init__(self, data: np.ndarray, chances: np.ndarray) -> None:
        self.size, self._data, self._chances = data.shape[1], _words(data), chances
        self.seconds = costs.seconds(elements=self._data.size)
        self.mean_cube = float(np.mean((self.size * chances + 1) ** 3))

    def listed(self, indices: range) -> tuple[np.ndarray, np.ndarray]:
        """These of all subsets as rows of bits, and the chance of each."""
        subsets = np.array(indices)[:, None] >> np.arange(self.size) & 1
        sizes, p = subsets.sum(axis=1), self._chances[:, None]
        return subsets == 1, np.mean(p**sizes * (1 - p) ** (self.size - sizes), axis=0)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.asarray(rng.random((count, self.size)) < rng.choice(self._chances, (count, 1)))

    def parities(self, subsets: np.ndarray) -> np.ndarray:
        """The mean parity of the data on each."""
        shared = np.bitwise_xor.reduce(_words(subsets)[:, None] & self._data, axis=2)
        odd = np.count_nonzero(np.bitwise_count(shared) & 1, axis=1) / len(self._data)
        return np.asarray(1 - 2 * odd)


def _words(bits: np.ndarray) -> np.ndarray:
    """Each row of bits in 64-bit words."""
    packed = np.packbits(bits, axis=1)
    return np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view(np.uint64)
