"""The routes to one term: a product of one-mode operators, perhaps beside grouped counts.

A new route is one more line in `_Term.exact` or `_Term.sampled`.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from additive_core.samplers import Sampler
from sf_additive.estimators import cumulants, dft, generating, glynn, quadrature, truncation
from sf_additive.estimators.characteristic import characteristic_sampler
from sf_additive.estimators.fourier import Counting, counting_sampler, phase_transition
from sf_additive.estimators.route import Exact, Routes, known
from sf_additive.optics import passive
from sf_additive.optics.factors import (
    IDENTITY,
    Factor,
    Factors,
    Ladder,
    Probe,
    is_diagonal,
    is_polynomial,
    result_shape,
)
from sf_additive.optics.model import Model
from sf_additive.optics.rounding import too_squeezed

# The share of epsilon that a truncation may take from a sampler.
TRUNCATION_SHARE = 0.01
_MOST_QUADRATURE_MODES = 8
_LARGEST_ENVELOPE = 64


@dataclasses.dataclass(frozen=True)
class Tally:
    """The table of P(Σ weights[wire]·n = Ω) for Ω below `size`."""

    weights: Mapping[int, int]
    size: int


def term_routes(
    model: Model, factors: Factors, tallies: Sequence[Tally], epsilon: float, is_complex: bool
) -> Routes:
    """The routes to ⟨⊗ factors⟩ at the end of the channel, with one more axis for each tally."""
    term = _Term(model, factors, tallies, epsilon)
    if is_polynomial(factors) and not tallies:
        return Routes(term.polynomial, term.sampled, 0.0, is_complex, _TOO_HIGH)
    if math.isinf(term.defect):
        raise too_squeezed()
    refusal = _TOO_BRIGHT if passive.is_passive(model) else passive.REFUSAL
    return Routes(term.exact, term.sampled, term.defect, is_complex, refusal)


_TOO_HIGH = "Ask for a product of fewer ladder operators."
_TOO_BRIGHT = "To be sampled, it has to see fewer modes or fewer Fock levels."


class _Term:
    def __init__(self, model: Model, factors: Factors, tallies: Sequence[Tally], epsilon: float):
        self._model, self._by_wire, self._tallies, self._epsilon = model, factors, tallies, epsilon
        self._wires = list(dict.fromkeys([*factors, *(w for t in tallies for w in t.weights)]))
        self._factors = [factors.get(wire, IDENTITY) for wire in self._wires]
        self._reduced = model.reduced(self._wires)
        self._is_diagonal = all(map(is_diagonal, self._factors))

    @functools.cached_property
    def defect(self) -> float:
        return truncation.model_error(self._model, self._reduced, self._by_wire)

    def polynomial(self) -> Iterator[Exact]:
        """Cumulants account for the model's defects themselves."""
        yield from cumulants.routes(self._reduced, self._factors)  # type: ignore[arg-type]
        for route in self.exact() if math.isfinite(self.defect) else ():
            yield route.then(lambda value: value, self.defect)

    def exact(self) -> Iterator[Exact]:
        reduced, factors = self._reduced, self._factors
        if self._vanishes():
            shape = (*result_shape(self._by_wire), *(tally.size for tally in self._tallies))
            yield known(np.zeros(shape), "conservation")
        if not self._tallies:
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
                view = passive.passive_view(self._model, self._wires, 0.0)
            if counting.readouts:
                for route in dft.routes(reduced, view, counting):
                    yield route.then(lambda value: value, cut[1])
            elif view is not None:
                yield from glynn.routes(phase_transition(view, counting.phi))

    def sampled(self) -> Iterator[Sampler]:
        tolerance = TRUNCATION_SHARE * self._epsilon
        extra = self.defect if is_polynomial(self._by_wire) and not self._tallies else 0.0
        if math.isinf(extra):
            return
        probes = [f for f in self._factors if isinstance(f, Probe)]
        plain = not any(probe.shape and probe.matrices is not None for probe in probes)
        counts = self._is_diagonal and plain and passive.is_passive(self._model)
        if counts and (cut := self._cut(tolerance / 2, True)):
            counting = self._counting(cut[0])
            size = max(math.prod(readout.norm(2) for readout in counting.readouts), 1.0)
            view = passive.passive_view(self._model, self._wires, tolerance / (4 * size))
            sampler = counting_sampler(view, counting)
            sampler.bias += cut[1] + extra
            yield sampler
            phases = any(isinstance(f, Ladder) and f.phi for f in self._factors)
            large = any(probe.size > _LARGEST_ENVELOPE for probe in probes)
            if phases or large or math.isfinite(sampler.bound):
                return
        if not self._tallies and (cut := self._cut(tolerance)):
            sampler = characteristic_sampler(self._reduced, cut[0])
            sampler.bias += cut[1] + extra
            yield sampler

    def _vanishes(self) -> bool:
        """Whether a factor is zero, or the factors ask for more photons than there are."""
        probes = [f for f in self._factors if isinstance(f, Probe)]
        wanted = sum(probe.size - 1 for probe in probes if probe.is_count)
        ladders = [f for f in self._factors if isinstance(f, Ladder)]
        wanted += max(sum(f.p for f in ladders), sum(f.q for f in ladders))
        return wanted > self._reduced.max_photons or not all(probe.norm(1) for probe in probes)

    def _cut(self, tolerance: float, kept_whole: bool = False) -> tuple[Any, float] | None:
        return truncation.truncated(self._reduced, self._factors, tolerance, kept_whole)

    def _counting(self, factors: Sequence[Factor]) -> Counting:
        at = [i for i, factor in enumerate(factors) if isinstance(factor, Probe)]
        weights = np.zeros((len(at) + len(self._tallies), len(factors)), np.int64)
        weights[np.arange(len(at)), at] = 1
        for row, tally in zip(weights[len(at) :], self._tallies, strict=True):
            row[:] = [tally.weights.get(wire, 0) for wire in self._wires]
        readouts: list[Any] = [factors[i] for i in at]
        readouts += [Probe.counts(tally.size) for tally in self._tallies]
        phi = np.array([f.phi if isinstance(f, Ladder) else 1 for f in factors], complex)
        return Counting(phi, weights, readouts)
