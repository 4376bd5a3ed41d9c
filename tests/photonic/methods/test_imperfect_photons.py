"""A noise model is honoured by every count, and refused by everything else."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.stats import chisquare, poisson

from sf_additive import NoiseModel, UnsupportedError, kernel_matrix
from sf_additive.model.operators.one_mode import FockOperator
from sf_additive.observables import create, destroy, number, x
from sf_additive.planning.routes import CHOOSER, ROUTES
from sf_additive.plugin.state.additive_state import QUERIES
from sf_additive.queries.expectation import Expectation, PhotonTotal
from tests.photonic import internal_modes as brute
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    haar,
    ops,
    program,
    run,
    sf,
    state_of,
    through,
    weak_mixer,
)
from tests.tracing import files_run_by

SPLITTER = np.array([[1, 1j], [1j, 1]]) / math.sqrt(2)
DOT = {"indistinguishability": 0.9, "g2": 0.05, "brightness": 0.6, "transmittance": 0.7}


def noisy(inputs, unitary, **fields):
    return state_of(through(inputs, unitary), noise_model=NoiseModel(**fields))


def gram(photons, dimensions, rng):
    states = rng.normal(size=(dimensions, photons, 2)) @ [1, 1j] + 1
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


@pytest.mark.parametrize(
    ("fields", "values"),
    [
        ({"indistinguishability": 0.92}, {(1, 1): 0.04}),
        (DOT, {(1, 1): 0.0120702980, (2, 0): 0.0837055076, (0, 0): 0.3341430514}),
        ({**DOT, "g2_distinguishable": False}, {(1, 1): 0.0113002656, (2, 0): 0.0840905238}),
    ],
)
def test_two_photons_give_the_figures_of_perceval(fields, values):
    state = noisy([1, 1], SPLITTER, **fields)
    for pattern, value in values.items():
        assert_exact(state.fock_prob(pattern), value, 1e-10)


@pytest.mark.parametrize(("overlap", "value"), [(0.5j, 5 / 36), (0.5, 7 / 36)])
def test_the_phase_of_an_overlap_matters(overlap, value):
    overlaps = [[1, overlap, 0.5], [np.conj(overlap), 1, 0.5], [0.5, 0.5, 1]]
    fourier = np.exp(2j * np.pi / 3 * np.outer(range(3), range(3))) / math.sqrt(3)
    state = noisy([1, 1, 1], fourier, overlaps=overlaps)
    assert_exact(state.fock_prob([1, 1, 1]), value)
    assert_sampled(state.fock_prob([1, 1, 1], method="sample"), value)


def random_case(seed):
    """Three modes with loss between them, and a value of each field for each mode."""
    rng = np.random.default_rng(seed)
    inputs = [[1, 1, 0], [1, 0, 1], [1, 1, 1], [2, 1, 0], [1, 0, 1], [1, 3, 0]][seed % 6]
    fields = {name: rng.uniform(0.7, 1, 3) for name in ("brightness", "transmittance")}
    fields |= {"indistinguishability": rng.uniform(0, 1, 3), "efficiency": rng.uniform(0.7, 1, 3)}
    fields |= {"g2": rng.uniform(0, 0.4, 3) * [1, sum(inputs) < 3, sum(inputs) < 3]}
    fields |= {
        "g2_distinguishable": seed % 4 < 2,
        "dark_count": rng.uniform(0, 0.05, 3) * (seed % 2),
    }
    if seed % 6 in (1, 2):
        fields["overlaps"] = gram(sum(inputs), 2, rng)
    first, second = haar(3, seed), weak_mixer(3, seed=seed)
    steps = [*through(inputs, first), (ops.LossChannel(0.8), [1])]
    steps.append((ops.Interferometer(second), [0, 1, 2]))
    transfer = second @ np.diag([1, math.sqrt(0.8), 1]) @ first
    noise = NoiseModel(**fields)
    return steps, noise, brute.distribution(transfer, inputs, noise, most_dark=8)


@pytest.mark.filterwarnings("ignore:The source fields")
@pytest.mark.parametrize("seed", range(6))
def test_every_count_agrees_with_explicit_internal_modes(seed):
    steps, noise, chances = random_case(seed)
    state, unit = state_of(steps, noise_model=noise, epsilon=1e-7), np.eye(3)
    phases = np.array([0.4, -1.1, 2.0])
    product, single = state.number_expectation([0, 2]), state.mean_photon(1)
    for result, function in [
        (state.fock_prob([1, 0, 1]), lambda n: all(n == [1, 0, 1])),
        (state.marginal_prob({1: 2}), lambda n: n[1] == 2),
        (state.click_prob({0: True, 1: False, 2: True}), lambda n: all((n > 0) == [1, 0, 1])),
        (state.parity_expectation([0, 1]), lambda n: (-1) ** n[:2].sum()),
        (state.phase_expectation(phases), lambda n: np.exp(1j * phases @ n)),
        (state.diagonal_expectation([2], [0.5, -1]), lambda n: {0: 0.5, 1: -1}.get(n[2], 0)),
        (state.expectation(number(0) * number(1) - number(2)), lambda n: n[0] * n[1] - n[2]),
        (single[0], lambda n: n[1]),
        (single[1], lambda n: (n[1] - single[0]) ** 2),
        (product[0], lambda n: n[0] * n[2]),
        (product[1], lambda n: (n[0] * n[2] - product[0]) ** 2),
    ]:
        assert_exact(result, brute.mean(chances, function), 1e-9)
    for result, weights, size in [
        (state.all_fock_probs(cutoff=3), unit, 3),
        (state.marginal_probs([2, 0], 9), unit[[2, 0]], 9),
        (state.binned_probs([[0, 1], [1, 2]], 4), [[1, 1, 0], [0, 1, 1]], 4),
        (state.grouped_probs([2, -1, 1], 5), [[2, -1, 1]], 6),
    ]:
        assert_exact(result, brute.table(chances, weights, size), 1e-9)

    sampled = {"method": "sample", "epsilon": 0.015}
    table = brute.table(chances, [[1, 1, 0], [0, 0, 1]], 3)
    assert_sampled(state.binned_probs([[0, 1], [2]], 3, **sampled), table)
    turned = brute.mean(chances, lambda n: np.exp(0.3j * phases @ n))
    assert_sampled(state.phase_expectation(0.3 * phases, **sampled), turned)

    heavy = state.heavy_outcomes(0.08)
    assert {n for n, p in chances.items() if p >= 0.08} <= heavy.keys() and heavy
    assert all(abs(p - chances[n]) <= p.error + 1e-9 for n, p in heavy.items())

    heralded = state_of([*steps, (ops.MeasureFock(select=1), [0])], noise_model=noise)
    joint = brute.table(chances, unit[:2], 16)[1]
    assert_exact(heralded.marginal_probs([1], 3, epsilon=1e-7), joint[:3] / joint.sum(), 1e-9)

    shots = run([*steps, (ops.MeasureFock(), [0, 1, 2])], shots=20_000, noise_model=noise).samples
    assert_drawn_from(shots, chances)


def assert_drawn_from(shots, chances):
    likely = [n for n, p in chances.items() if p * len(shots) > 10]
    seen = [np.all(shots == n, axis=1).sum() for n in likely]
    expected = [chances[n] * len(shots) for n in likely]
    rest = len(shots) - sum(expected)
    assert chisquare([*seen, len(shots) - sum(seen) + 1], [*expected, rest + 1]).pvalue > 1e-3


@pytest.mark.parametrize("distinguishable", [True, False])
def test_few_modes_of_many_sources_agree_with_the_permanent(distinguishable):
    fields = {**DOT, "g2": 0.2, "g2_distinguishable": distinguishable}
    state = noisy([1] * 9, haar(12), **fields)
    queries = [((0, 1), None), ((3,), 5), ((), 7)]
    for modes, total in queries:
        query = query_of(state, modes, total)
        routes = [
            r
            for r in ROUTES
            if r.name in ("imperfect-quadrature", "glynn") and r.serves is Expectation
        ]
        offers = [offer for route in routes for offer in route.offers(query, state._options)]
        (first, error), (second, more) = (offer.compute(state._options) for offer in offers)
        assert np.abs(first).max() > 0.05 and (error + more).total < 1e-8
        assert np.abs(first - second).max() <= (error + more).total


def query_of(state, modes, total):
    every = range(state.num_modes)
    totals = [PhotonTotal(dict.fromkeys(every, 1), total)] if total else []
    factors = {mode: FockOperator.counts(14) for mode in modes}
    return Expectation(state._output.noise.photons(every), factors, totals)


def test_a_hundred_photons():
    state = noisy([1] * 100, haar(200), indistinguishability=0.9, g2=0.01, transmittance=0.7)
    table, (mean, variance) = state.marginal_probs([0], 40), state.mean_photon(0)
    assert table.method == "imperfect-quadrature" and table.error < 1e-7
    assert_exact(mean, table @ np.arange(40), 1e-6)
    assert_exact(variance, table @ (np.arange(40) - mean) ** 2, 1e-6)
    assert_sampled(state.marginal_probs([0], 40, method="sample", epsilon=0.03), table, 1e-7)


def test_perceval_agrees():
    perceval = pytest.importorskip("perceval")
    unitary = haar(4)
    for distinguishable in (True, False):
        fields = {**DOT, "g2_distinguishable": distinguishable}
        noise = perceval.NoiseModel(**fields)
        processor = perceval.Processor("SLOS", perceval.Unitary(perceval.Matrix(unitary)), noise)
        processor.min_detected_photons_filter(0)
        processor.with_input(perceval.BasicState([1, 1, 1, 0]))
        theirs = np.zeros((7,) * 4)
        for pattern, chance in processor.probs(precision=0)["results"].items():
            theirs[tuple(pattern)] = chance
        assert_exact(noisy([1, 1, 1], unitary, **fields).all_fock_probs(cutoff=7), theirs, 1e-9)


def test_detectors_work_on_any_light():
    noise = NoiseModel(efficiency=[0.5, 0.8], dark_count=[0.1, 0.0])
    steps = [(ops.Coherent(1.0), [0]), (ops.BSgate(math.pi / 4, 0), [0, 1])]
    state, means = state_of(steps, noise_model=noise), [0.35, 0.4]
    chances = np.outer(*(poisson.pmf(range(12), mean) for mean in means))
    assert_exact(state.marginal_probs([0, 1], 12), chances)
    assert_exact(state.click_prob({0: True}), 1 - math.exp(-0.35))
    assert_exact(state.mean_photon(0)[1], 0.35)
    assert_exact(state.binned_probs([[0, 1]], 4), poisson.pmf(range(4), 0.75))
    shots = run([*steps, (ops.MeasureFock(), [0, 1])], shots=5000, noise_model=noise).samples
    assert_drawn_from(shots, dict(np.ndenumerate(chances)))


def test_a_dark_count_can_herald():
    noise = NoiseModel(dark_count=[2, 0, 0], indistinguishability=0.5)
    steps = [*through([1, 0], SPLITTER), (ops.MeasureThreshold(select=1), [0])]
    false = (1 - math.exp(-2)) / (2 - math.exp(-2))
    assert_exact(state_of(steps, 3, noise_model=noise).marginal_prob({1: 1}), false)
    steps_on = [*steps, (ops.MeasureThreshold(), [1])]
    clicks = [run(steps_on, 3, noise_model=noise, seed=seed).samples[0, 1] for seed in range(40)]
    assert abs(np.mean(clicks) - false) < 0.25
    three = [*steps[:-1], (ops.MeasureFock(select=3), [0])]
    assert_exact(state_of(three, 3, noise_model=noise).marginal_prob({1: 0}), 0.6)
    with pytest.raises(ValueError, match="probability 0"):
        state_of(three, noise_model=NoiseModel(g2=0.1))


NO_MEANING = {
    "amplitude": ([1, 1],),
    "dm": (),
    "expectation": (create(0) * destroy(1) + x(0),),
    "fidelity": ([0, 1], 0),
    "fidelity_coherent": ([0.1, 0],),
    "fidelity_vacuum": (),
    "ket": (),
    "marginal": (0, [0, 1]),
    "overlap": (state_of(through([1, 1], SPLITTER)),),
    "p_quad_values": (0, [0, 1], [0, 1]),
    "poly_quad_expectation": (np.diag([1, 0, 0, 0]),),
    "quad_expectation": (0,),
    "reduced_dm": ([0],),
    "wigner": (0, [0], [0]),
    "x_quad_values": (0, [0, 1], [0, 1]),
}
COUNTS = {
    *("all_fock_probs", "binned_probs", "click_prob", "diagonal_expectation", "fock_prob"),
    *("grouped_probs", "heavy_outcomes", "marginal_prob", "marginal_probs", "mean_photon"),
    *("number_expectation", "parity_expectation", "phase_expectation", "sparse_distribution"),
    *("herald_probability", "trace", "binned_click_probs", "click_cumulants"),
}


@pytest.mark.parametrize("fields", [{"g2": 0.1}, {"efficiency": 0.9}, {"dark_count": 0.1}])
def test_other_queries_say_that_they_have_no_meaning(fields):
    state = pickle.loads(pickle.dumps(noisy([1, 1], SPLITTER, **fields)))
    assert set(QUERIES) == NO_MEANING.keys() | COUNTS
    for name, arguments in [*NO_MEANING.items(), ("means", ()), ("__eq__", NO_MEANING["overlap"])]:
        with pytest.raises(UnsupportedError, match="no meaning under a noise_model"):
            getattr(state, name)(*arguments)
    with pytest.raises(UnsupportedError, match="homodyne measurement has no meaning"):
        run([(ops.MeasureX, [0])], noise_model=NoiseModel(**fields))
    assert "pure=False" in repr(state) and state.trace() == 1


def test_no_route_for_ideal_light_can_see_the_noise():
    state = noisy([1, 1], SPLITTER, indistinguishability=0.5)
    rows = CHOOSER.choose(query_of(state, [0], None), state._options).explain().rows
    offered = [row.route for row in rows if math.isfinite(row.seconds)]
    assert offered and all(route.startswith("imperfect") for route in offered)
    assert any("only ideal photons" in row.note for row in rows)
    with pytest.raises(UnsupportedError, match="no meaning"):
        _ = state._output.model


def test_a_kerr_gate_among_the_photons_takes_loss_but_no_internal_modes():
    splitter = ops.BSgate(0.7, 0.2), [0, 1]
    gates = [splitter, (ops.Kgate(0.9), [0]), splitter]
    sources = [(ops.Fock(1), [0]), (ops.Fock(1), [1])]
    lossy = [*sources, (ops.LossChannel(0.5), [0]), *gates, (ops.LossChannel(0.8), [1])]
    noise = NoiseModel(brightness=[0.5, 1], efficiency=[1, 0.8])
    table = state_of([*sources, *gates], noise_model=noise).all_fock_probs(cutoff=3)
    assert_exact(table, state_of(lossy).all_fock_probs(cutoff=3), 1e-9)
    for steps in (gates, [splitter, (ops.Dgate(0.3), [0])], [(ops.Sgate(0.1), [0]), splitter]):
        with pytest.raises(UnsupportedError, match="need Fock states in a passive circuit"):
            state_of([*sources, *steps], noise_model=NoiseModel(g2=0.1)).marginal_prob({0: 1})


def test_values_follow_the_register_and_overlaps_the_order_of_modes():
    steps = [(ops.Fock(1), [2]), (ops.Coherent(1), [0]), (ops.Fock(1), [0]), (ops.Fock(1), [1])]
    overlaps = [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]
    noise = NoiseModel(brightness=[0.5, 1, 1], overlaps=overlaps, efficiency=[1, 0.8, 1])
    state = state_of([*steps, (ops.BSgate(), [0, 1])], noise_model=noise)
    assert_exact(state.marginal_prob({0: 1, 1: 1}), 0.5 * 0.8 * (1 - 0.36) / 2)


def test_extreme_sources():
    for fields, coincidences in [
        ({"indistinguishability": 0}, 0.5),
        ({"indistinguishability": 1e-300}, 0.5),
        ({"g2": 0.1, "brightness": 0}, 0),
        ({"g2": 0.1, "efficiency": 0}, 0),
        ({"g2": 1e-18}, 0),
        ({"g2": 0.5}, 0),
        ({"overlaps": np.ones((2, 2)) + 1e-10 * np.eye(2)[::-1]}, 0),
    ]:
        state = noisy([1, 1], SPLITTER, **fields)
        assert_exact(state.fock_prob([1, 1]), coincidences)
        sampled = state.fock_prob([1, 1], method="sample", epsilon=0.05)
        assert abs(sampled - coincidences) <= sampled.error
        steps = [*through([1, 1], SPLITTER), (ops.MeasureFock(), [0, 1])]
        shots = run(steps, shots=2000, noise_model=NoiseModel(**fields)).samples
        assert abs(np.all(shots == 1, axis=1).mean() - coincidences) < 0.05


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *itertools.product(
            [
                "brightness",
                "indistinguishability",
                "g2",
                "transmittance",
                "efficiency",
                "dark_count",
            ],
            [-0.1, math.nan, 101, [[0.1]], [0.1, 0.1, 0.1], 0.1j],
        ),
        ("g2", 0.6),
        ("overlaps", [[1, 0.5], [0.4, 1]]),
        ("overlaps", [[1, 1.1], [1.1, 1]]),
        ("overlaps", 0.9 * np.eye(2)),
        ("overlaps", np.eye(3)),
        ("overlaps", [1, 1]),
    ],
)
def test_a_wrong_value_names_its_field(field, value):
    with pytest.raises(ValueError, match=field):
        noisy([1, 1], SPLITTER, **{field: value})


def test_the_model_is_never_dropped_in_silence():
    noise = NoiseModel(transmittance=0.5)
    with pytest.warns(UserWarning, match="this program has none"):
        state_of([(ops.Coherent(1), [0])], noise_model=noise)
    with pytest.warns(UserWarning, match=r"Fock\(2\) stays ideal"):
        state_of(through([1, 2], SPLITTER), noise_model=noise)
    with pytest.raises(TypeError, match="backend_options"):
        sf.Engine("additive").run(sf.Program(1), noise_model=noise)
    with pytest.raises(TypeError, match=r"sf_additive\.NoiseModel"):
        state_of([], 1, noise_model={"g2": 0.1})
    with pytest.raises(TypeError, match="noise_model"):
        kernel_matrix(sf.Program(1), [[]], [[]], noise_model=noise)
    engine = sf.Engine("additive", backend_options={"noise_model": noise})
    for _ in range(2):
        assert_exact(engine.run(program([(ops.Fock(1), [0])])).state.marginal_prob({0: 1}), 0.5)
        engine.reset()
    assert noisy([1, 1], SPLITTER).is_pure
    assert (
        pickle.loads(pickle.dumps(noise)) == noise
        and repr(noise) == "NoiseModel(transmittance=0.5)"
    )


def test_a_marginal_runs_through_at_most_20_files(monkeypatch):
    monkeypatch.setattr("additive_core.running.tiers.INTERPRETED_SECONDS", 0)
    state = noisy([1] * 4, haar(8), **DOT)
    files = files_run_by(lambda: state.marginal_probs([0, 1], 3))
    assert "sf_additive.methods.permanent.glynn" in files and len(files) <= 20, " ".join(files)
