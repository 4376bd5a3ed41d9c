"""Test samples against a model: marginals, correlators and binned counts."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped
from sf_additive.experiments.counter import PhotonCounter, Setting
from sf_additive.experiments.distributions import BinnedComparison
from sf_additive.experiments.histogram import BinnedShots
from sf_additive.experiments.marginals import Marginals, binned_marginal, marginals_of
from sf_additive.experiments.references import SimulatedReference, best_reference
from sf_additive.experiments.report import FamilyOfTests, SampleReport
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Moment, Statistic, binomial_p_values

# A last total that this many shots have looks like a cut.
_ABRUPT = 20
# In a larger table, the cells that expect less than a tenth of a shot are tested as one.
_MOST_CELLS = 1000
_MOMENTS = "mean", "variance", "third moment", "fourth moment"
_AS_CLICKS = "The zeros and ones were read as clicks only: the model's counts are out of reach."

# One test: its label, and then its entry in each array of a `FamilyOfTests`.
Test = tuple[str, float, float, float, float, float]


def compare(
    counter: PhotonCounter, samples: Samples | Sequence[BinnedShots], setting: Setting, level: float
) -> SampleReport:
    """Zeros and ones of unknown origin pass if they fit as clicks or as counts.

    The larger of two p-values is valid whichever reading is true.
    """
    if not isinstance(samples, Samples):
        return _of_histograms(counter, samples, setting, level)
    report = _ShotTests(counter, setting, samples).report(level)
    if samples.clicks is None and report.p_value < 1:
        try:
            as_counts = _ShotTests(counter, dataclasses.replace(setting, clicks=False), samples)
            if as_counts.could_exceed(report.p_value):
                return max(report, as_counts.report(level), key=lambda each: each.p_value)
        except BudgetExceededError:
            return dataclasses.replace(report, notes=(*report.notes, _AS_CLICKS))
    return report


def _of_histograms(
    counter: PhotonCounter, data: Sequence[BinnedShots], setting: Setting, level: float
) -> SampleReport:
    """The cells of each histogram where the model's are proven, and the moments of its totals."""
    setting = dataclasses.replace(setting, seconds=setting.seconds / len(data))
    joint = [binned_marginal(counter, setting, each.bins) for each in data]
    totals = [[binned_marginal(counter, setting, (t,)) for t in each.totals] for each in data]
    tests = _Tests(counter, setting, [*joint, *itertools.chain(*totals)], joint[:1])
    cells, moments = list[Test](), list[Test]()
    for binned, marginal, own in zip(data, joint, totals, strict=True):
        cells += tests.distribution(marginal, binned.samples, level)
        moments += (test for total in own for test in tests.moments(total, binned.samples))
    return tests.report_of({"binned counts": cells, "moments of bins": moments}, level)


