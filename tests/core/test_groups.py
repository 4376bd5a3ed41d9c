"""The centre of the means of groups, for samples with nothing but a bounded variance."""

import math

import numpy as np
import pytest

from additive_core.sampling.groups import Groups

LOG_ODDS = math.log(40)


@pytest.mark.parametrize("groups", Groups.choices(LOG_ODDS), ids=lambda groups: groups.count)
def test_rare_large_means_miss_no_more_often_than_promised(groups):
    """Each mean is far off with the largest chance that its variance allows."""
    rng, far = np.random.default_rng(1), 1.01 * groups.radius
    chance = groups.count / (groups.count + far**2)
    means = np.where(rng.random((groups.count, 4000)) < chance, far, -groups.count / far)
    assert abs(means.var() / groups.count - 1) < 0.3
    assert np.mean(groups.centre(means, 1.0) > groups.radius) < 1.3 * math.exp(-LOG_ODDS)


def test_one_wild_group_moves_the_mean_and_not_the_centre():
    for groups in Groups.choices(LOG_ODDS)[1:]:
        means = np.full((groups.count, 2), 5.0)
        means[0, 1] = 1e9
        centre = groups.centre(means, 1.0)
        assert centre[0] == 5 and abs(centre[1] - 5) < groups.radius


def test_many_groups_cost_little_more_than_soft_truncation():
    assert Groups.choices(14.0)[-1].radius < 1.1 * math.sqrt(2 * 14)
