"""Programs as lists of (operation, modes), and comparisons that use a result's own error."""

import numpy as np
import strawberryfields as sf
from scipy.linalg import expm
from scipy.stats import unitary_group
from strawberryfields import ops

from sf_additive.plugin.validation import built_in_state

__all__ = [
    "built_in_state",
    "ops",
    "sf",
]  # Callers that import these need not import the plugin first.


def program(steps, modes=None):
    prog = sf.Program(modes or 1 + max(max(targets) for _, targets in steps))
    for op, targets in steps:
        prog.append(op, list(targets))
    return prog


def run(steps, modes=None, shots=1, **options):
    engine = sf.Engine("additive", backend_options={"seed": 7, **options})
    return engine.run(program(steps, modes), shots=shots)


def state_of(steps, modes=None, **options):
    return run(steps, modes, **options).state


def state_on_fock(steps, modes, cutoff):
    """The program as it stands on the `fock` backend, which then keeps a ket where it can."""
    engine = sf.Engine("fock", backend_options={"cutoff_dim": cutoff})
    return engine.run(program(steps, modes), compile_options={"warn_connected": False}).state


def through(preparations, unitary):
    """One preparation (or photon count) for each of the first modes, and then an interferometer."""
    inputs = [ops.Fock(p) if isinstance(p, int) else p for p in preparations]
    steps = [(op, [mode]) for mode, op in enumerate(inputs)]
    return [*steps, (ops.Interferometer(unitary), list(range(len(unitary))))]


def haar(modes, seed=1):
    return unitary_group.rvs(modes, random_state=seed)


def weak_mixer(modes, hops=1.0, seed=1):
    """A dense unitary that moves about `hops` photons in all, so that amplitudes stay large."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes))
    generator = noise + noise.conj().T
    return expm(1j * np.sqrt(hops) * generator / np.linalg.norm(generator))


def assert_within(result, exact, slack=1e-12):
    """`slack` is the error of `exact` itself."""
    assert np.shape(result) == np.shape(exact)
    distance = np.abs(np.asarray(result) - exact).max()
    assert distance <= result.error + slack, f"{result!r} is {distance:.3g} from {exact}"


def assert_sampled(result, exact, slack=1e-12):
    """The result was sampled, is right, and would have been wrong as 0."""
    assert result.samples > 0
    assert np.abs(exact).max() > 4 * (result.error + slack)
    assert_within(result, exact, slack)


def assert_exact(result, exact, slack=1e-12, error=1e-7):
    assert result.samples == 0 and result.delta == 0 and result.error <= error
    assert_within(result, exact, slack)
