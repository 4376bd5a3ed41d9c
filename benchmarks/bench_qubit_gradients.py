"""`AdditiveEstimator.gradient` beside our own value and its peers, from the same Qiskit circuit."""

import numpy as np
from qiskit.circuit import ParameterVector

from benchmarks import qubit_workloads as workloads
from benchmarks.harness import Row, best_time, duration, ratio_row
from qiskit_additive import AdditiveEstimator


def with_free_angles(circuit):
    """The same circuit with a parameter for each gate, and their values."""
    free, angles = circuit.copy_empty_like(), ParameterVector("θ", len(circuit.data))
    for instruction, angle in zip(circuit.data, angles, strict=True):
        free.append(instruction.operation.base_class(angle), instruction.qubits)
    return free, np.array([instruction.params[0] for instruction in circuit.data])


def ansatz_rows():
    from qiskit_aer.primitives import EstimatorV2
    from qiskit_algorithms.gradients import ParamShiftEstimatorGradient

    circuit, energy, (values,) = workloads.su2_sweep(sets=1)
    pub, estimator = (circuit, energy, values), AdditiveEstimator(default_precision=0)
    seconds, gradient = best_time(lambda: estimator.gradient(pub), 30)
    value_seconds, _ = best_time(lambda: estimator.run([pub]).result(), 30)
    aer = EstimatorV2(options={"backend_options": {"method": "matrix_product_state"}})
    shifts = ParamShiftEstimatorGradient(aer)
    peer_seconds, peer = best_time(lambda: shifts.run(*([x] for x in pub)).result(), 2)

    agrees = np.abs(gradient - peer.gradients[0]).max() <= gradient.error + 1e-6
    name, ratio = "Gradient of `su2_sweep(1)`, 300 parameters", seconds / value_seconds
    beside = f"Our own value: {duration(value_seconds)}"
    yield Row(name, duration(seconds), beside, "≤ 5×", f"{ratio:.3g}×", ratio <= 5, bool(agrees))
    yield ratio_row(name, seconds, "Parameter shift on Aer, MPS", peer_seconds, 300, agrees)


def ising_row():
    from monoprop import PauliPropagator
    from monoprop.qiskit_conversion import from_qiskit_circuit, from_qiskit_operator

    circuit, observable = workloads.ising_2d()
    free, values = with_free_angles(circuit)

    def peer():
        gates, limits = from_qiskit_circuit(circuit, []), {"cutoff": 36, "lower_atol": 1e-6}
        propagator = PauliPropagator(from_qiskit_operator(observable), [], **limits)
        propagator.build_graph(gates)
        return propagator.gradient(gates)

    estimator = AdditiveEstimator(threshold=1e-6)
    seconds, gradient = best_time(lambda: estimator.gradient((free, observable, values)))
    peer_seconds, peer_gradient = best_time(peer, 3)
    # The proven bound is too wide here to test anything, and both sides have converged.
    agrees = np.abs(gradient - peer_gradient).max() <= 2e-3
    name = "Gradient of `ising_2d()`, 960 angles, threshold 1e-6"
    return ratio_row(name, seconds, "monoprop", peer_seconds, 3, agrees)


def rows():
    yield from ansatz_rows()
    yield ising_row()
