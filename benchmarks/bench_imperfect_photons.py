"""Imperfect photons, beside Perceval and beside ideal ones."""

import math

import numpy as np
import perceval

from benchmarks.harness import best_time, ratio_row
from sf_additive import NoiseModel
from tests.photonic.helpers import haar, state_of, through

SOURCE = {"indistinguishability": 0.9, "g2": 0.01, "transmittance": 0.7}


def rows():
    yield two_mode_table(4, {"precision": 0}, "Perceval, `precision=0`", 300)
    yield two_mode_table(7, {}, "Perceval, default precision", 500)
    yield two_bins()


def by_perceval(photons, unitary, settings):
    circuit = perceval.Unitary(perceval.Matrix(unitary))
    processor = perceval.Processor("SLOS", circuit, perceval.NoiseModel(**SOURCE))
    processor.min_detected_photons_filter(0)
    processor.with_input(perceval.BasicState([1] * photons + [0] * photons))
    return processor.probs(**settings)["results"]


def empty_source():
    """The chance that no photon of one source arrives."""
    g2, loss = SOURCE["g2"], 1 - SOURCE["transmittance"]
    two = (1 - g2 - math.sqrt(1 - 2 * g2)) / g2
    return (1 - two) * loss + two * loss**2


def two_mode_table(photons, settings, name, goal):
    """Summing Perceval's distribution to the table is left out of its time."""
    unitary, size = haar(2 * photons), 2 * photons + 1
    peer, chances = best_time(lambda: by_perceval(photons, unitary, settings), 2, warm=photons < 5)
    theirs = np.zeros((size, size))
    for pattern, chance in chances.items():
        theirs[pattern[0], pattern[1]] += chance

    def table():
        state = state_of(through([1] * photons, unitary), noise_model=NoiseModel(**SOURCE))
        return state.marginal_probs([0, 1], size, method="exact")

    ours, result = best_time(table, repeats=20)
    # Perceval drops unlikely inputs and renormalises. The vacuum shows the share that it dropped.
    dropped = 1 - empty_source() ** photons / chances[perceval.BasicState([0] * 2 * photons)]
    agrees = np.abs(result - theirs).max() <= result.error + abs(dropped) + 1e-9
    workload = f"Exact two-mode table, {photons} imperfect photons in {2 * photons} modes"
    name += f", which drops {dropped:.1%}" if dropped > 1e-6 else ""
    return ratio_row(workload, ours, name, peer, goal, agrees)


def two_bins():
    steps, bins = through([1] * 100, haar(200)), [range(100), range(100, 200)]
    (ideal, _), (ours, table) = (
        best_time(lambda noise=noise: state_of(steps, noise_model=noise).binned_probs(bins, 101))
        for noise in (None, NoiseModel(**SOURCE))
    )
    # No entry is much above 1e-2, so the check is on the total, whose distribution is known.
    state = state_of(steps, noise_model=NoiseModel(**SOURCE))
    exact = state.binned_probs([range(200)], 101, method="exact")
    sampled = state.binned_probs([range(200)], 101, method="sample")
    agrees = table.error <= 1e-2 and np.abs(sampled - exact).max() <= sampled.error + exact.error
    workload = "Two bins to 1e-2, 100 imperfect photons in 200 modes"
    return ratio_row(workload, ours, "Ideal photons", ideal, 0.334, agrees)
