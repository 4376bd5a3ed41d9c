"""Counts of Fock states and their weighted totals, as the Fourier transform of permanents."""

from collections.abc import Iterator

import numpy as np

from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.permanent import glynn
from sf_additive.model.passive import PassiveView, passive_view
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.transform import Evaluator, transform_offer
from sf_additive.queries.transition import fock_counts, phase_transition


class CountTransform(Route[Expectation]):
    """Fock states and loss."""

    name = "glynn-dft"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        if not query.reduced.is_phase_free:
            raise Declined("It needs Fock states and a passive circuit.")
        evaluator = GlynnEvaluator(passive_view(query.model, query.modes, 0.0))
        yield transform_offer(query, evaluator, options)


class GlynnEvaluator(Evaluator):
    """By one permanent for each Φ: Fock states and loss."""

    name = "glynn-dft"

    def __init__(self, view: PassiveView) -> None:
        self._view = view
        photons = fock_counts(view.inputs)
        assert photons is not None
        self.max_photons = int(photons.sum())
        self.seconds = 2e-4 + glynn.seconds(photons, photons)

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        options = Options(progress=False)
        values, errors = zip(
            *(glynn.run(phase_transition(self._view, row), options) for row in phi), strict=True
        )
        return np.array(values), max(errors)
