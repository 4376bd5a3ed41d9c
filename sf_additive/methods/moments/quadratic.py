"""The mean and variance of a quadratic form in the quadratures, without expanding its square."""

import functools
from collections.abc import Iterator

import numpy as np

from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.moments.cumulants import bracket, error_between, state_cumulants
from sf_additive.model.states.gaussian import symplectic_form
from sf_additive.queries.closed_forms import QuadraticForm, QuadraticMoment


class QuadraticCumulants(Route[QuadraticMoment]):
    """One-mode inputs behind any Gaussian channel."""

    name = "cumulants"
    serves = QuadraticMoment

    def offers(self, query: QuadraticMoment, options: Options) -> Iterator[Exact]:
        reduced = query.form.reduced
        if any(state.modes > 1 for state in reduced.inputs.states):
            raise Declined("It needs inputs that are not entangled.")

        def run(options: Options) -> tuple[float, float]:
            (mean, variance), errors = _mean_and_variance(query.form)
            return (max(variance, 0.0), errors[1]) if query.is_variance else (mean, errors[0])

        rows, columns = reduced.matrix.shape
        yield Exact.to_rounding(self.name, 5e-4 + 1e-9 * rows**2 * (rows + columns), run)


@functools.lru_cache(maxsize=1)
def _mean_and_variance(form: QuadraticForm) -> tuple[np.ndarray, np.ndarray]:
    """Both moments and their errors. They are asked in turn, and come from one pass."""
    reduced, matrix, vector = form.reduced, form.matrix, form.vector
    tables = [state_cumulants(reduced.inputs.states[i], 4) for i in reduced.inputs.owners]
    cumulants = np.array(tables, complex).reshape(-1, 3, 25)
    doubt = 2 * reduced.rounding
    parts = [
        bracket(matrix, 0.0),
        bracket(vector, 0.0),
        bracket(reduced.mean, doubt * (1 + np.abs(reduced.mean).max())),
        bracket(reduced.covariance, doubt),
        bracket(reduced.matrix, doubt),
        bracket(symplectic_form(reduced.modes), 0.0),
    ]
    values, low, high = (
        _moments([part[k] for part in parts], _tensors(cumulants[:, k], k > 0)) for k in range(3)
    )
    return values, error_between(low, high, 4 * (sum(reduced.matrix.shape) + 16))


def _tensors(cumulants: np.ndarray, is_majorant: bool) -> list[np.ndarray]:
    """Each input state's cumulants of x and p, of orders 1 to 4."""
    flat = (cumulants @ _to_quadratures(is_majorant)).real
    return [flat[:, 2**k - 2 : 2 ** (k + 1) - 2].reshape(-1, *[2] * k) for k in range(1, 5)]


@functools.cache
def _to_quadratures(is_majorant: bool) -> np.ndarray:
    """The map from a flat table of cumulants of a† and a to those four tensors, in one row."""
    basis = np.ones((2, 2)) if is_majorant else np.array([[1, 1j], [1, -1j]])
    tensors = []
    for order in range(1, 5):
        lowered = np.indices((2,) * order).sum(axis=0)
        tensor = np.eye(25).reshape(25, 5, 5)[:, order - lowered, lowered]
        for _ in range(order):
            tensor = np.tensordot(tensor, basis, (1, 0))
        tensors.append(tensor.reshape(25, -1))
    return np.hstack(tensors) + 0j


def _moments(parts: list[np.ndarray], cumulants: list[np.ndarray]) -> np.ndarray:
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
