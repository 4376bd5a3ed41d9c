"""The gradient of a mesh, exactly: Glynn's sum in reverse mode, and one sweep back."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.runner import run_tasks
from sf_additive.optics.derivatives.permanents import Summand
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.mesh_means import MeshMeans

_PIECE_SECONDS = 1e-4
# No piece adds up more points than this.
_LARGEST_PIECE = 2**18


class GlynnGradient(Route[Gradient]):
    """Photon counts and Fock amplitudes behind a passive circuit with loss."""

    name = "glynn"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        means = MeshMeans.of(query)
        if any(summand.grid > 2**60 for summand in means.summands):
            raise Declined("Its sum has more than 2⁶⁰ terms.", True)
        seconds = [s.exact_seconds + s.pieces * _PIECE_SECONDS for s in means.summands]

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            sums, additions = means.zero(), 0
            for summand, time in zip(means.summands, seconds, strict=True):
                pieces, each = range(summand.pieces), time / summand.pieces
                for part in run_tasks(
                    _piece, summand, pieces, options, seconds=each, label="glynn"
                ):
                    sums += part
                additions += summand.pieces + min(summand.grid, _LARGEST_PIECE)
            answer, rounding = means.answer(sums, sums)
            return answer, rounding + means.rounding(additions)

        yield Exact(self.name, math.fsum(seconds) + query.sweep_seconds, compute)


def _piece(summand: Summand, index: int) -> np.ndarray:
    return summand.piece(index)
