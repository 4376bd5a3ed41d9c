"""A route does no more work than it quoted. Work is counted from what its kernels are given."""

import math

import numpy as np
import pytest
import thewalrus
from scipy.stats import binom

from additive_core.errors import BudgetExceededError
from additive_core.plans.relative import RelativeMean
from additive_core.routes import chooser
from additive_core.sampling import mean
from additive_core.sampling.mean import SamplePlan
from sf_additive import hafnian, permanent
from sf_additive.matrices import frontier, torus
from sf_additive.matrices.blocks import MatrixBlock
from sf_additive.methods.gaussian import dft, diagonal, generating, torontonian
from sf_additive.methods.moments import cumulants
from sf_additive.methods.permanent import glynn, terms
from sf_additive.methods.phase_space import characteristic, quadrature, wigner
from sf_additive.model.kernels.products import unit_product
from sf_additive.model.operators import displacement, one_mode
from sf_additive.model.reduced import Reduced
from sf_additive.model.states import fock, tensor
from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    haar,
    ops,
    program,
    sf,
    state_of,
    state_on_fock,
    through,
)

# No quote may ask an input state for more inner-loop steps a second than this.
STEPS_PER_SECOND = 2.5e9
GRID = np.linspace(-5, 5, 67)
GKP = ops.GKP([0.7, 0.5], 0.3)
LOSSY_GKP = [(GKP, [0]), (ops.LossChannel(0.8), [0])]
SQUEEZED_GKP = [(GKP, [0]), (ops.MSgate(0.3, 0.8, 1.2, 0.99), [0])]
BRIGHT = through([ops.Squeezed(2.0)], haar(12))


KERNELS = [
    (displacement, "matrix_characteristics", lambda matrix, beta: matrix.size / 2 * beta.size),
    (one_mode, "matrix_characteristics", lambda matrix, beta: matrix.size / 2 * beta.size),
    (displacement, "displacement_matrices", lambda beta, size: size**2 * beta.size),
    (one_mode, "displacement_matrices", lambda beta, size: size**2 * beta.size),
    (one_mode, "laguerre_functions", lambda x, k, size: size * x.size),
    (wigner, "phasors", lambda angles: 22 * angles.size),
    (Reduced, "characteristic", lambda r, beta, *_: (20 + r.matrix.size / 8) * beta.shape[1]),
    (quadrature, "_multiply_shifted", lambda shifts, gains, x, *_: shifts.size * x.size / 2),
    (dft, "_eliminate_band", lambda band, d: d.size * (band.size / 4 + 20 * len(band))),
    (diagonal, "_fill_layer", lambda n, given, table: table.size * given[0].size / 4),
    (torontonian, "_find_dark", lambda nodes, *_: 2 * nodes.size),
    (torontonian, "_singles_and_pairs", lambda matrix, *_: 3 * matrix.size),
    (generating, "eliminate", lambda halves, matrix: len(halves) * len(matrix) ** 3 / 6),
    (generating, "tables_of", lambda forms, _, n: len(forms) * math.prod(n) * (len(n) + 1)),
    (cumulants, "convert", lambda series, sizes, sign: np.prod(sizes * (sizes + 1) / 2)),
    (cumulants, "_antidiagonal_sums", lambda table, sizes: table.size * (2 * len(sizes) + 2)),
    (glynn, "_sum_blocks", lambda n, block, shifts, *_: block.size / 2 * shifts.shape[3]),
    (terms, "_in_batches", lambda maps, factors, points, *_: points[0].size),
    (frontier, "_eliminate", lambda slices, n, edges, *_: n * slices.shape[1] * edges.size / 2),
    (torus, "_homogeneous_part", lambda n, q, *_: 2 * n * q.size * (4 + n / 16)),
    (fock.FockGroup, "bargmann", lambda group, y, *_: y.size / 2),
]


@pytest.fixture
def ledger(monkeypatch):
    """The name, the quote in seconds and the counted steps of each route that runs."""
    entries, attempt, sample = [], chooser.Choice._attempt, mean.estimate_mean
    steps, result = [], MatrixBlock.result

    def counted(function, count):
        return lambda *args: (steps.append(count(*args)), function(*args))[1]

    def entered(name, seconds, run):
        steps.clear()
        result = run()
        entries.append((name, seconds, sum(steps)))
        return result

    def exact(choice, offer, seconds):
        return entered(offer.name, offer.seconds, lambda: attempt(choice, offer, seconds))

    def summed(block, way, options):
        return entered(way.name, way.seconds, lambda: result(block, way, options))

    def sampled(sampler, options):
        seconds = SamplePlan(sampler, options.epsilon, options.delta).seconds
        return entered(sampler.name, seconds, lambda: sample(sampler, options))

    for owner, name, count in KERNELS:
        monkeypatch.setattr(owner, name, counted(getattr(owner, name), count))
    monkeypatch.setattr(chooser.Choice, "_attempt", exact)
    monkeypatch.setattr(MatrixBlock, "result", summed)
    monkeypatch.setattr(mean, "estimate_mean", sampled)
    return entries


