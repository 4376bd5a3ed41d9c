"""The sweep through any Gaussian circuit, against finite differences of independent simulators."""

import functools

import numpy as np
import pytest

from sf_additive import differentiate, mmd_loss
from sf_additive.observables import create, destroy, number, parity
from sf_additive.observables import x as position
from sf_additive.plugin.training.free_program import run_free
from sf_additive.queries.gradient import BoundLight
from tests.photonic.gradients.oracle import (
    Light,
    assert_gradient,
    assert_route,
    differences,
    discrepancy,
    program,
)
from tests.photonic.gradients.test_routes import COUNTS, OPERATIONS, QUERIES
from tests.photonic.helpers import haar, ops, sf, state_of

KET = np.array([0.6, 0.48j, 0.64])
# With the first input, where the operation is no preparation, and the second.
GAUSSIAN, PHOTON = (ops.Coherent(0.5, 0.3), ops.Squeezed(0.2, 1)), (ops.Ket(KET), ops.Fock(1))
SWEPT = [each for each in OPERATIONS if each[0] not in (ops.Kgate, ops.Vgate)]
SWEPT += [(ops.GKP, [1.8, 2.5, 0.7], [0]), (ops.Catstate, [0, 0.5, 0.3], [0])]
SHEARS, MIXING = (ops.Pgate, ops.CXgate, ops.CZgate), (ops.Channel, ops.Thermal)
ASKED = {
    "count": (lambda s: s.marginal_prob({1: 1}), lambda s: s.mean(lambda a, b: b == 1)),
    "moment": (
        lambda s: s.expectation(position(0) * number(1) + 1j * destroy(0) ** 2),
        lambda s: s.expect((s.a[0] + s.a[0].T) @ s.a[1].T @ s.a[1] + 1j * s.a[0] @ s.a[0]),
    ),
    "phase": (
        lambda s: s.phase_expectation([2, -1]),
        lambda s: s.mean(lambda a, b: np.exp(2j * a - 1j * b)),
    ),
    "amplitude": (lambda s: s.amplitude([0, 1]), lambda s: s.amplitude([0, 1])),
}


def with_operation(kind, modes, inputs):
    def circuit(p):
        op = kind(p[:2], p[2]) if kind is ops.GKP else kind(*p)
        first = [] if issubclass(kind, ops.Preparation) else [(inputs[0], [0])]
        mixer = ops.BSgate(0.6, 0.2), [0, 1]
        return [*first, (inputs[1], [1]), (op, modes), mixer, (ops.Dgate(0.3), [1])]

    return circuit


@pytest.mark.parametrize("inputs", [GAUSSIAN, PHOTON], ids=["gaussian", "photon"])
@pytest.mark.parametrize("kind, x, modes", SWEPT, ids=lambda v: getattr(v, "__name__", ""))
def test_every_operation(kind, x, modes, inputs, only):
    circuit = with_operation(kind, modes, inputs)
    simulate = functools.cache(lambda p: Light(circuit(p), 2, 18))
    routes = [("cumulants", "moment"), ("characteristic", "count")]
    if inputs is GAUSSIAN and kind not in (ops.Catstate, ops.GKP):
        routes += [("gaussian", "moment"), ("gaussian", "phase"), ("gaussian-dft", "count")]
        routes += [("gaussian-fourier", "count")]
    is_cold = issubclass(kind, MIXING) and x[-1] == 0
    if kind not in (*SHEARS, ops.S2gate) and not is_cold:
        routes += [("transition", "phase")]
        routes += [("transition", "amplitude")] * (not issubclass(kind, MIXING))
    for route, name in routes:
        only(route)
        query, reference = ASKED[name]
        expected = differences(lambda p, ask=reference: ask(simulate(tuple(p))), x)
        assert_route(differentiate(program(circuit, len(x), 2), query), x, expected, route)


def test_measurement_based_squeezing():
    def circuit(p):
        gate = ops.MSgate(*p, avg=True)
        return [(ops.Coherent(0.5, 0.3), [0]), (gate, [0]), (ops.Rgate(0.4), [0])]

    def reference(p):
        prog = sf.Program(1)
        for op, modes in circuit(p):
            prog.append(op, modes)
        state = sf.Engine("bosonic").run(prog).state
        return np.real([*state.quad_expectation(0), state.parity_expectation([0])])

    f = differentiate(
        program(circuit, 4, 1), lambda s: [*s.quad_expectation(0), s.parity_expectation([0])]
    )
    for x in ([0.3, 0.7, 0.8, 0.9], [-0.3, 0.7, 0.8, 0.9]):
        assert_gradient(f(x), differences(reference, x))
    with pytest.raises(ValueError, match="no derivative at 0"):
        f([0, 0.7, 0.8, 0.9])


