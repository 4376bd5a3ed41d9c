"""The state that the backend returns: the methods of `BaseState`, each with an error bar."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import simpson
from strawberryfields.backends import BaseState
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import finite_array, real_number, square_matrix
from additive_core.options import Options
from additive_core.results import as_probability, derived, exact
from sf_additive.exact.wigner import Grid
from sf_additive.optics.kernels.products import quadrature_rows
from sf_additive.optics.operators.algebra import product
from sf_additive.optics.operators.factors import PARITY, FockOperator, Ladder
from sf_additive.planning import fidelity, moments, phase_space
from sf_additive.planning.equality import are_equal
from sf_additive.planning.global_phase import with_phase
from sf_additive.planning.output import Output
from sf_additive.planning.route import check_table, part_of
from sf_additive.plugin.gaussian_methods import GaussianMethods
from sf_additive.plugin.observables import matrix_operator
from sf_additive.plugin.operations import photon_count
from sf_additive.plugin.queries import Queries

# A ket that a cutoff has shortened by no more than this is taken as it stands by `fidelity`.
_SHORTENED = 1e-2


class AdditiveState(GaussianMethods, BaseState):
    """The state after a run. It never changes, and threads may share it.

    Every query takes the shared options as keywords. Arrays hold the true entries below their
    cutoff, and are not renormalised.
    """

    def __init__(
        self,
        output: Output,
        registers: Sequence[int],
        options: Options,
        cutoff: int,
        counted: Sequence[Output] = (),
    ):
        BaseState.__init__(self, len(registers), [f"q[{index}]" for index in registers])
        Queries.__init__(self, output, registers, options, cutoff, counted)

    def __repr__(self) -> str:
        return f"<AdditiveState: num_modes={self.num_modes}, pure={self.is_pure}, hbar={self.hbar}>"

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        """Whether the two are the same state, to within `EQ_TOLERANCE`. It is never sampled."""
        if not isinstance(other, AdditiveState):
            return NotImplemented
        cutoff = max(self._cutoff, other._cutoff)
        return are_equal(self._output, other._output, self.EQ_TOLERANCE, cutoff, self._options)

    def __hash__(self) -> int:
        return hash(self.num_modes)

    @property
    def is_pure(self) -> bool:
        """Whether the program shows the state to be pure."""
        return self._output.pure is not None

    @property
    def cutoff_dim(self) -> int:
        """The default size of returned arrays."""
        return self._cutoff

    @property
    def data(self) -> Any:
        """The ket if the state is pure, else the density matrix."""
        return self.ket() if self.is_pure else self.dm()

    def trace(self, **options: Any) -> Any:
        """1: no cutoff takes anything from the state."""
        return self._output.expect([(1, {})], self._with(options), False)

    def ket(self, **options: Any) -> Any:
        """The Fock amplitudes below `cutoff`, with one axis for each mode. None if mixed."""
        size, pure = self._size(options.get("cutoff")), self._output.pure
        if pure is None:
            return None
        return with_phase(lambda own: pure.ket(size, own), self._counted, (), self._with(options))

    def dm(self, **options: Any) -> Any:
        """`reduced_dm` of all modes."""
        return self.reduced_dm(range(self.num_modes), **options)

    def reduced_dm(self, modes: Any, **options: Any) -> Any:
        """ρ below `cutoff`, with a row axis and then a column axis for each of `modes`."""
        sizes = dict.fromkeys(self._names.several(modes), self._size(options.get("cutoff")))
        return self._output.density_matrix(sizes, self._with(options))

    def fock_prob(self, n: Sequence[int], **options: Any) -> Any:
        """The probability of a photon count on every mode."""
        counts = self._names.mapping(n, "n", photon_count)
        return self._output.probability(counts, self._with(options))

    def all_fock_probs(self, **options: Any) -> Any:
        """`marginal_probs` of all modes."""
        return self.marginal_probs(range(self.num_modes), **options)

    def mean_photon(self, mode: Any, **options: Any) -> tuple[Any, Any]:
        """The mean and the variance of the photon number."""
        form = [self._names.one(mode)], np.eye(2) / 4, np.zeros(2)
        mean, variance = self._quadratic(*form, -0.5, options)
        return derived(max(mean, 0.0), mean.error, mean), variance

    def number_expectation(self, modes: Any, **options: Any) -> tuple[Any, Any]:
        """The mean and the variance of the product of the photon numbers of `modes`."""
        numbers = product(dict.fromkeys(self._names.several(modes), Ladder(1, 1)))
        return moments.mean_and_variance(self._output, numbers, self._with(options))

    def parity_expectation(self, modes: Any, **options: Any) -> Any:
        """The mean of the product of the parities of `modes`."""
        factors = dict.fromkeys(self._names.several(modes), PARITY)
        return self._output.expect([(1, factors)], self._with(options), False)

    def diagonal_expectation(self, modes: Any, values: Any, **options: Any) -> Any:
        """The mean of ∏ values[n] over `modes`, where `values` is zero beyond its length."""
        diagonal = finite_array(values, "values", 1, real=True) + 0j
        factors = dict.fromkeys(
            self._names.several(modes), FockOperator(diagonal.size, True, (), diagonal[None])
        )
        return self._output.expect([(1, factors)], self._with(options), False)

    def quad_expectation(self, mode: Any, phi: float = 0, **options: Any) -> tuple[Any, Any]:
        """The mean and the variance of x cos φ + p sin φ."""
        angle = real_number(phi, "phi")
        direction = math.sqrt(self.hbar / 2) * np.array([math.cos(angle), math.sin(angle)])
        return self._quadratic([self._names.one(mode)], np.zeros((2, 2)), direction, 0.0, options)

    def poly_quad_expectation(
        self, A: Any, d: Any = None, k: float = 0, phi: float = 0, **options: Any
    ) -> tuple[Any, Any]:
        """The mean and the variance of rᵀAr + d·r + k, with r all x and then all p, turned by φ."""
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
        if not used.size:
            return exact(real_number(k, "k"), 0.0, "constant"), exact(0.0, 0.0, "constant")
        rows, (cos, sin) = quadrature_rows(used), (math.cos(angle), math.sin(angle))
        turn = math.sqrt(self.hbar / 2) * np.kron(np.eye(used.size), [[cos, -sin], [sin, cos]])
        form = turn @ matrix[np.ix_(rows, rows)] @ turn.T, turn @ vector[rows]
        return self._quadratic(self._names.several(used), *form, real_number(k, "k"), options)

    def fidelity(self, other_state: Any, mode: Any, **options: Any) -> Any:
        """The fidelity of one mode with a ket, or of some modes with a Gaussian `(mu, cov)`."""
        modes, own = self._names.several(mode, "mode"), self._with(options)
        if isinstance(other_state, Sequence) and len(other_state) == 2 and np.ndim(other_state[1]):
            mean = finite_array(other_state[0], "mu of other_state", 1, real=True)
            covariance = square_matrix(other_state[1], "cov of other_state", real=True)
            if not len(mean) == len(covariance) == 2 * len(modes):
                raise ValueError(
                    f"other_state must have {2 * len(modes)} quadratures, two for each mode."
                )
            scaled = (
                xxpp_to_xpxp(mean) / math.sqrt(self.hbar / 2),
                xxpp_to_xpxp(covariance) / (self.hbar / 2),
            )
            return fidelity.with_gaussian(self._output, modes, *scaled, "cov of other_state", own)
        ket = finite_array(other_state, "other_state", 1)
        if len(modes) != 1:
            raise ValueError("mode must be a single mode where other_state is a ket.")
        if not 1 - _SHORTENED <= (norm := np.linalg.norm(ket)) <= 1 + 1e-6:
            raise ValueError(f"other_state is not normalised: its norm is {norm:.8g}.")
        factors = {modes[0]: matrix_operator(np.outer(ket, ket.conj()))}
        return as_probability(self._output.expect([(1, factors)], own, False))

    def fidelity_vacuum(self, **options: Any) -> Any:
        """The probability that every mode is empty."""
        return self.fidelity_coherent([0] * self.num_modes, **options)

    def fidelity_coherent(self, alpha_list: Any, **options: Any) -> Any:
        """The fidelity with a product of coherent states."""
        alphas = np.atleast_1d(finite_array(alpha_list, "alpha_list"))
        checked = self._names.each(alphas.ravel(), "alpha_list", lambda alpha, _: complex(alpha))
        return self._output.coherent_fidelity(checked, self._with(options))

    def wigner(self, mode: Any, xvec: Any, pvec: Any, **options: Any) -> Any:
        """The Wigner function, of shape (len(pvec), len(xvec))."""
        return self._wigner(mode, _axis(xvec, "xvec"), _axis(pvec, "pvec"), self._with(options))

    def x_quad_values(self, mode: Any, xvec: Any, pvec: Any, **options: Any) -> Any:
        """`wigner` summed over `pvec` by Simpson's rule. `pvec` has to cover the state finely."""
        return self._integrated(mode, _axis(xvec, "xvec"), _axis(pvec, "pvec"), 0, options)

    def p_quad_values(self, mode: Any, xvec: Any, pvec: Any, **options: Any) -> Any:
        """`wigner` summed over `xvec` by Simpson's rule. `xvec` has to cover the state finely."""
        return self._integrated(mode, _axis(xvec, "xvec"), _axis(pvec, "pvec"), 1, options)

    def _wigner(self, mode: Any, x: np.ndarray, p: np.ndarray, options: Options) -> Any:
        unit = math.sqrt(self.hbar / 2)
        grid = Grid(x / unit, p / unit, 2 / self.hbar)
        return phase_space.wigner_function(self._output, self._names.one(mode), grid, options)

    def _integrated(self, mode: Any, x: np.ndarray, p: np.ndarray, axis: int, keywords: Any) -> Any:
        points, options = (p, x)[axis], self._with(keywords)
        check_table([points.size] * 2)
        weights = simpson(np.eye(points.size), x=points)
        gain = max(float(np.abs(weights).sum()), 1e-300) * (1 + 1e-9)
        with part_of(options, options.epsilon / gain) as own:
            table = self._wigner(mode, x, p, own)
        return derived(np.tensordot(weights, table, (0, axis)), gain * table.error, table)

    def _quadratic(
        self,
        modes: list[int],
        matrix: np.ndarray,
        vector: np.ndarray,
        constant: float,
        keywords: Any,
    ) -> tuple[Any, Any]:
        mean, variance = moments.quadratic_form(
            self._output, modes, matrix, vector, self._with(keywords)
        )
        return derived(mean + constant, mean.error + math.ulp(mean + constant), mean), variance


def _axis(values: Any, name: str) -> np.ndarray:
    axis = np.atleast_1d(finite_array(values, name, real=True))
    if axis.ndim != 1 or not axis.size:
        raise ValueError(f"{name} must be a flat array of at least one point.")
    return axis
