"""The queries in phase space: Wigner functions, and the moments of Gaussian light."""

import math
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import simpson
from strawberryfields.backends import BaseGaussianState
from thewalrus.symplectic import xpxp_to_xxpp, xxpp_to_xpxp

from additive_core.checks import finite_array, real_number
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import OptionKeywords
from additive_core.results import ArrayEstimate, ErrorBound, as_array, bound_of, derived, exact
from sf_additive.plugin.state.base import Mode, Modes, Queries
from sf_additive.queries.program import QuadratureDensity, WignerFunction, check_table
from sf_additive.queries.wigner import Grid


class PhaseSpace(Queries):
    """The Wigner function on a grid, its sums along one axis, and the density of a quadrature.

    For Gaussian light, also the means and covariances of the `gaussian` backend, in the run's ħ.
    """

    def wigner(
        self, mode: Mode, xvec: ArrayLike, pvec: ArrayLike, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The Wigner function of one mode.

        Args:
            mode: That mode.
            xvec: The values of x.
            pvec: The values of p.

        Returns:
            An array of shape (len(pvec), len(xvec)).

        Raises:
            ValueError: If an axis is empty, or is not flat and real.

        Examples:
            >>> (2 * np.pi * state.wigner(0, [0], [0])).round(4)  # The parity.
            array([[-0.5]])
        """
        return self._answer(self._wigner(mode, xvec, pvec), options, as_array)

    def x_quad_values(
        self, mode: Mode, xvec: ArrayLike, pvec: ArrayLike, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The density of x: `wigner` summed over `pvec` by Simpson's rule.

        Args:
            mode: The mode that is measured.
            xvec: Where the density is wanted.
            pvec: Points that cover the state finely. The error is the distance from their sum.

        Raises:
            ValueError: If an axis is empty, or is not flat and real.

        Examples:
            >>> gaussian.x_quad_values(0, [0, 1], np.linspace(-6, 6, 49)).round(3)
            array([0.242, 0.399])
        """
        return self._answer(self._wigner(mode, xvec, pvec, 0), options, as_array)

    def p_quad_values(
        self, mode: Mode, xvec: ArrayLike, pvec: ArrayLike, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The density of p: `wigner` summed over `xvec` by Simpson's rule.

        Args:
            mode: The mode that is measured.
            xvec: Points that cover the state finely. The error is the distance from their sum.
            pvec: Where the density is wanted.

        Raises:
            ValueError: If an axis is empty, or is not flat and real.

        Examples:
            >>> gaussian.p_quad_values(0, np.linspace(-6, 6, 49), [0, 1]).round(3)
            array([0.399, 0.242])
        """
        return self._answer(self._wigner(mode, xvec, pvec, 1), options, as_array)

    def marginal(
        self, mode: Mode, xvec: ArrayLike, phi: float = 0, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The density of x cos φ + p sin φ, which a homodyne detector samples.

        Args:
            mode: The mode that is measured.
            xvec: Where the density is wanted.
            phi: The angle of the quadrature.

        Raises:
            ValueError: If `xvec` is empty, or is not flat and real.

        Examples:
            >>> gaussian.marginal(0, [0, 1]).round(3)
            array([0.242, 0.399])
        """
        unit, light = math.sqrt(self._hbar / 2), self._output.of([self._names.one(mode)])
        query = QuadratureDensity(light, real_number(phi, "phi"), _axis(xvec, "xvec") / unit, unit)
        return self._answer(query, options, as_array)

    def means(self) -> ArrayEstimate:
        """The means of all x and then all p.

        Raises:
            UnsupportedError: If the light is not Gaussian.

        Examples:
            >>> gaussian.means().round(6)
            array([1., 0., 0., 0.])
        """
        return self.reduced_gaussian(None)[0]

    def cov(self) -> ArrayEstimate:
        """The covariance of all x and then all p.

        Raises:
            UnsupportedError: If the light is not Gaussian.

        Examples:
            >>> gaussian.cov().diagonal().round(6)
            array([1.  , 0.25, 1.  , 4.  ])
        """
        return self.reduced_gaussian(None)[1]

    def reduced_gaussian(self, modes: Modes | None) -> tuple[ArrayEstimate, ArrayEstimate]:
        """`means` and `cov` of some modes.

        Args:
            modes: One mode or several; None for all.

        Raises:
            UnsupportedError: If their light is not Gaussian.

        Examples:
            >>> mean, cov = gaussian.reduced_gaussian([1])
            >>> cov.diagonal().round(6)
            array([0.25, 4.  ])
        """
        seen = self._output.modes if modes is None else self._names.several(modes)
        self._output.check_is_state()
        if (reduced := self._output.plain(seen)) is None or reduced.inputs.states:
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
            for moment in self.reduced_gaussian(modes)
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
        mean = self.reduced_gaussian(modes)[0]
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
        covariance = self.reduced_gaussian(mode)[1] / (self._hbar / 2)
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
        mean, covariance = self.reduced_gaussian(modes)
        data = mean / math.sqrt(self._hbar / 2), covariance / (self._hbar / 2)
        return list(BaseGaussianState(data, len(mean) // 2).squeezing())

    def _wigner(
        self, mode: Mode, xvec: ArrayLike, pvec: ArrayLike, summed: int | None = None
    ) -> WignerFunction:
        """The table, or its sum along one axis."""
        x, p, unit = _axis(xvec, "xvec"), _axis(pvec, "pvec"), math.sqrt(self._hbar / 2)
        light = self._output.of([self._names.one(mode)])
        grid = Grid(x / unit, p / unit, 2 / self._hbar)
        if summed is None:
            return WignerFunction(light, grid)
        points = (p, x)[summed]
        check_table([points.size] * 2)
        return WignerFunction(light, grid, simpson(np.eye(points.size), x=points), summed)


def _axis(values: ArrayLike, name: str) -> np.ndarray:
    axis = np.atleast_1d(finite_array(values, name, real=True))
    if axis.ndim != 1 or not axis.size:
        raise ValueError(f"{name} must be a flat array of at least one point.")
    return axis
