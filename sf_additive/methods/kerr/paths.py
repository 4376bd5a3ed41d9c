"""Carry a coherent state through a list of steps, and have the bra read each branch.

With u the light that the steps so far have added on each site, a site holds
b = rows·z + mean + commutators·u. The bra sees the circuit without the steps, plus responses·u.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import Sampler, Spread, TableSampler
from sf_additive.methods.kerr.sites import Sites
from sf_additive.methods.kerr.steps import Branches, CountReadout, SiteOperator
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, quadrature_rows, real_form
from sf_additive.queries.amplitudes import Transition

NAME = "phase sum"


class Paths:
    """Draws the ket, and adds up the branches of the steps.

    Args:
        transition: That of the circuit without its Kerr gates.
        responses: What a unit of light on each site adds to the amplitudes that the bra reads, and
            in a last row to the logarithm of the weight, noise aside.

    Attributes:
        second_moment, bound: Those of a sample, before the factors of the steps.
        modes: About the number whose amplitudes a batch of samples holds.
    """

    def __init__(self, sites: Sites, transition: Transition, responses: np.ndarray) -> None:
        self._sites, self._transition, self._responses = sites, transition, responses
        self._source, self._is_trace = (
            Source(transition.ket, False),
            transition.bra is transition.ket,
        )
        self.second_moment, self.bound = self._source.second_moment, math.inf
        self.modes, self._slip = len(responses), 0.0

    @functools.cached_property
    def _maps(self) -> list[np.ndarray]:
        """From the variables to the light on the sites, and to what an amplitude's bra reads."""
        transition = self._transition
        moved = [] if self._is_trace else [np.vstack([transition.matrix, transition.slope])]
        return [*map(self._source.real_map, [self._sites.rows[:, transition.ket.order], *moved])]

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
        size = 2 * self.modes
        moved = (2 * sites + size * (not self._is_trace)) * self._source.variables
        once += self._source.seconds + costs.seconds(steps=size, blas_flops=1.6 * moved)
        read = sum(group.bargmann_seconds for group, _ in self._transition.bra.groups)
        moves = costs.seconds(elements=8 * sites, blas_flops=4 * sites * (size + 2 * sites))
        return once, read + moves + costs.seconds(steps=40 + size)

    def walk(
        self, rng: np.random.Generator, count: int, kept: np.ndarray, steps: Branches
    ) -> np.ndarray:
        """The samples, whose axis is the last. The steps number their sites as `kept` does."""
        sites, transition = self._sites, self._transition
        variables, product, components = self._source.draw(rng, count)
        points = self._maps[0][quadrature_rows(kept)] @ variables
        if self._is_trace:
            self._source.add_to(plain := np.zeros((2 * self.modes, count)), variables)
        else:
            plain = self._maps[1] @ variables
            plain[:-2] += transition.shift.view(float)[:, None]
        noise = sites.noise[kept] @ rng.standard_normal((sites.noise.shape[1], count))
        light = points[::2] + 1j * points[1::2] + sites.means[kept, None] + noise
        commutators = sites.commutators[np.ix_(kept, kept)]
        back = real_form(self._responses[:, kept])

        def read(added: np.ndarray) -> np.ndarray:
            y, own = back @ as_points(added), product.copy()
            y += plain
            own[2:] += y[-2:]
            if sites.noise.size:
                own[2:] += as_points(np.sum(noise.conj() * added, axis=0)[None])
            transition.read(y, own, components)
            return evaluate(own, self._source.log_factor + transition.constant)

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
