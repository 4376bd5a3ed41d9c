"""Seeded values, errors, routes and times of several hundred queries, to compare two checkouts.

It uses the released interface alone, so run it by its path with either checkout on PYTHONPATH:

    PYTHONPATH=old python benchmarks/black_box.py record old.pickle
    PYTHONPATH=new python benchmarks/black_box.py record new.pickle
    python benchmarks/black_box.py compare old.pickle new.pickle
"""

import argparse
import functools
import itertools
import pickle
import signal
import sys
import time
from pathlib import Path

import numpy as np
from scipy.linalg import expm

SAMPLED = {"method": "sample", "epsilon": 0.04, "max_samples": 3e6}
METHODS = {"auto": {}, "sample": SAMPLED}
# A query is given up after this much processor time. Record twice if the kernels have to compile.
PATIENCE_SECONDS = 4
# While that timer runs, the processor clock may move in steps this long.
TICK = 0.005


def mixer(modes, hops):
    noise = np.random.default_rng(1).normal(size=(modes, 2 * modes)).view(complex)
    generator = noise + noise.conj().T
    return expm(1j * np.sqrt(hops) * generator / np.linalg.norm(generator))


def photonic_programs():
    """By name: the inputs, the modes, the operations behind a mixer, and the noise."""
    import sf_additive  # isort: skip
    from strawberryfields import ops

    one, squeezed, noise = ops.Fock(1), ops.Squeezed(0.4, 0.3), sf_additive.NoiseModel
    lossy = [(ops.LossChannel(0.8), [mode]) for mode in range(3)]
    imperfect = noise(indistinguishability=0.9, g2=0.02, brightness=0.9)
    return {
        "3 photons": ([one] * 3, 4, [], None),
        "bunched": ([ops.Fock(2), one, ops.Fock(3)], 4, [], None),
        "14 photons": ([one] * 14, 14, [], None),
        "40 photons": ([one] * 40, 40, [], None),
        "lossy": ([one] * 6, 8, lossy, None),
        "imperfect": ([one] * 5, 8, [], imperfect),
        "30 imperfect": ([one] * 30, 40, [], imperfect),
        "dark counts": ([one] * 3, 4, [], noise(efficiency=0.8, dark_count=0.05)),
        "squeezed": ([squeezed] * 4, 4, [(ops.Dgate(0.3, 1), [0])], None),
        "30 squeezed": ([squeezed] * 30, 30, lossy, None),
        "cats": ([ops.Catstate(0.8), one, ops.Coherent(0.5), ops.Thermal(0.2)], 4, [], None),
        "20 cats": ([ops.Catstate(0.7)] * 20, 20, [], None),
        "active": ([one] * 3, 4, [(ops.S2gate(0.2), [0, 1]), (ops.Dgate(0.2), [2])], None),
        "counted": ([squeezed] * 4, 4, [(ops.MeasureFock(select=1), [3])], None),
        "counted photons": ([one] * 4, 4, [(ops.MeasureFock(select=1), [3])], None),
        "homodyne": ([one] * 3, 4, [(ops.MeasureHomodyne(0.2, select=0.3), [3])], None),
        "Kerr": ([one] * 3, 4, [(ops.Kgate(0.4), [0]), (ops.BSgate(0.5), [0, 1])], None),
        "24 Kerr": ([one] * 24, 24, [(ops.Kgate(np.pi / 2), [0]), (ops.BSgate(0.2), [0, 1])], None),
    }


def program(inputs, modes, after, is_free=False):
    from strawberryfields import Program, ops

    prog = Program(modes)
    for mode, preparation in enumerate(inputs):
        prog.append(preparation, [mode])
    prog.append(ops.BSgate(*(prog.params("a", "b") if is_free else (0.3, 0.2))), [0, 2])
    prog.append(ops.Interferometer(mixer(modes, 1.0)), list(range(modes)))
    for operation, targets in after:
        prog.append(operation, targets)
    return prog


def state_queries(modes):
    ones, grid = [1] * modes, np.linspace(-2, 2, 5)
    return {
        "marginal": lambda s: s.marginal_prob({0: 1}),
        "parity": lambda s: s.parity_expectation([0, 1]),
        "mean": lambda s: s.mean_photon(0)[0],
        "clicks": lambda s: s.click_prob({0: True, 1: False}),
        "table": lambda s: s.marginal_probs([0, 1], 3),
        "correlation": lambda s: s.number_expectation([0, 2])[0],
        "bins": lambda s: s.binned_probs([range(0, modes - 1, 2), [1]], 4),
        "variance": lambda s: s.quad_expectation(0, 0.3)[1],
        "amplitude": lambda s: s.amplitude(ones),
        "probability": lambda s: s.fock_prob(ones),
        "phases": lambda s: s.phase_expectation({0: 0.4, 1: -0.2}),
        "density matrix": lambda s: s.reduced_dm([0], cutoff=3),
        "Wigner": lambda s: s.wigner(0, grid, grid),
        "vacuum": lambda s: s.fidelity_vacuum(),
    }


def photonic_queries():
    import sf_additive  # isort: skip
    from strawberryfields import Engine

    def value(parts, query, options):
        return query(Engine("additive", backend_options=options).run(program(*parts)).state)

    def gradient(parts, query, options):
        function = sf_additive.differentiate(program(*parts, is_free=True), query, **options)
        return function({"a": 0.3, "b": 0.2})[1]

    for (name, (*parts, noise)), method in itertools.product(photonic_programs().items(), METHODS):
        options = {"seed": 1, "noise_model": noise, "max_terms": 1e9, **METHODS[method]}
        for index, (asked, query) in enumerate(state_queries(parts[1]).items()):
            yield f"{name}, {asked}, {method}", functools.partial(value, parts, query, options)
            if (index < 5 and not name[0].isdigit()) or (index < 2 and name.startswith("3")):
                coarse = options | {"epsilon": 0.1, "max_samples": 3e5}
                call = functools.partial(gradient, parts, query, coarse)
                yield f"{name}, gradient of {asked}, {method}", call


