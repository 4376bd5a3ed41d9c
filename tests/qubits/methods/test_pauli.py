"""The propagation kernels against a dictionary of Pauli strings, and sharded against whole."""

import collections

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Pauli

from benchmarks.qubit_workloads import ising_2d
from qiskit_additive import expectation
from qiskit_additive.methods import statevector
from qiskit_additive.methods.pauli import driver, points, workspace
from qiskit_additive.methods.pauli.workspace import Program, Run
from qiskit_additive.planning import scheduler
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    propagate,
    random_circuit,
    random_observable,
    register_of,
    run,
    z_on,
)


def as_pauli(row, qubits):
    x, z = np.unpackbits(row.view(np.uint8), bitorder="little").reshape(2, -1)[:, :qubits]
    return Pauli((z.astype(bool), x.astype(bool)))


def plain_propagation(register):
    """Every term is kept to the end: no pivots, and no qubit retires."""
    point, qubits, (observable,) = register.at(0), register.qubits, register.factors
    terms = collections.Counter()
    for row, weight in zip(observable.rows, observable.plain_weights, strict=True):
        terms[as_pauli(row, qubits)] += weight
    for row, cos, sin in [*zip(register.operations.rows, point.cosines, point.sines, strict=True)][
        ::-1
    ]:
        generator = as_pauli(row, qubits)
        for pauli, weight in [item for item in terms.items() if item[0].anticommutes(generator)]:
            turned = 1j * generator.dot(pauli)
            sign, turned.phase = 1 - turned.phase, 0
            terms[pauli] += (cos - 1) * weight
            terms[turned] += sign * sin * weight
    return sum(w * point.states[range(qubits), 2 * p.x + p.z].prod() for p, w in terms.items())


@pytest.mark.parametrize("seed", range(4))
def test_both_exact_kernels_match_the_plain_twin(seed):
    circuit = brickwork(4, 4, 0.6, seed)
    observable = random_observable(np.random.default_rng(seed), 4, 3, "IXYZ") + 5 * z_on(1, 4)
    register = register_of(circuit, observable)
    expected = plain_propagation(register)
    assert abs(expected) > 0.1
    outcome = propagate(Run(Program(register), register.at(0)), 10**4)
    assert outcome.value == pytest.approx(expected, abs=1e-13)
    assert statevector.FinalState(register, register.at(0)).expectation()[0] == pytest.approx(
        expected, abs=1e-13
    )


def test_terms_with_equal_hashes_are_told_apart(monkeypatch):
    circuit, keys = brickwork(6, 6, 0.5), workspace._keys
    register = register_of(circuit, z_on(2, 6) + z_on(3, 6))
    apart = propagate(Run(Program(register), register.at(0)), 10**4)
    monkeypatch.setattr(workspace, "_keys", lambda words: keys(words) & 7)
    crowded = propagate(Run(Program(register), register.at(0)), 10**4)
    assert crowded == apart and apart.peak > 200 and abs(apart.value) > 0.1


@pytest.mark.parametrize("max_terms", [None, 3000], ids=["together", "too many terms"])
def test_the_points_of_a_sweep_go_together(monkeypatch, max_terms):
    """The inputs stay stabilizer states, which makes pivots. Some points are Clifford circuits."""
    rng, found = np.random.default_rng(1), []
    circuit = QuantumCircuit(6)
    circuit.h([0, 3])
    circuit.cx(range(5), range(1, 6))
    circuit.compose(efficient_su2(6, reps=2, entanglement="pairwise"), inplace=True)
    observable = random_observable(rng, 6, 4, "IXYZ") + 3 * z_on(2, 6)
    angles = rng.uniform(-1, 1, (20, circuit.num_parameters))
    angles[:4] = np.pi / 2 * rng.integers(-2, 3, angles[:4].shape)
    monkeypatch.setattr(
        scheduler,
        "propagate_points",
        lambda *a: found.append(points.propagate_points(*a)) or found[-1],
    )
    result = run(circuit, observable, angles, precision=0, max_terms=max_terms)
    expected = [exact_value(circuit.assign_parameters(a), observable) for a in angles]
    assert [np.isfinite(values).all() for values, _ in found] == [max_terms is None]
    assert np.abs(expected).mean() > 0.1
    assert_within_bound(result, expected)


