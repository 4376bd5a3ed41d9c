"""The plans for threshold detectors, and the short cuts that Gaussian light allows."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from additive_core import costs, plans
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.plans import Lazy, Leaf, Plan
from additive_core.plans.smooth import Propagated
from additive_core.results import UNIT_ROUNDOFF, Estimate
from sf_additive.model.linear import Model
from sf_additive.model.operators.dark_counts import before_dark_counts
from sf_additive.model.operators.one_mode import NO_CLICK, is_hermitian
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.terms import MAX_CLICKS
from sf_additive.queries import clicks, program
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.light import Light

Planner = Callable[[program.ProgramQuery], Plan]
# Makes a query from a model, the detectors and their dark counts.
_Whole = Callable[[Model, Sequence[int], np.ndarray], clicks.ThresholdQuery]

# A probability counts as resolved once its error is below this share of it.
_RESOLVED = 1e-6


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
    for weight, factors in before_dark_counts(terms, dark):
        term = Expectation(model, factors, (), not is_hermitian(factors))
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
