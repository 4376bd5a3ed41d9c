"""Keep compiled kernels on disk, and never load one that is stale or broken.

Numba looks only at the file that defines a kernel, and so misses a change in anything that the
kernel calls or reads. Here the names of its cache files hold a digest of the package's sources.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType

import numba
from numba.core.dispatcher import Dispatcher


def cached_kernel(function: FunctionType, settings: Mapping[str, object]) -> Dispatcher:
    """`numba.njit(**settings)`, cached if a folder is writable."""
    name = function.__qualname__
    function.__qualname__ = f"{name}@{_digest(function.__module__.partition('.')[0])}"
    try:
        dispatcher = numba.njit(cache=True, **settings)(function)
    except RuntimeError:
        return numba.njit(**settings)(function)
    finally:
        function.__qualname__ = name
    dispatcher.compile = functools.partial(_load_or_compile, dispatcher, dispatcher.compile)
    return dispatcher


def is_on_disk(dispatcher: Dispatcher) -> bool:
    """Whether the kernel has been compiled from the present sources, for some arguments."""
    return any(not _is_stale(dispatcher, path) for path in _files(dispatcher))


@functools.cache
def _digest(package: str) -> str:
    """Of every source file of the core and of this package."""
    digest = hashlib.sha256()
    for name in sorted({"additive_core", package}):
        for folder in getattr(sys.modules.get(name), "__path__", ()):
            for path in sorted(Path(folder).rglob("*.py")):
                with contextlib.suppress(OSError):  # An editor's lock file may be a dead link.
                    digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _load_or_compile(
    dispatcher: Dispatcher, load: Callable[[object], object], signature: object
) -> object:
    """Compile anew if a file is cut short, or two processes have written under one number."""
    files = _files(dispatcher)
    _remove([path for path in files if _is_stale(dispatcher, path)])
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        entry = load(signature)
        if not isinstance(signature, tuple) or signature in dispatcher.signatures:
            return entry
    _remove(files)
    return load(signature)


def _files(dispatcher: Dispatcher) -> list[Path]:
    function, folder = dispatcher.py_func, dispatcher.stats.cache_path
    stem = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
    return list(Path(folder).glob(f"{stem}@*.nb[ic]")) if folder else []


def _is_stale(dispatcher: Dispatcher, path: Path) -> bool:
    return _digest(dispatcher.py_func.__module__.partition(".")[0]) not in path.name


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
