"""The subsets of modes whose parities make up the MMD loss."""

import numpy as np


class Subsets:
    """A subset picks one of `chances`, and then takes each mode with that chance."""

    def __init__(self, data: np.ndarray, chances: np.ndarray) -> None:
        (self.rows, self.modes), self._data, self._chances = data.shape, _words(data), chances
        self.seconds = 2e-9 * self._data.size  # Of `parities`, for one subset.
        self.mean_cube = float(np.mean((self.modes * chances + 1) ** 3))  # Of the size, roughly.

    def listed(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """These of all subsets as rows of bits, and the chance of each."""
        subsets = np.arange(start, min(stop, 2**self.modes))[:, None] >> np.arange(self.modes) & 1
        sizes, p = subsets.sum(axis=1), self._chances[:, None]
        return subsets == 1, np.mean(p**sizes * (1 - p) ** (self.modes - sizes), axis=0)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.asarray(rng.random((count, self.modes)) < rng.choice(self._chances, (count, 1)))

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
