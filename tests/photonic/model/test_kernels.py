"""Kernels against their slow, obvious twins. The others are tested through their routes."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import factorial

from sf_additive.methods.gaussian.generating import eliminate
from sf_additive.methods.permanent.transition import TransitionSampler
from sf_additive.methods.phase_space.quadrature import _characteristic
from sf_additive.model.kernels import products
from sf_additive.model.kernels.products import as_points, evaluate, unit_product
from sf_additive.model.operators.displacement import displacement_matrices, matrix_characteristics
from sf_additive.model.states.base import ProductState
from sf_additive.model.states.cat import Cat
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import Tensor
from sf_additive.queries.amplitudes import Transition
from tests.photonic.helpers import haar, state_of, through
from tests.photonic.methods.test_sign_sums import drawn_signs

POINTS = np.array([0, 0.3 + 0.1j, -1.2j, -2 + 1.5j])
LOWER = np.diag(np.sqrt(np.arange(1.0, 140)), 1)
DISPLACEMENTS = np.array([expm(beta * LOWER.T - np.conj(beta) * LOWER) for beta in POINTS])
STATES = [Fock(1), Fock(19), Cat(1.1j, 0.7), Tensor(np.array([[0.6], [0], [0.8j]]))]


def test_exp_and_sincos_keep_their_stated_error():
    for x in np.random.default_rng(0).uniform(-1, 1, 200) * np.geomspace(1e-3, 700, 200):
        allowed = (9 + abs(x)) * 2.0**-53
        assert abs(products.exp(x) / np.exp(x) - 1) <= allowed
        assert np.abs(np.subtract(products.sincos(x), (np.sin(x), np.cos(x)))).max() <= 2 * allowed


def test_displacement_matrices():
    expected = DISPLACEMENTS[:, :30, :30]
    assert np.allclose(np.moveaxis(displacement_matrices(POINTS, 30), 2, 0), expected, atol=1e-12)
    matrix = np.random.default_rng(0).normal(size=(30, 30)) * (1 + 1j)
    assert np.allclose(
        matrix_characteristics(matrix[None], POINTS), np.einsum("ij,pji", matrix, expected)
    )


@pytest.mark.parametrize("state", STATES)
def test_characteristic_and_bargmann_functions(state):
    group, ket = state.pack([state]), state.vectors()[0][:, 0]
    n = np.arange(ket.size)
    chi = DISPLACEMENTS[:, : ket.size, : ket.size] @ ket @ ket.conj() * np.exp(abs(POINTS) ** 2 / 2)
    bargmann = POINTS[:, None] ** n / np.sqrt(factorial(n)) @ ket.conj()
    for kernel, expected in ((group.characteristic, chi), (group.bargmann, bargmann)):
        product = unit_product(POINTS.size)
        kernel(as_points(POINTS[None]), product)
        assert np.allclose(evaluate(product, 0j), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("photons, modes, size", [(1, 1, 1), (5, 2, 1), (34, 3, 1), (401, 1, 20)])
def test_single_photons_at_points_and_on_grids(photons, modes, size):
    unitary = haar(photons + 2)
    reduced = state_of(through([1] * photons, unitary))._output.circuit.model.reduced(range(modes))
    lengths = [3, 2, 600][-modes:]
    grids = [size * np.linspace(0, 2, n) * np.exp(1j * np.arange(n)) for n in lengths]
    beta = np.array([axis.ravel() for axis in np.meshgrid(*grids, indexing="ij")])
    factors = 1 - np.abs(unitary[:modes, :photons].conj().T @ beta) ** 2 + 0j
    expected = np.exp(np.log(factors).sum(axis=0) - (np.abs(beta) ** 2).sum(axis=0) / 2)
    for values in reduced.characteristic(as_points(beta)), _characteristic(reduced, grids):
        assert np.allclose(values, expected, rtol=1e-8, atol=1e-290)


def test_elimination():
    rng = np.random.default_rng(0)
    root, border = rng.normal(size=(6, 6)), rng.normal(size=(6, 3)) + 1j
    sigma, phi = root @ root.T - 0.5 * np.eye(6), np.exp(1j * rng.uniform(-3, 3, 6))
    d, matrix = (1 - phi) / 2, np.block([[sigma, border], [border.T, np.zeros((3, 3))]])
    (corner,), pivots, _ = eliminate(d[None], matrix)
    assert np.allclose(corner, -border.T @ np.linalg.solve(np.diag(1 / d) + sigma, border))
    eigenvalues = np.linalg.eigvals(np.eye(6) + d[:, None] * sigma)
    assert np.allclose(np.log(pivots).sum(), np.log(eigenvalues).sum())


@pytest.mark.parametrize("bra", [[1], [2, 3], [1] * 37, [2] * 50 + [1]])
def test_sign_tables(bra):
    size = sum(bra)
    matrix = np.random.default_rng(0).normal(size=(len(bra), 2 * size)).view(complex) / size**0.5
    states = [
        ProductState(tuple(map(Fock, n)), tuple((i,) for i in range(len(n))))
        for n in ([1] * size, bra)
    ]
    sampler = TransitionSampler(
        Transition(*states, matrix, np.zeros(len(bra), complex), np.zeros(size, complex))
    )
    signs = drawn_signs(np.random.default_rng(1), size, 40).T
    expected = np.prod((signs @ matrix.T) ** bra / np.sqrt(factorial(bra)), 1) * signs.prod(1)
    assert np.allclose(sampler.draw(np.random.default_rng(1), 40), expected, rtol=1e-10, atol=0)
