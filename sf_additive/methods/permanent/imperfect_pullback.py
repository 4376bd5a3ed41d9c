"""The gradient of the means and correlations of the counts of imperfect photons, at any size.

With p = |T|², and m, κ and f the means of c + d, of c and of (c + d)(c + d − 1) for each source,
⟨nₐ⟩ = Σ mᵢpₐᵢ and ⟨:nₐn_b:⟩ = Σᵢ fᵢpₐᵢp_bᵢ + Σᵢ≠ⱼ (mᵢmⱼpₐᵢp_bⱼ + κᵢκⱼ|Sᵢⱼ|² T̄ₐᵢT_bᵢTₐⱼT̄_bⱼ).
"""

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined
from sf_additive.model.network.reading import Transfer
from sf_additive.queries.gradient import Detection, Gradient, words_of
from sf_additive.queries.pullback import (
    ExactPullback,
)


def pullback(query: Gradient) -> ExactPullback:
    """Sums of products of up to two photon numbers."""
    if not query.light.noisy.imperfect:
        raise Declined("The photons are ideal.")
    mean, transfer = query.meaning, query.transfer
    if not isinstance(mean, Detection) or not mean.is_polynomial:
        raise Declined("It takes only polynomials in the photon numbers.")
    words = words_of(mean.expanded(query.dark))
    if max(words, default=0) > 4:
        raise Declined("It takes products of up to two photon numbers.")
    terms, shape = sum(len(c) for c, _ in words.values()), transfer.photons.transfer.shape

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        value, (plain, conjugate) = 0j, np.zeros((2, *shape), complex)
        for c, letters in words.values():
            for start in range(0, len(c), 256):
                modes = np.sort(letters[start : start + 256] // 2)[:, ::2].T
                values, slopes = _moments(transfer, modes)
                value += c[start : start + 256] @ values
                for rows, own in zip(modes, slopes, strict=True):
                    np.add.at(plain, rows, c[start : start + 256, None] * own)
                    np.add.at(conjugate, rows, c[start : start + 256, None] * own.conj())
        sums = transfer.cotangent(
            np.array([value]), np.arange(shape[0]), plain[None], conjugate[None]
        )
        size = 48 * (transfer.counts.max() + 1) ** 2 * sum(abs(c).sum() for c, _ in words.values())
        moved = transfer.photons.uncertainty + 8 * (plain.size + terms + 64) * UNIT_ROUNDOFF
        return sums[: query.rows], ErrorBound(
            round_off=moved * size * max(transfer.steepest(), 1.0)
        )

    entries = terms * shape[1]
    seconds = costs.seconds(calls=150, elements=50 * entries, steps=entries * shape[1])
    return ExactPullback(transfer, seconds, compute)


def _moments(transfer: Transfer, modes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """For each column of `modes`: the real moment, and its derivative by each of those rows."""
    photons, rows = transfer.photons, transfer.photons.transfer[modes]
    if not len(modes):
        return np.ones(modes.shape[1]), []
    moments, common, chances = photons.factorial_moments(), photons.radii**2, np.abs(rows) ** 2
    means = moments[:, 1]
    if len(modes) == 1:
        return chances[0] @ means, [rows[0].conj() * means]
    own = moments[:, 2] - means**2
    overlaps = np.abs(photons.states.conj().T @ photons.states) ** 2
    exchange = np.outer(common, common) * overlaps * (1 - np.eye(len(means)))
    paired = rows[0].conj() * rows[1]
    swapped = paired.conj() @ exchange
    direct = [(each @ means)[:, None] * means + each * own for each in chances[::-1]]
    values = np.sum(chances[0] * direct[0] + (paired * swapped).real, axis=1)
    crossed = (rows[1] * swapped).conj(), rows[0].conj() * swapped
    return values, [r.conj() * d + x for r, d, x in zip(rows, direct, crossed, strict=True)]
