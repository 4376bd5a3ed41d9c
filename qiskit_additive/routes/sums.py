"""Choose the route for a sum of Pauli strings that is not quickly exact."""

import dataclasses
import functools
import math
import sys
from collections.abc import Iterable
from typing import Any

from additive_core.errors import BudgetExceededError, round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import derived, exact
from additive_core.samplers import Sampler
from additive_core.sampling import SamplePlan, estimate_mean
from qiskit_additive.bits import PauliSum
from qiskit_additive.propagation.driver import propagate, terms_allowed
from qiskit_additive.propagation.steps import Program
from qiskit_additive.propagation.workspace import Run
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import Register, reduce_sum
from qiskit_additive.routes import exact as exact_routes
from qiskit_additive.routes import paths, roulette, statevector, truncation
from qiskit_additive.routes.route import Route

CHEAP_SECONDS = 1.0
NORM_BOUND = "norm bound"


def total(parts: Iterable[Any]) -> Any:
    """The sum of some estimates."""
    parts = list(parts)
    if len(parts) == 1:
        return parts[0]
    value: Any = math.fsum(part.real for part in parts)
    if any(isinstance(part, complex) for part in parts):
        value = complex(value, math.fsum(part.imag for part in parts))
    error = math.fsum(part.error for part in parts) + 2 * UNIT_ROUNDOFF * abs(value)
    return derived(value, error, *parts)


def sampled_route(sampler: Sampler, norm: float, options: Options) -> Route:
    """The mean of `sampler`, for an observable of at most this norm."""
    plan = SamplePlan(sampler, options.epsilon, options.delta)
    if plan.samples <= options.max_samples:
        run = functools.partial(estimate_mean, sampler)
        return Route(sampler.name, run, plan.seconds, plan.samples)
    if norm <= options.epsilon:
        return Route(NORM_BOUND, lambda _: exact(0.0, norm, NORM_BOUND), 0.0)
    affordable = min(plan.affordable_epsilon(options.max_samples) or math.inf, round_up(norm))
    run = functools.partial(estimate_mean, sampler)
    return Route(sampler.name, run, plan.seconds, plan.samples, affordable)


def amplitudes_route(register: Register, max_terms: int | None) -> Route | None:
    """The statevector route, if the register is pure and small enough."""
    point, most_terms = register.at(0), terms_allowed(max_terms, register.qubits)
    seconds = statevector.work(register, point, most_terms) * statevector.SECONDS_PER_WORK

    def run(options: Options) -> Any:
        return statevector.expectation(register, point, options.progress)

    return Route(statevector.NAME, run, seconds) if math.isfinite(seconds) else None


def refusal(route: Route, options: Options, what: str) -> BudgetExceededError:
    """Why a route that does not fit is not run. The caller adds the way out."""
    cost = "Its proven variance is too large for any number of samples"
    if math.isfinite(route.samples):
        cost = (
            f"Sampling would take {route.samples:.3g} samples (roughly {route.seconds:.2g} s of "
            f"one core), and max_samples is {options.max_samples:.3g}"
        )
    return BudgetExceededError(f"{what} {cost}.", route.samples, route.affordable_epsilon)


class SumPlanner:
    """Routes for `strings` in `frame`."""

    def __init__(self, frame: Frame, strings: PauliSum, max_terms: int | None) -> None:
        self._frame = frame
        self._strings = strings
        self._program = Program(reduce_sum(frame, strings))
        self._most_terms = terms_allowed(max_terms, self._program.register.qubits)

    def truncated(self, threshold: float) -> Route:
        def run(options: Options) -> Any:
            run = Run(self._program, self._program.register.at(0), threshold)
            outcome = propagate(run, self._most_terms, progress=options.progress)
            if outcome.value is None:
                raise BudgetExceededError(
                    f"{self._outgrown} Raise threshold={threshold:g} or max_terms.", outcome.peak
                )
            return truncation.as_estimate(outcome, self._program.norm)

        return Route(truncation.NAME, run, math.nan)

    def best(self, options: Options) -> Route:
        register = self._program.register
        dense = amplitudes_route(register, options.max_terms)
        if options.method == "exact" and dense:
            return dataclasses.replace(dense, run=functools.partial(self._exact_or_dense, dense))
        if options.method == "exact":
            return Route(exact_routes.NAME, self._deterministic, math.nan)

        routes = [sampled_route(paths.best_sampler(register), register.norm, options)]
        if options.method == "auto" and dense:
            routes.append(dense)
        is_cheap = any(route.fits and route.seconds < CHEAP_SECONDS for route in routes)
        if not is_cheap and self._program.norm:
            routes += filter(None, [roulette.route(self._program, options, self._most_terms)])
        route = min(routes, key=lambda route: (not route.fits, route.seconds))
        if not route.fits:
            affordable = min(other.affordable_epsilon or math.inf for other in routes)
            route = dataclasses.replace(route, affordable_epsilon=affordable)
        if route is dense:
            return route
        return dataclasses.replace(route, run=functools.partial(self._exact_or_sampled, route))

    @property
    def _cone(self) -> str:
        register = self._program.register
        return (
            f"The light cone holds {register.rotations:,} non-Clifford rotations on "
            f"{register.qubits:,} qubits"
        )

    @property
    def _outgrown(self) -> str:
        return f"{self._cone}, and the terms outgrow max_terms={self._most_terms:,}."

    def _exactly(self, seconds: float, options: Options) -> Any:
        effort = exact_routes.Effort(sys.maxsize, sys.maxsize, seconds)
        values, left = exact_routes.attempt_sum(self._frame, self._strings, effort, options)
        return None if len(left) else total(values)

    def _exact_or_dense(self, dense: Route, options: Options) -> Any:
        """The strings, which may be taken one by one, share the time that the amplitudes take."""
        seconds = dense.seconds / max(len(self._strings), exact_routes.TRIAL_SHARE)
        result = self._exactly(seconds, options) if seconds > exact_routes.QUICK.seconds else None
        return dense.run(options) if result is None else result

    def _exact_or_sampled(self, route: Route, options: Options) -> Any:
        """Before a long run of samples, the exact routes get as much time as it would take."""
        seconds = route.seconds / len(self._strings) if route.fits else math.inf
        if options.method == "auto" and seconds > exact_routes.MODERATE.seconds:
            result = self._exactly(seconds, options)
            if result is not None:
                return result
        if route.fits:
            return route.run(options)
        raise refusal(
            route, options, self._outgrown if options.method == "auto" else f"{self._cone}."
        )

    def _deterministic(self, options: Options) -> Any:
        result, error = self._exactly(math.inf, options), math.inf
        if result is None and options.epsilon:
            result, error = truncation.within(self._program, options, self._most_terms)
        norm = self._program.register.norm
        if result is None and norm <= options.epsilon:
            result = exact(0.0, norm, NORM_BOUND)
        if result is None:
            affordable = round_up(min(error, norm))
            if not options.epsilon:  # Any other precision allows sampling.
                wanted = dataclasses.replace(options, epsilon=1e-9, method="sample")
                affordable = self.best(wanted).affordable_epsilon or wanted.epsilon
            raise BudgetExceededError(self._outgrown, self._most_terms, affordable)
        return result
