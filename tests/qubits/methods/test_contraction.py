"""The contraction of a parity network, against dense simulators and exact arithmetic."""

import dataclasses
import functools
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import mpmath
import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from additive_core.options import Options
from additive_core.routes import Declined
from benchmarks.qubit_workloads import kicked_ising, qaoa, square_ising
from qiskit_additive import AdditiveEstimator, BudgetExceededError, expectation
from qiskit_additive.methods.contraction import joins, passes, route, search
from qiskit_additive.methods.contraction.network import CircuitSteps, ParityNetwork, Walk
from qiskit_additive.methods.contraction.route import Contraction, NetworkSum, groups_of
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.observables import from_sparse
from qiskit_additive.queries import CircuitExpectation, Pub
from tests.qubits.dynamic_circuits import CHANNELS, branches, random_dynamic_circuit
from tests.qubits.gradient_oracles import assert_close, differences, layers
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    product_value,
    random_circuit,
    random_observable,
    run,
    z_on,
)


@pytest.fixture(params=["whole", "sliced", "in pieces"])
def layout(request, monkeypatch):
    """Small circuits get the slices and the long sums of large ones. Checks that they were used."""
    plans = []

    def recorded(self, *arguments, run=passes.Slices.run):
        plans.append(self.order)
        return run(self, *arguments)

    def slicings(self, number, entries):
        return next(n for n in range(4) if n == 3 or not self.layout(number, n).width)

    monkeypatch.setattr(passes.Slices, "run", recorded)
    monkeypatch.setattr(route, "_order", route._order.__wrapped__)
    if request.param == "sliced":
        monkeypatch.setattr(search.Search, "slicings", slicings)
    if request.param == "in pieces":
        monkeypatch.setattr(passes, "LONGEST_SUM", 2)
    yield plans
    assert request.param != "sliced" or any(plan.slices == 8 for plan in plans)
    sums = [size for plan in plans for size in plan.joins.shapes[:, joins.WIDE, 0]]
    assert request.param != "in pieces" or max(sums) > 2


def alone():
    return mock.patch.dict(vars(CHOOSER), routes=[Contraction()])


def contracted(*pub, **options):
    with alone():
        result = run(*pub, precision=0, **options)
    assert set(np.ravel(result.metadata["method"])) == {"contraction"}
    return result


def networks_of(circuit, observable):
    return NetworkSum(CircuitSteps(lower(circuit)), groups_of(from_sparse(observable)))


def test_every_gate_and_channel_against_a_density_matrix(layout):
    rng, largest = np.random.default_rng(1), []
    for _ in range(12):
        qubits = int(rng.integers(2, 6))
        circuit = random_circuit(rng, qubits, 8, 6, noise=3)
        for index in rng.integers(len(CHANNELS) - 1, size=2):
            circuit.append(
                CHANNELS[index], rng.permutation(qubits)[: CHANNELS[index].num_qubits].tolist()
            )
        circuit.compose(random_circuit(rng, qubits, 3, 3), inplace=True)
        observables = [
            random_observable(rng, qubits, 3, letters) for letters in ("IIXYZ", "IZ01+r")
        ]
        expected = [exact_value(circuit, observable) for observable in observables]
        assert_within_bound(contracted(circuit, observables), expected)
        largest.append(np.abs(expected).max())
    assert np.median(largest) > 0.05


def test_measurements_feedback_and_detectors(layout):
    rng, checked = np.random.default_rng(2), 0
    for index in range(16):
        circuit = random_dynamic_circuit(rng, 3, 10, detectors=index % 3)
        oracle, observable = branches(circuit), random_observable(rng, 3, 3, "IIZZXY0+")
        if oracle.acceptance > 1e-6:
            result = contracted(circuit, observable)
            assert_within_bound(result, expected := oracle.value(observable), 1e-12)
            assert result.metadata.get("acceptance", 1) == pytest.approx(
                oracle.acceptance, abs=1e-10
            )
            checked += abs(expected) > 0.05
    assert checked > 7


