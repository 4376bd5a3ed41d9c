"""A network at given arguments: its matrices, their derivatives and bounds on both."""

import functools
import math

import numpy as np

from sf_additive.model.derivatives.affine.network import Network
from sf_additive.model.derivatives.affine.sweeps import spread
from sf_additive.model.derivatives.cores import Core, Cumulants, free_core


class Channel:
    """A network at given arguments. A *move* is one argument of one gate.

    Attributes:
        matrices: G for each gate.
        shifts, noise, heat: For each tap s, N and the classical part of N. Cores are left out.
        slots, gate_of: The argument and the gate of each move.
        tap_of: Its tap, or −1.
        by_matrix, by_shift, by_heat: For each move, the derivatives of those.
        gain: A bound on the squared norm of any product of the gates.
    """

    def __init__(self, network: Network, arguments: np.ndarray) -> None:
        self.network, self.arguments, taps = network, arguments, network.taps
        self.cores = [s if isinstance(s, Core) else free_core(s, arguments) for s in network.states]
        self.core_slots = np.array([slot for core in self.cores for slot in core.slots], np.intp)
        self.matrices, shifts = network.matrices.copy(), network.shifts.copy()
        heat = np.multiply.outer(network.heat, np.eye(2))
        none = np.zeros(0, np.intp)
        moves = [(none, none, np.zeros((0, 4, 4)), np.zeros((0, 2)), np.zeros((0, 2, 2)))]
        for batch in network.free:
            forms, at, is_free = batch.affine(arguments), batch.positions, batch.slots >= 0
            self.matrices[at], shifts[at], heat[at] = (form[0] for form in forms)
            by_matrix, by_shift, by_heat = (form[1:][is_free] for form in forms)
            gate_of = np.broadcast_to(at, is_free.shape)[is_free]
            moves.append((batch.slots[is_free], gate_of, by_matrix, by_shift, by_heat))
        joined = map(np.concatenate, zip(*moves, strict=True))
        self.slots, self.gate_of, self.by_matrix, self.by_shift, self.by_heat = joined
        self.shifts, self.heat, tapped = shifts[taps], heat[taps], self.matrices[taps]
        self._is_active = (network.layers[taps] > 0)[:, None, None]
        self.noise = (tapped @ tapped.swapaxes(1, 2) - np.eye(4)) * self._is_active
        self.noise[:, :2, :2] += self.heat
        widest = np.ones(network.layers.max(initial=0) + 1)
        np.maximum.at(widest, network.layers[taps], np.linalg.norm(tapped, 2, axis=(1, 2)) ** 2)
        self.gain = float(np.exp(min(np.log(widest).sum(), 300)))
        # The moves of taps, each with its tap and its derivative of N.
        keeps = network.keeps[self.gate_of]
        self.tap_of = np.where(keeps < taps.size, keeps, -1)
        self._tapped = np.flatnonzero(self.tap_of >= 0)
        self._tap_of = keeps[self._tapped]
        half = self.by_matrix[self._tapped] @ tapped[self._tap_of].swapaxes(1, 2)
        self._by_noise = (half + half.swapaxes(1, 2)) * self._is_active[self._tap_of]
        self._by_noise[:, :2, :2] += self.by_heat[self._tapped]

    @functools.cached_property
    def cumulants(self) -> Cumulants:
        """Those of the cores, up to the fourth."""
        return Cumulants(self.cores, 4)

    @functools.cached_property
    def core_energy(self) -> float:
        """A bound on the mean square of any quadrature of a core."""
        sizes = np.abs(self.cumulants.tensor(2)).sum(axis=(1, 2))
        return 1 + float((sizes + np.sum(self.cumulants.tensor(1) ** 2, axis=1)).max(initial=0.0))

    @functools.cached_property
    def reach(self) -> float:
        """A bound on the variance plus the mean of any quadrature at any depth."""
        noise = [b.matrix for blocks in self.network.blocks.values() for b in blocks if b.is_noise]
        heat = float(np.abs(self.heat).sum() + sum(each.trace() for each in noise))
        mean = np.linalg.norm(self.cumulants.tensor(1)) + np.linalg.norm(self.shifts, axis=1).sum()
        return self.gain * (self.core_energy + heat) + math.sqrt(self.gain) * float(mean)

    @property
    def error(self) -> float:
        """A bound on the norm of the error of any product of the gates."""
        return float(self.network.error * self.gain)

    @functools.cached_property
    def strengths(self) -> np.ndarray:
        """For each argument, a bound on the derivatives of its gates and of its state."""
        sizes = np.linalg.norm(self.by_matrix, axis=(1, 2)) + np.linalg.norm(self.by_shift, axis=1)
        sizes[self._tapped] += np.linalg.norm(self._by_noise, axis=(1, 2))
        return np.asarray(self.by_argument(sizes) + self.core_speeds)

    def by_argument(self, by_move: np.ndarray) -> np.ndarray:
        """The sum over the moves of each argument."""
        return np.bincount(self.slots, by_move, self.arguments.size).astype(float)

    @property
    def core_speeds(self) -> np.ndarray:
        """For each argument of a core, the norm of its tangent."""
        values = np.concatenate([np.zeros(0), *(core.speeds for core in self.cores)])
        return np.bincount(self.core_slots, values, self.arguments.size).astype(float)

    def through_taps(self, by_shifts: np.ndarray, by_noise: np.ndarray | None = None) -> np.ndarray:
        """Derivatives by the arguments, from those by each tap's s and N."""
        slopes = np.sum(by_shifts[self._tap_of] * self.by_shift[self._tapped], axis=1)
        if by_noise is not None:
            slopes += np.sum(by_noise[self._tap_of] * self._by_noise, axis=(1, 2))
        return np.bincount(self.slots[self._tapped], slopes, self.arguments.size).astype(float)

    def local_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of each gate's four quadratures, just after it."""
        network, count = self.network, len(self.cores)
        added = np.zeros((len(self.noise), 4, 5))
        added[..., :4], added[:, :2, 4] = self.noise, self.shifts
        added[:count, :2, :2], added[:count, :2, 4] = map(self.cumulants.tensor, (2, 1))
        size = 2 * network.modes + 2
        moments, local = np.zeros((size, size + 1)), np.empty((len(self.matrices), 4, 5))
        for span in network.spans:
            for block in network.blocks.get(span.start, ()):
                if block.is_noise:
                    moments[np.ix_(block.rows, block.rows)] += block.matrix
                else:
                    moments[block.rows] = block.matrix @ moments[block.rows]
                    moments[:, block.rows] = moments[:, block.rows] @ block.matrix.T
            spread(moments, *self.gates(span), added, local[span])
        return local[..., 4], local[..., :4] + np.eye(4)

    def gates(self, span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.network.pairs[span], self.matrices[span], self.network.keeps[span]
