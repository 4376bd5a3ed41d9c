"""Theorem 3: draw one Pauli string from each factor, and follow their product back to the input.

Where a rotation splits the string, a sample either follows both branches or draws one. At a
transfer it always draws.
`docs/explanation/paths.md` derives the second moments.
"""

import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, subroutine
from additive_core.options import Options
from additive_core.routes import Offer, Sampled, Stage
from additive_core.routes.offers import check_sampling_allowed
from additive_core.sampling.samplers import Sampler
from qiskit_additive.method import Method
from qiskit_additive.model.bits import (
    GOLDEN,
    PauliSum,
    count_y,
    lowest_bit,
    multiply,
    popcount,
    scramble,
    shift_right,
)
from qiskit_additive.model.circuit import INDEX, TRANSFER, offsets
from qiskit_additive.model.transfers import BASE
from qiskit_additive.queries import ReducedExpectation
from qiskit_additive.reduction.register import Register

# Following both branches at more rotations than this is never quick enough for a sample.
MOST_FORKS = 20
# A chunk of samples cannot be interrupted.
LONGEST_SAMPLE_SECONDS = 1e-3
# The values of one random number.
DRAWS = 2**53
# Enough to tell the branching within the factor of 2 that a quote needs.
PILOT_SAMPLES = 64


class Paths(Method[ReducedExpectation]):
    """It needs no memory, so it also serves a product that is too large to expand."""

    name, serves, stage = "sampled paths", ReducedExpectation, Stage.SAMPLED

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        check_sampling_allowed(options)
        yield Sampled(best_sampler(query.register, query.point))


class PathSampler(Sampler):
    """The value of `register` at one point of its sweep.

    With `follows_both`, a sample holds the exact expectation of its string. With `by_squares`, a
    one-qubit factor is drawn by its squared weights wherever that proves a smaller variance than
    drawing by their moduli.
    """

    def __init__(
        self, register: Register, follows_both: bool, by_squares: bool, index: int = 0
    ) -> None:
        point = register.at(index)
        operations, factors = register.operations, register.factors
        self.name = "sampled strings" if follows_both else "sampled paths"
        self.is_complex = any(np.iscomplexobj(factor.weights) for factor in factors)

        draws = [_Draw(factor.weights, by_squares and len(factors) > 1) for factor in factors]
        strings = PauliSum.joined(factors)
        self._factors = (
            offsets(np.array([len(factor) for factor in factors])),
            np.concatenate([draw.limits for draw in draws]),
            np.concatenate([draw.weights for draw in draws]).astype(complex),
            strings.rows,
            strings.phases,
        )
        self._circuit = operations.rows, operations.channels, register.pivots, *point.arrays
        self._transfers = operations.transfers.arrays

        is_rotation = operations.channels < 0
        forks = is_rotation & (register.pivots < 0)
        self._depth = int(forks.sum()) if follows_both else 0
        growth = _product((np.abs(point.cosines) + np.abs(point.sines))[forks])
        patterns = _product(1 + np.abs(point.sines[is_rotation]))
        if operations.has_transfers:
            numbers = np.unique(operations.channels[operations.channels >= TRANSFER])
            branching = _product(operations.transfers.growths[numbers & INDEX])
            growth, patterns = growth * branching, patterns * branching
        moment = math.prod(draw.second_moment for draw in draws)
        self.bound = math.prod(draw.bound for draw in draws) * (1 if follows_both else growth)
        self.second_moment = moment
        if moment and not follows_both:
            self.second_moment *= growth * (patterns if by_squares else growth)
        self.second_moment = min(self.second_moment, self.bound * self.bound)

        # The sum of the moduli of all paths, in the mean, of which rounding takes a share.
        moduli = math.sqrt(moment) * patterns if moment else 0.0
        moduli = min(moduli, math.prod(factor.norm for factor in factors) * growth)
        steps = len(operations) + register.qubits + len(factors) + 2**self._depth
        share = 8 * UNIT_ROUNDOFF * steps
        rounding = share * moduli + point.bias
        if not moment:  # It may have underflowed.
            rounding += math.prod(factor.norm for factor in factors)
        self.bias = ErrorBound(round_off=rounding)
        margin = 1 + 1e-6 + share * (patterns if follows_both else 1)
        self.bound *= margin
        self.second_moment *= margin * margin

        words = strings.rows.shape[1]
        self._step_seconds = costs.seconds(steps=4 + words)
        self._draw_seconds = costs.seconds(steps=len(factors) * (8 + words))
        # The operations that a sample visits, if a string branches at half of the rotations.
        self.steps = (len(operations) + 5) * 1.5**self._depth * 3 / (self._depth + 3)
        self.seconds = self._draw_seconds + self.steps * self._step_seconds
        if self._depth > 1 and self.seconds <= LONGEST_SAMPLE_SECONDS:
            self._count_steps()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        values = self.walk(int(rng.integers(2**63)), count)[0]
        return values if self.is_complex else values.real

    def walk(self, seed: int, count: int) -> tuple[np.ndarray, int]:
        """`count` samples, and the operations that they visited."""
        values = np.empty(count, complex)
        stack = np.empty((self._depth + 1, self._circuit[0].shape[1]), np.int64)
        branches = stack, np.empty((2, len(stack)), np.int64), np.empty(len(stack))
        steps = _draw(seed, self._factors, self._circuit, self._transfers, branches, values)
        return values, steps

    def _count_steps(self) -> None:
        """Strings may branch at every rotation, so a pilot with fixed seeds checks the guess."""
        steps = drawn = 0
        while drawn < PILOT_SAMPLES and steps * self._step_seconds < 8 * LONGEST_SAMPLE_SECONDS:
            steps += self.walk(drawn, 4)[1]
            drawn += 4
        if steps / drawn > 2 * self.steps:
            self.steps = steps / drawn
            self.seconds = self._draw_seconds + self.steps * self._step_seconds