def test_a_product_that_is_not_hermitian():
    circuit, operators = brickwork(6, 4, 0.9), {1: [[0, 1], [0, 0.5j]], 4: [[1, 2j], [0.3, -1]]}
    with alone():
        found = expectation(circuit, operators, precision=0)
    assert found.method == "contraction" and abs(found.imag) > 0.01
    assert abs(found - product_value(circuit, operators)) <= found.error + 1e-14 < 1e-11


def test_gates_that_undo_each_other_cost_nothing():
    scrambler, circuit = brickwork(6, 2, 0.5), brickwork(6, 3, 0.7)
    for name in "cz", "swap", "cx", "ecr":
        scrambler.h([0, 2, 5]), scrambler.y([1, 2]), scrambler.t([0, 3])
        getattr(scrambler, name)([0, 2, 4], [3, 5, 1])
        scrambler.compose(brickwork(6, 2, 0.8), inplace=True)
    echo = circuit.compose(scrambler).compose(scrambler.inverse())
    everything = [(tuple((q, 1) for q in range(6)), 1.0)]
    shapes = [
        ParityNetwork(Walk(CircuitSteps(lower(c)), everything)).shape for c in (echo, circuit)
    ]
    assert shapes[0].bases == shapes[1].bases and len(shapes[0].bases) > 3
    assert_within_bound(contracted(echo, z_on(2, 6)), exact_value(circuit, z_on(2, 6)))


def detuned_echo(qubits, depth, detuning):
    """Terms of order 1 cancel to a chance of about `detuning`² of leaving |0…0⟩."""
    there = brickwork(qubits, depth, 1.0)
    circuit = there.copy()
    for gate in reversed(there.data):  # As a product that commutes with no neighbour.
        if gate.name == "rzz":
            (
                circuit.cx(*gate.qubits),
                circuit.rz(-gate.params[0], gate.qubits[1]),
                circuit.cx(*gate.qubits),
            )
        else:
            circuit.append(gate.operation.base_class(-gate.params[0] + detuning), gate.qubits)
    return circuit


@functools.cache
def chance_of_one(qubits, depth, detuning):
    """That of qubit 0 after `detuned_echo`, to 50 digits."""
    circuit = detuned_echo(qubits, depth, detuning)
    with mpmath.workdps(50):
        state = np.array([mpmath.mpc(index == 0) for index in range(2**qubits)])
        for gate in circuit.data:
            places = [circuit.find_bit(qubit).index for qubit in gate.qubits]
            if gate.name == "cx":
                state = state[[i ^ (i >> places[0] & 1) << places[1] for i in range(len(state))]]
                continue
            pauli = SparsePauliOp.from_sparse_list([(gate.name[1:].upper(), places, 1)], qubits)
            matrix, half = pauli.to_matrix(), mpmath.mpf(gate.params[0]) / 2
            columns = np.abs(matrix).argmax(axis=1)
            image = state[columns] * matrix[np.arange(len(state)), columns].tolist()
            state = state * mpmath.cos(half) - image * (1j * mpmath.sin(half))
        return sum(abs(amplitude) ** 2 for amplitude in state[1::2])


@pytest.mark.parametrize("has_radii", [False, True])
def test_round_off_against_exact_arithmetic(layout, has_radii):
    expected = chance_of_one(4, 5, 1e-7)
    assert 1e-15 < expected < 1e-12
    networks = networks_of(detuned_echo(4, 5, 1e-7), SparseObservable("III1"))
    value, error = networks.total(0, Options(), has_radii)[:2]
    assert 0 < abs(mpmath.mpc(value) - expected) <= error < 1e-10


