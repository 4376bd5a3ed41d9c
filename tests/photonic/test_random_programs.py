"""Every state method, sampled and exact, against the built-in backends on random programs."""

import os

import numpy as np
import pytest
from strawberryfields import ops
from thewalrus import quantum

from sf_additive import BudgetExceededError
from tests.photonic.helpers import assert_within, built_in_state, state_of
from tests.photonic.random_programs import Draws

SEEDS = range(int(os.environ.get("RANDOM_PROGRAMS", 10)))
X, P = np.linspace(-6, 6, 25), np.linspace(-7, 7, 29)
KET = np.array([0.6, 0.64j, -0.48])


def shared_queries(rng, modes):
    """Each is a state method, its arguments and its keywords."""
    quadratic = rng.normal(size=(2 * modes, 2 * modes))
    alphas = 0.3 * (rng.normal(size=modes) + 1j * rng.normal(size=modes))
    return [
        ("mean_photon", [1]),
        ("quad_expectation", [0, 0.7]),
        ("poly_quad_expectation", [0.2 * (quadratic + quadratic.T), quadratic[0], 0.5, 0.3]),
        ("number_expectation", [[0, 1]]),
        ("parity_expectation", [list(range(modes))]),
        ("fock_prob", [[1] + [0] * (modes - 1)]),
        ("fidelity_vacuum", []),
        ("fidelity_coherent", [alphas]),
        ("wigner", [1, X[8:17], P[10:17]]),
        ("x_quad_values", [0, X[8:17], P]),
        ("p_quad_values", [1, X, P[10:17]]),
    ]


def from_density_matrix(rho):
    """The other queries with their values, from ρ of modes 0 and 1."""
    table, n = np.einsum("iijj->ij", rho).real, np.arange(len(rho))
    matrix = np.array([[0.3, 1j], [0.5, -0.7]])
    totals = np.bincount((n[:, None] + 2 * n).ravel(), table.ravel())
    phases = np.exp(0.7j * n) @ table @ np.exp(-1.9j * n)
    own = np.einsum("iijk->jk", rho)[:3, :3]
    product = np.einsum("ijkl,ji,lk", rho[:2, :2, :2, :2], matrix, matrix.T)
    return [
        ("reduced_dm", [1], own),
        ("reduced_dm", [[0, 1]], rho[:3, :3, :3, :3]),
        ("fidelity", [KET, 1], np.vdot(KET, own @ KET).real),
        ("marginal_prob", [{1: 1}], table[:, 1].sum()),
        ("marginal_probs", [[1, 0]], table[:3, :3].T),
        ("click_prob", [{0: True, 1: False}], table[1:, 0].sum()),
        ("expectation", [{0: matrix, 1: matrix.T}], product),
        ("phase_expectation", [{0: 0.7, 1: -1.9}], phases),
        ("grouped_probs", [{0: 1, 1: 2}, 4], totals[:5]),
        ("binned_probs", [[[1], [0]]], table[:3, :3].T),
    ]


def compare(state, expected, slack):
    """All queries on both routes. Only a refusal that the docs state may stand for an answer."""
    sampled = 0
    has_last_gates = bool(state._output.circuit.model.last_gates)
    budget = {"max_samples": 50_000} if has_last_gates else {}  # Their samples are slow.
    for name, arguments, value in expected:
        for method, epsilon in (
            ("exact", 1e-4),
            ("sample", 0.1 if "quad_values" in name else 0.03),
        ):
            try:
                result = getattr(state, name)(*arguments, method=method, epsilon=epsilon, **budget)
            except BudgetExceededError:
                assert method == "sample" and has_last_gates, name
                continue
            is_pair = isinstance(result, tuple)
            for ours, theirs in zip(result, value, strict=True) if is_pair else [(result, value)]:
                assert ours.error <= epsilon and (method == "sample" or not ours.samples)
                assert_within(ours, np.squeeze(theirs), slack * (1000 if is_pair else 1))
                sampled += ours.samples > 0 and np.abs(theirs).max() > 3 * ours.error
    assert sampled >= (1 if has_last_gates else 5)


@pytest.mark.parametrize("seed", SEEDS)
def test_gaussian_programs(seed):
    draws = Draws(seed, 3)
    steps = draws.program()
    theirs, ours = built_in_state(steps, 3), state_of(steps, 3, cutoff_dim=3, delta=1e-4)
    expected = [(n, a, getattr(theirs, n)(*a)) for n, a in shared_queries(draws.rng, 3)]
    rho = quantum.density_matrix(*theirs.reduced_gaussian([0, 1]), cutoff=24)
    expected += from_density_matrix(rho)
    expected.append(("all_fock_probs", [], theirs.all_fock_probs(cutoff=3)))
    expected.append(("dm", [], quantum.density_matrix(theirs.means(), theirs.cov(), cutoff=3)))
    compare(ours, expected, 1e-9 + 2 * abs(1 - np.einsum("iijj", rho)))
    assert_within(ours.cov(), theirs.cov(), 1e-9)
    assert ours.is_pure == theirs.is_pure


@pytest.mark.parametrize("seed", SEEDS)
def test_non_gaussian_programs(seed):
    draws = Draws(seed, 2, cutoff=18)
    steps = draws.program()
    theirs, ours = built_in_state(steps, 2, 18), state_of(steps, 2, cutoff_dim=3, delta=1e-4)
    rho = theirs.dm()
    # The top levels tell whether the run has converged: `Vgate` keeps the trace whatever happens.
    edge = 1 - np.einsum("iijj", rho[:15, :15, :15, :15]).real
    assert edge < 1e-4
    expected = [(n, a, getattr(theirs, n)(*a)) for n, a in shared_queries(draws.rng, 2)]
    expected += from_density_matrix(rho)
    expected.append(("all_fock_probs", [], theirs.all_fock_probs()[:3, :3]))
    has_cubic = any(isinstance(op, ops.Vgate) for op, _ in steps)
    compare(ours, expected, 1e-7 + (abs(edge) ** 0.5 if has_cubic else 30 * abs(edge)))
    if ours.is_pure:
        ket = ours.ket()
        assert np.allclose(
            np.einsum("ik,jl->ijkl", ket, ket.conj()), rho[:3, :3, :3, :3], atol=1e-4
        )
