"""Theorem 1: Tr[ρ ⊗Oⱼ] = ∫ χ_ρ(β) ∏ Tr[Oⱼ D(−βⱼ)] d²β/π, with each βⱼ drawn by its operator."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.samplers import Sampler, Spread, TableSampler
from sf_additive.estimators.envelope import envelope_of, has_envelope
from sf_additive.estimators.route import size_of
from sf_additive.estimators.tables import outer_seconds, outer_sum
from sf_additive.optics.factors import Probe
from sf_additive.optics.products import multiply_all, unit_product
from sf_additive.optics.reduced import Reduced


class CharacteristicSampler(Sampler):
    """The second moment is at most Tr[ρ²] ∏ ‖Oⱼ‖², with a little more for each envelope."""

    name = "characteristic"

    def __init__(self, reduced: Reduced, probes: Sequence[Probe]) -> None:
        self._reduced = reduced
        self.shape = tuple(n for probe in probes for n in probe.shape)
        if not all(map(has_envelope, probes)):  # Nothing is proven, so no budget admits it.
            self.second_moment, self.bias, self.seconds = math.inf, math.inf, reduced.seconds
            return
        self._envelopes = envelopes = [envelope_of(probe) for probe in probes]
        log_moment = sum(math.log(e.second_moment) for e in envelopes) + reduced.log_purity
        self.second_moment = math.exp(log_moment) if log_moment < 700 else math.inf
        relative = sum(e.distance / math.sqrt(e.second_moment) for e in envelopes)
        relative += 16 * reduced.characteristic_rounding
        self.bias = math.expm1(min(relative, 700)) * math.sqrt(self.second_moment)
        self.seconds = reduced.seconds + sum(e.seconds for e in envelopes)
        self.setup_seconds = 2e-5 * (len(probes) + len(reduced.state.groups) + 2)
        if self.shape:
            self.seconds += outer_seconds([probe.count for probe in probes])
            self.setup_seconds += 3e-9 * size_of(self.shape)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._draw(rng, count)[0]

    def _draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        beta = np.empty((2 * len(self._envelopes), count))
        product = unit_product(count)
        tables = []
        for mode, envelope in enumerate(self._envelopes):
            weights, entries = envelope.draw(rng, beta[2 * mode : 2 * mode + 2])
            multiply_all(product, weights.astype(complex, copy=False))
            if entries is not None:
                tables.append(entries)
        return self._reduced.characteristic(beta, product), tables


class CharacteristicTableSampler(CharacteristicSampler, TableSampler):
    """One set of draws for a whole table."""

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        weights, tables = self._draw(rng, count)
        return weights, lambda w: outer_sum(w, tables).reshape(self.shape)


def characteristic_sampler(reduced: Reduced, probes: Sequence[Probe]) -> Sampler:
    """The sampler of ⊗ `probes`, one for each wire of `reduced`."""
    is_table = any(probe.shape for probe in probes)
    return (CharacteristicTableSampler if is_table else CharacteristicSampler)(reduced, probes)
