"""The whole state as a matrix product. Exact at any depth, while the entanglement stays low."""

import functools
import math
from collections.abc import Iterator

from additive_core import costs
from additive_core.options import Options
from additive_core.results import Estimate, exact
from additive_core.routes import Declined, Offer, Trial
from additive_core.routes.chooser import QUICK_SECONDS
from qiskit_additive.method import Method, no_noise
from qiskit_additive.methods.mps.simulation import NAME, Simulation
from qiskit_additive.model.memory import terms_allowed
from qiskit_additive.queries import CircuitExpectation

# A value counts as exact if no more than this norm is cut off the state.
EXACT_CUT = 1e-9
# The most time is that of so many steps for each of `max_samples`.
STEPS_PER_SAMPLE = 5


class MatrixProduct(Method[CircuitExpectation]):
    """In the quick turns it is exact. After those it cuts off as much as the precision allows."""

    name, serves, needs = NAME, CircuitExpectation, (no_noise,)

    def values(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: CircuitExpectation, options: Options, seconds: float) -> Estimate:
        pub, entries = query.pub, terms_allowed(options.max_terms, 1)
        simulation = pub.kept((NAME, query.point), lambda: Simulation(pub, query.point))
        allowance = _allowance(query, options, 0.2 if seconds > QUICK_SECONDS else EXACT_CUT)
        longest = max(costs.seconds(steps=STEPS_PER_SAMPLE * options.max_samples), QUICK_SECONDS)
        # The others at this point share the run, though some may have a quicker way.
        seconds = min(seconds * math.sqrt(len(pub.observed_at(query.point))), longest)
        outcome = simulation.run(allowance, seconds, entries, options.progress)
        if outcome.values is None:
            reason = f"is set to take more than {seconds:.2g} s of one core"
            if outcome.entries > entries:
                reason = f"outgrows max_terms={entries:,}"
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
