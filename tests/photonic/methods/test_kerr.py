"""Kerr gates inside large circuits, as sums of phase shifters."""

import functools
import itertools
import math
import pickle
import time
from unittest import mock

import numpy as np
import pytest
from scipy.linalg import expm

from additive_core.options import Options
from sf_additive import BudgetExceededError
from sf_additive.methods.kerr import expansions
from sf_additive.methods.kerr.sites import LEVELS, Tail
from sf_additive.model import gates
from sf_additive.observables import create, destroy, number
from sf_additive.shots.shots import one_shot
from tests.photonic.dense import chances, dense_ket
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    ops,
    run,
    state_of,
    through,
    weak_mixer,
)

SAMPLE = {"method": "sample", "epsilon": 0.04}


def mixer(first, second, theta, phi=0.0):
    return (ops.BSgate(theta, phi), [first, second])


def layers(inputs, middle):
    """Three modes, with `middle` between two meshes."""
    before = [mixer(0, 1, 0.5, 0.3), mixer(1, 2, 0.4, 1.1)]
    after = [mixer(1, 2, -0.5, 0.9), mixer(0, 1, -0.6, 0.1)]
    return [*((op, [mode]) for mode, op in enumerate(inputs)), *before, *middle, *after]


def kerr(mode, kappa):
    return (ops.Kgate(kappa), [mode])


PHOTONS = [ops.Fock(1), ops.Fock(2), ops.Fock(1)]
FAINT = [ops.Coherent(0.5, 0.4), ops.Squeezed(0.25, 1.0), ops.Fock(1)]
# Each with the cutoff at which a dense ket is exact, or within 1e-3.
PURE = {
    "fraction of pi": (layers(PHOTONS, [kerr(0, np.pi / 2), kerr(1, np.pi / 3)]), 5),
    "weak, in series": (layers(PHOTONS, [kerr(0, 0.1), mixer(0, 1, 0.3), kerr(1, -0.15)]), 5),
    "cross": (layers(PHOTONS, [(ops.CKgate(np.pi), [2, 0])]), 5),
    "weak cross": (layers(PHOTONS, [(ops.CKgate(0.15), [1, 0])]), 5),
    "at both ends": ([*layers(PHOTONS, [kerr(1, 0.7)]), (ops.CKgate(0.4), [0, 1]), kerr(1, 1)], 5),
    "displaced": (
        layers(FAINT, [kerr(0, 0.2), (ops.Dgate(0.3, 2.0), [1]), kerr(1, np.pi / 2)]),
        11,
    ),
}


@functools.cache
def both(name):
    steps, cutoff = PURE[name]
    return state_of(steps), dense_ket(steps, 3, cutoff)


def likeliest(ket):
    return [int(n) for n in np.unravel_index(np.abs(ket).argmax(), ket.shape)]


@pytest.mark.parametrize("name", PURE)
def test_amplitudes_and_probabilities(name):
    ours, ket = both(name)
    pattern = likeliest(ket)
    result = ours.amplitude(pattern, method="sample", epsilon=0.02)
    assert result.method == "phase sum"
    assert_sampled(result, ket[tuple(pattern)], 1e-3)
    assert_sampled(ours.fock_prob(pattern, **SAMPLE), abs(ket[tuple(pattern)]) ** 2, 1e-3)
    table = chances(ket, [1])[:4]
    assert_sampled(ours.marginal_probs([1], 4, method="sample", epsilon=0.06), table, 1e-3)


@pytest.mark.parametrize("name", ["fraction of pi", "displaced"])
def test_a_quick_route_to_each_term_gives_an_exact_amplitude(name):
    """Idle photons put the state vector out of reach."""
    (steps, _), ket = PURE[name], both(name)[1]
    idle = weak_mixer(40, 1e-3)
    light = [(ops.Coherent(1.0), [mode]) for mode in range(3, 42)]
    there, back = ((ops.Interferometer(u), range(2, 42)) for u in (idle, idle.conj().T))
    if name == "fraction of pi":
        light = [(ops.Fock(1), [mode]) for mode in range(3, 13)]
    targets = [op for op, _ in light] + [0] * (39 - len(light))
    state, pattern = state_of([*light, *steps, there, back]), likeliest(ket)
    result = state.amplitude([*pattern, *targets], method="exact")
    assert result.method == "term by term"
    assert_exact(result, ket[tuple(pattern)], 1e-10 if name == "fraction of pi" else 1e-3)


