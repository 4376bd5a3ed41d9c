"""Share epsilon, delta and the budget among the independent blocks, and multiply their answers."""

import dataclasses
import functools
import math
import operator
from typing import NamedTuple

from additive_core.error_bound import NO_ERROR
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived, estimate, exact
from additive_core.routes.chooser import QUICK_SECONDS
from sf_additive.matrices.blocks import CHOOSER, MatrixBlock
from sf_additive.matrices.matchings import Matchings, joined
from sf_additive.matrices.relative import RelativeRun
from sf_additive.matrices.scaled import Scaled
from sf_additive.queries.limits import budget_seconds

# A relative error may take this share of `max_terms`, since the additive one is always at hand.
RELATIVE_SHARE = 0.1
# The exact sums of all blocks together, under "auto".
_EXACT_SECONDS = 10 * QUICK_SECONDS


class _Factor(NamedTuple):
    """The value of a block, the estimate that it is from, and the part of epsilon that it took."""

    value: Scaled
    source: Estimate
    spent: float


def evaluate(matchings: Matchings, is_complex: bool, options: Options) -> Estimate:
    """The sum over the matchings. Unless `is_complex`, only its real part counts."""
    parts = matchings.blocks() if matchings.order else []
    if not parts:
        return estimate(float(parts is not None), NO_ERROR, 0.0, 0, "definition")
    blocks = [MatrixBlock(part, is_complex) for part in parts]
    if len(blocks) == 1:
        factors = [_to_value(blocks[0], options, 1) or _to_scale(blocks[0], options)]
    elif not (factors := _of_blocks(matchings, blocks, options)):
        factors = [_to_scale(MatrixBlock(joined(parts), is_complex), options)]
    product = functools.reduce(operator.mul, (factor.value for factor in factors))
    try:
        product = product.in_units_of(0)
    except OverflowError:
        size = max(product.log_least, product.log_error) / math.log(10)
        raise OverflowError(
            f"The result or its error is about 1e{size:.0f}, beyond double precision. Divide A by "
            "a constant: the result changes by a known power of it."
        ) from None
    value = product.value
    if all(part.is_nonnegative for part in parts):
        value = max(value.real, 0.0)
    result: Estimate = derived(value, product.error, *(factor.source for factor in factors))
    return result


def _of_blocks(whole: Matchings, blocks: list[MatrixBlock], options: Options) -> list[_Factor]:
    """First the exact blocks, then each non-negative one, and then the rest as one matrix.

    It is empty if the whole does better, since that has all of epsilon and delta.
    """
    # Shares that add up to this compound to epsilon, of the true value or of the scale.
    unspent = math.log1p(options.epsilon / (1 + options.epsilon)) * (1 - 1e-6)
    found: dict[MatrixBlock, _Factor] = {}
    if options.method != "sample":
        share = dataclasses.replace(options, epsilon=unspent / (2 * len(blocks)))
        for block in blocks:
            seconds = min(_EXACT_SECONDS * block.matchings.order / whole.order, QUICK_SECONDS)
            if factor := _summed(block, share, math.inf if options.method == "exact" else seconds):
                found[block], unspent = factor, unspent - factor.spent
    left = [block for block in blocks if block not in found]
    sampled = [block for block in left if block.matchings.is_nonnegative]
    count, delta = len(sampled) * (1 + (sampled != left)), options.delta
    epsilon, samples = unspent / max(count, 1), options.max_samples
    for index, block in enumerate(sampled if options.method != "exact" else []):
        own = options.part(index + 1, epsilon=epsilon, delta=options.delta / count)
        share = dataclasses.replace(own, max_samples=options.max_samples // count)
        if factor := _to_value(block, share, count):
            found[block] = factor
            unspent, delta = unspent - epsilon, delta - share.delta
            samples -= share.max_samples
    if not found:
        return []
    if rest := [block for block in blocks if block not in found]:
        last = MatrixBlock(joined([block.matchings for block in rest]), rest[0].is_complex)
        share = options.part(0, epsilon=unspent, delta=delta, max_samples=samples)
        try:
            found[last] = _to_scale(last if len(rest) > 1 else rest[0], share)
        except BudgetExceededError:
            return []
    return list(found.values())


def _to_value(block: MatrixBlock, options: Options, among: int) -> _Factor | None:
    """The answer within a block's share of the time, if any route has one."""
    if options.method == "exact":
        return _summed(block, options, math.inf)
    budget = min(budget_seconds(options) * RELATIVE_SHARE, options.core_seconds / 2) / among
    if not block.matchings.is_nonnegative:
        budget = QUICK_SECONDS
    may_sum = options.method != "sample"
    if may_sum and (factor := _summed(block, options, min(budget, QUICK_SECONDS))):
        return factor
    run = RelativeRun.of(block, options, budget)
    if may_sum and (factor := _summed(block, options, min(budget, run.seconds if run else budget))):
        return factor
    if run is None:
        return None
    mean = run.mean()
    value = Scaled.times_exp(float(mean), bound_of(mean), run.sampler.log_bound)
    return _Factor(value, mean, options.epsilon)


def _summed(block: MatrixBlock, options: Options, seconds: float) -> _Factor | None:
    """The first exact sum of up to that time whose rounding is within epsilon of the value.

    Where sampling would do no better, that of a dense sum may be within epsilon of the scale.
    """
    may_do_better = block.matchings.is_nonnegative and options.method != "exact"
    for way in block.exact_sums(options):
        if way.seconds <= min(seconds, budget_seconds(options), options.core_seconds):
            result = block.result(way, options)
            log_unit = result.log_least
            if way.to_scale and not may_do_better:
                log_unit = max(log_unit, block.log_scale)
            if result.log_error <= log_unit + math.log(options.epsilon):
                spent = math.exp(result.log_error - log_unit) if result.error.total else 0.0
                return _Factor(result, exact(0.0, NO_ERROR, way.name), spent)
    return None


def _to_scale(block: MatrixBlock, options: Options) -> _Factor:
    answer = CHOOSER.answer(block, options)
    value = Scaled.times_exp(complex(answer), bound_of(answer), block.log_scale)
    return _Factor(value, answer, options.epsilon)
