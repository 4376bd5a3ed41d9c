"""The shots of an experiment, as distinct patterns with their numbers."""

import dataclasses

import numpy as np

from additive_core.checks import finite_array
from sf_additive.experiments import cells

MAX_PHOTONS = 10**6


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Distinct patterns, and how often each was seen.

    Attributes:
        patterns: Integers of shape (patterns, modes).
        clicks: Whether threshold detectors made them; None if the data cannot tell.
        notes: How a table was read, where that was not plain from its header.
    """

    patterns: np.ndarray
    repeats: np.ndarray
    clicks: bool | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, patterns: np.ndarray, repeats: np.ndarray | None = None) -> "Samples":
        """Merge the rows that are equal. Sorting them by a hash brings those together."""
        if (most := int(patterns.max(initial=0))) > MAX_PHOTONS:
            raise ValueError(f"samples holds {most:g} photons in one mode of one shot.")
        repeats = np.ones(len(patterns), np.int64) if repeats is None else repeats
        if repeats.sum(dtype=float) > cells.LARGEST:
            raise ValueError(f"samples holds more than {cells.LARGEST:.0e} shots.")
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


def whole_array(array: np.ndarray, name: str) -> np.ndarray:
    """The same entries as integers, or an error that names one which is no count."""
    array = array if array.dtype.kind in "biuf" else finite_array(array, name, real=True)
    if not (are_counts := cells.are_counts(array)).all():
        place = tuple(np.argwhere(~are_counts)[0].tolist())
        raise ValueError(
            f"{name} must be whole and not negative, and entry {place} is {array[place]}. Give "
            "what was counted: frequencies do not tell the shot noise."
        )
    return array if array.dtype.kind in "biu" else array.astype(np.int64)
