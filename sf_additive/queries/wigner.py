"""The Wigner function of one mode, W(x, p) = ∫ χ(β) e^{i(p Re β − x Im β)} d²β / 4π²."""

import dataclasses
import math

import numpy as np

from additive_core.error_bound import ErrorBound
from sf_additive.model.channels.rounding import too_squeezed
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.linear import Model
from sf_additive.model.reduced import Reduced
from sf_additive.queries.truncation import state_error

# No Wigner function exceeds this, and none moves by more than it times the trace norm of a change.
PEAK = 1 / (2 * math.pi)


@dataclasses.dataclass(frozen=True)
class Grid:
    """The points of a table of shape (len(p), len(x)), which comes multiplied by `unit`."""

    x: np.ndarray
    p: np.ndarray
    unit: float


@dataclasses.dataclass(frozen=True, eq=False)
class WignerTable:
    """W on a grid. Both are shifted so that `reduced.mean` is 0."""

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


def waves(positions: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """exp(i·position·frequency), with a row for each position."""
    return phasors(np.outer(positions, frequencies).ravel()).reshape(positions.size, -1)


def overlap_radius(reduced: Reduced, size: float) -> tuple[float, float]:
    """R and a rate, such that |⟨D(β)⟩| and |⟨ΠD(β)⟩| are below `size`·e^{−rate(|β| − R)} beyond R.

    With x the quadrature that is displaced, both are at most e^{−t|β|} √(⟨e^{tx}⟩⟨e^{−tx}⟩) for
    every t, by the Cauchy–Schwarz inequality. Π is the parity. The rate times R is at least 6.
    """
    log_odds = max(-math.log(size), 6.0)
    radius = 2 * reduced.reach(log_odds)
    return radius, log_odds / radius


def domain(reduced: Reduced, tolerance: float, step: float) -> tuple[float, float]:
    """A radius, and a bound on the part of the integral or lattice sum that lies beyond it.

    χ fades by the vacuum noise of the input states, and because a state has a finite width.
    """
    rate = math.sqrt(reduced.variances[0])
    faint = tolerance * min(rate**2, 1.0) / 4
    radius, rate = min(
        (reduced.fading_radius(math.log(faint)), rate), overlap_radius(reduced, faint)
    )
    radius += 2 * step
    return radius, faint * PEAK * (radius + 1 / rate) / rate
