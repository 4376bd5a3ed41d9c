"""The adjoint method on the amplitudes of a small register: exact, whatever the depth.

With ψ the state after a rotation about G, and φ the observable times the final state, taken back to
that moment, the derivative by the rotation's angle is Im⟨φ|G|ψ⟩.
"""

import functools
from collections.abc import Iterator

import numpy as np
from numba import uint64 as unsigned

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, lean_kernel
from additive_core.options import Options
from additive_core.results import bound_of
from additive_core.routes import Declined, Exact, Offer, Route
from additive_core.running.threads import check_stopped
from qiskit_additive.gradients.propagation import IN_PIECES
from qiskit_additive.gradients.queries import Gradient
from qiskit_additive.methods.statevector import route as statevector
from qiskit_additive.methods.statevector.route import rotate
from qiskit_additive.model.bits import popcount, y_counts
from qiskit_additive.queries import Expectation

# The state forwards, two vectors backwards, and their overlap.
PASSES = 4
# An overlap is summed in blocks of this many amplitudes, which keeps its rounding small.
BLOCK = 2**10


class AdjointStatevector(Route[Gradient]):
    name, serves = "adjoint statevector", Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        if query.summand.is_wide:
            raise Declined(IN_PIECES)
        register = query.summand.register
        value = Expectation(
            norm=register.norm, register=register, point=query.point, room=query.room
        )
        for offer in statevector.Statevector().offers(value, options):
            if isinstance(offer, Exact):
                compute = functools.partial(self._compute, query)
                yield Exact(self.name, PASSES * offer.seconds, compute)

    def _compute(self, query: Gradient, options: Options) -> tuple[np.ndarray, ErrorBound]:
        register, point = query.summand.register, query.point
        state = statevector.final_state(register, point, options.progress)
        image = statevector.observed(register, state)
        x, z, cosines, mixes = statevector.rotations(register, point)
        zeros, ones = statevector.input_amplitudes(point)
        overlaps = np.zeros(len(x), complex)
        arrays = x, z, cosines, -mixes, overlaps
        starts = np.searchsorted(register.reach[1:], np.arange(register.qubits + 1), "right")
        for qubit in reversed(range(register.qubits)):
            size = 2 << qubit
            stride = max(statevector.WORK_PER_CALL // (PASSES * size), 1)
            for stop in range(starts[qubit + 1], starts[qubit], -stride):
                check_stopped()
                part = slice(max(stop - stride, starts[qubit]), stop)
                _unwind(state[:size], image[:size], *(array[part] for array in arrays))
            # No earlier rotation touches this qubit, so it is in its input state again.
            for vector in (state, image):
                low, high = vector[:size].reshape(2, -1)
                low *= zeros[qubit]
                high *= ones[qubit].conjugate()
                low += high
        phases = statevector.POWERS_OF_I[y_counts(register.operations.rows) & 3]
        additions = min(BLOCK, state.size) + state.size / BLOCK + 4
        rounding = PASSES * statevector.rounding(register, point)
        rounding += 2 * additions * UNIT_ROUNDOFF * register.norm
        result = query.result(self.name, (phases * overlaps).imag, ErrorBound(round_off=rounding))
        return np.asarray(result), bound_of(result)


@lean_kernel
def _unwind(
    state: np.ndarray,
    image: np.ndarray,
    xs: np.ndarray,
    zs: np.ndarray,
    cosines: np.ndarray,
    mixes: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """For each rotation from the last: take ⟨image|XˣZᶻ|state⟩, and then turn both vectors."""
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
            rotate(vector, xs[one], zs[one], cosines[one], mixes[one], 0, state.size)
