"""Moments behind Gaussian and cubic gates of any strength, with no cutoff.

A cubic gate sends p to p + γx². So every quadrature at the end is a sum of those at the start, of
1, and of the X² of each cubic gate, where X is an earlier sum of the same kind. A moment applies
a few such sums to the input, which holds few photons however many the output does.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from scipy import sparse

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.threads import check_stopped
from sf_additive.methods.fock.basis import basis_of, dimension, ranks
from sf_additive.methods.fock.schedule import CostMeter, Dilation, Step, schedule, symplectic
from sf_additive.model import gates
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.operators.one_mode import Ladder
from sf_additive.model.states.fock import Fock
from sf_additive.queries.program import Mean

MAX_CUBIC_GATES = 12
MAX_MODES = 256

Monomial = tuple[complex, Mapping[int, Ladder]]


@route("Heisenberg picture", Mean)
def heisenberg(query: Mean, options: Options) -> Iterator[Exact]:
    """Polynomials in the quadratures behind Vgates, which need no cutoff."""
    if not (query.is_polynomial and query.light.circuit.cubic_modes):
        raise Declined("It is for polynomials in the quadratures behind a Vgate.")
    terms = cast(Sequence[Monomial], query.terms)
    moments = _Quadratures(schedule(query.light.of(query.seen)))
    high, products = moments.extent_of(terms)
    (meter := CostMeter()).hold(modes := moments.modes, 0, high, 4 * modes)
    each = costs.seconds(calls=50, elements=15 * dimension(modes, high))
    seconds = meter.spent + (products + modes) * modes * each
    yield Exact(heisenberg.name, seconds, lambda options: moments.expectation(terms, high))


class _Quadratures:
    """The x and p of each mode after a schedule, as rows of coefficients.

    The columns are x and p of each input, then 1, then each X². Beside each row stands a bound on
    the rounding of its entries.
    """

    def __init__(self, dilation: Dilation) -> None:
        modes = {mode for _, modes, _ in dilation for mode in modes}
        cubics = sum(isinstance(step, gates.Cubic) for step, _, _ in dilation)
        if cubics > MAX_CUBIC_GATES or len(modes) > MAX_MODES:
            raise Declined(
                f"It takes {MAX_CUBIC_GATES} Vgates and {MAX_MODES} modes at most.", True
            )
        self._axis = {mode: axis for axis, mode in enumerate(sorted(modes))}
        self._photons = np.zeros((len(modes), 1), np.int64)
        self.modes, self._one = len(modes), 2 * len(modes)
        self._rows = np.eye(self._one, self._one + 1 + cubics)
        self._errors = np.zeros_like(self._rows)
        self._kicks: list[tuple[np.ndarray, np.ndarray]] = []
        for step, touched, _ in dilation:
            self._follow(step, quadrature_rows([self._axis[mode] for mode in touched]))

    def _follow(self, step: Step, rows: np.ndarray) -> None:
        match step:
            case gates.Prepare() if isinstance(step.state, Fock):
                self._photons[rows[0] // 2] = step.state.photons
            case _ if (matrix := symplectic(step)) is not None:
                sizes, error = np.abs(matrix), getattr(step, "error", 0) + getattr(step, "leak", 0)
                doubt = error + (8 + len(rows)) * UNIT_ROUNDOFF * sizes.max()
                spread = doubt * (np.abs(self._rows[rows]) + self._errors[rows]).sum(axis=0)
                self._errors[rows] = sizes @ self._errors[rows] + spread
                self._rows[rows] = matrix @ self._rows[rows]
            case gates.Displace():
                self._rows[rows, self._one] += 2 * step.alpha.real, 2 * step.alpha.imag
                sizes = np.abs(self._rows[rows, self._one]) + 4 * abs(step.alpha)
                self._errors[rows, self._one] += 2 * UNIT_ROUNDOFF * sizes
            case gates.Cubic():
                self._kicks.append((self._rows[rows[0]].copy(), self._errors[rows[0]].copy()))
                self._rows[rows[1], self._one + len(self._kicks)] = step.gamma
            case _:
                raise Declined(
                    "It takes Fock and pure Gaussian inputs, loss, Gaussian gates and Vgates."
                )

    def _lowering(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        x = 2 * self._axis[mode]
        return (self._rows[x] + 1j * self._rows[x + 1]) / 2, self._errors[x : x + 2].mean(axis=0)

    def _extent(self, row: np.ndarray, errors: np.ndarray) -> tuple[int, int]:
        """The photons that a sum can add, and the sparse products that it takes."""
        used = np.flatnonzero((np.abs(row) + errors)[self._one + 1 :])
        inner = [self._extent(*self._kicks[kick]) for kick in used]
        return max((2 * added for added, _ in inner), default=1), 1 + 2 * sum(n for _, n in inner)

    def extent_of(self, terms: Sequence[Monomial]) -> tuple[int, int]:
        """The top photon total of any vector, and the sparse products of all."""
        extents = {m: self._extent(*self._lowering(m)) for m in {m for _, f in terms for m in f}}
        added = (sum(max(f.p, f.q) * extents[m][0] for m, f in fs.items()) for _, fs in terms)
        products = sum(f.degree * extents[m][1] for _, fs in terms for m, f in fs.items())
        return int(self._photons.sum()) + max(added, default=0), products

    def expectation(self, terms: Sequence[Monomial], high: int) -> tuple[complex, ErrorBound]:
        """Σ c ⟨∏ a†ᵖaᑫ⟩, on the states of up to `high` photons.

        The same sums on moduli bound every term. So what they gain, when each coefficient grows
        by its error, bounds the error.
        """
        lowering = _lowering_matrices(self.modes, high)
        start = np.zeros(lowering[0].shape[0])
        start[ranks(self._photons, range(self.modes))[0]] = 1.0
        slack = 8 * (self._rows.shape[1] + 8) * UNIT_ROUNDOFF

        def apply(row: np.ndarray, errors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            """`vectors` holds the value, the moduli, and the moduli with their errors."""
            sizes = np.abs(row)
            weights = np.array([row, sizes, sizes * (1 + slack) + errors]).T[:, None, :]
            out: np.ndarray = weights[self._one] * vectors
            for axis, lower in enumerate(lowering):
                check_stopped()
                if (x_and_p := weights[2 * axis : 2 * axis + 2]).any():
                    x, p = x_and_p
                    out += (x + p * [-1j, 1, 1]) * (lower @ vectors)
                    out += (x + p * [1j, 1, 1]) * (lower.T @ vectors)
            for weight, kick in zip(weights[self._one + 1 :], self._kicks, strict=True):
                if weight.any():
                    out += weight * apply(*kick, apply(*kick, vectors))
            return out

        value, error = 0j, 0.0
        for coefficient, factors in terms:
            bra = ket = np.outer(start, np.ones(3, complex))
            for mode, factor in factors.items():
                for _ in range(factor.p):
                    bra = apply(*self._lowering(mode), bra)
                for _ in range(factor.q):
                    ket = apply(*self._lowering(mode), ket)
            mean, plain, grown = np.sum(bra.conj() * ket, axis=0)
            value += coefficient * mean
            rounding = (start.size + len(terms)) * UNIT_ROUNDOFF
            error += abs(coefficient) * (2 * abs(grown - plain) + rounding * abs(grown))
        return value, ErrorBound(round_off=error)


def _lowering_matrices(modes: int, high: int) -> list[sparse.csr_array]:
    """The matrix of each mode's a, on the states of up to `high` photons."""
    basis, matrices = basis_of(modes, 0, high), []
    for axis in range(modes):
        columns = np.flatnonzero(basis.counts[axis])
        counts = basis.counts[:, columns]
        entries = np.sqrt(counts[axis].astype(float))
        counts[axis] -= 1
        places = ranks(counts, range(modes))[0], columns
        matrices.append(sparse.csr_array((entries, places), shape=(basis.size,) * 2))
    return matrices
