"""A function of photon counts as a weighted mean of ⟨∏ Φⁿ⟩, for light with no largest count."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core.routes import Declined
from sf_additive.model.operators.factors import FockOperator, Ladder
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.program import Mean

# On the grid of an axis, the totals that lie one period higher are damped by this.
ALIAS = 1e-10
_PERIODS = 4


@dataclasses.dataclass(frozen=True)
class Phases:
    """c·⟨∏ Φⁿ · clicks · ⊗ readouts⟩, where each readout holds functions of one total `steps`·n.

    Attributes:
        phi, dark: Φ and the mean dark count of each mode.
        clicks: The modes that click.
        steps: Integers of shape (readouts, modes).
    """

    coefficient: complex
    phi: np.ndarray
    dark: np.ndarray
    clicks: Sequence[int]
    steps: np.ndarray
    readouts: Sequence[FockOperator]

    @property
    def is_fixed(self) -> bool:
        return not (self.clicks or self.readouts)

    @property
    def entries(self) -> int:
        return math.prod(readout.count for readout in self.readouts)

    def norm(self, order: float | str) -> float:
        """Of a drawn weight: its largest modulus for 1, and its root mean square for "fro"."""
        logs = [math.log(max(readout.norm(order), 1e-300)) for readout in self.readouts]
        return abs(self.coefficient) * math.exp(
            min(sum(logs) + len(self.clicks) * math.log(2), 300)
        )

    def drawn(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Φ of shape (points, modes), and weights of shape (entries, points). Nothing aliases."""
        angles = 2j * np.pi * rng.random((len(self.readouts), count))
        return self._at(rng.integers(2, size=(len(self.clicks), count)), angles)

    @property
    def grid(self) -> list[int]:
        """The lengths of the axes of `listed`."""
        return [2] * len(self.clicks) + [_PERIODS * readout.size for readout in self.readouts]

    @property
    def amplification(self) -> float:
        """What the damping of `listed` multiplies the weights by."""
        return float(ALIAS ** (-len(self.readouts) / _PERIODS))

    def listed(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The same on these points of a grid inside the unit circle, for no negative `steps`."""
        lengths, clicks = np.array(self.grid, np.int64)[:, None], len(self.clicks)
        strides = np.cumprod(lengths)[:, None] // lengths
        digits = np.arange(start, min(stop, lengths.prod())) // strides % lengths
        logs = (math.log(ALIAS) + 2j * np.pi * digits[clicks:]) / lengths[clicks:]
        return self._at(digits[:clicks], logs)

    def _at(self, darkened: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phi = np.tile(self.phi, (logs.shape[1], 1))
        phi[:, self.clicks] *= 1 - darkened.T
        weights = self.coefficient * np.prod(2.0 - 4 * darkened, axis=0)[None]
        for steps, readout, log in zip(self.steps, self.readouts, logs, strict=True):
            kinds, kind = np.unique(steps[steps != 0], return_inverse=True)
            phi[:, steps != 0] *= np.exp(np.outer(log, kinds))[:, kind]
            if readout.is_count:
                own = np.exp((1 - readout.size) * log)[None]
            else:
                own = np.exp(-np.outer(np.arange(readout.size), log))
                own = own if readout.matrices is None else readout.matrices @ own
            weights = (weights[:, None] * own).reshape(-1, log.size)
        return phi, weights * np.exp((phi - 1) @ self.dark)


def phases_of(query: Gradient) -> list[Phases]:
    """Each term of a bounded function of counts, on the modes of its reading."""
    mean = query.meaning
    if not isinstance(mean, Mean) or not mean.is_diagonal:
        raise Declined("It needs operators that are diagonal in the photon number.")
    modes, found = query.reading.modes, []
    places, dark = {mode: i for i, mode in enumerate(modes)}, query.dark[modes]
    for c, factors in mean.terms:
        phi, totals, readouts = np.ones(len(modes), complex), [], list[FockOperator]()
        for mode, factor in factors.items():
            if isinstance(factor, Ladder) and not factor.degree:
                phi[places[mode]] = factor.phi
                continue
            if factor.phi if isinstance(factor, Ladder) else factor.error:
                raise Declined("It needs bounded operators that are held exactly.")
            totals.append({mode: 1})
            readouts.append(
                factor.truncated(factor.p + 1) if isinstance(factor, Ladder) else factor
            )
        totals += [dict(total.weights) for total in mean.totals]
        readouts += [FockOperator.counts(total.size) for total in mean.totals]
        steps = np.zeros((len(totals), len(modes)), np.int64)
        for row, weights in zip(steps, totals, strict=True):
            row[[places[mode] for mode in weights]] = list(weights.values())
        found.append(Phases(c + 0j, phi, dark, [places[m] for m in mean.clicks], steps, readouts))
    return found
