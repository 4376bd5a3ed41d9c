"""The engine's habits."""

import copy
import math
import pickle

import numpy as np
import pytest
import strawberryfields as sf
from strawberryfields import ops

from sf_additive import AdditiveBackend, UnsupportedError
from sf_additive.observables import number, p, x
from tests.photonic.helpers import assert_sampled, assert_within, program, state_of

HOM = [(ops.Fock(1), [0]), (ops.Fock(1), [1]), (ops.BSgate(), [0, 1])]


def test_options_are_laid_over_each_other():
    engine = sf.Engine(AdditiveBackend(method="sample", epsilon=0.1), backend_options={"seed": 1})
    state = engine.run(program(HOM)).state
    assert 0.01 < state.marginal_prob({0: 2}).error <= 0.1
    assert_sampled(state.marginal_prob({0: 2}, epsilon=0.01), 0.5)
    assert state.marginal_prob({0: 2}, method="exact").samples == 0


def test_an_unknown_option_suggests_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'cutoff_dim'"):
        state_of(HOM, cutof_dim=3)
    with pytest.raises(TypeError, match="Did you mean 'epsilon'"):
        state_of(HOM).mean_photon(0, epsilom=0.1)


def test_free_parameters():
    prog = sf.Program(2)
    a, b = prog.params("a", "b")
    with prog.context as q:
        ops.Catstate(1.0, 0, b) | q[0]
        ops.BSgate(2 * sf.math.sin(a) * b) | (q[0], q[1])
    for value in (0.2, 0.5):
        state = sf.Engine("additive").run(prog, args={"a": value, "b": 1}).state
        assert_within(state.mean_photon(1)[0], math.sin(2 * math.sin(value)) ** 2 / math.tanh(1))


def test_lists_successive_runs_and_reset():
    engine, step = sf.Engine("additive"), program([(ops.Dgate(0.5), [0])])
    first = engine.run([step, step]).state
    assert_within(engine.run(step).state.mean_photon(0)[0], 2.25)
    assert_within(first.mean_photon(0)[0], 1)
    lines = []
    engine.print_applied(lines.append)
    assert str(lines[1]) == "Dgate(0.5, 0) | (q[0])"
    assert not engine.backend.is_vacuum()
    engine.reset({"cutoff_dim": 3})
    assert engine.backend.is_vacuum()
    assert engine.run(step).state.ket().shape == (3,)


def test_a_refused_program_loses_nothing():
    engine = sf.Engine("additive")
    engine.run(program(HOM))
    with pytest.raises(UnsupportedError):
        engine.run(program([(ops.Dgate(1), [0]), (ops.Kgate(1), [0]), (ops.BSgate(), [0, 1])]))
    assert_within(engine.run(program([(ops.BSgate(), [0, 1])])).state.fock_prob([1, 1]), 1)


def test_modes_new_and_del():
    prog = sf.Program(2)
    with prog.context as q:
        ops.Fock(2) | q[0]
        ops.Fock(3) | q[1]
        (new,) = ops.New(1)
        ops.BSgate(np.pi / 3) | (q[0], new)
        ops.Del | q[0]
    state = sf.Engine("additive").run(prog).state
    assert state.mode_names == {0: "q[1]", 1: "q[2]"} and not state.is_pure
    assert_within(state.mean_photon(1)[0], 1.5)
    assert_within(state.mean_photon(q[1])[0], 3)
    assert_within(state.expectation(number(new)), 1.5)
    chosen = sf.Engine("additive").run(prog, modes=[2, 1]).state
    assert_within(chosen.fock_prob([2, 3]), 9 / 16)
    assert sf.Engine("additive").run(prog, modes=[1]).state.is_pure
    assert sf.Engine("additive").run(prog, modes=[]).state is None


def test_a_loaded_program(tmp_path):
    lines = ["name hom", "version 1.0", "", "Fock(1) | 0", "Fock(1) | 1", "BSgate({t}, 0) | [0, 1]"]
    (tmp_path / "hom.xbb").write_text("\n".join(lines) + "\n")
    state = sf.Engine("additive").run(sf.load(tmp_path / "hom.xbb"), args={"t": 0.3}).state
    assert_within(state.fock_prob([1, 1]), math.cos(0.6) ** 2)


def delay_loop(bins, measurement):
    prog = sf.TDMProgram(2)
    with prog.context([0.7] * bins, np.linspace(0, 1, bins).tolist()) as (values, q):
        ops.Sgate(0.5, 0) | q[1]
        ops.BSgate(values[0]) | (q[0], q[1])
        ops.Rgate(values[1]) | q[1]
        measurement | q[0]
    return prog