class _Tests:
    """The tests of some marginals against one reference, whose values share delta."""

    def __init__(
        self,
        counter: PhotonCounter,
        setting: Setting,
        marginals: Iterable[Marginal],
        simplest: Sequence[Marginal],
    ) -> None:
        values = sum(math.prod(marginal.shape) + len(_MOMENTS) for marginal in marginals) + 4
        each = dataclasses.replace(setting.options, delta=setting.options.delta / values)
        self._counter, self._setting = counter, dataclasses.replace(setting, options=each)
        self._reference = best_reference(counter, self._setting, simplest)
        self._distributions: list[BinnedComparison] = []
        self._notes: list[str] = []
        if isinstance(self._reference, SimulatedReference):
            shots = self._reference.samples.shots
            self._notes.append(f"The model's values come from {shots:,} exact shots.")

    def report_of(self, tests: Mapping[str, Iterable[Test]], level: float) -> SampleReport:
        columns = {name: list(zip(*each, strict=True)) for name, each in tests.items()}
        families = tuple(
            FamilyOfTests(name, each[0], *map(np.array, each[1:]))
            for name, each in columns.items()
            if each
        )
        if not families:
            raise self._counter.out_of_reach()
        facts = self._setting.shots, self._setting.clicks, self._setting.photons
        details = tuple(self._notes), tuple(self._distributions)
        return SampleReport(families, level, self._reference.delta, *facts, *details)

    def distribution(self, marginal: Marginal, samples: Samples, level: float) -> list[Test]:
        """Note how far a histogram lies from the model, and test its cells if that is proven."""
        label, shots = ", ".join(map(_name, marginal.bins)), samples.shots
        if is_proven := bool(self._reference.affordable([marginal])):
            model = self._reference.table(marginal)
        else:
            self._notes.append(f"The distribution of {label} is out of reach of a proof.")
            if not (self._setting.clicks and self._counter.is_gaussian):
                return []
            try:
                model = self._counter.estimated_clicks(marginal, self._setting)
            except (BudgetExceededError, UnsupportedError):
                return []
        seen = marginal.histogram(samples.patterns, samples.repeats) / shots
        self._distributions += [BinnedComparison(label, seen, *model, shots, level, not is_proven)]
        return list(self.cells([marginal], samples)) if is_proven else []

    def cells(self, marginals: Iterable[Marginal], samples: Samples) -> Iterator[Test]:
        """An exact binomial test of each cell."""
        labels, columns, shots = [], [np.zeros((3, 0))], samples.shots
        for marginal in marginals:
            seen = marginal.histogram(samples.patterns, samples.repeats)
            cells = np.reshape([seen, *self._reference.table(marginal)], (3, -1))
            is_rare = (cells[1] * shots < 0.1) & (seen.size > _MOST_CELLS)
            axes = map(_events, marginal.bins, marginal.caps)
            events = itertools.compress(itertools.product(*axes), ~is_rare)
            labels += [f"P({', '.join(each)})" for each in events]
            columns.append(cells[:, ~is_rare])
            if is_rare.any():
                labels.append(f"P(a rare total of {', '.join(map(_name, marginal.bins))})")
                columns.append(cells[:, is_rare].sum(axis=1, keepdims=True))
        seen, expected, error = np.hstack(columns)
        p_values = binomial_p_values(seen, shots, expected - error, expected + error)
        noise = np.sqrt(np.maximum(expected * (1 - expected), 1 / shots) / shots)
        return zip(labels, seen / shots, expected, error, noise, p_values, strict=True)

    def moments(self, total: Marginal, samples: Samples) -> Iterator[Test]:
        """The mean and the central moments of one bin: two of counts, and up to four of clicks."""
        order = min(total.caps[0], 4 if self._setting.clicks else 2)
        moments = self._reference.affordable_moments(total, 0.0, order)
        centre = self._reference.moment(moments[0])[0] if moments else 0.0
        for name, raw in zip(_MOMENTS, moments, strict=False):
            moment = Moment(total, centre * (raw.order > 1), raw.order)
            label = f"{name} of {_name(total.bins[0])}"
            yield _test(label, moment.statistic, samples, *self._reference.moment(moment))
        if len(moments) < order:
            self._notes.append(
                f"{len(moments)} of {order} moments of {_name(total.bins[0])} were in reach."
            )


