"""Exact values by contraction, search included, beside quimb and Clifft where those are installed.

    python -m benchmarks.bench_contraction [FOLDER]

The folder, or else that in `PUBLISHED_CIRCUITS`, holds the published circuits. For any that is
missing, a smaller one of our own stands in. `CLIFFT_PYTHON` names an interpreter that has Clifft.

- `cultivation_d3.stim` and `cultivation_d5.stim`: `circuit_d3_p0.001.stim` and
  `circuit_d5_p0.005.stim` of github.com/haoliri0/SOFT. Every error rate is set to 0.001.
- `loschmidt_echo_49.qasm`: the 49×648 operator Loschmidt echo of
  github.com/quantum-advantage-tracker.
"""

import math
import os
import sys
from pathlib import Path

import numpy as np
from qiskit.circuit import ParameterVector

from additive_core.running.threads import thread_count
from benchmarks import qubit_workloads as workloads
from benchmarks.clifft_peer import ask_clifft
from benchmarks.harness import Row, best_time, compile_always, duration, limit_row, ratio_row
from benchmarks.noisy_workloads import distillation, with_noise
from benchmarks.quimb_peer import ask_quimb
from qiskit_additive import (
    AdditiveEstimator,
    BudgetExceededError,
    correlator,
    error_budget,
    logical_error_rate,
)
from qiskit_additive.methods.contraction.search import Search

# A peer is stopped after this long, or after so many times our own time if that is longer.
PEER_SECONDS, PEER_FACTOR = 30, 12


def cold(function, repeats=2):
    """With no tree kept from an earlier call."""
    return best_time(lambda: Search.of.cache_clear() or function(), repeats, 4, warm=False)


def published(name):
    path = Path(os.environ.get("PUBLISHED_CIRCUITS", ""), name)
    return path.read_text() if path.is_file() else None


def protocol(distance):
    if text := published(f"cultivation_d{distance}.stim"):
        return f"`cultivation({distance})`", with_noise(text, 0.001)
    return "15-to-1 distillation", distillation(0.001)


def echo():
    """Its name, U and O, for Tr(O U O U†)/2ⁿ."""
    if text := published("loschmidt_echo_49.qasm"):
        return "`loschmidt_echo()`", *workloads.loschmidt_echo(text)
    there, observable = workloads.kicked_ising(0.9, 6)
    circuit = there.copy()
    circuit.rz(0.3, range(0, 127, 2))
    return "An echo of six kicked steps", circuit.compose(there.inverse()), observable


def exact_value(*pub):
    return float(AdditiveEstimator().run([pub], precision=0).result()[0].data.evs)


def quimb_row(name, function, circuit, observable, is_echo=False):
    seconds, value = cold(function)
    name, limit = f"{name}, exact: {value:.12f}", max(PEER_SECONDS, PEER_FACTOR * seconds)
    if (peer := ask_quimb(circuit, observable, limit, is_echo)) is None:
        return Row(name, duration(seconds), "", "", "", True)
    if math.isinf(peer[0]):
        beside, ratio = f"quimb: stopped after {duration(limit)}", f"> {limit / seconds:.3g}×"
        return Row(name, duration(seconds), beside, "10×", ratio, True)
    return ratio_row(name, seconds, "quimb", peer[0], 10, abs(value - peer[1]) < 1e-9)


def own_row(name, seconds, first_name, first, most, agrees):
    """Our time against another of ours, of which it may take `most` times."""
    beside, ratio = f"{first_name}: {duration(first)}", seconds / first
    return Row(
        name, duration(seconds), beside, f"≤ {most}×", f"{ratio:.2g}×", ratio <= most, agrees
    )


def tenth_row(name, text):
    seconds, result = cold(lambda: logical_error_rate(text), 5)
    name = f"{name}: rate {result.rate:.5e} ± {result.rate.error:.0e}"
    if (peer := ask_clifft("to_a_tenth", text, thread_count())) is None:
        return Row(name, duration(seconds), "", "", "", True)
    agrees = abs(result.rate - peer[1]) <= 4 * peer[2] + 0.01 * result.rate
    return ratio_row(name, seconds, f"Clifft to 10%, {peer[1]:.2e}", peer[0], 50, agrees)


def protocol_rows(name, text):
    first, result = cold(lambda: logical_error_rate(text), 1)
    rate = result.rate
    title, is_fine = f"{name}: rate {rate:.6e} ± {rate.error:.0e}", rate.error < 1e-4 * rate
    if (peer := ask_clifft("shots", text, thread_count())) is None:
        yield Row(title, duration(first), "", "four digits", "", is_fine)
    else:
        agrees = is_fine and abs(peer[1] - result.acceptance) < 2e-3
        yield ratio_row(title, first, "3×10⁶ shots of Clifft", peer[0], 1, agrees)
    seconds, ten = cold(lambda: logical_error_rate(text, noise_scale=np.arange(1, 11) / 5), 1)
    agrees = bool(abs(ten.rate[4] - rate) <= ten.rate.error + rate.error)
    yield own_row(f"{name}, ten error rates", seconds, "one", first, 6, agrees)
    seconds, budget = cold(lambda: error_budget(text), 1)
    agrees = bool(abs(sum(budget.values()) / ((ten.rate[5] - ten.rate[3]) / 0.4) - 1) < 0.1)
    yield own_row(f"`error_budget` of {name}", seconds, "the rate", first, 2, agrees)


def gradient_row():
    angles = ParameterVector("θ", 10)
    circuit, observable = workloads.qaoa(5, angles=np.reshape(angles, (5, 2)).tolist())
    point = np.ravel([(0.5 + 0.1 * layer, 1 - 0.1 * layer) for layer in range(5)])
    first, value = cold(lambda: exact_value(circuit, observable, point))
    seconds, gradient = cold(lambda: AdditiveEstimator().gradient((circuit, observable, point), 0))
    slope = (exact_value(circuit, observable, point + 1e-7) - value) / 1e-7
    agrees = bool(abs(slope - gradient.sum()) < 1e-4 and gradient.error < 1e-6)
    return own_row("The gradient of `qaoa(5)`", seconds, "the value", first, 2, agrees)


def refusal_row():
    def refused():
        try:
            exact_value(*workloads.square_ising(7))
        except BudgetExceededError as refusal:
            return "width" in str(refusal)

    seconds, has_width = cold(refused, 1)
    return limit_row("Refusing `square_ising(7)`, with its width", seconds, 10, has_width)


def rows():
    # These compile what the others need.
    exact_value(*workloads.qaoa(4)), error_budget(distillation(0.001))
    yield tenth_row(*protocol(3))
    yield from protocol_rows(*protocol(5))
    for name, pub in {
        "`kicked_ising(0.6, 8)`": workloads.kicked_ising(0.6, 8),
        "`square_ising(5)`": workloads.square_ising(5),
        "`qaoa(5)`": workloads.qaoa(5),
        "`kicked_ising(0.6, 9)`": workloads.kicked_ising(0.6, 9),
    }.items():
        yield quimb_row(name, lambda pub=pub: exact_value(*pub), *pub)
    name, circuit, z = echo()
    yield quimb_row(name, lambda: correlator(circuit, z, z, precision=0), circuit, z, True)
    yield gradient_row()
    yield refusal_row()


if __name__ == "__main__":
    if sys.argv[1:]:
        os.environ["PUBLISHED_CIRCUITS"] = sys.argv[1]
    compile_always()
    for row in rows():
        note = row.measured if row.agrees else "ANSWERS DIFFER"
        print("", row.workload, row.ours, row.peer, row.goal, note, "", sep=" | ", flush=True)
