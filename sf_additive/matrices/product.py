"""Share epsilon, delta and the budget among the independent blocks, and multiply their answers."""

import dataclasses
import functools
import math
import operator
from typing import NamedTuple

from additive_core.error_bound import NO_ERROR
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import Estimate, derived, estimate
from additive_core.routes.chooser import QUICK_SECONDS
from sf_additive.matrices.matchings import Matchings
from sf_additive.matrices.queries import Block, ToScale, ToValue
from sf_additive.matrices.routes import CHOOSER, max_terms
from sf_additive.matrices.scaled import Scaled

# A relative error may take this share of `max_terms`, since the additive one is always at hand.
RELATIVE_SHARE = 0.1
# The exact sums of all blocks together, under "auto".
_EXACT_SECONDS = 10 * QUICK_SECONDS


class _Factor(NamedTuple):
    value: Scaled
    source: Estimate


def evaluate(matchings: Matchings, is_complex: bool, options: Options) -> Estimate:
    """The sum over the matchings. Unless `is_complex`, only its real part counts."""
    parts = matchings.blocks() if matchings.order else []
    if not parts:
        return estimate(float(parts is not None), NO_ERROR, 0.0, 0, "definition")
    blocks = [Block(part, is_complex) for part in parts]
    if len(blocks) == 1:
        factors = [_to_value(blocks[0], options, 1) or _to_scale(blocks[0], options)]
    elif not (factors := _of_blocks(matchings, blocks, options)):
        factors = [_to_scale(Block(matchings.joined(parts), is_complex), options)]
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


def _of_blocks(whole: Matchings, blocks: list[Block], options: Options) -> list[_Factor]:
    """First the exact blocks, then each non-negative one, and then the rest as one matrix.

    It is empty if the whole does better, since that has all of epsilon and delta.
    """
    # Shares that add up to this compound to epsilon, of the true value or of the scale.
    room = math.log1p(options.epsilon / (1 + options.epsilon)) * (1 - 1e-6)
    found: dict[Block, _Factor] = {}
    if options.method != "sample":
        share = dataclasses.replace(options, epsilon=room / (2 * len(blocks)))
        for block in blocks:
            seconds = min(_EXACT_SECONDS * block.matchings.order / whole.order, QUICK_SECONDS)
            query, is_exact = ToValue(block), options.method == "exact"
            answer = CHOOSER.choose(query, share).exact_within(math.inf if is_exact else seconds)
            if answer is not None:
                found[block] = _Factor(query.from_units(answer), answer)
                room -= answer.error
    left = [block for block in blocks if block not in found]
    sampled = [block for block in left if block.matchings.is_nonnegative]
    count, delta = len(sampled) * (1 + (sampled != left)), options.delta
    epsilon, samples = room / max(count, 1), options.max_samples
    for index, block in enumerate(sampled if options.method != "exact" else []):
        share = options.part(
            index + 1,
            epsilon=epsilon,
            delta=options.delta / count,
            max_samples=options.max_samples // count,
        )
        if factor := _to_value(block, share, count):
            found[block] = factor
            room, delta, samples = room - epsilon, delta - share.delta, samples - share.max_samples
    if not found:
        return []
    if rest := [block for block in blocks if block not in found]:
        joined = Block(whole.joined([block.matchings for block in rest]), blocks[0].is_complex)
        share = options.part(0, epsilon=room, delta=delta, max_samples=samples)
        try:
            found[joined] = _to_scale(joined if len(rest) > 1 else rest[0], share)
        except BudgetExceededError:
            return []
    return list(found.values())


def _to_value(block: Block, options: Options, among: int) -> _Factor | None:
    """The answer within a block's share of the time, if any route has one."""
    query, terms = ToValue(block), float(max_terms(options))
    if options.method != "exact":
        is_nonnegative = block.matchings.is_nonnegative
        terms = (
            terms * RELATIVE_SHARE / among if is_nonnegative else min(terms, QUICK_SECONDS * 1e9)
        )
    choice = CHOOSER.choose(query, dataclasses.replace(options, max_terms=math.ceil(terms)))
    # Unlike `choice.run`, this samples at most once and has no refusal of its own.
    may_sum = options.method != "sample"
    answer = choice.exact_within(QUICK_SECONDS) if may_sum else None
    sampling = choice.randomized if answer is None and options.method != "exact" else None
    if answer is None and may_sum:
        answer = choice.exact_within(sampling.seconds if sampling else math.inf)
    if answer is None and sampling:
        answer = sampling.run(options)
    return None if answer is None else _Factor(query.from_units(answer), answer)


def _to_scale(block: Block, options: Options) -> _Factor:
    query = ToScale(block)
    answer = CHOOSER.answer(query, options)
    return _Factor(query.from_units(answer), answer)
