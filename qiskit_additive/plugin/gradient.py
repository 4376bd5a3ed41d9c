"""The gradient of a pub."""

import math
from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Parameter

from additive_core.error_bound import NO_ERROR
from additive_core.errors import BudgetExceededError
from additive_core.results import ArrayEstimate, as_array, bound_of, derived, exact
from qiskit_additive.planning.postselection import conditional_all
from qiskit_additive.plugin.pubs import Request
from qiskit_additive.queries import Pub

# Half a gigabyte of them.
MAX_DERIVATIVES = 2**26


def gradient_of(
    request: Request, parameters: Iterable[Parameter] | None, threshold: float | None
) -> ArrayEstimate:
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
    pub = Pub(request.lowered_free(free), request.observables, request.entries, threshold)
    results, _ = conditional_all(pub, request.options)
    worst = bound_of(max(results, key=lambda result: result.error))
    gradient = as_array(derived(np.array(results).reshape(shape), worst, *results))
    # Entries may rest on the same estimates, whose chance to fail counts only once.
    gradient.delta = min(gradient.delta, request.options.delta)
    return gradient
