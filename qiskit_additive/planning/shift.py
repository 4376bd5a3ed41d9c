"""The shift rule: two values for each free rotation, by whichever method serves those.

It is the pullback of the methods that have no reverse mode, as the matrix product and the samplers
of a projector on many qubits.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import NO_ERROR, Estimate, bound_of, derived, exact
from additive_core.routes import Declined, Offer, Stage, Trial
from additive_core.routes.chooser import QUICK_SECONDS
from qiskit_additive.method import Method, too_slow
from qiskit_additive.model.circuit import QubitCircuit
from qiskit_additive.queries import CircuitExpectation, Pub

# The rotations of one sweep, whose table of angles grows with the square of this.
BATCH = 32
# The turn within which most values that are quickly exact are found.
VALUE_SECONDS = 0.1


class ShiftRule(Method[CircuitExpectation]):
    """As a last resort. `find` gives the values of a pub."""

    name, serves, stage = "shift rule", CircuitExpectation, Stage.LAST_RESORT

    def __init__(self, find: Callable[[Pub, Options], list[Estimate]]) -> None:
        self._find = find

    def pullback(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: CircuitExpectation, options: Options, seconds: float) -> Estimate:
        shifted, by_angle = self._rotations(query, seconds), np.zeros(len(query.circuit.values))
        if not (shifted.size and query.gain):
            return exact(*query.by_parameters(by_angle, NO_ERROR), self.name)
        if not (epsilon := query.epsilon_by_angle(options.epsilon)) and options.epsilon:
            reason = "Its rounding alone exceeds the precision."
            raise Declined(reason, affordable_epsilon=4 * query.least_error(0.0))

        fixed, values = query.circuit.at(query.point), list[Estimate]()
        observable = dataclasses.replace(query.observable, slack=NO_ERROR)
        samples = max(options.max_samples // (2 * len(shifted)), 1)
        proven = dataclasses.replace(options, certify=True)
        # The first rotation goes alone, so that a refusal comes soon.
        for index, batch in enumerate(np.split(shifted, range(1, len(shifted), BATCH))):
            share = options.delta * len(batch) / len(shifted)
            own = proven.part(index, epsilon=epsilon, delta=share, max_samples=samples)
            entries = [(0, point) for point in range(2 * len(batch))]
            try:
                values += self._find(Pub(_shifted(fixed, batch), [observable], entries), own)
            except BudgetExceededError as error:
                # What one value of a sum can afford says little about the others.
                least = error.affordable_epsilon if observable.products else None
                raise Declined(
                    f"It takes {2 * len(shifted):,} values, each to a precision of {epsilon:.2g}, "
                    "and one of them is beyond the budget.",
                    True,
                    error.cost,
                    least and query.least_error(least),
                ) from None
        by_angle[shifted] = np.array(values, float).reshape(-1, 2) @ (0.5, -0.5)
        worst = bound_of(max(values, key=lambda value: value.error))
        result = derived(*query.by_parameters(by_angle, worst), *values)
        result.method = f"{ShiftRule.name}+{result.method}"
        return result

    def _rotations(self, query: CircuitExpectation, seconds: float) -> np.ndarray:
        """The free ones of the circuit that may lie in the light cone."""
        columns = query.pub.frame.operations.columns[query.pub.light_cone(query.index)]
        return np.flatnonzero(query.is_free & np.isin(query.circuit.columns, columns))


class ExactShiftRule(ShiftRule):
    """Before a long run of roulette, where each value is quickly exact, as on a matrix product."""

    name, stage = "exact shift rule", Stage.EXACT

    def _rotations(self, query: CircuitExpectation, seconds: float) -> np.ndarray:
        if seconds > QUICK_SECONDS:  # Reverse mode has its short turns first.
            rotations = super()._rotations(query, seconds)
            if 2 * len(rotations) * VALUE_SECONDS <= seconds:
                return rotations
        raise too_slow(seconds)


def _shifted(fixed: QubitCircuit, operations: np.ndarray) -> QubitCircuit:
    """Points 2k and 2k + 1 of its sweep have the angle of `operations[k]` moved by ±π/2."""
    angles = fixed.values[operations]
    sweep = angles + np.kron(np.eye(len(angles)), [[math.pi / 2], [-math.pi / 2]])
    values, columns = fixed.values.copy(), fixed.columns.copy()
    values[operations], columns[operations] = 1.0, np.arange(len(angles))
    drift = fixed.drift + 2 * UNIT_ROUNDOFF * float(np.abs(sweep).max())
    return dataclasses.replace(fixed, values=values, columns=columns, sweep=sweep, drift=drift)
