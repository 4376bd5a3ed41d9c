"""The arithmetic on the tensors of an MPS.

The *centre* has the axes (bits, left bond, right bond), and holds the norm of the state. A *site*
has the axes (inner bond, bit, outer bond), where the inner bond faces the centre. Its rows are
orthonormal, so a change of the centre moves the state by its Frobenius norm.
"""

import math
from typing import cast

import numpy as np
from numba.extending import register_jitable

from additive_core.jit import Function
from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.model.bits import popcount

LEFT, RIGHT = 0, 1


def _summing(function: Function) -> Function:
    """Code for kernels to call. Its bounds hold for sums in any order, so these are vectorised."""
    flags = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    return cast(Function, register_jitable(**flags)(function))


@_summing
def rotate(
    entries: np.ndarray, start: int, size: int, block: int, x: int, z: int, cos: float, mix: complex
) -> None:
    """Apply cos + mix·XˣZᶻ to the bits that number `size` blocks of entries from `start` on."""
    for low in range(size):
        high = low ^ x
        if high < low:
            continue
        up = -mix if popcount(low & z) & 1 else mix
        down = -mix if popcount(high & z) & 1 else mix
        for i in range(start, start + block):
            a, b = entries[low * block + i], entries[high * block + i]
            entries[low * block + i] = cos * a + down * b
            entries[high * block + i] = cos * b + up * a


