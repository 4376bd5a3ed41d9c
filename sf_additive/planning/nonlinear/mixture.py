"""The mixture over photon counts that were not drawn, each with the gates that depend on it.

A measured mode meets no other gate, so its projector can wait until the end. A mean is then a sum
over the outcomes of ⟨projector ⊗ observable⟩, each in a circuit that depends on nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import Nested, Route, Stage, part_of, step
from sf_additive.model.operators.factors import (
    degree_of,
    operator_norm,
)
from sf_additive.planning.heralds import click_terms, conditional, joined
from sf_additive.planning.nonlinear.outcomes import Ask, Branch, all_branches, likely_branches
from sf_additive.queries import program
from sf_additive.queries.light import Heralds

RARE_OUTCOMES = "the moments behind rare outcomes"
# The share of epsilon for the outcomes that are left out.
_DROPPED_SHARE = 0.2
# While they are exact, this many outcomes are summed even if epsilon needs fewer.
_CHEAP_OUTCOMES = 64
# A moment sees rare outcomes, so they are left out only below this share of epsilon.
_RARE = 1e-4
_LEAST = 1e-9


class OutcomeSum(Route[program.ProgramQuery]):
    """Gates that depend on a few counts, at the cost of one query for each likely outcome."""

    name = "sum over outcomes"
    serves = program.ProgramQuery
    stage = Stage.FIRST

    def __init__(self, ask: Ask) -> None:
        self._ask = ask

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Nested]:
        light = query.light
        if light.circuit.is_adaptive and light.past_of(query.seen).is_adaptive:
            yield Nested(self.name, functools.partial(self._answer, query))

    def _answer(self, query: program.ProgramQuery, options: Options) -> Estimate:
        light = query.light
        if (heralds := light.heralds_of(query.seen)).quadratures:
            raise UnsupportedError("It takes no state that a quadrature measurement has left.")
        if isinstance(query, program.Purification) and not heralds.modes:
            return _purification(query, self._ask, options)
        if isinstance(query, program.Clicks):
            query = program.Mean(light, click_terms(None, query.clicks), True)
        elif isinstance(query, program.Probability):
            query = query.as_mean()
        if not isinstance(query, program.Mean):
            raise UnsupportedError("It gives means, and the whole state only without a herald.")
        if not heralds.modes:
            return Summed(query, self._ask).run(options)
        plain = dataclasses.replace(query.light, heralds=Heralds())
        top = dataclasses.replace(query, light=plain, terms=joined(heralds, None, query.terms))
        bottom = program.Mean(plain, joined(heralds, None, [(1, {})]), True)
        return conditional(Summed(top, self._ask), Summed(bottom, self._ask), options)


@dataclasses.dataclass(frozen=True)
class Summed:
    """A mean with no herald.

    Attributes:
        gain: The most counts that one photon of the circuit stands for.
    """

    query: program.Mean
    ask: Ask
    gain: float = 1.0

    def seconds(self, options: Options) -> float:
        return 0.0

    def run(self, options: Options) -> Estimate:
        query, root = self.query, options.part(0, delta=options.delta / 2)
        size = math.fsum(abs(weight) * operator_norm(factors) for weight, factors in query.terms)
        is_moment = any(degree_of(factors) for _, factors in query.terms)
        allowed = min(options.epsilon * (_RARE if is_moment else _DROPPED_SHARE) / (size or 1), 0.5)
        allowed = max(allowed, _LEAST) if is_moment else allowed
        past = query.light.circuit.past_of(query.seen)
        found = all_branches(past, self.gain) if is_moment else None
        found = found or likely_branches(past, allowed, self.ask, root.part(0))
        needed, room = found.needed(allowed), options.epsilon * (1 - _DROPPED_SHARE)
        parts: list[Estimate] = []
        for index, branch in enumerate(found.branches):
            is_spare = index >= needed
            if is_spare and (index >= _CHEAP_OUTCOMES or any(part.samples for part in parts)):
                break
            spent = math.fsum(part.error for part in parts)
            left = needed + 1 - index if index < needed else len(found.branches) - index
            share = root.part(index + 1, delta=root.delta / needed)
            with (
                part_of(share, (room - spent) / left) as own,
                step(f"The likeliest of {needed} outcome(s), which share epsilon:"),
            ):
                if not is_spare:
                    parts.append(self.ask(self._of(branch), own))
                elif (part := _if_quick(self.ask, self._of(branch), own)) is not None:
                    parts.append(part)
                else:
                    break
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
        with part_of(options, options.epsilon, error.total * (1 - 1e-9)):
            return derived(sum(map(np.asarray, parts)), error, *parts, *found.sources)

    def _of(self, branch: Branch) -> program.Mean:
        light, terms = branch.light(self.query.light.modes), branch.times(self.query.terms)
        return dataclasses.replace(self.query, light=light, terms=terms)


def _if_quick(ask: Ask, query: program.Mean, options: Options) -> Estimate | None:
    try:
        return ask(query, dataclasses.replace(options, method="exact", max_terms=10**8))
    except (BudgetExceededError, UnsupportedError):
        return None


def _purification(query: program.Purification, ask: Ask, options: Options) -> Estimate:
    """The heralded states side by side, each times the root of its chance."""
    light, root = query.light, options.part(0, delta=options.delta / 2)
    allowed = min(_DROPPED_SHARE * options.epsilon, 0.5)
    found = likely_branches(light.past_of(light.modes), allowed, ask, root.part(0))
    count = found.needed(allowed / 16)
    # The chances are known from below, so what they miss is what was dropped.
    error, parts = ErrorBound(dropped_terms=found.dropped(count)), []
    for index, branch in enumerate(found.branches[:count]):
        heralded = dataclasses.replace(branch.light(light.modes), heralds=branch.outcomes)
        epsilon = min(options.epsilon * (1 - _DROPPED_SHARE) / (count * branch.chance), 0.25)
        with part_of(root.part(index + 1, delta=root.delta / count), epsilon) as own:
            parts.append(ask(dataclasses.replace(query, light=heralded), own))
        error += branch.chance * bound_of(parts[-1])
    shape = np.max([np.shape(part)[:-1] for part in parts], axis=0)
    columns = [
        np.pad(psi, [*((0, n) for n in shape - psi.shape[:-1]), (0, 0)]) * branch.chance**0.5
        for psi, branch in zip(map(np.asarray, parts), found.branches, strict=False)
    ]
    return derived(np.concatenate(columns, axis=-1), error, *parts, *found.sources)
