"""The public matrix functions, which check their input."""

import math
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from additive_core import results
from additive_core.checks import number_array, whole_numbers
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords, Options
from additive_core.results import ComplexEstimate, ErrorBound, Estimate, RealEstimate
from additive_core.running.runner import answered
from sf_additive.matrices.balancing import log_hafnian_change
from sf_additive.matrices.blocks import evaluate
from sf_additive.matrices.matchings import MAX_ORDER, Array, Hafnian, Permanent
from sf_additive.model.states.fock import MAX_PHOTONS


def permanent(
    A: ArrayLike,
    rows: ArrayLike | None = None,
    cols: ArrayLike | None = None,
    **options: Unpack[OptionKeywords],
) -> RealEstimate | ComplexEstimate:
    """The permanent. Equal rows, independent blocks and narrow matrices are summed exactly.

    Args:
        A: A matrix that is square once its rows and columns are repeated.
        rows: How often each row is repeated; by default once.
        cols: How often each column is repeated; by default once.
        **options: As for any query, but `epsilon` is relative: to the true value if no entry is
            negative or complex and the budget allows, and else to a proven scale of at most
            ‖A‖ⁿ, with A written out to its n rows.

    Returns:
        A real number if `A` is real, and else a complex one. Its `error` is absolute.

    Raises:
        ValueError: If the matrix is not square, a count is negative, or an entry is not finite.
        UnsupportedError: If `A` has more than 4,096 rows, or 100,000 with its repeats.
        BudgetExceededError: If no route meets `epsilon` within the budget.
        OverflowError: If the result or its error is beyond double precision.

    Examples:
        >>> import numpy as np
        >>> from sf_additive import permanent
        >>> round(permanent(1 - np.eye(10)))  # The derangements of 10.
        1334961
    """
    own, (matrix, is_complex) = Options().updated(**options), _read(A)
    down = whole_numbers([1] * len(matrix) if rows is None else rows, "rows", len(matrix))
    across = whole_numbers([1] * len(matrix.T) if cols is None else cols, "cols", len(matrix.T))
    if (order := int(down.sum())) != across.sum():
        raise ValueError(
            f"A must be square once its rows and cols are repeated, not {order} by {across.sum()}."
        )
    if order > MAX_PHOTONS:
        raise UnsupportedError(f"rows sum to {order:,} and the limit is {MAX_PHOTONS:,}.")
    used = Permanent(matrix[np.ix_(down > 0, across > 0)], down[down > 0], across[across > 0])
    result = answered(lambda: evaluate(used, is_complex, own), own)
    return results.as_complex(result) if is_complex else results.as_real(result)


def hafnian(A: ArrayLike, **options: Unpack[OptionKeywords]) -> RealEstimate | ComplexEstimate:
    """The hafnian: the sum over a graph's perfect matchings of the products of their edges.

    Args:
        A: A symmetric matrix of M rows. Its diagonal plays no part. If it is symmetric only to
            six digits, `error` also covers either choice of each edge.
        **options: As for any query, but `epsilon` is relative: to the true value if no entry is
            negative or complex and the budget allows, and else to a proven scale below
            (2‖A‖)^(M/2).

    Returns:
        A real number if `A` is real, and else a complex one. Its `error` is absolute.

    Raises:
        ValueError: If the matrix is not symmetric, or an entry is not finite.
        UnsupportedError: If `A` has more than 4,096 rows.
        BudgetExceededError: If no route meets `epsilon` within the budget.
        OverflowError: If the result or its error is beyond double precision.

    Examples:
        >>> import numpy as np
        >>> from sf_additive import hafnian
        >>> round(hafnian(np.ones((10, 10))))  # 9·7·5·3
        945
    """
    return _hafnian(A, False, Options().updated(**options))


def loop_hafnian(A: ArrayLike, **options: Unpack[OptionKeywords]) -> RealEstimate | ComplexEstimate:
    """The hafnian in which a vertex may also be matched to itself.

    Args:
        A: A symmetric matrix, whose diagonal holds the weights of the loops. If it is symmetric
            only to six digits, `error` also covers either choice of each edge.
        **options: As for any query, but `epsilon` is relative: to the true value if no entry is
            negative or complex and the budget allows, and else to a proven scale.

    Returns:
        A real number if `A` is real, and else a complex one. Its `error` is absolute.

    Raises:
        ValueError: If the matrix is not symmetric, or an entry is not finite.
        UnsupportedError: If `A` has more than 4,096 rows.
        BudgetExceededError: If no route meets `epsilon` within the budget.
        OverflowError: If the result or its error is beyond double precision.

    Examples:
        >>> import numpy as np
        >>> from sf_additive import loop_hafnian
        >>> round(loop_hafnian(np.ones((6, 6))))
        76
    """
    return _hafnian(A, True, Options().updated(**options))


def _hafnian(A: ArrayLike, has_loops: bool, options: Options) -> RealEstimate | ComplexEstimate:
    given, is_complex = _read(A)
    if given.shape[0] != given.shape[1]:
        raise ValueError(f"A must be square, not of shape {given.shape}.")
    sizes, moves = np.abs(given), np.abs(given / 2 - given.T / 2)
    if (2 * moves > 1e-6 * sizes + 1e-13 * sizes.max(initial=0.0)).any():
        raise ValueError("A must be symmetric: A[i, j] == A[j, i], with no conjugate.")
    matrix = np.where(given == given.T, given, given / 2 + given.T / 2)
    graph = Hafnian(matrix, matrix.diagonal() * has_loops)
    result = answered(lambda: evaluate(graph, is_complex, options), options)
    if moves.any():
        result = results.widened(result, _asymmetry(graph, moves, result))
    return results.as_complex(result) if is_complex else results.as_real(result)


def _asymmetry(graph: Hafnian, moves: Array, result: Estimate) -> ErrorBound:
    """What the sum can change by if each edge is taken from A[i, j] or A[j, i], not their mean."""
    moved = moves > 0
    if graph.is_nonnegative and (moves[moved] < 1e-3 * graph.edges.real[moved]).all():
        growth = math.expm1(graph.order / 2 * (moves[moved] / graph.edges.real[moved]).max())
        return ErrorBound(round_off=growth * (abs(complex(result)) + result.error))
    return ErrorBound(round_off=math.exp(log_hafnian_change(graph.edges, graph.loops, moves)))


def _read(A: ArrayLike) -> tuple[Array, bool]:
    """The matrix in complex doubles, and whether it is complex. Its size is checked beforehand."""
    shape = getattr(A, "shape", ())
    if isinstance(A, list | tuple):
        if not A:
            return np.zeros((0, 0), complex), False
        shape = len(A), len(A[0]) if isinstance(A[0], list | tuple) else np.size(A[0])
    if (size := max(shape, default=0)) <= MAX_ORDER:
        matrix = number_array(A, "A", 2)
        if (size := max(matrix.shape)) <= MAX_ORDER:
            return matrix.astype(complex, copy=False), np.iscomplexobj(matrix)
    raise UnsupportedError(f"A has {size:,} rows and the limit is {MAX_ORDER:,}.")
