"""Values given that every detector holds: each is a ratio of two expectations.

With N = vA for the acceptance A, estimates within e_N and e_A give |N̂/Â − v| ≤ (e_N + |v| e_A)/Â.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, as_probability, bound_of, derived
from additive_core.routes import part_of
from qiskit_additive.model.circuit import Circuit, Observable, PauliStrings
from qiskit_additive.planning.sweep import estimate_all
from qiskit_additive.planning.whole import Entry

IDENTITY = Observable(PauliStrings.from_sparse([("", [])]), np.ones(1))
# An acceptance that may still be 0 is asked for again, this many times more precisely.
REFINEMENT = 4
# Once it is known to be below this, no ratio can be sampled, and it is computed exactly.
RAREST = 2e-3


class Conditional(NamedTuple):
    """For each entry. `acceptances` is empty if the circuit has no detector."""

    values: list[Estimate]
    acceptances: list[Estimate]


def conditional_all(
    circuit: Circuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None = None,
) -> Conditional:
    """As `estimate_all`, among the runs that the detectors keep."""
    if not circuit.is_post_selected:
        return Conditional(estimate_all(circuit, observables, entries, options, threshold), [])
    options = options.part(0)
    points = sorted({point for _, point in entries})
    asked = [entry for entry in entries if not _is_identity(observables[entry[0]])]
    norm = max((observables[index].norm for index, _ in asked), default=0.0)
    own = options.part(0, delta=options.delta / (2 if asked else 1) / len(points))
    found = {p: acceptance(circuit.at(p), own.part(p), norm, threshold) for p in points}

    room = min(options.epsilon * float(a) - norm * a.error for a in found.values()) * (1 - 1e-9)
    rest = options.part(1, delta=options.delta / 2)
    reason = _reason(min(found.values(), key=float))
    if options.epsilon and not threshold and room <= 0:
        raise BudgetExceededError(
            f"{reason}Divided by that, rounding alone exceeds epsilon={options.epsilon:g}. Use "
            "fewer detectors, or precision=0 for the value with its own error bar."
        )
    weighted = _within(room, reason, circuit, observables, asked, rest, threshold) if asked else []
    numerators, values = iter(weighted), []
    for index, point in entries:
        observable, share = observables[index], found[point]
        if _is_identity(observable):
            value = math.fsum(observable.coefficients)
            error = observable.slack + ErrorBound(round_off=UNIT_ROUNDOFF * observable.norm)
            values.append(derived(value, error, share))
        else:
            values.append(ratio(next(numerators), share, observable.norm))
    return Conditional(values, [found[point] for _, point in entries])


def conditional(circuit: Circuit, observable: Observable, options: Options) -> Estimate:
    """One observable on a circuit with fixed angles."""
    return conditional_all(circuit, [observable], [(0, 0)], options).values[0]


def acceptance(
    circuit: Circuit, options: Options, norm: float = 0.0, threshold: float | None = None
) -> Estimate:
    """Above its error, and good enough to take only half of epsilon in a ratio up to `norm`."""
    epsilon = options.epsilon / max(2 * norm, 1.0)
    reason, is_rare = "", False
    for attempt in itertools.count():
        own = options.part(attempt, delta=options.delta / ((attempt + 1) * (attempt + 2)))
        if is_rare:
            own = dataclasses.replace(own, epsilon=0.0, method="exact")
        try:
            (found,) = _within(epsilon, reason, circuit, [IDENTITY], [(0, 0)], own, threshold)
        except BudgetExceededError as refusal:
            if not is_rare:
                raise
            message = f"{reason}That may be none, and is too few to sample. Use fewer detectors."
            raise BudgetExceededError(message, refusal.cost) from refusal
        found = as_probability(found)
        value, error = float(found), found.error
        if value <= error and error == bound_of(found).round_off:
            raise ValueError(
                f"The detectors can never hold together, or hold in under {2 * error:.1e} of all "
                "runs, which rounding cannot tell from 0. Check their bits and parities."
            )
        if threshold and not value:
            raise BudgetExceededError(
                f"With threshold={threshold:g} no accepted run is left. Lower the threshold."
            )
        needed = options.epsilon * value / (2 * norm) if norm else math.inf
        if not own.epsilon or threshold or (error < value and error <= needed):
            break
        reason, is_rare = _reason(found), value + error < RAREST
        epsilon = epsilon / REFINEMENT if value < 2 * error else 0.9 * needed * (1 - error / value)
    return found


def small_ratio(
    circuit: Circuit, observable: Observable, share: Estimate, options: Options
) -> Estimate:
    """From a coarse acceptance. It meets epsilon only if the value is small, or `share` precise."""
    epsilon = options.epsilon * float(share) / 2
    (weighted,) = _within(epsilon, _reason(share), circuit, [observable], [(0, 0)], options, None)
    return ratio(weighted, share, observable.norm)


def ratio(weighted: Estimate, share: Estimate, norm: float) -> Estimate:
    """N/A, whose true modulus is at most `norm`."""
    value = (complex(weighted) if isinstance(weighted, complex) else float(weighted)) / float(share)
    if not isinstance(value, complex):
        value = min(max(value, -norm), norm)
    largest = norm
    if float(share) > share.error:
        largest = min(
            norm, (abs(complex(weighted)) + weighted.error) / (float(share) - share.error)
        )
    error = (bound_of(weighted) + bound_of(share) * largest) / float(share)
    rounding = ErrorBound(round_off=4 * UNIT_ROUNDOFF * (abs(value) + error.total))
    result: Estimate = derived(value, error + rounding, weighted, share)
    return result


def _is_identity(observable: Observable) -> bool:
    return not observable.products and not observable.paulis.qubits.size


def _reason(share: Estimate) -> str:
    return f"The detectors keep {float(share):.3g} ± {share.error:.1g} of the runs. "


def _within(
    epsilon: float,
    reason: str,
    circuit: Circuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None,
) -> list[Estimate]:
    """`estimate_all` to a finer epsilon, if the user has asked for any."""
    if not options.epsilon or threshold:
        return estimate_all(circuit, observables, entries, options, threshold)
    with part_of(options, epsilon, reason=reason) as part:
        return estimate_all(circuit, observables, entries, part)
