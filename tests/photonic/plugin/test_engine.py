"""The engine's habits."""

import copy
import inspect
import math
import pickle

import numpy as np
import pytest
import strawberryfields as sf
from scipy.linalg import sqrtm
from strawberryfields import ops
from strawberryfields.backends import BaseBackend, BaseFock, BaseGaussian

from sf_additive import AdditiveBackend, UnsupportedError, differentiate
from sf_additive.observables import number, p, x
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    assert_within,
    haar,
    program,
    state_of,
    through,
)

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
        engine.run(program([(ops.Dgate(1), [0]), (ops.GKP(shape="hex"), [1])]))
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


def test_an_observable_does_not_confuse_a_register_with_a_position():
    prog = sf.Program(3)
    with prog.context as q:
        ops.Fock(1) | q[1]
        ops.Fock(3) | q[2]
    whole = sf.Engine("additive").run(prog).state
    assert_within(whole.expectation(number(q[2]) * number(2) + number(1)), 10)
    last = sf.Engine("additive").run(prog, modes=[1, 2]).state
    assert_within(last.expectation(number(q[2]) - number(0)), 2)
    register, position = number(q[1]), number(1)
    for mixed in (register - position, position * register, 2 * register.adjoint() + position):
        with pytest.raises(ValueError, match=r"both q\[1\] and position 1"):
            last.expectation(mixed)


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


def test_options_as_keywords_of_run():
    engine = sf.Engine("additive", backend_options={"epsilon": 0.1, "batch_size": None})
    state = engine.run(program(HOM), epsilon=4e-3, method="sample", seed=1, cutoff_dim=3).state
    assert_sampled(result := state.marginal_prob({0: 2}), 0.5)
    assert result.error <= 4e-3 and state.cutoff_dim == 3
    with pytest.raises(ValueError, match="epsilon"):
        engine.run(program(HOM), epsilon=-1)
    later = program([(ops.BSgate(), [0, 1])])
    later.run_options["cutoff_dim"] = 4
    with pytest.warns(UserWarning, match="Did you mean 'epsilon'"):
        state = engine.run(later, epsilom=1e-3).state
    assert state.cutoff_dim == 4 and state.marginal_prob({0: 1}).samples == 0
    assert_within(state.marginal_prob({0: 1}), 1)
    measured = program([(ops.Vacuum(), [0]), (ops.MeasureX, [0])], 2)
    first, second, other = (engine.run(measured, seed=s).samples[0, 0] for s in (5, 5, 6))
    assert first == second != other


@pytest.mark.filterwarnings("error::UserWarning")
def test_other_backends_still_ignore_keywords_of_run():
    engine = sf.Engine("fock", backend_options={"cutoff_dim": 3})
    assert engine.run(program(HOM), epsilon=-1, cutoff_dim=5, epsilom=1).state.cutoff_dim == 3


def test_batches_are_refused():
    with pytest.raises(UnsupportedError, match="batch_size=None"):
        state_of(HOM, batch_size=4)


def test_the_backend_by_the_keywords_of_its_base_classes():
    for base in (BaseBackend, BaseFock, BaseGaussian):
        for name, theirs in vars(base).items():
            if inspect.isfunction(theirs) and "NotApplicable" not in inspect.getsource(theirs):
                named = inspect.signature(theirs).parameters.keys() - {"kwargs"}
                assert named <= inspect.signature(getattr(AdditiveBackend, name)).parameters.keys()
    backend = AdditiveBackend()
    backend.begin_circuit(2, cutoff_dim=4, method="sample", seed=1)
    backend.prepare_fock_state(mode=0, n=2)
    backend.beamsplitter(np.pi / 3, phi=0, mode2=1, mode1=0)
    backend.loss(T=0.5, mode=1)
    backend.beamsplitter(0, 0, [0, 1])
    for wrong in ({"T": 0.5}, {"T": 0.5, "mode": 0, "nbar": 1}):
        with pytest.raises(TypeError, match=r"mode|nbar"):
            backend.loss(**wrong)
    with pytest.raises(ValueError, match="T of LossChannel"):
        backend.loss(2.0, 0)
    assert_within(backend.state().mean_photon(1)[0], 0.75)
    backend.reset()
    backend.prepare_gkp(state=[0, 0], epsilon=1.0, mode=1)
    backend.mb_squeeze_avg(mode=1, r=0.1, phi=0, r_anc=1, eta_anc=1)
    backend.prepare_thermal_state(nbar=1, mode=0)
    assert backend.get_cutoff_dim() == 4
    assert_sampled(backend.state().marginal_prob({0: 1}), 0.25)
    backend.reset(cutoff_dim=6)
    assert backend.get_cutoff_dim() == backend.state().cutoff_dim == 6


