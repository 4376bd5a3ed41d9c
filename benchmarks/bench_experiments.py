"""Reading an experiment's shots, beside NumPy."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import best_time, ratio_row
from sf_additive.experiments.reading import read_samples


def rows():
    yield a_million_shots(12)
    yield a_million_shots(60)


def a_million_shots(modes):
    """Ours also checks the file and merges equal patterns."""
    shots = np.random.default_rng(1).poisson(0.3, (10**6, modes)).clip(max=9).astype(np.uint8)
    text = np.full((len(shots), 2 * modes), ord(","), np.uint8)
    text[:, ::2], text[:, -1] = shots + ord("0"), ord("\n")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shots.csv")
        path.write_bytes(",".join(f"mode{k}" for k in range(modes)).encode() + b"\n" + text.data)
        peer, _ = best_time(lambda: np.loadtxt(path, delimiter=",", skiprows=1), 2, warm=False)
        ours, found = best_time(lambda: read_samples(path, modes), 2, warm=False)
    agrees = np.array_equal(found.repeats @ found.patterns, shots.sum(axis=0))
    workload = f"Read a million shots of {modes} modes from a CSV"
    return ratio_row(workload, ours, "`numpy.loadtxt`", peer, 0.334, agrees)
