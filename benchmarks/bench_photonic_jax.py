"""The exact gradient of a mesh beside Piquasso under JAX, whose compiling takes minutes."""

import numpy as np

from benchmarks.bench_photonic_gradients import mesh, pairs
from benchmarks.harness import best_time, ratio_row
from sf_additive import differentiate


def rows():
    yield beside_piquasso()


def beside_piquasso(modes=16):
    import jax
    import piquasso as pq
    from piquasso._math.fock import get_fock_space_basis

    jax.config.update("jax_enable_x64", True)
    prog, values = mesh(modes)
    f = differentiate(prog, lambda state: state.marginal_prob({0: 1, 1: 0}), method="exact")
    x, inputs = np.array([values[name] for name in f.names]), [1, 0] * (modes // 2)
    cutoff = sum(inputs) + 1
    wanted = np.flatnonzero((get_fock_space_basis(modes, cutoff)[:, :2] == [1, 0]).all(axis=1))

    config = pq.Config(cutoff=cutoff, validate=False)
    simulator = pq.PureFockSimulator(d=modes, config=config, connector=pq.JaxConnector())
    first = simulator.execute(pq.Program([pq.NumberState(inputs)])).state

    def two_layers(vector, angles):
        state = first.copy()
        state.state_vector = vector
        with pq.Program() as program:
            for pair, (theta, phi) in zip(pairs(modes), angles, strict=False):
                pq.Q(*pair) | pq.Beamsplitter(theta, phi)
        return simulator.execute(program, initial_state=state).state.state_vector, None

    def probability(angles):  # A loop over the layers keeps the compiling within minutes.
        layers = angles.reshape(modes // 2, modes - 1, 2)
        amplitudes = jax.lax.scan(two_layers, first.state_vector, layers)[0][wanted]
        return (amplitudes.real**2 + amplitudes.imag**2).sum()

    compiled = jax.jit(jax.value_and_grad(probability))
    peer, (value, slopes) = best_time(lambda: jax.block_until_ready(compiled(x)), repeats=3)
    ours, found = best_time(lambda: f(x))
    agrees = (
        abs(found[0] - float(value)) < 1e-8 and np.abs(found[1] - np.array(slopes)).max() < 1e-8
    )
    name = f"Exact gradient of a two-mode probability, {sum(inputs)} photons, {x.size} angles"
    return ratio_row(name, ours, "Piquasso under JAX, compiled", peer, 30, agrees)
