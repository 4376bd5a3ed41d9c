"""Sums of products of one-mode operators."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import SupportsComplex

import numpy as np

from additive_core.checks import whole_number
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.operators.one_mode import (
    IDENTITY,
    MAX_BESIDE,
    Factor,
    Factors,
    FockOperator,
    Ladder,
    Term,
    between,
    ladder_norms,
)

MAX_TERMS = 2**20

# The factors of a term, in order of mode.
Sorted = tuple[tuple[int, Factor], ...]
# The number of quadratures in a term, each worth √(ħ/2), and its factors.
Key = tuple[int, Sorted]
# Modes with their types. Terms merge a position with a register of the same number, unlike these.
Named = frozenset[tuple[int, type]]


class Observable:
    """An operator to pass to `expectation`. It supports `+`, `-`, `*`, `/`, `**` and `sum`.

    `*` and `@` are the operator product, in the order written.

    Raises:
        ValueError: If a coefficient is not finite, or an exponent is not a whole number.
        BudgetExceededError: If a product expands into more than 2²⁰ terms.

    Examples:
        >>> from sf_additive.observables import number
        >>> (number(0) + number(1)) ** 2
        <Observable: 5 terms on modes [0, 1]>
    """

    __array_ufunc__ = None  # NumPy scalars defer to the reflected operators.

    def __init__(self, terms: Mapping[Key, complex], named: Named = frozenset()) -> None:
        self._terms, self._named = {key: value for key, value in terms.items() if value}, named

    def __add__(self, other: "Observable | complex") -> "Observable":
        if not isinstance(other, Observable | numbers.Complex):
            return NotImplemented
        other = _coerced(other)
        total = Observable({}, self._named | other._named)
        total._terms = self._terms.copy()
        for key, value in other._terms.items():
            if value := total._terms.pop(key, 0) + value:
                total._terms[key] = value
        return total

    def __mul__(self, other: "Observable | complex") -> "Observable":
        if not isinstance(other, Observable | numbers.Complex):
            return NotImplemented
        other = _coerced(other)
        check_terms(len(self._terms) * len(other._terms))
        terms: dict[Key, complex] = {}
        for (left, a), (right, b) in itertools.product(self._terms.items(), other._terms.items()):
            first, second = dict(left[1]), dict(right[1])
            shared = {mode: _times(f, second[mode]) for mode, f in first.items() if mode in second}
            for weight, factors in expanded(first | second, shared):
                key = (left[0] + right[0], _sorted(factors))
                terms[key] = terms.get(key, 0) + a * b * weight
        return Observable(terms, self._named | other._named)

    __radd__ = __add__
    __rmul__ = __matmul__ = __mul__

    def __neg__(self) -> "Observable":
        return self * -1

    def __sub__(self, other: "Observable | complex") -> "Observable":
        return self + -other

    def __rsub__(self, other: "Observable | complex") -> "Observable":
        return -self + other

    def __truediv__(self, other: complex) -> "Observable":
        return self * (1 / other)

    def __pow__(self, exponent: int) -> "Observable":
        return math.prod([self] * whole_number(exponent, "The exponent"), start=product({}))

    def adjoint(self) -> "Observable":
        """The Hermitian conjugate.

        Examples:
            >>> from sf_additive.observables import create, destroy
            >>> hop = create(0) * destroy(1)
            >>> print(round(state.expectation(hop + hop.adjoint()), 4))
            0.866
        """
        terms: dict[Key, complex] = {}
        for (power, factors), value in self._terms.items():
            terms[power, tuple((mode, f.adjoint()) for mode, f in factors)] = value.conjugate()
        return Observable(terms, self._named)

    def __repr__(self) -> str:
        modes = sorted({mode for _, factors in self._terms for mode, _ in factors})
        return f"<Observable: {len(self._terms)} terms on modes {modes}>"


def product(factors: Factors, coefficient: complex = 1, quadratures: int = 0) -> Observable:
    """An observable of one term."""
    named = frozenset((mode, type(mode)) for mode in factors)
    return Observable({(quadratures, _sorted(factors)): coefficient}, named)


def sum_of(terms: Iterable[tuple[complex, Factors]]) -> Observable:
    """The inverse of `terms_of`."""
    return Observable({(0, _sorted(factors)): value for value, factors in terms})


def terms_of(observable: Observable, hbar: float = 2.0) -> list[tuple[complex, Factors]]:
    """The coefficient and the factors of each term."""
    merged: dict[Sorted, complex] = {}
    for (power, factors), value in observable._terms.items():
        merged[factors] = merged.get(factors, 0) + value * (hbar / 2) ** (power / 2)
    return [(value, dict(factors)) for factors, value in merged.items() if value]


def is_self_adjoint(observable: Observable, hbar: float = 2.0) -> bool:
    """Whether the terms pair up with their adjoints, to within rounding."""
    sizes = {_sorted(factors): abs(value) for value, factors in terms_of(observable, hbar)}
    return all(
        abs(value) <= 16 * UNIT_ROUNDOFF * sizes.get(_sorted(factors), 0.0)
        for value, factors in terms_of(observable - observable.adjoint(), hbar)
    )


def expanded(factors: Factors, sums: Mapping[int, Sequence[tuple[complex, Factor]]]) -> list[Term]:
    """The terms of a product in which the factors of some modes are replaced by these sums."""
    check_terms(math.prod(map(len, sums.values())))
    terms: list[Term] = [(1, factors)]
    for mode, each in sums.items():
        terms = [(a * b, {**own, mode: factor}) for a, own in terms for b, factor in each]
    return [(a, {mode: f for mode, f in own.items() if f != IDENTITY}) for a, own in terms]


def check_terms(count: float) -> None:
    if count > MAX_TERMS:
        raise BudgetExceededError(
            f"The observable expands into {count:.3g} terms and the limit is {MAX_TERMS:,}. "
            "Ask for fewer factors that are sums.",
            count,
        )


def _coerced(value: Observable | SupportsComplex) -> Observable:
    if isinstance(value, Observable):
        return value
    if not np.isfinite(complex(value)):
        raise ValueError(f"A coefficient of an observable must be finite, not {value}.")
    return product({}, complex(value))


def _sorted(factors: Factors) -> Sorted:
    return tuple((mode, factors[mode]) for mode in sorted(factors) if factors[mode] != IDENTITY)


def _times(left: Factor, right: Factor) -> Sequence[tuple[complex, Factor]]:
    if isinstance(left, Ladder) and isinstance(right, Ladder):
        return [(weight, ladder) for ladder, weight in left.times(right).items()]
    pair = (left, right)
    size = max(f.size for f in pair if isinstance(f, FockOperator))
    size += sum(f.degree for f in pair if isinstance(f, Ladder))
    a, b = (
        f.matrix(size) if isinstance(f, Ladder) else np.pad(f.dense()[0], (0, size - f.size))
        for f in pair
    )
    if not any(f.error for f in pair if isinstance(f, FockOperator)):
        return [(1, FockOperator.of_matrix(a @ b))]
    tails = _tails_of_product(left, right)
    if not tails.size:
        raise UnsupportedError(
            f"A projector on a state without a last Fock level takes at most {MAX_BESIDE} ladder "
            "operators on its mode. Give the state as a ket array."
        )
    return [(1, FockOperator.of_matrix(a @ b, float(tails[0]), tails))]


def _tails_of_product(left: Factor, right: Factor) -> np.ndarray:
    """`FockOperator.tails` of a product. A ladder meets the levels cut, and uses up entries."""
    if isinstance(left, Ladder):
        assert isinstance(right, FockOperator)
        return _tails(right)[left.degree :]
    if isinstance(right, Ladder):
        return _tails(left)[right.degree :]
    own = [f.norm(2) * ladder_norms(f.size) for f in (left, right)]
    first, second = _tails(left), _tails(right)
    parts = between(first, own[1]), between(own[0], second), between(first, second)
    return np.asarray(sum(part[: parts[-1].size] for part in parts))


def _tails(operator: FockOperator) -> np.ndarray:
    tails = operator.tails
    return operator.error * ladder_norms(operator.size) if tails is None else tails
