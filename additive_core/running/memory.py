"""Have glibc keep freed blocks for reuse. Otherwise each batch faults its arrays in anew."""

import contextlib
import ctypes
import functools
import os
import platform
from collections.abc import Iterator

import numpy as np

_BLOCK = 30 * 2**20
# For each setting of `mallopt`: its number, and its value during a task.
_SETTINGS = {"MALLOC_TRIM_THRESHOLD_": (-1, 2 * _BLOCK), "MALLOC_MMAP_THRESHOLD_": (-3, _BLOCK)}
_DEFAULT = "131072"


@functools.cache
def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones."""
    np.empty(_BLOCK, np.uint8)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """The same for one task, where the environment has fixed the thresholds, as Dask's does."""
    given = {name: os.environ.get(name, _DEFAULT) for name in _SETTINGS}
    is_fixed = not os.environ.keys().isdisjoint(given) and all(map(str.isdecimal, given.values()))
    if not is_fixed or (library := _glibc()) is None:
        yield
        return
    for number, value in _SETTINGS.values():
        library.mallopt(number, value)
    try:
        yield
    finally:
        for name, (number, _) in _SETTINGS.items():
            library.mallopt(number, min(int(given[name]), 2**31 - 1))


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
