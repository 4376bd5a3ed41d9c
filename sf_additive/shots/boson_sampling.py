"""Exact shots of Fock states, ideal or not, by the algorithm of Clifford and Clifford.

Lone photons land one by one. Common photons are an ideal boson sampler on the pairs of a mode and
an internal mode, whose second half the detectors do not see. Loss common to all paths removes
photons at the start, and the rest of it goes to unseen modes.
"""

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options, child_seed
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from sf_additive.model.noise import thinned
from sf_additive.model.photons import Photons

_STEP = 2**22
_LARGEST_TILT = 1e12
# The number of photons in each cell of P(c, d).
_LEVELS = np.add.outer(np.arange(3), np.arange(3))


class BosonSampler:
    """The counts of detectors with the mean dark counts `dark`.

    With `at_least`, shots are conditioned on that many arrivals: dark counts, and photons that
    survive the loss common to all paths. No shot with fewer could hold that many counts.
    """

    def __init__(self, photons: Photons, dark: np.ndarray, at_least: int = 0) -> None:
        modes, self._dark, self._at_least = len(photons.transfer), dark, at_least
        resolved = photons.resolved(np.arange(modes))
        values, axes = np.linalg.eigh(resolved.conj().T @ resolved)
        top = max(values.max(initial=0.0), 1e-300)
        losses = 1 - values / top
        unseen = np.sqrt(losses[losses > 1e-14])[:, None] * axes[:, losses > 1e-14].conj().T
        # A Fock state of many photons is as many sources of one, with the same column.
        copies, emission = np.ones(photons.sources, int), photons.emission[:, :3].copy()
        is_many = photons.most_common > 2
        copies[is_many], emission[is_many, 1, 0] = photons.most_common[is_many], 1.0
        self._columns = np.vstack([resolved / np.sqrt(top), unseen]).T.repeat(copies, axis=0)
        self._mode_of = np.minimum(np.arange(self._columns.shape[1]) // len(photons.states), modes)
        self._lone = np.cumsum(np.abs(photons.transfer.T) ** 2 / top, axis=1).repeat(copies, axis=0)
        emission = thinned(emission, min(top, 1.0)).repeat(copies, axis=0)
        self._tilt = self._tilt_towards(emission)
        tilted = self._tilted(emission, self._tilt)
        self._chances = np.cumsum(tilted.reshape(len(tilted), _LEVELS.size), axis=1)
        common = functools.reduce(np.convolve, tilted.sum(axis=2), np.ones(1))
        k = np.arange(common.size)
        flops = k * (16 * 2.0 ** np.minimum(k, 600) + 8 * (k + 2) * len(self._mode_of))
        self.seconds = costs.seconds(
            flops=float(common @ flops),
            terms=20 + 5 * len(emission) + modes + 15 * float(common @ k),
        )

    def sample(self, shots: int, options: Options) -> np.ndarray:
        """Counts of shape (shots, modes). With `at_least`, only a share of the shots is left."""
        step = max(1, int(costs.TASK_SECONDS / self.seconds))
        root, seconds = options.seed_sequence(), step * self.seconds
        sizes = (min(step, shots - start) for start in range(0, shots, step))
        tasks = [(child_seed(root, index), size) for index, size in enumerate(sizes)]
        parts = run_tasks(BosonSampler._draw, self, tasks, options, seconds=seconds, label="shots")
        return np.concatenate(list(parts))

    def _draw(self, task: tuple[np.random.SeedSequence, int]) -> np.ndarray:
        rng, shots = np.random.default_rng(task[0]), task[1]
        uniform = rng.random((shots, len(self._chances), 1))
        cells = np.asarray(np.sum(uniform * self._chances[:, -1:] >= self._chances, axis=2))
        common, lone = cells // 3, cells % 3
        counts: np.ndarray = rng.poisson(self._dark * self._tilt, (shots, self._dark.size))
        if self._at_least:
            surplus = (common + lone).sum(axis=1) + counts.sum(axis=1) - self._at_least
            kept = np.logical_and(surplus >= 0, rng.random(shots) < self._tilt ** -np.abs(surplus))
            common, lone, counts = common[kept], lone[kept], counts[kept]
        counts = np.pad(counts, ((0, 0), (0, 1)))  # The last column takes the lost photons.
        for column in np.flatnonzero(lone.any(axis=0)):
            chances = self._lone[column]
            shot = np.repeat(np.arange(len(counts)), lone[:, column])
            np.add.at(counts, (shot, np.searchsorted(chances, rng.random(shot.size), "right")), 1)
        shot, source = np.divmod(np.repeat(np.arange(common.size), common.ravel()), common.shape[1])
        source = source[np.lexsort((rng.random(shot.size), shot))]
        np.add.at(counts, (shot, self._mode_of[self._landed(rng, source, common.sum(axis=1))]), 1)
        return counts[:, :-1]

    def _landed(
        self, rng: np.random.Generator, source: np.ndarray, photons: np.ndarray
    ) -> np.ndarray:
        """The mode of each photon from `source`, of which each shot has a run of `photons`.

        The next photon lands by the expansion of a permanent along its row.
        """
        landed, starts = np.empty(source.size, np.intp), np.cumsum(photons) - photons
        for k in range(photons.max(initial=0)):
            places = starts[photons > k, None] + np.arange(k + 1)
            columns, terms = source[places], 2 ** max(k - 1, 0)
            entries = self._columns[columns[:, None], landed[places[:, :-1, None]]]
            minors = np.zeros(places.shape, complex)
            for start in range(0, terms, _STEP):  # In steps, so that Ctrl-C is heard.
                check_stopped()
                _add_minors(entries, start, min(start + _STEP, terms), minors)
            weights = np.cumsum(np.abs(minors[:, None] @ self._columns[columns])[:, 0] ** 2, axis=1)
            drawn = rng.random((len(places), 1)) * weights[:, -1:]
            landed[places[:, -1]] = np.sum(weights[:, :-1] <= drawn, axis=1)
        return landed

    def _tilted(self, emission: np.ndarray, tilt: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(softmax(np.log(emission) + _LEVELS * np.log(tilt), axis=(1, 2)))

    def _tilt_towards(self, emission: np.ndarray) -> float:
        """Arrivals are drawn with the weight tiltⁿ, which a rejection then takes back."""

        def shortfall(log_tilt: float) -> float:
            tilt = np.exp(log_tilt)
            mean = np.sum(self._tilted(emission, tilt) * _LEVELS) + tilt * self._dark.sum()
            return float(self._at_least - 0.5 - mean)

        if shortfall(0.0) <= 0 or shortfall(np.log(_LARGEST_TILT)) >= 0:
            return 1.0
        return float(np.exp(brentq(shortfall, 0.0, np.log(_LARGEST_TILT))))


@kernel()
def _add_minors(matrices: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """Terms of Glynn's sum, in Gray order, for the permanents that each leave out one column."""
    _, rows, photons = matrices.shape
    sums, before = np.empty(photons, np.complex128), np.empty(photons, np.complex128)
    for shot in range(len(matrices)):
        entries, minors, code = matrices[shot], out[shot], start ^ (start >> 1)
        sums[:] = 0
        for r in range(rows):
            for j in range(photons):
                sums[j] += entries[r, j] * (1 - 2 * (code >> r & 1))
        for step in range(start, stop):
            running = complex(1 - 2 * (step & 1))
            for j in range(photons):
                before[j] = running
                running *= sums[j]
            running = 1 + 0j
            for j in range(photons - 1, -1, -1):
                minors[j] += before[j] * running
                running *= sums[j]
            if step + 1 < stop:
                r = 0
                while not (step + 1) >> r & 1:
                    r += 1
                sign = 2.0 if (step + 1) >> r & 2 else -2.0
                for j in range(photons):
                    sums[j] += complex(sign * entries[r, j].real, sign * entries[r, j].imag)
