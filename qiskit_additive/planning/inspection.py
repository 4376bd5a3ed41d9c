"""What a pub would cost, found without the long run."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.routes import Choice, Explanation, Randomized
from additive_core.routes.explanation import RouteRow
from qiskit_additive.methods.mps.route import MatrixProduct
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.model.circuit import Circuit, Observable, without_drift
from qiskit_additive.planning.parts import Parts
from qiskit_additive.planning.quick import QuickPass
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.planning.whole import Simulations, Whole
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import Register, reduce, reduce_sum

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


def inspect_all(
    circuit: Circuit,
    observables: Sequence[Observable],
    entries: Sequence[tuple[int, int]],
    options: Options,
    threshold: float | None,
) -> Inspection:
    circuit, observables = without_drift(circuit, observables)
    frame = Frame(circuit, np.concatenate([observable.qubits for observable in observables]))
    sizes = [(r.rotations, r.qubits) for r in (_register(frame, o) for o in observables)]
    hardest = max(range(len(sizes)), key=sizes.__getitem__)
    # The further the angles are from Cliffords, the more the terms branch.
    branching = np.abs(np.sin(2 * circuit.sweep)).sum(axis=1)
    point = max((p for o, p in entries if o == hardest), key=branching.__getitem__)
    share = dataclasses.replace(options, delta=options.delta / len(entries))
    simulations = Simulations(circuit, observables, entries)
    whole = Whole(simulations, (hardest, point), options)
    if options.method != "sample" and not threshold:
        found = None
        with contextlib.suppress(BudgetExceededError):
            found = QuickPass(simulations, options, None).run((hardest, point))
        if found is not None and found.method == MatrixProduct.name:
            return _of_whole(_register(frame, observables[hardest]))
    parts = Parts(circuit.at(point), observables[hardest], share, threshold)
    if parts.quick_rival(whole) is not None:
        return _of_whole(_register(frame, observables[hardest]))
    spent = parts.spent(parts.found)
    choices = parts.choices(spent)
    quotes = [_quote(choice, options) for choice in choices]
    names = [part.method for part in parts.found] + [quote.route for quote in quotes]
    method = "+".join(dict.fromkeys(names)) or Propagation.name
    affordable = parts.affordable_epsilon(choices, spent)
    if choices:
        costs = np.nan_to_num([quote.seconds for quote in quotes], nan=math.inf)
        choice = choices[int(np.argmax(costs))]
        explanation = choice.explain(choice.planned.name if choice.planned else None)
    elif parts.last_trial:
        explanation = CHOOSER.choose(parts.last_trial.query, share).explain(parts.found[-1].method)
    else:
        explanation = NO_ROUTES
    if explanation.rows and not threshold:
        explanation = dataclasses.replace(explanation, rows=explanation.rows + whole.rows)
    return Inspection(
        *sizes[hardest],
        method,
        len(entries) * sum(quote.samples for quote in quotes),
        len(entries) * sum(quote.seconds for quote in quotes),
        affordable,
        explanation,
    )


def _of_whole(register: Register) -> Inspection:
    """The plan where a trial on the circuit as it is has beaten the routes on `register`."""
    name = MatrixProduct.name
    row = RouteRow(name, note="Its trial ended before those of the other routes.", chosen=True)
    explanation = Explanation(str(register), (row,))
    return Inspection(register.rotations, register.qubits, name, 0, 0.0, None, explanation)


def _quote(choice: Choice, options: Options) -> RouteRow:
    """The offer of known cost that the run comes to, even over budget; else its first trial."""
    offer = choice.planned or (None if options.method == "exact" else choice.randomized)
    if offer is None:
        return RouteRow(choice.explain().chosen or Propagation.name)
    samples = offer.samples if isinstance(offer, Randomized) else 0
    return RouteRow(offer.name, offer.seconds, samples)


def _register(frame: Frame, observable: Observable) -> Register:
    parts = [frame.pauli_sum(observable.paulis, observable.coefficients)]
    if not observable.products:
        return reduce_sum(frame, parts[0])
    parts += [factor for product in observable.products for factor in frame.factors(product)]
    if len(parts) == 2:
        return reduce_sum(frame, PauliSum.joined(parts))
    return reduce(frame, [PauliSum.joined(parts[:2]), PauliSum.joined(parts[2:])], observable.norm)
