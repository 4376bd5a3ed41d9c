"""`max_seconds` stops a call, and a refusal advises only what helps."""

import threading
import time
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numba
import pytest

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.running import threads
from additive_core.running.runner import answered, run_tasks
from additive_core.sampling.mean import estimate_mean
from tests.core.toys import Coin

LIMITED = Options().updated(max_seconds=0.2)


def test_work_that_cannot_be_interrupted_lets_the_caller_go():
    gate = threading.Event()
    with pytest.raises(BudgetExceededError, match=r"max_seconds=0\.2") as refused:
        answered(lambda: gate.wait(60), LIMITED)
    gate.set()
    assert refused.value.remedies == [{"max_seconds": None}]


def nap(_, seconds):
    time.sleep(seconds)


@pytest.mark.parametrize("kind", ["own threads", "threads", "processes"])
def test_the_work_itself_ends_on_any_executor(kind):
    ended, pool = threading.Event(), None
    if kind != "own threads":
        spawn = get_context("spawn")
        pool = ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn)

    def work():
        with pytest.raises(CancelledError):
            list(run_tasks(nap, None, [0.01] * 10**6, Options(executor=pool), seconds=0.01))
        ended.set()

    with pytest.raises(BudgetExceededError):
        answered(work, LIMITED)
    assert ended.wait(30)
    if pool:
        pool.shutdown()


def test_results_and_errors_come_through_and_a_nested_call_shares_the_limit():
    long = Options().updated(max_seconds=60)
    inner = lambda: threading.get_ident() == answered(threading.get_ident, long)  # noqa: E731
    assert answered(inner, long) is True
    with pytest.raises(ZeroDivisionError):
        answered(lambda: 1 / 0, long)


def test_a_cancelled_job_stops_a_limited_call():
    cancelled, gate = threading.Event(), threading.Event()
    cancelled.set()
    with threads.stopped_by(cancelled), pytest.raises(CancelledError):
        answered(lambda: gate.wait(60), Options(max_seconds=60))
    gate.set()


def test_compiling_does_not_count():
    def work():
        with numba.core.event.trigger_event("numba:compile", data={"dispatcher": None}):
            time.sleep(1.5)
        return "done"

    assert answered(work, Options(max_seconds=1)) == "done"


def test_samples_that_are_quoted_above_the_limit_are_not_drawn():
    options = Options(1e-4, seed=1, max_samples=10**12, max_seconds=1e-3)
    with pytest.raises(BudgetExceededError, match="max_seconds") as refused:
        estimate_mean(Coin(0.7), options)
    larger, coarser = refused.value.remedies
    assert larger["max_seconds"] is None
    assert estimate_mean(Coin(0.7), options.updated(**coarser)).samples


def test_an_epsilon_that_says_nothing_is_no_remedy():
    def refuse():
        raise BudgetExceededError("Too big.", affordable_epsilon=1.1)

    with pytest.raises(BudgetExceededError, match=r"^Too big\.$") as refused:
        answered(refuse, Options(), largest=1)
    assert refused.value.remedies == []
    with pytest.raises(BudgetExceededError, match="affordable with method='auto'") as refused:
        answered(refuse, Options(method="exact"), largest=5)
    assert refused.value.remedies == [{"epsilon": 1.1, "method": "auto"}]


@pytest.mark.parametrize("given", [{"max_seconds": 0}, {"max_seconds": "1"}, {"certify": None}])
def test_bad_limits_are_named(given):
    with pytest.raises((TypeError, ValueError), match=next(iter(given))):
        Options().updated(**given)
