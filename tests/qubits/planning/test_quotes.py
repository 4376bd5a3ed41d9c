"""Each route's quote, against the work that its run counts."""

import dataclasses

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from additive_core.options import Options
from benchmarks import library_circuits
from qiskit_additive import AdditiveEstimator, BudgetExceededError
from qiskit_additive.methods import statevector
from qiskit_additive.methods.pauli import driver, paths, roulette
from qiskit_additive.methods.pauli.workspace import Program, Run, Workspace
from qiskit_additive.planning.turns import Schedule
from tests.qubits.oracles import brickwork, propagate, register_of, run, z_on


@pytest.fixture
def counted(monkeypatch):
    """The work of each call of the kernels, in the seconds that quotes take it for."""
    seconds = []
    share, advance = statevector._share, Workspace.advance

    def counting_share(function, arguments, size):
        seconds.append(len(arguments[-1][0]) * size * statevector.SECONDS_PER_WORK)
        share(function, arguments, size)

    def counting_advance(space, *arguments, **keywords):
        before = space.work
        advance(space, *arguments, **keywords)
        seconds.append((space.work - before) * driver.SECONDS_PER_WORK)

    monkeypatch.setattr(statevector, "_share", counting_share)
    monkeypatch.setattr(Workspace, "advance", counting_advance)
    return seconds


@pytest.mark.usefixtures("only_reduced_routes")
@pytest.mark.parametrize("is_local", [False, True])
def test_statevector(counted, monkeypatch, is_local):
    """Strings with narrow light cones must not each take as long as the whole was quoted."""
    monkeypatch.setattr(Schedule, "adapted", lambda *_: [])
    terms = [(p, [q], 1) for q in range(12) for p in "XYZ"] if is_local else [("Z", [6], 1)]
    pub = brickwork(12, 5 if is_local else 12, 0.8), SparsePauliOp.from_sparse_list(terms, 12)
    (plan,) = AdditiveEstimator().inspect([pub], precision=0)
    planning = sum(counted)
    counted.clear()
    run(*pub, precision=0)
    assert plan.method == "statevector"
    assert 0 < sum(counted) <= 2 * planning + 3 * plan.seconds


def test_propagation_stops_at_its_limit_of_work():
    register = register_of(brickwork(30, 14, 0.8), z_on(15, 30))
    for limit in (1e4, 1e6):
        outcome = propagate(Run(Program(register), register.at(0)), 10**7, most_work=limit)
        assert outcome.value is None
        assert outcome.work <= 4 * limit


def star(leaves):
    """Z on the centre branches at every rotation, on every branch."""
    circuit = QuantumCircuit(leaves + 1)
    circuit.ry(0.4, circuit.qubits)
    for leaf in range(1, leaves + 1):
        circuit.rxx(0.7, 0, leaf)
    return circuit, z_on(0, leaves + 1)


@pytest.mark.parametrize("follows_both", [False, True])
@pytest.mark.parametrize("pub", [star(16), (brickwork(6, 3, 0.7), z_on(3, 6))])
def test_sampled_strings_and_paths(pub, follows_both):
    sampler = paths.PathSampler(register_of(*pub), follows_both, False)
    assert 0 < sampler.walk(12345, 50)[1] <= 3 * 50 * sampler.steps


@pytest.mark.parametrize(("layers", "route"), [(2, "sampled"), (12, "roulette")])
def test_samples(layers, route):
    pub = brickwork(12, layers, 0.3), z_on(6, 12)
    estimator = AdditiveEstimator(method="sample", seed=1, default_precision=0.05)
    (plan,) = estimator.inspect([pub])
    assert plan.method.startswith(route)
    assert 0 < estimator.run([pub]).result()[0].metadata["samples"] <= 2 * plan.samples


def test_roulette(counted):
    register, options = register_of(brickwork(12, 12, 0.3), z_on(6, 12)), Options(0.05, seed=1)
    start = Run(Program(register), register.at(0), 2e-3)
    pilot = roulette.run_pilot(start, 10**6)
    counted.clear()
    roulette.average(pilot, 10**6, None, options)
    assert 0 < sum(counted) <= 3 * pilot.runs(options) * pilot.seconds

    misled, options = dataclasses.replace(pilot, variance=0.0), Options(2e-3, seed=1)
    with pytest.raises(BudgetExceededError, match="predicted") as refusal:
        roulette.average(misled, 10**6, None, options)
    assert np.isfinite(refusal.value.affordable_epsilon)


def test_an_inspection_names_the_matrix_product_that_it_has_cut_short():
    pub = library_circuits.pub("Heisenberg chain, 8 steps")
    (plan,) = AdditiveEstimator().inspect([pub])
    assert not plan.is_final and plan.explanation.chosen == plan.method
    assert plan.method == AdditiveEstimator().run([pub]).result()[0].metadata["method"]
