"""Stick spectra, and their plot."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from additive_core.archive import CODECS, Codec, estimate_fields, stored_estimate
from additive_core.checks import real_number
from additive_core.errors import round_up
from additive_core.results import ArrayEstimate, Estimate, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """A vibronic spectrum.

    Attributes:
        energies: The bin centres in cm⁻¹, from the 0-0 line.
        intensities: The Franck–Condon weight in each bin, with an `error` for all bins at once.
        frequency_step: Every frequency was rounded to a multiple of this, in cm⁻¹. A line of k
            quanta therefore lies within k/2 steps of its true energy.

    Examples:
        >>> from sf_additive import vibronic_spectrum
        >>> spectrum = vibronic_spectrum([100], [100], [[1]], [1], resolution=100)
        >>> print(spectrum.energies[1], spectrum.intensities[1].round(4))
        100.0 0.3033
    """

    energies: np.ndarray
    intensities: ArrayEstimate
    frequency_step: float

    def plot(self, ax: "Axes | None" = None, broadening: float | None = None) -> "Axes":
        """Draw the sticks, a broadened curve and the error band.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            broadening: The curve's full width at half maximum, in cm⁻¹.

        Returns:
            The axes.

        Raises:
            ValueError: If `broadening` is not positive.
            ImportError: If Matplotlib is not installed.

        Examples:
            >>> from sf_additive import vibronic_spectrum
            >>> spectrum = vibronic_spectrum([100], [100], [[1]], [1], resolution=100)
            >>> spectrum.plot(broadening=200).get_ylabel()
            'Franck–Condon factor'
        """
        ax = _plot(self.energies, self.intensities, ax, broadening)
        ax.set(xlabel="Energy from the 0-0 line (cm⁻¹)", ylabel="Franck–Condon factor")
        return ax


class GroupedProbabilities(ArrayEstimate):
    """The array that `grouped_probs` returns.

    Examples:
        >>> totals = state.grouped_probs([1, 2], 2)
        >>> print(totals.argmax(), totals.error < 1e-9)
        1 True
    """

    @staticmethod
    def of(result: Estimate) -> "GroupedProbabilities":
        """Users' pickles name this function."""
        grouped = np.asarray(result).view(GroupedProbabilities)
        vars(grouped).update(vars(result))
        return grouped

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        rebuild, arguments = super().__reduce__()
        plain = rebuild(*arguments)
        return (self.of, (plain,)) if rebuild is with_error else (rebuild, arguments)

    def plot(self, ax: "Axes | None" = None, broadening: float | None = None) -> "Axes":
        """Draw the sticks, a broadened curve and the error band.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            broadening: The curve's full width at half maximum, in units of the total.

        Returns:
            The axes.

        Raises:
            ValueError: If `broadening` is not positive.
            ImportError: If Matplotlib is not installed.

        Examples:
            >>> state.grouped_probs([1, 2], 2).plot().get_ylabel()
            'Probability'
        """
        ax = _plot(np.arange(len(self)), self, ax, broadening)
        ax.set(xlabel="Weighted photon total Ω", ylabel="Probability")
        return ax


CODECS.append(
    Codec(
        "GroupedProbabilities",
        GroupedProbabilities,
        estimate_fields,
        lambda **fields: GroupedProbabilities.of(stored_estimate(**fields)),
    )
)


def _plot(
    positions: np.ndarray, estimate: ArrayEstimate, ax: "Axes | None", broadening: float | None
) -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot needs Matplotlib: pip install 'sf-qiskit-additive[plot]'") from None
    from scipy.signal import fftconvolve

    error, heights = estimate.error, np.asarray(estimate)
    shown = np.flatnonzero(heights >= 1e-3 * heights.max())
    step = positions[1] - positions[0] if positions.size > 1 else 1.0
    span = max(positions[shown[-1]] - positions[shown[0]], 10 * step)
    width = max(span / 80, step) if broadening is None else real_number(broadening, "broadening")
    if width <= 0:
        raise ValueError(f"broadening must be positive, not {broadening}.")
    # Each line becomes a Gaussian of its own height, so that curve and sticks share one axis.
    reach = min(int(3 * width / step) + 1, 10 * positions.size)
    offsets = step * np.arange(-reach, reach + 1)
    curve = fftconvolve(heights, 0.5 ** ((2 * offsets / width) ** 2))

    ax = pyplot.subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax
    low, high = np.maximum(heights - error, 0.0), heights + error
    band = f"error ±{round_up(error):.2g}"
    ax.fill_between(positions, low, high, step="mid", color="C1", alpha=0.4, lw=0, label=band)
    ax.vlines(positions[shown], 0, heights[shown], color="C0", lw=1, label="lines")
    along = positions[0] + step * (np.arange(curve.size) - reach)
    ax.plot(along, curve, color="C3", lw=1, label=f"broadened by {width:.3g}")
    margin = 0.04 * span
    ax.set(xlim=(positions[shown[0]] - margin, positions[shown[-1]] + margin), ylim=(0, None))
    ax.legend()
    return ax
