"""Exact propagation of rotations at many points of a sweep at once.

The strings are the same at every point, so they are searched once, onto a tape. That is then played
on terms that have a row of coefficients, one for each point.
"""

import numpy as np

from additive_core.jit import kernel
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, TALLY_MARGIN
from qiskit_additive.methods.pauli.kernels import PEAK, ROUNDING
from qiskit_additive.methods.pauli.terms import ADD, DROP, LETTER, LONE, STEP, TURN, WITH, Piece
from qiskit_additive.methods.pauli.workspace import Program, Run, Workspace
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.model.circuit import fill_snapped
from qiskit_additive.queries import Part
from qiskit_additive.reduction.register import Point

# The coefficients of all points together.
MOST_COEFFICIENTS = 2**20


def propagate_points(
    part: Part, points: list[int], max_terms: int | None, seconds: float
) -> np.ndarray:
    """The values of a sum and their rounding, as two rows, after a circuit of rotations alone.

    They are NaN if the terms or the time of a single point would pass a limit.
    """
    program, register = Program.of(part), part.register
    frame, operations = register.frame, register.operations
    factors = np.vstack([frame.sweep[points].T, np.ones(len(points))])
    angles = operations.values[:, None] * factors[operations.columns]
    found = np.empty((3, *angles.shape))
    fill_snapped(angles.ravel(), operations.channels.repeat(len(points)), found.reshape(3, -1))
    columns = found[0], found[1], frame.states[points][:, register.places].transpose(1, 2, 0).copy()
    # Tangents never cancel. So with factors of 0 or 1, they keep the terms that any point needs.
    cosines, sines, states = (array.any(axis=-1).astype(float) for array in columns)
    run = Run(program, Point(cosines, sines, states, 0.0), is_free=np.zeros(len(sines), bool))
    space, pieces = Workspace(run, 0, program.with_tangents(1.0)), []
    space.coefficients[:] = 0.0
    most = min(MOST_COEFFICIENTS, terms_allowed(max_terms, part.register.qubits)) // len(points)
    while not space.is_done:
        pieces.append((space.step, space.record(most)))
        if space.count > most or space.work * SECONDS_PER_WORK > seconds:
            return np.full((2, len(points)), np.nan)

    weights, handled = program.terms[-1].view(float), np.zeros(len(points))
    rows = np.zeros((2 * max(int(space.tally[PEAK]), len(weights)), len(points)))
    rows[: len(weights)] = weights[:, None]
    for step, piece in pieces:
        check_stopped()
        _play(piece, program.steps[step:], columns, rows, handled)
    bias = (frame.drift + found[2].sum(axis=0)) * register.norm
    rounding = (ROUNDING * handled + bias) * TALLY_MARGIN
    return np.stack([rows[: space.count].sum(axis=0), rounding])  # At most one term is left.


@kernel(tiered=True, lean=True)
def _play(
    piece: Piece,
    steps: np.ndarray,
    columns: tuple[np.ndarray, ...],
    rows: np.ndarray,
    handled: np.ndarray,
) -> None:
    """Apply the maps of a tape at each point. The rows of the terms that are not live stay 0.

    The tape scales by nothing but 0, and only the terms that it then drops.
    """
    (codes, numbers), (cosines, sines, states), step, j = piece, columns, 0, 0
    for place in range(codes.size):
        kind, i, x, a = codes[place] & 15, codes[place] >> 4, int(numbers[place]), steps[step, 1]
        if kind == STEP:
            step += 1
        elif kind == WITH:
            j = i
        elif kind == TURN:
            first, second, cos, sin = rows[j], rows[i], cosines[a], sines[a]
            for k in range(handled.size):
                p, q = first[k], second[k]
                handled[k] += abs(p) + abs(q)
                first[k], second[k] = cos[k] * p - sin[k] * q, cos[k] * q + sin[k] * p
        elif kind in (LONE, LETTER):
            row, factors = rows[i], cosines[a] if kind == LONE else states[a, x]
            for k in range(handled.size):
                handled[k] += abs(row[k])
                row[k] *= factors[k]
        elif kind == ADD:
            row, other = rows[i], rows[j]
            for k in range(handled.size):
                row[k] += other[k]
                handled[k] += abs(row[k])
        elif kind == DROP:
            row, last = rows[i], rows[x]
            for k in range(handled.size):
                row[k] = last[k]
                last[k] = 0.0
