"""Five kicked-Ising steps on IBM's 127-qubit lattice, beside published exact values.

Usage: python docs/examples/kicked_ising.py [picture.png]
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_additive import AdditiveEstimator

QUBITS = 127
STEPS = 5
# θ in units of π/32, the mean of Z, and the weight-10 string. From Begušić, Gray and Chan,
# github.com/tbegusic/arxiv-2308.05077-data.
PUBLISHED = np.array(
    [
        (4, 0.904842707467, -0.007714801813),
        (8, 0.452803869173, -0.012840895482),
        (11, 0.090300879921, 0.178854147935),
        (14, 0.002936358675, 0.749025699431),
    ]
)


def heavy_hexagons() -> list[tuple[int, int]]:
    """Rows of 15 qubits, 19 numbers apart, with four bridges between. Two corners are missing."""

    def site(row: int, column: int) -> int:
        return column if row == 0 else 19 * row + column - 1 - (row == 6)

    edges = [
        (site(row, column), site(row, column + 1))
        for row in range(7)
        for column in range(row == 6, 14 - (row == 0))
    ]
    for row in range(6):
        for index in range(4):
            bridge, column = 19 * row + 14 + index, 4 * index + 2 * (row % 2)
            edges += [(site(row, column), bridge), (bridge, site(row + 1, column))]
    return edges


def main() -> None:
    theta = Parameter("θ")
    circuit = QuantumCircuit(QUBITS)
    for _ in range(STEPS):
        circuit.rx(theta, range(QUBITS))
        for a, b in heavy_hexagons():
            circuit.rzz(-np.pi / 2, a, b)
    terms = {
        "Mean of Z": [("Z", [qubit], 1 / QUBITS) for qubit in range(QUBITS)],
        "Weight-10 string": [("XXXYYZZZZZ", [13, 29, 31, 9, 30, 8, 12, 17, 28, 32], 1)],
    }
    observables = [[SparsePauliOp.from_sparse_list(each, QUBITS)] for each in terms.values()]
    angles = np.linspace(0, np.pi / 2, 65)

    start = time.perf_counter()
    result = AdditiveEstimator().run([(circuit, observables, angles)], precision=0).result()[0]
    seconds = time.perf_counter() - start
    marked = 4 * PUBLISHED[:, 0].astype(int)
    miss = np.abs(result.data.evs[:, marked] - PUBLISHED[:, 1:].T).max()
    print(f"{result.data.evs.size} values in {seconds:.1f} s")
    print(f"Largest error bound: {result.metadata['error_bound'].max():.1e}")
    print(f"Largest distance from a published value (12 decimals): {miss:.1e}")

    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, values in zip(terms, result.data.evs, strict=True):
        axes.plot(angles, values, label=name)
    dots = np.repeat(angles[marked], 2), PUBLISHED[:, 1:].ravel()
    axes.plot(*dots, "ko", fillstyle="none", label="Begušić, Gray and Chan")
    axes.set_xticks(np.linspace(0, np.pi / 2, 5), ["0", "π/8", "π/4", "3π/8", "π/2"])
    axes.set(xlabel="Kick angle θ", ylabel="Expectation value")
    axes.set_title(f"Kicked Ising model, {QUBITS} qubits, {STEPS} steps")
    axes.legend(loc="center left", frameon=False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "kicked_ising.png", dpi=130)


if __name__ == "__main__":
    main()
