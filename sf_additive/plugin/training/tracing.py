"""The state that a user's query is shown once. It computes nothing, and notes what is asked."""

import cmath
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from additive_core.checks import finite_array, real_number, square_matrix, whole_number
from additive_core.errors import UnsupportedError
from sf_additive.methods.moments.pullback import MOST_LADDERS
from sf_additive.model.operators import algebra
from sf_additive.model.operators.algebra import Observable
from sf_additive.model.operators.factors import (
    NO_CLICK,
    PARITY,
    FockOperator,
    Ladder,
    Term,
    count_projector,
    degree_of,
    is_polynomial,
    operator_norm,
)
from sf_additive.plugin.state import AdditiveState, arguments, observables
from sf_additive.plugin.state.amplitudes import ket_projector, target_circuit
from sf_additive.plugin.state.arguments import ByMode, Keyed, Mode, ModeNames, Modes
from sf_additive.plugin.state.observables import matrix_operator
from sf_additive.plugin.training.linear import Linear
from sf_additive.plugin.translation.call import photon_count
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.gradient import Detection, Quantity, Target, Variance
from sf_additive.queries.limits import check_table


@dataclasses.dataclass(frozen=True)
class _Ask:
    """A call of a method of the state, which pickles. `entry` picks from a mean and a variance."""

    method: str
    given: tuple[object, ...]
    keywords: Mapping[str, object] = dataclasses.field(default_factory=dict)
    entry: int | None = None

    def __call__(self, state: AdditiveState, **options: object) -> Any:
        result = getattr(state, self.method)(*self.given, **self.keywords, **options)
        if result is None:
            raise UnsupportedError("ket needs a pure state. Ask for dm instead.")
        return result if self.entry is None else result[self.entry]


