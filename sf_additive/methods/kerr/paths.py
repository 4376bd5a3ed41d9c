"""Carry a coherent state through a list of steps, and have the bra read each branch.

With u the light that the steps so far have added on each site, a site holds
b = rows·z + mean + commutators·u. The bra sees the circuit without the steps, plus responses·u.
"""

import abc
import dataclasses
import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import Sampler, Spread, TableSampler
from sf_additive.methods.kerr.readouts import CountReadout
from sf_additive.methods.kerr.steps import CoherentTerm, SiteOperator
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, real_form
from sf_additive.queries.limits import size_of
from sf_additive.queries.transition import Transition

NAME = "phase sum"
# For each step of a batch of samples, its sites and its branches.
Branches = Sequence[tuple[np.ndarray, list[CoherentTerm]]]


@dataclasses.dataclass(frozen=True)
class SitedTransition:
    """A transition with sites in it, as `Sites` describes them.

    Attributes:
        rows: Its columns follow `transition.ket.order`.
        responses: Its rows follow `transition.bra.order`.
        slopes: What a unit of light on each site adds to the logarithm of the weight, noise aside.
    """

    transition: Transition
    rows: np.ndarray
    commutators: np.ndarray
    means: np.ndarray
    noise: np.ndarray
    responses: np.ndarray
    slopes: np.ndarray

    def of_sites(self, sites: np.ndarray) -> "SitedTransition":
        """The frame of only these."""
        rows, inner = self.rows[sites], self.commutators[np.ix_(sites, sites)]
        fields = self.means[sites], self.noise[sites], self.responses[:, sites], self.slopes[sites]
        return SitedTransition(self.transition, rows, inner, *fields)


class PathKernel(abc.ABC):
    """Draws the ket, and adds up the branches of the steps.

    Attributes:
        second_moment, bound: Those of a sample, before the factors of the steps.
        rounding: A bound on the error of one branch, relative to the root of that moment.
        seconds, branch_seconds: The rough time of a sample without its branches, and of each.
        site_seconds: What each site of a step adds to each branch that passes it.
        rows: Those of the arrays that a batch of samples fills.
    """

    second_moment: float
    bound = math.inf
    rounding: float
    seconds: float
    branch_seconds: float
    site_seconds: float
    rows: int

    def overhead(self, sites: int) -> float:
        """The time that a sample takes once, over that of a branch through this many sites."""
        return self.seconds / (self.branch_seconds + sites * self.site_seconds)

    @abc.abstractmethod
    def walk(self, rng: np.random.Generator, count: int, steps: Branches) -> np.ndarray:
        """The samples, whose axis is the last."""


