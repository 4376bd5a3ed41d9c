"""Device noise beside Aer, and logical error rates beside Clifft, where that imports.

The protocol is 15-to-1 distillation. For others, give files in Stim's format:

    python -m benchmarks.bench_noise [--noise 0.001] FILE...
"""

import argparse
import importlib.util
import math
import time
from pathlib import Path

import numpy as np

from additive_core.running.threads import thread_count
from benchmarks.harness import Row, best_time, compile_always, duration, ratio_row
from benchmarks.noisy_workloads import device_ising, distillation, with_noise
from qiskit_additive import AdditiveEstimator, BudgetExceededError, logical_error_rate

# Clifft samples runs with up to this many faults, each count on its own.
MOST_FAULTS = 6
PILOT_SHOTS = 2 * 10**6


def timed(estimator, pub):
    seconds, result = best_time(lambda: estimator.run([pub], precision=1e-3).result()[0])
    return seconds, result.data.evs, result.metadata["error_bound"]


def ring_row():
    from qiskit_aer.noise import NoiseModel
    from qiskit_aer.primitives import EstimatorV2

    circuit, observable, backend = device_ising(12)
    model, pub = NoiseModel.from_backend(backend), (circuit, observable)
    seconds, value, error = timed(AdditiveEstimator(noise_model=model), pub)
    aer = EstimatorV2(
        options={"backend_options": {"method": "density_matrix", "noise_model": model}}
    )
    peer, wanted = best_time(lambda: aer.run([pub]).result()[0].data.evs, 1, warm=False)
    name, agrees = "`device_ising(12)`, to 1e-3", abs(value - wanted) <= error + 1e-8
    return ratio_row(name, seconds, "Aer, density matrix", peer, 30, agrees)


def eagle_row():
    circuit, observable, backend = device_ising(127)
    seconds, value, error = timed(AdditiveEstimator.from_backend(backend), (circuit, observable))
    clean = timed(AdditiveEstimator(), (circuit, observable))[0]
    ratio = seconds / clean
    name, beside = f"`device_ising(127)`: {value:.4f} ± {error:.0e}", f"no noise: {duration(clean)}"
    return Row(name, duration(seconds), beside, "< 30×", f"{ratio:.3g}×", ratio < 30, error <= 1e-3)


def clifft_to_a_tenth(text):
    """Its time to a standard error of 10%, its rate, and that rate's standard error.

    A pilot of each fault count gives the time of a shot and the share that fails. The time is that
    of compiling and of the best split of the shots, without the pilot.
    Runs with more faults are left out.
    """
    import clifft

    mask = [1] * clifft.compile(text).num_detectors
    compiling, program = best_time(
        lambda: clifft.compile(text, postselection_mask=mask, normalize_syndromes=True)
    )
    weights = np.ones(1)
    for chance in program.noise_site_probabilities:
        weights = np.convolve(weights, [1 - chance, chance])[: MOST_FAULTS + 1]
    settings, columns = {"seed": 1, "threads": thread_count(), "batch_size": 1024}, []
    for faults in range(MOST_FAULTS + 1):
        start = time.perf_counter()
        shots = clifft.sample_k_survivors(program, PILOT_SHOTS, faults, **settings)
        columns.append((time.perf_counter() - start, shots.passed_shots, shots.logical_errors))
    seconds, passed, failed = np.transpose(columns) / PILOT_SHOTS
    spreads, wrong = weights * np.sqrt(failed * (1 - failed)), weights @ failed
    needed = (spreads @ np.sqrt(seconds) / (0.1 * wrong)) ** 2
    error = np.linalg.norm(spreads) / math.sqrt(PILOT_SHOTS)
    return compiling + needed, wrong / (weights @ passed), error / (weights @ passed)


def protocol_row(name, text):
    seconds, result = best_time(lambda: logical_error_rate(text, seed=1), warm=False)
    name = f"{name}: acceptance {result.acceptance:.4f} ± {result.acceptance.error:.0e}"
    try:
        rate = result.rate
    except BudgetExceededError:
        return Row(f"{name}, rate refused", duration(seconds), "", "", "", True)
    name += f", rate {rate:.5e} ± {rate.error:.0e}"
    if rate.samples or not importlib.util.find_spec("clifft"):
        return Row(name, duration(seconds), "", "", "", True)
    peer_seconds, peer_rate, spread = clifft_to_a_tenth(text)
    peer, agrees = (
        f"Clifft to 10%, {peer_rate:.2e}",
        abs(rate - peer_rate) <= 4 * spread + 0.01 * rate,
    )
    return ratio_row(name, seconds, peer, peer_seconds, 50, agrees)


def rows():
    yield ring_row()
    yield eagle_row()
    yield protocol_row("15-to-1 distillation", distillation(1e-3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time the logical error rate of each file.")
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--noise", type=float, help="replaces every error probability")
    arguments = parser.parse_args()
    compile_always()
    for path in arguments.files:
        text = path.read_text()
        row = protocol_row(
            path.name, with_noise(text, arguments.noise) if arguments.noise else text
        )
        note = "" if row.agrees else "ANSWERS DIFFER"
        print("", row.workload, row.ours, row.peer, note or row.measured, "", sep=" | ", flush=True)
