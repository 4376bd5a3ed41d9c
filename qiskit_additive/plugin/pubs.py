"""A pub as a list of (observable, point) entries on one plain circuit."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike

from additive_core.checks import finite_array
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from qiskit_additive.plugin.circuits.lowering import lower, lower_free
from qiskit_additive.plugin.circuits.nonunitary.boxes import errors_of_maps, with_box_noise
from qiskit_additive.plugin.circuits.size import check_unfolded_size
from qiskit_additive.plugin.observables import from_sparse, whole_observables
from qiskit_additive.plugin.options import EstimatorSettings, checked_precision
from qiskit_additive.plugin.versions import parameters_of, sparse_observables
from qiskit_additive.queries import Pub

# Each value is a Python object of some hundred bytes until the pub is done.
MAX_ENTRIES = 1_000_000
# The share of the precision that product formulas, and loops that are cut short, may use up.
TROTTER_SHARE = 0.25


def with_precision(options: Options, precision: float) -> Options:
    if not precision and options.method == "sample":
        raise ValueError("precision=0 demands an exact value, which method='sample' cannot give.")
    method = options.method if precision else "exact"
    return dataclasses.replace(options, epsilon=precision, method=method)


def coerce_pubs(pubs: Iterable[EstimatorPubLike], precision: float) -> list[EstimatorPub]:
    """As Qiskit coerces them, but with every term of the observables kept."""
    if isinstance(pubs, QuantumCircuit):
        raise TypeError("pubs must be a list such as [(circuit, observables)], not a circuit.")
    return [_coerce_pub(pub, precision) for pub in pubs]


def _coerce_pub(pub: EstimatorPubLike, precision: float) -> EstimatorPub:
    if isinstance(pub, EstimatorPub):
        return EstimatorPub.coerce(pub, precision)
    if not isinstance(pub, tuple | list):
        raise TypeError(
            "pubs must be a list of tuples such as [(circuit, observables)], and one entry is "
            f"a {type(pub).__name__}."
        )
    if not 2 <= len(pub) <= 4:
        raise ValueError(f"A pub has 2, 3 or 4 entries, not {len(pub)}.")
    circuit, observables, values, own_precision = (*pub, None, None)[:4]
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"A pub must start with a QuantumCircuit, not {type(circuit)}.")
    observables = whole_observables(observables, circuit.num_qubits)
    precision = precision if own_precision is None else checked_precision(own_precision)
    # Qiskit's own validation spells out every term on every qubit, and fails on an empty sum.
    return EstimatorPub(circuit, observables, _bindings(circuit, values), precision, validate=False)


def _bindings(circuit: QuantumCircuit, values: Any) -> BindingsArray:
    parameters = parameters_of(circuit)
    if values is None:
        values = BindingsArray()
    elif not isinstance(values, BindingsArray):
        # Qiskit would drop an imaginary part.
        given = values if isinstance(values, Mapping) else {tuple(parameters): values}
        values = {key: finite_array(v, "parameter_values", real=True) for key, v in given.items()}
    try:
        bindings = BindingsArray.coerce(values)
    except ValueError as error:
        raise ValueError(
            f"parameter_values does not fit the circuit's {len(parameters)} parameter(s): {error}"
        ) from error
    if bindings.num_parameters != len(parameters):
        raise ValueError(
            f"parameter_values binds {bindings.num_parameters} parameter(s), and the circuit has "
            f"{len(parameters)}."
        )
    return bindings


def _copy_with_labels(circuit: QuantumCircuit) -> QuantumCircuit:
    """`copy` loses the label of a delay, by which a noise model may know it."""
    result = circuit.copy()
    if "delay" in circuit.count_ops():
        for index, instruction in enumerate(circuit.data):
            if instruction.name == "delay" and instruction.operation.label:
                result.data[index] = instruction.replace(operation=instruction.operation.copy())
    return result


class Request:
    """A copy of all that a pub asks, so that the user may change theirs while the job runs."""

    def __init__(self, pub: EstimatorPub, options: Options, settings: EstimatorSettings) -> None:
        self.shape = pub.shape
        if (size := math.prod(pub.shape)) > MAX_ENTRIES:
            raise BudgetExceededError(
                f"The pub asks for {size:,} values, and the limit is {MAX_ENTRIES:,}. "
                "Split it into several pubs.",
                size,
            )
        self.precision = checked_precision(pub.precision)
        self.options = with_precision(options, self.precision)
        check_unfolded_size(pub.circuit)  # Copying unfolds the definitions too.
        self._threshold, self._noise = settings.threshold, settings.noise()
        self.source = _copy_with_labels(pub.circuit) if self._noise else pub.circuit.copy()
        if settings.noise_maps is not None:
            self.source = with_box_noise(self.source, errors_of_maps(settings.noise_maps))

        bindings, observables = pub.parameter_values, pub.observables
        self.parameters = parameters_of(self.source)
        points = math.prod(bindings.shape)
        self.values = bindings.as_array(self.parameters).reshape(points, len(self.parameters))
        self.observables = [from_sparse(o) for o in sparse_observables(observables).flat]
        indices = np.arange(len(self.observables)).reshape(observables.shape)
        pairs = np.broadcast(indices, np.arange(points).reshape(bindings.shape))
        self.entries = [(int(index), int(point)) for index, point in pairs]
        self.norms = [observable.norm for observable in self.observables]

    def pub(self, free: Sequence[Parameter] | None = None) -> Pub:
        """In the model's terms: for the values, or their derivatives by the `free` parameters."""
        norm, given = max(self.norms), (self.source, self.values)
        tolerance = TROTTER_SHARE * self.precision / norm if norm else 1.0
        if free is None:
            plain = lower(*given, self._noise, tolerance, (), self.options)
            return Pub(plain, self.observables, self.entries, self._threshold)
        sloped = lower_free(*given, free, self._noise, tolerance)
        return Pub(sloped, self.observables, self.entries, self._threshold)
