"""Theorem 2: ⟨bra|K|ket⟩ for product states and a contraction K that keeps light coherent.

The ket is a mean of weighted coherent states, K moves each, and the bra reads it off. A batch is
one real matrix product between two fused passes.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.routes import Declined, Route, Sampled, Stage
from additive_core.sampling.samplers import Sampler
from sf_additive.methods.permanent import signs
from sf_additive.methods.permanent.sign_sums import SignSums
from sf_additive.model.kernels.products import as_points, evaluate, unit_product
from sf_additive.model.kernels.tables import outer_columns
from sf_additive.model.states.base import ProductState
from sf_additive.queries.amplitudes import Ket, Overlap
from sf_additive.queries.limits import (
    TRUNCATION_SHARE,
    size_of,
)
from sf_additive.queries.transition import Transition

# Entries of a batch's arrays: enough to hide the interpreter, few enough to stay in the cache.
BATCH_ENTRIES = 2**18
# Every sample of a ket is a whole table, and a chunk holds at least 64 of them: 64 MB at this size.
MAX_SAMPLED_KET = 2**16
# For fewer signs, BLAS is quicker than tables.
_LEAST_LOOKED_UP = 64


class SampledOverlap(Route[Overlap]):
    """Any two product states in a passive circuit. Either may be the one that is drawn."""

    name = "transition"
    serves = Overlap
    stage = Stage.SAMPLED

    def offers(self, query: Overlap, options: Options) -> Iterator[Sampled]:
        transition, lost = query.as_transition(TRUNCATION_SHARE * options.epsilon)
        if transition.vanishes:
            raise Declined("The photon totals differ, so there is nothing to sample.")
        for side in (transition, transition.reversed()):
            yield Sampled(transition_sampler(side).with_bias(lost))


class SampledKet(Route[Ket]):
    """Any product state in a passive circuit."""

    name = "transition"
    serves = Ket
    stage = Stage.SAMPLED

    def offers(self, query: Ket, options: Options) -> Iterator[Sampled]:
        if size_of(query.shape) > MAX_SAMPLED_KET + 0.5:
            raise Declined(
                f"A sampled ket holds at most {MAX_SAMPLED_KET:,} entries: use amplitude for "
                "single ones."
            )
        transition, lost = query.as_transition(TRUNCATION_SHARE * options.epsilon)
        yield Sampled(KetSampler(transition, query.shape).with_bias(lost))


def transition_sampler(transition: Transition) -> Sampler:
    """The quickest sampler of a transition."""
    if signs.apply_to(transition):
        return signs.SignSampler(transition)
    return TransitionSampler(transition)


class Source:
    """The draws of a whole product state.

    Attributes:
        variables: The real random variables of one draw.
        log_factor: The logarithm of the constant part of the weight.
        is_signs, energy: As for a `Draw`.
    """

    def __init__(self, inputs: ProductState, conserved: bool) -> None:
        self._draws = [group.draw(conserved) for group, _ in inputs.spans]
        starts = [rows.start // 2 for _, rows in inputs.spans]
        slots = [draw.slots + start for draw, start in zip(self._draws, starts, strict=True)]
        self._slots = np.concatenate([np.empty(0, np.intp), *slots])
        self._directions = np.concatenate(
            [np.empty(0, complex), *(d.directions for d in self._draws)]
        )
        self.variables = self._slots.size
        self.log_factor = complex(sum(draw.log_factor for draw in self._draws))
        self.second_moment = math.prod(draw.second_moment for draw in self._draws)
        self.seconds = sum(draw.seconds for draw in self._draws)
        self.is_signs = all(draw.is_signs for draw in self._draws)
        self.energy = sum(draw.energy for draw in self._draws)

    def real_map(self, matrix: np.ndarray) -> np.ndarray:
        """The real matrix that takes the variables to the points `matrix` @ z."""
        columns = matrix[:, self._slots] * self._directions
        return as_points(columns)

    def add_to(self, points: np.ndarray, variables: np.ndarray) -> None:
        """Add z to a batch of points."""
        _add_points(self._slots, self._directions, variables, points)

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
        """The variables, the running product of the weights, and each group's components."""
        variables, product = np.empty((self.variables, count)), unit_product(count)
        components, start = [], 0
        for draw in self._draws:
            components.append(draw.fill(rng, variables[start : start + draw.slots.size], product))
            start += draw.slots.size
        return variables, product, components