@pytest.mark.parametrize("depth", [3, 12])
def test_the_bounds_hold_where_rounding_is_coarse(monkeypatch, depth):
    """In single precision, the terms of second order are as large as those of the first."""
    circuit = detuned_echo(4, depth, 1e-3)
    plain = lower(circuit)
    steps = CircuitSteps(
        dataclasses.replace(plain, columns=0 * plain.columns, sweep=np.ones((1, 1)))
    )
    networks = NetworkSum(steps, groups_of(from_sparse(SparseObservable("III1"))))
    fine = networks.total(0, Options(), True)

    def rounded(kernel, legs):
        def one_join(tables, first, stop):
            found = kernel(tables, first, stop)
            for node in tables.joins.nodes[first, legs]:
                table = tables.memory[0, tables.starts[node] : tables.starts[node + 1]]
                table[:] = table.astype(np.complex64)
            return found

        return one_join

    monkeypatch.setattr(passes, "_up", rounded(passes._up, [joins.PARENT]))
    monkeypatch.setattr(passes, "_down", rounded(passes._down, [joins.NARROW, joins.WIDE]))
    monkeypatch.setattr(passes, "ENTRIES_PER_CALL", 1)
    monkeypatch.setattr(route, "_order", route._order.__wrapped__)
    monkeypatch.setattr(passes, "UNIT_ROUNDOFF", 2.0**-24)
    monkeypatch.setattr(route, "LOOSE", np.inf), monkeypatch.setattr(route, "USELESS", np.inf)
    value, error = networks.total(0, Options())[:2]
    assert 100 * fine.error < abs(value - chance_of_one(4, depth, 1e-3)) <= error
    coarse = networks.total(0, Options(), True)
    assert abs(coarse.value - fine.value) <= coarse.error <= error
    assert np.all(np.abs(coarse.slopes - fine.slopes) <= coarse.slope_errors)


def test_a_deep_circuit_keeps_its_bound_and_a_loose_one_is_declined(monkeypatch):
    circuit, observable = brickwork(4, 50, 1.0), z_on(1, 4)
    assert_within_bound(contracted(circuit, observable), exact_value(circuit, observable))
    monkeypatch.setattr(route, "LOOSE", 1e-15), monkeypatch.setattr(route, "USELESS", 1e-15)
    with pytest.raises(Declined, match="too deep"):
        networks_of(circuit, SparseObservable(observable)).total(0, Options(0.0))


def test_gradients_against_differences(layout):
    circuit, point = layers(4, 2), np.random.default_rng(4).uniform(-2, 2, 64)
    circuit.y(1), circuit.append(CHANNELS[2], [1]), circuit.append(CHANNELS[7], [1, 2])
    circuit.ry(Parameter("zero"), 1), circuit.rx(circuit.parameters[0] ** 2, 2)
    point = np.where(
        [p.name == "zero" for p in circuit.parameters], 0, point[: circuit.num_parameters]
    )
    observable = SparseObservable.from_list([("IZXI", 0.8), ("IIXI", 0.3), ("+I0I", -0.5)])
    expected = differences(circuit, observable, point)
    with alone():
        gradient = AdditiveEstimator().gradient((circuit, observable, point), 0)
    assert gradient.method == "reverse contraction" and np.abs(expected).max() > 0.1
    assert_close(gradient, expected)


def test_many_slices_give_the_value_and_the_gradient():
    circuit, observable = brickwork(12, 6, 0.7), z_on(5, 12)
    angles, point = [Parameter(name) for name in "abc"], [0.4, -0.7, 0.5]
    circuit.rx(angles[0], 5), circuit.ry(angles[1], 6), circuit.rzx(angles[2], 4, 5)
    circuit.compose(brickwork(12, 5, 0.7, seed=1), inplace=True)
    value = exact_value(circuit.assign_parameters(point), observable)
    slopes = differences(circuit, observable, np.array(point))
    with alone(), mock.patch.object(passes, "_slice", wraps=passes._slice) as counted:
        gradient = AdditiveEstimator(max_terms=2**16).gradient((circuit, observable, point), 0)
    assert counted.call_count >= 16 and abs(value) > 0.05 and np.abs(slopes).max() > 0.05
    assert_close(gradient, slopes)
    assert_within_bound(contracted(circuit, observable, point, max_terms=2**16), value)


