"""The global phase that heralds leave behind where they meet no mode that remains."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of, step
from sf_additive.model.circuit import Circuit
from sf_additive.planning.output import Output
from sf_additive.queries.light import Heralds

_ROLE = "First the phase that heralds leave behind on modes of their own:"


def with_phase(
    query: Callable[[Options], Estimate],
    ket: Sequence[Output],
    bra: Sequence[Output],
    options: Options,
) -> Estimate:
    """Amplitudes, times the phase ⟨n|ψ⟩/|⟨n|ψ⟩| of each pure island that was counted in full."""
    nothing = Output(Circuit(0, ()), ())
    pairs = [(island, nothing) for output in ket for island in _counted_islands(output)]
    pairs += [(nothing, island) for output in bra for island in _counted_islands(output)]
    if not pairs:
        return query(options)
    root, phases = options.part(0, delta=options.delta / 2), []
    for index, (first, second) in enumerate(pairs, 1):
        share = root.part(index, delta=root.delta / len(pairs))
        with part_of(share, min(options.epsilon, 1.0) / (4 * len(pairs))) as own, step(_ROLE):
            phases.append(first.overlap(second, own))
    # Moving an estimate onto the unit circle at most doubles its error.
    turn = np.exp(1j * math.fsum(np.angle(complex(phase)) for phase in phases))
    rounding = ErrorBound(round_off=16 * UNIT_ROUNDOFF)
    error = ErrorBound.sum(2 * bound_of(phase) + rounding for phase in phases)
    with part_of(root.part(0), options.epsilon, error.total) as own:
        value = query(own)
    return derived(np.asarray(value) * turn, bound_of(value) + error, value, *phases)


def _counted_islands(output: Output) -> Iterator[Output]:
    counts, islands = output.heralds.known_counts, dict[int, list[int]]()
    for mode, island in enumerate(output.circuit.islands):
        islands.setdefault(island, []).append(mode)
    for modes in islands.values():
        if all(mode in counts for mode in modes):
            heralds = Heralds({i: counts[mode] for i, mode in enumerate(modes)})
            counted = Output(output.circuit.restricted(modes), (), heralds, is_island=True)
            if counted.circuit.gates and counted.has_ket:
                yield counted
