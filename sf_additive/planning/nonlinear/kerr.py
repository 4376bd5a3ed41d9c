"""The queries of a circuit with Kerr gates inside become a `KerrOverlap` or a `KerrMean`."""

import dataclasses
import math
from collections.abc import Iterator

from additive_core import costs, plans
from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError, restated, round_up
from additive_core.options import Options
from additive_core.results import Estimate, Value, bound_of
from additive_core.routes import Chooser, Declined, Exact, Randomized, Route, Stage
from additive_core.sampling.bounds import Confidence, catoni_samples
from additive_core.sampling.mean import SamplePlan
from additive_core.sampling.samplers import Sampler
from sf_additive.methods.kerr import pruning
from sf_additive.methods.kerr.expanding import costliest
from sf_additive.methods.kerr.expansions import KerrGate
from sf_additive.methods.kerr.queries import KerrMean, KerrOverlap
from sf_additive.methods.kerr.routes import SampledKerrMean, SampledKerrOverlap
from sf_additive.methods.kerr.terms import SampledTerms, SummedTerms
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.factors import is_diagonal
from sf_additive.planning import squares
from sf_additive.queries import program
from sf_additive.queries.light import Light

# A quote behind heralds supposes that they leave this share of epsilon.
_BEHIND_HERALDS = 0.15
_RETRIES = 3


class _OnKerrPlan(Route[program.ProgramQuery]):
    """It offers a whole plan, whose leaves ask `chooser`, to compete with the state vector."""

    serves = program.ProgramQuery

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    def planned(self, query: program.ProgramQuery) -> "_KerrPlan":
        """Both routes ask for it, so the light keeps that of its latest query."""
        return query.light.kept("Kerr plan", query, lambda: _plan(self._chooser, query))


class ExactNearLinear(_OnKerrPlan):
    """An amplitude or its square, where the terms are few and each has an exact route."""

    name = SummedTerms.name
    planning_seconds = costs.seconds(calls=15_000)  # It expands every gate before it can quote.

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Exact]:
        planned = self.planned(query)
        if not isinstance(planned.lead, KerrOverlap) or planned.is_heralded:
            raise Declined("It takes amplitudes and the chances of whole patterns, with no herald.")
        choice = self._chooser.choose(planned.lead, dataclasses.replace(options, method="exact"))
        if math.isinf(seconds := choice.exact_seconds):
            raise Declined("Its terms are too many, or have no exact route within max_terms.")

        def compute(options: Options) -> tuple[Value, ErrorBound]:
            if (result := choice.exact_within(math.inf)) is None:
                raise Declined("One of its terms has no exact route within max_terms.", True)
            value = complex(result)
            error = bound_of(_with_doubts(plans.Known(result), query).run(options))
            if not planned.is_squared:
                return value, error
            hidden = ErrorBound(round_off=_impurity(planned.lead))
            return abs(value) ** 2, error * (2 * abs(value) + error.total) + hidden

        yield Exact(self.name, seconds, compute)


class SampledNearLinear(_OnKerrPlan):
    """Any number of modes, at a cost that grows with the one-norms of the gates."""

    name = SampledKerrMean.name
    stage = Stage.SAMPLED

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Randomized]:
        planned = self.planned(query)
        if not options.epsilon:
            raise Declined("It samples, which needs a positive epsilon.")

        def run(options: Options) -> Estimate:
            own = dataclasses.replace(options, method="sample") if planned.is_plain else options
            try:
                return _with_doubts(planned.plan, query).run(own)
            except BudgetExceededError as error:
                message = f"{error.args[0]}{costliest(planned.lead.norms)}"
                raise restated(error, message, error.affordable_epsilon) from None

        # The least that it needs has to fit the budget, and the most is quoted.
        least, most = planned.epsilons(options.epsilon)
        try:
            sampler = self._sampler(planned.lead, dataclasses.replace(options, epsilon=least))
        except Declined as declined:
            if not declined.over_budget:
                raise
            norms = planned.lead.norms
            reason, factor = declined.reason + costliest(norms), math.prod(norms.values())
            samples = declined.cost or catoni_samples(
                factor if norms else math.inf, options.epsilon, Confidence(options.delta)
            )
            affordable = self._affordable(planned, declined.affordable_epsilon, options)
            yield Randomized(self.name, math.inf, samples, run, affordable, reason)
            return
        plan, more = SamplePlan(sampler, least, options.delta), (least / most) ** 2
        yield Randomized(self.name, plan.seconds * more, plan.samples * more, run)

    def _sampler(self, lead: KerrOverlap | KerrMean, options: Options) -> Sampler:
        if isinstance(lead, KerrMean):
            return next(SampledKerrMean().offers(lead, options)).sampler
        is_squeezed = SampledTerms.is_needed(lead)
        route = SampledTerms(self._chooser) if is_squeezed else SampledKerrOverlap()
        return next(route.offers(lead, options)).sampler

    def _affordable(self, planned: "_KerrPlan", epsilon: float | None, options: Options) -> float:
        """An epsilon that still fits once the gates are expanded anew for it."""
        for _ in range(_RETRIES):
            if epsilon is None:
                break
            epsilon *= 1.1
            try:
                self._sampler(planned.lead, dataclasses.replace(options, epsilon=epsilon))
            except Declined as again:
                epsilon = again.affordable_epsilon
                continue
            return round_up(epsilon * (1 + epsilon * planned.is_squared) / planned.epsilons(1.0)[1])
        return math.inf


