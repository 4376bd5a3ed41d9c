"""How often the detectors hold, and how often a recorded bit is 1 among those runs.

One contraction gives both chances: that of the flip as the real part of a complex observable, and
the acceptance as its imaginary part.
"""

import contextlib
import dataclasses
import functools
import math

import numpy as np
from scipy.sparse import sparray

from additive_core import results
from additive_core.errors import BudgetExceededError, restated
from additive_core.options import Options
from additive_core.plans import Chance, Known, Ratio
from additive_core.results import ErrorBound, Estimate
from additive_core.routes import Declined
from additive_core.routes.refusal import refusal
from qiskit_additive.methods.contraction.network import CircuitSteps
from qiskit_additive.methods.contraction.passes import NAME
from qiskit_additive.methods.contraction.route import NetworkSum
from qiskit_additive.model.circuit import FIXED, PauliStrings, QubitCircuit, QubitObservable
from qiskit_additive.planning.postselection import IDENTITY, IMPOSSIBLE, SUBJECT, Selection
from qiskit_additive.planning.turns import REDUCED, Schedule, Turn
from qiskit_additive.queries import Pub

# The weight of the acceptance in the observable. It is small, so that the round-off is that of the
# flip, which is the rarer event.
ACCEPTANCE_WEIGHT = 2.0**-10
# A circuit of so few operations is first given to propagation, which needs nothing compiled.
FEW_OPERATIONS, FIRST_TURN = 200, Turn(REDUCED, 0.004)
# The default of `max_terms` for a rate whose acceptance was already too costly to be exact. It
# keeps a refusal to seconds.
SAMPLED_TERMS = 2**16
# The default of `max_samples` for such a rate, times the operations of the circuit.
SAMPLED_OPERATIONS = 2**32

# The acceptance, and the rate of the flips or its refusal.
Rates = tuple[Estimate, Estimate | BudgetExceededError]


@dataclasses.dataclass(frozen=True)
class Flips:
    """A circuit that leaves a bit on `qubit`, at each point of its sweep.

    Attributes:
        has_unitary_drift: Whether the drift comes from the angles alone, but for the relative
            rounding of probabilities. It then moves a chance p by only about √p times itself.
    """

    circuit: QubitCircuit
    qubit: int
    has_unitary_drift: bool = False

    def scaled(self, factors: np.ndarray) -> "Flips":
        """A sweep, in which the probabilities of all Pauli errors are multiplied by each factor."""
        columns = np.where(self.circuit.is_pauli_noise, 0, FIXED)
        swept = dataclasses.replace(self.circuit, columns=columns, sweep=factors.reshape(-1, 1))
        return dataclasses.replace(self, circuit=swept)

    def rates(self, point: int, options: Options, most_seconds: float) -> Rates:
        """Exact, if a contraction takes at most so long. Otherwise by any method."""
        strings = PauliStrings.from_sparse([("", []), ("Z", [self.qubit])])
        flipped = QubitObservable(strings, np.array([0.5, -0.5]))
        pub = Pub(self.circuit.at(point), [flipped, IDENTITY], [(0, 0)])
        if options.method != "sample":
            with contextlib.suppress(Declined):
                flip, share = _propagated(pub) or self._contracted(point, options, most_seconds)
                rate = _ratio(flip, share).run(Options(0.0))
                if not 0 < options.epsilon < max(rate.error, share.error):
                    return results.as_probability(share), results.as_probability(rate)
        selection = Selection(pub, options)
        half = options.part(0, delta=options.delta / 2)
        share = selection.acceptance(0, half.part(0))
        if share.samples and options.max_terms is None:
            half = dataclasses.replace(half, max_terms=SAMPLED_TERMS)
        if share.samples and options.max_samples == Options().max_samples:
            samples = SAMPLED_OPERATIONS // len(self.circuit.values)
            half = dataclasses.replace(half, max_samples=samples)
        try:
            return share, results.as_probability(selection.values(half.part(1))[0])
        except BudgetExceededError as error:
            if not self.circuit.is_post_selected:
                raise
            return share, restated(error, error.args[0], error.affordable_epsilon)

    def slopes(self, jacobian: sparray, options: Options) -> Estimate:
        """The derivatives of the rate by some parameters, from those of the error probabilities."""
        try:
            self._networks.quote(options, math.inf, math.inf)
            total = self._networks.total(0, options, has_slopes=True)
        except Declined as declined:
            raise refusal("the error budget", {NAME: declined}, options) from None
        jet, sizes = np.append(total.value, jacobian @ total.slopes), abs(jacobian)
        rounding = (sizes.shape[1] + 64) * results.UNIT_ROUNDOFF * np.abs(total.slopes)
        error = (sizes @ (total.slope_errors + rounding)).max(initial=total.error)
        # A derivative by a probability is the difference of two chances, and each of them drifts.
        weights = sizes.sqrt() if self.has_unitary_drift else sizes
        parts = self._parts(jet, error, (2 * weights.sum(axis=1)).max(initial=1.0))
        ratio = _ratio(*parts).derivative(lambda plan: plan if isinstance(plan, Known) else None)
        found = ratio.run(options)
        return results.derived(np.asarray(found)[1:], results.bound_of(found), found)

    @functools.cached_property
    def _networks(self) -> NetworkSum:
        terms = [((), 0.5 + 1j * ACCEPTANCE_WEIGHT), (((self.qubit, 1),), -0.5 + 0j)]
        return NetworkSum(CircuitSteps(self.circuit), [terms])

    def _contracted(self, point: int, options: Options, most_seconds: float) -> list[Estimate]:
        if self._networks.quote(options, most_seconds, most_seconds) > most_seconds:
            raise Declined("Another method may be quicker.")
        total = self._networks.total(point, options)
        return self._parts(np.asarray(total.value), total.error)

    def _parts(self, found: np.ndarray, error: float, gain: float = 1.0) -> list[Estimate]:
        """Those of a flip and of acceptance, with `gain` times the drift of the first entry."""
        drift, parts = self._networks.drift, []
        for part, weight in (found.real, 1.0), (found.imag, ACCEPTANCE_WEIGHT):
            # The root of a chance is the norm of a projected state.
            root = math.sqrt(max(part.flat[0] + error, 0.0) / weight)
            moved = gain * drift * (min(2 * root + drift, 1.0) if self.has_unitary_drift else 1.0)
            parts.append(
                results.exact(part / weight, ErrorBound(round_off=error / weight + moved), NAME)
            )
        return parts


def _propagated(pub: Pub) -> list[Estimate]:
    """Both observables, or none if that is not quick."""
    indices = range(2 if len(pub.circuit.values) <= FEW_OPERATIONS else 0)
    found = (Schedule(pub, (index, 0), Options(0.0)).take_turns([FIRST_TURN]) for index in indices)
    answers = [each for each in found if each is not None]
    return answers if len(answers) == 2 else []


def _ratio(flip: Estimate, share: Estimate) -> Ratio:
    return Ratio(Known(flip), Chance(Known(share), SUBJECT, IMPOSSIBLE), norm=1.0)
