"""Compute the published values that `docs/checked.md` lists, from the published files.

python -m benchmarks.published cultivation circuit_d5_p0.005.stim
python -m benchmarks.published echo 49Q_OLE_circuit_L_3_b_0.25_delta0.15.qasm
python -m benchmarks.published kicked-ising
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.noisy_workloads import with_noise
from benchmarks.qubit_workloads import kicked_ising, loschmidt_echo, pauli_sum
from qiskit_additive import AdditiveEstimator, correlator, logical_error_rate


def cultivation(path):
    result = logical_error_rate(with_noise(path.read_text(), 0.001))
    yield "Acceptance", result.acceptance, result.acceptance.error
    yield "Logical error rate", result.rate, result.rate.error


def echo(path):
    circuit, observable = loschmidt_echo(path.read_text())
    value = correlator(circuit, observable, observable, precision=0)
    yield "Operator Loschmidt echo", value, value.error


def five_kicks():
    observables = {
        "Mean of Z": [("Z", [qubit], 1 / 127) for qubit in range(127)],
        "Weight-10 string": [("XXXYYZZZZZ", [13, 29, 31, 9, 30, 8, 12, 17, 28, 32], 1)],
    }
    for name, terms in observables.items():
        for step in range(17):
            pub = kicked_ising(step * np.pi / 32, 5)[0], pauli_sum(terms, 127)
            result = AdditiveEstimator().run([pub], precision=0).result()[0]
            yield f"{name} at {step}π/32", result.data.evs, result.metadata["error_bound"]


def main():
    parser = argparse.ArgumentParser(description="Compute a value that others have published.")
    cases = parser.add_subparsers(required=True)
    for function in (cultivation, echo):
        case = cases.add_parser(function.__name__)
        case.add_argument("path", type=Path, help="the published circuit")
        case.set_defaults(rows=function)
    cases.add_parser("kicked-ising").set_defaults(rows=five_kicks)
    arguments = vars(parser.parse_args())
    for name, value, error in arguments.pop("rows")(**arguments):
        print(f"{name}: {float(value):.13g} ± {float(error):.1e}", flush=True)


if __name__ == "__main__":
    main()
