"""Every sampled photonic route on its hard cases, each beside a closed form.

`CASES` gives samplers. `COMPOSITE` gives queries that combine several estimates.
"""

import itertools
import math
from unittest import mock

import numpy as np
from scipy.stats import binom, poisson

from additive_core.sampling.mean import estimate_mean
from sf_additive import hafnian, loop_hafnian, permanent
from sf_additive.methods.phase_space.characteristic import CharacteristicSampler
from sf_additive.model.operators.one_mode import FockOperator
from sf_additive.observables import parity, projector
from tests.photonic.helpers import ops, state_of, through, weak_mixer

KET = np.array([0.6, 0.48j, 0, -0.64])
MIXER = weak_mixer(3)
LEVELS = np.arange(3)
COHERENT = math.exp(-0.32) * (0.8j) ** LEVELS / np.sqrt([1, 1, 2])


def alone(*operations):
    return state_of([(op, [0]) for op in operations])


def behind(query, exact, *arguments):
    """The sampler that a public query runs, and the exact value in that sampler's units."""
    seen = []

    def spy(sampler, options):
        seen.append((sampler, estimate_mean(sampler, options)))
        return seen[-1][1]

    with (
        mock.patch("additive_core.sampling.mean.estimate_mean", spy),
        mock.patch("additive_core.plans.linear.estimate_mean", spy),
    ):
        result = query(*arguments, method="sample", epsilon=0.05, seed=0)
    ((sampler, inner),) = seen
    return sampler, exact * inner.error / result.error


def characteristic(state, photons, exact):
    reduced = state._output.circuit.model.reduced([0])
    return CharacteristicSampler(
        reduced, [FockOperator.of_matrix(np.diag(np.eye(photons + 1)[-1]))]
    ), exact


def odd_cat_photon(alpha):
    return alpha**2 / math.sinh(alpha**2)


def turned_cats(parity_of_cat, alpha):
    """Two equal cats, each turned by 0.4, against the cats themselves."""
    cat, wave = ops.Catstate(alpha, 0, parity_of_cat), np.sinh if parity_of_cat else np.cosh
    state = state_of([(op, [mode]) for mode in (0, 1) for op in (cat, ops.Rgate(0.4))])
    return behind(
        state.amplitude, (wave(alpha**2 * np.exp(0.4j)) / wave(alpha**2)) ** 2, [cat, cat]
    )


def photons_meet(first, second):
    return state_of([(ops.Fock(first), [0]), (ops.Fock(second), [1]), (ops.BSgate(), [0, 1])])


def three_photons(*more):
    return state_of([*through([1] * 3, MIXER), *more])


def by_definition(matrix):
    return sum(matrix[range(3), order].prod() for order in itertools.permutations(range(3)))


def lossy(photons, kept):
    return alone(ops.Fock(photons), ops.LossChannel(kept))


