"""A brute-force model of imperfect light, in which every photon has explicit internal modes.

It multiplies out creation operators, and shares no formula with the routes.
"""

import collections
import itertools
import math

import numpy as np
from scipy.linalg import sqrtm
from scipy.stats import poisson


def distribution(transfer, inputs, noise, most_dark=7):
    """{counts: probability} behind the contraction `transfer`, with `inputs` photons a mode."""
    modes, occupied = len(transfer), np.flatnonzero(inputs)

    def each(name):
        return np.broadcast_to(getattr(noise, name), modes)

    singles = np.equal(inputs, 1)
    matrix = np.sqrt(each("efficiency"))[:, None] * transfer
    matrix = matrix * np.sqrt(np.where(singles, each("transmittance"), 1))
    values, axes = np.linalg.eigh(np.eye(modes) - matrix.conj().T @ matrix)
    lost = np.sqrt(np.maximum(values, 0))[:, None] * axes.conj().T
    isometry = np.vstack([matrix, lost])
    states = np.ones((1, len(occupied)))
    if noise.overlaps is not None:
        states = sqrtm(np.array(noise.overlaps))

    def cases(index, mode):
        """Each is a chance, and the internal state of each photon as {internal mode: amplitude}."""
        common = dict(enumerate(states[:, index]))
        if not singles[mode]:
            return [(1.0, [common] * inputs[mode])]
        beta, g2 = each("brightness")[mode], each("g2")[mode]
        two = (1 - beta * g2 - math.sqrt(1 - 2 * beta * g2)) / g2 if g2 else 0.0
        root = math.sqrt(each("indistinguishability")[mode])
        second = {-2 * mode - 2: 1} if noise.g2_distinguishable else common
        out = [(1 - beta, [])]
        for share, first in ((root, common), (1 - root, {-2 * mode - 1: 1})):
            out += [((beta - two) * share, [first]), (two * share, [first, second])]
        return [case for case in out if case[0]]

    chances = collections.Counter()
    for choice in itertools.product(*itertools.starmap(cases, enumerate(occupied))):
        ket = {(): 1.0}
        for mode, (_, photons) in zip(occupied, choice, strict=True):
            for internal in photons:
                ket = _created(ket, isometry[:, mode], internal)
        squares = {
            slots: abs(value) ** 2 * math.prod(map(math.factorial, _multiplicities(slots)))
            for slots, value in ket.items()
        }
        weight = math.prod(chance for chance, _ in choice) / sum(squares.values())
        for slots, square in squares.items():
            rows = [row for row, _ in slots]
            chances[tuple(map(rows.count, range(modes)))] += weight * square
    for mode in np.flatnonzero(each("dark_count")):
        before, chances = chances, collections.Counter()
        for extra, chance in enumerate(poisson.pmf(range(most_dark), each("dark_count")[mode])):
            for counts, value in before.items():
                chances[(*counts[:mode], counts[mode] + extra, *counts[mode + 1 :])] += (
                    value * chance
                )
    return chances


def _created(ket, column, internal):
    out = collections.defaultdict(complex)
    terms = [
        ((row, k), a * b) for row, a in enumerate(column) for k, b in internal.items() if a * b
    ]
    for slots, value in ket.items():
        for slot, amplitude in terms:
            out[tuple(sorted((*slots, slot)))] += value * amplitude
    return out


def _multiplicities(slots):
    return (len(list(run)) for _, run in itertools.groupby(slots))


def mean(chances, function):
    """The mean of a function of the counts, which gets them as an array."""
    return sum(chance * function(np.array(counts)) for counts, chance in chances.items())


def table(chances, weights, size):
    """The joint distribution of the totals weights·n, each below `size`."""
    out = np.zeros([size] * len(weights))
    for counts, chance in chances.items():
        totals = np.asarray(weights, int) @ counts
        if ((totals >= 0) & (totals < size)).all():
            out[tuple(totals)] += chance
    return out
