"""Sampled photonic gradients, each beside finite differences of an independent simulator."""

from sf_additive import differentiate
from tests.photonic.gradients.oracle import Light, differences, program
from tests.photonic.helpers import ops


def case(inputs, transmission, query, reference):
    """Two angles of a small mesh. The simulator's own error is far below the noise."""

    def circuit(p):
        return [
            *((ops.Fock(n), [mode]) for mode, n in enumerate(inputs)),
            (ops.BSgate(p[0], 0.3), [0, 1]),
            (ops.Rgate(p[1]), [0]),
            *[(ops.LossChannel(transmission), [1])] * (transmission < 1),
            (ops.BSgate(0.2), [1, 2]),
            (ops.BSgate(0.1), [0, 1]),
        ]

    f, x = differentiate(program(circuit, 2, 3), query), [0.3, 0.7]
    _, slopes = differences(lambda p: reference(Light(circuit(p), 3, sum(inputs))), x)

    def run(options):
        return f(x, **options.keywords)[1]

    return run, slopes


QUERIES = {
    "photonic gradient: a parity after loss": lambda: case(
        (1, 1), 0.9, lambda s: s.parity_expectation(0), lambda s: s.mean(lambda a, b, c: (-1) ** a)
    ),
    "photonic gradient: a count of bunched photons": lambda: case(
        (2, 1), 1, lambda s: s.marginal_prob({0: 2}), lambda s: s.mean(lambda a, b, c: a == 2)
    ),
    "photonic gradient: a squared amplitude": lambda: case(
        (1, 1), 1, lambda s: s.fock_prob([1, 1, 0]), lambda s: abs(s.amplitude([1, 1, 0])) ** 2
    ),
}
