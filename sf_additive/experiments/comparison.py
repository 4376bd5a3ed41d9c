"""Test samples against a model: marginals, correlators and binned counts."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.stats import binom

from additive_core.errors import BudgetExceededError, UnsupportedError
from sf_additive.experiments.references import OUT_OF_REACH, PhotonCounter, best_reference
from sf_additive.experiments.report import BinnedComparison, FamilyOfTests, SampleReport
from sf_additive.experiments.samples import Marginal, Moment, Samples, Statistic

# A last total that this many shots have looks like a cut.
_ABRUPT = 20
# In a larger table, the cells that expect less than a tenth of a shot are tested as one.
_MOST_CELLS = 1000
_MOMENTS = "mean", "variance", "third moment", "fourth moment"
_AS_CLICKS = "The zeros and ones were read as clicks only: the model's counts are out of reach."

# One test: its label, and then its entry in each array of a `FamilyOfTests`.
Test = tuple[str, float, float, float, float, float]


def compare(counter: PhotonCounter, data: Sequence[Samples], level: float) -> SampleReport:
    """Zeros and ones of unknown origin pass if they fit as clicks or as counts.

    The larger of two p-values is valid whichever reading is true.
    """
    if (samples := data[0]).bins:
        return _of_histograms(counter, data, level)
    report = _ShotTests(counter, samples, level).report()
    if samples.clicks is None and report.p_value < 1:
        try:
            as_counts = _ShotTests(dataclasses.replace(counter, clicks=False), samples, level)
            if as_counts.could_exceed(report.p_value):
                return max(report, as_counts.report(), key=lambda each: each.p_value)
        except BudgetExceededError:
            return dataclasses.replace(report, notes=(*report.notes, _AS_CLICKS))
    return report


def _of_histograms(counter: PhotonCounter, data: Sequence[Samples], level: float) -> SampleReport:
    """The cells of each histogram where the model's are proven, and the moments of its totals."""
    counter = dataclasses.replace(counter, seconds=counter.seconds / len(data))
    joint = [counter.binned(each.bins) for each in data]
    totals = [[counter.binned((members,)) for members in each.bins_and_sum] for each in data]
    tests, cells, moments = _Tests(counter, [joint[:1], joint[1:], *totals], level), [], []
    for samples, marginal, own in zip(data, joint, totals, strict=True):
        cells += tests.distribution(marginal, samples)
        moments += [test for total in own for test in tests.moments(total, samples)]
    return tests.report_of({"binned counts": cells, "moments of bins": moments})


class _Tests:
    """The tests of some lists of marginals, the simplest first. The model's values share delta."""

    def __init__(
        self, counter: PhotonCounter, wanted: Sequence[Sequence[Marginal]], level: float
    ) -> None:
        values = sum(math.prod(m.shape) + len(_MOMENTS) for m in itertools.chain(*wanted)) + 4
        each = dataclasses.replace(counter.options, delta=counter.options.delta / values)
        self._counter, self._level = dataclasses.replace(counter, options=each), level
        self._wanted, self._reference = wanted, best_reference(self._counter, wanted[0])
        self._notes, self._distributions = self._reference.notes, list[BinnedComparison]()

    def report_of(self, tests: Mapping[str, Iterable[Test]]) -> SampleReport:
        families = tuple(
            FamilyOfTests(name, columns[0], *map(np.array, columns[1:]))
            for name, each in tests.items()
            if (columns := list(zip(*each, strict=True)))
        )
        if not families:
            raise BudgetExceededError(OUT_OF_REACH)
        facts = self._counter.shots, self._counter.clicks, self._counter.photons
        details = tuple(self._notes), tuple(self._distributions)
        return SampleReport(families, self._level, self._reference.delta, *facts, *details)

    def distribution(self, marginal: Marginal, samples: Samples) -> list[Test]:
        """Note how far a histogram lies from the model, and test its cells if that is proven."""
        label, model = ", ".join(map(_name, marginal.bins)), None
        if proven := self._reference.affordable([marginal]):
            model = self._reference.table(marginal)
        else:
            self._notes.append(f"The distribution of {label} is out of reach of a proof.")
            if self._counter.has_gaussian_clicks:
                with contextlib.suppress(BudgetExceededError, UnsupportedError):
                    model = self._counter.estimated_clicks(marginal)
        if model is not None:
            seen = marginal.histogram(samples.patterns, samples.repeats) / samples.shots
            (chances, errors), facts = model, (samples.shots, self._level, not proven)
            self._distributions.append(BinnedComparison(label, seen, chances, errors, *facts))
        return list(self.cells(proven, samples))

    def cells(self, marginals: Iterable[Marginal], samples: Samples) -> Iterator[Test]:
        """An exact binomial test of each cell: twice its smaller tail, at the kindest chance."""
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
        low, high = np.clip([expected - error, expected + error], 0, 1)
        tail = np.minimum(binom.sf(seen - 1, shots, high), binom.cdf(seen, shots, low))
        noise = np.sqrt(np.maximum(expected * (1 - expected), 1 / shots) / shots)
        return zip(labels, seen / shots, expected, error, noise, (2 * tail).clip(0, 1), strict=True)

    def moments(self, total: Marginal, samples: Samples) -> Iterator[Test]:
        """The mean and the central moments of one bin: two of counts, and up to four of clicks."""
        wanted, name = min(total.caps[0], 4 if self._counter.clicks else 2), _name(total.bins[0])
        found, centre = self._reference.affordable_order(total, wanted), 0.0
        for order, kind in enumerate(_MOMENTS[:found], 1):
            yield (test := self.mean(f"{kind} of {name}", Moment(total, centre, order), samples))
            centre = test[2] if order == 1 else centre
        if found < wanted:
            self._notes.append(f"{found} of {wanted} moments of {name} were in reach.")

    def mean(self, label: str, statistic: Statistic, samples: Samples) -> Test:
        """The test of a mean, by betting."""
        observed, (mean, error) = statistic.observed(samples), self._reference.mean(statistic)
        p_value = observed.p_value(mean - error, mean + error)
        return label, observed.mean, mean, error, observed.noise, p_value


