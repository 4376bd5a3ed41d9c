"""Answers at extreme parameters lie within their error of 80-digit arithmetic, or are refused."""

import cmath
import math

import mpmath as mp
import numpy as np
import pytest

from additive_core.errors import BudgetExceededError, UnsupportedError
from sf_additive import observables as obs
from tests.photonic.helpers import (
    assert_exact,
    assert_within,
    haar,
    ops,
    program,
    sf,
    state_of,
    through,
)

REFUSALS = (BudgetExceededError, UnsupportedError)
DIGITS = 80


def undone(steps):
    return [*steps, *((op.H, modes) for op, modes in reversed(steps))]


def test_two_mode_squeezing_undone():
    state = state_of([(ops.Fock(1), [0]), *undone([(ops.S2gate(9), [0, 1])])])
    assert_exact(state.mean_photon(0)[0], 1, 0, 1e-3)
    assert_exact(state.amplitude([1, 0]), 1, 0, 1e-4)


@pytest.mark.parametrize("r", [3, 6, 9, 10])
def test_squeezing_of_thermal_light_undone(r):
    state = state_of([(ops.Thermal(1), [0]), *undone([(ops.Sgate(r, 0.7), [0])])])
    assert_exact(state.fock_prob([0]), 0.5, 0, 1e-12 * math.exp(2 * r))


def test_bright_displacement_undone():
    steps = undone([(ops.Dgate(1e4, 0.7), [0]), (ops.Rgate(0.3), [0])])
    assert_exact(state_of([(ops.Fock(1), [0]), *steps]).amplitude([1]), 1, 0, 1e-4)


class Precise:
    """r ↦ Xr + mean with the covariance that vacuum gives, on two modes in mpmath."""

    def __init__(self, steps):
        self.x, self.mean, self.cov = mp.eye(4), mp.zeros(4, 1), mp.eye(4)
        for op, modes in steps:
            self._apply(op, modes)

    def _apply(self, op, modes):
        p, (i, *others) = [mp.mpf(value) for value in op.p], modes
        p[0] *= -1 if getattr(op, "dagger", False) else 1
        a, b, noise = mp.eye(2), mp.zeros(2), 0
        if isinstance(op, ops.Dgate):
            self.mean[2 * i] += 2 * p[0] * mp.cos(p[1])
            self.mean[2 * i + 1] += 2 * p[0] * mp.sin(p[1])
        elif isinstance(op, ops.Rgate):
            a[i, i] = mp.expj(p[0])
        elif isinstance(op, ops.Sgate):
            a[i, i], b[i, i] = mp.cosh(p[0]), -mp.sinh(p[0]) * mp.expj(p[1])
        elif isinstance(op, ops.S2gate):
            a *= mp.cosh(p[0])
            b[0, 1] = b[1, 0] = mp.sinh(p[0]) * mp.expj(p[1])
        elif isinstance(op, ops.BSgate):
            a *= mp.cos(p[0])
            a[others[0], i] = mp.sin(p[0]) * mp.expj(p[1])
            a[i, others[0]] = -mp.sin(p[0]) * mp.expj(-p[1])
        elif isinstance(op, ops.Thermal):
            noise = 2 * p[0]
        elif isinstance(op, ops.LossChannel):
            a[i, i], noise = mp.sqrt(p[0]), 1 - p[0]
        gate = mp.zeros(4)
        for j, k in np.ndindex(2, 2):
            plus, minus = a[j, k] + b[j, k], a[j, k] - b[j, k]
            gate[2 * j, 2 * k], gate[2 * j, 2 * k + 1] = mp.re(plus), -mp.im(minus)
            gate[2 * j + 1, 2 * k], gate[2 * j + 1, 2 * k + 1] = mp.im(plus), mp.re(minus)
        self.x, self.mean, self.cov = gate * self.x, gate * self.mean, gate * self.cov * gate.T
        for row in (2 * i, 2 * i + 1):
            self.cov[row, row] += noise

    def overlap(self, size, width, photons):
        """The first `size` quadratures against a Gaussian: vacuum at width 1, parity at 0.

        One photon on mode 0 is the derivative in the occupation of a thermal input.
        """

        def thermal(n):
            cov = (self.cov + 2 * n * self.x[:, :2] * self.x[:, :2].T)[:size, :size]
            cov, mean = cov + width * mp.eye(size), self.mean[:size, 0]
            exponent = (mean.T * mp.lu_solve(cov, mean))[0] / 2
            return (1 + width) ** (size / 2) * mp.exp(-exponent) / mp.sqrt(mp.det(cov))

        step, value = mp.mpf(10) ** -45, thermal(0)
        return value + photons * (thermal(step) - value) / step

    def photons(self, photons):
        extra = 2 * photons * mp.norm(self.x[:2, :2], 2) ** 2
        return (self.cov[0, 0] + self.cov[1, 1] + extra + mp.norm(self.mean[:2, 0]) ** 2 - 2) / 4


