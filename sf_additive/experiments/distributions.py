"""By how much a histogram differs from its model. Pickles name `BinnedComparison` here."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# χ² leaves out the cells that expect fewer shots than this, as the laboratories do.
_FEWEST_SHOTS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class BinnedComparison:
    """The distribution of the totals in some bins, as it was seen and as the model has it.

    Attributes:
        label: The bins.
        observed: The share of the shots in each cell. The last of an axis takes all larger totals.
        expected: The model's chances.
        error: A bound on the error of each. For an estimate, its standard error.
        shots: The number of shots.
        level: The chance that `total_variation_interval` misses.
        is_estimated: Whether `expected` has no proven error. It then has no part in any p-value.
    """

    label: str
    observed: np.ndarray
    expected: np.ndarray
    error: np.ndarray
    shots: int
    level: float
    is_estimated: bool

    @property
    def total_variation(self) -> float:
        """Half the sum of the differences. Shot noise alone makes it positive."""
        return float(np.abs(self.observed - self.expected).sum() / 2)

    @property
    def total_variation_interval(self) -> tuple[float, float]:
        """Bounds on the distance between the model and the device's own distribution."""
        errors = self.error * (3 if self.is_estimated else 1)
        slack = errors.sum() / 2 + math.sqrt(math.log(2 / self.level) / (2 * self.shots))
        # Noise adds at most Σ√(p/N)/2 on average. That is at most `most`, and at a distance d at
        # most the model's own sum plus most·√d.
        most, excess = math.sqrt(errors.size / self.shots) / 2, self.total_variation - slack
        own = np.sqrt((self.expected + errors) / self.shots).sum() / 2
        root = math.sqrt(most**2 / 4 + max(excess - own, 0.0)) - most / 2
        return float(max(root**2, excess - most)), float(min(self.total_variation + slack, 1.0))

    @property
    def degrees_of_freedom(self) -> int:
        """The k of χ²/k: the number of cells that expect at least ten shots."""
        return int(self._is_counted.sum())

    @property
    def chi_square_per_cell(self) -> float:
        """χ²/k, which is near 1 for shots of the model. It is NaN if k is 0."""
        squares = _deviations(self.observed, self.expected, self.error, self.shots) ** 2
        return float(squares[self._is_counted].mean()) if self.degrees_of_freedom else math.nan

    @property
    def z_score(self) -> float:
        """χ²/k in standard deviations from its mean, by Wilson and Hilferty's cube root."""
        variance = 2 / (9 * max(self.degrees_of_freedom, 1))
        return (math.cbrt(self.chi_square_per_cell) - 1 + variance) / math.sqrt(variance)

    @property
    def _is_counted(self) -> np.ndarray:
        return np.asarray(self.expected * self.shots >= _FEWEST_SHOTS)


def draw(comparison: BinnedComparison, above: "Axes", below: "Axes") -> None:
    """Data and model above their deviations. Several bins are shown by the sum of their totals."""
    totals = sum(np.indices(comparison.observed.shape, sparse=True), np.zeros(1, int)).ravel()
    observed, expected, error = (
        np.bincount(totals, table.ravel())
        for table in (comparison.observed, comparison.expected, comparison.error)
    )
    x = np.flatnonzero((observed > 0) | (expected * comparison.shots > 0.3))
    model = "model, estimated without proof" if comparison.is_estimated else "model"
    above.plot(x, expected[x], "--" if comparison.is_estimated else "-", color="C1", label=model)
    above.plot(x, observed[x], "o", ms=3, color="C0", label="data")
    above.set(yscale="log", ylabel="Probability", ylim=(0.1 / comparison.shots, None))
    above.legend(frameon=False, fontsize="small")
    below.plot(x, _deviations(observed, expected, error, comparison.shots)[x], "o", ms=3)
    below.axhspan(-3, 3, color="0.9", zorder=0)
    below.set(xlabel=comparison.label.replace(", ", " + "), ylabel="Deviation (σ)")
    below.sharex(above)


def _deviations(
    observed: np.ndarray, expected: np.ndarray, error: np.ndarray, shots: int
) -> np.ndarray:
    variance = np.maximum(expected, 1 / shots) / shots + error**2
    return np.asarray((observed - expected) / np.sqrt(variance))