@_summing
def with_vector(centre: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Take in a qubit in the state `vector`, as the highest bit."""
    wider: np.ndarray = np.dot(vector.reshape(2, 1), centre.reshape(1, -1))
    return wider.reshape(-1, centre.shape[1], centre.shape[2])


@_summing
def without_vector(centre: np.ndarray, place: int, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """Guess one qubit's state into `vector`. Returns the rest, and the norm of what that misses."""
    size, left, right = centre.shape
    pairs, zero, one, cross = centre.reshape(size >> place + 1, 2, -1), 0.0, 0.0, 0j
    for rest in range(len(pairs)):
        for i in range(pairs.shape[2]):
            a, b = pairs[rest, 0, i], pairs[rest, 1, i]
            zero += a.real * a.real + a.imag * a.imag
            one += b.real * b.real + b.imag * b.imag
            cross += b * a.conjugate()
    # The larger column of its density matrix.
    u, v = (zero + 0j, cross) if zero >= one else (cross.conjugate(), one + 0j)
    scale = 1 / math.sqrt(u.real * u.real + u.imag * u.imag + v.real * v.real + v.imag * v.imag)
    u, v = u * scale, v * scale
    vector[0], vector[1] = u, v
    narrower, missed = np.empty((len(pairs), pairs.shape[2]), np.complex128), 0.0
    for rest in range(len(pairs)):
        for i in range(pairs.shape[2]):
            a, b = pairs[rest, 0, i], pairs[rest, 1, i]
            narrower[rest, i] = u.conjugate() * a + v.conjugate() * b
            across = u * b - v * a
            missed += across.real * across.real + across.imag * across.imag
    return narrower.reshape(size // 2, left, right), math.sqrt(missed)


@_summing
def with_site(centre: np.ndarray, side: int, site: np.ndarray) -> np.ndarray:
    """Take in the neighbour on one side as the highest bit. It has a row for each inner index."""
    size, left, right = centre.shape
    far, inner, outer = left if side else right, len(site), site.shape[1] // 2
    matrix = np.empty((size * far, inner), np.complex128)
    for rest in range(size):
        for i in range(far):
            for j in range(inner):
                matrix[rest * far + i, j] = centre[rest, i, j] if side else centre[rest, j, i]
    product = np.dot(matrix, site)
    wider = np.empty((2 * size, far if side else outer, outer if side else far), np.complex128)
    for rest in range(size):
        for bit in range(2):
            index = bit * size + rest
            for i in range(far):
                for j in range(outer):
                    entry = product[rest * far + i, bit * outer + j]
                    wider[index, i if side else j, j if side else i] = entry
    return wider


@_summing
def without_site(
    centre: np.ndarray, side: int, place: int, tolerance: float, site: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Split one qubit off to one side, into the flat array `site`.

    Returns the new centre, the norm that was cut off, and a bound on ‖QQ† − 1‖ for the site Q.
    """
    size, left, right = centre.shape
    far, outer = (left, right) if side else (right, left)
    rows = np.empty((size // 2 * far, 2, 2 * outer))
    for rest in range(size // 2):
        for bit in range(2):
            index = rest + (rest >> place << place) + (bit << place)  # With the bit put in.
            for i in range(far):
                for j in range(outer):
                    entry = centre[index, i, j] if side else centre[index, j, i]
                    rows[rest * far + i, 0, bit * outer + j] = entry.real
                    rows[rest * far + i, 1, bit * outer + j] = entry.imag
    most = min(len(rows), 2 * outer)
    basis, weights = np.empty((most, 2, 2 * outer)), np.empty((most, len(rows)), np.complex128)
    inner, cut, skew = _orthogonalise(rows, tolerance, basis, weights)
    narrower = np.empty((size // 2, far if side else inner, inner if side else far), np.complex128)
    for j in range(inner):
        for i in range(2 * outer):
            site[2 * outer * j + i] = complex(basis[j, 0, i], basis[j, 1, i])
        for rest in range(size // 2):
            for i in range(far):
                narrower[rest, i if side else j, j if side else i] = weights[j, rest * far + i]
    return narrower, cut, skew


@_summing
def _orthogonalise(
    rows: np.ndarray, tolerance: float, basis: np.ndarray, weights: np.ndarray
) -> tuple[int, float, float]:
    """Gram–Schmidt, longest row first, until the norm left in `rows` is within `tolerance`.

    It stops at the rank, which LAPACK's decompositions do not, and what is left is the very error.
    Returns the rank, that norm, and a bound on the basis's departure from orthonormality.
    """
    rank, skew, length = 0, 0.0, rows.shape[2]
    while True:
        longest, pivot, left = -1.0, 0, 0.0
        for row in range(len(rows)):
            if rank:
                weights[rank - 1, row] = weight = _overlap(basis, rank - 1, rows, row)
                square = _subtract(rows, row, weight, basis, rank - 1)
            else:
                square = _overlap(rows, row, rows, row).real
            left += square
            if square > longest:
                longest, pivot = square, row
        if rank == len(basis) or (rank and left <= tolerance * tolerance):
            measuring = 4 * UNIT_ROUNDOFF * (length + 2) * rank
            return rank, math.sqrt(left), math.sqrt(2 * skew) + measuring
        for i in range(length):
            basis[rank, 0, i], basis[rank, 1, i] = rows[pivot, 0, i], rows[pivot, 1, i]
        for earlier in range(rank):  # A short row has lost its orthogonality to rounding.
            longest = _subtract(basis, rank, _overlap(basis, earlier, basis, rank), basis, earlier)
        scale = 1 / math.sqrt(longest)
        for i in range(length):
            basis[rank, 0, i] *= scale
            basis[rank, 1, i] *= scale
        for earlier in range(rank + 1):
            gap = _overlap(basis, earlier, basis, rank) - (earlier == rank)
            skew += gap.real * gap.real + gap.imag * gap.imag
        rank += 1


# Below, a row holds its real parts and then its imaginary parts.


@_summing
def _overlap(bras: np.ndarray, a: int, kets: np.ndarray, b: int) -> complex:
    real = imag = 0.0
    for i in range(bras.shape[2]):
        real += bras[a, 0, i] * kets[b, 0, i] + bras[a, 1, i] * kets[b, 1, i]
        imag += bras[a, 0, i] * kets[b, 1, i] - bras[a, 1, i] * kets[b, 0, i]
    return complex(real, imag)


@_summing
def _subtract(rows: np.ndarray, a: int, weight: complex, others: np.ndarray, b: int) -> float:
    """Take `weight` times `others[b]` from `rows[a]`, and return its new squared norm."""
    square = 0.0
    for i in range(rows.shape[2]):
        u, v = others[b, 0, i], others[b, 1, i]
        real = rows[a, 0, i] - (weight.real * u - weight.imag * v)
        imag = rows[a, 1, i] - (weight.real * v + weight.imag * u)
        rows[a, 0, i], rows[a, 1, i] = real, imag
        square += real * real + imag * imag
    return square
