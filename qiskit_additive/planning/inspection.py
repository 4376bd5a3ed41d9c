"""What a pub would cost, found without the long run."""

import dataclasses
import math

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.routes import Choice, Explanation, Randomized
from additive_core.routes.explanation import RouteRow
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.planning.scheduler import TURNS, Schedule
from qiskit_additive.queries import Pub
from qiskit_additive.reduction.register import Register, reduce

NO_ROUTES = Explanation("", ())


@dataclasses.dataclass(frozen=True)
class Inspection:
    """The plan for a pub's hardest observable at one point of its sweep, scaled to the whole pub.

    Attributes:
        rotations: The non-Clifford rotations in the light cone.
        qubits: The qubits that are left once the Cliffords are gone.
        method: The route.
        samples: The samples planned; 0 on a deterministic route.
        seconds: The rough time on one core, beyond that of the inspection itself for each value.
            NaN where only the run can tell.
        affordable_precision: None if the plan fits the budget. Otherwise a precision that does:
            the run would then try the exact routes up to `max_terms`, and refuse if they fail.
        explanation: For the costliest part of the observable, each route's cost or its reason to
            decline. It is printed as a table.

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

    def __str__(self) -> str:
        text = f"{self.rotations:,} non-Clifford rotations on {self.qubits:,} qubits: {self.method}"
        if self.samples:
            text += f", {self.samples:.3g} samples"
        if self.seconds > 0 and math.isfinite(self.seconds):
            text += f", roughly {self.seconds:.2g} s of one core"
        if self.affordable_precision is not None:
            text += f". Over budget: precision {self.affordable_precision:g} is affordable"
        return f"{text}\n{self.explanation}" if self.explanation.rows else text


NOTHING_TO_DO = Inspection(0, 0, Propagation.name, 0, 0.0, None)


def inspect_all(pub: Pub, options: Options) -> Inspection:
    """The first turns of the schedule that a run follows, and then its quotes."""
    hardest = max(range(len(pub.observables)), key=lambda index: len(pub.light_cone(index)))
    # The further the angles are from Cliffords, the more the terms branch.
    branching = np.abs(np.sin(2 * pub.circuit.sweep)).sum(axis=1)
    point = max((p for o, p in pub.entries if o == hardest), key=branching.__getitem__)
    share = dataclasses.replace(options, delta=options.delta / len(pub.entries), executor=None)
    schedule = Schedule(pub, (hardest, point), share, is_alone=len(pub.entries) == 1)
    register = _register(pub, hardest)
    size = register.rotations, register.qubits
    if (result := schedule.take_turns(schedule.adapted(TURNS[2:]))) is not None:
        explanation = (
            schedule.last.explain(schedule.last.answered_by) if schedule.last else NO_ROUTES
        )
        return Inspection(*size, result.method, 0, 0.0, None, explanation)

    choices = list(schedule.choices.values())
    quotes = [_quote(choice, options) for choice in choices]
    if (seconds := schedule.whole.exact_seconds) < schedule.quote:
        name = schedule.whole.planned.name if schedule.whole.planned else ""
        explanation = schedule.whole.explain(name)
        return Inspection(*size, name, 0, len(pub.entries) * seconds, None, explanation)
    names = [result.method for _, result in schedule.found] + [quote.route for quote in quotes]
    explanation = NO_ROUTES
    if choices:
        choice = choices[np.argmax(np.nan_to_num([q.seconds for q in quotes], nan=math.inf))]
        explanation = choice.explain(choice.planned.name if choice.planned else None)
        rivals = () if pub.threshold else schedule.whole.explain("").rows
        explanation = dataclasses.replace(explanation, rows=explanation.rows + rivals)
    return Inspection(
        *size,
        "+".join(dict.fromkeys(names)) or Propagation.name,
        len(pub.entries) * sum(quote.samples for quote in quotes),
        len(pub.entries) * sum(quote.seconds for quote in quotes),
        None if options.method == "exact" else _affordable(schedule),
        explanation,
    )


def _quote(choice: Choice, options: Options) -> RouteRow:
    """The offer of known cost that the run comes to, even over budget; else its first trial."""
    offer = choice.planned or (None if options.method == "exact" else choice.randomized)
    if offer is None:
        return RouteRow(choice.explain().chosen or Propagation.name)
    samples = offer.samples if isinstance(offer, Randomized) else 0
    return RouteRow(offer.name, offer.seconds, samples)


def _affordable(schedule: Schedule) -> float | None:
    """An epsilon at which each part has a method of known cost; None if it has one already."""
    needs = (
        choice.affordable_epsilon for choice in schedule.choices.values() if not choice.planned
    )
    try:
        if need := max(filter(None, needs), default=None):
            with schedule.restating():
                raise BudgetExceededError("", affordable_epsilon=need)
    except BudgetExceededError as refusal:
        return refusal.affordable_epsilon
    return None


def _register(pub: Pub, index: int) -> Register:
    """That of all the strings of an observable. Those of a product may undo each other's flips."""
    strings, observable = pub.strings(index), pub.observables[index]
    halves = [strings.take(slice(0)), strings] if observable.products else [strings]
    return reduce(pub.frame, halves, observable.norm)
