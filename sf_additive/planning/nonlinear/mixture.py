"""The mixture over photon counts that were not drawn, each with the gates that depend on it.

A measured mode meets no other gate, so its projector can wait until the end. A mean is then a sum
over the outcomes of ⟨projector ⊗ observable⟩, each in a circuit that depends on nothing.
"""

import abc
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Method, Options
from additive_core.plans import Plan, Share, Sum, run_all, total
from additive_core.plans.plan import check_error, largest_entry
from additive_core.results import ErrorBound, Estimate, bound_of, derived
from additive_core.routes import part_of
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.noise import faults
from sf_additive.model.operators.one_mode import degree_of, operator_norm
from sf_additive.planning.terms import Planner
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.program import Mean, ProgramQuery

MAX_OUTCOMES = 1024
RARE_OUTCOMES = "the moments behind rare outcomes"
_FIRST_LEVELS = 8
# Where the chances have a quick exact route, and are few, all down to this one are listed.
_FAINT, _FEW, _QUICK_TERMS = 1e-11, 128, 10**8
# The share of epsilon for the outcomes that are left out.
_DROPPED_SHARE = 0.2
# Where they are quickly exact, this many outcomes are summed even if epsilon needs fewer.
_CHEAP_OUTCOMES = 64
# A moment sees rare outcomes, so they are left out only below this share of epsilon.
_RARE = 1e-4
_LEAST = 1e-9
# A quote counts the outcomes that hold all but this chance.
_QUOTED_LOSS = 1e-3


@dataclasses.dataclass(frozen=True)
class _Branch:
    """The circuit after some outcomes, which have at least this `chance`."""

    circuit: Circuit
    outcomes: Heralds = dataclasses.field(default_factory=Heralds)
    chance: float = 1.0

    def then(self, outcome: Heralds, chance: float) -> "_Branch":
        """After one more outcome, with the gates that it settles."""
        outcomes, steps = self.outcomes | outcome, list[gates.Gate]()
        seen = {**outcomes.counts, **outcomes.clicks}
        for gate in self.circuit.gates:
            if isinstance(gate, gates.Conditioned):
                controls, targets = gate.modes[: len(gate.clicks)], gate.modes[len(gate.clicks) :]
                if seen.keys() >= set(controls):
                    steps += gate.action(tuple(int(seen[mode]) for mode in controls), targets)
                    continue
            steps.append(gate)
        return _Branch(Circuit(self.circuit.modes, steps), outcomes, chance)

    def before(self, mode: int) -> "_Branch":
        """With only the gates that the detectors so far, and the next one on `mode`, can see."""
        modes, steps = self.circuit.modes, self.circuit.gates
        settled = [*itertools.takewhile(lambda g: not isinstance(g, gates.Conditioned), steps)]
        return _Branch(Circuit(modes, settled).past_of([mode, *self.outcomes.modes]), self.outcomes)

    def joint(self, query: Mean) -> Mean:
        """A mean in this circuit, times the projector on the outcomes."""
        light = dataclasses.replace(query.light, circuit=self.circuit)
        return dataclasses.replace(query, light=light, is_probability=False).times(self.outcomes)


# From a branch, the next detector's mode and whether it clicks, to its outcomes with their chances.
_Outcomes = Callable[[_Branch, int, bool], Mapping[int, float]]


def _detectors(circuit: Circuit) -> dict[int, bool]:
    """The modes that gates depend on, in their order, and whether each has a threshold detector."""
    dependent = [gate for gate in circuit.gates if isinstance(gate, gates.Conditioned)]
    return {mode: click for g in dependent for mode, click in zip(g.modes, g.clicks, strict=False)}


def _branches(circuit: Circuit, outcomes_of: _Outcomes, most: int, least: float) -> list[_Branch]:
    """The likeliest first, found detector by detector. None if their chance is below `least`."""
    branches = [_Branch(circuit)]
    for mode, is_click in _detectors(circuit).items():
        parents, branches = branches, []
        for parent in parents:
            chances = outcomes_of(parent, mode, is_click)
            if len(branches) + len(chances) > most:
                raise _too_many(circuit, most)
            for n, chance in chances.items():
                outcome = Heralds(clicks={mode: bool(n)}) if is_click else Heralds({mode: n})
                branches.append(parent.then(outcome, chance))
        if math.fsum(branch.chance for branch in branches) < least:
            return []
    return sorted(branches, key=lambda branch: -branch.chance)


