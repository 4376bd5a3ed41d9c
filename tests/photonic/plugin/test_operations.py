"""Operations that the random programs leave out, and those that are refused."""

import inspect
import math
import re
from pathlib import Path

import numpy as np
import pytest
import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.program_utils import Command

from sf_additive import UnsupportedError
from sf_additive.observables import number, x
from sf_additive.plugin.translation.operations import TRANSLATIONS
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    assert_within,
    built_in_state,
    haar,
    program,
    state_of,
    through,
)

SPLITTER = (ops.BSgate(0.6, 0.3), [0, 1])
PAIR = [(ops.Fock(1), [0]), (ops.Coherent(0.6), [1]), SPLITTER]


def test_the_manual_lists_every_operation():
    page = (Path(__file__).parents[3] / "docs/reference/operations.md").read_text()
    listed = {
        name
        for row in re.findall(r"^\| (.*?) \|", page, re.M)
        for name in re.findall(r"`(\w+)", row)
    }
    classes = {
        c for _, c in inspect.getmembers(ops, inspect.isclass) if issubclass(c, ops.Operation)
    }
    bases = {ops.Operation, ops.Preparation, ops.Measurement, ops.Decomposition, ops.Transformation}
    concrete = classes - bases - {ops.Channel, ops.Gate, ops.MetaOperation}
    assert {c.__name__ for c in concrete if c.__name__[0] != "_"} | set(ops.__all__) <= listed
    assert all(
        c in TRANSLATIONS or issubclass(c, ops.Measurement | ops.MetaOperation) for c in concrete
    )


@pytest.mark.parametrize(
    "gate", [(ops.Kgate(0.3), [1]), (ops.Vgate(0.1), [1]), (ops.CKgate(1), [0, 1])]
)
def test_a_non_gaussian_gate_between_mixers_is_named(gate):
    table = state_of([*PAIR, gate, SPLITTER]).explain("fock_prob", [1, 1])
    assert f"{type(gate[0]).__name__} (command 3, " in repr(table)
    assert table.chosen == "state vector"


def test_an_undefined_operation_is_named():
    with pytest.raises(UnsupportedError, match="GKP"):
        state_of([(ops.GKP(shape="hex"), [0])])


def test_a_users_own_gate_runs_by_its_decomposition():
    class Twice(ops.Gate):
        def _decompose(self, reg, **kwargs):
            return [Command(ops.Dgate(self.p[0]), reg), Command(ops.Dgate(self.p[0]), reg)]

    class Opaque(ops.Gate):
        pass

    assert_within(state_of([(Twice([0.5]).H, [0])]).quad_expectation(0)[0], -2)
    with pytest.raises(UnsupportedError, match="Opaque"):
        state_of([(Opaque([0.5]), [0])])


def test_cross_kerr_drops_out_of_photon_counts():
    steps = [*PAIR, (ops.CKgate(0.7), [0, 1]), (ops.LossChannel(0.8), [0]), (ops.Kgate(1), [0])]
    ours, theirs = state_of(steps), built_in_state(steps, 2, 18)
    assert_sampled(ours.all_fock_probs(cutoff=3, method="sample"), theirs.all_fock_probs()[:3, :3])
    assert_exact(
        ours.expectation(number(0) * number(1)), theirs.number_expectation([0, 1])[0], 1e-9
    )
    assert_exact(ours.expectation(x(0)), theirs.quad_expectation(0)[0], 1e-9)
    assert_exact(ours.reduced_dm(1, cutoff=3), theirs.reduced_dm(1)[:3, :3], 1e-9)


def test_measurement_based_squeezing():
    steps = [(ops.Coherent(0.5, 1), [0]), (ops.MSgate(-0.4, 0.7, 1.0, 0.9), [0])]
    theirs, ours = sf.Engine("bosonic").run(program(steps)).state, state_of(steps)
    assert_within(ours.cov(), theirs.covs()[0].real)
    assert_within(ours.means(), theirs.means()[0].real)


@pytest.mark.parametrize("before", [[], [(ops.Kgate(0.4), [0]), (ops.Dgate(0.3), [0])]])
@pytest.mark.parametrize("after", [[], [(ops.Kgate(0.4), [0])], [(ops.Sgate(0.15), [0])]])
def test_thermal_loss_on_non_gaussian_light(before, after):
    steps = [(ops.Fock(1), [0]), *before, (ops.ThermalLossChannel(0.7, 0.2), [0]), *after]
    exact = built_in_state(steps, 1, 18).dm()[:3, :3]
    assert_exact(state_of(steps).dm(cutoff=3), exact, 1e-7)
    assert_sampled(state_of(steps).all_fock_probs(cutoff=3, method="sample"), exact.diagonal().real)