SAMPLE = {"method": "sample", "epsilon": 0.1, "seed": 1}
CATS = through([ops.Catstate(1.0)] * 12, haar(12))
PHOTONS = through([1] * 14, haar(14))
QUERIES = [
    ("quadrature", SQUEEZED_GKP, lambda s: s.wigner(0, GRID, GRID)),
    ("quadrature", CATS, lambda s: s.wigner(0, GRID, GRID)),
    ("recurrence", LOSSY_GKP, lambda s: s.dm(cutoff=6)),
    ("quadrature", CATS, lambda s: s.reduced_dm([0], cutoff=12)),
    ("quadrature", PHOTONS, lambda s: s.reduced_dm([0, 1], cutoff=4)),
    ("gaussian", BRIGHT, lambda s: s.reduced_dm([0, 1], cutoff=20)),
    ("gaussian-dft", BRIGHT, lambda s: s.binned_probs([range(6), range(6, 9)], method="exact")),
    ("gaussian-dft", BRIGHT, lambda s: s.grouped_probs([1, 2] * 6, 9, method="exact")),
    ("gaussian", BRIGHT, lambda s: s.marginal_prob(dict.fromkeys(range(6), 2))),
    ("torontonian", BRIGHT, lambda s: s.click_prob([True] * 12)),
    ("torontonian", BRIGHT, lambda s: s.click_cumulants(order=4)),
    ("glynn", PHOTONS, lambda s: s.amplitude([1] * 14)),
    ("glynn-dft", PHOTONS, lambda s: s.binned_probs([range(7)])),
    ("cumulants", PHOTONS, lambda s: s.number_expectation([0, 1, 2])),
    ("fourier", [(ops.Fock(2), [0]), *PHOTONS[1:]], lambda s: s.marginal_probs([0, 1], **SAMPLE)),
    ("characteristic", LOSSY_GKP, lambda s: s.dm(cutoff=4, **SAMPLE)),
    ("characteristic", SQUEEZED_GKP, lambda s: s.wigner(0, GRID, GRID, **SAMPLE)),
    ("transition", CATS, lambda s: s.amplitude([2] * 12, **SAMPLE)),
]


@pytest.mark.parametrize(("name", "steps", "query"), QUERIES)
def test_a_route_keeps_to_its_quote(ledger, name, steps, query):
    query(state_of(steps))
    assert ledger[-1][0] == name and ledger[-1][2] > 0
    for _, seconds, work in ledger:
        assert work <= STEPS_PER_SECOND * seconds


RANDOM = np.random.default_rng(1).random((200, 200))
BAND = np.triu(np.tril(RANDOM + RANDOM.T, 12), -12)
SIGNED = RANDOM[:40, :40] + RANDOM[:40, :40].T - 1


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("frontier", lambda: hafnian(BAND)),
        ("glynn", lambda: permanent(RANDOM[:22, :22])),
        ("torus", lambda: hafnian(SIGNED, **SAMPLE)),
    ],
)
def test_a_matrix_route_keeps_to_its_quote(ledger, name, count):
    count()
    (route, seconds, work) = ledger[-1]
    assert route == name and 0 < work <= 2 * STEPS_PER_SECOND * seconds  # Their loops vectorise.


def test_the_walrus_is_given_no_more_than_was_quoted(ledger, monkeypatch):
    orders = []
    monkeypatch.setattr(thewalrus, "loop_hafnian", lambda A, D: orders.append(len(A)) or 0j)
    state_of(through([ops.Squeezed(0.3)] * 26, haar(26))).amplitude([1] * 26, method="exact")
    ((name, seconds, _),) = ledger
    assert name == "walrus" and orders == [26]
    assert STEPS_PER_SECOND * seconds >= 2**13 * 26**3


def test_a_long_pattern_of_mixed_light_with_a_photon_goes_to_the_walrus():
    state = state_of([*through([ops.Thermal(1.0)] * 11, haar(11)), (ops.Fock(1), [11])])
    chance = state.fock_prob([1] * 12, method="exact")
    assert chance.method == "walrus" and chance == pytest.approx(4.0**-11, rel=1e-6)


@pytest.mark.parametrize(("count", "power"), [(permanent, 2), (hafnian, 3)])
def test_nested_samples_keep_to_their_quote(monkeypatch, count, power):
    runs, run = [], RelativeMean.run
    monkeypatch.setattr(RelativeMean, "run", lambda *args: runs.append(args) or run(*args))
    result = count(BAND[:12, :12], **SAMPLE)
    ((plan, options),) = runs
    samples = plan.seconds(options) / plan.sampler.seconds
    assert result.method == "nested" and result.samples <= 2 * samples + 2048  # And the pilot.
    assert samples * 12**power <= STEPS_PER_SECOND * plan.seconds(options)


