"""From a mean to a sum of single expectations: clicks, dark counts and last gates are expanded.

Gaussian light allows short cuts, which take the clicks whole.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from additive_core import costs, plans
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Lazy, Leaf, Plan
from additive_core.plans.smooth import Propagated
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, Estimate
from additive_core.routes.chooser import Choice
from sf_additive.model import gates
from sf_additive.model.fock_space import CUBIC_GRID
from sf_additive.model.linear import Model
from sf_additive.model.operators import dark_counts, one_mode
from sf_additive.model.operators.one_mode import NO_CLICK, FockOperator, Term
from sf_additive.model.photons import NoisyLight, Photons
from sf_additive.planning.routes import CHOOSER, FOR_IMPERFECT, FOR_IMPERFECT_MOMENTS
from sf_additive.queries import clicks, program, truncation
from sf_additive.queries.expectation import Expectation, PhotonTotal
from sf_additive.queries.light import Light
from sf_additive.queries.limits import TIGHT
from sf_additive.queries.program import Mean

# A pattern of k clicks is a sum of 2ᵏ terms, each a query of its own.
MAX_CLICKS = 16
# A polynomial of low degree takes about as long to quote as to compute, so it is not quoted.
_LOW_DEGREE = 8
_POLYNOMIAL_CALLS = 150
Planner = Callable[[program.ProgramQuery], Plan]
# Makes a query from a model, the detectors and their dark counts.
_Whole = Callable[[Model, Sequence[int], np.ndarray], clicks.ThresholdQuery]

# A probability counts as resolved once its error is below this share of it.
_RESOLVED = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class TermLeaf(plans.Leaf):
    """The expectation of one product of operators."""

    query: Expectation

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """A worker has its own routes."""
        return _leaf, (self.query,)

    @functools.cached_property
    def prefers_exact(self) -> bool:
        factors = self.query.by_mode
        return one_mode.is_polynomial(factors) and one_mode.degree_of(factors) <= _LOW_DEGREE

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
        program.check_table([total.size + 2 * margin])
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


def gaussian_model(light: Light, modes: Sequence[int], is_counted: bool = True) -> Model | None:
    """The model behind the loss of any noise, if these modes and their heralds are Gaussian in it.

    Args:
        is_counted: Whether only photon counts are read, which do not see a last Kerr gate.
    """
    if (linear := light.lossy.linear(modes)) is None:
        return None
    model, modes = linear.model, [*modes, *linear.heralds_of(modes).modes]
    if is_counted:
        model = model.for_counting
    elif model.counted_only.keys() & set(modes):
        return None
    if model.last_gates.keys() & set(modes):
        return None
    return None if model.inputs.states and model.reduced(modes).inputs.states else model


def with_whole_clicks(query: program.Mean, expanded: Plan) -> Plan:
    """A mean without heralds, with its clicks as one query where the light is Gaussian.

    Args:
        expanded: The same mean with each click as 1 − |0⟩⟨0|, which can be sampled.
    """
    terms, dark = query.terms, query.light.detected.dark
    if not query.clicks or query.totals or (query.shape and dark[list(query.seen)].any()):
        return expanded
    if (model := gaussian_model(query.light, query.seen, query.is_diagonal)) is None:
        return expanded
    leaves = []
    for weight, factors in dark_counts.before_dark_counts(terms, dark):
        term = Expectation(model, factors, (), not one_mode.is_hermitian(factors))
        asked = clicks.AllClick(model, query.clicks, dark[list(query.clicks)], term)
        leaves.append((weight, Leaf(CHOOSER, asked)))
    whole = plans.FirstOf([plans.Sum(leaves, query.is_complex), expanded])
    return _ShortCut(whole, expanded, len(query.clicks) <= MAX_CLICKS)


@dataclasses.dataclass(frozen=True, eq=False)
class _ShortCut(plans.Delegating):
    """A closed form, beside the `general` plan that gives the derivative and perhaps samples."""

    closed_form: Plan
    general: Plan
    is_sampled: bool = False

    def __str__(self) -> str:
        return str(self.closed_form)

    def delegate(self, options: Options) -> Plan:
        return self.general if self.is_sampled and options.method == "sample" else self.closed_form

    def chain_rule(self, rule: plans.Rule) -> Plan:
        return self.general.derivative(rule)


class Resolved(_ShortCut):
    """A pattern of pure Gaussian light. The square of its amplitude is quick, but has an absolute
    error. Where that hides the value, the `general` expectation is worked out if it is quick."""

    def run(self, options: Options) -> Estimate:
        result = self.closed_form.run(options)
        exactly = dataclasses.replace(options, method="exact")
        is_hidden = not result.samples and result.error > _RESOLVED * float(result)
        if is_hidden and self.general.seconds_or_inf(exactly) <= costs.QUICK_SECONDS:
            with contextlib.suppress(BudgetExceededError):
                return min(result, self.general.run(exactly), key=lambda found: found.error)
        return result


def click_cumulants(query: program.ClickCumulants, plan_of: Planner) -> Plan:
    """They are polynomials in the binomial moments of the number of dark detectors."""
    modes = query.seen

    def general() -> Plan:
        _check_sets(sum(math.comb(len(modes), size) for size in range(query.order + 1)))
        sets = (itertools.combinations(modes, size) for size in range(query.order + 1))
        parts = [_all_dark(query.light, list(each), plan_of) for each in sets]
        sums = plans.Mapped("By the size of the sets:", parts, lambda *each: np.array(each))
        role = "The cumulants, from the chances that sets of detectors stay dark:"
        return plans.Smooth(role, [sums], partial(_cumulants_of_sums, len(modes)), takes_jets=True)

    return _or_gaussian(query, general, partial(clicks.GaussianClickCumulants, order=query.order))


def _cumulants_of_sums(detectors: int, result: Estimate) -> Propagated:
    """Those of the clicks of so many `detectors`, from the sums over dark sets of each size."""
    sums = np.asarray(result).real
    centre = round(detectors - sums[1].flat[0])
    weights = clicks.binomial_weights(detectors, centre, len(sums) - 1)
    sizes = np.abs(weights) @ np.abs(sums).reshape(len(sums), -1).max(axis=1)
    rounding = (len(sums) + 2) * UNIT_ROUNDOFF * sizes
    errors = rounding + np.abs(weights[:, 1:]).sum(axis=1) * result.error
    values, own = clicks.cumulants_of(centre, weights @ sums, rounding)
    whole = clicks.cumulants_of(centre, weights @ sums, errors)[1].max()
    return values, [(whole - own.max()) / (result.error or 1.0)], float(own.max())


def binned_clicks(query: program.BinnedClicks, plan_of: Planner) -> Plan:
    """Each set of dark detectors adds its chance, by how many of each bin it holds."""
    modes, masks = query.seen, [np.isin(query.seen, each) for each in query.bins]
    bins = np.array(masks, bool).reshape(len(masks), len(modes))

    def general() -> Plan:
        _check_sets(2 ** len(modes))
        kinds, kind = np.unique(bins.T, axis=0, return_inverse=True)
        groups = [np.array(modes)[kind.ravel() == k].tolist() for k in range(len(kinds))]
        parts, tables = [], []
        for sizes in itertools.product(*(range(len(group) + 1) for group in groups)):
            each = itertools.product(*map(itertools.combinations, groups, sizes))
            parts.append(_all_dark(query.light, [sum(sets, ()) for sets in each], plan_of))
            tables.append(_click_weights(query.shape, kinds, list(map(len, groups)), sizes))
        weights = np.stack(tables, axis=-1)
        gain = float(np.abs(weights).sum(axis=-1).max())
        rounding = (len(parts) + 2) * UNIT_ROUNDOFF * gain
        role = "By inclusion and exclusion over the dark detectors:"
        return plans.Mapped(role, parts, lambda *each: weights @ each, gain, rounding)

    plan = _or_gaussian(query, general, partial(clicks.GaussianBinnedClicks, bins=bins))
    return plans.Clipped(plan)


def _or_gaussian(query: program.ProgramQuery, general: Callable[[], Plan], whole: _Whole) -> Plan:
    """The `general` plan, or the `whole` query where the light is Gaussian and has no herald."""
    light, modes, plan = query.light, query.seen, Lazy(query.subject, general)
    if not modes or light.heralds_of(modes).modes or not (model := gaussian_model(light, modes)):
        return plan
    return _ShortCut(Leaf(CHOOSER, whole(model, modes, light.detected.dark[list(modes)])), plan)


def _click_weights(
    shape: tuple[int, ...], kinds: np.ndarray, totals: Sequence[int], dark: Sequence[int]
) -> np.ndarray:
    """The coefficients of ∏ (1 − z)ᵈ zⁿ⁻ᵈ, where d of the n detectors of each kind are dark.

    A kind is a mask of the bins that hold it, and its z is the product of their variables.
    """
    table = np.zeros(shape)
    for counts in itertools.product(*(range(d + 1) for d in dark)):
        place = kinds.T @ (np.subtract(totals, dark) + counts).astype(np.intp)
        table[tuple(place)] += (-1) ** sum(counts) * math.prod(map(math.comb, dark, counts))
    return table


def _all_dark(light: Light, sets: Sequence[Sequence[int]], plan_of: Planner) -> Plan:
    """The summed chances that the detectors of a set all stay dark."""
    return plan_of(program.Mean(light, [(1, dict.fromkeys(each, NO_CLICK)) for each in sets]))


def _check_sets(count: int) -> None:
    if count > 2**MAX_CLICKS:
        raise BudgetExceededError(
            "For a gradient, behind a herald or for light that is not Gaussian, this is a sum over "
            f"sets of dark detectors. It takes more than the limit of {2**MAX_CLICKS:,} sets. Ask "
            "about fewer modes."
        )