CASES = {
    "characteristic: χ with zeros": lambda: characteristic(lossy(1, 0.7), 1, 0.7),
    "characteristic: 30 photons": lambda: characteristic(lossy(30, 0.98), 30, 0.98**30),
    "characteristic: squeezing r = 1.5": lambda: characteristic(
        alone(ops.Squeezed(1.5)), 0, 1 / math.cosh(1.5)
    ),
    "characteristic: odd cat, α = 0.05": lambda: characteristic(
        alone(ops.Catstate(0.05, 0, 1)), 1, odd_cat_photon(0.05)
    ),
    "characteristic: a matrix, by rejection": lambda: behind(
        alone(ops.Ket(KET)).expectation, 1.0, {0: np.outer(KET, KET.conj())}
    ),
    "characteristic: a density matrix": lambda: behind(
        lambda **o: alone(ops.Coherent(0.8, math.pi / 2)).dm(cutoff=3, **o),
        np.outer(COHERENT, COHERENT.conj()),
    ),
    "characteristic: a Wigner function": lambda: behind(
        alone(ops.Fock(1)).wigner,
        np.array([[-1, 3 * math.exp(-2)]]) / (2 * math.pi),
        0,
        [0, 2],
        [0],
    ),
    "transition: single photons": lambda: behind(
        three_photons().amplitude, by_definition(MIXER), [1] * 3
    ),
    "transition: 200 photons": lambda: behind(
        photons_meet(200, 0).amplitude, binom.pmf(100, 200, 0.5) ** 0.5, [100, 100]
    ),
    "transition: squeezing r = 2": lambda: behind(
        alone(ops.Squeezed(2.0)).amplitude, math.cosh(0.5) ** -0.5, [ops.Squeezed(1.5)]
    ),
    "transition: even cats": lambda: turned_cats(0, 1.2),
    "transition: odd cats, α = 0.6": lambda: turned_cats(1, 0.6),
    "transition: odd cats, α = 0.05": lambda: turned_cats(1, 0.05),
    "transition: a ket": lambda: behind(lambda **o: alone(ops.Ket(KET)).ket(cutoff=4, **o), KET),
    "transition: a squeezed photon": lambda: behind(
        alone(ops.Fock(1), ops.Sgate(0.6)).amplitude, math.cosh(0.6) ** -1.5, [1]
    ),
    "transition: a permanent": lambda: behind(permanent, 56, [[1, -2], [3, -4]], [2, 1], [1, 2]),
    "transition: parity after loss": lambda: behind(
        three_photons((ops.LossChannel(0.9), [0])).parity_expectation,
        by_definition(np.eye(3) - 1.8 * np.outer(MIXER[0].conj(), MIXER[0])).real,
        [0],
    ),
    "fourier: one count": lambda: behind(lossy(30, 0.98).marginal_prob, 0.98**30, {0: 30}),
    "fourier: a table": lambda: behind(
        lossy(4, 0.7).marginal_probs, binom.pmf(np.arange(4), 4, 0.7), [0], 4
    ),
    "fourier: thermal light": lambda: behind(
        alone(ops.Thermal(0.5)).marginal_probs, 2 / 3.0 ** (LEVELS + 1), [0], 3
    ),
    "fourier: a mixed input": lambda: behind(
        alone(ops.DensityMatrix(np.diag([0.3, 0, 0.7]))).marginal_prob, 0.7, {0: 2}
    ),
    "fourier: grouped counts": lambda: behind(
        alone(ops.Coherent(1.0)).grouped_probs, np.kron(poisson.pmf(LEVELS, 1), [1, 0]), [2], 5
    ),
    "torus: a hafnian": lambda: behind(hafnian, 3, -np.ones((4, 4))),
    "torus: a loop hafnian": lambda: behind(loop_hafnian, 76, 1 - 2 * np.eye(6)),
    "a sum of terms": lambda: behind(
        lossy(1, 0.8).expectation,
        2 * 0.8 + 0.6 + 0.2 * 0.36 + 0.8 * 0.64,
        2 * projector(0, 1) - parity(0) + projector(0, [0.6, 0.8]),
    ),
}


def query_of(method, exact, *arguments):
    return lambda options: method(*arguments, **options.keywords), exact


def heralded(r):
    steps = [(ops.S2gate(r), [0, 1]), (ops.MeasureFock(select=1), [0]), (ops.LossChannel(0.7), [1])]
    return query_of(state_of(steps).marginal_prob, 0.7, {1: 1})


def counted(function, matrix, exact):
    """A matrix function of a non-negative matrix, whose epsilon is relative to `exact`."""

    def run(options):
        epsilon = options.epsilon / exact
        return function(
            matrix, epsilon=epsilon, delta=options.delta, method="sample", seed=options.seed
        )

    return run, exact


RING = np.roll(np.eye(10), 1, axis=0)
COMPOSITE = {
    "nested: the ménage number": lambda: counted(permanent, 1 - np.eye(10) - RING, 439_792),
    "nested: a hafnian": lambda: counted(hafnian, 1 - RING - RING.T, 293),
    "nested: a loop hafnian": lambda: counted(loop_hafnian, np.ones((6, 6)), 76),
    "a squared amplitude": lambda: query_of(
        three_photons().fock_prob, abs(by_definition(MIXER)) ** 2, [1] * 3
    ),
    "a herald of chance 0.2": lambda: heralded(0.6),
    "a rare herald, of chance 0.02": lambda: heralded(0.145),
}
