"""Every route's gradient against finite differences of an independent simulator."""

import functools

import numpy as np
import pytest

from sf_additive import differentiate
from sf_additive.observables import create, destroy, matrix, number, parity, projector
from sf_additive.observables import x as position
from tests.photonic.gradients.oracle import Light, assert_gradient, differences, program
from tests.photonic.helpers import haar, ops, state_of

MIXER = haar(3)


def mesh(p, inputs, lossy):
    """Every gate that a mesh may hold free, with shared parameters, expressions and inverses."""
    return [
        *((op, [mode]) for mode, op in enumerate(inputs)),
        (ops.BSgate(p[0], p[1]), [0, 1]),
        (ops.Rgate(p[2] * p[0] - 1), [1]),
        *[(ops.LossChannel(p[3]), [1])] * lossy,
        (ops.MZgate(p[4], p[1] / 2), [2, 1]),
        (ops.Interferometer(MIXER), [2, 0, 1]),
        (ops.Rgate(p[3]).H, [0]),
        (ops.sMZgate(p[5], -p[2]).H, [0, 2]),
        *[(ops.LossChannel(0.9), [2])] * lossy,
        (ops.BSgate(0.4, p[4] ** 2).H, [1, 0]),
        (ops.BSgate(0.3, 0.2), [1, 2]),
    ]


@functools.cache
def on_mesh(inputs, lossy, seed):
    """The program, its parameters, and the simulator, which remembers its runs."""
    states = [ops.Fock(n) for n in inputs]
    x = np.random.default_rng(seed).uniform(0.5, 0.95, 6)
    run = functools.cache(lambda p: Light(mesh(p, states, lossy), 3, sum(inputs)))
    return program(lambda p: mesh(p, states, lossy), 6, 3), x, lambda p: run(tuple(p))


def hop(light):
    return light.a[0].T @ light.a[2]


# The query, and the same on the simulator.
COUNTS = {
    "marginal": (lambda s: s.marginal_prob({1: 1}), lambda s: s.mean(lambda a, b, c: b == 1)),
    "two modes": (
        lambda s: s.marginal_prob({0: 1, 2: 0}),
        lambda s: s.mean(lambda a, b, c: (a == 1) & (c == 0)),
    ),
    "table": (lambda s: s.marginal_probs([2, 0], 3), lambda s: s.table([[0, 0, 1], [1, 0, 0]], 3)),
    "parity": (
        lambda s: s.parity_expectation([0, 2]),
        lambda s: s.mean(lambda a, b, c: (-1) ** (a + c)),
    ),
    "phases": (
        lambda s: s.phase_expectation([0.4, 0, -1.1]),
        lambda s: s.mean(lambda a, b, c: np.exp(0.4j * a - 1.1j * c)),
    ),
    "clicks": (
        lambda s: s.click_prob({0: True, 1: False}),
        lambda s: s.mean(lambda a, b, c: (a > 0) & (b == 0)),
    ),
}
TOTALS = {
    "pattern": (
        lambda s: s.fock_prob([2, 0, 1]),
        lambda s: s.table(np.eye(3, dtype=int), 3)[2, 0, 1],
    ),
    "fewer": (
        lambda s: s.fock_prob([1, 1, 0]),
        lambda s: s.table(np.eye(3, dtype=int), 3)[1, 1, 0],
    ),
    "grouped": (lambda s: s.grouped_probs([2, -1, 1], 3), lambda s: s.table([[2, -1, 1]], 4)),
    "bins": (
        lambda s: s.binned_probs([[0, 1], [1]], 3),
        lambda s: s.table([[1, 1, 0], [0, 1, 0]], 3),
    ),
    "sum": (
        lambda s: s.expectation(0.3 * number(0) * parity(1) - 1j * projector(2, 1) + 2),
        lambda s: s.mean(lambda a, b, c: 0.3 * a * (-1) ** b - 1j * (c == 1) + 2),
    ),
}
POLYNOMIALS = {
    "energy": (
        lambda s: s.expectation(create(0) * destroy(2) + number(1) ** 2 * number(0) + position(1)),
        lambda s: s.expect(hop(s) + s.a[1] + s.a[1].T) + s.mean(lambda a, b, c: a * b**2),
    ),
    "photons": (lambda s: s.mean_photon(2)[0], lambda s: s.mean(lambda a, b, c: c)),
}
AMPLITUDES = {
    f"amplitude {n}": (lambda s, n=n: s.amplitude(n), lambda s, n=n: s.amplitude(n))
    for n in ([1, 1, 1], [0, 3, 0])
}
QUERIES = COUNTS | TOTALS | POLYNOMIALS | AMPLITUDES
SERVED = {
    "glynn": [*COUNTS, *TOTALS, "photons", *AMPLITUDES],
    "transition": [*COUNTS, *TOTALS, *AMPLITUDES],
    "quadrature": [*COUNTS, "pattern", "sum", "photons"],
    "cumulants": [*POLYNOMIALS],
    "differences": ["two modes", "energy", "amplitude [1, 1, 1]"],
}


