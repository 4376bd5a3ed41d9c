"""The estimator primitive."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Self, Unpack

from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.providers import BackendV2

from additive_core.options import OptionKeywords, Seed
from additive_core.results import ArrayEstimate
from additive_core.running.runner import answered
from qiskit_additive.planning.inspection import Inspection
from qiskit_additive.plugin.circuits.nonunitary.noise import device_model
from qiskit_additive.plugin.job import AdditiveJob
from qiskit_additive.plugin.options import (
    TOP_NAMES,
    EstimatorOptions,
    EstimatorSettings,
    as_mapping,
)
from qiskit_additive.plugin.pubs import requests_of


class AdditiveEstimator(BaseEstimatorV2):  # type: ignore[misc]
    """Expectation values by Pauli propagation, each with a proven error bound.

    All the values of a pub lie within `metadata["error_bound"]` of the truth at once, with
    probability at least `1 - delta`, and no bound exceeds the precision. A pub that cannot be
    answered within the budget raises `BudgetExceededError` from `result()`.

    A value is the mean over all outcomes of the measurements in mid-circuit. With a `Detector` it
    is conditional, and `metadata["acceptance"]` is the share of the runs that is kept.

    Args:
        mode: A backend, or IBM's `Session` or `Batch` on one. It gives the noise model, as in
            `from_backend`.
        options: A dictionary of options, or IBM's `EstimatorOptions`. It wins over the keywords.
        default_precision: The absolute error allowed where neither the pub nor `run` names one;
            0.01 unless given. 0 demands exact values. `epsilon` is another name for it.
        threshold: Drop every term whose coefficient falls below this, and give up the promise.
            The error bound stays true, however large; `metadata["certified"]` says whether it
            meets the precision.
        noise_model: An Aer `NoiseModel`: its errors on gates, delays and measurements.
        noise_maps: `{ref: PauliLindbladMap}`, for each `box` whose `InjectNoise` names `ref`.
        **keywords: `delta`, `method`, `seed`, `max_samples`, `max_terms`, `max_seconds`, `certify`,
            `executor`, `progress`.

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
        mode: Any = None,
        options: Any = None,
        *,
        default_precision: float | None = None,
        threshold: float | None = None,
        noise_model: Any = None,
        noise_maps: Mapping[str, Any] | None = None,
        **keywords: Unpack[OptionKeywords],
    ) -> None:
        if mode is not None:
            if noise_model is not None:
                raise TypeError("mode and noise_model both say what the noise is: give one.")
            # A session has no public way to its backend but a request to its service.
            noise_model = device_model(getattr(mode, "_backend", mode))
        given = {"threshold": threshold, "noise_model": noise_model, "noise_maps": noise_maps}
        given |= {"default_precision": default_precision, **keywords}
        self._settings = EstimatorSettings().updated(given)
        if options is not None:
            self.options.update(**as_mapping(options))
            if mode is not None and self.options.noise_model is None:
                self.options.noise_model = noise_model

    def __setattr__(self, name: str, value: object) -> None:
        """An option is set. Any other new name is refused, as it would be ignored in silence."""
        is_own = name.startswith("_") or hasattr(type(self), name)
        if name == "options" or name in TOP_NAMES:
            self.options.update(**as_mapping(value if name == "options" else {name: value}))
        elif is_own or type(self) is not AdditiveEstimator:
            super().__setattr__(name, value)
        else:
            raise AttributeError(f"AdditiveEstimator has no option {name!r}. See its .options.")

    def __getattr__(self, name: str) -> Any:
        if name not in TOP_NAMES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.options, name)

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
    def options(self) -> EstimatorOptions:
        """The options, to read and to set. Each is also an attribute of the estimator itself."""
        return EstimatorOptions(self)

    @property
    def default_precision(self) -> float:
        """The precision where neither the pub nor `run` names one."""
        return self._settings.options.epsilon

    @property
    def seed(self) -> Seed:
        """The seed as it was given."""
        return self._settings.options.seed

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
            BudgetExceededError: For a pub that is too large even to copy.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> job = AdditiveEstimator().run([(QuantumCircuit(1), "Z")], precision=0)
            >>> float(job.result()[0].data.evs)
            1.0
        """
        requests, options = requests_of(pubs, precision, self._settings), self._settings.options

        def work() -> PrimitiveResult:
            results = [answered(r.values, r.options, r.norm) for r in requests]
            return PrimitiveResult(results, metadata={"version": 2})

        return AdditiveJob(partial(answered, work, options) if options.max_seconds else work)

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
        (request,) = requests_of([pub], precision, self._settings)
        return answered(partial(request.gradient, parameters), request.options)

    def inspect(
        self,
        pubs: Iterable[EstimatorPubLike],
        *,
        precision: float | None = None,
        gradient: bool = False,
    ) -> list[Inspection]:
        """What `run` would do with each pub and what that would cost, from short trial runs.

        Args:
            pubs: As for `run`.
            precision: As for `run`.
            gradient: Whether to tell that of `gradient` instead, by all the parameters.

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
        requests = requests_of(pubs, precision, self._settings)
        return answered(lambda: [r.inspection(gradient) for r in requests], self._settings.options)