class AnyStates(PathKernel):
    """Any product states, displacements, noise and steps, by matrix products."""

    def __init__(self, frame: SitedTransition) -> None:
        self._frame, transition = frame, frame.transition
        self._source = source = Source(transition.ket, False)
        self._is_trace = transition.bra is transition.ket
        moved = [] if self._is_trace else [transition.matrix, transition.slope]
        self._map = source.real_map(np.vstack([frame.rows, *moved]))
        self._back = real_form(np.vstack([frame.responses, frame.slopes]))
        self.second_moment = source.second_moment
        self.rows = 4 * (len(frame.responses) + len(frame.rows))
        fields = np.vdot(frame.means, frame.means).real + np.vdot(frame.noise, frame.noise).real
        self.rounding = transition.rounding * (1 + len(frame.rows) + float(fields))
        self.seconds = source.seconds + costs.seconds(
            functions=4 + 1.6 * frame.noise.shape[1], blas_flops=1.2 * self._map.size
        )
        self.branch_seconds = costs.seconds(
            steps=40 + len(self._back), blas_flops=1.2 * self._back.size
        )
        self.site_seconds = costs.seconds(elements=4, blas_flops=8 * len(frame.rows))
        self.branch_seconds += sum(group.bargmann_seconds for group, _ in transition.bra.groups)

    def walk(self, rng: np.random.Generator, count: int, steps: Branches) -> np.ndarray:
        frame, transition, source = self._frame, self._frame.transition, self._source
        variables, product, components = source.draw(rng, count)
        moved, split = self._map @ variables, 2 * len(frame.rows)
        light = moved[:split:2] + 1j * moved[1:split:2] + frame.means[:, None]
        noise = None
        if frame.noise.size:
            light += (noise := frame.noise @ rng.standard_normal((frame.noise.shape[1], count)))
        if self._is_trace:
            source.add_to(plain := np.zeros((len(self._back), count)), variables)
        else:
            plain = moved[split:]
            plain[:-2] += transition.shift.view(float)[:, None]

        def read(added: np.ndarray) -> np.ndarray:
            y, own = self._back @ as_points(added), product.copy()
            y += plain
            own[2:] += y[-2:]
            if noise is not None:
                own[2:] += as_points(np.sum(noise.conj() * added, axis=0)[None])
            transition.read(y, own, components)
            return evaluate(own, source.log_factor + transition.constant)

        total: np.ndarray | complex = 0j
        pending = [(0, np.zeros_like(light), np.ones(1, complex))]
        while pending:
            check_stopped()
            depth, added, weight = pending.pop()
            if depth == len(steps):
                total = total + weight * read(added)
                continue
            sites, branches = steps[depth]
            here = light[sites] + frame.commutators[sites] @ added
            for branch in branches:
                after = added.copy() if len(branches) > 1 else added
                after[sites] += (branch.phi - 1) * here + branch.kick
                factor = np.asarray(branch.weight * (branch.read(here[0]) if branch.read else 1))
                before = np.expand_dims(weight, tuple(range(-factor.ndim, -1)))
                pending.append((depth + 1, after, before * factor))
        return np.asarray(total)


class PhaseSumSampler(Sampler):
    """The second moment is the walker's times that of each step."""

    name = NAME
    is_complex = True

    def __init__(self, walker: PathKernel, steps: Sequence[SiteOperator], gain: float = 1) -> None:
        """`gain` bounds what is unbounded among the steps."""
        self._walker, self._steps = walker, steps
        self.shape = tuple(n for step in steps for n in step.shape)
        self.width = math.prod(step.width for step in steps)
        self.bound = walker.bound * math.prod(step.norm for step in steps)
        moment = walker.second_moment * gain**2 * math.prod(step.second_moment for step in steps)
        self.second_moment = min(moment, self.bound * self.bound) * (1 + 1e-9)
        each = walker.branch_seconds + costs.seconds(
            elements=4 * size_of(self.shape) * bool(self.shape)
        )
        drawn = costs.seconds(terms=sum(step.sites.size for step in steps if step.width == 1))
        widths = itertools.accumulate((step.width for step in steps), operator.mul)
        passed = sum(width * step.sites.size for width, step in zip(widths, steps, strict=True))
        self.seconds = walker.seconds + self.width * each + passed * walker.site_seconds + drawn
        calls = 25 + 5 * len(steps) + 20 * self.width * math.isinf(walker.bound)
        self.setup_seconds = costs.seconds(calls=calls)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.moveaxis(self._draw(rng, count, None), -1, 0)

    def _draw(self, rng: np.random.Generator, count: int, angles: np.ndarray | None) -> np.ndarray:
        parts = []
        for span in batches(count, self._walker.rows):
            size, drawn = span.stop - span.start, []
            for step in self._steps:
                if angles is not None and isinstance(step, CountReadout):
                    drawn.append((step.sites, step.at(np.ascontiguousarray(angles[:, span]))))
                else:
                    drawn.append((step.sites, step.branches(rng, size)))
            parts.append(self._walker.walk(rng, size, drawn))
        return np.concatenate(parts, axis=-1)


class PhaseSumTableSampler(PhaseSumSampler, TableSampler):
    """A table of counts from one set of samples."""

    def __init__(self, walker: PathKernel, steps: Sequence[SiteOperator], gain: float = 1) -> None:
        super().__init__(walker, steps, gain)
        (self._angles,) = (step.angles for step in steps if isinstance(step, CountReadout))
        self.shape = self._angles.shape
        self.seconds += self._angles.seconds
        self.setup_seconds += self._angles.setup_seconds

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        angles = self._angles.drawn(rng, count)
        return self._draw(rng, count, angles), self._angles.spread(angles)