def three_modes(p, inputs, lossy):
    """Shared arguments, inverses, a block, and displacements before and after a squeezer."""
    first = {
        "gaussian": [(ops.Coherent(p[0] / 2), [0]), (ops.S2gate(p[1] / 4, p[2]).H, [0, 1])],
        "cats": [
            (ops.Catstate(p[0], 0, p[1]), [0]),
            (ops.Fock(1), [1]),
            (ops.Sgate(p[2] / 8, p[0]).H, [1]),
        ],
    }[inputs]
    return [
        *first,
        (ops.BSgate(p[2], p[0]), [1, 2]),
        (ops.Dgate(p[1] / 3, p[2]).H, [1]),
        *[(ops.LossChannel(p[1]), [1])] * lossy,
        (ops.Interferometer(haar(3)), [2, 0, 1]),
        (ops.Xgate(0.2), [0]),
    ]


@functools.cache
def simulated(p, inputs, lossy):
    return Light(three_modes(p, inputs, lossy), 3, 11)


def reduced(light):
    psi = np.zeros((12, 12, 12, light.psi.shape[1]), complex)
    psi[tuple(light.counts.T)] = light.psi
    return np.einsum("iabr,jabr->ij", psi[:2], psi[:2].conj())


OTHER = [(ops.Coherent(0.4, 1), [0]), (ops.Fock(1), [1]), (ops.BSgate(0.5, 0.2), [1, 2])]
FORM = np.diag([1.0, 0, 0, 2, 0, 0]) + np.eye(6, k=4) + np.eye(6, k=-4)


def quadratic(light):
    r = [a + a.T for a in light.a] + [-1j * (a - a.T) for a in light.a]
    return 2 + light.expect(r[1] + sum(c * r[i] @ r[j] for (i, j), c in np.ndenumerate(FORM))).real


PURE = {
    "target": (
        lambda s: s.amplitude([KET, 0, 1]),
        lambda s: sum(c.conjugate() * s.amplitude([n, 0, 1]) for n, c in enumerate(KET)),
    ),
    "overlap": (
        lambda s: s.overlap(state_of(OTHER)),
        lambda s: np.vdot(Light(OTHER, 3, 11).psi, s.psi),
    ),
    "square": (lambda s: s.fock_prob([0, 0, 1]), lambda s: abs(s.amplitude([0, 0, 1])) ** 2),
}
MORE = {
    "dm": (lambda s: s.reduced_dm(0, cutoff=2), reduced),
    "ladders": (
        lambda s: s.expectation(create(0) * parity(1) * destroy(2)),
        lambda s: np.vdot(s.a[0] @ s.psi, (-1.0) ** s.counts[:, 1:2] * (s.a[2] @ s.psi)),
    ),
    "variance": (
        lambda s: s.mean_photon(1)[1],
        lambda s: s.mean(lambda a, b, c: b**2) - s.mean(lambda a, b, c: b) ** 2,
    ),
    "quadratic": (lambda s: s.poly_quad_expectation(FORM, np.eye(6)[1], 2)[0], quadratic),
}
SERVED = {
    ("gaussian", "gaussian"): [*COUNTS, "energy", "dm", "ladders"],
    ("gaussian", "gaussian-dft"): ["table", "clicks", "bins"],
    ("gaussian", "gaussian-fourier"): ["table", "clicks", "grouped"],
    ("gaussian", "transition"): ["table", "overlap"],
    ("cats", "transition"): ["parity", "clicks", "bins", "grouped", *PURE],
    ("cats", "characteristic"): ["table", "clicks", "dm"],
    ("cats", "cumulants"): ["energy", "quadratic", "variance"],
}


