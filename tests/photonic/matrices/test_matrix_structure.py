"""Permanents and hafnians of structured and of non-negative matrices."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

from additive_core.options import Options
from additive_core.plans.relative import RelativeMean
from sf_additive import BudgetExceededError, hafnian, loop_hafnian, permanent
from sf_additive.matrices.blocks import MatrixBlock
from sf_additive.matrices.matchings import Hafnian, Permanent
from sf_additive.matrices.nesting import NestedSampler
from tests.photonic.helpers import assert_sampled, assert_within, weak_mixer

SAMPLE = {"method": "sample", "seed": 1}


def shuffled(matrix, symmetric=False):
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(matrix))
    return matrix[np.ix_(rows, rows if symmetric else rng.permutation(len(matrix)))]


def grid(side):
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    return np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)


def half_full(size, seed=0):
    return (np.random.default_rng(seed).random((size, size)) < 0.5) * 1.0


def graph(matrix):
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


def matchings(matrix):
    """The loop hafnian of a real matrix by its definition, in rational arithmetic."""
    entries = [[Fraction(x) for x in row] for row in matrix.tolist()]

    @functools.cache
    def of(left):
        if not left:
            return 1
        row = entries[left[0]]
        return sum(row[j] * of(tuple(k for k in left[1:] if k != j)) for j in left if row[j])

    return of(tuple(range(len(matrix))))


def assignments(matrix):
    """The permanent. Rows and columns alternate, which keeps a band narrow."""
    return matchings(np.kron(matrix, [[0, 1], [0, 0]]) + np.kron(matrix.T, [[0, 0], [1, 0]]))


def assert_counted(result, exact, relative=1e-9):
    assert result.samples == 0 == result.delta and result.error <= relative * abs(exact)
    assert abs(Fraction(float(result)) - exact) <= result.error


def assert_relative(result, exact, epsilon):
    assert_sampled(result, float(exact), 0)
    assert result.error <= epsilon * (result - result.error)


def test_equal_rows():
    assert_counted(permanent(np.ones((30, 30))), math.factorial(30))
    assert_counted(hafnian(np.ones((40, 40))), math.prod(range(1, 40, 2)))
    assert_counted(
        permanent(np.ones((1000, 1000)) / 256), Fraction(math.factorial(1000), 256**1000)
    )
    result = permanent(np.full((30, 30), 1 + 1j))
    assert result.error < 1e-9 * abs(result)
    assert_within(result, math.factorial(30) * (2j) ** 15, 0)


def test_rows_that_are_equal_but_for_the_diagonal():
    derangements = sum((-1) ** k * math.perm(30, 30 - k) for k in range(31))
    assert_counted(permanent(1 - np.eye(30)), derangements)
    assert_counted(permanent(shuffled(1 - np.eye(30))), derangements)
    involutions = sum(math.comb(60, 2 * k) * math.prod(range(1, 2 * k, 2)) for k in range(31))
    assert_counted(loop_hafnian(np.ones((60, 60))), involutions)


def test_independent_blocks():
    assert_counted(permanent(shuffled(np.kron(np.eye(10), np.ones((4, 4))))), 24**10)
    blocks = [np.random.default_rng(seed).normal(size=(6, 6)) for seed in range(8)]
    above = np.kron(np.triu(np.ones((8, 8)), 1), blocks[0])
    exact = math.prod(map(assignments, blocks))
    assert_counted(permanent(shuffled(block_diag(*blocks) + above)), exact)
    blocks = [block + block.T for block in blocks]
    exact = math.prod(map(matchings, blocks))
    assert_counted(loop_hafnian(shuffled(block_diag(*blocks), True)), exact)


def test_blocks_that_leave_the_range_on_the_way():
    diagonal = [1e300, 1e300, 3.0, 1e-300, 1e-300]
    assert_counted(permanent(np.diag(diagonal)), math.prod(map(Fraction, diagonal)))
    tiny = permanent(np.ones((30, 30)) * 1e-20)
    assert tiny == 0 < tiny.error


@pytest.mark.parametrize(("side", "tilings"), [(6, 6728), (8, 12_988_816)])
def test_domino_tilings(side, tilings):
    assert_counted(hafnian(grid(side)), tilings)
    assert_counted(hafnian(shuffled(grid(side), True)), tilings)


def test_narrow_matrices():
    rng, distance = np.random.default_rng(0), np.abs(np.arange(60)[:, None] - np.arange(60))
    band = rng.integers(0, 5, (60, 60)) * (distance <= 3)
    signed = band * rng.choice([-1, 1], band.shape)
    result = permanent(shuffled(signed), method="exact")
    assert abs(result - assignments(signed)) <= result.error <= 1e-11 * assignments(band)
    assert_counted(permanent(shuffled(band)), assignments(band))
    assert_counted(loop_hafnian(shuffled(band + band.T, True)), matchings(band + band.T))


@pytest.mark.parametrize("seed", range(30))
def test_the_rounding_bound_on_random_structures(seed):
    """Classes, zeros, diagonals, signs and entries of very different sizes, all at once."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=8)
    sizes = 10.0 ** rng.uniform(-1, 1, 17) ** (1 + seed % 2 * 2) if seed < 20 else 1.0
    values = rng.normal(size=17) * sizes * (rng.random(17) < 0.8)
    matrix = values[:9].reshape(3, 3)[np.ix_(labels, labels)]
    np.fill_diagonal(matrix, values[9:])
    if seed % 3 == 0:
        matrix[rng.integers(8), rng.integers(8)] = 1e-200 if seed % 2 else 1e25
    symmetric = matrix + matrix.T
    for result, exact in (
        (permanent(shuffled(matrix)), assignments(matrix)),
        (hafnian(symmetric), matchings(graph(symmetric))),
        (loop_hafnian(symmetric), matchings(symmetric)),
    ):
        assert_counted(result, exact, 1e-6) if exact else assert_within(result, 0, 0)