def best_sampler(register: Register, point: int = 0) -> PathSampler:
    """The `PathSampler` that reaches a given error soonest."""
    if register.operations.has_transfers:  # The other samplers' bounds rest on unitarity.
        return PathSampler(register, False, False, point)
    forks = np.count_nonzero((register.operations.channels < 0) & (register.pivots < 0))
    choices = [(False, False)] if forks else []
    if forks <= MOST_FORKS:
        choices.append((True, True))
    if forks and len(register.factors) > 1:
        choices.append((False, True))
    samplers = [PathSampler(register, *choice, point) for choice in choices]
    quick = [sampler for sampler in samplers if sampler.seconds <= LONGEST_SAMPLE_SECONDS]
    return min(quick or samplers[:1], key=lambda sampler: sampler.second_moment * sampler.seconds)


class _Draw:
    """How one factor is drawn: string i if a uniform 53-bit number first falls below `limits[i]`.

    The weights are divided by the very probabilities that this gives, so it adds no bias.
    """

    def __init__(self, weights: np.ndarray, may_square: bool) -> None:
        moduli = np.abs(weights)
        largest = moduli.max(initial=0.0) or 1.0
        odds = moduli / largest
        squared = may_square and 2 * (odds**2).sum() < odds.sum() ** 2 * (1 - 1e-9)
        odds = odds**2 if squared else odds
        counts = np.floor(odds / (odds.sum() or 1.0) * (DRAWS * (1 - 1e-12) - len(odds))) + 1
        self.limits = np.cumsum(counts.astype(np.int64))
        self.weights = weights * (DRAWS / counts)
        self.bound = float(np.abs(self.weights).max(initial=0.0))
        with np.errstate(over="ignore"):
            shares = moduli * np.abs(self.weights)
        self.second_moment = float(2 * shares.max() if squared else shares.sum())


def _product(factors: np.ndarray) -> float:
    exponent = float(np.log(factors).sum())
    return math.exp(exponent) if exponent < 700 else math.inf


@subroutine
def _clash(stack: np.ndarray, top: int, rows: np.ndarray, i: int) -> int:
    width = rows.shape[1] // 2
    clashes = 0
    for w in range(width):
        clashes ^= (stack[top, w] & rows[i, width + w]) ^ (stack[top, width + w] & rows[i, w])
    return popcount(clashes) & 1


@subroutine
def _input_value(stack: np.ndarray, top: int, phase: int, states: np.ndarray) -> float:
    width = stack.shape[1] // 2
    value = 1.0 - ((phase - count_y(stack, top)) & 2)
    for w in range(width):
        x, z = stack[top, w], stack[top, width + w]
        word = x | z
        while word and value:
            shift = lowest_bit(word)
            value *= states[64 * w + shift, 2 * (x >> shift & 1) + (z >> shift & 1)]
            word &= word - 1
    return value


