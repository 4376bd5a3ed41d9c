"""Samplers with known means."""

import numpy as np

from additive_core.sampling.samplers import Sampler, TableSampler


class Spike(Sampler):
    """Rarely huge and otherwise zero, with the second moment at its bound of 1."""

    name = "spike"
    second_moment = 1.0
    seconds = 1e-7

    def __init__(self, mean):
        self.mean = mean
        self.is_complex = isinstance(mean, complex)

    def draw(self, rng, count):
        chance = abs(self.mean) ** 2
        return (rng.random(count) < chance) * (self.mean / chance)


class Coin(Sampler):
    """±phase, which is bounded."""

    name = "coin"
    second_moment = bound = 1.0
    seconds = 1e-6

    def __init__(self, heads, phase=1.0):
        self.heads, self.phase = heads, phase
        self.mean = (2 * heads - 1) * phase
        self.is_complex = isinstance(phase, complex)

    def draw(self, rng, count):
        return np.where(rng.random(count) < self.heads, self.phase, -self.phase)


class Die(TableSampler):
    name = "die"
    second_moment = bound = 1.0
    seconds = 1e-7
    mean = np.array([0.5, 0.3, 0.2])
    shape = (3,)

    def draw_table(self, rng, count):
        faces = rng.choice(3, count, p=self.mean)
        return np.ones(count), lambda weights: np.bincount(faces, weights, 3)
