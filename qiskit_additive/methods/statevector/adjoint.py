"""The adjoint method on the amplitudes of a small register: exact, whatever the depth.

With ψ the state after a rotation about G, and φ the observable times the final state, taken back to
that moment, the derivative by the rotation's angle is Im⟨φ|G|ψ⟩.
"""

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.statevector import amplitudes
from qiskit_additive.methods.statevector.amplitudes import Turns, rotate
from qiskit_additive.model.bits import popcount, y_counts
from qiskit_additive.reduction.register import Point, Register

# The state forwards, two vectors backwards, and their overlap.
PASSES = 4
# An overlap is summed in blocks of this many amplitudes, which keeps its rounding small.
BLOCK = 2**10


def slopes(register: Register, point: Point, progress: bool | None) -> tuple[np.ndarray, float]:
    """The derivative by the angle of each rotation, and a bound on the rounding of any of them."""
    state = amplitudes.final_state(register, point, progress)
    image = amplitudes.observed(register, state)
    x, z, cosines, mixes = amplitudes.rotations(register, point)
    zeros, ones = amplitudes.input_amplitudes(point)
    overlaps, backwards = np.zeros(len(x), complex), (x, z, cosines, -mixes)
    starts = np.searchsorted(register.reach[1:], np.arange(register.qubits + 1), "right")
    for qubit in reversed(range(register.qubits)):
        size = 2 << qubit
        stride = max(amplitudes.WORK_PER_CALL // (PASSES * size), 1)
        for stop in range(starts[qubit + 1], starts[qubit], -stride):
            check_stopped()
            part = slice(max(stop - stride, starts[qubit]), stop)
            _unwind(state[:size], image[:size], tuple(a[part] for a in backwards), overlaps[part])
        # No earlier rotation touches this qubit, so it is in its input state again.
        for vector in (state, image):
            low, high = vector[:size].reshape(2, -1)
            low *= zeros[qubit]
            high *= ones[qubit].conjugate()
            low += high
    phases = amplitudes.POWERS_OF_I[y_counts(register.operations.rows) & 3]
    additions = min(BLOCK, state.size) + state.size / BLOCK + 4
    rounding = PASSES * amplitudes.rounding(register, point)
    return (phases * overlaps).imag, rounding + 2 * additions * UNIT_ROUNDOFF * register.norm


@lean_kernel
def _unwind(state: np.ndarray, image: np.ndarray, turns: Turns, overlaps: np.ndarray) -> None:
    """For each rotation from the last: take ⟨image|XˣZᶻ|state⟩, and then turn both vectors."""
    xs, zs, cosines, mixes = turns
    for r in range(xs.size - 1, -1, -1):
        x, z = xs[r], zs[r]
        for start in range(0, state.size, BLOCK):
            real = imag = 0.0
            for i in range(start, min(start + BLOCK, state.size)):
                sign = 1.0 - 2 * (popcount((i ^ x) & z) & 1)
                product = image[unsigned(i)].conjugate() * state[unsigned(i ^ x)]
                real, imag = real + sign * product.real, imag + sign * product.imag
            overlaps[r] += complex(real, imag)
        for vector in (state, image):
            one = slice(r, r + 1)
            rotate(vector, (xs[one], zs[one], cosines[one], mixes[one]), 0, state.size)
