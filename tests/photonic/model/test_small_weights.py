"""Nearly pure is not pure, and a small weight is not none: heralds and high moments show both."""

import contextlib
import math
import warnings

import mpmath as mp
import numpy as np
import pytest
from thewalrus.quantum import fidelity as gaussian_fidelity
from thewalrus.random import random_covariance
from thewalrus.symplectic import expand, interferometer

from additive_core.errors import BudgetExceededError
from sf_additive.observables import destroy, number
from tests.photonic.helpers import assert_exact, assert_within, haar, ops, state_of, state_on_fock


class Trials:
    """A refusal passes, as long as most queries are answered."""

    def __init__(self):
        self.asked = self.answered = 0

    def check(self, query, exact, slack=0.0):
        self.asked += 1
        with contextlib.suppress(BudgetExceededError):
            assert_within(query(), np.asarray(exact, complex), slack)
            self.answered += 1


@pytest.fixture
def trials():
    with mp.workdps(60):
        yield (counts := Trials())
    assert counts.answered > 0.7 * counts.asked


def heralded_pair(r, transmission):
    steps = [(ops.S2gate(r), [0, 1]), (ops.LossChannel(transmission), [1])]
    return state_of([*steps, (ops.MeasureFock(select=1), [0])])


def thermal_fidelity(first, second):
    """Of two thermal states with these variances."""
    m, n = ((mp.mpf(variance) - 1) / 2 for variance in (first, second))
    return 1 / (mp.sqrt((m + 1) * (n + 1)) - mp.sqrt(m * n)) ** 2


def test_a_faint_lossy_pair_is_mixed_after_its_herald():
    state = heralded_pair(1e-5, 0.8)
    assert not state.is_pure
    assert_exact(state.fock_prob([0, 0]), 0.2, error=1e-2)


def test_a_nearly_pure_covariance_keeps_its_photons():
    state = state_of([(ops.Gaussian((1 + 8e-7) * np.eye(2)), [0])])
    assert_exact(state.fock_prob([1]), 4e-7 / (1 + 4e-7) ** 2, 1e-16, error=1e-12)


def test_fidelity_with_a_nearly_pure_covariance():
    result = state_of([(ops.Thermal(1), [0])]).fidelity((np.zeros(2), (1 + 8e-7) * np.eye(2)), 0)
    assert_exact(result, float(thermal_fidelity(3, 1 + 8e-7)))


def test_a_faint_high_level_of_a_density_matrix():
    rho = np.zeros((1000, 1000))
    rho[0, 0], rho[999, 999] = 1 - 4e-13, 4e-13
    result = state_of([(ops.DensityMatrix(rho), [0])]).expectation(number(0) ** 4)
    assert_exact(result, 4e-13 * 999**4, error=1e-3)


def test_heralds_at_extreme_parameters(trials):
    rng = np.random.default_rng(1)
    for r, loss in 10 ** rng.uniform([-5.3, -16], [-1, 0], (25, 2)):
        state, loss = heralded_pair(r, 1 - loss), 1 - (1 - loss)
        trials.check(lambda s=state: s.fock_prob([0, 0]), loss)
        trials.check(lambda s=state: s.mean_photon(1)[0], 1 - loss)
        if state.is_pure:
            trials.check(lambda s=state: s.amplitude([0, 0]), 0)
            assert state.amplitude([0, 1], epsilon=0.1).error >= loss / 2


