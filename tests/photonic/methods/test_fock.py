"""Kerr and cubic gates anywhere, and measurements of non-Gaussian light in mid-circuit."""

import pickle

import numpy as np
import pytest
from strawberryfields.backends import BosonicBackend

from additive_core.options import Options
from additive_core.routes.chooser import Chooser
from sf_additive import BudgetExceededError, UnsupportedError
from sf_additive.methods.fock import basis, readout
from sf_additive.methods.fock.block import HIGH_LEVELS
from sf_additive.methods.fock.heisenberg import heisenberg
from sf_additive.methods.fock.routes import state_vector
from sf_additive.methods.fock.schedule import CostMeter, schedule
from sf_additive.methods.fock.simulation import simulate
from sf_additive.model.fock_space import hermite_functions
from sf_additive.model.operators.one_mode import FockOperator, Ladder
from sf_additive.observables import create, destroy, number, x
from sf_additive.queries.program import Mean
from tests.photonic.helpers import (
    assert_exact,
    assert_within,
    haar,
    ops,
    program,
    run,
    sf,
    state_of,
    state_on_fock,
    through,
)

SPLITTER = (ops.BSgate(0.6, 0.3), [0, 1])
KERR = [(ops.Sgate(0.3, 0.4), [0]), (ops.Dgate(0.5, 1), [1]), SPLITTER, (ops.Kgate(0.7), [0])]
KERR += [(ops.CKgate(0.4).H, [0, 1]), SPLITTER, (ops.Dgate(0.2), [0])]


def bose_hubbard(modes, photons, steps=10):
    """Trotter steps of a chain, from one photon in each of the first modes."""
    layer = [(ops.BSgate(0.1, np.pi / 2), [m, m + 1]) for m in range(modes - 1)]
    layer += [(ops.Kgate(-0.15), [m]) for m in range(modes)]
    return [(ops.Fock(1), [m]) for m in range(photons)] + layer * steps


@pytest.fixture(scope="module")
def ket():
    return state_on_fock(KERR, 2, 32).ket()


@pytest.mark.parametrize(
    ("size", "value"), [(4, 0.138428264258), (8, 0.005890131388), (10, 0.001182005268)]
)
def test_bose_hubbard(size, value):
    result = state_of(bose_hubbard(size, size)).fock_prob([1] * size)
    assert_exact(result, value, 1e-12, 1e-9)
    assert result.method == "state vector" and "truncation" not in result.error_parts


def test_a_term_that_takes_too_many_photons_is_zero():
    result = state_of(bose_hubbard(2, 2)).expectation(create(0) ** 40 * destroy(1))
    assert result == 0 and result.error == 0


def test_a_strong_cubic_gate_keeps_the_positions():
    steps = [(ops.Sgate(-1), [0]), (ops.Sgate(-1), [1]), (ops.Vgate(-2), [0])]
    state = state_of([*steps, (ops.CZgate(0.6), [0, 1])])
    for mode in (0, 1):
        assert_exact(state.expectation(x(mode) ** 2), np.exp(2), error=1e-9)
    with pytest.raises(UnsupportedError, match="1024 Fock levels"):
        state.fock_prob([0, 0])


def test_the_two_pictures_agree():
    steps = [(ops.Fock(1), [0]), (ops.Dgate(0.3, 1), [1]), (ops.Vgate(0.1), [0]), SPLITTER]
    steps += [(ops.LossChannel(0.8), [1]), (ops.Vgate(0.05), [1]), (ops.Sgate(0.1, 1), [1])]
    query = Mean(
        state_of(steps)._output, [(1, {0: Ladder(1, 0), 1: Ladder(1, 2)})], is_complex=True
    )
    one, other = (Chooser([r]).answer(query, Options(1e-6)) for r in (heisenberg, state_vector))
    assert abs(one - other) <= one.error + other.error and abs(one) > 0.05


def test_the_order_of_the_basis():
    states = basis.Basis(3, 2, 4)
    counts = states.counts
    assert sorted(map(tuple, counts.T)) == [n for n in np.ndindex(5, 5, 5) if 2 <= sum(n) <= 4]
    assert (basis.ranks(counts, range(3))[0] == states.first + np.arange(states.size)).all()


