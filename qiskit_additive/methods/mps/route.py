"""The whole state as a chain of tensors. Exact at any depth, while the entanglement stays low."""

import functools
import math
from collections.abc import Iterator

from additive_core.options import Options
from additive_core.results import Estimate, estimate
from additive_core.routes import Declined, Offer, Route, Trial
from additive_core.routes.chooser import QUICK_SECONDS
from qiskit_additive.methods.mps.simulation import NAME
from qiskit_additive.methods.pauli.driver import terms_allowed
from qiskit_additive.model.circuit import ROTATION
from qiskit_additive.queries import CircuitExpectation

# A value counts as exact if no more than this norm is cut off the state.
EXACT_CUT = 1e-9
# The most time is `max_samples` times this.
SECONDS_PER_SAMPLE = 5e-9


class MatrixProduct(Route[CircuitExpectation]):
    name, serves = NAME, CircuitExpectation

    def offers(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        if (query.simulation.source.circuit.channels != ROTATION).any():
            raise Declined("The circuit has noise or detectors, so its state is not a vector.")
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: CircuitExpectation, options: Options, seconds: float) -> Estimate:
        simulation, entries = query.simulation, terms_allowed(options.max_terms, 1)
        # The others at this point share the run, though some may have a quicker way.
        seconds *= math.sqrt(len(simulation.observables))
        seconds = min(seconds, max(options.max_samples * SECONDS_PER_SAMPLE, QUICK_SECONDS))
        outcome = simulation.run(_allowance(query, options), seconds, entries, options.progress)
        if outcome.values is None:
            reason = f"is set to take more than {seconds:.2g} s of one core"
            if outcome.entries > entries:
                reason = f"outgrows max_terms={entries:,}"
            raise Declined(f"With bonds of {outcome.bond:,} or more, it {reason}.", True)
        value, error = outcome.values[query.index]
        if not math.isfinite(error.total):
            raise Declined("Its rounding is beyond any bound.", over_budget=True)
        return estimate(value if query.is_complex else value.real, error, 0.0, 0, self.name)


def _allowance(query: CircuitExpectation, options: Options) -> float:
    """The norm to cut off. It moves a value by about twice as much, and rounding needs room too."""
    if not options.epsilon:
        return EXACT_CUT
    norm, slack = query.simulation.source.largest
    share = max(options.epsilon - slack, 0.0) / norm if norm else 1.0
    return min(0.4 * share, 0.2 if query.may_truncate else EXACT_CUT)
