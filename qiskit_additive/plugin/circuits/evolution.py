"""`PauliEvolutionGate` as Pauli rotations.

As for `Statevector`, the gate is the exact exp(−itH) and not its `synthesis`.
"""

import math

import numpy as np
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.plugin.circuits.builder import MAX_OPERATIONS, check_size
from qiskit_additive.plugin.circuits.gates import Template, rotations_about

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
    if isinstance(gate, PauliEvolutionGate):
        return Template(rotations_about(2 * hamiltonian_of(gate)))
    matrix, drift = gate.params[0], 0.0
    terms = SparsePauliOp.from_operator(matrix, atol=0.0, rtol=0.0)
    if total := float(np.abs(terms.coeffs.real).sum()):
        skew = float(np.abs(matrix - matrix.conj().T).sum()) / total
        drift = skew + matrix.size * len(matrix) * UNIT_ROUNDOFF
    return Template(rotations_about(2 * SparseObservable(terms)), drift)


def trotter_step(gate: PauliEvolutionGate, span: float, tolerance: float) -> tuple[Template, int]:
    """A second-order step whose parameter is the whole time t, and the number r of such steps.

    Together they differ from exp(−itH) by at most t³Λ/r² in norm, where `span` bounds t∛Λ. Their
    drift is twice that, and at most `tolerance`.
    """
    worst, hamiltonian = 2 * span * span * span, hamiltonian_of(gate)
    needed = math.sqrt(worst / tolerance) + 1 if tolerance else math.inf
    if not 2 * needed * len(hamiltonian) <= MAX_OPERATIONS / 8:
        raise UnsupportedError(
            "A PauliEvolutionGate has terms that do not commute, and no product formula of a "
            "workable length is proven to meet this precision. Ask for a looser precision, or "
            "run circuit.decompose() to simulate the gate's own product formula."
        )
    steps = int(needed)
    forth = [turn._replace(value=turn.value / steps) for turn in rotations_about(hamiltonian)]
    return Template(forth + forth[::-1], worst / steps**3), steps


def commutator_rate(gate: PauliEvolutionGate) -> float:
    """∛Λ, for a bound Λ on the nested commutators of the terms. It is 0 only if they commute.

    Those are Σⱼ ‖[Rⱼ, [Rⱼ, Hⱼ]]‖/12 + ‖[Hⱼ, [Hⱼ, Rⱼ]]‖/24, with Rⱼ the terms after j.
    [Pₗ, [Pₖ, Pⱼ]] has norm 0, or 4 if Pₖ anticommutes with Pⱼ, and Pₗ with one of them.
    """
    from scipy import sparse

    terms = hamiltonian_of(gate)
    arrays = terms.bit_terms, terms.indices, terms.boundaries
    letters, qubits, starts = (np.asarray(array).astype(np.int64) for array in arrays)
    x, z = (
        sparse.csr_array((bits, qubits, starts), (len(terms), gate.num_qubits), copy=True)
        for bits in (letters >> 1, letters & 1)
    )
    x.eliminate_zeros()
    z.eliminate_zeros()
    # Λ is cubic in the weights, so it is found for H/scale, lest it underflow.
    weights = np.abs(np.asarray(terms.coeffs))
    scale = float(weights.max(initial=0.0)) or 1.0
    moduli = np.maximum(weights / scale, 1e-100) * (weights != 0)
    clashing, later = np.zeros((2, len(moduli)))
    for start in range(0, len(moduli), BLOCK):
        block = slice(start, start + BLOCK)
        clashes = x[block] @ z.T + z[block] @ x.T
        clashes.data &= 1
        clashing[block] = clashes @ moduli
        later[block] = sparse.triu(clashes, start + 1) @ moduli
    # Summed over the pairs j < k, cⱼcₖ(aⱼ + aₖ) is Σⱼ cⱼaⱼ², with a = `clashing`.
    nested = float(moduli @ clashing**2 / 3 + moduli**2 @ later / 6)
    return scale * math.cbrt(nested * (1 + 1e-6))
