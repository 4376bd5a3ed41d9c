"""Theorem 3: draw one Pauli string from each factor, and follow their product back to the input.

The samples of a block are propagated together. Their numbers in their hashes keep them apart.
Where a string splits, a sample either follows all its branches or draws one.
`docs/explanation/paths.md` derives the second moments.
"""

import dataclasses
import math
import sys
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Offer, Stage
from additive_core.routes.offers import check_sampling_allowed
from additive_core.sampling.samplers import Sampler, SumSampler
from qiskit_additive.method import Method
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK
from qiskit_additive.methods.pauli.kernels import BRANCH, CHOOSE, RETIRE, ROTATE, ROUNDING
from qiskit_additive.methods.pauli.workspace import Program, Run, Workspace
from qiskit_additive.model import bits
from qiskit_additive.model.circuit import INDEX, TRANSFER, offsets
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
# A block has at most so many samples, and about so much work, so that its terms stay few.
BLOCK, BLOCK_WORK = 2**11, 2**20
# A sample that draws its branches does so before it can have more terms than this.
MOST_BRANCHES = 16


class PauliPaths(Method[ReducedExpectation]):
    """It needs no memory, so it also serves a product that is too large to expand."""

    name, serves, stage = "sampled paths", ReducedExpectation, Stage.SAMPLED

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        check_sampling_allowed(options)
        parts = query.part.products or [query.part]
        samplers = [(1, best_sampler(part.register, query.point)) for part in parts]
        # Several products come from one stream, so that they share epsilon and delta.
        yield SumSampler(samplers, query.is_complex) if parts[1:] else samplers[0][1]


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

        draws = (_odds(factor.weights, by_squares and len(factors) > 1) for factor in factors)
        limits, weights, bounds, moments = zip(*draws, strict=True)
        strings, starts = bits.PauliSum.joined(factors), offsets(np.array([*map(len, factors)]))
        tables = np.concatenate(limits), np.concatenate(weights).astype(complex)
        self._factors = starts, *tables, strings.rows, strings.phases
        self._run = Run(_program_of(register, follows_both), point)

        is_rotation = operations.channels < 0
        forks = is_rotation & (register.pivots < 0)
        self._depth = int(forks.sum()) if follows_both else 0
        growth = math.prod((np.abs(point.cosines) + np.abs(point.sines))[forks].tolist())
        patterns = math.prod((1 + np.abs(point.sines[is_rotation])).tolist())
        if operations.has_transfers:
            numbers = np.unique(operations.channels[operations.channels >= TRANSFER])
            branching = math.prod(operations.transfers.growths[numbers & INDEX].tolist())
            growth, patterns = growth * branching, patterns * branching
        moment = math.prod(moments)
        self.bound = math.prod(bounds) * (1 if follows_both else growth)
        gain = growth * (patterns if by_squares else growth) if moment and not follows_both else 1
        self.second_moment = min(moment * gain, self.bound * self.bound)

        # The sum of the moduli of all paths, in the mean, of which rounding takes a share.
        norm = math.prod(factor.norm for factor in factors)
        moduli = min(math.sqrt(moment) * patterns, norm * growth) if moment else 0.0
        branches = max(MOST_BRANCHES, self._run.program.fan_out)
        steps = branches * len(operations) + register.qubits + len(factors) + 2**self._depth
        share = ROUNDING * steps
        # A moment of 0 may have underflowed.
        self.bias = ErrorBound(round_off=share * moduli + point.bias + (0.0 if moment else norm))
        margin = 1 + 1e-6 + share * (patterns if follows_both else 1)
        self.bound *= margin
        self.second_moment *= margin * margin

        # The steps that a sample takes, if a string branches at half of the rotations.
        self.steps = (len(operations) + 5) * 1.5**self._depth * 3 / (self._depth + 3)
        drawing = costs.seconds(steps=len(factors) * (8 + strings.rows.shape[1]))
        is_quick = drawing + self.steps * SECONDS_PER_WORK <= LONGEST_SAMPLE_SECONDS
        if is_quick and (forks.sum() > 1 or operations.has_transfers):
            self._count_steps()
        self.seconds = drawing + self.steps * SECONDS_PER_WORK
        self.setup_seconds = costs.seconds(calls=50, python_steps=len(operations))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        size = math.ceil(min(BLOCK_WORK / self.steps, BLOCK)) if self._depth else BLOCK
        sizes = np.diff([*range(0, count, size), count]).tolist()
        values = np.concatenate([self.walk(int(rng.integers(2**63)), each)[0] for each in sizes])
        return values if self.is_complex else values.real

    def walk(self, seed: int, count: int) -> tuple[np.ndarray, float]:
        """A block of `count` samples, and the steps that their terms have taken."""
        strings = np.zeros((count, self._run.program.generators.shape[1] - 1), np.int64)
        weights = np.ones(count, complex)
        _draw_strings(seed, self._factors, strings, weights)
        terms = np.vstack([strings.T, np.arange(count), np.ones(count).view(np.int64)])
        space = Workspace(dataclasses.replace(self._run, seed=seed), 0, terms)
        space.advance(sys.maxsize)
        totals = np.zeros(count)
        _add_values(space.memory.words, space.coefficients, space.course.states, totals)
        return weights * totals, space.work

    def _count_steps(self) -> None:
        """Strings may branch at every rotation, so a pilot with fixed seeds checks the guess."""
        steps, drawn = 0.0, 0
        while drawn < PILOT_SAMPLES and steps * SECONDS_PER_WORK < 4 * LONGEST_SAMPLE_SECONDS:
            steps += self.walk(drawn, drawn + 1)[1]
            drawn += drawn + 1
        if steps / drawn > 2 * self.steps:
            self.steps = steps / drawn


