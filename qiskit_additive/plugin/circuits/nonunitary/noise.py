"""Aer's noise models as templates. Aer itself is imported only to read a device."""

from collections.abc import Iterator, Sequence
from typing import Any

from qiskit.circuit import Barrier, ControlledGate, Delay, Measure, Reset
from qiskit.circuit.library import DiagonalGate, Initialize, PauliGate
from qiskit.providers import BackendV2
from qiskit.utils.units import apply_prefix

from additive_core.errors import UnsupportedError
from qiskit_additive.plugin.circuits.gates import Template
from qiskit_additive.plugin.circuits.nonunitary.channels import (
    channel_template,
    readout_template,
    relaxation_template,
)
from qiskit_additive.plugin.circuits.parameters import Bindings


class GateNoise:
    """The errors of an Aer `NoiseModel`, by gate.

    It reads the model's private attributes. The only public view, `to_dict`, spells each error out
    as instructions and leaves out the noise passes, which would then be ignored in silence.
    """

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "_default_quantum_errors"):
            raise TypeError(f"noise_model must be an Aer NoiseModel or None, not {model!r}.")
        self._errors: dict[tuple[str, tuple[int, ...] | None], tuple[int, Template]] = {}
        for name, qubits, error in _errors_of(model):
            template = channel_template(error, f"The noise model's error on {name!r}")
            self._errors[name, qubits] = error.num_qubits, template
        self._readout = {
            qubit: readout_template(error.probabilities, "The noise model's ReadoutError")
            for qubit, error in _readouts_of(model)
        }
        self._relaxations = [_Relaxation(noise_pass) for noise_pass in model._custom_noise_passes]

    def after(self, name: str, qubits: Sequence[int]) -> Template | None:
        """As in Aer, an error for these qubits replaces one for all qubits.

        An error on fewer qubits than the instruction acts on its first ones.
        """
        found = self._errors.get((name, tuple(qubits))) or self._errors.get((name, None))
        if found and found[0] > len(qubits):
            raise ValueError(
                f"The noise model's error on {name!r} acts on {found[0]} qubit(s), and the "
                f"instruction on {len(qubits)}."
            )
        return found[1] if found else None

    def readout(self, qubit: int) -> Template | None:
        """The error of the bit that a measurement of this qubit writes."""
        return self._readout.get(qubit) or self._readout.get(None)

    def waiting(self, delay: Delay, qubit: int, bindings: Bindings) -> list[Template]:
        """The error that is attached to a delay, and then relaxation for its duration."""
        attached = self.after(delay.label or delay.name, [qubit])
        templates = [attached] if attached else []
        for relaxation in self._relaxations:
            if delay.unit == "expr" or bindings.is_swept(delay.params):
                raise UnsupportedError(
                    "Relaxation needs a number for the duration of each delay. Resolve stretches "
                    "first, and give each duration of a sweep a pub of its own."
                )
            duration = float(bindings.at(delay.duration, 0).value)
            templates.append(relaxation.during(qubit, duration, delay.unit))
        return templates


class _Relaxation:
    """A `RelaxationNoisePass` on delays, as `NoiseModel.from_backend` makes it."""

    def __init__(self, noise_pass: Any) -> None:
        name = type(noise_pass).__name__
        if name != "RelaxationNoisePass" or noise_pass._ops != (Delay,):
            raise UnsupportedError(
                f"The noise model holds a {name}, and the only pass supported is relaxation during "
                "delays. Run the pass on the circuit, which puts its errors in as instructions."
            )
        columns = noise_pass._t1s, noise_pass._t2s, noise_pass._p1s
        self._qubits = list(zip(*(column.tolist() for column in columns), strict=True))
        self._dt = noise_pass._dt

    def during(self, qubit: int, duration: float, unit: str) -> Template:
        if qubit >= len(self._qubits):
            raise ValueError(
                f"The circuit has a delay on qubit {qubit}, and the noise model knows T1 and T2 "
                f"for {len(self._qubits)} qubits. Transpile the circuit for the device."
            )
        if unit == "dt" and self._dt is None:
            raise ValueError("A delay is in units of dt, which the noise model lacks. Use seconds.")
        t1, t2, excited = self._qubits[qubit]
        time = duration * self._dt if unit == "dt" else apply_prefix(duration, unit)
        return relaxation_template(t1, t2, time, excited)


def device_model(backend: object) -> Any:
    """Aer's noise model of a device. A simulator that holds one gives that."""
    if not isinstance(backend, BackendV2):
        raise TypeError(f"backend must be a BackendV2, not {type(backend)}.")
    if (model := getattr(backend.options, "noise_model", None)) is not None:
        return model
    try:
        from qiskit_aer.noise import NoiseModel
    except ImportError as error:
        raise ImportError("Reading a device's noise needs Aer: pip install qiskit-aer.") from error
    return NoiseModel.from_backend(backend)


def noise_name(operation: Any) -> str | None:
    """The name under which Aer looks for an operation's error; None if it looks for none."""
    if isinstance(operation, Barrier) or hasattr(operation, "_quantum_error"):
        return None
    if isinstance(operation, PauliGate):
        return str(operation.params[0])
    if isinstance(operation, Measure | Reset | Initialize | DiagonalGate):
        return str(operation.name)
    return str(getattr(operation, "label", None) or operation.name)


def open_controls(operation: Any, qubits: list[int]) -> list[int]:
    if not isinstance(operation, ControlledGate):
        return []
    return [
        qubits[i] for i in range(operation.num_ctrl_qubits) if not operation.ctrl_state >> i & 1
    ]


def _errors_of(model: Any) -> Iterator[tuple[str, tuple[int, ...] | None, Any]]:
    for name, error in model._default_quantum_errors.items():
        yield name, None, error
    for name, errors in model._local_quantum_errors.items():
        for qubits, error in errors.items():
            yield name, tuple(qubits), error


def _readouts_of(model: Any) -> Iterator[tuple[int | None, Any]]:
    if model._default_readout_error is not None:
        yield None, model._default_readout_error
    for qubits, error in model._local_readout_errors.items():
        if len(qubits) > 1:
            raise UnsupportedError(
                f"The noise model has a ReadoutError on the qubits {qubits} together, and a "
                "measurement has one qubit. Append the error to the circuit, on their bits."
            )
        yield qubits[0], error
