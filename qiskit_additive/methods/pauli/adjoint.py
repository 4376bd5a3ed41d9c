"""Read a tape backwards, which is forwards in time, and collect the derivative by each angle.

A term's *adjoint* is the derivative of the value by its coefficient: the expectation of its string
at that moment of the circuit, so the true one lies in [−1, 1]. Its *doubt* bounds the adjoint's
error. `docs/explanation/qubit-gradients.md` has the proofs.
"""

import math

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel
from qiskit_additive.methods.pauli.kernels import DAMP, ROTATE, ROUNDING, Course
from qiskit_additive.methods.pauli.terms import (
    ADD,
    DRAW,
    DROP,
    LONE,
    SCALE,
    SKIP,
    STEP,
    TURN,
    Piece,
)

# The rows of `found`, which has a column for each operation.
SLOPE = 0  # The derivative by the angle.
DOUBT = 1  # Its error from the adjoints' doubts.
MISSED = 2  # The 1-norm of the coefficients dropped up to this rotation, or their variance.
SUMMING = 3  # The rounding of its own sum.
FINDINGS = 4

# The doubt from a dropped term, from a draw for each unit that it lacks, and from a rounding.
TRUNCATED = 1.0, 0.0, ROUNDING
# Under roulette the tape is read twice: the doubts bound the rounding, and then the variance.
ROUNDED = 0.0, 0.0, ROUNDING
DRAWN = 0.0, 1.0, 0.0


@lean_kernel
def unwind(
    piece: Piece, course: Course, sources: tuple[float, ...], terms: np.ndarray, found: np.ndarray
) -> float:
    """Row i of `terms` is the adjoint and the doubt of term i.

    `sources` says what adds to a doubt. Returns the sum, over the steps, of the 2-norm of the
    adjoints' rounding errors.
    """
    (codes, numbers), (unknown, drawn, rounded), steps = piece, sources, course.steps
    most = 1.0 if unknown else math.inf
    place, rounding = codes.size - 1, 0.0
    while place >= 0:
        step, end = codes[place] >> 4, place
        kind, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        cos, sin = (course.cosines[a], course.sines[a]) if kind == ROTATE else (1.0, 0.0)
        unit = rounded * (1 + b - a if kind == DAMP else 1)
        slope = doubt = moduli = squares = 0.0
        place -= 1
        while place >= 0 and codes[unsigned(place)] & 15 != STEP:
            code, x = codes[unsigned(place)], numbers[unsigned(place)]
            what, i = code & 15, unsigned(code >> 4)
            u, e = terms[i, 0], min(terms[i, 1], most + abs(terms[i, 0]))
            place -= 1
            if what == LONE:
                slope -= sin * x * u
                moduli += abs(sin * x * u)
                doubt += abs(sin * x) * e + abs(cos * x) * unknown
                terms[i, 0] = cos * u
                terms[i, 1] = abs(cos) * e + abs(sin) * unknown + unit * abs(u)
                squares += u * u
            elif what == SCALE:
                terms[i, 0] = x * u
                size = max(abs(x), 1.0) * (abs(u) + (kind == DAMP))
                terms[i, 1] = abs(x) * e + unit * size
                squares += size * size
            elif what == SKIP:
                terms[i, 1] = e + abs(x) * unknown
            elif what == DRAW:
                terms[i, 1] = e + drawn * x
            elif what == DROP:
                terms[unsigned(x), 0], terms[unsigned(x), 1] = u, e
                terms[i, 0], terms[i, 1] = 0.0, unknown
            elif what in (TURN, ADD):
                j, y = unsigned(codes[unsigned(place)] >> 4), numbers[unsigned(place)]
                v, f = terms[j, 0], min(terms[j, 1], most + abs(terms[j, 0]))
                size = abs(u) + abs(v)
                place -= 1
                if what == TURN:
                    slope += y * u - x * v
                    moduli += abs(y * u) + abs(x * v)
                    doubt += abs(y) * e + abs(x) * f
                    terms[j, 0], terms[i, 0] = cos * v + sin * u, cos * u - sin * v
                    terms[j, 1] = abs(cos) * f + abs(sin) * e + unit * size
                    terms[i, 1] = abs(cos) * e + abs(sin) * f + unit * size
                    squares += 2 * size * size
                else:
                    terms[j, 0], terms[j, 1] = v + x * u, f + abs(x) * e + unit * size
                    squares += size * size
        rounding += unit * math.sqrt(squares)
        if kind == ROTATE:
            found[SLOPE, a], found[DOUBT, a], found[MISSED, a] = slope, doubt, numbers[end]
            found[SUMMING, a] = (end - place + 4) * UNIT_ROUNDOFF * moduli
    return rounding
