"""Kernels are right whatever the state of the cache, the version of Numba and its settings."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
OUTER = """
from additive_core.jit import kernel
from toy.inner import factor
@kernel()
def scaled(x):
    return factor() * x
"""
INNER = "from additive_core.jit import kernel\n@kernel()\ndef factor():\n    return {}\n"
ASK = "from toy.outer import scaled; print(scaled(5), len(scaled.stats.cache_hits))"
BOTH_PLUGINS = """
import sf_additive, strawberryfields as sf, qiskit_additive, qiskit
prog = sf.Program(2)
with prog.context as q:
    sf.ops.All(sf.ops.Fock(1)) | q
    sf.ops.BSgate() | q
state = sf.Engine("additive").run(prog).state
circuit = qiskit.QuantumCircuit(70)
circuit.h(0), circuit.cx(0, range(1, 70)), circuit.t(69)
evs = qiskit_additive.AdditiveEstimator().run([(circuit, "X" * 70)]).result()[0].data.evs
print(f"{state.fock_prob([2, 0]):.6f} {evs:.6f}")
"""
SAMPLED = """
options = dict(method="sample", epsilon=0.1, seed=1)
print(abs(state.fock_prob([2, 0], **options) - 0.5) < 0.1)
print(abs(state.marginal_prob({0: 2}, **options) - 0.5) < 0.1)
evs = qiskit_additive.AdditiveEstimator(**options).run([(circuit, "X" * 70)]).result()[0].data.evs
print(abs(evs - 0.5**0.5) < 0.1)
print(round(sf_additive.permanent([[1, 2], [3, 4]])))
"""


def output_of(code, folder, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    variables = kept | {"PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_changed_callee_or_a_truncated_file_is_compiled_again(tmp_path):
    (package := tmp_path / "toy").mkdir()
    for name, text in {"__init__": "", "outer": OUTER, "inner": INNER.format(2)}.items():
        (package / f"{name}.py").write_text(text)
    assert output_of(ASK, tmp_path) == ["10", "0"]
    assert output_of(ASK, tmp_path) == ["10", "1"]
    (package / "inner.py").write_text(INNER.format(30))
    assert output_of(ASK, tmp_path) == ["150", "0"]
    for pattern in ("outer*.nbi", "outer*.nbc"):
        (file,) = package.rglob(pattern)  # The stale one is gone.
        file.write_bytes(file.read_bytes()[:100])
        assert output_of(ASK, tmp_path) == ["150", "0"]
    assert output_of(ASK, tmp_path) == ["150", "1"]


def test_both_plugins_run_with_no_writable_folder(tmp_path):
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert output_of(BOTH_PLUGINS, tmp_path, **nowhere) == ["0.500000", "0.707107"]


def test_both_plugins_run_without_the_compiler(tmp_path):
    output = output_of(BOTH_PLUGINS + SAMPLED, tmp_path, NUMBA_DISABLE_JIT="1")
    assert output == ["0.500000", "0.707107", "True", "True", "True", "10"]


def test_an_untested_numba_gets_public_options_only(tmp_path):
    code = """
import numba
numba.version_info = numba.version_info._replace(short=(0, 999))
import numpy as np
from additive_core.jit import kernel, subroutine
@subroutine
def first(values):
    return values[0]
@kernel(tiered=True, lean=True)
def doubled(values):
    return 2 * first(values)
print(doubled(np.ones(1)), len(doubled.signatures), "_nrt" in doubled.targetoptions)
"""
    assert output_of(code, tmp_path) == ["2.0", "1", "False"]
