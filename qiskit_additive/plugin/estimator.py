"""The estimator primitive."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike

from additive_core.checks import real_number
from additive_core.options import NAMES, Options, reject_unknown
from qiskit_additive.plugin.job import AdditiveJob
from qiskit_additive.plugin.noise import GateNoise
from qiskit_additive.plugin.pubs import Query, checked_precision, coerce_pubs
from qiskit_additive.routes import exact, statevector
from qiskit_additive.routes.inspection import Inspection, inspect_all
from qiskit_additive.routes.sweep import estimate_all

_EXACT_ROUTES = {exact.NAME, statevector.NAME}
# A larger error, relative to the norm, comes from a product formula or a decomposed matrix.
_EXACT_SHARE = 1e-6


class AdditiveEstimator(BaseEstimatorV2):
    """Expectation values by Pauli propagation, each with a proven error bound.

    All the values of a pub lie within `metadata["error_bound"]` of the truth at once, with
    probability at least `1 - delta`, and no bound exceeds the precision. A pub that cannot be
    answered within the budget raises `BudgetExceededError` from `result()`.

    Args:
        default_precision: The absolute error allowed where neither the pub nor `run` names one;
            0.01 unless given. 0 demands exact values. `epsilon` is another name for it.
        threshold: Drop every term whose coefficient falls below this, and give up the promise.
            The error bound stays true, however large; `metadata["certified"]` says whether it
            meets the precision.
        noise_model: An Aer `NoiseModel` with Pauli errors on gates.
        **options: `delta`, `method`, `seed`, `max_samples`, `max_terms`, `executor`, `progress`.
    """

    def __init__(
        self,
        *,
        default_precision: float | None = None,
        threshold: float | None = None,
        noise_model: Any = None,
        **options: Any,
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

    @property
    def default_precision(self) -> float:
        """The precision where neither the pub nor `run` names one."""
        return self._precision

    @property
    def seed(self) -> Any:
        """The seed as it was given."""
        return self._options.seed

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> AdditiveJob:
        """Start estimating the pubs. `result()` on the job waits for the values."""
        queries = self._queries(pubs, precision)
        return AdditiveJob(
            lambda: PrimitiveResult([self._answer(q) for q in queries], metadata={"version": 2})
        )

    def inspect(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> list[Inspection]:
        """What `run` would do with each pub and what that would cost, from short trial runs."""
        return [
            inspect_all(q.lowered(), q.observables, q.entries, q.options, self._threshold)
            if q.entries
            else Inspection(0, 0, exact.NAME, 0, 0.0, None)
            for q in self._queries(pubs, precision)
        ]

    def _queries(self, pubs: Iterable[EstimatorPubLike], precision: float | None) -> list[Query]:
        precision = self._precision if precision is None else checked_precision(precision)
        root = self._options.part(0)
        return [
            Query(pub, root.part(index), self._noise)
            for index, pub in enumerate(coerce_pubs(pubs, precision))
        ]

    def _answer(self, query: Query) -> PubResult:
        results = []
        if query.entries:
            problem = query.lowered(), query.observables, query.entries
            results = estimate_all(*problem, query.options, self._threshold)
        evs = np.array(results, float).reshape(query.shape)
        errors = np.array([result.error for result in results]).reshape(query.shape)
        routes = [result.method.split("+") for result in results]
        is_exact = np.array([set(names) <= _EXACT_ROUTES for names in routes], bool)
        norms = np.array([observable.norm for observable in query.observables])
        is_exact &= errors.ravel() <= _EXACT_SHARE * norms[[index for index, _ in query.entries]]
        stds = np.where(is_exact.reshape(query.shape), 0.0, errors)
        metadata = {
            "target_precision": query.precision,
            "error_bound": errors,
            "delta": min(math.fsum(result.delta for result in results), query.options.delta),
            "method": "+".join(dict.fromkeys(name for names in routes for name in names)),
            "samples": sum(result.samples for result in results),
            "certified": bool(((errors if query.precision else stds) <= query.precision).all()),
            "circuit_metadata": query.source.metadata,
        }
        return PubResult(DataBin(evs=evs, stds=stds, shape=query.shape), metadata)
