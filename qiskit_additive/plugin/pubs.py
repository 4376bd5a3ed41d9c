"""What a pub asks, as (observable, point) entries on one plain circuit, and what it gets back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike

from additive_core import results
from additive_core.archive import CODECS, Codec
from additive_core.checks import finite_array
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import NO_ERROR, PARTS, ArrayEstimate, Estimate
from qiskit_additive.planning.inspection import NOTHING_TO_DO, Inspection
from qiskit_additive.planning.postselection import conditional_all, inspect_all
from qiskit_additive.plugin.circuits.lowering import check_unfolded_size, lower, lower_free
from qiskit_additive.plugin.circuits.nonunitary.noise import errors_of_maps, with_box_noise
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.observables import from_sparse, whole_observables
from qiskit_additive.plugin.options import EstimatorSettings, exact_at_zero, with_precision
from qiskit_additive.plugin.versions import parameters_of
from qiskit_additive.queries import Pub

# Each value is a Python object of some hundred bytes until the pub is done.
MAX_ENTRIES = 1_000_000
# The share of the precision that product formulas, and loops that are cut short, may use up.
TROTTER_SHARE = 0.25
# Half a gigabyte of them.
MAX_DERIVATIVES = 2**26
# A larger error, relative to the norm, comes from a product formula or a decomposed matrix.
EXACT_SHARE = 1e-6

CODECS += [
    Codec(
        "PrimitiveResult",
        PrimitiveResult,
        lambda result: {"pub_results": [*result], "metadata": result.metadata},
        PrimitiveResult,
    ),
    Codec(
        "PubResult",
        PubResult,
        lambda pub: {"data": dict(pub.data), "shape": pub.data.shape, "metadata": pub.metadata},
        lambda data, shape, metadata: PubResult(DataBin(**data, shape=shape), metadata),
    ),
]


def requests_of(
    pubs: Iterable[EstimatorPubLike], precision: object, settings: EstimatorSettings
) -> list["Request"]:
    """Each with a random stream of its own. `precision` holds where a pub names none."""
    if isinstance(pubs, QuantumCircuit):
        raise TypeError("pubs must be a list such as [(circuit, observables)], not a circuit.")
    root = with_precision(settings.options.part(0), precision)
    return [Request(pub, root.part(index), settings) for index, pub in enumerate(pubs)]


class Request:
    """A copy of all that a pub asks, so that the user may change theirs while the job runs.

    Attributes:
        operators: The observables in Qiskit's form, in a row. `observables` has the model's.
        points: The values at each point of the sweep, in the order of `parameters`.
        entries: The observable and the point of each value.
    """

    def __init__(
        self, pub: EstimatorPubLike, options: Options, settings: EstimatorSettings
    ) -> None:
        circuit, observables, values, precision = _unpacked(pub)
        operators = whole_observables(observables, circuit.num_qubits)
        self.options = exact_at_zero(with_precision(options, precision))
        self.parameters = parameters_of(circuit)
        bindings = _bindings(self.parameters, values)
        places = np.arange(bindings.size).reshape(bindings.shape)
        try:
            pairs = np.broadcast(np.arange(operators.size).reshape(operators.shape), places)
        except ValueError:
            raise ValueError(
                f"The observables, of shape {operators.shape}, and the parameter values, of shape "
                f"{places.shape}, are not broadcastable."
            ) from None
        _check_size(pairs.size, "values", MAX_ENTRIES)
        self.shape, self.entries = pairs.shape, [(int(i), int(point)) for i, point in pairs]
        self.points = bindings.as_array(self.parameters).reshape(places.size, len(self.parameters))
        self.operators = list(operators.flat)
        self.observables = [from_sparse(operator) for operator in self.operators]
        self.norms = [observable.norm for observable in self.observables]
        self.norm = max(self.norms, default=0)

        check_unfolded_size(circuit)  # Copying unfolds the definitions too.
        self._threshold, self.noise = settings.threshold, settings.noise()
        self.source = _copy_with_labels(circuit) if self.noise else circuit.copy()
        if settings.noise_maps is not None:
            self.source = with_box_noise(self.source, errors_of_maps(settings.noise_maps))

    def _pub(self, free: Sequence[Parameter] = ()) -> Pub:
        """In the model's terms: for the values, or their derivatives by the `free` parameters."""
        tolerance = TROTTER_SHARE * self.options.epsilon / self.norm if self.norm else 1.0
        bindings = Bindings(self.parameters, self.points, free)
        given = self.source, bindings, self.noise, tolerance
        plain = lower_free(*given) if free else lower(*given, (), self.options)
        return Pub(plain, self.observables, self.entries, self._threshold)

    def values(self) -> PubResult:
        """The values as Qiskit holds them, with their errors in the metadata."""
        answers, acceptances = list[Estimate](), list[Estimate]()
        if self.entries:
            answers, acceptances = conditional_all(self._pub(), self.options)

        def shaped(numbers: Iterable[float]) -> np.ndarray:
            return np.fromiter(numbers, float, len(answers)).reshape(self.shape)

        bounds = [results.bound_of(result) for result in answers]
        errors = shaped(result.error for result in answers)
        is_inexact = shaped(
            bool(result.samples or bound.dropped_terms or bound.unproven)
            or result.error > EXACT_SHARE * self.norms[index]
            for result, bound, (index, _) in zip(answers, bounds, self.entries, strict=True)
        )
        stds = np.where(is_inexact, errors, 0.0)
        parts = {label: shaped(getattr(b, name) for b in bounds) for name, label in PARTS.items()}
        whole = results.derived(0.0, NO_ERROR, *answers)
        is_met = ((errors if self.options.epsilon else stds) <= self.options.epsilon).all()
        metadata = {
            "target_precision": self.options.epsilon,
            "error_bound": errors,
            "error_parts": {label: part for label, part in parts.items() if part.any()},
            "delta": min(whole.delta, self.options.delta),
            "method": whole.method,
            "samples": whole.samples,
            "certified": bool(is_met) and not whole.unproven,
            "unproven": whole.unproven,
            "circuit_metadata": self.source.metadata,
        }
        if acceptances:
            metadata["acceptance"] = self._stacked(acceptances, self.shape)
        evs = shaped(map(float, answers))
        return PubResult(DataBin(evs=evs, stds=stds, shape=self.shape), metadata)

    def gradient(self, parameters: Iterable[Parameter] | None) -> ArrayEstimate:
        """By these parameters of the circuit, or else by all, along a last axis."""
        free = self.parameters
        if parameters is not None:
            known, free = set(free), list(parameters)
            for parameter in free:
                if not isinstance(parameter, Parameter):
                    raise TypeError(f"parameters must hold Parameter objects, not {parameter!r}.")
                if parameter not in known:
                    raise ValueError(
                        f"The parameter {parameter.name!r} is not one of the circuit's."
                    )
            if len(set(free)) < len(free):
                raise ValueError("parameters names a parameter twice.")
        shape = (*self.shape, len(free))
        _check_size(size := math.prod(shape), "derivatives", MAX_DERIVATIVES)
        if not size:
            return results.as_array(results.exact(np.zeros(shape), NO_ERROR, "reverse propagation"))
        answers, _ = conditional_all(self._pub(free), self.options)
        return results.as_array(self._stacked(answers, shape))

    def inspection(self, gradient: bool) -> Inspection:
        """The routes that the values would take, or their derivatives by all parameters."""
        if not self.entries or (gradient and not self.parameters):
            return NOTHING_TO_DO
        return inspect_all(self._pub(self.parameters if gradient else ()), self.options)

    def _stacked(self, answers: list[Estimate], shape: tuple[int, ...]) -> Estimate:
        """One array, with the largest of the errors. A result may stand in several places."""
        sources = {id(result): result for result in answers}.values()
        error = results.worst_bound(sources)
        stacked = results.derived(np.array(answers, float).reshape(shape), error, *sources)
        # Entries may rest on the same estimates, whose chance to fail counts only once.
        stacked.delta = min(stacked.delta, self.options.delta)
        return stacked


def _check_size(count: int, what: str, limit: int) -> None:
    if count > limit:
        message = f"The pub asks for {count:,} {what}, and the limit is {limit:,}."
        raise BudgetExceededError(f"{message} Split it into several pubs.", count)


def _unpacked(pub: EstimatorPubLike) -> tuple[Any, ...]:
    if isinstance(pub, EstimatorPub):
        return pub.circuit, pub.observables, pub.parameter_values, pub.precision
    if not isinstance(pub, tuple | list):
        raise TypeError(
            "pubs must be a list of tuples such as [(circuit, observables)], and one entry is "
            f"a {type(pub).__name__}."
        )
    if not 2 <= len(pub) <= 4:
        raise ValueError(f"A pub has 2, 3 or 4 entries, not {len(pub)}.")
    if not isinstance(pub[0], QuantumCircuit):
        raise TypeError(f"A pub must start with a QuantumCircuit, not {type(pub[0])}.")
    return (*pub, None, None)[:4]


def _bindings(parameters: list[Parameter], values: Any) -> BindingsArray:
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
