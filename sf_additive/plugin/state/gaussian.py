"""The methods that the `gaussian` backend's state has beyond `BaseState`, for Gaussian light."""

import math

import numpy as np
from strawberryfields.backends import BaseGaussianState
from thewalrus.symplectic import xpxp_to_xxpp, xxpp_to_xpxp

from additive_core.error_bound import ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.results import ArrayEstimate, as_array, bound_of, derived, exact
from sf_additive.plugin.state.arguments import Mode, Modes
from sf_additive.plugin.state.base import Queries


class GaussianMoments(Queries):
    """Means and covariances, in units of the run's ħ."""

    def means(self) -> ArrayEstimate:
        """The means of all x and then all p.

        Raises:
            UnsupportedError: If the light is not Gaussian.

        Examples:
            >>> gaussian.means().round(6)
            array([1., 0., 0., 0.])
        """
        return self._moments(None)[0]

    def cov(self) -> ArrayEstimate:
        """The covariance of all x and then all p.

        Raises:
            UnsupportedError: If the light is not Gaussian.

        Examples:
            >>> gaussian.cov().diagonal().round(6)
            array([1.  , 0.25, 1.  , 4.  ])
        """
        return self._moments(None)[1]

    def reduced_gaussian(self, modes: Modes) -> tuple[ArrayEstimate, ArrayEstimate]:
        """`means` and `cov` of some modes.

        Args:
            modes: One mode or several.

        Raises:
            UnsupportedError: If their light is not Gaussian.

        Examples:
            >>> mean, cov = gaussian.reduced_gaussian([1])
            >>> cov.diagonal().round(6)
            array([0.25, 4.  ])
        """
        return self._moments(modes)

    def reduced_bosonic(self, modes: Modes) -> tuple[np.ndarray, ArrayEstimate, ArrayEstimate]:
        """Some modes as the `bosonic` backend gives them: a sum of Gaussians, here of one.

        Args:
            modes: One mode or several.

        Returns:
            The weights, the means and the covariances, with the x and p of each mode side by side.

        Raises:
            UnsupportedError: If their light is not Gaussian.

        Examples:
            >>> weights, means, covs = gaussian.reduced_bosonic(0)
            >>> means.round(6)
            array([[1., 0.]])
        """
        means, covs = (
            as_array(derived(xxpp_to_xpxp(np.asarray(moment))[None], bound_of(moment), moment))
            for moment in self._moments(modes)
        )
        return np.ones(1), means, covs

    def displacement(self, modes: Modes | None = None) -> ArrayEstimate:
        """⟨a⟩ of each mode.

        Args:
            modes: One mode or several; by default all.

        Raises:
            UnsupportedError: If their light is not Gaussian.

        Examples:
            >>> gaussian.displacement().round(6)
            array([0.5+0.j, 0. +0.j])
        """
        mean = self._moments(modes)[0]
        x, p = np.reshape(mean, (2, -1)) / math.sqrt(2 * self._hbar)
        return as_array(derived(x + 1j * p, bound_of(mean) / math.sqrt(self._hbar), mean))

    def is_coherent(self, mode: Mode, tol: float = 1e-10) -> bool:
        """Whether a mode has the covariance of the vacuum.

        Args:
            mode: That mode.
            tol: How far an entry may differ, in units of ħ/2.

        Raises:
            UnsupportedError: If its light is not Gaussian.

        Examples:
            >>> gaussian.is_coherent(0)
            True
        """
        covariance = self._moments(mode)[1] / (self._hbar / 2)
        return bool(np.abs(covariance - np.eye(2)).max() <= tol)

    def is_squeezed(self, mode: Mode, tol: float = 1e-6) -> bool:
        """The opposite of `is_coherent`, with its arguments, as on the `gaussian` backend.

        Examples:
            >>> gaussian.is_squeezed(1)
            True
        """
        return not self.is_coherent(mode, tol)

    def squeezing(self, modes: Modes | None = None) -> list[tuple[float, float]]:
        """Each mode's (r, φ), as the `gaussian` backend reads them from `cov`.

        Args:
            modes: One mode or several; by default all.

        Raises:
            UnsupportedError: If their light is not Gaussian.

        Examples:
            >>> print(round(gaussian.squeezing([1])[0][0], 4))
            0.6931
        """
        mean, covariance = self._moments(modes)
        data = mean / math.sqrt(self._hbar / 2), covariance / (self._hbar / 2)
        return list(BaseGaussianState(data, len(mean) // 2).squeezing())

    def _moments(self, given: Modes | None) -> tuple[ArrayEstimate, ArrayEstimate]:
        modes = self._output.modes if given is None else self._names.several(given)
        self._output.check_is_state()
        if (reduced := self._output.plain(modes)) is None or reduced.inputs.states:
            raise UnsupportedError(
                "These modes are not in a Gaussian state. Use quad_expectation, "
                "poly_quad_expectation or expectation for their moments."
            )
        mean = xpxp_to_xxpp(reduced.mean) * math.sqrt(self._hbar / 2)
        covariance = xpxp_to_xxpp(reduced.covariance) * (self._hbar / 2)
        size = math.sqrt(self._hbar / 2) + np.abs(mean).max(initial=0.0)
        scaling = 4 * UNIT_ROUNDOFF * np.abs(covariance).max(initial=0.0)
        of_mean = ErrorBound(round_off=(reduced.rounding + 4 * UNIT_ROUNDOFF) * size)
        of_covariance = ErrorBound(round_off=reduced.rounding * self._hbar / 2 + scaling)
        return (
            as_array(exact(mean, of_mean, "gaussian")),
            as_array(exact(covariance, of_covariance, "gaussian")),
        )
