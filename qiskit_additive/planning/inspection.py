"""What a pub would cost, found without the long run."""

import dataclasses
import math

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.routes import Explanation, Randomized
from additive_core.routes.chooser import Choice
from additive_core.routes.explanation import RouteRow
from additive_core.tables import html_table
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.planning.turns import REDUCED, TURNS, WHOLE, Schedule, Turn
from qiskit_additive.queries import SHORT_SECONDS, Entry, Pub
from qiskit_additive.reduction.register import reduce

NO_ROUTES = Explanation("", ())
# No turn of an inspection is longer, so that it answers within a second.
LONGEST_TURNS = {REDUCED: SHORT_SECONDS, WHOLE: 0.8}


@dataclasses.dataclass(frozen=True)
class Inspection:
    """The plan for a pub's hardest observable at one point of its sweep, scaled to the whole pub.

    Attributes:
        rotations: The non-Clifford rotations in the light cone.
        qubits: The qubits that are left once the Cliffords are gone.
        method: The route.
        samples: The samples planned; 0 on a deterministic route.
        seconds: The rough time on one core, beyond that of the inspection itself for each value.
            NaN where only the run can tell, and infinite where no useful precision is affordable.
        affordable_precision: If the plan is over budget, a useful precision that is not.
            The run would try the exact routes up to `max_terms`, and refuse if they fail.
        explanation: For the costliest part of the observable, each route's cost or its reason to
            decline. It is printed as a table.
        is_final: Whether the run is sure to take that route. Otherwise it first gives longer turns
            to the exact routes whose cost only the run can tell.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_additive import AdditiveEstimator
        >>> (plan,) = AdditiveEstimator().inspect([(QuantumCircuit(1), "Z")])
        >>> plan.rotations, plan.samples, plan.explanation.chosen
        (0, 0, 'propagation')
    """

    rotations: int
    qubits: int
    method: str
    samples: float
    seconds: float
    affordable_precision: float | None
    # Stored pickles may hold none.
    explanation: Explanation = dataclasses.field(default=NO_ROUTES, repr=False)
    is_final: bool = True

    def __str__(self) -> str:
        heading, *table = str(self.explanation).splitlines() if self.explanation.rows else [""]
        is_new = not self._summary.startswith(heading)
        return "\n".join([self._summary, *[heading] * is_new, *table])

    def _repr_html_(self) -> str:
        tables = self.explanation._repr_html_() if self.explanation.rows else ""
        return html_table([], self._summary) + tables

    @property
    def _summary(self) -> str:
        text = f"{self.rotations:,} non-Clifford rotations on {self.qubits:,} qubits: {self.method}"
        if self.samples:
            text += f", {self.samples:.3g} samples"
        if self.seconds > 0 and math.isfinite(self.seconds):
            text += f", roughly {self.seconds:.2g} s of one core"
        if self.affordable_precision is not None:
            text += f". Over budget: precision {self.affordable_precision:g} is affordable"
        elif math.isinf(self.seconds):
            text += ". Over budget at any useful precision"
        doubt = "" if self.is_final else ". Only the run can tell if an exact route answers first"
        return text + doubt


NOTHING_TO_DO = Inspection(0, 0, Propagation.name, 0, 0.0, None)


def hardest_entry(pub: Pub) -> Entry:
    """The observable with the largest light cone, where the angles are furthest from Cliffords."""
    hardest = max(range(len(pub.observables)), key=lambda index: len(pub.light_cone(index)))
    branching = np.abs(np.sin(2 * pub.circuit.sweep)).sum(axis=1)
    return hardest, max((p for o, p in pub.entries if o == hardest), key=branching.__getitem__)


def inspect_entry(pub: Pub, entry: Entry, options: Options) -> Inspection:
    """The quick turns of the schedule that a run follows, and then its quotes."""
    options = dataclasses.replace(options, executor=None, progress=False)
    schedule = Schedule(pub, entry, options, is_alone=len(pub.entries) == 1)
    schedule.query.is_inspected = True
    # The register of all the observable's strings. Those of a product may undo each other's flips.
    strings, observable = pub.strings(entry[0]), schedule.query.observable
    halves = [strings.take(slice(0)), strings] if observable.products else [strings]
    register = reduce(pub.frame, halves, observable.norm)
    size, whole = (register.rotations, register.qubits), schedule.whole
    turns = (Turn(on, min(time, LONGEST_TURNS[on])) for on, time in schedule.adapted(TURNS[2:]))
    if (result := schedule.take_turns(turns)) is not None:
        last = schedule.last
        explanation = last.explain(last.answered_by) if last else NO_ROUTES
        return Inspection(*size, result.method, 0, 0.0, None, explanation)
    if row := schedule.within_reach:
        return Inspection(*size, row.route, 0, row.seconds, None, whole.explain(row.route), False)

    choices = list(schedule.choices.values())
    quotes = [_quote(choice, options) for choice in choices]
    names = [result.method for _, result in schedule.found] + [quote.route for quote in quotes]
    rival, explanation, is_final = schedule.rival, NO_ROUTES, options.method == "sample"
    if choices:
        choice = choices[np.argmax(np.nan_to_num([q.seconds for q in quotes], nan=math.inf))]
        planned = choice.planned
        explanation = choice.explain("" if rival else planned.name if planned else None)
        rows = () if pub.threshold else whole.explain(rival.name if rival else "").rows
        explanation = dataclasses.replace(explanation, rows=explanation.rows + rows)
    if rival:
        return Inspection(*size, rival.name, 0, rival.seconds, None, explanation, is_final)
    method = "+".join(dict.fromkeys(names)) or Propagation.name
    samples, seconds = sum(each.samples for each in quotes), sum(each.seconds for each in quotes)
    affordable = None if options.method == "exact" else _affordable(schedule)
    if affordable is not None and affordable >= schedule.largest:
        affordable, seconds = None, math.inf
    return Inspection(*size, method, samples, seconds, affordable, explanation, is_final)


def _quote(choice: Choice, options: Options) -> RouteRow:
    """The offer of known cost that the run comes to, even over budget; else its first trial."""
    offer = choice.planned or (None if options.method == "exact" else choice.randomized)
    if offer is None:
        return RouteRow(choice.explain().chosen or Propagation.name)
    samples = offer.samples if isinstance(offer, Randomized) else 0
    return RouteRow(offer.name, offer.seconds, samples)


def _affordable(schedule: Schedule) -> float | None:
    """An epsilon at which each part has a method of known cost; None if it has one already."""
    needs = (each.affordable_epsilon for each in schedule.choices.values() if not each.planned)
    try:
        if need := max(filter(None, needs), default=None):
            with schedule.restating():
                raise BudgetExceededError("", affordable_epsilon=need)
    except BudgetExceededError as refusal:
        return refusal.affordable_epsilon
    return None
