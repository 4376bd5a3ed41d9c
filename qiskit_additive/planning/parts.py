"""Split one observable on a circuit with fixed angles into queries, and add up their answers."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import BudgetExceededError, round_up
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived, estimate, exact
from additive_core.routes import Choice, Exact, Query
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.sampling.samplers import Sampler
from qiskit_additive.methods.pauli.driver import terms_allowed
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.model.circuit import Circuit, Observable, Product
from qiskit_additive.planning import trials
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.planning.whole import Whole
from qiskit_additive.queries import Expectation, SampledSum, SumExpectation, Thresholded
from qiskit_additive.reduction.ends import absorb_trailing
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce, reduce_sum

# A product of up to this many strings is expanded in less time than it takes to plan.
SMALL_PRODUCT = 2**10
# An expansion is copied a few times on its way to the kernels.
EXPANSION_SHARE = 16
# A larger product is expanded only to avoid sampling for this long: its terms may yet blow up.
PATIENCE_SECONDS = 10.0


def small_part(
    frame: Frame, observable: Observable, options: Options
) -> tuple[PauliSum, list[Product]]:
    """The Pauli strings with the small products expanded, and the other products."""
    sums, others = [frame.pauli_sum(observable.paulis, observable.coefficients)], []
    room = 0 if options.method == "sample" else _expansion_room(frame, options)
    for product in observable.products:
        if product.size <= min(SMALL_PRODUCT, room):
            sums.append(frame.expanded(product))
            room -= len(sums[-1])
        else:
            others.append(product)
    return PauliSum.joined(sums), others


class Part(NamedTuple):
    """A query whose answer counts `unit` times, 1 or i. An exact one needs no share of epsilon."""

    query: Query
    unit: complex = 1
    is_exact: bool = False


class Parts:
    """Splitting takes short trial runs, which already answer the parts that are quickly exact.

    Attributes:
        found: Those answers.
        last_trial: The last trial on a sum that succeeded.
        open: The other parts. The position of each names its random stream.
    """

    def __init__(
        self, circuit: Circuit, observable: Observable, options: Options, threshold: float | None
    ) -> None:
        self.found: list[Estimate] = []
        self.last_trial: trials.Trials | None = None
        self.open: list[Part] = []
        self._options, self._threshold = options, threshold
        self._slack = observable.slack
        # Kept back for the rounding of the final sum.
        self._reserve = 1e-15 * observable.norm
        frame = Frame(circuit, observable.qubits)
        strings, products = small_part(frame, observable, options)
        if products:
            self._add_products(circuit, products)
        self._add_sum(frame, strings)
        self._shares = max(sum(not part.is_exact for part in self.open), 1)

    def choices(self, spent: float) -> list[Choice]:
        """For each open part. What is left of epsilon, and delta, go in equal shares."""
        options, choices = self._options, []
        epsilon = max(options.epsilon - spent, options.epsilon * 1e-6) / self._shares
        share = {"epsilon": epsilon * (1 - 1e-9), "delta": options.delta / self._shares}
        for index, part in enumerate(self.open):
            is_free = part.is_exact or isinstance(part.query, Thresholded)
            own = trials.without_limit(options) if is_free else options.part(index, **share)
            choices.append(CHOOSER.choose(part.query, own))
        return choices

    def spent(self, found: list[Estimate]) -> float:
        return self._reserve + self._slack.total + math.fsum(part.error for part in found)

    def affordable_epsilon(
        self, choices: list[Choice], spent: float, need: float = 0
    ) -> float | None:
        """An epsilon for the whole at which each part has a route of known cost; None if it has."""
        if self._options.method != "exact":
            needs = (choice.affordable_epsilon for choice in choices if not choice.planned)
            need = max([need, *filter(None, needs)])
        return round_up((spent + self._shares * need) * (1 + 1e-6)) if need else None

    def quick_rival(self, whole: Whole) -> Estimate | None:
        """The answer of `whole`, if it comes sooner than a plan for sampling a sum."""
        is_hard = any(isinstance(part.query, SumExpectation) for part in self.open)
        return whole.within(QUICK_SECONDS, may_truncate=True) if is_hard else None

    def run(self, whole: Whole) -> Estimate:
        """Before a slow part runs, `whole` has as long to answer them all."""
        if (rival := self.quick_rival(whole)) is not None:
            return rival
        results, free = list(self.found), trials.without_limit(self._options)
        for choice in (CHOOSER.choose(part.query, free) for part in self.open if part.is_exact):
            if (rival := self._rival(whole, choice)) is not None:
                return rival
            results.append(choice.run())
        spent = self.spent(results)
        choices = self.choices(spent)
        for part, choice in zip(self.open, choices, strict=True):
            if not part.is_exact and (rival := self._rival(whole, choice)) is not None:
                return rival
            try:
                results += [] if part.is_exact else [_times(part.unit, choice.run())]
            except BudgetExceededError as error:
                if error.affordable_epsilon is None:
                    raise self._refused(part, error, None) from None
                affordable = self.affordable_epsilon(choices, spent, error.affordable_epsilon)
                raise self._refused(part, error, affordable) from None
        result = trials.total(results or [exact(0.0, NO_ERROR, Propagation.name)])
        return checked(result, self._slack, self._options, self._threshold)

    def _rival(self, whole: Whole, choice: Choice) -> Estimate | None:
        if self._threshold:
            return None
        seconds = offer.seconds if (offer := choice.planned) else math.inf
        return whole.within(seconds, may_truncate=True) if seconds > QUICK_SECONDS else None

    def _refused(
        self, part: Part, error: BudgetExceededError, affordable: float | None
    ) -> BudgetExceededError:
        """The chooser's first line speaks of a share, so only its reasons are kept."""
        headline, _, reasons = str(error).partition("\n")
        text = f"No route answers {part.query} within max_terms and max_samples."
        if affordable is not None:
            text = (
                f"Precision {self._options.epsilon:g} is out of reach. {text} A precision "
                f"(epsilon) of {affordable:g} is affordable: ask for that, or raise the budget."
            )
        if isinstance(part.query, SumExpectation):
            text += " AdditiveEstimator(threshold=...) drops small terms, without the promise."
        return BudgetExceededError(f"{text}\n{reasons or headline}", error.cost, affordable)

    def _add_sum(self, frame: Frame, strings: PauliSum) -> None:
        halves = [(1 + 0j, strings.weights.real)]
        if np.iscomplexobj(strings.weights):
            halves.append((1j, strings.weights.imag))
        for unit, weights in halves:
            left = PauliSum(strings.rows, strings.phases, weights).take(weights != 0)
            if self._options.method != "sample" and not self._threshold:
                for effort in (trials.QUICK, trials.MODERATE):
                    left = self._try(trials.Trials(CHOOSER, frame, left, effort), unit)
            if len(left):
                self.open.append(Part(self._sum_query(frame, left), unit))

    def _try(self, trial: trials.Trials, unit: complex) -> PauliSum:
        """Keep what the trial finds, and return the strings that are left."""
        values: list[Estimate] = []
        left = trial.strings
        if len(left) and trials.has_narrow_strings(trial.frame, left):
            values, unsolved = trial.one_by_one(self._options)
            if values:
                self.last_trial = trial.of_string(np.flatnonzero(~unsolved)[-1])
            left = left.take(unsolved)
        elif len(left) and (value := trial.whole(self._options)) is not None:
            values, left, self.last_trial = [value], left.take(slice(0)), trial
        self.found += [_times(unit, value) for value in values]
        return left

    def _sum_query(self, frame: Frame, strings: PauliSum) -> Query:
        query = SumExpectation.of(Program(reduce_sum(frame, strings)))
        if self._threshold:
            return Thresholded(query, self._threshold)
        separate = (frame, strings) if trials.has_narrow_strings(frame, strings) else None
        return dataclasses.replace(query, separate=separate, tried_seconds=trials.MODERATE.seconds)

    def _add_products(self, circuit: Circuit, products: list[Product]) -> None:
        """Each is expanded, or answered exactly, or joins one stream of samples."""
        body, absorbed = absorb_trailing(circuit, products)
        frame = Frame(body, np.concatenate([product.qubits for product in absorbed]))
        method, room = self._options.method, _expansion_room(frame, self._options)
        expansions: list[PauliSum] = []
        sampled: list[tuple[Sampler, float]] = []
        for original, product in zip(products, absorbed, strict=True):
            # The drift is relative to the norm before lone qubits became numbers.
            self._slack += ErrorBound(round_off=frame.drift * max(original.norm - product.norm, 0))
            if method == "sample" or product.size > max(min(SMALL_PRODUCT, room), 1):
                query = _product_query(frame, product)
                choice = CHOOSER.choose(query, self._options)
                offer = choice.planned
                if isinstance(offer, Exact):
                    self.open.append(Part(query, is_exact=True))
                    continue
                if (found := choice.exact_within(trials.QUICK.seconds)) is not None:
                    self.found.append(found)
                    continue
                if product.size > room or (offer and offer.seconds <= PATIENCE_SECONDS):
                    if method == "exact" or choice.sampler is None:
                        raise BudgetExceededError(
                            "A product in the observable has too many factors for an exact value "
                            "within max_terms. Allow sampling: give a positive precision "
                            "(epsilon), and method='auto'."
                        )
                    sampled.append((choice.sampler, product.norm))
                    continue
            expansions.append(frame.expanded(product))
            room -= product.size
        if sampled:
            samplers, norms = zip(*sampled, strict=True)
            is_complex = any(sampler.is_complex for sampler in samplers)
            joined = SampledSum(norm=math.fsum(norms), is_complex=is_complex, samplers=samplers)
            self.open.insert(0, Part(joined))
        if expansions:
            self._add_sum(frame, PauliSum.joined(expansions))


