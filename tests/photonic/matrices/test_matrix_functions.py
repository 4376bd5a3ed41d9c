"""Permanents and hafnians."""

import math
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy
import thewalrus
from scipy.linalg import block_diag

from sf_additive import UnsupportedError, hafnian, loop_hafnian, permanent
from tests.photonic.helpers import assert_sampled, assert_within, weak_mixer

SAMPLE = {"method": "sample", "seed": 1}


def noise(size, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))


def assert_tight(result, exact, relative=1e-6):
    assert result.samples == 0 and result.error <= relative * abs(exact)
    assert_within(result, exact, 1e-11 * abs(exact))


@pytest.mark.parametrize("size", [1, 2, 5, 8, 12, 14])
def test_permanents(size):
    scales = np.geomspace(0.01, 30, size)
    matrix = np.eye(size) + 0.3 * noise(size) / math.sqrt(size)
    exact = thewalrus.perm(matrix) * scales.prod()  # It would lose digits on the scaled matrix.
    assert_sampled(permanent(scales[:, None] * matrix, epsilon=1.5e-3, **SAMPLE), exact)
    assert_tight(permanent(scales[:, None] * matrix), exact)


@pytest.mark.parametrize(
    ("rows", "cols"), [([3, 0, 2], [1, 4]), ([1, 1, 1], [3, 0]), ([4, 1, 1], [3, 3])]
)
def test_repeated_rows_and_columns(rows, cols):
    matrix = noise(3)[:, :2]
    exact = thewalrus.perm(np.repeat(np.repeat(matrix, rows, 0), cols, 1))
    assert_sampled(permanent(matrix, rows, cols, **SAMPLE), exact)
    assert_tight(permanent(matrix, rows, cols), exact)


@pytest.mark.parametrize("size", [2, 3, 4, 7, 8, 12])
def test_hafnians(size):
    matching = np.eye(size)[::-1] + 0.15 * noise(size) / math.sqrt(size)
    matrix = 3 * (matching + matching.T)
    exact = thewalrus.loop_hafnian(matrix)
    assert_sampled(loop_hafnian(matrix, epsilon=3e-3, **SAMPLE), exact)
    assert_tight(loop_hafnian(matrix), exact)
    if size % 2 == 0:
        exact = thewalrus.loop_hafnian(matrix - np.diag(matrix.diagonal()))
        assert_sampled(hafnian(matrix, epsilon=3e-3, **SAMPLE), exact)
        assert_tight(hafnian(matrix), exact)


def test_a_larger_hafnian_goes_to_the_walrus():
    blocks = [noise(4, seed) + noise(4, seed).T for seed in range(6)]
    exact = math.prod(b[0, 1] * b[2, 3] + b[0, 2] * b[1, 3] + b[0, 3] * b[1, 2] for b in blocks)
    result = hafnian(block_diag(*blocks) + 1e-20 * (noise(24) + noise(24).T))
    assert result.method == "walrus"
    assert_tight(result, exact, 1e-3)


def test_a_badly_scaled_hafnian():
    matrix = np.ones((8, 8))
    matrix[0, 1] = matrix[1, 0] = 1e6
    assert_tight(hafnian(matrix), 15_000_090)
    assert_sampled(hafnian(matrix, **SAMPLE), 15_000_090)


def test_loops_are_sampled():
    result = loop_hafnian(np.ones((6, 6), int) - 2 * np.eye(6, dtype=int), **SAMPLE)
    assert isinstance(result, float) and result.method == "torus"
    assert_sampled(result, 76)


def test_values_that_overflow_on_the_way():
    scales = np.array([1e150, 1e-150, 1e100, 1e-100])
    assert_tight(permanent(np.outer(scales, scales[::-1])), 24)
    assert_tight(hafnian(np.outer(scales, scales)), 3)
    assert_tight(permanent([[0.01]], [300], [300]), math.factorial(300) / 100**300)
    with pytest.raises(OverflowError, match="Divide A"):
        permanent(np.eye(30) * 1e20)


@pytest.mark.parametrize("options", [{}, SAMPLE])
def test_degenerate_matrices(options):
    for function in (permanent, hafnian, loop_hafnian):
        assert function(np.zeros((0, 0)), **options) == 1 == function([], **options)
        assert function(np.zeros((4, 4)), **options) == 0
    assert hafnian(np.ones((3, 3)), **options) == 0 == hafnian(np.eye(4), **options)
    assert_within(loop_hafnian(np.diag([2, 3, -1.0]), **options), -6)
    assert_within(permanent(np.ones((5, 5)), **options), 120)
    assert_within(permanent([[1, 1, 1], [1, 0, 0], [1, 0, 0]], **options), 0)
    star = np.zeros((4, 4))
    star[0, 1:] = star[1:, 0] = 1
    assert_within(hafnian(star, **options), 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_scale_is_within_its_documented_bounds(seed):
    matrix = noise(10, seed) if seed else weak_mixer(10) + 0.01 * noise(10)
    assert permanent(matrix, **SAMPLE).error <= 0.01 * np.linalg.norm(matrix, 2) ** 10
    symmetric = matrix + matrix.T
    assert hafnian(symmetric, **SAMPLE).error <= 0.01 * (2 * np.linalg.norm(symmetric, 2)) ** 5


def test_a_large_hafnian_of_a_bipartite_graph_is_a_permanent():
    block = weak_mixer(7)
    matrix = np.block([[0 * block, block], [block.T, 0 * block]])
    assert_sampled(hafnian(matrix, epsilon=2e-3, **SAMPLE), thewalrus.perm(block))


@pytest.mark.parametrize(
    ("matrix", "value"),
    [
        (sympy.Matrix([[sympy.I, 2], [3, 4]]), 6 + 4j),
        (np.array([[1j, 2], [3, 4]], object), 6 + 4j),
        ([[Fraction(1, 3), 2], [Decimal("0.5"), 4]], 7 / 3),
        (sympy.Matrix([[sympy.sqrt(2), 1], [1, sympy.sqrt(2)]]), 3.0),
    ],
)
def test_a_matrix_of_objects_is_read_by_its_entries(matrix, value):
    result = permanent(matrix)
    assert isinstance(result, type(value)) and abs(result - value) <= result.error < 1e-12


def test_hafnians_of_objects_keep_their_imaginary_parts():
    matrix = sympy.Matrix([[2, sympy.I], [sympy.I, sympy.Rational(1, 2)]])
    assert_within(hafnian(matrix), 1j)
    assert_within(loop_hafnian(matrix), 1 + 1j)
    with pytest.raises(TypeError, match="must be a number"):
        permanent(sympy.Matrix([[sympy.Symbol("x")]]))


@pytest.mark.parametrize("count", [permanent, hafnian])
def test_a_huge_matrix_is_refused_before_it_is_copied(count):
    matrices = np.broadcast_to(1.0, (10_000, 10_000)), [[1.0] * 10_000] * 10_000
    tracemalloc.start()
    try:
        for matrix in matrices:
            with pytest.raises(UnsupportedError, match="10,000 rows"):
                count(matrix)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
