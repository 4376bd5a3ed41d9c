"""Circuits from Qiskit's library, each with an observable: of 20 to 200 qubits, and of 3 to 10."""

import itertools

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import library
from qiskit.synthesis import (
    adder_qft_d00,
    adder_ripple_c04,
    adder_ripple_v95,
    multiplier_cumulative_h18,
    multiplier_qft_r17,
    synth_integer_comparator_2s,
    synth_qft_full,
)

from benchmarks.qubit_workloads import pauli_sum

# Gates that Aer's matrix-product and statevector methods both run as they are.
BASIS = [
    *("x", "y", "z", "h", "s", "sdg", "sx", "t", "tdg", "p", "rx", "ry", "rz", "u"),
    *("cx", "cz", "cp", "swap", "rxx", "ryy", "rzz", "ccx", "cswap"),
]


def magnetisation(qubits):
    return pauli_sum((("Z", [q], 1 / qubits) for q in range(qubits)), qubits)


def bonds(edges, qubits, labels=("ZZ",)):
    terms = [(label, edge) for edge in edges for label in labels]
    return pauli_sum(((label, edge, 1 / len(terms)) for label, edge in terms), qubits)


def chain(qubits):
    return list(itertools.pairwise(range(qubits)))


def grid(rows, columns):
    edges = [(q, q + 1) for q in range(rows * columns) if (q + 1) % columns]
    return edges + [(q, q + columns) for q in range((rows - 1) * columns)]


def bound(circuit, largest=np.pi):
    angles = np.random.default_rng(1).uniform(-largest, largest, circuit.num_parameters)
    return circuit.assign_parameters(angles)


def on_input(body, bits=0, tilted=()):
    """`body` after random bits on its first qubits, and random Y rotations on some."""
    rng = np.random.default_rng(1)
    circuit = QuantumCircuit(body.num_qubits)
    for q in np.flatnonzero(rng.integers(2, size=bits)).tolist():
        circuit.x(q)
    for q in tilted:
        circuit.ry(rng.uniform(0.3, 2.8), q)
    return circuit.compose(body), magnetisation(body.num_qubits)


def ansatz(circuit, largest=np.pi):
    qubits = circuit.num_qubits
    return bound(circuit, largest), bonds(chain(qubits), qubits, ("ZZ", "XX"))


def qaoa(edges, reps):
    cost = bonds(edges, 1 + max(map(max, edges)))
    return bound(library.qaoa_ansatz(cost * len(edges), reps), 0.6), cost


def cubic_graph(qubits):
    """A ring and a random matching."""
    pairs = np.random.default_rng(1).permutation(qubits).reshape(-1, 2).tolist()
    return sorted({tuple(sorted(edge)) for edge in [*chain(qubits), (0, qubits - 1), *pairs]})


