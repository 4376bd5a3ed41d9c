"""The state vector as a route: which cutoffs to try for an epsilon, and what to keep."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from additive_core.options import Options
from additive_core.results import NO_ERROR, Estimate, exact
from additive_core.routes import Declined, Exact, Trial, route
from additive_core.running.threads import serial_blas
from sf_additive.methods.fock import readout
from sf_additive.methods.fock.block import HIGH_LEVELS
from sf_additive.methods.fock.readout import Bounded
from sf_additive.methods.fock.schedule import CostMeter, Dilation, OutOfTime, forecast, schedule
from sf_additive.methods.fock.simulation import SimulatedState, Unresolved, simulate
from sf_additive.queries import program
from sf_additive.queries.light import Light, impossible_outcome
from sf_additive.queries.limits import budget_seconds

# The norms that a simulation may lose: at first, where more is cheap, and at the very least.
_LOOSEST, _FINE, _FINEST = 1e-4, 1e-12, 1e-14
# A simulation this quick is repeated on finer cutoffs, for up to `_POLISH_SECONDS`.
_CHEAP_SECONDS, _POLISH_SECONDS = 0.3, 1.5
# An outcome that is unresolved at this amplitude cannot occur, to within rounding.
_IMPOSSIBLE = 1e-6

_Read = Callable[[list[SimulatedState], CostMeter], Bounded]


@route("state vector", program.ProgramQuery)
def state_vector(query: program.ProgramQuery, options: Options) -> Iterator[Exact | Trial]:
    """Any query of any circuit, at a cost that grows with the states that carry weight.

    Where the quote is only a forecast, a trial keeps one that is too high from refusing.
    """
    lights = [query.light.of(query.seen)]
    lights += [query.bra] if isinstance(query, program.Amplitude) else []
    if isinstance(query, program.PureQuery) and not all(light.has_ket for light in lights):
        raise Declined("It has a ket only for pure inputs and unitary gates.")
    read = functools.partial(readout.answer, query, options.epsilon)
    solver, budget = _Solver(lights, read, options.epsilon), budget_seconds(options)

    def attempt(options: Options, seconds: float) -> Estimate:
        value, error = solver.solve(min(seconds, budget))
        return exact(value if query.is_complex else value.real, error, state_vector.name)

    if math.isfinite(solver.seconds):
        yield Exact(state_vector.name, solver.seconds, lambda options: solver.solve(budget))
    if not solver.is_certain:
        yield Trial(state_vector.name, attempt)


def sample_counts(
    light: Light, shots: int, rng: np.random.Generator, options: Options
) -> np.ndarray:
    """Counts of shape (shots, modes), within epsilon in total variation. Or it is `Declined`."""

    def read(states: list[SimulatedState], meter: CostMeter) -> Bounded:
        columns, error = dict[int, np.ndarray](), NO_ERROR
        for block in states[0].holding(light.modes):
            chances = block.populations()
            drawn = rng.choice(chances.size, shots, p=chances / chances.sum())
            columns.update(zip(block.modes, block.basis.counts[:, drawn], strict=True))
            error += block.accuracy.bound(2) / 2
        return np.array([columns[mode] for mode in light.modes], np.int64).T, error

    solver = _Solver([light], read, options.epsilon)
    if solver.is_certain:
        CostMeter(budget_seconds(options)).spend(solver.seconds)
    counts, error = solver.solve(budget_seconds(options))
    if not error.total <= options.epsilon:
        raise Declined(f"Its numerical error is {error.total:.1e}.", True)
    return counts


def check_outcomes(light: Light) -> None:
    """Refuse the heralds on the light's modes if they cannot occur, where that is quick to tell."""
    with contextlib.suppress(Declined):
        _Solver([light], lambda states, meter: (np.zeros(()), NO_ERROR), 0.0).solve(_CHEAP_SECONDS)


