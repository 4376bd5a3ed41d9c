"""Corollary 1: the likely outcomes of photon counting, and sampling from them."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from additive_core import search
from additive_core.checks import whole_number
from additive_core.options import Options
from additive_core.results import derived, with_error
from sf_additive.optics.operators.factors import FockOperator, count_projector
from sf_additive.planning.output import Output
from sf_additive.planning.route import part_of

_FIRST_CUTOFF = 8


@dataclasses.dataclass(frozen=True)
class SparseDistribution:
    """The likely outcomes of photon counting.

    Attributes:
        probabilities: Each outcome found, with its probability, likeliest first.
        captured: The probability that they hold together. Near 1, the distribution is sparse.
        epsilon: The total variation distance that `sample` accepts without a warning.
    """

    probabilities: dict[tuple[int, ...], Any]
    captured: Any
    epsilon: float

    @property
    def distance(self) -> float:
        """A bound on the total variation distance between `sample` and the true distribution."""
        found = sum(map(float, self.probabilities.values()))
        # No outcome is drawn with a chance above its estimate over `found`.
        return min(1 - (found - self.captured.error) / max(found, 1.0), 1.0)

    def sample(self, shots: int, seed: Any = None) -> np.ndarray:
        """Patterns of shape (shots, modes), drawn from the outcomes found.

        It warns if `distance` exceeds `epsilon`, and refuses if they hold under half of the
        probability. `seed` is an int or a NumPy `Generator`.
        """
        shots = whole_number(shots, "shots")
        if self.captured + self.captured.error < 0.5 or not self.probabilities:
            raise ValueError(
                f"The distribution is not sparse at this threshold: the outcomes found hold "
                f"{float(self.captured):.3g} of the probability. Lower the threshold."
            )
        if self.distance > self.epsilon:
            warnings.warn(
                f"The outcomes found hold {float(self.captured):.3g} of the probability, so these "
                f"samples may be {self.distance:.2g} from the true distribution in total "
                f"variation, above epsilon={self.epsilon:g}. Lower the threshold.",
                stacklevel=2,
            )
        chances = np.array(list(self.probabilities.values()))
        drawn = np.random.default_rng(seed).choice(chances.size, shots, p=chances / chances.sum())
        return np.array(list(self.probabilities))[drawn]


def heavy_outcomes(
    output: Output, threshold: float, options: Options
) -> dict[tuple[int, ...], Any]:
    """Every pattern of probability ≥ `threshold`, and none below half of it."""
    threshold, modes = search.checked_threshold(threshold), output.modes
    root, floor = options.part(0), 1.0
    if output.heralds_of(modes).modes:
        floor = float(output.herald_floor(modes, root.part(0, delta=options.delta / 8)))
        root = dataclasses.replace(root, delta=options.delta * 7 / 8)

    def extensions(prefix: search.Prefix, options: Options) -> Mapping[int, Any]:
        mode = modes[len(prefix)]
        factors = {w: count_projector(n) for w, n in zip(modes, prefix, strict=False)}
        size = output.cutoff(mode, floor * threshold / 2)
        if math.isinf(size):
            options = dataclasses.replace(options, delta=options.delta / 2)
            size = _measured_cutoff(output, mode, threshold, options.part(1))
        table = output.expect(
            [(1, {**factors, mode: FockOperator.counts(int(size))})], options, False
        )
        # The table's samples are counted once, with its first entry.
        samples = [table.samples] + [0] * (len(table) - 1)
        return {
            n: with_error(table[n], table.error, table.delta, samples[n], table.method)
            for n in range(len(table))
        }

    def probability(pattern: search.Prefix, options: Options) -> Any:
        return output.probability(dict(zip(modes, pattern, strict=True)), options)

    return search.heavy_outcomes(len(modes), extensions, probability, threshold, root.part(1))


def sparse_distribution(
    output: Output, threshold: float, options: Options, enough: float = 0.0
) -> SparseDistribution:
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
                    found[pattern] = output.probability(
                        dict(zip(output.modes, pattern, strict=True)), own
                    )
    values = list(found.values())
    error = sum(value.error for value in values)
    total = min(math.fsum(values), 1.0)
    captured = derived(total, error, *values) if values else with_error(0.0, 0.0, 0.0, 0, "search")
    delta = (
        options.delta if any(value.delta for value in (*searched, *values)) or not values else 0.0
    )
    captured = with_error(total, error, delta, captured.samples, captured.method)
    return SparseDistribution(
        dict(sorted(found.items(), key=lambda item: -item[1])), captured, options.epsilon
    )


def _measured_cutoff(output: Output, mode: int, threshold: float, options: Options) -> int:
    """A count that the mode reaches with a chance below `threshold`, by asking."""
    size, attempt = _FIRST_CUTOFF, 1
    while True:
        below = {mode: FockOperator.of_matrix(np.eye(size))}
        mass = output.expect(
            [(1, below)], options.part(attempt, delta=options.delta / 2**attempt), False
        )
        if mass - mass.error > 1 - threshold:
            return size
        size, attempt = 2 * size, attempt + 1
