"""An expression that is far larger than its period loses no digits on its way to a gate."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import strawberryfields as sf
from strawberryfields.program_utils import Command

from tests.photonic.helpers import ops


def reduced(value, period=None):
    with mpmath.workdps(200):
        exact = mpmath.mpf(value.numerator) / value.denominator
        return float(exact % (period or 4 * mpmath.pi))


def ket(gate, argument):
    """A callable argument is given the free parameter, which is 0.1, and a count of 3."""
    prog = sf.Program(3)
    with prog.context as q:
        ops.Fock(3) | q[2]
        ops.MeasureFock(select=3) | q[2]
        ops.Coherent(0.6) | q[0]
        ops.Fock(1) | q[1]
        a = prog.params("a")
        op = gate(argument(a, q[2].par) if callable(argument) else argument)
        op | q[: op.ns]
    return sf.Engine("additive").run(prog, args={"a": 0.1}).state.ket(cutoff=4)


class Own(ops.Gate):
    """A user's gate, which has only a decomposition."""

    def __init__(self, angle, part=ops.Rgate):
        super().__init__([angle])
        self.part = part

    def _decompose(self, reg, **kwargs):
        return [Command(self.part(self.p[0]), reg)]


GATES = {
    "own": Own,
    "own within own": lambda t: Own(t, lambda angle: Own(3.0 * angle)),
    "BSgate": ops.BSgate,
    "MZgate": lambda t: ops.MZgate(0.3, t),
    "Rgate": ops.Rgate,
    "Kgate": ops.Kgate,
    "Sgate": lambda t: ops.Sgate(0.2, t),
    "Dgate": lambda t: ops.Dgate(0.5, t),
    "Catstate": lambda t: ops.Catstate(0.5, 0, t),
}
EXPRESSIONS = [
    (lambda a, n: a + 1e7, Fraction(0.1) + 10**7),
    (lambda a, n: a + 1e100, Fraction(0.1) + Fraction(1e100)),
    (lambda a, n: 0.1 * n + 1e9, 3 * Fraction(0.1) + 10**9),
]


@pytest.mark.parametrize("name", GATES)
def test_a_large_expression(name):
    for expression, value in EXPRESSIONS:
        found = ket(GATES[name], expression)
        expected = ket(GATES[name], reduced(value, 2 if name == "Catstate" else None))
        assert np.abs(found - expected).max() <= min(found.error + expected.error, 1e-12)


def test_a_decomposition_that_needs_floats_warns_of_a_rounded_one():
    def gate(angle):
        return Own(angle, lambda t: ops.Rgate(np.sin(t)))

    expected = ket(ops.Rgate, np.sin(0.2))
    assert np.abs(ket(gate, lambda a, n: 2 * a) - expected).max() <= 2 * expected.error
    with pytest.warns(UserWarning, match=r"Own \(command 4.*sf\.math"):
        found = ket(gate, lambda a, n: a + 1e7)
    assert np.abs(found - ket(ops.Rgate, np.sin(0.1 + 1e7))).max() <= 2 * found.error


def test_a_faint_cat_counts_the_round_off_of_its_parity():
    prog, size = sf.Program(1), 1e-12
    prog.append(ops.Catstate(size, 0, 1 + size * prog.params("a")), [0])
    found = sf.Engine("additive").run(prog, args={"a": 0.7}).state.fock_prob([0])
    even = (np.pi / 2 * 0.7) ** 2
    assert 1e-6 < abs(found - even / (1 + even)) <= found.error < 0.01