def trotter(edges, labels, steps, time):
    """From the Néel state, in a transverse field."""
    qubits = 1 + max(map(max, edges))
    terms = [(label, edge, 1) for edge in edges[::2] + edges[1::2] for label in labels]
    energy = pauli_sum(terms + [("X", [q], 0.7) for q in range(qubits)], qubits)
    circuit = QuantumCircuit(qubits)
    circuit.x(range(0, qubits, 2))
    for _ in range(steps):
        circuit.append(library.PauliEvolutionGate(energy, time / steps), circuit.qubits)
    return circuit, pauli_sum([("Z", [qubits // 2], 1)], qubits)


def swap_test(size, reps):
    """A product state against a nearby one with `reps` layers of entanglement along a chain."""
    circuit = QuantumCircuit(2 * size + 1)
    first, second = range(1, size + 1), range(size + 1, 2 * size + 1)
    circuit.compose(bound(library.real_amplitudes(size, reps=0), 0.3), first, inplace=True)
    layers = library.real_amplitudes(size, "linear", reps=reps)
    circuit.compose(bound(layers, 0.3), second, inplace=True)
    circuit.h(0)
    for pair in zip(first, second, strict=True):
        circuit.cswap(0, *pair)
    circuit.h(0)
    return circuit, pauli_sum([("Z", [0], 1)], circuit.num_qubits)


def grover(size, rounds):
    """A search for all ones, with clean ancillas for the Toffoli ladders."""
    oracle = QuantumCircuit(2 * size - 3)
    oracle.h(size - 1)
    oracle.mcx(list(range(size - 1)), size - 1)
    oracle.h(size - 1)
    circuit = QuantumCircuit(oracle.num_qubits)
    circuit.h(range(size))
    for _ in range(rounds):
        step = library.grover_operator(oracle, reflection_qubits=list(range(size)))
        circuit.compose(step, inplace=True)
    return circuit, pauli_sum([("X", [0], 1)], circuit.num_qubits)


def phase_estimation(bits):
    circuit = QuantumCircuit(bits + 1)
    circuit.x(bits)
    circuit.h(range(bits))
    for q in range(bits):
        circuit.cp(2 * np.pi * (0.3 * 2**q % 1), q, bits)
    circuit.append(library.QFTGate(bits).inverse(), range(bits))
    return circuit, magnetisation(bits + 1)


def fourier(qubits, prepare, **options):
    circuit = prepare.compose(synth_qft_full(qubits, **options))
    return circuit, pauli_sum((("X", [q], 1 / qubits) for q in range(qubits)), qubits)


def ghz(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.ry(1.0, 0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    return circuit


def graph_state(qubits):
    adjacency = np.zeros((qubits, qubits), int)
    for a, b in cubic_graph(qubits):
        adjacency[a, b] = adjacency[b, a] = 1
    circuit = QuantumCircuit(qubits)
    circuit.append(library.GraphStateGate(adjacency), circuit.qubits)
    around = np.flatnonzero(adjacency[0]).tolist()
    return circuit, pauli_sum([("X" + "Z" * len(around), [0, *around], 1)], qubits)


def bits(qubits):
    return on_input(QuantumCircuit(qubits), qubits)[0]


CIRCUITS = {
    "Ripple adder, bits": lambda: on_input(adder_ripple_c04(99, "half"), 198),
    "Ripple adder, superposed": lambda: on_input(adder_ripple_c04(24, "half"), 0, range(48)),
    "Carry adder, superposed": lambda: on_input(adder_ripple_v95(16, "half"), 0, range(32)),
    "Fourier adder, bits": lambda: on_input(adder_qft_d00(24, "half"), 48),
    "Multiplier, bits": lambda: on_input(multiplier_cumulative_h18(18), 36),
    "Multiplier, 3 superposed": lambda: on_input(multiplier_cumulative_h18(6), 12, range(3)),
    "Fourier multiplier, bits": lambda: on_input(multiplier_qft_r17(6), 12),
    "Comparator, superposed": lambda: on_input(
        synth_integer_comparator_2s(30, 123_456_789), 0, range(30)
    ),
    "QFT, bits": lambda: fourier(100, bits(100)),
    "QFT, GHZ": lambda: fourier(32, ghz(32)),
    "QFT, product": lambda: fourier(24, on_input(QuantumCircuit(24), 0, range(24))[0]),
    "Approximate QFT, GHZ": lambda: fourier(60, ghz(60), approximation_degree=54),
    "Phase estimation": lambda: phase_estimation(30),
    "QAOA, ring, p = 3": lambda: qaoa([*chain(100), (0, 99)], 3),
    "QAOA, chain, p = 6": lambda: qaoa(chain(40), 6),
    "QAOA, cubic graph, p = 1": lambda: qaoa(cubic_graph(60), 1),
    "QAOA, cubic graph, p = 3": lambda: qaoa(cubic_graph(20), 3),
    "Z feature map": lambda: ansatz(library.z_feature_map(200)),
    "ZZ feature map, linear": lambda: ansatz(library.zz_feature_map(100, 3, "linear")),
    "ZZ feature map, full": lambda: ansatz(library.zz_feature_map(20, 2)),
    "Pauli feature map": lambda: ansatz(
        library.pauli_feature_map(40, 2, "linear", paulis=["Y", "XZ", "ZZZ"])
    ),
    "Swap test, 2 layers": lambda: swap_test(16, 2),
    "Swap test, 3 layers": lambda: swap_test(50, 3),
    "Ising chain, 10 steps": lambda: trotter(chain(100), ["ZZ"], 10, 1.5),
    "Ising chain, 30 steps": lambda: trotter(chain(40), ["ZZ"], 30, 2.0),
    "Heisenberg chain, 8 steps": lambda: trotter(chain(50), ["XX", "YY", "ZZ"], 8, 0.8),
    "Ising ladder, 4 steps": lambda: trotter(grid(12, 2), ["ZZ"], 4, 0.8),
    "Ising square, 3 steps": lambda: trotter(grid(6, 6), ["ZZ"], 3, 0.6),
    "Grover, 2 rounds": lambda: grover(12, 2),
    "Grover, 8 rounds": lambda: grover(30, 8),
    "Efficient SU(2), 5 layers": lambda: ansatz(library.efficient_su2(60, reps=5)),
    "Efficient SU(2), circular": lambda: ansatz(library.efficient_su2(40, None, "circular", 2)),
    "Real amplitudes, 4 layers": lambda: ansatz(library.real_amplitudes(200, "linear", 4)),
    "Excitation preserving": lambda: ansatz(
        bits(30).compose(library.excitation_preserving(30, entanglement="linear", reps=3))
    ),
    "Quantum volume, depth 3": lambda: ansatz(library.quantum_volume(24, 3, seed=1)),
    "Graph state": lambda: graph_state(200),
}

# The same families, each for a number of qubits from 3 to 10.
SMALL_CIRCUITS = {
    "Ripple adder": lambda n: on_input(adder_ripple_c04(max(n // 2 - 1, 1), "half"), 0, range(2)),
    "Fourier adder": lambda n: on_input(adder_qft_d00((n - 1) // 2, "half"), n - 2),
    "QFT, GHZ": lambda n: fourier(n, ghz(n)),
    "Phase estimation": lambda n: phase_estimation(n - 1),
    "QAOA, ring, p = 3": lambda n: qaoa([*chain(n), (0, n - 1)], 3),
    "ZZ feature map, full": lambda n: ansatz(library.zz_feature_map(n, 2)),
    "Swap test, 2 layers": lambda n: swap_test((n - 1) // 2, 2),
    "Ising chain, 10 steps": lambda n: trotter(chain(n), ["ZZ"], 10, 1.5),
    "Heisenberg chain, 8 steps": lambda n: trotter(chain(n), ["XX", "YY", "ZZ"], 8, 0.8),
    "Grover, 2 rounds": lambda n: grover((n + 3) // 2, 2),
    "Efficient SU(2), 5 layers": lambda n: ansatz(library.efficient_su2(n, reps=5)),
    "Quantum volume, depth 3": lambda n: ansatz(library.quantum_volume(n, 3, seed=1)),
    "Graph state": lambda n: graph_state(n + n % 2),
}


def pub(name, qubits=None):
    """The circuit in gates that both sides read, and its observable. With `qubits`, a small one."""
    circuit, observable = CIRCUITS[name]() if qubits is None else SMALL_CIRCUITS[name](qubits)
    return transpile(circuit, basis_gates=BASIS, optimization_level=0), observable