def test_an_interferometer_on_scattered_modes_has_the_amplitudes_of_permanents():
    steps = [*through([2, 0, 1, 1], haar(4)), (ops.Interferometer(haar(3, 2)), [3, 0, 2])]
    undone = [(ops.Kgate(0.4), [1]), (ops.Kgate(-0.4), [1]), SPLITTER]
    ours = state_of([*steps, *undone]).ket(cutoff=5)
    assert ours.method == "state vector"
    assert_exact(ours, np.asarray(state_of([*steps, SPLITTER]).ket(cutoff=5)), 1e-11, 1e-10)


def test_many_photons_stay_exact():
    steps = [(ops.Fock(200), [0]), (ops.BSgate(0.3), [0, 1]), (ops.CKgate(2 * np.pi), [0, 1])]
    state = state_of([*steps, (ops.BSgate(np.pi / 4 - 0.3), [0, 1])])
    assert_exact(state.fock_prob([100, 100]), 0.0563484790, 1e-10, 1e-9)


def test_amplitudes_and_overlaps(ket):
    state, coherent = state_of(KERR), state_on_fock([(ops.Coherent(0.4, 1), [0])], 1, 32).ket()
    assert state.is_pure and state == pickle.loads(pickle.dumps(state)) != state_of(KERR[:-1])
    assert_exact(state.ket(cutoff=4), ket[:4, :4])
    assert_exact(state.amplitude([ops.Coherent(0.4, 1), 1]), coherent.conj() @ ket[:, 1])
    other = state_on_fock(KERR[:4], 2, 32).ket()
    assert_exact(state.overlap(state_of(KERR[:4])), np.vdot(other, ket))
    assert state_of([*KERR, (ops.LossChannel(0.9), [1])]).ket() is None


def test_counts_that_meet_no_other_mode_leave_their_phase(ket):
    steps = [*KERR, (ops.MeasureFock(select=[1, 1]), [0, 1]), (ops.Fock(1), [2])]
    phase, photon = ket[1, 1] / abs(ket[1, 1]), state_of([(ops.Fock(1), [2])])
    assert_exact(state_of(steps).amplitude([0, 0, 1]), phase)
    assert_exact(photon.overlap(state_of(steps)), phase.conjugate())


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-4])
def test_a_coarse_cutoff_is_within_its_error(ket, tolerance):
    state = simulate(schedule(state_of(KERR)._output), tolerance, CostMeter())
    rho, n = ket @ ket.conj().T, np.arange(32)
    for factor, true in (
        (FockOperator.elements(4), rho[:4, :4]),
        (Ladder(2, 2), rho.diagonal() @ (n * (n - 1))),
    ):
        value, error = readout.expectation(state, {0: factor}, (), np.inf, CostMeter())
        assert 1e-14 < np.abs(value - true).max() <= error.total and not error.unproven


def test_a_moment_without_a_proof_says_so():
    layer = [(ops.Sgate(0.8), [0]), (ops.Sgate(-0.8), [0])]
    steps = [(ops.Dgate(0.5), [0]), *layer * 8, SPLITTER, (ops.Kgate(1), [0]), SPLITTER]
    state = state_of(steps)
    result = state.expectation((number(0) + number(1)) ** 2)
    assert_within(result, 0.25 + 0.25**2)
    assert HIGH_LEVELS in result.unproven and not state.fock_prob([0, 0]).unproven


def dyne_bras():
    n, alpha = np.arange(32), 0.4 + 0.3j
    homodyne = hermite_functions(np.array([0.7 / np.sqrt(2)]), 32)[:, 0] * np.exp(-0.4j * n)
    heterodyne = np.cumprod(np.append(1, np.conj(alpha) / np.sqrt(n[1:])))
    yield ops.MeasureHomodyne(0.4, select=0.7), homodyne
    yield ops.MeasureHeterodyne(select=alpha), heterodyne
    yield ops.MeasureFock(select=3), n == 3


@pytest.mark.parametrize(("measurement", "bra"), list(dyne_bras()))
def test_the_state_behind_a_selected_outcome(ket, measurement, bra):
    after = ket @ bra / np.linalg.norm(ket @ bra)
    state = state_of([*KERR, (measurement, [1])])
    assert_exact(state.ket(cutoff=4), np.outer(after[:4], [1, 0, 0, 0]), 1e-10)
    mean = state.mean_photon(0)[0]
    assert_exact(mean, np.abs(after) ** 2 @ np.arange(32), 1e-10)
    assert not mean.unproven


