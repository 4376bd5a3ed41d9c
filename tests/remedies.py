"""Every refusal that a test provokes is held to its word, once that test has passed.

The public calls are watched. Each one that is refused is repeated with each of its remedies, as a
user would repeat it, and has to answer. A repeat that takes longer than `REMEDY_SECONDS` (an
environment variable) is dropped as not cheap.
"""

import collections
import contextlib
import copy
import functools
import inspect
import math
import os
import threading
import warnings
import weakref
from pathlib import Path

import pytest

import qiskit_additive
import sf_additive
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.running.runner import answered
from additive_core.running.threads import check_stopped
from qiskit_additive import AdditiveEstimator
from qiskit_additive.plugin.job import AdditiveJob
from tests.photonic.helpers import sf

SECONDS = float(os.environ.get("REMEDY_SECONDS", 0.3))

_inside = threading.local()
_refusals = []
_runs = weakref.WeakKeyDictionary()


def _watched(function, repeat=None):
    """`repeat` takes the call's arguments beforehand, and gives a function of a remedy."""

    @functools.wraps(function)
    def call(*arguments, **keywords):
        if getattr(_inside, "call", False) or threading.current_thread().name != "MainThread":
            return function(*arguments, **keywords)
        again = repeat(*arguments, **keywords) if repeat else None
        _inside.call = True
        try:
            return function(*arguments, **keywords)
        except BudgetExceededError as refusal:
            again = again or (lambda remedy: function(*arguments, **keywords | remedy))
            _refusals.append((function.__qualname__, copy.copy(refusal), again))
            raise
        finally:
            _inside.call = False

    return call


def _estimating(method):
    """The repeat of a call of the estimator. A pub's own precision gives way to a remedy's."""

    def repeat(estimator, pubs, precision=None, **keywords):
        before = copy.copy(estimator)

        def again(remedy):
            own, given = copy.copy(before), pubs
            own.options.update(**{name: v for name, v in remedy.items() if name != "precision"})
            if "precision" in remedy:
                given = [pub[:3] for pub in pubs] if isinstance(pubs, list) else pubs[:3]
            found = method(own, given, precision=remedy.get("precision", precision), **keywords)
            return _result_of(found) if isinstance(found, AdditiveJob) else found

        return again

    return repeat


def _result_of(job):
    try:
        while job.running():
            check_stopped()
            threading.Event().wait(0.01)
        return job.result()
    finally:
        job.cancel()


def _on_a_new_engine(run):
    """Only a first run can be repeated."""

    def repeat(engine, program, **keywords):
        name, options = engine.backend_name, dict(engine.backend_options)
        if engine.run_progs:
            return lambda remedy: None
        return lambda remedy: run(
            sf.Engine(name, backend_options=options), program, **keywords | remedy
        )

    return repeat


@functools.cache
def _watches():
    """Each owner of a public call, its name, and the call under watch."""
    start, run = AdditiveEstimator.run, sf.LocalEngine.run

    @functools.wraps(start)
    def started(estimator, pubs, **keywords):
        job = start(estimator, pubs, **keywords)
        _runs[job] = _estimating(start)(estimator, pubs, **keywords)
        return job

    gradient = AdditiveEstimator.gradient
    found = [
        (AdditiveEstimator, "run", _watched(started, _estimating(start))),
        (AdditiveJob, "result", _watched(AdditiveJob.result, _runs.get)),
        (AdditiveEstimator, "gradient", _watched(gradient, _estimating(gradient))),
        (sf.LocalEngine, "run", _watched(run, _on_a_new_engine(run))),
    ]
    for owner, names in [
        (sf_additive, sf_additive.__all__),
        (qiskit_additive, set(qiskit_additive.__all__) - {"AdditiveEstimatorGradient"}),
        (sf_additive.AdditiveState, [n for n in dir(sf_additive.AdditiveState) if n[0] != "_"]),
        (sf_additive.Differentiable, ["__call__"]),
    ]:
        calls = {name: getattr(owner, name) for name in names}
        found += [(owner, n, _watched(f)) for n, f in calls.items() if inspect.isfunction(f)]
    return found


@functools.cache
def _provokes_refusals(path):
    return "BudgetExceededError" in Path(path).read_text(encoding="utf-8")


def _is_answered(again, remedy):
    """False if it is not cheap."""
    try:
        with warnings.catch_warnings(action="ignore"):
            answered(functools.partial(again, remedy), Options(max_seconds=SECONDS))
    except BudgetExceededError as refusal:
        if f"stopped after max_seconds={SECONDS:g}." not in str(refusal):
            raise
        return False
    return True


@contextlib.contextmanager
def following(module):
    """Watch the calls within, also by the names that `module` has imported, and then repeat them.

    It gives a tally, which is filled at the end.
    """
    tally = collections.Counter()
    _refusals.clear()
    with pytest.MonkeyPatch.context() as patch:
        for owner, name, watch in _watches():
            patch.setattr(owner, name, watch)
            if getattr(module, name, None) is watch.__wrapped__:
                patch.setattr(module, name, watch)
        yield tally
    for name, refusal, again in _refusals:
        assert len(str(refusal).splitlines()) <= 5, f"{name} is refused at length:\n{refusal}"
        tally["refusals"] += 1
        is_dear = refusal.larger_budget and SECONDS < refusal.larger_budget.seconds < math.inf
        tally["too dear"] += bool(is_dear)
        for remedy in refusal.remedies[bool(is_dear) :]:
            try:
                tally["answered" if _is_answered(again, remedy) else "too dear"] += 1
            except BudgetExceededError as second:
                pytest.fail(f"{name} said\n{refusal}\nand under {remedy}\n{second}", False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    if not _provokes_refusals(item.path) or isinstance(item, pytest.DoctestItem):
        return (yield)
    with following(item.module) as tally:
        outcome = yield
    item.user_properties.append(("remedies", dict(tally)))
    return outcome


def pytest_terminal_summary(terminalreporter):
    tally = collections.Counter()
    for report in terminalreporter.getreports("passed"):
        tally.update(dict(report.user_properties).get("remedies", {}))
    if tally:
        terminalreporter.line(
            f"{tally['refusals']} refusals: {tally['answered']} remedies answered, and "
            f"{tally['too dear']} were too dear to follow."
        )
