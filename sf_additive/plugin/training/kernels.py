"""Fidelity kernels between the states that one program makes of data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike

from additive_core import costs, results
from additive_core.checks import finite_array
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import OptionKeywords, Options
from additive_core.plans import Square
from additive_core.results import ArrayEstimate, ErrorBound, Estimate
from additive_core.routes import part_of
from additive_core.running.runner import answered, run_tasks
from additive_core.running.threads import check_stopped
from sf_additive.model.smoothness import smoothness
from sf_additive.planning import planner
from sf_additive.planning.gradients.differences import herald_floor
from sf_additive.plugin.training.free_program import Expressions, run_free
from sf_additive.queries.light import Light
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.queries.program import Amplitude, AmplitudeTable, check_table

_PAIR_SECONDS = costs.seconds(calls=700)
# A cutoff may leave out this much of the weight of a state.
_NEGLIGIBLE = 1e-11


def kernel_matrix(
    prog: sf.Program, X: ArrayLike, Y: ArrayLike | None = None, **options: Unpack[OptionKeywords]
) -> ArrayEstimate:
    """|⟨ψ(y)|ψ(x)⟩|² for all pairs of rows, as scikit-learn's `kernel="precomputed"` takes it.

    Args:
        prog: A program that leaves a pure state.
        X: Each row binds the free parameters, in the order of `prog.free_params`.
        Y: More such rows. Without it the matrix is that of `X` with itself, and is symmetric.
        **options: Any of the shared options. One `error` and one `delta` hold for all entries.

    Returns:
        An array of shape (len(X), len(Y)).

    Raises:
        ValueError: If a row has the wrong length, or a value is out of range.
        UnsupportedError: If a state is mixed, or the program draws outcomes.
        BudgetExceededError: If one entry cannot meet the error bar within the budget.

    Examples:
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.Fock(1) | q[0]
        ...     _ = sf.ops.BSgate(prog.params("theta")) | q
        >>> kernel_matrix(prog, [[0], [np.pi / 3]]).round(6)
        array([[1.  , 0.25],
               [0.25, 1.  ]])
    """
    own, (state, expressions) = Options().updated(**options), run_free(prog)
    first, second = _rows(expressions, X, "X"), None if Y is None else _rows(expressions, Y, "Y")
    check_table([len(first), len(first if second is None else second)])

    def work() -> Estimate:
        rows = first if second is None else np.vstack([first, second])
        found = [_light(state._output, expressions, row, own) for row in rows]
        lights, drifts = [light for light, _ in found], [drift for _, drift in found]
        drift = 2 * max([results.NO_ERROR, *drifts], key=lambda e: (bool(e.unproven), e.total))
        left = lights[: len(first)]
        right = left if second is None else lights[len(first) :]
        with part_of(own, own.epsilon, drift.total) as rest:
            result = _from_kets(left, right, rest)
            result = _pair_by_pair(left, right, rest) if result is None else result
        matrix = np.minimum(result, 1.0)
        if right is left:
            matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T + np.eye(len(matrix))
        return results.derived(matrix, results.bound_of(result) + drift, result)

    return results.as_array(answered(work, own, 1.0))


def _rows(expressions: Expressions, given: ArrayLike, name: str) -> np.ndarray:
    rows = finite_array(given, name, 2, real=True)
    if rows.shape[1] != len(expressions.names):
        raise ValueError(
            f"{name} must have one column for each of the {len(expressions.names)} free "
            f"parameters, and has {rows.shape[1]}."
        )
    return rows


def _light(
    free: Light, expressions: Expressions, row: np.ndarray, options: Options
) -> tuple[Light, ErrorBound]:
    """The state of one row, and what the round-off of the expressions can do to a fidelity."""
    check_stopped()
    arguments, drift = expressions.arguments(row)
    if not (light := free.at(arguments)).is_pure:
        raise UnsupportedError(
            "A fidelity kernel needs pure states, and loss, noise, a mixed input or a deleted mode "
            "makes these mixed."
        )
    if light.heralds.modes:
        planner.check_outcomes(light.of(light.heralds.modes))
    if not drift.any():
        return light, results.NO_ERROR
    try:
        bounds = smoothness(free.detected, arguments, 1, 0)[0]
        heralded = herald_floor(light, planner.answer, dataclasses.replace(options, method="exact"))
    except (BudgetExceededError, UnsupportedError):
        return light, ErrorBound(round_off=drift.sum(), unproven=frozenset(["round-off"]))
    moved = sum(bound.given(heralded) * drift[slot] for slot, bound in bounds.items())
    return light, ErrorBound(round_off=2 * moved)


def _from_kets(left: Sequence[Light], right: Sequence[Light], options: Options) -> Estimate | None:
    """The matrix from each state's ket; None unless that is quicker than the pairs, and as exact.

    A ket of D entries, each within e, is within η = 2e√D once the entries below e are dropped. The
    weight beyond its cutoff is then at most 1 − (‖ket‖ − η)², and the overlaps of those parts
    are all that is left out.
    """
    lights = left if right is left else [*left, *right]
    pairs = len(left) * (len(left) - 1) / 2 if right is left else len(left) * len(right)
    if options.method == "sample" or pairs <= len(lights):
        return None
    # A quarter of the time of the pairs, since the search for the cutoff may be in vain.
    seconds = pairs * _PAIR_SECONDS / len(lights) / 4
    terms = min(int(1e9 * seconds), options.max_terms or DEFAULT_MAX_TERMS)
    own = options.part(0, epsilon=0, method="exact", max_terms=terms, executor=None, progress=False)
    cutoff, widest = 2, lights[0]
    try:
        while True:
            while _ket((cutoff, own), widest).missing > _NEGLIGIBLE:
                cutoff += 1 + cutoff // 8
            each = planner.plan_of(AmplitudeTable(widest, cutoff)).seconds(own)
            kets = list(run_tasks(_ket, (cutoff, own), lights, options, seconds=each, label="kets"))
            worst = max(range(len(kets)), key=lambda i: kets[i].missing)
            if kets[worst].missing <= _NEGLIGIBLE:
                break
            widest = lights[worst]
        places = np.unique(np.concatenate([ket.places for ket in kets]))
        check_table([len(kets), places.size])
    except (BudgetExceededError, UnsupportedError):
        return None
    table = np.zeros((len(kets), places.size), complex)
    for row, ket in zip(table, kets, strict=True):
        row[np.searchsorted(places, ket.places)] = ket.values
    matrix = np.abs(table[: len(left)] @ table[-len(right) :].conj().T) ** 2
    sources = [ket.values for ket in kets]
    distance = results.worst_bound(sources)
    # An overlap is off by 2η + η² and that weight, and its square by twice as much.
    error = (12 + 10 * distance.total) * distance + ErrorBound(
        truncation=2 * max(kets[worst].missing, 0.0),
        round_off=8 * (places.size + 4) * results.UNIT_ROUNDOFF,
    )
    return None if 0 < options.epsilon < error.total else results.derived(matrix, error, *sources)


class _SparseKet(NamedTuple):
    """The `values` at some flat `places`, whose error is that of their norm."""

    places: np.ndarray
    values: Estimate
    missing: float  # The weight that is surely beyond the cutoff. At most 4η more may be.


def _ket(problem: tuple[int, Options], light: Light) -> _SparseKet:
    ket = planner.answer(AmplitudeTable(light, problem[0]), problem[1])
    flat = np.ravel(ket)
    places = np.flatnonzero(np.abs(flat) > ket.error)
    values = results.derived(flat[places], 2 * math.sqrt(flat.size) * results.bound_of(ket), ket)
    return _SparseKet(places, values, 1 - (float(np.linalg.norm(values)) + values.error) ** 2)


def _pair_by_pair(left: list[Light], right: list[Light], options: Options) -> Estimate:
    matrix = np.ones((len(left), len(right)))
    pairs = np.argwhere(np.triu(matrix, 1) if right is left else matrix)
    each = options.part(0, delta=options.delta / max(len(pairs), 1), executor=None, progress=False)
    job, items = (left, right, each), pairs.tolist()
    entries = list(run_tasks(_entry, job, items, options, seconds=_PAIR_SECONDS, label="kernel"))
    matrix[tuple(pairs.T)] = entries
    entries = entries or [results.exact(1.0, results.NO_ERROR, "definition")]
    return results.derived(matrix, results.worst_bound(entries), *entries)


def _entry(problem: tuple[list[Light], list[Light], Options], pair: list[int]) -> Estimate:
    (left, right, options), (i, j) = problem, pair
    return Square(planner.plan_of(Amplitude(left[i], right[j]))).run(options.part(i).part(j))
