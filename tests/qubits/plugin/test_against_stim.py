"""Random text in Stim's format, with tags and untidy lines, against Stim itself."""

import numpy as np
import pytest
import stim

from qiskit_additive import UnsupportedError, from_stim, logical_error_rate, probability
from qiskit_additive.plugin.stim_format.reading import read

GATES = [gate for name, gate in sorted(stim.gate_data().items()) if name != "REPEAT"]
CLIFFORDS = [g for g in GATES if g.is_unitary and not g.takes_pauli_targets]
# Tags that are only remarks, and what may stand between two targets or two instructions.
TAGS = ["", "", "[note]", "[a#b{]", "[x(1, 2)]", "[\\C\\r]", "[é]", "[]"]
SPACES = [" ", " ", "\t", "  ", " \r"]
ENDS = ["\n", "\r\n", "\n\r", "\n\n", " # note\n", "#\rX 0\n", " # {[\x0cX 0\u2028X 1\x85\n"]
CHARACTERS = "\r\n\t #{}[]()*!0X\x0b\x0c\x1c\x85\u2028"


def random_line(rng, gate, qubits=3):
    order, letters = rng.permutation(qubits), rng.choice(list("XYZ"), 2)
    targets = [str(q) for q in order[: 1 + gate.is_two_qubit_gate]]
    if gate.name in ("TICK", "SHIFT_COORDS"):
        targets = []
    elif gate.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
        return ""
    elif gate.name == "MPAD":
        targets = [str(rng.integers(2))]
    elif gate.takes_pauli_targets:
        targets = [f"{letter}{q}" for letter, q in zip(letters, order, strict=False)]
        targets = targets if gate.is_noisy_gate and gate.name != "MPP" else ["*".join(targets)]
    elif gate.name in ("CX", "CY", "CZ") and rng.random() < 0.5:
        targets[0] = "rec[-1]"
    if gate.produces_measurements and gate.name[0] == "M" and gate.name != "MPAD":
        targets[0] = rng.choice(["", "!"]) + targets[0]
    counts = gate.num_parens_arguments_range
    count = max(counts.start, min(counts.stop - 1, 1))
    numbers = f"({', '.join(f'{p:.3f}' for p in rng.uniform(0, 0.6 / max(count, 1), count))})"
    tag = "" if gate.name.split("_")[0] in ("I", "II") else rng.choice(TAGS)
    name = rng.choice(gate.aliases)
    head = (name.lower() if rng.random() < 0.2 else name) + tag + (numbers if count else "")
    line = head + "".join(rng.choice(SPACES) + target for target in targets)
    return f"E(0.3) X0\n{line}" if gate.name == "ELSE_CORRELATED_ERROR" else line


def random_text(rng, gates):
    lines = ["X_ERROR(0.3) 0 1", "M 0", *(random_line(rng, gate) for gate in gates)]
    if rng.random() < 0.5:
        lines[-2:] = [f"REPEAT{rng.choice(TAGS)} 2 {{", *lines[-2:], "}"]
    return "".join(line + rng.choice(ENDS) for line in [*lines, "M 0 1 2"])


@pytest.mark.parametrize("seed", range(12))
def test_every_instruction_gives_the_records_of_stim(seed):
    rng = np.random.default_rng(seed)
    text = random_text(rng, rng.permutation(GATES[seed::12]))
    shots, circuit = stim.Circuit(text).compile_sampler(seed=seed).sample(10**5), from_stim(text)
    assert circuit.num_clbits == shots.shape[1]
    for shot in shots[:6]:
        chosen = rng.choice(len(shot), 4, replace=False)
        outcome = {circuit.clbits[i]: int(shot[i]) for i in chosen}
        wanted = (shots[:, chosen] == shot[chosen]).all(axis=1).mean()
        assert probability(circuit, outcome, precision=0) == pytest.approx(wanted, abs=0.008), text


def test_damaged_text_is_read_as_stim_reads_it():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(400):
        text = random_text(rng, rng.choice(GATES, 3))
        place = rng.integers(len(text))
        text = text[:place] + rng.choice(list(CHARACTERS)) + text[place + rng.integers(2) :] + "\n"
        try:
            wanted = stim.Circuit(text)
        except (ValueError, IndexError):
            continue
        ours = stim.Circuit()
        for line in read(text):
            ours.append(line.instruction)
        assert ours.flattened() == wanted.flattened(), repr(text)
        compared += 1
    assert compared > 100


def exact_figures(circuit, observable):
    """The acceptance and the rate, as a sum over the products of Stim's independent errors."""
    size = circuit.num_detectors + 1
    means, products = np.ones(2**size), np.arange(2**size)
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            flipped = sum(
                1 << t.val if t.is_relative_detector_id() else (t.val == observable) << size - 1
                for t in error.targets_copy()
            )
            means *= 1 - 2 * error.args_copy()[0] * (np.bitwise_count(products & flipped) & 1)
    accepted, signed = means.reshape(2, -1).mean(axis=1)
    return accepted, (1 - signed / accepted) / 2


def include(observable, pauli):
    targets = (f"{'_XYZ'[pauli[q]]}{q}" for q in pauli.pauli_indices())
    return f"OBSERVABLE_INCLUDE({observable}) {' '.join(targets)}"


@pytest.mark.parametrize("seed", range(6))
def test_pauli_targets_flip_as_in_stim(seed):
    """Three observables that need not commute, and a detector, through random noisy gates."""
    rng = np.random.default_rng(seed)
    paulis = [stim.PauliString([*rng.integers(1, 4, 2).tolist(), 0]) for _ in range(3)]
    check, lines = stim.PauliString("__Z"), ["M 2"]
    lines += [include(k, paulis[k]) for k in rng.permutation(3)]
    for gate in rng.choice(CLIFFORDS, 8):
        step = stim.Circuit(random_line(rng, gate).replace("rec[-1]", "sweep[0]"))
        if "sweep" not in str(step):
            lines += [str(step), f"DEPOLARIZE1(0.05) {rng.integers(3)}"]
            check, *paulis = (pauli.after(step) for pauli in (check, *paulis))
    lines += [include(k, paulis[k]) for k in rng.permutation(2)]
    lines += [f"MPP {'*'.join(include(0, p).split()[1:])}" for p in (paulis[2], check)]
    lines += ["OBSERVABLE_INCLUDE(2) rec[-2]", "DETECTOR rec[-1] rec[-3]"]
    circuit = stim.Circuit("\n".join(lines))
    ours = from_stim(circuit)
    for observable in range(3):
        result, (accepted, rate) = (
            logical_error_rate(ours, observable),
            exact_figures(circuit, observable),
        )
        assert abs(result.acceptance - accepted) <= result.acceptance.error + 1e-14
        assert abs(result.rate - rate) <= result.rate.error + 1e-14 < 1e-10 < rate / 100


def test_pauli_targets_of_one_observable_that_do_not_commute():
    text = "OBSERVABLE_INCLUDE(0) X0 Z0\nX_ERROR(0.1) 0\nOBSERVABLE_INCLUDE(0) Y0"
    assert logical_error_rate(text).rate == pytest.approx(exact_figures(stim.Circuit(text), 0)[1])
    with pytest.raises(UnsupportedError, match=r"Line 1 .*Measure"):
        from_stim("OBSERVABLE_INCLUDE(0) X0\nM 0")
