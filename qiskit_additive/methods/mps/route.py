"""The whole state as a matrix product. Exact at any depth, while the entanglement stays low."""

import bisect
import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

from additive_core import costs
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, exact
from additive_core.routes import Declined, Offer, Trial
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from qiskit_additive.method import Method, no_noise
from qiskit_additive.methods.mps import state
from qiskit_additive.methods.mps.gates import Gates
from qiskit_additive.methods.mps.readout import Readout
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.model.circuit import values_at
from qiskit_additive.queries import CircuitExpectation, Pub

NAME = "matrix product"
# A kernel cannot be interrupted, so each call lasts some hundredths of a second at most.
SHORTEST_CALL, LONGEST_CALL = costs.TASK_SECONDS / 20, 3 * costs.TASK_SECONDS
# Bonds may shrink again, so a forecast is never more than this multiple of the time spent.
LONGEST_FORECAST = 32
# One below this multiple is good enough for a quote.
TRUSTED_FORECAST = 4
# A value counts as exact if no more than this norm is cut off the state.
EXACT_CUT = 1e-9
# The most time is that of so many steps for each of `max_samples`.
STEPS_PER_SAMPLE = 5


class MatrixProduct(Method[CircuitExpectation]):
    """In the quick turns it is exact. After those it cuts off as much as the precision allows."""

    name, serves, needs = NAME, CircuitExpectation, (no_noise,)

    def values(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        forecasts = [math.nan]
        attempt = functools.partial(self._attempt, query, forecasts)
        yield Trial(self.name, attempt, lambda: (forecasts[-1], ""))

    def _attempt(
        self, query: CircuitExpectation, forecasts: list[float], options: Options, seconds: float
    ) -> Estimate:
        pub, entries = query.pub, terms_allowed(options.max_terms, 1)
        simulation = pub.kept((NAME, query.point), lambda: Simulation(pub, query.point))
        allowance = _allowance(query, options, 0.2 if seconds > QUICK_SECONDS else EXACT_CUT)
        longest = max(costs.seconds(steps=STEPS_PER_SAMPLE * options.max_samples), QUICK_SECONDS)
        # The others at this point share the run, though some may have a quicker way.
        seconds = min(seconds * math.sqrt(len(pub.observed_at(query.point))), longest)
        outcome = simulation.run(allowance, seconds, entries, options.progress)
        if outcome.values is None:
            reason = f"is set to take more than {seconds:.2g} s of one core"
            forecasts.append(math.nan)
            if outcome.entries > entries:
                reason = f"outgrows max_terms={entries:,}"
            elif outcome.seconds < TRUSTED_FORECAST * outcome.spent:
                forecasts[-1] = outcome.seconds
            raise Declined(f"With bonds of {outcome.bond:,} or more, it {reason}.", True)
        value, error = outcome.values[query.index]
        if not math.isfinite(error.total):
            raise Declined("Its rounding is beyond any bound.", over_budget=True)
        return exact(value if query.is_complex else value.real, error, self.name)


def _allowance(query: CircuitExpectation, options: Options, most: float) -> float:
    """The norm to cut off. It moves a value by about twice as much, and rounding takes some too."""
    if not options.epsilon:
        return EXACT_CUT
    observables = query.pub.observables
    norm, slack = query.pub.kept(
        "largest",
        lambda: (max(o.norm for o in observables), max(o.slack.total for o in observables)),
    )
    return min(0.4 * max(options.epsilon - slack, 0.0) / norm if norm else 0.4, most)


class _Stopped(Exception):
    """A run has passed a limit, or is set to."""


@dataclasses.dataclass
class Simulated:
    """The limits of a run, and what it has found and cost.

    Attributes:
        values: The value and error of each observable. None if a limit stopped the run.
        seconds: The most time that was counted or predicted. With any less, the run stops too.
        entries: The most numbers held at a pause.
        bond: The largest bond of the centre at a pause.
    """

    most_seconds: float
    most_entries: int
    values: dict[int, tuple[complex, ErrorBound]] | None = None
    spent: float = 0.0
    seconds: float = 0.0
    entries: int = 1
    bond: int = 1

    def spend(self, seconds: float, predicted: float = 0.0) -> None:
        threads.check_stopped()
        self.spent += seconds
        self.seconds = max(self.seconds, self.spent + predicted)
        if self.seconds > self.most_seconds or self.entries > self.most_entries:
            raise _Stopped


class Simulation:
    """The observables of `pub` at one point. They share each run, and so its time.

    An outcome depends on its limits alone, whether it is computed or remembered.
    """

    def __init__(self, pub: Pub, point: int) -> None:
        self.pub, self.point = pub, point
        self._outcomes: dict[tuple[float, int], Simulated] = {}

    def run(
        self, allowance: float, seconds: float, most_entries: int, progress: bool | None = False
    ) -> Simulated:
        """`allowance` is the norm that may be cut off the state."""
        known = self._outcomes.get((allowance, most_entries))
        if known is None or (
            known.values is None and known.seconds <= seconds and known.entries <= most_entries
        ):
            known = Simulated(seconds, most_entries)
            with contextlib.suppress(_Stopped), threads.serial_blas:
                self._run(allowance, known, progress)
            self._outcomes[allowance, most_entries] = known
        return known if known.seconds <= seconds else dataclasses.replace(known, values=None)

    def _run(self, allowance: float, outcome: Simulated, progress: bool | None) -> None:
        """The time that is left is predicted from the pace of the later half of that spent."""
        pub, circuit = self.pub, self.pub.circuit
        outcome.spend(state.GATE_SECONDS * len(circuit.paulis.qubits) / 2)
        gates = pub.kept(Gates, lambda: Gates.of(circuit, pub.observed_qubits))
        angles = values_at(gates.values, gates.columns, circuit.sweep[self.point])
        mps, end, times, done = state.MPS(gates, angles, allowance), len(angles) + 1, [0.0], [0]
        with progress_bar(end, NAME, progress) as advance:
            while mps.done < end:
                mps.advance(times[-1] + min(max(times[-1] / 4, SHORTEST_CALL), LONGEST_CALL))
                advance(mps.done - done[-1])
                now = float(mps.tally[state.SECONDS])
                half = bisect.bisect_right(times, now / 2) - 1
                pace = (now - times[half]) / max(mps.done - done[half], 1)
                outcome.entries = max(outcome.entries, mps.entries)
                outcome.bond = max(outcome.bond, *mps.centre.shape[1:])
                outcome.spend(now - times[-1], min(pace * (end - mps.done), LONGEST_FORECAST * now))
                times.append(now)
                done.append(mps.done)
        readout, observed = Readout(mps, gates.outputs, outcome.spend), pub.observed_at(self.point)
        outcome.values = {i: readout.expectation(pub.observables[i]) for i in observed}
