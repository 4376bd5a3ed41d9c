"""The algebra of observables, against dense matrices."""

import numpy as np
import pytest
from scipy.linalg import expm
from strawberryfields import ops

from sf_additive.observables import create, destroy, matrix, number, p, parity, projector, x
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    built_in_state,
    haar,
    state_of,
    state_on_fock,
    through,
)

SIZE = 18
A = np.diag(np.sqrt(np.arange(1.0, SIZE)), 1)
N, ONE, SIGN = A.T @ A, np.eye(SIZE), np.diag((-1.0) ** np.arange(SIZE))
SMALL = np.array([[0.2, 1j], [0.5, -1]])
STEPS = [(ops.Fock(2), [0]), (ops.Coherent(0.6, 1), [1]), (ops.BSgate(0.6, 0.3), [0, 1])]
STEPS += [(ops.LossChannel(0.9), [1])]


@pytest.fixture(scope="module")
def mean():
    rho = built_in_state(STEPS, 2, SIZE).dm()
    return lambda first, second: np.einsum("ijkl,ji,lk", rho, first, second)


def test_sums_and_products(mean):
    padded, state = np.pad(SMALL, (0, SIZE - 2)), state_of(STEPS)
    hop = create(0) * destroy(1)
    for observable, exact in [
        (hop, mean(A.T, A)),
        (np.float64(2) * (hop + hop.adjoint()) - 1, 4 * mean(A.T, A).real - 1),
        (destroy(0) * create(0) / 2, mean(N + ONE, ONE) / 2),
        (x(0) ** 2 * p(1), mean((A + A.T) @ (A + A.T), -1j * (A - A.T))),
        (
            sum(number(m) * (number(m) - 1) for m in (0, 1)),
            mean(N @ N - N, ONE) + mean(ONE, N @ N - N),
        ),
        (parity(0) * destroy(0) * number(1), mean(SIGN @ A, N)),
        (create(0) @ matrix(0, SMALL) * parity(1), mean(A.T @ padded, SIGN)),
    ]:
        assert_exact(state.expectation(observable), exact, 1e-9)


def test_a_hermitian_observable_is_real():
    state = state_of(STEPS)
    assert isinstance(state.expectation(x(0) * p(0) + p(0) * x(0)), float)
    assert isinstance(state.expectation(x(0) * p(0)), complex)
    assert isinstance(state.expectation({0: SMALL + SMALL.conj().T}), float)


def test_terms_share_one_epsilon_and_one_delta(mean):
    ket = state_on_fock([(ops.Squeezed(0.2), [0])], 1, SIZE).ket()
    observable = 2 * projector(0, ops.Squeezed(0.2)) * projector(1, 1) + parity(1) + number(0)
    observable += projector(0, [0.6, 0.8j])
    plus = np.pad([0.6, 0.8j], (0, SIZE - 2))
    exact = 2 * mean(np.outer(ket, ket.conj()), np.diag(ONE[1])) + mean(ONE, SIGN) + mean(N, ONE)
    exact += mean(np.outer(plus, plus.conj()), ONE)
    result = state_of(STEPS).expectation(observable, method="sample", epsilon=0.02)
    assert result.error <= 0.02 and result.delta <= 0.01
    assert_sampled(result, exact, 1e-8)
    assert_exact(state_of(STEPS).expectation(observable), exact, 1e-8)


def test_correlations_of_many_photons():
    unitary = haar(120)
    first, second = unitary[3, :60], unitary[8, :60]
    both = np.abs(first * second) ** 2
    exact = np.vdot(first, first) * np.vdot(second, second) + abs(np.vdot(first, second)) ** 2
    result = state_of(through([1] * 60, unitary)).number_expectation([3, 8])[0]
    assert result.method == "cumulants"
    assert_exact(result, exact.real - 2 * both.sum())


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_loss_behind_a_last_kerr_gate_moves_into_the_operator(noise):
    n = np.arange(size := 16)
    lower, ket = np.diag(np.sqrt(n[1:]), 1), np.pad([0.6, 0.48j, 0, -0.64], (0, size - 4))

    def mixed(rho, angle, photons):
        hop = np.kron(lower, lower.T)
        both = np.kron(rho, np.diag(photons**n / (1 + photons) ** (n + 1)))
        both = (mixer := expm(angle * (hop - hop.T))) @ both @ mixer.T
        return np.einsum("ikjk", both.reshape((size,) * 4))

    kerr = np.exp(0.4j * n**2)
    rho = np.outer(kerr, kerr.conj()) * mixed(np.outer(ket, ket.conj()), 0.5, 0.0)
    rho = mixed(rho, np.arccos(0.7**0.5), noise)
    steps = [(ops.Ket(ket[:4]), [0]), (ops.BSgate(0.5), [0, 1]), (ops.Kgate(0.4), [0])]
    state = state_of([*steps, (ops.ThermalLossChannel(0.7, noise), [0]), (ops.Coherent(0.5), [2])])
    found = state.reduced_dm(0, cutoff=5)
    assert found.method != "state vector"
    assert_exact(found, rho[:5, :5], 1e-10)
    assert_exact(state.expectation(projector(0, 1) * destroy(2)), rho[1, 1] / 2, 1e-10)
    moment = np.trace(lower.T @ np.diag((-1.0) ** n) @ lower @ lower @ rho)
    assert_exact(state.expectation(create(0) * parity(0) * destroy(0) ** 2), moment, 1e-10)
