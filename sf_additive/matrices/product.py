"""The plan of a permanent or a hafnian: the product of its independent blocks.

Epsilon is relative here, and a factor may lie beyond the range of a double.
"""

import cmath
import dataclasses
import math
from collections.abc import Sequence

import mpmath

from additive_core.options import Options
from additive_core.plans import FirstOf, Lazy, Leaf, Plan, Share, run_all, split
from additive_core.results import NO_ERROR, ErrorBound, Estimate, bound_of, derived, exact
from additive_core.routes import part_of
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
    plan: Plan = _Product([], blocks)
    if len(blocks) > 1:
        plan = _by_blocks(blocks, options)
    elif factor := _to_value(blocks[0], options, 1):
        plan = _Product([factor], [])
    result = plan.run(options)
    if all(part.is_nonnegative for part in parts):
        return derived(max(complex(result).real, 0.0), bound_of(result), result)
    return result


@dataclasses.dataclass(frozen=True, eq=False)
class _Product(Plan):
    """The `known` factors times the blocks of the `rest`, each within its share of its scale.

    Attributes:
        unspent: The shares of delta and of the `_additive` epsilon that are left to the rest.
    """

    known: Sequence[_Factor]
    rest: Sequence[MatrixBlock]
    unspent: tuple[float, float] = 1.0, 1.0
    role = "A product of independent blocks"

    def shares(self, options: Options) -> list[Share]:
        epsilon, count = options.epsilon, max(len(self.rest), 1)
        if len(self.known) + len(self.rest) > 1:
            epsilon = _additive(epsilon) * self.unspent[1] / count
            options = options.part(1, delta=options.delta * self.unspent[0])
        pairs = zip(self.rest, split(options, count), strict=False)
        return [Share(Leaf(CHOOSER, block), own, epsilon) for block, own in pairs]

    def run(self, options: Options) -> Estimate:
        results = run_all(self.shares(options))
        rest = map(_in_units, results, (block.scale for block in self.rest))
        value, error, parts = WIDE.mpc(1), WIDE.mpf(0), NO_ERROR
        for (own, more), source in (factors := [*self.known, *rest]):
            value, error = value * own, error * (abs(own) + more) + abs(value) * more
            parts += bound_of(source).scaled_to(float(more and more / (abs(own) + more)))
        if not (cmath.isfinite(rounded := complex(value)) and math.isfinite(error)):
            size = WIDE.log10(max(abs(value), error))
            raise OverflowError(
                f"The result or its error is about 1e{float(size):.0f}, beyond double precision. "
                "Divide A by a constant: the result changes by a known power of it."
            )
        # The product is rounded once, and it or its error may underflow.
        rounding = float(abs(rounded - value) + 1e-12 * error) + 4 * math.ulp(0.0) * bool(error)
        bound = parts.scaled_to(float(error)) + ErrorBound(round_off=rounding)
        return derived(rounded, bound, *(source for _, source in factors))


def _additive(epsilon: float) -> float:
    """Relative errors that add up to this compound to `epsilon`, of the value or of the scale."""
    return math.log1p(epsilon / (1 + epsilon)) * (1 - 1e-6)


def _by_blocks(blocks: list[MatrixBlock], options: Options) -> Plan:
    """Work out the quick exact blocks and each non-negative one. The plan does the rest."""
    epsilon = _additive(options.epsilon)
    quick = dataclasses.replace(options, epsilon=epsilon * _EXACT_SHARE / len(blocks))
    each = _EXACT_SECONDS / sum(block.matchings.order for block in blocks)
    found = {b: _summed(b, quick, min(each * b.matchings.order, QUICK_SECONDS)) for b in blocks}
    left = [block for block in blocks if not found[block]]
    unspent = 1 - _EXACT_SHARE * (1 - len(left) / len(blocks))
    alone = [b for b in left if b.matchings.is_nonnegative or options.method == "exact"]
    count = max(len(alone) * (1 + (alone != left)), 1)
    for block, part in zip(alone, split(options, count), strict=False):
        with part_of(part, epsilon * unspent / count) as own:
            found[block] = _to_value(block, own, count)
    known, rest = [*filter(None, found.values())], [b for b in blocks if not found[b]]
    share = 1 - (len(left) - len(rest)) / count
    if options.method != "exact":  # One estimate of the rest needs fewer samples than several.
        rest = _as_one(rest)
    product = _Product(known, rest, (share, unspent * share))
    if not rest or len(known) + len(rest) == 1:
        return product
    # As one matrix, the blocks have all of epsilon and delta.
    return FirstOf([product, Lazy(product.role, lambda: _Product([], _as_one(blocks)))], True)


def _as_one(blocks: list[MatrixBlock]) -> list[MatrixBlock]:
    if len(blocks) < 2:
        return blocks
    return [MatrixBlock(joined([block.matchings for block in blocks]), blocks[0].is_complex)]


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


def _in_units(result: Estimate, unit: mpmath.mpf) -> _Factor:
    return (unit * complex(result), unit * result.error), result
