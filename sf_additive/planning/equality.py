"""Whether two lights are the same state, by the cheapest test that settles it."""

import dataclasses
import math

import numpy as np

from additive_core.options import Options
from sf_additive.model.operators.one_mode import Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import InputState
from sf_additive.model.states.tensor import Tensor
from sf_additive.planning.planner import answer, herald_chance
from sf_additive.queries.light import Light
from sf_additive.queries.program import Amplitude, Mean

# The largest error of an exact route that still counts as rounding.
_ROUNDING = 1e-6


def are_equal(first: Light, second: Light, tolerance: float, cutoff: int, options: Options) -> bool:
    """Whether they agree to within `tolerance` and rounding.

    Mixed states are compared on the levels that hold all but `tolerance` of them, or below
    `cutoff` where no such number of levels is known.
    """
    if len(first.modes) != len(second.modes):
        return False
    if first is second or not first.modes or _are_made_alike(first, second, tolerance):
        return True
    first.check_is_state()
    second.check_is_state()
    if first.is_gaussian(first.modes) and second.is_gaussian(second.modes):
        return False
    options = dataclasses.replace(options, method="exact", epsilon=_ROUNDING)
    pairs = list(zip(first.modes, second.modes, strict=True))

    def agree(*queries: Mean) -> bool:
        ours, theirs = (answer(query, options) for query in queries)
        distance = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
        return bool(distance <= tolerance + ours.error + theirs.error)

    for a, b in pairs:
        if first.plain([a]) is not None and second.plain([b]) is not None:
            for moment in (Ladder(1, 1), Ladder(0, 1), Ladder(0, 2)):
                ours = Mean(first, [(1, {a: moment})], is_complex=True)
                if not agree(ours, Mean(second, [(1, {b: moment})], is_complex=True)):
                    return False
    if all(light.is_pure and _has_cheap_overlaps(light) for light in (first, second)):
        overlap = answer(Amplitude(first, second), options)
        return bool(1 - abs(complex(overlap)) <= tolerance + overlap.error)

    def levels(light: Light, mode: int) -> int:
        if (linear := light.linear([mode])) is None:
            return cutoff
        chance = herald_chance(linear, [mode]).rough(options)
        needed = linear.cutoff(mode, tolerance * (float(chance) - chance.error))
        return int(needed) if math.isfinite(needed) else cutoff

    sizes = [max(levels(first, a), levels(second, b)) for a, b in pairs]
    one, other = (dict(zip(light.modes, sizes, strict=True)) for light in (first, second))
    return agree(Mean.of_density_matrix(first, one), Mean.of_density_matrix(second, other))


def _has_cheap_overlaps(light: Light) -> bool:
    """A linear model's are costly behind its last gates and heralds."""
    linear = light.linear(light.modes)
    return linear is None or linear.plain(light.modes) is not None


def _are_made_alike(first: Light, second: Light, tolerance: float) -> bool:
    """Whether equal inputs go through equal channels, last gates and heralds."""
    one, other = first.linear(first.modes), second.linear(second.modes)
    if one is None or other is None:
        return False
    (ours, our_end), (theirs, their_end) = _recipe(one), _recipe(other)
    if our_end is None or our_end != their_end or ours.matrix.shape != theirs.matrix.shape:
        return False
    states = [[r.inputs.states[i] for i in dict.fromkeys(r.inputs.owners)] for r in (ours, theirs)]
    arrays = [(r.matrix, r.covariance, r.mean) for r in (ours, theirs)]
    rounding = 4 * (ours.rounding + theirs.rounding)
    return all(map(_is_same_state, *states)) and all(
        np.abs(a - b).max(initial=0.0) <= tolerance + rounding * np.abs(a).max(initial=0.0)
        for a, b in zip(*arrays, strict=True)
    )


def _recipe(light: Light) -> tuple[Reduced, object]:
    """The state at the end of the channel, and what follows; None if that is not all known."""
    model, heralds = light.model, light.heralds_of(light.modes)
    modes = [*light.modes, *heralds.modes]
    last = [[dataclasses.replace(g, mode=0) for g in model.last_gates.get(w, ())] for w in modes]
    end = last, list(heralds.counts.values()), list(heralds.clicks.values())
    return model.reduced(modes), None if model.counted_only.keys() & set(modes) else end


def _is_same_state(first: InputState, second: InputState) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return np.array_equal(first.psi, second.psi)
    return first == second
