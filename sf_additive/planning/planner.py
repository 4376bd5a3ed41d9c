"""The plan of each query of the state. The modules beside it plan one kind of step each."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

from additive_core import plans
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Chance, Clipped, FirstOf, Lazy, Mapped, Plan, Share
from additive_core.plans.ratio import NEGLIGIBLE_CHANCE
from additive_core.results import Estimate
from additive_core.running.threads import blas_for
from sf_additive.methods.fock import routes as state_vector
from sf_additive.model.operators.one_mode import degree_of
from sf_additive.planning import amplitudes, states, terms
from sf_additive.planning.nonlinear import kerr, mixture
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.terms import with_doubts
from sf_additive.queries import program
from sf_additive.queries.closed_forms import QuadraticForm, QuadraticMoment
from sf_additive.queries.light import Light, impossible_outcome, no_meaning
from sf_additive.queries.program import Mean, ProgramQuery

# A run checks an outcome only where that costs no time worth noting: 10 ms, on a few modes.
_QUICK_TERMS = 10**7
_FEW_HERALDS = 6


def plan_of(query: ProgramQuery) -> "QueryPlan":
    """The plan of a query. Nothing is worked out until it is run, quoted or explained."""
    return QueryPlan(query)


def answer(query: ProgramQuery, options: Options) -> Estimate:
    """The value of a query."""
    return plan_of(query).run(options)


class QueryPlan(Lazy):
    """The plan of one query, which a rule for derivatives may answer whole."""

    def __init__(self, query: ProgramQuery) -> None:
        super().__init__(query.subject, functools.partial(_plan, query))
        self.query = query

    def run(self, options: Options) -> Estimate:
        with blas_for(self.query.light.circuit.modes):
            return self.delegate().run(options)

    def chain_rule(self, rule: plans.Rule) -> Plan:
        """A mean is differentiated as the ratio, whichever way its value takes."""
        if isinstance(self.query, Mean) and all(total.weights for total in self.query.totals):
            return _conditional(self.query).derivative(rule)
        return super().chain_rule(rule)


class JointMean(Lazy):
    """The plan of a mean of light that has no heralds: their projectors are part of the `query`."""

    def __init__(self, query: Mean) -> None:
        super().__init__(query.subject, functools.partial(_joint, query))
        self.query = query


def mean_and_variance(query: program.MeanAndVariance, options: Options) -> tuple[Share, Share]:
    """Each within epsilon, and both within delta.

    The mean gets the share of delta that the variance gives it, so that it is worked out once.
    """
    (mean, variance), root = _moments(query), options.part(0, delta=options.delta * 3 / 4)
    mean = Clipped(plans.Sum([(1, mean)], constant=query.constant), query.low, math.inf)
    first, second = root.part(0, delta=root.delta / 3), root.part(1)
    lead = Share(mean, first, options.epsilon, is_first_stage=True)
    return lead, Share(variance, second, options.epsilon)


def _moments(query: program.MeanAndVariance) -> tuple[Plan, Plan]:
    """A quadratic form of one-mode inputs behind a Gaussian channel has a closed form."""
    light, operator = query.light, query.operator
    if isinstance(operator, program.Quadratic) and operator.modes:
        reduced = light.plain(operator.modes)
        if reduced is not None and all(state.modes == 1 for state in reduced.inputs.states):
            form = QuadraticForm(reduced, operator.matrix, operator.vector)
            moments = (plans.Leaf(CHOOSER, QuadraticMoment(form, each)) for each in (False, True))
            mean, variance = (with_doubts(leaf, light, operator.modes) for leaf in moments)
            return mean, variance
    mean = plans.Kept(Lazy("The mean", lambda: plan_of(query.moment(1))))
    square = Lazy("The mean of the square", lambda: plan_of(query.moment(2)))
    return mean, plans.Variance(mean, square)


def herald_chance(light: Light, modes: Sequence[int]) -> Chance:
    """The chance of the counts and clicks that bear on these modes."""
    return Chance(JointMean(Mean.of_heralds(light, modes)))


def independent_parts(
    light: Light, is_exact: Callable[[Sequence[int]], bool], options: Options
) -> list[tuple[Light, Options]]:
    """The modes by island. Those that pass `is_exact` take no share of epsilon and delta."""
    islands = light.islands()
    shares = max(sum(not is_exact(island.modes) for island in islands), 1)
    own = options.part(0, epsilon=options.epsilon / shares, delta=options.delta / shares)
    return [(island, own.part(index)) for index, island in enumerate(islands)]


def check_outcomes(light: Light) -> None:
    """Refuse the heralds on the light's modes if they cannot occur, where that is quick to tell."""
    if light.circuit.free_gates:
        return
    if light.noise is None and light.linear(light.modes) is None:
        state_vector.check_outcomes(light)
    elif len(light.heralds_of(light.modes).modes) <= _FEW_HERALDS:
        quick = Options(NEGLIGIBLE_CHANCE, method="exact", max_terms=_QUICK_TERMS, progress=False)
        with contextlib.suppress(BudgetExceededError, UnsupportedError):
            if float(chance := herald_chance(light, light.modes).plan.run(quick)) <= chance.error:
                raise impossible_outcome()


