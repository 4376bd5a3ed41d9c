"""`PauliEvolutionGate` as Pauli rotations.

As for `Statevector`, the gate is the exact exp(−itH) and not its `synthesis`.
"""

import math

import numpy as np
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import PauliStrings
from qiskit_additive.plugin.circuits.builder import MAX_OPERATIONS, check_size
from qiskit_additive.plugin.circuits.gates import Template

# Terms are compared with all others this many at a time, which bounds the memory.
BLOCK = 512


def hamiltonian_of(gate: PauliEvolutionGate) -> SparseObservable:
    """Its terms as Pauli strings, with none added up."""
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    hamiltonian = SparseObservable.zero(gate.num_qubits)
    for part in parts:
        hamiltonian += SparseObservable(part)
    weights = np.asarray(hamiltonian.coeffs)
    if not np.isfinite(weights).all() or weights.imag.any():
        raise ValueError("A PauliEvolutionGate has coefficients that are NaN, infinite or complex.")
    projectors = np.append(0, np.cumsum(np.asarray(hamiltonian.bit_terms) > 3))
    counts = np.diff(projectors[np.asarray(hamiltonian.boundaries)])
    check_size(int(np.exp2(np.minimum(counts, 60)).sum()))
    return hamiltonian.as_paulis()


def first_order(gate: PauliEvolutionGate | HamiltonianGate) -> Template:
    """To first order in s, exp(−isH) is one rotation for each term, in any order.

    The weights of a matrix are rounded, which moves the derivative as a drift would.
    """
    drift = 0.0
    if isinstance(gate, HamiltonianGate):
        matrix = gate.params[0]
        terms = SparsePauliOp.from_operator(matrix, atol=0.0, rtol=0.0)
        gate = PauliEvolutionGate(SparsePauliOp(terms.paulis, terms.coeffs.real))
        if total := float(np.abs(terms.coeffs.real).sum()):
            skew = float(np.abs(matrix - matrix.conj().T).sum()) / total
            drift = skew + matrix.size * len(matrix) * UNIT_ROUNDOFF
    evolution = Evolution(gate)
    return Template.of(evolution.paulis, 2 * evolution.weights, 0, drift=drift)


class Evolution:
    """H = Σ `weights[j]` `paulis[j]`."""

    def __init__(self, gate: PauliEvolutionGate) -> None:
        hamiltonian = hamiltonian_of(gate)
        arrays = hamiltonian.boundaries, hamiltonian.indices, hamiltonian.bit_terms
        self.paulis = PauliStrings(*(np.asarray(array).astype(np.int64) for array in arrays))
        self.weights = np.asarray(hamiltonian.coeffs).real.copy()
        # Λ is cubic in the weights, so it is found for H/scale, lest it underflow.
        self._scale = float(np.abs(self.weights).max(initial=0.0)) or 1.0
        self.commutes, self._nested = self._nested_commutators(gate.num_qubits)

    def template(self, longest_time: float, tolerance: float) -> Template:
        """Rotations whose parameter is the time, with a drift of at most `tolerance`.

        Terms that do not commute take r second-order Trotter steps. Those differ from exp(−itH)
        by at most t³Λ/r² in norm, with Λ from `_nested_commutators`, and the drift is twice that.
        """
        if self.commutes:
            return Template.of(self.paulis, 2 * self.weights, 0)
        span = longest_time * self._scale
        worst = 2 * span * span * span * self._nested
        steps = math.sqrt(worst / tolerance) + 1 if tolerance else math.inf
        if not 2 * steps * len(self.weights) <= MAX_OPERATIONS / 8:
            raise UnsupportedError(
                "A PauliEvolutionGate has terms that do not commute, and no product formula of a "
                "workable length is proven to meet this precision. Ask for a looser precision, or "
                "run circuit.decompose() to simulate the gate's own product formula."
            )
        forth = np.arange(len(self.weights))
        order = np.tile(np.append(forth, forth[::-1]), int(steps))
        angles = self.weights[order] / int(steps)
        return Template.of(self.paulis.take(order), angles, 0, drift=worst / int(steps) ** 2)

    def _nested_commutators(self, qubits: int) -> tuple[bool, float]:
        """Whether the terms commute, and a bound Λ on their nested commutators.

        Those are Σⱼ ‖[Rⱼ, [Rⱼ, Hⱼ]]‖/12 + ‖[Hⱼ, [Hⱼ, Rⱼ]]‖/24, with Rⱼ the terms after j.
        [Pₗ, [Pₖ, Pⱼ]] has norm 0, or 4 if Pₖ anticommutes with Pⱼ, and Pₗ with one of them.
        """
        from scipy import sparse

        shape = len(self.weights), qubits
        x, z = (
            sparse.csr_array((bits, self.paulis.qubits, self.paulis.starts), shape, copy=True)
            for bits in (self.paulis.letters >> 1, self.paulis.letters & 1)
        )
        x.eliminate_zeros()
        z.eliminate_zeros()
        moduli = np.maximum(np.abs(self.weights) / self._scale, 1e-100) * (self.weights != 0)
        clashing, later = np.zeros((2, len(moduli)))
        for start in range(0, len(moduli), BLOCK):
            block = slice(start, start + BLOCK)
            clashes = x[block] @ z.T + z[block] @ x.T
            clashes.data &= 1
            clashing[block] = clashes @ moduli
            later[block] = sparse.triu(clashes, start + 1) @ moduli
        # Summed over the pairs j < k, cⱼcₖ(aⱼ + aₖ) is Σⱼ cⱼaⱼ², with a = `clashing`.
        nested = float(moduli @ clashing**2 / 3 + moduli**2 @ later / 6)
        return not nested, nested * (1 + 1e-6)
