"""Expectation values in a finished MPS."""

import math
from collections.abc import Callable

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.results import ErrorBound
from qiskit_additive.methods.mps import state
from qiskit_additive.methods.mps.state import MPS
from qiskit_additive.model.circuit import PAULI_MATRICES, QubitObservable, offsets

# The time of Python for one site of one term, and for one observable besides.
SITE_SECONDS, OBSERVABLE_SECONDS = costs.seconds(calls=4), costs.seconds(calls=100)
# Covers the norms of the sites and the centre, which exceed 1 by under `LARGEST_SKEW` in all.
MARGIN = 1.01
LARGEST_SKEW = 1e-3

# A position in the MPS, and a number in the list of matrices.
Factor = tuple[int, int]


class Readout:
    """All sites are on the left, so a term is contracted from its first site to its last only.

    `spend` is told the seconds of each contraction beforehand, and may raise.
    """

    def __init__(self, mps: MPS, outputs: np.ndarray, spend: Callable[[float], None]) -> None:
        self._mps, self._outputs, self._spend = mps, outputs, spend
        self._sites = [mps.site(wire) for wire in mps.wires.tolist()]
        self._positions = np.full(len(mps.vectors), -1)
        self._positions[mps.wires] = np.arange(len(self._sites))
        # For each bond, the density matrix that the part to its right leaves on it.
        self._densities = [np.outer(mps.centre.conj(), mps.centre)]
        for site in reversed(self._sites):
            self._charge(site)
            inner, _, outer = site.shape
            image = self._densities[-1] @ site.reshape(inner, -1)
            self._densities.append(site.reshape(-1, outer).conj().T @ image.reshape(-1, outer))
        self._densities.reverse()

    def expectation(self, observable: QubitObservable) -> tuple[complex, ErrorBound]:
        paulis, products = observable.paulis, observable.products
        self._spend(OBSERVABLE_SECONDS)
        # Each factor of a product has norm 1, so that a long one cannot overflow.
        factors = [np.tensordot(product.weights, PAULI_MATRICES, 1) for product in products]
        matrices = np.concatenate([PAULI_MATRICES, *factors])
        norms = np.linalg.norm(matrices, 2, axis=(1, 2))
        matrices /= np.where(norms, norms, 1.0)[:, None, None]
        scales = [p.norm * (p.scale / abs(p.scale)) if p.scale else 0 for p in products]
        weights = np.append(observable.coefficients, scales).astype(complex)
        lengths = np.append(paulis.lengths, [len(p.qubits) for p in products]).astype(np.int64)
        numbers = np.append(paulis.letters, np.arange(len(PAULI_MATRICES), len(matrices)))
        wires = self._outputs[observable.qubits]
        owners, positions = np.repeat(np.arange(len(weights)), lengths), self._positions[wires]

        free = positions < 0
        vectors = self._mps.vectors[wires[free]]
        means = np.einsum("ia,iab,ib->i", vectors.conj(), matrices[numbers[free]], vectors)
        np.multiply.at(weights, owners[free], means)
        order = np.flatnonzero(~free)[np.lexsort((positions[~free], owners[~free]))]
        pairs = list(zip(positions[order].tolist(), numbers[order].tolist(), strict=True))
        bounds = offsets(np.bincount(owners[order], minlength=len(weights))).tolist()
        terms = [pairs[bounds[i] : bounds[i + 1]] for i in range(len(weights))]
        weights *= self._contract(terms, matrices)
        value = complex(math.fsum(weights.real), math.fsum(weights.imag))
        return value, self._error(int(lengths.max(initial=0))) * observable.norm

    def _contract(self, terms: list[list[Factor]], matrices: np.ndarray) -> np.ndarray:
        """In sorted order, so that each term takes over the start that it shares with the last."""
        values = np.full(len(terms), np.trace(self._densities[0]))
        trail: list[tuple[Factor, np.ndarray]] = []
        for index in sorted(filter(terms.__getitem__, range(len(terms))), key=terms.__getitem__):
            numbers = dict(terms[index])
            span = range(terms[index][0][0], terms[index][-1][0] + 1)
            for depth, position in enumerate(span):
                factor = position, numbers.get(position, 0)
                if depth < len(trail) and trail[depth][0] == factor:
                    continue
                del trail[depth:]
                site = self._sites[position]
                self._charge(site)
                inner, _, outer = site.shape
                image = matrices[factor[1]] @ site if factor[1] else site
                if depth:
                    image = image.reshape(-1, outer) @ trail[-1][1].T
                trail.append((factor, site.reshape(inner, -1).conj() @ image.reshape(inner, -1).T))
            values[index] = trail[len(span) - 1][1].ravel() @ self._densities[span.stop].ravel()
        return values

    def _charge(self, site: np.ndarray) -> None:
        self._spend(SITE_SECONDS + state.BLAS_SECONDS * site.size * (site.shape[0] + site.shape[2]))

    def _error(self, factors: int) -> ErrorBound:
        """For an observable of norm 1. A change η of the state moves its value by 2η + η²."""
        tally = self._mps.tally
        if not tally[state.SKEW] + tally[state.ROUNDING] < LARGEST_SKEW:
            return ErrorBound(round_off=math.inf)
        moved = ErrorBound(truncation=tally[state.CUT], round_off=tally[state.ROUNDING]) * MARGIN
        bonds = sum((max(site.shape) + 2) ** 2 for site in self._sites)
        rounding = 32 * UNIT_ROUNDOFF * (bonds + factors + 1) + float(self._mps.skews.sum())
        return moved * (2 + moved.total) + ErrorBound(round_off=MARGIN * rounding)
