"""Refusals of every kind of public call are short, and each cheap remedy gives an answer."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_additive
import sf_additive
from benchmarks import black_box
from qiskit_additive import AdditiveEstimator, BudgetExceededError
from tests.photonic.helpers import haar, ops, program, state_of, through, weak_mixer

CHEAP_SECONDS = 1.0  # A remedy of unknown cost is followed too.
FEW = {"method": "sample", "max_samples": 2000}
TIGHT = {"method": "exact", "max_terms": 1000, "max_samples": 10**6}
PHOTONS = through([1] * 14, weak_mixer(14))
SQUEEZED = through([ops.Squeezed(0.5)] * 10, haar(10))
HERALDED = [*through([1] * 6, weak_mixer(6)), (ops.MeasureFock(select=1), [5])]
KERR = [*through([1] * 5, weak_mixer(5)), (ops.Kgate(0.4), [0]), (ops.BSgate(0.3), [0, 1])]
IMPERFECT = sf_additive.NoiseModel(indistinguishability=0.9)


def query(steps, name, *arguments, **backend):
    return lambda **options: getattr(state_of(steps, **backend), name)(*arguments, **options)


def photonic_gradient(**options):
    prog = program(PHOTONS)
    prog.append(ops.BSgate(prog.params("t")), [0, 1])
    function = sf_additive.differentiate(prog, lambda s: s.parity_expectation([0, 2]), **options)
    return function([0.3])[1]


def layers(qubits=12, depth=8, angle=0.3):
    circuit = QuantumCircuit(qubits)
    for layer in range(depth):
        circuit.rx(angle, range(qubits))
        for q in range(layer % 2, qubits - 1, 2):
            circuit.rzz(0.5, q, q + 1)
    return circuit


def pub(precision=None, **options):
    job = AdditiveEstimator(**options).run([(layers(), "IIIIIZZIIIII")], precision=precision)
    return job.result()[0].data.evs


def qubit_probability(**options):
    return qiskit_additive.probability(layers(12, 2, 0.1), "0" * 12, **options)


def echo(**options):
    return qiskit_additive.correlator(layers(), "IIIIIZIIIIII", "IIIIIZIIIIII", **options)


CASES = {
    "amplitude": (query(PHOTONS, "amplitude", [1] * 14), [FEW, TIGHT]),
    "probability": (query(PHOTONS, "fock_prob", [1] * 14), [FEW, TIGHT]),
    "clicks": (query(PHOTONS, "click_prob", {0: True, 1: True, 2: False}), [FEW, TIGHT]),
    "bins": (query(PHOTONS, "binned_probs", [range(7)]), [FEW, TIGHT]),
    "imperfect": (query(PHOTONS, "marginal_probs", [0, 1], 3, noise_model=IMPERFECT), [FEW, TIGHT]),
    "Gaussian bins": (query(SQUEEZED, "binned_probs", [range(5), range(5, 10)]), [FEW, TIGHT]),
    "Gaussian clicks": (query(SQUEEZED, "click_prob", dict.fromkeys(range(6), True)), [TIGHT]),
    "cumulants": (query(SQUEEZED, "click_cumulants"), [TIGHT]),
    "heralded": (query(HERALDED, "marginal_prob", {0: 1}), [FEW, TIGHT]),
    "herald": (query(HERALDED, "herald_probability"), [FEW, TIGHT]),
    "Kerr": (query(KERR, "fock_prob", [1] * 5), [FEW, TIGHT]),
    "Wigner": (query(PHOTONS, "wigner", 0, [0, 1], [0, 1]), [FEW, TIGHT]),
    "photonic gradient": (photonic_gradient, [FEW | {"epsilon": 0.05}, TIGHT]),
    "permanent": (lambda **o: sf_additive.permanent(weak_mixer(16), **o), [FEW, TIGHT]),
    "pub": (
        pub,
        [
            {"precision": 0, "max_terms": 100, "max_samples": 10},
            FEW | {"precision": 1e-2, "max_samples": 20},
            FEW | {"default_precision": 1e-2, "max_samples": 20},
        ],
    ),
    "qubit probability": (qubit_probability, [FEW | {"precision": 1e-2}]),
    "correlator": (echo, [{"precision": 0, "max_terms": 10, "max_samples": 10}]),
}


@pytest.mark.parametrize(
    ("call", "options"),
    [
        pytest.param(call, options, id=f"{name}-{index}")
        for name, (call, budgets) in CASES.items()
        for index, options in enumerate(budgets)
    ],
)
def test_each_cheap_remedy_answers(call, options):
    with pytest.raises(BudgetExceededError) as raised:
        call(seed=1, **options)
    refusal = raised.value
    assert len(str(refusal).splitlines()) <= 5 and refusal.remedies, refusal
    is_dear = refusal.larger_budget and CHEAP_SECONDS < refusal.larger_budget.seconds < np.inf
    for remedy in refusal.remedies[bool(is_dear) :]:
        assert np.isfinite(call(seed=1, **options | remedy)).all()


@pytest.mark.parametrize("light", ["lossy", "dark counts", "cats", "counted", "Kerr", "homodyne"])
def test_a_query_of_several_stages_has_remedies(light, monkeypatch):
    """The first stage is refused, and the later ones need more. `remedies.py` follows them."""
    tiny = {"tiny": {"max_terms": 200, "max_samples": 300, "epsilon": 0.03}}
    monkeypatch.setattr(black_box, "METHODS", tiny)
    queries, refused = dict(black_box.photonic_queries()), 0
    for asked in ("mean", "correlation", "gradient of parity", "gradient of clicks"):
        try:
            queries[f"{light}, {asked}, tiny"]()
        except BudgetExceededError as refusal:
            refused += 1
            assert refusal.remedies, refusal
        except sf_additive.UnsupportedError:
            assert "gradient" in asked
    assert refused
