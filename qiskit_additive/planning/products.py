"""The products of an observable that are too large to expand at once, such as wide projectors."""

import math

import numpy as np

from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound
from additive_core.routes import Exact
from additive_core.routes.chooser import Chooser
from qiskit_additive.model.circuit import Product
from qiskit_additive.queries import SMALL_PRODUCT, Part, Pub, ReducedExpectation, expandable_strings
from qiskit_additive.reduction.ends import absorb_trailing
from qiskit_additive.reduction.frame import Frame

# A product is expanded only to avoid sampling for this long: its terms may yet blow up.
SAMPLING_SECONDS = 10.0


def product_parts(
    chooser: Chooser, pub: Pub, point: int, products: list[Product], options: Options
) -> tuple[list[Part], ErrorBound]:
    """Each is expanded, or stays for an exact method, or joins one stream of samples.

    They first take in the last one-qubit gates. The error is what that adds to the slack.
    """
    body, absorbed = absorb_trailing(pub.circuit.at(point), products)
    frame = Frame(body, np.concatenate([product.qubits for product in absorbed]))
    parts, expansions, sampled = list[Part](), [], list[Part]()
    slack, strings = NO_ERROR, expandable_strings(pub, options)
    for original, product in zip(products, absorbed, strict=True):
        # The drift is relative to the norm before lone qubits became numbers.
        slack += ErrorBound(round_off=frame.drift * max(original.norm - product.norm, 0))
        if options.method == "sample" or product.size > max(min(SMALL_PRODUCT, strings), 1):
            part = Part.of_product(frame, product)
            offer = chooser.choose(ReducedExpectation(part), options).planned
            is_exact = isinstance(offer, Exact)
            if is_exact or product.size > strings or (offer and offer.seconds <= SAMPLING_SECONDS):
                (parts if is_exact or options.method == "exact" else sampled).append(part)
                continue
        expansions.append(frame.expanded(product))
        strings -= product.size
    if len(sampled) > 1:
        norm = math.fsum(part.norm for part in sampled)
        sampled = [Part(frame, [], norm, is_sum=False, products=sampled)]
    return [*sampled, *parts, *Part.real_sums(frame, expansions)], slack
