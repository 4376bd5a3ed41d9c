"""Stim's format, against Stim itself where the circuit is Clifford."""

import functools
import pickle

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator

from benchmarks.noisy_workloads import distillation, distillation_figures
from qiskit_additive import (
    BudgetExceededError,
    UnsupportedError,
    from_stim,
    logical_error_rate,
    probability,
)

T_STATE = "RX 0\nT 0\nX_ERROR(0.25) 1\nMX 0\nM 1\n"


def chances(circuit, bits):
    """Of each value of the bits, the first lowest."""
    outcomes = ({bit: n >> i & 1 for i, bit in enumerate(bits)} for n in range(2 ** len(bits)))
    return np.array([probability(circuit, outcome, precision=0) for outcome in outcomes])


def test_every_unitary_gate():
    gates = [g for g in stim.gate_data().values() if g.is_unitary and not g.takes_pauli_targets]
    lines = [f"{g.name} {'1 0' if g.is_two_qubit_gate else '1'}" for g in gates]
    for line in [*lines, "SPP X0*Y1", "SPP_DAG !Z0*Z1*X0*X0", "CNOT 0 1"]:
        text = f"I 0 1\n{line}"
        wanted = stim.Circuit(text).to_tableau().to_unitary_matrix(endian="little")
        assert Operator(from_stim(text)).equiv(wanted, atol=1e-6), line


@pytest.mark.parametrize(
    "text",
    [
        "RY 0\nPAULI_CHANNEL_1(0.1, 0.3, 0.05) 0 1\nMRY(0.1) !0\nMY 0\nM(0.2) !1",
        "PAULI_CHANNEL_2(.1,0,0,.2,0,0,0,0,0,0,0,0,0,.05,0) 0 1\nMZZ !0 1\nM 0\nMR 1",
        "E(0.3) X0 Z2\nELSE_CORRELATED_ERROR(0.5) Y1\nELSE_CORRELATED_ERROR(0.4) X0 X1\nM 0 1 2",
        "HERALDED_ERASE(0.5) 0\nHERALDED_PAULI_CHANNEL_1(0.1, 0.2, 0, 0.05) 0\nM 0",
        "H 0\nCX 0 1\nDEPOLARIZE2(0.3) 0 1\nMPP(0.1) !Y0*Y1 X0*Z0*X0*Z0\nMXX 0 1",
        "MPAD(0.3) 1\nRX 1\nCY rec[-1] 0\nCZ 1 rec[-1] sweep[0] 1\nM 0\nMX 1",
        "X_ERROR(0.3) 0\nMR 0\nREPEAT 2 {\nXCZ 0 rec[-1]\nDEPOLARIZE1(0.3) 0\nMR 0\n}",
    ],
)
def test_records_as_in_stim(text):
    shots = stim.Circuit(text).compile_sampler(seed=1).sample(10**5) @ [1, 2, 4]
    circuit = from_stim(stim.Circuit(text))
    wanted = np.bincount(shots, minlength=8) / len(shots)
    assert chances(circuit, circuit.clbits) == pytest.approx(wanted, abs=0.008)


def figures_of(circuit):
    """Exact, from Stim's independent errors: a sum over all the products of detectors."""
    size = circuit.num_detectors + 1
    means, products = np.ones(2**size), np.arange(2**size)
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            places = (
                t.val if t.is_relative_detector_id() else size - 1 for t in error.targets_copy()
            )
            is_flipped = np.bitwise_count(products & sum(1 << p for p in places)) & 1
            means *= 1 - 2 * error.args_copy()[0] * is_flipped
    accepted, signed = means.reshape(2, -1).mean(axis=1)
    return accepted, (1 - signed / accepted) / 2


def memory(code, distance, rounds, p):
    names = "after_clifford_depolarization before_measure_flip_probability"
    return stim.Circuit.generated(
        code, distance=distance, rounds=rounds, **dict.fromkeys(names.split(), p)
    )


@pytest.mark.parametrize("code", ["surface_code:rotated_memory_x", "color_code:memory_xyz"])
def test_memories_as_in_stim(code):
    circuit = memory(code, 3, 2, 0.0123456789)
    circuit.insert(0, stim.Circuit("X 1"))
    result, (accepted, rate) = logical_error_rate(circuit), figures_of(circuit)
    assert abs(result.acceptance - accepted) <= result.acceptance.error < 1e-10
    assert abs(result.rate - rate) <= result.rate.error < 1e-10 < rate / 100


def test_many_detectors_are_sampled():
    circuit = memory("surface_code:rotated_memory_z", 5, 2, 0.002)
    fired = circuit.compile_detector_sampler(seed=1).sample(10**5).any(axis=1)
    result = logical_error_rate(circuit, epsilon=0.05, method="sample", seed=1)
    assert result.acceptance.samples and result.acceptance > 0.4
    assert abs(result.acceptance - 1 + fired.mean()) <= result.acceptance.error + 0.005