class _ShotTests(_Tests):
    """Single shots allow tests of each mode, of pairs, and of sums over both."""

    def __init__(self, counter: PhotonCounter, setting: Setting, samples: Samples) -> None:
        self._samples, self._wanted = samples, marginals_of(counter, setting)
        # The clicks of all detectors, which only Gaussian light allows at any size.
        modes = tuple(range(counter.modes))
        has_total = setting.clicks and not setting.photons and len(modes) > 4
        self._total = [Marginal((modes,), (len(modes),))] * (has_total and counter.is_gaussian)
        marginals = itertools.chain(*self._wanted, self._total)
        super().__init__(counter, setting, marginals, self._wanted.singles)
        self._notes[:0] = samples.notes

    def could_exceed(self, p_value: float) -> bool:
        """Whether the marginals of one mode allow a p-value above this."""
        tests = list(self.cells(self._reference.affordable(self._wanted.singles), self._samples))
        return 5 * len(tests) * min((test[-1] for test in tests), default=1) > p_value

    def report(self, level: float) -> SampleReport:
        used, samples = Marginals(*map(self._reference.affordable, self._wanted)), self._samples
        modes = self._counter.modes
        totals = modes, math.comb(modes, 2), len(self._wanted.bins)
        for kind, some, total in zip(("modes", "pairs", "bins"), used, totals, strict=True):
            if len(some) < total:
                self._notes += [
                    f"{len(some):,} of {total:,} {kind} were tested. Raise seconds for more."
                ]
        binned = list[Test]()
        for marginal in self._total if self._setting.clicks else used.bins:
            binned += self.distribution(marginal, samples, level)
            binned += self.moments(marginal, samples)
        if self._setting.clicks:
            binned += self.cells(used.bins, samples)
        correlators = {f"C({m.bins[0][0]}, {m.bins[1][0]})": self._centred(m) for m in used.pairs}
        tests = {
            "one-mode marginals": self.cells(used.singles, samples),
            "two-mode marginals": self.cells(used.pairs, samples),
            "two-point correlators": self._means(correlators.items()),
            "binned counts": binned,
            "pooled modes": self._means(self._pooled(used.singles, list(correlators.values()))),
        }
        report = self.report_of(tests, level)
        hints = () if report.passed else tuple(self._hints())
        return dataclasses.replace(report, notes=report.notes + hints)

    def _means(self, statistics: Iterable[tuple[str, Statistic]]) -> Iterator[Test]:
        for label, statistic in statistics:
            yield _test(label, statistic, self._samples, *self._reference.mean(statistic))

    def _centred(self, marginal: Marginal) -> Statistic:
        """The product of each axis's capped count less its mean in the model."""
        counts, chances = np.indices(marginal.shape), self._reference.table(marginal)[0]
        offsets = [axis - np.vdot(axis, chances) for axis in counts]
        return Statistic([(marginal, np.prod(offsets, axis=0))])

    def _pooled(
        self, singles: Sequence[Marginal], correlators: Sequence[Statistic]
    ) -> Iterable[tuple[str, Statistic]]:
        """Sums over the modes, in which many faint deviations of one sign add up."""
        photons = self._setting.photons or self._counter.max_photons
        for label, least in (("occupied modes", 1), ("modes with a collision", 2)):
            terms = [(m, 1.0 * (np.arange(m.caps[0] + 1) >= least)) for m in singles]
            if len(terms) > 1 and least <= singles[0].caps[0]:
                yield label, Statistic(terms, photons / least)
        if len(correlators) > 1:
            terms = [each.terms[0] for each in correlators]
            sizes = np.array([np.vdot(f, self._reference.table(m)[0]) for m, f in terms])
            yield "sum of correlators", Statistic(terms)
            weights = (sizes - sizes.mean()) / max(np.std(sizes), 1e-9)
            yield "pattern of correlators", Statistic.sum_of(weights, correlators)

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


def _test(label: str, statistic: Statistic, samples: Samples, mean: float, error: float) -> Test:
    """The test of a mean, by betting."""
    check_stopped()
    observed = statistic.observed(samples)
    floor = max(observed.highest - observed.lowest, 1e-9) ** 2 / observed.shots**2
    noise = math.sqrt(max(observed.variance / observed.shots, floor))
    return label, observed.mean, mean, error, noise, observed.p_value(mean - error, mean + error)


def _name(modes: Sequence[int]) -> str:
    """n3, or n0+n2+…+n58."""
    names = [f"n{mode}" for mode in modes]
    return "+".join(names if len(names) <= 4 else [*names[:3], "…", names[-1]])


def _events(modes: Sequence[int], cap: int) -> list[str]:
    name = _name(modes)
    return [*(f"{name}={count}" for count in range(cap)), f"{name}≥{cap}"]
