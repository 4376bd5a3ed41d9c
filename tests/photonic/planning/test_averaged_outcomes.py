"""The option `average_outcomes`: counts in mid-circuit are summed over, and not drawn."""

import pickle

import numpy as np
import pytest
from scipy.stats import binom, poisson

from sf_additive import BudgetExceededError
from sf_additive.model.fock_space import hermite_functions
from sf_additive.model.noise import NoiseModel
from sf_additive.observables import number, parity, projector
from tests.photonic.dense import chances, dense_ket
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    assert_within,
    ops,
    sf,
    state_of,
    through,
    weak_mixer,
)

BEFORE = [
    *((ops.Fock(n), [mode]) for mode, n in enumerate([1, 2, 1])),
    (ops.BSgate(0.7, 0.3), [0, 1]),
    (ops.BSgate(0.6, 1.0), [1, 2]),
]


def turned(n):
    return [(ops.Rgate(1.3 * n), [0]), (ops.Kgate(0.4 * n), [1]), (ops.BSgate(0.8), [0, 1])]


def adaptive(before, measured, after, measurement=ops.MeasureFock, **options):
    """`after` makes the later steps from the outcomes."""
    prog = sf.Program(1 + max(max(targets) for _, targets in before))
    with prog.context as q:
        for op, targets in before:
            op | list(targets)
        measurement() | measured
        for op, targets in after(*(q[mode].par for mode in measured)):
            op | list(targets)
    options = {"average_outcomes": True, "seed": 3, **options}
    return sf.Engine("additive", backend_options=options).run(prog)


def branches(before, after, cutoff, outcome=lambda n: n):
    """The kets of modes 0 and 1 for each count on mode 2."""
    return np.stack(
        [dense_ket([*before, *after(outcome(n))], 3, cutoff)[:, :, n] for n in range(cutoff)], -1
    )


def test_the_state_is_the_mixture_over_the_outcomes():
    result, ket = adaptive(BEFORE, [2], turned), branches(BEFORE, turned, 5)
    state, table = pickle.loads(pickle.dumps(result.state)), chances(ket, [0, 1])
    assert not result.samples.size and not state.is_pure and state.ket() is None
    assert_exact(state.marginal_probs([0, 1], 5), table)
    assert_exact(state.fock_prob([1, 2, 0]), table[1, 2])
    assert_exact(state.click_prob({0: True, 1: False}), table[1:, 0].sum())
    rho = np.einsum("abn,cdn->acbd", ket, ket.conj())
    assert_exact(state.reduced_dm([0, 1], cutoff=5), rho)
    mean = state.expectation(number(0))
    assert_exact(mean, table.sum(axis=1) @ np.arange(5))
    assert "unproven" not in repr(mean)
    sign = table.sum(axis=1) @ (-1.0) ** np.arange(5)
    assert_exact(state.wigner(0, [0.0], [0.0]), [[sign / (2 * np.pi)]])
    assert_sampled(state.marginal_probs([0], 5, method="sample", epsilon=0.08), table.sum(axis=1))


