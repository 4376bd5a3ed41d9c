"""Shots that a laboratory has already counted in bins of modes."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from additive_core.checks import finite_array, whole_number
from sf_additive.experiments.samples import Samples, whole_array

Bins = tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """How many shots had each total in some bins of modes, for `compare_samples` and `fit_noise`.

    Args:
        counts: The number of shots, with one axis for each bin. Entry [i, j] is for i photons in
            the first bin and j in the second. Each axis starts at 0, and no shot may be left out.
        bins: The modes of each bin, which are columns of the samples. No mode is in two bins.
        clicks: Whether the totals are of detectors that click, and not of photons.

    Raises:
        ValueError: If `counts` holds anything but whole numbers, or does not fit `bins`.

    Examples:
        >>> from sf_additive import Histogram, compare_samples
        >>> compare_samples(state, Histogram([[0, 250], [750, 0]], [[0], [1]])).passed
        True
    """

    counts: np.ndarray
    bins: Bins
    clicks: bool

    def __init__(
        self, counts: ArrayLike, bins: Iterable[Iterable[int]], *, clicks: bool = False
    ) -> None:
        array, members = whole_array(finite_array(counts, "counts", real=True), "counts"), []
        for each in bins if isinstance(bins, Iterable) else [bins]:
            if not isinstance(each, Iterable):
                raise TypeError("bins must hold a list of modes for each bin, as [range(9)] does.")
            members.append(tuple(whole_number(mode, "A mode of bins") for mode in each))
        if not isinstance(clicks, bool | np.bool_):
            raise TypeError(f"clicks must be True or False, not {clicks!r}.")
        if not (members and all(members)) or len(set().union(*members)) < sum(map(len, members)):
            raise ValueError("Each bin needs a mode, and no mode may be named twice.")
        if array.ndim != len(members):
            raise ValueError(f"counts has {array.ndim} axes, for {len(members)} bins.")
        if not array.any():
            raise ValueError("counts holds no shots.")
        for modes, most in zip(members, np.argwhere(array).max(axis=0), strict=True):
            if clicks and most > len(modes):
                raise ValueError(f"counts has {most} clicks in a bin of {len(modes)} detectors.")
        array.flags.writeable = False
        vars(self).update(counts=array, bins=tuple(members), clicks=bool(clicks))


@dataclasses.dataclass(frozen=True)
class BinnedShots:
    """Samples of which only the totals in `bins` mean anything."""

    samples: Samples
    bins: Bins

    @property
    def totals(self) -> Bins:
        """Each bin, and all of them together, whose variance holds their covariances."""
        return (*self.bins, sum(self.bins, ())) if len(self.bins) > 1 else self.bins


def binned_shots(histograms: Sequence[Histogram], modes: int) -> list[BinnedShots]:
    """Each cell stands as the pattern that has a bin's whole total on the first of its modes."""
    if len(shots := {int(each.counts.sum()) for each in histograms}) > 1:
        raise ValueError(
            f"The histograms must come from the same shots, and they hold {min(shots):,} and "
            f"{max(shots):,}. Pass them one at a time."
        )
    if len({each.clicks for each in histograms}) > 1:
        raise ValueError("The histograms must all be of clicks, or all of photons.")
    found = []
    for each in histograms:
        if (last := max(map(max, each.bins))) >= modes:
            raise ValueError(f"bins names mode {last}, and the state has {modes} modes.")
        cells = np.argwhere(each.counts)
        patterns = np.zeros((len(cells), modes), np.min_scalar_type(cells.max()))
        patterns[:, [members[0] for members in each.bins]] = cells
        samples = Samples.of(patterns, each.counts[each.counts > 0])
        found.append(BinnedShots(dataclasses.replace(samples, clicks=each.clicks), each.bins))
    return found
