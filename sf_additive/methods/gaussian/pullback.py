"""The gradient of a Gaussian program, exactly and at any size.

⟨:exp(s a† + t a + (Φ − 1)a†a):⟩ is exp(quadratic), and matrix elements are its Taylor coefficients.
It obeys the heat equation in the moments. So its derivatives by them multiply it by at most two of
the variables, which only shifts the table of coefficients.
"""

import dataclasses
import itertools
import math

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian.count_pullback import tilted, tilting_seconds
from sf_additive.methods.gaussian.taylor import expand
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.operators.factors import (
    Factor,
    Factors,
    FockOperator,
    Ladder,
    degree_of,
    operator_norm,
)
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, size_of
from sf_additive.queries.program import Mean
from sf_additive.queries.pullback import (
    ExactPullback,
    real_rows,
)

# Each click doubles the terms. More of them are left to the transform.
_MOST_CLICKS = 4
# a and a† in x and p.
_LADDERS = np.array([[1, 1], [1j, -1j]]) / 2


def pullback(query: Gradient) -> ExactPullback:
    """Counts and matrices on a few modes, beside phases, parities and dark detectors on any."""
    reading, asked = query.gaussian, query.meaning
    if not isinstance(asked, Mean) or asked.totals or len(asked.clicks) > _MOST_CLICKS:
        raise Declined("It takes products of operators on single modes.")
    terms = [_Coefficients(query, *term) for term in query.terms()]
    if any(term.entries > MAX_TABLE_ENTRIES + 0.5 for term in terms):
        raise Declined("Its table of Taylor coefficients is too large.", True)

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        sums = reading.zeros(query.rows)
        return sums, ErrorBound(round_off=sum(term.add_to(sums) for term in terms))

    return ExactPullback(reading, sum(term.seconds for term in terms), compute)


@dataclasses.dataclass(frozen=True)
class _Coefficients:
    """One term, as Taylor coefficients of the generating function of its modes."""

    query: Gradient
    coefficient: complex
    factors: Factors

    @property
    def _read(self) -> dict[int, FockOperator]:
        """For each factor that has variables, by its place, what reads their coefficients."""
        own = enumerate(self.factors.values())
        return {i: _reader(f) for i, f in own if isinstance(f, FockOperator) or f.degree}

    @property
    def entries(self) -> float:
        return size_of(reader.size**2 for reader in self._read.values())

    @property
    def seconds(self) -> float:
        size, count = 2 * len(self.factors), len(self._read)
        elements = self.query.rows * size**2 * (5 + count) + self.entries * (50 + 5 * count)
        own = costs.seconds(calls=150 + 20 * count**3, elements=elements)
        return own + tilting_seconds(size, size**3)

    def add_to(self, sums: np.ndarray) -> float:
        """Add its value and slopes, and give the error of the answer."""
        check_stopped()
        reading, readers = self.query.reading, self._read
        factors = self.factors or {reading.modes[0]: Ladder()}
        at = quadrature_rows(np.searchsorted(reading.modes, list(factors)))
        covariance, mean = reading.covariance[np.ix_(at, at)], reading.mean[at]
        phi = np.array([[f.phi if isinstance(f, Ladder) else 0 for f in factors.values()]])
        log, h, w = (each[0] for each in tilted(covariance, mean, phi))
        sources = np.kron(np.eye(len(factors))[:, list(readers)], _LADDERS)
        pulled = sources - w @ covariance @ sources
        form = np.full((sources.shape[1] + 1,) * 2, 2 * log, complex)
        form[:-1, :-1] = pulled.T @ covariance @ sources
        form[-1, :-1] = form[:-1, -1] = mean @ pulled
        table, doubt = _coefficients(form, reading.solving_error, list(readers.values()))
        own, once, twice = (self.coefficient * t for t in _shifted(table, list(readers.values())))

        value, by_mean, by_covariance, *_ = reading.parts(sums)
        linear = once.T @ pulled.T
        curved = np.multiply.outer(own, np.outer(h, h) - w) + pulled @ twice.T @ pulled.T
        curved += 2 * linear[:, :, None] * h
        value += real_rows(own, len(sums))
        by_mean[:, at] += real_rows(np.outer(own, h) + linear, len(sums))
        by_covariance[:, at[:, None], at] += real_rows(curved / 2, len(sums))

        degree = degree_of(factors)
        ladder = math.sqrt(degree * (1 + covariance.diagonal().max()) / 2) + np.abs(mean).max()
        size = operator_norm(factors) * max(float(ladder), 1.0) ** degree * (1 + degree)
        matrices = [f for f in factors.values() if isinstance(f, FockOperator) and f.error]
        moved = reading.error + sum(m.error / max(m.norm(2), m.error) for m in matrices)
        doubt *= math.prod(reader.norm(1) for reader in readers.values()) * sum(table.shape, 1)
        return abs(self.coefficient) * reading.rounding(size * moved + doubt)


def _reader(factor: Factor) -> FockOperator:
    """a†ᵖΦⁿaᑫ has the coefficient of |p⟩⟨q|, times √(p! q!)."""
    if isinstance(factor, FockOperator):
        return factor
    return Ladder(factor.p, factor.q, 0).truncated(max(factor.p, factor.q) + 1)


def _coefficients(
    form: np.ndarray, relative: float, readers: list[FockOperator]
) -> tuple[np.ndarray, float]:
    """The table with a row axis and a column axis for each reader, and a bound on its errors."""
    sizes = np.repeat([reader.size for reader in readers], 2).astype(np.int64)
    table, errors = np.zeros(sizes.prod(), complex), np.zeros(sizes.prod())
    slack, one = np.full(form.shape, relative * (1 + np.abs(form).max())), np.ones(1, complex)
    expand(form, slack, sizes, one[None], 0 * one, one, table, errors)
    return table.reshape(sizes), float(errors.max())


def _shifted(table: np.ndarray, readers: list[FockOperator]) -> list[np.ndarray]:
    """What the readers make of the table, times no variable, each one and each pair of them."""
    tables: dict[tuple[int, ...], np.ndarray] = {(): table}
    for place, reader in enumerate(readers):
        before, tables = tables, {}
        for taken, own in before.items():
            for count in range(3 - len(taken)):
                for axes in itertools.combinations_with_replacement((0, 1), count):
                    moved = own
                    for axis in axes:
                        roots = np.sqrt(np.arange(reader.size)).reshape(
                            -1, *[1] * (own.ndim - 1 - axis)
                        )
                        moved = np.roll(moved, 1, axis) * roots
                    tables[(*taken, *(2 * place + axis for axis in axes))] = reader.read(moved)
    shape = (2 * len(readers), 2 * len(readers), tables[()].size)
    found = [np.zeros(shape[2 - order :], complex) for order in range(3)]
    for taken, own in tables.items():
        found[len(taken)][taken] = found[len(taken)][taken[::-1]] = own.ravel()
    return found
