"""The gradient of a mesh, exactly: Glynn's sum in reverse mode, and one sweep back."""

from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Exact, Route
from sf_additive.methods.gradients import grids
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.mesh_means import MeshMeans


class GlynnGradient(Route[Gradient]):
    """Photon counts and Fock amplitudes behind a passive circuit with loss."""

    name = "glynn"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        means = MeshMeans.of(query)

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            sums = means.zero()
            additions = grids.add_up(means.summands, sums, options, self.name)
            answer, rounding = means.answer(sums, sums)
            return answer, rounding + means.bias(additions)

        yield Exact(self.name, grids.seconds(means.summands) + query.sweep_seconds, compute)
