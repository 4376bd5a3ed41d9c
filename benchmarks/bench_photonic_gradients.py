"""Gradients of a rectangular mesh, beside our own value."""

import numpy as np

from benchmarks.harness import Row, best_time, duration, limit_row
from sf_additive import differentiate, kernel_matrix
from tests.photonic.helpers import ops, sf

PHOTON = ops.Fock(1)


def pairs(modes):
    return [(m, m + 1) for layer in range(modes) for m in range(layer % 2, modes - 1, 2)]


def mesh(modes, seed=1, source=PHOTON):
    """A source in every other mode of a mesh with all angles free, and their values."""
    prog, rng, values = sf.Program(modes), np.random.default_rng(seed), {}
    for mode in range(0, modes, 2):
        prog.append(source, [mode])
    for i, pair in enumerate(pairs(modes)):
        theta, phi = f"theta_{i}", f"phi_{i}"
        values[theta], values[phi] = rng.normal(0, 0.3 / modes**0.5), rng.uniform(0, 2 * np.pi)
        prog.append(ops.BSgate(*prog.params(theta, phi)), list(pair))
    return prog, values


def rows():
    yield from photons()
    yield from squeezed_light()
    yield kernel()


def kernel(size=1000):
    prog, values = mesh(6)
    data = np.random.default_rng(1).uniform(0, 1, (size, len(values)))
    seconds, matrix = best_time(lambda: kernel_matrix(prog, data), repeats=2)
    pair = kernel_matrix(prog, data[:1], data[1:2])
    agrees = abs(matrix[0, 1] - pair[0, 0]) <= matrix.error + pair.error < 1e-8
    return limit_row(
        f"`kernel_matrix`, {size:,}×{size:,}, 3 photons in 6 modes", seconds, 10, agrees
    )


def squeezed_light(modes=100):
    prog, values = mesh(modes, source=ops.Squeezed(0.5))

    def ask(state):
        return state.marginal_prob({50: 2, 51: 0})

    whole, value = best_time(lambda: ask(sf.Engine("additive").run(prog, args=values).state))
    f = differentiate(prog, ask)
    x = np.array([values[name] for name in f.names])
    ours, (again, gradient) = best_time(lambda: f(x))
    name = f"Exact gradient of two counts of squeezed light, {x.size:,} angles"
    beside, ratio = f"Our value, with its run: {duration(whole)}", ours / whole
    agrees = abs(again - value) <= gradient.error + value.error < 1e-6
    yield Row(name, duration(ours), beside, "≤ 4×", f"{ratio:.2g}×", ratio <= 4, bool(agrees))


def photons(modes=100):
    """The value is timed as a whole run, and again as the query alone on a finished state."""
    (prog, values), half = mesh(modes), range(modes // 2)

    def run():
        return sf.Engine("additive").run(prog, args=values).state

    def ask(state):
        return state.parity_expectation(half, method="sample", epsilon=3e-4, seed=1)

    whole, value = best_time(lambda: ask(run()))
    state = run()
    alone, _ = best_time(lambda: ask(state))
    f = differentiate(prog, lambda s: s.parity_expectation(half), samples=value.samples, seed=2)
    x = np.array([values[name] for name in f.names])
    ours, (again, gradient) = best_time(lambda: f(x))
    agrees = abs(again - value) < 0.01 < abs(value) and gradient.samples == value.samples
    name = f"Gradient of a parity, {x.size:,} angles, {value.samples:,} samples"
    for label, seconds in (("Our value, with its run", whole), ("Its query alone", alone)):
        beside, ratio = f"{label}: {duration(seconds)}", ours / seconds
        yield Row(name, duration(ours), beside, "≤ 4×", f"{ratio:.2g}×", ratio <= 4, bool(agrees))
