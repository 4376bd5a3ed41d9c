"""Every public name has an example, and every example in the three packages runs."""

import doctest
import functools
import importlib
import importlib.util
import inspect
import pkgutil

import matplotlib
import pytest
from matplotlib import pyplot

import additive_core
import qiskit_additive
import sf_additive
from sf_additive.applications.spectrum import GroupedProbabilities, Spectrum
from sf_additive.planning.peaks import SparseDistribution

PACKAGES = additive_core, qiskit_additive, sf_additive
NEEDS_TORCH = "sf_additive.plugin.training.layer"
MODULES = [
    importlib.import_module(found.name)
    for package in PACKAGES
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if found.name != NEEDS_TORCH or importlib.util.find_spec("torch")
]
EXAMPLES = {
    test.name: test
    for module in MODULES
    for test in doctest.DocTestFinder().find(module)
    if test.examples
}
EXPORTED = [
    getattr(module, name)
    for module in (qiskit_additive, sf_additive, sf_additive.observables)
    for name in module.__all__
]
RETURNED = [GroupedProbabilities, SparseDistribution, Spectrum]
# Their methods are those of `BaseBackend` and of NumPy, which document them.
INHERITED = sf_additive.AdditiveBackend, sf_additive.ArrayEstimate


@functools.cache
def two_states():
    """The names that the example of `AdditiveState` leaves for those of its queries."""
    names = {}
    for example in doctest.DocTestParser().get_examples(sf_additive.AdditiveState.__doc__):
        exec(example.source, names)
    return names


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name):
    matplotlib.use("agg")
    test, report = EXAMPLES[name], []
    if name.startswith("sf_additive"):
        test.globs = {**two_states(), **test.globs}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    failed = runner.run(test, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)


def methods_of(kind):
    for base in kind.__mro__:
        if base.__module__.startswith(tuple(package.__name__ for package in PACKAGES)):
            yield from (
                member
                for name, member in vars(base).items()
                if inspect.isfunction(member) and not name.startswith("_")
            )


def test_every_public_name_has_an_example():
    names = [each for each in (*EXPORTED, *RETURNED) if not inspect.ismodule(each)]
    classes = [each for each in names if inspect.isclass(each) and not issubclass(each, INHERITED)]
    names += [method for kind in classes for method in methods_of(kind)]
    names += [sf_additive.AdditiveBackend.gaussian_cptp, GroupedProbabilities.plot]
    assert len(names) > 60
    assert {each.__qualname__ for each in names if ">>>" not in (each.__doc__ or "")} == set()
