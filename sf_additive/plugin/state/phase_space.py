"""The queries about one mode's Wigner function."""

import math
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import simpson

from additive_core.checks import finite_array, real_number
from additive_core.options import OptionKeywords, Options
from additive_core.results import ArrayEstimate, as_array, bound_of, derived
from additive_core.routes import part_of
from sf_additive.planning.phase_space import wigner_function
from sf_additive.plugin.state.arguments import Mode
from sf_additive.plugin.state.base import Queries
from sf_additive.queries.limits import check_table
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
        return self._wigner(mode, _axis(xvec, "xvec"), _axis(pvec, "pvec"), self._with(options))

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
        x, p = _axis(xvec, "xvec"), _axis(pvec, "pvec")
        return self._integrated(mode, x, p, 0, self._with(options))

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
        x, p = _axis(xvec, "xvec"), _axis(pvec, "pvec")
        return self._integrated(mode, x, p, 1, self._with(options))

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
        unit, own = math.sqrt(self._hbar / 2), self._with(options)
        light, points = self._output.of([self._names.one(mode)]), _axis(xvec, "xvec") / unit
        with part_of(own, own.epsilon * unit) as scaled:
            density = light.quadrature_density(real_number(phi, "phi"), points, scaled)
        return as_array(derived(np.asarray(density) / unit, bound_of(density) / unit, density))

    def _wigner(self, mode: Mode, x: np.ndarray, p: np.ndarray, options: Options) -> ArrayEstimate:
        unit = math.sqrt(self._hbar / 2)
        grid = Grid(x / unit, p / unit, 2 / self._hbar)
        return as_array(wigner_function(self._output, self._names.one(mode), grid, options))

    def _integrated(
        self, mode: Mode, x: np.ndarray, p: np.ndarray, axis: int, options: Options
    ) -> ArrayEstimate:
        points = (p, x)[axis]
        check_table([points.size] * 2)
        weights = simpson(np.eye(points.size), x=points)
        gain = max(float(np.abs(weights).sum()), 1e-300) * (1 + 1e-9)
        with part_of(options, options.epsilon / gain) as own:
            table = self._wigner(mode, x, p, own)
        density = np.tensordot(weights, table, (0, axis))
        return as_array(derived(density, gain * bound_of(table), table))


def _axis(values: ArrayLike, name: str) -> np.ndarray:
    axis = np.atleast_1d(finite_array(values, name, real=True))
    if axis.ndim != 1 or not axis.size:
        raise ValueError(f"{name} must be a flat array of at least one point.")
    return axis
