"""Clifft on a circuit in Stim's format. It needs Python 3.12, so it runs in a process of its own.

`CLIFFT_PYTHON` names an interpreter that has it. By default that is this one.
"""

import importlib.util
import json
import math
import os
import subprocess
import sys
import time

import numpy as np

# Clifft samples runs with up to this many faults, each count on its own.
MOST_FAULTS = 6
PILOT_SHOTS = 2 * 10**6


def ask_clifft(job, text, threads):
    """The result of one of the two functions below, by name; None where Clifft is missing."""
    python = os.environ.get("CLIFFT_PYTHON")
    if not python and not importlib.util.find_spec("clifft"):
        return None
    command = [python or sys.executable, "-I", __file__, job, str(threads)]
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def compiled(text):
    import clifft

    mask = [1] * clifft.compile(text).num_detectors
    start = time.perf_counter()
    program = clifft.compile(text, postselection_mask=mask, normalize_syndromes=True)
    return clifft, program, time.perf_counter() - start


def shots(text, threads):
    """The time of 3×10⁶ shots with its default settings, and the share that is accepted."""
    clifft, program, _ = compiled(text)
    start = time.perf_counter()
    found = clifft.sample_survivors(program, 3 * 10**6, seed=1, threads=threads)
    return time.perf_counter() - start, found.passed_shots / (3 * 10**6)


def to_a_tenth(text, threads):
    """Its time to a standard error of 10%, its rate, and that rate's standard error.

    A pilot of each fault count gives the time of a shot and the share that fails. The time is that
    of compiling and of the best split of the shots, without the pilot. Plain sampling is taken if
    it is quicker. Runs with more faults are left out.
    """
    clifft, program, compiling = compiled(text)
    weights = np.ones(1)
    for chance in program.noise_site_probabilities:
        weights = np.convolve(weights, [1 - chance, chance])[: MOST_FAULTS + 1]
    columns = []
    for faults in range(MOST_FAULTS + 1):
        times = []
        for settings in {"batch_size": 1024}, {}:
            start = time.perf_counter()
            found = clifft.sample_k_survivors(
                program, PILOT_SHOTS, faults, seed=1, threads=threads, **settings
            )
            times.append(time.perf_counter() - start)
        columns.append((min(times), found.passed_shots, found.logical_errors))
    seconds, passed, failed = np.transpose(columns) / PILOT_SHOTS
    spreads, wrong = weights * np.sqrt(failed * (1 - failed)), weights @ failed
    needed = (spreads @ np.sqrt(seconds) / (0.1 * wrong)) ** 2
    plain = shots(text, threads)[0] / (3 * 10**6) * 100 / wrong
    error = np.linalg.norm(spreads) / math.sqrt(PILOT_SHOTS)
    return compiling + min(needed, plain), wrong / (weights @ passed), error / (weights @ passed)


if __name__ == "__main__":
    job = {"shots": shots, "to_a_tenth": to_a_tenth}[sys.argv[1]]
    print(json.dumps(job(sys.stdin.read(), int(sys.argv[2]))))