def test_a_dense_non_negative_permanent_keeps_its_digits():
    """The permanent of uvᵀ is M! ∏u ∏v, and powers of 2 keep its entries exact."""
    rng = np.random.default_rng(0)
    for size in (16, 25):
        u, v = (rng.permutation(size) + 1.0) * 2.0 ** rng.integers(-20, 20, (2, size))
        result = permanent(np.outer(u, v))
        assert result.method == "glynn"
        assert_counted(result, math.factorial(size) * math.prod(map(Fraction, [*u, *v])), 1e-6)
    assert_counted(permanent([[1, 2], [3, 4]], method="exact", max_terms=200), 10)


def test_a_pattern_without_a_matching_is_zero():
    matrix = half_full(60)
    matrix[:31, :30] = 0
    assert permanent(matrix) == 0 == permanent(matrix).error


@pytest.mark.parametrize("weights", [1.0, np.geomspace(1e-9, 1e9, 10)])
def test_non_negative_matrices_get_a_relative_error(weights):
    matrix = half_full(10, 2) * np.random.default_rng(0).uniform(0.2, 1, (10, 10)) * weights
    assert_relative(permanent(matrix, **SAMPLE), assignments(matrix), 0.01)
    symmetric = (half_full(10) + half_full(10).T) * np.outer(weights, weights)
    assert_relative(hafnian(symmetric, **SAMPLE), matchings(graph(symmetric)), 0.01)
    assert_relative(loop_hafnian(symmetric, epsilon=0.03, **SAMPLE), matchings(symmetric), 0.03)


def test_relative_errors_at_full_size():
    assert_relative(permanent(np.ones((30, 30)), **SAMPLE), math.factorial(30), 0.01)
    assert_relative(permanent([[1, 1]], [30], [10, 20], **SAMPLE), math.factorial(30), 0.01)
    assert_relative(hafnian(np.ones((40, 40)), **SAMPLE), math.prod(range(1, 40, 2)), 0.01)
    for result in (
        permanent(half_full(40), epsilon=0.05, seed=1),
        hafnian(graph(half_full(40)), epsilon=0.05, seed=1),
        permanent(block_diag(half_full(40), half_full(35), [[2]]), epsilon=0.05, seed=1),
    ):
        assert result.samples and 0 < result.error <= 0.05 * (result - result.error)
        assert result.delta <= 0.01


