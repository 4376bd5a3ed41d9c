"""Runs that end before the plan does: fewer samples, and the same promise."""

import functools
import itertools
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest

from additive_core.options import Options
from additive_core.running import runner
from additive_core.sampling.chunks import Chunks
from additive_core.sampling.mean import SamplePlan, estimate_mean, estimate_square
from additive_core.sampling.samplers import Sampler
from tests.calibration.measure import DELTA
from tests.calibration.photonic_cases import CASES, COMPOSITE, behind
from tests.core.toys import Coin
from tests.photonic.helpers import haar, ops, state_of, through


class Trap(Sampler):
    """`usual` but for a rare outlier, which takes all the rest of a second moment of 1."""

    name = "trap"
    second_moment = 1.0
    seconds = 1e-7

    def __init__(self, usual, chance, direction):
        self.usual, self.chance = usual, chance
        self.outlier = direction * np.sqrt((1 - (1 - chance) * abs(usual) ** 2) / chance)
        self.mean = (1 - chance) * usual + chance * self.outlier
        self.is_complex = isinstance(self.mean, complex)

    def draw(self, rng, count):
        return np.where(rng.random(count) < self.chance, self.outlier, self.usual)


@pytest.mark.parametrize("usual, direction", [(0.98, -1), (0.98, 1), (1.0, -1), (0.98j, 1)])
@pytest.mark.parametrize("chance", [0.002, 0.01, 0.04])
def test_a_centred_run_keeps_its_promise_against_outliers(usual, direction, chance):
    trap = Trap(usual, chance, direction)
    results = [estimate_mean(trap, Options(0.02, 0.2, seed=seed)) for seed in range(40)]
    assert np.mean([abs(result - trap.mean) > result.error for result in results]) < 0.2
    assert max(result.error for result in results) <= 0.02
    assert np.median([r.samples for r in results]) < SamplePlan(trap, 0.02, 0.2).samples / 2


@pytest.mark.parametrize("bound", [1.0, np.inf])
@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
def test_an_aimed_run_keeps_its_promise_where_it_is_tightest(phase, bound):
    """Outliers of this chance move the mean by just over epsilon, and some runs see none."""
    coin = Coin(1 - 0.0255, phase)
    coin.bound = bound
    results = [estimate_mean(coin, Options(0.05, 0.4, seed=seed)) for seed in range(80)]
    assert 0 < np.mean([abs(result - coin.mean) > result.error for result in results]) < 0.4
    assert max(result.error for result in results) <= 0.05


@pytest.mark.parametrize("heads", [0.5, 0.6, 0.8, 0.985, 1.0])
def test_a_square_keeps_its_promise_at_any_modulus(heads):
    coin = Coin(heads, 0.6 + 0.8j)
    results = [estimate_square(coin, Options(0.05, 0.2, seed=seed)) for seed in range(30)]
    assert np.mean([abs(r - abs(coin.mean) ** 2) > r.error for r in results]) < 0.2
    assert max(result.error for result in results) <= 0.05


def test_a_square_needs_bounded_samples_and_room_in_the_budget():
    assert estimate_square(Trap(0.5, 0.5, 1), Options(0.05)) is None
    assert estimate_square(Coin(0.5), Options(0.05, max_samples=10_000)) is None


class Liar(Trap):
    """Its first draw, the pilot's, makes the mean look like 1."""

    def draw(self, rng, count):
        is_first, self.has_drawn = not hasattr(self, "has_drawn"), True
        return np.ones(count) if is_first else super().draw(rng, count)


def test_a_misled_centred_run_falls_back_within_the_budget():
    planned = SamplePlan(Liar(0.9, 0.3, -1), 0.02, 0.01).samples
    for budget, least in ((10**9, 1.5 * planned), (planned, planned)):
        liar = Liar(0.9, 0.3, -1)
        result = estimate_mean(liar, Options(0.02, seed=1, max_samples=budget))
        assert least <= result.samples <= budget
        assert budget == planned or abs(result - liar.mean) <= result.error <= 0.02


def test_a_centred_run_is_the_same_on_an_executor():
    trap, options = Trap(0.98j, 0.01, 1), Options(2e-3, seed=1)
    with ThreadPoolExecutor(3) as pool:
        assert estimate_mean(trap, options.updated(executor=pool)) == estimate_mean(trap, options)


