"""Gradients under a noise model, against a brute-force model with explicit internal modes."""

import functools
import types

import numpy as np
import pytest

from sf_additive import NoiseModel, UnsupportedError, differentiate, mmd_loss
from sf_additive.observables import number
from tests.photonic import internal_modes
from tests.photonic.gradients.oracle import Light, assert_route, differences, discrepancy, program
from tests.photonic.gradients.test_routes import QUERIES
from tests.photonic.helpers import ops, state_of

X = [0.6, 0.9, 0.8]
DATA = np.array([[1, 1, 0], [0, 1, 1], [0, 1, 1]])
DETECTORS = {"efficiency": [0.9, 0.8, 1], "dark_count": [0.05, 0, 0.1]}
OVERLAPS = [[1, 0.6j], [-0.6j, 1]]
NOISES = {
    "loss": ((1, 0, 1), NoiseModel(brightness=0.9, **DETECTORS)),
    "sources": ((1, 2, 0), NoiseModel(indistinguishability=0.6, g2=0.2, **DETECTORS)),
    "overlaps": ((1, 0, 1), NoiseModel(0.9, 0.9, 0.3, False, overlaps=OVERLAPS)),
}
ASKED = QUERIES | {
    "pairs": (
        lambda s: s.expectation(number(0) * number(1) + number(2) ** 2 - 1),
        lambda s: s.mean(lambda a, b, c: a * b + c**2 - 1),
    )
}
SERVED = {
    "glynn": ["table", "phases", "clicks", "grouped", "pattern", "mmd"],
    "transition": ["table", "phases", "mmd"],
    "quadrature": ["table", "clicks"],
    "cumulants": ["pairs"],
    "imperfect-moments": ["pairs"],
}


def mixers(p):
    return [
        (ops.BSgate(p[0], p[1]), [0, 1]),
        (ops.LossChannel(p[2]), [1]),
        (ops.BSgate(0.7, p[0]), [1, 2]),
        (ops.BSgate(p[1]), [0, 1]),
    ]


@functools.cache
def simulated(p, name):
    """It stands in for a `Light`."""
    transfer = np.eye(3, dtype=complex)
    for op, modes in mixers(p):
        matrix = np.sqrt(op.p[0]) * np.eye(1)
        if isinstance(op, ops.BSgate):
            cos, sin = np.cos(op.p[0]), np.sin(op.p[0]) * np.exp(1j * op.p[1])
            matrix = np.array([[cos, -sin.conjugate()], [sin, cos]])
        transfer[modes] = matrix @ transfer[modes]
    found = internal_modes.distribution(transfer, *NOISES[name])
    light = types.SimpleNamespace(counts=np.array([*found]), chances=np.array([*found.values()]))
    light.mean, light.table = (functools.partial(f, light) for f in (Light.mean, Light.table))
    return light


@pytest.mark.filterwarnings("ignore:The source fields")
@pytest.mark.parametrize(
    "noise, route, name",
    [
        (noise, route, name)
        for noise in NOISES
        for route in SERVED
        for name in SERVED[route]
        if route not in (("imperfect-moments",) if noise == "loss" else ("quadrature", "cumulants"))
    ],
)
def test_a_mesh(noise, route, name, only):
    only(route)
    inputs, model = NOISES[noise]
    prog = program(
        lambda p: [*((ops.Fock(n), [m]) for m, n in enumerate(inputs)), *mixers(p)], 3, 3
    )
    if name == "mmd":
        f = mmd_loss(prog, DATA, bandwidth=0.6, noise_model=model)
        reference = functools.partial(discrepancy, data=DATA, widths=[0.6])
    else:
        f, reference = differentiate(prog, ASKED[name][0], noise_model=model), ASKED[name][1]
    expected = differences(lambda p: reference(simulated(tuple(p), noise)), X)
    assert_route(f, X, expected, route, 40_000)


@pytest.mark.parametrize(
    "route", ["gaussian", "gaussian-dft", "gaussian-fourier", "transition", "characteristic"]
)
def test_detectors_of_squeezed_light(route, only):
    only(route)
    model = NoiseModel(efficiency=[0.9, 0.6, 1], dark_count=[0.3, 0, 0.2])

    def circuit(p):
        return [(ops.Squeezed(p[0]), [0]), *mixers(p)]

    def query(state):
        return state.marginal_probs([0, 2], 2)

    expected = differences(lambda p: query(state_of(circuit(p), noise_model=model)), X)
    assert_route(
        differentiate(program(circuit, 3, 3), query, noise_model=model), X, expected, route
    )


@pytest.mark.parametrize("route", ["gaussian", "gaussian-dft", "transition", "differences"])
@pytest.mark.parametrize("shares", [[0.3, 0.2, 0.1], [1, 0, 0.5]])
def test_thermalization(route, shares, only):
    """The reference has the loss and the noise of each squeezed input as gates."""

    def circuit(p, shares=(0, 0, 0)):
        steps = [(ops.BSgate(p[1]), [0, 1])]
        for mode, r in enumerate([p[0] / 2, 0.3, -p[2] / 4]):
            steps.append((ops.Sgate(r, p[1]), [mode]))
            if shares[mode]:
                steps.append((ops.ThermalLossChannel(1 - shares[mode], np.sinh(r) ** 2), [mode]))
        return steps + mixers(p)

    def query(state):
        return state.marginal_probs([0, 2], 2)

    expected = differences(lambda p: query(state_of(circuit(p, shares))), X)
    assert (
        np.abs(expected[1] - differences(lambda p: query(state_of(circuit(p))), X)[1]).max() > 0.01
    )
    only(route)
    model = NoiseModel(thermalization=shares)
    assert_route(
        differentiate(program(circuit, 3, 3), query, noise_model=model), X, expected, route
    )


def test_what_a_noise_model_cannot_describe():
    prog = program(lambda p: [(ops.Fock(1), [0]), *mixers(p)], 3, 3)
    with pytest.raises(UnsupportedError, match="no meaning under a noise_model"):
        differentiate(prog, lambda s: s.quad_expectation(0)[0], noise_model=NOISES["loss"][1])(X)
    sheared = program(lambda p: [(ops.Pgate(p[0]), [0])], 1, 3)
    with pytest.raises(UnsupportedError, match="free Pgate cannot act on the vacuum"):
        mmd_loss(sheared, DATA, noise_model=NoiseModel(thermalization=0.1))
    with pytest.raises(ValueError, match="overlaps has 2 rows"):
        mmd_loss(prog, DATA, noise_model=NOISES["overlaps"][1])
    with pytest.raises(ValueError, match="efficiency has 2 values"):
        mmd_loss(prog, DATA, noise_model=NoiseModel(efficiency=[1, 0.5]))
