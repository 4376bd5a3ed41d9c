"""The gradient of the means and correlations of the counts of imperfect photons, at any size.

With p = |T|², and m, κ and f the means of c + d, of c and of (c + d)(c + d − 1) for each source,
⟨nₐ⟩ = Σ mᵢpₐᵢ and ⟨:nₐn_b:⟩ = Σᵢ fᵢpₐᵢp_bᵢ + Σᵢ≠ⱼ (mᵢmⱼpₐᵢp_bⱼ + κᵢκⱼ|Sᵢⱼ|² T̄ₐᵢT_bᵢTₐⱼT̄_bⱼ).
"""

from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.gradients.moments import words_of
from sf_additive.model.derivatives.mesh import Transfer, real_sums
from sf_additive.queries.gradient import Gradient, Mean


class ImperfectMomentsGradient(Route[Gradient]):
    """Sums of products of up to two photon numbers."""

    name = "imperfect-moments"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        if not query.point.layout.light.imperfect:
            raise Declined("The photons are ideal.")
        mean, transfer = query.meaning, query.point.transfer
        if not isinstance(mean, Mean) or not mean.is_polynomial:
            raise Declined("It takes only polynomials in the photon numbers.")
        words = words_of(mean.expanded(transfer.mesh.sources.dark))
        if max(words, default=0) > 4:
            raise Declined("It takes products of up to two photon numbers.")
        terms = sum(len(c) for c, _ in words.values())

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            value, (plain, conjugate) = 0j, np.zeros((2, *transfer.columns.shape), complex)
            for c, letters in words.values():
                for start in range(0, len(c), 256):
                    modes = np.sort(letters[start : start + 256] // 2)[:, ::2].T
                    values, slopes = _moments(transfer, modes)
                    value += c[start : start + 256] @ values
                    for rows, own in zip(modes, map(transfer.by_columns, slopes), strict=True):
                        np.add.at(plain, rows, c[start : start + 256, None] * own)
                        np.add.at(conjugate, rows, c[start : start + 256, None] * own.conj())
            sums = real_sums(np.array([value]), plain[None], conjugate[None])
            answer, rounding = query.point.swept_back(sums[: query.quantity.rows])
            size = (
                48 * (transfer.counts.max() + 1) ** 2 * sum(abs(c).sum() for c, _ in words.values())
            )
            moved = transfer.mesh.error + 8 * (plain.size + terms + 64) * UNIT_ROUNDOFF
            reach = max(query.point.largest(transfer.strengths), 1.0)
            return answer, rounding + ErrorBound(round_off=moved * size * reach)

        photons = transfer.columns.shape[1]
        seconds = 3e-4 + terms * photons * (1e-7 + 1e-9 * photons)
        yield Exact(self.name, seconds + query.sweep_seconds, compute)


def _moments(transfer: Transfer, modes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """For each column of `modes`: the real moment, and its derivative by each of those rows."""
    sources, rows, counts = transfer.mesh.sources, transfer.rows(modes), transfer.counts
    assert sources.emission is not None
    if not len(modes):
        return np.ones(modes.shape[1]), []
    totals, firsts = np.add.outer(np.arange(3), np.arange(3)), np.cumsum(counts) - counts
    emission, common = sources.emission[firsts], sources.common[firsts] * counts
    means, chances = np.tensordot(emission, totals) * counts, np.abs(rows) ** 2
    if len(modes) == 1:
        return chances[0] @ means, [rows[0].conj() * means]
    own = np.tensordot(emission, totals * (totals - 1)) + counts * (counts - 1) - means**2
    overlaps = np.abs(sources.states.conj().T @ sources.states) ** 2
    exchange = np.outer(common, common) * overlaps * (1 - np.eye(len(means)))
    paired = rows[0].conj() * rows[1]
    swapped = paired.conj() @ exchange
    direct = [(each @ means)[:, None] * means + each * own for each in chances[::-1]]
    values = np.sum(chances[0] * direct[0] + (paired * swapped).real, axis=1)
    crossed = (rows[1] * swapped).conj(), rows[0].conj() * swapped
    return values, [r.conj() * d + x for r, d, x in zip(rows, direct, crossed, strict=True)]
