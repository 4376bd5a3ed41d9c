"""The expectation of one term: a product of one-mode operators, perhaps beside grouped counts."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from additive_core.results import ErrorBound
from additive_core.routes import Declined
from sf_additive.model import passive
from sf_additive.model.channels.rounding import too_squeezed
from sf_additive.model.linear import Model
from sf_additive.model.operators import one_mode
from sf_additive.model.operators.one_mode import IDENTITY, Factor, Factors, FockOperator, Ladder
from sf_additive.model.photons import Photons
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.tensor import MAX_CUTOFF
from sf_additive.queries import truncation
from sf_additive.queries.amplitudes import fock_counts
from sf_additive.queries.limits import MAX_TABLE_ENTRIES


@dataclasses.dataclass(frozen=True)
class PhotonTotal:
    """The table of P(Σ weights[mode]·n = Ω) for Ω below `size`."""

    weights: Mapping[int, int]
    size: int


@dataclasses.dataclass(frozen=True)
class Counting:
    """The mean of ∏ Φⁿ · ⊗ fₐ(weights[a]·n) over the photon counts n of some modes.

    Attributes:
        phi: Φ for each mode.
        weights: Integers of shape (axes, modes).
        readouts: For each axis, a diagonal operator that holds its functions f.
    """

    phi: np.ndarray
    weights: np.ndarray
    readouts: Sequence[FockOperator]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for readout in self.readouts for n in readout.shape)

    @functools.cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights and Φ of each kind of mode that differs in those, and each mode's kind."""
        keys = np.vstack([self.weights, self.phi.real, self.phi.imag])
        kinds, kind = np.unique(keys, axis=1, return_inverse=True)
        return kinds[:-2].astype(np.int64), kinds[-2] + 1j * kinds[-1], kind.ravel()

    def read(self, table: np.ndarray) -> tuple[np.ndarray, float]:
        """The readouts of a table of the totals that is 0 beyond its edges.

        It also gives what they make of an error of 1 in each entry.
        """
        gain = 1.0
        for readout in self.readouts:
            kept = np.moveaxis(table[: readout.size], 0, -1)
            if readout.matrices is None:
                table = np.zeros((*kept.shape[:-1], readout.size), kept.dtype)
                table[..., : kept.shape[-1]] = kept
            else:
                table = kept @ readout.matrices[:, : kept.shape[-1]].T
                gain *= readout.norm(1)
        return table.reshape(self.shape), gain