def _too_many(circuit: Circuit, most: int) -> BudgetExceededError:
    dependent = [gate for gate in circuit.gates if isinstance(gate, gates.Conditioned)]
    dependent.sort(key=lambda gate: -len(gate.clicks))
    named = "; ".join(f"{g.label} on {len(g.clicks)} count(s)" for g in dependent[:4])
    return BudgetExceededError(
        f"Gates depend on more than {most:,} likely outcomes: {named}. Raise epsilon, or leave "
        "average_outcomes off and average over runs.",
        most,
    )


def _dropped(branches: Sequence[_Branch]) -> float:
    """A bound on the chance of all other outcomes."""
    return max(1 - math.fsum(branch.chance for branch in branches), 0.0) + 1e-15


def _fewest(branches: list[_Branch], allowed: float) -> list[_Branch]:
    """Those that leave out at most this chance."""
    starts = (branches[:count] for count in range(1, len(branches)))
    return next((first for first in starts if _dropped(first) <= allowed), branches)


@dataclasses.dataclass(frozen=True, eq=False)
class _OverOutcomes(Plan):
    """Gates that depend on a few counts, at the cost of one query for each likely outcome."""

    query: ProgramQuery
    plan_of: Planner
    role = "A sum over the outcomes that gates depend on, once their chances are known:"

    def shares(self, options: Options) -> list[Share]:
        """The parts where those chances are quickly exact, and else the first of their tables."""
        if branches := self._quick(_QUOTED_LOSS):
            parts = Sum([(1, self.plan_in(branch)) for branch in _fewest(branches, _QUOTED_LOSS)])
            return [Share(parts, options, options.epsilon * (1 - _DROPPED_SHARE))]
        table = Mean.of_table(self.query.light, {next(iter(_detectors(self._past))): _FIRST_LEVELS})
        table = _Branch(self._past).before(table.seen[0]).joint(table)
        return [Share(self.plan_of(table), options, options.epsilon * _DROPPED_SHARE / 8)]

    @abc.abstractmethod
    def plan_in(self, branch: _Branch) -> Plan:
        """The part of one branch."""

    @functools.cached_property
    def _past(self) -> Circuit:
        return self.query.light.circuit.past_of(self.query.seen)

    def _likely(self, allowed: float, options: Options) -> tuple[list[_Branch], list[Estimate]]:
        """Branches that hold all but `allowed` of the chance, and the samples that say so."""
        branches, tables, attempt = self._quick(allowed), list[Estimate](), 0
        method: Method = "exact" if options.method == "exact" else "auto"
        while not branches:
            attempt += 1
            threshold = allowed / 4**attempt
            own = options.part(attempt, delta=options.delta / 2**attempt, method=method)
            with part_of(own, threshold / 2) as own:
                branches, tables = self._search(allowed, threshold, MAX_OUTCOMES, own)
        return branches, [table for table in tables if table.samples]

    def _quick(self, allowed: float) -> list[_Branch]:
        """The same branches if they are few and their chances quickly exact, and else none."""
        epsilon = min(allowed / 4, 1e-6)
        quick = Options(epsilon, method="exact", seed=0, max_terms=_QUICK_TERMS, progress=False)
        with contextlib.suppress(BudgetExceededError, UnsupportedError):
            return self._search(allowed, min(_FAINT, allowed), _FEW, quick)[0]
        return []

    def _search(
        self, allowed: float, threshold: float, most: int, options: Options
    ) -> tuple[list[_Branch], list[Estimate]]:
        """The outcomes down to the chance `threshold`. Only the errors of the last tables count."""
        light, tables, levels = self.query.light, list[Estimate](), dict[int, int]()

        def asked(branch: _Branch, query: Mean) -> Estimate:
            index = len(tables) + 1
            own = options.part(index, delta=options.delta / (index * (index + 1)))
            tables.append(self.plan_of(branch.before(query.seen[0]).joint(query)).run(own))
            return tables[-1]

        def outcomes_of(branch: _Branch, mode: int, is_click: bool) -> dict[int, float]:
            if is_click:
                both = (asked(branch, Mean.of_clicks(light, {mode: lit})) for lit in (False, True))
                chances = np.array([float(chance) - chance.error for chance in both])
            else:
                size, missing = levels.get(mode, _FIRST_LEVELS) // 2, math.inf
                while missing > threshold:
                    if (size := 2 * size) > most:
                        raise _too_many(branch.circuit, most)
                    table = asked(branch, Mean.of_table(light, {mode: size}))
                    chances, levels[mode] = np.asarray(table) - table.error, size
                    missing = branch.chance - chances.sum() - 2 * size * table.error
            return {n: p for n, p in enumerate(chances.tolist()) if p > threshold / 2}

        return _branches(self._past, outcomes_of, most, 1 - allowed + 1e-15), tables


