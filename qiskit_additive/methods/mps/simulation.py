"""One run of a chain, within limits on time and memory, for all the observables at one point."""

import bisect
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from qiskit_additive.methods.mps import state
from qiskit_additive.methods.mps.gates import Gates
from qiskit_additive.methods.mps.readout import Readout
from qiskit_additive.methods.mps.state import Chain
from qiskit_additive.model.circuit import Circuit, Observable, values_at

NAME = "matrix product"
# A kernel cannot be interrupted, so each call lasts some hundredths of a second at most.
SHORTEST_CALL_NS, LONGEST_CALL_NS = 5e5, 3e7
# Bonds may shrink again, so a forecast is never more than this multiple of the time spent.
FORESIGHT = 32


@dataclasses.dataclass(frozen=True)
class Source:
    """A circuit and all that is observed of it."""

    circuit: Circuit
    observables: Sequence[Observable]

    @functools.cached_property
    def gates(self) -> Gates:
        return Gates.of(self.circuit, np.concatenate([o.qubits for o in self.observables]))

    @functools.cached_property
    def largest(self) -> tuple[float, float]:
        """The largest norm, and the largest slack, of an observable."""
        return max(o.norm for o in self.observables), max(o.slack.total for o in self.observables)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a run found and cost.

    Attributes:
        values: The value and error of each observable. None if a limit stopped the run.
        seconds: The most time that was counted or foretold. With any less, the run stops too.
        entries: The most numbers held at a pause.
        bond: The largest bond of the centre at a pause.
    """

    values: dict[int, tuple[complex, ErrorBound]] | None
    seconds: float
    entries: int
    bond: int


class Simulation:
    """Some observables of `source` at one point. They share each run, and so its time.

    An outcome depends on its limits alone, whether it is computed or remembered.
    """

    def __init__(self, source: Source, point: int, observables: Sequence[int]) -> None:
        self.source, self.point, self.observables = source, point, observables
        self._outcomes: dict[tuple[float, int], Outcome] = {}

    def run(
        self, allowance: float, seconds: float, most_entries: int, progress: bool | None = False
    ) -> Outcome:
        """`allowance` is the norm that may be cut off the state."""
        known = self._outcomes.get((allowance, most_entries))
        if known is None or (
            known.values is None and known.seconds <= seconds and known.entries <= most_entries
        ):
            known = self._run(allowance, _Meter(seconds, most_entries), progress)
            self._outcomes[allowance, most_entries] = known
        return known if known.seconds <= seconds else dataclasses.replace(known, values=None)

    def _run(self, allowance: float, meter: "_Meter", progress: bool | None) -> Outcome:
        circuit = self.source.circuit
        try:
            meter.spend(state.GATE_NS * len(circuit.paulis.qubits) / 2)
            gates = self.source.gates
            angles = values_at(gates.values, gates.columns, circuit.sweep[self.point])
            chain = Chain(gates, angles, allowance)
            chain.tally[state.ROUNDING] = state.STEP_ROUNDING * (len(angles) + gates.swaps)
            with threads.serial_blas, progress_bar(len(angles) + 1, NAME, progress) as advance:
                while (done := chain.done) <= len(angles):
                    chain.advance(meter.next_pause)
                    advance(chain.done - done)
                    meter.watch(chain, len(angles) + 1)
                readout = Readout(chain, gates.outputs, meter.spend)
                values = {
                    i: readout.expectation(self.source.observables[i]) for i in self.observables
                }
        except _Stopped:
            return meter.outcome(None)
        return meter.outcome(values)


class _Stopped(Exception):
    """A run has passed a limit, or is set to."""


class _Meter:
    """Counts nanoseconds, and foretells the rest from the pace of the later half of them."""

    def __init__(self, seconds: float, most_entries: int) -> None:
        self._most_seconds, self._most_entries = seconds, most_entries
        self._times, self._gates = [0.0], [0]
        self._spent = self._seconds = 0.0
        self._entries = self._bond = 1

    @property
    def next_pause(self) -> float:
        return self._times[-1] + min(max(self._times[-1] / 4, SHORTEST_CALL_NS), LONGEST_CALL_NS)

    def spend(self, nanoseconds: float, foretold: float = 0.0) -> None:
        threads.check_stopped()
        self._spent += nanoseconds
        self._seconds = max(self._seconds, (self._spent + foretold) * 1e-9)
        if self._seconds > self._most_seconds or self._entries > self._most_entries:
            raise _Stopped

    def watch(self, chain: Chain, gates: int) -> None:
        now = float(chain.tally[state.NANOSECONDS])
        half = bisect.bisect_right(self._times, now / 2) - 1
        pace = (now - self._times[half]) / max(chain.done - self._gates[half], 1)
        self._times.append(now)
        self._gates.append(chain.done)
        self._entries = max(self._entries, chain.entries)
        self._bond = max(self._bond, *chain.centre.shape[1:])
        self.spend(now - self._times[-2], min(pace * (gates - chain.done), FORESIGHT * now))

    def outcome(self, values: dict[int, tuple[complex, ErrorBound]] | None) -> Outcome:
        return Outcome(values, self._seconds, self._entries, self._bond)
