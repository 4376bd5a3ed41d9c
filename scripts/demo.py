"""Both plugins at full size, and each on a small case beside its exact value."""

import timeit

import sf_additive
import numpy as np
import strawberryfields as sf
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from scipy.stats import unitary_group
from strawberryfields import ops

from qiskit_additive import AdditiveEstimator


def show(label, query):
    value, error, method = query()
    seconds = min(timeit.repeat(query, number=1, repeat=3))  # An early call may compile kernels.
    print(f"  {label:<40} {value:8.5f} ± {error:.0e}  {seconds:6.3f} s  {method}", flush=True)


def parts(result):
    return result, result.error, result.method


def boson_sampler(photons, modes, **options):
    prog = sf.Program(modes)
    with prog.context as q:
        for mode in range(photons):
            ops.Fock(1) | q[mode]
        ops.Interferometer(unitary_group.rvs(modes, random_state=1)) | q
        for mode, kept in enumerate(np.linspace(0.7, 0.95, modes)):
            ops.LossChannel(kept) | q[mode]
    return sf.Engine("additive", backend_options={"seed": 7, **options}).run(prog).state


def brickwork(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.ry(0.2, range(qubits))
    for layer in range(4):
        circuit.cx(range(layer % 2, qubits - 1, 2), range(layer % 2 + 1, qubits, 2))
        circuit.t(range(layer, qubits, 20))
    return circuit


def measured_ghz(qubits):
    """One more qubit measures the parity of each pair of neighbours, and a flip mends it."""
    circuit, ancilla = QuantumCircuit(qubits + 1, 1), qubits
    circuit.h(range(qubits))
    for qubit in range(1, qubits):
        circuit.cx([qubit - 1, qubit], ancilla)
        circuit.measure(ancilla, 0)
        circuit.reset(ancilla)
        with circuit.if_test((0, 1)):
            circuit.x(qubit)
    return circuit


def estimate(circuit, observable, **options):
    result = AdditiveEstimator(seed=7, **options).run([(circuit, observable)]).result()[0]
    method = str(result.metadata["method"])
    return float(result.data.evs), float(result.metadata["error_bound"]), method


print("The first run compiles kernels as it goes. Times are the best of three.\n")
print("Strawberry Fields: 100 photons in 200 modes, with uneven loss")
state = boson_sampler(100, 200)
show("Mean photon number of mode 0", lambda: parts(state.mean_photon(0)[0]))
show("One photon in mode 0, none in mode 1", lambda: parts(state.marginal_prob({0: 1, 1: 0})))
show("Five detectors stay dark", lambda: parts(state.click_prob(dict.fromkeys(range(5), False))))

print("The same with real photons: indistinguishability 0.9, g2 0.01")
real = boson_sampler(
    100, 200, noise_model=sf_additive.NoiseModel(indistinguishability=0.9, g2=0.01)
)
show("One photon in mode 0, none in mode 1", lambda: parts(real.marginal_prob({0: 1, 1: 0})))

pair = sf.Program(2)
with pair.context as q:
    ops.All(ops.Fock(1)) | q
    ops.BSgate(0.4) | q
print(f"\nA small case: two photons leave BSgate(0.4) apart with cos² 0.8 = {np.cos(0.8) ** 2:.5f}")
state = sf.Engine("additive", backend_options={"seed": 7}).run(pair).state
show("One photon in each mode, sampled", lambda: parts(state.fock_prob([1, 1], method="sample")))

print("\nQiskit: 100 qubits, Clifford and T gates on a product input")
wide = brickwork(100)
z = SparsePauliOp.from_sparse_list([("Z", [qubit], 0.01) for qubit in range(100)], 100)
show("Mean of Z over all qubits", lambda: estimate(wide, z))
show("Projector on 00…0", lambda: estimate(wide, SparseObservable("0" * 100)))

print("A 100-qubit GHZ state made by measurement and feedback, and then a T gate")
ghz = measured_ghz(100)
ghz.t(0)
show("X on all qubits (√½ = 0.70711)", lambda: estimate(ghz, SparsePauliOp("I" + "X" * 100)))

small = brickwork(10)
print(f"\nA small case: on 10 qubits Statevector gives {Statevector(small).probabilities()[0]:.5f}")
show(
    "Projector on 00…0, sampled",
    lambda: estimate(small, SparseObservable("0" * 10), method="sample"),
)
