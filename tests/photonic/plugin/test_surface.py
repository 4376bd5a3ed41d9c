"""What each query returns and explains, and how a program's text is read."""

import typing

import numpy as np
import pytest
from thewalrus.symplectic import interferometer, two_mode_squeezing

import sf_additive
from sf_additive import observables
from sf_additive.plugin.state.additive_state import QUERIES
from tests.photonic.helpers import assert_exact, haar, ops, state_of, through

STATE = state_of(through([1, 1], haar(2)), cutoff_dim=3)
AXIS = np.linspace(-2, 2, 5)
ARGUMENTS = {
    **dict.fromkeys(["all_fock_probs", "dm", "fidelity_vacuum", "ket", "trace"], ()),
    "herald_probability": (),
    **dict.fromkeys(["amplitude", "fock_prob", "marginal_prob", "click_prob"], ([1, 1],)),
    **dict.fromkeys(["fidelity_coherent", "phase_expectation"], ([0.3, 0.5],)),
    **dict.fromkeys(["marginal_probs", "mean_photon", "number_expectation"], (0,)),
    **dict.fromkeys(["parity_expectation", "quad_expectation", "reduced_dm"], (0,)),
    **dict.fromkeys(["heavy_outcomes", "sparse_distribution"], (0.2,)),
    **dict.fromkeys(["p_quad_values", "wigner", "x_quad_values"], (0, AXIS, AXIS)),
    "binned_probs": ([[0], [1]],),
    "binned_click_probs": ([[0], [1]],),
    "click_cumulants": (),
    "diagonal_expectation": ([0], [1, 2]),
    "expectation": (observables.parity(0),),
    "fidelity": ([0.6, 0.8], 0),
    "grouped_probs": ([1, 2], 4),
    "marginal": (0, AXIS),
    "overlap": (STATE,),
    "poly_quad_expectation": (np.eye(4),),
}


@pytest.mark.parametrize("query", QUERIES)
def test_a_query_returns_its_declared_type(query):
    method = getattr(STATE, query)
    result, declared = method(*ARGUMENTS[query]), typing.get_type_hints(method)["return"]
    if typing.get_origin(declared) in (tuple, dict):
        results = list(result.values() if isinstance(result, dict) else result)
        declared = typing.get_args(declared)[-1]
    else:
        results = [result]
    assert results and all(isinstance(each, declared) for each in results)
    for each in results:
        if isinstance(each, sf_additive.Estimate):
            assert sum(each.error_parts.values()) == pytest.approx(each.error, 1e-12, 0)


@pytest.mark.parametrize("method", ["auto", "sample"])
@pytest.mark.parametrize("query", QUERIES)
def test_explain_names_the_route_that_runs(query, method):
    options = {"method": method, "epsilon": 0.2}
    explanation = STATE.explain(query, *ARGUMENTS[query], **options)
    assert f"Chosen: {explanation.chosen}." in repr(explanation)
    result = getattr(STATE, query)(*ARGUMENTS[query], **options)
    if query not in ("heavy_outcomes", "sparse_distribution"):  # They begin with a search.
        first = result[0] if isinstance(result, tuple) else result
        assert explanation.chosen in first.method.split("+")


def test_explain_runs_nothing():
    state = state_of(through([1] * 60, haar(60)))
    explanation = state.explain("fock_prob", [1] * 60, epsilon=1e-7, max_samples=10**18)
    assert max(row.samples for row in explanation.rows) > 1e6 and explanation.chosen
    assert state.explain("amplitude", [1] * 60, method="exact").chosen is None


def test_explain_leaves_a_generator_alone_and_checks_its_input():
    rng = np.random.default_rng(1)
    before = rng.bit_generator.state
    state_of([(ops.Fock(1), [0])], seed=rng).explain("number_expectation", 0)
    STATE.explain("number_expectation", 0, seed=rng)
    assert rng.bit_generator.state == before
    with pytest.raises(ValueError, match="marginal_prob"):
        STATE.explain("marginals")
    with pytest.raises(TypeError, match="epsilon"):
        STATE.explain("trace", epsilom=0.1)


def test_a_refusal_names_the_register_and_not_its_mode():
    steps = [(ops.Fock(1), [0]), (ops.Fock(2), [0]), (ops.BSgate(), [0, 1])]
    state = state_of([*steps, (ops.Kgate(0.1), [0]), (ops.BSgate(), [0, 1])])
    assert "command 3, on q[0]" in repr(state.explain("fock_prob", [1, 1]))


def test_mixed_gaussian_light_stays_mixed_when_a_photon_joins_it_after_a_homodyne():
    source = [(ops.S2gate(0.5), [0, 1]), (ops.LossChannel(0.6), [0])]
    source.append((ops.MeasureHomodyne(0, select=0.4), [0]))
    state = state_of([*source, (ops.Fock(1), [2]), (ops.BSgate(), [1, 2])])
    variance, cross = np.cosh(1), 0.6**0.5 * np.sinh(1)
    gain = cross / (0.6 * variance + 0.4)
    photons = (2 * variance - gain * cross + (0.4 * gain) ** 2 - 2) / 4
    assert_exact(state.mean_photon(1)[0], (photons + 1) / 2)


def test_a_rounded_gaussian_matrix_passes_by_its_own_tol():
    matrix = interferometer(haar(2)) @ two_mode_squeezing(0.4, 0.3)
    covariance = matrix @ matrix.T
    skew = np.triu(np.full((4, 4), 1e-4), 1)
    for op in (
        ops.GaussianTransform(matrix.round(3), tol=1e-2),
        ops.Gaussian(covariance * (1 - 2e-4), tol=1e-2),
        ops.Gaussian(covariance * (1 + 1e-3) + skew, tol=1e-3),
    ):
        found = state_of([(op, [0, 1])]).cov()
        assert found.error < 1e-9 and np.abs(found - covariance).max() < 3e-3
    for op in (ops.Gaussian(covariance * (1 - 2e-4)), ops.Gaussian(np.diag([2, 0.5, 2, 0.5]))):
        with pytest.raises(ValueError, match="uncertainty principle"):
            state_of([(op, [0, 1])])
