"""Fidelity kernels between the states that one program makes of data."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike

from additive_core import costs
from additive_core.checks import finite_array
from additive_core.error_bound import NO_ERROR
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords, Options
from additive_core.plans import Square
from additive_core.results import ArrayEstimate, Estimate, as_array, bound_of, derived, exact
from additive_core.running.calls import answered
from additive_core.running.runner import run_tasks
from sf_additive.planning import planner
from sf_additive.plugin.training.expressions import Expressions
from sf_additive.plugin.training.free_program import run_free
from sf_additive.queries.light import Light
from sf_additive.queries.limits import check_table
from sf_additive.queries.program import Amplitude

_PAIR_SECONDS = costs.seconds(calls=700)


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
        left = _lights(state._output, expressions, first)
        right = left if second is None else _lights(state._output, expressions, second)
        return _pair_by_pair(left, right, own)

    return as_array(answered(work, own, 1.0))


def _rows(expressions: Expressions, given: ArrayLike, name: str) -> np.ndarray:
    rows = finite_array(given, name, 2, real=True)
    if rows.shape[1] != len(expressions.names):
        raise ValueError(
            f"{name} must have one column for each of the {len(expressions.names)} free "
            f"parameters, and has {rows.shape[1]}."
        )
    return rows


def _lights(free: Light, expressions: Expressions, rows: np.ndarray) -> list[Light]:
    lights = [free.at(expressions.arguments(row)[0]) for row in rows]
    if not all(light.is_pure for light in lights):
        raise UnsupportedError(
            "A fidelity kernel needs pure states, and loss, noise, a mixed input or a deleted mode "
            "makes these mixed."
        )
    return lights


def _pair_by_pair(left: Sequence[Light], right: Sequence[Light], options: Options) -> Estimate:
    matrix = np.ones((len(left), len(right)))
    pairs = np.argwhere(np.triu(matrix, 1) if right is left else matrix).tolist()
    each = options.part(0, delta=options.delta / max(len(pairs), 1), executor=None, progress=False)
    found = run_tasks(
        _entry, (left, right, each), pairs, options, seconds=_PAIR_SECONDS, label="kernel"
    )
    entries = list(found)
    for (i, j), entry in zip(pairs, entries, strict=True):
        matrix[i, j] = min(float(entry), 1.0)
        if right is left:
            matrix[j, i] = matrix[i, j]
    entries = entries or [exact(1.0, NO_ERROR, "definition")]
    return derived(matrix, bound_of(max(entries, key=lambda entry: entry.error)), *entries)


def _entry(
    problem: tuple[Sequence[Light], Sequence[Light], Options], pair: Sequence[int]
) -> Estimate:
    (left, right, options), (i, j) = problem, pair
    return Square(planner.plan_of(Amplitude(left[i], right[j]))).run(options.part(i).part(j))
