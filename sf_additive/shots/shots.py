"""Samples of photon counts: from an exact sampler, or from a distribution within epsilon.

Gaussian light takes Poisson draws where it is classical, and else The Walrus.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Share
from additive_core.routes import Declined
from sf_additive.methods.fock.routes import sample_counts as statevector_counts
from sf_additive.methods.gaussian import torontonian, walrus
from sf_additive.methods.gaussian.patterns import Pattern
from sf_additive.methods.gaussian.sensitivity import MomentErrors
from sf_additive.model.channels.rounding import covariance_error
from sf_additive.model.operators.one_mode import FockOperator
from sf_additive.model.passive import passive_view
from sf_additive.model.photons import Photons
from sf_additive.model.reduced import Reduced
from sf_additive.planning.peaks import FIRST_CUTOFF, SparseDistribution, sparse_distribution
from sf_additive.planning.planner import JointMean, plan_of
from sf_additive.queries.amplitudes import fock_counts
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.limits import budget_seconds
from sf_additive.queries.program import Mean, check_table
from sf_additive.shots.boson_sampling import BosonSampler

# Each search costs about 64 times the one before, so a few falling thresholds waste little.
_THRESHOLDS = (0.25, 0.06, 0.015)
# In one shot each count is a herald for the next, and their chance sets the cost.
_MOST_IN_TURN = 8
_FIRST_EPSILON, _FIRST_LEVELS = 0.02, 4
# The Walrus's chain rule loses digits on a mode with more photons than this.
_WALRUS_CUTOFF = 40
# It drops the thermal photons of a symplectic eigenvalue within 1e-10 of 1.
_DROPPED_PHOTONS = 5e-11
# Its first use loads or compiles its kernels, which takes as long as this many calls.
_COMPILING_CALLS = 10**6

# A sampler after its rough time.
Way = tuple[float, Callable[[], np.ndarray]]


def sample_counts(
    output: Light, shots: int, rng: np.random.Generator, options: Options, clicks_only: bool
) -> np.ndarray:
    """Counts of shape (shots, modes). With `clicks_only`, 1 may stand for any that is positive."""
    modes, noise, linear = output.modes, output.noise, output.linear(output.modes)
    is_direct = not (output.heralds_of(modes).modes or output.is_adaptive(modes))
    if noise is not None and is_direct and not noise.is_imperfect(modes):
        counts = sample_counts(output.lossy, shots, rng, options, clicks_only)
        return np.asarray(counts + rng.poisson(noise.dark[list(modes)], counts.shape))
    ways: list[Way] = []
    if noise is not None or linear is not None:
        if is_direct:
            ways += _exact_samplers(linear or output, shots, rng, options, clicks_only)
        if not any(seconds <= costs.QUICK_SECONDS for seconds, _ in ways):
            ways += _from_table(linear or output, shots, rng, options)
    seconds, run = min(ways, key=lambda way: way[0], default=(math.inf, None))
    if run is not None and seconds <= min(budget_seconds(options), options.core_seconds):
        return run()
    if linear is not None and (sparse := _sparse(output, options)) is not None:
        return sparse.sample(shots, rng)
    if noise is None:
        with contextlib.suppress(Declined):
            return statevector_counts(output, shots, rng, options)
        if linear is None and shots == 1 and len(modes) <= _MOST_IN_TURN:
            return one_shot(output, rng, options)
    if linear is None and (sparse := _sparse(output, options)) is not None:
        return sparse.sample(shots, rng)
    queries = (
        "click_prob and binned_click_probs" if clicks_only else "marginal_probs and binned_probs"
    )
    terms = seconds / budget_seconds(dataclasses.replace(options, max_terms=1))
    raise BudgetExceededError(
        f"Sampling {len(modes)} correlated modes exactly is out of reach, and no few outcomes hold "
        f"all but epsilon={options.epsilon:g} of the probability. Without the measurement, the "
        f"state's {queries} scale to hundreds of modes.",
        terms if run else None,
        larger_budget=options.larger_budget(seconds, max_terms=terms) if run else None,
    )


def _exact_samplers(
    output: Light, shots: int, rng: np.random.Generator, options: Options, clicks_only: bool
) -> list[Way]:
    """Those of Gaussian light and of Fock states, where no other detector bears on the modes."""
    modes, dark = output.modes, np.zeros(len(output.modes))
    if output.noise is not None:
        photons, dark = output.noise.photons(modes), output.noise.dark[list(modes)]
    elif (model := output.model.for_counting).last_gates.keys() & set(modes):
        return []
    elif not (reduced := model.reduced(modes)).inputs.states:
        return list(_of_gaussian_light(reduced, shots, rng, options.epsilon, clicks_only))
    elif reduced.is_phase_free:
        view = passive_view(model, modes, 0.0)
        photons = Photons.ideal(view.transfer, np.array(fock_counts(view.inputs)), modes)
    else:
        return []
    sampler = BosonSampler(photons, dark)
    return [(shots * sampler.seconds, lambda: sampler.sample(shots, options))]


def _from_table(output: Light, shots: int, rng: np.random.Generator, options: Options) -> list[Way]:
    """The table, on cutoffs that grow until it holds nearly all of the probability."""
    tail = min(options.epsilon / 8, 1e-5) / len(output.modes)
    cutoffs = {mode: output.cutoff(mode, tail) for mode in output.modes}
    sizes = {mode: int(c) if math.isfinite(c) else FIRST_CUTOFF for mode, c in cutoffs.items()}

    def each_entry(sizes: dict[int, int]) -> float:
        return options.epsilon / (4 * costs.size_of(sizes.values()))

    def run() -> np.ndarray:
        grown = sizes
        for attempt in itertools.count(1):
            own = options.part(attempt, delta=options.delta / 2**attempt)
            result = Share(plan_of(Mean.of_table(output, grown)), own, each_entry(grown)).run()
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


def _sparse(output: Light, options: Options) -> SparseDistribution | None:
    """The peaks, if they hold all but epsilon. It gives up once lower ones could hardly do so."""
    with contextlib.suppress(BudgetExceededError, UnsupportedError):
        for attempt, threshold in enumerate(_THRESHOLDS):
            own = options.part(attempt, delta=options.delta / len(_THRESHOLDS))
            found = sparse_distribution(output, threshold, own, enough=0.1)
            if found.distance <= min(options.epsilon, 0.5):
                return found
            if found.captured < 0.3 * attempt:
                break
    return None


def one_shot(output: Light, rng: np.random.Generator, options: Options) -> np.ndarray:
    """Counts of shape (1, modes) from estimated chances, refined only as far as the draw needs.

    A uniform number picks the count whose stretch of the cumulative distribution it lies in. A
    rough table settles that unless the number is near an edge, so fine tables are rarely computed.
    """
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
        delta = share.delta / (stage * (stage + 1))
        seeded = share.part(stage, epsilon=options.epsilon, delta=delta)
        query = Mean.of_table(output, {output.modes[0]: size})
        table = Share(plan_of(query), seeded, epsilon).run()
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


def _of_gaussian_light(
    reduced: Reduced, shots: int, rng: np.random.Generator, epsilon: float, clicks_only: bool
) -> Iterator[Way]:
    """The samplers that apply."""
    modes = reduced.modes
    is_few = clicks_only and modes <= torontonian.MAX_DETECTORS
    if is_few and 2 * covariance_error(reduced.covariance) <= epsilon / 2:
        yield torontonian.table_seconds(modes, reduced.mean), lambda: _clicks(reduced, shots, rng)
    # A loose bound on the rounding must not pass squeezed light for classical.
    if reduced.variances[0] >= 1 - min(reduced.rounding, 1e-9):
        yield costs.seconds(functions=20 * shots * modes), lambda: _classical(reduced, shots, rng)
        return
    # Its chain rule is exact until a count reaches the cutoff, so the tails and the photons that
    # it drops bound the total variation.
    tails = np.sum([_tails(reduced.single(mode)) for mode in range(modes)], axis=0)
    if max(tails[-1], modes * _DROPPED_PHOTONS) <= epsilon / 2:
        cutoff = int(np.argmax(tails <= max(tails[-1], min(epsilon / 2, 1e-6)))) + 1
        # The cost doubles with every two photons, and a mode's repeated photons count less.
        photons = np.maximum(reduced.rough_photons, 0.0)
        order = min(float(np.log2(1 + photons).sum() + 2 * math.sqrt(photons.sum())), 600)
        seconds = modes * costs.seconds(calls=500, flops=20 * 2 ** (order / 2) * order**3)
        seconds = costs.seconds(calls=_COMPILING_CALLS) + shots * seconds
        yield seconds, lambda: _by_the_walrus(reduced, cutoff, shots, rng)


def _clicks(reduced: Reduced, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Clicks of up to two dozen modes at any brightness, from the chance of every pattern."""
    dark = np.zeros(reduced.modes)
    chances, _ = torontonian.pattern_chances(reduced.covariance, reduced.mean, dark)
    cumulative = np.cumsum(np.maximum(chances, 0.0))
    drawn = np.searchsorted(cumulative, rng.random(shots) * cumulative[-1], "right")
    return np.asarray(drawn[:, None] >> np.arange(reduced.modes)[::-1] & 1)


