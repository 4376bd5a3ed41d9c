"""The probabilities of a circuit in Stim's format, scaled line by line."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, lil_array

from additive_core.errors import UnsupportedError
from qiskit_additive.model.circuit import QubitCircuit
from qiskit_additive.plugin.stim_format.reading import Line, blamed_on, import_stim

ELSE = "ELSE_CORRELATED_ERROR"
# At probabilities this small, what earlier errors take from an ELSE rounds away.
_FAINT = 2.0**-100


def is_noisy(line: Line) -> bool:
    """Whether its arguments are probabilities, and one is not 0."""
    gate = import_stim().gate_data(line.instruction.name)
    has_chances = gate.is_noisy_gate or gate.produces_measurements
    return bool(has_chances and any(line.instruction.gate_args_copy()))


def scaled(lines: list[Line], factors: float | np.ndarray) -> list[Line]:
    """With one factor for all, or one for each line. Stim checks the new probabilities."""
    found = []
    for line, factor in zip(lines, np.broadcast_to(factors, len(lines)).tolist(), strict=True):
        if is_noisy(line):
            given = line.instruction
            chances = [factor * chance for chance in given.gate_args_copy()]
            with blamed_on(line._replace(text=f"{factor:g} × {line.text}")):
                parts = given.name, given.targets_copy(), chances
                line = line._replace(
                    instruction=import_stim().CircuitInstruction(*parts, tag=given.tag)
                )
        found.append(line)
    return found


def noise_jacobian(
    lines: list[Line], circuit: QubitCircuit, lowered: Callable[[np.ndarray], QubitCircuit]
) -> tuple[list[int], csr_array]:
    """The numbers of the noisy lines, and the derivatives of a circuit's values by their scales.

    `lowered` gives the circuit for a factor on each line. Each operation's line shows in the ratio
    of its probabilities in two such circuits.
    """
    numbers = sorted({line.number for line in lines if is_noisy(line)})
    summed, chain = lil_array((len(numbers), len(lines))), list[Line]()
    for place, line in enumerate(lines):
        name = line.instruction.name
        chain = [] if name == "E" else chain
        if not is_noisy(line):
            continue
        summed[np.searchsorted(numbers, line.number), place] += 1
        # An ELSE happens with its own probability times 1 − p for each error before it.
        for earlier in chain if name == ELSE else ():
            (chance,) = earlier.instruction.gate_args_copy()
            if chance == 1:
                raise UnsupportedError(f"{line}: it follows an error that is certain. Remove it.")
            summed[np.searchsorted(numbers, earlier.number), place] -= chance / (1 - chance)
        chain += [line] if name in ("E", ELSE) else []

    faint = np.full(len(lines), _FAINT)
    plain, marked = lowered(faint), lowered(faint * np.arange(1, len(lines) + 1))
    rows = np.flatnonzero(circuit.is_pauli_noise)
    owners = np.rint(marked.values[rows] / plain.values[rows]).astype(np.int64) - 1
    by_place = csr_array((circuit.values[rows], (owners, rows)), (len(lines), len(circuit.values)))
    return numbers, summed.tocsr() @ by_place
