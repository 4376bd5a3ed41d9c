"""What linear optics and Kerr circuits both make of an amplitude: its square, and its norm."""

import dataclasses
import math
from collections.abc import Callable, Mapping

from additive_core import plans
from additive_core.options import Options
from additive_core.plans import Plan, seconds_or_inf
from additive_core.results import ErrorBound
from additive_core.routes.chooser import INSTANT_SECONDS, QUICK_SECONDS
from sf_additive.model import gates
from sf_additive.model.linear import Model
from sf_additive.model.states.fock import Fock

# On this few modes, a quick exact expectation value may exist where no exact amplitude does.
_FEW_MODES = 4
# An impurity above this would be most of the error of an exact route.
_FAINT = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class SquareOrMean(plans.Delegating):
    """A probability as the square of an amplitude, or as an expectation where that is cheaper.

    Attributes:
        leaf: The query of the amplitudes.
        direct: The same probability as an expectation value.
        modes: The number of modes; None for a table, whose amplitudes are never sampled.
        impurity: A bound on the weight of the components that the amplitudes leave out.
        finish: Makes the plan of the amplitudes from a leaf with that query.
    """

    leaf: plans.Leaf
    direct: Plan
    modes: int | None
    impurity: float
    finish: Callable[[plans.Leaf], Plan] = lambda leaf: leaf
    role = "A probability"

    def delegate(self, options: Options) -> Plan:
        if not self._is_faint(options):
            return self.direct
        plan: Plan = plans.Lazy(self.role, lambda: self._cheaper(options))
        if options.method == "auto" and (self.modes or 0) > _FEW_MODES:
            plan = plans.Square(self.leaf, self.direct)
        elif options.method != "sample":
            plan = plans.FirstOf([self._exact_square(QUICK_SECONDS), plan])
        if not self.impurity:
            return plan
        role = "The light is pure but for rounding:"
        return plans.Mapped(role, [plan], error=ErrorBound(round_off=self.impurity))

    def chain_rule(self, rule: plans.Rule) -> Plan:
        return self.direct.derivative(rule)

    def _exact_square(self, seconds: float) -> Plan:
        leaf = plans.ExactLeaf(self.leaf.chooser, self.leaf.query, seconds)
        return plans.Square(self.finish(leaf))

    def _cheaper(self, options: Options) -> Plan:
        """The choice where no exact amplitude is quick, for few modes or a table."""
        exactly, amplitude = dataclasses.replace(options, method="exact"), self.finish(self.leaf)
        square = plans.Square(amplitude, self.direct)
        if self.modes is None or options.method == "exact":
            seconds = math.inf if options.method == "sample" else seconds_or_inf(square, exactly)
            if math.isfinite(seconds) and seconds < seconds_or_inf(self.direct, options):
                return plans.FirstOf([self._exact_square(math.inf), self.direct])
            return self.direct
        if options.method == "auto" and seconds_or_inf(self.direct, exactly) <= QUICK_SECONDS:
            return self.direct
        return square

    def _is_faint(self, options: Options) -> bool:
        if self.impurity > options.epsilon / 8:
            return False
        if self.impurity <= _FAINT or options.method == "sample":
            return True
        exactly = dataclasses.replace(options, method="exact")
        return seconds_or_inf(self.direct, exactly) > INSTANT_SECONDS


def conjugate(amplitude: Plan) -> Plan:
    """⟨ket|bra⟩ from ⟨bra|ket⟩."""
    return plans.Mapped("The complex conjugate of:", [amplitude], lambda value: value.conj())


def impurity_of(model: Model) -> float:
    """A bound on the weight of the other components, which rounding hid or a mending took."""
    return model.impurity + sum(state.residue for state in model.inputs.states)


def fock_states(counts: Mapping[int, int]) -> list[gates.Gate]:
    """The gates that put these counts on their modes."""
    return [gates.Prepare((mode,), Fock(n)) for mode, n in counts.items() if n]
