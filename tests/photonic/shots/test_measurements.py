"""Heralds, samples and feed-forward."""

import math

import numpy as np
import pytest
import strawberryfields as sf
from scipy.stats import chisquare, kstest
from strawberryfields import ops

from sf_additive import BudgetExceededError
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    assert_within,
    built_in_state,
    haar,
    program,
    run,
    state_of,
    through,
    weak_mixer,
)

SQUEEZED = (ops.S2gate(0.6), [0, 1])
CAT = [(ops.Catstate(1.0, 0.3), [0]), (ops.Fock(1), [1]), (ops.BSgate(0.6, 0.4), [0, 1])]
RATIO = math.tanh(0.6) ** 2


def assert_distributed(samples, table):
    """By Pearson's test, with the rare patterns pooled."""
    inside = samples[(samples < table.shape).all(axis=1)]
    counts = np.bincount(np.ravel_multi_index(inside.T, table.shape), minlength=table.size)
    expected = table.ravel() * len(samples)
    seen, wanted = counts[expected > 5], expected[expected > 5]
    rest = len(samples) - seen.sum(), max(len(samples) - wanted.sum(), 1e-6)
    assert wanted.size > 2
    assert chisquare([*seen, rest[0]], [*wanted, rest[1]]).pvalue > 1e-4


def test_a_heralded_photon():
    result = run([SQUEEZED, (ops.MeasureFock(select=1), [0]), (ops.BSgate(0.5), [1, 2])])
    assert result.samples.tolist() == [[1]] and result.state.is_pure
    assert_exact(result.state.fock_prob([0, 1, 0]), math.cos(0.5) ** 2)
    assert_sampled(
        result.state.marginal_prob({2: 1}, method="sample", epsilon=0.03), math.sin(0.5) ** 2
    )
    assert_sampled(
        result.state.amplitude([0, 1, 0], method="sample", epsilon=0.03), math.cos(0.5) + 0j
    )
    assert_exact(result.state.mean_photon(1)[0], math.cos(0.5) ** 2)


def test_a_heralded_click():
    state = state_of([SQUEEZED, (ops.MeasureThreshold(select=1), [0])])
    exact = np.array([0, 1, RATIO]) * (1 - RATIO)
    assert_exact(state.marginal_probs([1], 3), exact)
    assert_sampled(state.marginal_probs([1], 3, method="sample", epsilon=0.05), exact)
    assert_exact(state.mean_photon(1)[0], 1 / (1 - RATIO))


def test_photon_subtraction_matches_the_fock_backend():
    steps = [(ops.Sgate(0.3), [0]), (ops.BSgate(0.3), [0, 1]), (ops.LossChannel(0.8), [1])]
    steps += [(ops.MeasureFock(select=1), [1]), (ops.Dgate(0.2), [0])]
    ours, theirs, grid = state_of(steps), built_in_state(steps, 2, 22), np.linspace(-2, 2, 5)
    assert_within(ours.reduced_dm(0, cutoff=4), theirs.reduced_dm(0)[:4, :4], 1e-7)
    assert_within(ours.wigner(0, grid, grid), theirs.wigner(0, grid, grid), 1e-5)
    assert_within(ours.quad_expectation(0)[1], theirs.quad_expectation(0)[1], 1e-5)


def test_a_rare_herald_is_budgeted():
    state = state_of([(ops.S2gate(0.01), [0, 1]), (ops.MeasureFock(select=1), [0])])
    assert_exact(state.marginal_prob({1: 1}), 1, error=1e-6)
    with pytest.raises(BudgetExceededError, match="herald"):
        state.marginal_prob({1: 1}, method="sample")


def test_an_impossible_herald_is_an_error():
    steps = [*through([1, 1], haar(2)), (ops.MeasureFock(select=3), [0])]
    with pytest.raises(ValueError, match="probability 0"):
        state_of(steps).mean_photon(1)
    with pytest.raises(ValueError, match="probability 0"):
        state_of([(ops.Fock(1), [0]), (ops.MeasureFock(select=2), [0])], 2).mean_photon(1)


