"""Heralds of about 1e-12 at the default options, against the same circuits held to 60 digits."""

import functools
import itertools

import mpmath
import numpy as np
import pytest

from sf_additive import NoiseModel, differentiate
from sf_additive.observables import create, destroy
from tests.photonic.gradients.oracle import program
from tests.photonic.helpers import assert_exact, ops, state_of

LEVELS = 11
STEP = mpmath.mpf(2) ** -90


def bogoliubov(op, modes, size):
    """The map of a gate on (a, a†) of `size` modes, and the noise that it adds to ⟨{a, a†}⟩/2."""
    a, b, noise = mpmath.eye(size), mpmath.zeros(size), mpmath.zeros(2 * size)
    x, y, i, j = *map(mpmath.mpf, [*op.p, 0][:2]), modes[0], modes[-1]
    if isinstance(op, ops.BSgate):
        a[i, i] = a[j, j] = mpmath.cos(x)
        a[j, i], a[i, j] = mpmath.sin(x) * mpmath.expj(y), -mpmath.sin(x) * mpmath.expj(-y)
    elif isinstance(op, ops.Sgate | ops.S2gate):
        a[i, i] = a[j, j] = mpmath.cosh(x)
        b[i, j] = b[j, i] = mpmath.sinh(x) * mpmath.expj(y) * (-1 if i == j else 1)
    elif not isinstance(op, ops.Dgate):
        a[i, i], noise[i, i] = mpmath.sqrt(x), (1 - x) * (y + 0.5)
        noise[size + i, size + i] = noise[i, i]
    a, b = np.array(a.tolist()), np.array(b.tolist())
    return mpmath.matrix(np.block([[a, b], [b.conj(), a.conj()]])), noise


@mpmath.workdps(60)
def heralded(steps, outcomes, levels=LEVELS):
    """The density matrix of mode 0, times the chance that the others show one of `outcomes`."""
    size = 1 + len(outcomes[0])
    covariance, mean = mpmath.eye(2 * size) / 2, mpmath.zeros(2 * size, 1)
    for op, modes in steps:
        matrix, noise = bogoliubov(op, modes, size)
        covariance, mean = matrix * covariance * matrix.H + noise, matrix * mean
        if isinstance(op, ops.Dgate):
            mean[modes[0]] += op.p[0]
            mean[size + modes[0]] += op.p[0]
    inverse = (covariance + mpmath.eye(2 * size) / 2) ** -1
    form, loops = mpmath.eye(2 * size) - inverse, inverse * mean

    @functools.cache
    def element(powers):
        if not any(powers):
            return mpmath.exp(-(mean.H * loops)[0] / 2) * mpmath.sqrt(mpmath.det(inverse))
        k = int(np.flatnonzero(powers)[0])
        rest = np.subtract(powers, np.arange(2 * size) == k, dtype=int)
        total = loops[k] * element(tuple(rest.tolist()))
        for j in np.flatnonzero(rest).tolist():
            lower = tuple((rest - (np.arange(2 * size) == j)).tolist())
            total += form[k, (j + size) % (2 * size)] * mpmath.sqrt(int(rest[j])) * element(lower)
        return total / mpmath.sqrt(powers[k])

    entries = itertools.product(range(levels), repeat=2)
    table = [sum(element((m, *each, n, *each)) for each in outcomes) for m, n in entries]
    return np.reshape(table, (levels, levels))


def loss(transmission, mode):
    return ops.LossChannel(transmission), [mode]