@subroutine
def _move(
    stack: np.ndarray, top: int, rows: np.ndarray, signs: np.ndarray, first: int, move: int
) -> int:
    """P → iᵏ Gₘ P for an entry of a transfer. Returns the phase that this adds."""
    phase, mask = move & 3, move >> 2
    while mask:
        g = first + lowest_bit(mask)
        mask &= mask - 1
        phase += 2 * (_clash(stack, top, rows, g) + (signs[g] < 0)) + count_y(rows, g)
        phase += multiply(stack, top, rows, g)
    return phase


@subroutine
def _draw_entry(weights: np.ndarray, start: int, stop: int, uniform: float) -> tuple[int, float]:
    """One of the entries, by its modulus, and its weight over its probability."""
    norm = 0.0
    for entry in range(start, stop):
        norm += abs(weights[entry])
    left = uniform * norm
    while start < stop - 1 and left >= abs(weights[start]):
        left -= abs(weights[start])
        start += 1
    return start, math.copysign(norm, weights[start])


@lean_kernel
def _draw(
    seed: int,
    factors: tuple[np.ndarray, ...],
    circuit: tuple[np.ndarray, ...],
    transfers: tuple[np.ndarray, ...],
    branches: tuple[np.ndarray, ...],
    values: np.ndarray,
) -> int:
    """Fill `values`, and return the number of operations visited.

    Row s of `stack` is a branch still to follow, with its phase and its next operation in
    `marks[:, s]`. A stack with one row means that branches are drawn.
    """
    bounds, limits, weights, strings, string_phases = factors
    rows, channels, pivots, cosines, sines, states = circuit
    (heads, starts, moves, entries), (stack, marks, amplitudes) = transfers, branches
    steps = 0
    for sample in range(values.size):
        weight, phase, top = 1 + 0j, 0, 0
        for w in range(stack.shape[1]):
            stack[0, w] = 0
        for factor in range(bounds.size - 1):
            seed += GOLDEN
            number = shift_right(scramble(seed), 11)
            choice, size = bounds[factor], bounds[factor + 1] - bounds[factor]
            if not size or number >= limits[choice + size - 1]:
                weight = 0j
                break
            while size > 1:
                choice += (size >> 1) * (number >= limits[choice + (size >> 1) - 1])
                size -= size >> 1
            weight *= weights[choice]
            phase += string_phases[choice] + multiply(stack, top, strings, choice)

        total = 0.0
        marks[0, 0], marks[1, 0], amplitudes[0] = phase, len(rows), 1.0
        while top >= 0:
            phase, i, amplitude = marks[0, top], marks[1, top], amplitudes[top]
            loss, syndrome = 0.0, 0
            while i and amplitude:
                i -= 1
                steps += 1
                clash = _clash(stack, top, rows, i)
                if channels[i] >= TRANSFER:
                    syndrome = 2 * syndrome + clash
                    if not i or channels[i - 1] != channels[i]:
                        seed += GOLDEN
                        uniform = shift_right(scramble(seed), 11) * 2.0**-53
                        row = heads[channels[i] & INDEX, BASE] + syndrome
                        entry, share = _draw_entry(entries, starts[row], starts[row + 1], uniform)
                        amplitude *= share
                        phase += _move(stack, top, rows, sines, i, moves[entry])
                        syndrome = 0
                    continue
                if channels[i] >= 0:
                    loss += clash * sines[i]
                    if not i or channels[i - 1] != channels[i]:
                        amplitude *= 1 - 2 * loss
                        loss = 0.0
                    continue
                cos, sin = (cosines[i], sines[i]) if clash else (1.0, 0.0)
                if pivots[i] >= 0:
                    turns = stack[top, pivots[i] >> 6] >> (pivots[i] & 63) & 1 == 1
                elif not clash:
                    continue
                elif len(stack) > 1:
                    marks[0, top], marks[1, top], amplitudes[top] = phase, i, amplitude * cos
                    for w in range(stack.shape[1]):
                        stack[top + 1, w] = stack[top, w]
                    top += 1
                    turns = True
                else:
                    seed += GOLDEN
                    both = abs(cos) + abs(sin)
                    turns = shift_right(scramble(seed), 11) * 2.0**-53 * both < abs(sin)
                    cos, sin = math.copysign(both, cos), math.copysign(both, sin)
                amplitude *= sin if turns else cos
                if turns:  # P → −iPG
                    phase += 3 + count_y(rows, i) + multiply(stack, top, rows, i)
            if amplitude:
                total += amplitude * _input_value(stack, top, phase, states)
            top -= 1
        values[sample] = weight * total
    return steps
