"""The shots of an experiment, as distinct patterns with their numbers or as a histogram."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from additive_core.checks import finite_array, whole_number

MAX_PHOTONS = 10**6
# The most shots, and so the largest count.
LARGEST = 10**15

Bins = tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Distinct patterns, and how often each was seen.

    Attributes:
        patterns: Integers of shape (patterns, modes).
        clicks: Whether threshold detectors made them; None if the data cannot tell.
        notes: How a table was read, where that was not plain from its header.
        bins: For a histogram, the bins of modes whose totals alone mean anything.
    """

    patterns: np.ndarray
    repeats: np.ndarray
    clicks: bool | None = None
    notes: tuple[str, ...] = ()
    bins: Bins = ()

    @classmethod
    def of(cls, patterns: np.ndarray, repeats: np.ndarray | None = None) -> "Samples":
        """Merge the rows that are equal. Sorting them by a hash brings those together."""
        if (most := int(patterns.max(initial=0))) > MAX_PHOTONS:
            raise ValueError(f"samples holds {most:g} photons in one mode of one shot.")
        repeats = np.ones(len(patterns), np.int64) if repeats is None else repeats
        if repeats.sum(dtype=float) > LARGEST:
            raise ValueError(f"samples holds more than {LARGEST:.0e} shots.")
        small = patterns.astype(np.min_scalar_type(most), order="C", copy=False)
        factors = np.random.default_rng(0).integers(2**64, size=small.shape[1], dtype=np.uint64)
        order = np.argsort(np.einsum("ij,j", small, factors))
        small, is_new = small.take(order, axis=0), np.ones(len(small), bool)
        rows = small.view(np.dtype((np.void, small.itemsize * small.shape[1]))).ravel()
        is_new[1:] = rows[1:] != rows[:-1]
        first = np.flatnonzero(is_new)
        merged = np.add.reduceat(repeats[order], first, dtype=np.int64)
        return cls(np.asfortranarray(small.take(first[merged > 0], axis=0)), merged[merged > 0])

    @property
    def shots(self) -> int:
        return int(self.repeats.sum())

    @property
    def totals(self) -> np.ndarray:
        return np.asarray(self.patterns.sum(axis=1, dtype=np.int64))

    @property
    def bins_and_sum(self) -> Bins:
        """Each bin, and all of them together, whose variance holds their covariances."""
        return (*self.bins, sum(self.bins, ())) if len(self.bins) > 1 else self.bins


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


def samples_of(histogram: Histogram, modes: int) -> Samples:
    """Each cell stands as the pattern that has a bin's whole total on the first of its modes."""
    if (last := max(map(max, histogram.bins))) >= modes:
        raise ValueError(f"bins names mode {last}, and the state has {modes} modes.")
    seen = np.argwhere(counts := histogram.counts)
    patterns = np.zeros((len(seen), modes), np.min_scalar_type(seen.max()))
    patterns[:, [members[0] for members in histogram.bins]] = seen
    samples = Samples.of(patterns, counts[counts > 0])
    return dataclasses.replace(samples, clicks=histogram.clicks, bins=histogram.bins)


def are_counts(array: np.ndarray) -> np.ndarray:
    """Which entries of a real array are whole, and not negative."""
    in_range = np.asarray((array >= 0) & (array <= LARGEST))
    return in_range & (array == np.floor(array)) if array.dtype.kind == "f" else in_range


def whole_array(array: np.ndarray, name: str) -> np.ndarray:
    """The same entries as integers, or an error that names one which is no count."""
    array = array if array.dtype.kind in "biuf" else finite_array(array, name, real=True)
    if not (is_count := are_counts(array)).all():
        place = tuple(np.argwhere(~is_count)[0].tolist())
        raise ValueError(
            f"{name} must be whole and not negative, and entry {place} is {array[place]}. Give "
            "what was counted: frequencies do not tell the shot noise."
        )
    return array if array.dtype.kind in "biu" else array.astype(np.int64)