@pytest.mark.parametrize("inputs, route, name", [(*k, name) for k in SERVED for name in SERVED[k]])
def test_every_query(inputs, route, name, only):
    only(route)
    (query, reference), lossy = (QUERIES | PURE | MORE)[name], name not in PURE
    x = np.random.default_rng(3).uniform(0.5, 0.8, 3)
    expected = differences(lambda p: reference(simulated(tuple(p), inputs, lossy)), x)
    f = differentiate(program(lambda p: three_modes(p, inputs, lossy), 3, 3), query)
    if name in ("energy", "variance"):  # They weigh the levels that the simulator lacks.
        assert all(np.allclose(*pair, atol=1e-3) for pair in zip(f(x), expected, strict=True))
    else:
        assert_route(f, x, expected, route, 60_000)


@pytest.mark.parametrize(
    "inputs, route",
    [("gaussian", "gaussian-dft"), ("gaussian", "gaussian-fourier"), ("cats", "transition")],
)
def test_the_mmd_loss(inputs, route, only):
    only(route)
    data, x = (
        np.array([[1, 1, 0], [0, 1, 1], [0, 1, 1]]),
        np.random.default_rng(3).uniform(0.5, 0.8, 3),
    )
    expected = differences(lambda p: discrepancy(simulated(tuple(p), inputs, True), data, [0.6]), x)
    loss = mmd_loss(program(lambda p: three_modes(p, inputs, True), 3, 3), data, bandwidth=0.6)
    assert_route(loss, x, expected, route, 100_000)


def test_the_imaginary_part_of_a_sampled_density_matrix(only):
    def circuit(p):
        return [(ops.Ket(KET), [0]), (ops.Rgate(p[0]), [0]), (ops.BSgate(p[1]), [0, 1])]

    only("characteristic")
    x = [0.4, 0.5]
    expected = differences(lambda p: reduced(Light(circuit(p), 3, 2)), x)
    assert all(np.abs(part.imag).max() > np.abs(expected[1]).max() / 4 for part in expected)
    f = differentiate(program(circuit, 2, 3), MORE["dm"][0])
    assert_route(f, x, expected, "characteristic")


def test_mixed_inputs(only):
    """A density matrix draws its components, and a Gaussian state has noise across modes."""
    rho = np.array([[0.5, 0.2j, 0], [-0.2j, 0.3, 0.1], [0, 0.1, 0.2]])
    light = [(ops.DensityMatrix(rho), [0]), (ops.Thermal(0.1), [1])]
    noisy = [(ops.Gaussian(np.diag([1.5, 1.2, 1.1, 1.3]) + 0.1), [0, 1])]
    for first, route in ((light, "transition"), (light, "characteristic"), (noisy, "gaussian")):

        def circuit(p, first=first):
            return [*first, (ops.Dgate(p[0]), [1]), (ops.BSgate(p[1], 0.3), [0, 1])]

        only(route)
        expected = differences(lambda p: state_of(circuit(p)).marginal_prob({0: 1}), [0.4, 0.6])
        f = differentiate(program(circuit, 2, 2), lambda s: s.marginal_prob({0: 1}))
        assert_route(f, [0.4, 0.6], expected, route)


def test_heralds_and_modes_that_come_and_go():
    def build(p):
        prog = sf.Program(3)
        r, theta = prog.params("r", "theta") if p is None else p
        with prog.context as q:
            ops.S2gate(r) | (q[0], q[1])
            ops.Coherent(0.4) | q[2]
            ops.BSgate(theta) | (q[1], q[2])
            ops.MeasureFock(select=1) | q[1]
            ops.MeasureThreshold(select=1) | q[2]
            ops.Del | q[2]
            (new,) = ops.New(1)
            ops.BSgate(theta, r) | (q[0], new)
            ops.Squeezed(r) | q[0]
            ops.BSgate(0.3) | (q[0], q[1])
        return prog

    def query(s, **options):
        return s.marginal_probs([2, 1], 2, **options)

    expected = differences(lambda p: query(sf.Engine("additive").run(build(p)).state), [0.4, 0.6])
    assert_gradient(differentiate(build(None), query)([0.4, 0.6]), expected, "gaussian", 1e-4)


@pytest.mark.parametrize("source", [ops.Squeezed(0.5), ops.Fock(1)], ids=["gaussian", "photon"])
def test_the_click_queries(source):
    def circuit(p):
        return [(source, [0]), (ops.Coherent(p[0]), [1]), (ops.BSgate(p[1]), [0, 1])]

    for query in (lambda s: s.click_cumulants(), lambda s: s.binned_click_probs([[0, 1]])):
        expected = differences(lambda p, q=query: np.asarray(q(state_of(circuit(p)))), [0.6, 0.4])
        assert_gradient(
            differentiate(program(circuit, 2, 2), query)([0.6, 0.4]), expected, error=1e-3
        )


