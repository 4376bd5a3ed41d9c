"""Carry a coherent state through a list of steps, and have the bra read each branch.

With u the light that the steps so far have added on each site, a site holds
b = rows·z + mean + commutators·u. The bra sees the circuit without the steps, plus responses·u.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from additive_core import costs
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import Sampler, Spread, TableSampler
from sf_additive.methods.kerr import fock_paths
from sf_additive.methods.kerr.sites import Sites
from sf_additive.methods.kerr.steps import Branches, CountReadout, SiteOperator
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, quadrature_rows, real_form
from sf_additive.queries.transition import Transition, fock_log_norm

NAME = "phase sum"
# Up to here, no partial product of a sample leaves the range of a double.
_MOST_PHOTONS = 1000
# Between Fock states, entries of the circuit's matrix below this count as rounding.
_NEGLIGIBLE = 1e-13
# A matrix with a smaller share of entries, as of a circuit that is undone, is held as sparse.
_SPARSE = 0.03


class Paths:
    """Draws the ket, and adds up the branches of the steps.

    Args:
        transition: That of the circuit without its Kerr gates.
        responses: What a unit of light on each site adds to the amplitudes that the bra reads, and
            in a last row to the logarithm of the weight, noise aside.
        only_shifts: Whether all steps are sums of phase shifters.

    Attributes:
        second_moment, bound: Those of a sample, before the factors of the steps.
        modes: About the number that the bra reads.
    """

    def __init__(
        self, sites: Sites, transition: Transition, responses: np.ndarray, only_shifts: bool
    ) -> None:
        self._sites, self._transition, self._responses = sites, transition, responses
        self.modes = len(responses)
        self._source = source = Source(transition.ket, False)
        self._rows = source.real_map(sites.rows[:, transition.ket.order])
        self.second_moment, self.bound = source.second_moment, math.inf
        self._counts, photons = np.empty(0, int), 0
        is_dark = not (sites.means.any() or sites.noise.size or responses[-1].any())
        if is_dark and transition.photons and transition.photons[0].sum() <= _MOST_PHOTONS:
            self.bound, photons = transition.bound, int(transition.photons[0].sum())
            self._counts = transition.photons[1] if only_shifts else self._counts
        self._map = matrix = source.real_map(np.vstack([transition.matrix, transition.slope]))
        self._slip, is_kept = 0.0, np.abs(matrix) > _NEGLIGIBLE * bool(photons)
        self._map_seconds = costs.seconds(blas_flops=1.6 * matrix.size)
        if is_kept.sum() < _SPARSE * matrix.size:
            self._slip = 2 * photons * float(np.linalg.norm(matrix[~is_kept]))
            self._map = sparse.csr_array(matrix * is_kept)
            self._map_seconds = costs.seconds(steps=is_kept.sum())

    @property
    def overhead(self) -> float:
        """The time that a sample takes once, over that of a branch."""
        once, each = self.seconds(len(self._sites.rows))
        return once / each

    def rounding(self, kept: np.ndarray) -> float:
        """A bound on the error of the mean of one branch through these sites."""
        fields = np.column_stack([self._sites.means[kept], self._sites.noise[kept]])
        gain = 1 + kept.size + float(np.vdot(fields, fields).real)
        return (self._transition.rounding * gain + self._slip) * math.sqrt(self.second_moment)

    def seconds(self, sites: int) -> tuple[float, float]:
        """The rough time of a sample through so many sites without its branches, and of each."""
        once = costs.seconds(terms=sites, functions=4 + 1.6 * self._sites.noise.shape[1])
        once += self._source.seconds + self._map_seconds
        if self._counts.size:
            flops = (2.4 + 1.6 * sites) * (self._counts.sum() + sites)
            return once, costs.seconds(steps=4, flops=flops)
        size = 2 * self.modes
        read = sum(group.bargmann_seconds for group, _ in self._transition.bra.groups)
        moves = costs.seconds(elements=8 * sites, blas_flops=4 * sites * (size + 2 * sites))
        return once, read + moves + costs.seconds(steps=40 + size)

    def walk(
        self, rng: np.random.Generator, count: int, kept: np.ndarray, steps: Branches
    ) -> np.ndarray:
        """The samples, whose axis is the last. The steps number their sites as `kept` does."""
        sites, transition = self._sites, self._transition
        spare = -count % fock_paths.TILE if self._counts.size else 0
        variables, product, components = self._source.draw(rng, count + spare)
        points, plain = self._rows[quadrature_rows(kept)] @ variables, self._map @ variables
        commutators, responses = sites.commutators[np.ix_(kept, kept)], self._responses[:, kept]
        log_factor = self._source.log_factor + transition.constant
        if self._counts.size:
            frame = commutators, np.ascontiguousarray(responses), self._counts
            drawn = evaluate(product, log_factor - fock_log_norm(transition.bra))[:count]
            return np.asarray(drawn * fock_paths.summed(count, steps, (points, plain), frame))
        noise = sites.noise[kept] @ rng.standard_normal((sites.noise.shape[1], count))
        light = points[::2] + 1j * points[1::2] + sites.means[kept, None] + noise
        plain[:-2] += transition.shift.view(float)[:, None]
        back = real_form(responses)

        def read(added: np.ndarray) -> np.ndarray:
            y, own = back @ as_points(added), product.copy()
            y += plain
            own[2:] += y[-2:]
            if sites.noise.size:
                own[2:] += as_points(np.sum(noise.conj() * added, axis=0)[None])
            transition.read(y, own, components)
            return evaluate(own, log_factor)

        total: np.ndarray | complex = 0j
        pending = [(0, np.zeros_like(light), np.ones(1, complex))]
        while pending:
            check_stopped()
            depth, added, weight = pending.pop()
            if depth == len(steps):
                total = total + weight * read(added)
                continue
            own, branches = steps[depth]
            here = light[own] + commutators[own] @ added
            for branch in branches:
                after = added.copy() if len(branches) > 1 else added
                after[own] += (branch.phi - 1) * here + branch.kick
                factor = np.asarray(branch.weight * (branch.read(here[0]) if branch.read else 1))
                before = np.expand_dims(weight, tuple(range(-factor.ndim, -1)))
                pending.append((depth + 1, after, before * factor))
        return np.asarray(total)


class PhaseSumSampler(Sampler):
    """The second moment is that of the paths times that of each step.

    Attributes:
        width: The branches that each sample adds up.
    """

    name = NAME
    is_complex = True

    def __init__(self, paths: Paths, steps: Sequence[SiteOperator], gain: float = 1) -> None:
        """`gain` bounds what is unbounded among the steps."""
        self._paths, self._steps = paths, steps
        self.shape = tuple(n for step in steps for n in step.shape)
        self.width = math.prod(step.width for step in steps)
        self.bound = paths.bound * math.prod(step.norm for step in steps)
        moment = paths.second_moment * gain**2 * math.prod(step.second_moment for step in steps)
        self.second_moment = min(moment, self.bound * self.bound) * (1 + 1e-9)
        self._kept = np.unique([site for step in steps for site in step.sites]).astype(int)
        once, each = paths.seconds(self._kept.size)
        self.seconds = once + self.width * (
            each + costs.seconds(elements=4 * costs.size_of(self.shape))
        )
        calls = 40 + 5 * len(steps) + 20 * self.width * math.isinf(self.bound)
        self.setup_seconds = costs.seconds(calls=calls)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.moveaxis(self._draw(rng, count, None), -1, 0)

    def _draw(self, rng: np.random.Generator, count: int, angles: np.ndarray | None) -> np.ndarray:
        parts = []
        for span in batches(count, 4 * (self._paths.modes + self._kept.size)):
            size, drawn = span.stop - span.start, []
            for step in self._steps:
                own = np.searchsorted(self._kept, step.sites)
                if angles is not None and isinstance(step, CountReadout):
                    drawn.append((own, step.at(np.ascontiguousarray(angles[:, span]))))
                else:
                    drawn.append((own, step.branches(rng, size)))
            parts.append(self._paths.walk(rng, size, self._kept, drawn))
        return np.concatenate(parts, axis=-1)


class PhaseSumTableSampler(PhaseSumSampler, TableSampler):
    """A table of counts from one set of samples."""

    def __init__(self, paths: Paths, steps: Sequence[SiteOperator], gain: float = 1) -> None:
        super().__init__(paths, steps, gain)
        (self._angles,) = (step.angles for step in steps if isinstance(step, CountReadout))
        self.shape = self._angles.shape
        self.seconds += self._angles.seconds
        self.setup_seconds += self._angles.setup_seconds

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        angles = self._angles.drawn(rng, count)
        return self._draw(rng, count, angles), self._angles.spread(angles)
