"""One call of a user: its time limit, and its refusal in the terms of what was asked."""

import contextvars
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from additive_core.errors import BudgetExceededError, Remedy
from additive_core.options import Options
from additive_core.running import threads
from additive_core.running.compiling import compile_seconds

Result = TypeVar("Result")

_POLL_SECONDS = 0.05
_is_limited = contextvars.ContextVar("is_limited", default=False)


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
        while not wait([outcome], _POLL_SECONDS).done:
            threads.check_stopped()
            if time.monotonic() - compile_seconds() > end:
                raise BudgetExceededError(
                    f"The call was stopped after max_seconds={limit:g}.",
                    larger_budget=Remedy({"max_seconds": None}, math.inf),
                )
        return outcome.result()
    finally:
        stop.set()
