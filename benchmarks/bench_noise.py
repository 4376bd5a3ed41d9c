"""Device noise beside Aer, and logical error rates beside Clifft, as `clifft_peer` finds it.

The protocol is 15-to-1 distillation. For others, give files in Stim's format:

    python -m benchmarks.bench_noise [--noise 0.001] FILE...
"""

import argparse
import inspect
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import RZXGate

from additive_core.running.threads import thread_count
from benchmarks.clifft_peer import ask_clifft
from benchmarks.harness import Row, best_time, compile_always, duration, ratio_row
from benchmarks.noisy_workloads import device_ising, distillation, with_noise
from benchmarks.qubit_workloads import ising_2d
from qiskit_additive import AdditiveEstimator, BudgetExceededError, logical_error_rate


def timed(estimator, pub):
    seconds, result = best_time(lambda: estimator.run([pub], precision=1e-3).result()[0])
    return seconds, result.data.evs, result.metadata["error_bound"]


def ring_row():
    from qiskit_aer.noise import NoiseModel
    from qiskit_aer.primitives import EstimatorV2

    circuit, observable, backend = device_ising(12)
    model, pub = NoiseModel.from_backend(backend), (circuit, observable)
    seconds, value, error = timed(AdditiveEstimator(noise_model=model), pub)
    aer = EstimatorV2(
        options={"backend_options": {"method": "density_matrix", "noise_model": model}}
    )
    peer, wanted = best_time(lambda: aer.run([pub]).result()[0].data.evs, 1, warm=False)
    name, agrees = "`device_ising(12)`, to 1e-3", abs(value - wanted) <= error + 1e-8
    return ratio_row(name, seconds, "Aer, density matrix", peer, 30, agrees)


def eagle_row():
    circuit, observable, backend = device_ising(127)
    seconds, value, error = timed(AdditiveEstimator.from_backend(backend), (circuit, observable))
    clean = timed(AdditiveEstimator(), (circuit, observable))[0]
    ratio = seconds / clean
    name, beside = f"`device_ising(127)`: {value:.4f} ± {error:.0e}", f"no noise: {duration(clean)}"
    return Row(name, duration(seconds), beside, "< 30×", f"{ratio:.3g}×", ratio < 30, error <= 1e-3)


def coherent_row():
    """An over-rotation after each two-qubit gate, in the noise model and written as a gate."""
    from qiskit_aer.noise import NoiseModel, coherent_unitary_error

    circuit, observable = ising_2d(4, 5, 0.6, 0.7)
    turn, model, spelled = RZXGate(0.05), NoiseModel(), circuit.copy_empty_like()
    model.add_all_qubit_quantum_error(coherent_unitary_error(turn.to_matrix()), "rzz")
    for step in circuit.data:
        spelled.append(step)
        if step.name == "rzz":
            spelled.append(turn, step.qubits)
    seconds, value, error = timed(AdditiveEstimator(noise_model=model), (circuit, observable))
    as_gate, wanted, other = timed(AdditiveEstimator(), (spelled, observable))
    ratio, agrees = seconds / as_gate, abs(value - wanted) <= error + other
    cells = duration(seconds), f"as gates: {duration(as_gate)}", "< 1.2×", f"{ratio:.3g}×"
    return Row("Coherent errors on 16 qubits", *cells, ratio < 1.2, agrees)


def binding_row():
    """What the plugin's wrapper adds to `assign_parameters` on a circuit with feedback."""
    circuit = QuantumCircuit(2, 1)
    for angle in ParameterVector("θ", 200):
        circuit.rx(angle, 0)
        circuit.cx(0, 1)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(1)
    values, plain = np.ones(200), inspect.unwrap(QuantumCircuit.assign_parameters)
    seconds, bound = best_time(lambda: circuit.assign_parameters(values))
    unwrapped, wanted = best_time(lambda: plain(circuit, values))
    ratio = seconds / unwrapped
    cells = duration(seconds), f"Qiskit alone: {duration(unwrapped)}", "< 1.5×", f"{ratio:.3g}×"
    return Row("Binding a circuit with 200 blocks", *cells, ratio < 1.5, bound == wanted)


def protocol_row(name, text):
    seconds, result = best_time(lambda: logical_error_rate(text, seed=1), warm=False)
    name = f"{name}: acceptance {result.acceptance:.4f} ± {result.acceptance.error:.0e}"
    try:
        rate = result.rate
    except BudgetExceededError:
        return Row(f"{name}, rate refused", duration(seconds), "", "", "", True)
    name += f", rate {rate:.5e} ± {rate.error:.0e}"
    if rate.samples or (found := ask_clifft("to_a_tenth", text, thread_count())) is None:
        return Row(name, duration(seconds), "", "", "", True)
    peer_seconds, peer_rate, spread = found
    peer, agrees = (
        f"Clifft to 10%, {peer_rate:.2e}",
        abs(rate - peer_rate) <= 4 * spread + 0.01 * rate,
    )
    return ratio_row(name, seconds, peer, peer_seconds, 50, agrees)


def rows():
    yield ring_row()
    yield eagle_row()
    yield coherent_row()
    yield binding_row()
    yield protocol_row("15-to-1 distillation", distillation(1e-3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time the logical error rate of each file.")
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--noise", type=float, help="replaces every error probability")
    arguments = parser.parse_args()
    compile_always()
    for path in arguments.files:
        text = path.read_text()
        row = protocol_row(
            path.name, with_noise(text, arguments.noise) if arguments.noise else text
        )
        note = "" if row.agrees else "ANSWERS DIFFER"
        print("", row.workload, row.ours, row.peer, note or row.measured, "", sep=" | ", flush=True)
