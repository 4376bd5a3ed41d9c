"""The queries about the state itself: in the Fock basis, in phase space, and against others."""

import math
from collections.abc import Iterable, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import simpson
from strawberryfields import ops
from strawberryfields.backends import BaseGaussianState
from thewalrus.symplectic import xpxp_to_xxpp, xxpp_to_xpxp

from additive_core.checks import finite_array, real_number, square_matrix
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords
from additive_core.results import (
    UNIT_ROUNDOFF,
    ArrayEstimate,
    ComplexEstimate,
    ErrorBound,
    RealEstimate,
    as_array,
    as_complex,
    as_real,
    bound_of,
    derived,
    exact,
)
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.one_mode import Factor
from sf_additive.plugin.state import operators
from sf_additive.plugin.state.base import ArrayKeywords, Mode, Modes, Queries
from sf_additive.queries import program
from sf_additive.queries.closed_forms import Grid
from sf_additive.queries.light import Light

# A ket that a cutoff has shortened by no more than this is taken as it stands by `fidelity`.
_SHORTENED = 1e-2


class Representations(Queries):
    """Fock arrays, amplitudes, overlaps, fidelities, Wigner functions and quadrature densities.

    For Gaussian light, also the means and covariances of the `gaussian` backend, in the run's ħ.
    """

    def trace(self, **options: Unpack[OptionKeywords]) -> RealEstimate:
        """1: no cutoff takes anything from the state.

        Examples:
            >>> print(round(gaussian.trace(), 6))
            1.0
        """
        return self._answer(program.Mean(self._output, [(1, {})]), options, as_real)

    def ket(self, **options: Unpack[ArrayKeywords]) -> ArrayEstimate | None:
        """The Fock amplitudes below `cutoff`.

        Returns:
            An array with one axis for each mode, or None if the state is mixed.

        Examples:
            >>> print(round(state.ket(cutoff=2)[0, 1].real, 6))
            0.5
        """
        size = self._size(options.get("cutoff"))
        self._output.check_is_state()
        query = program.AmplitudeTable(self._output, size, counted=(self._counted, ()))
        return self._answer(query, options, as_array) if self.is_pure else None

    def dm(self, **options: Unpack[ArrayKeywords]) -> ArrayEstimate:
        """`reduced_dm` of all modes.

        Examples:
            >>> state.dm(cutoff=2).shape
            (2, 2, 2, 2)
        """
        return self.reduced_dm(range(self.num_modes), **options)

    def reduced_dm(self, modes: Modes, **options: Unpack[ArrayKeywords]) -> ArrayEstimate:
        """The density matrix of some modes, below `cutoff`.

        Args:
            modes: One mode or several.

        Returns:
            An array with a row axis and then a column axis for each of `modes`.

        Examples:
            >>> state.reduced_dm(0, cutoff=2).diagonal().real.round(6)
            array([0.25, 0.75])
        """
        sizes = dict.fromkeys(self._names.several(modes), self._size(options.get("cutoff")))
        return self._answer(program.Mean.of_density_matrix(self._output, sizes), options, as_array)

    def amplitude(
        self, target: Iterable[operators.OneModeState], **options: Unpack[OptionKeywords]
    ) -> ComplexEstimate:
        """⟨target|state⟩ of a pure state.

        Args:
            target: For each mode a photon count, a ket array, or a preparation such as
                `ops.Coherent(0.3)`.

        Raises:
            ValueError: If `target` is mixed, is not normalised or has the wrong length.
            UnsupportedError: If the state is mixed.

        Examples:
            >>> print(round(state.amplitude([0, 1]).real, 6))
            0.5
        """
        steps = []
        for mode, entry in enumerate(self._names.each(target, "target")):
            steps += operators.one_mode_state(entry, mode, "An entry of target")
        if not (circuit := Circuit(self.num_modes, steps)).model.is_pure:
            raise ValueError("target must be pure, and one of its preparations is mixed.")
        bra = Light(circuit, tuple(range(self.num_modes)))
        query = program.Amplitude(self._output, bra, counted=(self._counted, ()))
        return self._answer(query, options, as_complex)

    def overlap(self, other: Queries, **options: Unpack[OptionKeywords]) -> ComplexEstimate:
        """⟨other|self⟩ of two pure states: a kernel entry before squaring.

        Args:
            other: A state of this backend, on as many modes.

        Raises:
            ValueError: If the numbers of modes differ.
            UnsupportedError: If either state is mixed.

        Examples:
            >>> print(round(abs(state.overlap(gaussian)), 4))
            0.3418
        """
        if not isinstance(other, Queries):
            raise TypeError(f"other must be a state of the 'additive' backend, not {other!r}.")
        if (modes := other.num_modes) != self.num_modes:
            raise ValueError(f"other has {modes} modes, and this state has {self.num_modes}.")
        counted = self._counted, other._counted
        query = program.Amplitude(self._output, other._output, counted=counted)
        return self._answer(query, options, as_complex)

    def fidelity(
        self,
        other_state: ArrayLike | Sequence[ArrayLike] | ops.Preparation,
        mode: Modes,
        **options: Unpack[OptionKeywords],
    ) -> RealEstimate:
        """The fidelity of one mode with a pure state, or of some modes with a Gaussian one.

        Args:
            other_state: A ket array; a preparation such as `ops.Catstate(2, p=1)`, which is
                pure or Gaussian; or `(mu, cov)` with all x before all p.
            mode: One mode; for a Gaussian state, also several.

        Raises:
            ValueError: If `other_state` is not a state of that many modes.

        Examples:
            >>> print(round(state.fidelity([0, 1], 0), 6))
            0.75
        """
        self._output.check_is_state()
        light = self._output.of(self._names.several(mode, "mode"))
        return self._answer(_fidelity(light, other_state, self._hbar), options, as_real)

    def fidelity_vacuum(self, **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The probability that every mode is empty.

        Examples:
            >>> print(round(gaussian.fidelity_vacuum(), 4))
            0.623
        """
        return self.fidelity_coherent([0] * self.num_modes, **options)

    def fidelity_coherent(
        self, alpha_list: ArrayLike, **options: Unpack[OptionKeywords]
    ) -> RealEstimate:
        """The fidelity with a product of coherent states.

        Args:
            alpha_list: One complex amplitude for each mode.

        Raises:
            ValueError: If it has the wrong length, or an entry is not finite.

        Examples:
            >>> print(round(gaussian.fidelity_coherent([0.5, 0]), 6))
            0.8
        """
        given = finite_array(alpha_list, "alpha_list").ravel().tolist()
        alphas = self._names.each(given, "alpha_list")
        return self._answer(program.CoherentFidelity(self._output, alphas), options, as_real)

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
        angle, x = real_number(phi, "phi"), _axis(xvec, "xvec") / unit
        return self._answer(program.QuadratureDensity(light, angle, x, unit), options, as_array)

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
        means = as_array(exact(mean, of_mean, "gaussian"))
        return means, as_array(exact(covariance, of_covariance, "gaussian"))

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
    ) -> program.WignerFunction:
        """The table, or its sum along one axis."""
        x, p, unit = _axis(xvec, "xvec"), _axis(pvec, "pvec"), math.sqrt(self._hbar / 2)
        light = self._output.of([self._names.one(mode)])
        grid = Grid(x / unit, p / unit, 2 / self._hbar)
        if summed is None:
            return program.WignerFunction(light, grid)
        points = (p, x)[summed]
        program.check_table([points.size] * 2)
        return program.WignerFunction(light, grid, simpson(np.eye(points.size), x=points), summed)


def _axis(values: ArrayLike, name: str) -> np.ndarray:
    axis = np.atleast_1d(finite_array(values, name, real=True))
    if axis.ndim != 1 or not axis.size:
        raise ValueError(f"{name} must be a flat array of at least one point.")
    return axis


def _fidelity(light: Light, other: ArrayLike | ops.Operation, hbar: float) -> program.ProgramQuery:
    """With a pure state of one mode it is the mean of a projector."""
    if isinstance(other, Sequence) and len(other) == 2 and np.ndim(other[1]):
        mean = finite_array(other[0], "mu of other_state", 1, real=True)
        covariance = square_matrix(other[1], "cov of other_state", real=True)
        if not len(mean) == len(covariance) == (size := 2 * len(light.modes)):
            raise ValueError(f"other_state must have {size} quadratures, two for each mode.")
        moments = xxpp_to_xpxp(mean) / math.sqrt(hbar / 2), xxpp_to_xpxp(covariance) / (hbar / 2)
        return program.FidelityWithMoments(light, *moments)
    if len(light.modes) != 1:
        raise ValueError("mode must be a single mode where other_state is a ket or a preparation.")
    if not isinstance(other, ops.Operation):
        ket = finite_array(other, "other_state", 1)
        if not 1 - _SHORTENED <= (norm := np.linalg.norm(ket)) <= 1 + 1e-6:
            raise ValueError(f"other_state is not normalised: its norm is {norm:.8g}.")
        factor: Factor | None = operators.matrix_operator(np.outer(ket, ket.conj()))
    else:
        factor = operators.projector_of(steps := operators.one_mode_state(other, 0, "other_state"))
    if factor is not None:
        return program.Mean(light, [(1, {light.modes[0]: factor})], is_probability=True)
    if (mixed := Circuit(1, steps).model.reduced([0])).inputs.states:
        raise UnsupportedError(
            "The fidelity with a mixed state that is not Gaussian is not an expectation value. "
            "Work it out from reduced_dm."
        )
    return program.FidelityWithMoments(light, mixed.mean, mixed.covariance)