def test_a_sweep_and_a_training_loop_search_once(monkeypatch):
    circuit, searches = layers(5, 2), []
    monkeypatch.setattr(
        search.Search,
        "__init__",
        lambda self, shape, init=search.Search.__init__: (
            searches.append(shape) or init(self, shape)
        ),
    )
    search.Search.of.cache_clear()
    points = np.random.default_rng(5).uniform(0.2, 1.2, (3, circuit.num_parameters))
    observable = SparsePauliOp(["IIZZI", "IIXXI", "IIIYI"], [1, 0.5, 0.2])
    expected = [exact_value(circuit.assign_parameters(point), observable) for point in points]
    assert_within_bound(contracted(circuit, observable, points), expected)
    for point, value in zip(points, expected, strict=True):
        assert_within_bound(contracted(circuit, observable, point), value)
    assert len(searches) == 1


def test_slices_give_the_same_bits_on_any_workers(monkeypatch):
    (circuit, observable), found = square_ising(4), []
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2) as processes:
        for cores, executor in (1, None), (4, None), (2, threads), (2, processes):
            monkeypatch.setenv("NUMBA_NUM_THREADS", str(cores))
            search.Search.of.cache_clear()
            result = contracted(circuit, observable, max_terms=2**14, executor=executor)
            found.append((float(result.data.evs), float(result.metadata["error_bound"])))
    whole = contracted(circuit, observable)
    assert len(set(found)) == 1 and found[0][1] != whole.metadata["error_bound"]
    assert abs(found[0][0] - whole.data.evs) <= found[0][1] + whole.metadata["error_bound"] < 1e-9


# `bench_contraction` compares the last three with quimb.
@pytest.mark.parametrize(
    "workload, expected",
    [
        (lambda: qaoa(4), 0.495719497507),
        (lambda: qaoa(5), 0.517339972547),
        (lambda: square_ising(5), 0.935927734746),
        (lambda: kicked_ising(0.6, 8), 0.754751675049),
    ],
)
def test_the_scheduler_chooses_it_where_propagation_drowns(workload, expected):
    result = run(*workload(), precision=0)
    assert result.metadata["method"] == "contraction"
    assert abs(result.data.evs - expected) < 1e-12 and result.metadata["error_bound"] < 1e-9


def test_inspect_shows_the_width_and_the_cost():
    (plan,) = AdditiveEstimator().inspect([kicked_ising(0.6, 9)], precision=0)
    (row,) = (row for row in plan.explanation.rows if row.route == "contraction")
    assert plan.method == "contraction" and 1.5 < plan.seconds == row.seconds < 60
    assert row.chosen and 22 <= int(row.note.split()[-1].rstrip(".")) <= 30


def test_a_wide_circuit_is_refused_with_its_width_and_cost():
    pattern = r"contraction: The best tree found has width \d\d\. It would take roughly"
    with pytest.raises(BudgetExceededError, match=pattern):
        run(*square_ising(7), precision=0, max_terms=2**16)


@pytest.mark.parametrize(
    "budget", [{"max_terms": 16}, {"max_samples": 1000}, {"max_terms": 10, "max_samples": 10}]
)
def test_the_remedy_of_a_refusal_answers(budget):
    circuit, observable = brickwork(8, 5, 0.8), z_on(3, 8)
    pub = Pub(lower(circuit), [from_sparse(SparseObservable(observable))], [(0, 0)])
    with alone(), pytest.raises(BudgetExceededError, match="width") as refusal:
        CHOOSER.answer(CircuitExpectation(pub, 0, 0), Options(0.0, **budget))
    result = contracted(circuit, observable, **refusal.value.remedies[0])
    assert_within_bound(result, exact_value(circuit, observable))
