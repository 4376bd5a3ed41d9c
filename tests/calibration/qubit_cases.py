"""Every sampled qubit route, each beside an exact value from Qiskit's dense simulators.

`CASES` gives samplers. Roulette has no second moment that is known beforehand and keeps its own
error bar, so `ROULETTE` gives functions from `Options` to an estimate.
"""

import dataclasses
import functools
import math

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparseObservable
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, reset_error

from additive_core.sampling.samplers import SumSampler
from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import AdditiveEstimator, Detector
from qiskit_additive.methods.pauli import roulette
from qiskit_additive.methods.pauli.paths import PathSampler
from qiskit_additive.methods.pauli.workspace import Program, Run
from qiskit_additive.planning.postselection import conditional
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.observables import from_matrices, from_sparse
from qiskit_additive.reduction.frame import Frame, absorb_trailing
from qiskit_additive.reduction.register import reduce
from tests.qubits.dynamic_circuits import branches
from tests.qubits.gradient_oracles import differences, layers
from tests.qubits.oracles import brickwork, exact_value, product_value, register_of, z_on

ZERO = np.diag([1.0, 0.0])
ENERGY = SparseObservable.from_list([("IZZI", 0.5), ("ZIII", 0.3), ("IIXY", -0.2)])


def product_sampler(circuit, operators, follows_both, by_squares):
    observable = from_matrices(list(operators), list(operators.values()))
    body, (product,) = absorb_trailing(lower(circuit), list(observable.products))
    frame = Frame(body, product.qubits)
    register = reduce(frame, frame.factors(product), product.norm)
    return PathSampler(register, follows_both, by_squares)


def product_case(circuit, operators, follows_both, by_squares):
    sampler = product_sampler(circuit, operators, follows_both, by_squares)
    value = product_value(circuit, operators)
    return sampler, value if sampler.is_complex else value.real


def sum_case(circuit, follows_both):
    sampler = PathSampler(register_of(circuit, ENERGY), follows_both, False)
    return sampler, exact_value(circuit, ENERGY)


def noisy_layers(count):
    circuit = QuantumCircuit(4)
    for seed in range(count):
        circuit.compose(brickwork(4, 2, 0.07, seed), inplace=True)
        circuit.append(depolarizing_error(0.1, 2), [seed % 3, seed % 3 + 1])
    return circuit


def magic_at_both_ends(follows_both):
    """Rank-one projectors far from every axis, which are drawn by their squared weights."""
    turn = QuantumCircuit(1)
    turn.u(0.9, 0.7, 0.0, 0)
    ket = Operator(turn).data[:, 0]
    circuit = QuantumCircuit(6)
    circuit.u(0.9, 0.7, 0.0, range(6))
    for q, angle in [(0, 0.2), (2, 0.2), (4, 0.9)]:
        circuit.rzz(angle, q, q + 1)
    return product_case(
        circuit, dict.fromkeys(range(5), np.outer(ket, ket.conj())), follows_both, True
    )


def rare_letters():
    """A weight near 0 is drawn rarely and divided by: the heavy tail of the paper's ratio."""
    circuit = QuantumCircuit(4)
    circuit.ry(0.8, range(4))
    circuit.cz([0, 2], [1, 3])
    factor = np.array([[1, 0], [0, 1]]) / 2 + np.array([[7, 7 - 0.3j], [7 + 0.3j, -7]]) / 20
    return product_case(circuit, dict.fromkeys(range(4), factor), True, True)


def wide_projector():
    circuit, expected = tilted_network(120)
    return product_sampler(circuit, dict.fromkeys(range(120), ZERO), True, True), expected


def complex_product():
    factor = np.array([[0.9 + 0.3j, 0.2], [0.1j, 0.4]])
    return product_case(brickwork(4, 2, 0.1), dict.fromkeys(range(4), factor), False, False)


