"""Show a long wait, for work or for the compiler, whose time `max_seconds` leaves out."""

import contextlib
import contextvars
import importlib.util
import inspect
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from numba.core import event

from additive_core.running.threads import inside_task

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY_SECONDS = 2.0
# Kernels that compile with shorter pauses between them are one wait to the user.
PAUSE_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(
    total: float, label: str, wanted: bool | None
) -> Iterator[Callable[[float], None]]:
    """Give a function that counts finished work.

    With `wanted=None` the bar appears after two seconds, in a terminal or a notebook only.
    """
    if inside_task() or not (_is_watched() if wanted is None else wanted):
        yield lambda amount: None
        return
    due = time.monotonic() + (0 if wanted else DELAY_SECONDS)
    done = 0.0
    bar = None

    def advance(amount: float) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif time.monotonic() >= due:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            bar = _bar(total=total, initial=done, desc=label, leave=False, bar_format=layout)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


class CompileNotice(event.Listener):  # type: ignore[misc]
    """A bar for the compiler, which reports no progress and holds up the thread that called it.

    It hears of all compiling, in The Walrus too. Numba holds one lock meanwhile.

    Attributes:
        wanted: The `progress` of the latest query. A kernel does not know whose work it does.
    """

    wanted: bool | None = None

    def __init__(self) -> None:
        self._began = self._ended = -PAUSE_SECONDS
        self._done = threading.Event()
        self._thread: threading.Thread | None = None
        self._depth = 0
        # The seconds so far, and the start of any compiling that goes on: threads read both.
        self.clock: tuple[float, float | None] = 0.0, None

    def on_start(self, _: object) -> None:
        self._depth += 1
        if self._depth > 1:
            return
        self.clock = self.clock[0], time.monotonic()
        if not (_is_watched() if self.wanted is None else self.wanted) or not _is_called_by_us():
            return
        if (now := time.monotonic()) > self._ended + PAUSE_SECONDS:
            self._began = now
        self._done.clear()
        # In the caller's context, by which a notebook finds the cell to write to.
        show = contextvars.copy_context().run
        self._thread = threading.Thread(target=show, args=(self._show,), daemon=True)
        self._thread.start()

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        self.clock = compile_seconds(), None
        if self._thread is not None:
            self._done.set()
            self._thread.join()
            self._thread, self._ended = None, time.monotonic()

    def _show(self) -> None:
        if self._done.wait(self._began + (0 if self.wanted else DELAY_SECONDS) - time.monotonic()):
            return
        waited = time.monotonic() - self._began
        with _bar(initial=waited, leave=False, bar_format="compiling, once: {n:.0f} s") as bar:
            while not self._done.wait(0.5):
                bar.update(0.5)


def _bar(**settings: object) -> "tqdm":
    """A widget where a notebook can show one. `tqdm.auto` would warn where it cannot."""
    has_widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    module = importlib.import_module("tqdm.notebook" if has_widgets else "tqdm.std")
    bar: tqdm = module.tqdm(**settings)
    return bar


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def compile_seconds() -> float:
    """The time that this process has spent compiling."""
    seconds, start = _NOTICE.clock
    return seconds if start is None else seconds + time.monotonic() - start


def _is_called_by_us() -> bool:
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back):
        module = frame.f_globals.get("__name__", "")
        if module != __name__ and "additive" in module.partition(".")[0].split("_"):
            return True
    return False


_NOTICE = CompileNotice()
event.register("numba:compile", _NOTICE)