def test_a_click(ket):
    rho = ket[:, 1:] @ ket[:, 1:].conj().T
    click = ops.MeasureThreshold(select=1)
    assert_exact(state_of([*KERR, (click, [1])]).reduced_dm(0, cutoff=4), rho[:4, :4] / rho.trace())


def test_an_impossible_outcome_is_an_error():
    with pytest.raises(ValueError, match="probability 0"):
        run([*bose_hubbard(2, 2), (ops.MeasureFock(select=3), [0])])
    with pytest.raises(ValueError, match="probability 0"):
        run([(ops.Fock(1), [0]), (ops.MeasureHomodyne(0, select=0), [0])])


def test_samples_follow_the_state(ket):
    counts = run([*KERR, (ops.MeasureFock(), [0, 1])], shots=4000).samples
    for pattern in ((0, 0), (1, 0), (0, 1)):
        chance = abs(ket[pattern]) ** 2
        assert abs((counts == pattern).all(axis=1).mean() - chance) < 4 * np.sqrt(chance / 4000)
    positions = run([*KERR, (ops.MeasureP, [1])], shots=2000).samples
    mean, variance = state_of(KERR).quad_expectation(1, np.pi / 2)
    assert abs(positions.mean() - mean) < 4 * np.sqrt(variance / 2000) < abs(mean)


def test_an_outcome_is_fed_forward(ket):
    prog = program(KERR)
    with prog.context as q:
        ops.MeasureX | q[1]
        ops.Zgate(q[1].par) | q[0]
        ops.Kgate(0.2) | q[0]
    result = sf.Engine("additive", backend_options={"seed": 3}).run(prog)
    outcome = result.samples[0, 0]
    after = ket @ hermite_functions(np.array([outcome / np.sqrt(2)]), 32)[:, 0]
    steps = [ops.Ket(after / np.linalg.norm(after)), ops.Zgate(outcome), ops.Kgate(0.2)]
    expected = state_on_fock([(op, [0]) for op in steps], 1, 32).dm()[:4, :4]
    assert_exact(result.state.reduced_dm(0, cutoff=4), expected, 1e-10)


@pytest.mark.parametrize("source", [ops.Coherent(0.6, 1), ops.Fock(1)])
def test_one_shot_of_measurement_based_squeezing_is_its_circuit(source):
    r, phi, ancilla, efficiency = 0.3, 0.8, 0.4, 0.9
    result = run([(source, [0]), (ops.MSgate(r, phi, ancilla, efficiency, avg=False), [0])])
    (outcome,), theta = result.ancillae_samples[0], np.arccos(np.exp(-r))
    steps = [(source, [0]), (ops.Rgate(-phi / 2), [0]), (ops.Sgate(ancilla), [1])]
    steps += [(ops.BSgate(theta), [0, 1]), (ops.LossChannel(efficiency), [1])]
    steps += [(ops.Rgate(np.pi / 2), [1]), (ops.MeasureHomodyne(0, select=outcome), [1])]
    steps += [(ops.Zgate(-np.tan(theta) * outcome / efficiency**0.5), [0])]
    expected = state_of([*steps, (ops.Rgate(phi / 2), [0])]).reduced_dm(0, cutoff=4)
    assert_exact(result.state.dm(cutoff=4), np.asarray(expected), expected.error)


def test_a_nearly_perfect_ancilla_squeezes_a_cat():
    ours = state_of([(ops.Catstate(1), [0]), (ops.MSgate(0.3, avg=False), [0])]).dm()
    ideal = state_of([(ops.Catstate(1), [0]), (ops.Sgate(0.3), [0])]).dm()
    assert_exact(ours, np.asarray(ideal), 1e-3)


