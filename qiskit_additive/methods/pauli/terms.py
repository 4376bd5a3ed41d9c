"""The arithmetic on the terms of a propagation. Given a tape, it writes down each linear map.

Term i is `coefficients[i]` times the plain Pauli string in column i of `words`, whose last row is
the hash. The first `count` terms are live and distinct, in no particular order.

On a tape a term has one more number: its *tangent* is the size of its coefficient's derivative by
any one free angle. The term's *size* is the larger of the two, so a branch whose sine is 0 here is
still followed, to first order. Without a tape, Numba compiles none of that.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned  # An unsigned index spares the test for a negative one.

from additive_core.jit import subroutine
from additive_core.results import UNIT_ROUNDOFF

CANCELLED = 4 * UNIT_ROUNDOFF

# A record is a code 16i + kind, and a number x. Some kinds follow a `WITH` for a second term j.
TURN = 0  # Terms j and i were rotated into each other. The numbers are their new coefficients.
LONE = 1  # Term i, with coefficient x, was rotated, and the term that it made was dropped.
SCALE = 2  # Term i was multiplied by x.
ADD = 3  # x times term j was added to term i.
SKIP = 4  # x times term i would have been a new term, and was dropped.
DRAW = 5  # Term i plays roulette, and lacks x to the threshold.
DROP = 6  # Term i was dropped, and term x took its place.
LETTER = 7  # Term i has lost the letter x to a qubit that retires.
STEP = 8  # Step i ended, with a total of x dropped or, under roulette, a variance of x.
WITH = 9


class Terms(NamedTuple):
    """The terms, with space for all that one step makes of them. From `lists` on it is scratch."""

    words: np.ndarray
    coefficients: np.ndarray
    tangents: np.ndarray
    tally: np.ndarray
    lists: np.ndarray
    table: np.ndarray
    losses: np.ndarray


class Tape(NamedTuple):
    """The records so far, `used[0]` of them.

    Attributes:
        reaches: The factor by which each operation's derivative enters the tangents: 0 if fixed.
        is_proven: Whether the tangents are bounds, as roulette needs. Otherwise they only guide
            the threshold, and do not grow with the depth.
    """

    codes: np.ndarray
    numbers: np.ndarray
    used: np.ndarray
    reaches: np.ndarray
    is_proven: bool


# The codes and the numbers of some whole steps.
Piece = tuple[np.ndarray, np.ndarray]
# The cosine and the sine of a rotation, and its place among the operations.
Angle = tuple[float, float, int]


@subroutine
def write(tape: Tape | None, kind: int, i: int, number: float) -> None:
    if tape is not None:
        place = unsigned(tape.used[0])
        tape.codes[place], tape.numbers[place] = 16 * i + kind, number
        tape.used[0] += 1


@subroutine
def _joined(tape: Tape, a: float, b: float) -> float:
    """The tangent of a sum."""
    return a + b if tape.is_proven else max(a, b)


@subroutine
def size_of(terms: Terms, tape: Tape | None, i: int) -> float:
    size: float = abs(terms.coefficients[unsigned(i)])
    if tape is not None:
        size = max(size, terms.tangents[unsigned(i)])
    return size


@subroutine
def size_of_branch(terms: Terms, tape: Tape | None, i: int, angle: Angle) -> float:
    """That of the new term that a rotation makes of term i."""
    cos, sin, row = angle
    size = abs(sin) * size_of(terms, tape, i)
    if tape is not None:
        size = max(size, tape.reaches[row] * abs(cos * terms.coefficients[unsigned(i)]))
    return size


@subroutine
def clear(terms: Terms, tape: Tape | None, i: int) -> None:
    """Start a new term at 0."""
    terms.coefficients[unsigned(i)] = 0.0
    if tape is not None:
        terms.tangents[unsigned(i)] = 0.0


@subroutine
def scale(terms: Terms, tape: Tape | None, i: int, factor: float) -> None:
    terms.coefficients[unsigned(i)] *= factor
    if tape is not None and factor != 1:
        terms.tangents[unsigned(i)] *= abs(factor)
        write(tape, SCALE, i, factor)


@subroutine
def add(terms: Terms, tape: Tape | None, i: int, factor: float, j: int) -> float:
    """Add `factor` times term j to term i, and return the modulus of the sum."""
    coefficients, tangents = terms.coefficients, terms.tangents
    to, source = unsigned(i), unsigned(j)
    coefficients[to] += factor * coefficients[source]
    if tape is not None:
        tangents[to] = _joined(tape, tangents[to], abs(factor) * tangents[source])
        write(tape, WITH, j, 0.0)
        write(tape, ADD, i, factor)
    modulus: float = abs(coefficients[to])
    return modulus


@subroutine
def turn(terms: Terms, tape: Tape | None, i: int, j: int, angle: Angle) -> float:
    """Rotate term i towards term j, and return the sum of their moduli."""
    (cos, sin, row), first, second = angle, unsigned(i), unsigned(j)
    coefficients, tangents = terms.coefficients, terms.tangents
    p, q = coefficients[first], coefficients[second]
    x, y = cos * p - sin * q, cos * q + sin * p
    coefficients[first] = x = x if abs(x) > CANCELLED * abs(cos * p) else 0.0
    coefficients[second] = y = y if abs(y) > CANCELLED * abs(cos * q) else 0.0
    if tape is not None:
        s, t, reach = tangents[first], tangents[second], tape.reaches[row]
        tangents[first] = max(_joined(tape, abs(cos) * s, abs(sin) * t), reach * abs(y))
        tangents[second] = max(_joined(tape, abs(cos) * t, abs(sin) * s), reach * abs(x))
        write(tape, WITH, i, x)
        write(tape, TURN, j, y)
    moduli: float = abs(p) + abs(q)
    return moduli


@subroutine
def turn_alone(terms: Terms, tape: Tape | None, i: int, angle: Angle) -> float:
    """Rotate term i without the term that it would make, and return its modulus."""
    (cos, sin, row), own, tangents = angle, unsigned(i), terms.tangents
    p: float = terms.coefficients[own]
    terms.coefficients[own] = cos * p
    if tape is not None:
        tangents[own] = max(abs(cos) * tangents[own], tape.reaches[row] * abs(sin * p))
        write(tape, LONE, i, p)
    return abs(p)


@subroutine
def remove(terms: Terms, tape: Tape | None, i: int, count: int) -> int:
    """The last term takes the place of term i. Returns the new count."""
    gone, last, words = unsigned(i), unsigned(count - 1), terms.words
    terms.coefficients[gone] = terms.coefficients[last]
    for w in range(len(words)):
        words[w, gone] = words[w, last]
    if tape is not None:
        terms.tangents[gone] = terms.tangents[last]
        write(tape, DROP, i, count - 1.0)
    return count - 1
