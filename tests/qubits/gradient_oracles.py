"""Finite differences of Qiskit's dense simulators, and ways to force a route to a gradient."""

import contextlib
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from additive_core.routes import Declined
from qiskit_additive.planning.routes import METHODS
from tests.qubits.oracles import exact_value

STEP = 2.0**-10
# The differences are of fourth order, and lose some digits to cancellation.
ORACLE_ERROR = 2e-9


def differences(circuit, observable, values, value=exact_value):
    def at(shift):
        return value(circuit.assign_parameters(np.asarray(values) + shift), observable)

    return np.array(
        [
            (8 * (at(h) - at(-h)) - at(2 * h) + at(-2 * h)) / (12 * STEP)
            for h in STEP * np.eye(len(values))
        ]
    )


def assert_close(gradient, expected, most=1e-8):
    assert gradient.shape == np.shape(expected)
    assert np.abs(gradient - expected).max() <= gradient.error + ORACLE_ERROR
    assert gradient.error <= most


@contextlib.contextmanager
def only(*names):
    """No other method is asked for a gradient."""
    kept = [name.removeprefix("reverse ").removeprefix("adjoint ") for name in names]
    off = Declined("It is switched off.", over_budget=True)
    with contextlib.ExitStack() as stack:
        for method in METHODS:
            if method.name not in kept:
                stack.enter_context(
                    mock.patch.object(method, "pullback", side_effect=off, create=True)
                )
        yield


def layers(qubits, depth, parameters=None):
    """A ring of RY, RX and RZZ. Its angles take the parameters in turn; by default one each."""
    circuit, count = QuantumCircuit(qubits), 2 * qubits * depth
    angles = iter(ParameterVector("θ", parameters or count).params * count)
    for layer in range(depth):
        for q in range(qubits):
            (circuit.rx if (q + layer) % 3 == 2 else circuit.ry)(next(angles), q)
        for q in range(qubits):
            circuit.rzz(next(angles), q, (q + 1) % qubits)
    return circuit