class Tracer:
    """It has the queries of `AdditiveState` with their arguments. Options are not among them."""

    def __init__(self, registers: Sequence[int], cutoff: int, hbar: float) -> None:
        self.num_modes, self.cutoff_dim, self.hbar = len(registers), cutoff, hbar
        self._names = ModeNames({i: i for i in range(len(registers))}, registers)

    def __getattr__(self, name: str) -> Any:
        if hasattr(AdditiveState, name) and not name.startswith("_"):
            raise UnsupportedError(
                f"{name} cannot be differentiated. Ask for an expectation, a probability or an "
                "amplitude."
            )
        raise AttributeError(f"The state has no query {name!r}.")

    # Photon counts

    def fock_prob(self, n: ByMode[int], cutoff: int | None = None) -> Linear:
        return self._probability("fock_prob", self._names.mapping(n, "n", photon_count))

    def marginal_prob(self, counts: ByMode[int]) -> Linear:
        by_mode = self._names.mapping(counts, "counts", photon_count)
        return self._probability("marginal_prob", by_mode)

    def all_fock_probs(self, cutoff: int | None = None) -> Linear:
        return self.marginal_probs(range(self.num_modes), cutoff)

    def marginal_probs(self, modes: Modes, cutoff: int | None = None) -> Linear:
        chosen, size = self._names.several(modes), self._size(cutoff)
        mean = Detection([(1, dict.fromkeys(chosen, FockOperator.counts(size)))])
        return _noted(_Ask("marginal_probs", (chosen, size)), mean, (size,) * len(chosen))

    def click_prob(self, clicks: ByMode[bool]) -> Linear:
        by_mode = self._names.mapping(clicks, "clicks", arguments.click)
        dark = {mode: NO_CLICK for mode, click in by_mode.items() if not click}
        mean = Detection([(1, dark)], clicks=[mode for mode in by_mode if mode not in dark])
        return _noted(_Ask("click_prob", (by_mode,)), mean)

    def grouped_probs(self, weights: ByMode[int], max_total: int) -> Linear:
        by_mode = self._names.mapping(weights, "weights", arguments.integer)
        size = whole_number(max_total, "max_total") + 1
        mean = Detection([(1, {})], [PhotonTotal(by_mode, size)])
        return _noted(_Ask("grouped_probs", (by_mode, size - 1)), mean, (size,))

    def binned_probs(self, bins: Iterable[Modes], cutoff: int | None = None) -> Linear:
        chosen, size = [self._names.several(modes, "bins") for modes in bins], self._size(cutoff)
        mean = Detection(
            [(1, {})], [PhotonTotal(dict.fromkeys(modes, 1), size) for modes in chosen]
        )
        return _noted(_Ask("binned_probs", (chosen, size)), mean, (size,) * len(chosen))

    # Means and variances

    def expectation(self, observable: Observable | Keyed[ArrayLike]) -> Linear:
        if isinstance(observable, Mapping):
            matrices = self._names.mapping(observable, "observable", square_matrix)
            observable = algebra.product({m: matrix_operator(a) for m, a in matrices.items()})
        if not isinstance(observable, Observable):
            raise TypeError(
                "observable must be {mode: matrix} or be built from sf_additive.observables, not "
                f"{observable!r}."
            )
        # Polynomials have routes of their own.
        terms = algebra.terms_of(observable, self.hbar)
        parts = [
            [term for term in terms if is_polynomial(term[1]) == kind] for kind in (True, False)
        ]
        if parts[1] and any(factors for _, factors in parts[0]):
            first, second = (self.expectation(algebra.sum_of(part)) for part in parts)
            return first + second
        is_complex = not algebra.is_self_adjoint(observable, self.hbar)
        return _noted(_Ask("expectation", (observable,)), self._mean(observable), (), is_complex)

    def parity_expectation(self, modes: Modes) -> Linear:
        chosen = self._names.several(modes)
        mean = Detection([(1, dict.fromkeys(chosen, PARITY))])
        return _noted(_Ask("parity_expectation", (chosen,)), mean)

    def phase_expectation(self, phases: ByMode[float]) -> Linear:
        by_mode = self._names.mapping(phases, "phases", real_number)
        mean = Detection(
            [(1, {m: Ladder(phi=cmath.exp(1j * phase)) for m, phase in by_mode.items()})]
        )
        return _noted(_Ask("phase_expectation", (by_mode,)), mean, (), True)

    def diagonal_expectation(self, modes: Modes, values: ArrayLike) -> Linear:
        chosen, diagonal = self._names.several(modes), finite_array(values, "values", 1, real=True)
        operator = FockOperator(diagonal.size, True, (), diagonal[None] + 0j)
        mean = Detection([(1, dict.fromkeys(chosen, operator))])
        return _noted(_Ask("diagonal_expectation", (chosen, diagonal)), mean)

    def mean_photon(self, mode: Mode, cutoff: int | None = None) -> tuple[Linear, Linear]:
        return self.number_expectation([mode])

    def number_expectation(self, modes: Modes) -> tuple[Linear, Linear]:
        chosen = self._names.several(modes)
        numbers = algebra.product(dict.fromkeys(chosen, Ladder(1, 1)))
        return self.expectation(numbers), self._variance(numbers, "number_expectation", chosen)

    def quad_expectation(self, mode: Mode, phi: float = 0) -> tuple[Linear, Linear]:
        at, angle = self._names.one(mode), real_number(phi, "phi")
        turned = math.cos(angle) * observables.x(at) + math.sin(angle) * observables.p(at)
        return self.expectation(turned), self._variance(turned, "quad_expectation", at, angle)

    def poly_quad_expectation(
        self, A: ArrayLike | None, d: ArrayLike | None = None, k: float = 0, phi: float = 0
    ) -> tuple[Linear, Linear]:
        matrix = None if A is None else square_matrix(A, "A", real=True)
        vector = None if d is None else finite_array(d, "d", 1, real=True)
        linear, quadratic = (0.0 if a is None else np.abs(a).sum() for a in (vector, matrix))
        worth = math.sqrt(2 * self.hbar)  # A quadrature, in ladder operators.
        sizes = {0: abs(real_number(k, "k")), 1: worth * linear, 2: worth**2 * quadratic}
        ask = _Ask("poly_quad_expectation", (matrix, vector, k, phi), entry=0)
        form = _quadratic(
            self.num_modes, matrix, vector, float(k), real_number(phi, "phi"), self.hbar
        )
        mean = Linear.of(Quantity(ask.method, (), False, ask, form, sizes))
        return mean, _variance(dataclasses.replace(ask, entry=1), sizes)

    # The state itself

    def amplitude(self, target: Iterable[Any]) -> Linear:
        entries, counts = self._names.each(target, "target"), None
        if all(isinstance(entry, int | np.integer) for entry in entries):
            counts = self._names.mapping(entries, "target", photon_count)
        meaning = Target(target_circuit(entries), counts)
        return _noted(_Ask("amplitude", (entries,)), meaning, (), True)

    def overlap(self, other: AdditiveState) -> Linear:
        if not isinstance(other, AdditiveState):
            raise TypeError("other must be a fixed state of the 'additive' backend.")
        output, modes = other._output, tuple(range(self.num_modes))
        is_plain = output.modes == modes and output.is_pure and output.circuit.modes == len(modes)
        meaning = Target(output.circuit) if is_plain and output.circuit.is_linear else None
        return _noted(_Ask("overlap", (other,)), meaning, (), True)

    def ket(self, cutoff: int | None = None) -> Linear:
        size = self._size(cutoff)
        return _noted(_Ask("ket", (), {"cutoff": size}), None, (size,) * self.num_modes, True)

    def dm(self, cutoff: int | None = None) -> Linear:
        return self.reduced_dm(range(self.num_modes), cutoff)

    def reduced_dm(self, modes: Modes, cutoff: int | None = None) -> Linear:
        chosen, size = self._names.several(modes), self._size(cutoff)
        ask = _Ask("reduced_dm", (chosen,), {"cutoff": size})
        mean = Detection([(1, dict.fromkeys(chosen, FockOperator.elements(size)))])
        return _noted(ask, mean, (size, size) * len(chosen), True)

    def fidelity(self, other_state: ArrayLike, mode: Modes) -> Linear:
        if isinstance(other_state, Sequence) and len(other_state) == 2 and np.ndim(other_state[1]):
            raise UnsupportedError("Only the fidelity with a ket is an expectation value.")
        ket = finite_array(other_state, "other_state", 1)
        modes = self._names.several(mode, "mode")
        return _noted(_Ask("fidelity", (ket, modes)), Detection([(1, ket_projector(ket, modes))]))

    def fidelity_vacuum(self) -> Linear:
        return self.fock_prob([0] * self.num_modes)

    def fidelity_coherent(self, alpha_list: ArrayLike) -> Linear:
        return _noted(_Ask("fidelity_coherent", (finite_array(alpha_list, "alpha_list"),)), None)

    def wigner(self, mode: Mode, xvec: ArrayLike, pvec: ArrayLike) -> Linear:
        x, p = (np.atleast_1d(finite_array(v, "A grid", real=True)) for v in (xvec, pvec))
        ask = _Ask("wigner", (self._names.one(mode), x, p))
        return _noted(ask, None, (p.size, x.size), norm=1 / (math.pi * self.hbar))

    def trace(self) -> Linear:
        return Linear.coerced(1.0)

    def _size(self, cutoff: int | None) -> int:
        return self.cutoff_dim if cutoff is None else whole_number(cutoff, "cutoff", 1)

    def _probability(self, method: str, counts: dict[int, int]) -> Linear:
        mean = Detection([(1, {mode: count_projector(n) for mode, n in counts.items()})])
        return _noted(_Ask(method, (counts,)), mean)

    def _mean(self, observable: Observable) -> Detection:
        terms = algebra.terms_of(observable, self.hbar)
        return Detection([(c, self._names.keyed(factors, "observable")) for c, factors in terms])

    def _variance(self, observable: Observable, method: str, *given: object) -> Linear:
        mean, meaning = self._mean(observable), None
        if 2 * max(sizes := _sizes(mean.terms)) <= MOST_LADDERS:
            parts = (mean, self._mean(observable * observable))
            meaning = Variance(*(Quantity(method, (), False, None, part) for part in parts))
        return _variance(_Ask(method, given, entry=1), sizes, meaning)


