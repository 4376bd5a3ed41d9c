"""A Qiskit estimator by Pauli propagation, with a proven error bar."""

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.results import ArrayEstimate, ComplexEstimate, Estimate, RealEstimate
from qiskit_additive.plugin.estimator import AdditiveEstimator
from qiskit_additive.plugin.functions import expectation, heavy_outcomes, probability
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.validation import validate

__all__ = [
    "AdditiveEstimator",
    "ArrayEstimate",
    "BudgetExceededError",
    "ComplexEstimate",
    "Detector",
    "Estimate",
    "RealEstimate",
    "UnsupportedError",
    "expectation",
    "heavy_outcomes",
    "probability",
    "validate",
]
