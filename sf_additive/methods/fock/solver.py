"""From a light and an epsilon to simulations: which cutoffs to try, and what to keep."""

import contextlib
import math
from collections.abc import Callable, Collection
from typing import Generic, TypeVar

from additive_core.error_bound import ErrorBound
from additive_core.routes import Declined
from sf_additive.methods.fock.accuracy import HIGH_LEVELS
from sf_additive.methods.fock.cost import CostMeter, OutOfTime
from sf_additive.methods.fock.forecast import SizeForecast
from sf_additive.methods.fock.projections import Unresolved
from sf_additive.methods.fock.schedule import Dilation, schedule
from sf_additive.methods.fock.simulation import SimulatedState, simulate
from sf_additive.queries.light import Light, impossible_outcome

# The norms that a simulation may lose: at first, where more is cheap, and at the very least.
_LOOSEST, _FINE, _FINEST = 1e-4, 1e-12, 1e-14
# A simulation this quick is repeated on finer cutoffs, for up to `_POLISH_SECONDS`.
_CHEAP_SECONDS, _POLISH_SECONDS = 0.3, 1.5
# An outcome that is unresolved at this amplitude cannot occur, to within rounding.
_IMPOSSIBLE = 1e-6
# The simulations and the amplitudes that a light keeps for its next query.
_KEPT, _KEPT_ENTRIES = 32, 2**23

Result = TypeVar("Result")
# What a simulation cost, its state, and the amplitudes in that. One that ran out of time has none.
_Simulation = tuple[CostMeter, SimulatedState | None, int]


class Simulations:
    """The simulations of some modes of a light. One that is kept is paid for like a new one, so
    that no result depends on the queries before it."""

    def __init__(self, light: Light, modes: Collection[int]) -> None:
        self._modes = own = tuple(sorted(modes))
        self.schedule: Dilation = light.kept(
            "schedule", own, lambda: schedule(light.past_of(own).gates, own, light.heralds_of(own))
        )
        # Threads share it, so its one entry is replaced whole.
        self._store = light.kept("simulations", None, lambda: [dict[object, _Simulation]()])

    def at(self, tolerance: float, meter: CostMeter) -> SimulatedState:
        key, kept = (self._modes, tolerance), dict(self._store[0])
        own, state, entries = kept.pop(key, (CostMeter(), None, 0))
        meter.require(own.demand)
        if state is None:
            own = CostMeter(meter.allowed - meter.spent)
            with contextlib.suppress(OutOfTime):
                state = simulate(self.schedule, tolerance, own)
                entries = sum(block.psi.size for block in state.blocks)
        while len(kept) >= _KEPT or sum(size for _, _, size in kept.values()) > _KEPT_ENTRIES:
            del kept[next(iter(kept))]
        self._store[0] = {**kept, key: (own, state, entries)}
        meter.require(own.demand * (1 + 1e-9 * (state is None)))
        meter.spend(own.spent)
        assert state is not None
        return state


class Solver(Generic[Result]):
    """Reads one result from the simulations of its sources, to within epsilon if it can.

    Attributes:
        seconds, is_certain: The quote, as a `SizeForecast` makes it.

    Raises:
        Declined: If the state is far too large, before any work.
    """

    def __init__(
        self,
        sources: list[Simulations],
        read: Callable[[list[SimulatedState], CostMeter], tuple[Result, ErrorBound]],
        epsilon: float,
    ) -> None:
        self._sources, self._read, self._epsilon = sources, read, epsilon
        self._first = _rounded(min(epsilon / 10, _LOOSEST))
        quotes = [SizeForecast(source.schedule, self._first) for source in sources]
        self.seconds = sum(quote.spent for quote in quotes)
        self.is_certain = all(quote.is_certain for quote in quotes)
        self._hopeless: Declined | None = None

    def solve(self, seconds: float) -> tuple[Result, ErrorBound]:
        """The result, or `Declined` once it would take longer than `seconds`."""
        if self._hopeless is not None:
            raise self._hopeless
        try:
            return self._tightened(CostMeter(seconds))
        except Declined as declined:
            self._hopeless = None if isinstance(declined, OutOfTime) else declined
            raise

    def _tightened(self, meter: CostMeter) -> tuple[Result, ErrorBound]:
        tolerance = _FINEST if self.is_certain else self._first
        best: tuple[Result, ErrorBound] | None = None
        while True:
            try:
                found = self._run(tolerance, meter)
            except Unresolved as rare:
                if tolerance == _FINEST and rare.distance <= _IMPOSSIBLE:
                    raise impossible_outcome() from None
                if tolerance == _FINEST:
                    reason = "The outcomes are too rare to be told from the error of the state."
                    raise Declined(reason, True) from None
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

    def _polished(
        self, found: tuple[Result, ErrorBound], tolerance: float, spent: float
    ) -> tuple[Result, ErrorBound]:
        """Finer cutoffs, where they cost little or may turn an estimate into a proof."""
        if tolerance > _FINE and (spent <= _CHEAP_SECONDS or found[1].unproven == {HIGH_LEVELS}):
            with contextlib.suppress(Declined, Unresolved):
                finer = self._run(_FINE, CostMeter(max(_POLISH_SECONDS, 4 * spent)))
                if finer[1].total <= self._epsilon:
                    return finer
        return found

    def _run(self, tolerance: float, meter: CostMeter) -> tuple[Result, ErrorBound]:
        return self._read([source.at(tolerance, meter) for source in self._sources], meter)


def _rounded(tolerance: float) -> float:
    """The power of ten below it, so that like queries share their simulations."""
    return _FINEST if tolerance < 10 * _FINEST else 10.0 ** math.floor(math.log10(tolerance) + 1e-9)


def check_outcomes(light: Light, modes: Collection[int]) -> None:
    """Refuse the heralds on `modes` if they cannot occur, where that is quick to tell."""
    try:
        steps = schedule(light.past_of(modes).gates, (), light.heralds_of(modes))
        SizeForecast(steps, _LOOSEST)
        simulate(steps, _FINEST, CostMeter(_CHEAP_SECONDS))
    except Unresolved as rare:
        if rare.distance <= _IMPOSSIBLE:
            raise impossible_outcome() from None
    except Declined:
        return
