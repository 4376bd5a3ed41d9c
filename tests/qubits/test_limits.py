"""Every limit is refused by name, in a process whose memory and time are capped."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import SparseObservable

from benchmarks import qubit_workloads as workloads
from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import BudgetExceededError, UnsupportedError, probability, validate
from qiskit_additive.methods.pauli import driver
from qiskit_additive.plugin.circuits import builder
from tests.qubits.oracles import brickwork, run
from tests.remedies import following

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The caps are those of Linux.")

SPARE_BYTES = 2_400_000_000
SECONDS = 120
THETA = Parameter("theta")


def layer(qubits, angle=0.3):
    circuit = QuantumCircuit(qubits)
    circuit.rx(angle, range(qubits))
    return circuit


def holding(operation):
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def on_first(circuit, *values, **options):
    observable = SparseObservable.from_sparse_list([("Z", [0], 1)], circuit.num_qubits)
    return run(circuit, observable, *values, **options)


def many_rotations():
    circuit = layer(19_000)
    circuit.cx(range(18_999), range(1, 19_000))
    for _ in range(12):
        circuit.rz(0.3, circuit.qubits)
    return on_first(circuit)


def many_angles():
    circuit = QuantumCircuit(1)
    for offset in range(1, 100):
        circuit.rx(THETA + offset, 0)
    return on_first(circuit, np.linspace(0, 1, 10**6))


def many_amplitudes():
    circuit = QuantumCircuit(13)
    circuit.initialize(np.full(2**13, 2**-6.5))
    return on_first(circuit)


def wide_evolution(qubits, letter):
    return holding(PauliEvolutionGate(SparseObservable(letter * qubits), 0.3))


def cap_memory(spare_bytes):
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (used + spare_bytes, hard))


def without_memory():
    """The memory runs out before any forecast can tell that the terms are too many."""
    cap_memory(SPARE_BYTES // 30)
    try:
        with mock.patch.object(driver, "SMALLEST_LIMIT", np.inf):
            return run(*workloads.kicked_ising(0.6), threshold=1e-9, max_terms=10**12)
    finally:
        cap_memory(SPARE_BYTES)


LIMITS = {
    "qubits": ("limit is 20,000", lambda: on_first(layer(20_001))),
    "operations": ("limit is 10,000,000", lambda: on_first(wide_evolution(40, "1"))),
    "rotations": ("non-Clifford rotations", many_rotations),
    "values": ("limit is 1,000,000", lambda: run(layer(1, THETA), [["Z"]] * 1001, np.ones(1000))),
    "points": ("Split it", lambda: on_first(layer(1000, THETA), np.linspace(0, 1, 20_000))),
    "angles": ("distinct angles", many_angles),
    "matrix": ("limit is 6", lambda: on_first(holding(UnitaryGate(np.eye(128))))),
    "initialize": ("limit is 12", many_amplitudes),
    "samples": ("max_samples", lambda: probability(tilted_network(60)[0], "0" * 60, epsilon=1e-6)),
    "terms": ("max_terms=18,750,000", lambda: run(*workloads.kicked_ising(0.6), threshold=1e-9)),
    "memory": ("Lower max_terms", without_memory),
    "validate": ("Statevector on at most 22", lambda: validate([(layer(40), "Z" * 40)])),
    "validate matrix": ("limit is 10", lambda: validate([(wide_evolution(20, "X"), "Z" * 20)])),
}


def try_every_limit():
    on_first(brickwork(20, 16, 0.3), threshold=1e-4)  # Starts the threads and loads the kernels.
    cap_memory(SPARE_BYTES)
    messages = {}
    for name, (_, call) in LIMITS.items():
        with following(sys.modules[__name__]):
            try:
                messages[name] = f"answered {call()}"
            except (BudgetExceededError, UnsupportedError) as error:
                messages[name] = str(error)
    print(json.dumps(messages))


@pytest.fixture(scope="module")
def messages():
    environment = os.environ | {"NUMBA_NUM_THREADS": "2", "MALLOC_ARENA_MAX": "2"}
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[2]
    return json.loads(subprocess.check_output(command, cwd=root, env=environment, timeout=SECONDS))


def test_every_limit_is_refused(messages):
    assert {name: text for name, text in messages.items() if LIMITS[name][0] not in text} == {}
    assert messages.keys() == LIMITS.keys()


def test_nested_gates_are_counted_as_they_unfold(monkeypatch):
    monkeypatch.setattr(builder, "MAX_OPERATIONS", 10_000)
    gate = brickwork(4, 10, 0.5).to_gate()
    for _ in range(5):
        gate = gate.repeat(100)
    with pytest.raises(BudgetExceededError, match="limit is 10,000"):
        on_first(holding(gate))


if __name__ == "__main__":
    try_every_limit()
