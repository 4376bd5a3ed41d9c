"""The marginals to look at. They follow from the model alone, so that no test is picked by data."""

import math
from typing import NamedTuple

import numpy as np

from sf_additive.experiments.counter import Counter
from sf_additive.experiments.references import Setting
from sf_additive.experiments.statistics import Marginal

_LARGEST_CAP = 1024
_LARGEST_PAIR_CAP = 12
_PAIRS_A_SECOND = 500
# No useful error bound is known for the clicks in a large bin.
_DETECTORS_IN_A_BIN = 4


class Marginals(NamedTuple):
    """Each list starts with those to keep if time is short."""

    singles: list[Marginal]
    pairs: list[Marginal]
    bins: list[Marginal]


def marginals_of(counter: Counter, setting: Setting) -> Marginals:
    modes, shuffled = counter.modes, np.random.default_rng(0).permutation
    means = np.ones(modes) if setting.clicks else counter.mean_counts(setting.options)
    most = counter.max_photons if setting.photons is None else setting.photons
    if setting.photons is not None:
        means *= setting.photons / max(means.sum(), 1e-300)

    def cap(mean: float, spreads: float) -> int:
        wanted = max(math.ceil(mean + spreads * math.sqrt(mean) + 0.5), 2)
        return 1 if setting.clicks else int(min(wanted, _LARGEST_CAP, most + 1))

    caps = [cap(mean, 3) for mean in means]
    singles = [Marginal.of_modes([mode], caps) for mode in shuffled(modes).tolist()]
    caps = [min(each, _LARGEST_PAIR_CAP) for each in caps]
    both = shuffled(np.transpose(np.triu_indices(modes, 1)))
    both = both[: math.ceil(2 * _PAIRS_A_SECOND * setting.seconds)]
    pairs = [Marginal.of_modes(pair, caps) for pair in both.tolist()]
    if setting.clicks:
        order, size = shuffled(modes).tolist(), _DETECTORS_IN_A_BIN
        groups = [sorted(order[start : start + size]) for start in range(0, modes - 2, size)]
        return Marginals(singles, pairs, [Marginal.of_modes(group, caps) for group in groups])
    whole = range(modes)
    choices = [whole[: modes // 2], whole[::2], sorted(shuffled(modes)[: modes // 2].tolist())]
    choices = choices if setting.photons is not None else [whole, *choices]
    bins = [
        Marginal((members,), (cap(means[list(members)].sum() + 1, 4),))
        for members in dict.fromkeys(map(tuple, choices))
        if len(members) > 1
    ]
    return Marginals(singles, pairs, bins)