def test_the_statevector_kernel_on_shared_amplitudes(monkeypatch):
    monkeypatch.setattr(statevector, "SHARED_AMPLITUDES", 16)
    circuit = brickwork(9, 8, 0.4)
    register = register_of(circuit, z_on(4, 9))
    value, error = statevector.FinalState(register, register.at(0)).expectation()
    assert abs(value - exact_value(circuit, z_on(4, 9))) <= error.total < 1e-10


def test_a_deep_small_circuit_takes_the_statevector_route():
    circuit = brickwork(11, 30, 0.2)
    value = expectation(circuit, {4: np.diag([1, -1])})
    assert value.method == "statevector"
    assert abs(value - exact_value(circuit, z_on(4, 11))) <= value.error < 1e-10


@pytest.fixture
def tiny_shards(monkeypatch):
    """Returns the number of shards of each batch."""
    counts, dealt = [], driver.Stretch.dealt
    monkeypatch.setattr(driver, "SHARD_TERMS", 32)
    monkeypatch.setattr(driver.Stretch, "dealt", lambda *a: counts.append(a[-1]) or dealt(*a))
    return counts


@pytest.mark.parametrize("noise", [0, 6])
def test_shards_match_the_dense_simulators(tiny_shards, noise):
    rng = np.random.default_rng(noise)
    circuit = brickwork(7, 5, 0.4).compose(random_circuit(rng, 7, 0, 6, noise))
    circuit.compose(brickwork(7, 5, 0.3), inplace=True)
    observable = sum((z_on(q, 7) for q in range(1, 7)), z_on(0, 7))
    register = register_of(circuit, observable)
    outcome = propagate(Run(Program(register), register.at(0)), 10**5)
    expected = exact_value(circuit, observable)
    assert max(tiny_shards) > 20 and abs(expected) > 0.1
    assert abs(outcome.value - expected) <= outcome.rounding < 1e-9


def test_terms_that_crowd_into_one_shard_are_dealt_anew(monkeypatch):
    """The last stretches of this circuit span nearly all its strings, so one coset holds them."""
    register, reaches, shares = register_of(*ising_2d()), driver.Shards._reaches, []

    def noted(shards, stop, most):
        sizes = np.diff([bounds for _, bounds in shards.hands]).sum(axis=0)
        shares.append((stop > shards.step, sizes.max() / max(sizes.mean(), driver.SHARD_TERMS)))
        return reaches(shards, stop, most)

    monkeypatch.setattr(driver.Shards, "_reaches", noted)
    outcome = propagate(Run(Program(register), register.at(0), 1e-6), 10**6)
    assert max(skew for runs, skew in shares if runs) <= 4 < max(skew for _, skew in shares)
    assert outcome.value == pytest.approx(0.27273, abs=1e-3)  # By monoprop.


@pytest.mark.parametrize("seed", [0, 7], ids=["truncation", "roulette"])
def test_shards_and_threads_do_not_change_a_run(request, monkeypatch, seed):
    register = register_of(brickwork(70, 9, 0.4), z_on(64, 70) + z_on(3, 70) + z_on(30, 70))
    start = Run(Program(register), register.at(0), 1e-3, seed)
    whole = propagate(start, 10**6)
    counts, outcomes = request.getfixturevalue("tiny_shards"), []
    for threads in ("1", "3"):
        monkeypatch.setattr(
            "additive_core.running.threads.usable_threads", lambda n=threads: int(n)
        )
        outcomes.append(propagate(start, 10**6))
    assert max(counts) > 10
    assert outcomes[0] == outcomes[1]
    assert outcomes[0].value == pytest.approx(whole.value, abs=1e-12)
    assert outcomes[0].dropped == pytest.approx(whole.dropped, rel=1e-9)


def test_registers_wider_than_a_word():
    """Far-apart strings have separate light cones, which fit a statevector one by one."""
    wide, places = brickwork(200, 4, 0.5), range(5, 195, 9)
    register = register_of(wide, sum((z_on(q, 200) for q in places[1:]), z_on(places[0], 200)))
    assert register.qubits > 128
    outcome = propagate(Run(Program(register), register.at(0)), 10**5)
    alone = [register_of(wide, z_on(q, 200)) for q in places]
    expected = sum(statevector.FinalState(part, part.at(0)).expectation()[0] for part in alone)
    assert outcome.value == pytest.approx(expected, abs=1e-10)