def checked(
    result: Estimate, slack: ErrorBound, options: Options, threshold: float | None
) -> Estimate:
    """Add the observable's `slack` to the error, and hold it to the promise."""
    error = bound_of(result) + slack
    result = estimate(result, error, result.delta, result.samples, result.method)
    if not threshold and 0 < options.epsilon < result.error:
        affordable = round_up(2 * result.error)
        raise BudgetExceededError(
            f"Precision {options.epsilon:g} is out of reach: rounding, and the tolerance of the "
            f"circuit's own gates, make an error of up to {result.error:.1e}. A precision "
            f"(epsilon) of {affordable:g} is affordable, and precision=0 reports the rounding "
            "without a limit.",
            None,
            affordable,
        )
    return result


def _product_query(frame: Frame, product: Product) -> Expectation:
    register = reduce(frame, frame.factors(product), product.norm)
    is_complex = any(np.iscomplexobj(factor.weights) for factor in register.factors)
    return Expectation(
        norm=product.norm, is_complex=is_complex, register=register, point=register.at(0)
    )


def _expansion_room(frame: Frame, options: Options) -> float:
    return terms_allowed(options.max_terms, frame.qubits) / EXPANSION_SHARE


def _times(unit: complex, result: Estimate) -> Estimate:
    if unit != 1:
        result = derived(unit * float(result), bound_of(result), result)
    return result
