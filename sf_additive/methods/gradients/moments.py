"""The gradient of a polynomial in a and a†, from the cumulants of any product input.

A product of D ladder operators is a signed mean of the coefficient of tᴰ in ⟨:exp(t k·r):⟩, over
the k that add them up with signs. The logarithm of that is a sum over the inputs.
"""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.threads import check_stopped
from sf_additive.model.derivatives.affine.reading import Reading
from sf_additive.model.derivatives.cores import Cumulants
from sf_additive.model.derivatives.summands import real_rows
from sf_additive.model.operators.factors import Ladder, Term
from sf_additive.queries.gradient import Gradient, Mean

# The signs grow as 2ᴰ.
MOST_LADDERS = 12
_BATCH_ENTRIES = 2**16

# For each degree: the coefficients, and for each ladder operator twice its mode, plus 1 for a†.
Words = dict[int, tuple[np.ndarray, np.ndarray]]


class MomentsGradient(Route[Gradient]):
    """Photon numbers, quadratures, correlations and energies, at any size."""

    name = "cumulants"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        mean = query.meaning
        if not isinstance(mean, Mean) or not mean.is_polynomial:
            raise Declined("It takes only polynomials in a and a†.")
        words = words_of(mean.expanded(query.point.layout.light.dark))
        if (order := max(words, default=0)) > MOST_LADDERS:
            raise Declined(f"It takes terms of at most {MOST_LADDERS} ladder operators.")
        reading, channel = query.reading, query.point.channel

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            cumulants = Cumulants(channel.cores, max(order, 2))
            sums, error = np.zeros(reading.length, complex), 0.0
            for degree, (c, letters) in words.items():
                step = max(_BATCH_ENTRIES // (2**degree * (reading.width + len(channel.cores))), 1)
                for start in range(0, len(c), step):
                    check_stopped()
                    own = c[start : start + step], letters[start : start + step]
                    _add(reading, cumulants, *own, sums)
                error += float(np.abs(c).sum()) * _rounding(query, cumulants, letters)
            answer, rounding = query.pulled_back(real_rows(sums[None], query.quantity.rows))
            return answer, rounding + ErrorBound(round_off=error)

        each = (1e-8 * reading.width + 1e-8 * (order + 2) * len(channel.cores) + 2e-7) / 2
        seconds = 1e-3 + each * sum(len(c) * 2**degree for degree, (c, _) in words.items())
        yield Exact(self.name, seconds + query.quantity.rows * reading.seconds, compute)


def words_of(terms: Sequence[Term]) -> Words:
    """The terms of a polynomial."""
    found = collections.defaultdict(list)
    for c, factors in terms:
        ladders = [(mode, f) for mode, f in factors.items() if isinstance(f, Ladder)]
        word = [2 * mode + is_raised for mode, f in ladders for is_raised in [1] * f.p + [0] * f.q]
        found[len(word)].append((c, word))
    return {
        degree: (np.array([c for c, _ in own], complex), np.array([w for _, w in own], np.intp))
        for degree, own in found.items()
    }


def _rounding(query: Gradient, cumulants: Cumulants, letters: np.ndarray) -> float:
    """For any of these terms at weight 1, from its series with every sign made positive."""
    channel, reading, (terms, degree) = query.point.channel, query.reading, letters.shape
    # The most that the cores' a, or their a†, weigh in a signed sum of one term's letters.
    x, p = reading.taps[: len(channel.cores), :2].transpose(1, 2, 0)
    plain, turned = (x + 1j * p)[::2], 1j * (x + 1j * p)[1::2]
    lengths = np.linalg.norm([plain + turned, plain - turned], axis=2) / 2
    places = np.searchsorted(reading.modes, letters // 2)
    weight = max(1.0, *(lengths[(letters + s) % 2, places].sum(axis=1).max() for s in (0, 1)))
    logs = cumulants.sizes * weight ** np.arange(cumulants.sizes.size)
    logs[1] *= math.sqrt(len(channel.cores))
    logs[1] += degree * float(np.abs(reading.mean).max()) + 1
    logs[2] += degree**2 * (1 + float(np.abs(reading.covariance).max())) / 4
    moved = sum(query.sweeping_errors) + cumulants.error + (terms + 2**degree) * UNIT_ROUNDOFF
    largest = max(_exponential(list(logs[: degree + 1])))
    moved *= max(query.point.steepness, cumulants.slope)
    return float((1 + degree) ** 2 * largest * (moved + cumulants.tangent_error))


def _exponential(logs: list[np.ndarray]) -> list[np.ndarray]:
    """The coefficients of exp Σ logs[d]·tᵈ, without d = 0."""
    series = [np.ones_like(logs[0])]
    for d in range(1, len(logs)):
        series.append(np.sum([k * logs[k] * series[d - k] for k in range(1, d + 1)], axis=0) / d)
    return series


def _add(
    reading: Reading, cumulants: Cumulants, c: np.ndarray, letters: np.ndarray, sums: np.ndarray
) -> None:
    """Add some terms of one degree to complex sums."""
    value, by_mean, by_covariance, by_taps, direct = reading.parts(sums)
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
    u, v = _powers(k @ (x + 1j * p), degree), _powers(k @ (x - 1j * p), degree)
    logs = [np.zeros(weights.size, complex) for _ in range(max(degree, 2) + 1)]
    logs[1] += k @ reading.mean
    logs[2] += k.multiply(k @ reading.covariance).sum(axis=1) / 2
    # Most of these vanish for Fock states and cats.
    is_used = np.abs(cumulants.series).sum(axis=0) + np.abs(cumulants.tangents).sum(axis=0)
    used = np.argwhere(is_used[: degree + 1]).tolist()
    for d, i in used:
        logs[d] += (u[i] * v[d - i]) @ cumulants.series[:, d, i]
    series = _exponential(logs[: degree + 1])
    by_logs = [weights * each for each in series[::-1]] + [0 * weights]

    value += by_logs[0].sum()
    by_mean += by_logs[1] @ k
    by_covariance += (k.T @ k.multiply(by_logs[2][:, None] / 2)).toarray()
    by_u, by_v = np.zeros((2, *u[0].shape), complex)
    for d, i in used:
        own = np.outer(by_logs[d], cumulants.series[:, d, i])
        by_u += i * own * u[i - 1] * v[d - i] if i else 0
        by_v += (d - i) * own * u[i] * v[d - i - 1] if i < d else 0
        if cumulants.owners.size:
            slopes = (by_logs[d] @ (u[i] * v[d - i]))[cumulants.owners] * cumulants.tangents[
                :, d, i
            ]
            direct[reading.channel.core_slots] += slopes
    by_taps[: len(cumulants.series), 0] += (k.T @ (by_u + by_v)).T
    by_taps[: len(cumulants.series), 1] += 1j * (k.T @ (by_u - by_v)).T


def _powers(base: np.ndarray, most: int) -> list[np.ndarray]:
    return list(itertools.accumulate([base] * most, np.multiply, initial=np.ones_like(base)))
