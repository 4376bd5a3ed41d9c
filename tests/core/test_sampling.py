import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.sampling.bounds import power_sums, soft_truncate
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import SumSampler
from benchmarks.median_of_means import median_of_means, median_of_means_layout
from tests.core.toys import Coin, Die, Spike

SAMPLERS = [Spike(0.3), Spike(0.2 - 0.3j), Coin(0.7), Coin(0.98), Coin(0.9, 0.6 + 0.8j), Die()]


def test_soft_truncation_obeys_catonis_inequality_in_every_direction():
    t = np.linspace(0, 20, 4001)
    psi = soft_truncate(t, 1.0)
    for c in np.linspace(-1, 1, 41):
        assert np.all(np.exp(c * psi) <= 1 + c * t + t**2 / 2 + 1e-14)
    assert np.allclose(soft_truncate(t * 0.5j, 2.0), psi * 0.5j)


def test_power_sums_match_numpy():
    x = np.random.default_rng(0).normal(size=(100, 2)) @ [1, 1j]
    assert np.allclose(power_sums(x), [x.sum(), np.vdot(x, x), x @ x])


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_misses_stay_below_delta(sampler):
    runs = [estimate_mean(sampler, Options(0.05, 0.2, seed=seed)) for seed in range(200)]
    assert all(run.error <= 0.05 for run in runs)
    assert np.mean([np.max(abs(run - sampler.mean)) > run.error for run in runs]) <= 0.2


def test_sample_counts_at_the_defaults():
    assert SamplePlan(Spike(0.3), 0.01, 0.01).samples < 106_000
    assert SamplePlan(Spike(0.3j), 0.01, 0.01).samples < 154_000


def test_bounded_samples_of_low_variance_stop_early():
    result = estimate_mean(Coin(0.99), Options(seed=1))
    assert abs(result - 0.98) <= result.error <= 0.01
    assert result.samples < SamplePlan(Coin(0.99), 0.01, 0.01).samples / 5


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_one_seed_gives_one_result_on_any_number_of_threads(sampler):
    results = []
    for threads in (1, 2, 5):
        with ThreadPoolExecutor(threads) as pool:
            results.append(estimate_mean(sampler, Options(0.005, seed=3, executor=pool)))
    results.append(estimate_mean(sampler, Options(0.005, seed=3)))
    assert all(np.array_equal(result, results[0]) for result in results)
    assert not np.array_equal(estimate_mean(sampler, Options(0.005, seed=4)), results[0])


def test_a_generator_seed_moves_on():
    options = Options(seed=np.random.default_rng(5))
    first, second = estimate_mean(Spike(0.3), options), estimate_mean(Spike(0.3), options)
    assert first != second
    assert first == estimate_mean(Spike(0.3), Options(seed=np.random.default_rng(5)))


def test_memory_does_not_grow_with_the_samples():
    peaks = []
    for epsilon in (1e-2, 3e-3, 6e-4):
        tracemalloc.start()
        estimate_mean(Spike(0.3), Options(epsilon, seed=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 1e6


def test_over_budget_is_refused_with_an_epsilon_that_fits():
    with pytest.raises(BudgetExceededError, match="samples") as refusal:
        estimate_mean(Coin(0.7), Options(1e-4, max_samples=10_000))
    assert refusal.value.cost > 1e9
    result = estimate_mean(Coin(0.7), Options(refusal.value.affordable_epsilon, max_samples=10_000))
    assert result.samples <= 10_000


def test_bias_is_inside_the_error():
    sampler = Spike(0.3)
    sampler.bias = ErrorBound(truncation=0.005)
    result = estimate_mean(sampler, Options(seed=1))
    assert result.error <= 0.01
    assert result.samples > 4 * 105_000
    with pytest.raises(BudgetExceededError, match="rounding and truncation"):
        estimate_mean(sampler, Options(0.004))


def test_a_sum_shares_one_error_bar():
    total = SumSampler([(2.0, Spike(0.3)), (-1j, Coin(0.9)), (0.0, Coin(0.1))], is_complex=True)
    result = estimate_mean(total, Options(0.02, seed=1))
    assert abs(result - (0.6 - 0.8j)) <= result.error <= 0.02
    assert np.mean(abs(total.draw(np.random.default_rng(0), 10**6)) ** 2) == pytest.approx(
        total.second_moment, rel=0.02
    )


@pytest.mark.parametrize("sampler", [Spike(0.3), Spike(0.2 - 0.3j)])
def test_median_of_means_baseline(sampler):
    result = median_of_means(sampler, Options(0.03, seed=1))
    assert abs(result - sampler.mean) <= result.error == 0.03
    assert result.samples > 30 * estimate_mean(sampler, Options(0.03, seed=1)).samples


def test_median_of_means_takes_the_papers_samples():
    assert math.prod(median_of_means_layout(Spike(0.3j), 0.01, 0.01)) >= 544 * math.log(100) / 1e-4
    with pytest.raises(BudgetExceededError):
        median_of_means(Spike(0.3), Options(1e-4))
