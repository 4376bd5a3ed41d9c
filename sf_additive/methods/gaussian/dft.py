"""Counts and their weighted totals, as the Fourier transform of the generating function."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.options import Options
from additive_core.routes import Exact, Route
from sf_additive.methods.gaussian import generating
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.transform import CHERNOFF_TILTS, Evaluator, transform_offer


class GeneratingTransform(Route[Expectation]):
    """Gaussian light, and a few photons in any Gaussian circuit."""

    name = "dft"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        generating.check_variables(2 * query.reduced.inputs.order.size)
        yield transform_offer(query, GeneratingEvaluator(query.reduced), options)


class GeneratingEvaluator(Evaluator):
    """By the generating function: Gaussian light, and a few photons in any Gaussian circuit."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        self._contraction = generating.contract_inputs(
            reduced.inputs, generating.Contraction(), 2 * reduced.modes
        )
        self._function: generating.Generating | None = None
        self.name = ("recurrence" if reduced.inputs.states else "gaussian") + "-dft"
        self.max_photons = reduced.max_photons
        self.seconds = math.inf
        if self._contraction.fits:
            self.seconds = generating.seconds_at_a_point(reduced, self._contraction, reduced.modes)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_function": self.function, "_contraction": None, "_reduced": None}

    @property
    def function(self) -> generating.Generating:
        if self._function is None:
            modes = np.arange(self._reduced.modes)
            self._function = generating.Generating.of(self._reduced, self._contraction, modes)
        return self._function

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        values, errors, _ = self.function.at(phi)
        return values[:, 0], float(errors.max())

    def largest_total(self, weights: np.ndarray, chance: float) -> float:
        """Chernoff's bound, from Φ > 1. Positive pivots show that the mean is finite there."""
        if not weights.any():
            return 0
        tilts = CHERNOFF_TILTS / weights.max()
        values, errors, pivots = self.function.at(np.exp(np.outer(tilts, weights)) + 0j)
        means = 2 * (np.abs(values) + errors)[:, 0]
        valid = (pivots > 0.02) & np.isfinite(means)
        totals = np.floor((np.log(means[valid]) - math.log(chance)) / tilts[valid])
        return min(totals.min(initial=math.inf), super().largest_total(weights, chance))