@pytest.mark.parametrize("unrolled_first", [False, True])
def test_a_space_unrolled_program(unrolled_first):
    states = []
    for backend in ("additive", "gaussian"):
        prog = delay_loop(5, ops.MeasureFock())
        if unrolled_first:
            prog.space_unroll()
        states.append(sf.Engine(backend).run(prog, shots=None, space_unroll=True).state)
    assert_within(states[0].cov(), states[1].cov())


def test_a_long_time_domain_program_gives_samples():
    prog = sf.TDMProgram(2)
    with prog.context([0.0] * 400) as (values, q):
        ops.Sgate(1.0, 0) | q[1]
        ops.BSgate(np.pi / 4).H | (q[0], q[1])
        ops.MeasureHomodyne(values[0]) | q[0]
    samples = sf.Engine("additive", backend_options={"seed": 1}).run(prog, shots=3).samples
    assert samples.shape == (3, 1, 400)
    assert np.var(samples[..., 20:]) == pytest.approx(math.exp(-2), rel=4 * math.sqrt(2 / 1140))
    assert sf.Engine("additive").run(delay_loop(4, ops.MeasureFock())).samples.shape == (1, 1, 4)


def test_any_hbar(monkeypatch):
    monkeypatch.setattr(sf, "hbar", 0.7)
    steps = [(ops.Xgate(0.3), [0]), (ops.Vgate(0.05), [0]), (ops.Zgate(0.2), [0])]
    theirs = sf.Engine("fock", backend_options={"cutoff_dim": 40}).run(program(steps)).state
    ours, grid = state_of(steps), np.linspace(-1, 1, 5)
    assert_within(ours.quad_expectation(0, 1.0)[1], theirs.quad_expectation(0, 1.0)[1], 1e-8)
    assert_within(ours.wigner(0, grid, grid), theirs.wigner(0, grid, grid), 1e-8)
    assert_within(ours.expectation(x(0) * p(0) - p(0) * x(0)), 0.7j)
    given = state_of([(ops.Gaussian(0.7 * np.eye(2), [0.3, 0.1]), [0])])
    assert_within(given.cov(), 0.7 * np.eye(2))
    assert_within(given.means(), np.array([0.3, 0.1]))


@pytest.mark.parametrize("compiler", ["fock", "gaussian"])
def test_another_compiler_can_come_first(compiler):
    steps = [(ops.Sgate(0.3), [0]), (ops.CZgate(0.4), [0, 1]), (ops.Dgate(0.2, 1), [1])]
    state = sf.Engine("additive").run(program(steps), compile_options={"compiler": compiler}).state
    assert_within(state.cov(), state_of(steps).cov())
    measured = program([*steps, (ops.MeasureFock(), [0, 1])])
    result = sf.Engine("additive").run(measured, shots=2, compile_options={"compiler": "gaussian"})
    assert result.samples.shape == (2, 2)


def test_a_compiled_program_copies_and_runs_anywhere():
    compiled = program(HOM).compile(compiler="additive")
    for prog in (compiled, copy.deepcopy(compiled), pickle.loads(pickle.dumps(compiled))):
        assert_within(sf.Engine("additive").run(prog).state.fock_prob([2, 0]), 0.5)
    theirs = sf.Engine("fock", backend_options={"cutoff_dim": 3}).run(compiled).state
    assert theirs.fock_prob([2, 0]) == pytest.approx(0.5)


def test_a_state_pickles_and_prints():
    state = pickle.loads(pickle.dumps(state_of(HOM, cutoff_dim=3)))
    assert repr(state) == "<AdditiveState: num_modes=2, pure=True, hbar=2>"
    assert state.trace() == 1 and state.data.shape == (3, 3)
    assert_within(state.diagonal_expectation([0], [5, 6, 7]), 6)
    assert_within(state_of([(ops.Ket(state), [0, 1])]).fock_prob([0, 2]), 0.5)


def test_plots(monkeypatch):
    charts, grid = [], np.linspace(-5, 5, 21)
    monkeypatch.setattr("plotly.io.show", lambda chart, **kwargs: charts.append(chart))
    state = state_of(HOM, cutoff_dim=4)
    sf.plot.plot_wigner(state, 0, grid, grid)
    sf.plot.plot_fock(state, [0])
    sf.plot.plot_quad(state, [0], grid, grid)
    assert np.shape(charts[0]["data"][0]["z"]) == (21, 21)
    assert charts[1]["data"][0]["y"] == pytest.approx([0.5, 0, 0.5, 0])
    assert len(charts) == 3