def test_a_fraction_of_pi_needs_no_cutoff():
    """It splits a coherent state into itself and its opposite, however bright."""
    steps = [(ops.Coherent(30.0), [0]), mixer(0, 1, 0.5), kerr(0, np.pi / 2), mixer(0, 1, -0.5)]
    result = state_of(steps).amplitude([ops.Coherent(30.0), 0])
    assert result.method == "term by term"
    assert_exact(result, (1 + 1j) / 2)


def test_observables_that_see_phases():
    steps = layers(FAINT, [kerr(0, np.pi / 2), (ops.Dgate(0.3, 2.0), [1])])
    ours, ket, options = state_of(steps), dense_ket(steps, 3, 11), SAMPLE | {"epsilon": 0.08}
    rho, lower = np.einsum("abc,dbc", ket, ket.conj()), np.diag(np.sqrt(np.arange(1, 11)), 1)
    assert_sampled(ours.expectation(destroy(0), **SAMPLE), np.trace(rho @ lower), 1e-3)
    assert_sampled(ours.reduced_dm(0, cutoff=2, **options), rho[:2, :2], 1e-3)
    matrix = np.array([[0.5, 0.6j], [0.7, 0]])
    assert_sampled(ours.expectation({0: matrix}, **SAMPLE), np.trace(rho[:2, :2] @ matrix), 1e-3)
    ours, ket = both("weak cross")
    hop = np.einsum("abc,ad,be,dec", ket.conj(), lower[:5, :5].T, lower[:5, :5], ket)
    result = ours.expectation(create(0) * destroy(1) + number(2), method="sample", epsilon=0.1)
    assert_sampled(result, hop + chances(ket, [2]) @ np.arange(5))


def test_loss_noise_and_mixed_inputs():
    steps = [
        (ops.Fock(1), [0]),
        (ops.Thermal(0.1), [1]),
        mixer(0, 1, 0.6),
        (ops.ThermalLossChannel(0.9, 0.3), [0]),
        kerr(0, np.pi / 2),
        (ops.LossChannel(0.8), [0]),
        (ops.Dgate(0.4), [1]),
        mixer(0, 1, 0.7, 0.5),
    ]
    ours, table = state_of(steps), chances(dense_ket(steps, 2, 8), [0, 1])
    assert_sampled(ours.marginal_probs([0, 1], 3, **SAMPLE), table[:3, :3], 1e-3)
    assert_sampled(ours.click_prob({0: False, 1: True}, **SAMPLE), table[0, 1:].sum(), 1e-3)
    phase = table.sum(axis=0) @ np.exp(0.8j * np.arange(8))
    assert_sampled(ours.phase_expectation({1: 0.8}, **SAMPLE), phase, 1e-3)


def test_noise_between_the_gates():
    noisy = [(ops.ThermalLossChannel(0.8, 1.0), [0]), (ops.Dgate(0.4), [1]), mixer(0, 1, 0.7, 0.5)]
    steps = [(ops.Fock(1), [0]), mixer(0, 1, 0.6), kerr(0, np.pi / 2), *noisy, kerr(1, np.pi / 2)]
    state = state_of([*steps, mixer(0, 1, 0.4)])
    exact = state.marginal_probs([0], 3)
    assert exact.method == "state vector"
    assert_sampled(state.marginal_probs([0], 3, **SAMPLE), np.asarray(exact), exact.error)


