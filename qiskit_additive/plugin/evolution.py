"""`PauliEvolutionGate` as Pauli rotations.

As for `Statevector`, the gate is the exact exp(−itH) and not its `synthesis`.
"""

import math

import numpy as np
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparseObservable
from scipy import sparse

from additive_core.errors import UnsupportedError
from qiskit_additive.model import PauliStrings
from qiskit_additive.plugin.builder import MAX_OPERATIONS, check_size
from qiskit_additive.plugin.gates import Template

BLOCK = 512


class Evolution:
    """H = Σ `weights[j]` `paulis[j]`."""

    def __init__(self, gate: PauliEvolutionGate) -> None:
        parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
        hamiltonian = SparseObservable.zero(gate.num_qubits)
        for part in parts:
            hamiltonian += SparseObservable(part)
        projectors = np.append(0, np.cumsum(np.asarray(hamiltonian.bit_terms) > 3))
        counts = np.diff(projectors[np.asarray(hamiltonian.boundaries)])
        check_size(int(np.exp2(np.minimum(counts, 60)).sum()))
        hamiltonian = hamiltonian.as_paulis()
        arrays = hamiltonian.boundaries, hamiltonian.indices, hamiltonian.bit_terms
        self.paulis = PauliStrings(*(np.asarray(array).astype(np.int64) for array in arrays))
        self.weights = np.asarray(hamiltonian.coeffs).real.copy()
        if not np.isfinite(self.weights).all():
            raise ValueError("A PauliEvolutionGate has coefficients that are NaN or infinite.")
        self._nested = self._nested_commutators(gate.num_qubits)

    @property
    def commutes(self) -> bool:
        return not self._nested

    def template(self, longest_time: float, tolerance: float) -> Template:
        """Rotations whose parameter is the time, with a drift of at most `tolerance`.

        Terms that do not commute take r second-order Trotter steps. Those differ from exp(−itH)
        by at most t³Λ/r² in norm, with Λ from `_nested_commutators`, and the drift is twice that.
        """
        if self.commutes:
            return Template.of(self.paulis, 2 * self.weights, 0)
        worst = 2 * longest_time * longest_time * longest_time * self._nested
        steps = math.sqrt(worst / tolerance) + 1 if tolerance else math.inf
        if 2 * steps * len(self.weights) > MAX_OPERATIONS / 8:
            raise UnsupportedError(
                "A PauliEvolutionGate has terms that do not commute, and no product formula of a "
                "workable length is proven to meet this precision. Ask for a looser precision, or "
                "run circuit.decompose() to simulate the gate's own product formula."
            )
        forth = np.arange(len(self.weights))
        order = np.tile(np.append(forth, forth[::-1]), int(steps))
        angles = self.weights[order] / int(steps)
        return Template.of(self.paulis.take(order), angles, 0, drift=worst / int(steps) ** 2)

    def _nested_commutators(self, qubits: int) -> float:
        """A bound Λ on Σⱼ ‖[Rⱼ, [Rⱼ, Hⱼ]]‖/12 + ‖[Hⱼ, [Hⱼ, Rⱼ]]‖/24, with Rⱼ the terms after j.

        [Pₗ, [Pₖ, Pⱼ]] has norm 0, or 4 if Pₖ anticommutes with Pⱼ, and Pₗ with one of them.
        """
        shape = len(self.weights), qubits
        x, z = (
            sparse.csr_array((bits, self.paulis.qubits, self.paulis.starts), shape, copy=True)
            for bits in (self.paulis.letters >> 1, self.paulis.letters & 1)
        )
        x.eliminate_zeros()
        z.eliminate_zeros()
        moduli = np.abs(self.weights)
        clashing, later = np.zeros((2, len(moduli)))
        for start in range(0, len(moduli), BLOCK):
            block = slice(start, start + BLOCK)
            clashes = x[block] @ z.T + z[block] @ x.T
            clashes.data &= 1
            clashing[block] = clashes @ moduli
            later[block] = sparse.triu(clashes, start + 1) @ moduli
        # Summed over the pairs j < k, cⱼcₖ(aⱼ + aₖ) is Σⱼ cⱼaⱼ², with a = `clashing`.
        return float(moduli @ clashing**2 / 3 + moduli**2 @ later / 6)
