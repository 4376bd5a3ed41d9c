"""Imports point one way, and each plugin loads only its own SDK."""

import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_additive
import sf_additive

ROOT = Path(__file__).parents[1]
# A layer may import those before it, and only the last of each plugin speaks its SDK.
LAYERS = {
    "sf_additive": [
        "model",
        "queries",
        "methods",
        "planning",
        "shots",
        "matrices experiments applications",
        "plugin",
    ],
    "qiskit_additive": [
        "model",
        "reduction",
        "queries",
        "method",
        "methods",
        "planning",
        "plugin",
    ],
}
SDKS = {"sf_additive": {"strawberryfields"}, "qiskit_additive": {"qiskit", "qiskit_aer"}}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def output_of(code):
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_core_knows_no_plugin():
    names = {
        name[0] for path in (ROOT / "additive_core").rglob("*.py") for name in imported_by(path)
    }
    assert "numpy" in names and not names & {*LAYERS, *set.union(*SDKS.values())}


@pytest.mark.parametrize("package", LAYERS)
def test_layers(package):
    layers = {name: rank for rank, names in enumerate(LAYERS[package]) for name in names.split()}
    for path in (ROOT / package).rglob("*.py"):
        layer = path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        if layer in ("__init__", "observables"):
            continue
        for name in imported_by(path):
            if name[0] == package:
                assert layers[name[1]] <= layers[layer], f"{path} imports {name}"
            elif name[0] in {*LAYERS, *set.union(*SDKS.values())}:
                assert layer == "plugin" and name[0] in SDKS[package], f"{path} imports {name}"


@pytest.mark.parametrize("package", LAYERS)
def test_no_method_imports_another(package):
    folder = ROOT / package / "methods"
    for path in folder.rglob("*.py"):
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        imported = {name[2] for name in imported_by(path) if name[:2] == [package, "methods"]}
        assert imported <= {own}, f"{path} imports {imported}"


def test_no_imports_go_in_a_circle():
    paths = {
        path.relative_to(ROOT).with_suffix("").parts: path
        for package in (*LAYERS, "additive_core")
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {
        module: {tuple(n[:end]) for n in imported_by(path) for end in (-1, None)} & paths.keys()
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_no_two_classes_share_a_name():
    paths = (path for name in (*LAYERS, "additive_core") for path in (ROOT / name).rglob("*.py"))
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text())))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts and not [name for name, count in counts.items() if count > 1]


def test_qiskit_additive_loads_no_strawberry_fields():
    assert output_of("import sys, qiskit_additive; print('strawberryfields' in sys.modules)") == [
        "False"
    ]


def test_a_first_query_does_not_wait_for_scipy_signal():
    code = """
import sys, sf_additive, strawberryfields as sf
print(sf.Engine("additive").run(sf.Program(1)).state.fock_prob([0]) > 0.99)
print("scipy.signal" in sys.modules)
"""
    assert output_of(code) == ["True", "False"]


def test_the_repair_works_after_a_failed_import_and_leaves_no_trace():
    code = """
import contextlib, importlib.util, sys, scipy.integrate
look = lambda: (hasattr(scipy.integrate, "simps"), bool(importlib.util.find_spec("pkg_resources")))
before = look()
with contextlib.suppress(ImportError):
    import strawberryfields
import sf_additive, strawberryfields as sf
state = sf.Engine("gaussian").run(sf.Program(1)).state
print(look() == before, "qiskit" in sys.modules, len(sf.apps.data.Formic().w))
print(state.x_quad_values(0, [0, 1], range(-9, 10)).round(1)[0])
"""
    assert output_of(code) == ["True", "False", "7", "0.4"]


def test_both_plugins_export_the_same_errors():
    for name in ("BudgetExceededError", "UnsupportedError"):
        assert getattr(sf_additive, name) is getattr(qiskit_additive, name)
