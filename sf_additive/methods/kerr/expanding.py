"""Expand each Kerr gate of a circuit, and choose whether its terms are summed or drawn."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.kerr import expansions
from sf_additive.methods.kerr.brightness import LEVELS, Brightness
from sf_additive.methods.kerr.steps import Shifters

# The share of epsilon that the expansions may take. Less would raise their norms.
EXPANSION_SHARE = 0.04
# The terms that one sample may add up.
MAX_SUMMED = 64
# A sum also allows an earlier stop, so it is preferred even at a somewhat higher quote.
_SUMMING_BIAS = 1.25
# A sum of this few terms is within a tenth of the least one-norm, unless the light is very faint.
_SHORT = 3
# With a one-norm beyond this, no budget is large enough. Only some later gates are then ranked.
_HOPELESS = 1e8
_RANKED = 100
_NAMED = 4


class Expanded(NamedTuple):
    """The gates as steps of this one-norm, whose state is within `error` of the true one.

    Attributes:
        costliest: A sentence that names the gates which multiply the cost most, or none.
    """

    steps: Sequence[Shifters]
    norm: float
    error: float
    costliest: str


def expanded(brightness: Brightness, tolerance: float, sides: int, overhead: float) -> Expanded:
    """Gate j errs on the state that the expansions before it have made.

    That state is a sum of linear ones, so their one-norm multiplies the gate's error. An expansion
    whose light cannot reach the gate commutes with it, and counts only with its operator norm.

    Args:
        sides: 2 for an expectation, whose bra takes the steps again.
        overhead: The time that a sample takes once, over the time of each term that it adds up.
            With a negative one, no gate is summed.
    """
    placed, factors = brightness.sites.kerr_gates, dict[str, float]()
    firsts = np.array([sites[0] for _, sites in placed], int)
    norms, peaks = np.ones(len(placed)), np.ones(len(placed))
    steps, error, width = list[Shifters](), 0.0, 1
    for index, (gate, sites) in enumerate(placed):
        check_stopped()
        gain = float(np.where(brightness.past_of(sites)[firsts], norms, peaks).prod())
        allowed = (tolerance - error) / (len(placed) - index) / gain
        tails = [brightness.tail(site) for site in sites]
        short = light = expansions.shortest(gate, tails, allowed)
        if short is None or short.terms > _SHORT:
            light = expansions.lightest(gate, tails, allowed)
        if light is None:
            raise Declined(
                f"The light at {gate.label} may hold over {LEVELS} photons. Only a κ that is a "
                "simple fraction of π has a short sum there.",
                True,
            )
        chosen, is_summed = light, light.terms == 1
        if short is not None and overhead >= 0:
            wider, drawn = width * short.terms**sides, _SUMMING_BIAS * light.norm ** (2 * sides)
            if wider <= MAX_SUMMED and overhead + wider <= drawn * (overhead + width):
                chosen, is_summed, width = short, True, wider
        for part in chosen.factors:
            steps.append(Shifters(sites, part.coefficients, np.exp(1j * part.angles), is_summed))
        norms[index], peaks[index], error = chosen.norm, chosen.peak, error + gain * chosen.error
        factors[gate.label] = factors.get(gate.label, 1.0) * light.norm ** (2 * sides)
        if (norm := float(norms.prod()) ** sides) > _HOPELESS:
            for later, places in placed[index + 1 : index + 1 + _RANKED]:
                found = expansions.lightest(later, [*map(brightness.tail, places)], allowed)
                factors[later.label] = math.inf if found is None else found.norm ** (2 * sides)
            raise Declined(
                f"The first {index + 1} of {len(placed)} Kerr gates alone multiply the samples by "
                f"about {norm**2:.1e}.{_costliest(factors)}",
                cost=norm**2,
            )
    return Expanded(steps, float(norms.prod()), error, _costliest(factors))


def _costliest(factors: Mapping[str, float]) -> str:
    ranked = sorted(factors.items(), key=lambda item: -round(item[1], 6))
    named = [f"{label} by {factor:.3g}" for label, factor in ranked[:_NAMED] if factor > 1.001]
    if not named:
        return ""
    rest = math.prod(factor for _, factor in ranked[len(named) :])
    more = f", and {len(ranked) - len(named)} more by {rest:.3g} in all" if rest > 1.001 else ""
    return f" These gates multiply the cost most: {'; '.join(named)}{more}."
