"""Untidy input gives the clean result, and bad input an error that names the argument."""

import numpy as np
import pytest
import strawberryfields as sf
from strawberryfields import ops

from sf_additive import hafnian, loop_hafnian, permanent
from sf_additive.observables import matrix, number, projector
from tests.photonic.helpers import assert_within, haar, run, state_of, through

UNITARY = haar(4)
NAN = np.full((2, 2), np.nan)


@pytest.mark.parametrize(
    "untidy", [UNITARY.round(8), UNITARY.astype(np.complex64), np.asfortranarray(UNITARY)]
)
def test_an_untidy_unitary(untidy):
    before, clean = untidy.copy(), state_of(through([2, 1], UNITARY))
    state = state_of(through([2, 1], untidy))
    assert state.is_pure and (untidy == before).all()
    assert_within(state.amplitude([1, 0, 2, 0]), clean.amplitude([1, 0, 2, 0]))
    assert_within(state.mean_photon(2)[0], clean.mean_photon(2)[0])


def test_a_matrix_that_changes_after_the_run_changes_nothing():
    unitary, ket = np.eye(2)[::-1].astype(int), np.array([0.6, 0.8])
    engine = sf.Engine("additive")
    first = sf.Program(2)
    first.append(ops.Ket(ket), [0])
    first.append(ops.Interferometer(unitary), [0, 1])
    engine.run(first)
    unitary[:], ket[:] = 0, 0
    second = sf.Program(2)
    second.append(ops.Rgate(1), [0])
    assert_within(engine.run(second).state.fock_prob([0, 1]), 0.64)


def test_a_printed_covariance_and_symplectic_matrix():
    exact = state_of([(ops.S2gate(0.5, 0.3), [0, 1])])
    state = state_of([(ops.Gaussian(exact.cov().round(8)), [0, 1])])
    assert state.is_pure
    assert_within(state.fock_prob([1, 1]), exact.fock_prob([1, 1]))
    passive = np.block([[UNITARY.real, -UNITARY.imag], [UNITARY.imag, UNITARY.real]]).round(8)
    state = state_of([(ops.Fock(1), [0]), (ops.Ggate(passive, np.zeros(8)), range(4))])
    assert_within(state.amplitude([0, 1, 0, 0], method="sample"), UNITARY[1, 0])


def test_untidy_modes_and_patterns():
    prog = sf.Program(2)
    with prog.context as q:
        ops.Fock(np.int64(2)) | q[0]
        ops.BSgate(np.float32(0.5), 0) | (q[0], q[1])
    state = sf.Engine("additive").run(prog).state
    expected = state.marginal_prob({1: 1})
    assert (
        expected
        == state.marginal_prob({np.int32(1): np.uint8(1)})
        == state.marginal_prob({q[1]: 1.0})
    )
    assert state.fock_prob([1, 1]) == state.fock_prob((1, 1)) == state.fock_prob(np.ones(2))
    for modes in (1, (1,), np.array([1]), q[1], range(1, 2)):
        assert state.marginal_probs(modes, np.int64(2))[1] == pytest.approx(expected)
    assert state.click_prob({0: np.True_}) == state.click_prob({0: 1})
    assert state.expectation({0: [[0, 0], [0, 1]]}) == pytest.approx(expected)


@pytest.mark.parametrize("function", [permanent, hafnian, loop_hafnian])
def test_untidy_matrices(function):
    clean = np.arange(4.0)[:, None] + np.arange(4)
    for untidy in (
        clean.tolist(),
        clean.astype(int),
        clean.astype(np.float32),
        np.asfortranarray(clean),
    ):
        before = np.array(untidy)
        assert function(untidy) == function(clean) and (before == untidy).all()


