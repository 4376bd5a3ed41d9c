"""The queries about one mode's Wigner function."""

import math
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import simpson

from additive_core.checks import finite_array, real_number
from additive_core.options import OptionKeywords
from additive_core.results import ArrayEstimate, as_array
from sf_additive.plugin.state.arguments import Mode
from sf_additive.plugin.state.base import Queries
from sf_additive.queries.limits import check_table
from sf_additive.queries.program import QuadratureDensity, WignerFunction
from sf_additive.queries.wigner import Grid


class PhaseSpace(Queries):
    """The Wigner function on a grid, its sums along one axis, and the density of a quadrature."""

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