def test_a_count_in_mid_circuit():
    steps = layers(PHOTONS, [kerr(1, np.pi / 2)])
    later = [kerr(0, np.pi / 2), mixer(0, 1, 0.4)]
    ket = dense_ket([*steps, *later], 3, 5)[:, :, 1]
    ket /= np.linalg.norm(ket)
    state = state_of([*steps, (ops.MeasureFock(select=1), [2]), *later])
    pattern, options = likeliest(ket), {"method": "sample", "epsilon": 0.1}
    assert_sampled(state.amplitude([*pattern, 0], **options), ket[tuple(pattern)])
    target = state_of([(ops.Fock(n), [mode]) for mode, n in enumerate([*pattern, 0])])
    assert_sampled(target.overlap(state, **options), ket[tuple(pattern)].conjugate())
    assert_sampled(state.marginal_prob({0: pattern[0]}, **options), abs(ket[tuple(pattern)]) ** 2)


def test_an_overlap_of_two_circuits_with_kerr_gates():
    (first, one), (second, other) = both("weak, in series"), both("weak cross")
    exact = np.vdot(other, one)
    assert_sampled(first.overlap(second, **SAMPLE), exact)


def test_gates_on_modes_that_are_still_dark():
    photons = [(ops.Fock(1), [0]), (ops.Fock(1), [1]), mixer(0, 1, 0.6, 0.2), kerr(1, np.pi / 2)]
    dark = [(ops.CKgate(0.3), [1, 2]), (ops.Rgate(0.5), [2]), mixer(2, 3, 1.1, 0.9)]
    lit = [mixer(1, 2, 0.9, 0.4), kerr(2, np.pi / 2), mixer(0, 2, 0.8, 0.1), mixer(2, 3, 0.5)]
    ket = dense_ket(steps := [*photons, *dark, *lit], 4, 3)
    assert_sampled(state_of(steps).amplitude([0, 1, 1, 0], **SAMPLE), ket[0, 1, 1, 0])


def test_a_last_vgate_acts_on_the_target():
    state = state_of([*PURE["fraction of pi"][0], (ops.Vgate(0.1), [2])])
    a = np.diag(np.sqrt(np.arange(1.0, 80)), 1)
    cubic = expm(0.1j * np.linalg.matrix_power(a + a.T, 3) / 6)
    exact = both("fraction of pi")[1] @ cubic[:5, :5].T
    counts = likeliest(exact)
    amplitude = state.amplitude(counts, **SAMPLE)
    assert_sampled(amplitude, exact[*counts], 1e-6)
    assert_sampled(state.fock_prob(counts, **SAMPLE), abs(exact[*counts]) ** 2, 1e-6)
    assert amplitude.unproven == ("the grid of a Vgate",)


def test_squeezing_between_the_gates():
    steps = [
        (ops.Coherent(0.5), [0]),
        mixer(0, 1, 0.6),
        (ops.Sgate(0.2, 0.5), [0]),
        kerr(0, np.pi / 3),
        mixer(0, 1, 0.4, 1.0),
        (ops.Sgate(0.15), [1]),
        mixer(0, 1, 0.3),
    ]
    exact = dense_ket(steps, 2, 16)[0, 1]
    assert_sampled(state_of(steps).amplitude([0, 1], method="sample", epsilon=0.02), exact, 1e-5)


def sandwich(modes, kappas, hops=4):
    unitary = weak_mixer(modes, hops)
    middle = [kerr(mode, kappa) for mode, kappa in enumerate(kappas)]
    undone = (ops.Interferometer(unitary.conj().T), range(modes))
    return through([1] * modes, unitary), middle, [undone]


@pytest.mark.parametrize("kappa", [np.pi / 2, 0.3])
def test_a_hundred_photons(kappa):
    """The amplitude to return is the mean of the gates in between, which linear optics has."""
    before, middle, after = sandwich(100, [kappa, kappa])
    table = state_of(before).marginal_probs([0, 1], 12, method="exact")
    phases = np.exp(1j * kappa * np.arange(12) ** 2)
    state = pickle.loads(pickle.dumps(state_of([*before, *middle, *after])))
    assert state.explain("amplitude", [1] * 100).chosen == "phase sum"
    assert_sampled(state.amplitude([1] * 100), phases @ table @ phases, 1e-8)
    assert_exact(state.amplitude([2] + [1] * 99), 0)


