"""The gradient of a Gaussian program, exactly and at any size.

A term is a Taylor coefficient of F = exp(xᵀ·form·x/2), which obeys the heat equation in the
moments. With W as in `tilted`, and P the directions of the variables once the detectors have acted,
its derivative by the mean is PxF, and that by the covariance is (PxxᵀPᵀ − W)F/2. So the gradient
takes only the coefficients beside the one that is read, and its error is relative as that one's is.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian import diagonal
from sf_additive.methods.gaussian.dft import tilted, tilting_seconds
from sf_additive.methods.gaussian.patterns import Pattern
from sf_additive.methods.gaussian.sensitivity import Buildup, JetBall, MomentErrors
from sf_additive.model.kernels.products import quadrature_rows, real_form
from sf_additive.model.network.reading import Reading
from sf_additive.model.operators.one_mode import IDENTITY, degree_of, operator_norm
from sf_additive.model.reduced import Reduced
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.pullback import ExactPullback, real_rows

# Each click doubles the terms. More of them are left to the transform.
_MOST_CLICKS = 4
# Clicks whose counts are cut this finely are so rare that 1 − |0⟩⟨0| would leave few digits.
_RARE_CUT = 1e-18
# a and a† in x and p.
_LADDERS = np.array([[1, 1], [1j, -1j]]) / 2

# A weight, a product of operators, and the rows of its quadratures in the reading.
_Term = tuple[complex, Pattern, np.ndarray]


def pullback(query: Gradient) -> ExactPullback:
    """Counts and matrices on a few modes, beside phases, parities and dark detectors on any."""
    reading, (terms, cut, seconds) = query.gaussian, _planned(query)

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        sums = reading.zeros(query.rows)
        error = ErrorBound.sum(_add_term(reading, sums, *term) for term in terms)
        return sums, error + cut

    return ExactPullback(reading, seconds, compute)


@route("gaussian", Gradient)
def behind_rare_counts(query: Gradient, options: Options) -> Iterator[Exact]:
    """The same with an error for each entry of the form. Its cost grows with the parameters."""
    reading, point, steps = query.gaussian, query.light.point, query.light.noisy.lossy.gates
    if query.mean.is_polynomial:
        raise Declined("It takes counts and clicks.")
    bound, layers = reading.bound, 1 + point.parameters
    widths = [gate.rows.size for gate in bound.network.dense] + [4] * len(bound.network.small)
    sizes = np.maximum(widths, reading.width)
    if 16 * layers * sizes.max(initial=1) * bound.network.modes > MAX_TABLE_ENTRIES:
        raise Declined("Its table of derivatives is too large.", True)
    terms, cut, seconds = _planned(query)
    sizes = np.append(sizes, [4 * reading.width] * len(terms))
    work = layers * float(np.sum((sizes + 2) ** 2))
    seconds += costs.seconds(
        calls=150 * len(sizes), elements=40 * work, blas_flops=work * sizes.max(initial=1)
    )

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        buildup = Buildup(steps, math.sqrt(bound.gain), bound.error, point=point)
        moments = buildup.moments(reading.modes, bound.network.modes)
        impurity = sum(getattr(gate, "impurity", 0.0) for gate in steps)
        moments.radius[:] += 8 * impurity * reading.width * bound.reach * bound.steepness
        jets, error = np.zeros((query.rows, layers)), cut
        for weight, pattern, at in terms:
            check_stopped()
            jet, more = _jet_of(pattern, moments.block(*[np.append(at, -1)] * 2))
            jets += real_rows(weight * jet, query.rows)
            adding = (len(terms) + 4) * UNIT_ROUNDOFF * float(np.abs(jet).max())
            error += abs(weight) * (more + ErrorBound(round_off=adding))
        return query.jet(jets), query.jet_gain * error

    yield Exact(behind_rare_counts.name, seconds + query.rows * reading.seconds, compute)


def _planned(query: Gradient) -> tuple[list[_Term], ErrorBound, float]:
    """The terms, what is cut from them, and their rough time.

    The clicks of each are written out in the finest way that is quick.
    """
    if query.mean.totals or len(query.mean.clicks) > _MOST_CLICKS:
        raise Declined("It takes products of operators on single modes.")
    reading, asked, terms, dropped = query.gaussian, query.mean, list[_Term](), 0.0
    rate = reading.bound.steepness
    moved = reading.rounding(reading.bound.error) / (4 * rate)
    for weight, factors in query.terms(with_clicks=False):
        modes = [*asked.clicks, *factors] or reading.modes[:1]
        at = quadrature_rows(np.searchsorted(reading.modes, modes))
        covariance = reading.covariance[np.ix_(at, at)] + np.eye(at.size)
        reduced = Reduced.gaussian(reading.mean[at], covariance)
        operators = [factors.get(mode, IDENTITY) for mode in modes]
        whole = Pattern(reduced, operators, MomentErrors(moved, moved))
        for choices, cut in whole.clicks_as_sums(query.dark[list(asked.clicks)], 0.0, rate):
            own = [(weight * w, each, at) for w, each in whole.terms(choices)]
            most = costs.QUICK_SECONDS if cut > _RARE_CUT else 40 * costs.QUICK_SECONDS
            if not cut or sum(_seconds(each, query.rows) for _, each, _ in own) <= most:
                terms += own
                dropped += abs(weight) * cut
                break
    if math.isinf(seconds := sum(_seconds(pattern, query.rows) for _, pattern, _ in terms)):
        raise Declined("Its table of Taylor coefficients is too large.", True)
    return terms, ErrorBound(truncation=dropped), seconds


def _seconds(pattern: Pattern, rows: int) -> float:
    size, count = len(pattern.reduced.mean), 2 * len(pattern.readers) + 1
    table = rows * size**2 * (5 + count) + 6 * count**2 * pattern.entries
    if table > 64 * MAX_TABLE_ENTRIES:
        return math.inf
    own = costs.seconds(calls=50 + count**2, elements=table) + tilting_seconds(size)
    sizes = [pattern.readers[mode].size for mode in pattern.paired]
    return own + pattern.seconds + 2 * len(sizes) * diagonal.seconds(sizes, pattern.plain_sizes)


def _add_term(
    reading: Reading, sums: np.ndarray, weight: complex, pattern: Pattern, at: np.ndarray
) -> ErrorBound:
    """Add a term's value and slopes to the cotangent, and give the error of the answer."""
    check_stopped()
    covariance, mean = reading.covariance[np.ix_(at, at)], reading.mean[at]
    _, h, w = (each[0] for each in tilted(covariance, mean, pattern.phi[None]))
    sources = np.kron(np.eye(at.size // 2)[:, [*pattern.paired, *pattern.plain]], _LADDERS)
    directions = np.column_stack([sources - w @ covariance @ sources, h])
    products, errors = _beside(pattern)
    curved = (directions @ products @ directions.T - products[:, -1:, -1:] * w) / 2
    parts = products[:, -1, -1:], products[:, -1] @ directions.T, curved.reshape(len(curved), -1)
    sums[:, reading.columns(at)] += real_rows(weight * np.hstack(parts), len(sums))

    # `crude` bounds half the derivative of the form, for derivatives of the moments of size 1.
    lengths, stiffness = np.linalg.norm(directions, axis=0), max(pattern.stiffness, 1.0)
    lengths = np.append(np.maximum(lengths[:-1], 0.5**0.5), 1 + lengths[-1])
    crude = np.outer(lengths, lengths) / 2
    crude[-1, -1] += pattern.rows * stiffness + 1
    doubt = stiffness * reading.rounding(reading.error) * crude
    slopes = reading.bound.steepness * crude
    if not reading.bound.point.parameters:
        slopes, doubt = np.diag(np.eye(len(crude))[-1]), 0 * doubt
    error = _error_of(pattern, errors, slopes, doubt)
    if error.total > 1e-9:  # The reading's bound for any operator may be the better one.
        by_mode = dict(enumerate(pattern.factors))
        size = operator_norm(by_mode) * pattern.reduced.growth(degree_of(by_mode))
        moved = reading.rounding(reading.error * size * (1 + degree_of(by_mode)))
        exact = dataclasses.replace(pattern, errors=MomentErrors(0.0, 0.0))
        other = _error_of(exact, errors, slopes, 0 * doubt) + ErrorBound(round_off=moved)
        error = min(error, other, key=lambda each: each.total)
    return abs(weight) * error


def _jet_of(pattern: Pattern, moments: JetBall) -> tuple[np.ndarray, ErrorBound]:
    """For each entry its value and then xᵀA′xF/2 for each parameter, and their error."""
    centre, one = moments.centre[0], np.eye(len(moments.centre[0]))
    radius = moments.radius[0] + 4 * UNIT_ROUNDOFF * (np.abs(centre) + one)
    own = MomentErrors(*(2 * float(np.linalg.norm(radius[:-1, at])) for at in (slice(-1), -1)))
    pattern = dataclasses.replace(pattern, moments=moments)
    if own.covariance < pattern.errors.covariance:  # They also give the constant more digits.
        covariance = 2 * real_form(centre[:-1:2, 1:-1:2], centre[:-1:2, :-1:2])
        mean = (2 * centre[:-1:2, -1]).view(float)
        reduced = Reduced.gaussian(mean, (covariance + covariance.T) / 2 + one[1:, 1:])
        pattern = dataclasses.replace(pattern, reduced=reduced, errors=own)
    form, (products, errors) = pattern.entrywise, _beside(pattern)
    assert form is not None
    halves, doubts = form.centre / 2, form.radius / 2
    halves[0], doubts[0] = np.diag(np.eye(len(halves[0]))[-1]), 0.0
    slopes = np.abs(halves).max(axis=0)
    doubt = doubts.max(axis=0) + (slopes.size + 4) * UNIT_ROUNDOFF * slopes
    jet = np.tensordot(products, halves, ((1, 2), (1, 2)))
    return jet, _error_of(pattern, errors, slopes, doubt)


def _error_of(
    pattern: Pattern, errors: np.ndarray, slopes: np.ndarray, doubt: np.ndarray
) -> ErrorBound:
    """That of xᵀQxF, where Q is within `doubt` of moduli `slopes`, and `_beside` has `errors`."""
    rounding = float(np.sum(errors * (slopes + doubt), axis=(1, 2)).max())
    return pattern.error(slopes, doubt) + ErrorBound(round_off=rounding)


def _beside(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """What the operators read of each xₐx_bF, with 1 as the last variable, and the rounding.

    Both have the shape (entries, variables, variables).
    """
    form, pairs = pattern.form[0], len(pattern.paired)
    counted, count = 2 * pairs, len(form)
    readers, plain = [pattern.readers[mode] for mode in pattern.paired], pattern.plain_sizes
    tables = np.zeros((2, count, count, *(reader.count for reader in readers), *plain), complex)
    if not pairs:
        tables[:, -1, -1] = np.array(diagonal.coefficients(form, [], plain))[:, 0]
    for first in range(counted):  # The recurrence gives the products with its first variable.
        order = [first // 2, *(pair for pair in range(pairs) if pair != first // 2)]
        variables = [first, first ^ 1, *(2 * pair + side for pair in order[1:] for side in (0, 1))]
        moved = form[np.ix_(*[[*variables, *range(counted, count)]] * 2)]
        found = diagonal.coefficients(moved, [readers[i] for i in order], plain, 2 * counted + 1)
        rows = np.moveaxis(np.moveaxis(np.array(found), 1, 1 + order[0]), 1 + pairs, 1)
        tables[:, -1, -1], tables[:, first, variables] = rows[:, 0], rows[:, 1 + counted :]
        tables[:, first, -1] = tables[:, -1, first] = rows[:, 1]
    for axis, size in enumerate(plain):  # A plain variable shifts its own axis.
        roots = np.sqrt(np.arange(size)).reshape(-1, *[1] * (len(plain) - 1 - axis))
        for other in itertools.chain([-1], range(counted + axis + 1)):
            shifted = np.roll(tables[:, -1, other], 1, axis - len(plain)) * roots
            tables[:, counted + axis, other] = tables[:, other, counted + axis] = shifted
    values, errors = np.moveaxis(tables.reshape(2, count**2, *tables.shape[3:]), 1, 1 + pairs)
    values, errors = pattern.read(values, errors.real)
    return values.T.reshape(-1, count, count), errors.T.reshape(-1, count, count)