class TransitionSampler(Sampler):
    """The second moment is at most 1, and between Fock states so is each sample."""

    name = "transition"
    is_complex = True

    def __init__(self, transition: Transition) -> None:
        self._transition = transition
        conserved = transition.photons is not None and not self.shape
        self._source = source = Source(transition.ket, conserved)
        self._has_slope = bool(transition.slope.any())
        rows = [transition.matrix, *([transition.slope] if self._has_slope else [])]
        self._matrix = source.real_map(np.vstack(rows))
        self._shift = transition.shift.view(float)[:, None] if transition.shift.any() else None
        self.second_moment = source.second_moment
        if conserved:
            self.bound, self.second_moment = transition.bound, transition.bound_squared
        elif not (self.shape or self._has_slope or transition.shift.any()):
            self.bound = _largest_sample(source, transition)
        self.bias = ErrorBound(round_off=transition.rounding * math.sqrt(self.second_moment))
        self._looks_up = source.is_signs and source.variables >= _LEAST_LOOKED_UP
        each = 1.5e-11 if self._looks_up else 3e-11
        self.seconds = 8e-9 + source.seconds + each * self._matrix.size
        self.seconds += sum(group.bargmann_seconds for group, _ in transition.bra.groups)
        self.setup_seconds = 1e-5 * (4 + len(transition.ket.groups) + len(transition.bra.groups))
        self.setup_seconds += 1e-9 * self._matrix.size

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        transition, out = self._transition, np.empty(count, complex)
        # Tables are filled for each batch, which a longer one repays.
        for span in batches(count, sum(self._matrix.shape) // (4 if self._looks_up else 1)):
            y, product, components = self._moved(rng, span.stop - span.start)
            transition.read(y, product, components)
            out[span] = evaluate(product, self._source.log_factor + transition.constant)
        return out.conj() if transition.conjugated else out

    @functools.cached_property
    def _map(self) -> np.ndarray | SignSums:
        return SignSums(self._matrix) if self._looks_up else self._matrix

    def _moved(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
        variables, product, components = self._source.draw(rng, count)
        y = self._map @ variables
        if self._has_slope:
            product[2:] += y[-2:]
        if self._shift is not None:
            y[: len(self._shift)] += self._shift
        return y, product, components


def _largest_sample(source: Source, transition: Transition) -> float:
    """A contraction that adds no light keeps the points within the energy of the draws."""
    energy = source.energy * (1 + 1e-9)
    if math.isinf(energy):
        return math.inf
    read = sum(group.log_bargmann_bound(energy) for group, _ in transition.bra.groups)
    logarithm = (source.log_factor + transition.constant).real + min(read, energy / 2)
    return math.exp(logarithm) * (1 + 1e-9) if logarithm < 700 else math.inf


class KetSampler(TransitionSampler):
    """Every Fock amplitude below `shape` from one set of draws. The transition's bra is empty."""

    def __init__(self, transition: Transition, shape: tuple[int, ...]) -> None:
        self.shape = shape
        super().__init__(transition)
        self.bias += ErrorBound(round_off=16 * sum(shape) * UNIT_ROUNDOFF)
        self.seconds += 2e-8 * math.prod(self.shape)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        y, product, _ = self._moved(rng, count)
        rows = [evaluate(product, self._source.log_factor + self._transition.constant)[None]]
        for mode, cutoff in enumerate(self.shape):
            steps = (y[2 * mode] + 1j * y[2 * mode + 1]) / np.sqrt(np.arange(1, cutoff))[:, None]
            rows.append(np.cumprod(np.vstack([np.ones(count), steps]), axis=0))
        return outer_columns(rows).T.reshape(count, *self.shape)


def batches(count: int, rows: int) -> list[slice]:
    """Spans of points for arrays of `rows` rows in all."""
    step = max(256, BATCH_ENTRIES // max(rows, 1) // 64 * 64)
    step = -(-count // -(-count // step))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


@kernel()
def _add_points(
    slots: np.ndarray, directions: np.ndarray, variables: np.ndarray, points: np.ndarray
) -> None:
    for row in range(slots.size):
        re, im, values = points[2 * slots[row]], points[2 * slots[row] + 1], variables[row]
        along, across = directions[row].real, directions[row].imag
        for i in range(values.size):
            re[i] += along * values[i]
            im[i] += across * values[i]
