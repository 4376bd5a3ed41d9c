"""The routes to one term: a product of one-mode operators, perhaps beside grouped counts.

A new route is one more line in `_Term.exact` or `_Term.sampled`.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from additive_core.samplers import Sampler
from sf_additive.exact import cumulants, dft, generating, glynn, quadrature
from sf_additive.optics import passive
from sf_additive.optics.channels.rounding import too_squeezed
from sf_additive.optics.model import Model
from sf_additive.optics.operators.factors import (
    IDENTITY,
    Factor,
    Factors,
    FockOperator,
    Ladder,
    is_diagonal,
    is_polynomial,
    result_shape,
)
from sf_additive.planning.route import Exact, Routes, known
from sf_additive.queries import truncation
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.sampled.characteristic import characteristic_sampler
from sf_additive.sampled.fourier import Counting, counting_sampler, phase_transition

# The share of epsilon that a truncation may take from a sampler.
TRUNCATION_SHARE = 0.01
_MOST_QUADRATURE_MODES = 8
_LARGEST_ENVELOPE = 64


def term_routes(
    model: Model,
    factors: Factors,
    photon_totals: Sequence[PhotonTotal],
    epsilon: float,
    is_complex: bool,
) -> Routes:
    """The routes to ⟨⊗ factors⟩ at the end of the channel, with an axis for each photon total."""
    term = _Term(model, factors, photon_totals, epsilon)
    if is_polynomial(factors) and not photon_totals:
        return Routes(term.polynomial, term.sampled, 0.0, is_complex, _TOO_HIGH)
    if math.isinf(term.error):
        raise too_squeezed()
    refusal = _TOO_BRIGHT if passive.is_passive(model) else passive.REFUSAL
    return Routes(term.exact, term.sampled, term.error, is_complex, refusal)


_TOO_HIGH = "Ask for a product of fewer ladder operators."
_TOO_BRIGHT = "To be sampled, it has to see fewer modes or fewer Fock levels."


class _Term:
    def __init__(
        self, model: Model, factors: Factors, photon_totals: Sequence[PhotonTotal], epsilon: float
    ):
        self._model, self._by_mode, self._photon_totals, self._epsilon = (
            model,
            factors,
            photon_totals,
            epsilon,
        )
        self._modes = list(
            dict.fromkeys([*factors, *(w for t in photon_totals for w in t.weights)])
        )
        self._factors = [factors.get(mode, IDENTITY) for mode in self._modes]
        self._reduced = model.reduced(self._modes)
        self._is_diagonal = all(map(is_diagonal, self._factors))

    @functools.cached_property
    def error(self) -> float:
        return truncation.model_error(self._model, self._reduced, self._by_mode)

    def polynomial(self) -> Iterator[Exact]:
        """Cumulants account for the model's errors themselves."""
        yield from cumulants.routes(self._reduced, self._factors)  # type: ignore[arg-type]
        for route in self.exact() if math.isfinite(self.error) else ():
            yield route.then(lambda value: value, self.error)

    def exact(self) -> Iterator[Exact]:
        reduced, factors = self._reduced, self._factors
        if self._vanishes():
            shape = (
                *result_shape(self._by_mode),
                *(photon_total.size for photon_total in self._photon_totals),
            )
            yield known(np.zeros(shape), "conservation")
        if not self._photon_totals:
            yield from generating.expectation_routes(reduced, factors)
            few = _MOST_QUADRATURE_MODES if math.isfinite(reduced.max_photons) else 2
            if reduced.modes <= few and (
                cut := self._cut(min(self._epsilon / 4, quadrature.TIGHT))
            ):
                for route in quadrature.routes(reduced, cut[0], self._epsilon):
                    yield route.then(lambda value: value, cut[1])
        if self._is_diagonal and (cut := self._cut(min(self._epsilon / 4, dft.TAIL), True)):
            counting, view = self._counting(cut[0]), None
            if reduced.is_phase_free:
                view = passive.passive_view(self._model, self._modes, 0.0)
            if counting.readouts:
                for route in dft.routes(reduced, view, counting):
                    yield route.then(lambda value: value, cut[1])
            elif view is not None:
                yield from glynn.routes(phase_transition(view, counting.phi))

    def sampled(self) -> Iterator[Sampler]:
        tolerance = TRUNCATION_SHARE * self._epsilon
        extra = self.error if is_polynomial(self._by_mode) and not self._photon_totals else 0.0
        if math.isinf(extra):
            return
        operators = [f for f in self._factors if isinstance(f, FockOperator)]
        plain = not any(operator.shape and operator.matrices is not None for operator in operators)
        counts = self._is_diagonal and plain and passive.is_passive(self._model)
        if counts and (cut := self._cut(tolerance / 2, True)):
            counting = self._counting(cut[0])
            size = max(math.prod(readout.norm(2) for readout in counting.readouts), 1.0)
            view = passive.passive_view(self._model, self._modes, tolerance / (4 * size))
            sampler = counting_sampler(view, counting)
            sampler.bias += cut[1] + extra
            yield sampler
            phases = any(isinstance(f, Ladder) and f.phi for f in self._factors)
            large = any(operator.size > _LARGEST_ENVELOPE for operator in operators)
            if phases or large or math.isfinite(sampler.bound):
                return
        if not self._photon_totals and (cut := self._cut(tolerance)):
            sampler = characteristic_sampler(self._reduced, cut[0])
            sampler.bias += cut[1] + extra
            yield sampler

    def _vanishes(self) -> bool:
        """Whether a factor is zero, or the factors ask for more photons than there are."""
        operators = [f for f in self._factors if isinstance(f, FockOperator)]
        wanted = sum(operator.size - 1 for operator in operators if operator.is_count)
        ladders = [f for f in self._factors if isinstance(f, Ladder)]
        wanted += max(sum(f.p for f in ladders), sum(f.q for f in ladders))
        return wanted > self._reduced.max_photons or not all(
            operator.norm(1) for operator in operators
        )

    def _cut(self, tolerance: float, kept_whole: bool = False) -> tuple[Any, float] | None:
        return truncation.truncated(self._reduced, self._factors, tolerance, kept_whole)

    def _counting(self, factors: Sequence[Factor]) -> Counting:
        at = [i for i, factor in enumerate(factors) if isinstance(factor, FockOperator)]
        weights = np.zeros((len(at) + len(self._photon_totals), len(factors)), np.int64)
        weights[np.arange(len(at)), at] = 1
        for row, photon_total in zip(weights[len(at) :], self._photon_totals, strict=True):
            row[:] = [photon_total.weights.get(mode, 0) for mode in self._modes]
        readouts: list[Any] = [factors[i] for i in at]
        readouts += [FockOperator.counts(photon_total.size) for photon_total in self._photon_totals]
        phi = np.array([f.phi if isinstance(f, Ladder) else 1 for f in factors], complex)
        return Counting(phi, weights, readouts)
