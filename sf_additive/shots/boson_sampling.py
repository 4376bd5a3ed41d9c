"""Exact samples from Fock states with loss, by the algorithm of Clifford and Clifford."""

import numpy as np
from scipy.stats import binom

from additive_core.jit import kernel
from additive_core.options import Options, child_seed
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from sf_additive.model.passive import PassiveView
from sf_additive.queries.transition import fock_counts

_TASK_SECONDS = 5e-3
_STEP = 2**22


class BosonSampler:
    """Loss common to all paths removes photons at the start. The rest goes to unseen modes."""

    def __init__(self, view: PassiveView) -> None:
        self._seen = len(view.transfer)
        _, values, axes = np.linalg.svd(view.transfer)
        self._survival = min(values[0] ** 2, 1.0)
        losses = 1 - np.pad(values / values[0], (0, len(axes) - values.size)) ** 2
        unseen = np.sqrt(losses[losses > 1e-14])[:, None] * axes[losses > 1e-14]
        isometry = np.vstack([view.transfer / values[0], unseen])
        self._columns = np.repeat(isometry.T, fock_counts(view.inputs), axis=0)  # type: ignore[arg-type]
        k = np.arange(len(self._columns) + 1)
        work = k * (2e-9 * 2.0 ** np.minimum(k, 600) + 2e-9 * k * len(isometry) + 1e-5)
        self.seconds = 1e-5 + float(binom.pmf(k, k[-1], self._survival) @ work)

    def sample(self, shots: int, options: Options) -> np.ndarray:
        """Counts of shape (shots, modes)."""
        step = max(1, int(_TASK_SECONDS / self.seconds))
        items = [
            (index, min(step, shots - start)) for index, start in enumerate(range(0, shots, step))
        ]
        problem = (self, options.seed_sequence())
        parts = run_tasks(_run, problem, items, options, seconds=step * self.seconds, label="shots")
        return np.concatenate(list(parts))

    def one(self, rng: np.random.Generator) -> np.ndarray:
        """Photons in random order; each lands by the permanent of those so far, along its row."""
        order = rng.permutation(len(self._columns))[
            : rng.binomial(len(self._columns), self._survival)
        ]
        columns = self._columns[order]
        landed = np.empty(len(order), np.intp)
        for k, u in enumerate(rng.random(len(order))):
            minors = np.zeros(k + 1, complex)
            count = 2 ** max(k - 1, 0)
            for start in range(0, count, _STEP):  # In steps, so that Ctrl-C is heard.
                check_stopped()
                add_minors(columns, landed[:k], start, min(start + _STEP, count), minors)
            landed[k] = choose(columns, minors, u)
        return np.bincount(landed, minlength=self._seen)[: self._seen]


def _run(problem: tuple[BosonSampler, np.random.SeedSequence], item: tuple[int, int]) -> np.ndarray:
    rng = np.random.default_rng(child_seed(problem[1], item[0]))
    return np.array([problem[0].one(rng) for _ in range(item[1])])


@kernel()
def add_minors(
    columns: np.ndarray, rows: np.ndarray, start: int, stop: int, minors: np.ndarray
) -> None:
    """Terms of Glynn's sum, in Gray order, for the permanents that each leave out one photon."""
    photons = minors.size
    entries = np.empty((rows.size, photons), np.complex128)
    sums, before = np.zeros(photons, np.complex128), np.empty(photons, np.complex128)
    code = start ^ (start >> 1)
    for r in range(rows.size):
        for j in range(photons):
            entries[r, j] = 2 * columns[j, rows[r]]
            sums[j] += columns[j, rows[r]] * (1 - 2 * (code >> r & 1))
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
            code ^= 1 << r
            sign = -1.0 if code >> r & 1 else 1.0
            for j in range(photons):
                sums[j] += complex(sign * entries[r, j].real, sign * entries[r, j].imag)


@kernel()
def choose(columns: np.ndarray, minors: np.ndarray, u: float) -> int:
    amplitudes = np.zeros(columns.shape[1], np.complex128)
    for j in range(minors.size):
        for mode in range(amplitudes.size):
            amplitudes[mode] += minors[j] * columns[j, mode]
    cumulative = np.empty(amplitudes.size)
    total = 0.0
    for mode in range(amplitudes.size):
        total += amplitudes[mode].real ** 2 + amplitudes[mode].imag ** 2
        cumulative[mode] = total
    mode = 0
    while mode + 1 < amplitudes.size and cumulative[mode] <= u * total:
        mode += 1
    return mode
