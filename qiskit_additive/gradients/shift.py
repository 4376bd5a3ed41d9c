"""The shift rule: two values for each free rotation, by whichever route serves those.

It is the slow way, for what reverse mode cannot reach, such as a projector on many qubits.
"""

import contextlib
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
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.running.runner import run_tasks
from qiskit_additive.gradients.queries import Gradient
from qiskit_additive.model.circuit import Circuit, Observable, without_drift
from qiskit_additive.planning.quick import QuickPass
from qiskit_additive.planning.sweep import estimate_all
from qiskit_additive.planning.whole import Entry, Simulations

# The rotations of one sweep, whose table of angles grows with the square of this.
BATCH = 32
# The rough time of a value that is quickly exact.
VALUE_SECONDS = 0.1


class ShiftRule(Route[Gradient]):
    """As a last resort, with any route to the values."""

    name, serves, stage = "shift rule", Gradient, Stage.LAST_RESORT

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        if (source := query.summand.source) is None:
            raise Declined("It serves only a whole sum.")
        yield Trial(self.name, functools.partial(self._attempt, query, source))

    def _attempt(
        self, query: Gradient, source: Observable, options: Options, seconds: float
    ) -> Estimate:
        free, bias, shifted = query.free, query.bias, self._rotations(query, seconds)
        if not (shifted.size and query.gain):
            return exact(np.zeros(free.jacobian.size), bias, self.name)
        if 0 < options.epsilon <= bias.total:
            reason = "Its rounding alone exceeds the precision."
            raise Declined(reason, affordable_epsilon=round_up(4 * bias.total))

        epsilon = max(options.epsilon - bias.total, 0.0) / query.gain * (1 - 1e-9)
        fixed, values = free.circuit.at(query.index), list[Estimate]()
        samples = max(options.max_samples // (2 * len(shifted)), 1)
        # The first rotation goes alone, so that a refusal comes soon.
        for index, batch in enumerate(np.split(shifted, range(1, len(shifted), BATCH))):
            share = options.delta * len(batch) / len(shifted)
            own = options.part(index, epsilon=epsilon, delta=share, max_samples=samples)
            entries = [(0, point) for point in range(2 * len(batch))]
            try:
                values += self._values(_shifted(fixed, batch), source, entries, own)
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
        result.method = f"{ShiftRule.name}+{result.method}"
        return result

    def _rotations(self, query: Gradient, seconds: float) -> np.ndarray:
        """The free ones of the circuit that may lie in the light cone."""
        circuit = query.free.circuit
        in_cone = np.isin(circuit.columns, query.summand.register.operations.columns)
        return np.flatnonzero(query.free.is_free(circuit) & in_cone)

    def _values(
        self, circuit: Circuit, observable: Observable, entries: list[Entry], options: Options
    ) -> list[Estimate]:
        return estimate_all(circuit, [observable], entries, options)


class ExactShiftRule(ShiftRule):
    """Before a long run of roulette, where each value is quickly exact, as on a matrix product."""

    name, stage = "exact shift rule", Stage.EXACT

    def _rotations(self, query: Gradient, seconds: float) -> np.ndarray:
        if seconds > QUICK_SECONDS:  # Reverse mode has its short turns first.
            rotations = super()._rotations(query, seconds)
            if 2 * len(rotations) * VALUE_SECONDS <= seconds:
                return rotations
        raise Declined(f"It takes more than {seconds:.2g} s of one core.", over_budget=True)

    def _values(
        self, circuit: Circuit, observable: Observable, entries: list[Entry], options: Options
    ) -> list[Estimate]:
        simulations = Simulations(*without_drift(circuit, [observable]), entries)
        quick = QuickPass(simulations, Options(0.0, max_terms=options.max_terms), None)
        found = run_tasks(QuickPass.run, quick, entries, options, seconds=VALUE_SECONDS)
        values = []
        with contextlib.closing(found):
            for value in found:
                if value is None:
                    raise Declined("The values are not all quickly exact.", over_budget=True)
                values.append(value)
        return values


def _shifted(fixed: Circuit, operations: np.ndarray) -> Circuit:
    """Points 2k and 2k + 1 of its sweep have the angle of `operations[k]` moved by ±π/2."""
    angles = fixed.values[operations]
    sweep = angles + np.kron(np.eye(len(angles)), [[math.pi / 2], [-math.pi / 2]])
    values, columns = fixed.values.copy(), fixed.columns.copy()
    values[operations], columns[operations] = 1.0, np.arange(len(angles))
    drift = fixed.drift + 2 * UNIT_ROUNDOFF * float(np.abs(sweep).max())
    return dataclasses.replace(fixed, values=values, columns=columns, sweep=sweep, drift=drift)
