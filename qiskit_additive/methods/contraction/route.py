"""The sum over Pauli paths in its best order. Exact, wherever a narrow tree can be found."""

import functools
import math
from collections.abc import Iterator

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, Value, exact
from additive_core.routes import Exact, Offer, Trial, Underquoted
from additive_core.routes.chooser import QUICK_SECONDS
from qiskit_additive.method import Method, too_slow
from qiskit_additive.methods.contraction.factors import CircuitSteps
from qiskit_additive.methods.contraction.passes import NAME
from qiskit_additive.methods.contraction.terms import NetworkSum, groups_of
from qiskit_additive.queries import SHORT_SECONDS, CircuitExpectation

# The statements of Python for each operation: to make the steps, and then for each network.
LIST_STEPS, WALK_STEPS = 20, 15
# A turn is spent on the search for at most this share, since other methods may be waiting.
TURN_SHARE = 1 / 6
# A gradient takes this many times as long as the contraction for a value.
GRADIENT_COST = 2.5


class Contraction(Method[CircuitExpectation]):
    """It takes no short turn, so a circuit that is quick by another method waits for no search."""

    name, serves = NAME, CircuitExpectation

    def values(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        name, tried = f"reverse {NAME}" if query.free else NAME, list[NetworkSum]()
        attempt = functools.partial(_attempt, query, name, tried)
        yield Trial(name, attempt, lambda: tried[-1].report if tried else (math.nan, ""))

    pullback = values


def _attempt(
    query: CircuitExpectation, name: str, tried: list[NetworkSum], options: Options, seconds: float
) -> Estimate:
    pub, observable = query.pub, query.observable
    terms = len(observable.paulis) + len(observable.products)
    walking = costs.seconds(
        python_steps=len(query.circuit.values) * (LIST_STEPS + WALK_STEPS * terms)
    )
    if seconds <= SHORT_SECONDS or walking > TURN_SHARE * seconds:
        raise too_slow(seconds)
    steps = pub.kept(CircuitSteps, lambda: CircuitSteps(query.circuit))
    networks = pub.kept((NAME, query.index), lambda: NetworkSum(steps, groups_of(observable)))
    tried.append(networks)
    factor = GRADIENT_COST if query.free else 1.0
    quote = networks.quote(options, max(seconds, QUICK_SECONDS), TURN_SHARE * seconds, factor)
    compute = functools.partial(_computed, query, networks)
    if quote > seconds:
        raise Underquoted(Exact(name, quote, compute))
    return exact(*compute(options), name)


def _computed(
    query: CircuitExpectation, networks: NetworkSum, options: Options
) -> tuple[Value, ErrorBound]:
    total = networks.total(query.point, options, bool(query.free))
    error = total.slope_errors[query.is_free].max(initial=0.0) if query.free else total.error
    # Equal strings add their coefficients.
    drift = networks.drift + UNIT_ROUNDOFF * len(query.observable.paulis)
    bound = ErrorBound(round_off=error + drift * query.observable.norm)
    if query.free:
        return query.by_parameters(total.slopes.real, bound)
    return total.value if query.is_complex else total.value.real, bound
