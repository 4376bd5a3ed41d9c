"""Questions that are not the expectation of one term, but may have a closed form."""

import dataclasses
import math

import numpy as np

from additive_core.results import NO_ERROR, ErrorBound
from sf_additive.model.channels.rounding import too_squeezed
from sf_additive.model.linear import Model
from sf_additive.model.reduced import Reduced
from sf_additive.queries.truncation import state_error

# No Wigner function exceeds this, and none moves by more than it times the trace norm of a change.
PEAK = 1 / (2 * math.pi)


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


@dataclasses.dataclass(frozen=True)
class Grid:
    """The points of a table of shape (len(p), len(x)), which comes multiplied by `unit`."""

    x: np.ndarray
    p: np.ndarray
    unit: float


@dataclasses.dataclass(frozen=True, eq=False)
class WignerTable:
    """W(x, p) = ∫ χ(β) e^{i(p Re β − x Im β)} d²β / 4π² of one mode, shifted to a mean of 0."""

    reduced: Reduced
    grid: Grid
    error: ErrorBound
    is_complex = False

    @classmethod
    def of(cls, model: Model, mode: int, grid: Grid) -> "WignerTable":
        reduced = model.reduced([mode])
        if math.isinf(error := model.error_of(reduced)):
            raise too_squeezed()
        return cls(
            dataclasses.replace(reduced, mean=np.zeros(2)),
            Grid(grid.x - reduced.mean[0], grid.p - reduced.mean[1], grid.unit),
            2 * PEAK * grid.unit * state_error(model, error),
        )

    def __str__(self) -> str:
        return f"The Wigner function of one mode at {self.grid.x.size} × {self.grid.p.size} points"