class _ShotTests(_Tests):
    """Single shots allow tests of each mode, of pairs, and of sums over both."""

    def __init__(self, counter: PhotonCounter, samples: Samples, level: float) -> None:
        # The clicks of all detectors, which only Gaussian light allows at any size.
        has_total = not counter.photons and counter.modes > 4 and counter.has_gaussian_clicks
        total = [counter.binned((tuple(range(counter.modes)),))] if has_total else []
        super().__init__(counter, [*counter.marginals(), total], level)
        self._samples, self._notes[:0] = samples, samples.notes

    def could_exceed(self, p_value: float) -> bool:
        """Whether the marginals of one mode allow a p-value above this."""
        tests = list(self.cells(self._reference.affordable(self._wanted[0]), self._samples))
        return 5 * len(tests) * min((test[-1] for test in tests), default=1) > p_value

    def report(self) -> SampleReport:
        samples, modes, (*wanted, total) = self._samples, self._counter.modes, self._wanted
        singles, pairs, bins = used = list(map(self._reference.affordable, wanted))
        sizes = {"modes": modes, "pairs": math.comb(modes, 2), "bins": len(wanted[2])}
        for (kind, size), n in zip(sizes.items(), map(len, used), strict=True):
            if n < size:
                self._notes.append(f"{n:,} of {size:,} {kind} were tested. Raise seconds for more.")
        binned = list[Test]()
        for marginal in total if self._counter.clicks else bins:
            binned += [*self.distribution(marginal, samples), *self.moments(marginal, samples)]
        if self._counter.clicks:
            binned += self.cells(bins, samples)
        correlators = {f"C({m.bins[0][0]}, {m.bins[1][0]})": self._centred(m) for m in pairs}
        pooled = self._pooled(singles, list(correlators.values()))
        tests = {
            "one-mode marginals": self.cells(singles, samples),
            "two-mode marginals": self.cells(pairs, samples),
            "two-point correlators": [self.mean(*each, samples) for each in correlators.items()],
            "binned counts": binned,
            "pooled modes": [self.mean(*each, samples) for each in pooled],
        }
        report = self.report_of(tests)
        hints = () if report.passed or self._counter.photons else tuple(self._hints())
        return dataclasses.replace(report, notes=report.notes + hints)

    def _centred(self, marginal: Marginal) -> Statistic:
        """The product of each axis's capped count less its mean in the model."""
        counts, chances = np.indices(marginal.shape), self._reference.table(marginal)[0]
        offsets = [axis - np.vdot(axis, chances) for axis in counts]
        return Statistic([(marginal, np.prod(offsets, axis=0))])

    def _pooled(
        self, singles: Sequence[Marginal], correlators: Sequence[Statistic]
    ) -> Iterable[tuple[str, Statistic]]:
        """Sums over the modes, in which many faint deviations of one sign add up."""
        photons = self._counter.photons or self._counter.max_photons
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
        totals, unit = self._samples.totals, "clicks" if self._counter.clicks else "photons"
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
