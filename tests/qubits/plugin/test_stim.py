"""Stim's format, against Stim itself where the circuit is Clifford."""

import functools
import pickle

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator, Pauli
from scipy.linalg import expm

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


def turned(label, half_turns):
    return expm(-0.5j * np.pi * half_turns * Pauli(label).to_matrix())


def controlled(matrix):
    """By qubit 0."""
    return np.kron(np.eye(len(matrix)), np.diag([1, 0])) + np.kron(matrix, np.diag([0, 1]))


EULER = turned("Z", 0.2) @ turned("Y", 0.3) @ turned("Z", -0.4)
ADDED_GATES = {
    "R_X(0.3) 0|I[R_X(theta=0.3*pi)] 0|I[R_X(.3)] 0|r_x[note](3e-1) 0": turned("X", 0.3),
    "R_Y(-0.3) 0|R_Y(-0.15) 0 0|I[R_Y(theta=-0.3*pi)] 0": turned("Y", -0.3),
    "R_Z(0.25) 0|T 0|TPP Z0|SPP[T] Z0|S[T:note] 0|TPP_DAG !Z0": turned("Z", 0.25),
    "U3(0.3, 0.2, -0.4) 0|U(0.3,0.2,-0.4) 0|I[U3(phi=.2*pi, theta=.3*pi, lambda=-.4*pi)] 0": EULER,
    "R_XX(0.3) 0 1|SPP[R_PAULI(theta=0.3*pi)] X0*X1": turned("XX", 0.3),
    "R_YY(0.3) 1 0|R_YY(0.15) 0 1 1 0": turned("YY", 0.3),
    "R_ZZ(0.3) 0 1|SPP_DAG[R_PAULI(-0.3)] Z0*Z1": turned("ZZ", 0.3),
    "R_PAULI(0.3) X0*Y1*Z2|R_PAULI(-0.3) !X0*Y1*Z2": turned("ZYX", 0.3),
    "TPP_DAG X0*Y1|SPP_DAG[T] X0*Y1|TPP !X0*Y1": turned("YX", -0.25),
    "CCX 0 1 2": controlled(controlled(Pauli("X").to_matrix())),
    "CCZ 0 1 2|ccz[note] 2 0 1": np.diag([1] * 7 + [-1]),
    "CH 0 1": controlled(np.array([[1, 1], [1, -1]]) / np.sqrt(2)),
    "CS 0 1|CS_DAG 0 1 0 1 1 0": np.diag([1, 1, 1, 1j]),
}


@pytest.mark.parametrize("spellings", ADDED_GATES)
def test_the_gates_of_tsim_and_clifft(spellings):
    """The matrices follow the formulas in those tools' manuals."""
    for text in spellings.split("|"):
        assert Operator(from_stim(text)).equiv(ADDED_GATES[spellings]), text


def test_angles_are_in_half_turns():
    for source in ("R_X(0.3) 0\nM 0", stim.Circuit("I[R_X(theta=0.3*pi)] 0\nTICK[T]\nM[T] 0")):
        circuit = from_stim(source)
        assert chances(circuit, circuit.clbits)[1] == pytest.approx(0.2061073739, abs=1e-10)


def test_a_carriage_return_does_not_end_a_comment():
    circuit = from_stim("X_ERROR(0.1) 0 # note\rX_ERROR(0.3) 0\nM 0")
    assert chances(circuit, circuit.clbits) == pytest.approx([0.9, 0.1])
    with pytest.raises(ValueError, match="line feeds"):
        from_stim("# note\rX 0\rM 0\r")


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
        *((line, ValueError) for line in ("R_X 0", "U3(0.1) 0", "R_Z(pi) 0", "R_Y(1e999) 0")),
        *((line, ValueError) for line in ("CCZ 0 1", "R_XX(0.1) 0 0", "CH(0.1) 0 1", "H 0\rH 1")),
        *((line, ValueError) for line in ("I[R_X(theta=0.1)] 0", "I[U3(phi=1*pi, 1, 1)] 0")),
        *((line, UnsupportedError) for line in ("I_ERROR[loss](0.1) 0", "II_ERROR[a] 0 1")),
        *((line, UnsupportedError) for line in ("I[leaky<0>] 0", "M[LEAKAGE_PROJECTION_Z] 0")),
        *((line, UnsupportedError) for line in ("SQRT_X[T] 0", "H[R_X(0.1)] 0", "I[R_W(1)] 0")),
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


@pytest.mark.parametrize("gate", ["CX", "CY", "CZ", "XCZ", "YCZ"])
@pytest.mark.parametrize(
    "targets", ["rec[-1] rec[-2]", "sweep[0] rec[-1]", "rec[-1] sweep[0]", "rec[-1] 0", "0 rec[-1]"]
)
def test_a_gate_on_classical_bits_is_taken_or_refused_as_in_stim(gate, targets):
    text = f"X 0 1\nM 0 1\n{gate} {targets}\nM 0 1"
    simulator = stim.TableauSimulator(seed=1)
    try:
        simulator.do(stim.Circuit(text))
    except ValueError:
        with pytest.raises(ValueError, match=r"^Line 3 .*only be a control"):
            from_stim(text)
    else:
        circuit = from_stim(text)
        outcome = dict(zip(circuit.clbits, simulator.current_measurement_record(), strict=True))
        assert probability(circuit, outcome) == pytest.approx(1)


def test_bad_sources(tmp_path):
    with pytest.raises(FileNotFoundError):
        from_stim("missing.stim")
    with pytest.raises(TypeError, match="text, a path"):
        from_stim(3)
    with (path := tmp_path / "large.stim").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(BudgetExceededError, match="bytes"):
        from_stim(path)