def test_cumulants_quote_each_entangled_block(ledger, monkeypatch):
    pairs = [(ops.Ket(np.eye(2) / 2**0.5), [i, i + 1]) for i in range(0, 40, 2)]
    state, lower, calls = state_of([*pairs, *through([], haar(40))]), cumulants.lower, []
    monkeypatch.setattr(cumulants, "lower", lambda *args: (calls.append(1), lower(*args))[1])
    state.number_expectation([0, 1])
    seconds = sum(quote for name, quote, _ in ledger if name == "cumulants")
    assert 0 < 1e-5 * len(calls) < seconds  # The least time of a few NumPy passes.


def test_a_transform_that_proves_long_is_quoted_again(ledger):
    state, overlapping = state_of(BRIGHT), [range(7), range(6, 12)]
    with pytest.raises(BudgetExceededError, match="max_terms") as refusal:
        state.binned_probs(overlapping, method="exact", max_terms=2 * 10**8)
    ((_, guess, work),) = ledger
    assert refusal.value.cost > 5e9 * guess > 100 * work


def test_the_wigner_function_of_a_gkp_state_after_measured_squeezing(ledger):
    theirs = sf.Engine("bosonic").run(program(SQUEEZED_GKP)).state.wigner(0, GRID, GRID)
    assert_exact(state_of(SQUEEZED_GKP).wigner(0, GRID, GRID), theirs, 1e-11, 1e-8)
    state_of([(ops.GKP(epsilon=0.1), [0]), (ops.MSgate(1.2, 1.0), [0])]).wigner(0, GRID, GRID)
    assert all(seconds < 0.1 for _, seconds, _ in ledger)
    sampled = state_of(SQUEEZED_GKP).wigner(0, GRID, GRID, method="sample", epsilon=0.02)
    assert_sampled(sampled, theirs)


def test_a_lattice_agrees_with_single_points():
    mixed = [(GKP, [1]), (ops.LossChannel(0.7), [1]), (ops.Sgate(0.2, 1), [1])]
    steps = [*mixed, *through([ops.Catstate(1.0), ops.Rgate(0), 2, ops.GKP([1, 2], 0.4)], haar(4))]
    reduced = state_of([*steps, (ops.Sgate(0.3, 2), [0])])._output.circuit.model.reduced([0])
    first, second = np.linspace(0, 25, 40), np.linspace(-25, 25, 81)
    lattice = wigner.Lattice(reduced, first, second, 1e-12)
    values, error = lattice.values()
    assert lattice.seconds < values.size * reduced.seconds / 2 and error.total < 1e-8
    points = np.array([-np.tile(second, 40), np.repeat(first, 81)])
    assert np.abs(values.ravel() - reduced.characteristic(points)).max() <= error.total


def test_the_wigner_function_far_from_the_state():
    steps, wide = [*SQUEEZED_GKP, (ops.Dgate(3.0, 1), [0])], np.linspace(-70, 70, 57)
    theirs = sf.Engine("bosonic").run(program(steps)).state.wigner(0, wide, wide[::2])
    assert_exact(state_of(steps).wigner(0, wide, wide[::2]), theirs, 1e-11)


def test_the_density_matrix_of_a_gkp_state(ledger):
    ket = state_on_fock([(GKP, [0])], 1, 90).ket()
    rho = np.outer(ket, ket.conj())
    assert_exact(state_of([(GKP, [0])], cutoff_dim=50).dm(), rho[:50, :50], 1e-9)
    lossy = np.zeros((50, 50), complex)
    for lost in range(41):
        kept = np.sqrt(binom.pmf(lost, lost + np.arange(50), 0.2)) * ket[lost : lost + 50]
        lossy += np.outer(kept, kept.conj())
    assert_exact(state_of(LOSSY_GKP, cutoff_dim=50).dm(), lossy, 1e-9)
    (_, alone, _), (name, seconds, work) = ledger
    assert alone < 1e-3 and name == "quadrature" and work / STEPS_PER_SECOND < seconds < 0.5


def test_husimi_draws_of_a_dense_ket_keep_to_their_quote():
    ket = np.random.default_rng(1).normal(size=(6, 6, 6, 1)) + 0j
    draw = tensor.Tensor(ket / np.linalg.norm(ket)).draw(False)
    rng, points = np.random.Generator(np.random.Philox(1)), 400
    draw.fill(rng, np.empty((6, points)), unit_product(points))
    # The counter steps once in four numbers, and a trial takes four and sums over the ket.
    trials = int(rng.bit_generator.state["state"]["counter"][0]) / points
    assert 20 * ket.size < trials * ket.size * 4 <= STEPS_PER_SECOND * draw.seconds / 4


def test_no_sampler_prepares_at_length_before_it_quotes(monkeypatch):
    monkeypatch.setattr(characteristic, "_largest_modulus", lambda *_: pytest.fail("It was built."))
    steps = [(ops.Fock(1), [0]), (ops.BSgate(-1.19, 0.6), [0, 1]), (ops.S2gate(3.2, 1.4), [0, 1])]
    table = state_of(steps).explain("parity_expectation", [0, 1], method="sample")
    assert "too many Fock levels" in repr(table)
    with pytest.raises(BudgetExceededError, match="too many Fock levels"):
        state_of(steps).parity_expectation([0, 1], method="sample", max_terms=1)
