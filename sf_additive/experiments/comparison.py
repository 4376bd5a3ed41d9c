"""Test samples against a model: marginals, correlators and binned counts."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from sf_additive.experiments.counter import Counter
from sf_additive.experiments.marginals import Marginals, marginals_of
from sf_additive.experiments.references import (
    Reference,
    Setting,
    Simulated,
    best_reference,
)
from sf_additive.experiments.report import FamilyOfTests, SampleReport
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Statistic, binomial_p_values

# A last total that this many shots have looks like a cut.
_ABRUPT = 20


@dataclasses.dataclass(frozen=True)
class _Tests:
    """Tests as they are gathered: the columns of a `FamilyOfTests`."""

    labels: Sequence[str]
    numbers: np.ndarray


def compare(
    counter: Counter,
    samples: Samples,
    level: float,
    photons: int | None,
    seconds: float,
    options: Options,
) -> SampleReport:
    """Zeros and ones of unknown origin pass if they fit as clicks or as counts.

    The larger of two p-values is valid whichever reading is true.
    """
    setting = Setting(samples.clicks is not False, photons, samples.shots, options, seconds)
    report = _Comparison(counter, samples, setting).report(level)
    if samples.clicks is None and report.p_value < 1:
        try:
            as_counts = _Comparison(counter, samples, dataclasses.replace(setting, clicks=False))
            if as_counts.could_exceed(report.p_value):
                return max(report, as_counts.report(level), key=lambda each: each.p_value)
        except BudgetExceededError:
            note = (
                "The zeros and ones were read as clicks only: the model's counts are out of reach."
            )
            return dataclasses.replace(report, notes=(*report.notes, note))
    return report


class _Comparison:
    def __init__(self, counter: Counter, samples: Samples, setting: Setting) -> None:
        self._counter, self._samples = counter, samples
        self._wanted = wanted = marginals_of(counter, setting)
        values = sum(math.prod(m.shape) + 2 for m in itertools.chain(*wanted)) + 4
        each = dataclasses.replace(setting.options, delta=setting.options.delta / values)
        self._setting = dataclasses.replace(setting, options=each)
        self._reference: Reference = best_reference(counter, self._setting, wanted.singles)
        self._used = Marginals(*map(self._reference.affordable, wanted))

    def could_exceed(self, p_value: float) -> bool:
        """Whether the marginals of one mode leave room for a p-value above this."""
        tests = self._cells(self._used.singles)
        return bool(5 * len(tests.labels) * tests.numbers[-1].min(initial=1) > p_value)

    def report(self, level: float) -> SampleReport:
        singles, pairs, bins = self._used
        correlators = [(f"C({m.bins[0][0]}, {m.bins[1][0]})", self._centred(m)) for m in pairs]
        gathered = {
            "one-mode marginals": [self._cells(singles)],
            "two-mode marginals": [self._cells(pairs)],
            "two-point correlators": [self._means(correlators)],
            "binned counts": [self._cells(bins), self._means(self._moments(bins))],
            "pooled modes": [self._means(self._pooled(singles, correlators))],
        }
        families = tuple(
            FamilyOfTests(name, labels, *np.hstack([part.numbers for part in parts]))
            for name, parts in gathered.items()
            if (labels := tuple(label for part in parts for label in part.labels))
        )
        if not families:
            raise self._counter.out_of_reach()
        setting, delta = self._setting, self._reference.delta
        facts = setting.shots, setting.clicks, setting.photons
        report = SampleReport(families, level, delta, *facts, tuple(self._notes()))
        hints = () if report.passed else tuple(self._hints())
        return dataclasses.replace(report, notes=report.notes + hints)

    def _cells(self, marginals: Sequence[Marginal]) -> _Tests:
        """An exact binomial test of each cell. Clicks in a bin are pooled by their number."""
        labels, columns, samples = [], [np.zeros((3, 0))], self._samples
        for marginal in marginals:
            seen = marginal.histogram(samples.patterns, samples.repeats)
            cells = np.reshape([seen, *self._reference.table(marginal)], (3, -1))
            if len(marginal.bins) > 2:
                totals = np.indices(marginal.shape).sum(axis=0).ravel()
                cells = np.array([np.bincount(totals, row) for row in cells])
                name = _name([mode for (mode,) in marginal.bins])
                labels += [f"P({k} clicks in {name})" for k in range(cells.shape[1])]
            else:
                axes = map(_events, marginal.bins, marginal.caps)
                labels += [f"P({', '.join(events)})" for events in itertools.product(*axes)]
            columns.append(cells)
        (seen, expected, error), shots = np.hstack(columns), samples.shots
        p_values = binomial_p_values(seen, shots, expected - error, expected + error)
        noise = np.sqrt(np.maximum(expected * (1 - expected), 1 / shots) / shots)
        return _Tests(labels, np.array([seen / shots, expected, error, noise, p_values]))

    def _means(self, statistics: Iterable[tuple[str, Statistic]]) -> _Tests:
        labels, rows = [], []
        for label, statistic in statistics:
            observed = statistic.observed(self._samples)
            mean, error = self._reference.mean(statistic)
            floor = max(observed.highest - observed.lowest, 1e-9) ** 2 / observed.shots**2
            noise = math.sqrt(max(observed.variance / observed.shots, floor))
            p_value = observed.p_value(mean - error, mean + error)
            labels.append(label)
            rows.append((observed.mean, mean, error, noise, p_value))
        return _Tests(labels, np.reshape(rows, (-1, 5)).T)

    def _centred(self, marginal: Marginal, power: int = 1) -> Statistic:
        """The product of each axis's capped count less its mean in the model."""
        counts, chances = np.indices(marginal.shape), self._reference.table(marginal)[0]
        offsets = [axis - np.vdot(axis, chances) for axis in counts]
        return Statistic([(marginal, np.prod(offsets, axis=0) ** power)])

    def _moments(self, bins: Sequence[Marginal]) -> Iterable[tuple[str, Statistic]]:
        for marginal in (each for each in bins if len(each.bins) == 1):
            name = _name(marginal.bins[0])
            yield f"mean of {name}", Statistic([(marginal, np.arange(marginal.caps[0] + 1.0))])
            yield f"variance of {name}", self._centred(marginal, 2)

    def _pooled(
        self, singles: Sequence[Marginal], correlators: Sequence[tuple[str, Statistic]]
    ) -> Iterable[tuple[str, Statistic]]:
        """Sums over the modes, in which many faint deviations of one sign add up."""
        photons = self._setting.photons or self._counter.max_photons
        for label, least in (("occupied modes", 1), ("modes with a collision", 2)):
            terms = [(m, 1.0 * (np.arange(m.caps[0] + 1) >= least)) for m in singles]
            if len(terms) > 1 and least <= singles[0].caps[0]:
                yield label, Statistic(terms, photons / least)
        if len(correlators) > 1:
            terms = [statistic.terms[0] for _, statistic in correlators]
            sizes = np.array(
                [np.vdot(f, self._reference.table(marginal)[0]) for marginal, f in terms]
            )
            yield "sum of correlators", Statistic(terms)
            weights = (sizes - sizes.mean()) / max(np.std(sizes), 1e-9)
            weighted = [(marginal, w * f) for w, (marginal, f) in zip(weights, terms, strict=True)]
            yield "pattern of correlators", Statistic(weighted)

    def _notes(self) -> Iterable[str]:
        yield from self._samples.notes
        if isinstance(self._reference, Simulated):
            yield f"The model's values come from {self._reference.samples.shots:,} exact shots."
        modes = self._counter.modes
        totals = modes, math.comb(modes, 2), len(self._wanted.bins)
        for kind, used, total in zip(("modes", "pairs", "bins"), self._used, totals, strict=True):
            if len(used) < total:
                yield f"{len(used):,} of {total:,} {kind} were tested. Raise seconds for more."

    def _hints(self) -> Iterable[str]:
        if self._setting.photons is not None:
            return
        totals, unit = self._samples.totals, "clicks" if self._setting.clicks else "photons"
        top = int(totals.max())
        at_top = int(self._samples.repeats[totals == top].sum())
        most = min(self._counter.max_photons, self._counter.modes if unit == "clicks" else math.inf)
        if totals.min() == top:
            yield f"Every shot has {top} {unit}. If they were post-selected, pass photons={top}."
        elif at_top >= _ABRUPT and top < most:
            yield (
                f"No shot has more than {top} {unit}, though {at_top:,} have {top} and the model "
                "allows more. If brighter shots were discarded, test one total at a time with "
                "photons=."
            )


def _name(modes: Sequence[int]) -> str:
    """n3, or n0+n2+…+n58."""
    names = [f"n{mode}" for mode in modes]
    return "+".join(names if len(names) <= 4 else [*names[:3], "…", names[-1]])


def _events(modes: Sequence[int], cap: int) -> list[str]:
    name = _name(modes)
    return [*(f"{name}={count}" for count in range(cap)), f"{name}≥{cap}"]