def _program_of(register: Register, follows_both: bool) -> Program:
    """No qubit retires, since the terms of a sample are few and soon summed at the end."""
    program = Program(register._replace(factors=[register.factors[0].take(slice(0))]))
    program.generators[:, -1] &= -BLOCK
    steps = program.steps[program.steps[:, 0] != RETIRE]
    forks = np.flatnonzero((steps[:, 0] == BRANCH) | (steps[:, 0] == ROTATE) & (steps[:, 2] < 0))
    period = max(int(math.log(MOST_BRANCHES, program.fan_out)), 1)
    places = forks[:0] if follows_both else forks[period::period]
    program.steps = np.insert(steps, places, (CHOOSE, BLOCK - 1, 0), axis=0)
    return program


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


def _odds(weights: np.ndarray, may_square: bool) -> tuple[np.ndarray, np.ndarray, float, float]:
    """How one factor is drawn: string i if a uniform 53-bit number first falls below limit i.

    The weights are divided by the very probabilities that this gives, so it adds no bias.
    Returns the limits, those weights, their bound and their second moment.
    """
    moduli = np.abs(weights)
    odds = moduli / (moduli.max(initial=0.0) or 1.0)
    squared = may_square and 2 * (odds**2).sum() < odds.sum() ** 2 * (1 - 1e-9)
    odds = odds**2 if squared else odds
    counts = np.floor(odds / (odds.sum() or 1.0) * (DRAWS * (1 - 1e-12) - len(odds))) + 1
    limits, weights = np.cumsum(counts.astype(np.int64)), weights * (DRAWS / counts)
    with np.errstate(over="ignore"):
        shares = moduli * np.abs(weights)
    moment = float(2 * shares.max() if squared else shares.sum())
    return limits, weights, float(np.abs(weights).max(initial=0.0)), moment


@kernel(lean=True)
def _draw_strings(
    seed: int, factors: tuple[np.ndarray, ...], rows: np.ndarray, values: np.ndarray
) -> None:
    """Multiply each of `rows` by a string from each factor, and its value by their weights."""
    bounds, limits, weights, strings, phases = factors
    for sample in range(values.size):
        weight, phase = values[sample], 0
        for factor in range(bounds.size - 1):
            seed += bits.GOLDEN
            number = bits.shift_right(bits.scramble(seed), 11)
            choice, size = bounds[factor], bounds[factor + 1] - bounds[factor]
            if not size or number >= limits[choice + size - 1]:
                weight = 0j
                break
            while size > 1:
                choice += (size >> 1) * (number >= limits[choice + (size >> 1) - 1])
                size -= size >> 1
            weight *= weights[choice]
            phase += phases[choice] + bits.multiply(rows, sample, strings, choice)
        values[sample] = weight * (1 - ((phase - bits.count_y(rows, sample)) & 2))


@kernel(lean=True)
def _add_values(
    words: np.ndarray, coefficients: np.ndarray, states: np.ndarray, totals: np.ndarray
) -> None:
    """Add the input's expectation of each term to the total of its sample."""
    width = len(words) // 2
    for i, value in enumerate(coefficients):
        for w in range(width):
            x, z = words[w, i], words[width + w, i]
            word = x | z
            while word and value:
                shift = bits.lowest_bit(word)
                value *= states[64 * w + shift, 2 * (x >> shift & 1) + (z >> shift & 1)]
                word &= word - 1
        totals[words[2 * width, i] & (BLOCK - 1)] += value
