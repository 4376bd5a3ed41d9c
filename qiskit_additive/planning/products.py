"""The products of an observable that are too large to expand at once, such as wide projectors."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.options import Options
from additive_core.routes import Chooser, Exact, Offer, Route, Sampled, Stage
from additive_core.sampling.samplers import Sampler, SumSampler
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.model.circuit import Product
from qiskit_additive.queries import (
    SMALL_PRODUCT,
    Part,
    Pub,
    ReducedExpectation,
    SampledSum,
    expandable_strings,
)
from qiskit_additive.reduction.ends import absorb_trailing
from qiskit_additive.reduction.frame import Frame

# A product is expanded only to avoid sampling for this long: its terms may yet blow up.
SAMPLING_SECONDS = 10.0


class SharedStream(Route[SampledSum]):
    """Several products from one stream of samples, so that they share epsilon and delta."""

    name, serves, stage = "shared stream", SampledSum, Stage.SAMPLED

    def offers(self, query: SampledSum, options: Options) -> Iterator[Offer]:
        if len(query.samplers) == 1:
            yield Sampled(query.samplers[0])
        else:
            yield Sampled(SumSampler([(1, each) for each in query.samplers], query.is_complex))


def product_queries(
    chooser: Chooser, pub: Pub, point: int, products: list[Product], options: Options
) -> tuple[list[ReducedExpectation | SampledSum], ErrorBound]:
    """Each is expanded, or stays for an exact method, or joins one stream of samples.

    They first take in the last one-qubit gates. The error is what that adds to the slack.
    """
    body, absorbed = absorb_trailing(pub.circuit.at(point), products)
    frame = Frame(body, np.concatenate([product.qubits for product in absorbed]))
    queries: list[ReducedExpectation | SampledSum] = []
    expansions: list[PauliSum] = []
    sampled: list[tuple[Sampler, float]] = []
    slack, strings = NO_ERROR, expandable_strings(pub, options)
    for original, product in zip(products, absorbed, strict=True):
        # The drift is relative to the norm before lone qubits became numbers.
        slack += ErrorBound(round_off=frame.drift * max(original.norm - product.norm, 0))
        if options.method == "sample" or product.size > max(min(SMALL_PRODUCT, strings), 1):
            query = ReducedExpectation(Part(frame, frame.factors(product), product.norm, False))
            choice = chooser.choose(query, options)
            if isinstance(offer := choice.planned, Exact):
                queries.append(query)
                continue
            if product.size > strings or (offer and offer.seconds <= SAMPLING_SECONDS):
                if options.method == "exact" or choice.sampler is None:
                    queries.append(query)  # A method on the whole circuit may yet answer.
                else:
                    sampled.append((choice.sampler, product.norm))
                continue
        expansions.append(frame.expanded(product))
        strings -= product.size
    if sampled:
        samplers, norms = zip(*sampled, strict=True)
        queries.insert(0, SampledSum(samplers, math.fsum(norms)))
    sums = Part.real_sums(frame, expansions) if expansions else []
    return queries + [ReducedExpectation(part, threshold=pub.threshold) for part in sums], slack
