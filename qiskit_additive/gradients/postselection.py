"""The gradient of a value v = N/A among the runs that the detectors keep: (N′ − vA′)/A."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of
from qiskit_additive.gradients.planning import gradient_all
from qiskit_additive.gradients.queries import FreeCircuit
from qiskit_additive.model.circuit import Observable
from qiskit_additive.planning.postselection import IDENTITY, conditional_all
from qiskit_additive.planning.whole import Entry

# Four estimates make up the error.
FIRST_SHARE = 1 / 4
REASON = "The gradient is a quotient by the share of the runs that the detectors keep. "


def conditional_gradient_all(
    free: FreeCircuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None = None,
) -> list[Estimate]:
    """As `gradient_all`, among the runs that the detectors keep."""
    problem = free, observables, entries
    if not free.circuit.is_post_selected:
        return gradient_all(*problem, options, threshold)
    options = options.part(0)
    if threshold or not options.epsilon:
        return _quotients(*problem, options, threshold)
    epsilon = FIRST_SHARE * options.epsilon
    for attempt in itertools.count():
        own = options.part(attempt, delta=options.delta / ((attempt + 1) * (attempt + 2)))
        with part_of(own, epsilon, reason=REASON) as part:
            results = _quotients(*problem, part, None)
        worst = max(result.error for result in results)
        if worst <= options.epsilon:
            break
        epsilon *= max(options.epsilon / worst / 2, 1 / 64)
    return results


def _quotients(
    free: FreeCircuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None,
) -> list[Estimate]:
    halves = [options.part(index, delta=options.delta / 2) for index in range(2)]
    values, shares = conditional_all(free.circuit, observables, entries, halves[0], threshold)
    points = sorted({point for _, point in entries})
    asked = [*entries, *((len(observables), point) for point in points)]
    slopes = gradient_all(free, [*observables, IDENTITY], asked, halves[1], threshold)
    of_share = dict(zip(points, slopes[len(entries) :], strict=True))
    return [
        _quotient(weighted, of_share[point], value, share)
        for (_, point), weighted, value, share in zip(entries, slopes, values, shares, strict=False)
    ]


def _quotient(weighted: Estimate, of_share: Estimate, value: Estimate, share: Estimate) -> Estimate:
    """Â(ĝ − g) = (N̂′ − N′) − v̂(Â′ − A′) − (v̂ − v)A′ + g(A − Â), and |g| ≤ |ĝ| + the error."""
    taken = float(value) * np.asarray(of_share)
    gradient = (np.asarray(weighted) - taken) / float(share)
    error = (
        bound_of(weighted)
        + bound_of(of_share) * abs(float(value))
        + bound_of(value) * (_largest(of_share) + of_share.error)
        + bound_of(share) * _largest(gradient)
        + ErrorBound(round_off=4 * UNIT_ROUNDOFF * (_largest(weighted) + _largest(taken)))
    )
    least = float(share) - share.error
    error = error / least if least > 0 else ErrorBound(dropped_terms=math.inf)
    result: Estimate = derived(gradient, error, weighted, of_share, value)
    return result


def _largest(array: Estimate | np.ndarray) -> float:
    return float(np.abs(np.asarray(array)).max(initial=0.0))
