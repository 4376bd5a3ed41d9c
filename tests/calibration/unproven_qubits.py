"""How often an error under `certify=False` covers the truth.

Run `python -m tests.calibration.unproven_qubits`. The contraction gives the true values, and is off
for the estimates. A small budget makes circuits hard that are quick to check.
"""

import contextlib
import itertools
import sys

import numpy as np
from qiskit import QuantumCircuit

from benchmarks import library_circuits as library
from benchmarks import qubit_workloads as workloads
from qiskit_additive import AdditiveEstimator, BudgetExceededError
from qiskit_additive.planning.routes import METHODS
from tests.qubits.oracles import z_on

CIRCUITS = 150
BUDGET = {"max_terms": 2**14, "max_samples": 10**6}
CONTRACTION = "contraction"


def kicked(rng):
    return workloads.kicked_ising(rng.uniform(0.45, 1.0), int(rng.integers(7, 9)))


def square(rng):
    circuit = workloads.ising_steps(library.grid(6, 6), 4, *rng.uniform(0.45, 0.8, 2))
    return circuit, z_on(int(rng.choice([14, 15, 20, 21])), 36)


def qaoa(rng):
    edges, circuit = library.cubic_graph(100), QuantumCircuit(100)
    circuit.h(circuit.qubits)
    for _ in range(4):
        circuit.rzz(-rng.uniform(0.4, 0.9), *zip(*edges, strict=True))
        circuit.rx(rng.uniform(0.4, 0.9), circuit.qubits)
    return circuit, library.bonds([edges[rng.integers(len(edges))]], 100)


@contextlib.contextmanager
def only(is_kept):
    methods = list(METHODS)
    METHODS[:] = [method for method in methods if is_kept(method.name)]
    try:
        yield
    finally:
        METHODS[:] = methods


def main(count):
    rng, rows, proven, refused = np.random.default_rng(0), [], 0, 0
    for family in itertools.cycle([kicked, square, qaoa]):
        pub, estimator = family(rng), AdditiveEstimator(seed=rng, certify=False, **BUDGET)
        try:
            with only(lambda name: name != CONTRACTION):
                result = estimator.run([pub]).result()[0]
        except BudgetExceededError:
            refused += 1
            continue
        if result.metadata["certified"]:
            proven += 1
            continue
        with only(lambda name: name == CONTRACTION):
            truth = AdditiveEstimator().run([pub], precision=0).result()[0].data.evs
        rows.append((family.__name__, truth, result.data.evs, result.metadata["error_bound"]))
        if len(rows) == count:
            break

    print(
        "| Family | Circuits | Covered | Median size | Error: least, median, most | Median miss |"
    )
    print("|---|---|---|---|---|---|")
    for name in [*dict.fromkeys(row[0] for row in rows), "all"]:
        truths, values, errors = np.array([r[1:] for r in rows if name in (r[0], "all")]).T
        misses, widths = np.abs(values - truths), np.quantile(errors, [0, 0.5, 1])
        share = np.mean(misses <= errors)
        cells = len(truths), f"{share:.0%}", f"{np.median(np.abs(truths)):.2f}"
        cells += ", ".join(f"{width:.2g}" for width in widths), f"{np.median(misses):.2g}"
        print(f"| {name} | {' | '.join(map(str, cells))} |")
    print(f"\nBesides, {proven} had a proof and {refused} were refused.")
    return share >= 0.95


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else CIRCUITS))
