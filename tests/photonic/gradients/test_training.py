"""What users do with gradients: optimisers, PyTorch, kernels, the MMD loss, and bad input."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from unittest import mock

import mpmath
import numpy as np
import pytest
import sympy
from scipy.optimize import minimize

from sf_additive import (
    BudgetExceededError,
    UnsupportedError,
    differentiate,
    kernel_matrix,
    mmd_loss,
)
from sf_additive.plugin.training import kernels
from tests.photonic.gradients.oracle import (
    Light,
    assert_gradient,
    differences,
    discrepancy,
    program,
)
from tests.photonic.helpers import assert_exact, assert_sampled, ops, sf

X = np.array([0.4, 0.9, 0.3])
DATA = np.array([[1, 1, 0], [0, 1, 1], [0, 1, 1], [0, 0, 0]])


def circuit(p):
    return [
        (ops.Fock(1), [0]),
        (ops.Fock(1), [1]),
        (ops.BSgate(p[0], p[1]), [1, 2]),
        (ops.BSgate(p[2]), [0, 1]),
        (ops.BSgate(0.5, p[0]), [1, 2]),
    ]


PROG = program(circuit, 3, 3)


def one_photon(*operations):
    """Each takes the parameter and gives an operation, which acts on the first modes."""
    return program(
        lambda p: [(ops.Fock(1), [0]), *((op := f(p[0]), range(op.ns or 1)) for f in operations)],
        1,
        2,
    )


def moved(state):
    return state.marginal_prob({1: 1})


class Counting(ThreadPoolExecutor):
    """Everything that it is sent has to pickle."""

    tasks = 0

    def submit(self, run, function, task, stop, batch):
        self.tasks += 1
        pickle.dumps((task.args[0], batch))
        return super().submit(run, function, task, stop, batch)


def test_scipy_finds_a_minimum():
    f = differentiate(one_photon(ops.BSgate), lambda state: 2 - 3 * moved(state))
    found = minimize(f, [0.4], jac=True)
    assert found.success and abs(found.fun + 1) < 1e-9 and abs(found.x[0] - np.pi / 2) < 1e-4


def test_the_query_is_read_once_and_the_program_is_left_alone():
    prog, calls = program(circuit, 3, 3), []
    f = differentiate(prog, lambda state: calls.append(1) or moved(state))
    prog.append(ops.BSgate(), [0, 1])
    by_name = pickle.loads(pickle.dumps(f))({"x2": X[2], prog.params("x0"): X[0], "x1": X[1]})
    assert f.names == ("x0", "x1", "x2") and calls == [1]
    assert np.array_equal(by_name[1], f(X)[1])
    assert_gradient(
        by_name, differences(lambda p: Light(circuit(p), 3, 2).table([[0, 1, 0]], 2)[1], X)
    )


def test_linear_combinations():
    weights = np.array([[1, 2j, 0], [0.5, 0, -1]])

    def combine(table, amplitude):
        first = (table * weights).sum(0)[:2] / 2 - amplitude.conjugate()
        return [first, np.float64(2) * (table @ weights[0]).imag + [amplitude.real, 1]]

    def reference(p):
        light = Light(circuit(p), 3, 2)
        table = light.table([[1, 0, 0], [0, 1, 0]], 3)[:2]
        return np.array(combine(table, light.amplitude([1, 0, 1])))

    f = differentiate(
        PROG, lambda s: combine(s.marginal_probs([0, 1], 3)[:2], s.amplitude([1, 0, 1]))
    )
    assert_gradient(f(X), differences(reference, X), "glynn")


def test_expressions_and_an_operation_of_the_user():
    class Twice(ops.Gate):
        ns = 2

        def __init__(self, angle):
            super().__init__([angle])

        def _decompose(self, reg, **kwargs):
            return [sf.program_utils.Command(ops.BSgate(self.p[0]), reg)] * 2

    value, gradient = differentiate(one_photon(lambda t: Twice(sf.math.exp(-t) / 2)), moved)(0.3)
    angle = np.exp(-0.3)
    assert_exact(value, np.sin(angle) ** 2)
    assert_exact(gradient, [-angle * np.sin(2 * angle)])


def test_samples_fix_the_work_and_a_seed_the_result():
    f = differentiate(PROG, moved, samples=3000, seed=1)
    with Counting(2) as pool:
        pooled = f(X, executor=pool)[1]
    assert pool.tasks and np.array_equal(pooled, f(X)[1]) and pooled.samples == 3000
    assert 0.09 < f(X, samples=300_000)[1].error / pooled.error < 0.1
    assert f(X, method="exact")[1].samples == 0 and f.explain(X).chosen == "transition"
    with pytest.raises(BudgetExceededError, match="affordable"):
        f(X, epsilon=1e-4, method="sample", max_samples=10**6)


def test_kerr_gates_between_beamsplitters():
    def sandwich(p):
        steps = circuit([0.4, 0.9, 0.3])
        return [*steps, (ops.Kgate(p[0]), [1]), (ops.CKgate(2 * p[0]), [0, 1]), *steps[2:]]

    with Counting(2) as pool:
        found = differentiate(program(sandwich, 1, 3), moved, executor=pool)(0.3)
    expected = differences(lambda p: Light(sandwich(p), 3, 2).mean(lambda a, b, c: b == 1), [0.3])
    assert_gradient(found, expected, "differences", 1e-3)
    assert pool.tasks


def test_samples_are_never_set_aside_in_silence():
    kerr = one_photon(ops.BSgate, ops.Kgate, ops.BSgate)
    with pytest.warns(UserWarning, match="samples is set aside .* 'differences'"):
        differentiate(kerr, moved, samples=100)(0.3)
    with pytest.warns(UserWarning, match="method is set aside .* 'cumulants'"):
        differentiate(PROG, lambda s: s.quad_expectation(0)[0], method="sample")(X)


def test_a_transmission_of_zero():
    first = one_photon(ops.LossChannel, lambda t: ops.Dgate(0.5 + t), ops.BSgate)
    last = one_photon(lambda t: ops.Dgate(0.5 + t), ops.BSgate, ops.LossChannel)
    for prog in (first, last):

        def reference(p, prog=prog):
            prog.bind_params({"x0": p[0]})
            steps = [(type(c.op)(*sf.parameters.par_evaluate(c.op.p)), c.reg) for c in prog.circuit]
            steps = [(op, [r.ind for r in registers]) for op, registers in steps]
            return Light(steps, 2, 14).mean(lambda a, b: a == 1)

        found = differentiate(prog, lambda s: s.marginal_prob({0: 1}))(0)
        assert_gradient(found, differences(reference, [0]), "differences", 1e-3)
    with pytest.raises(ValueError, match="root of T"):
        differentiate(last, lambda s: s.quad_expectation(0)[0])(0)


def test_the_mmd_loss():
    loss = mmd_loss(PROG, DATA, bandwidth=[0.5, 1])
    expected = differences(lambda p: discrepancy(Light(circuit(p), 3, 2), DATA, [0.5, 1]), X)
    assert_gradient(loss(X), expected, "glynn")
    # With two points for each subset, a square of one estimate would be far too large.
    rng = np.random.default_rng(1)
    runs = np.array([np.append(*loss(X, samples=1000, seed=rng)) for _ in range(60)])
    noise = runs.std(axis=0) / 60**0.5
    assert (np.abs(runs.mean(axis=0) - np.append(*expected)) < 4 * noise).all()
    assert np.abs(expected[1]).max() > 20 * noise.max()


def test_kernel_matrices():
    rows = np.random.default_rng(1).uniform(0, 1.5, (4, 3))
    kets = np.array([Light(circuit(row), 3, 2).psi[:, 0] for row in rows])
    exact = np.abs(kets @ kets.conj().T) ** 2
    with Counting(2) as pool:
        assert_exact(kernel_matrix(PROG, rows, executor=pool), exact)
    assert pool.tasks
    sampled = kernel_matrix(PROG, rows[:1], rows[1:], method="sample", epsilon=0.03, seed=1)
    assert_sampled(sampled, exact[:1, 1:])
    assert sampled.error <= 0.03 and sampled.delta <= 0.01 * (1 + 1e-12)


@pytest.mark.parametrize("source", [ops.Fock(2), ops.Catstate(0.7)], ids=["fock", "cat"])
def test_a_kernel_matrix_from_kets(source):
    """The first row mixes nothing, so a later one needs a larger cutoff."""

    def encode(p):
        return [(ops.Fock(1), [0]), (source, [1]), (ops.BSgate(p[0] / 3, p[1]), [0, 1])]

    rows = np.random.default_rng(1).uniform(0, 4, (12, 2)) * (np.arange(12) > 0)[:, None]
    kets = np.array([Light(encode(row), 2, 18).psi[:, 0] for row in rows])
    exact, prog = np.abs(kets @ kets.conj().T) ** 2, program(encode, 2, 2)
    with mock.patch.object(kernels, "_pair_by_pair", None):
        square, oblong = kernel_matrix(prog, rows), kernel_matrix(prog, rows[:5], rows[5:])
    assert np.abs(square - exact).max() <= square.error < 1e-7 and exact.min() < 0.5
    assert np.abs(oblong - exact[:5, 5:]).max() <= oblong.error < 1e-7
    assert np.array_equal(square, square.T)


@pytest.mark.parametrize("gate", [ops.BSgate, lambda t: ops.MZgate(t, 0)])
@pytest.mark.parametrize("route", ["glynn", "differences"])
def test_a_large_angle_keeps_its_digits(gate, route, only):
    only(route)
    prog, rate = one_photon(lambda t: gate(t + 1e7)), 2 if gate is ops.BSgate else 1
    with mpmath.workdps(50):
        angle = rate * (mpmath.mpf(0.1) + 10**7)
        cos, sin = float(mpmath.cos(angle)), float(mpmath.sin(angle))
    sign = 1 if gate is ops.BSgate else -1
    value, gradient = differentiate(prog, moved)(0.1)
    assert abs(value - (1 - sign * cos) / 2) <= min(value.error, 1e-14)
    assert abs(gradient[0] - sign * rate * sin / 2) <= gradient.error < 1e-6


def test_the_round_off_of_an_expression_counts():
    """The parity of a cat is no angle, and rounds by 10⁻⁹."""
    prog = program(lambda p: [(ops.Catstate(0.5, 0, p[0] + 1e7), [0])], 1, 1)
    damped = np.cos(0.1 * np.pi) * np.exp(-0.5)
    value, _ = differentiate(prog, lambda s: s.mean_photon(0)[0])(0.1)
    assert 1e-12 < abs(value - (1 - damped) / (1 + damped) / 4) <= value.error < 1e-4
    exact = kernel_matrix(
        program(lambda p: [(ops.Catstate(0.5, 0, p[0]), [0])], 1, 1), [[0.1], [0.7]]
    )
    rounded = kernel_matrix(prog, [[0.1], [0.7]])
    assert 1e-12 < abs(rounded - exact).max() <= rounded.error < 1e-4


CUTS = [
    lambda t: sympy.atan2(t, -1) / 3,
    lambda t: sympy.acot(t),
    lambda t: sympy.arg(sympy.I * t - 1),
    lambda t: sympy.im(sympy.sqrt(sympy.I * t - 1)),
    lambda t: sympy.Max(t, 0),
]


@pytest.mark.parametrize("angle", CUTS)
def test_a_branch_cut_has_no_derivative(angle):
    f = differentiate(one_photon(lambda t: ops.BSgate(angle(t))), moved)
    with pytest.raises(ValueError, match=r"no (derivative|finite real value) at x0=0"):
        f(0)
    beside = differences(lambda p: np.sin(float(angle(sympy.Float(p[0])))) ** 2, [0.2])
    assert_gradient(f(0.2), beside)


def test_arrays_of_objects():
    half, imaginary = Fraction(1, 2), sympy.Matrix([sympy.I, 2])
    f = differentiate(SPLIT, lambda s: half * (s.marginal_probs([1], 2) @ imaginary)[0])
    value, gradient = f(np.array([half], object))
    assert_exact(value, 0.5j * np.cos(0.5) ** 2 + np.sin(0.5) ** 2)
    assert_exact(gradient, [(1 - 0.5j) * np.sin(1)])
    assert np.isclose(kernel_matrix(SPLIT, sympy.Matrix([0, half]))[0, 1], np.cos(0.5) ** 2)
    for call in (lambda: f([sympy.I]), lambda: kernel_matrix(SPLIT, imaginary)):
        with pytest.raises((TypeError, ValueError), match="real"):
            call()


def test_hbar_is_that_of_the_compiled_program(monkeypatch):
    prog = one_photon(ops.Xgate, lambda t: ops.Vgate(t / 20), lambda t: ops.BSgate(0.4))
    f = differentiate(prog, moved)
    before = f(0.3)
    monkeypatch.setattr(sf, "hbar", 1)
    assert np.abs(f(0.3)[1] - before[1]).max() <= 2 * before[1].error < abs(before[1][0]) / 10


def test_a_torch_module():
    torch = pytest.importorskip("torch")
    f = differentiate(PROG, lambda s: [moved(s), s.amplitude([1, 0, 1])])
    layer = f.torch(inputs=["x2", "x0"], weights={"x1": 0.9})
    batch = torch.tensor([[0.3, 0.4], [1.0, 0.2]], dtype=torch.float64, requires_grad=True)
    assert np.allclose(layer(batch)[0].detach(), f(X)[0]) and 0 < layer.error < 1e-8

    def call(batch, weights):
        return torch.func.functional_call(layer, {"weights": weights}, batch)

    assert torch.autograd.gradcheck(call, (batch, layer.weights), fast_mode=True)
    plain = differentiate(PROG, moved).torch(weights=X)
    plain().backward()
    assert np.allclose(plain.weights.grad, f(X)[1][0].real)
    with pytest.raises(ValueError, match="distinct free parameters"):
        f.torch(inputs=["y"])


SPLIT = one_photon(ops.BSgate)
ONE_SHOT = one_photon(ops.BSgate, lambda t: ops.MSgate(0.5, avg=False))
INSIDE = one_photon(lambda t: ops.BSgate(), ops.LossChannel, lambda t: ops.BSgate())
NEVER = one_photon(ops.Rgate, lambda t: ops.MeasureFock(select=2))
REFUSED = [
    (lambda: differentiate(NEVER, moved)(0.3), ValueError, "probability 0"),
    (lambda: kernel_matrix(NEVER, [[0.3], [0.4]]), ValueError, "select has probability"),
    (lambda: differentiate(SPLIT, lambda s: moved(s) ** 2), TypeError, "chain rule"),
    (lambda: differentiate(SPLIT, lambda s: moved(s) * moved(s)), TypeError, "chain rule"),
    (lambda: differentiate(SPLIT, lambda s: 1.0), ValueError, "asks of the state"),
    (lambda: differentiate(SPLIT, lambda s: s.heavy_outcomes(0.1)), UnsupportedError, "heavy"),
    (lambda: differentiate(SPLIT, lambda s: s.cov()), UnsupportedError, "cov cannot"),
    (lambda: differentiate(SPLIT, lambda s: s.marginal(0, [0]))(1), UnsupportedError, "derivative"),
    (
        lambda: differentiate(SPLIT, lambda s: s.fidelity(([0, 0], 2 * np.eye(2)), 0))(1),
        UnsupportedError,
        "derivative",
    ),
    (lambda: differentiate(INSIDE, lambda s: s.ket()), TypeError, "ket of a mixed"),
    (lambda: differentiate(INSIDE, lambda s: s.amplitude([1, 0]))(0.5), UnsupportedError, "pure"),
    (lambda: differentiate(SPLIT, lambda s: s.overlap(s)), TypeError, "must be a state"),
    (lambda: differentiate(SPLIT, lambda s: s.fock_prob([1, 0], seed=1)), TypeError, "itself"),
    (lambda: differentiate(SPLIT, lambda s: s.marginal_prob({2: 0})), ValueError, "out of range"),
    (lambda: differentiate(SPLIT, moved, sample=3), TypeError, "'samples'"),
    (lambda: differentiate(SPLIT, moved, samples=3, epsilon=0.1), ValueError, "fixes the work"),
    (lambda: differentiate(SPLIT, moved)([1, 2]), ValueError, "one number for each"),
    (lambda: differentiate(SPLIT, moved)([np.nan]), ValueError, "NaN"),
    (lambda: differentiate(SPLIT, moved)({"y": 1}), ValueError, "no free parameter 'y'"),
    (lambda: differentiate(SPLIT, moved)({}), ValueError, "No value"),
    (lambda: differentiate(one_photon(ops.Fock), moved), UnsupportedError, "Argument 0 of Fock"),
    (
        lambda: differentiate(one_photon(lambda t: ops.MeasureFock()), moved),
        UnsupportedError,
        "select",
    ),
    (lambda: differentiate(INSIDE, moved)(0), ValueError, r"\(0, 1\]"),
    (lambda: differentiate(one_photon(ops.Sgate), moved)(16), ValueError, "r of Sgate"),
    (lambda: differentiate(one_photon(ops.Thermal), moved)(-1), ValueError, "n of Thermal"),
    (lambda: differentiate(one_photon(ops.LossChannel), moved)(1.1), ValueError, r"\[0, 1\]"),
    *(
        (
            lambda f=f: differentiate(one_photon(lambda t: ops.Rgate(f(t))), moved)(0),
            ValueError,
            "deriv",
        )
        for f in (sympy.sqrt, sympy.Abs)
    ),
    (lambda: mmd_loss(SPLIT, [[0, 2]]), ValueError, "only 0 and 1"),
    (lambda: mmd_loss(SPLIT, [[0, 1, 1]]), ValueError, "rows of 2 bits"),
    (lambda: mmd_loss(SPLIT, [[0, 1]], bandwidth=0), ValueError, "positive"),
    (lambda: kernel_matrix(SPLIT, [[0, 1]]), ValueError, "one column for each"),
    (lambda: kernel_matrix(one_photon(ops.LossChannel), [[0.5]]), UnsupportedError, "pure"),
    (lambda: differentiate(ONE_SHOT, moved), UnsupportedError, "draws an outcome"),
    (lambda: kernel_matrix(ONE_SHOT, [[0.5]]), UnsupportedError, "avg=True"),
]


@pytest.mark.parametrize("call, kind, words", REFUSED, ids=[words for *_, words in REFUSED])
def test_bad_input(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
