"""One run of an MPS, within limits on time and memory, for all the observables at one point."""

import bisect
import dataclasses

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from qiskit_additive.methods.mps import state
from qiskit_additive.methods.mps.gates import Gates
from qiskit_additive.methods.mps.readout import Readout
from qiskit_additive.methods.mps.state import MPS
from qiskit_additive.model.circuit import values_at
from qiskit_additive.queries import Pub

NAME = "matrix product"
# A kernel cannot be interrupted, so each call lasts some hundredths of a second at most.
SHORTEST_CALL, LONGEST_CALL = costs.TASK_SECONDS / 20, 3 * costs.TASK_SECONDS
# Bonds may shrink again, so a forecast is never more than this multiple of the time spent.
LONGEST_FORECAST = 32


@dataclasses.dataclass(frozen=True)
class Simulated:
    """What a run found and cost.

    Attributes:
        values: The value and error of each observable. None if a limit stopped the run.
        seconds: The most time that was counted or predicted. With any less, the run stops too.
        entries: The most numbers held at a pause.
        bond: The largest bond of the centre at a pause.
    """

    values: dict[int, tuple[complex, ErrorBound]] | None
    seconds: float
    entries: int
    bond: int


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
            known = self._run(allowance, _Meter(seconds, most_entries), progress)
            self._outcomes[allowance, most_entries] = known
        return known if known.seconds <= seconds else dataclasses.replace(known, values=None)

    def _run(self, allowance: float, meter: "_Meter", progress: bool | None) -> Simulated:
        pub, circuit = self.pub, self.pub.circuit
        try:
            meter.spend(state.GATE_SECONDS * len(circuit.paulis.qubits) / 2)
            gates = pub.kept(Gates, lambda: Gates.of(circuit, pub.observed_qubits))
            angles = values_at(gates.values, gates.columns, circuit.sweep[self.point])
            mps = MPS(gates, angles, allowance)
            mps.tally[state.ROUNDING] = state.STEP_ROUNDING * (len(angles) + gates.swaps)
            with threads.serial_blas, progress_bar(len(angles) + 1, NAME, progress) as advance:
                while (done := mps.done) <= len(angles):
                    mps.advance(meter.next_pause)
                    advance(mps.done - done)
                    meter.watch(mps, len(angles) + 1)
                readout = Readout(mps, gates.outputs, meter.spend)
                observed = pub.observed_at(self.point)
                values = {i: readout.expectation(pub.observables[i]) for i in observed}
        except _Stopped:
            return meter.outcome(None)
        return meter.outcome(values)


class _Stopped(Exception):
    """A run has passed a limit, or is set to."""


class _Meter:
    """Counts seconds, and predicts the rest from the pace of the later half of them."""

    def __init__(self, seconds: float, most_entries: int) -> None:
        self._most_seconds, self._most_entries = seconds, most_entries
        self._times, self._gates = [0.0], [0]
        self._spent = self._seconds = 0.0
        self._entries = self._bond = 1

    @property
    def next_pause(self) -> float:
        return self._times[-1] + min(max(self._times[-1] / 4, SHORTEST_CALL), LONGEST_CALL)

    def spend(self, seconds: float, predicted: float = 0.0) -> None:
        threads.check_stopped()
        self._spent += seconds
        self._seconds = max(self._seconds, self._spent + predicted)
        if self._seconds > self._most_seconds or self._entries > self._most_entries:
            raise _Stopped

    def watch(self, mps: MPS, gates: int) -> None:
        now = float(mps.tally[state.SECONDS])
        half = bisect.bisect_right(self._times, now / 2) - 1
        pace = (now - self._times[half]) / max(mps.done - self._gates[half], 1)
        self._times.append(now)
        self._gates.append(mps.done)
        self._entries = max(self._entries, mps.entries)
        self._bond = max(self._bond, *mps.centre.shape[1:])
        self.spend(now - self._times[-2], min(pace * (gates - mps.done), LONGEST_FORECAST * now))

    def outcome(self, values: dict[int, tuple[complex, ErrorBound]] | None) -> Simulated:
        return Simulated(values, self._seconds, self._entries, self._bond)
