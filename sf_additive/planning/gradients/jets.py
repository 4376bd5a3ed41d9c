"""The plan of a query's jet: its own plan, with a `Gradient` wherever that reads the circuit."""

import contextlib
import dataclasses

import numpy as np

from additive_core import plans
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.plans import Plan
from additive_core.results import Estimate
from sf_additive.model.circuit import Circuit
from sf_additive.model.network.network import ParameterPoint
from sf_additive.model.operators.one_mode import degree_of, is_polynomial
from sf_additive.planning import planner, states
from sf_additive.planning.routes import CHOOSER
from sf_additive.queries import program
from sf_additive.queries.gradient import MOST_LADDERS, BoundLight, Discrepancy, Gradient

# The square of an observable with more terms is not written out.
_MOST_SQUARED_TERMS = 64
# A chance below this many times its error is tried again, for up to so many terms.
_RESOLUTION, _QUICK_TERMS = 1e3, 2 * 10**9
# The plans of these queries depend on the values of the arguments, so they are asked whole.
_WHOLE = program.PureQuery | program.WignerFunction | Discrepancy


@dataclasses.dataclass(frozen=True)
class Jets:
    """The queries of one call, at a `point`. They share the light of each circuit.

    Attributes:
        samples: As for a `Gradient`.
        wants_samples: Whether the method is "sample". A quotient that cannot afford them is exact.
    """

    point: ParameterPoint
    samples: int | None
    wants_samples: bool
    _lights: dict[object, tuple[Circuit, BoundLight]] = dataclasses.field(default_factory=dict)

    def plan(self, query: program.ProgramQuery) -> Plan:
        """Of a `MeanAndVariance` it takes the variance."""
        light = query.light
        if unseen := {*light.heralds.modes} - {*light.heralds_of(query.seen).modes}:
            # No quotient would show that these outcomes cannot occur.
            planner.check_outcomes(light.at(self.point.arguments).of(sorted(unseen)))
        if not isinstance(query, program.MeanAndVariance):
            return planner.plan_of(query).derivative(self._rule)
        degrees = [degree_of(factors) for _, factors in query.moment(1).terms]
        if len(degrees) > _MOST_SQUARED_TERMS or 2 * max(degrees, default=0) > MOST_LADDERS:
            return self._leaf(query)
        moments = (planner.plan_of(query.moment(order)) for order in (1, 2))
        return plans.Variance(*moments).derivative(self._rule)

    def _rule(self, node: Plan) -> Plan | None:
        if isinstance(node, plans.Ratio | plans.Variance):
            # A fixed number of samples promises an unbiased estimate, which these would not give.
            own = self._curved(node, 0 if self.samples else self.samples)
            may_yield = self.samples is None and self.wants_samples
            return plans.FirstOf([own, self._curved(node, 0)], yields=True) if may_yield else own
        if isinstance(node, plans.Chance):
            return _Resolved(node.chain_rule(self._rule))
        if isinstance(node, planner.QueryPlan) and isinstance(node.query, _WHOLE):
            whole = self._leaf(node.query)
            means = states.as_parities(node.query, planner.plan_of)
            return whole if means is None else plans.FirstOf([means.derivative(self._rule), whole])
        if not isinstance(node, planner.JointMean):
            return None
        # Polynomials have routes of their own.
        mean = node.query
        polynomial = [term for term in mean.terms if is_polynomial(term[1])]
        others = [term for term in mean.terms if not is_polynomial(term[1])]
        if not (others and any(factors for _, factors in polynomial)):
            return self._leaf(mean)
        parts = (dataclasses.replace(mean, terms=terms) for terms in (polynomial, others))
        return plans.Sum([(1, self._leaf(p)) for p in parts], mean.is_complex, is_jet=True)

    def _curved(self, node: plans.Ratio | plans.Variance, samples: int | None) -> Plan:
        own = dataclasses.replace(self, samples=samples)
        if isinstance(node, plans.Variance):
            return node.chain_rule(own._rule)
        # Without parameters a jet is the value alone, and has the error of that.
        return node.chain_rule(own._rule, dataclasses.replace(own, point=self.point.held())._rule)

    def _leaf(self, query: program.ProgramQuery) -> Plan:
        key = id(query.light.circuit), self.point.parameters
        if key not in self._lights:  # The circuit is kept, so that no other takes its id.
            self._lights[key] = query.light.circuit, BoundLight(query.light.detected, self.point)
        return plans.Leaf(CHOOSER, Gradient(query, self._lights[key][1], _value_of, self.samples))


@dataclasses.dataclass(frozen=True, eq=False)
class _Resolved(plans.Delegating):
    """The jet of a chance. Where rounding swamps that, a quick route that does better stands in."""

    jet: Plan

    def delegate(self, options: Options) -> Plan:
        return self.jet

    def run(self, options: Options) -> Estimate:
        found = self.jet.run(options)
        if not found.samples and np.asarray(found)[0] < _RESOLUTION * found.error:
            finer = Options(found.error / _RESOLUTION, method="exact", max_terms=_QUICK_TERMS)
            with contextlib.suppress(BudgetExceededError):
                return self.jet.run(finer)
        return found


def _value_of(query: program.ProgramQuery, options: Options) -> Estimate:
    if isinstance(query, program.MeanAndVariance):
        return planner.mean_and_variance(query, options)[1].run()
    return planner.answer(query, options)
