"""The counts that real detectors show of the light of real sources."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, as_probability, bound_of, derived
from additive_core.routes import part_of
from sf_additive.model.circuit import Circuit
from sf_additive.model.noise import NO_NOISE, NoiseModel, faults
from sf_additive.model.noisy_light import NoisyLight
from sf_additive.model.operators import dark_counts
from sf_additive.model.operators.factors import (
    FockOperator,
    Term,
    count_projector,
    is_diagonal,
    result_shape,
)
from sf_additive.planning.heralds import check_possible, click_terms, conditional, joined
from sf_additive.planning.nonlinear.mixture import Summed
from sf_additive.planning.output import Output
from sf_additive.planning.routes import Plan
from sf_additive.planning.sums import Sum
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries.expectation import Expectation, PhotonTotal
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.limits import TIGHT, check_table
from sf_additive.queries.program import Mean, ProgramQuery

_UNKNOWN_SECONDS = 0.1


def no_meaning(subject: str = "This query") -> UnsupportedError:
    return UnsupportedError(
        f"{subject} has no meaning under a noise_model, which describes what photon counters and "
        "threshold detectors show. Ask for a function of counts or clicks, such as marginal_probs, "
        "click_prob, binned_probs or mean_photon, or run the program without the noise_model."
    )


class _Withheld(Circuit):
    """The circuit of a `NoisyOutput`. Whatever reads it would ignore the noise, and is refused."""

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return "<withheld>"

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else no_meaning()


@dataclasses.dataclass(frozen=True)
class NoisyOutput(Output):
    """An `Output` that answers for counts and clicks only, since it gives no circuit away."""

    light: NoisyLight = dataclasses.field(kw_only=True)

    @classmethod
    def under(
        cls,
        noise: NoiseModel,
        registers: Mapping[int, int],
        ideal: Output,
        coming: Sequence[int] = (),
    ) -> "NoisyOutput":
        light = NoisyLight.of(ideal.circuit, noise, registers, coming)
        return cls(_Withheld(), ideal.modes, ideal.heralds, light=light)

    @classmethod
    def as_counted(cls, output: Output) -> "NoisyOutput":
        """Any output, as its detectors see it."""
        if isinstance(output, NoisyOutput):
            return output
        return cls.under(NO_NOISE, dict.fromkeys(range(output.circuit.modes), 0), output)

    @property
    def is_pure(self) -> bool:
        return False

    def check_is_state(self) -> NoReturn:
        raise no_meaning()

    def linear(self, modes: Collection[int]) -> None:
        return None

    def relatives(self, modes: Iterable[int]) -> set[int]:
        return self.light.lossy.relatives(modes)

    def independent_parts(
        self, is_exact: Callable[[Sequence[int]], bool], options: Options
    ) -> list[tuple[Output, Options]]:
        parts = self._lossy.independent_parts(is_exact, options)
        return [(self.of(part.modes), own) for part, own in parts]

    def check_outcomes(self) -> None:
        check_possible(self.heralds_of(self.modes), self._chance_of)

    def before_dark_counts(self) -> Output | None:
        """The same modes, if their light is ideal but for loss and no herald bears on them."""
        is_plain = self.is_direct and not self.light.is_imperfect(self.modes)
        return self._lossy if is_plain else None

    @property
    def is_direct(self) -> bool:
        """Whether no other detector bears on the modes, by a herald or by feed-forward."""
        return not (self.heralds_of(self.modes).modes or self._is_adaptive(self.modes))

    def _is_adaptive(self, modes: Collection[int]) -> bool:
        """Whether a gate in their past depends on a count that the noise may change."""
        ideal = self.light.ideal
        return (
            ideal.is_adaptive
            and bool(faults(self.light.noise))
            and ideal.past_of(modes).is_adaptive
        )

    def expect(
        self,
        terms: Sequence[Term],
        options: Options,
        is_complex: bool,
        photon_totals: Sequence[PhotonTotal] = (),
    ) -> Estimate:
        seen = _modes_of(terms, photon_totals)
        return self._given(seen, self.plan(terms, is_complex, photon_totals), options)

    def plan(
        self, terms: Sequence[Term], is_complex: bool, photon_totals: Sequence[PhotonTotal] = ()
    ) -> Plan:
        """The plan of `expect`, before it is divided by the chance of the heralds."""
        heralds = self.heralds_of(_modes_of(terms, photon_totals))
        return self._detected(joined(heralds, None, terms), is_complex, photon_totals)

    def probability(self, counts: Mapping[int, int], options: Options) -> Estimate:
        factors = {mode: count_projector(n) for mode, n in counts.items()}
        return as_probability(self.expect([(1, factors)], options, False))

    def probabilities(self, sizes: Mapping[int, int], options: Options) -> Estimate:
        return as_probability(self._given(sizes, self.table(sizes), options))

    def table(self, sizes: Mapping[int, int]) -> Plan:
        return self.plan([(1, {mode: FockOperator.counts(n) for mode, n in sizes.items()})], False)

    def click_probability(self, clicks: Mapping[int, bool], options: Options) -> Estimate:
        return as_probability(self.expect(click_terms(None, clicks), options, False))

    def coherent_fidelity(self, alphas: Sequence[complex], options: Options) -> NoReturn:
        raise no_meaning()

    def cutoff(self, mode: int, chance: float) -> float:
        if self._is_adaptive([mode]):
            return math.inf
        extra = dark_counts.most_dark_counts(self.light.dark[mode], chance / 2)
        if self.light.is_imperfect([mode]):
            return self.light.photons([mode]).cutoff(0, chance / 2) + extra
        linear = self._lossy.linear([mode])
        return math.inf if linear is None else linear.cutoff(mode, chance / 2) + extra

    @functools.cached_property
    def _lossy(self) -> Output:
        """The light before any count or click, wherever no imperfect photon reaches.

        Quadrature outcomes stay, since no projector among the terms stands for them.
        """
        return Output(self.light.lossy, self.modes, Heralds(quadratures=self.heralds.quadratures))

    def _chance_of(self, heralds: Heralds) -> Plan:
        return self._detected(joined(heralds, None, [(1, {})]), False, ())

    def _given(self, modes: Collection[int], plan: Plan, options: Options) -> Estimate:
        if (heralds := self.heralds_of(modes)).modes:
            result = conditional(plan, self._chance_of(heralds), options)
        else:
            result = plan.run(options)
        return with_doubts(result, self.light.lossy, modes)

    def _detected(
        self, terms: Sequence[Term], is_complex: bool, totals: Sequence[PhotonTotal]
    ) -> Plan:
        """Dark counts go into single operators beforehand, and into tables afterwards."""
        for _, factors in terms:
            if not all(map(is_diagonal, factors.values())):
                raise no_meaning()
            check_table([*result_shape(factors), *(total.size for total in totals)])
        modes = _modes_of(terms, totals)
        if self._is_adaptive(modes):
            query = Mean(Light(self.light.ideal, tuple(modes)), terms, not is_complex, totals)
            gain = math.inf if self.light.dark.any() else 1 + ("g2" in faults(self.light.noise))
            return Summed(query, self._in_branch, gain)
        if not (dark := self.light.dark[modes]).any():
            return self._of_photons(terms, is_complex, totals)
        tables = [mode for mode, f in terms[0][1].items() if result_shape({mode: f})]
        axes = [*({mode: 1} for mode in tables), *(total.weights for total in totals)]
        steps = np.array([[weights.get(mode, 0) for weights in axes] for mode in modes], np.int64)
        terms = dark_counts.before_dark_counts(terms, self.light.dark)
        if not axes:
            return self._of_photons(terms, is_complex, ())
        if steps.min() >= 0:
            return _WithDarkCounts([self._of_photons(terms, is_complex, totals)], steps, dark)
        (total,) = totals  # Only `grouped_probs` takes negative weights.
        reach = dark_counts.most_dark_counts(dark.sum(), TIGHT) * int(np.abs(steps).max())
        check_table([total.size + 2 * reach])
        below = PhotonTotal({mode: -k for mode, k in total.weights.items()}, reach + 1)
        above = PhotonTotal(total.weights, total.size + reach)
        sides = [self._of_photons(terms, is_complex, [side]) for side in (above, below)]
        return _WithDarkCounts(sides, steps, dark)

    def _in_branch(self, query: ProgramQuery, options: Options) -> Estimate:
        """A mean in the circuit that some outcomes select, under the same noise."""
        assert isinstance(query, Mean)
        light = dataclasses.replace(self.light, ideal=query.light.circuit)
        branch = NoisyOutput(_Withheld(), query.light.modes, light=light)
        return branch.expect(query.terms, options, query.is_complex, query.photon_totals)

    def _of_photons(
        self, terms: Sequence[Term], is_complex: bool, totals: Sequence[PhotonTotal]
    ) -> Plan:
        terms = [term for term in terms if term[0]] or terms[:1]
        if not self.light.is_imperfect(modes := _modes_of(terms, totals)):
            return _OfIdealLight(self._lossy, terms, is_complex, totals)
        query_of = functools.partial(Expectation, self.light.photons(modes))
        return Sum(query_of, terms, totals, is_complex, NO_ERROR)


@dataclasses.dataclass(frozen=True)
class _OfIdealLight:
    """A query in which no noise is left but loss, so that any route may take it."""

    output: Output
    terms: Sequence[Term]
    is_complex: bool
    totals: Sequence[PhotonTotal]

    def seconds(self, options: Options) -> float:
        """Outside linear optics, only the run can tell."""
        if (linear := self.output.linear(_modes_of(self.terms, self.totals))) is None:
            return _UNKNOWN_SECONDS
        return Sum.of(linear.model, self.terms, self.is_complex, self.totals).seconds(options)

    def run(self, options: Options) -> Estimate:
        return self.output.expect(self.terms, options, self.is_complex, self.totals)


@dataclasses.dataclass(frozen=True)
class _WithDarkCounts:
    """A table, moved by dark counts. A mean of entries errs no more than one entry does.

    Attributes:
        sides: The table. For a total with negative weights, the totals from 0 up and those from 0
            down, each continued as far as dark counts reach.
    """

    sides: Sequence[Plan]
    steps: np.ndarray
    dark: np.ndarray

    def seconds(self, options: Options) -> float:
        return sum(side.seconds(options) for side in self.sides)

    def run(self, options: Options) -> Estimate:
        reach = dark_counts.most_dark_counts(self.dark.sum(), 1e-300)
        rounding = len(self.dark) * dark_counts.rounding(self.dark.sum(), reach)
        added = ErrorBound(round_off=rounding, truncation=TIGHT * (len(self.sides) - 1))
        with part_of(options, options.epsilon, added.total) as own:
            own = own.part(0, delta=own.delta / len(self.sides))
            parts = [side.run(own.part(index)) for index, side in enumerate(self.sides)]
        table, margin = np.asarray(parts[0]), 0
        if len(parts) > 1:
            negative = np.asarray(parts[1])[:0:-1]
            table, margin = np.concatenate([negative, table]), negative.size
        table = dark_counts.with_dark_counts(table, self.steps, self.dark)
        error = max(map(bound_of, parts), key=lambda bound: bound.total) + added
        return derived(table[margin : len(table) - margin], error, *parts)


def _modes_of(terms: Sequence[Term], totals: Sequence[PhotonTotal]) -> list[int]:
    modes = [mode for _, factors in terms for mode in factors]
    return list(dict.fromkeys([*modes, *(mode for total in totals for mode in total.weights)]))
