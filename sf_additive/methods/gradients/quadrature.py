"""The gradient of the photon counts on a few modes of a mesh, by the rule of `quadrature.py`.

χ(β) = e^{−|β|²/2} ∏ⱼ Lₙⱼ(|γⱼ|²) with γ = Σ β̄ᵢTᵢ. Its derivative by T has the same degree in β, so
the nodes that make no error in the value make none in the gradient.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import eval_genlaguerre, eval_laguerre

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.runner import run_tasks
from sf_additive.model.derivatives.mesh import Transfer, real_sums
from sf_additive.model.operators.displacement import gauss_laguerre, recurrence_rounding
from sf_additive.model.operators.factors import Factor, FockOperator, Ladder, is_diagonal
from sf_additive.queries.gradient import Gradient, Mean
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, size_of

_MOST_MODES = 4
# A mode's nodes stay below four times their number, so e^{|β|²/2} stays within range.
_MOST_RINGS = 330
_BATCH_ENTRIES = 2**16


class QuadratureGradient(Route[Gradient]):
    """Functions of the counts on one or two modes, and on more where the photons are few."""

    name = "quadrature"
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        transfer, mean = query.point.transfer, query.meaning
        photons = transfer.columns.shape[1]
        if not isinstance(mean, Mean) or mean.totals or not photons:
            raise Declined("It takes functions of the photon counts of single modes.")
        if transfer.mesh.sources.emission is not None:
            raise Declined("It knows no indistinguishability, g2 or overlaps.")
        if query.quantity.rows * transfer.columns.size > MAX_TABLE_ENTRIES:
            raise Declined("The table is too large. Ask for fewer modes or a smaller cutoff.", True)
        dark, grids = transfer.mesh.sources.dark, []
        vacuum = np.eye(1, photons + 1, dtype=complex)
        clicks = {
            mode: FockOperator(photons + 1, True, (), 1 - math.exp(-dark[mode]) * vacuum)
            for mode in mean.clicks
        }
        for coefficient, own in Mean(mean.terms).expanded(dark):
            factors = {**own, **clicks} or {0: Ladder()}
            if len(factors) > _MOST_MODES:
                raise Declined(f"It takes at most {_MOST_MODES} modes, not {len(factors)}.")
            operators = [_on_levels(factor, photons) for factor in factors.values()]
            grids.append(_Grid(transfer, coefficient, list(factors), operators))
            if sum(grids[-1].rings) > _MOST_RINGS:
                raise Declined("Its terms would leave the range of double precision.")

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            sums, error = np.zeros((query.quantity.rows, 1 + transfer.columns.size), complex), 0.0
            for grid in grids:
                starts = range(0, math.prod(grid.rings), grid.step)
                each = grid.seconds / len(starts)
                for part in run_tasks(_Grid.sums, grid, starts, options, seconds=each):
                    sums += part[: len(sums)]
                error += grid.rounding * max(query.point.largest(transfer.strengths), 1.0)
            answer, rounding = query.point.swept_back(sums)
            return answer, rounding + ErrorBound(round_off=error)

        yield Exact(self.name, sum(g.seconds for g in grids) + query.sweep_seconds, compute)


def _on_levels(factor: Factor, photons: int) -> FockOperator:
    if not is_diagonal(factor):
        raise Declined("It needs operators that are diagonal in the photon number.")
    if isinstance(factor, FockOperator):
        return factor
    return factor.truncated(photons + 1 if factor.phi else factor.p + 1)


@dataclasses.dataclass(frozen=True)
class _Grid:
    """One term. The first mode needs no angle, since the light has no phase of its own."""

    transfer: Transfer
    coefficient: complex
    modes: list[int]
    operators: Sequence[FockOperator]

    @property
    def _photons(self) -> int:
        return int(self.transfer.columns.shape[1])

    @property
    def rings(self) -> list[int]:
        return [(self._photons + operator.size + 1) // 2 for operator in self.operators]

    @property
    def step(self) -> int:
        """The rings of one task."""
        entries = math.prod(operator.count for operator in self.operators)
        return max(_BATCH_ENTRIES // max(self._angles * self._photons, entries // 16), 1)

    @property
    def seconds(self) -> float:
        entries = size_of(operator.count for operator in self.operators)
        each = 4e-8 * self._angles + 2e-9 * entries * len(self.modes)
        return 1e-3 + size_of(self.rings) * self._photons * each

    @property
    def rounding(self) -> float:
        """|χ| ≤ 1, and each derivative by T costs at most 2m|β|² for m photons in a mode."""
        reach = 2 * int(self.transfer.counts.max()) * sum(x[-1] for x, _ in self._rules) + 1
        gain = math.prod(np.abs(weights).sum(axis=1).max() for _, weights in self._rules)
        moved = self.transfer.mesh.error * reach + 8 * recurrence_rounding(self._photons)
        moved += 4 * sum(map(recurrence_rounding, [*self.rings, *(o.size for o in self.operators)]))
        moved += (math.prod(self.rings) + self._angles + 8 * reach) * UNIT_ROUNDOFF
        moved += self._photons * sum(
            o.error / max(o.norm(2), o.error) for o in self.operators if o.error
        )
        return float(abs(self.coefficient) * gain * reach * moved)

    @property
    def _angles(self) -> int:
        return int((self._photons + 1) ** (len(self.modes) - 1))

    @functools.cached_property
    def _rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each mode, |β|² of its rings, and their weights for each of its operators."""
        nodes = map(gauss_laguerre, self.rings)
        return [(x, o.radial(x) * w) for (x, w), o in zip(nodes, self.operators, strict=True)]

    def sums(self, start: int) -> np.ndarray:
        flat = np.arange(start, min(start + self.step, math.prod(self.rings)))
        weights, radii = np.full((1, flat.size), self.coefficient / self._angles), []
        for (x, own), ring in zip(self._rules, np.unravel_index(flat, self.rings), strict=True):
            weights = (weights[:, None] * own[:, ring]).reshape(-1, flat.size)
            radii.append(np.sqrt(x[ring]))
        turns = np.indices([1] + [self._photons + 1] * (len(radii) - 1)).reshape(len(radii), -1)
        beta = np.transpose(radii)[:, None] * np.exp(2j * np.pi * turns.T / (self._photons + 1))
        gamma, counts = beta @ self.transfer.rows(np.array(self.modes)), self.transfer.counts
        x = gamma.real**2 + gamma.imag**2
        if counts.max() == 1:
            factors, by_x = 1 - x, -np.ones_like(x)
        else:
            factors, by_x = eval_laguerre(counts, x), -eval_genlaguerre(counts - 1, 1, x)
        before = np.cumprod(factors, axis=2)
        by_x[..., 1:] *= before[..., :-1]
        by_x[..., :-1] *= np.cumprod(factors[..., :0:-1], axis=2)[..., ::-1]
        weights = weights * np.exp(-np.square(radii).sum(axis=0) / 2)
        by_rows = self.transfer.by_columns(beta.swapaxes(1, 2) @ (by_x * gamma.conj()))
        plain, conjugate = np.zeros((2, len(weights), *self.transfer.columns.shape), complex)
        plain[:, self.modes] = np.tensordot(weights, by_rows, 1)
        conjugate[:, self.modes] = np.tensordot(weights, by_rows.conj(), 1)
        return real_sums(weights @ before[..., -1].sum(axis=1), plain, conjugate)
