"""What is left of Gaussian light behind counts and clicks, and its gradients."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize
from thewalrus import hermite_multidimensional
from thewalrus.quantum import Amat, Qmat, complex_to_real_displacements

from sf_additive import NoiseModel, UnsupportedError, differentiate
from sf_additive.observables import create, destroy, parity
from tests.photonic.helpers import assert_exact, assert_within, haar, ops, program, sf, state_of

CAT = ops.Catstate(2, p=1)


def subtracted_cat():
    prog = sf.Program(2)
    with prog.context as q:
        ops.Squeezed(prog.params("r"), np.pi) | q[0]
        ops.BSgate(prog.params("theta")) | q
        ops.LossChannel(0.95) | q[0]
        ops.LossChannel(0.9) | q[1]
        ops.MeasureFock(select=3) | q[1]
    return prog


def tapped(theta, r=0.2):
    """Displaced squeezed light on mode 0, of which two taps reach modes 1 and 2."""
    steps = [(ops.Squeezed(0.1, 0.4), [0]), (ops.Sgate(r, 1), [0]), (ops.Dgate(0.3, 0.7), [0])]
    steps += [(ops.BSgate(theta, 0.3), [0, 1]), (ops.BSgate(theta, -1), [0, 2])]
    return [*steps, *((ops.LossChannel(0.8 + 0.05 * mode), [mode]) for mode in range(3))]


def by_the_walrus(steps, counts, cutoff=14):
    """The density matrix of mode 0, times the chance of counts on the other modes."""
    state = sf.Engine("gaussian").run(program(steps)).state
    mean, covariance = state.reduced_gaussian([0, *counts])
    a, beta = Amat(covariance).conj(), complex_to_real_displacements(mean)
    sizes = [cutoff, *(n + 1 for n in counts.values())] * 2
    table = hermite_multidimensional(-a, sizes, beta - a @ beta.conj(), renorm=True, modified=True)
    q = Qmat(covariance)
    vacuum = np.exp(-beta @ np.linalg.solve(q, beta.conj()) / 2) / np.sqrt(np.linalg.det(q))
    return vacuum * table[(slice(None), *counts.values()) * 2]


def test_the_chain_of_a_grid_state():
    steps = [(ops.Squeezed(1.15, np.pi * (mode % 2)), [mode]) for mode in range(4)]
    steps += [(ops.BSgate(0.7), [mode, mode + 1]) for mode in range(3)]
    steps += [(ops.LossChannel(0.97), [mode]) for mode in range(4)]
    state = state_of([*steps, *((ops.MeasureFock(select=6), [mode]) for mode in range(3))])
    assert_exact(state.herald_probability(), 1.3006087e-4, 5e-12, 1e-12)
    rho = state.reduced_dm(3, cutoff=20, epsilon=1e-8)
    entries = [rho[0, 0], rho[2, 2], rho[4, 4], rho[0, 2]]
    assert entries == pytest.approx([0.807579, 0.0117255, 0.0290395, -0.071559], abs=1e-6)


@pytest.mark.parametrize(
    ("r", "theta", "herald", "fidelity", "gradient"),
    [
        (0.6, 0.3, 1.46400635e-4, 0.769431843109, (0.1450358, -0.2081374)),
        (0.745, 0.092, 5.86862536e-7, 0.690242819288, (-1.048490, 0.144528)),
    ],
)
def test_a_subtracted_cat(r, theta, herald, fidelity, gradient):
    state = sf.Engine("additive").run(subtracted_cat(), args={"r": r, "theta": theta}).state
    assert_exact(state.herald_probability(), herald, 4e-9 * herald, 1e-9 * herald)
    assert_exact(state.fidelity(CAT, 0), fidelity, error=1e-9)
    value, slopes = differentiate(subtracted_cat(), lambda s: s.fidelity(CAT, 0))([r, theta])
    assert np.append(value, slopes) == pytest.approx([fidelity, *gradient], abs=1e-6)
    if r == 0.6:
        assert_exact(state.wigner(0, [0], [0]), [[-0.10661741145]], 1e-11)


def test_scipy_finds_the_best_cat():
    fidelity = differentiate(subtracted_cat(), lambda state: -state.fidelity(CAT, 0))
    best = minimize(fidelity, [0.6, 0.3], jac=True, bounds=[(None, None), (0.05, None)])
    assert [-best.fun, *best.x] == pytest.approx([0.7925736, 0.56683, 0.05], abs=1e-5)


@pytest.mark.parametrize(("theta", "rarest"), [(0.5, 1e-2), (0.015, 2e-12)])
def test_counts_herald_a_state(theta, rarest):
    state = state_of([*tapped(theta), (ops.MeasureFock(select=[2, 1]), [1, 2])])
    chance = (joint := by_the_walrus(tapped(theta), {1: 2, 2: 1}, 30)).trace().real
    rho, lower, slack = joint / chance, np.diag(np.sqrt(np.arange(1, 30)), 1), 1e-8
    assert chance < rarest
    assert_exact(state.herald_probability(), chance, slack * chance, 1e-6 * chance)
    assert_exact(state.reduced_dm(0, cutoff=9), rho[:9, :9], slack, 1e-5)
    moment = state.expectation(create(0) * destroy(0) ** 2)
    assert_exact(moment, np.trace(lower.T @ lower @ lower @ rho), slack, 1e-4)
    signs = np.diag((-1.0) ** np.arange(30))
    assert_exact(
        state.expectation(parity(0) * destroy(0)), np.trace(signs @ lower @ rho), slack, 1e-4
    )
    assert_exact(state.wigner(0, [0], [0]), [[np.trace(signs @ rho).real / 2 / np.pi]], slack, 1e-3)
    ket = state_of([(ops.GKP(epsilon=0.5), [0])]).ket(cutoff=30)
    assert_exact(state.fidelity(ops.GKP(epsilon=0.5), 0), ket.conj() @ rho @ ket, slack, 1e-5)


def test_rare_clicks_herald_a_state():
    steps = [*tapped(1.5e-3), (ops.MeasureThreshold(select=[1, 1]), [1, 2])]
    joint = sum(by_the_walrus(tapped(1.5e-3), {1: a, 2: b}) for a, b in [(1, 1), (1, 2), (2, 1)])
    state, chance = state_of(steps), joint.trace().real
    assert chance < 1e-12
    assert_exact(state.herald_probability(), chance, 1e-5 * chance, 1e-4 * chance)
    assert_exact(state.reduced_dm(0, cutoff=6), joint[:6, :6] / chance, 1e-5, 1e-3)


def test_bright_clicks_herald_a_state():
    state = state_of([*tapped(0.9, 0.9), (ops.MeasureThreshold(select=[1, 0]), [1, 2])])
    joint = by_the_walrus(tapped(0.9, 0.9), {2: 0}, 60)
    joint -= by_the_walrus(tapped(0.9, 0.9), {1: 0, 2: 0}, 60)
    assert_exact(state.reduced_dm(0, cutoff=6), joint[:6, :6] / joint.trace(), 1e-10)


def test_a_rare_pattern_of_clicks_has_a_relative_error():
    steps = [(ops.S2gate(0.03), [mode, mode + 1]) for mode in range(0, 10, 2)]
    chance = state_of(steps).click_prob([True] * 8 + [False] * 2)
    expected = math.tanh(0.03) ** 8 / math.cosh(0.03) ** 2
    assert chance.method == "torontonian"
    assert_exact(chance, expected, 1e-14 * expected, 1e-4 * expected)


def test_a_rare_pattern_of_pure_light_has_a_relative_error():
    steps = [(ops.S2gate(0.02), [0, 1]), (ops.Interferometer(haar(2)), [2, 3])]
    expected = math.tanh(0.02) ** 16 / math.cosh(0.02) ** 2
    assert_exact(state_of(steps).fock_prob([8, 8, 0, 0]), expected, 0, 1e-5 * expected)


def test_fidelity_with_other_preparations():
    state = state_of([(ops.Thermal(0.5), [0]), (ops.Fock(1), [1])])
    assert_exact(state.fidelity(ops.Vacuum(), 0), 2 / 3)
    assert_exact(state.fidelity(ops.Coherent(1.0), 1), math.exp(-1))
    assert_exact(state.fidelity(ops.Thermal(2.0), 0), (math.sqrt(4.5) - 1) ** -2, 1e-9)
    with pytest.raises(TypeError, match="must be a preparation"):
        state.fidelity(ops.Sgate(0.1), 0)
    with pytest.raises(ValueError, match="single mode"):
        state.fidelity(CAT, [0, 1])
    with pytest.raises(UnsupportedError, match="not Gaussian"):
        state.fidelity(ops.DensityMatrix(np.eye(2) / 2), 0)


@pytest.mark.parametrize("heralds", [[], [(ops.MeasureFock(select=1), [2])]])
def test_click_statistics_of_photons(heralds):
    state = state_of(
        [(ops.Fock(2), [0]), (ops.Fock(1), [1]), (ops.Interferometer(haar(4)), range(4)), *heralds]
    )
    counts, expected = np.asarray(state.marginal_probs([0, 1, 3], 4)), np.zeros((3, 3))
    for a, b, c in itertools.product(range(4), repeat=3):
        expected[bool(a) + bool(b), bool(b) + bool(c)] += counts[a, b, c]
    assert_exact(state.binned_click_probs([[0, 1], [1, 3]]), expected)
    mean = (first := expected.sum(axis=1)) @ range(3)
    central = [first @ (np.arange(3) - mean) ** order for order in (2, 3)]
    assert_exact(state.click_cumulants([0, 1], 3), [mean, *central])


COUNTS, CLICKS = ops.MeasureFock(select=[2, 1]), ops.MeasureThreshold(select=[1, 1])
GRADIENTS = [
    (COUNTS, 0.2, None, lambda s: s.herald_probability()),
    (COUNTS, 0.2, None, lambda s: s.reduced_dm(0, cutoff=4)),
    (COUNTS, 0.2, None, lambda s: s.quad_expectation(0)[1]),
    (COUNTS, 0.2, None, lambda s: s.wigner(0, [0, 1], [0.5, -1, 2])),
    (CLICKS, 0.02, None, lambda s: s.fidelity(ops.Catstate(0.8), 0)),
    (CLICKS, 0.4, NoiseModel(dark_count=0.01), lambda s: s.marginal_probs(0, 3)),
    (None, 0.7, None, lambda s: s.click_cumulants(order=4)),
    (None, 0.7, NoiseModel(dark_count=0.01), lambda s: s.binned_click_probs([[0, 2], [1]])),
    (None, 0.7, None, lambda s: s.binned_probs([[0, 2], [1]], 3)),
]


@pytest.mark.parametrize(("herald", "theta", "noise", "query"), GRADIENTS)
def test_gradients(herald, theta, noise, query):
    def steps(theta, r):
        return [*tapped(theta, r), *([(herald, [1, 2])] if herald else [])]

    def at(x):
        return np.asarray(query(state_of(steps(*x), noise_model=noise, epsilon=1e-5)))

    prog, x = sf.Program(3), np.array([theta, 0.3])
    for op, modes in steps(*prog.params("a", "b")):
        prog.append(op, modes)
    epsilon = 0.05 if theta < 0.1 else 0.01  # The bound grows as the herald gets rare.
    value, gradient = differentiate(prog, query, noise_model=noise, epsilon=epsilon)(x)
    moves = 1e-3 * np.diag(x)
    slopes = [8 * (at(x + h) - at(x - h)) - at(x + 2 * h) + at(x - 2 * h) for h in moves]
    expected = np.stack(slopes, axis=-1) / (12e-3 * x)
    assert "differences" not in gradient.method and gradient.samples == 0
    assert_within(value, at(x), 1e-8)
    assert np.abs(expected).max() > 20 * gradient.error
    assert_within(gradient, expected, 1e-5 * np.abs(expected).max())
