"""How many Pauli terms fit in memory."""

import contextlib
import functools
import math
import os
from pathlib import Path

from qiskit_additive.model.bits import width_of

# With Python and Qiskit themselves, a run then stays near 2 GB.
DEFAULT_BYTES = 1_800_000_000
# The rest of the machine's memory is left to the circuit, and to other programs.
MEMORY_SHARE = 0.75


def terms_allowed(max_terms: int | None, qubits: int) -> int:
    """`max_terms` as far as the machine has the memory; by default what fits in `DEFAULT_BYTES`.

    A term is 2W words, a hash and a coefficient, and is held twice.
    """
    size = 2 * 8 * (2 * width_of(qubits) + 2)
    wanted = DEFAULT_BYTES // size if max_terms is None else max_terms
    return int(min(wanted, MEMORY_SHARE * _machine_bytes() / size))


@functools.cache
def _machine_bytes() -> float:
    """The physical memory, or a container's share of it."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
