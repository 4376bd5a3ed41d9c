"""Table lookup against the plain matrix product."""

import numpy as np
import pytest

from sf_additive.methods.permanent import sign_sums
from sf_additive.methods.permanent.sign_sums import SignSums

SIZES = [(1, 1, 1), (5, 3, 9), (32, 30, 3000), (70, 100, 300), (33, 301, 45), (64, 250, 1500)]


@pytest.mark.parametrize("rows, columns, count", SIZES)
def test_sums_are_the_matrix_product(rows, columns, count):
    rng = np.random.default_rng(1)
    matrix, offset = rng.normal(size=(rows, columns)), rng.normal(size=rows)
    signs = rng.choice([-1.0, 1.0], (columns, count))
    expected = matrix @ signs + offset[:, None]
    np.testing.assert_allclose(SignSums(matrix, offset) @ signs, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rows, columns, count", SIZES)
def test_products_are_those_of_the_drawn_signs(rows, columns, count):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(-(-rows // 32) * 32, columns)) / np.sqrt(columns)
    bits = sign_sums._best_bits(columns, count)
    words = np.random.default_rng(2).bit_generator.random_raw((count, -(-columns // (8 * bits))))
    drawn = (words.view(np.uint8)[:, :, None] >> np.arange(bits) & 1).reshape(count, -1)
    signs = 1.0 - 2 * drawn[:, :columns].T
    parts = (matrix @ signs).reshape(-1, 2, 16, count)
    expected = 2j * signs.prod(axis=0) * (parts[:, 0] + 1j * parts[:, 1]).prod(axis=(0, 1))
    products = SignSums(matrix).products(np.random.default_rng(2), count, 2j)
    np.testing.assert_allclose(products, expected, rtol=1e-10)
