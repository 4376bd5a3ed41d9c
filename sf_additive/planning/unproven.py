"""Name the terms of a result's error that are estimates and not proofs."""

from collections.abc import Collection

from additive_core.results import Estimate, unproven
from sf_additive.model.circuit import Circuit
from sf_additive.model.fock_space import CUBIC_GRID


def with_doubts(
    result: Estimate, circuit: Circuit, modes: Collection[int] | None = None
) -> Estimate:
    """The result of a query on `modes`, or on all, naming the estimates that it may rest on."""
    cubic = circuit.cubic_modes
    if cubic and (modes is None or cubic & circuit.relatives(modes)):
        return unproven(result, CUBIC_GRID)
    return result