@pytest.mark.parametrize("seed", range(6))
def test_nested_samples_are_unbiased_and_never_reach_their_bound(seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((8, 8)) ** seed * (rng.random((8, 8)) < 0.6) + np.eye(8)[::-1]) + 0j
    symmetric = matrix + matrix.T
    for block, exact in (
        (Permanent.of(matrix), assignments(matrix.real)),
        (Hafnian(symmetric, np.zeros(8)), matchings(graph(symmetric.real))),
        (Hafnian(symmetric, symmetric.diagonal()), matchings(symmetric.real)),
    ):
        sampler = NestedSampler(block)
        samples = sampler.draw(rng, 20_000)
        assert 0 <= samples.min() <= samples.max() < 1
        offset = samples.mean() - exact / math.exp(sampler.log_bound)
        assert abs(offset) <= 4.5 * samples.std() / math.sqrt(samples.size) + 1e-12


def test_a_short_budget_gives_a_wider_error_and_no_refusal():
    result = permanent(np.ones((30, 30)), epsilon=1e-4, max_samples=300, **SAMPLE)
    assert result.samples <= 300 and result.error > 1e-4 * result
    assert_sampled(result, float(math.factorial(30)))
    for seed in range(5):
        assert hafnian(grid(10), method="sample", max_terms=1, epsilon=0.2, seed=seed) >= 0
    with pytest.raises(BudgetExceededError, match="max_terms"):
        permanent(half_full(60), method="exact")


def test_a_refusal_of_blocks_is_priced_by_the_blocks():
    block = weak_mixer(22, 0.1)
    whole, options = block_diag(block, block.conj(), [[2]]), {"method": "exact", "max_terms": 10**4}
    with pytest.raises(BudgetExceededError) as refusal:
        permanent(whole, **options)
    assert refusal.value.larger_budget.seconds < 1
    result = permanent(whole, **options | refusal.value.remedies[0])
    assert_within(result, 2 * abs(permanent(block)) ** 2)


def test_a_relative_run_that_falls_short_names_its_remedies():
    matrix = np.eye(8) + 0.02
    block = MatrixBlock(Permanent.of(matrix + 0j), False)
    sampler, options = NestedSampler(block.matchings), Options(0.01, max_samples=200, seed=1)
    unit = math.exp(sampler.log_bound)
    planned = functools.partial(RelativeMean, sampler, lambda: float(block.scale) / unit)
    with pytest.raises(BudgetExceededError, match="used up max_samples") as refusal:
        planned(options, 100).run(options)
    assert len(refusal.value.remedies) == 2
    for remedy in refusal.value.remedies:
        own = options.updated(**remedy)
        mean = planned(own, own.max_samples // 2).run(own)
        assert abs(mean - assignments(matrix) / unit) <= mean.error < mean / 2


def test_an_exact_block_beside_sampled_ones():
    block = weak_mixer(40, 0.1)
    result = permanent(block_diag(block, np.ones((20, 20)), block.conj()), seed=1)
    alone = permanent(block, epsilon=2e-3, seed=2)
    exact = abs(alone) ** 2 * math.factorial(20)
    assert_sampled(result, exact, 3 * alone.error * math.factorial(20))
    assert result.error <= 0.01 * math.factorial(20)


def test_a_seed_gives_one_relative_result_on_any_executor():
    with ThreadPoolExecutor(3) as pool:
        pooled = permanent(half_full(40), epsilon=0.05, seed=3, executor=pool)
    assert pooled == permanent(half_full(40), epsilon=0.05, seed=3)
    assert pooled != permanent(half_full(40), epsilon=0.05, seed=4)
