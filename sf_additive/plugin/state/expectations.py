"""The queries about means and variances."""

import cmath
import math
from collections.abc import Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import finite_array, real_number, square_matrix, wrong_type
from additive_core.options import OptionKeywords
from additive_core.results import ComplexEstimate, RealEstimate, as_complex, as_real
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.operators import algebra
from sf_additive.model.operators.algebra import Observable
from sf_additive.model.operators.factors import PARITY, FockOperator, Ladder
from sf_additive.plugin.state.base import ByMode, Keyed, Mode, Modes, Queries
from sf_additive.plugin.state.operators import matrix_operator
from sf_additive.queries.program import Mean, MeanAndVariance, Quadratic


class Expectations(Queries):
    """Means of observables. Where a variance comes too, each is within epsilon."""

    def expectation(
        self, observable: Observable | Keyed[ArrayLike], **options: Unpack[OptionKeywords]
    ) -> RealEstimate | ComplexEstimate:
        """The mean of an observable. All its terms share one epsilon and one delta.

        Args:
            observable: Built from `sf_additive.observables`, or `{mode: matrix}`: a product of
                Fock-basis matrices that are zero beyond their size.

        Returns:
            A real number if the observable is Hermitian, and else a complex one.

        Raises:
            ValueError: If a matrix is not square.

        Examples:
            >>> from sf_additive.observables import number
            >>> print(round(state.expectation(number(0) - number(1)), 6))
            0.5
        """
        if isinstance(observable, Mapping):
            matrices = self._names.mapping(observable, "observable", square_matrix)
            observable = algebra.product({m: matrix_operator(a) for m, a in matrices.items()})
            terms = algebra.terms_of(observable)
        elif isinstance(observable, Observable):
            by_position = algebra.terms_of(observable, self._hbar)
            terms = [(value, self._names.keyed(each, "observable")) for value, each in by_position]
        else:
            wanted = "{mode: matrix} or be built from sf_additive.observables"
            raise wrong_type(observable, "observable", wanted)
        if algebra.is_self_adjoint(observable, self._hbar):
            return self._answer(Mean(self._output, terms), options, as_real)
        return self._answer(Mean(self._output, terms, is_complex=True), options, as_complex)

    def mean_photon(
        self, mode: Mode, **options: Unpack[OptionKeywords]
    ) -> tuple[RealEstimate, RealEstimate]:
        """The mean and the variance of a photon number.

        Args:
            mode: The mode that is counted.

        Examples:
            >>> np.round(state.mean_photon(0), 6)
            array([0.75  , 0.1875])
        """
        form = Quadratic([self._names.one(mode)], np.eye(2) / 4, np.zeros(2))
        return self._mean_and_variance(MeanAndVariance(self._output, form, -0.5, low=0.0), options)

    def number_expectation(
        self, modes: Modes, **options: Unpack[OptionKeywords]
    ) -> tuple[RealEstimate, RealEstimate]:
        """The mean and the variance of a product of photon numbers.

        Args:
            modes: One mode or several.

        Examples:
            >>> print(round(gaussian.number_expectation([0, 1])[0], 6))
            0.140625
        """
        numbers = algebra.product(dict.fromkeys(self._names.several(modes), Ladder(1, 1)))
        return self._mean_and_variance(MeanAndVariance(self._output, numbers), options)

    def parity_expectation(self, modes: Modes, **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The mean of a product of parities.

        Args:
            modes: One mode or several.

        Examples:
            >>> print(round(state.parity_expectation([0]), 6))
            -0.5
        """
        factors = dict.fromkeys(self._names.several(modes), PARITY)
        return self._answer(Mean(self._output, [(1, factors)]), options, as_real)

    def diagonal_expectation(
        self, modes: Modes, values: ArrayLike, **options: Unpack[OptionKeywords]
    ) -> RealEstimate:
        """The mean of ∏ values[n] over the counts n of some modes.

        Args:
            modes: One mode or several.
            values: A real number for each count. It is zero beyond its length.

        Raises:
            ValueError: If `values` is not flat and real.

        Examples:
            >>> print(round(state.diagonal_expectation([0], [4, 8]), 6))
            7.0
        """
        diagonal = finite_array(values, "values", 1, real=True) + 0j
        operator = FockOperator(diagonal.size, True, (), diagonal[None])
        factors = dict.fromkeys(self._names.several(modes), operator)
        return self._answer(Mean(self._output, [(1, factors)]), options, as_real)

    def phase_expectation(
        self, phases: ByMode[float], **options: Unpack[OptionKeywords]
    ) -> ComplexEstimate:
        """⟨exp(i φ·n)⟩.

        Args:
            phases: One phase for each mode, or `{mode: phase}`.

        Raises:
            ValueError: If a phase is not finite.

        Examples:
            >>> print(np.round(state.phase_expectation({0: np.pi / 2}), 6))
            (0.25+0.75j)
        """
        by_mode = self._names.mapping(phases, "phases", real_number)
        factors = {
            mode: Ladder(phi=cmath.exp(1j * phase)) for mode, phase in by_mode.items() if phase
        }
        return self._answer(
            Mean(self._output, [(1, factors)], is_complex=True), options, as_complex
        )

    def quad_expectation(
        self, mode: Mode, phi: float = 0, **options: Unpack[OptionKeywords]
    ) -> tuple[RealEstimate, RealEstimate]:
        """The mean and the variance of x cos φ + p sin φ.

        Args:
            mode: The mode that is measured.
            phi: The angle φ.

        Examples:
            >>> np.round(gaussian.quad_expectation(0), 6)
            array([1., 1.])
        """
        angle = real_number(phi, "phi")
        direction = math.sqrt(self._hbar / 2) * np.array([math.cos(angle), math.sin(angle)])
        form = Quadratic([self._names.one(mode)], np.zeros((2, 2)), direction)
        return self._mean_and_variance(MeanAndVariance(self._output, form), options)

    def poly_quad_expectation(
        self,
        A: ArrayLike | None,
        d: ArrayLike | None = None,
        k: float = 0,
        phi: float = 0,
        **options: Unpack[OptionKeywords],
    ) -> tuple[RealEstimate, RealEstimate]:
        """The mean and the variance of rᵀAr + d·r + k, with r all x and then all p.

        Args:
            A: A real symmetric matrix with two rows for each mode; None for zero.
            d: A real vector of that length; None for zero.
            k: The constant.
            phi: The angle by which every mode's quadratures are turned.

        Raises:
            ValueError: If `A` is not symmetric, or `A` or `d` has the wrong size.

        Examples:
            >>> np.round(gaussian.poly_quad_expectation(np.diag([0, 1, 0, 0])), 6)
            array([0.25 , 0.125])
        """
        size, angle = 2 * self.num_modes, real_number(phi, "phi")
        matrix = np.zeros((size, size)) if A is None else square_matrix(A, "A", real=True)
        vector = np.zeros(size) if d is None else finite_array(d, "d", 1, real=True)
        for name, given in (("A", matrix), ("d", vector)):
            if len(given) != size:
                raise ValueError(
                    f"{name} must have length {size}, two for each mode, not {len(given)}."
                )
        if not np.allclose(matrix, matrix.T):
            raise ValueError("A must be symmetric.")
        matrix, vector = xxpp_to_xpxp((matrix + matrix.T) / 2), xxpp_to_xpxp(vector)
        used = np.unique(np.flatnonzero(matrix.any(axis=0) | (vector != 0)) // 2)
        constant = real_number(k, "k")
        rows, (cos, sin) = quadrature_rows(used), (math.cos(angle), math.sin(angle))
        turn = math.sqrt(self._hbar / 2) * np.kron(np.eye(used.size), [[cos, -sin], [sin, cos]])
        modes, matrix = self._names.several(used), turn @ matrix[np.ix_(rows, rows)] @ turn.T
        form = Quadratic(modes, matrix, turn @ vector[rows])
        return self._mean_and_variance(MeanAndVariance(self._output, form, constant), options)