@dataclasses.dataclass(frozen=True, eq=False)
class Expectation:
    """⟨⊗ `by_mode`⟩, with the axes of any tables among those, and then one for each total.

    Attributes:
        light: A model, or imperfect photons on at least the modes that are read. With those, all
            factors are diagonal, and a route that asks for `model` or `reduced` is declined.
    """

    light: Model | Photons
    by_mode: Factors
    photon_totals: Sequence[PhotonTotal] = ()
    is_complex: bool = False

    def __str__(self) -> str:
        shown = [f"{_symbol(factor)} on mode {mode}" for mode, factor in self.by_mode.items()]
        shown += [f"a photon total of {len(total.weights)} modes" for total in self.photon_totals]
        more = f" and {len(shown) - 4} more factors" if len(shown) > 4 else ""
        table = f", as a table of shape {self.shape}" if self.shape else ""
        light = "" if self.is_ideal else ", for imperfect photons"
        return f"The expectation of {', '.join(shown[:4])}{more}{table}{light}"

    @functools.cached_property
    def modes(self) -> list[int]:
        counted = (mode for total in self.photon_totals for mode in total.weights)
        return list(dict.fromkeys([*self.by_mode, *counted]))

    @functools.cached_property
    def factors(self) -> list[Factor]:
        """One for each of `modes`."""
        return [self.by_mode.get(mode, IDENTITY) for mode in self.modes]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*one_mode.result_shape(self.by_mode), *(total.size for total in self.photon_totals))

    @property
    def ladders(self) -> list[Ladder]:
        return [factor for factor in self.factors if isinstance(factor, Ladder)]

    @property
    def matrices(self) -> list[FockOperator]:
        return [factor for factor in self.factors if isinstance(factor, FockOperator)]

    def counting_of(self, factors: Sequence[Factor]) -> Counting:
        """The term with these in place of its `factors`. Each is a matrix or a bare Φⁿ."""
        own = {i: factor for i, factor in enumerate(factors) if isinstance(factor, FockOperator)}
        weights = np.zeros((len(own) + len(self.photon_totals), len(factors)), np.int64)
        weights[np.arange(len(own)), list(own)] = 1
        for row, total in zip(weights[len(own) :], self.photon_totals, strict=True):
            row[:] = [total.weights.get(mode, 0) for mode in self.modes]
        tables = (FockOperator.counts(total.size) for total in self.photon_totals)
        phi = np.array([f.phi if isinstance(f, Ladder) else 1 for f in factors], complex)
        return Counting(phi, weights, [*own.values(), *tables])

    @property
    def is_ideal(self) -> bool:
        return isinstance(self.light, Model)

    @property
    def model(self) -> Model:
        if isinstance(self.light, Photons):
            raise Declined("It takes only ideal photons.")
        return self.light

    @functools.cached_property
    def photons(self) -> Photons:
        """The light on `modes`. It declines a model of anything but Fock states and loss."""
        if isinstance(self.light, Photons):
            return self.light.on(self.modes)
        if not self.reduced.is_phase_free:
            raise Declined("It needs Fock states in a passive circuit.")
        inputs, transfer = self.reduced.inputs, self.model.channel.transfer
        counts = fock_counts(inputs)
        assert counts is not None and transfer is not None
        if counts.size * counts.max(initial=0) > MAX_TABLE_ENTRIES // 4:
            raise Declined("There are too many bright sources.")
        return Photons.ideal(transfer[self.modes][:, inputs.order], counts, self.modes)

    @functools.cached_property
    def reduced(self) -> Reduced:
        """The state of `modes`."""
        return self.model.reduced(self.modes)

    @functools.cached_property
    def error(self) -> ErrorBound:
        """That of the model and the operators. A route counts `Photons.rounding` itself."""
        if self.is_ideal:
            return truncation.model_error(self.model, self.reduced, self.by_mode)
        share = sum(f.error / max(f.norm(2), f.error) for f in self.matrices if f.error)
        return ErrorBound(round_off=share * self._largest_on_photons if share else 0.0)

    @property
    def _largest_on_photons(self) -> float:
        """A bound on the modulus of this function of the counts of `photons`."""
        logs = [math.log(max(f.norm(2) + f.error, 1e-300)) for f in self.matrices]
        logs += [f.p * math.log(max(self.photons.max_photons, 1)) for f in self.ladders]
        return math.exp(min(sum(logs), 700))

    @property
    def is_diagonal(self) -> bool:
        return all(factor.is_diagonal for factor in self.factors)

    @property
    def sampling_obstacle(self) -> str:
        """Why the photon counts of this term cannot be sampled; empty if they can."""
        if not self.is_diagonal:
            return "It needs operators that are diagonal in the photon number."
        if any(operator.shape and operator.matrices is not None for operator in self.matrices):
            return "It cannot take a table behind a non-Gaussian gate. Ask for single entries."
        return "" if not self.is_ideal or passive.is_passive(self.model) else passive.REFUSAL

    def check_precision(self) -> None:
        """Decline, for a route that relies on `error`, if that is infinite."""
        if math.isinf(self.error.total):
            raise Declined(str(too_squeezed()))

    def product(self) -> list[Factor]:
        """The `factors`, for a route that relies on `error` and takes no totals."""
        if self.photon_totals:
            raise Declined("It cannot group the counts of several modes.")
        self.check_precision()
        return self.factors

    def check_absolute(self, epsilon: float) -> None:
        """Spare a route with an absolute error the work where only a relative one can do."""
        if not self.reduced.inputs.states and 0 < epsilon < self.error.total:
            raise Declined("Its error is absolute, and the rounding of the light exceeds epsilon.")

    def as_matrices(self, tolerance: float) -> tuple[list[FockOperator], ErrorBound]:
        """The `product` on finitely many levels, and the error of that."""
        factors, error = self.truncated(self.product(), tolerance)
        return [factor for factor in factors if isinstance(factor, FockOperator)], error

    def as_counting(self, tolerance: float) -> tuple[Counting, ErrorBound]:
        """The term as a function of photon counts, and the error of that."""
        if not self.is_diagonal:
            raise Declined("It needs operators that are diagonal in the photon number.")
        self.check_precision()
        factors, error = self.truncated(self.factors, tolerance, True)
        return self.counting_of(factors), error

    def truncated(
        self, factors: Sequence[Factor], tolerance: float, kept_whole: bool = False
    ) -> tuple[list[Factor], ErrorBound]:
        """These of its `factors` with each ladder as a matrix, and the error.

        With P the projector on the levels kept and ‖(1 − P)ψ‖ ≤ t, ⟨O⟩ − ⟨POP⟩ is at most
        t(‖Oψ‖ + ‖O†Pψ‖). Where O is bounded and commutes with P it is at most t²‖O‖. With
        `kept_whole`, a bare Φⁿ stays as it is. It declines a high cutoff.
        """
        levels: Callable[[int, float], float]
        if self.is_ideal:
            degree, reduced = one_mode.degree_of(self.by_mode), self.reduced
            size = max(one_mode.operator_norm(self.by_mode) * reduced.growth(degree), 1e-300)
            chance = (tolerance / (2 * size)) ** 2 if degree else tolerance / size
            levels, photons = lambda row, p: reduced.single(row).cutoff(p), reduced.max_photons
        else:
            chance = tolerance / max(self._largest_on_photons, 1.0)
            levels, photons = self.photons.cutoff, self.photons.max_photons
        out, error = list(factors), 0.0
        for row, factor in enumerate(factors):
            if isinstance(factor, FockOperator) or (kept_whole and not factor.degree):
                continue
            cutoff: float = max(factor.p, factor.q) + 1
            if factor.phi:
                cutoff = max(levels(row, chance / len(factors)), cutoff)
                error = tolerance if cutoff <= photons else error
            most = (16 if factor.is_diagonal else 1) * MAX_CUTOFF
            if cutoff > most or (factor.phi and not chance):
                raise Declined("The light is too bright to hold these operators as Fock matrices.")
            out[row] = factor.truncated(int(cutoff))
        return out, ErrorBound(truncation=error)


def _symbol(factor: Factor) -> str:
    if isinstance(factor, FockOperator):
        if factor.is_count:
            return f"|{factor.size - 1}⟩⟨{factor.size - 1}|"
        if factor.shape:
            return "each count" if factor.is_diagonal else "each matrix element"
        return f"a matrix of {factor.size} levels"
    known: dict[complex, str] = {1: "", 0: "|0⟩⟨0|", -1: "(−1)ⁿ"}
    phase = known.get(factor.phi, f"({factor.phi:.3g})ⁿ")
    return f"{'a†' * factor.p}{phase}{'a' * factor.q}" or "1"
