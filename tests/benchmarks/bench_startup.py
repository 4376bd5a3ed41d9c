"""The first query after installing, the first in a new process, and a warm one."""

import os
import subprocess
import sys
import tempfile
import time

from tests.benchmarks.harness import best_time, limit_row

PHOTONIC = """
prog = sf.Program(4)
with prog.context as q:
    ops.Fock(1) | q[0]
    ops.{} | q[1]
    for mode in range(3):
        ops.BSgate(0.4, 0.1) | (q[mode], q[mode + 1])
value = sf.Engine("additive").run(prog).state.{}
"""
QUBITS = """
circuit = QuantumCircuit(4)
circuit.h(range(4))
for qubit in range(3):
    circuit.cx(qubit, qubit + 1)
    circuit.t(qubit + 1)
    circuit.ry(0.3, qubit)
value = AdditiveEstimator().run([(circuit, "XXZI")]).result()[0].data.evs
"""
SF = "import sf_additive, strawberryfields as sf\nfrom strawberryfields import ops\n"
QISKIT = "from qiskit import QuantumCircuit\nfrom qiskit_additive import AdditiveEstimator\n"
# Strawberry Fields cannot be imported without the repair, so that is run as a script of its own.
REPAIR = os.path.join(os.path.dirname(__file__), "..", "..", "sf_additive", "plugin", "repair.py")
SF_ALONE = f"import runpy; runpy.run_path({REPAIR!r})['import_strawberryfields']()"

CASES = {
    "`fock_prob`": (SF_ALONE, SF, PHOTONIC.format("Fock(1)", "fock_prob([1, 1, 0, 0])")),
    "`marginal_prob`": (SF_ALONE, SF, PHOTONIC.format("Squeezed(0.3)", "marginal_prob({1: 1})")),
    "`mean_photon`": (SF_ALONE, SF, PHOTONIC.format("Catstate(1.0)", "mean_photon(1)")),
    "`AdditiveEstimator`": ("import qiskit", QISKIT, QUBITS),
}


def process_time(code, cache):
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
    )
    return time.perf_counter() - start


def rows():
    for name, (sdk, imports, query) in CASES.items():
        with tempfile.TemporaryDirectory() as cache:
            first = process_time(imports + query, cache)
            pairs = [
                (process_time(imports + query, cache), process_time(sdk, cache)) for _ in range(3)
            ]
        later, alone = map(min, zip(*pairs, strict=True))
        yield limit_row(f"{name}: compiling, once after installing", first - later, 15)
        yield limit_row(f"{name}: a new process, over importing the SDK", later - alone, 1.5)
        names, code = {}, compile(query, "query", "exec")
        exec(imports, names)
        seconds, _ = best_time(lambda code=code, names=names: exec(code, names), repeats=200)
        yield limit_row(f"{name}: build, run and ask, warm", seconds, 5e-3)
