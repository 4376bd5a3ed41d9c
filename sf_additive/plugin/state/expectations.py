"""The queries that ask for a mean: the chances of counts and clicks, and any observable."""

import cmath
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core import results
from additive_core.checks import finite_array, real_number, square_matrix, whole_number, wrong_type
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords
from additive_core.results import ArrayEstimate, ComplexEstimate, RealEstimate
from additive_core.running.runner import answered
from sf_additive.applications.spectrum import GroupedProbabilities
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.operators import algebra
from sf_additive.model.operators.algebra import Observable
from sf_additive.model.operators.one_mode import PARITY, FockOperator, Ladder
from sf_additive.planning.peaks import SparseDistribution, heavy_outcomes, sparse_distribution
from sf_additive.plugin.state.base import ArrayKeywords, ByMode, Keyed, Mode, Modes, Queries
from sf_additive.plugin.state.operators import matrix_operator
from sf_additive.plugin.translation.parameters import photon_count
from sf_additive.queries import program
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.program import Mean, MeanAndVariance, Quadratic


class Expectations(Queries):
    """Probabilities of what detectors show, and means of observables.

    Where a variance comes too, each is within epsilon.
    """

    def fock_prob(self, n: ByMode[int], **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The probability of a photon count on every mode.

        Args:
            n: One count for each mode.

        Raises:
            ValueError: If a count is negative, or `n` has the wrong length.

        Examples:
            >>> print(round(state.fock_prob([1, 0]), 6))
            0.75
        """
        counts = self._names.mapping(n, "n", photon_count)
        return self._answer(Mean.of_counts(self._output, counts), options, results.as_real)

    def all_fock_probs(self, **options: Unpack[ArrayKeywords]) -> ArrayEstimate:
        """`marginal_probs` of all modes.

        Examples:
            >>> state.all_fock_probs(cutoff=3).shape
            (3, 3)
        """
        return self.marginal_probs(range(self.num_modes), **options)

    def marginal_prob(self, counts: ByMode[int], **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The probability of photon counts on some of the modes.

        Args:
            counts: `{mode: count}`.

        Raises:
            ValueError: If a count is negative or not whole.

        Examples:
            >>> print(round(state.marginal_prob({1: 1}), 6))
            0.25
        """
        by_mode = self._names.mapping(counts, "counts", photon_count)
        return self._answer(Mean.of_counts(self._output, by_mode), options, results.as_real)

    def marginal_probs(
        self, modes: Modes, cutoff: int | None = None, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The table of photon counts on some of the modes.

        Args:
            modes: One mode or several.
            cutoff: The counts stay below this; by default `cutoff_dim`.

        Returns:
            Probabilities, with one axis for each of `modes` in the order given.

        Examples:
            >>> state.marginal_probs([0], cutoff=2).round(6)
            array([0.25, 0.75])
        """
        sizes = dict.fromkeys(self._names.several(modes), self._size(cutoff))
        return self._answer(Mean.of_table(self._output, sizes), options, results.as_array)

    def click_prob(self, clicks: ByMode[bool], **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The probability of a pattern of threshold detectors.

        Args:
            clicks: `{mode: whether it clicks}`.

        Raises:
            ValueError: If an entry is neither True nor False.

        Examples:
            >>> print(round(state.click_prob({0: True, 1: False}), 6))
            0.75
        """
        by_mode = self._names.mapping(clicks, "clicks", _click)
        return self._answer(Mean.of_clicks(self._output, by_mode), options, results.as_real)

    def grouped_probs(
        self, weights: ByMode[int], max_total: int, **options: Unpack[OptionKeywords]
    ) -> GroupedProbabilities:
        """The distribution of a weighted photon total.

        Args:
            weights: One integer for each mode, or `{mode: weight}`.
            max_total: The largest total wanted.

        Returns:
            P(weights·n = Ω) for Ω = 0..`max_total`. Other totals are left out, never folded in.
                The array has a `plot` method.

        Raises:
            ValueError: If a weight is not whole, or `max_total` is negative.

        Examples:
            >>> state.grouped_probs([1, 2], 2).round(6)
            array([0.  , 0.75, 0.25])
        """
        by_mode = self._names.mapping(weights, "weights", _integer)
        size = whole_number(max_total, "max_total") + 1
        return self._answer(self._totalled([by_mode], size), options, GroupedProbabilities.of)

    def binned_probs(
        self, bins: Iterable[Modes], cutoff: int | None = None, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The joint table of the photon totals in bins of modes.

        Args:
            bins: The modes of each bin.
            cutoff: The totals stay below this; by default `cutoff_dim`.

        Returns:
            Probabilities, with one axis for each bin.

        Examples:
            >>> state.binned_probs([[0, 1]], cutoff=3).round(6)
            array([0., 1., 0.])
        """
        weights = [dict.fromkeys(self._names.several(modes, "bins"), 1) for modes in bins]
        return self._answer(self._totalled(weights, self._size(cutoff)), options, results.as_array)

    def click_cumulants(
        self, modes: Modes | None = None, order: int = 2, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The cumulants of the number of threshold detectors that click.

        Args:
            modes: The modes that have a detector; by default all.
            order: The highest order. The cost grows as the number of modes to this power.

        Returns:
            The mean, the variance, and so on up to `order`.

        Raises:
            ValueError: If `order` is not a whole number from 1 to 16.

        Examples:
            >>> gaussian.click_cumulants([1]).round(6)
            array([0.2 , 0.16])
        """
        seen = self._output.modes if modes is None else self._names.several(modes)
        if (order := whole_number(order, "order", 1)) > 16:
            raise ValueError(f"order must be at most 16, not {order}.")
        query = program.ClickCumulants(self._output.of(seen), order)
        return self._answer(query, options, results.as_array)

    def binned_click_probs(
        self, bins: Iterable[Modes], **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The joint distribution of the numbers of threshold detectors that click in bins of modes.

        It is proven for up to 24 modes of Gaussian light in all. With `certify=False`, larger bins
        get an estimate whose error is empirical.

        Args:
            bins: The modes of each bin.

        Returns:
            Probabilities, with an axis for each bin that runs from no click to all.

        Examples:
            >>> gaussian.binned_click_probs([[1]]).round(6)
            array([0.8, 0.2])
        """
        groups = [self._names.several(modes, "bins") for modes in bins]
        return self._answer(program.BinnedClicks(self._output, groups), options, results.as_array)

    def herald_probability(self, **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The chance of the counts and clicks that the program selects. `epsilon` is relative.

        Raises:
            UnsupportedError: If the state also rests on an outcome that was drawn, or on that of a
                homodyne or heterodyne measurement.

        Examples:
            >>> prog = sf.Program(2)
            >>> with prog.context as q:
            ...     _ = sf.ops.S2gate(np.arcsinh(1)) | q
            ...     _ = sf.ops.MeasureFock(select=1) | q[1]
            >>> print(round(sf.Engine("additive").run(prog).state.herald_probability(), 6))
            0.25
        """
        if not self._output.heralds.are_selected:
            raise UnsupportedError(
                "herald_probability is the chance of selected counts and clicks, and this state "
                "also rests on a drawn outcome or on a quadrature. Remove that measurement."
            )
        if len(self._counted) > bool(self._output.heralds.modes):
            raise UnsupportedError(
                "This program has let go of heralded modes that no longer bear on its state, as "
                "long programs do. Ask for herald_probability of each part, and multiply."
            )
        return self._answer(program.HeraldChance(self._output), options, results.as_real)

    def heavy_outcomes(
        self, threshold: float, **options: Unpack[OptionKeywords]
    ) -> dict[tuple[int, ...], RealEstimate]:
        """The likely outcomes of counting every mode.

        Args:
            threshold: Every outcome from this probability up is found, and none below half of it.

        Returns:
            `{pattern: probability}`.

        Raises:
            ValueError: If `threshold` is not a positive probability.

        Examples:
            >>> list(state.heavy_outcomes(0.6))
            [(1, 0)]
        """
        own = self._with(options)
        return answered(lambda: heavy_outcomes(self._output, threshold, own), own, 1.0)

    def sparse_distribution(
        self, threshold: float, **options: Unpack[OptionKeywords]
    ) -> SparseDistribution:
        """The heavy outcomes as a distribution, with the probability that they capture.

        Args:
            threshold: As for `heavy_outcomes`.

        Raises:
            ValueError: If `threshold` is not a positive probability.

        Examples:
            >>> print(round(state.sparse_distribution(0.2).captured, 6))
            1.0
        """
        own = self._with(options)
        return answered(lambda: sparse_distribution(self._output, threshold, own), own, 1.0)

    def _totalled(self, weights: Sequence[Mapping[int, int]], size: int) -> Mean:
        totals = [PhotonTotal({mode: k for mode, k in each.items() if k}, size) for each in weights]
        return Mean(self._output, [(1, {})], totals, is_probability=True)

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
            ValueError: If a matrix is not square, or it names `q[k]` and another mode as `k`.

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
            named, mode_of = observable._named, self._names.one
            for k in (k for k, kind in named if kind is not int and (k, int) in named):
                if mode_of(k, "observable") != mode_of(int(k), "observable"):
                    raise ValueError(
                        f"observable names both q[{k}] and position {k}, which differ in this "
                        "state. Build it from registers only, or from positions only."
                    )
            by_position = algebra.terms_of(observable, self._hbar)
            terms = [(value, self._names.keyed(each, "observable")) for value, each in by_position]
        else:
            wanted = "{mode: matrix} or be built from sf_additive.observables"
            raise wrong_type(observable, "observable", wanted)
        if algebra.is_self_adjoint(observable, self._hbar):
            return self._answer(Mean(self._output, terms), options, results.as_real)
        return self._answer(Mean(self._output, terms, is_complex=True), options, results.as_complex)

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
        return self._answer(Mean(self._output, [(1, factors)]), options, results.as_real)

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
        return self._answer(Mean(self._output, [(1, factors)]), options, results.as_real)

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
        factors = {mode: Ladder(phi=cmath.exp(1j * phi)) for mode, phi in by_mode.items() if phi}
        query = Mean(self._output, [(1, factors)], is_complex=True)
        return self._answer(query, options, results.as_complex)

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
        for name, length in (("A", len(matrix)), ("d", len(vector))):
            if length != size:
                raise ValueError(
                    f"{name} must have length {size}, two for each mode, not {length}."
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


def _click(value: object, name: str) -> bool:
    if np.asarray(value).ndim or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _integer(value: object, name: str) -> int:
    if abs(number := whole_number(value, name, -(2**31))) > 2**31:
        raise ValueError(f"{name} must be at most 2³¹, not {number}.")
    return number
