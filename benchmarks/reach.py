"""Plot time against size beside the exact simulators: `python -m benchmarks.reach out.png`.

Each curve runs in a process of its own, and ends at the first size that passes a limit.
"""

import multiprocessing
import resource
import sys

import matplotlib.pyplot as plt
import thewalrus
from qiskit.quantum_info import Statevector

from benchmarks.harness import best_time
from benchmarks.qubit_workloads import echo
from qiskit_additive import AdditiveEstimator
from tests.photonic.helpers import state_of, state_on_fock, through, weak_mixer

SECONDS, GIGABYTES = 30, 8


def photons(size, simulator):
    unitary = weak_mixer(size)
    steps = through([1] * size, unitary)
    return {
        "fock backend": lambda: state_on_fock(steps, size, size + 1).fock_prob([1] * size),
        "The Walrus": lambda: abs(thewalrus.perm(unitary)) ** 2,
        "sf_additive": lambda: state_of(steps).fock_prob([1] * size, method="sample"),
    }[simulator]


def qubits(size, simulator):
    circuit, observable = echo(20, qubits=size, depth=20)
    if simulator == "Statevector":
        return lambda: Statevector(circuit).expectation_value(observable)
    return lambda: AdditiveEstimator().run([(circuit, observable)], precision=0).result()


PANELS = [
    (photons, "Photons, one in each mode", "One output probability (ours to ±0.01)"),
    (qubits, "Qubits", "An expectation value with 20 T gates (all exact)"),
]
CURVES = {
    photons: {
        "fock backend": range(2, 9),
        "The Walrus": range(2, 41, 2),
        "sf_additive": [2, 4, 8, 16, 32, 64, 128, 256, 512, 1000],
    },
    qubits: {
        "Statevector": range(4, 33, 2),
        "qiskit_additive": [4, 8, 16, 32, 64, 128, 256, 512, 1000],
    },
}


def measure(workload, simulator, pipe):
    resource.setrlimit(resource.RLIMIT_DATA, (GIGABYTES * 2**30,) * 2)
    sizes = CURVES[workload][simulator]
    for size in sizes[:2]:
        workload(size, simulator)()
    pipe.send(None)
    for size in sizes:
        try:
            pipe.send((size, best_time(workload(size, simulator), 3, 1.0, warm=False)[0]))
        except MemoryError:
            break
    pipe.send(None)


def curve(workload, simulator):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=measure, args=(workload, simulator, theirs))
    process.start()
    theirs.close()
    ours.recv()
    points = []
    while ours.poll(SECONDS) and (point := ours.recv()):
        points.append(point)
    process.kill()
    return points


def main():
    _, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (workload, label, title) in zip(axes, PANELS, strict=True):
        for simulator in CURVES[workload]:
            points = curve(workload, simulator)
            print(f"{simulator}: size {points[-1][0]} in {points[-1][1]:.3g} s", flush=True)
            ax.loglog(*zip(*points, strict=True), "o-", markersize=3, label=simulator)
        ax.set(xlabel=label, title=title)
        ax.legend()
    axes[0].set_ylabel("Seconds")
    plt.savefig(sys.argv[1])


if __name__ == "__main__":
    main()