def test_a_product_ket_is_factorised_and_an_entangled_one_is_a_block():
    plus, bell = np.array([1, 1j]) / math.sqrt(2), np.eye(2)[::-1] / math.sqrt(2)
    ket = np.einsum("ac,b,d->abcd", bell, plus, [0, 1])
    state = state_of([(ops.Ket(ket), [3, 2, 1, 0])])
    assert sorted(each.modes for each in state._output.circuit.model.inputs.states) == [1, 1, 2]
    assert_exact(state.ket(cutoff=2), ket.T)
    rho = np.outer(ket, ket.conj())
    assert_exact(
        state_of([(ops.DensityMatrix(rho), range(4))]).all_fock_probs(cutoff=2), abs(ket) ** 2
    )


def test_a_mixed_block_among_many_modes():
    bell = np.array([0, 1, 1j, 0]) / math.sqrt(2)
    rho, unitary = 0.8 * np.outer(bell, bell.conj()) + np.diag([0.2, 0, 0, 0]), haar(30)
    state = state_of([(ops.DensityMatrix(rho), [0, 1]), *through([], unitary)])
    chances = 0.8 * np.abs(unitary[:, :2] @ [1j, 1]) ** 2 / 2
    assert_exact(state.mean_photon(4)[0], chances[4])
    sampled = state.binned_probs([range(15)], 2, method="sample")
    assert_sampled(sampled, np.array([1 - chances[:15].sum(), chances[:15].sum()]))


def test_a_default_gkp_state():
    theirs = built_in_state([(ops.GKP([1.0, 0.5], 0.3), [0])], 1, 60)
    ours = state_of([(ops.GKP([1.0, 0.5], 0.3), [0])])
    assert_exact(ours.dm(cutoff=8), theirs.dm()[:8, :8], 1e-7)
    assert_within(ours.mean_photon(0)[1], theirs.mean_photon(0)[1], 1e-6)


def test_a_cubic_phase_state_has_its_closed_form_moments():
    state = state_of([(ops.Vgate(0.3), [0])])
    mean, variance = state.quad_expectation(0, np.pi / 2)
    assert_exact(mean, 0.3, error=1e-4)
    assert_exact(variance, 1 + 2 * 0.3**2, error=1e-4)


def test_a_gaussian_state_keeps_the_direction_of_its_squeezing():
    covariance = np.diag([3.0, 0.5, 1 / 3, 2.0])
    state = state_of([(ops.Gaussian(covariance, [1, 2, 3, 4]), [0, 1])])
    assert state.is_pure
    assert_within(state.cov(), covariance)
    assert_within(state.displacement(), np.array([1 + 3j, 2 + 4j]) / 2)
    assert state.is_squeezed(0) and not state.is_coherent(1)
    assert state.squeezing(1)[0][0] == pytest.approx(math.log(2) / 2)


@pytest.mark.parametrize("noise", [1.0, 1.5])
def test_fidelity_with_a_gaussian_state(noise):
    steps = [(ops.Thermal(0.3), [0]), (ops.Squeezed(0.4), [1]), (ops.Dgate(0.3), [0]), SPLITTER]
    other = built_in_state([(ops.S2gate(0.2), [0, 1]), (ops.Dgate(0.2, 1), [1])], 2)
    given = other.means(), noise * other.cov()
    exact = built_in_state(steps, 2).fidelity(given, [0, 1])
    assert_exact(state_of(steps).fidelity(given, [0, 1]), exact.real, 1e-7, error=1e-5)


@pytest.mark.parametrize("light", [[], [(ops.Coherent(0.7), [0]), (ops.Squeezed(0.3), [1])]])
def test_a_transform_that_expects_the_vacuum_acts_whole(light):
    first, last = (np.block([[u.real, -u.imag], [u.imag, u.real]]) for u in (haar(2), haar(2, 2)))
    matrix = last @ np.diag(np.exp([0.4, 0.1, -0.4, -0.1])) @ first
    before = state_of(light, 2)
    after = state_of([*light, (ops.GaussianTransform(matrix, vacuum=True), [0, 1])])
    np.testing.assert_allclose(after.means(), matrix @ before.means(), atol=1e-12)
    np.testing.assert_allclose(after.cov(), matrix @ before.cov() @ matrix.T, atol=1e-12)
