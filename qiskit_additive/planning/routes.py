"""The list of methods, and the pieces of an observable that are handed back to them.

A sum is the sum of its sections or of its strings, each with a light cone of its own. A
product that is too large to expand at once, such as a wide projector, may stay whole.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Never

import numpy as np

from additive_core.options import Options
from additive_core.plans import total
from additive_core.results import NO_ERROR, ErrorBound, Estimate
from additive_core.routes import Declined, Exact, Offer, Route, Trial
from additive_core.routes.chooser import Choice, Chooser
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.method import Method, one_sum, too_slow
from qiskit_additive.methods.contraction.route import Contraction
from qiskit_additive.methods.mps.route import MatrixProduct
from qiskit_additive.methods.pauli.batches import Batches
from qiskit_additive.methods.pauli.paths import PauliPaths
from qiskit_additive.methods.pauli.roulette import EmpiricalRoulette, Roulette
from qiskit_additive.methods.pauli.route import FixedTruncation, NormBound, Propagation, Truncation
from qiskit_additive.methods.statevector import Statevector
from qiskit_additive.model.circuit import Product
from qiskit_additive.queries import (
    PIECE_SECONDS,
    SHORT_SECONDS,
    SMALL_PRODUCT,
    Part,
    Pub,
    ReducedExpectation,
)
from qiskit_additive.reduction.frame import Frame, absorb_trailing

# The terms or amplitudes of a run that has others beside it: under a hundred megabytes.
SIDE_BY_SIDE_TERMS = 2**20
# One piece may take this multiple of its share of a turn.
UNEVENNESS = 8
LABEL = "strings"
# A product is expanded only to avoid sampling for this long: its terms may yet blow up.
SAMPLING_SECONDS = 10.0

_Problem = tuple[ReducedExpectation, list[Part], Options, float]


def side_by_side(options: Options) -> Options:
    """The options of a short exact run among others, on any thread or worker."""
    terms = min(options.max_terms or SIDE_BY_SIDE_TERMS, SIDE_BY_SIDE_TERMS)
    return dataclasses.replace(options, max_terms=terms, executor=None, seed=0, progress=False)


class StringByString(Method[ReducedExpectation]):
    """Hands each piece of a sum back to the chooser, with a share of epsilon by its norm."""

    name, serves, needs = "string by string", ReducedExpectation, (one_sum,)

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        if len(query.part.factors[0]) < 2:
            raise Declined("There is only one string.")
        yield Trial(self.name, _Pieces(query).attempt)

    pullback = values


# Within a stage they are asked in this order. A trial comes before the offers that it may beat.
METHODS: list[Route[Never]] = [
    # On the reduced circuit.
    Propagation(),
    StringByString(),
    Statevector(),
    PauliPaths(),
    Roulette(),
    Batches(),
    Truncation(),
    NormBound(),
    EmpiricalRoulette(),
    # On the whole circuit. The scheduler adds the shift rule.
    Contraction(),
    MatrixProduct(),
]
CHOOSER, THRESHOLD_CHOOSER = Chooser(METHODS), Chooser([FixedTruncation()])


class _Pieces:
    """The pieces that are answered stay so from one turn to the next."""

    def __init__(self, query: ReducedExpectation) -> None:
        self._query = query
        self._found: dict[int, Estimate] = {}
        self._open: dict[int, Choice] = {}

    def attempt(self, options: Options, seconds: float) -> Estimate:
        """One piece shows whether all fit in the turn. The first that does not ends the turn."""
        pieces, share = self._cut(seconds)
        outgrown = Declined("The terms of one string outgrow max_terms.", over_budget=True)
        declined = too_slow(seconds) if seconds < math.inf else outgrown
        local = dataclasses.replace(options, executor=None, seed=None, progress=False)
        problem = self._query, pieces, local, max(UNEVENNESS * share, SHORT_SECONDS)
        if not self._found:
            if self._answers(problem, len(pieces) // 2, min(share, SHORT_SECONDS)):
                self._spread((self._query, pieces, side_by_side(options), SHORT_SECONDS), options)
            elif not self._answers(problem, len(pieces) // 2, share):
                raise declined
        if options.executor is not None and share > SHORT_SECONDS:
            self._spread(problem, options)
        left = [index for index in range(len(pieces)) if index not in self._found]
        with progress_bar(len(left), LABEL, len(left) > 1 and options.progress) as advance:
            for index in left:  # Each takes all threads, so that memory holds only one.
                if not self._answers(problem, index, problem[-1]):
                    raise declined
                advance(1)
        return total([(1, self._found[index]) for index in range(len(pieces))])

    def _cut(self, seconds: float) -> tuple[list[Part], float]:
        """The pieces, and the time for each. A short turn is given to each section in full."""
        part = self._query.part
        if part.sections:
            return part.sections, max(min(seconds, SHORT_SECONDS), seconds / len(part.sections))
        count = len(part.factors[0])
        if seconds < max(SHORT_SECONDS, count * PIECE_SECONDS):
            raise too_slow(seconds)
        if not part.has_narrow_strings:
            raise Declined("The strings share most of their light cone.")
        strings = (part.strings(slice(i, i + 1)) for i in range(count))
        return part.kept("strings", lambda: list(strings)), seconds / count

    def _answers(self, problem: _Problem, index: int, seconds: float) -> bool:
        choice = self._open.setdefault(index, _choice(problem, index))
        if (result := choice.exact_within(seconds)) is not None:
            self._found[index], self._open = result, {}
        return result is not None

    def _spread(self, problem: _Problem, options: Options) -> None:
        left = [index for index in range(len(problem[1])) if index not in self._found]
        results = run_tasks(_piece, problem, left, options, seconds=8 * PIECE_SECONDS, label=LABEL)
        self._found |= {i: r for r, i in zip(results, left, strict=True) if r is not None}


def _choice(problem: _Problem, index: int) -> Choice:
    query, pieces, options, _ = problem
    epsilon = options.epsilon * pieces[index].norm / query.norm * (1 - 1e-6)
    own = dataclasses.replace(options, epsilon=epsilon, method="exact")
    return CHOOSER.choose(ReducedExpectation(pieces[index], query.point, query.free), own)


def _piece(problem: _Problem, index: int) -> Estimate | None:
    return _choice(problem, index).exact_within(problem[-1])


def product_parts(
    pub: Pub, point: int, products: list[Product], options: Options
) -> tuple[list[Part], ErrorBound]:
    """Each is expanded, or stays for an exact method, or joins one stream of samples.

    They first take in the last one-qubit gates. The error is what that adds to the slack.
    """
    body, absorbed = absorb_trailing(pub.circuit.at(point), products)
    frame = Frame(body, np.concatenate([product.qubits for product in absorbed]))
    parts, expansions, sampled = list[Part](), [], list[Part]()
    slack, strings = NO_ERROR, pub.expandable_strings(options)
    for original, product in zip(products, absorbed, strict=True):
        # The drift is relative to the norm before lone qubits became numbers.
        slack += ErrorBound(round_off=frame.drift * max(original.norm - product.norm, 0))
        if options.method == "sample" or product.size > max(min(SMALL_PRODUCT, strings), 1):
            part = Part.of_product(frame, product)
            offer = CHOOSER.choose(ReducedExpectation(part), options).planned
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