def test_the_backend_measures_at_once():
    backend = AdditiveBackend(seed=1)
    backend.begin_circuit(2)
    backend.prepare_fock_state(2, 1)
    assert backend.measure_fock([0, 1], shots=2).tolist() == [[0, 2], [0, 2]]
    assert backend.measure_homodyne(0.0, 0, select=0.3).item() == pytest.approx(0.3)
    assert backend.mb_squeeze_single_shot(0, 0.2) == backend.ancillae_samples_dict[0][0] != 0


def test_a_cat_is_not_truncated_by_another_compiler():
    prog = program([(ops.Catstate(3.0), [0])])
    state = sf.Engine("additive").run(prog, compile_options={"compiler": "fock"}).state
    assert_within(state.mean_photon(0)[0], 9 * math.tanh(9))


def test_an_operation_written_as_calls_of_the_backend():
    class Doubled(ops.Dgate):
        def _apply(self, reg, backend, **kwargs):
            backend.displacement(2 * self.p[0], self.p[1], *reg)

    class Counter(ops.Measurement):
        def __init__(self):
            super().__init__([], None)

        def _apply(self, reg, backend, shots=1, **kwargs):
            return backend.measure_fock(reg, shots=shots)

    class Truncated(ops.Catstate):
        def _apply(self, reg, backend, **kwargs):
            super()._apply(reg, backend, **kwargs)

    steps = [(Doubled(0.5), [0]), (Doubled(0.2).H, [0]), (ops.Fock(2), [1]), (Counter(), [1])]
    result = sf.Engine("additive").run(program(steps))
    assert result.samples.tolist() == [[2]]
    assert result.state.quad_expectation(0)[0] == pytest.approx(1.2)
    with pytest.raises(UnsupportedError, match="truncate itself"):
        state_of([(Truncated(1.0), [0])])
    free = sf.Program(1)
    free.append(Doubled(free.params("r")), [0])
    with pytest.raises(UnsupportedError, match="an _apply of its own"):
        differentiate(free, lambda state: state.mean_photon(0)[0])([0.3])


def test_a_compiled_time_domain_program_pickles():
    compiled = delay_loop(3, ops.MeasureFock()).compile(compiler="additive")
    twin = pickle.loads(pickle.dumps(compiled))
    assert sf.Engine("additive").run(twin).samples.shape == (1, 1, 3)


GENERAL = np.random.default_rng(1).normal(size=(4, 4)) / 2


@pytest.mark.parametrize(
    ("modes", "X", "Y"),
    [
        ([2, 0], GENERAL, 3 * np.eye(4) + GENERAL.T @ GENERAL),
        (1, np.sqrt(0.6) * np.eye(2), 0.4 * np.eye(2)),
        ([0], np.sqrt(2) * np.eye(2), np.eye(2)),
        ([0], np.diag([1.0, -1.0]), 2 * np.eye(2)),
        ([0], np.diag([1.0, 0.0]), np.eye(2)),
        ([1], np.diag([2.0, 0.5]), np.diag([0.3, 0.0])),
        ([1], np.array([[1.0, 0.0], [0.7, 1.0]]), None),
    ],
)
def test_any_gaussian_channel(modes, X, Y):
    engine = sf.Engine("additive")
    steps = [(ops.S2gate(0.4, 1), [0, 1]), (ops.Dgate(0.5, 2), [1]), (ops.BSgate(1, 2), [1, 2])]
    before = engine.run(program([*steps, (ops.BSgate(0.5, 1), [0, 2])])).state
    engine.backend.gaussian_cptp(modes, X, Y)
    rows = np.concatenate([np.ravel(modes), np.ravel(modes) + 3])
    matrix, noise, after = np.eye(6), np.zeros((6, 6)), engine.backend.state()
    matrix[np.ix_(rows, rows)], noise[np.ix_(rows, rows)] = X, 0 if Y is None else Y
    assert_exact(after.cov(), matrix @ before.cov() @ matrix.T + noise)
    assert_exact(after.means(), matrix @ before.means())


def test_a_gaussian_channel_on_a_photon():
    backend = AdditiveBackend()
    backend.begin_circuit(1)
    backend.prepare_fock_state(1, 0)
    with pytest.raises(ValueError, match="not a channel"):
        backend.gaussian_cptp(0, 0.5 * np.eye(2), 0.1 * np.eye(2))
    backend.gaussian_cptp(modes=0, X=np.sqrt(0.6) * np.eye(2), Y=0.4 * np.eye(2))
    assert_sampled(backend.state().fock_prob([1], method="sample", seed=1), 0.6)
    assert backend.add_mode() == [1]


