"""Samples of photon counts: from an exact sampler, or from a distribution within epsilon."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.routes import Declined, part_of
from additive_core.routes.chooser import QUICK_SECONDS
from sf_additive.methods.fock.routes import sample_counts as statevector_counts
from sf_additive.model.passive import passive_view
from sf_additive.model.photons import Photons
from sf_additive.planning.peaks import FIRST_CUTOFF, Peaks, draw, find_peaks
from sf_additive.planning.planner import JointMean, answer, independent_parts
from sf_additive.queries.light import Light
from sf_additive.queries.limits import (
    budget_seconds,
    check_table,
    size_of,
)
from sf_additive.queries.program import Mean
from sf_additive.queries.transition import fock_counts
from sf_additive.shots import gaussian_sampling, one_shot
from sf_additive.shots.boson_sampling import BosonSampler

# Each search costs about 64 times the one before, so a few falling thresholds waste little.
_THRESHOLDS = (0.25, 0.06, 0.015)

Way = tuple[float, Callable[[], np.ndarray]]


def sample_counts(
    output: Light, shots: int, rng: np.random.Generator, options: Options, clicks_only: bool
) -> np.ndarray:
    """The counts on `output.modes`, of shape (shots, modes).

    With `clicks_only`, a count of 1 may stand for any that is positive.
    """
    counts: dict[int, np.ndarray] = {}
    for part, own in independent_parts(output, lambda modes: False, options):
        counts.update(
            zip(part.modes, _connected(part, shots, rng, own, clicks_only).T, strict=True)
        )
    return np.transpose([counts[mode] for mode in output.modes])


def _connected(
    output: Light, shots: int, rng: np.random.Generator, options: Options, clicks_only: bool
) -> np.ndarray:
    ways: list[Way] = []
    if (noise := output.noise) is not None:
        if _is_direct(output) and not noise.is_imperfect(output.modes):
            counts = _connected(output.lossy, shots, rng, options, clicks_only)
            dark = rng.poisson(noise.dark[list(output.modes)], counts.shape)
            return np.asarray(counts + dark)
        ways += _noisy_ways(output, shots, rng, options)
    if (linear := output.linear(output.modes)) is not None:
        ways += _exact_samplers(linear, shots, rng, options, clicks_only)
        if not any(seconds <= QUICK_SECONDS for seconds, _ in ways):
            ways += _from_table(linear, shots, rng, options)
    seconds, run = min(ways, key=lambda way: way[0], default=(math.inf, None))
    if run is not None and seconds <= budget_seconds(options):
        return run()
    if linear is not None and (sparse := _sparse(output, options)) is not None:
        return draw(sparse, shots, rng)
    if noise is None:
        with contextlib.suppress(Declined):
            return statevector_counts(output, shots, rng, options)
        if linear is None and shots == 1 and len(output.modes) <= one_shot.MAX_MODES:
            return one_shot.draw_counts(output, rng, options)
    if linear is None and (sparse := _sparse(output, options)) is not None:
        return draw(sparse, shots, rng)
    cost = (
        f" (roughly {seconds:.2g} s of one core, beyond max_terms)"
        if math.isfinite(seconds)
        else ""
    )
    raise BudgetExceededError(
        f"Sampling the counts of {len(output.modes)} correlated modes exactly is out of "
        f"reach{cost}, and no few outcomes hold all but epsilon={options.epsilon:g} of the "
        "probability. Remove the measurement and ask the state: marginal_probs, click_prob, "
        "binned_probs, fock_prob and heavy_outcomes scale to hundreds of modes.",
        seconds * 1e9 if math.isfinite(seconds) else None,
    )


def _exact_samplers(
    output: Light, shots: int, rng: np.random.Generator, options: Options, clicks_only: bool
) -> Iterator[Way]:
    model, modes = output.model.for_counting, output.modes
    if output.heralds_of(modes).modes or any(mode in model.last_gates for mode in modes):
        return
    reduced = model.reduced(modes)
    if not reduced.inputs.states:
        if clicks_only:
            yield from gaussian_sampling.click_ways(reduced, shots, rng, options.epsilon)
        yield from gaussian_sampling.ways(reduced, shots, rng, options.epsilon)
    elif reduced.is_phase_free:
        view = passive_view(model, modes, 0.0)
        photons = Photons.ideal(view.transfer, np.array(fock_counts(view.inputs)), modes)
        sampler = BosonSampler(photons, np.zeros(len(modes)))
        yield shots * sampler.seconds, lambda: sampler.sample(shots, options)


def _is_direct(output: Light) -> bool:
    """Whether no other detector bears on the modes, by a herald or by feed-forward."""
    return not (output.heralds_of(output.modes).modes or output.is_adaptive(output.modes))


def _noisy_ways(
    output: Light, shots: int, rng: np.random.Generator, options: Options
) -> Iterator[Way]:
    light, modes = output.detected, list(output.modes)
    if _is_direct(output):
        sampler = BosonSampler(light.photons(modes), light.dark[modes])
        yield shots * sampler.seconds, lambda: sampler.sample(shots, options)
        if shots * sampler.seconds <= QUICK_SECONDS:
            return
    yield from _from_table(output, shots, rng, options)


def _from_table(output: Light, shots: int, rng: np.random.Generator, options: Options) -> list[Way]:
    """The table, on cutoffs that grow until it holds nearly all of the probability."""
    tail = min(options.epsilon / 8, 1e-5) / len(output.modes)
    cutoffs = [output.cutoff(mode, tail) for mode in output.modes]
    sizes = {
        w: int(c) if math.isfinite(c) else FIRST_CUTOFF
        for w, c in zip(output.modes, cutoffs, strict=True)
    }

    def each_entry(sizes: dict[int, int]) -> float:
        return options.epsilon / (4 * size_of(sizes.values()))

    def run() -> np.ndarray:
        grown, attempt = sizes, 0
        while True:
            attempt += 1
            with part_of(
                options.part(attempt, delta=options.delta / 2**attempt), each_entry(grown)
            ) as own:
                result = answer(Mean.of_table(output, grown), own)
            table = np.asarray(result)
            if table.sum() - table.size * result.error >= 1 - options.epsilon * 5 / 8:
                break
            grown = {mode: size + size // 2 + 1 for mode, size in grown.items()}
        chances = np.where(table > result.error, table, 0.0).ravel()
        drawn = rng.choice(chances.size, shots, p=chances / chances.sum())
        return np.transpose(np.unravel_index(drawn, table.shape))

    own = dataclasses.replace(options, epsilon=each_entry(sizes))
    try:
        check_table(sizes.values())
        return [(JointMean(Mean.of_table(output, sizes).joint()).seconds(own), run)]
    except (BudgetExceededError, UnsupportedError):
        return []


def _sparse(output: Light, options: Options) -> Peaks | None:
    """The peaks, if they hold all but epsilon. It gives up once lower ones could hardly do so."""
    for attempt, threshold in enumerate(_THRESHOLDS):
        own = options.part(attempt, delta=options.delta / len(_THRESHOLDS))
        try:
            found = find_peaks(output, threshold, own, enough=0.1)
        except (BudgetExceededError, UnsupportedError):
            return None
        if found.distance <= options.epsilon:
            return found
        if found.captured < 0.3 * attempt:
            return None
    return None
