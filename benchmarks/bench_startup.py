"""The first query after installing, the first in a new process, and a warm one."""

import compileall
import os
import subprocess
import sys
import tempfile

from benchmarks.harness import limit_row

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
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
circuit = QuantumCircuit(6)
circuit.h(range(6))
for qubit in range(5):
    circuit.cx(qubit, qubit + 1)
    circuit.t(qubit + 1)
    circuit.ry(0.3, qubit)
value = AdditiveEstimator().run([(circuit, "XXZIYX")]).result()[0].data.evs
"""
README = """
from scipy.stats import unitary_group
prog = sf.Program(200)
with prog.context as q:
    ops.All(ops.Fock(1)) | q[:100]
    ops.Interferometer(unitary_group.rvs(200, random_state=1)) | q
value = sf.Engine("additive").run(prog).state.click_prob({0: True, 1: False, 2: False})
"""
SF = "import sf_additive, strawberryfields as sf\nfrom strawberryfields import ops\n"
QISKIT = "from qiskit import QuantumCircuit\nfrom qiskit_additive import AdditiveEstimator\n"
# Strawberry Fields cannot be imported without the repair, so that is run as a script of its own.
REPAIR = os.path.join(ROOT, "sf_additive", "plugin", "repair.py")
SF_ALONE = f"import runpy; runpy.run_path({REPAIR!r})['import_strawberryfields']()"

CASES = {
    "Two photons": (SF_ALONE, SF, PHOTONIC.format("Fock(1)", "fock_prob([1, 1, 0, 0])")),
    "`marginal_prob`": (SF_ALONE, SF, PHOTONIC.format("Squeezed(0.3)", "marginal_prob({1: 1})")),
    "`mean_photon`": (SF_ALONE, SF, PHOTONIC.format("Catstate(1.0)", "mean_photon(1)")),
    "`AdditiveEstimator` on six qubits": ("import qiskit", QISKIT, QUBITS),
}


def over_the_sdk(sdk, code, cache=None):
    """The best of three processes, each with an empty cache unless one is given."""
    script = f"{sdk}\nimport time\nbegun = time.perf_counter()\n{code}\n"
    script += "print(time.perf_counter() - begun)"
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty:
            variables = os.environ | {"NUMBA_CACHE_DIR": cache or empty}
            times.append(
                float(subprocess.check_output([sys.executable, "-c", script], env=variables))
            )
    return min(times)


def first_and_later(imports, query):
    """With the kernels on disk: the first call, one half a second later, and the best of many."""
    script = f"""{imports}
import time
def timed():
    begun = time.perf_counter()
    exec({query!r}, globals())
    return time.perf_counter() - begun
first = timed()
time.sleep(0.5)
print(first, timed(), min(timed() for _ in range(50)))
"""
    fill = "from benchmarks.harness import compile_always\ncompile_always()\n"
    outputs = [
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT)
        for code in (fill + script, script, script, script)
    ]
    return min(tuple(map(float, output.split())) for output in outputs[1:])


def rows():
    # As pip does on installing.
    for package in ("additive_core", "sf_additive", "qiskit_additive"):
        compileall.compile_dir(os.path.join(ROOT, package), quiet=1)
    for name, (sdk, imports, query) in CASES.items():
        first = over_the_sdk(sdk, imports + query)
        yield limit_row(f"{name}: nothing compiled, over importing the SDK", first, 1)
        first, second, warm = first_and_later(imports, query)
        yield limit_row(f"{name}: kernels on disk, the first call", first, warm + 0.5)
        yield limit_row(f"{name}: the second call, half a second later", second, 5e-3)
        yield limit_row(f"{name}: build, run and ask, warm", warm, 5e-3)
    first = over_the_sdk(SF_ALONE, SF + README)
    yield limit_row("The README's example: nothing compiled, over importing the SDK", first, 3)
    with tempfile.TemporaryDirectory() as cache:
        later = over_the_sdk(SF_ALONE, SF + README, cache)
    yield limit_row("The README's example: a later process, over importing the SDK", later, 1.5)
