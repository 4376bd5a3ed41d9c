"""The programs of Strawberry Fields' tutorials and examples, with only the engine changed.

Those on boson sampling are in `test_hard_cases.py`.
"""

import numpy as np
import pytest
from strawberryfields.utils import operation

from tests.photonic.helpers import assert_exact, assert_within, ops, program, run, sf, state_of


def on_bosonic(steps):
    return sf.Engine("bosonic").run(program(steps)).state


def test_hamiltonian_simulation():
    hopping, interaction, steps, time = 1, 1.5, 20, 1.086
    kerr = -interaction * time / (2 * steps)
    layer = [(ops.BSgate(-hopping * time / steps, np.pi / 2), [0, 1])]
    layer += [(op, [mode]) for mode in (0, 1) for op in (ops.Kgate(kerr), ops.Rgate(-kerr))]
    state = state_of([(ops.Fock(2), [0]), *layer * steps], cutoff_dim=5)
    for pattern, value in {(0, 2): 0.52240124572, (1, 1): 0.235652876857}.items():
        assert_exact(state.fock_prob(pattern), value, 1e-11, 1e-10)
    assert_exact(state.fock_prob([2, 0]), 0.241945877423, 1e-11, 1e-10)


def test_instantaneous_quantum_polynomial():
    """Its gates are diagonal in x, so each adds a function of the x's to the p's."""
    prog = sf.Program(4)

    @operation(4)
    def squeezers(q):
        ops.All(ops.Sgate(-1)) | q

    with prog.context as q:
        squeezers() | q
        ops.CZgate(0.5719) | (q[0], q[1])
        ops.Vgate(-1.9782) | q[2]
        ops.Zgate(0.8578) | q[2]
        ops.CZgate(1.321) | (q[1], q[2])
        ops.CZgate(0.9946) | (q[0], q[3])
        ops.Vgate(0.6157) | q[0]
        ops.Vgate(0.3110) | q[1]
        ops.Zgate(-1.243) | q[2]
    state = sf.Engine("additive", backend_options={"cutoff_dim": 5}).run(prog).state
    wide = np.exp(2)
    mean, variance = state.quad_expectation(2, np.pi / 2)
    assert_exact(mean, 0.8578 - 1.243 - 1.9782 * wide, 1e-12)
    assert_exact(variance, 1 / wide + 1.321**2 * wide + 2 * (1.9782 * wide) ** 2, 1e-11)
    assert_exact(state.mean_photon(2)[0], (wide + variance + mean**2 - 2) / 4, 1e-9)


def test_state_teleportation():
    prog, alpha = sf.Program(3), 1 + 0.5j
    with prog.context as q:
        ops.Coherent(abs(alpha), np.angle(alpha)) | q[0]
        ops.Squeezed(-2) | q[1]
        ops.Squeezed(2) | q[2]
        ops.BSgate(np.pi / 4, np.pi) | (q[1], q[2])
        ops.BSgate(np.pi / 4, np.pi) | (q[0], q[1])
        ops.MeasureX | q[0]
        ops.MeasureP | q[1]
        ops.Xgate(np.sqrt(2) * q[0].par) | q[2]
        ops.Zgate(-np.sqrt(2) * q[1].par) | q[2]
    state = sf.Engine("additive", backend_options={"seed": 1, "cutoff_dim": 15}).run(prog).state
    assert state.fidelity_coherent([0, 0, alpha]) > 0.9
    assert_within(state.marginal_probs([0, 1], 2), [[1, 0], [0, 0]])


def test_gate_teleportation():
    prog = sf.Program(4)
    with prog.context as q:
        ops.Squeezed(0.1) | q[0]
        ops.All(ops.Squeezed(-2)) | (q[1], q[2])
        ops.Pgate(0.5) | q[1]
        for mode in (0, 1):
            ops.CZgate(1) | (q[mode], q[mode + 1])
        for mode in (0, 1):
            ops.Fourier.H | q[mode]
            ops.MeasureX | q[mode]
        for op in (ops.Squeezed(0.1), ops.Fourier, ops.Xgate(q[0].par), ops.Pgate(0.5)):
            op | q[3]
        ops.Fourier | q[3]
        ops.Xgate(q[1].par) | q[3]
    ours, theirs = (sf.Engine(name).run(prog).state for name in ("additive", "gaussian"))
    for mode in (2, 3):  # The `gaussian` backend's homodyne detector has a finite resolution.
        assert_exact(ours.reduced_gaussian([mode])[1], theirs.reduced_gaussian([mode])[1], 1e-6)


def test_gaussian_cloning():
    prog, alpha = sf.Program(4), 0.7 + 1.2j
    with prog.context as q:
        ops.Coherent(abs(alpha), np.angle(alpha)) | q[0]
        ops.BSgate() | (q[0], q[1])
        ops.BSgate() | (q[1], q[2])
        ops.MeasureX | q[1]
        ops.MeasureP | q[2]
        ops.Xgate(np.sqrt(2) * q[1].par) | q[0]
        ops.Zgate(np.sqrt(2) * q[2].par) | q[0]
        ops.BSgate() | (q[0], q[3])
    engine, fidelities = sf.Engine("additive", backend_options={"seed": 1}), []
    for _ in range(100):
        fidelities.append(engine.run(prog, modes=[0]).state.fidelity_coherent([alpha]))
        engine.reset()
    assert abs(np.mean(fidelities) - 2 / 3) < 4 * np.sqrt(1 / 18 / 100)


def test_post_selection():
    steps = [(ops.Fock(2), [0]), (ops.Fock(3), [1]), (ops.BSgate(), [0, 1])]
    steps += [(ops.MeasureFock(select=0), [0]), (ops.MeasureFock(), [1])]
    assert run(steps).samples.tolist() == [[0, 5]]


@pytest.mark.parametrize("op", [ops.Catstate(2), ops.GKP(epsilon=0.25)])
def test_homodyne_marginals_of_bosonic_qubits(op):
    points, ours, theirs = np.linspace(-8, 8, 41), state_of([(op, [0])]), on_bosonic([(op, [0])])
    for phi in (0, 0.4, np.pi / 2):
        assert_exact(ours.marginal(0, points, phi), theirs.marginal(0, points, phi).real, 1e-9)


def test_a_phase_gate_on_a_gkp_qubit():
    r, theta = np.arccosh(np.sqrt(5 / 4)), np.arctan(0.5)
    gate = ops.MSgate(r, -np.pi / 2 - theta, np.log(10) / 2, 0.98)
    steps = [(op, [0]) for op in (ops.GKP([np.pi / 2, 0], 0.25), gate, ops.Rgate(theta))]
    points = np.linspace(-4, 4, 5)
    expected = on_bosonic(steps).wigner(0, points, points).real
    assert_within(state_of(steps).wigner(0, points, points, epsilon=1e-3), expected, 1e-9)
    assert np.abs(expected).max() > 0.03


def test_measurement_based_squeezing():
    steps = [(ops.MSgate(1, 0, 1.2, 0.99, avg=avg), [mode]) for mode, avg in enumerate((1, 0))]
    ours, theirs = state_of(steps), on_bosonic(steps)
    for mode in (0, 1):
        assert_exact(ours.reduced_bosonic(mode)[2], theirs.reduced_bosonic(mode)[2].real, 1e-6)
