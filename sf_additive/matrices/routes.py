"""The routes to one block of a permanent or a hafnian."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, Value, bound_of, derived
from additive_core.routes import Chooser, Declined, Exact, Randomized, Route, Sampled, Stage
from additive_core.routes.refusal import over_max_terms
from additive_core.sampling.bounds import Confidence
from sf_additive.matrices.additive.balanced import least_seconds
from sf_additive.matrices.exact import frontier
from sf_additive.matrices.exact.ordering import MAX_STATES
from sf_additive.matrices.matchings import MAX_ORDER, Permanent
from sf_additive.matrices.queries import BlockQuery, ToScale, ToValue
from sf_additive.matrices.relative import nesting, stopping
from sf_additive.matrices.scaled import Scaled
from sf_additive.methods.permanent import glynn
from sf_additive.queries.limits import DEFAULT_MAX_TERMS

# Its 2⁴⁷ terms would take one core for weeks.
_MOST_SIGNS = 48
# A dense sum counts as no quicker than this, so that a small block gets a tighter sum.
_LEAST_DENSE_SECONDS = 1e-2
# Where the whole budget could not tell the value from 0, a run only lowers the upper bound.
_BRIEF_SECONDS = 0.2


def max_terms(options: Options) -> int:
    """The budget of time, in nanoseconds of one core."""
    return options.max_terms or DEFAULT_MAX_TERMS


class FrontierSum(Route[BlockQuery]):
    """Equal rows, narrow matrices, and any small one."""

    name = "frontier"
    serves = BlockQuery

    def offers(self, query: BlockQuery, options: Options) -> Iterator[Exact]:
        block = query.block
        if (sweep := block.sweep) is None:
            raise Declined(f"Every order that it tried has over {MAX_STATES:,} states.", True)
        yield Exact(
            self.name,
            sweep.seconds,
            lambda _: query.to_units(block.result(self.name, lambda: frontier.total(sweep))),
            counts_query_error=True,
        )


class SignSum(Route[BlockQuery]):
    """Glynn's formula with a relative rounding bound, for a non-negative permanent."""

    name = "glynn"
    serves = BlockQuery

    def offers(self, query: BlockQuery, options: Options) -> Iterator[Exact]:
        block = query.block.matchings
        if not isinstance(block, Permanent) or block.has_repeats or not block.is_nonnegative:
            return
        if block.order <= _MOST_SIGNS:

            def compute(options: Options) -> tuple[Value, ErrorBound]:
                total = functools.partial(_nonnegative_permanent, block, options)
                return query.to_units(query.block.result(self.name, total))

            # Real terms take less arithmetic, and the weights of the columns come first.
            seconds = 0.6 * glynn.seconds(block.rows, block.cols) + costs.seconds(calls=2500)
            yield Exact(self.name, seconds, compute, counts_query_error=True)


def _nonnegative_permanent(block: Permanent, options: Options) -> Scaled:
    """Glynn's sum with a bound on the rounding that follows its terms.

    Nearly all terms are far below the largest, so a bound from that would lose every digit by
    about 26 rows. The block has a perfect matching.
    """
    order = block.order
    with np.errstate(divide="ignore"):
        logs = np.log(block.matrix.real)
    cols = np.rint(nesting.sinkhorn(logs) / math.log(2)).astype(int)
    rows = -np.ceil((logs / math.log(2) + cols).max(axis=1)).astype(int)
    matrix = np.ldexp(block.matrix.real, rows[:, None] + cols)
    # A row sum is off by at most `drift` times the row's total. By convexity, the product is then
    # off by at most drift/margin times the product of the moduli, each widened by the margin.
    drift, margin = 2 * order * UNIT_ROUNDOFF, order**-1.5
    terms = glynn.GlynnSum(block.rows, block.cols, margin * matrix.sum(axis=1))
    (mean,) = terms.means(matrix[None], options)
    error = (drift / margin + (order + glynn.ADDITIONS) * UNIT_ROUNDOFF) * mean.imag * 1.01
    return Scaled(mean.real, ErrorBound(round_off=error), -int(rows.sum() + cols.sum()))


