"""The light that a program leaves on its modes. Every query starts here."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from additive_core.error_bound import NO_ERROR
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, as_probability, derived
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.model import Model
from sf_additive.optics.operators.factors import (
    NO_CLICK,
    Factors,
    FockOperator,
    Term,
    count_projector,
)
from sf_additive.optics.reduced import Reduced
from sf_additive.optics.states import gaussian
from sf_additive.planning.heralds import Heralds, click_terms, conditional, lower_bound
from sf_additive.planning.pure import Pure
from sf_additive.planning.routes import Plan
from sf_additive.planning.sums import Sum
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries import truncation
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.limits import (
    check_table,
)


@dataclasses.dataclass(frozen=True)
class Output:
    """The state of `modes` after `circuit`, given the `heralds`. Other modes are traced out.

    Attributes:
        unknown: Modes whose measurement has changed their relatives in a way that is not modelled.
    """

    circuit: Circuit
    modes: tuple[int, ...]
    heralds: Heralds = dataclasses.field(default_factory=Heralds)
    unknown: frozenset[int] = frozenset()

    @property
    def model(self) -> Model:
        return self.circuit.model

    def of(self, modes: Iterable[int]) -> "Output":
        """The state of some of the modes."""
        modes = tuple(modes)
        return self if modes == self.modes else dataclasses.replace(self, modes=modes)

    def heralds_of(self, modes: Iterable[int]) -> Heralds:
        """The heralds that bear on these modes."""
        if not (self.unknown or self.heralds.modes):
            return self.heralds
        relatives = self.circuit.relatives(modes)
        if relatives & self.unknown:
            raise UnsupportedError(
                "These modes are entangled with one that MeasureHomodyne or MeasureHeterodyne has "
                "measured. On non-Gaussian light those measurements give samples, but no state "
                "afterwards. Use the 'fock' backend if the program is small."
            )
        return self.heralds.within(relatives)

    def plain(self, modes: Sequence[int]) -> Reduced | None:
        """The modes' state, if no herald or last gate stands between them and the channel."""
        model = self.model
        if self.heralds_of(modes).modes or any(
            w in model.last_gates or w in model.counted_only for w in modes
        ):
            return None
        return model.reduced(modes)

    def is_gaussian(self, modes: Iterable[int]) -> bool:
        reduced = self.plain(list(modes))
        return reduced is not None and not reduced.inputs.states

    def independent_parts(
        self, is_exact: Callable[[Sequence[int]], bool], options: Options
    ) -> list[tuple["Output", Options]]:
        """The modes by island. Those that pass `is_exact` take no share of epsilon and delta."""
        islands: dict[int, list[int]] = {}
        for mode in self.modes:
            islands.setdefault(self.model.islands[mode], []).append(mode)
        shares = max(sum(not is_exact(modes) for modes in islands.values()), 1)
        own = options.part(0, epsilon=options.epsilon / shares, delta=options.delta / shares)
        return [(self.of(modes), own.part(i)) for i, modes in enumerate(islands.values())]

    def expect(
        self,
        terms: Sequence[Term],
        options: Options,
        is_complex: bool,
        photon_totals: Sequence[PhotonTotal] = (),
    ) -> Estimate:
        """Σ c ⟨⊗ factors⟩, with one more axis for each photon total."""
        seen = {mode for _, factors in terms for mode in factors}
        seen.update(mode for total in photon_totals for mode in total.weights)
        terms = self.heralds_of(seen).joined(self.model, terms)
        return self._given(seen, Sum.of(self.model, terms, is_complex, photon_totals), options)

    def probability(self, counts: Mapping[int, int], options: Options) -> Estimate:
        """The chance of these photon counts."""
        factors = {mode: count_projector(n) for mode, n in counts.items()}
        plan = self._counting(factors, [counts.get(mode, 0) for mode in self.modes], False)
        return as_probability(self._given(counts, plan, options))

    def probabilities(self, sizes: Mapping[int, int], options: Options) -> Estimate:
        """The table of the counts below `sizes`, with one axis for each mode in their order."""
        return as_probability(self._given(sizes, self.table(sizes), options))

    def table(self, sizes: Mapping[int, int]) -> Plan:
        """The plan of `probabilities`, before it is divided by the chance of the heralds."""
        check_table(sizes.values())
        factors = {mode: FockOperator.counts(size) for mode, size in sizes.items()}
        return self._counting(factors, list(sizes.values()), True)

    def click_probability(self, clicks: Mapping[int, bool], options: Options) -> Estimate:
        return as_probability(self.expect(click_terms(self.model, clicks), options, False))

    def density_matrix(self, sizes: Mapping[int, int], options: Options) -> Estimate:
        """ρ below `sizes`, with a row axis and then a column axis for each mode."""
        check_table([*sizes.values(), *sizes.values()])
        factors = {mode: FockOperator.elements(size) for mode, size in sizes.items()}
        return self.expect([(1, factors)], options, True)

    def coherent_fidelity(self, alphas: Sequence[complex], options: Options) -> Estimate:
        """⟨α|ρ|α⟩ over all modes."""
        shifts = {mode: -alpha for mode, alpha in zip(self.modes, alphas, strict=True) if alpha}
        if not shifts:
            return self.probability(dict.fromkeys(self.modes, 0), options)
        for mode in shifts.keys() & self.model.counted_only.keys():
            raise truncation.counting_only(self.model.counted_only[mode])
        model, heralds = self.model.displaced(shifts), self.heralds_of(self.modes)
        terms = heralds.joined(model, [(1, dict.fromkeys(self.modes, NO_CLICK))])
        return as_probability(self._given(self.modes, Sum.of(model, terms, False), options))

    def herald_floor(self, modes: Iterable[int], options: Options) -> Estimate:
        """A lower bound on the chance of these modes' heralds, as an estimate without error."""
        heralds = self.heralds_of(modes)
        chance = lower_bound(heralds.chance(self.model), options)
        return derived(float(chance) - chance.error, NO_ERROR, chance)

    def cutoff(self, mode: int, chance: float) -> float:
        """A count that the mode reaches with at most this `chance`, heralds aside.

        It is infinite behind gates that have no such bound.
        """
        model = self.model.for_counting
        return math.inf if mode in model.last_gates else model.reduced([mode]).cutoff(chance)

    @functools.cached_property
    def pure(self) -> Pure | None:
        """The same state as a pure one, where that can be told from the program."""
        relatives = self.circuit.relatives(self.modes)
        if relatives & self.unknown:
            return None
        heralds = self.heralds.within(relatives)
        counts = {**heralds.counts, **{w: 0 for w, click in heralds.clicks.items() if not click}}
        order = [*self.modes, *counts]
        numbered = {len(self.modes) + i: n for i, n in enumerate(counts.values())}
        if (
            len(order) == len(relatives)
            and (circuit := self.circuit.restricted(order)).model.is_pure
        ):
            return Pure(circuit, numbered)
        reduced = dataclasses.replace(self, heralds=Heralds()).plain(order)
        if reduced is None or reduced.inputs.states or any(heralds.clicks.values()):
            return None
        if not gaussian.is_pure(reduced.covariance, reduced.rounding):
            return None
        modes = tuple(range(len(order)))
        steps = gaussian.preparation(
            modes, reduced.mean, reduced.covariance, reduced.rounding, pure_within=reduced.rounding
        )
        return Pure(Circuit(len(order), steps), numbered)

    def _counting(self, factors: Factors, pattern: Sequence[int], is_table: bool) -> Plan:
        @functools.cache
        def direct() -> Sum:
            terms = self.heralds_of(factors).joined(self.model, [(1, factors)])
            return Sum.of(self.model, terms, False)

        whole = tuple(factors) == self.modes if is_table else len(factors) == len(self.modes)
        if whole and self.pure is not None:
            return self.pure.probabilities(pattern, is_table, direct)
        return direct()

    def _given(self, modes: Collection[int], plan: Plan, options: Options) -> Estimate:
        """A value on `modes`, over the chance of their heralds."""
        if (heralds := self.heralds_of(modes)).modes:
            result = conditional(plan, heralds.chance(self.model), options)
        else:
            result = plan.run(options)
        return with_doubts(result, self.circuit, modes)
