"""Counts and their weighted totals, as the Fourier transform of the generating function."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, Value
from additive_core.routes import Declined, Exact, Underquoted, route
from sf_additive.methods.gaussian import generating
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, budget_seconds
from sf_additive.queries.transform import TAIL, Evaluator, Transform

# The values of ln Φ at which Chernoff's bound is tried, from very bright light to very faint.
TILTS = np.geomspace(2e-4, 12, 28)
TOO_LONG = "The totals span too many values to fit in memory. Ask for fewer groups."


@route("dft", Expectation)
def generating_transform(query: Expectation, options: Options) -> Iterator[Exact]:
    """Gaussian light, and a few photons in any Gaussian circuit."""
    if query.by_mode:
        counting, cut = query.as_counting(min(options.epsilon / 4, TAIL))
    else:  # Checking the precision of many modes takes as long as `bins` would in all.
        counting, cut = query.counting_of(query.factors), NO_ERROR
    if not counting.readouts:
        raise Declined("There are no counts to transform.")
    if math.isinf((evaluator := GeneratingEvaluator(query.reduced)).seconds):
        raise Declined("Too many modes hold non-Gaussian light.")
    if costs.size_of(lengths := rough_lengths(query.reduced, counting)) > 16 * MAX_TABLE_ENTRIES:
        raise Declined(TOO_LONG)

    def prepare() -> Exact:
        query.check_precision()
        transform = Transform.covering(evaluator, counting.phi, counting.weights)

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            table, rounding = transform.run(options)
            from_zero = tuple(slice(-int(low), None) for low in transform.lowest)
            table, gain = counting.read(table[from_zero])
            return table, gain * ErrorBound(truncation=TAIL, round_off=rounding) + cut

        return Exact(evaluator.name, transform.seconds, compute)

    points = costs.size_of(lengths) / 2 + len(lengths) * TILTS.size
    yield requoted(evaluator.name, costs.seconds(calls=250) + points * evaluator.seconds, prepare)


def requoted(
    name: str, guess: float, prepare: Callable[[], Exact], counts_query_error: bool = False
) -> Exact:
    """An offer that learns its length by `prepare`, and competes again if the `guess` was low."""

    def compute(options: Options) -> tuple[Value, ErrorBound]:
        if math.isinf((rest := prepare()).seconds):
            raise Declined(TOO_LONG, over_budget=True)
        if rest.seconds > min(2 * guess, budget_seconds(options)):
            raise Underquoted(rest)
        return rest.compute(options)

    return Exact(name, guess, compute, counts_query_error)


def rough_lengths(reduced: Reduced, counting: Counting) -> np.ndarray:
    """A guess from the means, for the quote. Squeezed light has longer tails."""
    sizes, photons = np.abs(counting.weights), np.maximum(reduced.rough_photons, 0.0)
    spread = 25 * (1 + ((sizes > 0) * photons).max(axis=1)) + 10 * np.sqrt((sizes > 0) @ photons)
    most = np.minimum(spread + (sizes > 0) @ photons, reduced.max_photons)
    return np.asarray(sizes.max(axis=1) * most + 1)


class GeneratingEvaluator(Evaluator):
    """Exact values of ⟨∏ Φⁿ⟩, each in about `seconds`. They are laid out at their first use."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, self._variables = reduced, generating.Variables({})
        self._variables.add_inputs(reduced)
        self.name = ("recurrence" if reduced.inputs.states else "gaussian") + "-dft"
        self.max_photons = reduced.max_photons
        self.seconds = generating.seconds_at_a_point(reduced, self._variables, reduced.modes)

    @functools.cached_property
    def _function(self) -> generating.Generating:
        modes = np.arange(self._reduced.modes)
        return generating.Generating(self._reduced, self._variables.order, modes)

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        values, errors = self._variables.contract(*self._function.forms(phi)[:2])
        return values, float(errors.max())

    def largest_total(self, weights: np.ndarray, chance: float) -> float:
        """Chernoff's bound, from Φ > 1. Positive pivots show that the mean is finite there."""
        if not weights.any():
            return 0
        tilts = TILTS / weights.max()
        forms, slack, pivots = self._function.forms(np.exp(np.outer(tilts, weights)))
        values, errors = self._variables.contract(forms, slack)
        means = 2 * (np.abs(values) + errors)
        valid = (pivots > 0.02) & np.isfinite(means)
        totals = np.floor((np.log(means[valid]) - math.log(chance)) / tilts[valid])
        return float(min(totals.min(initial=math.inf), super().largest_total(weights, chance)))
