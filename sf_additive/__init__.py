"""A Strawberry Fields backend whose answers carry a proven error bar, on hundreds of modes.

Import it before Strawberry Fields, and then use `sf.Engine("additive")`.
"""

import importlib
from typing import TYPE_CHECKING

from additive_core import moved as _moved
from additive_core.archive import from_json, to_json
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.results import ArrayEstimate, ComplexEstimate, Estimate, RealEstimate
from additive_core.routes import Explanation
from sf_additive import observables
from sf_additive.model.noise import NoiseModel
from sf_additive.plugin.running import engine as _engine
from sf_additive.plugin.running.backend import AdditiveBackend
from sf_additive.plugin.state import AdditiveState

if TYPE_CHECKING:
    from sf_additive.applications.vibronic import vibronic_spectrum
    from sf_additive.experiments.report import SampleReport
    from sf_additive.experiments.samples import Histogram
    from sf_additive.matrices.functions import hafnian, loop_hafnian, permanent
    from sf_additive.plugin.experiments import compare_samples, fit_noise
    from sf_additive.plugin.perceval_processors import from_perceval
    from sf_additive.plugin.training.differentiable import Differentiable, differentiate, mmd_loss
    from sf_additive.plugin.training.kernels import kernel_matrix
    from sf_additive.plugin.validation import validate

__all__ = [
    "AdditiveBackend",
    "AdditiveState",
    "ArrayEstimate",
    "BudgetExceededError",
    "ComplexEstimate",
    "Differentiable",
    "Estimate",
    "Explanation",
    "Histogram",
    "NoiseModel",
    "RealEstimate",
    "SampleReport",
    "UnsupportedError",
    "compare_samples",
    "differentiate",
    "fit_noise",
    "from_json",
    "from_perceval",
    "hafnian",
    "kernel_matrix",
    "loop_hafnian",
    "mmd_loss",
    "observables",
    "permanent",
    "to_json",
    "validate",
    "vibronic_spectrum",
]

# Running a program needs none of these, so each is imported on first use.
_HOMES = {
    "Histogram": "experiments.samples",
    "SampleReport": "experiments.report",
    "hafnian": "matrices.functions",
    "loop_hafnian": "matrices.functions",
    "permanent": "matrices.functions",
    "vibronic_spectrum": "applications.vibronic",
    "Differentiable": "plugin.training.differentiable",
    "differentiate": "plugin.training.differentiable",
    "mmd_loss": "plugin.training.differentiable",
    "kernel_matrix": "plugin.training.kernels",
    "from_perceval": "plugin.perceval_processors",
    "validate": "plugin.validation",
    "compare_samples": "plugin.experiments",
    "fit_noise": "plugin.experiments",
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})


_engine.register()
_moved.forward_old_names(__name__)
