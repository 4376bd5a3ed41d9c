"""Plan one observable on one circuit with fixed angles: split it, and give each part a route."""

import dataclasses
import math
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, round_up
from additive_core.options import Options
from additive_core.results import derived, exact
from additive_core.samplers import Sampler, SumSampler
from qiskit_additive.bits import PauliSum
from qiskit_additive.model import Circuit, Observable, Product
from qiskit_additive.propagation.driver import terms_allowed
from qiskit_additive.reduction.ends import absorb_trailing
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce
from qiskit_additive.routes import exact as exact_routes
from qiskit_additive.routes import paths, statevector
from qiskit_additive.routes.route import Route
from qiskit_additive.routes.sums import (
    CHEAP_SECONDS,
    SumPlanner,
    amplitudes_route,
    refusal,
    sampled_route,
    total,
)

SMALL_PRODUCT = 2**10
# An expansion is copied a few times on its way to the kernels.
EXPANSION_SHARE = 16
PATIENCE_SECONDS = 10.0


def _expansion_room(frame: Frame, options: Options) -> float:
    return terms_allowed(options.max_terms, frame.qubits) / EXPANSION_SHARE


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


class Plan:
    """Making a plan takes short trial runs, which already find the parts that are quickly exact.

    Attributes:
        found: The estimates of those parts.
        routes: For each other part, the 1 or i that multiplies it, and its route.
    """

    def __init__(
        self, circuit: Circuit, observable: Observable, options: Options, threshold: float | None
    ) -> None:
        frame = Frame(circuit, observable.qubits)
        self.found: list[Any] = []
        self.routes: list[tuple[complex, Route]] = []
        self._options = options
        self._threshold = threshold
        self._slack = observable.slack
        self._spent = 1e-15 * observable.norm
        self._sums: list[tuple[complex, SumPlanner]] = []
        self._samplers: list[tuple[Sampler, float]] = []

        strings, products = small_part(frame, observable, options)
        if products:
            self._add_products(circuit, products)
        self._add_sum(frame, strings)

        # What is left of epsilon, and delta, go in equal shares to the parts that need them.
        self._spent += self._slack + math.fsum(part.error for part in self.found)
        self._shares = max(len(self._sums) + bool(self._samplers), 1)
        epsilon = max(options.epsilon - self._spent, options.epsilon * 1e-6) / self._shares
        self._share = dataclasses.replace(
            options, epsilon=epsilon * (1 - 1e-9), delta=options.delta / self._shares
        )
        if self._samplers:
            self.routes.insert(0, (1, self._products_route()))
        for unit, planner in self._sums:
            route = planner.truncated(threshold) if threshold else planner.best(self._share)
            self.routes.append((unit, route))

    @property
    def affordable_epsilon(self) -> float | None:
        """None if every route fits the budget."""
        needs = [route.affordable_epsilon for _, route in self.routes if not route.fits]
        return self._whole_epsilon(max(filter(None, needs))) if needs else None

    def run(self) -> Any:
        parts = list(self.found)
        for index, (unit, route) in enumerate(self.routes):
            try:
                parts.append(_times(unit, route.run(self._share.part(index))))
            except BudgetExceededError as error:
                if error.affordable_epsilon is None:
                    raise
                needed = self._whole_epsilon(error.affordable_epsilon)
                raise self._refused(error, max(needed, self.affordable_epsilon or 0)) from None
        result = total(parts or [exact(0.0, 0.0, exact_routes.NAME)])
        return checked(result, self._slack, self._options, self._threshold)

    def _whole_epsilon(self, share: float) -> float:
        return round_up((self._spent + self._shares * share) * (1 + 1e-6))

    def _refused(self, error: BudgetExceededError, affordable: float) -> BudgetExceededError:
        hint = " AdditiveEstimator(threshold=...) drops small terms, without the promise."
        return BudgetExceededError(
            f"Precision {self._options.epsilon:g} is out of reach. {error} A precision (epsilon) "
            f"of {affordable:g} is affordable: ask for that, or raise the budget."
            + (hint if self._sums else ""),
            error.cost,
            affordable,
        )

    def _add_sum(self, frame: Frame, strings: PauliSum) -> None:
        halves = [(1 + 0j, strings.weights.real)]
        if np.iscomplexobj(strings.weights):
            halves.append((1j, strings.weights.imag))
        for unit, weights in halves:
            left = PauliSum(strings.rows, strings.phases, weights).take(weights != 0)
            if self._options.method != "sample" and not self._threshold:
                for effort in (exact_routes.QUICK, exact_routes.MODERATE):
                    values, left = exact_routes.attempt_sum(frame, left, effort, self._options)
                    self.found += [_times(unit, value) for value in values]
            if len(left):
                self._sums.append((unit, SumPlanner(frame, left, self._options.max_terms)))

    def _add_products(self, circuit: Circuit, products: list[Product]) -> None:
        body, absorbed = absorb_trailing(circuit, products)
        frame = Frame(body, np.concatenate([product.qubits for product in absorbed]))
        method, room = self._options.method, _expansion_room(frame, self._options)
        expansions = []
        for original, product in zip(products, absorbed, strict=True):
            # The drift is relative to the norm before lone qubits became numbers.
            self._slack += frame.drift * max(original.norm - product.norm, 0.0)
            if method != "sample" and product.size <= max(min(SMALL_PRODUCT, room), 1):
                expansions.append(frame.expanded(product))
                room -= product.size
                continue
            register = reduce(frame, frame.factors(product), product.norm)
            sampler = paths.best_sampler(register)
            seconds = math.inf
            if method != "exact":
                sampled = sampled_route(sampler, product.norm, self._options)
                seconds = sampled.seconds if sampled.fits else math.inf
            dense = amplitudes_route(register, self._options.max_terms)
            if method != "sample" and dense and dense.seconds < max(seconds, CHEAP_SECONDS):
                self.routes.append((1, dense))
                self._spent += statevector.error_bound(register, register.at(0))
            elif seconds > PATIENCE_SECONDS and product.size <= room:
                expansions.append(frame.expanded(product))
                room -= product.size
            else:
                self._samplers.append((sampler, product.norm))
        if expansions:
            self._add_sum(frame, PauliSum.joined(expansions))

    def _products_route(self) -> Route:
        sampler = self._samplers[0][0]
        if len(self._samplers) > 1:
            is_complex = any(sampler.is_complex for sampler, _ in self._samplers)
            sampler = SumSampler([(1, sampler) for sampler, _ in self._samplers], is_complex)
        norm = math.fsum(norm for _, norm in self._samplers)
        if self._options.method == "exact":
            raise BudgetExceededError(
                "A product in the observable has too many factors for an exact value within "
                "max_terms. Allow sampling: give a positive precision (epsilon), and method='auto'."
            )
        route = sampled_route(sampler, norm, self._share)
        if route.fits:
            return route

        def refuse(options: Options) -> Any:
            raise refusal(route, options, "A product in the observable is too large to expand.")

        return dataclasses.replace(route, run=refuse)


def checked(result: Any, slack: float, options: Options, threshold: float | None) -> Any:
    """Add the observable's `slack` to the error, and hold it to the promise."""
    if slack:
        result = derived(result, result.error + slack, result)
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


def _times(unit: complex, result: Any) -> Any:
    return result if unit == 1 else derived(unit * float(result), result.error, result)
