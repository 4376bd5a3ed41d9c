"""The gradient of a polynomial in a and a† behind a mesh, from the moments of its Fock inputs.

With u = Σ αᵢ T̄ᵢ and v = Σ βᵢ Tᵢ over the rows of a term's p creators and p annihilators, the term
is the coefficient of ∏αᵢβᵢ in ∏ⱼ Lₙⱼ(−uⱼvⱼ). Signs pick it out of the part of degree p in the uv.
"""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.threads import check_stopped
from sf_additive.optics.derivatives.mesh import Transfer, real_sums
from sf_additive.optics.operators.factors import Ladder
from sf_additive.queries.gradient import Gradient, Mean

# The signs grow as 4ᵖ.
_MOST_PAIRS = 6
_BATCH_ENTRIES = 2**18


class MomentsGradient(Route[Gradient]):
    """Photon numbers, correlations and energies, at any number of photons."""

    name = "cumulants"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        transfer, mean = query.point.transfer, query.quantity.meaning
        if not isinstance(mean, Mean) or not mean.is_polynomial:
            raise Declined("It takes only polynomials in a and a†.")
        # By p: the coefficient, the creators and the annihilators. Other terms have the mean 0.
        terms = collections.defaultdict(list)
        for coefficient, factors in mean.terms:
            ladders = [(mode, f) for mode, f in factors.items() if isinstance(f, Ladder)]
            raised = [mode for mode, f in ladders for _ in range(f.p)]
            lowered = [mode for mode, f in ladders for _ in range(f.q)]
            if len(raised) == len(lowered) <= transfer.columns.shape[1]:
                terms[len(raised)].append((coefficient, raised, lowered))
        if max(terms, default=0) > _MOST_PAIRS:
            raise Declined(f"It takes terms of at most {2 * _MOST_PAIRS} ladder operators.")

        constant = sum(c for c, _, _ in terms.pop(0, [])) + 0j

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            value, size = constant, 0.0
            plain, conjugate = slopes = np.zeros((2, *transfer.columns.shape), complex)
            for pairs, own in terms.items():
                step = max(_BATCH_ENTRIES // (4**pairs * transfer.columns.shape[1]), 1)
                for start in range(0, len(own), step):
                    check_stopped()
                    c, raised, lowered = map(np.array, zip(*own[start : start + step], strict=True))
                    value += _add(transfer, c, raised, lowered, slopes)
                size += sum(abs(c) for c, _, _ in own) * _size(transfer, pairs)
            moved = transfer.mesh.error + 8 * (plain.size + len(mean.terms) + 64) * UNIT_ROUNDOFF
            reach = max(query.point.largest(transfer.strengths), 1.0)
            sums = real_sums(np.array([value]), plain[None], conjugate[None])
            answer, rounding = query.point.swept_back(sums[: query.quantity.rows])
            return answer, rounding + ErrorBound(round_off=moved * (size * reach + abs(value)))

        points = sum(len(own) * pairs * 4**pairs for pairs, own in terms.items())
        seconds = 2e-4 + 2e-8 * points * transfer.columns.shape[1]
        yield Exact(self.name, seconds + query.sweep_seconds, compute)


def _size(transfer: Transfer, pairs: int) -> float:
    """A bound on the second derivatives of the sums below, with every sign made positive."""
    return float(4 * pairs**2 * (2 * int(transfer.mesh.photons.max()) * pairs**2) ** pairs)


def _add(
    transfer: Transfer, c: np.ndarray, raised: np.ndarray, lowered: np.ndarray, slopes: np.ndarray
) -> complex:
    """The value of some terms. Its derivatives, plain and conjugate, are added to `slopes`."""
    pairs, counts = raised.shape[1], transfer.counts
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=pairs - 1)])
    u = (signs @ transfer.rows(raised).conj())[:, :, None]
    v = (signs @ transfer.rows(lowered))[:, None]
    x = u * v
    # q times the coefficient of x^q in ln Lₙ(−x), for each input; then the series of the product.
    own = [np.ones(counts.size)]
    logs: list[np.ndarray] = []
    series = [np.ones(x.shape[:-1], complex)]
    sums = []
    for q in range(1, pairs + 1):
        own.append(own[-1] * (counts - q + 1) / q**2)
        logs.append(q * own[q] - sum(logs[k] * own[q - 1 - k] for k in range(q - 1)))
        sums.append(x**q @ logs[-1])
        series.append(np.sum([sums[k] * series[q - 1 - k] for k in range(q)], axis=0) / q)
    parities = signs.prod(axis=1) / len(signs)
    weights = c[:, None, None] * np.outer(parities, parities)
    by_x = sum((weights * series[-2 - k])[..., None] * logs[k] * x**k for k in range(pairs))
    np.add.at(slopes[0], lowered, transfer.by_columns(signs.T @ (by_x * u).sum(axis=1)))
    np.add.at(slopes[1], raised, transfer.by_columns(signs.T @ (by_x * v).sum(axis=2)))
    return complex(np.sum(weights * series[-1]))
