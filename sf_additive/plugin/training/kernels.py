"""Fidelity kernels between the states that one program makes of data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike

from additive_core.checks import finite_array
from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import OptionKeywords, Options
from additive_core.results import ArrayEstimate, Estimate, as_array, bound_of, derived, exact
from additive_core.routes import part_of
from additive_core.running.runner import run_tasks
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.training.compiled import CompiledProgram
from sf_additive.queries.limits import check_table

_PAIR_SECONDS = 3e-3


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
    own, program = Options().updated(**options), CompiledProgram(prog)
    left = _states(program, X, "X")
    right = left if Y is None else _states(program, Y, "Y")
    check_table([len(left), len(right)])
    matrix = np.ones((len(left), len(right)))
    pairs = np.argwhere(np.triu(matrix, 1) if Y is None else matrix).tolist()
    each = own.part(0, delta=own.delta / max(len(pairs), 1), executor=None, progress=False)
    problem = _Pairs(left, right, each)
    entries = run_tasks(_Pairs.entry, problem, pairs, own, seconds=_PAIR_SECONDS, label="kernel")
    sources = []
    for (i, j), entry in zip(pairs, entries, strict=True):
        matrix[i, j] = float(entry)
        if Y is None:
            matrix[j, i] = matrix[i, j]
        sources.append(entry)
    sources = sources or [exact(1.0, NO_ERROR, "definition")]
    return as_array(derived(matrix, bound_of(max(sources, key=lambda s: s.error)), *sources))


def _states(program: CompiledProgram, given: ArrayLike, name: str) -> list[AdditiveState]:
    rows, expressions = finite_array(given, name, 2, real=True), program.expressions
    if rows.shape[1] != len(expressions.names):
        raise ValueError(
            f"{name} must have one column for each of the {len(expressions.names)} free "
            f"parameters, and has {rows.shape[1]}."
        )
    states = [program.state(expressions.arguments(row)) for row in rows]
    if not all(state.is_pure for state in states):
        raise UnsupportedError(
            "A fidelity kernel needs pure states, and loss, noise, a mixed input or a deleted mode "
            "makes these mixed."
        )
    return states


@dataclasses.dataclass(frozen=True)
class _Pairs:
    left: Sequence[AdditiveState]
    right: Sequence[AdditiveState]
    options: Options

    def entry(self, pair: Sequence[int]) -> Estimate:
        """An error e of the overlap a costs 2|a|e + e². So a rough overlap first bounds |a|."""
        i, j = pair
        options = self.options.part(i).part(j, delta=self.options.delta / 2)
        epsilon = 0.999 * options.epsilon
        rough = self._overlap(i, j, options.part(0), math.sqrt(epsilon) / 2)
        if (result := _squared(rough)).error <= options.epsilon:
            return result
        most = min(abs(complex(rough)) + rough.error, 1.0)
        needed = epsilon / (most + math.sqrt(most**2 + epsilon))
        result = _squared(self._overlap(i, j, options.part(1), needed), most)
        return derived(result, bound_of(result), result, rough)

    def _overlap(self, i: int, j: int, options: Options, epsilon: float) -> Estimate:
        with part_of(options, epsilon) as own:
            return self.left[i].overlap(self.right[j], **own.keywords)


def _squared(overlap: Estimate, most: float = 1.0) -> Estimate:
    """`most` bounds the modulus of the true overlap."""
    size = min(abs(complex(overlap)), most)
    error = bound_of(overlap) * (size + min(size + overlap.error, most))
    return derived(size**2, error + ErrorBound(round_off=4 * UNIT_ROUNDOFF), overlap)
