"""Queries of a pure output: amplitudes, the ket, and probabilities as their squares."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import Model
from sf_additive.model.states.fock import Fock
from sf_additive.planning.heralds import chance_of, conditional, lower_bound
from sf_additive.planning.routes import Plan
from sf_additive.planning.squares import AmplitudePlan, NearlyPure, Squared
from sf_additive.planning.sums import Sum
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries import truncation
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.light import Heralds


@dataclasses.dataclass(frozen=True)
class Pure:
    """⟨counts|circuit⟩, normalised. The heralded modes come after the others."""

    circuit: Circuit
    counts: Mapping[int, int]

    @property
    def impurity(self) -> float:
        return impurity_of(self.circuit.model)

    def overlap(self, bra: "Pure", options: Options) -> Estimate:
        """⟨bra|self⟩."""
        if bra.counts and self.counts:
            raise UnsupportedError("An overlap needs one of its two states to have no heralds.")
        if bra.counts:
            value = bra.overlap(self, options)
            return derived(np.conj(value), bound_of(value), value)
        heralded = bra.circuit.then(fock_states(self.counts), len(self.counts))
        ket_model, bra_model = _without_last_gates(self.circuit, heralded)
        value = self._normalised(AmplitudePlan(Overlap(ket_model, bra_model)), options)
        return with_doubts(with_doubts(value, self.circuit), bra.circuit)

    def ket(self, cutoff: int, options: Options) -> Estimate:
        """The Fock amplitudes below `cutoff`."""
        model = self.circuit.model
        for label in model.counted_only.values():
            raise truncation.counting_only(label)
        sizes = [self.counts.get(mode, cutoff - 1) + 1 for mode in range(model.modes)]
        value = self._normalised(AmplitudePlan.of_ket(model, sizes, len(self.counts)), options)
        return with_doubts(value, self.circuit)

    def probabilities(
        self, pattern: Sequence[int], is_table: bool, direct: Callable[[], Sum]
    ) -> Plan:
        """The plan of the chance of `pattern` and the heralds together, or of the table of all
        patterns below it. `direct` gives the same as an expectation value."""
        model, full = self.circuit.model.for_counting, [*pattern, *self.counts.values()]
        if model.last_gates:
            return direct()
        if is_table:
            sizes = [*pattern, *(n + 1 for n in self.counts.values())]
            plan = Squared(AmplitudePlan.of_ket(model, sizes, len(self.counts)), direct, None)
        else:
            bra = Circuit(model.modes, fock_states(dict(enumerate(full)))).model
            plan = Squared(AmplitudePlan(Overlap(model, bra)), direct, model.modes)
        return NearlyPure(plan, impurity) if (impurity := self.impurity) else plan

    def _normalised(self, plan: Plan, options: Options) -> Estimate:
        if not self.counts:
            return plan.run(options)
        chance = chance_of(Heralds(self.counts), self.circuit.model)
        return normalised(plan, chance, self.impurity, options)


def impurity_of(model: Model) -> float:
    """A bound on the weight of the other components, which rounding hid or a mending took."""
    return model.impurity + sum(state.residue for state in model.inputs.states)


def normalised(plan: Plan, chance: Plan, impurity: float, options: Options) -> Estimate:
    """Amplitudes over the root of their heralds' chance."""
    if not impurity:
        return conditional(plan, chance, options, 0.5)
    # The herald may favour the other components by as much as one over its chance.
    root = options.part(0, delta=options.delta / 2)
    floor = lower_bound(chance, root.part(0))
    spent = 2 * impurity / (float(floor) - floor.error)
    with part_of(root.part(1), options.epsilon, spent) as own:
        value = conditional(plan, chance, own, 0.5)
    return derived(value, bound_of(value) + ErrorBound(round_off=spent), value, floor)


def fock_states(counts: Mapping[int, int]) -> list[gates.Gate]:
    """The gates that put these counts on their modes."""
    return [gates.Prepare((mode,), Fock(n)) for mode, n in counts.items() if n]


def _without_last_gates(ket: Circuit, bra: Circuit) -> tuple[Model, Model]:
    """Two models with the same overlap at the end of their channels."""
    for label in (*ket.model.counted_only.values(), *bra.model.counted_only.values()):
        raise truncation.counting_only(label)
    if ket.model.last_gates == bra.model.last_gates:
        return ket.model, bra.model
    for first, second in ((ket, bra), (bra, ket)):
        last = (gate for history in first.model.last_gates.values() for gate in reversed(history))
        moved = second.then(map(gates.inverse, last)).model
        if not moved.last_gates:
            return (first.model, moved) if first is ket else (moved, first.model)
    raise UnsupportedError(
        "The two states end in different non-Gaussian gates after modes have met, so their overlap "
        "has one between two mixing gates."
    )
