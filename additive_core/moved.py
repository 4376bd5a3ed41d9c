"""The modules that have moved since a release. Stored pickles name them, and so may programs."""

import importlib
import sys
import types
from pathlib import Path

# From the released name to the present one.
MOVED = {
    "qiskit_additive.routes.inspection": "qiskit_additive.planning.inspection",
    "sf_additive.applications.checking.report": "sf_additive.experiments.report",
    "sf_additive.applications.peaks": "sf_additive.planning.peaks",
    "sf_additive.optics.noise": "sf_additive.model.noise",
}


class _Forwarding(types.ModuleType):
    """Stands for a module that is gone, and imports its successor only when asked for a name."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") or self.__name__ not in MOVED:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(MOVED[self.__name__]), name)


def forward_old_names(package: str) -> None:
    """Make the released modules of this package importable again, with the folders above them."""
    for name in (name for name in MOVED if name.startswith(f"{package}.")):
        while name not in sys.modules and not _exists(name):
            sys.modules[name] = _Forwarding(name)
            name = name.rpartition(".")[0]


def _exists(name: str) -> bool:
    package, *parts = name.split(".")
    path = Path(sys.modules[package].__path__[0], *parts)
    return (path / "__init__.py").exists()
