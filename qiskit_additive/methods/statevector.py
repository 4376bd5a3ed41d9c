"""The amplitudes of a small register. Exact, whatever the depth.

The register is often far smaller than the circuit: t rotations on stabilizer inputs need at most
t qubits.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numba import uint64 as unsigned

from additive_core import costs
from additive_core.jit import fma, kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Value
from additive_core.routes import Declined, Exact, Offer
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.method import Method, no_noise, no_sections
from qiskit_additive.model.bits import lowest_bit, popcount, terms_allowed, y_counts
from qiskit_additive.queries import ReducedExpectation
from qiskit_additive.reduction.register import Point, Register

NAME = "statevector"
# The time of one pass over one amplitude.
SECONDS_PER_WORK = costs.seconds(flops=12)
# An input whose Bloch vector is this near length 1 counts as pure. The gap goes into the error.
PURE = 1e-11
# A kernel cannot be interrupted, so each call lasts some hundredths of a second.
WORK_PER_CALL = 2**24
# A pass over fewer amplitudes is over before other threads have started.
SHARED_AMPLITUDES = 2**19
# For a gradient: the state forwards, two vectors backwards, and their overlap.
ADJOINT_PASSES = 4
# An overlap is summed in blocks of this many amplitudes, which keeps its rounding small.
BLOCK = 2**10

POWERS_OF_I = np.array([1, 1j, -1, -1j])
_THREADS = Options(progress=False)

# For each rotation: the X and Z bits of its string, the cosine of half its angle, and its mix.
Turns = tuple[np.ndarray, ...]


class Statevector(Method[ReducedExpectation]):
    """Exact, whatever the depth. Its cost is known beforehand."""

    name, serves, needs = NAME, ReducedExpectation, (no_sections, no_noise)

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        register, most = query.part.register, query.most_terms(options)
        if _impurities(query.numbers).max(initial=0) > PURE:
            raise Declined("The state is mixed.")
        reason = f"It would hold 2^{register.qubits} amplitudes, and max_terms is {most:,}."
        if terms_allowed(size := 2**register.qubits, register.qubits) < size:
            raise Declined(reason, over_budget=True)
        strings = sum(len(factor) + 1 for factor in register.factors)
        seconds = (float((2.0 ** register.reach[1:]).sum()) + strings * size) * SECONDS_PER_WORK
        if size > most:
            raise Declined(reason, remedy=options.larger_budget(seconds, max_terms=size))

        def compute(options: Options) -> tuple[Value, ErrorBound]:
            state = FinalState(register, query.numbers, options.progress)
            return query.by_parameters(*state.slopes()) if query.free else state.expectation()

        name, passes = (f"adjoint {NAME}", ADJOINT_PASSES) if query.free else (NAME, 1)
        yield Exact(name, passes * seconds, compute)

    pullback = values


def _impurities(point: Point) -> np.ndarray:
    """How far the Bloch vector of each input is from length 1."""
    return np.asarray(np.abs(np.linalg.norm(point.states[:, 1:], axis=1) - 1))


class FinalState:
    """The final state of a pure register, and its image under the product of the factors.

    Each qubit joins the state when the first rotation needs it.
    """

    def __init__(self, register: Register, point: Point, progress: bool | None = False) -> None:
        self._register, self._bias, rows = register, point.bias, register.operations.rows
        # The error of the value, from floating point and from inputs that are not quite pure.
        passes = len(rows) + 2 * register.qubits + sum(map(len, register.factors)) + 16
        self._rounding = register.norm * (32 * UNIT_ROUNDOFF * passes + _impurities(point).sum())
        # The input amplitudes of 0 and of 1, for each qubit.
        _, on_z, on_x, on_y = point.states.T
        polar = np.arctan2(np.hypot(on_x, on_y), on_z)
        self._zeros = np.cos(polar / 2)
        self._ones = np.sin(polar / 2) * np.exp(1j * np.arctan2(on_y, on_x))
        self._phases = POWERS_OF_I[y_counts(rows) & 3]
        halves = np.arctan2(point.sines, point.cosines) / 2
        self._turns = *rows.T.copy(), np.cos(halves), -1j * np.sin(halves) * self._phases

        self._state = self._image = state = np.ones(2**register.qubits, complex)
        with progress_bar((2.0 ** register.reach[1:]).sum(), NAME, progress) as advance:
            for qubit, size, calls in _stages(register):
                np.multiply(state[: size // 2], self._ones[qubit], out=state[size // 2 : size])
                state[: size // 2] *= self._zeros[qubit]
                for part in calls:
                    _share(rotate, (state, tuple(array[part] for array in self._turns)), size)
                    advance((part.stop - part.start) * size)
        stride = max(WORK_PER_CALL // state.size, 1)
        for factor in register.factors:
            strings = *factor.rows.T.copy(), factor.weights * POWERS_OF_I[factor.phases & 3]
            source, self._image = self._image, np.zeros_like(state)
            for start in range(0, len(factor), stride):
                some = tuple(array[start : start + stride] for array in strings)
                _share(_add_strings, (source, self._image, some), state.size)

    def expectation(self) -> tuple[complex, ErrorBound]:
        """The value and its error. It uses up the amplitudes, as `slopes` does."""
        self._image *= np.conjugate(self._state, out=self._state)
        return complex(self._image.sum()), ErrorBound(round_off=self._rounding + self._bias)

    def slopes(self) -> tuple[np.ndarray, ErrorBound]:
        """The derivative by the angle of each rotation, and a bound on the rounding of any of them.

        With ψ the state after a rotation about G, and φ the observable times the final state, taken
        back to that moment, it is Im⟨φ|G|ψ⟩. That is the adjoint method.
        """
        state, image, (x, z, cosines, mixes) = self._state, self._image, self._turns
        overlaps, backwards = np.zeros(len(x), complex), (x, z, cosines, -mixes)
        for qubit, size, calls in reversed(list(_stages(self._register))):
            for part in reversed(calls):
                threads.check_stopped()
                turns = tuple(array[part] for array in backwards)
                _unwind(state[:size], image[:size], turns, overlaps[part])
            # No earlier rotation touches this qubit, so it is in its input state again.
            for low, high in state[:size].reshape(2, -1), image[:size].reshape(2, -1):
                low *= self._zeros[qubit]
                high *= self._ones[qubit].conjugate()
                low += high
        summing = 2 * UNIT_ROUNDOFF * (min(BLOCK, state.size) + state.size / BLOCK + 4)
        rounding = ADJOINT_PASSES * self._rounding + summing * self._register.norm
        return (self._phases * overlaps).imag, ErrorBound(round_off=rounding)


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


@kernel(tiered=True, forceinline=True)
def _mixed(cos: float, a: complex, re: float, im: float, b: complex) -> complex:
    """cos·a + (re + i·im)·b."""
    return complex(
        fma(re, b.real, fma(-im, b.imag, cos * a.real)),
        fma(re, b.imag, fma(im, b.real, cos * a.imag)),
    )


@kernel(tiered=True, lean=True)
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


@kernel(tiered=True, lean=True)
def _add_strings(
    source: np.ndarray, image: np.ndarray, strings: tuple[np.ndarray, ...], start: int, stop: int
) -> None:
    xs, zs, weights = strings
    for r in range(xs.size):
        x, z, weight = xs[r], zs[r], weights[r]
        for i in range(start, stop):
            sign = 1.0 - 2 * (popcount((i ^ x) & z) & 1)
            signed = complex(sign * weight.real, sign * weight.imag)
            image[unsigned(i)] += signed * source[unsigned(i ^ x)]


@kernel(lean=True)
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