WEAK, SQUEEZED = (ops.S2gate(1e-6, 0.3), [0, 1]), (ops.Sgate(0.1, 0.4), [0])
TAP, SHIFTED = (ops.BSgate(1e-5, 0.7), [0, 1]), (ops.Dgate(0.2), [0])
SOURCES = {
    "a weak pair": [WEAK],
    "a lossy pair": [WEAK, loss(0.7, 0), loss(0.6, 1)],
    "a lost twin": [(ops.S2gate(0.1, 0), [0, 1]), loss(1e-10, 1)],
    "a weak tap": [SQUEEZED, loss(0.9, 0), TAP, loss(0.8, 1)],
    "a tap of thermal light": [(ops.ThermalLossChannel(0.5, 0.04), [0]), TAP],
    "a tap of coherent light": [SHIFTED, TAP],
    "an added photon": [SQUEEZED, SHIFTED, loss(0.8, 0), WEAK, loss(0.9, 1)],
    "two photons": [SQUEEZED, loss(0.8, 0), (ops.S2gate(1e-3, 0), [0, 1]), loss(0.9, 1)],
    "a faint and a bright herald": [
        SQUEEZED,
        (ops.BSgate(0.6, 0), [0, 2]),
        (ops.S2gate(2e-5, 0), [0, 1]),
    ],
}


@pytest.mark.parametrize("is_click", [False, True])
@pytest.mark.parametrize("name", SOURCES)
def test_a_faint_herald(name, is_click):
    counts = [1] * max(max(modes) for _, modes in SOURCES[name])
    outcomes, herald = [counts], ops.MeasureFock
    if is_click:
        outcomes = [[*counts[1:], n] for n in range(1, 7 if counts[1:] else 4)]
        herald = ops.MeasureThreshold
    elif name == "two photons":
        counts[0] = 2
    joint = heralded(SOURCES[name], outcomes).astype(complex)
    state = state_of([*SOURCES[name], (herald(select=counts), range(1, 1 + len(counts)))])
    rho, lower = joint / (chance := joint.trace().real), np.diag(np.sqrt(range(1, LEVELS)), 1)
    assert chance < (1e-6 if is_click and name == "two photons" else 5e-12)
    assert_exact(state.herald_probability(), chance, 1e-8 * chance, 1e-4 * chance)
    assert_exact(state.reduced_dm(0, cutoff=5), rho[:5, :5], 1e-8, 1e-3)
    first, second = (np.arange(LEVELS) ** power @ rho.diagonal().real for power in (1, 2))
    for found, expected in zip(state.mean_photon(0), (first, second - first**2), strict=True):
        assert_exact(found, expected, 1e-6, 1e-3)
    moment = state.expectation(create(0) * destroy(0) ** 2)
    assert_exact(moment, np.trace(lower.T @ lower @ lower @ rho), 1e-7, 1e-3)
    parity = (-1.0) ** np.arange(LEVELS) @ rho.diagonal().real
    assert_exact(state.wigner(0, [0], [0]), [[parity / 2 / np.pi]], 1e-8, 1e-2)
    assert_exact(state.fidelity(ops.Fock(1), 0), rho[1, 1].real, 1e-8, 1e-3)
    coherent = np.exp(-0.125) * np.cumprod([1, *(0.5 / np.sqrt(range(1, LEVELS)))])
    assert_exact(state.fidelity(ops.Coherent(0.5), 0), (coherent @ rho @ coherent).real, 1e-8, 1e-3)


def tapped(p, *modes):
    return [(ops.Sgate(p[1], 0.4), [0]), *((ops.BSgate(p[0], 0.7), [0, m]) for m in modes)]


# A circuit, its parameters, and the outcomes of which its herald consists.
FREE = {
    "a tap": (lambda p: [SHIFTED, *tapped(p, 1), loss(0.8, 1)], [3e-6, 0.1], [[1]]),
    "a pair": (lambda p: [(ops.S2gate(p[0], 0.3), [0, 1]), loss(p[1], 0)], [1e-6, 0.7], [[1]]),
    "an added photon": (
        lambda p: [SQUEEZED, SHIFTED, (ops.S2gate(p[0], 0.3), [0, 1]), loss(p[1], 0)],
        [9e-7, 0.8],
        [[1], [2]],
    ),
    "two clicks": (
        lambda p: tapped(p, 1, 2),
        [3e-3, 0.1],
        [[1, 1], [1, 2], [2, 1]],
    ),
}


def readings(rho):
    lower, parity = np.diag(np.sqrt(range(1, LEVELS)), 1), (-1) ** np.arange(LEVELS)
    ordered = np.trace(lower.T @ lower @ lower @ rho)
    return np.array([rho[0, 2], rho[1, 1], ordered, parity @ rho.diagonal() / (2 * np.pi)])