class DenseSum(Route[BlockQuery]):
    """Glynn's formula for a permanent; the recurrence or The Walrus for a hafnian."""

    name = "dense sum"
    serves = BlockQuery

    def offers(self, query: BlockQuery, options: Options) -> Iterator[Exact]:
        seconds = least_seconds(query.block.matchings)
        if seconds * 1e9 > max_terms(options):
            raise over_max_terms(
                replace(Exact.known(self.name, 0), seconds=seconds), max_terms(options), options
            )
        for offer in query.block.balanced.sums():
            compute = functools.partial(self._compute, query, offer)
            seconds = max(offer.seconds, _LEAST_DENSE_SECONDS * isinstance(query, ToValue))
            yield Exact(offer.name, seconds, compute, counts_query_error=True)

    @staticmethod
    def _compute(query: BlockQuery, offer: Exact, options: Options) -> tuple[Value, ErrorBound]:
        block = query.block

        def run() -> Scaled:
            value, error = offer.compute(options)
            if not math.isfinite(abs(complex(value)) + error.total):
                raise Declined("Its value or error leaves the range of double precision.", True)
            error += block.balanced.error
            return Scaled.times_exp(complex(value), error, block.balanced.log_scale)

        can_do_better = block.matchings.is_nonnegative and options.method != "exact"
        return query.to_units(block.result(offer.name, run), to_scale=not can_do_better)


class NestedMatchings(Route[ToValue]):
    """A relative error for a non-negative block, or else the least that the budget buys."""

    name = "nested"
    serves = ToValue
    stage = Stage.SAMPLED

    def offers(self, query: ToValue, options: Options) -> Iterator[Randomized]:
        block, epsilon = query.block, options.epsilon
        if not block.matchings.is_nonnegative:
            raise Declined("It needs entries that are not negative.")
        each = nesting.sample_seconds(block.matchings)
        # Some of max_samples is for the pilot, and some in case its forecast is too bright.
        most = int(min(max_terms(options) / 1e9 / each, 0.55 * options.max_samples, 1e11))
        least = max(8 * Confidence(options.delta).log_odds, 4 * stopping.LEAST_PILOT)
        if most < least or block.matchings.order > MAX_ORDER:
            raise Declined("The budget allows too few of its samples.", True)
        sampler = nesting.NestedSampler(block.matchings)
        pilot = stopping.Pilot.of(sampler, options)
        samples, planned = pilot.samples_for(epsilon / (1 + epsilon) * pilot.mean), most

        def may_settle(error: float) -> bool:
            return math.log(error / epsilon) + sampler.log_bound <= block.balanced.log_scale

        if samples > most:
            brief = int(min(max(_BRIEF_SECONDS / each, least), most))
            if pilot.error_after(most) > pilot.mean and may_settle(2 * pilot.error_after(brief)):
                planned = brief
            error = pilot.error_after(planned)
            known = min((result.log_error for result in block.results.values()), default=math.inf)
            if not may_settle(2 * error) or known < math.log(4 * error) + sampler.log_bound:
                raise Declined("Another route does about as well within the budget.", True)

        def run(options: Options) -> Estimate:
            mean = stopping.run(pilot, planned, may_settle, options)
            result = Scaled.times_exp(float(mean), bound_of(mean), sampler.log_bound)
            is_relative = mean.error <= epsilon * (float(mean) - mean.error)
            answer: Estimate = derived(*query.to_units(result, to_scale=not is_relative), mean)
            return answer

        yield Randomized(self.name, min(samples, most) * each, min(samples, most), run)


class AdditiveSamples(Route[ToScale]):
    """Gurvits' estimator for a permanent, and the mean over the torus for a hafnian."""

    name = "additive samples"
    serves = ToScale
    stage = Stage.SAMPLED

    def offers(self, query: ToScale, options: Options) -> Iterator[Sampled]:
        yield Sampled(query.block.balanced.sampler())


CHOOSER = Chooser(
    [FrontierSum(), SignSum(), DenseSum(), NestedMatchings(), AdditiveSamples()], DEFAULT_MAX_TERMS
)
