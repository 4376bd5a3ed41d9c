"""Propagation that drops small terms. A dropped term c·P moves the value by at most |c|."""

import math
from typing import Any

from additive_core.options import Options
from additive_core.results import exact
from qiskit_additive.propagation.driver import Outcome, propagate
from qiskit_additive.propagation.steps import Program
from qiskit_additive.propagation.workspace import Run
from qiskit_additive.routes.exact import NAME as EXACT_NAME

NAME = "truncation"
REFINEMENT = 16


def as_estimate(outcome: Outcome, norm: float) -> Any:
    """The result of a finished run. The value is clipped to ±`norm`, where the true one lies."""
    assert outcome.value is not None
    if not outcome.dropped:
        return exact(outcome.value, outcome.rounding, EXACT_NAME)
    value = min(max(outcome.value, -norm), norm)
    return exact(value, min(outcome.dropped, norm + abs(value)) + outcome.rounding, NAME)


def within(program: Program, options: Options, most_terms: int) -> tuple[Any, float]:
    """Lower the threshold until the dropped terms fit in `options.epsilon`.

    Returns the estimate, or None once the terms outgrow `most_terms`; and the smallest error seen.
    """
    point, best = program.register.at(0), math.inf
    threshold = options.epsilon or program.norm
    while threshold > program.norm * 1e-16:
        threshold /= REFINEMENT
        # A run that drops too much still goes on while that could name an affordable epsilon.
        outcome = propagate(
            Run(program, point, threshold),
            most_terms,
            most_dropped=max(program.norm, options.epsilon),
            progress=options.progress,
        )
        if outcome.peak > most_terms:
            break
        if outcome.value is not None:
            result = as_estimate(outcome, program.norm)
            if result.error <= options.epsilon:
                return result, result.error
            best = min(best, result.error)
    return None, best