@pytest.mark.parametrize(
    "steps",
    [
        through([2, 1], haar(3)),
        [*through([2, 1], haar(3)), (ops.LossChannel(0.6), [0]), (ops.LossChannel(0.9), [1])],
        through([ops.Thermal(0.4), ops.Coherent(0.7)], haar(3)),
        through([ops.Squeezed(0.6), ops.Coherent(0.5)], haar(3)),
        [*CAT, (ops.BSgate(), [1, 2])],
    ],
)
def test_samples_follow_the_distribution(steps):
    table = np.asarray(state_of(steps).all_fock_probs(cutoff=4))
    assert_distributed(run([*steps, (ops.MeasureFock(), range(3))], shots=3000).samples, table)
    clicks = run([*steps, (ops.MeasureThreshold(), [2, 0])], shots=3000).samples
    chances = [[state_of(steps).click_prob({0: a, 2: b}) for b in (0, 1)] for a in (0, 1)]
    assert_distributed(clicks, np.array(chances))


def test_samples_of_many_squeezed_modes():
    steps = through([ops.Squeezed(0.5)] * 4, haar(12))
    samples = run([*steps, (ops.MeasureFock(), range(12))], shots=300).samples
    assert not (samples.sum(axis=1) % 2).any()
    assert_distributed(samples[:, :2], np.asarray(state_of(steps).marginal_probs([0, 1], 3)))


def test_one_shot_collapses_the_state():
    for seed in range(5):
        result = run([SQUEEZED, (ops.MeasureFock(), [0])], seed=seed)
        assert_within(result.state.fock_prob([0, result.samples[0, 0]]), 1)


def test_a_sparse_distribution_is_sampled_beyond_the_exact_samplers():
    steps = [*through([1] * 45, weak_mixer(45, 0.002)), (ops.MeasureFock(), range(45))]
    assert (run(steps, shots=20, epsilon=0.05).samples == 1).all()


def test_hard_samples_are_refused():
    with pytest.raises(BudgetExceededError, match="binned_probs"):
        run([*through([1] * 60, haar(120)), (ops.MeasureFock(), range(120))])


def test_dark_counts_and_the_global_seed():
    prog = program([(ops.Fock(2), [0]), (ops.MeasureFock(dark_counts=0.5), [0])])
    runs = []
    for _ in range(2):
        np.random.seed(3)  # noqa: NPY002
        runs.append(sf.Engine("additive").run(prog, shots=2000).samples)
    assert (runs[0] == runs[1]).all() and abs(runs[0].mean() - 2.5) < 4 * math.sqrt(0.5 / 2000)


@pytest.mark.parametrize(
    "measurement", [ops.MeasureHomodyne(0.4, select=0.7), ops.MeasureHeterodyne(select=0.3 - 0.5j)]
)
def test_selected_quadratures_on_gaussian_light(measurement):
    steps = [SQUEEZED, (ops.Dgate(0.3, 1), [0]), (measurement, [0]), (ops.BSgate(), [0, 1])]
    ours, theirs = state_of(steps), sf.Engine("bosonic").run(program(steps)).state
    order = [0, 2, 1, 3]
    assert_within(ours.cov(), theirs.covs()[0].real[np.ix_(order, order)], 1e-6)
    # Tr[ρ Π] by hand: the mean moves by Σ_AB (Σ_B + noise)⁻¹ (outcome − mean_B).
    before = built_in_state(steps[:2], 2)
    mean, cov = before.means(), before.cov()
    if isinstance(measurement, ops.MeasureHomodyne):
        rows, noise, seen = np.array([[math.cos(0.4), 0, math.sin(0.4), 0]]), 0, [0.7]
    else:
        rows, noise, seen = np.eye(4)[[0, 2]], np.eye(2), [0.6, -1.0]
    moved = mean + cov @ rows.T @ np.linalg.solve(rows @ cov @ rows.T + noise, seen - rows @ mean)
    assert_within(state_of(steps[:3]).reduced_gaussian(1)[0], moved[[1, 3]])


