"""From a mean to a sum of single expectations: clicks, dark counts and last gates are expanded."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np

from additive_core import costs, plans
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Plan
from additive_core.results import NO_ERROR, ErrorBound
from additive_core.routes.chooser import Choice
from sf_additive.model import gates
from sf_additive.model.fock_space import CUBIC_GRID
from sf_additive.model.linear import Model
from sf_additive.model.operators import dark_counts, one_mode
from sf_additive.model.operators.one_mode import NO_CLICK, FockOperator, Term
from sf_additive.model.photons import NoisyLight, Photons
from sf_additive.planning.routes import CHOOSER, FOR_IMPERFECT, FOR_IMPERFECT_MOMENTS
from sf_additive.queries import truncation
from sf_additive.queries.expectation import Expectation, PhotonTotal
from sf_additive.queries.light import Light
from sf_additive.queries.limits import TIGHT
from sf_additive.queries.program import Mean, check_table

# A pattern of k clicks is a sum of 2ᵏ terms, each a query of its own.
MAX_CLICKS = 16
# A polynomial of low degree takes about as long to quote as to compute, so it is not quoted.
_LOW_DEGREE = 8
_POLYNOMIAL_CALLS = 150


@dataclasses.dataclass(frozen=True, eq=False)
class TermLeaf(plans.Leaf):
    """The expectation of one product of operators."""

    query: Expectation

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """A worker has its own routes."""
        return _leaf, (self.query,)

    @functools.cached_property
    def prefers_exact(self) -> bool:
        return (
            one_mode.is_polynomial(self.query.by_mode)
            and one_mode.degree_of(self.query.by_mode) <= _LOW_DEGREE
        )

    def exact_seconds(self, options: Options) -> float:
        if self.prefers_exact:
            return costs.seconds(calls=_POLYNOMIAL_CALLS)
        return super().exact_seconds(options)

    def choice(self, options: Options) -> Choice:
        """An unbounded operator has no estimator of its own, so "sample" does not apply to it."""
        if not one_mode.degree_of(self.query.by_mode):
            return super().choice(options)
        if options.method == "sample":
            options = dataclasses.replace(options, method="auto")
        # A copy, or a sum of many moments would hold the reduced state of each.
        return self.chooser.choose(dataclasses.replace(self.query), options)


def behind_last_gates(query: Mean, model: Model) -> Plan:
    """The mean of ideal linear light, with its operators moved to the end of the channel."""
    terms = click_terms(query, model)
    if model.last_gates and query.is_diagonal:
        model = model.for_counting
    for mode in (mode for total in query.totals for mode in total.weights):
        if mode in model.last_gates:
            raise UnsupportedError(
                f"Grouped counts are not supported behind {gates.label_of(model.last_gates[mode])} "
                "and a gate that changes the photon number. Use marginal_probs on those modes."
            )
    moved, error = [], NO_ERROR
    for weight, factors in terms:
        images, lost = truncation.before_last_gates(model, factors)
        moved += [(weight * value, image) for value, image in images if weight * value]
        error += abs(weight) * lost
    return _sum(model, dataclasses.replace(query, terms=moved, clicks=()), error)


def under_noise(query: Mean, noise: NoisyLight, plan_of: Callable[[Mean], Plan]) -> Plan:
    """Dark counts go into single operators beforehand, and into tables afterwards."""

    def of_photons(mean: Mean) -> Plan:
        if not noise.is_imperfect(mean.seen):
            return plan_of(dataclasses.replace(mean, light=mean.light.lossy))
        expanded = dataclasses.replace(mean, terms=click_terms(mean, None), clicks=())
        return _sum(noise.photons(mean.seen), expanded, NO_ERROR)

    if not (dark := noise.dark[list(query.seen)]).any():
        return of_photons(query)
    terms = dark_counts.before_dark_counts(click_terms(query, None), noise.dark)
    terms = [term for term in terms if term[0]] or terms[:1]
    before = Mean(query.light, terms, query.totals, is_complex=query.is_complex)
    tables = [mode for mode, f in query.terms[0][1].items() if f.shape]
    if not (axes := [*({mode: 1} for mode in tables), *(total.weights for total in query.totals)]):
        return of_photons(before)
    steps = np.array([[weights.get(mode, 0) for weights in axes] for mode in query.seen], np.int64)
    sides, margin = [before], 0
    if steps.min() < 0:
        # Negative totals come into view, so both signs are needed as far as dark counts reach.
        (total,) = query.totals  # Only `grouped_probs` takes negative weights.
        margin = dark_counts.most_dark_counts(dark.sum(), TIGHT) * int(np.abs(steps).max())
        check_table([total.size + 2 * margin])
        above = PhotonTotal(total.weights, total.size + margin)
        below = PhotonTotal({mode: -k for mode, k in total.weights.items()}, margin + 1)
        sides = [dataclasses.replace(before, totals=[side]) for side in (above, below)]

    def convolved(table: np.ndarray, negative: np.ndarray | None = None) -> np.ndarray:
        if negative is not None:
            table = np.concatenate([negative[:0:-1], table])
        return dark_counts.with_dark_counts(table, steps, dark)[margin : len(table) - margin]

    reach = dark_counts.most_dark_counts(dark.sum(), 1e-300)
    return plans.Mapped(
        "The table, convolved with the dark counts:",
        [of_photons(side) for side in sides],
        convolved,
        rounding=len(dark) * dark_counts.rounding(dark.sum(), reach),
        error=ErrorBound(truncation=TIGHT * (len(sides) - 1)),
    )


def with_empty_totals(query: Mean, plan_of: Callable[[Mean], Plan]) -> Plan:
    """A total over no modes is 0."""
    counted = dataclasses.replace(query, totals=[total for total in query.totals if total.weights])

    def padded(values: np.ndarray) -> np.ndarray:
        table = np.zeros(query.shape, values.dtype)
        table[..., *(slice(None) if total.weights else 0 for total in query.totals)] = values
        return table

    return plans.Mapped("With a total of 0 for each empty bin:", [plan_of(counted)], padded)


def click_terms(query: Mean, model: Model | None) -> Sequence[Term]:
    """The terms of a mean, times the projector on its clicks.

    A click is 1 − |0⟩⟨0|, which multiplies the second moment by 4. Where the photons allow a
    detector at most three, its projector on those levels costs less. Without a `model`, nothing
    is known of the photons.
    """
    if not (bright := list(query.clicks)):
        return query.terms
    counted = None if model is None else model.for_counting
    if counted and len(bright) > 2 and not any(mode in counted.last_gates for mode in bright):
        most = max(counted.reduced(bright).max_photons - len(bright) + 1, 1)
        if most == 1 or (most <= 3 and len(bright) > 10):
            levels = FockOperator.of_matrix(np.diag([0.0] + [1.0] * int(most)))
            return [(c, {**factors, **dict.fromkeys(bright, levels)}) for c, factors in query.terms]
    if len(bright) > MAX_CLICKS:
        raise BudgetExceededError(
            f"A pattern of {len(bright)} clicks is a sum of 2^{len(bright)} terms, and the limit "
            f"for this light is {MAX_CLICKS} clicks. Ask about fewer of the detectors that click; "
            "any number may stay dark.",
            2.0 ** min(len(bright), 1000),
        )
    return [
        ((-1) ** size * weight, {**factors, **dict.fromkeys(subset, NO_CLICK)})
        for weight, factors in query.terms
        for size in range(len(bright) + 1)
        for subset in itertools.combinations(bright, size)
    ]


def _sum(light: Model | Photons, query: Mean, error: ErrorBound) -> Plan:
    """The terms of `query` as they stand, which is within `error` of what was asked."""
    is_single = len(query.terms) == 1 and query.terms[0][0] == 1
    leaves, constant = [], 0j
    for weight, factors in query.terms:
        if factors or query.totals:
            is_complex = not one_mode.is_hermitian(factors) and (query.is_complex or not is_single)
            leaves.append((weight, _leaf(Expectation(light, factors, query.totals, is_complex))))
        else:
            constant += weight
    if is_single and leaves and not (error.total or query.is_complex):
        return leaves[0][1]
    kind = plans.Sum if is_single or query.shape or not leaves else plans.PooledSum
    return kind(leaves, query.is_complex, constant, error)


def _leaf(query: Expectation) -> TermLeaf:
    is_moment = one_mode.is_polynomial(query.by_mode) and not query.photon_totals
    imperfect = FOR_IMPERFECT_MOMENTS if is_moment else FOR_IMPERFECT
    return TermLeaf(CHOOSER if query.is_ideal else imperfect, query)


def with_doubts(plan: Plan, light: Light, modes: Collection[int] | None = None) -> Plan:
    """A plan on `modes`, or on all, whose result names the estimates that it may rest on."""
    cubic = light.circuit.cubic_modes
    if cubic and (modes is None or cubic & light.lossy.circuit.relatives(modes)):
        doubt = ErrorBound(unproven=frozenset([CUBIC_GRID]))
        return plans.Mapped(f"With an estimated error for {CUBIC_GRID}:", [plan], error=doubt)
    return plan
