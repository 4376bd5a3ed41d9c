"""The expectation of a sum of terms, which share one epsilon and one delta."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived, exact
from additive_core.routes import (
    Choice,
    Query,
    part_of,
    step,
)
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.routes.explanation import Explained
from additive_core.running.runner import run_tasks
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import SumSampler
from sf_additive.model import gates
from sf_additive.model.linear import Model
from sf_additive.model.operators.factors import (
    Factors,
    Term,
    degree_of,
    is_diagonal,
    is_hermitian,
    is_polynomial,
    result_shape,
)
from sf_additive.planning.routes import CHOOSER
from sf_additive.queries import truncation
from sf_additive.queries.expectation import Expectation, PhotonTotal
from sf_additive.queries.limits import (
    check_table,
)

# A polynomial of low degree takes about as long to quote as to compute, so it is not quoted.
_LOW_DEGREE = 8
_POLYNOMIAL_SECONDS = 3e-4

_Parts = list[tuple[complex, Estimate]]


@dataclasses.dataclass(frozen=True)
class Sum:
    """Σ c ⟨⊗ factors⟩ at the end of the channel, to within `error` of what was asked.

    Attributes:
        query_of: Makes the query of one term, from its factors, the totals and `is_complex`.
    """

    query_of: Callable[[Factors, Sequence[PhotonTotal], bool], Query]
    terms: Sequence[Term]
    photon_totals: Sequence[PhotonTotal]
    is_complex: bool
    error: ErrorBound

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
        for mode in (mode for total in photon_totals for mode in total.weights):
            if mode in model.last_gates:
                label = gates.label_of(model.last_gates[mode])
                raise UnsupportedError(
                    f"Grouped counts are not supported behind {label} and a gate that changes the "
                    "photon number. Use marginal_probs on those modes."
                )
        moved, error = [], NO_ERROR
        for weight, factors in terms:
            check_table([*result_shape(factors), *(total.size for total in photon_totals)])
            images, lost = truncation.before_last_gates(model, factors)
            moved += [(weight * value, image) for value, image in images if weight * value]
            error += abs(weight) * lost
        return cls(functools.partial(Expectation, model), moved, photon_totals, is_complex, error)

    def seconds(self, options: Options) -> float:
        """The rough time of the heaviest term. It raises if even that is over budget."""
        weight, factors = max(self.terms, key=lambda term: abs(term[0]), default=(1, {}))
        if not factors and not self.photon_totals:
            return 0.0
        with part_of(options, options.epsilon / abs(weight)) as own:
            return self._choice(factors, own).seconds

    def run(self, options: Options) -> Estimate:
        """The value within `options.epsilon`."""
        if self._is_one_term and self.terms[0][1] and not (self.error.total or self.is_complex):
            return self._choice(self.terms[0][1], options).run()
        with part_of(options, options.epsilon, self.error.total) as rest:
            is_table = self.photon_totals or any(result_shape(factors) for _, factors in self.terms)
            if is_table or (self._is_one_term and self.terms[0][1]):
                parts = self._one_by_one(rest)
            else:
                parts = self._together(rest)
        value = sum(weight * np.asarray(part) for weight, part in parts)
        error = _error_of(parts) + self.error
        if len(parts) > 1:
            size = sum(abs(weight) * float(np.abs(part).max()) for weight, part in parts)
            error += ErrorBound(round_off=(len(parts) + 16) * UNIT_ROUNDOFF * size)
        sources = [part for _, part in parts if part.method != "constant"] or [parts[0][1]]
        return derived(value + 0j if self.is_complex else np.real(value), error, *sources)

    @property
    def _is_one_term(self) -> bool:
        return len(self.terms) == 1 and self.terms[0][0] == 1

    def _choice(self, factors: Factors, options: Options) -> Choice:
        # An unbounded operator has no estimator of its own, so "sample" does not apply to it.
        if options.method == "sample" and degree_of(factors):
            options = dataclasses.replace(options, method="auto")
        is_complex = not is_hermitian(factors) and (self.is_complex or not self._is_one_term)
        return CHOOSER.choose(self.query_of(factors, self.photon_totals, is_complex), options)

    def _one_by_one(self, options: Options) -> _Parts:
        parts, count = [], len(self.terms)
        each = options.epsilon / (math.fsum(abs(weight) for weight, _ in self.terms) or 1)
        for index, (weight, factors) in enumerate(self.terms):
            with part_of(options, each * (1 - 1e-6 * (count > 1))) as own:
                own = own.part(index, delta=own.delta / count) if count > 1 else own
                parts.append((weight, self._choice(factors, own).run()))
        return parts

    def _together(self, options: Options) -> _Parts:
        """Exact terms first, over the workers. The rest share one stream of samples."""
        constant = sum((weight for weight, factors in self.terms if not factors), 0j)
        parts: _Parts = [(1, exact(constant, NO_ERROR, "constant"))]
        if not (terms := [term for term in self.terms if term[1]]):
            return parts
        # Half of epsilon is open to the exact terms, and what they leave goes to the samples.
        each = options.epsilon / (2 * math.fsum(abs(weight) for weight, _ in terms))
        own = dataclasses.replace(options, epsilon=each, executor=None, seed=None)
        seconds = self._exact_seconds(terms, own, options)
        if options.dry_run:
            self._explain(terms, seconds, own, options)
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
                parts.append((left.pop(index)[0], result))
        samplers = []
        for weight, factors in left.values():
            choice = self._choice(factors, own)
            if own.method != "exact" and choice.sampler is not None:
                samplers.append((weight, choice.sampler))
            else:
                with part_of(options, each):  # A last resort, or the refusal.
                    parts.append((weight, choice.run()))
        if samplers:
            with part_of(options, options.epsilon * (1 - 1e-6), _error_of(parts).total) as rest:
                parts.append((1, estimate_mean(SumSampler(samplers, self.is_complex), rest)))
        return parts

    def _exact_seconds(self, terms: Sequence[Term], own: Options, whole: Options) -> list[float]:
        """The time of each term that is to be exact, and infinity for the others."""
        seconds, choices = [], {}
        for index, (_, factors) in enumerate(terms):
            if is_polynomial(factors) and degree_of(factors) <= _LOW_DEGREE:
                seconds.append(_POLYNOMIAL_SECONDS)
            else:
                choices[index] = self._choice(factors, own)
                seconds.append(choices[index].exact_seconds)
        if own.method != "auto" or sum(seconds[index] for index in choices) <= QUICK_SECONDS:
            return seconds
        # Sampling costs (Σ rootₖ)² in all, of which term k adds rootₖ · Σ root.
        roots = {}
        for index, choice in choices.items():
            if choice.sampler is not None:
                plan = SamplePlan(choice.sampler, whole.epsilon / abs(terms[index][0]), whole.delta)
                if plan.samples <= whole.max_samples:
                    roots[index] = math.sqrt(plan.samples * choice.sampler.seconds)
        for index, root in roots.items():
            if seconds[index] > max(QUICK_SECONDS / len(choices), root * sum(roots.values())):
                seconds[index] = math.inf
        return seconds

    def _explain(
        self, terms: Sequence[Term], seconds: Sequence[float], own: Options, whole: Options
    ) -> NoReturn:
        """End a dry run with the heaviest sampled term, or else with the slowest exact one."""
        left = [term for term, time in zip(terms, seconds, strict=True) if math.isinf(time)]
        role = f"A sum of {len(terms)} terms, of which {len(terms) - len(left)} are exact"
        if not left:
            with step(f"{role} and take {sum(seconds):.2g} s in all. The slowest:"):
                choice = self._choice(terms[int(np.argmax(seconds))][1], own)
                choice.exact_within(math.inf)
                raise Explained(choice.explain())
        each = whole.epsilon / math.fsum(abs(weight) for weight, _ in left)
        heaviest = max(left, key=lambda term: abs(term[0]))[1]
        choice = self._choice(heaviest, dataclasses.replace(whole, epsilon=each))
        sampling = None if whole.method == "exact" else choice.randomized
        fits = sampling is not None and sampling.affordable_epsilon is None
        with step(f"{role}. The others share their samples, as if all were like the heaviest:"):
            raise Explained(choice.explain(sampling.name if sampling and fits else None))


def _error_of(parts: _Parts) -> ErrorBound:
    return ErrorBound.sum(abs(weight) * bound_of(part) for weight, part in parts)


def _exact_term(problem: tuple[Sum, Options], factors: Factors) -> Estimate | None:
    """The term by its quickest exact route that meets epsilon; None if there is none."""
    total, options = problem
    return total._choice(factors, options).exact_within(math.inf)
