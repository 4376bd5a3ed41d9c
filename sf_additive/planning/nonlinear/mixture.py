"""The mixture over photon counts that were not drawn, each with the gates that depend on it.

A measured mode meets no other gate, so its projector can wait until the end. A mean is then a sum
over the outcomes of ⟨projector ⊗ observable⟩, each in a circuit that depends on nothing.
"""

import abc
import dataclasses
import functools
import math

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.plans import Plan, Share, split
from additive_core.plans.plan import check_error
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import Explanation
from sf_additive.model.noise import faults
from sf_additive.model.operators.factors import degree_of, operator_norm
from sf_additive.planning.nonlinear import outcomes
from sf_additive.planning.nonlinear.outcomes import Branch, Found, Planner
from sf_additive.queries import program
from sf_additive.queries.light import Light

RARE_OUTCOMES = "the moments behind rare outcomes"
# The share of epsilon for the outcomes that are left out.
_DROPPED_SHARE = 0.2
# While they are exact, this many outcomes are summed even if epsilon needs fewer.
_CHEAP_OUTCOMES = 64
# A moment sees rare outcomes, so they are left out only below this share of epsilon.
_RARE = 1e-4
_LEAST = 1e-9
# A quote counts the outcomes that hold all but this chance.
_QUOTED_LOSS = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class _OverOutcomes(Plan):
    """Gates that depend on a few counts, at the cost of one query for each likely outcome."""

    query: program.ProgramQuery
    plan_of: Planner

    def __str__(self) -> str:
        if self._quoted is None:
            return "A sum over outcomes. First the chances of those that gates depend on:"
        return (
            f"A sum over {len(self._quoted.branches)} outcome(s), which share epsilon. The first:"
        )

    def shares(self, options: Options) -> list[Share]:
        if (found := self._quoted) is None:
            first = self.plan_of(outcomes.first_table(self._past))
            return [Share(first, options, options.epsilon * _DROPPED_SHARE / 8)]
        epsilon = options.epsilon * (1 - _DROPPED_SHARE) / found.needed(_QUOTED_LOSS)
        return [Share(self.plan_in(found.branches[0]), options, epsilon)]

    def seconds(self, options: Options) -> float:
        count = 1 if self._quoted is None else min(len(self._quoted.branches), _CHEAP_OUTCOMES)
        return count * super().seconds(options)

    def explain(self, options: Options) -> Explanation:
        table = super().explain(options)
        return dataclasses.replace(table, seconds=self.seconds(options)) if table.chosen else table

    @abc.abstractmethod
    def plan_in(self, branch: Branch) -> Plan:
        """The part of one branch."""

    @functools.cached_property
    def _past(self) -> Light:
        light = self.query.light
        return dataclasses.replace(light, circuit=light.circuit.past_of(self.query.seen))

    @functools.cached_property
    def _quoted(self) -> Found | None:
        return outcomes.quick_branches(self._past, _QUOTED_LOSS, self.plan_of)


class OutcomeSum(_OverOutcomes):
    """A mean with no herald."""

    query: program.Mean

    def plan_in(self, branch: Branch) -> Plan:
        return self.plan_of(branch.joint(self.query))

    def run(self, options: Options) -> Estimate:
        query, (search, root) = self.query, split(options, 2)
        size = math.fsum(abs(weight) * operator_norm(factors) for weight, factors in query.terms)
        is_moment = any(degree_of(factors) for _, factors in query.terms)
        allowed = min(options.epsilon * (_RARE if is_moment else _DROPPED_SHARE) / (size or 1), 0.5)
        allowed = max(allowed, _LEAST) if is_moment else allowed
        found = outcomes.all_branches(self._past.circuit, self._gain) if is_moment else None
        found = found or outcomes.likely_branches(self._past, allowed, self.plan_of, search)
        parts = self._parts(found, found.needed(allowed), root)
        dropped = found.dropped(len(parts))
        error = ErrorBound(dropped_terms=size * dropped)
        if is_moment and not found.is_complete:
            pairs = zip(parts, found.branches, strict=False)
            means = [float(np.abs(part).max()) / max(b.chance, allowed) for part, b in pairs]
            guess = 10 * dropped * max(size, *means)
            error = ErrorBound(dropped_terms=guess, unproven=frozenset([RARE_OUTCOMES]))
        total = sum(float(np.abs(part).max()) for part in parts)
        error += ErrorBound.sum(map(bound_of, parts))
        error += ErrorBound(round_off=len(parts) * UNIT_ROUNDOFF * total)
        check_error(error, options)
        return derived(sum(map(np.asarray, parts)), error, *parts, *found.sources)

    def _parts(self, found: Found, needed: int, options: Options) -> list[Estimate]:
        """The branches that are needed, and then more for as long as all are quickly exact."""
        parts: list[Estimate] = []
        for index, branch in enumerate(found.branches):
            is_spare = index >= needed
            if is_spare and (index >= _CHEAP_OUTCOMES or any(part.samples for part in parts)):
                break
            unspent = options.epsilon * (1 - _DROPPED_SHARE) - math.fsum(p.error for p in parts)
            left = len(found.branches) - index if is_spare else needed + 1 - index
            own = options.part(index, delta=options.delta / needed)
            if is_spare:
                own = dataclasses.replace(own, method="exact", max_terms=outcomes.QUICK_TERMS)
            try:
                parts.append(Share(self.plan_in(branch), own, unspent / left).run())
            except (BudgetExceededError, UnsupportedError):
                if is_spare:
                    break
                raise
        return parts

    @property
    def _gain(self) -> float:
        """The most counts that one photon of the circuit stands for."""
        if (noise := self.query.light.noise) is None:
            return 1.0
        return math.inf if noise.dark.any() else 1 + ("g2" in faults(noise.noise))


class MixedPurification(_OverOutcomes):
    """The heralded states side by side, each times the root of its chance."""

    def plan_in(self, branch: Branch) -> Plan:
        heralded = Light(branch.circuit, self.query.light.modes, branch.outcomes)
        return self.plan_of(dataclasses.replace(self.query, light=heralded))

    def run(self, options: Options) -> Estimate:
        (search, root), allowed = split(options, 2), min(_DROPPED_SHARE * options.epsilon, 0.5)
        found = outcomes.likely_branches(self._past, allowed, self.plan_of, search)
        count = found.needed(allowed / 16)
        # The chances are known from below, so what they miss is what was dropped.
        error, parts = ErrorBound(dropped_terms=found.dropped(count)), []
        for branch, own in zip(found.branches, split(root, count), strict=False):
            epsilon = min(options.epsilon * (1 - _DROPPED_SHARE) / (count * branch.chance), 0.25)
            parts.append(Share(self.plan_in(branch), own, epsilon).run())
            error += branch.chance * bound_of(parts[-1])
        shape = np.max([np.shape(part)[:-1] for part in parts], axis=0)
        columns = [
            np.pad(psi, [*((0, n) for n in shape - psi.shape[:-1]), (0, 0)]) * branch.chance**0.5
            for psi, branch in zip(map(np.asarray, parts), found.branches, strict=False)
        ]
        return derived(np.concatenate(columns, axis=-1), error, *parts, *found.sources)
