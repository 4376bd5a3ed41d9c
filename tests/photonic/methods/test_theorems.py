"""The two sampled estimators against The Walrus, the `fock` backend and closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
import thewalrus
from scipy.linalg import block_diag
from strawberryfields import ops
from thewalrus import quantum

from additive_core.options import Options
from additive_core.sampling.mean import estimate_mean
from sf_additive import BudgetExceededError, UnsupportedError
from sf_additive.methods.phase_space.characteristic import CharacteristicSampler
from sf_additive.model.operators.one_mode import count_projector
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    built_in_state,
    haar,
    state_of,
    state_on_fock,
    through,
    weak_mixer,
)

SAMPLE = {"method": "sample"}
KET = np.array([0.6, 0.48j, 0, -0.64])


def fock_amplitude(unitary, inputs, outputs):
    rows, columns = (np.repeat(np.arange(len(n)), n) for n in (outputs, inputs))
    norm = math.prod(map(math.factorial, [*inputs, *outputs]))
    return thewalrus.perm(unitary[np.ix_(rows, columns)]) / math.sqrt(norm)


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [([1] * 8, [1] * 8), ([3, 0, 2, 1], [3, 0, 2, 1]), ([2, 1, 1], [3, 0, 1]), ([3, 0], [2, 1])],
)
def test_fock_amplitudes_are_permanents(inputs, outputs):
    unitary = weak_mixer(len(inputs), 0.5) * np.exp(0.3j)
    state, exact = state_of(through(inputs, unitary)), fock_amplitude(unitary, inputs, outputs)
    assert_sampled(state.amplitude(outputs, **SAMPLE), exact)
    assert_exact(state.amplitude(outputs), exact)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_gaussian_amplitudes_are_hafnians(shift):
    r, alpha = np.array([0.7, 0.5, -0.6]), shift * np.exp(1j * np.arange(3))
    inputs = [ops.DisplacedSqueezed(shift, mode, r[mode], 0) for mode in range(3)]
    unitary, tau = haar(3), -np.tanh(r)
    pairs, loops = unitary * tau @ unitary.T, unitary @ (alpha - tau * alpha.conj())
    vacuum = np.prod(np.exp((tau * alpha.conj() ** 2 - shift**2) / 2) / np.sqrt(np.cosh(r)))
    state = state_of(through(inputs, unitary))
    for pattern in ([0, 0, 0], [1, 1, 0], [2, 1, 1]):
        chosen = np.repeat(np.arange(3), pattern)
        matrix = pairs[np.ix_(chosen, chosen)]
        np.fill_diagonal(matrix, loops[chosen])
        exact = vacuum * thewalrus.reference.hafnian(matrix, loop=True) if chosen.size else vacuum
        exact /= math.sqrt(math.prod(map(math.factorial, pattern)))
        assert_sampled(state.amplitude(pattern, epsilon=4e-3, **SAMPLE), exact)
        assert_exact(state.amplitude(pattern), exact)


def one_mode_ket(preparation, cutoff):
    if isinstance(preparation, ops.Operation):
        return state_on_fock([(preparation, [0])], 1, cutoff).ket()
    return (
        np.eye(cutoff)[preparation] if np.ndim(preparation) == 0 else np.pad(KET, (0, cutoff - 4))
    )


@pytest.mark.parametrize(
    ("inputs", "target"),
    [
        ([ops.Catstate(1.0), ops.Catstate(0.8, 0.4, 1)], [ops.Catstate(0.9, 0.2), 1]),
        ([ops.Catstate(0.2, 0, 1), KET], [1, KET]),
        ([ops.Catstate(0.9, 0.3, 0.5), ops.Squeezed(0.3, 1)], [ops.Coherent(0.7, 0.3), 0]),
        ([KET, ops.Coherent(0.5, 2)], [KET, ops.DisplacedSqueezed(0.4, 2, 0.2, 1)]),
    ],
)
def test_cat_and_ket_amplitudes_with_their_phases(inputs, target):
    cutoff, gates = 22, [(ops.BSgate(0.3, 0.7), [0, 1]), (ops.Rgate(0.4), [1])]
    joint = np.outer(*(one_mode_ket(each, cutoff) for each in inputs))
    ket = state_on_fock([(ops.Ket(joint), [0, 1]), *gates], 2, cutoff).ket()
    exact = np.vdot(np.outer(*(one_mode_ket(each, cutoff) for each in target)), ket)
    steps = [
        (op if isinstance(op, ops.Operation) else ops.Ket(op), [m]) for m, op in enumerate(inputs)
    ]
    state = state_of(steps + gates)
    assert_sampled(state.amplitude(target, **SAMPLE), exact, 1e-7)
    assert_exact(state.amplitude(target), exact, 1e-7)
    assert_sampled(state.ket(cutoff=4, **SAMPLE), ket[:4, :4], 1e-7)
    assert_exact(state.ket(cutoff=4), ket[:4, :4], 1e-7)


def test_phases_through_squeezers_and_kerr_gates():
    steps = [
        (ops.Dgate(0.4, 1), [0]),
        (ops.Sgate(0.2, 0.5), [0]),
        (ops.Kgate(0.3), [0]),
        (ops.Pgate(0.3), [1]),
        (ops.Xgate(0.5), [1]),
        (ops.S2gate(0.2, 1), [0, 1]),
        (ops.Dgate(0.3, -1), [1]),
        (ops.CZgate(0.3), [0, 1]),
        (ops.Kgate(0.5), [1]),
    ]
    assert_exact(state_of(steps).ket(cutoff=4), state_on_fock(steps, 2, 30).ket()[:4, :4], 1e-7)


def test_overlap_of_two_circuits():
    first, second = weak_mixer(5, seed=2) @ haar(5), haar(5)
    exact = fock_amplitude(second.conj().T @ first, [2, 1, 1, 0, 0], [2, 1, 1, 0, 0])
    ours, other = (state_of(through([2, 1, 1], unitary)) for unitary in (first, second))
    assert_sampled(ours.overlap(other, **SAMPLE), exact)
    assert_exact(other.overlap(ours), np.conj(exact))


def test_overlap_of_gaussian_states_with_inline_squeezing():
    first = [(ops.Dgate(0.4, 1), [0]), (ops.BSgate(), [0, 1]), (ops.S2gate(0.3, 1), [0, 1])]
    second = [(ops.S2gate(0.2), [0, 1]), (ops.Sgate(0.3, 2), [0]), (ops.Dgate(0.3), [1])]
    exact = np.vdot(state_on_fock(second, 2, 25).ket(), state_on_fock(first, 2, 25).ket())
    assert_sampled(state_of(first).overlap(state_of(second), **SAMPLE), exact, 1e-7)
    assert_exact(state_of(first).overlap(state_of(second)), exact, 1e-7)


def test_gaussian_marginals():
    steps = through([ops.Squeezed(0.8), ops.DisplacedSqueezed(0.6, 1, 0.5)], haar(4))
    exact = quantum.probabilities(*built_in_state(steps, 4).reduced_gaussian([1, 3]), 3)
    assert_sampled(state_of(steps).marginal_probs([1, 3], 3, **SAMPLE), exact)
    assert_sampled(state_of(steps).marginal_prob({1: 1, 3: 0}, **SAMPLE), exact[1, 0])


def one_mode_counts(weights, n):
    """P(n) from single photons that reach the mode with these chances: ⟨a†ᵏaᵏ⟩ = k!² eₖ."""
    symmetric = [Fraction(1)]
    for weight in map(Fraction, weights):
        symmetric = [a + weight * b for a, b in zip([*symmetric, 0], [0, *symmetric], strict=True)]
    terms = enumerate(symmetric[n:], n)
    return float(sum((-1) ** (k - n) * math.comb(k, n) * math.factorial(k) * e for k, e in terms))


def test_a_marginal_of_a_hundred_photons():
    unitary = haar(200)
    state = state_of(through([1] * 100, unitary))
    exact = np.array([one_mode_counts(np.abs(unitary[7, :100]) ** 2, n) for n in range(3)])
    assert_sampled(state.marginal_prob({7: 1}, **SAMPLE), exact[1])
    assert_sampled(state.marginal_probs([7], 3, **SAMPLE), exact)
    assert_exact(state.marginal_probs([7], 3), exact)
    reduced = state._output.circuit.model.reduced([7])
    sampler = CharacteristicSampler(reduced, [count_projector(1)])
    assert_sampled(estimate_mean(sampler, Options(seed=1)), exact[1])


def test_an_amplitude_of_a_hundred_photons():
    blocks = [weak_mixer(4, 0.02, seed) * np.exp(0.01j) for seed in range(25)]
    order = np.random.default_rng(0).permutation(100)
    state = state_of(through([1] * 100, block_diag(*blocks)[np.ix_(order, order)]))
    exact = math.prod(map(thewalrus.perm, blocks))
    assert abs(exact) > 0.5
    assert_sampled(state.amplitude([1] * 100), exact)


@pytest.mark.parametrize("modes", [2, 60])
@pytest.mark.parametrize(
    "preparation",
    [ops.Fock(1), ops.Fock(3), ops.Squeezed(0.5), ops.Catstate(1, 0, 1), ops.Ket(KET)],
)
def test_an_amplitude_takes_few_samples_at_any_size(preparation, modes):
    state = state_of(through([preparation] * modes, np.eye(modes)[::-1] + 0j))
    result = state.amplitude([preparation] * modes, **SAMPLE)
    assert result.samples <= 250_000
    assert_sampled(result, 1 + 0j)


def test_one_seed_gives_one_result_on_any_threads(monkeypatch):
    state, results = state_of(through([1] * 30, weak_mixer(30))), []
    for threads in ("1", "3"):
        monkeypatch.setattr(
            "additive_core.running.threads.usable_threads", lambda n=threads: int(n)
        )
        results.append(state.amplitude([1] * 30, epsilon=2e-3, **SAMPLE))
    assert results[0] == results[1] != state.amplitude([1] * 30, epsilon=2e-3, seed=8, **SAMPLE)


def test_a_query_over_budget_names_an_affordable_epsilon():
    state = state_of(through([1] * 40, weak_mixer(40)), max_samples=10**5)
    with pytest.raises(BudgetExceededError, match="affordable") as refusal:
        state.amplitude([1] * 40, epsilon=1e-4)
    epsilon = refusal.value.affordable_epsilon
    assert state.amplitude([1] * 40, epsilon=epsilon).error <= epsilon
    with pytest.raises(BudgetExceededError, match="max_terms"):
        state.amplitude([1] * 40, method="exact")


def test_a_mixed_state_has_no_amplitude():
    state = state_of([(ops.Fock(1), [0]), (ops.LossChannel(0.5), [0])])
    assert state.ket() is None
    with pytest.raises(UnsupportedError, match="pure"):
        state.amplitude([1])


def test_many_cats_exactly():
    cats, turns = [ops.Catstate(0.8)] * 9, np.linspace(0, 0.4, 9)
    order = np.roll(np.arange(9), 1)
    state = state_of(through(cats, np.diag(np.exp(1j * turns))[order]))
    exact = np.prod(np.cosh(0.64 * np.exp(1j * turns)) / np.cosh(0.64))
    assert_exact(state.amplitude(cats, method="exact"), exact)
    mixed = state_of(through(cats, haar(9)))
    assert_exact(
        mixed.phase_expectation([0.3] * 9, method="exact"),
        (np.cosh(0.64 * np.exp(0.3j)) / np.cosh(0.64)) ** 9,
    )
