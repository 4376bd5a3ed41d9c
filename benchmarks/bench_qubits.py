"""`AdditiveEstimator` beside its peers. Both sides start from the same Qiskit circuit."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import qubit_workloads as workloads
from benchmarks.harness import best_time, ratio_row
from qiskit_additive import AdditiveEstimator

ROOT = Path(__file__).parents[1]
PROPAQ_ENVIRONMENT = ROOT / ".venv-propaq"
PROPAQ_SCRIPT = """
import importlib.metadata, json
from propaq.circuits import PauliCircuit
from propaq.datatypes import PauliTermSum
from propaq.propagators import PauliPropagator
from propaq.truncation import CoefficientTruncator
from benchmarks.harness import best_time
from benchmarks.qubit_workloads import kicked_ising

def value(circuit, observable):
    propagator = PauliPropagator(truncation=CoefficientTruncator(1e-4))
    terms = PauliTermSum.from_sparse_pauli_op(observable)
    result = propagator.expectation_value(terms, PauliCircuit.from_qiskit(circuit), initial_state=0)
    return result.expectation_value

shallow = value(*kicked_ising(0.6, steps=4))
pub = kicked_ising(0.6)
timing = best_time(lambda: value(*pub), repeats=3, warm=False)
print(json.dumps([*timing, shallow, importlib.metadata.version("propaq")]))
"""


def ours(pub, repeats=5, **options):
    """The time, the values and their error bounds."""
    seconds, result = best_time(lambda: AdditiveEstimator(**options).run([pub]).result(), repeats)
    return seconds, result[0].data.evs, result[0].metadata["error_bound"]


def echo_row():
    from pauli_prop import propagate_through_circuit
    from qiskit.circuit.library import RZGate

    circuit, observable = workloads.echo(40)
    rewritten = circuit.copy()  # pauli-prop knows T only as a rotation.
    for position, instruction in enumerate(circuit.data):
        if instruction.name == "t":
            rewritten.data[position] = instruction.replace(operation=RZGate(np.pi / 4))

    def peer():
        terms, dropped = propagate_through_circuit(observable, rewritten, 10**6, 1e-12, "h")
        return terms.coeffs[~terms.paulis.x.any(axis=1)].real.sum(), dropped

    seconds, value, error = ours((circuit, observable), 10, default_precision=0)
    peer_seconds, (peer_value, dropped) = best_time(peer, 3)
    agrees = abs(value - peer_value) <= error + dropped + 1e-9
    return ratio_row("`echo(40)`, exact", seconds, "pauli-prop", peer_seconds, 300, agrees)


def sweep_row():
    from qiskit_aer.primitives import EstimatorV2

    pub = workloads.su2_sweep()
    aer = EstimatorV2(options={"backend_options": {"method": "matrix_product_state"}})
    seconds, values, errors = ours(pub, 10, default_precision=0)
    peer_seconds, peer_values = best_time(lambda: aer.run([pub]).result()[0].data.evs, 3)
    agrees = np.all(np.abs(values - peer_values) <= errors + 1e-6)
    return ratio_row("`su2_sweep()`, exact", seconds, "Aer, MPS", peer_seconds, 100, agrees)


def ising_row():
    from monoprop import PauliPropagator
    from monoprop.qiskit_conversion import from_qiskit_circuit, from_qiskit_operator

    circuit, observable = workloads.ising_2d()

    def peer():
        problem = from_qiskit_circuit(circuit, []), from_qiskit_operator(observable)
        limits = {"cutoff": circuit.num_qubits, "lower_atol": 1e-6}
        return PauliPropagator.from_circuit(*problem, **limits).expectation_value()

    seconds, value, _ = ours((circuit, observable), threshold=1e-6)
    peer_seconds, peer_value = best_time(peer, 3)
    name = f"`ising_2d()`, threshold 1e-6: {value:.5f}"
    # The proven bound is too wide here to test anything, and both sides have converged.
    agrees = abs(value - peer_value) <= 1e-3
    return ratio_row(name, seconds, f"monoprop, {peer_value:.5f}", peer_seconds, 15, agrees)


def kicked_row():
    python = propaq_python()
    seconds, value, error = ours(workloads.kicked_ising(0.6), threshold=1e-4)
    output = subprocess.check_output([python, "-c", PROPAQ_SCRIPT], cwd=ROOT, text=True)
    peer_seconds, peer_value, peer_shallow, version = json.loads(output.splitlines()[-1])
    name = f"`kicked_ising(0.6)`, threshold 1e-4: {value:.3f}"
    peer = f"propaq {version}, {peer_value:.3f}"
    # Neither side has converged at 20 steps, and the bound is wide. At 4 steps ours is exact.
    _, shallow, _ = ours(workloads.kicked_ising(0.6, steps=4), 1, default_precision=0)
    agrees = abs(value - peer_value) <= error and abs(shallow - peer_shallow) <= 1e-3
    return ratio_row(name, seconds, peer, peer_seconds, 25, agrees)


def propaq_python():
    """propaq pins an older Qiskit, so it gets an environment of its own."""
    python = PROPAQ_ENVIRONMENT / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", PROPAQ_ENVIRONMENT], check=True)
    if subprocess.run([python, "-c", "import propaq"], capture_output=True).returncode:
        subprocess.run([python, "-m", "pip", "install", "-q", "propaq"], check=True)
    return python


def rows():
    for row in (echo_row, sweep_row, ising_row, kicked_row):
        yield row()
