"""The gradient of a polynomial in a and a†, from the cumulants of any product input.

A product of D ladder operators is a signed mean of the coefficient of tᴰ in ⟨:exp(t k·r):⟩, over
the k that add them up with signs. The logarithm of that is a sum over the inputs.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import sparse
from scipy.special import factorial

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.model.network.forms import Input
from sf_additive.model.network.reading import Reading
from sf_additive.model.states.cumulants import convert, state_cumulants
from sf_additive.model.states.tensor import lower
from sf_additive.queries.gradient import MOST_LADDERS, Gradient, words_of
from sf_additive.queries.pullback import ExactPullback, real_rows

_BATCH_ENTRIES = 2**16


def pullback(query: Gradient) -> ExactPullback:
    """Photon numbers, quadratures, correlations and energies, at any size."""
    if not query.mean.is_polynomial:
        raise Declined("It takes only polynomials in a and a†.")
    words = words_of(query.terms())
    if (order := max(words, default=0)) > MOST_LADDERS:
        raise Declined(f"It takes terms of at most {MOST_LADDERS} ladder operators.")
    reading = query.reading
    inputs = reading.bound.inputs

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        logs, sums, error = _LogSeries(inputs, max(order, 2)), reading.zeros(1)[0] + 0j, 0.0
        for degree, (c, letters) in words.items():
            step = max(_BATCH_ENTRIES // (2**degree * (reading.width + len(inputs))), 1)
            for start in range(0, len(c), step):
                check_stopped()
                _add(reading, logs, c[start : start + step], letters[start : start + step], sums)
            error += float(np.abs(c).sum()) * _rounding(reading, logs, letters)
        return real_rows(sums[None], query.rows), ErrorBound(round_off=error)

    points = sum(len(c) * 2**degree for degree, (c, _) in words.items())
    elements = points * (2.5 * reading.width + 2.5 * (order + 2) * len(inputs) + 50)
    return ExactPullback(reading, costs.seconds(calls=500, elements=elements), compute)


class _LogSeries:
    """The series ln Σ ⟨a†ᵖaᑫ⟩ uᵖvᑫ/p!q! of each input, up to the total degree `order`.

    Attributes:
        series: Of shape (inputs, p, q).
        tangents: The same for its derivative by each of `slots`, whose inputs are `owners`.
        sizes: For each degree, a bound on the summed moduli of any input's coefficients. A second
            row takes in their errors.
        slope, slope_error: The same for the derivatives of the moments, and their error.
    """

    def __init__(self, inputs: Sequence[Input], order: int) -> None:
        k, box = np.arange(order + 1), np.array([order + 1] * 2)
        norms, degrees = np.outer(factorial(k), factorial(k)), np.add.outer(k, k)
        tables = [state_cumulants(each.state, order) / norms for each in inputs]
        brackets = np.reshape(tables, (-1, 3, *box))
        self.series, moduli = brackets[:, 0], brackets[:, 1:].real
        self.sizes = np.tensordot(moduli, degrees[..., None] == k).max(axis=0, initial=0.0)
        self.slots = np.array([slot for each in inputs for slot in each.slots], np.intp)
        self.owners = np.repeat(np.arange(len(inputs)), [len(each.slots) for each in inputs])
        tangents, self.slope, self.slope_error = [], 0.0, 0.0
        for place in np.unique(self.owners):
            from scipy.signal import convolve2d  # It takes a tenth of a second to import.

            slopes, error = _moment_slopes(inputs[place], order)
            inverse = convert(-self.series[place].ravel(), box, 0.0).reshape(box)
            products = (convolve2d(own / norms, inverse) for own in slopes)
            tangents += [product[: order + 1, : order + 1] for product in products]
            self.slope = max(self.slope, np.abs(slopes / norms)[:, degrees <= order].sum(1).max())
            self.slope_error = max(self.slope_error, error)
        self.tangents = np.reshape(tangents, (-1, *box))


def _moment_slopes(source: Input, order: int) -> tuple[np.ndarray, float]:
    """The derivatives of ⟨a†ᵖaᑫ⟩ for p, q ≤ `order` by each argument, and their error."""
    lowered = [source.vectors[..., 0]]
    for _ in range(order):
        lowered.append(lower(lowered[-1], 1))
    stack = np.stack(lowered, axis=1)
    half = stack[0].conj() @ stack[1:].swapaxes(1, 2)
    # The error of one vector meets the ladder operators on the other.
    ladders = (np.arange(stack.shape[2]) + order) ** (order / 2)
    error = 4 * source.error * float(np.linalg.norm(ladders * stack[:, 0], axis=1).max())
    return half + half.conj().swapaxes(1, 2), error


def _rounding(reading: Reading, cumulants: _LogSeries, letters: np.ndarray) -> float:
    """For any of these terms at weight 1, from its series with every sign made positive."""
    terms, degree = letters.shape
    # The most that the inputs' a, or their a†, weigh in a signed sum of one term's letters.
    x, p = reading.taps[: len(cumulants.series), :2].transpose(1, 2, 0)
    plain, turned = (x + 1j * p)[::2], 1j * (x + 1j * p)[1::2]
    lengths = np.linalg.norm([plain + turned, plain - turned], axis=2) / 2
    places = np.searchsorted(reading.modes, letters // 2)
    weight = max(1.0, *(lengths[(letters + s) % 2, places].sum(axis=1).max() for s in (0, 1)))
    # A tangent is divided by the series of its input's moments, which doubles the majorant's log.
    logs = (1 + bool(cumulants.slots.size)) * cumulants.sizes.T
    logs *= weight ** np.arange(len(logs))[:, None]
    logs[1] *= math.sqrt(len(cumulants.series))
    logs[1] += degree * float(np.abs(reading.mean).max()) + 1
    logs[2] += degree**2 * (1 + float(np.abs(reading.covariance).max())) / 4
    series = np.array(_exponential(list(logs[: degree + 1])))
    largest, doubt = series.max(), np.diff(series).max()
    moved = largest * (reading.error + (terms + 2**degree) * UNIT_ROUNDOFF) + doubt
    moved *= max(reading.bound.steepness, cumulants.slope)
    return float((1 + degree) ** 2 * (moved + largest * cumulants.slope_error))


def _exponential(logs: list[np.ndarray]) -> list[np.ndarray]:
    """The coefficients of exp Σ logs[d]·tᵈ, without d = 0."""
    series = [np.ones_like(logs[0])]
    for d in range(1, len(logs)):
        series.append(np.sum([k * logs[k] * series[d - k] for k in range(1, d + 1)], axis=0) / d)
    return series


def _add(
    reading: Reading, cumulants: _LogSeries, c: np.ndarray, letters: np.ndarray, sums: np.ndarray
) -> None:
    """Add some terms of one degree to a complex cotangent."""
    value, by_mean, by_covariance, by_taps, *_, direct = reading.parts(sums)
    if not (degree := letters.shape[1]):
        value += c.sum()
        return
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=degree - 1)])
    weights = np.outer(c, signs.prod(axis=1)).ravel() / len(signs)
    halves = np.stack([np.ones(letters.shape), 1j * (1 - 2 * (letters % 2))], axis=-1) / 2
    entries = halves[:, None] * signs[..., None]
    columns = 2 * np.searchsorted(reading.modes, letters // 2)[:, None, :, None] + np.arange(2)
    rows = np.arange(0, entries.size + 1, 2 * degree)
    layout = entries.ravel(), np.broadcast_to(columns, entries.shape).ravel(), rows
    k = sparse.csr_array(layout, shape=(weights.size, reading.width))

    x, p = reading.taps[: len(cumulants.series), :2].transpose(1, 2, 0)
    u, v = (np.moveaxis(polyvander(k @ z, degree), -1, 0) for z in (x + 1j * p, x - 1j * p))
    logs = [np.zeros(weights.size, complex) for _ in range(max(degree, 2) + 1)]
    logs[1] += k @ reading.mean
    logs[2] += k.multiply(k @ reading.covariance).sum(axis=1) / 2
    # Most of these vanish for Fock states and cats.
    is_used = np.abs(cumulants.series).sum(axis=0) + np.abs(cumulants.tangents).sum(axis=0)
    used = [(i + j, i) for i, j in np.argwhere(is_used).tolist() if i + j <= degree]
    for d, i in used:
        logs[d] += (u[i] * v[d - i]) @ cumulants.series[:, i, d - i]
    series = _exponential(logs[: degree + 1])
    by_logs = [weights * each for each in series[::-1]] + [0 * weights]

    value += by_logs[0].sum()
    by_mean += by_logs[1] @ k
    by_covariance += (k.T @ k.multiply(by_logs[2][:, None] / 2)).toarray()
    by_u, by_v = np.zeros((2, *u[0].shape), complex)
    for d, i in used:
        own = np.outer(by_logs[d], cumulants.series[:, i, d - i])
        by_u += i * own * u[i - 1] * v[d - i] if i else 0
        by_v += (d - i) * own * u[i] * v[d - i - 1] if i < d else 0
        if cumulants.slots.size:
            slopes = (by_logs[d] @ (u[i] * v[d - i]))[cumulants.owners]
            direct[cumulants.slots] += slopes * cumulants.tangents[:, i, d - i]
    by_taps[: len(cumulants.series), 0] += (k.T @ (by_u + by_v)).T
    by_taps[: len(cumulants.series), 1] += 1j * (k.T @ (by_u - by_v)).T
