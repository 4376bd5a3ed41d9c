"""The amplitudes of a small register. Exact, whatever the depth.

The register is often far smaller than the circuit: t rotations on stabilizer inputs need at most
t qubits.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import UNIT_ROUNDOFF, fma, kernel, lean_kernel, tiered
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.model.bits import lowest_bit, popcount, y_counts
from qiskit_additive.reduction.register import Point, Register

NAME = "statevector"
# A kernel cannot be interrupted, so each call lasts some hundredths of a second.
WORK_PER_CALL = 2**24
# A pass over fewer amplitudes is over before other threads have started.
SHARED_AMPLITUDES = 2**19
# For a gradient: the state forwards, two vectors backwards, and their overlap.
ADJOINT_PASSES = 4
# An overlap is summed in blocks of this many amplitudes, which keeps its rounding small.
BLOCK = 2**10

POWERS_OF_I = np.array([1, 1j, -1, -1j])
_BLOCH = np.array([0.0, 1.0, 1.0, 1.0])
_THREADS = Options(progress=False)

# For each rotation: the X and Z bits of its string, the cosine of half its angle, and its mix.
Turns = tuple[np.ndarray, ...]


def expectation(
    register: Register, point: Point, progress: bool | None = False
) -> tuple[complex, ErrorBound]:
    """The value of a pure register, and its error."""
    state = final_state(register, point, progress)
    image = observed(register, state)
    image *= np.conjugate(state, out=state)
    return complex(image.sum()), ErrorBound(round_off=rounding(register, point) + point.bias)


def slopes(register: Register, point: Point, progress: bool | None) -> tuple[np.ndarray, float]:
    """The derivative by the angle of each rotation, and a bound on the rounding of any of them.

    With ψ the state after a rotation about G, and φ the observable times the final state, taken
    back to that moment, it is Im⟨φ|G|ψ⟩. That is the adjoint method.
    """
    state = final_state(register, point, progress)
    image, (zeros, ones) = observed(register, state), input_amplitudes(point)
    x, z, cosines, mixes = rotations(register, point)
    overlaps, backwards = np.zeros(len(x), complex), (x, z, cosines, -mixes)
    for qubit, size, calls in reversed(list(_stages(register))):
        for part in reversed(calls):
            threads.check_stopped()
            _unwind(state[:size], image[:size], tuple(a[part] for a in backwards), overlaps[part])
        # No earlier rotation touches this qubit, so it is in its input state again.
        for low, high in state[:size].reshape(2, -1), image[:size].reshape(2, -1):
            low *= zeros[qubit]
            high *= ones[qubit].conjugate()
            low += high
    phases = POWERS_OF_I[y_counts(register.operations.rows) & 3]
    summing = 2 * UNIT_ROUNDOFF * (min(BLOCK, state.size) + state.size / BLOCK + 4) * register.norm
    return (phases * overlaps).imag, ADJOINT_PASSES * rounding(register, point) + summing


def observed(register: Register, state: np.ndarray) -> np.ndarray:
    """The product of the register's factors, times `state`."""
    image = state
    for factor in register.factors:
        weights = factor.weights * POWERS_OF_I[factor.phases & 3]
        x, z = np.ascontiguousarray(factor.rows.T)
        source, image = image, np.zeros_like(state)
        stride = max(WORK_PER_CALL // state.size, 1)
        for start in range(0, len(factor), stride):
            part = slice(start, start + stride)
            _share(_add_strings, (source, image, (x[part], z[part], weights[part])), state.size)
    return image


def rounding(register: Register, point: Point) -> float:
    """The error of the value, from floating point and from inputs that are not quite pure."""
    passes = len(register.operations) + 2 * register.qubits + sum(map(len, register.factors)) + 16
    return float(register.norm * (32 * UNIT_ROUNDOFF * passes + impurities(point).sum()))


def impurities(point: Point) -> np.ndarray:
    """How far the Bloch vector of each input is from length 1."""
    return np.asarray(np.abs(np.sqrt(np.square(point.states) @ _BLOCH) - 1))


def input_amplitudes(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Of 0 and of 1, for each qubit."""
    _, on_z, on_x, on_y = point.states.T
    polar = np.arctan2(np.hypot(on_x, on_y), on_z)
    zeros = np.array([math.cos(angle / 2) for angle in polar])
    return zeros, np.sin(polar / 2) * np.exp(1j * np.arctan2(on_y, on_x))


def rotations(register: Register, point: Point) -> Turns:
    """The rotations of the register, as `rotate` takes them."""
    rows = register.operations.rows
    x, z = np.ascontiguousarray(rows.T)
    halves = np.arctan2(point.sines, point.cosines) / 2
    mixes = np.sin(halves) * POWERS_OF_I[(y_counts(rows) + 3) & 3]
    return x, z, np.cos(halves), mixes


def final_state(register: Register, point: Point, progress: bool | None) -> np.ndarray:
    """Each qubit joins the state when the first rotation needs it."""
    (zeros, ones), arrays = input_amplitudes(point), rotations(register, point)
    state = np.ones(2**register.qubits, complex)
    with progress_bar((2.0 ** register.reach[1:]).sum(), NAME, progress) as advance:
        for qubit, size, calls in _stages(register):
            np.multiply(state[: size // 2], ones[qubit], out=state[size // 2 : size])
            state[: size // 2] *= zeros[qubit]
            for part in calls:
                _share(rotate, (state, tuple(array[part] for array in arrays)), size)
                advance((part.stop - part.start) * size)
    return state


def _stages(register: Register) -> Iterator[tuple[int, int, list[slice]]]:
    """Each qubit, the amplitudes up to it, and the rotations before the next one, call by call."""
    starts = np.searchsorted(register.reach[1:], range(register.qubits + 1), "right").tolist()
    for qubit, (start, stop) in enumerate(itertools.pairwise(starts)):
        stride = WORK_PER_CALL // size if (size := 2 << qubit) < SHARED_AMPLITUDES else 1
        yield qubit, size, [slice(i, min(i + stride, stop)) for i in range(start, stop, stride)]


def _share(function: Callable[..., None], arguments: tuple[object, ...], size: int) -> None:
    """Call `function(*arguments, start, stop)` on parts of `size` amplitudes, on all threads."""
    threads.check_stopped()
    if size < SHARED_AMPLITUDES:
        function(*arguments, 0, size)
        return
    parts = threads.thread_count()
    spans = [(size // 2 * i // parts * 2, size // 2 * (i + 1) // parts * 2) for i in range(parts)]
    list(run_tasks(lambda a, span: function(*a, *span), arguments, spans, _THREADS, seconds=1.0))


@tiered
@kernel(forceinline=True)
def _mixed(cos: float, a: complex, re: float, im: float, b: complex) -> complex:
    """cos·a + (re + i·im)·b."""
    return complex(
        fma(re, b.real, fma(-im, b.imag, cos * a.real)),
        fma(re, b.imag, fma(im, b.real, cos * a.imag)),
    )


@tiered
@lean_kernel
def rotate(state: np.ndarray, turns: Turns, start: int, stop: int) -> None:
    """Apply each cos + mix·XˣZᶻ, to the pairs of amplitudes from `start`/2 to `stop`/2."""
    xs, zs, cosines, mixes = turns
    for r in range(xs.size):
        x, z, cos, mix = xs[r], zs[r], cosines[r], mixes[r]
        if not x:
            for i in range(start, stop):
                sign = 1.0 - 2 * (popcount(i & z) & 1)
                state[unsigned(i)] *= complex(cos, sign * mix.imag)
            continue
        above = -1 << lowest_bit(x)
        back = mix * (1 - 2 * (popcount(x & z) & 1))
        for pair in range(start >> 1, stop >> 1):
            i = pair + (pair & above)
            sign = 1.0 - 2 * (popcount(i & z) & 1)
            a, b = state[unsigned(i)], state[unsigned(i ^ x)]
            state[unsigned(i)] = _mixed(cos, a, sign * back.real, sign * back.imag, b)
            state[unsigned(i ^ x)] = _mixed(cos, b, sign * mix.real, sign * mix.imag, a)


@tiered
@lean_kernel
def _add_strings(
    source: np.ndarray, image: np.ndarray, strings: tuple[np.ndarray, ...], start: int, stop: int
) -> None:
    xs, zs, weights = strings
    for r in range(xs.size):
        x, z, weight = xs[r], zs[r], weights[r]
        for i in range(start, stop):
            sign = 1.0 - 2 * (popcount((i ^ x) & z) & 1)
            image[unsigned(i)] += (
                complex(sign * weight.real, sign * weight.imag) * source[unsigned(i ^ x)]
            )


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
