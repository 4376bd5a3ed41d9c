"""The shift rule: two values for each free rotation, by whichever route serves those.

It is the slow way, for what reverse mode cannot reach, such as a projector on many qubits.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.errors import BudgetExceededError, round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived, exact
from additive_core.routes import Declined, Offer, Route, Stage, Trial
from qiskit_additive.gradients.queries import Gradient
from qiskit_additive.model import Circuit
from qiskit_additive.planning.sweep import estimate_all

# The rotations of one sweep, whose table of angles grows with the square of this.
BATCH = 32


class ShiftRule(Route[Gradient]):
    name, serves, stage = "shift rule", Gradient, Stage.LAST_RESORT

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: Gradient, options: Options, seconds: float) -> Estimate:
        free, source, bias = query.free, query.summand.source, query.bias
        if source is None:
            raise Declined("It serves only a whole sum.")
        in_cone = np.isin(free.circuit.columns, query.summand.register.operations.columns)
        shifted = np.flatnonzero(free.is_free(free.circuit) & in_cone)
        if not (shifted.size and query.gain):
            zero: Estimate = exact(np.zeros(free.jacobian.size), bias, self.name)
            return zero
        if 0 < options.epsilon <= bias.total:
            reason = "Its rounding alone exceeds the precision."
            raise Declined(reason, affordable_epsilon=round_up(4 * bias.total))

        epsilon = max(options.epsilon - bias.total, 0.0) / query.gain * (1 - 1e-9)
        fixed, values = free.circuit.at(query.index), list[Estimate]()
        samples = max(options.max_samples // (2 * len(shifted)), 1)
        # The first rotation goes alone, so that a refusal comes soon.
        batches = np.split(shifted, range(1, len(shifted), BATCH))
        for index, batch in enumerate(batches):
            share = options.delta * len(batch) / len(shifted)
            own = options.part(index, epsilon=epsilon, delta=share, max_samples=samples)
            entries = [(0, point) for point in range(2 * len(batch))]
            try:
                values += estimate_all(_shifted(fixed, batch), [source], entries, own)
            except BudgetExceededError as error:
                # What one value of a sum can afford says little about the others.
                affordable = None if query.summand.is_sum else error.affordable_epsilon
                raise Declined(
                    f"It takes {2 * len(shifted):,} values, each to a precision of {epsilon:.2g}, "
                    "and one of them is beyond the budget.",
                    True,
                    error.cost,
                    affordable and round_up((affordable * query.gain + bias.total) * 1.01),
                ) from None
        by_angle = np.zeros(len(fixed.values))
        by_angle[shifted] = np.array(values, float).reshape(-1, 2) @ (0.5, -0.5)
        worst = bound_of(max(values, key=lambda value: value.error))
        by_angle = np.clip(by_angle, -query.summand.norm, query.summand.norm)
        gradient = free.chained(free.circuit, query.index, by_angle)
        result: Estimate = derived(gradient, worst * query.gain + bias, *values)
        result.method = f"{self.name}+{result.method}"
        return result


def _shifted(fixed: Circuit, operations: np.ndarray) -> Circuit:
    """Points 2k and 2k + 1 of its sweep have the angle of `operations[k]` moved by ±π/2."""
    angles = fixed.values[operations]
    sweep = angles + np.kron(np.eye(len(angles)), [[math.pi / 2], [-math.pi / 2]])
    values, columns = fixed.values.copy(), fixed.columns.copy()
    values[operations], columns[operations] = 1.0, np.arange(len(angles))
    drift = fixed.drift + 2 * UNIT_ROUNDOFF * float(np.abs(sweep).max())
    return dataclasses.replace(fixed, values=values, columns=columns, sweep=sweep, drift=drift)
