"""The photonic chooser: a route from outside, dry runs, and the parts of an error."""

import numpy as np
import pytest
import thewalrus

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route, chooser, explained
from sf_additive import hafnian, loop_hafnian
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.factors import NO_CLICK, PARITY, Ladder
from sf_additive.planning import fidelity, moments, peaks, phase_space, routes, sums
from sf_additive.planning.output import Output
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.wigner import Grid
from tests.photonic.helpers import assert_within, haar, ops, state_of, through
from tests.photonic.model.test_new_input_state import SingleRail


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
    output = Output(Circuit(1, steps), (0,))
    before = output.expect([(1, {0: PARITY})], Options(), False)
    routes.ROUTES.insert(0, RailParity())
    try:
        after = output.expect([(1, {0: PARITY})], Options(), False)
        table = explained(
            "", lambda own: output.expect([(1, {0: NO_CLICK})], own, False), Options()
        )
    finally:
        del routes.ROUTES[0]
    assert after.method == "rail" != before.method
    assert_within(after, before, before.error)
    assert "parity of one rail" in repr(table) and table.chosen != "rail"


FEW = through([1, 1, ops.Squeezed(0.3)], haar(3))
MANY = through([1] * 40, haar(40))
HERALDED = [*FEW, (ops.MeasureFock(select=1), [2])]
THERMAL = [(ops.Thermal(0.3), [0])]
TERMS = [(0.5, {0: NO_CLICK}), (1, {0: Ladder(1, 1)}), (0.3, dict.fromkeys(range(2), PARITY))]
WIDE = [*TERMS, (0.2, dict.fromkeys(range(30), PARITY))]
GRID = Grid(np.zeros(1), np.ones(1), 1.0)
DRY_RUNS = [
    (FEW, "|1⟩⟨1| on mode 0", lambda s, o: s.probability({0: 1}, o)),
    (FEW, "amplitude", lambda s, o: s.probability({0: 1, 1: 1, 2: 0}, o)),
    (FEW, "3 terms, of which 3", lambda s, o: s.expect(TERMS, o, False)),
    (MANY, "4 terms, of which 3", lambda s, o: s.expect(WIDE, o, False)),
    (HERALDED, "heralds", lambda s, o: s.probability({0: 1}, o)),
    (HERALDED, "density matrix", lambda s, o: phase_space.wigner_function(s, 0, GRID, o)),
    (FEW, "Wigner", lambda s, o: phase_space.wigner_function(s, 0, GRID, o)),
    (FEW, "quadratic", lambda s, o: moments.quadratic_form(s, [0], np.eye(2), np.ones(2), o)[0]),
    (
        THERMAL,
        "fidelity",
        lambda s, o: fidelity.with_gaussian(s, [0], np.zeros(2), 2 * np.eye(2), "", o),
    ),
    (FEW, "prefix", lambda s, o: peaks.find_peaks(s, 0.1, o).captured),
]


@pytest.mark.parametrize(("steps", "heading", "ask"), DRY_RUNS)
def test_a_dry_run_computes_nothing_and_names_a_route_that_runs(monkeypatch, steps, heading, ask):
    output, options = state_of(steps)._output, Options(epsilon=0.05, seed=1)
    result = ask(output, options)
    for owner, name in (
        (chooser.Choice, "_computed"),
        (chooser, "estimate_mean"),
        (sums, "estimate_mean"),
    ):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("It computed."))
    table = explained("", lambda own: ask(output, own), options)
    assert heading in table.query and table.chosen in result.method.split("+")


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
