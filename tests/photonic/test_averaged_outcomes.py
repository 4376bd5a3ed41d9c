"""The option `average_outcomes`: counts in mid-circuit are summed over, and not drawn."""

import pickle

import numpy as np
import pytest

from sf_additive import BudgetExceededError, UnsupportedError
from sf_additive.observables import number, parity, projector
from sf_additive.optics.noise import NoiseModel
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


def test_what_cannot_be_averaged_is_refused(monkeypatch):
    with pytest.raises(TypeError, match="average_outcomes"):
        adaptive(BEFORE, [2], turned, average_outcomes="yes")
    with pytest.raises(UnsupportedError, match="noise_model"):
        adaptive(BEFORE, [2], turned, noise_model=NoiseModel(efficiency=0.5))
    with pytest.raises(UnsupportedError, match="dark_counts"):
        adaptive(BEFORE, [2], turned, lambda: ops.MeasureFock(dark_counts=[0.1]))
    with pytest.raises(UnsupportedError, match="MeasureHomodyne"):
        adaptive(BEFORE, [2], lambda n: [(ops.MeasureHomodyne(n), [0])])
    monkeypatch.setattr("sf_additive.planning.nonlinear.outcomes.MAX_OUTCOMES", 16)
    monkeypatch.setattr("sf_additive.planning.nonlinear.outcomes._FEW", 16)
    bright = [(ops.Coherent(1.0), [mode]) for mode in range(7)]
    state = adaptive(bright, range(6), lambda *n: [(ops.Dgate(sum(n)), [6])]).state
    with pytest.raises(BudgetExceededError, match=r"Dgate \(command 8, on q\[6\]\) on 6 count"):
        state.marginal_prob({6: 0})
