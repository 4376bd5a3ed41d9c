"""Exact sums over all points of some summands."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.options import Options
from additive_core.routes import Declined
from additive_core.running.runner import run_tasks
from sf_additive.model.derivatives.summands import Summable

_PIECE_SECONDS = 1e-4
# No piece adds up more points than this.
_LARGEST_PIECE = 2**18


def seconds(summands: Sequence[Summable]) -> float:
    """The rough time of `add_up`. It declines a sum that no budget could hold."""
    if any(summand.grid > 2**60 for summand in summands):
        raise Declined("Its sum has more than 2⁶⁰ terms.", True)
    return math.fsum(s.exact_seconds + s.pieces * _PIECE_SECONDS for s in summands)


def add_up(summands: Sequence[Summable], sums: np.ndarray, options: Options, label: str) -> int:
    """Add their means to `sums`, and give the additions that a point goes through."""
    for summand in summands:
        pieces, each = range(summand.pieces), seconds([summand]) / summand.pieces
        for part in run_tasks(_piece, summand, pieces, options, seconds=each, label=label):
            sums += part
    return sum(summand.pieces + min(summand.grid, _LARGEST_PIECE) for summand in summands)


def _piece(summand: Summable, index: int) -> np.ndarray:
    return summand.piece(index)
