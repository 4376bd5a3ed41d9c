"""A Strawberry Fields backend whose answers carry a proven error bar, on hundreds of modes.

Import it before Strawberry Fields, and then use `sf.Engine("additive")`.
"""

from additive_core.errors import BudgetExceededError, UnsupportedError
from sf_additive import observables
from sf_additive.plugin import backend as _backend
from sf_additive.plugin.backend import AdditiveBackend

__all__ = [
    "AdditiveBackend",
    "BudgetExceededError",
    "UnsupportedError",
    "observables",
]

_backend.register()
