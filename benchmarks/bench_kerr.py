"""Kerr gates among a hundred photons, beside the same circuit without them."""

import math

import numpy as np

from benchmarks.harness import Row, best_time, duration
from sf_additive.observables import parity
from tests.photonic.helpers import ops, program, sf, state_of, through, weak_mixer

MODES, GATES, MOST_RATIO = 100, 4, 30


def kerr_sandwich(modes, gates, kappa=np.pi / 2):
    """One photon in each mode, a mixer, Kerr gates on the first modes, and the mixer undone."""
    mixer = weak_mixer(modes, hops=4)
    middle = [(ops.Kgate(kappa), [mode]) for mode in range(gates)]
    undone = (ops.Interferometer(mixer.conj().T), range(modes))
    return [*through([1] * modes, mixer), *middle, undone]


def rows():
    def timed(gates):
        prog = program(kerr_sandwich(MODES, gates))
        return best_time(
            lambda: sf.Engine("additive").run(prog).state.amplitude([1] * MODES, seed=1)
        )

    (ours, amplitude), (linear, one) = timed(GATES), timed(0)
    # The amplitude is the mean of the gates between the mixers, where each reads a parity.
    between = state_of(through([1] * MODES, weak_mixer(MODES, hops=4)))
    gates = (((1 + 1j) + (1 - 1j) * parity(mode)) / 2 for mode in range(GATES))
    other = between.expectation(math.prod(gates), epsilon=1e-2)
    agrees = abs(amplitude - other) <= amplitude.error + other.error and abs(one - 1) <= one.error
    yield Row(
        f"`kerr_sandwich({MODES}, {GATES})`, return amplitude to 1e-2",
        duration(ours),
        f"without the Kerr gates: {duration(linear)}",
        f"at most {MOST_RATIO}× as long",
        f"{ours / linear:.3g}× as long",
        ours <= MOST_RATIO * linear,
        bool(agrees),
    )
