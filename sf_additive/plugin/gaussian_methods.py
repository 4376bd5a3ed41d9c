"""The methods that the `gaussian` backend's state has beyond `BaseState`, for Gaussian light."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from strawberryfields.backends import BaseGaussianState
from thewalrus.symplectic import xpxp_to_xxpp

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.results import derived, exact
from sf_additive.plugin.queries import Queries


class GaussianMethods(Queries):
    """Each raises `UnsupportedError` on light that is not Gaussian."""

    def means(self) -> Any:
        """The means of all x and then all p."""
        return self._moments(self._output.modes)[0]

    def cov(self) -> Any:
        """The covariance of all x and then all p."""
        return self._moments(self._output.modes)[1]

    def reduced_gaussian(self, modes: Any) -> tuple[Any, Any]:
        """`means` and `cov` of some modes."""
        return self._moments(self._names.several(modes))

    def displacement(self, modes: Any = None) -> Any:
        """⟨a⟩ of some modes, or of all."""
        mean = self.means() if modes is None else self.reduced_gaussian(modes)[0]
        x, p = mean.reshape(2, -1) / math.sqrt(2 * self._hbar)
        return derived(x + 1j * p, mean.error / math.sqrt(self._hbar), mean)

    def is_coherent(self, mode: Any, tol: float = 1e-10) -> bool:
        """Whether the mode has the covariance of the vacuum, to within `tol`."""
        covariance = self.reduced_gaussian(mode)[1] / (self._hbar / 2)
        return bool(np.abs(covariance - np.eye(2)).max() <= tol)

    def is_squeezed(self, mode: Any, tol: float = 1e-6) -> bool:
        """The opposite of `is_coherent`, as on the `gaussian` backend."""
        return not self.is_coherent(mode, tol)

    def squeezing(self, modes: Any = None) -> list[tuple[float, float]]:
        """Each mode's (r, φ), as the `gaussian` backend reads them from `cov`."""
        mean, covariance = self._moments(
            self._output.modes if modes is None else self._names.several(modes)
        )
        data = mean / math.sqrt(self._hbar / 2), covariance / (self._hbar / 2)
        return BaseGaussianState(data, len(mean) // 2).squeezing()

    def _moments(self, modes: Sequence[int]) -> tuple[Any, Any]:
        if not self._output.is_gaussian(modes):
            raise UnsupportedError(
                "These modes are not in a Gaussian state. Use quad_expectation, "
                "poly_quad_expectation or expectation for their moments."
            )
        reduced = self._output.model.reduced(modes)
        mean = xpxp_to_xxpp(reduced.mean) * math.sqrt(self._hbar / 2)
        covariance = xpxp_to_xxpp(reduced.covariance) * (self._hbar / 2)
        size = math.sqrt(self._hbar / 2) + np.abs(mean).max(initial=0.0)
        scaling = 4 * UNIT_ROUNDOFF * np.abs(covariance).max(initial=0.0)
        return (
            exact(mean, (reduced.rounding + 4 * UNIT_ROUNDOFF) * size, "gaussian"),
            exact(covariance, reduced.rounding * self._hbar / 2 + scaling, "gaussian"),
        )
