"""Plans: how one value is put together from the answers to several queries, in both plugins.

A plan is a tree of plain data. A `Leaf` asks a chooser. Every other node shares epsilon and delta
out among its parts, and bounds what their errors do to its value. The same tree quotes its time,
runs, explains itself and gives the plan of its derivative. `docs/explanation/plans.md` has the
bounds.
"""

from additive_core.plans.linear import Mapped, PooledSum, Sum, total
from additive_core.plans.plan import (
    Clipped,
    Delegating,
    ExactLeaf,
    FirstOf,
    Kept,
    Known,
    Lazy,
    Leaf,
    Plan,
    Rule,
    Share,
    run_all,
)
from additive_core.plans.ratio import Chance, Ratio, run_ratios
from additive_core.plans.smooth import Smooth, Square, Variance
