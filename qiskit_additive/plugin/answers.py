"""What the estimator gives for one pub: its values, its gradient, or what those would cost."""

import math
from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import DataBin, PubResult

from additive_core.error_bound import NO_ERROR, PARTS
from additive_core.errors import BudgetExceededError
from additive_core.results import ArrayEstimate, Estimate, as_array, bound_of, derived, exact
from qiskit_additive.planning.inspection import NOTHING_TO_DO, Inspection
from qiskit_additive.planning.postselection import conditional_all, inspect_all
from qiskit_additive.plugin.pubs import Request

# Half a gigabyte of them.
MAX_DERIVATIVES = 2**26
# A larger error, relative to the norm, comes from a product formula or a decomposed matrix.
EXACT_SHARE = 1e-6


def values_of(request: Request) -> PubResult:
    """The values as Qiskit holds them, with their errors in the metadata."""
    results, acceptances = list[Estimate](), list[Estimate]()
    if request.entries:
        results, acceptances = conditional_all(request.pub(), request.options)

    def shaped(numbers: Iterable[float]) -> np.ndarray:
        return np.fromiter(numbers, float, len(results)).reshape(request.shape)

    bounds = [bound_of(result) for result in results]
    errors = shaped(result.error for result in results)
    is_inexact = shaped(
        bool(result.samples or bound.dropped_terms or bound.unproven)
        or result.error > EXACT_SHARE * request.norms[index]
        for result, bound, (index, _) in zip(results, bounds, request.entries, strict=True)
    )
    stds = np.where(is_inexact, errors, 0.0)
    parts = {label: shaped(getattr(b, name) for b in bounds) for name, label in PARTS.items()}
    methods = dict.fromkeys(result.method for result in results)
    unproven = tuple(sorted({term for bound in bounds for term in bound.unproven}))
    is_met = ((errors if request.options.epsilon else stds) <= request.options.epsilon).all()
    metadata = {
        "target_precision": request.options.epsilon,
        "error_bound": errors,
        "error_parts": {label: part for label, part in parts.items() if part.any()},
        "delta": min(math.fsum(result.delta for result in results), request.options.delta),
        "method": "+".join(dict.fromkeys(n for method in methods for n in method.split("+"))),
        "samples": sum(result.samples for result in results),
        "certified": bool(is_met) and not unproven,
        "unproven": unproven,
        "circuit_metadata": request.source.metadata,
    }
    if acceptances:
        metadata["acceptance"] = _stacked(acceptances, request.shape, request)
    evs = shaped(map(float, results))
    return PubResult(DataBin(evs=evs, stds=stds, shape=request.shape), metadata)


def gradient_of(request: Request, parameters: Iterable[Parameter] | None) -> ArrayEstimate:
    """By these parameters of the circuit, or else by all, along a last axis."""
    free = request.parameters
    if parameters is not None:
        known, free = set(free), list(parameters)
        for parameter in free:
            if not isinstance(parameter, Parameter):
                raise TypeError(f"parameters must hold Parameter objects, not {parameter!r}.")
            if parameter not in known:
                raise ValueError(f"The parameter {parameter.name!r} is not one of the circuit's.")
        if len(set(free)) < len(free):
            raise ValueError("parameters names a parameter twice.")
    shape = (*request.shape, len(free))
    if (size := math.prod(shape)) > MAX_DERIVATIVES:
        raise BudgetExceededError(
            f"The pub has {size:,} derivatives, and the limit is {MAX_DERIVATIVES:,}. Split it "
            "into several pubs.",
            size,
        )
    if not size:
        return as_array(exact(np.zeros(shape), NO_ERROR, "reverse propagation"))
    results, _ = conditional_all(request.pub(free), request.options)
    return as_array(_stacked(results, shape, request))


def inspection_of(request: Request, gradient: bool) -> Inspection:
    """The routes that the values would take, or their derivatives by all parameters."""
    if not request.entries or (gradient and not request.parameters):
        return NOTHING_TO_DO
    return inspect_all(
        request.pub(request.parameters) if gradient else request.pub(), request.options
    )


def _stacked(results: list[Estimate], shape: tuple[int, ...], request: Request) -> Estimate:
    """One array, with the largest of the errors. A result may stand in several places."""
    sources = {id(result): result for result in results}.values()
    error = bound_of(max(sources, key=lambda result: result.error))
    stacked = derived(np.array(results, float).reshape(shape), error, *sources)
    # Entries may rest on the same estimates, whose chance to fail counts only once.
    stacked.delta = min(stacked.delta, request.options.delta)
    return stacked
