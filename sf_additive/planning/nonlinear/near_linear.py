"""Light from a circuit with Kerr gates inside: its queries become those of `KERR_CHOOSER`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError, round_up
from additive_core.options import Options
from additive_core.results import Estimate, Value, bound_of, derived
from additive_core.routes import Chooser, Declined, Exact, Randomized, Route, Stage
from additive_core.sampling.bounds import Confidence, catoni_samples
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import Sampler
from sf_additive.methods.kerr.expanding import costliest
from sf_additive.methods.kerr.routes import SampledKerrMean, SampledKerrOverlap
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.kerr import pruning
from sf_additive.model.kerr.expansions import KerrGate
from sf_additive.model.operators.factors import count_projector, is_diagonal
from sf_additive.planning.heralds import conditional
from sf_additive.planning.nonlinear.kerr_terms import ConservedPhotons, SampledTerms, SummedTerms
from sf_additive.planning.pure import fock_states, impurity_of, normalised
from sf_additive.planning.routes import Plan
from sf_additive.planning.squares import AmplitudePlan, NearlyPure, Squared
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries import program
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.queries.near_linear import KerrMean, KerrOverlap

_OVERLAPS, _SQUEEZED, _MEANS = SampledKerrOverlap(), SampledTerms(), SampledKerrMean()
KERR_CHOOSER = Chooser(
    [ConservedPhotons(), SummedTerms(), _OVERLAPS, _SQUEEZED, _MEANS], DEFAULT_MAX_TERMS
)
# A quote behind heralds supposes that they leave this share of epsilon.
_BEHIND_HERALDS = 0.15
_RETRIES = 3


class ExactNearLinear(Route[program.ProgramQuery]):
    """An amplitude or its square, where the terms are few and each has an exact route."""

    name = SummedTerms.name
    serves = program.ProgramQuery
    planning_seconds = 0.03  # It expands every gate before it can quote.

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Exact]:
        recipe = _recipe(query)
        if not isinstance(recipe.lead, KerrOverlap) or recipe.is_heralded:
            raise Declined("It takes amplitudes and the chances of whole patterns, with no herald.")
        own = dataclasses.replace(options, method="exact", dry_run=False)
        choice, impurity = KERR_CHOOSER.choose(recipe.lead, own), recipe.impurity
        if math.isinf(seconds := choice.exact_seconds):
            raise Declined("Its terms are too many, or have no exact route within max_terms.")

        def compute(options: Options) -> tuple[Value, ErrorBound]:
            if (result := choice.exact_within(math.inf)) is None:
                raise Declined("One of its terms has no exact route within max_terms.", True)
            value, error = complex(result), bound_of(with_doubts(result, query.light.circuit))
            if isinstance(query, program.Amplitude):
                return value, bound_of(with_doubts(derived(value, error), query.bra.circuit))
            hidden = ErrorBound(round_off=impurity())
            return abs(value) ** 2, error * (2 * abs(value) + error.total) + hidden

        yield Exact(self.name, seconds, compute)


class SampledNearLinear(Route[program.ProgramQuery]):
    """Any number of modes, at a cost that grows with the one-norms of the gates."""

    name = SampledKerrMean.name
    serves = program.ProgramQuery
    stage = Stage.SAMPLED

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Randomized]:
        recipe = _recipe(query)
        if not options.epsilon:
            raise Declined("It samples, which needs a positive epsilon.")
        # The least that it needs has to fit the budget, and the most is quoted.
        least, most = recipe.epsilons(options.epsilon)
        try:
            sampler = recipe.sampler(dataclasses.replace(options, epsilon=least))
        except Declined as declined:
            if not declined.over_budget:
                raise
            yield recipe.beyond_budget(declined, options)
            return
        plan = SamplePlan(sampler, least, options.delta)
        more = (least / most) ** 2

        def run(options: Options) -> Estimate:
            try:
                value = recipe.run(options) if recipe.run else estimate_mean(sampler, options)
            except BudgetExceededError as error:
                message = f"{error}{costliest(recipe.lead.norms)}"
                raise BudgetExceededError(message, error.cost, error.affordable_epsilon) from None
            if isinstance(query, program.Amplitude):
                value = with_doubts(value, query.bra.circuit)
            return with_doubts(value, query.light.circuit, query.seen)

        yield Randomized(self.name, plan.seconds * more, plan.samples * more, run)


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """The query that costs most, and the way from options to the value asked.

    Attributes:
        run: None if the value is that of `lead` itself.
    """

    lead: KerrOverlap | KerrMean
    run: Callable[[Options], Estimate] | None = None
    is_heralded: bool = False
    is_squared: bool = False

    def impurity(self) -> float:
        return _impurity(self.lead)

    def epsilons(self, epsilon: float) -> tuple[float, float]:
        """The loosest epsilon that `lead` may get, and a fine one."""
        fine = epsilon * (_BEHIND_HERALDS if self.is_heralded else 1.0)
        if self.is_squared:
            return max(math.sqrt(epsilon) / 3, fine / 2), fine / 2
        return epsilon, fine

    def sampler(self, options: Options) -> Sampler:
        if isinstance(self.lead, KerrMean):
            return next(_MEANS.offers(self.lead, options)).sampler
        route = _SQUEEZED if _SQUEEZED.is_needed(self.lead) else _OVERLAPS
        return next(route.offers(self.lead, options)).sampler

    def beyond_budget(self, declined: Declined, options: Options) -> Randomized:
        """With the costliest gates, and an epsilon that still fits once they are expanded anew."""
        reason, factor = declined.reason + costliest(self.lead.norms), math.inf
        if self.lead.norms:
            factor = math.prod(self.lead.norms.values())
        samples = declined.cost or catoni_samples(
            factor, options.epsilon, Confidence(options.delta)
        )
        epsilon, affordable = declined.affordable_epsilon, math.inf
        for _ in range(_RETRIES):
            if epsilon is None:
                break
            try:
                self.sampler(dataclasses.replace(options, epsilon=(epsilon := 1.1 * epsilon)))
            except Declined as again:
                epsilon = again.affordable_epsilon
                continue
            affordable = round_up(epsilon * (1 + epsilon * self.is_squared) / self.epsilons(1.0)[1])
            break
        run = functools.partial(KERR_CHOOSER.answer, self.lead)
        return Randomized(SampledKerrMean.name, math.inf, samples, run, affordable, reason)


@dataclasses.dataclass(frozen=True)
class _Asked:
    """A mean as a plan."""

    query: KerrMean

    def seconds(self, options: Options) -> float:
        return KERR_CHOOSER.choose(self.query, options).seconds

    def run(self, options: Options) -> Estimate:
        return KERR_CHOOSER.answer(self.query, options)


def _recipe(query: program.ProgramQuery) -> _Recipe:
    """Both routes ask for it, so the light keeps that of its latest query."""
    memo = query.light.memo
    if (kept := memo.get("near linear")) is None or kept[0] is not query:
        kept = memo["near linear"] = query, _new_recipe(query)
    recipe: _Recipe = kept[1]
    return recipe


def _new_recipe(query: program.ProgramQuery) -> _Recipe:
    light, lights = query.light, [query.light]
    if isinstance(query, program.Amplitude):
        lights.append(query.bra)
    if not any(isinstance(gate, KerrGate) for each in lights for gate in each.circuit.gates):
        raise Declined("The circuit has no Kerr gate.")
    if (heralds := light.heralds_of(query.seen)).quadratures:
        raise Declined("It takes no state that a quadrature measurement has left.")
    if isinstance(query, program.Amplitude):
        return _of_amplitude(light, query.bra)
    if isinstance(query, program.Clicks):
        mean = _mean(program.Mean(light, [(1, {})], True), heralds | Heralds(clicks=query.clicks))
    elif isinstance(query, program.Mean | program.Probability):
        mean = _mean(query if isinstance(query, program.Mean) else query.as_mean(), heralds)
    else:
        raise Declined("It gives single amplitudes and means, but not a whole ket or state.")
    target = _target(query)
    if target is None or not light.has_ket:
        if not heralds.modes:
            return _Recipe(mean)
        return _Recipe(
            mean, functools.partial(conditional, _Asked(mean), _chance(light, heralds)), True
        )
    overlap = _overlap(light, Circuit(len(light.modes), target))

    def run(options: Options) -> Estimate:
        squared = Squared(_amplitude(overlap), lambda: _Asked(mean), overlap.circuit.modes)
        plan: Plan = NearlyPure(squared, hidden) if (hidden := _impurity(overlap)) else squared
        if heralds.modes:
            return conditional(plan, _chance(light, heralds), options)
        return plan.run(options)

    return _Recipe(overlap, run, bool(heralds.modes), True)


def _of_amplitude(ket: Light, bra: Light) -> _Recipe:
    if not (ket.has_ket and bra.has_ket):
        raise Declined("It has a ket only for pure inputs and unitary gates.")
    if bra.heralds_of(bra.modes).modes:
        if ket.heralds_of(ket.modes).modes:
            raise Declined("It needs one of the two states to have no heralds.")
        swapped = _of_amplitude(bra, ket)

        def conjugate(options: Options) -> Estimate:
            assert swapped.run is not None
            value = swapped.run(options)
            return derived(complex(value).conjugate(), bound_of(value), value)

        return dataclasses.replace(swapped, run=conjugate)
    overlap = _overlap(ket, bra.circuit.restricted(bra.modes))
    if not (heralds := ket.heralds_of(ket.modes)).modes:
        return _Recipe(overlap)
    if heralds.quadratures:
        raise Declined("It takes no state that a quadrature measurement has left.")

    def run(options: Options) -> Estimate:
        return normalised(_amplitude(overlap), _chance(ket, heralds), _impurity(overlap), options)

    return _Recipe(overlap, run, True)


def _target(query: program.ProgramQuery) -> list[gates.Gate] | None:
    """The product state, if the query is the chance of one on all modes."""
    modes = query.light.modes
    if isinstance(query, program.Counts) and len(query.counts) == len(modes):
        return fock_states({i: query.counts[mode] for i, mode in enumerate(modes)})
    if isinstance(query, program.CoherentFidelity):
        return [gates.Displace(i, alpha) for i, alpha in enumerate(query.alphas) if alpha]
    return None


def _overlap(light: Light, bra: Circuit) -> KerrOverlap:
    """⟨bra, the heralds' counts|circuit⟩."""
    counts: Mapping[int, int] = light.heralds_of(light.modes).known_counts
    ket = light.circuit.restricted([*light.modes, *counts])
    if any(isinstance(gate, gates.PrepareGaussian) for gate in (*ket.gates, *bra.gates)):
        raise Declined("It takes no state that a quadrature measurement has left.")
    numbered = dict(enumerate(counts.values(), len(light.modes)))
    ket, bra = pruning.against_a_product(ket, bra.then(fock_states(numbered), len(counts)))
    try:
        _ = bra.model
    except UnsupportedError as error:
        raise Declined(str(error)) from None
    return KerrOverlap(ket, bra)


def _amplitude(overlap: KerrOverlap) -> AmplitudePlan:
    return AmplitudePlan(overlap, chooser=KERR_CHOOSER)


def _mean(query: program.Mean, heralds: Heralds) -> KerrMean:
    """The mean times the projector on the heralds."""
    counts = {mode: count_projector(n) for mode, n in heralds.counts.items()}
    terms = [(weight, {**factors, **counts}) for weight, factors in query.terms] or [(0, {})]
    phased = [mode for _, factors in terms for mode, f in factors.items() if not is_diagonal(f)]
    circuit = pruning.seen_by(query.light.circuit, [*query.seen, *heralds.modes], phased)
    return KerrMean(circuit, terms, query.photon_totals, heralds.clicks, query.is_complex)


def _chance(light: Light, heralds: Heralds) -> _Asked:
    return _Asked(_mean(program.Mean(light, [(1, {})], True), heralds))


def _impurity(query: KerrOverlap | KerrMean) -> float:
    try:
        return impurity_of(query.sites.model)
    except Declined:
        linear = [gate for gate in query.circuit.gates if not isinstance(gate, KerrGate)]
        return impurity_of(Circuit(query.circuit.modes, linear).model)
