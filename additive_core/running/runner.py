"""Run a user's call within its time limit, and its tasks on threads, processes or a cluster."""

import collections
import contextlib
import contextvars
import functools
import itertools
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

from additive_core.errors import BudgetExceededError, Remedy
from additive_core.options import DaskClient, Options
from additive_core.running import threads
from additive_core.running.progress import compile_seconds, progress_bar

KEPT_PROBLEMS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")

_problems = collections.OrderedDict[str, Callable[..., object]]()
_lock = threading.Lock()


class DaskExecutor(Executor):
    """A Dask client as an executor. The client's own logs a traceback for each cancelled task."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        remote = self._client.submit(function, *args, pure=False, **kwargs)
        local: Future[Any] = Future()

        def fetch(finished: Any) -> None:
            if local.set_running_or_notify_cancel():
                try:
                    local.set_result(finished.result())
                except BaseException as error:
                    local.set_exception(error)

        remote.add_done_callback(fetch)
        local.add_done_callback(lambda _: remote.cancel() if local.cancelled() else None)
        return local


def _run(key: str, payload: bytes | None, items: Sequence[Item]) -> Sequence[Result] | None:
    """A batch on a remote worker. The `payload` is its problem, pickled.

    An executor cannot address a worker, so a task names its problem by key. A worker that has not
    seen the key gives None, and that task is sent again with the problem. This also serves a worker
    that joins late or replaces a dead one.
    """
    with _lock:
        if key not in _problems:
            if payload is None:
                return None
            _problems[key] = pickle.loads(payload)
            if len(_problems) > KEPT_PROBLEMS:
                _problems.popitem(last=False)
        _problems.move_to_end(key)
        task = cast(Callable[[Item], Result], _problems[key])
    with threads.as_task():
        # Dask would send the arrays of a list in its own way, and an estimate would lose its error.
        return collections.UserList(map(task, items))


INLINE_SECONDS = 1e-3
THREAD_BATCH_SECONDS = 0.02
# A remote task costs the client, the scheduler and the worker some 10 ms in all.
SHORTEST_REMOTE_SECONDS = 0.1
LONGEST_REMOTE_SECONDS = 1.5
POLL_SECONDS = 0.05

Problem = TypeVar("Problem")

# Where a route has missed epsilon with an error this small, a costlier one would round no better.
_ROUND_OFF = 1e-9
_is_limited = contextvars.ContextVar("is_limited", default=False)


def run_tasks(
    function: Callable[[Problem, Item], Result],
    problem: Problem,
    items: Sequence[Item],
    options: Options,
    *,
    seconds: float,
    label: str = "",
    forecast: Callable[[], float] = lambda: math.inf,
) -> Generator[Result, None, None]:
    """Yield `function(problem, item)` for each item, in order.

    `function` is defined at module level, `problem` pickles, and `seconds` is the rough time of
    one item. Only a few results wait in memory at a time. Closing the generator drops the work
    that is still pending. Inside a task, further tasks run on the same thread. A caller that may
    close early gives a `forecast` of how many items it will take, so that little work is dropped.
    """
    task = functools.partial(function, problem)
    no_bar = contextlib.nullcontext(lambda amount: None)  # One item has no progress to show.
    bar = progress_bar(len(items), label, options.progress) if len(items) > 1 else no_bar
    with bar as advance, threads.serial_blas:
        is_long = (len(items) - 1) * seconds > INLINE_SECONDS
        is_worth_threads = is_long and threads.thread_count() > 1
        if not threads.inside_task() and (options.executor is not None or is_worth_threads):
            results = _on_executor(task, items, options, seconds, forecast)
        else:
            results = _inline(task, items)
        with contextlib.closing(results):
            for result in results:
                advance(1)
                yield result


def _inline(task: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    for item in items:
        threads.check_stopped()
        yield task(item)


def _on_executor(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    options: Options,
    seconds: float,
    forecast: Callable[[], float],
) -> Generator[Result, None, None]:
    executor, workers = options.executor, options.workers
    if executor is None:
        executor = threads.thread_pool(workers)
    elif isinstance(executor, DaskClient):
        executor = DaskExecutor(executor)

    stop, key, payload = threading.Event(), uuid.uuid4().hex, None
    sizes = 1.0, THREAD_BATCH_SECONDS / seconds
    if not isinstance(executor, ThreadPoolExecutor):
        payload = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        sizes = SHORTEST_REMOTE_SECONDS / seconds, LONGEST_REMOTE_SECONDS / seconds

    def submit(batch: Sequence[Item], has_problem: bool) -> Future[Sequence[Result] | None]:
        if payload is None:
            return executor.submit(contextvars.Context().run, _run_batch, task, stop, batch)
        return executor.submit(_run, key, payload if has_problem else None, batch)

    batches, sent = _batches(items, workers, *sizes, forecast), itertools.count()
    pending = collections.deque[tuple[Sequence[Item], Future[Sequence[Result] | None]]]()
    try:
        while True:
            threads.check_stopped()
            for place, (batch, future) in enumerate(list(pending)):
                if future.done() and not future.exception() and future.result() is None:
                    pending[place] = batch, submit(batch, True)
            if pending and pending[0][1].done():
                if (results := pending[0][1].result()) is not None:
                    pending.popleft()
                    yield from results
                continue
            # Each worker has a batch in hand and one in store, even while an early one is late.
            running = [future for _, future in pending if not future.done()]
            while len(running) < 2 * workers and len(pending) < 3 * workers:
                if not len(batch := next(batches, ())):
                    break
                running.append(submit(batch, next(sent) < workers))
                pending.append((batch, running[-1]))
            if not pending:
                return
            if not pending[0][1].done():
                wait(running, POLL_SECONDS, FIRST_COMPLETED)
    finally:
        stop.set()
        for _, future in pending:
            future.cancel()


def _batches(
    items: Sequence[Item],
    workers: int,
    smallest: float,
    largest: float,
    forecast: Callable[[], float],
) -> Iterator[Sequence[Item]]:
    """Small at both ends, so that an early stop wastes little and the workers finish together."""
    start, smallest = 0, min(smallest, len(items) / (2 * workers))
    while start < len(items):
        left = min(len(items) - start, abs(forecast() - start))
        size = max(1, int(min(largest, max(smallest, min(start, left) / (2 * workers)))))
        yield items[start : start + size]
        start += size


def _run_batch(
    task: Callable[[Item], Result], stop: threading.Event, items: Sequence[Item]
) -> Sequence[Result] | None:
    with threads.as_task(), threads.stopped_by(stop):
        return list(_inline(task, items))


def answered(work: Callable[[], Result], options: Options, largest: float = math.inf) -> Result:
    """Do the whole of a public call within `options.max_seconds`.

    Args:
        work: Computes the result.
        options: As the user gave them.
        largest: A bound on the modulus of the result. An epsilon that large is no remedy.
    """
    try:
        if options.max_seconds is None or _is_limited.get():
            return work()
        return _on_own_thread(work, options.max_seconds)
    except BudgetExceededError as refusal:
        if (refusal.affordable_epsilon or 0) >= largest:
            refusal.affordable_epsilon = None
        if options.epsilon and (refusal.affordable_epsilon or 1) < _ROUND_OFF:
            refusal.larger_budget = None
        refusal.was_exact, refusal.epsilon_name = options.method == "exact", options.epsilon_name
        if refusal.was_exact and (more := refusal.larger_budget) and "max_samples" in more.options:
            refusal.larger_budget = Remedy(more.options | {"method": "auto"}, more.seconds)
        raise


def _on_own_thread(work: Callable[[], Result], limit: float) -> Result:
    """The caller is let go on time even from a kernel that cannot be interrupted.

    The work itself ends at its next `check_stopped`.
    """
    end = time.monotonic() - compile_seconds() + limit
    stop, outcome = threading.Event(), Future[Result]()

    def run() -> None:
        _is_limited.set(True)
        try:
            with threads.stopped_by(stop):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), name="additive").start()
    try:
        while not wait([outcome], POLL_SECONDS).done:
            threads.check_stopped()
            if time.monotonic() - compile_seconds() > end:
                raise BudgetExceededError(
                    f"The call was stopped after max_seconds={limit:g}.",
                    larger_budget=Remedy({"max_seconds": None}, math.inf),
                )
        return outcome.result()
    finally:
        stop.set()
