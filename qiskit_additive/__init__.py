"""A Qiskit estimator by Pauli propagation, with a proven error bar."""

from typing import TYPE_CHECKING

from additive_core import moved as _moved
from additive_core.archive import from_json, to_json
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.results import ArrayEstimate, ComplexEstimate, Estimate, RealEstimate
from qiskit_additive.plugin import repair
from qiskit_additive.plugin.error_correction import (
    LogicalErrorRate,
    error_budget,
    from_stim,
    logical_error_rate,
)
from qiskit_additive.plugin.estimator import AdditiveEstimator
from qiskit_additive.plugin.functions import correlator, expectation, heavy_outcomes, probability
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.validation import validate

if TYPE_CHECKING:
    from qiskit_additive.plugin.algorithms import AdditiveEstimatorGradient

__all__ = [
    "AdditiveEstimator",
    "AdditiveEstimatorGradient",
    "ArrayEstimate",
    "BudgetExceededError",
    "ComplexEstimate",
    "Detector",
    "Estimate",
    "LogicalErrorRate",
    "RealEstimate",
    "UnsupportedError",
    "correlator",
    "error_budget",
    "expectation",
    "from_json",
    "from_stim",
    "heavy_outcomes",
    "logical_error_rate",
    "probability",
    "to_json",
    "validate",
]

repair.unshare_before_binding()
repair.let_results_load()
del repair
_moved.forward_old_names(__name__)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> type:
        """`AdditiveEstimatorGradient` loads optional packages, so it is imported on use."""
        if name != "AdditiveEstimatorGradient":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from qiskit_additive.plugin.algorithms import AdditiveEstimatorGradient

        return AdditiveEstimatorGradient
