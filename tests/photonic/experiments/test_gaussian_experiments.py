"""The models of the large Gaussian experiments: thermalised squeezers and measured matrices."""

import numpy as np
import pytest

from sf_additive import NoiseModel
from tests.photonic.helpers import assert_exact, built_in_state, haar, ops, state_of


def thermalised(r, share):
    n, m = np.sinh(r) ** 2, (1 - share) * np.sinh(r) * np.cosh(r)
    return ops.Gaussian(np.diag([1 + 2 * n - 2 * m, 1 + 2 * n + 2 * m]), decomp=False)


def test_thermalization_acts_on_each_squeezed_input_and_on_no_later_squeezer():
    later = [(ops.BSgate(0.4, 0.3), [0, 1]), (ops.Sgate(0.2), [1]), (ops.Dgate(0.3), [0])]
    inputs = [(ops.Squeezed(0.6), [0]), (ops.Rgate(1), [1]), (ops.Sgate(0.4), [1])]
    state = state_of([*inputs, *later], noise_model=NoiseModel(thermalization=[0.3, 0.1]))
    same = [(thermalised(0.6, 0.3), [0]), (thermalised(0.4, 0.1), [1]), *later]
    theirs = built_in_state(same, 2)
    assert_exact(state.fock_prob([0, 0]), theirs.fidelity_vacuum())
    for mode in (0, 1):
        for ours, right in zip(state.mean_photon(mode), theirs.mean_photon(mode), strict=True):
            assert_exact(ours, right)


def test_a_two_mode_squeezer_is_two_squeezed_inputs():
    state = state_of([(ops.S2gate(0.5), [0, 1])], noise_model=NoiseModel(thermalization=0.2))
    n, m = np.sinh(0.5) ** 2, 0.8 * np.sinh(0.5) * np.cosh(0.5)
    assert_exact(state.number_expectation([0, 1])[0], n**2 + m**2)
    with pytest.warns(UserWarning, match="this program has none"):
        state_of([(ops.Coherent(1), [0])], noise_model=NoiseModel(thermalization=0.2))


def test_a_rectangular_transfer_matrix():
    matrix, inputs = 0.8 * haar(5)[:, :2], [(ops.Coherent(1), [0]), (ops.Coherent(2, 1), [1])]
    state = state_of([*inputs, (ops.Vacuum(), [3]), (ops.PassiveChannel(matrix), range(5))])
    for mode, amplitude in enumerate(matrix @ [1, 2 * np.exp(1j)]):
        assert_exact(state.mean_photon(mode)[0], abs(amplitude) ** 2)
    for steps, cause in [
        ([(ops.Fock(1), [3]), (ops.PassiveChannel(matrix), range(5))], r"q\[3\] holds light"),
        ([(ops.PassiveChannel(matrix.T), range(2))], "Transpose"),
        ([(ops.PassiveChannel(matrix * 1.27), range(5))], r"is 1\.016.*measured matrix"),
    ]:
        with pytest.raises(ValueError, match=cause):
            state_of(steps)
