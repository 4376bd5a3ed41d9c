"""What each step costs, in seconds of one core, and the meter that a simulation pays into."""

import math

from additive_core import costs
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.fock.basis import MAX_TOTAL, dimension
from sf_additive.methods.fock.schedule import Phase, Step
from sf_additive.model import gates

# 0.5 GB of amplitudes. A step holds up to four arrays of that size.
MAX_ENTRIES = 2**25
# An amplitude takes as much memory as the counts of this many modes.
_COUNTS_PER_ENTRY = 8
# Mixed states mostly have a far lower rank than they could.
_TRACING_BIAS = 4


class OutOfTime(Declined):
    """More seconds might do."""


class CostMeter:
    """Work is paid for before it is done, so a simulation stops short of what it cannot afford.

    Attributes:
        demand: The fewest seconds that it could have been allowed and still have come this far.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.allowed, self.spent, self.demand = seconds, 0.0, 0.0

    def spend(self, seconds: float, entries: int = 0) -> None:
        """Pay for a step that holds `entries` amplitudes, or raise `Declined`."""
        check_stopped()
        if entries > MAX_ENTRIES:
            raise too_large(entries)
        self.require(seconds)
        self.spent += seconds

    def require(self, seconds: float) -> None:
        """Raise `OutOfTime` unless this much is left."""
        self.demand = max(self.demand, self.spent + seconds)
        if self.demand > self.allowed:
            raise OutOfTime(
                f"It would take {self.demand * 1e9:.3g} terms or more (roughly {self.demand:.2g} s "
                f"of one core) and max_terms is {self.allowed * 1e9:.3g}.",
                cost=self.demand * 1e9,
            )

    def hold(self, modes: int, low: int, high: int, rank: int) -> None:
        """Pay for building a block with these photon totals."""
        if high > MAX_TOTAL:
            raise Declined(f"It holds at most {MAX_TOTAL:,} photons, not {high:,}.")
        self.reshape(modes, dimension(modes, high, low), rank)

    def reshape(self, modes: int, states: int, rank: int) -> None:
        """Pay for putting the amplitudes of a block in another order."""
        self.spend(0.0, states * max(rank, modes // _COUNTS_PER_ENTRY))
        self.spend(costs.seconds(calls=10 * modes, terms=states * (modes + 0.75 * rank)))

    def gate(self, step: Step, modes: int, high: int, entries: int) -> None:
        """Pay for a step on a block, if it keeps the photon total. The others pay as they go."""
        if isinstance(step, Phase):
            self.spend(costs.seconds(calls=5, elements=2 * entries))
        elif isinstance(step, gates.Passive):
            moved = entries * min(2 * high / modes, 1.0)  # Those with a photon in a given pair.
            flops = 3.2 * moved * (1 + 2 * high / modes)
            pair = costs.seconds(calls=10, steps=1.5 * high**3 + 10 * moved, flops=flops)
            self.spend(pair * max(math.comb(len(step.modes), 2), 1))


def too_large(entries: int) -> Declined:
    size = float(min(entries, 10**300))
    return Declined(
        f"The state needs about {size:.1e} amplitudes or more, and the limit is {MAX_ENTRIES:.1e}. "
        "Use fewer modes or fewer photons.",
        cost=size,
    )


def product_seconds(rows: int, inner: int, columns: int) -> float:
    return costs.seconds(calls=15, steps=5 * rows * columns, blas_flops=12 * rows * inner * columns)


def one_mode_seconds(levels: int, columns: int) -> float:
    """`fock_space.apply`, which works on several times the levels that it is given."""
    entries = min(4 * levels + 64, 1024) ** 2
    return costs.seconds(calls=1000, functions=20 * entries, elements=2 * entries * columns)


def compression_seconds(rows: int, columns: int) -> float:
    short, long = sorted((rows, columns))
    return costs.seconds(calls=25, flops=12 * short**2 * (long + 2 * short))


def is_worth_tracing(modes: int, gone: int, width: int, high: int, rank: int) -> bool:
    """Whether a block should shed `gone` of its modes before it grows to `width` modes."""
    if not gone:
        return False
    traced_rank = min(dimension(modes - gone, high), rank * dimension(gone, high))
    traced = dimension(width - gone, high) * traced_rank
    return traced <= _TRACING_BIAS * dimension(width, high) * rank