@pytest.mark.parametrize("averages", [False, True])
@pytest.mark.parametrize("n", [1, 4, 7, 13])
def test_a_count_is_an_exact_integer(n, averages):
    before = [(ops.Fock(n), [1])]
    for f in (lambda n: (n + 2) // 3, lambda n: (n + 1) // 7 + n % 3, lambda n: 10**90 * n % 7):
        result = adaptive(
            before, [1], lambda k, f=f: [(ops.Xgate(f(k)), [0])], average_outcomes=averages
        )
        assert_within(result.state.quad_expectation(0)[0], f(n))


def test_clicks_and_a_herald_behind_them():
    ket = branches(BEFORE, turned, 5, bool)
    table = chances(ket, [0, 1])

    def heralded(n):
        return [*turned(n), (ops.MeasureFock(select=1), [1])]

    state = adaptive(BEFORE, [2], heralded, ops.MeasureThreshold).state
    assert_exact(state.marginal_probs([0], 5), table[:, 1] / table[:, 1].sum())


def test_outcomes_without_a_last_one():
    before = [(ops.Coherent(0.9), [2]), (ops.Fock(1), [1]), (ops.BSgate(0.6), [1, 2])]

    def kicked(n):
        return [(ops.Dgate(0.1 * n), [1]), (ops.BSgate(0.2 + 0.3 * n), [0, 1])]

    state, table = adaptive(before, [2], kicked).state, chances(branches(before, kicked, 14), [0])
    assert_exact(state.marginal_probs([0], 4), table[:4], 1e-7)
    assert_within(state.expectation(number(0)), table @ np.arange(14), 1e-6)


def test_two_outcomes_among_sixty_photons():
    """A swap that depends on a parity is an observable of the linear circuit."""
    before = through([1] * 60, weak_mixer(60, 4))

    def swapped(first, second):  # An odd total swaps modes 2 and 3.
        return [(ops.BSgate(np.pi / 2 * (first + second)), [2, 3])]

    even = (1 + parity(0) * parity(1)) / 2
    observable = even * projector(2, 1) + (1 - even) * projector(3, 1)
    exact = state_of(before).expectation(observable, epsilon=0.02)
    state = adaptive(before, [0, 1], swapped).state
    assert_within(state.marginal_prob({2: 1}, epsilon=0.1), exact, exact.error)
    assert exact > 0.5


def test_explain_quotes_the_outcomes_or_else_their_chances():
    small = adaptive(BEFORE, [2], turned).state.explain("marginal_prob", {0: 1})
    assert "A sum of 5 term(s)" in repr(small) and small.chosen is not None
    large = adaptive(
        through([ops.Catstate(1.0)] * 30, weak_mixer(30, 4)), range(2, 7), lambda *n: turned(sum(n))
    )
    assert "once their chances are known" in repr(large.state.explain("marginal_prob", {0: 1}))


def test_the_last_counts_are_drawn_from_the_mixture():
    def counted(n):
        return [*turned(n), (ops.MeasureFock(), [0])]

    result, ket = adaptive(BEFORE, [2], counted), branches(BEFORE, turned, 5)
    assert result.samples.shape == (1, 1) and chances(ket, [0])[result.samples[0, 0]] > 0
    assert_exact(result.state.marginal_probs([1], 5), chances(ket, [1]))


def test_a_state_keeps_the_parameters_of_its_run():
    prog = sf.Program(2)
    with prog.context as q:
        ops.Fock(1) | q[0]
        ops.MeasureFock() | q[0]
        ops.Coherent(prog.params("a") * q[0].par) | q[1]
    engine = sf.Engine("additive", backend_options={"average_outcomes": True})
    state = engine.run(prog, args={"a": 0.5}).state
    engine.reset()
    engine.run(prog, args={"a": 2.0})
    assert_exact(state.marginal_prob({1: 0}), np.exp(-0.25))


@pytest.mark.parametrize("efficiency", [1, 0.6])
def test_gates_follow_what_a_noisy_detector_shows(efficiency):
    options = {"measurement": lambda: ops.MeasureFock(dark_counts=[0.1])}
    if efficiency < 1:
        noise = NoiseModel(efficiency=[1, 1, efficiency], dark_count=[0, 0, 0.1])
        options = {"noise_model": noise}
    table, n = 0, np.arange(5)
    for shown in range(11):
        likelihood = binom.pmf(n, n[:, None], efficiency) @ poisson.pmf(shown - n, 0.1)
        table += np.abs(dense_ket([*BEFORE, *turned(shown)], 3, 5)) ** 2 @ likelihood
    assert_exact(
        adaptive(BEFORE, [2], turned, **options).state.marginal_probs([0, 1], 5), table, 1e-9
    )


@pytest.mark.parametrize("averages", [True, False])
def test_a_click_lets_photons_meet_of_which_one_comes_later(averages):
    """The rows of `overlaps` follow the registers, and not the order of the preparations."""
    overlaps = [[1, 0.8, 0], [0.8, 1, 0.5], [0, 0.5, 1]]

    def interfered(n):
        return [(ops.Fock(1), [0]), (ops.BSgate(np.pi / 4 * n), [0, 1])]

    before = [(ops.Fock(1), [1]), (ops.Fock(1), [2])]
    noise = NoiseModel(overlaps=overlaps, efficiency=[1, 1, 0.9])
    result = adaptive(before, [2], interfered, noise_model=noise, average_outcomes=averages)
    clicked = 0.9 if averages else result.samples[0, 0]
    assert clicked
    assert_exact(result.state.marginal_prob({0: 1, 1: 1}), 1 - clicked + clicked * (1 - 0.8**2) / 2)


def test_a_homodyne_outcome_at_an_angle_that_depends_on_a_count():
    def measured(n):
        return [*turned(n), (ops.MeasureHomodyne(0.2 + 0.7 * n, select=0.5), [1])]

    levels, kets = np.arange(5), branches(BEFORE, turned, 5)
    waves = hermite_functions(np.array([0.5, -1.0]) / np.sqrt(2), 5)
    bras = waves[:, :1] * np.exp(-1j * np.outer(levels, 0.2 + 0.7 * levels))
    psi = np.einsum("abn,bn->an", kets, bras)
    rho = psi @ psi.conj().T / np.sum(np.abs(psi) ** 2)
    state = adaptive(BEFORE, [2], measured).state
    assert_exact(state.reduced_dm(0, cutoff=5), rho)
    assert_exact(state.marginal(0, [0.5, -1.0]), np.diag(waves.T @ rho @ waves).real / np.sqrt(2))
    assert_exact(state.wigner(0, [0], [0]), [[rho.diagonal().real @ (-1) ** levels / (2 * np.pi)]])
    mean = state.mean_photon(0)[0]
    assert_exact(mean, rho.diagonal().real @ levels)
    assert not mean.unproven


def test_one_shot_of_squeezing_that_depends_on_a_count():
    """The ancilla's outcome has the variance e^(2(r_anc − r)) + 1 − e^(−2r) on the vacuum."""

    def squeezed(n):
        return [(ops.MSgate(0.1 + 0.2 * n, 0, 0.3, 1, avg=False), [0]), (ops.Fock(n), [1])]

    result = adaptive([(ops.Fock(1), [1]), (ops.LossChannel(0.5), [1])], [1], squeezed)
    (outcome,), r = result.ancillae_samples[0], np.array([0.1, 0.3])
    variances = np.exp(2 * (0.3 - r)) + 1 - np.exp(-2 * r)
    weights = np.exp(-(outcome**2) / (2 * variances)) / np.sqrt(variances)
    assert abs(weights[0] / weights.sum() - 0.5) > 5e-3
    assert_within(result.state.marginal_probs([1], 2, epsilon=1e-3), weights / weights.sum())


def test_no_gate_depends_on_several_shots():
    first = sf.Program(2)
    first.append(ops.MeasureFock(), [0])
    second, engine = sf.Program(first), sf.Engine("additive")
    second.append(ops.Dgate(second.register[0].par), [1])
    engine.run(first, shots=3)
    with pytest.raises(ValueError, match="took 3 shots"):
        engine.run(second)


def test_what_cannot_be_averaged_is_refused(monkeypatch):
    with pytest.raises(TypeError, match="average_outcomes"):
        adaptive(BEFORE, [2], turned, average_outcomes="yes")
    monkeypatch.setattr("sf_additive.planning.nonlinear.mixture.MAX_OUTCOMES", 16)
    monkeypatch.setattr("sf_additive.planning.nonlinear.mixture._FEW", 16)
    bright = [(ops.Coherent(1.0), [mode]) for mode in range(7)]
    state = adaptive(bright, range(6), lambda *n: [(ops.Dgate(sum(n)), [6])]).state
    with pytest.raises(BudgetExceededError, match=r"Dgate \(command 8, on q\[6\]\) on 6 count"):
        state.marginal_prob({6: 0}, max_terms=10**8)