def _plan(query: ProgramQuery) -> Plan:
    program.check_table(query.shape)
    if isinstance(query, Mean):
        return Clipped(_mean(query)) if query.is_probability else _mean(query)
    if isinstance(query, program.HeraldChance):
        return Chance(plan_of(query.as_mean()))
    if isinstance(query, program.ClickCumulants):
        return terms.click_cumulants(query, plan_of)
    if isinstance(query, program.BinnedClicks):
        return terms.binned_clicks(query, plan_of)
    query.light.check_is_state()
    match query:
        case program.CoherentFidelity():
            # Displaced linear light has a quick expectation, which needs no unitary.
            is_direct = any(query.alphas) and query.light.circuit.is_linear
            vacuum = dataclasses.replace(query.as_mean(), is_probability=not is_direct)
            return Clipped(plan_of(vacuum))
        case program.FidelityWithMoments():
            return states.gaussian_fidelity(query, plan_of)
        case program.WignerFunction():
            return states.wigner_function(query, plan_of)
        case program.QuadratureDensity():
            density = plans.Leaf(CHOOSER, dataclasses.replace(query, unit=1.0))
            return Mapped("In units of ħ:", [density], lambda p: p / query.unit, 1 / query.unit)
        case program.Purification():
            return _purification(query)
        case program.PureQuery():
            return amplitudes.with_phases(query, _amplitudes)
    raise TypeError(f"{query.subject} is not one value.")


def _mean(query: Mean) -> Plan:
    light, seen = query.light, query.seen
    if not all(total.weights for total in query.totals):
        return terms.with_empty_totals(query, plan_of)
    if light.noise is not None:
        return with_doubts(_conditional(query), light, seen)
    is_costly = not query.is_diagonal or any(degree_of(factors) for _, factors in query.terms)
    is_adaptive = light.is_adaptive(seen) and not light.heralds_of(seen).quadratures
    if is_adaptive or light.linear(seen) is not None:
        return _or_any_circuit(query, with_doubts(_conditional(query), light, seen), is_costly)
    return kerr.of_any_circuit(query, plan_of)


def _conditional(query: Mean) -> Plan:
    """A mean as its joint value with the heralds, over their chance."""
    joint, heralds = JointMean(query.joint()), query.light.heralds_of(query.seen)
    if not (heralds.counts or heralds.clicks):
        return joint
    return plans.Ratio(joint, herald_chance(query.light, query.seen))


def _joint(query: Mean) -> Plan:
    """Feed-forward, then the faults of detectors and sources, and at last linear optics."""
    light, seen = query.light, query.seen
    if light.noise and not query.is_diagonal:
        raise no_meaning()
    if light.is_adaptive(seen):
        return mixture.OutcomeSum(query, plan_of)
    if (noise := light.noise) is not None:
        noisy = Lazy(query.subject, lambda: terms.under_noise(query, noise, plan_of))
        return terms.with_whole_clicks(query, noisy) if query.clicks else noisy
    linear = light.as_linear(seen)
    direct = Lazy("The expectation", lambda: terms.behind_last_gates(query, linear.model))
    if (square := amplitudes.as_square(query, linear, direct)) is None:
        return terms.with_whole_clicks(query, direct)
    is_general = query.shape or linear.model.inputs.states
    return square if is_general else terms.Resolved(square, direct)


def _amplitudes(query: program.PureQuery) -> Plan:
    lights = [query.light, query.bra] if isinstance(query, program.Amplitude) else [query.light]
    if any(light.linear(light.modes) is None for light in lights):
        return kerr.of_any_circuit(query, plan_of)
    linear = Lazy(query.subject, lambda: amplitudes.of_linear_light(query, herald_chance))
    return _or_any_circuit(query, linear, False)


def _purification(query: program.Purification) -> Plan:
    light = query.light
    if light.is_adaptive(light.modes) and not light.heralds_of(light.modes).modes:
        return _or_any_circuit(query, mixture.MixedPurification(query, plan_of), False)
    if (linear := light.linear(light.modes)) is None:
        return plans.Leaf(CHOOSER, query)
    own = dataclasses.replace(query, light=linear)
    plan = states.LinearPurification(own, herald_chance(linear, linear.modes), plan_of)
    return _or_any_circuit(query, plan, not query.is_for_samples)


def _or_any_circuit(query: ProgramQuery, plan: Plan, is_costly: bool) -> Plan:
    """`plan`, or else the routes that take any circuit whole, such as the state vector.

    Behind a herald, a linear model's moments and density matrices are costly: they are sums over
    all the levels of all the modes involved. For a few modes the state vector is far quicker,
    unless the light is Gaussian.
    """
    ways, light = [plan, Lazy("", lambda: kerr.of_any_circuit(query, plan_of))], query.light
    is_costly = is_costly and bool(light.heralds_of(query.seen).modes) and light.circuit.is_linear
    if is_costly and terms.gaussian_model(light, query.seen, False) is None:
        ways.insert(0, plans.ExactLeaf(CHOOSER, query))
    lights = [light, query.bra] if isinstance(query, program.Amplitude) else [light]
    return FirstOf(ways, rivals=1 + any(each.circuit.has_kerr_gates for each in lights))
