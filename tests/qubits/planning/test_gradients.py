"""Every route to a gradient, against finite differences."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_additive import AdditiveEstimator, BudgetExceededError, Detector
from qiskit_additive.methods.pauli import reverse, roulette
from qiskit_additive.planning.scheduler import ShiftRule
from tests.qubits.dynamic_circuits import CHANNELS, RELAXATION, branches, random_dynamic_circuit
from tests.qubits.gradient_oracles import assert_close, differences, layers, only
from tests.qubits.oracles import (
    STANDARD_GATES,
    brickwork,
    random_circuit,
    random_observable,
    z_on,
)

EXACT = ["reverse propagation", "adjoint statevector", "shift rule"]
ENERGY = SparsePauliOp(["IZZI", "XIII", "IIXY"], [0.5, 0.8, -0.2])


def check_routes(pub, expected, exact=EXACT):
    """Each route in turn, on a gradient that is well above their errors."""
    size = np.abs(expected).max()
    assert size > 0.02
    for route in exact:
        with only(route):
            gradient = AdditiveEstimator().gradient(pub, 0)
        assert gradient.method.startswith(route)
        assert_close(gradient, expected)
    with only("reverse truncation"):
        assert_close(AdditiveEstimator(method="exact").gradient(pub, size / 2), expected, size / 2)
    sampled = AdditiveEstimator(method="sample", seed=1).gradient(pub, size / 2)
    assert sampled.method.startswith("reverse roulette") and 0 < sampled.delta <= 0.01
    assert_close(sampled, expected, size / 2)


@pytest.mark.parametrize("name", [name for name, gate in STANDARD_GATES.items() if gate.params])
def test_every_gate_on_every_route(name):
    rng, gate = np.random.default_rng(list(name.encode())), STANDARD_GATES[name]
    circuit = QuantumCircuit(2)
    circuit.u(0.9, 0.4, 0, 0), circuit.u(1.9, -0.7, 0, 1), circuit.cry(0.5, 1, 0)
    circuit.append(gate, range(gate.num_qubits))
    observable = SparsePauliOp(["XY", "IX", "ZZ", "YI", "XZ"], [0.6, 0.9, -0.5, 0.7, 0.3])
    count = circuit.num_parameters
    points = [rng.uniform(-4, 4, count), np.zeros(count), rng.integers(1, 4, count) * np.pi / 2]
    expected = [differences(circuit, observable, point) for point in points]
    check_routes((circuit, observable, np.array(points)), expected)


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits_with_shared_parameters_and_noise(seed):
    rng, (a, b, c) = np.random.default_rng(seed), ParameterVector("θ", 3)
    circuit, noise = QuantumCircuit(3), seed % 2
    for angle in [a, -2 * b, a * c, b, c + 0.5, a]:
        circuit.compose(random_circuit(rng, 3, 2, 1, noise), inplace=True)
        gate = STANDARD_GATES[rng.choice(["rx", "ry", "rzz", "cp", "crx"])]
        circuit.append(gate.base_class(angle), rng.permutation(3)[: gate.num_qubits].tolist())
    values = np.where(rng.random(3) < 0.4, rng.integers(-1, 2, 3) * np.pi / 2, rng.normal(size=3))
    observable = random_observable(rng, 3, 6)
    pub, expected = (circuit, observable, values), differences(circuit, observable, values)
    assert np.abs(expected).max() > 1e-3
    for route in EXACT[:: 1 + noise]:
        with only(route):
            assert_close(AdditiveEstimator().gradient(pub, 0), expected)
    for threshold in (1e-1, 1e-2, 1e-3):
        assert_close(AdditiveEstimator(threshold=threshold).gradient(pub), expected, np.inf)


def branch_value(circuit, observable):
    return branches(circuit).value(SparseObservable(observable))


@pytest.mark.parametrize("seed", range(3))
def test_channels_measurements_feedback_and_detectors(seed):
    rng, (a, b) = np.random.default_rng(seed), ParameterVector("θ", 2)
    circuit = random_dynamic_circuit(rng, 3, 3)
    (
        circuit.ry(a, range(3)),
        circuit.rxx(b, 0, 1),
        circuit.append(CHANNELS[6 + seed], [1, 0][: CHANNELS[6 + seed].num_qubits]),
    )
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.rx(2 * b, 1)
    if seed % 2:
        circuit.append(Detector(1, 1), [], [0])
    circuit.append(RELAXATION, [2]), circuit.cry(a, 1, 2), circuit.reset(0)
    observable, values = SparsePauliOp(["ZII", "XZI", "IYI"]), [0.9, 0.6 * (seed % 3)]
    expected = differences(circuit, observable, values, branch_value)
    check_routes((circuit, observable, values), expected, EXACT[::2])


def test_a_noise_model():
    error, model = depolarizing_error(0.1, 2).compose(RELAXATION.tensor(RELAXATION)), NoiseModel()
    model.add_all_qubit_quantum_error(error, "rzz")
    circuit, noisy = layers(4, 1, 2), QuantumCircuit(4)
    for instruction in circuit.data:
        noisy.append(instruction)
        if instruction.name == "rzz":
            noisy.append(error, instruction.qubits)
    gradient = AdditiveEstimator(noise_model=model).gradient((circuit, ENERGY, [0.4, 0.7]), 0)
    assert_close(gradient, differences(noisy, ENERGY, [0.4, 0.7]))
    assert np.abs(gradient - differences(circuit, ENERGY, [0.4, 0.7])).max() > 0.1


def test_clifford_angles_cost_only_first_order():
    """Keeping every branch of these 960 rotations would take far more than `max_terms`."""
    circuit, observable = layers(40, 12), SparsePauliOp.from_sparse_list([("X", [7], 1)], 40)
    pub = circuit, observable, np.zeros(circuit.num_parameters)
    expected = [float(i % 80 == 7 and (7 + i // 80) % 3 != 2) for i in range(960)]
    assert_close(AdditiveEstimator(max_terms=2000).gradient(pub, 0), expected)
    assert_close(AdditiveEstimator(threshold=1e-3).gradient(pub), expected)


def test_a_deep_circuit_keeps_a_small_error():
    circuit, values = layers(4, 60, 2), [0.7, 0.9]
    with only("reverse propagation"):
        gradient = AdditiveEstimator().gradient((circuit, ENERGY, values), 0)
    with only("adjoint statevector"):
        assert_close(AdditiveEstimator().gradient((circuit, ENERGY, values), 0), gradient, 1e-7)
    assert gradient.error < 1e-7 < 1 < np.abs(gradient).max()


def test_rotations_that_no_term_reaches_keep_their_error():
    pub = layers(4, 3), ENERGY, np.random.default_rng(0).uniform(0.5, 1, 24)
    expected = differences(*pub)
    assert np.abs(expected).max() > 0.2
    assert_close(AdditiveEstimator(threshold=1.0).gradient(pub), expected, np.inf)
    with only("reverse truncation"):
        assert_close(
            AdditiveEstimator(method="exact").gradient(pub, precision=0.05), expected, 0.05
        )


def test_the_bound_under_a_threshold_holds_and_shrinks():
    circuit = layers(8, 4)
    pub = circuit, z_on(3, 8), np.random.default_rng(0).normal(0, 0.25, 64)
    with only("adjoint statevector"):
        expected = AdditiveEstimator().gradient(pub, 0)
    for threshold, most in [(1e-2, 1.5), (1e-4, 0.2), (1e-6, 0.005)]:
        gradient = AdditiveEstimator(threshold=threshold).gradient(pub)
        assert gradient.method == "reverse truncation" and "dropped terms" in gradient.error_parts
        assert_close(gradient, expected, most)
    assert np.abs(gradient - expected).max() < 1e-4


def test_little_memory_gives_the_same_bits_or_a_refusal(monkeypatch):
    pub = layers(4, 40), ENERGY, np.random.default_rng(0).normal(size=320)
    held, keep = [], reverse.Reversal._keep

    def watched(self, checkpoint):
        keep(self, checkpoint)
        held.append(sum(terms.nbytes for _, terms, _ in self._checkpoints))

    monkeypatch.setattr(reverse.Reversal, "_keep", watched)
    with only("reverse propagation"):
        ample = AdditiveEstimator().gradient(pub, 0)
        assert not held
        assert np.array_equal(AdditiveEstimator(max_terms=2048).gradient(pub, 0), ample)
        assert len(held) > 5 and max(held) < 64 * 2048 / 3
        with pytest.raises(BudgetExceededError, match="max_terms=500"):
            AdditiveEstimator(max_terms=500).gradient(pub, 0)


def test_a_wide_sum_goes_in_sections():
    circuit = efficient_su2(140, reps=2, entanglement="pairwise")
    energy = SparsePauliOp.sum([z_on(q, 140) for q in range(140)])
    values = np.random.default_rng(1).uniform(-3, 3, circuit.num_parameters)
    gradient = AdditiveEstimator().gradient((circuit, energy, values), 0)
    chosen = [0, 201, 555, 699]
    shifts = np.eye(len(values))[chosen] * np.pi / 2
    pub = circuit, energy, [values + shifts, values - shifts]
    up, down = AdditiveEstimator().run([pub], precision=0).result()[0].data.evs
    assert np.abs(gradient[chosen] - (up - down) / 2).max() < gradient.error < 1e-7
    with only("reverse propagation"), pytest.raises(Exception, match="cheaper in sections"):
        AdditiveEstimator().gradient((circuit, energy, values), 0)


@pytest.mark.parametrize("qubits, route", [(12, "adjoint statevector"), (40, "shift rule+sampled")])
def test_a_large_projector(qubits, route, only_reduced_routes):
    """CZ leaves the chance of all zeros as it is."""
    a, b = ParameterVector("θ", 2)
    circuit = QuantumCircuit(qubits)
    circuit.ry(a, 0), circuit.ry(b, 1), circuit.ry(0.1, range(2, qubits))
    circuit.cz(range(qubits - 1), range(1, qubits))
    values = np.array([1.0, 0.6])
    chance = np.prod(np.cos(values / 2) ** 2) * np.cos(0.05) ** (2 * qubits - 4)
    pub = circuit, SparseObservable("0" * qubits), values
    gradient = AdditiveEstimator(seed=1).gradient(pub, 0.03)
    assert gradient.method.startswith(route)
    assert_close(gradient, -chance * np.tan(values / 2), 0.03)


def test_quick_exact_values_come_before_a_long_run_of_roulette():
    circuit, values = QuantumCircuit(10), [0.6]
    circuit.ry(Parameter("θ"), 3)
    circuit.compose(brickwork(10, 16, 0.4), inplace=True)
    with only("exact shift rule", "reverse roulette"):
        gradient = AdditiveEstimator(max_terms=2000).gradient((circuit, z_on(3, 10), values), 3e-3)
    assert gradient.method == "shift rule+statevector"
    assert_close(gradient, differences(circuit, z_on(3, 10), values))


def test_roulette_and_the_shift_rule_share_delta(monkeypatch, only_reduced_routes):
    """Roulette refuses for what its runs show, so the shift rule cannot have all of delta again."""
    circuit, given, average, find = QuantumCircuit(4), [], roulette.average, ShiftRule._find
    circuit.ry(Parameter("θ"), 3)
    circuit.compose(brickwork(4, 2, 0.4), inplace=True)

    def overrun(pilot, most_terms, remedy, options):
        given.append(options.delta)
        monkeypatch.setattr(roulette, "average", average)
        raise BudgetExceededError("The runs varied more than the pilot's.")

    def noted(rule, pub, options):
        given.append(options.delta)
        return find(rule, pub, options)

    monkeypatch.setattr(roulette, "average", overrun)
    monkeypatch.setattr(ShiftRule, "_find", noted)
    expected = differences(circuit, z_on(3, 4), [1.2])
    estimator = AdditiveEstimator(method="sample", delta=0.1, seed=1)
    gradient = estimator.gradient((circuit, z_on(3, 4), [1.2]), 0.1)
    assert gradient.method.startswith("shift rule") and gradient.samples and abs(expected) > 0.3
    assert len(given) == 2 and sum(given) <= gradient.delta <= 0.1
    assert_close(gradient, expected, 0.1)


def test_shapes_and_the_choice_of_parameters():
    circuit, estimator = layers(4, 1, 3), AdditiveEstimator()
    values = np.random.default_rng(0).normal(size=(2, 3))
    observables = [[ENERGY], [z_on(0, 4)], [SparsePauliOp("IIII")], [SparseObservable.zero(4)]]
    expected = np.zeros((4, 2, 3))
    expected[:2] = [[differences(circuit, o, v) for v in values] for (o,) in observables[:2]]
    gradient = estimator.gradient((circuit, observables, values))
    assert_close(gradient, expected)
    assert_close(pickle.loads(pickle.dumps(gradient)), expected)
    chosen = [circuit.parameters[2], circuit.parameters[0]]
    some = estimator.gradient((circuit, observables, values), parameters=chosen)
    assert_close(some, expected[..., [2, 0]])
    assert estimator.gradient((QuantumCircuit(1), ["Z", "X"])).shape == (2, 0)
    phased = QuantumCircuit(1, global_phase=Parameter("φ"))
    assert estimator.gradient((phased, "Z", [0.3])).tolist() == [0.0]


class Pickling(Executor):
    """Runs each task at once, on a copy as another process would get it."""

    tasks = 0

    def submit(self, function, /, *args):
        self.tasks += 1
        function, args = pickle.loads(pickle.dumps((function, args)))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*args))))
        return future


@pytest.mark.parametrize("method, points", [("auto", 3), ("sample", 3), ("sample", 1)])
def test_an_executor_gives_the_same_result(method, points):
    pub = layers(4, 2), ENERGY, np.random.default_rng(0).normal(0, 0.3, (points, 16))
    executor, options = Pickling(), {"method": method, "seed": 3, "default_precision": 0.1}
    remote = AdditiveEstimator(executor=executor, **options).gradient(pub)
    assert executor.tasks and np.array_equal(remote, AdditiveEstimator(**options).gradient(pub))


@pytest.mark.parametrize("options", [{"max_samples": 10**4}, {"method": "exact", "max_terms": 250}])
def test_a_refusal_names_a_precision_that_works(options):
    pub = layers(8, 10), z_on(3, 8), np.full(160, 0.08)
    estimator = AdditiveEstimator(seed=1, **{"max_terms": 200, **options})
    with pytest.raises(BudgetExceededError) as refusal:
        estimator.gradient(pub, 1e-7)
    affordable = refusal.value.affordable_epsilon
    assert_close(
        estimator.gradient(pub, affordable), AdditiveEstimator().gradient(pub, 0), affordable
    )
