"""Which error goes where, by an Aer noise model or by samplomatic's `InjectNoise` on a box.

Aer is optional, and imported on use.
"""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import qiskit.circuit as sdk
from qiskit import QuantumCircuit
from qiskit.circuit import library
from qiskit.circuit.library import DiagonalGate, Initialize, PauliGate, UCGate, XGate
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import SparsePauliOp
from qiskit.utils.units import apply_prefix

from additive_core.errors import UnsupportedError
from qiskit_additive.plugin.circuits.gates import STANDARD_CLASSES, Template
from qiskit_additive.plugin.circuits.nonunitary.channels import Relaxation, is_channel
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.circuits.synthesis import device_steps, is_composite, is_named_state
from qiskit_additive.plugin.instructions import Detector

# The template of each error that has been met. The error is kept, as its `id` may be the key.
ErrorTemplates = dict[Hashable, tuple[Any, Template]]

_STANDARD_NAMES = list(library.get_standard_gate_name_mapping())


class GateNoise:
    """The errors that an Aer `NoiseModel` holds at one moment.

    It reads the model's private attributes. The only public view, `to_dict`, spells each error out
    as instructions and leaves out the noise passes, which would then be ignored in silence.

    Attributes:
        errors: By the name that they follow, and then by their qubits or None for all.
        known: Their templates, which may be handed on from an earlier reading of the model.
    """

    def __init__(self, model: Any, known: ErrorTemplates | None = None) -> None:
        if not hasattr(model, "_default_quantum_errors"):
            raise TypeError(f"noise_model must be an Aer NoiseModel or None, not {model!r}.")
        self.known: ErrorTemplates = {} if known is None else known
        self.errors = {name: dict(errors) for name, errors in model._local_quantum_errors.items()}
        for name, error in model._default_quantum_errors.items():
            self.errors.setdefault(name, {})[None] = error
        self._readouts = {None: model._default_readout_error, **model._local_readout_errors}
        if joint := [qubits for qubits in model._local_readout_errors if len(qubits) > 1]:
            raise UnsupportedError(
                f"The noise model has a ReadoutError on the qubits {joint[0]} together, and a "
                "measurement has one qubit. Append the error to the circuit, on their bits."
            )
        self._passes = list(model._custom_noise_passes)
        for noise_pass in self._passes:
            name = type(noise_pass).__name__
            if name != "RelaxationNoisePass" or noise_pass._ops != (sdk.Delay,):
                raise UnsupportedError(
                    f"The noise model holds a {name}, and the only pass supported is relaxation "
                    "during delays. Run the pass on the circuit, which puts its errors in as "
                    "instructions."
                )
        self._basis = {*_STANDARD_NAMES, *model.basis_gates}

    def error_on(self, name: str | None, qubits: Sequence[int]) -> Any:
        """The error or None. As in Aer, one for these qubits replaces one for all qubits.

        An error on fewer qubits than the instruction acts on its first ones.
        """
        errors = self.errors.get(name)
        error = errors.get(tuple(qubits), errors.get(None)) if errors else None
        if error is not None and error.num_qubits > len(qubits):
            raise ValueError(
                f"The noise model's error on {name!r} acts on {error.num_qubits} qubit(s), and the "
                f"instruction on {len(qubits)}."
            )
        return error

    def readout(self, qubit: int) -> Any:
        """The error of the bit that a measurement of this qubit writes, or None."""
        return self._readouts.get((qubit,), self._readouts[None])

    def errors_of(self, operation: Any, qubits: Sequence[int], bindings: Bindings) -> list[Any]:
        """The error that is attached to it, and then for a delay relaxation for its duration."""
        attached = self.error_on(noise_name(operation), qubits)
        passes = self._passes if isinstance(operation, sdk.Delay) else []
        relaxations = [_relaxation(each, operation, qubits[0], bindings) for each in passes]
        return relaxations if attached is None else [attached, *relaxations]

    def opened(self, operation: Any) -> QuantumCircuit | None:
        """The instructions that get the errors in an operation's place, unless it gets its own."""
        if device_steps(operation):
            raise UnsupportedError(
                f"A noise model does not describe the instruction {operation.name!r}, which Aer "
                "cannot run. Write it with measure and reset."
            )
        if flipped := open_controls(operation):
            parts, closed = QuantumCircuit(operation.num_qubits), operation.to_mutable()
            closed.ctrl_state = None
            flips = [(XGate(label=operation.label), [index]) for index in flipped]
            for gate, qubits in (*flips, (closed, parts.qubits), *flips):
                parts.append(gate, qubits, copy=False)
            return parts
        if is_named_state(operation):
            return operation.definition.decompose()
        if not is_composite(operation) or noise_name(operation) in self.errors:
            return None
        is_basis = operation.name in self._basis or _runs_whole(operation.name)
        return None if is_basis else operation.definition


