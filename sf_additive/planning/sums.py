"""The expectation of a sum of terms, which share one epsilon and one delta."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import derived, exact
from additive_core.runner import run_tasks
from additive_core.samplers import SumSampler
from additive_core.sampling import SamplePlan, estimate_mean
from sf_additive.optics.model import Model
from sf_additive.optics.operators.factors import (
    Factors,
    Term,
    degree_of,
    is_diagonal,
    is_hermitian,
    is_polynomial,
    result_shape,
)
from sf_additive.planning.route import QUICK_SECONDS, Routes, check_table, part_of
from sf_additive.planning.terms import PhotonTotal, term_routes
from sf_additive.queries import truncation

_POLYNOMIAL_SECONDS = 3e-4
_LOW_DEGREE = 8


@dataclasses.dataclass(frozen=True)
class Sum:
    """Σ c ⟨⊗ factors⟩ at the end of the channel, to within `error` of what was asked."""

    model: Model
    terms: Sequence[Term]
    photon_totals: Sequence[PhotonTotal]
    is_complex: bool
    error: float

    @classmethod
    def of(
        cls,
        model: Model,
        terms: Sequence[Term],
        is_complex: bool,
        photon_totals: Sequence[PhotonTotal] = (),
    ) -> "Sum":
        """The sum for operators at the detectors."""
        if model.last_gates and all(is_diagonal(f) for _, fs in terms for f in fs.values()):
            model = model.for_counting
        for mode in (mode for photon_total in photon_totals for mode in photon_total.weights):
            if mode in model.last_gates:
                raise UnsupportedError(
                    f"Grouped counts are not supported behind {model.last_gates[mode][0].label} "  # type: ignore[union-attr]
                    "and a gate that changes the photon number. Use marginal_probs on those modes."
                )
        moved, error = [], 0.0
        for weight, factors in terms:
            check_table(
                [*result_shape(factors), *(photon_total.size for photon_total in photon_totals)]
            )
            images, lost = truncation.before_last_gates(model, factors)
            moved += [(weight * value, image) for value, image in images if weight * value]
            error += abs(weight) * lost
        return cls(model, moved, photon_totals, is_complex, error)

    @property
    def weight(self) -> float:
        return math.fsum(abs(weight) for weight, _ in self.terms)

    def seconds(self, options: Options) -> float:
        """The rough time of the heaviest term. It raises if even that is over budget."""
        weight, factors = max(self.terms, key=lambda term: abs(term[0]), default=(1, {}))
        if not factors and not self.photon_totals:
            return 0.0
        with part_of(options, options.epsilon / abs(weight)) as own:
            return self._routes(factors, own.epsilon).seconds(_suited(own, factors))

    def run(self, options: Options) -> Any:
        """The value within `options.epsilon`."""
        with part_of(options, options.epsilon, self.error) as rest:
            is_table = self.photon_totals or any(result_shape(factors) for _, factors in self.terms)
            if is_table or (len(self.terms) == 1 and self.terms[0][0] == 1 and self.terms[0][1]):
                weights, parts = self._one_by_one(rest)
            else:
                weights, parts = self._together(rest)
        value = sum(weight * np.asarray(part) for weight, part in zip(weights, parts, strict=True))
        error = sum(abs(weight) * part.error for weight, part in zip(weights, parts, strict=True))
        if len(parts) > 1:
            sizes = (abs(w) * float(np.abs(p).max()) for w, p in zip(weights, parts, strict=True))
            error += (len(parts) + 16) * UNIT_ROUNDOFF * sum(sizes)
        value = value + 0j if self.is_complex else np.real(value)
        named = [part for part in parts if part.method != "constant"] or parts
        return derived(value, error + self.error, *named)

    def _routes(self, factors: Factors, epsilon: float) -> Routes:
        alone = len(self.terms) == 1 and self.terms[0][0] == 1
        is_complex = not is_hermitian(factors) and (self.is_complex or not alone)
        return term_routes(self.model, factors, self.photon_totals, epsilon, is_complex)

    def _one_by_one(self, options: Options) -> tuple[list[complex], list[Any]]:
        parts, count = [], len(self.terms)
        for index, (_, factors) in enumerate(self.terms):
            with part_of(options, options.epsilon / self.weight * (1 - 1e-6 * (count > 1))) as own:
                own = own.part(index, delta=own.delta / count) if count > 1 else own
                parts.append(self._routes(factors, own.epsilon).run(_suited(own, factors)))
        return [weight for weight, _ in self.terms], parts

    def _together(self, options: Options) -> tuple[list[complex], list[Any]]:
        """Exact terms first, over the workers. The rest share one stream of samples."""
        constant = sum((weight for weight, factors in self.terms if not factors), 0j)
        terms = [term for term in self.terms if term[1]]
        weights, parts = [1 + 0j], [exact(constant, 0.0, "constant")]
        if not terms:
            return weights, parts
        # Half of epsilon is open to the exact terms, and what they leave goes to the samples.
        each = options.epsilon / (2 * math.fsum(abs(weight) for weight, _ in terms))
        own = dataclasses.replace(options, epsilon=each, executor=None, seed=None)
        seconds = self._exact_seconds(terms, own, options)
        chosen = [i for i, time in enumerate(seconds) if math.isfinite(time)]
        results = run_tasks(
            _exact_term,
            (self, own),
            [terms[i][1] for i in chosen],
            options,
            seconds=sum(seconds[i] for i in chosen) / max(len(chosen), 1) + 1e-9,
            label="terms",
        )
        left = dict(enumerate(terms))
        for result, index in zip(results, chosen, strict=True):
            if result is not None:
                weights.append(left.pop(index)[0])
                parts.append(result)
        if left:
            spent = sum(abs(w) * part.error for w, part in zip(weights, parts, strict=True))
            sampler = self._sampler(list(left.values()), own, options)
            with part_of(options, options.epsilon * (1 - 1e-6), spent) as rest:
                weights.append(1)
                parts.append(estimate_mean(sampler, rest))
        return weights, parts

    def _exact_seconds(self, terms: Sequence[Term], own: Options, whole: Options) -> list[float]:
        """The time of each term that is to be exact, and infinity for the others."""
        seconds, routes = [], {}
        for index, (_, factors) in enumerate(terms):
            if is_polynomial(factors) and degree_of(factors) <= _LOW_DEGREE:
                seconds.append(_POLYNOMIAL_SECONDS)
                continue
            routes[index] = self._routes(factors, own.epsilon)
            first = next(routes[index].candidates(_suited(own, factors)), None)
            seconds.append(math.inf if first is None else first.seconds)
        if own.method != "auto" or sum(seconds[index] for index in routes) <= QUICK_SECONDS:
            return seconds
        # Sampling costs (Σ rootₖ)² in all, of which term k adds rootₖ · Σ root.
        roots = {}
        for index, term in routes.items():
            if term.sampler is not None:
                plan = SamplePlan(term.sampler, whole.epsilon / abs(terms[index][0]), whole.delta)
                if plan.samples <= whole.max_samples:
                    roots[index] = math.sqrt(plan.samples * term.sampler.seconds)
        for index, root in roots.items():
            if seconds[index] > max(QUICK_SECONDS / len(routes), root * sum(roots.values())):
                seconds[index] = math.inf
        return seconds

    def _sampler(self, terms: Sequence[Term], own: Options, whole: Options) -> SumSampler:
        samplers = []
        for weight, factors in terms:
            routes = self._routes(factors, own.epsilon)
            if routes.plan(own) is None:
                with part_of(whole, own.epsilon):
                    routes.run(own)  # Raises the reason.
            assert routes.sampler is not None
            samplers.append((weight, routes.sampler))
        return SumSampler(samplers, self.is_complex)


def _suited(options: Options, factors: Factors) -> Options:
    """An unbounded operator has no estimator of its own, so "sample" does not apply to it."""
    if options.method == "sample" and degree_of(factors):
        return dataclasses.replace(options, method="auto")
    return options


def _exact_term(problem: tuple[Sum, Options], factors: Factors) -> Any:
    """The term by its quickest exact route that meets epsilon; None if there is none."""
    total, options = problem
    routes = total._routes(factors, options.epsilon)
    for route in routes.candidates(_suited(options, factors)):
        result = routes.attempt(route, options)
        if result is not None and result.error <= options.epsilon:
            return result
    return None
