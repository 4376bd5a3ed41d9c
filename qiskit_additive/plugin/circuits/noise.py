"""Aer's Pauli noise as templates. Aer itself is only ever imported by the user."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Barrier, ControlledGate, Measure, Reset
from qiskit.circuit.library import DiagonalGate, IGate, Initialize, PauliGate, XGate, YGate, ZGate
from qiskit.quantum_info import Chi, Pauli, PauliList, SuperOp, pauli_basis

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.model import PauliStrings, offsets
from qiskit_additive.plugin.circuits.gates import Template

# Qiskit's own tolerance for channels. What it lets pass goes into the drift.
TOLERANCE = 1e-8
# A process matrix has 16ⁿ entries.
MAX_CHANNEL_QUBITS = 4

_PAULI_GATES = IGate, XGate, YGate, ZGate, PauliGate


class GateNoise:
    """The errors of an Aer `NoiseModel`, by gate.

    It reads the model's private attributes. The only public view, `to_dict`, spells each error out
    as instructions and leaves out the noise passes, which would then be ignored in silence.
    """

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "_default_quantum_errors"):
            raise TypeError(f"noise_model must be an Aer NoiseModel or None, not {model!r}.")
        if model._default_readout_error or model._local_readout_errors:
            raise _refusal("The noise model's ReadoutError")
        if model._custom_noise_passes:
            raise _refusal(f"The noise model's {type(model._custom_noise_passes[0]).__name__}")
        self._errors: dict[tuple[str, tuple[int, ...] | None], tuple[int, Template]] = {}
        for name, qubits, error in _errors_of(model):
            template = channel_template(error, f"The noise model's error on {name!r}")
            self._errors[name, qubits] = error.num_qubits, template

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


def channel_template(error: Any, what: str) -> Template:
    """From a `PauliLindbladError`, a `PauliError`, or any other channel that is a Pauli channel."""
    if hasattr(error, "rates"):
        rates = np.asarray(error.rates, float)
        if not (rates >= 0).all():
            raise _refusal(f"{what}, a PauliLindbladError with a negative rate,")
        strings = pauli_strings(error.generators)
        drift = 8 * UNIT_ROUNDOFF * len(rates)
        return Template.of(strings, -np.expm1(-2 * rates) / 2, -1, np.arange(len(rates)), drift)

    drift = 0.0
    if hasattr(error, "paulis"):
        paulis, chances = error.paulis, np.asarray(error.probabilities, float)
    elif hasattr(error, "circuits") and not _other_gates(error):
        paulis = PauliList([Pauli(circuit) for circuit in error.circuits])
        chances = np.asarray(error.probabilities, float)
    else:
        paulis, chances, drift = _from_process_matrix(error, what)
    excess = abs(math.fsum(chances) - 1) - 2 * float(chances[chances < 0].sum())
    if not excess <= TOLERANCE:
        raise _refusal(f"{what}, whose weights are not probabilities,")
    chances = np.maximum(chances, 0.0)
    drift += 2 * excess + 4 * UNIT_ROUNDOFF * len(chances)
    return Template.of(pauli_strings(paulis), chances / chances.sum(), -1, 0, drift)


def pauli_strings(paulis: PauliList) -> PauliStrings:
    """Without their phases."""
    letters = 2 * paulis.x.astype(np.int64) + paulis.z
    rows, qubits = np.nonzero(letters)
    return PauliStrings(offsets((letters != 0).sum(axis=1)), qubits, letters[rows, qubits])


def _other_gates(error: Any) -> list[str]:
    steps = [step.operation for circuit in getattr(error, "circuits", ()) for step in circuit.data]
    return sorted({s.name for s in steps if getattr(s, "base_class", None) not in _PAULI_GATES})


def _from_process_matrix(error: Any, what: str) -> tuple[PauliList, np.ndarray, float]:
    if names := _other_gates(error):
        what = f"{what}, a {type(error).__name__} made of {', '.join(names)},"
    if error.num_qubits > MAX_CHANNEL_QUBITS:
        raise _refusal(what)
    process = Chi(SuperOp(error)).data / 2**error.num_qubits
    chances = process.diagonal().real
    rest = float(np.abs(process - np.diag(chances)).sum())
    if not rest <= TOLERANCE:
        raise _refusal(what)
    return pauli_basis(error.num_qubits), chances, rest + 64 * UNIT_ROUNDOFF * len(chances)


def _refusal(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"{what} is not Pauli noise on gates, which is the only noise supported. Replace it with a "
        "PauliError or a PauliLindbladError, for instance by twirling it."
    )
