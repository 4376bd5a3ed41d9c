"""Numbers and arrays are read rightly whatever library made them."""

from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

from additive_core.checks import finite_array, number_array, real_number, whole_number


@pytest.mark.parametrize(
    ("given", "right"),
    [
        (sympy.Matrix([[sympy.I, 2], [3, 4]]), [[1j, 2], [3, 4]]),
        (sympy.Matrix([[sympy.sqrt(4), sympy.Rational(1, 2)]]), [[2.0, 0.5]]),
        (mpmath.matrix([[1j, 2], [3, 4]]), [[1j, 2], [3, 4]]),
        ([Fraction(1, 4), Decimal("1.5"), 2**70], [0.25, 1.5, 2.0**70]),
        ([Fraction(1, 4), sympy.I, mpmath.mpc(1, 2)], [0.25, 1j, 1 + 2j]),
        (np.array([1 + 0j, 2], object), [1 + 0j, 2]),
        (np.array([np.complex64(1j), True], object), [1j, 1]),
        (np.eye(2, dtype=bool), np.eye(2)),
    ],
)
def test_an_array_is_complex_if_any_entry_is(given, right):
    np.testing.assert_array_equal(number_array(given, "A"), np.array(right), strict=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([sympy.Symbol("x"), 1], "number, not x"),
        ([None, 1], "not None"),
        ([[1, 2], [3]], "rectangular"),
        ([10**400], "too large"),
        ([Fraction(1, 10**400)], "too small"),
        ([Decimal("NaN")], "NaN"),
        ([sympy.oo], "infinite"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        ([Fraction(1, 2), sympy.I], "must be real"),
    ],
)
def test_what_is_no_real_array_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        finite_array(given, "A", real=True)


def test_single_numbers():
    for half in (Fraction(1, 2), Decimal("0.5"), sympy.cos(sympy.pi / 3), mpmath.mpf(0.5)):
        assert real_number(half, "x") == 0.5
        with pytest.raises(ValueError, match="integer"):
            whole_number(half, "n")
    assert real_number(sympy.pi, "x") == np.pi
    assert whole_number(sympy.Integer(2**70 + 1), "n") == 2**70 + 1
    for bad in (sympy.I, 1j, True, "1", None):
        with pytest.raises(TypeError, match="real number"):
            real_number(bad, "x")
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match="integer"):
            whole_number(bad, "n")
