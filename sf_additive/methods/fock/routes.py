"""The state vector and the Heisenberg picture as routes."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, exact
from additive_core.routes import Declined, Exact, Route, Trial
from additive_core.running.threads import serial_blas
from sf_additive.methods.fock import projections, readout
from sf_additive.methods.fock.cost import CostMeter
from sf_additive.methods.fock.heisenberg import Monomial, Quadratures
from sf_additive.methods.fock.readout import Bounded
from sf_additive.methods.fock.simulation import SimulatedState
from sf_additive.methods.fock.solver import Simulations, Solver
from sf_additive.model import gates
from sf_additive.model.operators.factors import FockOperator, Ladder
from sf_additive.queries import program
from sf_additive.queries.light import Light
from sf_additive.queries.limits import budget_seconds


class StateVector(Route[program.ProgramQuery]):
    """Any query of any circuit, at a cost that grows with the states that carry weight."""

    name = "state vector"
    serves = program.ProgramQuery

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Exact | Trial]:
        """Where the quote is only a forecast, a trial keeps one that is too high from refusing."""
        lights = [query.light, query.bra] if isinstance(query, program.Amplitude) else [query.light]
        is_ket = isinstance(query, program.Amplitude | program.AmplitudeTable)
        if is_ket and not all(light.has_ket for light in lights):
            raise Declined("It has a ket only for pure inputs and unitary gates.")
        sources = [Simulations(light, light.modes if is_ket else query.seen) for light in lights]
        solver = Solver(sources, functools.partial(_read, query, options.epsilon), options.epsilon)
        budget = budget_seconds(options)

        def attempt(options: Options, seconds: float) -> Estimate:
            with np.errstate(over="ignore", invalid="ignore"), serial_blas:
                value, error = solver.solve(min(seconds, budget))
            if not (math.isfinite(error.total) and np.isfinite(value).all()):
                raise Declined("No cutoff within reach holds the state.", True)
            result: Estimate = exact(value if query.is_complex else value.real, error, self.name)
            return result

        if math.isfinite(solver.seconds):
            yield Exact(self.name, solver.seconds, lambda options: solver.solve(budget))
        if not solver.is_certain:
            yield Trial(self.name, attempt)


def _read(
    query: program.ProgramQuery, epsilon: float, states: list[SimulatedState], meter: CostMeter
) -> Bounded:
    state, modes = states[0], query.light.modes
    match query:
        case program.Mean():
            return _mean(query, state, epsilon, meter)
        case program.Amplitude():
            partner = dict(zip(query.bra.modes, modes, strict=True))
            return readout.overlap(states[1], state, partner, meter)
        case program.AmplitudeTable():
            return readout.ket(state, dict.fromkeys(modes, query.cutoff), meter)
        case program.QuadratureDensity():
            (block,) = state.holding(modes)
            return projections.density(block, modes[0], query.angle, query.points, meter)
        case program.Purification():
            return readout.purification(state, modes, meter)
    raise Declined("It does not know this query.")


def _mean(query: program.Mean, state: SimulatedState, epsilon: float, meter: CostMeter) -> Bounded:
    total, error = np.zeros((), complex), NO_ERROR
    allowed = epsilon / (4 * sum(abs(coefficient) for coefficient, _ in query.terms) or 1.0)
    # The state ends at this level, so the projector on a click may end there too.
    size = 2 + max((block.basis.high for block in state.blocks), default=0)
    click = FockOperator(size, True, (), np.sign(np.arange(size))[None] + 0j)
    for coefficient, bare in query.terms:
        factors = {**bare, **dict.fromkeys(query.clicks, click)}
        value, own = readout.expectation(state, factors, query.totals, allowed, meter)
        total = total + coefficient * value
        rounding = (len(query.terms) + 4) * UNIT_ROUNDOFF * float(np.abs(value).max())
        error += (own + ErrorBound(round_off=rounding)) * abs(coefficient)
    return np.asarray(total), error


class Heisenberg(Route[program.Mean]):
    """Polynomials in the quadratures behind Vgates, which need no cutoff."""

    name = "Heisenberg picture"
    serves = program.Mean

    def offers(self, query: program.Mean, options: Options) -> Iterator[Exact]:
        if not query.is_polynomial:
            raise Declined("It is for polynomials in the quadratures.")
        if not any(isinstance(gate, gates.Cubic) for gate in query.light.circuit.gates):
            raise Declined("It is for circuits with a Vgate.")
        terms: list[Monomial] = [
            (coefficient, {mode: f for mode, f in factors.items() if isinstance(f, Ladder)})
            for coefficient, factors in query.terms
        ]
        moments = Quadratures(Simulations(query.light, query.seen).schedule)
        yield Exact(self.name, moments.seconds(terms), lambda options: moments.expectation(terms))


def sample_counts(
    light: Light, shots: int, rng: np.random.Generator, options: Options
) -> np.ndarray:
    """Counts of shape (shots, modes), within epsilon in total variation. Or it is `Declined`."""

    def read(states: list[SimulatedState], meter: CostMeter) -> tuple[SimulatedState, ErrorBound]:
        errors = (block.accuracy.in_trace_norm for block in states[0].holding(light.modes))
        return states[0], ErrorBound.sum(errors) / 2

    solver = Solver([Simulations(light, light.modes)], read, options.epsilon)
    if solver.is_certain:
        CostMeter(budget_seconds(options)).spend(solver.seconds)
    with serial_blas:
        state, error = solver.solve(budget_seconds(options))
    if not error.total <= options.epsilon:
        raise Declined(f"Its numerical error is {error.total:.1e}.", True)
    columns: dict[int, np.ndarray] = {}
    for block in state.holding(light.modes):
        chances = block.populations()
        drawn = rng.choice(chances.size, shots, p=chances / chances.sum())
        columns.update(zip(block.modes, block.basis.counts[:, drawn], strict=True))
    return np.array([columns[mode] for mode in light.modes], np.int64).T
