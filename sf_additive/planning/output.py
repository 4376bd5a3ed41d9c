"""The light that a program leaves on its modes. Every query starts here."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, as_probability
from additive_core.routes import Chooser
from sf_additive.methods.fock.routes import Heisenberg, HeraldedStateVector, StateVector
from sf_additive.methods.fock.solver import check_outcomes
from sf_additive.methods.gaussian.normal import NormalDensity
from sf_additive.model.operators.factors import FockOperator, Term
from sf_additive.model.reduced import Reduced
from sf_additive.planning.heralds import chance_of, check_possible
from sf_additive.planning.linear import Linear, LinearOptics
from sf_additive.planning.nonlinear.mixture import OutcomeSum
from sf_additive.planning.nonlinear.near_linear import ExactNearLinear, SampledNearLinear
from sf_additive.queries import program
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Light
from sf_additive.queries.limits import DEFAULT_MAX_TERMS, check_table

# The routes to the queries of a whole program. Linear optics hands its own to `routes.CHOOSER`.
PROGRAM_CHOOSER = Chooser(
    [
        OutcomeSum(lambda query, options: _answer(query, options)),
        HeraldedStateVector(),
        LinearOptics(),
        NormalDensity(),
        Heisenberg(),
        StateVector(),
        ExactNearLinear(),
        SampledNearLinear(),
    ],
    DEFAULT_MAX_TERMS,
)


class Output(Light):
    """Light that answers queries, whatever its circuit."""

    def expect(
        self,
        terms: Sequence[Term],
        options: Options,
        is_complex: bool,
        photon_totals: Sequence[PhotonTotal] = (),
    ) -> Estimate:
        """Σ c ⟨⊗ factors⟩, with one more axis for each photon total."""
        return _answer(program.Mean(self, terms, not is_complex, photon_totals), options)

    def probability(self, counts: Mapping[int, int], options: Options) -> Estimate:
        """The chance of these photon counts."""
        return _chance(program.Counts(self, counts), options)

    def probabilities(self, sizes: Mapping[int, int], options: Options) -> Estimate:
        """The table of the counts below `sizes`, with one axis for each mode in their order."""
        check_table(sizes.values())
        return _chance(program.CountTable(self, sizes), options)

    def click_probability(self, clicks: Mapping[int, bool], options: Options) -> Estimate:
        return _chance(program.Clicks(self, clicks), options)

    def coherent_fidelity(self, alphas: Sequence[complex], options: Options) -> Estimate:
        """⟨α|ρ|α⟩ over all modes."""
        return _chance(program.CoherentFidelity(self, alphas), options)

    def density_matrix(self, sizes: Mapping[int, int], options: Options) -> Estimate:
        """ρ below `sizes`, with a row axis and then a column axis for each mode."""
        check_table([*sizes.values(), *sizes.values()])
        factors = {mode: FockOperator.elements(size) for mode, size in sizes.items()}
        return self.expect([(1, factors)], options, True)

    def quadrature_density(self, angle: float, points: np.ndarray, options: Options) -> Estimate:
        """The density of x cos φ + p sin φ on the one mode, with x = a + a†."""
        return _answer(program.QuadratureDensity(self, angle, points), options)

    def overlap(self, bra: Light, options: Options) -> Estimate:
        """⟨bra|self⟩ of two pure states."""
        return _answer(program.Amplitude(self, bra), options)

    def ket(self, cutoff: int, options: Options) -> Estimate:
        """The Fock amplitudes of a pure state below `cutoff`."""
        check_table([cutoff] * len(self.modes))
        return _answer(program.AmplitudeTable(self, cutoff), options)

    def purification(self, options: Options, fine: float, is_for_samples: bool = False) -> Estimate:
        """Ψ of shape (cutoffs..., rank), whose `error` bounds the trace norm of ΨΨ† − ρ."""
        return _answer(program.Purification(self, fine, is_for_samples), options)

    def linear(self, modes: Collection[int]) -> Linear | None:
        """The same light with a linear model, if all that `modes` can see has one."""
        try:
            return Linear.seen_from(self, modes)
        except UnsupportedError:
            return None

    def plain(self, modes: Sequence[int]) -> Reduced | None:
        """The modes' state, if they leave a Gaussian channel with no herald or gate behind it."""
        return None if (linear := self.linear(modes)) is None else linear.plain(modes)

    def is_gaussian(self, modes: Iterable[int]) -> bool:
        reduced = self.plain(list(modes))
        return reduced is not None and not reduced.inputs.states

    @functools.cached_property
    def is_pure(self) -> bool:
        """Whether the program shows the state to be pure."""
        linear = self.linear(self.modes)
        return self.has_ket if linear is None else linear.pure is not None

    def check_is_state(self) -> None:
        """Raise if only the counts of this light have a meaning."""

    def check_outcomes(self) -> None:
        """Refuse the heralds on these modes if they cannot occur, where that is quick to tell."""
        if (linear := self.linear(self.modes)) is None:
            check_outcomes(self, self.modes)
        else:
            plan_of = functools.partial(chance_of, model=linear.model)
            check_possible(linear.heralds_of(self.modes), plan_of)

    def independent_parts(
        self, is_exact: Callable[[Sequence[int]], bool], options: Options
    ) -> list[tuple["Output", Options]]:
        """The modes by island. Those that pass `is_exact` take no share of epsilon and delta."""
        islands: dict[int, list[int]] = {}
        for mode in self.modes:
            islands.setdefault(self.circuit.islands[mode], []).append(mode)
        shares = max(sum(not is_exact(modes) for modes in islands.values()), 1)
        own = options.part(0, epsilon=options.epsilon / shares, delta=options.delta / shares)
        return [(self.of(modes), own.part(i)) for i, modes in enumerate(islands.values())]


def _answer(query: program.ProgramQuery, options: Options) -> Estimate:
    return PROGRAM_CHOOSER.answer(query, options)


def _chance(query: program.ProgramQuery, options: Options) -> Estimate:
    return as_probability(_answer(query, options))