def _tails(single: Reduced) -> np.ndarray:
    """Bounds on P(n ≥ c) of one mode, for c from 1 to `_WALRUS_CUTOFF`."""
    errors = MomentErrors(single.rounding, single.rounding * (1 + np.abs(single.mean).max()))
    counts, error = Pattern(single, [FockOperator.counts(_WALRUS_CUTOFF)], errors).value()
    return np.asarray(1 - np.cumsum(counts.real - error.total))


def _classical(reduced: Reduced, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The state is a Gaussian mixture of coherent states."""
    noise = reduced.covariance - np.eye(2 * reduced.modes)
    r = rng.multivariate_normal(reduced.mean, noise, shots, "ignore", method="eigh")
    return rng.poisson((r[:, ::2] ** 2 + r[:, 1::2] ** 2) / 4)


def _by_the_walrus(
    reduced: Reduced, cutoff: int, shots: int, rng: np.random.Generator
) -> np.ndarray:
    from thewalrus.samples import generate_hafnian_sample
    from thewalrus.symplectic import xpxp_to_xxpp

    covariance, mean = xpxp_to_xxpp(reduced.covariance), xpxp_to_xxpp(reduced.mean)
    draws = iter(lambda: generate_hafnian_sample(covariance, mean, 2, cutoff, math.inf), None)
    # The Walrus draws from NumPy's global generator, so that is seeded and then put back.
    with walrus.LOCK:
        saved = np.random.get_state()  # noqa: NPY002
        np.random.seed(rng.integers(2**32, size=4))  # noqa: NPY002
        try:
            return np.array([*itertools.islice((draw for draw in draws if draw != -1), shots)])
        finally:
            np.random.set_state(saved)  # noqa: NPY002
