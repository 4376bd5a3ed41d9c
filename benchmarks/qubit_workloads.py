"""The circuits that the qubit speed goals are stated on."""

import itertools
import random

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp


def pauli_sum(terms, qubits):
    return SparsePauliOp.from_sparse_list(list(terms), qubits)


def eagle_edges():
    """IBM's 127-qubit heavy-hexagon lattice: seven rows, and four bridges between each two."""
    rows = [range(14), *[range(15)] * 5, range(1, 15)]
    number = itertools.count()
    edges, bridges = [], {}
    for index, columns in enumerate(rows):
        row = {column: next(number) for column in columns}
        edges += itertools.pairwise(row.values())
        edges += [(bridge, row[column]) for column, bridge in bridges.items()]
        if index + 1 < len(rows):
            bridges = {column: next(number) for column in range(2 * (index % 2), 15, 4)}
            edges += [(row[column], bridge) for column, bridge in bridges.items()]
    return sorted(edges)


def scrambler(qubits, depth, rng):
    """Layers of random one-qubit Cliffords and a brickwork of CX, as (name, qubits)."""
    gates = []
    for layer in range(depth):
        gates.extend((str(rng.choice(["h", "s", "x"])), [q]) for q in range(qubits))
        gates.extend(("cx", [q, q + 1]) for q in range(layer % 2, qubits - 1, 2))
    return gates


def echo(t_count, qubits=100, depth=100, seed=1):
    """A scrambler with T gates among its own, followed by the inverse of the scrambler alone."""
    rng = np.random.default_rng(seed)
    gates = scrambler(qubits, depth, rng)
    marked = set(rng.choice(len(gates), t_count, replace=False).tolist())
    forth, clifford = QuantumCircuit(qubits), QuantumCircuit(qubits)
    for position, (name, where) in enumerate(gates):
        for circuit in (forth, clifford):
            getattr(circuit, name)(*where)
        if position in marked:
            forth.t(where[-1])
    return forth.compose(clifford.inverse()), pauli_sum([("Z", [qubits // 2], 1)], qubits)


def loschmidt_echo(qasm):
    """U and O from the Quantum Advantage Tracker's file, read as OpenQASM 2 to need no package."""
    _, gates = qasm.split("qubit[156] q;")
    circuit = QuantumCircuit.from_qasm_str(f'OPENQASM 2.0;include "qelib1.inc";qreg q[156];{gates}')
    return circuit, pauli_sum([("ZZZ", [52, 59, 72], 1)], 156)


def ising_steps(edges, steps, field, coupling):
    circuit = QuantumCircuit(1 + max(map(max, edges)))
    for _ in range(steps):
        circuit.rx(field, circuit.qubits)
        for edge in edges:
            circuit.rzz(coupling, *edge)
    return circuit


def kicked_ising(theta, steps=20):
    """The experiment of Kim et al., Nature 618, 500 (2023), with Z on qubit 62."""
    return ising_steps(eagle_edges(), steps, theta, -np.pi / 2), pauli_sum([("Z", [62], 1)], 127)


def ising_2d(side=6, steps=10, field=0.2, coupling=0.1):
    """A square lattice, by default at small angles, with Z in the middle."""
    grid = np.arange(side * side).reshape(side, side)
    edges = [edge for row in grid.tolist() for edge in itertools.pairwise(row)]
    edges += zip(grid[:-1].ravel().tolist(), grid[1:].ravel().tolist(), strict=True)
    middle = int(grid[side // 2, side // 2])
    return ising_steps(edges, steps, field, coupling), pauli_sum([("Z", [middle], 1)], grid.size)


def square_ising(steps):
    """100 qubits, at angles too large for dropping terms."""
    return ising_2d(10, steps, 0.6, 0.7)


def qaoa(layers, nodes=100, seed=1, angles=None):
    """MaxCut on a random cubic graph, with ZZ on one edge. `angles` has two for each layer."""
    rng, edges = random.Random(seed), []
    while len(edges) < 3 * nodes // 2:  # Pair the ends until no edge is a loop or a double.
        rng.shuffle(ends := sorted(list(range(nodes)) * 3))
        pairs = zip(ends[::2], ends[1::2], strict=True)
        edges = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
    circuit = QuantumCircuit(nodes)
    circuit.h(circuit.qubits)
    for layer in range(layers):
        cost, mixer = angles[layer] if angles else (0.5 + 0.1 * layer, 1 - 0.1 * layer)
        for edge in edges:
            circuit.rzz(cost, *edge)
        circuit.rx(mixer, circuit.qubits)
    return circuit, pauli_sum([("ZZ", edges[0], 1)], nodes)


def su2_sweep(sets=100, qubits=50, seed=1):
    """The energy of a transverse-field Ising chain, at random angles of a two-layer ansatz."""
    ansatz = efficient_su2(qubits, reps=2, entanglement="linear")
    bonds = [("ZZ", pair, 1) for pair in itertools.pairwise(range(qubits))]
    energy = pauli_sum(bonds + [("X", [q], 1) for q in range(qubits)], qubits)
    angles = np.random.default_rng(seed).uniform(-np.pi, np.pi, (sets, ansatz.num_parameters))
    return ansatz, energy, angles


def tilted_network(qubits):
    """A circuit with tilted inputs and T gates, and its probability of all zeros.

    CX and T only move and rephase the basis states, and keep all zeros where it is.
    """
    rng = np.random.default_rng(qubits)
    tilts = rng.uniform(0.5, 1.5, qubits) * np.sqrt(2.5 / qubits)
    circuit = QuantumCircuit(qubits)
    for q, tilt in enumerate(tilts):
        circuit.ry(tilt, q)
    for index in range(6 * qubits):
        circuit.cx(*rng.choice(qubits, 2, replace=False).tolist())
        if index % (2 * qubits) == qubits:
            circuit.t(0)
    return circuit, float(np.prod(np.cos(tilts / 2) ** 2))
