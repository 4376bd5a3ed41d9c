"""Run independent tasks on threads, processes or a cluster, and return their results in order."""

import collections
import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from additive_core import threads
from additive_core.options import DaskClient, Options
from additive_core.progress import progress_bar
from additive_core.remote import DaskExecutor, Shipment

INLINE_SECONDS = 1e-3
THREAD_BATCH_SECONDS = 0.02
REMOTE_BATCH_SECONDS = 0.25
POLL_SECONDS = 0.1

Problem = TypeVar("Problem")
Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Problem, Item], Result]
Submit = Callable[[Sequence[Item]], Future[list[Result] | None]]


def run_tasks(
    function: Task[Problem, Item, Result],
    problem: Problem,
    items: Sequence[Item],
    options: Options,
    *,
    seconds: float,
    label: str = "",
) -> Generator[Result, None, None]:
    """Yield `function(problem, item)` for each item, in order.

    `function` is defined at module level, `problem` pickles, and `seconds` is the rough time of
    one item. Only a few results wait in memory at a time. Closing the generator drops the work
    that is still pending. Inside a task, further tasks run on the same thread.
    """
    with progress_bar(len(items), label, options.progress) as advance, threads.serial_blas:
        executor = None if threads.inside_task() else options.executor
        if executor is not None:
            results = _on_executor(function, problem, items, executor, seconds)
        elif threads.thread_count() > 1 and (len(items) - 1) * seconds > INLINE_SECONDS:
            pool = threads.thread_pool(threads.thread_count())
            results = _on_executor(function, problem, items, pool, seconds)
        else:
            results = _inline(function, problem, items)
        with contextlib.closing(results):
            for result in results:
                advance(1)
                yield result


def _inline(
    function: Task[Problem, Item, Result], problem: Problem, items: Sequence[Item]
) -> Generator[Result, None, None]:
    for item in items:
        threads.check_stopped()
        yield function(problem, item)


def _on_executor(
    function: Task[Problem, Item, Result],
    problem: Problem,
    items: Sequence[Item],
    executor: Executor | DaskClient,
    seconds: float,
) -> Generator[Result, None, None]:
    if isinstance(executor, DaskClient):
        workers = max(sum(executor.nthreads().values()), 1)
        executor = DaskExecutor(executor)
    else:
        workers = getattr(executor, "_max_workers", threads.thread_count())

    stop = threading.Event()
    submit: Submit[Item, Result]
    resubmit: Submit[Item, Result]
    if isinstance(executor, ThreadPoolExecutor):
        task = functools.partial(_run_batch, function, problem, stop)
        submit = resubmit = lambda batch: executor.submit(contextvars.Context().run, task, batch)
        largest = THREAD_BATCH_SECONDS / seconds
    else:
        shipment = Shipment(executor, workers, function, problem)
        submit, resubmit = shipment.submit, shipment.resubmit
        largest = REMOTE_BATCH_SECONDS / seconds

    batches = _batches(items, workers, largest)
    pending: collections.deque[tuple[Sequence[Item], Future[list[Result] | None]]] = (
        collections.deque()
    )
    try:
        while True:
            for batch in itertools.islice(batches, 2 * workers - len(pending)):
                pending.append((batch, submit(batch)))
            if not pending:
                return
            batch, future = pending[0]
            threads.check_stopped()
            if not wait([future], POLL_SECONDS).done:
                continue
            if (results := future.result()) is None:
                pending[0] = (batch, resubmit(batch))
                continue
            pending.popleft()
            yield from results
    finally:
        stop.set()
        for _, future in pending:
            future.cancel()


def _batches(items: Sequence[Item], workers: int, largest: float) -> Iterator[Sequence[Item]]:
    """Small at both ends, so that an early stop wastes little and the workers finish together."""
    start = 0
    while start < len(items):
        size = max(1, int(min(largest, min(start, len(items) - start) / (4 * workers))))
        yield items[start : start + size]
        start += size


def _run_batch(
    function: Task[Problem, Item, Result],
    problem: Problem,
    stop: threading.Event,
    items: Sequence[Item],
) -> list[Result] | None:
    with threads.as_task(), threads.stopped_by(stop):
        return list(_inline(function, problem, items))