def extreme_gates(rng):
    """A few gates that are squeezed, bright or turned far beyond any experiment."""
    r, alpha = rng.choice([0.5, 2, 4, 7, 10]), rng.choice([1, 1e2, 1e4])
    steps = []
    for kind in rng.integers(5, size=rng.integers(1, 5)):
        angle, share = rng.normal() * rng.choice([1, 1e15]), rng.uniform(0.5, 1)
        op = [
            ops.Sgate(r * share, angle),
            ops.Dgate(alpha * share, angle),
            ops.Rgate(angle),
            ops.S2gate(r * share, angle),
            ops.BSgate(angle, share),
        ][kind]
        steps.append((op, rng.permutation(2)[: op.ns].tolist()))
    return steps


def extreme_checks(rng):
    """A state, and (query, arguments, true value) for it."""
    photons, gates = int(rng.integers(2)), extreme_gates(rng)
    before = [(ops.Thermal(1.5), [1])] * (rng.random() < 0.4)
    before += [(ops.BSgate(0.4, 0.2), [0, 1])] * (rng.random() < 0.5)
    steps = undone(gates) if rng.random() < 0.7 else gates
    if rng.random() < 0.4:
        loss = ops.LossChannel(rng.choice([0.6, 1 - 1e-9]))
        steps.insert(rng.integers(len(steps) + 1), (loss, [int(rng.integers(2))]))
    steps = [*before, *steps]
    state = state_of([(ops.Fock(1), [0])] * photons + steps, 2, method="exact", max_terms=10**8)
    true = Precise(steps)
    checks = {
        "mean_photon": (lambda: state.mean_photon(0)[0], true.photons(photons)),
        "number": (lambda: state.expectation(obs.number(0)), true.photons(photons)),
        "x": (lambda: state.expectation(obs.x(0)), true.mean[0]),
        "vacuum": (lambda: state.fock_prob([0, 0]), true.overlap(4, 1, photons)),
        "dark": (lambda: state.marginal_prob({0: 0}), true.overlap(2, 1, photons)),
        "parity": (lambda: state.parity_expectation([0, 1]), true.overlap(4, 0, photons)),
    }
    rough = {"method": "sample", "epsilon": 0.1, "seed": 1, "max_samples": 10**5}
    checks["sampled"] = lambda: state.fock_prob([0, 0], **rough), checks["vacuum"][1]
    if not photons:
        order = [0, 2, 1, 3]
        checks["means"] = state.means, np.array(true.mean.tolist())[order, 0]
        checks["cov"] = state.cov, np.array(true.cov.tolist())[np.ix_(order, order)]
    if state.is_pure and len(steps) == 2 * len(gates) and steps[-1][0].dagger:
        checks["amplitude"] = lambda: state.amplitude([photons, 0]), 1
    return steps, checks


def test_extreme_programs_are_right_or_refused():
    rng, answered, asked = np.random.default_rng(3), 0, 0
    with mp.workdps(DIGITS):
        for _ in range(30):
            steps, checks = extreme_checks(rng)
            for name, (query, true) in checks.items():
                asked += 1
                try:
                    result = query()
                except REFUSALS:
                    continue
                answered += 1
                miss = np.max(np.abs(np.asarray(result).astype(object) - true))
                assert miss <= result.error, (name, result, [(str(op), at) for op, at in steps])
    assert answered > 0.6 * asked


def test_ladder_operators_beside_a_projector_that_was_cut_short():
    state = state_of([(ops.Coherent(2.0), [0])])
    projector = obs.projector(0, ops.Coherent(1.5))
    lowering = (obs.x(0) + 1j * obs.p(0)) * 0.5
    sandwich = lowering**2 * projector * lowering.adjoint() ** 2
    assert_exact(state.expectation(sandwich), 1.5**4 * math.exp(-0.25), 1e-14, 1e-4)
    with pytest.raises(UnsupportedError, match="ladder operators"):
        obs.number(0) ** 17 * projector


