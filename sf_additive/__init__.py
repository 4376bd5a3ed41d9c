"""A Strawberry Fields backend whose answers carry a proven error bar, on hundreds of modes.

Import it before Strawberry Fields, and then use `sf.Engine("additive")`.
"""

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.results import ArrayEstimate, ComplexEstimate, Estimate, RealEstimate
from additive_core.routes import Explanation
from sf_additive import observables
from sf_additive.applications.checking.report import SampleReport
from sf_additive.applications.matrices import hafnian, loop_hafnian, permanent
from sf_additive.applications.vibronic import vibronic_spectrum
from sf_additive.optics.noise import NoiseModel
from sf_additive.plugin.running import backend as _backend
from sf_additive.plugin.running.backend import AdditiveBackend
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.training.differentiable import Differentiable, differentiate, mmd_loss
from sf_additive.plugin.training.kernels import kernel_matrix
from sf_additive.plugin.validation.comparison import validate
from sf_additive.plugin.validation.experiments import compare_samples, fit_noise

__all__ = [
    "AdditiveBackend",
    "AdditiveState",
    "ArrayEstimate",
    "BudgetExceededError",
    "ComplexEstimate",
    "Differentiable",
    "Estimate",
    "Explanation",
    "NoiseModel",
    "RealEstimate",
    "SampleReport",
    "UnsupportedError",
    "compare_samples",
    "differentiate",
    "fit_noise",
    "hafnian",
    "kernel_matrix",
    "loop_hafnian",
    "mmd_loss",
    "observables",
    "permanent",
    "validate",
    "vibronic_spectrum",
]

_backend.register()
