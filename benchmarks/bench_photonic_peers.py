"""The photonic workloads that a peer also runs."""

import math

import exqalibur
import numpy as np
import piquasso

import sf_additive
from benchmarks.harness import best_time, ratio_row
from tests.photonic.helpers import haar, ops, program, sf, state_of, through, weak_mixer


def rows():
    for size in (30, 100):
        yield from against_exqalibur(size)
    yield two_mode_table()
    yield four_mode_probability()
    yield cat_amplitude()
    yield gkp_wigner_function()


def against_exqalibur(size):
    matrix, count = np.ascontiguousarray(weak_mixer(size)), 3 * 10**8 // size**2 * 3
    peer, (value, interval) = best_time(
        lambda: exqalibur.estimate_permanent_cx(matrix, count, "gurvits")
    )
    options = {"method": "sample", "epsilon": 1e-3}
    queries = [
        (f"`permanent`, {size}×{size}", 35, lambda: sf_additive.permanent(matrix, **options)),
        (
            f"`amplitude`, {size} photons",
            5,
            lambda: state_of(through([1] * size, matrix)).amplitude([1] * size, **options),
        ),
    ]
    for name, goal, query in queries:
        ours, result = best_time(query)
        agrees = abs(result - value) <= result.error + 2 * interval
        yield ratio_row(
            f"{name}, a sample", ours / result.samples, "exqalibur", peer / count, goal, agrees
        )


def by_piquasso(photons, unitary, modes):
    size = len(unitary)
    program = piquasso.Program(
        [
            piquasso.NumberState([1] * photons + [0] * (size - photons)),
            piquasso.Interferometer(unitary),
        ]
    )
    simulator = piquasso.PassiveSimulator(d=size, config=piquasso.Config(cutoff=photons + 1))
    return simulator.execute(program).state.get_marginal_fock_probabilities(modes)


def two_mode_table():
    unitary = haar(100)
    peer, theirs = best_time(lambda: by_piquasso(50, unitary, (0, 1)), repeats=3)
    ours, table = best_time(
        lambda: state_of(through([1] * 50, unitary)).marginal_probs([0, 1], 51, method="exact")
    )
    agrees = (
        max(abs(table[counts] - value) for counts, value in theirs.items()) <= table.error + 1e-9
    )
    return ratio_row(
        "Exact two-mode table, 50 photons in 100 modes", ours, "Piquasso", peer, 25, agrees
    )


def four_mode_probability():
    unitary, counts = haar(32), (1, 0, 0, 0)
    peer, theirs = best_time(lambda: by_piquasso(16, unitary, (0, 1, 2, 3)), repeats=2)
    ours, value = best_time(
        lambda: state_of(through([1] * 16, unitary)).marginal_prob(dict(enumerate(counts)))
    )
    agrees = abs(value - theirs[counts]) <= value.error + 1e-9
    name = "One four-mode probability, 16 photons in 32 modes"
    return ratio_row(name, ours, "Piquasso (whole table, exact)", peer, 1000, agrees)


def gkp_wigner_function():
    steps = [(ops.GKP(epsilon=0.1), [0]), (ops.MSgate(0.3, 0, 1.2, 0.99), [0])]
    grid = np.linspace(-5, 5, 67)

    def on(backend):
        return best_time(lambda: sf.Engine(backend).run(program(steps)).state.wigner(0, grid, grid))

    (peer, theirs), (ours, table) = on("bosonic"), on("additive")
    agrees = np.abs(table - theirs).max() <= table.error + 1e-9
    name = "`wigner` of a `GKP` state after `MSgate`, 67×67 points"
    return ratio_row(name, ours, "`bosonic`", peer, 1, agrees)


def cat_amplitude():
    unitary, cats, rng = weak_mixer(256), [ops.Catstate(1.0)] * 256, np.random.default_rng(1)
    signs = rng.choice([-1.0, 1.0], (256, 4096)) + 0j
    out = np.empty_like(signs)
    bare, moved = best_time(lambda: np.matmul(unitary, signs, out=out), repeats=30)
    ours, value = best_time(
        lambda: state_of(through(cats, unitary)).amplitude(cats, method="sample", epsilon=5e-3)
    )
    plain = np.prod(np.cosh(moved) / math.cosh(1), axis=0)
    agrees = abs(value - plain.mean()) <= value.error + 4 * plain.std() / 64
    name = "Cat amplitude on 256 modes, a sample"
    return ratio_row(name, ours / value.samples, "Bare matrix product", bare / 4096, 4, agrees)