def test_teleportation_by_feed_forward():
    prog = sf.Program(3)
    with prog.context as q:
        ops.Coherent(1.0, 0.5) | q[0]
        ops.Squeezed(-4) | q[1]
        ops.Squeezed(4) | q[2]
        ops.BSgate(np.pi / 4, np.pi) | (q[1], q[2])
        ops.BSgate(np.pi / 4, np.pi) | (q[0], q[1])
        ops.MeasureX | q[0]
        ops.MeasureP | q[1]
        ops.Xgate(math.sqrt(2) * q[0].par) | q[2]
        ops.Zgate(-math.sqrt(2) * q[1].par) | q[2]
    result = sf.Engine("additive", backend_options={"seed": 2}).run(prog)
    assert result.state.fidelity_coherent([0, 0, np.exp(0.5j)]) > 0.995
    assert [q[0].val[0], q[1].val[0]] == result.samples[0].tolist()


def test_feed_forward_from_a_count_in_an_earlier_program():
    first = program([(ops.Fock(2), [1]), (ops.MeasureFock(), [1])])
    second = sf.Program(first)
    with second.context as q:
        ops.Dgate(q[1].par / 2) | q[0]
    assert_within(sf.Engine("additive").run([first, second]).state.mean_photon(0)[0], 1)


def test_quadrature_samples_of_non_gaussian_light():
    theirs, grid = built_in_state([*CAT, (ops.Rgate(-0.4), [0])], 2, 18), np.linspace(-9, 9, 181)
    density = theirs.x_quad_values(0, grid, grid)
    steps = [*CAT, (ops.MeasureHomodyne(0.4), [0]), (ops.MeasureHD, [1])]
    x, alpha = run(steps, shots=4000).samples.T
    cumulative = (np.cumsum(density) - density / 2) / density.sum()
    assert kstest(x.real, lambda points: np.interp(points, grid, cumulative)).pvalue > 1e-4
    correlation = np.zeros((4, 4))
    correlation[0, 1] = correlation[1, 0] = 0.5
    for samples, exact in (
        (abs(alpha) ** 2, theirs.mean_photon(1)[0] + 1),
        (2 * x.real * alpha.real, theirs.poly_quad_expectation(correlation)[0]),
    ):
        assert abs(samples.mean() - exact) < 4 * samples.std() / math.sqrt(4000)


@pytest.mark.parametrize(
    ("measurement", "r"), [(ops.MeasureFock(), 1.0), (ops.MeasureThreshold(), 2.0)]
)
def test_samples_of_bright_squeezed_light(measurement, r):
    steps = through([ops.Squeezed(r)] * 6, haar(6))
    samples = run([*steps, (measurement, range(6))], shots=300).samples
    theirs = built_in_state(steps, 6)
    covariances = [theirs.reduced_gaussian(modes)[1] for modes in ([0, 5], [0], [5])]
    both, first, last = (np.linalg.det((v + np.eye(len(v))) / 2) ** -0.5 for v in covariances)
    table = np.array([[both, first - both], [last - both, 1 - first - last + both]])
    assert_distributed(np.minimum(samples[:, [0, 5]], 1), table)


def test_the_options_of_a_run_limit_its_shots_and_reach_its_state():
    prog = program([*through([1] * 24, haar(40)), (ops.MeasureFock(), range(40))])
    engine = sf.Engine("additive")
    with pytest.raises(BudgetExceededError, match="max_seconds"):
        engine.run(prog, shots=50, max_seconds=0.2)
    options = engine.run(sf.Program(40), max_seconds=30, certify=False).state._options
    assert options.max_seconds == 30 and not options.certify
