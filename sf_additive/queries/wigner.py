"""The Wigner function of one mode."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Grid:
    """The points of a table of shape (len(p), len(x)), which comes multiplied by `unit`."""

    x: np.ndarray
    p: np.ndarray
    unit: float
