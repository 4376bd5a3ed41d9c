"""Timing, and the rows of the benchmark table."""

import dataclasses
import time


def compile_always():
    """A warm call is a compiled one. `bench_startup` times new processes as a user starts them."""
    from additive_core.running import tiers  # A peer's own environment imports this module too.

    tiers.INTERPRETED_SECONDS = 0


@dataclasses.dataclass
class Row:
    workload: str
    ours: str
    peer: str
    goal: str
    measured: str
    met: bool
    agrees: bool = True


def best_time(function, repeats=5, budget=20.0, warm=True):
    """The shortest time of up to `repeats` calls, within about `budget` seconds, and a result."""
    if warm:
        function()
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def ratio_row(workload, ours, peer_name, peer, goal, agrees):
    """Our time against a peer's, which has to be at least `goal` times as long."""
    ratio = peer / ours
    shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
    beside = f"{peer_name}: {duration(peer)}"
    return Row(workload, duration(ours), beside, f"{goal:g}×", shown, ratio >= goal, bool(agrees))


def limit_row(workload, seconds, limit, agrees=True):
    """Our time against a fixed limit."""
    ours = duration(seconds)
    return Row(workload, ours, "", f"< {duration(limit)}", ours, seconds < limit, bool(agrees))
