"""Templates that act only where a classical bit is 1. That bit is their qubit 0."""

import itertools

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import FIXED, INDEX, LETTERS, ROTATION, TRANSFER, PauliStrings
from qiskit_additive.model.transfers import Transfer
from qiskit_additive.plugin.circuits.gates import Template

# A transfer has 4ᵏ weights.
MAX_GENERATORS = 8

String = tuple[str, list[int]]


def conditioned(template: Template) -> Template:
    """A rotation about P becomes one about P(1 − Z)/2, so a Pauli gate stays a Clifford.

    A global phase is dropped: the bit is classical, and its two branches never interfere.
    """
    paulis, transfers = template.paulis, list[Transfer]()
    given: list[String] = [
        ("".join(LETTERS[a] for a in paulis.letters[i:j]), (paulis.qubits[i:j] + 1).tolist())
        for i, j in itertools.pairwise(paulis.starts)
    ]
    rows: list[tuple[String, float, int, int]] = []
    for channel, group in itertools.groupby(range(len(given)), template.channels.__getitem__):
        indices = list(group)
        strings, values = [given[i] for i in indices], template.values[indices]
        if channel == ROTATION:
            turns = zip(strings, values, template.slots[indices], strict=True)
            for (label, qubits), angle, slot in turns:
                if label:
                    rows.append(((label, qubits), angle / 2, slot, ROTATION))
                    rows.append((("Z" + label, [0, *qubits]), -angle / 2, slot, ROTATION))
            continue
        if channel >= TRANSFER:
            transfer = template.transfers[channel & INDEX]
        else:
            strings, transfer = _as_transfer(strings, values)
            values = np.ones(len(strings))
        for string, sign in zip([*strings, ("Z", [0])], [*values, 1.0], strict=True):
            rows.append((string, sign, FIXED, TRANSFER + len(transfers)))
        transfers.append(transfer.conditioned())
    rounding = UNIT_ROUNDOFF * sum((len(given) + 2) * len(t.weights) for t in transfers)
    return Template(
        PauliStrings.from_sparse(row[0] for row in rows),
        np.array([row[1] for row in rows], float),
        np.array([row[2] for row in rows], np.int64),
        np.array([row[3] for row in rows], np.int64),
        template.drift + rounding,
        tuple(transfers),
    )


def _as_transfer(errors: list[String], chances: np.ndarray) -> tuple[list[String], Transfer]:
    """A Pauli channel, with an independent set of its errors as the generators."""
    generators: list[String] = []
    spanned, masks = {0: 0}, []
    for label, qubits in errors:
        bits = sum(LETTERS.index(a) << 2 * q for a, q in zip(label, qubits, strict=True))
        if bits not in spanned:
            if len(generators) == MAX_GENERATORS:
                raise UnsupportedError(
                    f"A Pauli channel under a condition has more than {MAX_GENERATORS} independent "
                    "errors. Split it into smaller channels."
                )
            spanned |= {old ^ bits: mask | 1 << len(generators) for old, mask in spanned.items()}
            generators.append((label, qubits))
        masks.append(spanned[bits])
    return generators, Transfer.of_pauli_noise(np.array(masks), chances, len(generators))
