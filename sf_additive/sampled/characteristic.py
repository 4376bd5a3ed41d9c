"""Theorem 1: Tr[ρ ⊗Oⱼ] = ∫ χ_ρ(β) ∏ Tr[Oⱼ D(−βⱼ)] d²β/π, with each βⱼ drawn by its operator."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.samplers import Sampler, Spread, TableSampler
from sf_additive.optics.kernels.products import multiply_all, unit_product
from sf_additive.optics.operators.factors import FockOperator
from sf_additive.optics.reduced import Reduced
from sf_additive.planning.route import size_of
from sf_additive.sampled.envelope import envelope_of, has_envelope
from sf_additive.sampled.tables import outer_seconds, outer_sum


class CharacteristicSampler(Sampler):
    """The second moment is at most Tr[ρ²] ∏ ‖Oⱼ‖², with a little more for each envelope."""

    name = "characteristic"

    def __init__(self, reduced: Reduced, operators: Sequence[FockOperator]) -> None:
        self._reduced = reduced
        self.shape = tuple(n for operator in operators for n in operator.shape)
        if not all(map(has_envelope, operators)):  # Nothing is proven, so no budget admits it.
            self.second_moment, self.bias, self.seconds = math.inf, math.inf, reduced.seconds
            return
        self._envelopes = envelopes = [envelope_of(operator) for operator in operators]
        log_moment = sum(math.log(e.second_moment) for e in envelopes) + reduced.log_purity
        self.second_moment = math.exp(log_moment) if log_moment < 700 else math.inf
        relative = sum(e.distance / math.sqrt(e.second_moment) for e in envelopes)
        relative += 16 * reduced.characteristic_rounding
        self.bias = math.expm1(min(relative, 700)) * math.sqrt(self.second_moment)
        self.seconds = reduced.seconds + sum(e.seconds for e in envelopes)
        self.setup_seconds = 2e-5 * (len(operators) + len(reduced.inputs.groups) + 2)
        if self.shape:
            self.seconds += outer_seconds([operator.count for operator in operators])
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


def characteristic_sampler(reduced: Reduced, operators: Sequence[FockOperator]) -> Sampler:
    """The sampler of ⊗ `operators`, one for each mode of `reduced`."""
    is_table = any(operator.shape for operator in operators)
    return (CharacteristicTableSampler if is_table else CharacteristicSampler)(reduced, operators)