@pytest.mark.parametrize("name", FREE)
@mpmath.workdps(60)
def test_gradients_behind_a_faint_herald(name):
    circuit, x, outcomes = FREE[name]
    herald = (ops.MeasureThreshold if outcomes[1:] else ops.MeasureFock)(select=list(outcomes[0]))
    modes = 1 + len(outcomes[0])
    joints = [heralded(circuit(x + STEP * row), outcomes) for row in np.eye(3, 2, -1)]
    table = np.array([[rho.trace(), *readings(rho / rho.trace())] for rho in joints])
    values, slopes = table[0].astype(complex), ((table[1:] - table[0]) / STEP).astype(complex)
    assert values[0].real < 3e-12 and np.abs(slopes[:, 1:]).max() > 0.1

    def query(state):
        moment, wigner = state.expectation(create(0) * destroy(0) ** 2), state.wigner(0, [0], [0])
        return (
            state.reduced_dm(0, cutoff=3)[0, 2],
            state.fidelity(ops.Fock(1), 0),
            moment,
            wigner[0, 0],
        )

    prog = program(lambda p: [*circuit(p), (herald, range(1, modes))], 2, modes)
    value, gradient = differentiate(prog, query)(x)
    assert_exact(value, values[1:], 1e-7, 1e-2)
    assert_exact(gradient, slopes[:, 1:].T, 1e-6, 1e-2)
    value, gradient = differentiate(prog, lambda s: s.herald_probability(), epsilon=1e-16)(x)
    assert_exact(gradient, slopes[:, 0].real, 1e-8 * abs(slopes[0, 0]), 1e-16)


@pytest.mark.parametrize("photons, r, dark", [(1, 1e-6, 1e-12), (2, 1e-3, 1e-6), (1, 1e-7, 1e-12)])
def test_dark_counts_as_rare_as_the_herald(photons, r, dark):
    def circuit(p):
        return [SQUEEZED, loss(p[1], 0), (ops.S2gate(p[0], 0), [0, 1])]

    @mpmath.workdps(60)
    def exact(p):
        weights = (mpmath.mpf(dark) ** k / mpmath.factorial(k) for k in range(photons, -1, -1))
        joint = sum(w * heralded(circuit(p), [[n]], 14) for n, w in enumerate(weights))
        one = (joint[1, 1] + dark * joint[0, 0]) / joint.trace()
        return np.array([joint.trace(), one]) * mpmath.exp(-dark)

    def whole(p):
        return [*circuit(p), (ops.MeasureFock(select=[photons]), [1])]

    x, noise = np.array([r, 0.8]), NoiseModel(dark_count=dark)
    chance, one = (joint := exact(x)).astype(complex).real
    state = state_of(whole(x), noise_model=noise)
    assert chance < 3e-12
    assert_exact(state.herald_probability(), chance, 1e-9 * chance, 1e-4 * chance)
    assert_exact(state.marginal_prob({0: 1}), one, 1e-9, 1e-4)
    with mpmath.workdps(60):
        slopes = (np.array([exact(x + h)[1] for h in STEP * np.eye(2)]) - joint[1]) / STEP
    f = differentiate(program(whole, 2, 2), lambda s: s.marginal_prob({0: 1}), noise_model=noise)
    assert_exact(f(x)[1], slopes.astype(complex).real, 1e-6, 1e-2)


def test_the_wigner_function_of_bright_light_with_an_added_photon():
    """Its many levels would hide it. As r → 0 the state is a†S|0⟩, which is a squeezed photon."""
    steps = [(ops.Sgate(1.3), [0]), (ops.S2gate(2e-7), [0, 1]), (ops.MeasureFock(select=[1]), [1])]
    x, p = np.array([0, 0.2, 0.5]), np.array([0, 3.0])
    squares = (x * np.exp(1.3)) ** 2 + (p[:, None] * np.exp(-1.3)) ** 2
    expected = (squares - 1) * np.exp(-squares / 2) / (2 * np.pi)
    assert_exact(state_of(steps).wigner(0, x, p, epsilon=1e-4), expected, 1e-11, 1e-4)
