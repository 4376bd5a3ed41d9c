"""Corollary 1: the search for the likely outcomes of photon counting."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

from additive_core import costs, results, search
from additive_core.checks import whole_number
from additive_core.options import Options, Seed
from additive_core.plans import Plan, Share
from additive_core.results import ErrorBound, Estimate, RealEstimate
from additive_core.routes import Explanation
from sf_additive.model.operators.one_mode import FockOperator, count_projector
from sf_additive.planning.planner import answer, herald_chance, plan_of
from sf_additive.queries.light import Light
from sf_additive.queries.program import Mean

# Where no bound on a mode's counts is known, the levels to try first. They grow from there.
FIRST_CUTOFF = 8


@dataclasses.dataclass(frozen=True)
class SparseDistribution:
    """The likely outcomes of photon counting.

    Attributes:
        probabilities: Each outcome found, with its probability, likeliest first.
        captured: The probability that they hold together. Near 1, the distribution is sparse.
        epsilon: The total variation distance that `sample` accepts without a warning.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> state = sf.Engine("additive").run(sf.Program(2)).state
        >>> list(state.sparse_distribution(0.1).probabilities)
        [(0, 0)]
    """

    probabilities: dict[tuple[int, ...], RealEstimate]
    captured: RealEstimate
    epsilon: float

    @property
    def distance(self) -> float:
        """A bound on the total variation distance between a draw and the true distribution."""
        found = sum(map(float, self.probabilities.values()))
        # No outcome is drawn with a chance above its estimate over `found`.
        return min(1 - (found - self.captured.error) / max(found, 1.0), 1.0)

    def sample(self, shots: int, seed: Seed = None) -> np.ndarray:
        """Patterns of shape (shots, modes), drawn from the outcomes found.

        It warns if `distance` exceeds `epsilon`.

        Args:
            shots: The number of patterns.
            seed: An int or a NumPy `Generator`.

        Raises:
            ValueError: If the outcomes found hold under half of the probability.

        Examples:
            >>> import sf_additive, strawberryfields as sf
            >>> state = sf.Engine("additive").run(sf.Program(2)).state
            >>> state.sparse_distribution(0.1).sample(2, seed=1).tolist()
            [[0, 0], [0, 0]]
        """
        shots = whole_number(shots, "shots")
        if float(self.captured) + self.captured.error < 0.5 or not self.probabilities:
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
    light: Light, threshold: float, options: Options
) -> dict[tuple[int, ...], RealEstimate]:
    """Every pattern of probability ≥ `threshold`, and none below half of it."""
    threshold, modes = search.checked_threshold(threshold), light.modes
    root, floor, is_sampled = options.part(0), 1.0, False
    linear = light.linear(modes)
    if linear is not None and linear.heralds_of(modes).modes:
        chance = herald_chance(linear, modes).rough(root.part(0, delta=options.delta / 8))
        floor = float(chance) - chance.error
        root = dataclasses.replace(root, delta=options.delta * 7 / 8)

    def extensions(prefix: search.Prefix, options: Options) -> Mapping[int, Estimate]:
        nonlocal is_sampled
        mode = modes[len(prefix)]
        factors = {w: count_projector(n) for w, n in zip(modes, prefix, strict=False)}
        size = math.inf if linear is None else linear.cutoff(mode, floor * threshold / 2)
        if math.isinf(size):
            options = dataclasses.replace(options, delta=options.delta / 2)
            size = _measured_cutoff(light, mode, threshold, options.part(1))
        plan = plan_of(Mean(light, [(1, {**factors, mode: FockOperator.counts(int(size))})]))
        # The whole search gets the time that "auto" spends on one exact value. Once sampling is
        # quicker it stays so, since a longer prefix makes only the exact routes slower.
        sampling = dataclasses.replace(options, method="sample")
        if not is_sampled and options.method == "auto":
            seconds = plan.seconds_or_inf(options)
            is_slow = seconds > costs.QUICK_SECONDS / len(modes)
            is_sampled = is_slow and plan.seconds_or_inf(sampling) < seconds
        table = plan.run(sampling if is_sampled else options)
        # The table's samples are counted once, with its first entry.
        return {
            n: results.estimate(
                p, results.bound_of(table), table.delta, 0 if n else table.samples, table.method
            )
            for n, p in enumerate(np.asarray(table))
        }

    def probability(pattern: search.Prefix, options: Options) -> Estimate:
        return _plan(light, pattern).run(options)

    found = search.heavy_outcomes(len(modes), extensions, probability, threshold, root.part(1))
    return {pattern: results.as_real(value) for pattern, value in found.items()}


def sparse_distribution(
    light: Light, threshold: float, options: Options, enough: float = 0.0
) -> SparseDistribution:
    """The heavy outcomes, with their total to within half of epsilon.

    Where they hold less than `enough`, the total is left rough.
    """
    threshold = search.checked_threshold(threshold)
    root = options.part(0, delta=options.delta / 2)
    found = heavy_outcomes(light, threshold, root.part(0, epsilon=threshold / 4))
    searched = list(found.values())
    if sum(found.values()) >= enough:
        for index, (pattern, value) in enumerate(found.items()):
            if value.error > (each := options.epsilon / (2 * len(found))):
                own = root.part(index + 1, delta=root.delta / len(found))
                found[pattern] = results.as_real(Share(_plan(light, pattern), own, each).run())
    values = list(found.values())
    total, error = min(math.fsum(values), 1.0), ErrorBound.sum(map(results.bound_of, values))
    work = results.derived(total, error, *values)
    # An outcome that a sampled search has missed would make the total wrong.
    is_certain = values and not any(value.delta for value in (*searched, *values))
    delta = 0.0 if is_certain else options.delta
    captured = results.estimate(total, error, delta, work.samples, work.method or "search")
    likeliest_first = dict(sorted(found.items(), key=lambda item: -item[1]))
    return SparseDistribution(likeliest_first, results.as_real(captured), options.epsilon)


def explain_search(light: Light, threshold: float, options: Options) -> Explanation:
    """The first table that `heavy_outcomes` asks for. What follows depends on its values."""
    threshold = search.checked_threshold(threshold)
    sizes = {mode: light.cutoff(mode, threshold / 2) for mode in light.modes[:1]}
    tables = {
        m: FockOperator.counts(int(n) if n < math.inf else FIRST_CUTOFF) for m, n in sizes.items()
    }
    first = Share(plan_of(Mean(light, [(1, tables)])), options, threshold / 4).explain()
    heading = "The search asks for one table for each likely prefix of a pattern. The first:"
    return Explanation(heading, first.rows, (first,))


def _plan(light: Light, pattern: search.Prefix) -> Plan:
    return plan_of(Mean.of_counts(light, dict(zip(light.modes, pattern, strict=True))))


def _measured_cutoff(light: Light, mode: int, threshold: float, options: Options) -> int:
    """A count that the mode reaches with a chance below `threshold`, by asking."""
    size, attempt = FIRST_CUTOFF, 1
    while True:
        below = {mode: FockOperator.of_matrix(np.eye(size))}
        own = options.part(attempt, delta=options.delta / 2**attempt)
        mass = answer(Mean(light, [(1, below)]), own)
        if float(mass) - mass.error > 1 - threshold:
            return size
        size, attempt = 2 * size, attempt + 1