def test_nearly_pure_gaussians(trials):
    rng = np.random.default_rng(2)
    for excess, r in zip(np.geomspace(3e-16, 1e-4, 24), rng.uniform(0, 4, 24), strict=True):
        covariance = (1 + excess) * np.diag(np.exp([-2 * r, 2 * r]))
        x, p = map(mp.mpf, covariance.diagonal())
        one = 2 * (x * p - 1) / ((x + 1) * (p + 1)) ** 1.5
        state = state_of([(ops.Gaussian(covariance), [0])])
        trials.check(lambda s=state: s.fock_prob([1]), max(one, 0))
        trials.check(lambda s=state: s.parity_expectation([0]), min(1 / mp.sqrt(x * p), 1))

        n = excess / 2
        state = state_of([(ops.Thermal(n), [0]), (ops.Sgate(r), [0])])
        x, p = ((1 + 2 * mp.mpf(n)) * mp.exp(sign * 2 * r) for sign in (-1, 1))
        one = 2 * (x * p - 1) / ((x + 1) * (p + 1)) ** 1.5
        trials.check(lambda s=state: s.fock_prob([1]), one)

        # Independent thermal modes stay so behind a mixer, where only the noise makes an odd total.
        mixer = interferometer(haar(2, rng))
        squeezer = expand(np.diag(np.exp([-r / 4, r / 4])), [0], 2)
        covariance = (1 + excess) * mixer @ squeezer @ squeezer.T @ mixer.T
        state = state_of([(ops.Gaussian((covariance + covariance.T) / 2), [0, 1])])
        trials.check(lambda s=state: s.parity_expectation([0, 1]), (1 + excess) ** -2, 2e-14)


def test_gaussian_fidelities(trials):
    rng = np.random.default_rng(3)
    for first, second in 1 + 10 ** rng.uniform(-16, 3, (40, 2)):
        state = state_of([(ops.Thermal((first - 1) / 2), [0])])
        other = np.zeros(2), second * np.eye(2)
        trials.check(lambda s=state, o=other: s.fidelity(o, 0), thermal_fidelity(first, second))
    np.random.seed(3)  # noqa: NPY002
    for modes in (1, 2, 4):
        first, second = random_covariance(modes), random_covariance(modes)
        mean = rng.normal(size=2 * modes)
        state = state_of([(ops.Gaussian(first), range(modes))])
        exact = gaussian_fidelity(0 * mean, first, mean, second).real
        assert_exact(state.fidelity((mean, second), range(modes)), exact, 1e-10)


def test_faint_levels_under_high_moments(trials):
    rng = np.random.default_rng(4)
    for _ in range(16):
        size, weight = rng.integers(20, 200), 10 ** rng.uniform(-24, -8)
        low = rng.normal(size=(3, rng.integers(1, 4)))
        rho = np.zeros((size, size))
        rho[:3, :3], rho[-1, -1] = low @ low.T / np.sum(low**2), weight
        rho[0, -1] = rho[-1, 0] = rng.choice([0, 1e-3 * weight**0.5, 1e-14])
        gate = [ops.Rgate(0.3), ops.Kgate(0.3)][rng.integers(2)]
        state = state_of([(ops.DensityMatrix(rho), [0]), (gate, [0])])
        diagonal = [mp.mpf(x) for x in rho.diagonal()]
        moment = sum(x * n**4 for n, x in enumerate(diagonal)) / sum(diagonal)
        trials.check(lambda s=state: s.expectation(number(0) ** 4), moment)
        trials.check(lambda s=state, n=size - 1: s.fock_prob([n]), weight / sum(diagonal))


@pytest.mark.parametrize("weight", [1e-13, 1e-17])
def test_a_faint_correlation_is_no_product(weight):
    ket = np.zeros((2, 2))
    ket[0, 0], ket[1, 1] = 1, weight
    assert_within(
        state_of([(ops.Ket(ket), [0, 1])]).expectation(destroy(0) * destroy(1)), weight, 0
    )
    rho = np.zeros((12,) * 4)
    rho[0, 0, 0, 0], rho[11, 11, 11, 11] = 1, weight
    state = state_of([(ops.DensityMatrix(rho), [0, 1])])
    assert_within(state.expectation((number(0) * number(1)) ** 2), weight * 11**4, 0)


def test_a_faint_transmission_behind_a_kerr_gate():
    steps = [ops.Coherent(1), ops.Kgate(2 * math.pi), ops.LossChannel(1e-18), ops.Kgate(0.1)]
    result = state_of([(op, [0]) for op in steps]).expectation(destroy(0))
    assert_exact(result, 1e-9 * np.exp(0.1j), 1e-15, error=1e-10)


