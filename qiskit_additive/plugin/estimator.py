"""The estimator primitive."""

import math
from collections.abc import Iterable
from typing import Any, Self, Unpack

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.providers import BackendV2

from additive_core.checks import real_number
from additive_core.error_bound import PARTS
from additive_core.options import NAMES, OptionKeywords, Options, Seed, reject_unknown
from additive_core.results import ArrayEstimate, Estimate, bound_of, derived
from qiskit_additive.planning.inspection import NOTHING_TO_DO, Inspection, inspect_all
from qiskit_additive.planning.postselection import conditional_all
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise, device_model
from qiskit_additive.plugin.circuits.walker import error_template
from qiskit_additive.plugin.gradient import gradient_of
from qiskit_additive.plugin.job import AdditiveJob
from qiskit_additive.plugin.pubs import Request, checked_precision, coerce_pubs
from qiskit_additive.queries import Pub

# A larger error, relative to the norm, comes from a product formula or a decomposed matrix.
_EXACT_SHARE = 1e-6


class AdditiveEstimator(BaseEstimatorV2):  # type: ignore[misc]
    """Expectation values by Pauli propagation, each with a proven error bound.

    All the values of a pub lie within `metadata["error_bound"]` of the truth at once, with
    probability at least `1 - delta`, and no bound exceeds the precision. A pub that cannot be
    answered within the budget raises `BudgetExceededError` from `result()`.

    A value is the mean over all outcomes of the measurements in mid-circuit. With a `Detector` it
    is conditional, and `metadata["acceptance"]` is the share of the runs that is kept.

    Args:
        default_precision: The absolute error allowed where neither the pub nor `run` names one;
            0.01 unless given. 0 demands exact values. `epsilon` is another name for it.
        threshold: Drop every term whose coefficient falls below this, and give up the promise.
            The error bound stays true, however large; `metadata["certified"]` says whether it
            meets the precision.
        noise_model: An Aer `NoiseModel`: its errors on gates, delays and measurements.
        **options: `delta`, `method`, `seed`, `max_samples`, `max_terms`, `executor`, `progress`.

    Raises:
        TypeError, ValueError: For an unknown or invalid option.
        UnsupportedError: For a noise model with an error that is no channel, or is too wide.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> result = AdditiveEstimator().run([(bell, ["XX", "YY"])]).result()[0]
        >>> result.data.evs.tolist(), list(result.metadata["error_parts"])
        ([1.0, -1.0], ['round-off'])
    """

    def __init__(
        self,
        *,
        default_precision: float | None = None,
        threshold: float | None = None,
        noise_model: Any = None,
        **options: Unpack[OptionKeywords],
    ) -> None:
        reject_unknown(options, ("default_precision", "threshold", "noise_model", *NAMES))
        if default_precision is not None and "epsilon" in options:
            raise TypeError("default_precision and epsilon are two names for one option: give one.")
        self._options = Options().updated(**options)
        self._precision = self._options.epsilon
        if default_precision is not None:
            self._precision = checked_precision(default_precision, "default_precision")
        self._threshold = None if threshold is None else real_number(threshold, "threshold")
        if self._threshold is not None and self._threshold < 0:
            raise ValueError(f"threshold must be non-negative, not {threshold}.")
        if self._threshold and self._options.method == "sample":
            raise ValueError(
                "threshold drops the terms that method='sample' would sample: give one."
            )
        self._noise = None if noise_model is None else GateNoise(noise_model)
        for (name, _), error in self._noise.errors.items() if self._noise else ():
            error_template(error, f"The noise model's error on {name!r}", self._noise.known)

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        *,
        default_precision: float | None = None,
        threshold: float | None = None,
        **options: Unpack[OptionKeywords],
    ) -> Self:
        """An estimator with a device's noise, as Aer's `NoiseModel.from_backend` describes it.

        Transpile the circuits for the device first. Readout errors act on the bits of `measure`
        instructions, and not on the observable.

        Args:
            backend: The device, or a fake one.
            default_precision: As for the class.
            threshold: As for the class.
            **options: As for the class.

        Raises:
            ImportError: If `qiskit-aer` is not installed.
            TypeError, ValueError: For anything but a `BackendV2`, or an invalid option.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit.providers.fake_provider import GenericBackendV2
            >>> estimator = AdditiveEstimator.from_backend(GenericBackendV2(2, seed=1))
            >>> circuit = QuantumCircuit(2)
            >>> _ = circuit.x(0), circuit.delay(100, 0, "us")
            >>> bool(-0.5 < estimator.run([(circuit, "IZ")]).result()[0].data.evs < 0.5)
            True
        """
        model = device_model(backend)
        return cls(
            default_precision=default_precision, threshold=threshold, noise_model=model, **options
        )

    @property
    def default_precision(self) -> float:
        """The precision where neither the pub nor `run` names one."""
        return self._precision

    @property
    def seed(self) -> Seed:
        """The seed as it was given."""
        return self._options.seed

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> AdditiveJob:
        """Start estimating the pubs.

        Args:
            pubs: Each `(circuit, observables, parameter_values, precision)`, the last two optional.
            precision: The absolute error allowed where a pub names none.

        Returns:
            A job. Its `result()` waits for the values, or raises `UnsupportedError` for a circuit
            outside the theory and `BudgetExceededError` for a precision beyond the budget.

        Raises:
            TypeError, ValueError: For a malformed pub.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> job = AdditiveEstimator().run([(QuantumCircuit(1), "Z")], precision=0)
            >>> float(job.result()[0].data.evs)
            1.0
        """
        requests = self._requests(pubs, precision)
        return AdditiveJob(
            lambda: PrimitiveResult([self._answer(r) for r in requests], metadata={"version": 2})
        )

    def gradient(
        self,
        pub: EstimatorPubLike,
        precision: float | None = None,
        *,
        parameters: Iterable[Parameter] | None = None,
    ) -> ArrayEstimate:
        """The derivatives of a pub's values by the circuit's parameters, in one pass for all.

        Args:
            pub: `(circuit, observables, parameter_values)`, with an optional precision.
            precision: The absolute error allowed in each derivative, if the pub names none.
            parameters: Some of the circuit's parameters, in any order. By default all, in its own.

        Returns:
            An array of shape `pub.shape + (parameters,)`. Its `error` holds for all entries at
            once, and is within the precision unless the estimator has a `threshold`.

        Raises:
            TypeError, ValueError: For a malformed pub, or an angle that has no derivative there.
            UnsupportedError: For a circuit outside the theory, or a parameter inside a matrix.
            BudgetExceededError: For a precision beyond the budget.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit.circuit import Parameter
            >>> circuit = QuantumCircuit(1)
            >>> _ = circuit.ry(3 * Parameter("θ"), 0)
            >>> AdditiveEstimator().gradient((circuit, "X", [0.0])).round(9).tolist()
            [3.0]
        """
        if isinstance(pub, list) and pub and isinstance(pub[0], tuple | list):
            raise TypeError("gradient takes one pub, (circuit, observables, values), not a list.")
        (request,) = self._requests([pub], precision)
        return gradient_of(request, parameters, self._threshold)

    def inspect(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> list[Inspection]:
        """What `run` would do with each pub and what that would cost, from short trial runs.

        Args:
            pubs: As for `run`.
            precision: As for `run`.

        Returns:
            An `Inspection` for each pub. It prints each route's cost or its reason to decline.

        Raises:
            UnsupportedError: For a circuit outside the theory.
            BudgetExceededError: For a pub that is too large even to plan.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> AdditiveEstimator().inspect([(QuantumCircuit(1), "Z")])[0].method
            'propagation'
        """
        return [
            inspect_all(Pub(r.lowered(), r.observables, r.entries, self._threshold), r.options)
            if r.entries
            else NOTHING_TO_DO
            for r in self._requests(pubs, precision)
        ]

    def _requests(self, pubs: Iterable[EstimatorPubLike], precision: float | None) -> list[Request]:
        precision = self._precision if precision is None else checked_precision(precision)
        root = self._options.part(0)
        return [
            Request(pub, root.part(index), self._noise)
            for index, pub in enumerate(coerce_pubs(pubs, precision))
        ]

    def _answer(self, request: Request) -> PubResult:
        results, acceptances = list[Estimate](), list[Estimate]()
        if request.entries:
            pub = Pub(request.lowered(), request.observables, request.entries, self._threshold)
            results, acceptances = conditional_all(pub, request.options)
        evs = np.array(results, float).reshape(request.shape)
        errors = np.array([result.error for result in results]).reshape(request.shape)
        bounds = [bound_of(result) for result in results]
        parts = {
            label: np.array([getattr(b, name) for b in bounds]) for name, label in PARTS.items()
        }
        is_exact = np.array(
            [not (r.samples or b.dropped_terms) for r, b in zip(results, bounds, strict=True)], bool
        )
        methods = dict.fromkeys(result.method for result in results)
        norms = np.array([observable.norm for observable in request.observables])
        is_exact &= errors.ravel() <= _EXACT_SHARE * norms[[index for index, _ in request.entries]]
        stds = np.where(is_exact.reshape(request.shape), 0.0, errors)
        metadata = {
            "target_precision": request.precision,
            "error_bound": errors,
            "error_parts": {
                k: part.reshape(request.shape) for k, part in parts.items() if part.any()
            },
            "delta": min(math.fsum(result.delta for result in results), request.options.delta),
            "method": "+".join(dict.fromkeys(n for method in methods for n in method.split("+"))),
            "samples": sum(result.samples for result in results),
            "certified": bool(((errors if request.precision else stds) <= request.precision).all()),
            "circuit_metadata": request.source.metadata,
        }
        if acceptances:
            metadata["acceptance"] = _stacked(acceptances, request.shape)
        return PubResult(DataBin(evs=evs, stds=stds, shape=request.shape), metadata)


def _stacked(results: list[Estimate], shape: tuple[int, ...]) -> Estimate:
    """One array, with the largest of the errors. A result may stand in several places."""
    sources = {id(result): result for result in results}.values()
    error = bound_of(max(sources, key=lambda result: result.error))
    stacked: Estimate = derived(np.array(results, float).reshape(shape), error, *sources)
    return stacked
