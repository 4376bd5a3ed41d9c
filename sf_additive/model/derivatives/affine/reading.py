"""The moments of some output modes, and their derivatives by the arguments."""

import functools
from collections.abc import Sequence

import numpy as np

from sf_additive.model.derivatives.affine.channel import Channel
from sf_additive.model.derivatives.affine.sweeps import backward, forward
from sf_additive.model.kernels.products import quadrature_rows


class Reading:
    """Some output modes of a channel, and the way back from their moments to the arguments.

    *Sums* are a real array with a row for each entry of a quantity. `parts` names its columns.

    Attributes:
        taps: Z, of shape (taps, 4, 2·modes).
        mean: That of these modes, with the vacuum in place of the cores.
        covariance: The same, in normal order.
    """

    def __init__(self, channel: Channel, modes: Sequence[int]) -> None:
        self.channel, self.modes, network = channel, list(modes), channel.network
        self.width = width = 2 * len(modes)
        self._first = light = np.zeros((2 * network.modes + 2, width))
        light[quadrature_rows(self.modes), np.arange(width)] = 1.0
        self._kept = np.empty((network.keeps.max(initial=-1) + 1, 4, width))
        self._left: dict[int, list[np.ndarray]] = {}  # The rows that leave each block.
        for span in network.spans[::-1]:
            backward(light, *channel.gates(span), self._kept)
            left = self._left.setdefault(span.start, [])
            for block in network.blocks.get(span.start, [])[::-1]:
                left.insert(0, light[block.rows])
                if not block.is_noise:
                    light[block.rows] = block.matrix.T @ left[0]
        self.taps = self._kept[: network.taps.size]
        self.mean = np.einsum("ta,taw->w", channel.shifts, self.taps[:, :2])
        self._lengths = [1, width, width**2, len(self.taps) * 2 * width, channel.arguments.size]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        total = np.tensordot(self.taps, self.channel.noise @ self.taps, ((0, 1), (0, 1)))
        for start, blocks in self.channel.network.blocks.items():
            for block, rows in zip(blocks, self._left[start], strict=True):
                if block.is_noise:
                    total += rows.T @ block.matrix @ rows
        return np.asarray(total + total.T) / 2

    @functools.cached_property
    def widest(self) -> float:
        """A bound on the largest variance, with the vacuum in place of the cores."""
        return min(1 + float(np.abs(self.covariance).sum(axis=1).max()), self.channel.reach)

    @property
    def length(self) -> int:
        """The columns of sums."""
        return sum(self._lengths)

    def parts(self, sums: np.ndarray) -> list[np.ndarray]:
        """Views of the value, and of its derivatives by `mean`, by `covariance`, by the first two
        rows of `taps`, and straight by the arguments."""
        width, ends = self.width, np.cumsum(self._lengths)
        shapes = [(), (width,), (width, width), (len(self.taps), 2, width), (self._lengths[-1],)]
        parts = zip(np.split(sums, ends[:-1], axis=-1), shapes, strict=True)
        return [part.reshape((*sums.shape[:-1], *shape)) for part, shape in parts]

    def pull_back(self, sums: np.ndarray) -> np.ndarray:
        """For each row, the derivative by each argument."""
        channel, network = self.channel, self.channel.network
        around, out = np.empty_like(channel.matrices), np.empty((len(sums), self._lengths[-1]))
        for row, own in zip(out, sums, strict=True):
            _, by_mean, by_covariance, by_taps, direct = self.parts(own)
            by_covariance = (by_covariance + by_covariance.T) / 2
            weighed = np.zeros_like(self.taps)
            if by_covariance.any():
                weighed = np.tensordot(self.taps, by_covariance, 1)
            added = 2 * channel.noise @ weighed
            added[:, :2] += by_taps + channel.shifts[..., None] * by_mean
            light, slopes = self._first.copy(), np.zeros_like(self._first)
            for span in network.spans:
                blocks = network.blocks.get(span.start, ())
                for block, rows in zip(blocks, self._left[span.start], strict=True):
                    light[block.rows] = rows
                    if block.is_noise:
                        slopes[block.rows] += 2 * block.matrix @ rows @ by_covariance
                    else:
                        slopes[block.rows] = block.matrix @ slopes[block.rows]
                forward(light, slopes, *channel.gates(span), self._kept, added, around[span])
            by_move = np.einsum("sab,sab->s", around[channel.gate_of], channel.by_matrix)
            by_noise = weighed @ self.taps.swapaxes(1, 2)
            row[:] = direct + channel.by_argument(by_move)
            row += channel.through_taps(self.taps[:, :2] @ by_mean, by_noise)
        return out

    @property
    def seconds(self) -> float:
        """The rough time of one row of `pull_back`."""
        network, width = self.channel.network, self.width
        dense = sum(b.matrix.size for blocks in network.blocks.values() for b in blocks)
        dense += 4 * len(self.taps) * width
        return 1e-4 + len(network.pairs) * (2e-7 + 8e-9 * width) + 1e-10 * dense * width
