"""Theorem 1: Tr[ρ ⊗Oⱼ] = ∫ χ_ρ(β) ∏ Tr[Oⱼ D(−βⱼ)] d²β/π, with each βⱼ drawn by its operator."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Sampled, Stage, route
from additive_core.sampling.samplers import Spread, TableSampler
from sf_additive.methods.phase_space.envelope import envelope_of, has_envelope
from sf_additive.model.kernels.products import multiply_all, unit_product
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.operators.factors import FockOperator
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import TRUNCATION_SHARE

# Beyond this many levels, an envelope takes longer to build than the counts take to sample.
_LARGEST_ENVELOPE = 64


@route("characteristic", Expectation, Stage.SAMPLED)
def sampled_characteristic(query: Expectation, options: Options) -> Iterator[Sampled]:
    """Any operators on a few modes, behind any Gaussian channel."""
    # Φⁿ has a large Frobenius norm, and the counts of Fock states have bounded samples.
    is_poor = query.reduced.is_phase_free or any(ladder.phi for ladder in query.ladders)
    is_poor = is_poor or any(matrix.size > _LARGEST_ENVELOPE for matrix in query.matrices)
    if is_poor and not query.sampling_obstacle:
        raise Declined("Sampling the photon counts is cheaper.")
    query.check_absolute(options.epsilon)
    operators, cut = query.as_matrices(TRUNCATION_SHARE * options.epsilon)
    if not all(map(has_envelope, operators)):
        raise Declined("The operators span too many Fock levels to be sampled.", True)
    yield Sampled(CharacteristicSampler(query.reduced, operators).with_bias(cut))


class CharacteristicSampler(TableSampler):
    """The second moment is at most Tr[ρ²] ∏ ‖Oⱼ‖², with a little more for each envelope."""

    name = "characteristic"

    def __init__(self, reduced: Reduced, operators: Sequence[FockOperator]) -> None:
        self._reduced = reduced
        self.shape = tuple(n for operator in operators for n in operator.shape)
        self._envelopes = envelopes = [envelope_of(operator) for operator in operators]
        log_moment = sum(math.log(e.second_moment) for e in envelopes) + reduced.log_purity
        self.second_moment = math.exp(log_moment) if log_moment < 700 else math.inf
        relative = ErrorBound(
            truncation=sum(e.distance / math.sqrt(e.second_moment) for e in envelopes),
            round_off=16 * reduced.characteristic_rounding,
        )
        compounded = math.expm1(min(relative.total, 700))
        self.bias = relative.scaled_to(compounded * math.sqrt(self.second_moment))
        self.seconds = reduced.seconds + sum(e.seconds for e in envelopes)
        self.setup_seconds = costs.seconds(
            calls=10 * (len(operators) + len(reduced.inputs.groups) + 2)
        )
        if self.shape:
            self.seconds += outer_seconds([operator.count for operator in operators])
            self.setup_seconds += costs.seconds(elements=1.5 * costs.size_of(self.shape))

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        beta = np.empty((2 * len(self._envelopes), count))
        product = unit_product(count)
        tables = []
        for mode, envelope in enumerate(self._envelopes):
            weights, entries = envelope.draw(rng, beta[2 * mode : 2 * mode + 2])
            multiply_all(product, weights.astype(complex, copy=False))
            if entries is not None:
                tables.append(entries)
        values = self._reduced.characteristic(beta, product)
        return values, lambda weights: outer_sum(weights, tables).reshape(self.shape)
