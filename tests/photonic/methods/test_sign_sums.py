"""Table lookup against the plain matrix product."""

import numpy as np
import pytest

from additive_core.running.tiers import uncompiled
from sf_additive.methods.permanent import sign_sums
from sf_additive.methods.permanent.sign_sums import SignSums, _best_bits

SIZES = [(1, 1, 1), (5, 3, 9), (32, 30, 3000), (70, 100, 300), (33, 301, 45), (64, 250, 1500)]


def drawn_signs(rng, columns, count):
    """The signs that `products` draws: the low bits of each byte are those of one group."""
    bits = _best_bits(columns, count)
    words = rng.bit_generator.random_raw((count, -(-columns // (8 * bits))))
    flips = np.unpackbits(words.view(np.uint8)[..., None], axis=2, count=bits, bitorder="little")
    return 1.0 - 2 * flips.reshape(count, -1).T[:columns]


@pytest.mark.parametrize("rows, columns, count", SIZES)
def test_sums_are_the_matrix_product(rows, columns, count):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(rows, columns))
    signs = rng.choice([-1.0, 1.0], (columns, count))
    np.testing.assert_allclose(SignSums(matrix) @ signs, matrix @ signs, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rows, columns, count", SIZES)
def test_products_are_those_of_the_drawn_signs(rows, columns, count):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(2 * rows, columns)) / np.sqrt(columns)
    signs = drawn_signs(np.random.default_rng(2), columns, count)
    parts = matrix @ signs
    expected = signs.prod(axis=0) * (parts[::2] + 1j * parts[1::2]).prod(axis=0)
    products = SignSums(matrix).products(np.random.default_rng(2), count)
    np.testing.assert_allclose(products, expected, rtol=1e-10)


def test_the_vectors_give_the_same_without_the_compiler(monkeypatch):
    matrix = np.random.default_rng(1).normal(size=(40, 21))
    compiled = SignSums(matrix).products(np.random.default_rng(2), 20)
    for name in ("_fill", "_add_up"):
        monkeypatch.setattr(sign_sums, name, uncompiled(getattr(sign_sums, name).py_func))
    interpreted = SignSums(matrix).products(np.random.default_rng(2), 20)
    np.testing.assert_allclose(interpreted, compiled, rtol=1e-12)
