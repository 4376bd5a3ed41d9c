"""What `compare_samples` returns. Users' pickles name these classes where they are."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from additive_core.tables import aligned, html_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 8
_MOST_PLOTS = 3
# χ² leaves out the cells that expect fewer shots than this, as the laboratories do.
_FEWEST_SHOTS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class FamilyOfTests:
    """Tests of one kind. Each array has an entry for each test.

    Attributes:
        name: The kind.
        labels: What each test looks at.
        observed: Its mean over the shots.
        expected: The model's value.
        error: A bound on the error of `expected`.
        noise: The standard deviation of `observed`. It serves the display only.
        p_values: Each allows for shot noise and for `error`, but not for the number of tests.
    """

    name: str
    labels: tuple[str, ...]
    observed: np.ndarray
    expected: np.ndarray
    error: np.ndarray
    noise: np.ndarray
    p_values: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        """`observed` less `expected`, in units of the noise and the error together."""
        return np.asarray((self.observed - self.expected) / np.hypot(self.noise, self.error))

    @property
    def worst(self) -> int:
        """The index of the test that speaks most against the model."""
        return int(np.lexsort((-np.abs(self.deviations), self.p_values))[0])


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
        return self._squares.size

    @property
    def chi_square_per_cell(self) -> float:
        """χ²/k, which is near 1 for shots of the model. It is NaN if k is 0."""
        return float(self._squares.mean()) if self.degrees_of_freedom else math.nan

    @property
    def z_score(self) -> float:
        """χ²/k in standard deviations from its mean, by Wilson and Hilferty's cube root."""
        variance = 2 / (9 * max(self.degrees_of_freedom, 1))
        return (math.cbrt(self.chi_square_per_cell) - 1 + variance) / math.sqrt(variance)

    @property
    def _squares(self) -> np.ndarray:
        return np.asarray(self._deviations[self.expected * self.shots >= _FEWEST_SHOTS] ** 2)

    @property
    def _deviations(self) -> np.ndarray:
        variance = np.maximum(self.expected, 1 / self.shots) / self.shots + self.error**2
        return np.asarray((self.observed - self.expected) / np.sqrt(variance))

    def _by_bin(self) -> Iterator["BinnedComparison"]:
        """The distribution of each bin's total, and of their sum."""
        each = np.indices(self.observed.shape)
        totals = dict(zip(self.label.split(", "), each, strict=True))
        totals |= {"their sum": each.sum(axis=0)} if len(each) > 1 else {}
        tables = self.observed, self.expected, self.error
        for label, total in totals.items():
            seen, model, error = (np.bincount(total.ravel(), table.ravel()) for table in tables)
            yield dataclasses.replace(self, label=label, observed=seen, expected=model, error=error)

    def _draw(self, above: "Axes", below: "Axes") -> None:
        """The data and the model of one bin, above their deviations."""
        x = np.flatnonzero((self.observed > 0) | (self.expected * self.shots > 0.3))
        model = "model, estimated\nwithout proof" if self.is_estimated else "model"
        above.plot(x, self.expected[x], "--" if self.is_estimated else "-", color="C1", label=model)
        above.plot(x, self.observed[x], "o", ms=3, color="C0", label="data")
        above.set(yscale="log", ylabel="Probability", ylim=(0.1 / self.shots, None))
        above.legend(frameon=False, fontsize="small")
        below.plot(x, self._deviations[x], "o", ms=3)
        below.axhspan(-3, 3, color="0.9", zorder=0)
        below.set(xlabel=self.label, ylabel="Deviation (σ)")
        below.sharex(above)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SampleReport:
    """How well samples agree with a model. It prints as a table, and is true if they pass.

    Attributes:
        families: The tests, each family with `name`, `labels`, `observed` and `expected`.
        level: The largest chance of rejecting samples that do come from the model.
        delta: The chance that a value of the model misses its error. It is part of `p_value`.
        shots: The number of shots.
        clicks: Whether they were read as clicks, and not as photon counts.
        photons: The total that they were post-selected on, or None.
        notes: How the data was read, what was left untested, and likely causes of a failure.
        distributions: For each histogram or total, by how much it differs from the model.

    Examples:
        >>> report = sf_additive.compare_samples(state, {"10": 750, "01": 250})
        >>> print(report.passed, report.families[0].name)
        True one-mode marginals
    """

    families: tuple[FamilyOfTests, ...]
    level: float
    delta: float
    shots: int
    clicks: bool
    photons: int | None
    notes: tuple[str, ...]
    distributions: tuple[BinnedComparison, ...] = ()

    @property
    def p_value(self) -> float:
        """On samples from the model, it falls to any α or below with a chance of at most α."""
        return min(float(self._adjusted(family).min()) for family in self.families)

    @property
    def passed(self) -> bool:
        """Whether `p_value` lies above `level`."""
        return self.p_value > self.level

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        distances = ["", *aligned(self._distances())] if self.distributions else []
        return "\n".join([*aligned(self._tests()), self._verdict(), *self.notes, *distances])

    def _repr_html_(self) -> str:
        tests = html_table(self._tests(), self._verdict(), "\n".join(self.notes))
        return tests + html_table(self._distances()) if self.distributions else tests

    def _tests(self) -> list[list[str]]:
        table = [["family", "tests", "worst", "observed", "model", "p-value", "verdict"]]
        for family in self.families:
            k, p_value = family.worst, self._adjusted(family).min()
            which = family.name, f"{len(family.labels):,}", family.labels[k]
            numbers = f"{family.observed[k]:.4g}", f"{family.expected[k]:.4g}", f"{p_value:.2g}"
            table.append([*which, *numbers, "pass" if p_value > self.level else "FAIL"])
        return table

    def _distances(self) -> list[list[str]]:
        """The distributions that lie furthest from the model."""
        table = [["distribution", "total variation", "interval", "χ²/k", "k", "Z", "model"]]
        for each in self._furthest(_MOST_ROWS):
            low, high = each.total_variation_interval
            distance = f"{each.total_variation:.2g}", f"{low:.2g} to {high:.2g}"
            squares = f"{each.chi_square_per_cell:.3g}", str(each.degrees_of_freedom)
            model = "ESTIMATED, not in the p-value" if each.is_estimated else "proven"
            table.append([each.label, *distance, *squares, f"{each.z_score:.1f}", model])
        return table

    def _furthest(self, count: int) -> list[BinnedComparison]:
        worst = sorted(self.distributions, key=lambda each: -np.nan_to_num(each.z_score))[:count]
        return [each for each in self.distributions if each in worst]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each test's deviation from the model, and give the Matplotlib axes.

        Args:
            ax: Where to draw. By default it makes a figure, which also shows the data, the model
                and the deviations of the `distributions` that lie furthest from the model: for
                each of their bins, and for the sum of those.

        Examples:
            >>> sf_additive.compare_samples(state, {"10": 750, "01": 250}).plot().get_ylabel()
            'Observed − model (σ)'
        """
        try:
            from matplotlib import pyplot
        except ImportError:
            hint = "plot needs Matplotlib: pip install 'sf-qiskit-additive[plot]'"
            raise ImportError(hint) from None
        if ax is None:
            drawn = [part for each in self._furthest(_MOST_PLOTS) for part in each._by_bin()]
            size = max(8, 3.5 * len(drawn)), 8 if drawn else 4
            figure = pyplot.figure(figsize=size, layout="constrained")
            grid = figure.add_gridspec(3, len(drawn) or 1, height_ratios=[2, 1, 2])
            for column, each in enumerate(drawn):
                each._draw(figure.add_subplot(grid[0, column]), figure.add_subplot(grid[1, column]))
            ax = figure.add_subplot(grid[2 if drawn else slice(None), :])
        for place, family in enumerate(self.families):
            tests = len(family.labels)
            x = place + 0.8 * ((np.arange(tests) + 0.5) / tests - 0.5)
            failed = self._adjusted(family) <= self.level
            for shown, colour, label in ((~failed, "C0", "passes"), (failed, "C3", "fails")):
                style = {"color": colour, "ms": np.clip(60 / tests**0.5, 1.5, 6), "mew": 0}
                name = None if place else label
                ax.plot(x[shown], family.deviations[shown], "o", label=name, **style)
        ax.axhspan(-3, 3, color="0.9", zorder=0, label="±3σ")
        ax.set_xticks(range(len(self.families)), [f.name.replace(" ", "\n") for f in self.families])
        ax.set_ylabel("Observed − model (σ)")
        ax.set_title(self._verdict(), fontsize="medium", wrap=True)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax

    def _adjusted(self, family: FamilyOfTests) -> np.ndarray:
        """Bonferroni's bound, with equal shares for the families and within each."""
        tests = len(self.families) * len(family.labels)
        return np.asarray(np.minimum(family.p_values * tests + self.delta, 1.0))

    def _verdict(self) -> str:
        kind = "clicks" if self.clicks else "counts"
        if self.photons is not None:
            kind = f"{self.photons} {'clicks' if self.clicks else 'photons'}"
        verb = "agree with" if self.passed else "REJECT"
        return (
            f"{self.shots:,} shots of {kind} {verb} the model: p = {self.p_value:.2g}, at the "
            f"level {self.level:g}."
        )
