"""Questions that are not the expectation of one term, but may have a closed form."""

import dataclasses

import numpy as np

from additive_core.results import NO_ERROR
from sf_additive.model.reduced import Reduced


@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticForm:
    """rᵀAr + d·r in symmetric order, with r the quadratures of `reduced`."""

    reduced: Reduced
    matrix: np.ndarray
    vector: np.ndarray


@dataclasses.dataclass(frozen=True)
class QuadraticMoment:
    """The mean or the variance of a form. A route counts `Reduced.rounding` itself."""

    form: QuadraticForm
    is_variance: bool
    is_complex = False
    error = NO_ERROR

    def __str__(self) -> str:
        moment = "variance" if self.is_variance else "mean"
        return f"The {moment} of a {self.form.reduced.modes}-mode quadratic form"


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianFidelity:
    """(Tr √(√ρ σ √ρ))² for the Gaussian σ of these moments. A route counts `Reduced.rounding`.

    Attributes:
        reduced: ρ; None if a herald or a last gate stands between the channel and its modes.
    """

    reduced: Reduced | None
    mean: np.ndarray
    covariance: np.ndarray
    is_complex = False
    error = NO_ERROR

    def __str__(self) -> str:
        return f"The fidelity with a mixed {len(self.mean) // 2}-mode Gaussian state"
