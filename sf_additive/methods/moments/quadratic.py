"""The mean and variance of a quadratic form in the quadratures, without expanding its square."""

import functools
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.routes import Declined, Exact, route
from sf_additive.model.states.base import ProductInput
from sf_additive.model.states.cumulants import (
    bracket,
    error_between,
    in_quadratures,
    state_cumulants,
)
from sf_additive.model.states.gaussian import symplectic_form
from sf_additive.queries.closed_forms import QuadraticForm, QuadraticMoment


@route("cumulants", QuadraticMoment)
def quadratic_cumulants(query: QuadraticMoment, options: Options) -> Iterator[Exact]:
    """One-mode inputs behind any Gaussian channel."""
    reduced = query.form.reduced
    if any(state.modes > 1 for state in reduced.inputs.states):
        raise Declined("It needs inputs that are not entangled.")

    def run(options: Options) -> tuple[float, float]:
        (mean, variance), errors = _mean_and_variance(query.form)
        return (max(variance, 0.0), errors[1]) if query.is_variance else (mean, errors[0])

    rows, columns = reduced.matrix.shape
    seconds = costs.seconds(calls=250, blas_flops=40 * rows**2 * (rows + columns))
    yield Exact.to_rounding(quadratic_cumulants.name, seconds, run)


@functools.lru_cache(maxsize=1)
def _mean_and_variance(form: QuadraticForm) -> tuple[np.ndarray, np.ndarray]:
    """Both moments and their errors. They are asked in turn, and come from one pass."""
    reduced, matrix, vector = form.reduced, form.matrix, form.vector
    doubt = 2 * reduced.rounding
    parts = [
        bracket(matrix, 0.0),
        bracket(vector, 0.0),
        bracket(reduced.mean, doubt * (1 + np.abs(reduced.mean).max())),
        bracket(reduced.covariance, doubt),
        bracket(reduced.matrix, doubt),
        bracket(symplectic_form(reduced.modes), 0.0),
    ]
    values, low, high = map(_moments, zip(*parts, strict=True), _cumulants(reduced.inputs))
    return values, error_between(low, high, 4 * (sum(reduced.matrix.shape) + 16))


@functools.lru_cache(maxsize=1)
def _cumulants(inputs: ProductInput) -> list[list[np.ndarray]]:
    """Those of the inputs' quadratures, as a `bracket`. One mode after another asks for them."""
    tables = [state_cumulants(inputs.states[i], 4) for i in inputs.owners]
    cumulants = np.array(tables, complex).reshape(-1, 3, 25)
    return [in_quadratures(cumulants[:, k], k > 0) for k in range(3)]


def _moments(parts: tuple[np.ndarray, ...], cumulants: list[np.ndarray]) -> np.ndarray:
    a, d, mean, covariance, x, omega = parts
    first, second, third, fourth = cumulants
    by_state = x.reshape(len(x), len(first), 2)
    mean = mean + x @ first.ravel()
    covariance = covariance + np.einsum("rci,cij->rcj", by_state, second).reshape(x.shape) @ x.T
    slope = 2 * a @ mean + d
    own = np.einsum("rci,rcj->cij", by_state, (a @ x).reshape(by_state.shape))
    spread, turned = a @ covariance, a @ omega
    variance = 2 * np.sum(spread * spread.T) + slope @ covariance @ slope
    variance += 2 * np.sum(turned * turned.T)  # The square's symbol is not the symbol's square.
    variance += np.einsum("cijkl,cij,ckl->", fourth, own, own)
    variance += 2 * np.einsum("cijk,cij,ck->", third, own, (slope @ x).reshape(-1, 2))
    return np.array([np.trace(spread) + mean @ a @ mean + d @ mean, variance])
