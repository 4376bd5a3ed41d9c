"""Permanents, hafnians and loop hafnians, to within epsilon times a proven scale."""

import dataclasses
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from additive_core.checks import finite_array, square_matrix, whole_number
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import derived, exact
from additive_core.threads import serial_blas
from sf_additive.applications import balancing
from sf_additive.estimators import glynn, walrus
from sf_additive.estimators.route import Exact, Routes
from sf_additive.estimators.signs import transition_sampler
from sf_additive.estimators.torus import Graph, TorusSampler
from sf_additive.estimators.transition import Transition
from sf_additive.optics.states.base import ProductState
from sf_additive.optics.states.fock import MAX_PHOTONS, Fock, log_norm

MAX_ORDER = 4096


def permanent(A: Any, rows: Any = None, cols: Any = None, **options: Any) -> Any:
    """The permanent of `A`, with row i repeated `rows[i]` times and column j `cols[j]` times.

    `epsilon` is relative to a proven scale of at most ‖A‖ⁿ, with A written out in full. `error` is
    absolute. The result is real if `A` is.
    """
    own, matrix = Options().updated(**options), _checked_size(finite_array(_matrix(A), "A", 2))
    rows, cols = _counts(rows, matrix.shape[0], "rows"), _counts(cols, matrix.shape[1], "cols")
    if (order := int(rows.sum())) != cols.sum():
        raise ValueError(
            f"A must be square once its rows and cols are repeated, not {order} by {cols.sum()}."
        )
    if order > MAX_PHOTONS:
        raise UnsupportedError(f"rows sum to {order:,} and the limit is {MAX_PHOTONS:,}.")
    is_complex = np.iscomplexobj(A)
    matrix, rows, cols = matrix[np.ix_(rows > 0, cols > 0)], rows[rows > 0], cols[cols > 0]
    if not (order and matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        return _by_definition(not order, is_complex)
    if log_norm(cols) > log_norm(rows):  # Draws on the side with the smaller ∏ n!/nⁿ are bounded.
        matrix, rows, cols = matrix.T, cols, rows
    with serial_blas:
        matrix, log_factor = balancing.for_permanent(matrix, rows, cols)
    ket, bra, shrink = _fock(cols), _fock(rows), log_norm(rows) - log_norm(cols)
    nothing = np.zeros(len(rows), complex), np.zeros(len(cols), complex)
    transition = Transition(ket, bra, matrix, *nothing, complex(shrink))

    def exact_routes() -> Iterator[Exact]:
        if order == len(rows) == len(cols):
            yield from walrus.permanent_routes(matrix)
        yield from glynn.routes(transition)

    routes = Routes(exact_routes, lambda: [transition_sampler(transition)], 0.0, is_complex)
    log_factorials = sum(math.lgamma(n + 1) for n in (*rows.tolist(), *cols.tolist())) / 2
    return _rescaled(routes, own, log_factor + log_factorials - shrink, order)


def hafnian(A: Any, **options: Any) -> Any:
    """The hafnian of a symmetric matrix. The diagonal plays no part.

    `epsilon` is relative to a proven scale below (2‖A‖)^(M/2), and `error` is absolute. The result
    is real if `A` is.
    """
    matrix = _symmetric(A)
    return _loop_hafnian(matrix, np.zeros(len(matrix), complex), np.iscomplexobj(A), options)


def loop_hafnian(A: Any, **options: Any) -> Any:
    """The loop hafnian of a symmetric matrix, whose diagonal holds the loops' weights.

    `epsilon` is relative to a proven scale, and `error` is absolute. The result is real if `A` is.
    """
    matrix = _symmetric(A)
    return _loop_hafnian(matrix, matrix.diagonal().copy(), np.iscomplexobj(A), options)


def _loop_hafnian(matrix: np.ndarray, loops: np.ndarray, is_complex: bool, options: Any) -> Any:
    own, order = Options().updated(**options), len(loops)
    edges = matrix - np.diag(matrix.diagonal())
    covered = (edges.any(axis=0) | (loops != 0)).all() and (loops.any() or order % 2 == 0)
    if not (order and covered):
        return _by_definition(not order, is_complex)
    with serial_blas:
        graph, log_factor = balancing.for_hafnian(matrix, loops)
    unit = math.exp(-graph.log_scale / order)
    scaled = Graph(graph.matrix * unit**2, graph.loops * unit)
    routes = Routes(
        lambda: walrus.graph_routes(scaled.matrix, scaled.loops),
        lambda: [TorusSampler(graph)],
        8 * order**2.5 * UNIT_ROUNDOFF,
        is_complex,
    )
    return _rescaled(routes, own, log_factor + graph.log_scale, order)


def _rescaled(routes: Routes, options: Options, log_scale: float, order: int) -> Any:
    """Run `routes`, whose values are in units of the scale."""
    if log_scale > math.log(sys.float_info.max) - 2:
        raise OverflowError(
            f"The scale of the result is 1e{log_scale / math.log(10):.0f}, beyond double "
            "precision. Divide A by a constant: the result changes by a known power of it."
        )
    rounding = 4 * (order + 4) * (abs(log_scale) + 8) * UNIT_ROUNDOFF
    result = dataclasses.replace(routes, defect=routes.defect + rounding).run(options)
    scale = math.exp(log_scale)
    return derived(result * scale, result.error * scale + 4 * math.ulp(0.0), result)


def _by_definition(is_empty: bool, is_complex: bool) -> Any:
    """The empty matrix gives 1, and one that has no matching at all gives 0."""
    return exact((complex if is_complex else float)(is_empty), 0.0, "definition")


def _matrix(given: Any) -> Any:
    return np.zeros((0, 0)) if isinstance(given, list | tuple) and not given else given


def _checked_size(matrix: np.ndarray) -> np.ndarray:
    if max(matrix.shape) > MAX_ORDER:
        raise UnsupportedError(f"A has {max(matrix.shape):,} rows and the limit is {MAX_ORDER:,}.")
    return matrix


def _symmetric(given: Any) -> np.ndarray:
    matrix = _checked_size(square_matrix(_matrix(given), "A"))
    sizes = np.abs(matrix)
    if (np.abs(matrix - matrix.T) > 1e-6 * sizes + 1e-13 * sizes.max(initial=0.0)).any():
        raise ValueError("A must be symmetric: A[i, j] == A[j, i], with no conjugate.")
    return matrix / 2 + matrix.T / 2


def _counts(given: Any, length: int, name: str) -> np.ndarray:
    if given is None:
        return np.ones(length, np.int64)
    if np.shape(given) != (length,):
        raise ValueError(
            f"{name} must hold {length} repetition counts, not shape {np.shape(given)}."
        )
    counts = [min(whole_number(count, f"An entry of {name}"), 2**40) for count in given]
    return np.array(counts, np.int64)


def _fock(counts: np.ndarray) -> ProductState:
    slots = tuple((slot,) for slot in range(len(counts)))
    return ProductState(tuple(map(Fock, counts.tolist())), slots)
