"""Share epsilon, delta and the budget among the independent blocks, and multiply their answers."""

import cmath
import contextlib
import dataclasses
import math

import mpmath

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, Estimate, bound_of, derived, exact
from additive_core.routes.chooser import QUICK_SECONDS
from sf_additive.matrices.blocks import CHOOSER, MatrixBlock
from sf_additive.matrices.matchings import WIDE, Matchings, WideValue, joined
from sf_additive.matrices.relative import RelativeRun
from sf_additive.queries.limits import budget_seconds

# A relative error may take this share of `max_terms`, since the additive one is always at hand.
RELATIVE_SHARE = 0.1
# The quick exact sums of all blocks together: their time under "auto", and their share of epsilon.
_EXACT_SECONDS = 10 * QUICK_SECONDS
_EXACT_SHARE = 1 / 8

# The value of a block with its error, and the estimate that names their route and its parts.
_Factor = tuple[WideValue, Estimate]


def evaluate(matchings: Matchings, is_complex: bool, options: Options) -> Estimate:
    """The sum over the matchings. Unless `is_complex`, only its real part counts."""
    parts = matchings.blocks() if matchings.order else []
    if not parts:
        return exact(float(parts is not None), NO_ERROR, "definition")
    blocks = [MatrixBlock(part, is_complex) for part in parts]
    if len(blocks) == 1:
        factors = [_to_value(blocks[0], options, 1) or _to_scale(blocks, options)]
    else:
        factors = _of_blocks(blocks, options)
    value, error, shares = WIDE.mpc(1), WIDE.mpf(0), NO_ERROR
    for (own, more), source in factors:
        value, error = value * own, error * (abs(own) + more) + abs(value) * more
        shares += bound_of(source).scaled_to(float(more and more / (abs(own) + more)))
    if not (cmath.isfinite(rounded := complex(value)) and math.isfinite(error)):
        size = WIDE.log10(max(abs(value), error))
        raise OverflowError(
            f"The result or its error is about 1e{float(size):.0f}, beyond double precision. "
            "Divide A by a constant: the result changes by a known power of it."
        )
    # The product is rounded once, and it or its error may underflow.
    rounding = float(abs(rounded - value) + 1e-12 * error) + 4 * math.ulp(0.0) * bool(error)
    bound = shares.scaled_to(float(error)) + ErrorBound(round_off=rounding)
    if all(part.is_nonnegative for part in parts):
        rounded = max(rounded.real, 0.0)
    return derived(rounded, bound, *(source for _, source in factors))


def _of_blocks(blocks: list[MatrixBlock], options: Options) -> list[_Factor]:
    """First the exact blocks, then each non-negative one, and then the rest as one matrix."""
    # Shares that add up to this compound to epsilon, of the true value or of the scale.
    epsilon = math.log1p(options.epsilon / (1 + options.epsilon)) * (1 - 1e-6)
    quick = dataclasses.replace(options, epsilon=epsilon * _EXACT_SHARE / len(blocks))
    each = _EXACT_SECONDS / sum(block.matchings.order for block in blocks)
    found = {b: _summed(b, quick, min(each * b.matchings.order, QUICK_SECONDS)) for b in blocks}
    left = [block for block in blocks if not found[block]]
    epsilon -= quick.epsilon * (len(blocks) - len(left))

    def share(index: int, part: float) -> Options:
        delta, most = options.delta * part, int(options.max_samples * part)
        return options.part(index, epsilon=epsilon * part, delta=delta, max_samples=most)

    alone = [b for b in left if b.matchings.is_nonnegative or options.method == "exact"]
    count = len(alone) * (1 + (alone != left))
    found |= {b: _to_value(b, share(i + 1, 1 / count), count) for i, b in enumerate(alone)}
    factors = [factor for factor in found.values() if factor]
    if not (rest := [block for block in blocks if not found[block]]):
        return factors
    if factors:
        with contextlib.suppress(BudgetExceededError):  # The whole has all of epsilon and delta.
            unspent = 1 - (len(left) - len(rest)) / max(count, 1)
            return [*factors, _to_scale(rest, share(0, unspent))]
    return [_to_scale(blocks, options)]


def _to_value(block: MatrixBlock, options: Options, among: int) -> _Factor | None:
    """The answer within a block's share of the time, if any route has one."""
    if options.method == "exact":
        return _summed(block, options, math.inf)
    budget = min(budget_seconds(options) * RELATIVE_SHARE, options.core_seconds / 2) / among
    if not block.matchings.is_nonnegative:
        budget = QUICK_SECONDS
    if factor := _summed(block, options, min(budget, QUICK_SECONDS)):
        return factor
    run = RelativeRun.of(block, options, budget)
    factor = _summed(block, options, min(budget, run.seconds if run else budget))
    return factor if factor or not run else _in_units(run.mean(), run.unit)


def _summed(block: MatrixBlock, options: Options, seconds: float) -> _Factor | None:
    """The first exact sum of up to that time whose rounding is within epsilon of the value.

    Where sampling would do no better, it may be within epsilon of the scale.
    """
    may_settle = options.method == "exact" or not block.matchings.is_nonnegative
    for way in block.exact_sums(options) if options.method != "sample" else ():
        if way.seconds <= min(seconds, budget_seconds(options), options.core_seconds):
            value, error = block.result(way, options)
            least = error / options.epsilon
            if least <= abs(value) - error or (may_settle and least <= block.scale):
                return (value, error), exact(0.0, NO_ERROR, way.name)
    return None


def _to_scale(blocks: list[MatrixBlock], options: Options) -> _Factor:
    """The blocks as one matrix, within epsilon of its scale."""
    if len(blocks) > 1:
        blocks = [MatrixBlock(joined([block.matchings for block in blocks]), blocks[0].is_complex)]
    return _in_units(CHOOSER.answer(blocks[0], options), blocks[0].scale)


def _in_units(result: Estimate, unit: mpmath.mpf) -> _Factor:
    return (unit * complex(result), unit * result.error), result
