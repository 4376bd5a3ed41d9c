"""Exact shots of imperfect photons.

Lone photons land one by one. Common photons are an ideal boson sampler on the pairs of a mode and
an internal mode, whose second half the detectors do not see.
"""

import functools

import numpy as np
from scipy.optimize import brentq

from additive_core.jit import kernel
from additive_core.options import Options, child_seed
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from sf_additive.model.photons import Photons, thinned
from sf_additive.shots.boson_sampling import add_minors, choose

_TASK_SECONDS = 2e-2
_STEP = 2**22
_LARGEST_TILT = 1e12


class ImperfectShots:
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
        self._columns = np.vstack([resolved / np.sqrt(top), unseen]).T.copy()
        self._mode_of = np.minimum(np.arange(self._columns.shape[1]) // len(photons.states), modes)
        self._lone = np.cumsum(np.abs(photons.transfer.T) ** 2 / top, axis=1)
        emission = thinned(photons.emission, min(top, 1.0))
        self._levels = np.add.outer(np.arange(emission.shape[1]), np.arange(3))
        self._tilt = self._tilt_towards(emission)
        tilted = self._tilted(emission, self._tilt)
        self._chances = np.cumsum(tilted.reshape(len(tilted), self._levels.size), axis=1)
        common = functools.reduce(np.convolve, tilted.sum(axis=2), np.ones(1))
        k = np.arange(common.size)
        work = k * (2e-9 * 2.0 ** np.minimum(k, 600) + 1e-9 * (k + 2) * len(self._mode_of) + 3e-7)
        self.seconds = 1e-7 * (4 + photons.sources + modes / 4) + float(common @ work)

    def sample(self, shots: int, options: Options) -> np.ndarray:
        """Counts of shape (shots, modes). With `at_least`, only a share of the shots is left."""
        step = max(1, int(_TASK_SECONDS / self.seconds))
        items = [(i, min(step, shots - start)) for i, start in enumerate(range(0, shots, step))]
        problem, seconds = (self, options.seed_sequence()), step * self.seconds
        parts = run_tasks(_task, problem, items, options, seconds=seconds, label="shots")
        return np.concatenate(list(parts))

    def draw(self, rng: np.random.Generator, shots: int) -> np.ndarray:
        uniform = rng.random((shots, len(self._chances), 1))
        cells = np.asarray(np.sum(uniform * self._chances[:, -1:] >= self._chances, axis=2))
        common, lone = cells // 3, cells % 3
        counts: np.ndarray = rng.poisson(self._dark * self._tilt, (shots, self._dark.size))
        if self._at_least:
            surplus = (common + lone).sum(axis=1) + counts.sum(axis=1) - self._at_least
            kept = np.logical_and(surplus >= 0, rng.random(shots) < self._tilt ** -np.abs(surplus))
            common, lone, counts = common[kept], lone[kept], counts[kept]
        counts = np.pad(counts, ((0, 0), (0, 1)))  # The last column takes the lost photons.
        for column, chances in enumerate(self._lone):
            shot = np.repeat(np.arange(len(counts)), lone[:, column])
            np.add.at(counts, (shot, np.searchsorted(chances, rng.random(shot.size), "right")), 1)
        shot, source = np.divmod(np.repeat(np.arange(common.size), common.ravel()), common.shape[1])
        source = source[np.lexsort((rng.random(shot.size), shot))]
        landed, uniform = np.empty(shot.size, np.intp), rng.random(shot.size)
        starts = np.searchsorted(shot, shot)
        minors, place = np.zeros(common.sum(axis=1).max(initial=0), complex), np.zeros(2, np.int64)
        own = np.empty((minors.size, self._columns.shape[1]), complex)
        while place[0] < shot.size:  # In steps, so that Ctrl-C is heard.
            check_stopped()
            _land(self._columns, source, starts, uniform, landed, own, minors, place)
        np.add.at(counts, (shot, self._mode_of[landed]), 1)
        return counts[:, :-1]

    def _tilted(self, emission: np.ndarray, tilt: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(emission) + self._levels * np.log(tilt)
        weights = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
        return np.asarray(weights / weights.sum(axis=(1, 2), keepdims=True))

    def _tilt_towards(self, emission: np.ndarray) -> float:
        """Arrivals are drawn with the weight tiltⁿ, which a rejection then takes back."""

        def shortfall(log_tilt: float) -> float:
            tilt = np.exp(log_tilt)
            mean = np.sum(self._tilted(emission, tilt) * self._levels) + tilt * self._dark.sum()
            return float(self._at_least - 0.5 - mean)

        if shortfall(0.0) <= 0 or shortfall(np.log(_LARGEST_TILT)) >= 0:
            return 1.0
        return float(np.exp(brentq(shortfall, 0.0, np.log(_LARGEST_TILT))))


def _task(
    problem: tuple[ImperfectShots, np.random.SeedSequence], item: tuple[int, int]
) -> np.ndarray:
    return problem[0].draw(np.random.default_rng(child_seed(problem[1], item[0])), item[1])


@kernel()
def _land(
    columns: np.ndarray,
    source: np.ndarray,
    starts: np.ndarray,
    uniform: np.ndarray,
    landed: np.ndarray,
    own: np.ndarray,
    minors: np.ndarray,
    place: np.ndarray,
) -> None:
    """Clifford and Clifford's algorithm for a list of photons, of which each shot has a run.

    It does a limited amount of work. `place` holds the next photon, and the next term of its sum,
    and `own` the columns of its shot so far.
    """
    work = 0
    while place[0] < source.size and work < _STEP:
        photon, first = place[0], starts[place[0]]
        k = photon - first
        for mode in range(columns.shape[1]):
            own[k, mode] = columns[source[photon], mode]
        terms = 2 ** max(k - 1, 0)
        stop = min(place[1] + _STEP, terms)
        add_minors(own, landed[first:photon], place[1], stop, minors[: k + 1])
        work += stop - place[1]
        place[1] = stop
        if stop == terms:
            landed[photon] = choose(own, minors[: k + 1], uniform[photon])
            for j in range(k + 1):
                minors[j] = 0
            place[0], place[1] = photon + 1, 0
