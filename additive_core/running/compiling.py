"""Watch the compiler: show a long wait, and count the time so that `max_seconds` leaves it out."""

import inspect
import time

from numba.core import event

from additive_core.running.progress import CompileNotice


class _Listener(event.Listener):  # type: ignore[misc]
    """Hears of all compiling, in The Walrus too. Numba holds one lock meanwhile."""

    def __init__(self) -> None:
        self._notice = CompileNotice()
        self._depth = 0
        # The seconds so far, and the start of any compiling that goes on: threads read both.
        self.clock: tuple[float, float | None] = 0.0, None

    def on_start(self, _: object) -> None:
        self._depth += 1
        if self._depth == 1:
            self.clock = self.clock[0], time.monotonic()
            if _is_called_by_us():
                self._notice.start()

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.clock = compile_seconds(), None
            self._notice.stop()


def compile_seconds() -> float:
    """The time that this process has spent compiling."""
    seconds, start = _LISTENER.clock
    return seconds if start is None else seconds + time.monotonic() - start


def _is_called_by_us() -> bool:
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back):
        module = frame.f_globals.get("__name__", "")
        if module != __name__ and "additive" in module.partition(".")[0].split("_"):
            return True
    return False


_LISTENER = _Listener()
event.register("numba:compile", _LISTENER)