class _Solver:
    """Reads one result from simulations of some lights, to within epsilon if it can.

    Attributes:
        seconds, is_certain: The quote, as `forecast` makes it.

    Raises:
        Declined: If the state is far too large, before any work.
    """

    def __init__(self, lights: Sequence[Light], read: _Read, epsilon: float) -> None:
        self._sources = [(light, schedule(light)) for light in lights]
        self._read, self._epsilon = read, epsilon
        self._first = _rounded(min(epsilon / 10, _LOOSEST))
        quotes = [forecast(steps, self._first) for _, steps in self._sources]
        self.seconds, self.is_certain = sum(s for s, _ in quotes), all(sure for _, sure in quotes)
        self._hopeless: Declined | None = None

    def solve(self, seconds: float) -> Bounded:
        """The result, or `Declined` once it would take longer than `seconds`."""
        if self._hopeless is not None:
            raise self._hopeless
        try:
            with np.errstate(over="ignore", invalid="ignore"), serial_blas:
                value, error = self._tightened(CostMeter(seconds))
            if not (math.isfinite(error.total) and np.isfinite(value).all()):
                raise Declined("No cutoff within reach holds the state.", True)
        except Declined as declined:
            self._hopeless = None if isinstance(declined, OutOfTime) else declined
            raise
        return value, error

    def _tightened(self, meter: CostMeter) -> Bounded:
        tolerance = _FINEST if self.is_certain else self._first
        best: Bounded | None = None
        while True:
            try:
                found = self._run(tolerance, meter)
            except Unresolved as rare:
                if tolerance == _FINEST:
                    raise impossible_outcome() if rare.distance <= _IMPOSSIBLE else rare from None
                tolerance = _rounded(tolerance * 1e-4)
                continue
            except Declined as declined:
                if best is None or isinstance(declined, OutOfTime) or math.isinf(best[1].total):
                    raise
                return best
            error = found[1].total
            if error <= self._epsilon:
                return self._polished(found, tolerance, meter.spent)
            if tolerance == _FINEST or (best is not None and best[1].total < 2 * error < math.inf):
                return found
            shortfall = self._epsilon / (3 * error) if error < math.inf else 0.0
            best, tolerance = found, _rounded(tolerance * max(shortfall, 1e-6))

    def _polished(self, found: Bounded, tolerance: float, spent: float) -> Bounded:
        """Finer cutoffs, where they cost little or may turn an estimate into a proof."""
        if tolerance > _FINE and (spent <= _CHEAP_SECONDS or found[1].unproven == {HIGH_LEVELS}):
            with contextlib.suppress(Declined):
                finer = self._run(_FINE, CostMeter(max(_POLISH_SECONDS, 4 * spent)))
                if finer[1].total <= self._epsilon:
                    return finer
        return found

    def _run(self, tolerance: float, meter: CostMeter) -> Bounded:
        return self._read([_simulated(*each, tolerance, meter) for each in self._sources], meter)


def _simulated(light: Light, steps: Dilation, tolerance: float, meter: CostMeter) -> SimulatedState:
    """The light keeps its latest at each tolerance, or else what it cost to run out of time.

    One that is kept is paid for like a new one, so that no result depends on earlier queries.
    """
    # Threads share the list, so its one entry is replaced whole.
    kept: list[tuple[CostMeter, SimulatedState | None]]
    kept = light.kept(f"simulation to {tolerance}", {*light.modes}, lambda: [(CostMeter(), None)])
    own, state = kept[0]
    meter.require(own.demand)
    if state is None:
        own = CostMeter(meter.allowed - meter.spent)
        with contextlib.suppress(OutOfTime):
            state = simulate(steps, tolerance, own)
        kept[0] = own, state
    meter.require(own.demand * (1 + 1e-9 * (state is None)))
    meter.spend(own.spent)
    assert state is not None
    return state


def _rounded(tolerance: float) -> float:
    """The power of ten below it, so that like queries share their simulations."""
    return _FINEST if tolerance < 10 * _FINEST else 10.0 ** math.floor(math.log10(tolerance) + 1e-9)