def noise_name(operation: Any) -> str | None:
    """The name under which Aer looks for an operation's error; None if it looks for none."""
    if isinstance(operation, sdk.Barrier) or is_channel(operation):
        return None
    if isinstance(operation, PauliGate):
        return str(operation.params[0])
    if isinstance(operation, sdk.Measure | sdk.Reset | Initialize | DiagonalGate | UCGate):
        return str(operation.name)
    return str(getattr(operation, "label", None) or operation.name)


def is_elementary(operation: Any) -> bool:
    """Whether a noise model that has no error for it may well mean that."""
    return (
        isinstance(operation, sdk.Barrier | sdk.Reset | Detector | Initialize | PauliGate)
        or getattr(operation, "base_class", None) in STANDARD_CLASSES
        or is_channel(operation)
    )


def open_controls(operation: Any) -> list[int]:
    """Which of the qubits of an operation or a modifier are controls that ask for 0."""
    if not isinstance(operation, sdk.ControlledGate | sdk.ControlModifier):
        return []
    return [i for i in range(operation.num_ctrl_qubits) if not operation.ctrl_state >> i & 1]


def device_model(backend: object) -> Any:
    """Aer's noise model of a device. A simulator gives the one that it runs with, or None."""
    if not isinstance(backend, BackendV2):
        raise TypeError(f"backend must be a BackendV2, not {type(backend)}.")
    model, aer = getattr(backend.options, "noise_model", None), sys.modules.get("qiskit_aer")
    simulators = (BasicSimulator, aer.backends.aerbackend.AerBackend) if aer else BasicSimulator
    if model is not None or isinstance(backend, simulators):
        return model
    try:
        from qiskit_aer.noise import NoiseModel
    except ImportError as error:
        raise ImportError("Reading a device's noise needs Aer: pip install qiskit-aer.") from error
    return NoiseModel.from_backend(backend)


def _runs_whole(name: str) -> bool:
    """Whether Aer has a gate of this name. A model takes no other into its basis."""
    from qiskit_aer.noise import NoiseModel

    model = NoiseModel(basis_gates=[])
    model.add_basis_gates([name])
    return bool(model.basis_gates)


def _relaxation(noise_pass: Any, delay: sdk.Delay, qubit: int, bindings: Bindings) -> Relaxation:
    """What a `RelaxationNoisePass`, as `NoiseModel.from_backend` makes it, adds to a delay."""
    if delay.unit == "expr" or bindings.is_swept(delay.params):
        raise UnsupportedError(
            "Relaxation needs a number for the duration of each delay. Resolve stretches first, "
            "and give each duration of a sweep a pub of its own."
        )
    if qubit >= len(noise_pass._t1s):
        raise ValueError(
            f"The circuit has a delay on qubit {qubit}, and the noise model knows T1 and T2 for "
            f"{len(noise_pass._t1s)} qubits. Transpile the circuit for the device."
        )
    if delay.unit == "dt" and noise_pass._dt is None:
        raise ValueError("A delay is in units of dt, which the noise model lacks. Use seconds.")
    duration, _, error = bindings.at(delay.duration, 0)
    unit = noise_pass._dt if delay.unit == "dt" else apply_prefix(1.0, delay.unit)
    t1, t2, excited = noise_pass._t1s[qubit], noise_pass._t2s[qubit], noise_pass._p1s[qubit]
    return Relaxation(float(t1), float(t2), duration * unit, float(excited), error * unit)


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
    # The easy gates are the standard one-qubit ones that nothing else comes before, from that side.
    easy, hard, reached = [], [], set[sdk.Qubit]()
    for step in list(body.data)[::order]:
        is_single = step.is_standard_gate() and len(step.qubits) == 1
        if side and is_single and reached.isdisjoint(step.qubits):
            easy.append(step)
        else:
            hard.append(step)
            reached.update(step.qubits)
    is_after = getattr(note, "site", "before") == "after"
    if is_after and any(step.clbits for step in hard):
        raise UnsupportedError(
            f"The noise {note.ref!r} comes after the measurements of its box, so it may or may "
            "not be meant to reach their bits. Give its InjectNoise site='before'."
        )
    qubits = [qubit for _, qubit in sorted(zip(places, body.qubits, strict=True))]
    noise = [sdk.CircuitInstruction(errors[note.ref].to_instruction(), qubits)]
    middle = hard[::order] + noise if is_after else noise + hard[::order]
    result = body.copy_empty_like()
    for step in middle + easy[::-1] if side == "right" else easy + middle:
        result._append(step)
    return result