@pytest.mark.parametrize("photons, seed", [((1, 1, 1), 1), ((2, 0, 1), 2)])
@pytest.mark.parametrize("route, name", [(r, name) for r in SERVED for name in SERVED[r]])
def test_fock_states_in_a_mesh(route, name, photons, seed, only):
    only(route)
    prog, x, simulate = on_mesh(photons, name not in AMPLITUDES, seed)
    query, reference = QUERIES[name]
    expected = differences(lambda p: reference(simulate(p)), x)
    if route != "transition":
        assert_gradient(differentiate(prog, query)(x), expected, route, 1e-4)
        return
    # The proven error is far above the actual one, so the test asks for more than it promises.
    value, gradient = differentiate(prog, query, samples=40_000, seed=seed)(x)
    assert gradient.method == route and gradient.samples >= 40_000
    actual = max(np.abs(value - expected[0]).max(), np.abs(gradient - expected[1]).max())
    assert actual < min(gradient.error, np.abs(expected[1]).max() / 5)


def test_a_sampled_gradient_meets_epsilon():
    prog, x, simulate = on_mesh((1, 1, 1), False, 1)
    query, reference = QUERIES["parity"]
    found = differentiate(prog, query, method="sample", epsilon=0.06, seed=1)(x)
    assert_gradient(found, differences(lambda p: reference(simulate(p)), x), "transition", 0.06)
    assert found[1].delta == 0.01 and "sampling" in found[1].error_parts


def test_an_amplitude_that_changes_the_photon_total_is_zero():
    prog, x, _ = on_mesh((1, 1, 1), False, 1)
    f = differentiate(prog, lambda s: s.amplitude([1, 0, 0]), method="sample")
    with pytest.warns(UserWarning, match="No sampled route"):
        value, gradient = f(x)
    assert value == 0 and not gradient.any()


# Each operation with its arguments, and its modes. Preparations take the place of the first input.
OPERATIONS = [
    *((kind, [0.7], [0]) for kind in (ops.Rgate, ops.Kgate, ops.LossChannel)),
    *((kind, [0.15], [0]) for kind in (ops.Xgate, ops.Zgate, ops.Pgate, ops.Thermal)),
    *((kind, [0.15, 0.6], [0]) for kind in (ops.Dgate, ops.Sgate, ops.Coherent, ops.Squeezed)),
    *((kind, [0.7, 0.6], [0, 1]) for kind in (ops.BSgate, ops.MZgate, ops.sMZgate)),
    *((kind, [0.15], [1, 0]) for kind in (ops.CXgate, ops.CZgate)),
    (ops.S2gate, [0.15, 0.6], [0, 1]),
    (ops.Vgate, [0.02], [0]),
    (ops.DisplacedSqueezed, [0.3, 0.5, 0.15, 0.6], [0]),
    (ops.Catstate, [0.6, 0.5, 0.3], [0]),
    (ops.ThermalLossChannel, [0.7, 0.1], [0]),
    # At the ends of their range, and where the gate is the identity.
    (ops.ThermalLossChannel, [1, 0], [0]),
    (ops.Thermal, [0], [0]),
    (ops.Sgate, [0, 0.6], [0]),
    (ops.Vgate, [0], [0]),
]


@pytest.mark.parametrize("kind, x, modes", OPERATIONS, ids=lambda v: getattr(v, "__name__", ""))
def test_differences_of_every_operation(kind, x, modes, only):
    only("differences")

    def circuit(p):
        first = [] if issubclass(kind, ops.Preparation) else [(ops.Coherent(0.5, 0.3), [0])]
        mixer = ops.BSgate(0.6, 0.2), [0, 1]
        return [*first, (ops.Fock(1), [1]), (kind(*p), modes), mixer, (ops.Dgate(0.3), [1])]

    def query(state):
        return state.expectation(projector(1, 1) + position(0))

    def reference(p):
        light = Light(circuit(p), 2, 17)
        return light.mean(lambda a, b: b == 1) + 2 * light.expect(light.a[0]).real

    found = differentiate(program(circuit, len(x), 2), query)(x)
    assert_gradient(found, differences(reference, x), "differences", 1e-3)


