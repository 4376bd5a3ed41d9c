"""Exact propagation of rotations at many points of a sweep at once.

The strings are the same at every point, so they are searched once. Term i has a row of
coefficients, one for each point, and lives while any of them is nonzero.
"""

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import lean_kernel, subroutine, tiered
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, TALLY_MARGIN, WORK_PER_CALL
from qiskit_additive.methods.pauli.kernels import (
    CANCELLED,
    RETIRE,
    ROTATE,
    ROUNDING,
    Limits,
    take_letter,
)
from qiskit_additive.methods.pauli.search import match, pair_up, pick, pick_on
from qiskit_additive.methods.pauli.workspace import Program, search_space
from qiskit_additive.model.circuit import snapped
from qiskit_additive.model.memory import terms_allowed
from qiskit_additive.queries import Part

FIRST_TERMS = 2**6
# The coefficients of all points together.
MOST_COEFFICIENTS = 2**20
# The rows of `numbers`: two sums for the rounding at each point, and the turn of one step.
HANDLED, DRIFT, COSINES, SINES = range(4)


def propagate_points(
    part: Part, points: list[int], max_terms: int | None, seconds: float
) -> np.ndarray:
    """The values of a sum and their rounding, as two rows, after a circuit of rotations alone.

    They are NaN if the terms or the time of a single point would pass a limit.
    """
    program, most_work = Program.of(part), seconds / SECONDS_PER_WORK
    most_terms = min(MOST_COEFFICIENTS, terms_allowed(max_terms, part.register.qubits)) // len(
        points
    )
    register, sweep = program.register, program.register.frame.sweep[points].T
    factors = np.concatenate([sweep, np.ones((1, len(points)))])[register.operations.columns]
    angles = np.ascontiguousarray(register.operations.values[:, None] * factors)
    states = np.ascontiguousarray(
        np.moveaxis(register.frame.states[points][:, register.places], 0, 2)
    )
    words, numbers = program.terms.T, np.zeros((4, len(points)))
    coefficients = np.repeat(program.coefficients[:, None], len(points), axis=1)
    count, step, work, size = len(coefficients), 0, 0, 0
    while step < len(program.steps):
        check_stopped()
        if count > most_terms or work > most_work:
            return np.full((2, len(points)), np.nan)
        if count >= size:
            size = max(2 * count, FIRST_TERMS)
            scratch = search_space(2 * size)
            capacity, old = scratch[0].shape[1], (words[:, :count], coefficients[:count])
            words = np.empty((len(words), capacity), np.int64)
            coefficients = np.empty((capacity, len(points)))
            words[:, :count], coefficients[:count] = old
        layout = program.steps, program.generators, program.keys, angles, states
        pause = min(most_work - work, WORK_PER_CALL / len(points))
        limits = Limits(step, len(program.steps), min(size, most_terms), pause)
        count, step, done = _advance(
            (words, coefficients, *scratch), count, layout, limits, numbers
        )
        work += done
    rounding = ROUNDING * numbers[HANDLED] + (register.frame.drift + numbers[DRIFT]) * register.norm
    # At most one term is left.
    return np.stack([coefficients[:count].sum(axis=0), rounding * TALLY_MARGIN])


@subroutine
def _turn(
    p: np.ndarray, q: np.ndarray, cosines: np.ndarray, sines: np.ndarray, handled: np.ndarray
) -> None:
    for k in range(handled.size):
        a, b, cos, sin = p[k], q[k], cosines[k], sines[k]
        handled[k] += abs(a) + abs(b)
        x, y = cos * a - sin * b, cos * b + sin * a
        p[k] = x if abs(x) > CANCELLED * abs(cos * a) else 0.0
        q[k] = y if abs(y) > CANCELLED * abs(cos * b) else 0.0


@tiered
@lean_kernel
def _advance(
    terms: tuple[np.ndarray, ...],
    count: int,
    layout: tuple[np.ndarray, ...],
    limits: Limits,
    numbers: np.ndarray,
) -> tuple[int, int, int]:
    """As `kernels.advance`, with the points on every last axis. Also returns the work."""
    words, coefficients, lists, table, flags = terms
    steps, generators, keys, angles, states = layout
    picked, points, work = lists[0], numbers.shape[1], 0
    handled, cosines, sines = numbers[HANDLED], numbers[COSINES], numbers[SINES]
    for step in range(limits.start, limits.stop):
        if count > limits.terms or work > limits.work:
            return count, step, work
        kind, a, pivot = steps[step, 0], steps[step, 1], steps[step, 2]
        work += count
        if kind == ROTATE:
            for k in range(points):
                cosines[k], sines[k], moved = snapped(angles[a, k])
                numbers[DRIFT, k] += moved
            generator = generators[a]
            size = pick(words, count, generator, flags, picked)
            pair_up(words, size, generator, lists, table)
            for index in range(size):
                i, j = picked[index], lists[3, index]
                if j > i:
                    continue
                if j < 0:
                    j, count = count, count + 1
                    for w in range(len(words)):
                        words[w, unsigned(j)] = words[w, unsigned(i)] ^ generator[w]
                    for k in range(points):
                        coefficients[unsigned(j), k] = 0.0
                if lists[2, index] & 2:
                    i, j = j, i
                _turn(coefficients[i], coefficients[j], cosines, sines, handled)
        else:
            pivot = -1
            for index in range(pick_on(words, count, a, picked) if kind == RETIRE else 0):
                term = unsigned(picked[index])
                row, factors = coefficients[term], states[a, take_letter(words, term, a, keys)]
                for k in range(points):
                    handled[k] += abs(row[k])
                    row[k] *= factors[k]
            for i in range(count):
                picked[i] = i
            for index in range(match(words, count, generators[-1], lists, table) - 1, -1, -1):
                row, first = coefficients[lists[1, index]], coefficients[lists[2, index]]
                for k in range(points):
                    first[k], row[k] = first[k] + row[k], 0.0
                    handled[k] += abs(first[k])
        for i in range(count - 1, -1, -1):
            row, k = coefficients[i], 0
            while k < points and not row[k]:
                k += 1
            if k == points or (pivot >= 0 and words[pivot >> 6, i] >> (pivot & 63) & 1):
                count -= 1
                for k in range(points):
                    row[k] = coefficients[unsigned(count), k]
                for w in range(len(words)):
                    words[w, i] = words[w, count]
    return count, limits.stop, work
