"""Gaussian light behind a pattern of counts and clicks, with errors relative to its chance.

This serves the probability of one pattern, and what is left of the light once it is heralded.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian import diagonal, generating, sensitivity
from sf_additive.methods.gaussian.sensitivity import FAINT_PHOTONS, RATIOS, JetBall, MomentErrors
from sf_additive.model.operators import one_mode
from sf_additive.model.operators.one_mode import IDENTITY, NO_CLICK, Factor, FockOperator, Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.queries.clicks import AllClick
from sf_additive.queries.expectation import Expectation

# Each click that is written as 1 − |0⟩⟨0| doubles the terms.
MAX_CLICKS = 16
# A detector's counts are worth summing one by one where each is this much rarer than the last.
_FAINT = 8.0
# The counts of faint detectors are cut this far below the rough chance of their clicks.
_RELATIVE_TAIL = 1e-10
# Below the lowest count that an operator reads lie weights as slight as those of dark counts.
_SLIGHT = 1e-4
# The whole box of a table of counts with fewer entries is quicker than its diagonal.
_SMALL = 100
# Up to this many terms are quoted one by one.
_FEW_TERMS = 27
_TOO_LARGE = "Its table would not fit in memory. Ask for fewer photons or a smaller cutoff."

# For each of the first modes, a sum of weighted operators.
Choices = Sequence[Sequence[tuple[float, Factor]]]


@route("gaussian", Expectation)
def count_pattern(query: Expectation, options: Options) -> Iterator[Exact]:
    """Any operators on Gaussian light, of which some count photons."""
    if query.photon_totals or query.reduced.inputs.states:
        raise Declined("It takes Gaussian light, and no photon totals.")
    pattern = Pattern.of(query, query.factors)
    is_heralded = NO_CLICK in query.factors or any(map(_lowest, pattern.readers.values()))
    if not is_heralded and costs.size_of(pattern.readers[m].size for m in pattern.paired) < _SMALL:
        raise Declined("There is no count among its operators, and no large table of counts.")
    if math.isinf(pattern.seconds):
        raise Declined(_TOO_LARGE)

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        values, error = pattern.value()
        # The model's bound for any operator may be better, as behind strong squeezing.
        if not error.total <= 1e-7 * np.abs(values).max() and query.error.total < error.total:
            held, own = Pattern(query.reduced, query.factors, MomentErrors(0, 0)).value()
            if (own + query.error).total < error.total:
                return held, own + query.error
        return values, error

    yield Exact(count_pattern.name, pattern.seconds, compute, counts_query_error=True)


@route("gaussian", AllClick)
def clicks_beside_counts(query: AllClick, options: Options) -> Iterator[Exact]:
    """Clicks beside any operators. Those of faint light are summed over their photon counts."""
    if query.term.photon_totals:
        raise Declined("It cannot group the counts of several modes.")
    whole = Pattern.of(query, [*[IDENTITY] * query.dark.size, *query.term.factors])
    for choices, cut in whole.clicks_as_sums(query.dark, options.epsilon / 4):
        _, dearest = next(whole.terms([choice[-1:] for choice in choices]))
        count = math.prod(map(len, choices))
        seconds = count * dearest.seconds
        if count <= _FEW_TERMS:
            seconds = sum(each.seconds for _, each in whole.terms(choices))
        if math.isfinite(seconds):
            compute = functools.partial(_sum_of, whole, choices, ErrorBound(truncation=cut))
            yield Exact(clicks_beside_counts.name, seconds, compute, counts_query_error=True)
        if seconds <= 10 * costs.INSTANT_SECONDS:  # Later ways would save little, and lose digits.
            return


def _sum_of(
    whole: "Pattern", choices: Choices, error: ErrorBound, options: Options
) -> tuple[np.ndarray, ErrorBound]:
    total = np.zeros((), complex)
    adding = (math.prod(map(len, choices)) + 4 * len(choices)) * UNIT_ROUNDOFF
    for weight, pattern in whole.terms(choices):
        check_stopped()
        values, own = pattern.value()
        total = total + weight * values
        error += abs(weight) * (own + ErrorBound(round_off=adding * np.abs(values).max()))
    return total, error


@dataclasses.dataclass(eq=False)
class Pattern:
    """⟨⊗ factors⟩ on Gaussian light, with one factor for each mode of `reduced`.

    Attributes:
        moments: Those of the same light with an error for each entry, where these may be smaller.
        readers: For each mode that has variables, the operator that reads their coefficients.
            a†ᵖΦⁿaᑫ has the coefficient of |p⟩⟨q|, times √(p! q!).
        lowest: For each of those modes, the fewest photons that it counts.
        paired: The modes of which only the diagonal is read, the largest first.
        plain: The other modes that have variables.
        plain_sizes: The levels that are read of each plain variable.
        rows: The quadratures that are eliminated.
    """

    reduced: Reduced
    factors: Sequence[Factor]
    errors: MomentErrors
    moments: JetBall | None = None

    @classmethod
    def of(cls, query: Expectation | AllClick, factors: Sequence[Factor]) -> "Pattern":
        """These factors on the modes of a query."""
        model, reduced, moments = query.model, query.reduced, None
        is_counted = [isinstance(f, FockOperator) or f == IDENTITY for f in factors]
        if np.any((reduced.rough_photons < FAINT_PHOTONS) & is_counted):
            moments = sensitivity.entrywise_moments(model, query.modes, reduced)
        return cls(reduced, factors, MomentErrors.of(model, reduced), moments)

    def __post_init__(self) -> None:
        self.readers = {
            mode: Ladder(f.p, f.q, 0).truncated(max(f.p, f.q) + 1) if isinstance(f, Ladder) else f
            for mode, f in enumerate(self.factors)
            if isinstance(f, FockOperator) or f.degree
        }
        self.lowest = {mode: _lowest(self.factors[mode]) for mode in self.readers}
        self.plain = [mode for mode, reader in self.readers.items() if not reader.is_diagonal]
        paired = (mode for mode in self.readers if mode not in self.plain)
        self.paired = sorted(paired, key=lambda mode: -self.readers[mode].size)
        self.plain_sizes = [self.readers[mode].size for mode in self.plain for _ in range(2)]
        self.phi = generating.phases_of(self.factors)
        self.rows = 2 * int(np.count_nonzero(self.phi != 1))

    @functools.cached_property
    def seconds(self) -> float:
        """The rough time of `value`; infinite if it would not fit in memory."""
        rows, runs = self.rows, 1 + (self._reference is not self)
        form = costs.seconds(calls=100, flops=rows**3, blas_flops=12 * self.reduced.modes**3)
        form += costs.seconds(steps=8 * rows * len(self.readers) * (rows + len(self.readers)))
        sizes = [self.readers[mode].size for mode in self.paired]
        return runs * form + diagonal.seconds(sizes, self.plain_sizes)

    @property
    def entries(self) -> float:
        """How many coefficients are left once the paired modes are read."""
        return costs.size_of(
            [*(self.readers[mode].count for mode in self.paired), *self.plain_sizes]
        )

    @functools.cached_property
    def stiffness(self) -> float:
        """A bound on the norm of (V + (1 + Φ)/(1 − Φ))⁻¹."""
        return float(1 / (self.reduced.variances[0] + np.array_equal(self.phi, np.abs(self.phi))))

    @functools.cached_property
    def form(self) -> tuple[np.ndarray, np.ndarray]:
        """The form in a and a† of the paired and then the plain modes, and its errors.

        An error E of the covariance moves an entry by uᵀEv, where u and v are what the elimination
        leaves of two variables' directions. The constant's is that of the mean.
        """
        modes, phi, errors = [*self.paired, *self.plain], self.phi, self.errors
        variables = [2 * mode + side for mode in modes for side in (1, 0)]
        form, slack = generating.form_at(self.reduced, variables, phi)
        stiffness, length = self.stiffness, float(np.linalg.norm(self.reduced.mean))
        if math.isinf(drift := errors.of_logarithm(self.rows, length, stiffness)):
            return form, slack + np.inf
        gaps = np.maximum(np.abs(1 - phi[modes]), 1e-100)
        gains = np.minimum(2 / gaps, 1 / stiffness + 1 + self.reduced.variances[-1]) / math.sqrt(2)
        gains = stiffness * np.append(np.repeat(gains, 2), length + errors.mean)
        moved = errors.covariance * np.outer(gains, gains)
        moved[-1] = moved[:, -1] = moved[-1] + errors.mean * gains
        moved[-1, -1] = 2 * drift
        slack += moved / (1 - errors.covariance * stiffness)
        if (own := self.entrywise) is None:
            return form, slack
        return np.where(own.radius[0] < slack, own.centre[0], form), np.fmin(own.radius[0], slack)

    @functools.cached_property
    def entrywise(self) -> JetBall | None:
        """The form again, from the `moments`, with any derivatives that they have."""
        modes = [*self.paired, *self.plain]
        return self.moments and sensitivity.form_of(self.moments, modes, self.phi)

    def value(self) -> tuple[np.ndarray, ErrorBound]:
        """The value, with the axes of any tables among the factors, and its error."""
        paired = [self.readers[mode] for mode in self.paired]
        values, errors = self.read(*diagonal.coefficients(self.form[0], paired, self.plain_sizes))
        shape = [n for reader in self.readers.values() for n in reader.shape]
        return values.reshape(shape), self.error() + ErrorBound(round_off=float(errors.max()))

    def read(self, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain modes' operators on some `coefficients`, as arrays of shape (rows, entries)."""
        pairs = len(self.paired)
        first = [*range(pairs + 1, values.ndim), pairs, *range(pairs)]
        plain = [self.readers[mode] for mode in self.plain]
        found = generating.read_tables(values.transpose(first), errors.transpose(first), plain)
        order = [0, *(1 + np.argsort([*self.paired, *self.plain]))]
        values, errors = (each.transpose(order).reshape(len(each), -1) for each in found)
        return values, errors

    def error(
        self, weights: np.ndarray | None = None, doubt: np.ndarray | None = None
    ) -> ErrorBound:
        """What the errors of the form and of the operators do to the value.

        Since ρ is positive, each coefficient is bounded by the diagonal ones of the `_reference`.

        Args:
            weights: It is not F that is read but xᵀQxF, where these bound the moduli of Q.
            doubt: Bounds on the errors of that Q.
        """
        shares = np.maximum(self._shares, self._reference._shares) + 1e-300
        scales = sensitivity.pattern_scales(self._chances, shares) * self._below
        gains = np.ones(1) if weights is None else self._lowered(weights)
        shares += 2 * sum(reader.rounding for reader in self.readers.values())
        moved = gains * shares + (0.0 if doubt is None else self._lowered(doubt))
        norms = {m: r.norm(1 if r.is_diagonal else 2) for m, r in self.readers.items()}
        rounding = float((scales * moved).min()) * math.prod(norms.values())

        cuts = {m: cut for m, r in self.readers.items() if (cut := _cut(r, weights is not None))}
        if any(self.readers[mode].is_diagonal for mode in cuts):  # It may err on any level.
            scales = np.full(1, self.reduced.growth(sum(f.degree for f in self.factors)))
        excess = sum(cut / (norms[mode] + cut) for mode, cut in cuts.items())
        excess *= math.prod(norm + cuts.get(mode, 0.0) for mode, norm in norms.items())
        return ErrorBound(round_off=rounding, truncation=excess and excess * (scales * gains).min())

    def clicks_as_sums(
        self, dark: np.ndarray, tolerance: float, rate: float = 0.0
    ) -> Iterator[tuple[Choices, float]]:
        """Ways to write a click on each of the first modes, and the error of each way.

        1 − |0⟩⟨0| cancels digits where a click is rare. There the counts from 1 upwards fall
        quickly, and are summed instead, with the one photon apart so that its error stays small.
        The first way does so on the most detectors.

        Args:
            dark: The mean dark count of each detector.
            tolerance: The largest error, or 0 for one that is small beside the clicks' chance.
            rate: If given, the error holds for a derivative too, which moves the moments by this.
        """
        if not dark.size:
            yield [], 0.0
            return
        if dark.size > MAX_CLICKS:
            raise Declined(f"It takes at most {MAX_CLICKS} clicks, not {dark.size}.", True)
        singles = [self.reduced.single(mode) for mode in range(dark.size)]
        spreads = np.array([np.abs(s.variances - 1).max() + s.mean @ s.mean for s in singles])
        ratios = 1 + 1 / (spreads + 2 * self.errors.covariance + self.errors.mean + 1e-30)
        by_mode = dict(enumerate(self.factors))
        degree = one_mode.degree_of(by_mode) + 2 * bool(rate)
        size = max(one_mode.operator_norm(by_mode) * self.reduced.growth(degree), 1e-300)
        size *= 1 + rate * (4 * self.reduced.modes) ** 2
        rough = np.minimum(ratios, 1e15)
        slope = max(rough.max() * FAINT_PHOTONS, 1.0) if rate else 1.0  # It multiplies the cut.
        cut = min(tolerance or math.inf, _RELATIVE_TAIL / rough.prod() / slope)
        chance = min(cut / size, 0.5) ** (1 + bool(degree)) / (4 * dark.size)
        faint = [mode for mode in np.argsort(-ratios) if ratios[mode] > _FAINT and chance]
        for count in reversed(range(len(faint) + 1)):
            choices: list[list[tuple[float, Factor]]] = []
            for mode, quiet in enumerate(np.exp(-dark)):
                choices.append([(1.0, IDENTITY), (-quiet, NO_CLICK)])
                if mode in faint[:count]:  # P(n ≥ c) ≤ 4/ratioᶜ, by Chernoff's bound.
                    levels = max(math.ceil(-math.log(chance, ratios[mode])), 3) + bool(rate)
                    more = FockOperator(levels, True, (), (np.arange(levels) > 1)[None] + 0j)
                    false = [(-math.expm1(-dark[mode]), IDENTITY)] if dark[mode] else []
                    choices[-1] = [*false, (quiet, one_mode.count_projector(1)), (quiet, more)]
            yield choices, cut * bool(count)

    def terms(self, choices: Choices) -> Iterator[tuple[float, "Pattern"]]:
        """The weighted terms of the product of these sums with the other factors."""
        for first in itertools.product(*choices):
            factors = [*(factor for _, factor in first), *self.factors[len(first) :]]
            yield math.prod(w for w, _ in first), dataclasses.replace(self, factors=factors)

    @functools.cached_property
    def _reference(self) -> "Pattern":
        """Positive diagonal operators that bound these: plain matrices are traced out."""
        factors = list(self.factors)
        for mode, f in enumerate(self.factors):
            if isinstance(f, Ladder):
                factors[mode] = Ladder(max(f.p, f.q), max(f.p, f.q), abs(f.phi))
            elif not f.is_diagonal:
                factors[mode] = IDENTITY
        return self if factors == self.factors else dataclasses.replace(self, factors=factors)

    @functools.cached_property
    def _chances(self) -> np.ndarray:
        """The largest diagonal coefficient of the `_reference`, by the photons that it lacks."""
        reference = self._reference
        tables = [FockOperator.counts(reference.readers[mode].size) for mode in reference.paired]
        values, errors = diagonal.coefficients(reference.form[0], tables, [])
        bounds, missing = (np.abs(values) + errors)[..., 0], np.zeros((), np.intp)
        for axis, mode in enumerate(reference.paired):
            steps = (self.lowest[mode] - np.arange(tables[axis].size)).clip(0)
            missing = np.add.outer(missing, steps)
            if mode in self._rarities:
                bounds.swapaxes(axis, -1)[...] /= self._rarities[mode] ** steps
        chances = np.zeros(missing.max() + 1)
        np.maximum.at(chances, missing.ravel(), bounds.ravel())
        return chances

    @functools.cached_property
    def _below(self) -> np.ndarray:
        """For each κ, the factor by which weights below the `lowest` levels raise the scale."""
        factors = np.ones(RATIOS.size)
        for mode, reader in self.readers.items():
            if (low := self.lowest[mode]) and not reader.is_count:
                weights = np.abs(reader.diagonals()[:, :low]).max(axis=0) / reader.norm(1)
                with np.errstate(over="ignore"):
                    factors *= np.polyval([*weights, 1.0], RATIOS * self._rarities.get(mode, 1.0))
        return factors

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """The `shares` of `pattern_scales`. An error E of the form multiplies F by e^(xᵀEx/2)."""
        return np.asarray(np.expm1(np.minimum(self._lowered(self.form[1]) / 2, 1)))

    @functools.cached_property
    def _rarities(self) -> dict[int, float]:
        """For each faint mode that is counted, the factor by which its κ exceeds the others'."""
        photons = self.reduced.rough_photons
        faint = [mode for mode, low in self.lowest.items() if low and photons[mode] < FAINT_PHOTONS]
        root = -1 / max(sum(self.lowest[mode] for mode in faint), 1)
        return {mode: max(photons[mode], 1e-14) ** root for mode in faint}

    def _lowered(self, matrix: np.ndarray) -> np.ndarray:
        """For each κ of `RATIOS`, the most that xᵀ·matrix·x makes of the coefficients' bound.

        A variable lowers its power with the weight √power, and may so gain a factor √κ. The square
        of a variable leaves nothing of the power 1.
        """
        modes = [mode for mode in (*self.paired, *self.plain) for _ in range(2)]
        tops = np.array([*(self.readers[mode].size - 1 for mode in modes), 1])
        ratios = np.outer(RATIOS, [*(self._rarities.get(mode, 1.0) for mode in modes), 1.0])
        is_rare = [*(self.lowest[mode] > 0 for mode in modes), False]
        weights = np.sqrt(tops * np.where(is_rare, ratios, 1.0))
        matrix = np.where(np.diag(np.append(tops[:-1] == 1, False)), 0.0, matrix)
        return np.asarray(np.sum(weights @ matrix * weights, axis=1))


def _cut(reader: FockOperator, is_lowered: bool) -> float:
    """An operator's error, if need be beside two variables and over their weights."""
    if reader.rounding:
        return 0.0
    if not is_lowered or reader.tails is None:
        return reader.error
    return float((reader.tails[:3] / max(reader.size - 1, 1) ** (np.arange(3) / 2)).max())


def _lowest(reader: Factor) -> int:
    """The fewest photons that a diagonal operator reads with some weight; 0 for any other."""
    if isinstance(reader, Ladder) or reader.matrices is None or not reader.is_diagonal:
        return 0
    weights = np.abs(reader.matrices).max(axis=0)
    return int(np.argmax(weights > _SLIGHT * weights.max()))
