"""What `compare_samples` returns. Users' pickles name these classes where they are."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from additive_core.tables import aligned, html_table
from sf_additive.experiments.distributions import BinnedComparison, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 8
_MOST_PLOTS = 3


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

    def _tests(self) -> list[tuple[str, ...]]:
        table: list[tuple[str, ...]] = [
            ("family", "tests", "worst", "observed", "model", "p-value", "verdict")
        ]
        for family in self.families:
            k, p_value = family.worst, self._adjusted(family).min()
            numbers = f"{family.observed[k]:.4g}", f"{family.expected[k]:.4g}", f"{p_value:.2g}"
            verdict = "pass" if p_value > self.level else "FAIL"
            table.append(
                (family.name, f"{len(family.labels):,}", family.labels[k], *numbers, verdict)
            )
        return table

    def _distances(self) -> list[tuple[str, ...]]:
        """The distributions that lie furthest from the model."""
        table: list[tuple[str, ...]] = [
            ("distribution", "total variation", "interval", "χ²/k", "k", "Z", "model")
        ]
        for each in self._furthest(_MOST_ROWS):
            low, high = each.total_variation_interval
            distance = f"{each.total_variation:.2g}", f"{low:.2g} to {high:.2g}"
            squares = f"{each.chi_square_per_cell:.3g}", str(each.degrees_of_freedom)
            model = "ESTIMATED, not in the p-value" if each.is_estimated else "proven"
            table.append((each.label, *distance, *squares, f"{each.z_score:.1f}", model))
        return table

    def _furthest(self, count: int) -> list[BinnedComparison]:
        worst = sorted(self.distributions, key=lambda each: -np.nan_to_num(each.z_score))[:count]
        return [each for each in self.distributions if each in worst]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each test's deviation from the model, and give the Matplotlib axes.

        Args:
            ax: Where to draw. By default it makes a figure, which also shows the data, the model
                and the deviations of the `distributions` that lie furthest from the model.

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
            drawn = self._furthest(_MOST_PLOTS)
            figure = pyplot.figure(figsize=(8, 8 if drawn else 4), layout="constrained")
            grid = figure.add_gridspec(3, len(drawn) or 1, height_ratios=[2, 1, 2])
            for column, each in enumerate(drawn):
                draw(each, figure.add_subplot(grid[0, column]), figure.add_subplot(grid[1, column]))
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
        unit = "clicks" if self.clicks else "photons"
        kind = (
            unit.replace("photons", "counts") if self.photons is None else f"{self.photons} {unit}"
        )
        verb = "agree with" if self.passed else "REJECT"
        return (
            f"{self.shots:,} shots of {kind} {verb} the model: p = {self.p_value:.2g}, at the "
            f"level {self.level:g}."
        )