def trace(query: Callable[[Any], object], tracer: Tracer) -> Linear:
    """What `query` asks."""
    if not callable(query):
        raise TypeError(f"query must be a function of the state, not {query!r}.")
    try:
        asked = Linear.coerced(query(tracer))
    except TypeError as error:
        if "unexpected keyword argument" in str(error) and str(error).startswith("Tracer."):
            message = str(error).removeprefix("Tracer.")
            raise TypeError(f"{message}. Give options to differentiate itself.") from None
        raise
    if not asked.weights:
        raise ValueError("query must return something that it asks of the state it is given.")
    return asked


def _noted(
    ask: _Ask,
    meaning: Detection | Target | None,
    shape: tuple[int, ...] = (),
    is_complex: bool = False,
    norm: float = 1.0,
) -> Linear:
    check_table(shape)
    sizes = _sizes(meaning.terms) if isinstance(meaning, Detection) else {0: norm}
    return Linear.of(Quantity(ask.method, shape, is_complex, ask, meaning, sizes))


def _sizes(terms: Sequence[Term]) -> dict[int, float]:
    sizes: dict[int, float] = {}
    for coefficient, factors in terms:
        degree = degree_of(factors)
        sizes[degree] = sizes.get(degree, 0.0) + abs(coefficient) * operator_norm(factors)
    return sizes


def _variance(ask: _Ask, sizes: Mapping[int, float], meaning: Variance | None = None) -> Linear:
    """The fifth derivative of ⟨O⟩² has 2⁵ terms, beside the one of ⟨O²⟩."""
    squared: dict[int, float] = {}
    for (i, a), (j, b) in itertools.product(sizes.items(), repeat=2):
        squared[i + j] = squared.get(i + j, 0.0) + 33 * a * b
    return Linear.of(Quantity(f"the variance of {ask.method}", (), False, ask, meaning, squared))


def _quadratic(
    modes: int,
    matrix: np.ndarray | None,
    vector: np.ndarray | None,
    k: float,
    phi: float,
    hbar: float,
) -> Detection | None:
    """rᵀAr + d·r + k in normal order. None for bad input, which the state then refuses."""
    matrix = np.zeros((2 * modes,) * 2) if matrix is None else matrix
    vector = np.zeros(2 * modes) if vector is None else vector
    if not (len(matrix) == len(vector) == 2 * modes and np.allclose(matrix, matrix.T)):
        return None
    turn = cmath.exp(-1j * phi) * np.array([1, -1j])
    ladders = math.sqrt(hbar / 2) * np.kron(np.column_stack([turn, turn.conj()]), np.eye(modes))
    quadratic, linear = ladders.T @ (matrix + matrix.T) @ ladders, vector @ ladders
    quadratic[np.diag_indices(2 * modes)] /= 2
    terms: list[Term] = [(k + hbar / 2 * matrix.trace(), {})]
    for weights in (linear, np.triu(quadratic)):
        for letters in np.argwhere(weights).tolist():
            own = {
                i % modes: Ladder(letters.count(i % modes + modes), letters.count(i % modes))
                for i in letters
            }
            terms.append((weights[tuple(letters)], own))
    return Detection(terms)