@pytest.mark.parametrize(
    ("alpha", "p"), [(1e-10, 1 + 1e-10), (1e-15, 101), (1e-200, 1), (1, 1e15 + 1)]
)
def test_nearly_odd_cats(alpha, p):
    with mp.workdps(500):
        turn, square = mp.expjpi(p), mp.mpf(alpha) ** 2
        one = abs(1 - turn) ** 2 * square * mp.exp(-square)
        one /= 2 + 2 * turn.real * mp.exp(-2 * square)
    assert_exact(state_of([(ops.Catstate(alpha, 0, p), [0])]).fock_prob([1]), float(one), 0)


def test_typed_states_are_normalised_quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ket = state_of([(ops.Ket([0.707, 0.707]), [0])])
        rho = state_of([(ops.DensityMatrix([[0.854, 0.354], [0.354, 0.146]]), [0])])
    assert_exact(ket.fock_prob([1]), 0.5, error=1e-12)
    # This matrix has the eigenvalue −6e-4, which is mended within the error.
    assert_exact(rho.fock_prob([1]), 0.146, error=3e-3)
    for result, exact in zip(rho.mean_photon(0), (0.146, 0.146 * 0.854), strict=True):
        assert_exact(result, exact)
    typed = np.array([[0.854, 0.354j], [-0.354j, 0.146]])
    turned = state_of([(ops.DensityMatrix(typed), [0]), (ops.Rgate(0.3), [0])])
    assert_exact(turned.expectation(destroy(0)), -0.354j * np.exp(0.3j))


@pytest.mark.parametrize("scale", [1e-200, 0.5, 1e200])
def test_states_far_from_normalised_warn(scale):
    for op in (ops.Ket(scale * np.ones(2)), ops.DensityMatrix(scale * np.diag([3, 3]))):
        with pytest.warns(UserWarning, match="not normalised"):
            assert_exact(state_of([(op, [0])]).fock_prob([1]), 0.5)


def test_states_of_either_backend_are_prepared_again():
    steps = [(ops.Squeezed(0.4), [0]), (ops.Fock(1), [1]), (ops.BSgate(0.4, 0.2), [0, 1])]
    ours = state_of(steps, cutoff_dim=7)
    table = np.asarray(ours.all_fock_probs())
    for op in (ops.Ket(ours.ket()), ops.DensityMatrix(ours.dm())):
        assert_exact(state_of([(op, [0, 1])]).all_fock_probs(cutoff=7), table / table.sum())
    for kind in (ops.Ket, ops.DensityMatrix):
        with pytest.warns(UserWarning, match="raise the cutoff"):
            again = state_of([(kind(ours), [0, 1])])
        assert_exact(again.all_fock_probs(cutoff=7), table / table.sum())
        theirs = state_on_fock([(ops.Coherent(0.5), [0])], 1, 5)
        exact = theirs.fock_prob([1]) / theirs.trace()
        assert_exact(state_of([(kind(theirs), [0])]).fock_prob([1]), exact)


def test_the_grid_of_a_cubic_gate_is_named():
    state = state_of([(ops.Vgate(0.1), [0]), (ops.Fock(1), [1])], cutoff_dim=3)
    for result in (
        state.fock_prob([0, 1]),
        state.ket(),
        state.mean_photon(0)[1],
        state.wigner(0, [0.0], [0.0]),
        state_of([], 2).overlap(state),
    ):
        assert "Vgate" in repr(result) and result.unproven
    assert not state.marginal_prob({1: 1}).unproven


@pytest.mark.parametrize("r", [3, 4, 6])
@pytest.mark.parametrize("noise", [1e-14, 1e-13, 1e-12])
def test_noise_that_rounding_hides_behind_a_squeezer_counts(noise, r):
    steps = [(ops.Thermal(noise), [0]), (ops.Sgate(r, 1), [0]), (ops.Sgate(-r, 1), [0])]
    found = state_of(steps).fock_prob([1])
    assert abs(found - noise) <= found.error < 1e-7