def test_the_other_queries():
    def circuit(p):
        return [
            (ops.Fock(1), [0]),
            (ops.Dgate(p[0], 0.4), [1]),
            (ops.BSgate(0.7, 0.2), [0, 1]),
            (ops.Rgate(0.5), [0]),
        ]

    other, ket = state_of([(ops.Fock(1), [0]), (ops.Fock(1), [1])]), np.array([0.6, 0.8j])

    def query(s):
        return [
            s.mean_photon(0)[1],
            s.quad_expectation(1)[1],
            s.poly_quad_expectation(np.diag([1, 0, 0, 0]), k=2)[0],
            s.overlap(other),
            s.ket(cutoff=3)[2, 0],
            s.reduced_dm(0, cutoff=2)[1, 0],
            s.fidelity(ket, 0),
            s.expectation(matrix(0, np.outer(ket, ket.conj()))),
            s.fidelity_coherent([0, 0]) + s.diagonal_expectation(1, [1, 2]),
            s.wigner(0, [0], [0, 1])[0, 0],
            s.fidelity(([0, 0], np.eye(2)), 1),
            s.fidelity_coherent([0.3, 0]),
        ]

    def reference(p):
        s = Light(circuit(p), 2, 12)
        x0, x1 = (a + a.T for a in s.a)
        psi = np.array([[s.amplitude([i, j]) for j in range(13)] for i in range(2)])
        rho = psi @ psi.conj().T
        return np.array(
            [
                s.mean(lambda a, b: a**2) - s.mean(lambda a, b: a) ** 2,
                s.expect(x1 @ x1) - s.expect(x1) ** 2,
                s.expect(x0 @ x0) + 2,
                s.amplitude([1, 1]),
                s.amplitude([2, 0]),
                rho[1, 0],
                *[ket.conj() @ rho @ ket] * 2,
                s.mean(lambda a, b: (a + b == 0) + 1 * (b == 0) + 2 * (b == 1)),
                s.mean(lambda a, b: (-1) ** a) / (2 * np.pi),
                s.mean(lambda a, b: b == 0),
                abs(np.vdot(Light([(ops.Coherent(0.3), [0])], 2, 12).psi, s.psi)) ** 2,
            ]
        )

    found = differentiate(program(circuit, 1, 2), query)([0.4])
    assert_gradient(found, differences(reference, [0.4]), error=1e-4)


def test_a_heralded_state():
    def circuit(p):
        return [
            (ops.S2gate(p[0]), [0, 1]),
            (ops.Dgate(p[1], p[0]), [1]),
            (ops.MeasureFock(select=1), [1]),
        ]

    def reference(p):
        light = Light(circuit(p), 2, 14)
        return np.array([light.mean(lambda a, b: a == 1), light.amplitude([1, 1])])

    f = differentiate(program(circuit, 2, 2), lambda s: [s.fock_prob([1, 0]), s.amplitude([1, 0])])
    assert_gradient(f([0.3, 0.4]), differences(reference, [0.3, 0.4]), "gaussian+differences", 1e-3)


def test_the_chance_of_a_herald():
    def circuit(p):
        return [(ops.S2gate(p[0]), [0, 1]), (ops.MeasureFock(select=1), [1])]

    f = differentiate(program(circuit, 1, 2), lambda s: s.herald_probability())
    assert_gradient(f([0.3]), differences(lambda p: (np.tanh(p[0]) / np.cosh(p[0])) ** 2, [0.3]))


def test_a_sampled_gradient_behind_a_herald():
    def circuit(p):
        mixers = [(ops.BSgate(p[0]), [0, 1]), (ops.BSgate(0.2), [1, 2])]
        return [(ops.Fock(1), [0]), (ops.Fock(1), [2]), *mixers, (ops.MeasureFock(select=1), [2])]

    f = differentiate(program(circuit, 1, 3), lambda s: s.parity_expectation(0), seed=1)
    expected = differences(lambda p: Light(circuit(p), 3, 2).mean(lambda a, *_: (-1) ** a), [0.7])
    found = f([0.7], method="sample", epsilon=0.3, max_samples=10**8)
    assert_gradient(found, expected, error=0.3)
    assert found[1].samples
    with pytest.warns(UserWarning, match="samples is set aside"):
        assert_gradient(f([0.7], samples=1000), expected)
    with pytest.warns(UserWarning, match="method is set aside"):
        assert_gradient(f([0.7], method="sample", max_samples=1000), expected)
    assert f.explain([0.7], method="sample", max_samples=1000).chosen == "glynn"