def matrix_queries():
    from sf_additive import hafnian, loop_hafnian, permanent

    for size, method in itertools.product((4, 12, 22), METHODS):
        entries = np.random.default_rng(size).random((size, size))
        kinds = {"complex": mixer(size, 1.0), "positive": entries, "sparse": 1.0 * (entries < 0.3)}
        for (kind, matrix), function in itertools.product(
            kinds.items(), (permanent, hafnian, loop_hafnian)
        ):
            matrix = matrix if function is permanent else (matrix + matrix.T) / 2
            call = functools.partial(function, matrix, seed=1, **METHODS[method])
            yield f"{function.__name__}, {kind} {size}, {method}", call


def qubit_circuit(qubits, layers, kind):
    from qiskit import QuantumCircuit
    from qiskit.circuit import Parameter
    from qiskit.quantum_info import Kraus

    from qiskit_additive import Detector

    circuit, angle = QuantumCircuit(qubits, 1), Parameter("a")
    for layer in range(layers):
        circuit.rx(angle, range(qubits))
        for q in range(layer % 2, qubits - 1, 2):
            circuit.rzz(0.4, q, q + 1)
        if kind == "damped":
            circuit.append(Kraus([np.diag([1, 0.96]), np.array([[0, 0.28], [0, 0]])]), [layer % 3])
        elif kind != "unitary" and layer == 1:
            circuit.measure(2, 0)
            if kind == "post-selected":
                circuit.append(Detector(1), [], [0])
            else:
                with circuit.if_test((0, 1)):
                    circuit.x(1)
    return circuit


def qubit_queries():
    from qiskit.quantum_info import SparsePauliOp

    from qiskit_additive import AdditiveEstimator, probability

    def value(pub, options):
        (result,) = AdditiveEstimator(**options).run([pub]).result()
        return result.data.evs, result.metadata["error_bound"].max(), result.metadata["method"]

    sizes, kinds = (
        [(4, 3), (10, 12), (40, 6), (30, 16)],
        ["unitary", "damped", "fed", "post-selected"],
    )
    for (qubits, layers), kind, method in itertools.product(sizes, kinds, METHODS):
        circuit = qubit_circuit(qubits, layers, kind)
        options = {"seed": 1, "max_terms": 10**6, **METHODS[method]}
        terms = [("ZZ", [q, q + 1], 1 / qubits) for q in range(qubits - 1)]
        name = f"{kind} {qubits}×{layers}"
        for asked, chosen in {"Z": [("Z", [1], 1)], "energy": terms}.items():
            pub = circuit, SparsePauliOp.from_sparse_list(chosen, qubits), [0.15]
            yield f"{name}, {asked}, {method}", functools.partial(value, pub, options)
            if layers < 12:
                call = functools.partial(AdditiveEstimator(**options).gradient, pub, 0.1)
                yield f"{name}, gradient of {asked}, {method}", call
        if layers < 12:
            bound = circuit.assign_parameters([0.05])
            call = functools.partial(probability, bound, "0" * qubits, **options)
            yield f"{name}, probability, {method}", call


def outcome(call):
    """The value, the error and the routes, or the name of a refusal."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE_SECONDS)
    try:
        result = call()
    except (Exception, KeyboardInterrupt) as refusal:
        if isinstance(refusal, KeyboardInterrupt) and signal.getitimer(signal.ITIMER_PROF)[0]:
            raise
        return None, None, f"{type(refusal).__name__}: {str(refusal)[:200]}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return result if isinstance(result, tuple) else (np.array(result), result.error, result.method)


def record(path, only):
    found = {}
    for name, call in itertools.chain(photonic_queries(), matrix_queries(), qubit_queries()):
        if only in name:
            for _ in range(2):  # The first call may compile.
                start = time.process_time()
                found[name] = *outcome(call), time.process_time() - start
                if found[name][0] is None:
                    break
            path.write_bytes(pickle.dumps(found))
    routes = {r for value, _, m, _ in found.values() if value is not None for r in m.split("+")}
    print(f"{len(found)} queries by {len(routes)} routes: {', '.join(sorted(routes))}")


def compare(old, new):
    """Print what has changed. Values that part by more than their two errors are a failure."""
    faults, ratios = 0, []
    for name, (value, error, method, seconds) in new.items():
        before, slack, route, took = old.get(name, (None, None, method, 0))
        if before is None or value is None:
            if before is not None or method.partition(":")[0] != route.partition(":")[0]:
                faults += before is not None
                print(f"{'REFUSED' if before is not None else 'changed'} {name}: {method}")
            continue
        if np.shape(value) != np.shape(before) or np.abs(value - before).max() > error + slack:
            faults += 1
            print(f"DIFFERS {name}: {before} ± {slack:.2g}, then {value} ± {error:.2g}")
        if method != route:
            print(f"route   {name}: {route}, then {method}")
        if seconds > 2 * took + 4 * TICK:
            print(f"slower  {name}: {took:.3g} s, then {seconds:.3g} s")
        ratios.append((seconds + TICK) / (took + TICK))
    print(f"{len(ratios)} values, {faults} faults, median time {np.median(ratios):.2f}× the old")
    return bool(faults)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--only", default="", help="record the queries whose names hold this")
    given = parser.parse_args()
    if given.action == "record":
        record(given.files[0], given.only)
    else:
        sys.exit(compare(*(pickle.loads(path.read_bytes()) for path in given.files)))
