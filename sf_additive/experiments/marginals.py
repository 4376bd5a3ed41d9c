"""The marginals to look at. They follow from the model alone, so that no test is picked by data."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from additive_core.errors import BudgetExceededError
from sf_additive.experiments.counter import QUERY_SECONDS, PhotonCounter, Setting
from sf_additive.experiments.histogram import Bins
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal

_LARGEST_CAP = 4096
_LARGEST_PAIR_CAP = 12
_DETECTORS_IN_A_BIN = 4


class Marginals(NamedTuple):
    """Each list starts with those to keep if time is short."""

    singles: list[Marginal]
    pairs: list[Marginal]
    bins: list[Marginal]


def marginals_of(
    counter: PhotonCounter, setting: Setting, means: np.ndarray | None = None
) -> Marginals:
    """Those for shots. `means` are the mean counts, if they are not to be the model's."""
    modes, shuffled = counter.modes, np.random.default_rng(0).permutation
    if means is None:
        means = np.ones(modes) if setting.clicks else counter.mean_counts(range(modes), setting)
    if setting.photons is not None:
        means = means * setting.photons / max(means.sum(), 1e-300)
    caps = [1 if setting.clicks else _cap(counter, setting, mean, 3) for mean in means]
    singles = [Marginal.of_modes([mode], caps) for mode in shuffled(modes).tolist()]
    caps = [min(each, _LARGEST_PAIR_CAP) for each in caps]
    both = shuffled(np.transpose(np.triu_indices(modes, 1)))
    both = both[: math.ceil(setting.seconds / QUERY_SECONDS)]
    pairs = [Marginal.of_modes(pair, caps) for pair in both.tolist()]
    if setting.clicks:
        order, size = shuffled(modes).tolist(), _DETECTORS_IN_A_BIN
        groups = [sorted(order[start : start + size]) for start in range(0, modes - 2, size)]
        return Marginals(singles, pairs, [Marginal((g,), (len(g),)) for g in map(tuple, groups)])
    whole = range(modes)
    choices = [whole[: modes // 2], whole[::2], sorted(shuffled(modes)[: modes // 2].tolist())]
    choices = choices if setting.photons is not None else [whole, *choices]
    bins = [
        Marginal((members,), (_cap(counter, setting, means[list(members)].sum() + 1, 4),))
        for members in dict.fromkeys(map(tuple, choices))
        if len(members) > 1
    ]
    return Marginals(singles, pairs, bins)


def binned_marginal(
    counter: PhotonCounter, setting: Setting, bins: Bins, pilot: Samples | None = None
) -> Marginal:
    """That of a histogram, with caps that hardly a shot reaches: in the model, or in `pilot`."""
    if setting.clicks:
        return Marginal(bins, tuple(map(len, bins)))
    if pilot is None:
        return Marginal(bins, tuple(_tail(counter, setting, members) for members in bins))
    seen = (pilot.patterns[:, members].sum(axis=1).max() for members in bins)
    return Marginal(bins, tuple(_cap(counter, setting, most, 1) for most in seen))


def _tail(counter: PhotonCounter, setting: Setting, members: tuple[int, ...]) -> int:
    """A total that the bin reaches in less than one shot, as far as the model can tell."""
    if setting.photons is not None:
        return setting.photons + 1
    cap = _cap(counter, setting, counter.mean_counts(members, setting).sum() + 1, 4)
    with contextlib.suppress(BudgetExceededError):
        while (larger := _cap(counter, setting, 1.5 * cap, 1)) > cap:
            plan = counter.plan(Marginal((members,), (cap := larger,)), setting)
            if plan.seconds(setting.options) > setting.seconds / 8:
                break
            table = plan.run(setting.options)
            beyond = 1 - np.cumsum(np.asarray(table) + table.error)
            if beyond[-1] < 0.1 / setting.shots:
                return int(np.argmax(beyond < 0.1 / setting.shots)) + 1
    return cap


def _cap(counter: PhotonCounter, setting: Setting, mean: float, spreads: float) -> int:
    wanted = max(math.ceil(mean + spreads * math.sqrt(mean) + 0.5), 2)
    return int(min(wanted, _LARGEST_CAP, (setting.photons or counter.max_photons) + 1))
