"""Corollary 1: the search for the likely outcomes of photon counting."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from additive_core import search
from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import (
    Estimate,
    RealEstimate,
    as_real,
    bound_of,
    derived,
    estimate,
)
from additive_core.routes import part_of, step
from sf_additive.model.operators.factors import FockOperator, count_projector
from sf_additive.planning.output import Output

# Where no bound on a mode's counts is known, the levels to try first. They grow from there.
FIRST_CUTOFF = 8


@dataclasses.dataclass(frozen=True)
class Peaks:
    """The outcomes found, likeliest first, and the probability that they hold together."""

    probabilities: dict[tuple[int, ...], RealEstimate]
    captured: RealEstimate

    @property
    def distance(self) -> float:
        """A bound on the total variation distance between a draw and the true distribution."""
        found = sum(map(float, self.probabilities.values()))
        # No outcome is drawn with a chance above its estimate over `found`.
        return min(1 - (found - self.captured.error) / max(found, 1.0), 1.0)


def draw(found: Peaks, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Patterns of shape (shots, modes), with no check of `distance`."""
    chances = np.array(list(found.probabilities.values()))
    drawn = rng.choice(chances.size, shots, p=chances / chances.sum())
    return np.array(list(found.probabilities))[drawn]


def heavy_outcomes(
    output: Output, threshold: float, options: Options
) -> dict[tuple[int, ...], RealEstimate]:
    """Every pattern of probability ≥ `threshold`, and none below half of it."""
    threshold, modes = search.checked_threshold(threshold), output.modes
    root, floor = options.part(0), 1.0
    linear = output.linear(modes)
    if linear is not None and linear.heralds_of(modes).modes:
        floor = float(linear.herald_floor(modes, root.part(0, delta=options.delta / 8)))
        root = dataclasses.replace(root, delta=options.delta * 7 / 8)

    def extensions(prefix: search.Prefix, options: Options) -> Mapping[int, Estimate]:
        mode = modes[len(prefix)]
        factors = {w: count_projector(n) for w, n in zip(modes, prefix, strict=False)}
        size = math.inf if linear is None else linear.cutoff(mode, floor * threshold / 2)
        if math.isinf(size):
            options = dataclasses.replace(options, delta=options.delta / 2)
            size = _measured_cutoff(output, mode, threshold, options.part(1))
        table = output.expect(
            [(1, {**factors, mode: FockOperator.counts(int(size))})], options, False
        )
        # The table's samples are counted once, with its first entry.
        return {
            n: estimate(
                value, bound_of(table), table.delta, 0 if n else table.samples, table.method
            )
            for n, value in enumerate(np.asarray(table))
        }

    def probability(pattern: search.Prefix, options: Options) -> Estimate:
        return output.probability(dict(zip(modes, pattern, strict=True)), options)

    with step("The search asks for one table for each likely prefix of a pattern. The first:"):
        found = search.heavy_outcomes(len(modes), extensions, probability, threshold, root.part(1))
    return {pattern: as_real(value) for pattern, value in found.items()}


def find_peaks(output: Output, threshold: float, options: Options, enough: float = 0.0) -> Peaks:
    """The heavy outcomes, with their total to within half of epsilon.

    Where they hold less than `enough`, the total is left rough.
    """
    threshold = search.checked_threshold(threshold)
    root = options.part(0, delta=options.delta / 2)
    found = heavy_outcomes(output, threshold, root.part(0, epsilon=threshold / 4))
    searched = list(found.values())
    if sum(found.values()) >= enough:
        for index, (pattern, value) in enumerate(found.items()):
            if value.error > (each := options.epsilon / (2 * len(found))):
                with part_of(root.part(index + 1, delta=root.delta / len(found)), each) as own:
                    counts = dict(zip(output.modes, pattern, strict=True))
                    found[pattern] = as_real(output.probability(counts, own))
    values = list(found.values())
    total, error = min(math.fsum(values), 1.0), ErrorBound.sum(map(bound_of, values))
    work = derived(total, error, *values)
    # An outcome that a sampled search has missed would make the total wrong.
    is_certain = values and not any(value.delta for value in (*searched, *values))
    delta = 0.0 if is_certain else options.delta
    captured = estimate(total, error, delta, work.samples, work.method or "search")
    return Peaks(dict(sorted(found.items(), key=lambda item: -item[1])), as_real(captured))


def _measured_cutoff(output: Output, mode: int, threshold: float, options: Options) -> int:
    """A count that the mode reaches with a chance below `threshold`, by asking."""
    size, attempt = FIRST_CUTOFF, 1
    while True:
        below = {mode: FockOperator.of_matrix(np.eye(size))}
        mass = output.expect(
            [(1, below)], options.part(attempt, delta=options.delta / 2**attempt), False
        )
        if float(mass) - mass.error > 1 - threshold:
            return size
        size, attempt = 2 * size, attempt + 1
