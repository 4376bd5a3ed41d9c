"""The plan of a query's jet: its own plan, with a `Gradient` wherever that reads the circuit."""

import dataclasses
import functools

from additive_core import plans
from additive_core.plans import Plan
from sf_additive.model.circuit import Circuit
from sf_additive.model.network.point import ParameterPoint
from sf_additive.model.operators.factors import degree_of, is_polynomial
from sf_additive.planning import planner
from sf_additive.planning.gradients.routes import GRADIENT_CHOOSER
from sf_additive.queries import program
from sf_additive.queries.gradient import MOST_LADDERS, BoundLight, Discrepancy, Gradient

# The square of an observable with more terms is not written out.
_MOST_SQUARED_TERMS = 64
# The plans of these queries depend on the values of the arguments, so they are asked whole.
_WHOLE = program.PureQuery | program.WignerFunction | Discrepancy


@dataclasses.dataclass(frozen=True)
class Jets:
    """The queries of one call, at a `point`. They share the light of each circuit."""

    point: ParameterPoint
    _lights: list[tuple[Circuit, BoundLight]] = dataclasses.field(default_factory=list)

    def plan(self, query: program.ProgramQuery, samples: int | None) -> Plan:
        """Of a `MeanAndVariance` it takes the variance. `samples` is as for a `Gradient`."""
        light = query.light
        if unseen := {*light.heralds.modes} - {*light.heralds_of(query.seen).modes}:
            # No quotient would show that these outcomes cannot occur.
            planner.check_outcomes(light.at(self.point.arguments).of(sorted(unseen)))
        if not isinstance(query, program.MeanAndVariance):
            whole: Plan = planner.plan_of(query)
        elif _is_short(query.moment(1)):
            whole = plans.Variance(*(planner.plan_of(query.moment(order)) for order in (1, 2)))
        else:
            return self._leaf(query, samples)
        return whole.derivative(functools.partial(self._rule, samples))

    def _rule(self, samples: int | None, node: Plan) -> Plan | None:
        if samples and isinstance(node, plans.Ratio | plans.Variance):
            # A fixed number of samples promises an unbiased estimate, which these would not give.
            return node.derivative(functools.partial(self._rule, 0))
        if isinstance(node, planner.QueryPlan) and isinstance(node.query, _WHOLE):
            return self._leaf(node.query, samples)
        if not isinstance(node, planner.JointMean):
            return None
        # Polynomials have routes of their own.
        mean = node.query
        polynomial = [term for term in mean.terms if is_polynomial(term[1])]
        others = [term for term in mean.terms if not is_polynomial(term[1])]
        if not (others and any(factors for _, factors in polynomial)):
            return self._leaf(mean, samples)
        parts = (dataclasses.replace(mean, terms=terms) for terms in (polynomial, others))
        return plans.Sum([(1, self._leaf(p, samples)) for p in parts], mean.is_complex, is_jet=True)

    def _leaf(self, query: program.ProgramQuery, samples: int | None) -> Plan:
        circuit = query.light.circuit
        light = next((light for each, light in self._lights if each is circuit), None)
        if light is None:
            self._lights.append((circuit, light := BoundLight(query.light.detected, self.point)))
        return plans.Leaf(GRADIENT_CHOOSER, Gradient(query, light, samples))


def _is_short(mean: program.Mean) -> bool:
    degrees = [degree_of(factors) for _, factors in mean.terms]
    return len(degrees) <= _MOST_SQUARED_TERMS and 2 * max(degrees, default=0) <= MOST_LADDERS