def test_bright_displacement_through_an_interferometer():
    unitary, modes = haar(4), [0, 1, 2, 3]
    mixers = [(ops.Interferometer(u), modes) for u in (unitary, unitary.conj().T)]
    there, back = undone([(ops.Dgate(1e4, 0.7), [0])])
    state = state_of([(ops.Fock(1), [0]), there, *mixers, back])
    assert_exact(state.mean_photon(0)[0], 1, 0, 1e-6)
    assert_exact(state.overlap(state_of([(ops.Fock(1), [0])], 4)), 1, 0, 1e-3)


def test_long_chain_on_one_input():
    state = state_of([(ops.Fock(3), [0]), *[(ops.Rgate(0.1), [0])] * 5000])
    with mp.workdps(DIGITS):
        assert_exact(state.amplitude([3]), complex(mp.expj(15000 * mp.mpf(0.1))), 0, 1e-9)


def test_gates_undone_behind_a_kerr_gate():
    before = [(ops.Fock(2), [0]), (ops.BSgate(0.3), [0, 1]), (ops.Kgate(0.2), [0])]
    state = state_of([*before, *undone([(ops.Sgate(3, 0.7), [0])])])
    assert_exact(state.expectation(obs.number(0)), 2 * math.cos(0.3) ** 2, 0, 1e-5)


def test_large_angles_behind_a_kerr_gate():
    kappa, angle = 1e15 / 7, 1e15 / 3
    steps = [(ops.Coherent(0.5), [0]), (ops.BSgate(0.3), [0, 1])]
    state = state_of([*steps, (ops.Kgate(kappa), [0]), (ops.Rgate(angle), [0])])
    turn, alpha = cmath.exp(1j * kappa), 0.5 * math.cos(0.3)
    true = (alpha * cmath.exp(1j * angle)) ** 3 * turn**9 * cmath.exp(alpha**2 * (turn**6 - 1))
    assert_exact(state.expectation(((obs.x(0) + 1j * obs.p(0)) * 0.5) ** 3), true, 1e-15)


def test_an_expression_of_parameters_is_rounded_once():
    prog = program([(ops.Fock(1), [0])])
    a, b = prog.params("a", "b")
    prog.append(ops.Rgate(1e6 * math.pi * (a - b)), [0])
    for i in range(5):
        state = sf.Engine("additive").run(prog, args={"a": 1e10 + i / 8, "b": 1e10}).state
        # Dividing by 8 is exact, and multiplying the angle by i would round it.
        assert_exact(state.amplitude([1]), cmath.exp(1e6j * math.pi / 8) ** i, 0)


@pytest.mark.parametrize("seen", [0.3, 3e3])
def test_moments_after_a_homodyne_measurement(seen):
    steps = [(ops.S2gate(4), [0, 1]), (ops.MeasureHomodyne(0, select=seen), [1])]
    mean, covariance = state_of(steps).reduced_gaussian([0])
    assert_exact(mean, np.array([seen * math.tanh(8), 0]), 0, 1e-4)
    assert_exact(covariance, np.diag([1 / math.cosh(8), math.cosh(8)]), 0, 1e-4)


def test_a_lost_axis_is_refused():
    state = state_of([(ops.Thermal(1), [0]), (ops.Sgate(10, 0.7), [0])])
    with pytest.raises(UnsupportedError, match="double precision"):
        state.parity_expectation([0])
    assert_within(state.expectation(obs.number(0)), (3 * math.cosh(20) - 1) / 2, 1e-7)


def test_ordinary_programs_keep_a_small_error():
    state = state_of(through([ops.Squeezed(1.0)] * 100 + [1] * 100, haar(200)))
    assert state.mean_photon(0)[0].error < 1e-7
    assert state.marginal_prob({0: 0}).error < 1e-6


def test_squeezing_beyond_double_precision_is_named():
    with pytest.raises(UnsupportedError, match="squeezing is too strong"):
        state_of([(ops.Sgate(0.5), [0])] * 2000).mean_photon(0)


def test_the_asymmetry_of_independent_modes_counts():
    covariance = 2 * np.eye(4)
    covariance[0, 2] = 5e-6
    state = state_of([(ops.Gaussian(covariance, tol=1e-3, decomp=False), [0, 1])])
    assert 5e-6 <= state.fock_prob([0, 0]).error < 1e-4
