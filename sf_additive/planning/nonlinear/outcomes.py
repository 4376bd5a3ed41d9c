"""The likely outcomes of the counts that gates depend on, with a bound on all the others."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Plan
from additive_core.results import Estimate
from additive_core.routes import part_of
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.queries import program
from sf_additive.queries.light import Heralds, Light

Planner = Callable[[program.ProgramQuery], Plan]

MAX_OUTCOMES = 1024
_FIRST_LEVELS = 8
# Where the chances have a quick exact route, and are few, all down to this one are listed.
_FAINT = 1e-11
_FEW = 128
QUICK_TERMS = 10**8


@dataclasses.dataclass(frozen=True)
class Branch:
    """The circuit after some outcomes, which have at least this `chance`."""

    circuit: Circuit
    outcomes: Heralds = dataclasses.field(default_factory=Heralds)
    chance: float = 1.0

    @property
    def settled(self) -> Circuit:
        """The gates before the first that still waits for an outcome."""
        steps = itertools.takewhile(
            lambda g: not isinstance(g, gates.Conditioned), self.circuit.gates
        )
        return Circuit(self.circuit.modes, list(steps))

    def joint(self, query: program.Mean) -> program.Mean:
        """A mean in this circuit, times the projector on the outcomes."""
        light = dataclasses.replace(query.light, circuit=self.circuit)
        return dataclasses.replace(query, light=light, is_probability=False).times(self.outcomes)

    def resolved(self) -> tuple["Branch", tuple[int, bool] | None]:
        """With the gates that its outcomes settle, and the next detector that a gate waits for."""
        seen, steps = {**self.outcomes.counts, **self.outcomes.clicks}, list[gates.Gate]()
        waiting = None
        for gate in self.circuit.gates:
            if waiting is None and isinstance(gate, gates.Conditioned):
                detectors = zip(gate.modes, gate.clicks, strict=False)
                waiting = next((each for each in detectors if each[0] not in seen), None)
                if waiting is None:
                    controls, targets = np.split(gate.modes, [len(gate.clicks)])
                    values = tuple(int(seen[mode]) for mode in controls)
                    steps += gate.action(values, tuple(targets.tolist()))
                    continue
            steps.append(gate)
        return dataclasses.replace(self, circuit=Circuit(self.circuit.modes, steps)), waiting


@dataclasses.dataclass(frozen=True)
class Found:
    """Branches with no dependent gate left, the likeliest first.

    Attributes:
        sources: The sampled estimates that their chances rest on.
        is_complete: Whether no other outcome is possible at all.
    """

    branches: Sequence[Branch]
    sources: Sequence[Estimate] = ()
    is_complete: bool = False

    def dropped(self, count: int) -> float:
        """A bound on the chance of all but the first `count`."""
        if self.is_complete and count == len(self.branches):
            return 0.0
        return max(1 - math.fsum(branch.chance for branch in self.branches[:count]), 0.0) + 1e-15

    def needed(self, allowed: float) -> int:
        """The fewest branches that leave out at most this chance; all, if they are complete."""
        counts = () if self.is_complete else range(1, len(self.branches))
        return next((n for n in counts if self.dropped(n) <= allowed), len(self.branches))


def quick_branches(light: Light, allowed: float, plan_of: Planner) -> Found | None:
    """Branches that hold all but `allowed` of the chance, if they are few and quickly exact."""
    quick = Options(method="exact", seed=0, max_terms=QUICK_TERMS, progress=False)
    search = _Search(light, plan_of, quick, min(_FAINT, allowed), min(allowed / 4, 1e-6), _FEW)
    try:
        return search.run(allowed)
    except (BudgetExceededError, UnsupportedError):
        return None


def first_table(light: Light) -> program.Mean:
    """The table with which a search for branches starts."""
    branch, waiting = Branch(light.circuit).resolved()
    assert waiting is not None
    before = dataclasses.replace(light, circuit=branch.settled)
    return program.Mean.of_table(before, {waiting[0]: 1 if waiting[1] else _FIRST_LEVELS})


def likely_branches(light: Light, allowed: float, plan_of: Planner, options: Options) -> Found:
    """Branches that hold all but `allowed` of the chance."""
    if (found := quick_branches(light, allowed, plan_of)) is not None:
        return found
    method = "exact" if options.method == "exact" else "auto"
    attempt = 0
    while True:
        attempt += 1
        threshold = allowed / 4**attempt
        own = options.part(attempt, delta=options.delta / 2**attempt, method=method)
        with part_of(own, threshold / 2) as own:
            found = _Search(light, plan_of, own, threshold, own.epsilon, MAX_OUTCOMES).run(allowed)
        if found is not None:
            return found


@dataclasses.dataclass
class _Search:
    """Detector by detector, in the order of the gates. Only the leaves' errors count."""

    light: Light
    plan_of: Planner
    options: Options
    threshold: float
    epsilon: float
    most: int
    levels: dict[int, int] = dataclasses.field(default_factory=dict)
    tables: list[Estimate] = dataclasses.field(default_factory=list)

    def run(self, allowed: float) -> Found | None:
        """None as soon as more than the chance `allowed` has been left out."""
        circuit = self.light.circuit
        pending, leaves = collections.deque([Branch(circuit)]), list[Branch]()
        while pending:
            branch, waiting = pending.popleft().resolved()
            if waiting is None:
                leaves.append(branch)
                continue
            pending += self._children(branch, *waiting)
            if len(pending) + len(leaves) > self.most:
                raise self._too_many(circuit)
            if math.fsum(each.chance for each in (*pending, *leaves)) < 1 - allowed + 1e-15:
                return None
        leaves.sort(key=lambda branch: -branch.chance)
        return Found(leaves, [table for table in self.tables if table.samples])

    def _children(self, branch: Branch, mode: int, is_click: bool) -> Iterator[Branch]:
        if is_click:
            dark, lit = (
                self._chance(branch, program.Mean.of_clicks(self.light, {mode: click}))
                for click in (False, True)
            )
            chances, error = np.array([float(dark), float(lit)]), max(dark.error, lit.error)
        else:
            size, missing = self.levels.get(mode, _FIRST_LEVELS) // 2, math.inf
            while missing > self.threshold:
                if (size := 2 * size) > self.most:
                    raise self._too_many(branch.circuit)
                table = self._chance(branch, program.Mean.of_table(self.light, {mode: size}))
                chances, error = np.asarray(table), table.error
                missing = branch.chance - float(chances.sum()) - size * error
            self.levels[mode] = size
        for n in np.flatnonzero(chances - error > self.threshold / 2).tolist():
            yield Branch(
                branch.circuit, branch.outcomes | _seen(mode, is_click, n), chances[n] - error
            )

    def _chance(self, branch: Branch, query: program.Mean) -> Estimate:
        index = len(self.tables) + 1
        delta = self.options.delta / (index * (index + 1))
        own = self.options.part(index, epsilon=self.epsilon, delta=delta)
        past = branch.settled.past_of([*query.seen, *branch.outcomes.modes])
        self.tables.append(self.plan_of(Branch(past, branch.outcomes).joint(query)).run(own))
        return self.tables[-1]

    def _too_many(self, circuit: Circuit) -> BudgetExceededError:
        dependent = [gate for gate in circuit.gates if isinstance(gate, gates.Conditioned)]
        dependent.sort(key=lambda gate: -len(gate.clicks))
        named = "; ".join(f"{g.label} on {len(g.clicks)} count(s)" for g in dependent[:4])
        return BudgetExceededError(
            f"Gates depend on more than {self.most:,} likely outcomes: {named}. Raise epsilon, or "
            "leave average_outcomes off and average over runs.",
            self.most,
        )


def all_branches(circuit: Circuit, gain: float) -> Found | None:
    """Every outcome that the photons allow, if they are few. Each may cause `gain` counts."""
    pending, leaves = [Branch(circuit)], list[Branch]()
    while pending:
        try:
            branch, waiting = pending.pop().resolved()
        except (ValueError, ZeroDivisionError):
            return None  # A parameter is invalid at an outcome that may never occur.
        if waiting is None:
            leaves.append(branch)
            continue
        mode, is_click = waiting
        counted = [mode, *branch.outcomes.counts]
        photons = branch.settled.past_of(counted).most_photons
        most = gain * photons if math.isfinite(gain) else math.inf
        most = 1 if is_click else most - sum(branch.outcomes.counts.values())
        if len(pending) + len(leaves) + most >= _FEW:
            return None
        for n in range(int(most) + 1):
            pending.append(Branch(branch.circuit, branch.outcomes | _seen(mode, is_click, n), 0.0))
    return Found(leaves, is_complete=True)


def _seen(mode: int, is_click: bool, outcome: int) -> Heralds:
    return Heralds(clicks={mode: bool(outcome)}) if is_click else Heralds({mode: outcome})