@dataclasses.dataclass(frozen=True)
class _KerrPlan:
    """A plan, and the query in it that costs most."""

    plan: plans.Plan
    lead: KerrOverlap | KerrMean
    is_heralded: bool = False
    is_squared: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the value is that of `lead` itself."""
        return not (self.is_heralded or self.is_squared)

    def epsilons(self, epsilon: float) -> tuple[float, float]:
        """The loosest epsilon that `lead` may get, and a fine one."""
        fine = epsilon * (_BEHIND_HERALDS if self.is_heralded else 1.0)
        if self.is_squared:
            return max(math.sqrt(epsilon) / 3, fine / 2), fine / 2
        return epsilon, fine


def _plan(chooser: Chooser, query: program.ProgramQuery) -> _KerrPlan:
    light = query.light
    lights = [light, query.bra] if isinstance(query, program.Amplitude) else [light]
    if not any(isinstance(gate, KerrGate) for each in lights for gate in each.circuit.gates):
        raise Declined("The circuit has no Kerr gate.")
    if any(
        each.heralds_of(query.seen if each is light else each.modes).quadratures for each in lights
    ):
        raise Declined("It takes no state that a quadrature measurement has left.")
    if isinstance(query, program.Amplitude):
        return _of_amplitude(chooser, light, query.bra)
    if not isinstance(query, program.Mean):
        raise Declined("It gives single amplitudes and means, but not a whole ket or state.")
    lead: KerrOverlap | KerrMean = _mean(query.joint())
    plan: plans.Plan = plans.Leaf(chooser, lead)
    is_whole = query.is_probability and query.counts.keys() == set(light.modes)
    if is_squared := bool(query.levels) and is_whole and light.has_ket:
        counts = {index: query.levels[mode] for index, mode in enumerate(light.modes)}
        lead = overlap = _overlap(light, Circuit(len(counts), squares.fock_states(counts)))
        leaf, direct, modes = plans.Leaf(chooser, overlap), plan, overlap.circuit.modes
        plan = plans.Lazy("", lambda: squares.SquareOrMean(leaf, direct, modes, _impurity(overlap)))
    if is_heralded := bool(light.heralds_of(query.seen).modes):
        plan = plans.Ratio(plan, _chance(chooser, light, query.seen))
    return _KerrPlan(plan, lead, is_heralded, is_squared)


def _of_amplitude(chooser: Chooser, ket: Light, bra: Light) -> _KerrPlan:
    if not (ket.has_ket and bra.has_ket):
        raise Declined("It has a ket only for pure inputs and unitary gates.")
    if bra.heralds_of(bra.modes).modes:
        if ket.heralds_of(ket.modes).modes:
            raise Declined("It needs one of the two states to have no heralds.")
        swapped = _of_amplitude(chooser, bra, ket)
        return dataclasses.replace(swapped, plan=squares.conjugate(swapped.plan))
    overlap = _overlap(ket, bra.circuit.restricted(bra.modes))
    leaf = plans.Leaf(chooser, overlap)
    if not ket.heralds_of(ket.modes).modes:
        return _KerrPlan(leaf, overlap)
    chance = _chance(chooser, ket, ket.modes)
    plan = plans.Lazy("", lambda: squares.normalised(leaf, chance, _impurity(overlap)))
    return _KerrPlan(plan, overlap, is_heralded=True)


def _overlap(light: Light, bra: Circuit) -> KerrOverlap:
    """⟨bra, the heralds' counts|circuit⟩."""
    counts = light.heralds_of(light.modes).known_counts
    ket = light.circuit.restricted([*light.modes, *counts])
    if any(isinstance(gate, gates.PrepareGaussian) for gate in (*ket.gates, *bra.gates)):
        raise Declined("It takes no state that a quadrature measurement has left.")
    numbered = dict(enumerate(counts.values(), len(light.modes)))
    ket, bra = pruning.against_a_product(ket, bra.then(squares.fock_states(numbered), len(counts)))
    try:
        _ = bra.model
    except UnsupportedError as error:
        raise Declined(str(error)) from None
    return KerrOverlap(ket, bra)


def _mean(joint: program.Mean) -> KerrMean:
    terms = joint.terms or [(0, {})]
    phased = [mode for _, factors in terms for mode, f in factors.items() if not is_diagonal(f)]
    circuit = pruning.seen_by(joint.light.circuit, joint.seen, phased)
    return KerrMean(circuit, terms, joint.totals, joint.clicks, joint.is_complex)


def _chance(chooser: Chooser, light: Light, modes: tuple[int, ...]) -> plans.Chance:
    return plans.Chance(plans.Leaf(chooser, _mean(program.Mean.of_heralds(light, modes))))


def _with_doubts(plan: plans.Plan, query: program.ProgramQuery) -> plans.Plan:
    if isinstance(query, program.Amplitude):
        plan = squares.with_doubts(plan, query.bra)
    return squares.with_doubts(plan, query.light, query.seen)


def _impurity(query: KerrOverlap | KerrMean) -> float:
    try:
        return squares.impurity_of(query.sites.model)
    except Declined:
        linear = [gate for gate in query.circuit.gates if not isinstance(gate, KerrGate)]
        return squares.impurity_of(Circuit(query.circuit.modes, linear).model)
