"""One shot of a few counts from estimated probabilities, refined only as far as the draw needs.

A uniform number picks the count whose stretch of the cumulative distribution it lies in. A rough
table settles that unless the number is near an edge, so fine tables are rarely computed.
"""

import dataclasses
import itertools

import numpy as np

from additive_core.options import Options
from additive_core.plans import Share
from sf_additive.planning.planner import plan_of
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.program import Mean

# Each count is a herald for the next, and their chance sets the cost.
MAX_MODES = 8
_FIRST_EPSILON = 0.02
_FIRST_LEVELS = 4


def draw_counts(output: Light, rng: np.random.Generator, options: Options) -> np.ndarray:
    """Counts of shape (1, modes), within epsilon in total variation."""
    counts, modes = dict[int, int](), output.modes
    each = options.part(0, epsilon=options.epsilon / len(modes), delta=options.delta / len(modes))
    for index, mode in enumerate(modes):
        given = dataclasses.replace(output, heralds=output.heralds | Heralds(dict(counts)))
        counts[mode] = _count(given.of([mode]), rng.random(), each.part(index), options)
    return np.array([list(counts.values())], np.int64)


def _count(output: Light, uniform: float, share: Options, options: Options) -> int:
    """Edge k may stay in doubt once it is known to ε/2k(k + 1). Those stretches sum to ε."""
    size, epsilon = _FIRST_LEVELS, _FIRST_EPSILON
    for stage in itertools.count(1):
        seeded = share.part(
            stage, epsilon=options.epsilon, delta=share.delta / (stage * (stage + 1))
        )
        table = Share(
            plan_of(Mean.of_table(output, {output.modes[0]: size})), seeded, epsilon
        ).run()
        edges, k = np.cumsum(np.asarray(table)), np.arange(1, size + 1)
        count, doubts = int(np.searchsorted(edges, uniform, "right")), k * table.error
        is_open = (np.abs(edges - uniform) <= doubts) & (doubts > share.epsilon / (2 * k * (k + 1)))
        if is_open[: count + 1].any():
            epsilon = table.error / 2
        elif count == size:
            size *= 2
        else:
            break
    return count
