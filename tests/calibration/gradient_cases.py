"""Sampled photonic gradients, each beside finite differences of an independent simulator."""

import numpy as np

from sf_additive import differentiate, mmd_loss
from tests.photonic.gradients import test_noise
from tests.photonic.gradients.oracle import Light, differences, discrepancy, only_route, program
from tests.photonic.helpers import ops

X = [0.3, 0.7]
COUNT = lambda s: s.marginal_prob({0: 1}), lambda s: s.mean(lambda a, *_: a == 1)
PARITY = lambda s: s.parity_expectation(0), lambda s: s.mean(lambda a, *_: (-1) ** a)


def gradient_of(f, x, route):
    def run(options):
        with only_route(route):
            return f(x, **options.keywords)[1]

    return run


def case(circuit, modes, most, route, query, reference):
    """The simulator holds `most` photons. Its own error is far below the noise."""
    f = differentiate(program(circuit, 2, modes), query)
    _, slopes = differences(lambda p: reference(Light(circuit(p), modes, most)), X)
    return gradient_of(f, X, route), slopes


def mesh(inputs, transmission, *asked):
    def circuit(p):
        return [
            *((ops.Fock(n), [mode]) for mode, n in enumerate(inputs)),
            (ops.BSgate(p[0], 0.3), [0, 1]),
            (ops.Rgate(p[1]), [0]),
            *[(ops.LossChannel(transmission), [1])] * (transmission < 1),
            (ops.BSgate(0.2), [1, 2]),
            (ops.BSgate(0.1), [0, 1]),
        ]

    return case(circuit, 3, sum(inputs), "transition", *asked)


def cat(p):
    return [(ops.Catstate(p[1]), [0]), (ops.Squeezed(p[0]), [1]), (ops.BSgate(0.3), [0, 1])]


def squeezed_photon(p):
    return [(ops.Fock(1), [0]), (ops.BSgate(p[0]), [0, 1]), (ops.Sgate(p[1] / 2), [0])]


def gaussian(p):
    return [(ops.Coherent(p[0]), [0]), (ops.Squeezed(p[1] / 2), [1]), (ops.BSgate(0.3), [0, 1])]


def imperfect_photons():
    inputs, model = test_noise.NOISES["overlaps"]
    photons = [(ops.Fock(n), [mode]) for mode, n in enumerate(inputs)]
    prog = program(lambda p: [*photons, *test_noise.mixers(p)], 3, 3)
    f = differentiate(prog, COUNT[0], noise_model=model)
    x = [0.2, 0.2, 0.8]
    _, slopes = differences(lambda p: COUNT[1](test_noise.simulated(tuple(p), "overlaps")), x)
    return gradient_of(f, x, "transition"), slopes


def mmd_of_gaussian_light():
    data = np.array([[1, 1], [1, 0]])
    _, slopes = differences(lambda p: discrepancy(Light(gaussian(p), 2, 20), data, [0.6]), X)
    loss = mmd_loss(program(gaussian, 2, 2), data, bandwidth=0.6)
    return gradient_of(loss, X, "gaussian-fourier"), slopes


CASES = {
    "a parity after loss": lambda: mesh((1, 1), 0.9, *PARITY),
    "a count of bunched photons": lambda: mesh(
        (2, 1), 1, lambda s: s.marginal_prob({0: 2}), lambda s: s.mean(lambda a, b, c: a == 2)
    ),
    "a squared amplitude": lambda: mesh(
        (1, 1), 1, lambda s: s.fock_prob([1, 1, 0]), lambda s: abs(s.amplitude([1, 1, 0])) ** 2
    ),
    "imperfect photons": imperfect_photons,
    "a parity of a cat": lambda: case(cat, 2, 20, "transition", *PARITY),
    "an amplitude of a cat": lambda: case(
        cat, 2, 20, "transition", *[lambda s: s.amplitude([2, 0])] * 2
    ),
    "inline squeezing": lambda: case(squeezed_photon, 2, 24, "characteristic", *COUNT),
    "grouped Gaussian counts": lambda: case(
        gaussian,
        2,
        20,
        "gaussian-fourier",
        lambda s: s.grouped_probs([1, 2], 2),
        lambda s: s.table([[1, 2]], 3),
    ),
    "the MMD loss of Gaussian light": mmd_of_gaussian_light,
}
QUERIES = {f"photonic gradient: {name}": build for name, build in CASES.items()}