def sum_of_projectors():
    circuit = brickwork(5, 2, 0.3)
    parts = [
        product_case(circuit, dict.fromkeys(qubits, ZERO), True, True)
        for qubits in ([0, 1, 2], [1, 3, 4])
    ]
    weights = 0.8, -0.3
    sampler = SumSampler([(w, part[0]) for w, part in zip(weights, parts, strict=True)], False)
    return sampler, math.fsum(w * part[1] for w, part in zip(weights, parts, strict=True))


def damped_layers(detectors=0):
    circuit = QuantumCircuit(4, 1)
    for seed in range(2):
        circuit.compose(brickwork(4, 2, 0.12, seed), inplace=True)
        circuit.append(amplitude_damping_error(0.2).tensor(reset_error(0.1, 0.1)), [seed, 3])
    for qubit in range(detectors):
        circuit.rxx(0.7, qubit, qubit + 1)
        circuit.measure(qubit, 0)
        circuit.append(Detector(1), [], [0])
    return circuit


def detectors_case():
    circuit = QuantumCircuit(4, 1)
    circuit.h(0), circuit.cx(0, [1, 2, 3])
    for qubit in range(3):
        circuit.append(amplitude_damping_error(0.1), [qubit])
        circuit.rx(0.2, qubit + 1)
        circuit.cx(qubit, qubit + 1)
        circuit.measure(qubit + 1, 0)
        circuit.append(Detector(1), [], [0])
        circuit.cx(qubit, qubit + 1)
    oracle, observable = branches(circuit), SparseObservable("IIZZ")
    sampler = PathSampler(register_of(circuit, observable), False, False)
    return sampler, oracle.value(observable) * oracle.acceptance


def conditional_case():
    """A ratio of two sampled values."""
    circuit = damped_layers(1)
    problem = lower(circuit), from_sparse(ENERGY)

    def answer(options):
        return conditional(*problem, dataclasses.replace(options, method="sample"))

    return answer, branches(circuit).value(ENERGY)


CASES = {
    "qubits, strings: an energy": lambda: sum_case(brickwork(4, 3, 0.4), True),
    "qubits, strings: projector on 120 qubits": wide_projector,
    "qubits, strings: magic at both ends": lambda: magic_at_both_ends(True),
    "qubits, strings: a weight near zero": rare_letters,
    "qubits, strings: a sum of projectors": sum_of_projectors,
    "qubits, paths: an energy": lambda: sum_case(brickwork(4, 3, 0.15), False),
    "qubits, paths: Pauli noise": lambda: sum_case(noisy_layers(2), False),
    "qubits, paths: damping": lambda: sum_case(damped_layers(), False),
    "qubits, paths: three detectors": detectors_case,
    "qubits, paths: magic at both ends": lambda: magic_at_both_ends(False),
    "qubits, paths: a complex product": complex_product,
}


def roulette_case(circuit, observable, threshold):
    register = register_of(circuit, observable)
    pilot = roulette.run_pilot(Run(Program(register), register.at(0), threshold), 10**5)
    return functools.partial(roulette.average, pilot, 10**5, None), exact_value(circuit, observable)


def gradient_case():
    """With noise, parameters in two gates, and one at an angle of 0."""
    circuit, values = layers(3, 2, 8), [0.7, 0.0, 0.1, 0.2, 0.1, 0.15, 0.1, 0.5]
    circuit.append(depolarizing_error(0.1, 2), [0, 1])

    def run(options):
        return AdditiveEstimator(**options.keywords).gradient((circuit, "IIZ", values))

    return run, differences(circuit, "IIZ", values)


ROULETTE = {
    "qubits, roulette: small angles": lambda: roulette_case(
        brickwork(6, 8, 0.15), z_on(2, 6), 0.02
    ),
    "qubits, roulette: Pauli noise": lambda: roulette_case(noisy_layers(4), ENERGY, 0.05),
    "qubits, roulette: damping": lambda: roulette_case(damped_layers(), ENERGY, 0.05),
    "qubits, post-selected: a ratio": conditional_case,
    "qubits, roulette: a gradient": gradient_case,
}
