"""quimb with cotengra and KaHyPar, in a process of its own, so that it can be stopped on time.

It gets the same help as our own method: inverse gates are cancelled, and only the light cone is
left. Its search stops once it has taken as long as the best tree would take to contract.
"""

import contextlib
import importlib.util
import json
import math
import os
import signal
import subprocess
import sys
import time

import numpy as np

MATRICES = {1: np.diag([1, -1]), 2: np.array([[0, 1], [1, 0]]), 3: np.array([[0, -1j], [1j, 0]])}
# Importing it and compiling its kernels take about this long, and are not timed.
STARTUP_SECONDS = 15


def ask_quimb(circuit, observable, limit, is_echo=False):
    """Its time and the value of a string of Zs: infinite and NaN past the limit, or None."""
    if not all(map(importlib.util.find_spec, ["quimb", "cotengra", "kahypar"])):
        return None
    qubits = np.flatnonzero(observable.paulis[0].z).tolist()
    gates = light_cone(rotations_of(circuit)[::-1], qubits)[::-1]
    job = json.dumps([light_cone(gates, qubits) if is_echo else gates, qubits, is_echo])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], start_new_session=True, **pipes) as peer:
        try:
            return json.loads(
                peer.communicate(job, limit + STARTUP_SECONDS)[0] or "[Infinity, NaN]"
            )
        except subprocess.TimeoutExpired:
            return math.inf, math.nan
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(peer.pid, signal.SIGKILL)  # With the workers of its search.


def rotations_of(circuit):
    """With the angles that our own method merges, and without the Cliffords that then cancel."""
    from qiskit_additive.methods.contraction.network import CircuitSteps
    from qiskit_additive.plugin.circuits.lowering import lower

    def clashes(string, letters):
        return sum(letters.get(q, 0) not in (0, letter) for q, letter in string) % 2

    steps, gates, pauli = CircuitSteps(lower(circuit)), [], {}
    for row, (string,), turns in reversed(steps.items):
        angle, letters = steps.circuit.values[row] * (-1) ** clashes(string, pauli), dict(string)
        is_generic = not turns
        for place in reversed(range(len(gates) if turns % 2 else 0)):
            if gates[place][0] == string and gates[place][2]:
                angle += gates.pop(place)[1]
                turns = round(angle / (math.pi / 2)) % 4
                break
            if clashes(gates[place][0], letters):
                break
        if turns == 2:  # Pauli gates move to the end.
            pauli |= {q: pauli.get(q, 0) ^ letter for q, letter in string}
        elif turns or is_generic:
            gates.append((string, angle, turns))
    last = [(((q, letter),), math.pi) for q, letter in pauli.items() if letter]
    return [gate[:2] for gate in gates] + last


def light_cone(gates, qubits):
    """The gates that reach Z on these qubits. A qubit holds one letter, or 0 for several."""
    letters, kept = dict.fromkeys(qubits, 1), []
    for string, angle in gates:
        if any(letters.get(q, letter) != letter for q, letter in string):
            kept.append((string, angle))
            letters |= {q: letter * (letters.get(q, letter) == letter) for q, letter in string}
    return kept


def contract(gates, qubits, is_echo):
    import cotengra
    import quimb.tensor as qtn

    start, tensors = time.perf_counter(), []
    depths = dict.fromkeys([*qubits, *(q for string, _ in gates for q, _ in string)], 0)
    for string, angle in gates:
        pauli = np.ones((1, 1))
        for q, letter in string:
            pauli, depths[q] = np.kron(pauli, MATRICES[letter]), depths[q] + 1
        gate = math.cos(angle / 2) * np.eye(len(pauli)) - 1j * math.sin(angle / 2) * pauli
        for side, matrix in ("ket", gate), ("bra", gate.conj()):
            legs = [f"{side} {q} {depths[q] - step}" for step in (0, 1) for q, _ in string]
            tensors.append(qtn.Tensor(matrix.reshape([2] * len(legs)), legs))
    for q, depth in depths.items():
        end = np.diag([1.0 + 0j, -1 if q in qubits else 1])
        tensors.append(qtn.Tensor(end, [f"ket {q} {depth}", f"bra {q} {depth}"]))
        if is_echo:
            tensors.append(qtn.Tensor(end / 2, [f"ket {q} 0", f"bra {q} 0"]))
        else:
            tensors += [qtn.Tensor([1 + 0j, 0], [f"{side} {q} 0"]) for side in ("ket", "bra")]
    network = qtn.TensorNetwork(tensors).full_simplify("ADCRS", output_inds=())
    optimizer = cotengra.HyperOptimizer(
        methods=["kahypar"],
        minimize="combo",
        max_repeats=10**6,
        max_time="rate:1e9",
        reconf_opts={},
        slicing_opts={"target_size": 2**26},
    )
    value = network.contract(all, optimize=optimizer, output_inds=())
    return time.perf_counter() - start, complex(value).real


if __name__ == "__main__":
    job = json.loads(sys.stdin.read())
    ring = [[[(q, 1), ((q + 1) % 6, 1)], 0.4] for q in range(6)]
    contract(([[[(q, 2)], 0.6] for q in range(6)] + ring) * 4, [0], False)
    print(json.dumps(contract(*job)))