def test_chunks_hold_every_sample_once():
    for samples, first, largest in itertools.product((1, 16, 33, 96, 97, 999), (16, 64), (64, 128)):
        chunks = Chunks(samples, first, largest)
        sizes = [chunks.size(index) for index in range(chunks.count(samples))]
        assert sum(sizes) == samples and min(sizes) > 0 and max(sizes) <= largest


@pytest.mark.parametrize(
    "name, before",
    [
        ("characteristic: odd cat, α = 0.05", 465),
        ("characteristic: a matrix, by rejection", 461),
        ("transition: 200 photons", 1056),
        ("transition: even cats", 1572),
        ("transition: odd cats, α = 0.6", 935),
        ("transition: odd cats, α = 0.05", 912),
        ("a squared amplitude", 4444),
        ("nested: a hafnian", 2091),
    ],
)
def test_loosely_bounded_cases_take_a_fifth_of_the_samples_of_plain_stopping(name, before):
    subject, exact = (CASES | COMPOSITE)[name]()
    run = functools.partial(estimate_mean, subject) if name in CASES else subject
    epsilon = abs(exact) / (10 if name in CASES else 4)
    results = [run(Options(epsilon, DELTA, "sample", seed)) for seed in range(20)]
    assert max(result.error for result in results) <= epsilon
    assert np.mean([result.samples for result in results]) <= before / 5
    assert np.mean([abs(result - exact) > result.error for result in results]) < DELTA


@pytest.mark.parametrize(
    "name, before",
    [
        ("characteristic: odd cat, α = 0.05", 106_895),
        ("transition: 200 photons", 4096),
        ("transition: even cats", 153_394),
        ("transition: odd cats, α = 0.6", 153_394),
    ],
)
def test_samples_that_hardly_vary_take_a_fifth_of_a_full_run(name, before):
    sampler, exact = CASES[name]()
    result = estimate_mean(sampler, Options(seed=1))
    assert abs(result - exact) <= result.error <= 0.01 and result.samples <= before / 5


@pytest.mark.parametrize("bra", [[(1.0, 0)] * 3, [(0.6, 0), (1.7, 1), (1.2, 0.5)], [1, 0, 2]])
@pytest.mark.parametrize("mixer", [np.eye(3), haar(3)])
def test_no_sample_of_cats_passes_its_bound(bra, mixer):
    state = state_of(through([ops.Catstate(1.0)] * 3, mixer))
    bra = [ops.Catstate(b[0], 0.2, b[1]) if isinstance(b, tuple) else ops.Fock(b) for b in bra]
    sampler, _ = behind(state.amplitude, 0, bra)
    assert np.abs(sampler.draw(np.random.default_rng(1), 200)).max() <= sampler.bound < np.inf


@pytest.mark.parametrize("bound", [0.0, 1e-200])
def test_a_bound_may_underflow(bound):
    faint = Trap(0.0, 0.5, 0)
    faint.bound = bound
    result = estimate_mean(faint, Options(seed=1))
    assert result == 0 and result.error <= 0.01


class Forgetful(Executor):
    """Its workers lose the problem before every third task."""

    def __init__(self, pool):
        self.pool, self.tasks = pool, itertools.count()

    def submit(self, function, *arguments):
        if next(self.tasks) % 3 == 2:
            self.pool.submit(runner._problems.clear)
        return self.pool.submit(function, *arguments)


def test_a_lost_problem_is_sent_again():
    trap, options = Trap(0.3, 0.5, 1), Options(2e-3, seed=1)
    with ThreadPoolExecutor(1) as pool:
        there = estimate_mean(trap, options.updated(executor=Forgetful(pool)))
    assert there == estimate_mean(trap, options)


@pytest.mark.parametrize("bound", [1.0, np.inf])
@pytest.mark.parametrize("heads", [0.5, 0.9, 0.999, 1.0])
def test_the_quote_foresees_an_early_stop(heads, bound):
    coin = Coin(heads, 0.6 + 0.8j)
    coin.bound = bound
    drawn = estimate_mean(coin, Options(2e-3, seed=1)).samples
    quote = SamplePlan(coin, 2e-3, 0.01).likely_seconds - coin.setup_seconds
    assert 1 / 5 < quote / (drawn * coin.seconds) < 5


def test_a_run_that_will_stop_in_time_is_started():
    coin = Coin(1.0)
    limit = SamplePlan(coin, 1e-4, 0.01).seconds / 100
    result = estimate_mean(coin, Options(1e-4, seed=1, max_samples=10**12, max_seconds=limit))
    assert abs(result - 1) <= result.error <= 1e-4
