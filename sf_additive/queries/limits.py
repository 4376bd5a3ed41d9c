"""The limits of memory and time that every photonic route keeps to."""

from additive_core.options import Options

# A term is a nanosecond of one core, so an exact route may take about three minutes.
DEFAULT_MAX_TERMS = 2 * 10**11
# 256 MB of complex numbers. A route holds a few such tables at once.
MAX_TABLE_ENTRIES = 2**24
# The share of epsilon that a truncation may take from a sampler. It costs 2% more samples.
TRUNCATION_SHARE = 0.01
# What an exact route lets a tail or an alias add: about as much as its rounding does.
TIGHT = 1e-12


def budget_seconds(options: Options) -> float:
    """`max_terms` as a rough time."""
    return (options.max_terms or DEFAULT_MAX_TERMS) / 1e9
