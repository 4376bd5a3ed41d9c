"""The photonic chooser: a route from outside, explanations, and the parts of an error."""

import math

import numpy as np
import pytest
import thewalrus

from additive_core.options import Options
from additive_core.plans import Chance
from additive_core.plans import linear as sums
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact, Route, chooser
from additive_core.sampling import mean
from sf_additive import hafnian, loop_hafnian
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.one_mode import NO_CLICK, PARITY
from sf_additive.observables import number, parity, projector
from sf_additive.planning import routes
from sf_additive.planning.planner import answer, plan_of
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.light import Light
from sf_additive.queries.program import Mean
from tests.photonic.helpers import assert_within, haar, ops, state_of, through
from tests.photonic.model.test_new_input_state import SingleRail
from tests.photonic.random_programs import Draws


class RailParity(Route):
    """One rail behind loss holds a photon with the chance T sin²θ."""

    name, serves = "rail", Expectation

    def offers(self, query, options):
        states = query.reduced.inputs.states
        if query.factors != [PARITY] or [type(state) for state in states] != [SingleRail]:
            raise Declined("It needs the parity of one rail.")
        chance = (query.reduced.matrix[0, 0] * np.sin(states[0].theta)) ** 2
        yield Exact.known(self.name, 1 - 2 * chance, ErrorBound(round_off=1e-15))


def test_a_route_and_an_input_state_from_outside():
    steps = [
        gates.Prepare((0,), SingleRail(0.7, False)),
        gates.Loss(0, 0.64, 0.0),
    ]
    light = Light(Circuit(1, steps), (0,))
    before = answer(Mean(light, [(1, {0: PARITY})]), Options())
    routes.ROUTES.insert(0, RailParity())
    try:
        after = answer(Mean(light, [(1, {0: PARITY})]), Options())
        table = plan_of(Mean(light, [(1, {0: NO_CLICK})])).explain(Options())
    finally:
        del routes.ROUTES[0]
    assert after.method == "rail" != before.method
    assert_within(after, before, before.error)
    assert "parity of one rail" in repr(table) and table.chosen != "rail"


FEW = through([1, 1, ops.Squeezed(0.3)], haar(3))
MANY = through([1] * 40, haar(40))
HERALDED = [*FEW, (ops.MeasureFock(select=1), [2])]
THERMAL = [(ops.Thermal(0.3), [0])]
OBSERVABLE = 0.5 * projector(0, 0) + number(0) + 0.3 * parity(0) * parity(1)
WIDE = OBSERVABLE + 0.2 * math.prod(map(parity, range(30)))
EXPLAINED = [
    (FEW, "|1⟩⟨1| on mode 0", "marginal_prob", [{0: 1}]),
    (FEW, "squared modulus", "fock_prob", [[1, 1, 0]]),
    (FEW, "A sum of 3 term", "expectation", [OBSERVABLE]),
    (MANY, "A sum of 4 term", "expectation", [WIDE]),
    (HERALDED, "over the chance", "marginal_prob", [{0: 1}]),
    (HERALDED, "density matrix", "wigner", [0, [0], [1]]),
    (FEW, "Wigner", "wigner", [0, [0], [1]]),
    (FEW, "quadratic", "quad_expectation", [0]),
    (THERMAL, "fidelity", "fidelity", [(np.zeros(2), 2 * np.eye(2)), 0]),
    (FEW, "prefix", "sparse_distribution", [0.1]),
]


@pytest.mark.parametrize(("steps", "heading", "query", "arguments"), EXPLAINED)
def test_explain_computes_nothing_and_names_a_route_that_runs(
    monkeypatch, steps, heading, query, arguments
):
    state = state_of(steps, epsilon=0.05, seed=1)
    result = getattr(state, query)(*arguments)
    result = result[0] if isinstance(result, tuple) else getattr(result, "captured", result)
    monkeypatch.setattr(Chance, "likely", lambda *_: 1.0)  # A quick herald is worked out.
    monkeypatch.setattr(chooser.Choice, "exact_within", lambda *_: None)  # So is a short trial.
    for owner, name in (
        (chooser.Choice, "_computed"),
        (mean, "estimate_mean"),
        (sums, "estimate_mean"),
    ):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("It computed."))
    table = state.explain(query, *arguments)
    assert heading in repr(table) and table.chosen in result.method.split("+")


def test_explain_tries_a_trial_before_it_names_one():
    steps = [*Draws(2, 3, 8).program(), (ops.Kgate(0.3), [0]), (ops.BSgate(), [0, 1])]
    state = state_of(steps)
    table = state.explain("fock_prob", [1, 0, 0])
    assert table.chosen == state.fock_prob([1, 0, 0]).method == "term by term"


def test_an_error_names_its_parts():
    state = state_of([(ops.Catstate(1.0), [0]), (ops.Fock(1), [1]), (ops.S2gate(0.2), [0, 1])])
    assert set(state.wigner(0, [0], [1]).error_parts) == {"quadrature", "round-off"}
    sampled = state.parity_expectation([0], method="sample", epsilon=0.2)
    assert set(sampled.error_parts) == {"sampling", "truncation", "round-off"}


@pytest.mark.parametrize("function", [hafnian, loop_hafnian])
@pytest.mark.parametrize("offset", [0, 0.4])
def test_a_hafnian_counts_the_asymmetry_of_its_matrix(function, offset):
    half = np.random.default_rng(1).random((8, 8)) - offset
    weights = np.geomspace(1e-3, 1e3, 8)
    lower = (half + half.T) * np.outer(weights, weights)
    given = lower + 8e-7 * np.triu(lower, 1)
    result = function(given)
    exact = thewalrus.reference.hafnian(lower, loop=function is loop_hafnian)
    assert 1e-7 * abs(exact) < abs(result - exact) <= result.error < 0.05 * abs(exact)
