"""What a pub would cost, found without the long run."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core.options import Options
from qiskit_additive.bits import PauliSum
from qiskit_additive.model import Circuit, Observable, without_drift
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import Register, reduce, reduce_sum
from qiskit_additive.routes import exact
from qiskit_additive.routes.choose import Plan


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
    """

    rotations: int
    qubits: int
    method: str
    samples: float
    seconds: float
    affordable_precision: float | None

    def __str__(self) -> str:
        text = f"{self.rotations:,} non-Clifford rotations on {self.qubits:,} qubits: {self.method}"
        if self.samples:
            text += f", {self.samples:.3g} samples"
        if self.seconds > 0 and math.isfinite(self.seconds):
            text += f", roughly {self.seconds:.2g} s of one core"
        if self.affordable_precision is not None:
            text += f". Over budget: precision {self.affordable_precision:g} is affordable"
        return text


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
    plan = Plan(circuit.at(point), observables[hardest], share, threshold)
    routes = [route for _, route in plan.routes]
    names = [part.method for part in plan.found] + [route.name for route in routes]
    return Inspection(
        *sizes[hardest],
        "+".join(dict.fromkeys(names)) or exact.NAME,
        len(entries) * sum(route.samples for route in routes),
        len(entries) * sum(route.seconds for route in routes),
        plan.affordable_epsilon,
    )


def _register(frame: Frame, observable: Observable) -> Register:
    parts = [frame.pauli_sum(observable.paulis, observable.coefficients)]
    if not observable.products:
        return reduce_sum(frame, parts[0])
    parts += [factor for product in observable.products for factor in frame.factors(product)]
    if len(parts) == 2:
        return reduce_sum(frame, PauliSum.joined(parts))
    return reduce(frame, [PauliSum.joined(parts[:2]), PauliSum.joined(parts[2:])], observable.norm)
