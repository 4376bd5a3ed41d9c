"""Import Strawberry Fields 0.23, which asks for two names that current packages have dropped.

A name is supplied only if it is missing, and only for the length of the import. For as long, a
kernel of The Walrus goes without a cache where no folder is writable, and does not raise.
"""

import contextlib
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from importlib.resources import files

import scipy.integrate
from numba.core.dispatcher import Dispatcher

PACKAGE = "strawberryfields"


def import_strawberryfields() -> None:
    if PACKAGE in sys.modules:
        return
    # A failed import leaves submodules behind that a second one would not attach to the package.
    for name in [name for name in sys.modules if name.startswith(f"{PACKAGE}.")]:
        del sys.modules[name]
    with contextlib.ExitStack() as undo:
        if not hasattr(scipy.integrate, "simps"):
            vars(scipy.integrate)["simps"] = lambda y, x=None: scipy.integrate.simpson(y, x=x)
            undo.callback(delattr, scipy.integrate, "simps")
        if "pkg_resources" not in sys.modules and not importlib.util.find_spec("pkg_resources"):
            sys.modules["pkg_resources"] = stand_in = types.ModuleType("pkg_resources")
            vars(stand_in)["resource_filename"] = lambda package, name: str(files(package) / name)
            undo.callback(sys.modules.pop, "pkg_resources")
        enable = Dispatcher.enable_caching
        Dispatcher.enable_caching = functools.partialmethod(_cache_if_writable, enable)
        undo.callback(setattr, Dispatcher, "enable_caching", enable)
        importlib.import_module(PACKAGE)


def _cache_if_writable(kernel: Dispatcher, enable: Callable[[Dispatcher], None]) -> None:
    with contextlib.suppress(RuntimeError):
        enable(kernel)