def test_states_compare_equal():
    def one(*operations):
        return state_of([(op, [0]) for op in operations])

    wide = [*through([1] * 40, haar(80)), (ops.LossChannel(0.5), [0])]
    assert state_of(wide) == state_of(wide) != state_of(through([1] * 40, haar(80, 2)))
    assert one(ops.Coherent(0.3)) == one(ops.Dgate(0.6), ops.LossChannel(0.25)) != one(ops.Vacuum())
    assert one(ops.Fock(2)) == one(ops.Fock(2), ops.Rgate(0.4))
    assert one(ops.Fock(11)) != one(ops.Fock(12))
    lossy = one(ops.Fock(1), ops.LossChannel(0.5))
    assert lossy == one(ops.DensityMatrix(np.eye(2) / 2))
    # These agree in every first and second moment.
    assert lossy != one(ops.DensityMatrix(np.diag([0.75, 0, 0.25])))
    assert state_of(HOM) != state_of([*HOM, (ops.Rgate(0.5), [0])])
    heralded = state_of([(ops.S2gate(0.5), [0, 1]), (ops.MeasureFock(select=1), [0])])
    assert heralded == state_of([(ops.Fock(1), [1])]) != state_of([(ops.Fock(2), [1])])
    assert lossy != state_of(HOM) and lossy != "state" and lossy in {lossy}


@pytest.mark.parametrize("photon_first", [False, True])
def test_a_photon_joins_after_a_selected_homodyne(photon_first):
    source, measure = (ops.S2gate(0.5), [0, 1]), (ops.MeasureHomodyne(0, select=0.7), [0])
    join = [(ops.Fock(1), [2]), (ops.BSgate(0.6, 0.3), [1, 2])]
    state = state_of([source, *join, measure] if photon_first else [source, measure, *join])
    # The partner is left with the variance 1/cosh 2r and the mean 0.7 tanh 2r in x.
    v, mean = 1 / math.cosh(1), 0.7 * math.tanh(1)
    dark = 2 / math.sqrt((1 + v) * (1 + 1 / v)) * math.exp(-(mean**2) / (2 + 2 * v))
    exact = dark * math.cos(0.6) ** 2
    assert state.is_pure
    assert_exact(state.fock_prob([0, 0, 1]), exact)
    assert_sampled(state.fock_prob([0, 0, 1], method="sample"), exact)


@pytest.mark.parametrize("repeats", [1, 45])
def test_a_herald_on_an_uncoupled_mode_keeps_its_phase(repeats):
    herald = [(ops.Coherent(1.0, 0.7), [0]), (ops.MeasureFock(select=2), [0])]
    state, phase = state_of([(ops.Fock(1), [1]), *herald * repeats]), np.exp(1.4j * repeats)
    assert_exact(state.amplitude([0, 1]), phase)
    assert_exact(state.ket(cutoff=2), np.array([[0, phase], [0, 0]]))
    assert_exact(state_of([(ops.Fock(1), [1])]).overlap(state), phase.conjugate())
    if repeats == 1:
        assert_sampled(state.amplitude([0, 1], method="sample", epsilon=0.2), phase)


def test_a_rounded_interferometer_stands_for_the_nearest_unitary():
    rounded, modes = haar(3).round(4), [0, 1, 2]
    nearest = rounded @ np.linalg.inv(sqrtm(rounded.conj().T @ rounded))
    state = state_of([(ops.Fock(1), [0]), (ops.Interferometer(rounded, tol=1e-3), modes)])
    assert_exact(state.amplitude([0, 1, 0]), nearest[1, 0], error=1e-11)
    for refused in (ops.Interferometer(rounded), ops.Interferometer(rounded.round(2), tol=1e-3)):
        with pytest.raises(ValueError, match="not unitary"):
            state_of([(refused, modes)])


def test_modes_of_run_are_register_indices_after_del():
    prog = sf.Program(3)
    with prog.context as q:
        ops.Fock(1) | q[1]
        ops.Fock(2) | q[2]
        ops.Del | q[0]
    assert_within(sf.Engine("additive").run(prog, modes=[1]).state.mean_photon(0)[0], 1)
    with pytest.raises(ValueError, match="mode 0"):
        sf.Engine("additive").run(prog, modes=[0])
