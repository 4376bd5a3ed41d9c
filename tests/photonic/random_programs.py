"""Small random programs over all supported operations, faint enough for the `fock` backend."""

import numpy as np
from scipy.stats import unitary_group
from strawberryfields import ops
from thewalrus import symplectic


class Draws:
    def __init__(self, seed, modes, cutoff=None):
        self.rng, self.modes, self.cutoff = np.random.default_rng(seed), modes, cutoff
        self.squeezing = 0.12 if cutoff else 0.3

    def angle(self):
        return self.rng.uniform(-np.pi, np.pi)

    def size(self, largest):
        return largest * self.rng.uniform(0.4, 1) * self.rng.choice([-1, 1])

    def pick(self, makers):
        op = makers[self.rng.integers(len(makers))]()
        if isinstance(op, ops.Gate) and not isinstance(op, ops.Ggate) and self.rng.random() < 0.3:
            op = op.H
        return op

    def unitary(self):
        return unitary_group.rvs(2, random_state=self.rng)

    def symplectic(self):
        squeezers = symplectic.squeezing([self.size(self.squeezing), self.size(self.squeezing)])
        mixers = [symplectic.interferometer(self.unitary()) for _ in range(2)]
        return mixers[0] @ squeezers @ mixers[1]

    def ket(self, modes=1):
        shape = (3,) * modes
        ket = self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)
        return np.pad(ket / np.linalg.norm(ket), (0, self.cutoff - 3))

    def density_matrix(self):
        first, second = self.ket(), self.ket()
        return 0.7 * np.outer(first, first.conj()) + 0.3 * np.outer(second, second.conj())

    def gaussian_input(self):
        r = 2 * self.squeezing
        return self.pick(
            [
                ops.Vacuum,
                lambda: ops.Coherent(self.size(0.7), self.angle()),
                lambda: ops.Squeezed(self.size(r), self.angle()),
                lambda: ops.DisplacedSqueezed(0.5, self.angle(), self.size(r), self.angle()),
                lambda: ops.Thermal(0.15),
            ]
        )

    def other_input(self):
        return self.pick(
            [
                lambda: ops.Fock(int(self.rng.integers(1, 3))),
                lambda: ops.Fock(1),
                lambda: ops.Catstate(self.size(1.0), self.angle(), self.rng.choice([0, 1, 0.3])),
                lambda: ops.Ket(self.ket()),
                lambda: ops.DensityMatrix(self.density_matrix()),
                lambda: ops.GKP([self.angle(), self.angle()], epsilon=0.9),
            ]
        )

    def pair_input(self):
        matrix = self.symplectic()
        covariance = matrix @ np.diag(np.tile(self.rng.choice([1, 1.2], 2), 2)) @ matrix.T
        makers = [lambda: ops.Gaussian(covariance, 0.4 * self.rng.normal(size=4))]
        return self.pick(makers + [lambda: ops.Ket(self.ket(2))] * bool(self.cutoff))

    def one_mode_gate(self, passive):
        makers = [
            lambda: ops.Rgate(self.angle()),
            ops.Fouriergate,
            lambda: ops.Dgate(self.size(0.3), self.angle()),
            lambda: ops.Xgate(self.size(0.5)),
            lambda: ops.Zgate(self.size(0.5)),
            lambda: ops.LossChannel(self.rng.uniform(0.5, 1)),
        ]
        if not self.cutoff:  # The `fock` backend would need one more mode for the bath.
            makers.append(lambda: ops.ThermalLossChannel(0.8, 0.4))
        if not passive:
            makers.append(lambda: ops.Sgate(self.size(self.squeezing), self.angle()))
            makers.append(lambda: ops.Pgate(self.size(2 * self.squeezing)))
        return self.pick(makers)

    def two_mode_gate(self, passive):
        makers = [
            lambda: ops.BSgate(self.angle(), self.angle()),
            lambda: ops.MZgate(self.rng.choice([0, self.angle()]), self.angle()),
            lambda: ops.sMZgate(self.angle(), self.angle()),
            lambda: ops.Interferometer(self.unitary()),
            lambda: ops.PassiveChannel(self.unitary() @ np.diag([0.9, 0.7]) @ self.unitary()),
        ]
        graph = self.rng.normal(size=(2, 2))
        if not passive:
            makers += [
                lambda: ops.S2gate(self.size(self.squeezing), self.angle()),
                lambda: ops.CXgate(self.size(2 * self.squeezing)),
                lambda: ops.CZgate(self.size(2 * self.squeezing)),
                lambda: ops.GaussianTransform(self.symplectic()),
                lambda: ops.Ggate(self.symplectic(), 0.3 * self.rng.normal(size=4)),
                lambda: ops.GraphEmbed(graph + graph.T, self.squeezing**2 / 2),
                lambda: ops.BipartiteGraphEmbed(graph[:1, :1], self.squeezing**2, edges=True),
            ]
        return self.pick(makers)

    def edge_gates(self):
        makers = [lambda: ops.Kgate(self.angle()), lambda: ops.Vgate(self.size(0.03))]
        chosen = [m for m in range(self.modes) if self.cutoff and self.rng.random() < 0.25]
        return [(self.pick(makers), [mode]) for mode in chosen]

    def pair(self):
        return self.rng.choice(self.modes, 2, replace=False).tolist()

    def one_mode_layer(self, passive):
        chosen = [mode for mode in range(self.modes) if self.rng.random() < 0.5]
        return [(self.one_mode_gate(passive), [mode]) for mode in chosen]

    def program(self):
        """With a cutoff it has non-Gaussian parts, at the edges of the circuit."""
        passive = self.rng.random() < 0.5
        steps = [(self.gaussian_input(), [mode]) for mode in range(self.modes)]
        if self.cutoff:
            steps += [(self.other_input(), [m]) for m in self.pair()[: self.rng.integers(1, 3)]]
        if self.rng.random() < 0.2:
            steps.append((self.pair_input(), sorted(self.pair())))
        else:
            steps += self.one_mode_layer(False) + self.edge_gates()
        for _ in range(self.modes):
            steps += [(self.two_mode_gate(passive), self.pair()), *self.one_mode_layer(passive)]
        if self.rng.random() < 0.1:
            steps.append((self.gaussian_input(), [0]))
        return steps + self.edge_gates()[:1] + self.one_mode_layer(passive)
