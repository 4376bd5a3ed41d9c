"""Large Gaussian experiments and a heralded source, each beside a few lines of NumPy or The Walrus.

A baseline that would take minutes is timed on a part of its work, and scaled. Its row says so.
"""

import itertools
import math

import numpy as np
import thewalrus
from thewalrus import quantum, samples

from benchmarks.harness import best_time, ratio_row
from tests.photonic.helpers import haar, ops, run, state_of


def gbs(modes, squeezing=1.0, transmittance=0.35):
    """A Gaussian boson sampler with the loss and brightness of the large experiments."""
    steps = [(ops.Squeezed(squeezing), [mode]) for mode in range(modes)]
    return [*steps, (ops.PassiveChannel(transmittance**0.5 * haar(modes)), range(modes))]


def heralded_chain():
    """Squeezers on a chain of beamsplitters, as grid states are made, before three are counted."""
    steps = [(ops.Squeezed(1.15, np.pi * (mode % 2)), [mode]) for mode in range(4)]
    steps += [(ops.BSgate(0.7), [mode, mode + 1]) for mode in range(3)]
    return steps + [(ops.LossChannel(0.97), [mode]) for mode in range(4)]


def light(steps):
    """The state, and its (V − ħ/2)/ħ with all x before all p."""
    state = state_of(steps)
    return state, (np.asarray(state.cov()) - np.eye(2 * state.num_modes)) / 2