def test_a_sum_of_gaussians():
    backend = BosonicBackend()
    backend.begin_circuit(1)
    cat = ops.Bosonic(*backend.prepare_cat(1.5, 0.3, 1, "complex", 1e-12, 2))
    expected = state_of([(ops.Catstate(1.5, 0.3, 1), [0])]).dm()
    assert_exact(state_of([(cat, [0])]).dm(), np.asarray(expected))
    means, covs = np.array([[1, 0.5], [0, -1]]), np.array([[[2, 0.5], [0.5, 0.7]], np.eye(2)])
    parts = [state_of([(ops.Bosonic([1], means[[k]], covs[[k]]), [0])]).dm() for k in (0, 1)]
    mixture = state_of([(ops.Bosonic([0.3, 0.7], means, covs), [0])]).dm()
    assert_exact(mixture, 0.3 * parts[0] + 0.7 * parts[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1],), "needs weights"),
        (([1, 1], np.zeros((2, 2)), [np.eye(2)] * 2), "sum to 1"),
        (([0.5, 0.5], np.zeros((2, 4)), [np.eye(2)] * 2), "length 2"),
        (([0.5, 0.5], np.zeros((2, 2)), [-np.eye(2)] * 2), "positive definite"),
        (([2, -1], [[0, 0], [2, 0]], [np.eye(2)] * 2), "do not add up to a state"),
    ],
)
def test_a_sum_that_is_no_state(arguments, message):
    with pytest.raises(ValueError, match=message):
        run([(ops.Bosonic(*arguments), [0])])


def test_moments_behind_heralds_on_several_modes():
    steps = through([ops.Squeezed(0.4), ops.Squeezed(-0.3), ops.Coherent(0.4)], haar(3))
    after = np.asarray(state_of(steps).ket(cutoff=40))[:, :, 2]
    after = after / np.linalg.norm(after)
    state, roots = state_of([*steps, (ops.MeasureFock(select=2), [2])]), np.sqrt(np.arange(1, 40))
    hop = np.sum(after[1:, :-1].conj() * np.outer(roots, roots) * after[:-1, 1:])
    assert_exact(state.expectation(create(0) * destroy(1)), hop, 1e-11)
    rho = np.einsum("ik,jl->ijkl", after[:3, :3], after[:3, :3].conj())
    assert_exact(state.reduced_dm([0, 1], cutoff=3), rho, 1e-11)
    parity = (-1.0) ** np.arange(40) @ np.sum(np.abs(after) ** 2, axis=1)
    assert_exact(state.wigner(0, [0], [0]), [[parity / (2 * np.pi)]], 1e-11)


def test_a_gate_outside_the_light_cone_costs_nothing():
    steps = through([1] * 40, haar(40))
    state = state_of([*steps, (ops.Kgate(0.3), [0]), SPLITTER])
    assert_exact(state.marginal_prob({7: 1}), state_of(steps).marginal_prob({7: 1}))


def test_the_cost_is_quoted_and_held_to():
    state = state_of(bose_hubbard(12, 12))
    (row,) = (r for r in state.explain("fock_prob", [1] * 12).rows if r.route == "state vector")
    assert 0.5 < row.seconds < 30
    with pytest.raises(BudgetExceededError, match="state vector: It would take"):
        state.fock_prob([1] * 12, method="exact", max_terms=10**6)
    with pytest.raises(BudgetExceededError, match="amplitudes"):
        state_of(bose_hubbard(30, 30)).fock_prob([1] * 30, method="exact")


def test_light_of_unknown_size_has_a_forecast():
    table = state_of(KERR).explain("marginal_prob", {0: 1})
    assert table.chosen == "state vector" and 0 < table.total_seconds < 1


def test_light_that_is_dimmed_before_it_spreads_is_not_refused():
    steps = [(ops.Coherent(10), [0]), (ops.Dgate(-9.9), [0]), *bose_hubbard(10, 0, 2)]
    assert_exact(state_of(steps).marginal_prob(dict.fromkeys(range(10), 0)), np.exp(-0.01), 1e-9)


def test_forty_homodyne_outcomes_on_one_cat():
    """Each takes the wavefunction f(x) to f(x cos θ + y sin θ) times that of the vacuum."""
    outcomes, (cos, sin) = np.random.default_rng(0).normal(size=40), (np.cos(0.15), np.sin(0.15))
    steps = [(ops.Catstate(1.2), [0])]
    for y in outcomes:
        steps += [(ops.BSgate(0.15), [0, 1]), (ops.MeasureHomodyne(0, select=y), [1])]
    x = points = np.linspace(-12, 12, 241)
    wave = np.ones(241)
    for y in outcomes[::-1]:
        x, wave = cos * x + sin * y, wave * np.exp(-((cos * y - sin * x) ** 2) / 4)
    density = (wave * np.exp(-(x**2) / 4) * np.cosh(1.2 * x)) ** 2
    result = state_of(steps).marginal(0, points, epsilon=1e-4)
    assert_within(result, density / density.sum() * 10)
    assert not result.unproven
