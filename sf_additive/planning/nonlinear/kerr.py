"""The plan of a query that no linear model answers: the routes that take a circuit whole.

Those for Kerr gates give amplitudes and means with no herald. So a probability may be the square of
an amplitude, and a value behind heralds a ratio.
"""

import dataclasses
import math
from collections.abc import Collection

from additive_core import costs, plans
from additive_core.options import Options
from additive_core.plans import Plan
from additive_core.routes import Declined
from sf_additive.methods.kerr.pruning import model_without_kerr, of_amplitude
from sf_additive.model.circuit import Circuit
from sf_additive.planning import amplitudes
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.terms import Planner, with_doubts
from sf_additive.queries.light import Light
from sf_additive.queries.program import Amplitude, Mean, ProgramQuery


def of_any_circuit(query: ProgramQuery, plan_of: Planner) -> Plan:
    """Where the Kerr routes cannot serve it, it is one leaf."""
    if isinstance(query, Amplitude) and _has_kerr_plan(query.light, query.bra):
        plan = with_doubts(_amplitude(query, plan_of), query.bra)
        return with_doubts(plan, query.light)
    if isinstance(query, Mean) and _has_kerr_plan(query.light.of(query.seen)):
        return with_doubts(_mean(query, plan_of), query.light, query.seen)
    return plans.Leaf(CHOOSER, query)


@dataclasses.dataclass(frozen=True, eq=False)
class _WholeOrRatio(plans.Delegating):
    """The state vector takes heralds as they come, so it goes first unless it is slower."""

    whole: plans.Leaf
    ratio: Plan
    role = "A value behind heralds"

    def delegate(self, options: Options) -> Plan:
        if options.method == "sample" or (
            (seconds := self.whole.exact_seconds(options)) > costs.QUICK_SECONDS
            and (math.isinf(seconds) or self.ratio.seconds_or_inf(options) < seconds)
        ):
            return plans.FirstOf([self.ratio, self.whole])
        return plans.FirstOf([self.whole, self.ratio])


def _has_kerr_plan(*lights: Light) -> bool:
    return any(light.past_of(light.modes).has_kerr_gates for light in lights) and not any(
        light.heralds_of(light.modes).quadratures or light.is_adaptive(light.modes)
        for light in lights
    )


def _mean(query: Mean, plan_of: Planner) -> Plan:
    joint = query.joint()
    plan: Plan = plans.Leaf(CHOOSER, joint)
    light, counts = joint.light, joint.counts if query.is_probability else {}
    if counts and counts.keys() == set(light.modes) and light.has_ket:
        bra = _beside(Light(Circuit(0, ()), ()), [counts[mode] for mode in light.modes])
        if (impurity := _impurity(root := Amplitude(light, bra))) is not None:
            plan = amplitudes.SquareOrMean(plans.Leaf(CHOOSER, root), plan, len(counts), impurity)
    if not query.light.heralds_of(query.seen).modes:
        return plan
    ratio = plans.Ratio(plan, plans.Chance(plan_of(Mean.of_heralds(query.light, query.seen))))
    return _WholeOrRatio(plans.Leaf(CHOOSER, query), ratio)


def _amplitude(query: Amplitude, plan_of: Planner) -> Plan:
    ket, bra, whole = query.light, query.bra, plans.Leaf(CHOOSER, query)
    counts, of_bra = (light.heralds_of(light.modes).known_counts for light in (ket, bra))
    if of_bra and not counts:
        return amplitudes.conjugate(_amplitude(Amplitude(bra, ket), plan_of))
    joint = Amplitude(ket.before_counting(counts), _beside(bra, counts.values()))
    if of_bra or not counts or (impurity := _impurity(joint)) is None:
        return whole
    chance = plans.Chance(plan_of(Mean.of_heralds(ket, ket.modes)))
    ratio = plans.Ratio(plans.Leaf(CHOOSER, joint), chance, 0.5, impurity=impurity)
    return _WholeOrRatio(whole, ratio)


def _beside(light: Light, counts: Collection[int]) -> Light:
    """The light, and then Fock states on new modes."""
    new = dict(enumerate(counts, light.circuit.modes))
    circuit = light.circuit.then(amplitudes.fock_states(new), len(new))
    return dataclasses.replace(light, circuit=circuit, modes=(*light.modes, *new))


def _impurity(query: Amplitude) -> float | None:
    """That of the ket without its Kerr gates; None if even that is not linear."""
    if math.isfinite(query.light.circuit.most_photons):
        return 0.0  # Fock states have none.
    try:
        return amplitudes.impurity_of(model_without_kerr(of_amplitude(query)[0]))
    except Declined:
        return None