class OutcomeSum(_OverOutcomes):
    """A mean with no herald."""

    query: Mean

    def plan_in(self, branch: _Branch) -> Plan:
        return self.plan_of(branch.joint(self.query))

    def run(self, options: Options) -> Estimate:
        terms, (search, root) = self.query.terms, options.split(2)
        size = math.fsum(abs(weight) * operator_norm(factors) for weight, factors in terms)
        is_moment = any(degree_of(factors) for _, factors in terms)
        if is_moment and (branches := self._all_possible()):
            return total([(1, part) for part in self._parts(branches, options)])
        allowed = min(options.epsilon * (_RARE if is_moment else _DROPPED_SHARE) / (size or 1), 0.5)
        allowed = max(allowed, _LEAST) if is_moment else allowed
        branches, sources = self._likely(allowed, search)
        needed, parts = _fewest(branches, allowed), list[Estimate]()
        if options.method != "sample" and len(needed) < len(cheap := branches[:_CHEAP_OUTCOMES]):
            quick = dataclasses.replace(root, method="exact", max_terms=_QUICK_TERMS)
            with contextlib.suppress(BudgetExceededError, UnsupportedError):
                parts = self._parts(cheap, quick)
        parts = parts or self._parts(needed, root)
        dropped, value = _dropped(branches[: len(parts)]), total([(1, part) for part in parts])
        error = ErrorBound(dropped_terms=size * dropped)
        if is_moment:
            pairs = zip(parts, branches, strict=False)
            means = [largest_entry(part) / max(branch.chance, allowed) for part, branch in pairs]
            guess = 10 * dropped * max(size, *means)
            error = ErrorBound(dropped_terms=guess, unproven=frozenset([RARE_OUTCOMES]))
        check_error(error := error + bound_of(value), options)
        return derived(value, error, value, *sources)

    def _parts(self, branches: Sequence[_Branch], options: Options) -> list[Estimate]:
        epsilon = options.epsilon * (1 - _DROPPED_SHARE) / len(branches)
        pairs = zip(branches, options.split(len(branches)), strict=True)
        return run_all([Share(self.plan_in(branch), own, epsilon) for branch, own in pairs])

    def _all_possible(self) -> list[_Branch]:
        """Every outcome that the photons allow, if they are few, and else none."""
        noise = self.query.light.noise

        def outcomes_of(branch: _Branch, mode: int, is_click: bool) -> dict[int, float]:
            most = branch.before(mode).circuit.most_photons
            if noise is not None:  # A source may emit twice.
                most = math.inf if noise.dark.any() else most * (1 + ("g2" in faults(noise.noise)))
            most = 1 if is_click else most - sum(branch.outcomes.counts.values())
            return dict.fromkeys(range(int(min(most, _FEW)) + 1), 0.0)

        # A parameter may be invalid at an outcome that never occurs.
        with contextlib.suppress(BudgetExceededError, ValueError, ZeroDivisionError):
            return _branches(self._past, outcomes_of, _FEW, 0.0)
        return []


class MixedPurification(_OverOutcomes):
    """The heralded states side by side, each times the root of its chance."""

    def plan_in(self, branch: _Branch) -> Plan:
        heralded = Light(branch.circuit, self.query.light.modes, branch.outcomes)
        return self.plan_of(dataclasses.replace(self.query, light=heralded))

    def run(self, options: Options) -> Estimate:
        (search, root), allowed = options.split(2), min(_DROPPED_SHARE * options.epsilon, 0.5)
        branches, sources = self._likely(allowed, search)
        branches = _fewest(branches, allowed / 16)
        # The chances are known from below, so what they miss is what was dropped.
        error, parts = ErrorBound(dropped_terms=_dropped(branches)), []
        each = options.epsilon * (1 - _DROPPED_SHARE) / len(branches)
        for branch, own in zip(branches, root.split(len(branches)), strict=True):
            parts.append(Share(self.plan_in(branch), own, min(each / branch.chance, 0.25)).run())
            error += branch.chance * bound_of(parts[-1])
        shape = np.max([np.shape(part)[:-1] for part in parts], axis=0)
        columns = [
            np.pad(psi, [*((0, n) for n in shape - psi.shape[:-1]), (0, 0)]) * branch.chance**0.5
            for psi, branch in zip(map(np.asarray, parts), branches, strict=True)
        ]
        return derived(np.concatenate(columns, axis=-1), error, *parts, *sources)