@pytest.mark.parametrize("p", [0.1, 1e-3])
def test_distillation(p):
    result = pickle.loads(pickle.dumps(logical_error_rate(distillation(p))))
    accepted, rate = distillation_figures(p)
    assert abs(result.acceptance - accepted) <= result.acceptance.error
    assert abs(result.rate - rate) <= result.rate.error < 1e-4 * rate


def test_distillation_by_sampling():
    result = logical_error_rate(distillation(0.3), epsilon=0.1, method="sample", seed=1)
    accepted, rate = distillation_figures(0.3)
    assert abs(result.acceptance - accepted) <= result.acceptance.error < accepted
    assert result.rate.samples and abs(result.rate - rate) <= result.rate.error <= 0.1 < rate / 4


def test_an_acceptance_outlives_the_refusal_of_its_rate():
    wide, pairs = " ".join(map(str, range(1, 41))), " ".join(f"{q} {q + 1}" for q in range(1, 40))
    layers = f"T {wide}\nCX {pairs}\nH {wide}\nDEPOLARIZE1(0.01) {wide}\n"
    circuit = from_stim(f"X_ERROR(0.2) 0\nM 0\nDETECTOR rec[-1]\nRX {wide}\n{layers * 6}M {wide}")
    circuit.add_register(flips := ClassicalRegister(1, "observables"))
    circuit.store(flips[0], functools.reduce(expr.bit_xor, circuit.clbits[1::3]))
    result = logical_error_rate(circuit, precision=0, max_terms=1000, max_samples=10)
    result = pickle.loads(pickle.dumps(result))
    assert result.acceptance == pytest.approx(0.8) and "beyond the budget" in repr(result)
    with pytest.raises(BudgetExceededError, match="max_terms"):
        _ = result.rate


def test_parities_are_relative_to_the_noiseless_circuit():
    text = "RX 0\nT 0 0 0 0\nZ_ERROR(0.1) 0\nMX(0.2) 0\nMX 0\nDETECTOR rec[-2]\n"
    result = logical_error_rate(f"{text}OBSERVABLE_INCLUDE(2) rec[-1] rec[-2] rec[-2]", 2)
    assert (result.acceptance, result.rate) == pytest.approx((0.74, 0.02 / 0.74))
    with pytest.warns(UserWarning, match="Line 6.*random"):
        result = logical_error_rate(f"{T_STATE}OBSERVABLE_INCLUDE(0) rec[-2]")
    assert (result.acceptance, result.rate) == pytest.approx((1, np.sin(np.pi / 8) ** 2))
    with pytest.raises(ValueError, match="none with the number 0"):
        logical_error_rate(text)


@pytest.mark.parametrize(
    "data",
    [
        T_STATE.replace("\n", "\r\n").encode("utf-8-sig"),
        T_STATE.replace("\n", "\r").encode("utf-16"),
        T_STATE.lower().replace(" ", "\t").replace("\n", " # café {\n\n  ").encode("cp1252"),
        T_STATE.replace("T 0", "S[T] 0").encode(),
        T_STATE.replace("T 0", "REPEAT[a] 7 { T_DAG[b#{] 0\n}").encode(),
    ],
)
def test_spellings(data, tmp_path):
    (path := tmp_path / "state.stim").write_bytes(data)
    one = np.sin(np.pi / 8) ** 2
    for circuit in (from_stim(path), from_stim(str(path))):
        assert chances(circuit, circuit.clbits) == pytest.approx(
            np.kron([0.75, 0.25], [1 - one, one])
        )


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        *((line, ValueError) for line in ("FOO 0", "CX 0", "X_ERROR(1.5) 0", "T(0.1) 0", "}")),
        *((line, ValueError) for line in ("DETECTOR rec[-2]", "CX 0 rec[-1]", "MPP X0*Z0")),
        *((line, ValueError) for line in ("REPEAT 2 {", "REPEAT 2", "REPEAT 0 {\n}", "H\u00a00")),
        *((line, ValueError) for line in ("DETECTOR rec[-0]", "X_ERROR(0,1) 0", "H[open 0")),
        ("I[R_X(theta=0.1*pi)] 0", UnsupportedError),
        ("OBSERVABLE_INCLUDE(0) X0", UnsupportedError),
        ("ELSE_CORRELATED_ERROR(0.1) X0", UnsupportedError),
        ("H 16000000", UnsupportedError),
        ("REPEAT 1000000000000000 {\n}", BudgetExceededError),
        ("REPEAT 2000 { REPEAT 2000 {\nH 0\n}\n}", BudgetExceededError),
        ("REPEAT 1 { " * 17, BudgetExceededError),
    ],
)
def test_a_bad_line_is_named(line, kind):
    with pytest.raises(kind, match=r"^Line 3 "):
        from_stim(f"M 0\n# a comment\n{line}\nH 0")


def test_bad_sources(tmp_path):
    with pytest.raises(FileNotFoundError):
        from_stim("missing.stim")
    with pytest.raises(TypeError, match="text, a path"):
        from_stim(3)
    with (path := tmp_path / "large.stim").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(BudgetExceededError, match="bytes"):
        from_stim(path)