def dark_chances(excess, sets):
    """For each row of `sets`, the chance that these detectors stay dark."""
    rows = np.hstack([sets, sets + len(excess) // 2])
    return np.linalg.det(excess[rows[:, :, None], rows[:, None]] + np.eye(rows.shape[1])) ** -0.5


def total_counts():
    state, excess = light(gbs(288))

    def baseline():
        z = np.exp(-2j * np.pi * np.arange(257) / 512)
        logs = np.log(1 + np.outer(1 - z, np.linalg.eigvalsh(excess))).sum(axis=1)
        return np.fft.irfft(np.exp(-logs / 2))[:300]

    ours, table = best_time(lambda: state.binned_probs([range(288)], cutoff=300))
    theirs, expected = best_time(baseline)
    agrees = np.abs(table - expected).max() <= table.error
    peer = "eigvalsh and a Fourier transform"
    return ratio_row("`gbs(288)`, total counts", ours, peer, theirs, round(1 / 1.5, 2), agrees)


def two_halves():
    (state, excess), halves = light(gbs(216)), [range(108), range(108, 216)]
    ours, table = best_time(lambda: state.binned_probs(halves, cutoff=128), 2)
    d = np.tile(np.repeat(1 - np.exp([0.1j, 0.2j]), 108), 2)
    each, (sign, log) = best_time(lambda: np.linalg.slogdet(np.eye(432) + d[:, None] * excess))
    ours_there = np.exp(0.1j * np.arange(128)) @ np.asarray(table) @ np.exp(0.2j * np.arange(128))
    agrees = abs(ours_there**2 * sign * np.exp(log) - 1) < 1e-6
    peer, workload = "128 × 65 determinants, from one", "`gbs(216)`, two halves, 128 counts each"
    return ratio_row(workload, ours, peer, each * 128 * 65, 30, agrees)


def all_click(clicks, goal):
    state, excess = light(gbs(144))
    ours, chance = best_time(lambda: state.click_prob(dict.fromkeys(range(clicks), True)))
    mean, covariance = map(np.asarray, state.reduced_gaussian(range(clicks)))

    def determinants():
        total = 1.0
        for size in range(1, clicks + 1):
            sets = np.array(list(itertools.combinations(range(clicks), size)))
            parts = np.array_split(sets, len(sets) // 4096 + 1)
            total += (-1) ** size * sum(dark_chances(excess, part).sum() for part in parts)
        return total

    def the_walrus():
        return thewalrus.threshold_detection_prob(mean, covariance, np.ones(clicks, int))

    thewalrus.threshold_detection_prob(mean[:2], np.eye(2), np.ones(1, int))
    peers = {"batched determinants": determinants, "The Walrus": the_walrus}
    timed = [(*best_time(peer, budget=1, warm=False), name) for name, peer in peers.items()]
    theirs, expected, peer = min(timed, key=lambda row: row[0])
    agrees = abs(chance - expected) <= 1e-15 * 2**clicks and chance.error < 1e-5 * chance
    return ratio_row(
        f"`gbs(144)`, {clicks} given detectors click", ours, peer, theirs, goal, agrees
    )


def threshold_shots():
    steps = [*gbs(20, 0.6, 1.0), *((ops.Dgate(0.4, mode), [mode]) for mode in range(20))]
    state, measured = state_of(steps), [*steps, (ops.MeasureThreshold(), range(20))]
    ours, shots = best_time(lambda: run(measured, shots=1000).samples)
    moments = np.asarray(state.cov()), np.asarray(state.means())
    theirs, _ = best_time(lambda: samples.torontonian_sample_state(moments[0], 10, moments[1]), 1)
    mean, variance = state.click_cumulants()
    agrees = abs(shots.sum(axis=1).mean() - mean) < 5 * math.sqrt(variance / 1000)
    workload = "1,000 shots of `MeasureThreshold`, 20 squeezed and displaced modes"
    return ratio_row(workload, ours, "The Walrus, from 10 shots", 100 * theirs, 30, agrees)


def click_cumulants():
    state, excess = light(gbs(144))
    ours, cumulants = best_time(lambda: state.click_cumulants(order=4), 3)
    sets = np.array(list(itertools.combinations(range(30), 4)))
    theirs = best_time(lambda: dark_chances(excess, sets))[0] * math.comb(144, 4) / len(sets)
    singles, pairs = (
        dark_chances(excess, np.array(list(itertools.combinations(range(144), size)))).sum()
        for size in (1, 2)
    )
    agrees = abs(cumulants[1] - (2 * pairs + singles - singles**2)) <= cumulants.error
    peer = f"batched determinants, from {len(sets):,} sets"
    return ratio_row("`gbs(144)`, `click_cumulants` to order 4", ours, peer, theirs, 10, agrees)


def total_clicks():
    state, excess = light(gbs(144))

    def baseline(count=4000):
        variances, axes = np.linalg.eigh(2 * excess)
        r = (axes * np.sqrt(variances + 0j)) @ np.random.default_rng(1).normal(size=(288, count))
        z, product = np.exp(-2j * np.pi * np.arange(145) / 145)[:, None], 1.0
        for dark in np.exp(-(r[:144] ** 2 + r[144:] ** 2) / 4):
            product = product * (z + (1 - z) * dark)
        return np.fft.ifft(product.mean(axis=1)).real

    def estimate():
        return state.binned_click_probs([range(144)], certify=False, epsilon=1.5e-4, seed=1)

    (ours, table), (theirs, expected) = best_time(estimate, 1, warm=False), best_time(baseline, 2)
    agrees = np.abs(table - expected).max() < 5e-3
    workload, peer = "`gbs(144)`, total clicks, 10⁶ samples", "positive-P in NumPy, from 4,000"
    return ratio_row(workload, ours * 1e6 / table.samples, peer, theirs * 250, 3, agrees)


def heralded_density_matrix():
    state = state_of([*heralded_chain(), (ops.MeasureFock(select=[6, 6, 6]), range(3))])
    ours, rho = best_time(lambda: state.reduced_dm(3, cutoff=20, epsilon=1e-8))
    a = quantum.Amat(np.asarray(state_of(heralded_chain()).cov())).conj()

    def baseline(sizes=(7, 7, 7, 20)):
        table = thewalrus.hermite_multidimensional(-a, sizes * 2, renorm=True, modified=True)
        return table[-1, -1, -1, :, -1, -1, -1].copy()

    baseline((2,) * 4)
    theirs, expected = best_time(baseline, 1, warm=False)
    agrees = np.abs(rho - expected * np.trace(rho) / expected.trace()).max() <= 20 * rho.error
    workload = "`heralded_chain()`, density matrix to 20 photons, to 1e-8"
    return ratio_row(workload, ours, "The Walrus's `hermite_multidimensional`", theirs, 20, agrees)


def rows():
    yield total_counts()
    yield two_halves()
    yield all_click(12, 1)
    yield all_click(20, 5)
    yield threshold_shots()
    yield click_cumulants()
    state_of(gbs(30)).binned_click_probs([range(30)], certify=False)  # It compiles.
    yield total_clicks()
    yield heralded_density_matrix()
