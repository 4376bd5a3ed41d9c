"""The estimator's options, and the habits of those who come from IBM's estimator."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, quantum_info
from qiskit.circuit import CircuitInstruction, Parameter
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator, noise

from qiskit_additive import (
    AdditiveEstimator,
    BudgetExceededError,
    UnsupportedError,
    expectation,
    heavy_outcomes,
    probability,
    validate,
)
from qiskit_additive.plugin.versions import VERSION
from tests.qubits.oracles import assert_within_bound, exact_value, run

needs_the_runtime = pytest.mark.skipif(VERSION < (2, 3), reason="It needs a newer Qiskit.")

FLIP = noise.pauli_error([("X", 0.1), ("I", 0.9)])


def flipping():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(FLIP, "x")
    return model


def z_after_x(estimator):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    for _ in range(10):
        circuit.cx(0, 1)
    return estimator.run([(circuit, "IZ")]).result()[0]


def test_what_is_set_on_the_estimator_counts():
    estimator = AdditiveEstimator()
    estimator.noise_model = flipping()
    assert_within_bound(z_after_x(estimator), -0.8)
    estimator.noise_model.add_quantum_error(FLIP.compose(FLIP), "x", [0], warnings=False)
    for each in (estimator, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        assert_within_bound(z_after_x(each), -0.64)
    estimator.options.noise_model = None
    estimator.default_precision, estimator.method, estimator.seed = 0.2, "sample", 3
    result = z_after_x(estimator)
    assert_within_bound(result, -1)
    assert result.metadata["samples"] and result.metadata["target_precision"] == 0.2
    assert (estimator.options.seed, estimator.options.epsilon, estimator.delta) == (3, 0.2, 0.01)
    assert result.metadata["certified"] and result.metadata["unproven"] == ()
    estimator.default_precision = None
    assert estimator.default_precision == 0.01


def test_an_unknown_or_invalid_option_changes_nothing():
    estimator = AdditiveEstimator(method="sample")
    with pytest.raises(AttributeError, match="'noise'"):
        estimator.noise = flipping()
    with pytest.raises(TypeError, match="Did you mean 'default_precision'"):
        estimator.options.precision = 0.1
    with pytest.raises(AttributeError, match="shots"):
        _ = estimator.options.shots
    with pytest.raises(ValueError, match="give one"):
        estimator.options.update(seed=1, threshold=1e-3)
    with pytest.raises(ValueError, match="noise_maps"):
        estimator.options.simulator.layer_noise_model = [object()]
    with pytest.raises(TypeError, match="give one"):
        AdditiveEstimator(AerSimulator(), noise_model=flipping())
    assert estimator.seed is None and "threshold=None" in repr(estimator.options)


def test_options_of_a_device_bring_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = AdditiveEstimator(mode=AerSimulator(), options={"resilience_level": 2})
        estimator.options.dynamical_decoupling.enable = True
        estimator.options.resilience.zne.noise_factors = (1, 3)
        estimator.options.update(twirling={"enable_gates": True}, default_shots=100)
        estimator.options.simulator.noise_model = flipping()
        estimator.options.seed_estimator = 5
    assert ["resilience_level" in str(each.message) for each in caught] == [True]
    assert estimator.options.twirling.enable_gates and estimator.seed == 5
    assert_within_bound(z_after_x(estimator), -0.8)


@needs_the_runtime
@pytest.mark.filterwarnings("ignore:Options that only a device has", "ignore::DeprecationWarning")
def test_the_objects_of_the_runtime():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    options = runtime.EstimatorOptions(default_precision=0.125, resilience_level=0)
    with runtime.Batch(backend=AerSimulator(noise_model=flipping())) as batch:
        result = z_after_x(AdditiveEstimator(batch, options))
    assert_within_bound(result, -0.8)
    assert result.metadata["target_precision"] == 0.125

    from qiskit_ibm_runtime.circuit import MidCircuitMeasure

    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.0, 0)
    circuit.append(MidCircuitMeasure(), [0], [0])
    with circuit.if_test((0, 1)):
        circuit.x(1)
    assert_within_bound(run(circuit, ["ZI", "IX"]), [np.cos(1), 0])
    assert validate([(circuit, "ZI")], method="auto").passed
    with pytest.raises(UnsupportedError, match=r"'measure_2'.*Write it with measure"):
        run(circuit, "ZI", noise_model=flipping())


def test_a_simulator_has_the_noise_that_it_runs_with():
    device = GenericBackendV2(2, seed=1)
    for ideal in (AerSimulator.from_backend(device, noise_model=None), BasicSimulator()):
        assert_within_bound(z_after_x(AdditiveEstimator.from_backend(ideal)), -1)
    noisy = z_after_x(AdditiveEstimator(mode=device)).data.evs
    assert noisy > -0.999
    assert_within_bound(z_after_x(AdditiveEstimator(device, AdditiveEstimator().options)), noisy)
    assert_within_bound(z_after_x(AdditiveEstimator(AerSimulator.from_backend(device))), noisy)


@needs_the_runtime
@pytest.mark.parametrize("dressing", ["left", "right"])
@pytest.mark.parametrize("site", ["before", "after"])
def test_noise_maps_go_beside_the_hard_content_of_their_box(dressing, site):
    samplomatic = pytest.importorskip("samplomatic")
    learned = quantum_info.PauliLindbladMap.from_list([("IX", 0.2), ("ZY", 0.1)])
    circuit, plain = QuantumCircuit(3), QuantumCircuit(3)
    body = QuantumCircuit(2)
    body.ry(0.8, 0), body.rx(0.5, 1), body.cx(0, 1), body.rx(0.9, 0), body.ry(0.6, 1)
    notes = [samplomatic.Twirl(dressing=dressing), samplomatic.InjectNoise("layer", site=site)]
    circuit.box(body, [2, 0], [], annotations=notes)
    position = {"left": (2, 5), "right": (0, 3)}[dressing][site == "after"]
    plain.compose(body, [2, 0], inplace=True)
    error = noise.PauliLindbladError(["IX", "ZY"], [0.2, 0.1]).to_instruction()
    plain.data.insert(position, CircuitInstruction(error, plain.qubits[::2]))
    labels = ["IIZ", "ZII", "YIX"]
    wanted = np.array([exact_value(plain, label) for label in labels])
    assert np.abs(wanted - run(circuit, labels).data.evs).max() > 0.1
    assert_within_bound(run(circuit, labels, noise_maps={"layer": learned}), wanted)
    assert validate([(circuit, labels)], noise_maps={"layer": learned}, method="auto").passed

    with pytest.raises(ValueError, match="'layer', which noise_maps does not hold"):
        run(circuit, labels, noise_maps={"other": learned})
    with pytest.raises(ValueError, match="1 qubit"):
        run(circuit, labels, noise_maps={"layer": type(learned).identity(1)})
    with pytest.raises(UnsupportedError, match="negative"):
        AdditiveEstimator(noise_maps={"layer": learned.inverse()})


def test_every_call_keeps_to_max_seconds():
    """Reading this circuit alone takes far longer than the limit."""
    circuit, limit = QuantumCircuit(1), {"max_seconds": 0.01, "certify": False}
    with circuit.for_loop(range(10**6)):
        circuit.rx(0.1, 0)
    free = circuit.copy()
    free.rx(Parameter("θ"), 0)
    for call in (
        lambda: run(circuit, "Z", **limit),
        lambda: AdditiveEstimator(**limit).inspect([(circuit, "Z")]),
        lambda: AdditiveEstimator(**limit).gradient((free, "Z", [0.1])),
        lambda: expectation(circuit, {0: np.eye(2)}, **limit),
        lambda: probability(circuit, "0", **limit),
        lambda: heavy_outcomes(circuit, 0.1, **limit),
        lambda: validate([(circuit, "Z")], **limit),
    ):
        with pytest.raises(BudgetExceededError, match="max_seconds"):
            call()