def test_a_variance_of_many_terms():
    """That of coherent light with the mean μ is |2Aμ|², and a constant."""
    form = np.random.default_rng(1).normal(size=(12, 12)) / 20
    form += form.T
    prog = program(lambda p: [(ops.Coherent(p[0]), [0])], 1, 6)
    _, gradient = differentiate(prog, lambda s: s.poly_quad_expectation(form)[1])([0.7])
    assert gradient.method == "differences"
    assert abs(gradient[0] - 32 * 0.7 * form[0] @ form[0]) <= gradient.error < 1e-2


def test_sixty_squeezed_modes():
    """Thousands of derivatives, checked along one direction against values."""
    pairs = [(m, m + 1) for layer in range(40) for m in range(layer % 2, 59, 2)]

    def circuit(p):
        mixers = [(ops.BSgate(*p[60 + 2 * i : 62 + 2 * i]), pair) for i, pair in enumerate(pairs)]
        return [*((ops.Squeezed(p[m]), [m]) for m in range(60)), *mixers]

    def query(s):
        return [s.click_prob({0: True, 30: False}), s.phase_expectation([0.1] * 40 + [0] * 20)]

    x, along = np.random.default_rng(1).uniform(0.1, 0.5, (2, 60 + 2 * len(pairs)))
    value, gradient = differentiate(program(circuit, x.size, 60), query)(x)
    expected = differences(lambda t: np.array(query(state_of(circuit(x + (t - 2) * along)))), [2])
    assert gradient.method == "gaussian" and gradient.error < 1e-6
    assert np.allclose(value, expected[0]) and np.allclose(gradient @ along, expected[1][:, 0])


@pytest.mark.parametrize(
    "first, kind, x",
    [
        (ops.Squeezed(0.7), ops.BSgate, [0.7, 0.6]),
        (ops.Squeezed(0.5), ops.Sgate, [0.2, 2.0]),
        (ops.Catstate(1.8, 0, 0.5), ops.Rgate, [0.3]),
        (ops.Catstate(0.05, 0, 1), ops.Dgate, [1.5, 0.3]),
        (ops.Ket(np.array([0.95, 0, 0, 0, 0, 0, 0, 0, 0.0975**0.5])), ops.Rgate, [0.3]),
        (ops.Fock(9), ops.LossChannel, [0.999]),
        (ops.Coherent(2), ops.LossChannel, [0.02]),
        (ops.Fock(3), ops.ThermalLossChannel, [0.99, 0.01]),
    ],
)
def test_the_speeds_bound_the_derivative_of_the_state(first, kind, x):
    def circuit(p):
        return [(first, [0]), (kind(*p), range(kind.ns or 1))]

    (state, expressions), modes = run_free(program(circuit, len(x), 2)), kind.ns
    speeds = BoundLight(state._output.detected, expressions.point(np.array(x))).speeds
    kets = functools.cache(lambda p: Light(circuit(p), modes, 44 // modes).psi)
    slopes = differences(lambda p: kets(tuple(p)) @ kets(tuple(p)).conj().T, x)[1]
    norms = np.abs(np.linalg.eigvalsh(np.moveaxis(slopes, -1, 0))).sum(axis=1)
    assert (norms <= speeds.of_state).all() and norms.max() > speeds.of_state.max() / 20
    if not issubclass(kind, ops.Channel):
        norms = np.linalg.norm(differences(lambda p: kets(tuple(p))[:, 0], x)[1], axis=0)
        assert (norms <= speeds.of_vector).all() and norms.max() > speeds.of_vector.max() / 5


def test_a_fixed_loss_that_is_a_numpy_number():
    def circuit(p):
        return [(ops.Dgate(p[0]), [0]), (ops.ThermalLossChannel(*np.array([0.5, 0.2])), [0])]

    value, gradient = differentiate(program(circuit, 1, 1), lambda s: s.mean_photon(0)[0])([2.0])
    assert abs(value - 2.1) <= value.error + 1e-15 and abs(gradient[0] - 2) <= gradient.error
