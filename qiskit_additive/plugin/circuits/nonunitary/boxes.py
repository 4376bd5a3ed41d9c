"""Put learned noise into the boxes that ask for it with samplomatic's `InjectNoise`."""

from collections.abc import Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Qubit
from qiskit.quantum_info import SparsePauliOp

from additive_core.errors import UnsupportedError


def errors_of_maps(noise_maps: object) -> dict[str, Any]:
    """Each `PauliLindbladMap` as Aer's error."""
    if not isinstance(noise_maps, Mapping) or not all(
        hasattr(each, "rates") and hasattr(each, "to_sparse_list") for each in noise_maps.values()
    ):
        raise TypeError("noise_maps must be a dictionary {ref: PauliLindbladMap}, or None.")
    try:
        from qiskit_aer.noise import PauliLindbladError
    except ImportError as error:
        raise ImportError("noise_maps needs Aer: pip install qiskit-aer.") from error
    errors = {}
    for ref, noise_map in noise_maps.items():
        terms = noise_map.to_sparse_list() or [("", [], 0.0)]
        if not all(rate >= 0 for *_, rate in terms):
            raise UnsupportedError(
                f"noise_maps[{ref!r}] has a rate that is negative or NaN, so it is no channel."
            )
        operator = SparsePauliOp.from_sparse_list(terms, noise_map.num_qubits)
        errors[ref] = PauliLindbladError(operator.paulis, operator.coeffs.real)
    return errors


def with_box_noise(
    circuit: QuantumCircuit, errors: Mapping[str, Any], places: Sequence[int] | None = None
) -> QuantumCircuit:
    """A copy with the errors as instructions. A block's qubits are the circuit's `places`."""
    place_of = dict(zip(circuit.qubits, places or range(circuit.num_qubits), strict=True))
    result = circuit.copy_empty_like()
    for step in circuit.data:
        if step.is_control_flow():
            operation, inner = step.operation, [place_of[qubit] for qubit in step.qubits]
            blocks = [with_box_noise(block, errors, inner) for block in operation.blocks]
            notes = {note.namespace: note for note in getattr(operation, "annotations", ())}
            if "samplomatic.inject_noise" in notes:
                blocks = [_injected(blocks[0], notes, errors, inner)]
            step = step.replace(operation=operation.replace_blocks(blocks))
        result._append(step)
    return result


def _injected(
    body: QuantumCircuit, notes: dict[str, Any], errors: Mapping[str, Any], places: list[int]
) -> QuantumCircuit:
    """The error goes beside the box's hard content, on its qubits in the order of `places`."""
    note = notes["samplomatic.inject_noise"]
    if note.ref not in errors:
        raise ValueError(f"A box asks for the noise {note.ref!r}, which noise_maps does not hold.")
    if errors[note.ref].num_qubits != body.num_qubits:
        raise ValueError(
            f"noise_maps[{note.ref!r}] acts on {errors[note.ref].num_qubits} qubit(s), and its box "
            f"on {body.num_qubits}."
        )
    side = next((n.dressing for n in notes.values() if hasattr(n, "dressing")), None)
    order = -1 if side == "right" else 1
    easy, hard = _dressing(list(body.data)[::order]) if side else ([], list(body.data))
    is_after = getattr(note, "site", "before") == "after"
    if is_after and any(step.clbits for step in hard):
        raise UnsupportedError(
            f"The noise {note.ref!r} comes after the measurements of its box, so it may or may "
            "not be meant to reach their bits. Give its InjectNoise site='before'."
        )
    qubits = [qubit for _, qubit in sorted(zip(places, body.qubits, strict=True))]
    noise = [CircuitInstruction(errors[note.ref].to_instruction(), qubits)]
    middle = hard[::order] + noise if is_after else noise + hard[::order]
    result = body.copy_empty_like()
    for step in middle + easy[::-1] if side == "right" else easy + middle:
        result._append(step)
    return result


def _dressing(
    steps: list[CircuitInstruction],
) -> tuple[list[CircuitInstruction], list[CircuitInstruction]]:
    """The standard one-qubit gates that nothing else comes before, and the hard content."""
    easy, hard, reached = [], [], set[Qubit]()
    for step in steps:
        if step.is_standard_gate() and len(step.qubits) == 1 and step.qubits[0] not in reached:
            easy.append(step)
        else:
            hard.append(step)
            reached.update(step.qubits)
    return easy, hard
