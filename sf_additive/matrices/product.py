"""The plan of a permanent or a hafnian: the product of its independent blocks.

Epsilon is relative here, and a factor may lie beyond the range of a double.
"""

import cmath
import functools
import math
from collections.abc import Sequence

import mpmath

from additive_core.options import Options
from additive_core.plans import FirstOf, Known, Lazy, Leaf, Plan, seconds_or_inf
from additive_core.plans.relative import Product, RelativeMean
from additive_core.results import NO_ERROR, ErrorBound, Estimate, bound_of, derived, exact
from additive_core.routes.chooser import QUICK_SECONDS
from sf_additive.matrices.blocks import CHOOSER, MatrixBlock, in_units
from sf_additive.matrices.matchings import MAX_ORDER, WIDE, Matchings, joined
from sf_additive.matrices.nesting import NestedSampler, sample_seconds
from sf_additive.queries.limits import budget_seconds

# A relative error may take this share of `max_terms`, since the additive one is always at hand.
RELATIVE_SHARE = 0.1
# The quick exact sums of all blocks together: their time under "auto", and their share of epsilon.
_EXACT_SECONDS = 10 * QUICK_SECONDS
_EXACT_SHARE = 1 / 8

# The plan of a block, after its share of epsilon and delta and the unit of its result.
_Factor = tuple[float, mpmath.mpf, Plan]


def evaluate(matchings: Matchings, is_complex: bool, options: Options) -> Estimate:
    """The sum over the matchings. Unless `is_complex`, only its real part counts."""
    parts = matchings.blocks() if matchings.order else []
    if not parts:
        return exact(float(parts is not None), NO_ERROR, "definition")
    result = _plan([MatrixBlock(part, is_complex) for part in parts], options).run(options)
    if all(part.is_nonnegative for part in parts):
        return derived(max(complex(result).real, 0.0), bound_of(result), result)
    return result


def _plan(blocks: list[MatrixBlock], options: Options) -> Plan:
    """Sum the quick blocks, and plan each non-negative one. The rest is known to its scale."""
    share, each = (
        _EXACT_SHARE / len(blocks),
        _EXACT_SECONDS / sum(b.matchings.order for b in blocks),
    )
    times = {block: min(each * block.matchings.order, QUICK_SECONDS) for block in blocks}
    found = {block: _summed(block, options, share, times[block]) for block in blocks}
    left = [block for block in blocks if not found[block]]
    alone = [b for b in left if b.matchings.is_nonnegative or options.method == "exact"]
    share = (1 - share * (len(blocks) - len(left))) / max(len(alone) * (1 + (alone != left)), 1)
    found |= {block: _to_value(block, options, share) for block in alone}
    factors, rest = [*filter(None, found.values())], [b for b in blocks if not found[b]]
    unspent = 1 - math.fsum(share for share, _, _ in factors)
    # One estimate of the rest needs fewer samples than several.
    groups = [[block] for block in rest] if options.method == "exact" else [rest] * bool(rest)
    product = _product([*factors, *(_to_scale(group, unspent / len(groups)) for group in groups)])
    if not (rest and factors) or math.isfinite(seconds_or_inf(product, options)):
        return product
    # As one matrix, the blocks have all of epsilon and delta.
    return FirstOf([product, Lazy(product.role, lambda: _product([_to_scale(blocks, 1)]))], True)


def _to_scale(blocks: list[MatrixBlock], share: float) -> _Factor:
    """The blocks as one matrix, by whichever route is quickest."""
    block = blocks[0]
    if len(blocks) > 1:
        block = MatrixBlock(joined([each.matchings for each in blocks]), block.is_complex)
    return share, block.scale, Leaf(CHOOSER, block)


def _to_value(block: MatrixBlock, options: Options, share: float) -> _Factor | None:
    """The way to a relative error within the block's share of the time, if any route has one.

    Samples that fall short are the last resort, unless another route does about as well.
    """
    if options.method == "exact":
        return _summed(block, options, share, math.inf)
    own, each = Product.of_a_factor(options, share), sample_seconds(block.matchings)
    budget = min(budget_seconds(options) * RELATIVE_SHARE, options.core_seconds / 2) * share
    # Some of max_samples is for the pilot, and some in case its forecast is too bright.
    most = int(min(budget / each, 0.55 * options.max_samples, 1e11))
    if most < RelativeMean.fewest_samples(own) or block.matchings.order > MAX_ORDER:
        return _summed(block, options, share, budget)
    unit = WIDE.exp((sampler := NestedSampler(block.matchings)).log_bound)
    mean = RelativeMean(sampler, lambda: float(block.scale / unit), own, most)
    is_enough = mean.needed <= most
    if factor := _summed(block, options, share, mean.seconds(own) if is_enough else budget):
        return factor
    rival = min((float(error / unit) for _, error in block.results.values()), default=math.inf)
    return (share, unit, mean) if is_enough or mean.may_settle(own, rival) else None


def _summed(block: MatrixBlock, options: Options, share: float, seconds: float) -> _Factor | None:
    """The first exact sum of up to that time whose rounding is within epsilon of the value.

    Where sampling would do no better, it may be within epsilon of the scale.
    """
    may_settle = options.method == "exact" or not block.matchings.is_nonnegative
    for way in block.exact_sums(options) if options.method != "sample" else ():
        if way.seconds <= min(seconds, budget_seconds(options), options.core_seconds):
            value, error = block.result(way, options)
            least = error / Product.of_a_factor(options, share).epsilon
            if least <= abs(value) - error or (may_settle and least <= block.scale):
                unit = WIDE.ldexp(1, WIDE.frexp(abs(value) + error)[1])
                return share, unit, Known(exact(*in_units((value, error), unit), way.name))
    return None


def _product(factors: Sequence[_Factor]) -> Product:
    multiply = functools.partial(_multiplied, [unit for _, unit, _ in factors])
    return Product([(share, plan) for share, _, plan in factors], multiply)


def _multiplied(units: Sequence[mpmath.mpf], results: Sequence[Estimate]) -> Estimate:
    value, error, parts = WIDE.mpc(1), WIDE.mpf(0), NO_ERROR
    for unit, result in zip(units, results, strict=True):
        own, more = unit * complex(result), unit * result.error
        value, error = value * own, error * (abs(own) + more) + abs(value) * more
        parts += bound_of(result).scaled_to(float(more and more / (abs(own) + more)))
    if not (cmath.isfinite(rounded := complex(value)) and math.isfinite(error)):
        size = WIDE.log10(max(abs(value), error))
        raise OverflowError(
            f"The result or its error is about 1e{float(size):.0f}, beyond double precision. "
            "Divide A by a constant: the result changes by a known power of it."
        )
    # The product is rounded once, and it or its error may underflow.
    rounding = float(abs(rounded - value) + 1e-12 * error) + 4 * math.ulp(0.0) * bool(error)
    return derived(
        rounded, parts.scaled_to(float(error)) + ErrorBound(round_off=rounding), *results
    )