@pytest.mark.parametrize("mode", [1, 20])
def test_a_herald_among_forty_photons(mode):
    """Mode 20 is counted before the Kerr gate can reach it, and mode 1 after."""
    before, herald = sandwich(40, [])[0], (ops.MeasureFock(select=1), [mode])
    after = [mixer(0, 1, 0.4), herald]
    exact = state_of([*before, (ops.Rgate(np.pi), [0]), *after]).marginal_prob({0: 1})
    result = state_of([*before, kerr(0, np.pi), *after]).marginal_prob({0: 1}, epsilon=0.05, seed=1)
    assert "phase sum" in result.method
    assert_sampled(result, exact, exact.error)


def test_a_count_is_drawn_from_estimated_chances():
    """A uniform number in the middle of a count's stretch has to give that count."""
    state, ket = both("cross")
    table, options = chances(ket, [1]), Options(method="sample", seed=1)
    for count in np.flatnonzero(table > 0.1):
        rng = mock.Mock(**{"random.return_value": table[:count].sum() + table[count] / 2})
        assert one_shot(state._output.of([1]), rng, options) == count
    steps = [*itertools.chain(*sandwich(40, [np.pi], 1e-3)), (ops.MeasureFock(), [0])]
    assert run(steps).samples == 1


def test_a_refusal_is_quick_and_names_the_costliest_gates():
    kappas = [1e-3] * 30 + [np.pi / 7] * 6
    state = state_of([*itertools.chain(*sandwich(60, kappas, 30))])
    start = time.process_time()
    with pytest.raises(BudgetExceededError, match=r"most: Kgate \(command 9\d, on q\[3\d\]\)") as e:
        state.amplitude([1] * 60, max_samples=1e7)
    assert time.process_time() - start < 10
    assert e.value.affordable_epsilon is None  # It would be above 1.
    state = state_of([*itertools.chain(*sandwich(60, kappas[:33], 30))])
    with pytest.raises(BudgetExceededError) as e:
        state.amplitude([1] * 60, max_samples=1e7)
    affordable = e.value.affordable_epsilon
    table = state.explain("amplitude", [1] * 60, max_samples=1e7, epsilon=affordable)
    assert table.chosen == "phase sum"


def at_most(photons):
    return Tail((np.arange(LEVELS + 1) <= photons) * 1.0, photons**2)


@pytest.mark.parametrize(
    ("kappa", "photons", "norm"),
    [(np.pi / 2, 99, 2**0.5), (np.pi / 3, 99, 3**0.5), (0.1, 6, 1.52), (0.1, 20, 3.85)],
)
def test_one_norms(kappa, photons, norm):
    found = expansions.lightest(gates.Kerr(0, kappa), [at_most(photons)], 1e-5)
    assert found.norm == pytest.approx(norm, rel=0.01)


@pytest.mark.parametrize("expand", [expansions.shortest, expansions.lightest])
@pytest.mark.parametrize("kappa", [1e-9, 0.05, -0.7, 1.5708, 2 * np.pi / 3, 6.2])
def test_an_expansion_is_within_its_error(expand, kappa):
    n = np.arange(LEVELS + 1)
    tails = [Tail(ratio**n, math.sqrt((1 - ratio) * ratio**n @ n**4)) for ratio in (0.3, 0.1)]
    n = np.indices((40, 25)).reshape(2, -1)
    chances = 0.7 * 0.3 ** n[0] * 0.9 * 0.1 ** n[1]
    for gate, modes in (gates.Kerr(0, kappa), 1), (gates.CrossKerr((0, 1), kappa), 2):
        found = expand(gate, tails[:modes], 1e-3)
        values = math.prod(
            f.coefficients @ np.exp(1j * f.angles @ n[:modes]) for f in found.factors
        )
        missed = np.abs(values - np.exp(1j * kappa * n[0] * n[modes - 1]))
        assert math.sqrt(chances @ missed**2) <= found.error + 1e-13 <= 1e-3
        assert np.abs(values).max() <= found.peak + 1e-12