@pytest.mark.parametrize(
    ("op", "modes", "message"),
    [
        (ops.Dgate(np.nan), [0], "r of Dgate"),
        (ops.Dgate(1j), [0], "r of Dgate must be real"),
        (ops.BSgate(0.1, np.inf), [0, 1], "phi of BSgate"),
        (ops.Sgate(400), [0], "r of Sgate"),
        (ops.Fock(-1), [0], "n of Fock"),
        (ops.Fock(1.5), [0], "n of Fock"),
        (ops.Thermal(-0.1), [0], "n of Thermal"),
        (ops.LossChannel(1.2), [0], "T of LossChannel"),
        (ops.Catstate(0, 0, 1), [0], "Catstate"),
        (ops.Ket([0, 0]), [0], "Ket is zero"),
        (ops.Ket(np.ones(3) / 3**0.5), [0, 1], "Ket has the shape"),
        (ops.DensityMatrix([[0.5, 0.5], [0, 0.5]]), [0], "Hermitian"),
        (ops.DensityMatrix(np.diag([1.5, -0.5])), [0], "positive"),
        (ops.Interferometer(NAN), [0, 1], "U of Interferometer has entries that are NaN"),
        (ops.Interferometer(np.ones((2, 2))), [0, 1], "not unitary"),
        (ops.PassiveChannel(2 * np.eye(2)), [0, 1], "amplifies"),
        (ops.Ggate(2 * np.eye(2), np.zeros(2)), [0], "not symplectic"),
        (ops.Gaussian(0.5 * np.eye(2)), [0], "uncertainty"),
        (ops.MeasureFock(select=[1]), [0, 1], "select of MeasureFock"),
        (ops.MeasureThreshold(select=2), [0], "select of MeasureThreshold"),
    ],
)
def test_bad_operations(op, modes, message):
    with pytest.raises(ValueError, match=message):
        run([(op, modes)])


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda s: s.mean_photon(2), "mode 2, which is out of range"),
        (lambda s: s.marginal_prob({-1: 0}), "counts"),
        (lambda s: s.marginal_prob({0: -1}), "counts"),
        (lambda s: s.marginal_probs([0, 0]), "modes names a mode twice"),
        (lambda s: s.marginal_probs([0], 0), "cutoff"),
        (lambda s: s.fock_prob([1]), "n has 1 entries"),
        (lambda s: s.click_prob({0: 2}), "clicks"),
        (lambda s: s.amplitude([0, [1, 1]]), "target is not normalised"),
        (lambda s: s.amplitude([0, ops.Thermal(1)]), "target must be pure"),
        (lambda s: s.overlap(state_of([], 3)), "other has 3 modes"),
        (lambda s: s.expectation({0: NAN}), "observable has entries that are NaN"),
        (lambda s: s.expectation({0: [[1, 2]]}), "observable must be square"),
        (lambda s: s.expectation(number(5)), "observable names mode 5"),
        (lambda s: s.phase_expectation([0, np.inf]), "phases"),
        (lambda s: s.grouped_probs([0.5, 1], 3), "weights"),
        (lambda s: s.grouped_probs([1, 1], -1), "max_total"),
        (lambda s: s.binned_probs([[0], [7]]), "bins"),
        (lambda s: s.heavy_outcomes(0), "threshold"),
        (lambda s: s.wigner(0, [np.nan], [0]), "xvec"),
        (lambda s: s.fidelity([1, 1], 0), "other_state is not normalised"),
        (lambda s: s.fidelity_coherent([0]), "alpha_list"),
        (lambda s: s.poly_quad_expectation(np.triu(np.ones((4, 4)))), "A must be symmetric"),
        (lambda s: s.mean_photon(0, epsilon=0), "epsilon"),
        (lambda s: s.fock_prob([0, 0], delta=1), "delta"),
        (lambda s: matrix(0, NAN), "array"),
        (lambda s: projector(0, ops.Thermal(1)), "state must be pure"),
        (lambda s: permanent(NAN), "A has entries that are NaN"),
        (lambda s: permanent(np.ones((2, 3))), "A must be square"),
        (lambda s: permanent(np.eye(2), [1]), "rows"),
        (lambda s: permanent(np.eye(2), cols=[3, -1]), "cols"),
        (lambda s: hafnian([[0, 1j], [-1j, 0]]), "A must be symmetric"),
    ],
)
def test_bad_queries(query, message):
    with pytest.raises(ValueError, match=message):
        query(state_of([(ops.Fock(1), [0])], 2))
