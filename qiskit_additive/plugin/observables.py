"""Qiskit's observables, and products of matrices, as `QubitObservable`s."""

import functools
import math
import operator
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from qiskit.primitives.containers.object_array import object_array
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from qiskit_additive.model.circuit import PAULI_MATRICES, PauliStrings, Product, QubitObservable

# Qiskit's own tolerance for imaginary parts.
HERMITIAN_TOLERANCE = 1e-8
# Second moments hold its square, which has to stay far from overflow.
LARGEST_NORM = 1e100


def whole_observables(observables: Any, qubits: int) -> np.ndarray:
    """An array of `SparseObservable`s with every term. Qiskit drops those below 1e-8."""
    if isinstance(observables, ObservablesArray):  # Qiskit 2.0 gives only mappings of labels.
        observables = getattr(observables, "sparse_observables_array", observables.tolist)()
    entries = object_array(observables, copy=True, list_types=(PauliList,))
    for index, entry in np.ndenumerate(entries):
        entries[index] = observable = _checked(entry)
        if observable.num_qubits != qubits:
            raise ValueError(
                f"The observables have {observable.num_qubits} qubits, and the circuit has "
                f"{qubits}. After transpiling, call apply_layout on the observables."
            )
    return np.asarray(entries)


def _checked(observable: Any) -> SparseObservable:
    try:
        observable = _as_sparse(observable)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Invalid observable: {error}.") from None
    weights = np.asarray(observable.coeffs)
    if not np.isfinite(weights).all():
        raise ValueError("An observable has coefficients that are NaN or infinite.")
    if _skew_norm(observable) > HERMITIAN_TOLERANCE * np.abs(weights).sum():
        raise ValueError(
            "Non-Hermitian input observable: its coefficients have imaginary parts. "
            "For a product of arbitrary matrices use qiskit_additive.expectation."
        )
    return observable


def _as_sparse(observable: Any) -> SparseObservable:
    if isinstance(observable, Mapping):
        terms = (SparseObservable(basis) * weight for basis, weight in observable.items())
        if not observable:
            raise ValueError("the mapping is empty")
        return functools.reduce(operator.iadd, terms)
    if isinstance(observable, SparsePauliOp) and observable.coeffs.dtype == object:
        if observable.parameters:
            raise TypeError("it has unbound parameters, so call assign_parameters on it")
        observable = SparsePauliOp(observable.paulis, observable.coeffs.astype(complex))
    if not isinstance(observable, SparseObservable | SparsePauliOp | Pauli | str):
        raise TypeError(
            "give a SparseObservable, a SparsePauliOp, a Pauli, a label or a mapping of labels, "
            f"not {type(observable).__name__}"
        )
    return SparseObservable(observable)


def from_sparse(observable: SparseObservable) -> QubitObservable:
    """Terms with a projector become products, and the others are ordered by their first qubit.

    An imaginary part goes into the slack.
    """
    codes = np.asarray(observable.bit_terms).astype(np.int64)
    qubits = np.asarray(observable.indices).astype(np.int64)
    starts = np.asarray(observable.boundaries).astype(np.int64)
    weights = np.asarray(observable.coeffs).real.copy()
    # A bit term is a letter, plus 8 for the projector on its +1 eigenstate or 4 for the other.
    paulis, products = PauliStrings(starts, qubits, codes & 3), []
    order = np.argsort(np.append(qubits, 0)[starts[:-1]], kind="stable")
    if (codes > 3).any():
        factors = np.zeros((len(codes), 4))
        factors[:, 0] = np.where(codes > 3, 0.5, 0.0)
        factors[np.arange(len(codes)), codes & 3] = np.array([1.0, -0.5, 0.5])[codes >> 2]
        has_projector = np.diff(np.append(0, np.cumsum(codes > 3))[starts]) > 0
        for term in np.flatnonzero(has_projector):
            span = slice(starts[term], starts[term + 1])
            products.append(Product(weights[term], qubits[span], factors[span]))
        order = order[~has_projector[order]]
    slack = ErrorBound(round_off=_skew_norm(observable))
    return _in_range(QubitObservable(paulis.take(order), weights[order], tuple(products), slack))


def from_matrices(qubits: list[int], matrices: list[np.ndarray]) -> QubitObservable:
    """The tensor product of 2×2 matrices. Each gets norm 1, against underflow on the way."""
    stack = np.reshape(matrices, (-1, 2, 2))
    norms = np.linalg.norm(stack, 2, axis=(1, 2))
    stack = stack / np.where(norms, norms, 1.0)[:, None, None]
    weights = np.einsum("aij,qji->qa", PAULI_MATRICES, stack) / 2
    # A matrix that is Hermitian but for rounding, such as an outer product, counts as Hermitian.
    if (np.abs(weights.imag) <= 2 * UNIT_ROUNDOFF).all():
        weights = weights.real
    scale = float(min(math.prod(map(Fraction, norms.tolist())), 2 * LARGEST_NORM))
    product = Product(scale, np.array(qubits, np.int64), weights)
    slack = ErrorBound(round_off=32 * UNIT_ROUNDOFF * len(qubits) * scale)
    return _in_range(QubitObservable.of_product(product, slack))


def _in_range(observable: QubitObservable) -> QubitObservable:
    if not observable.norm <= LARGEST_NORM:
        raise ValueError(
            f"The observable's norm may exceed the limit of {LARGEST_NORM:g}. Scale it down."
        )
    return observable


def _skew_norm(observable: SparseObservable) -> float:
    """A bound on the norm of the anti-Hermitian part."""
    if not np.asarray(observable.coeffs).imag.any():
        return 0.0
    return float(np.abs(np.asarray(observable.simplify(0.0).coeffs).imag).sum())
