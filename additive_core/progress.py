"""The progress bar."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from additive_core.threads import inside_task

DELAY_SECONDS = 2.0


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
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            bar = tqdm(total=total, initial=done, desc=label, leave=False, bar_format=layout)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
