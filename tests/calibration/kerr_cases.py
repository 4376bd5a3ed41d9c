"""The sums of phase shifters, each beside a dense ket."""

from unittest import mock

import numpy as np

from sf_additive.observables import create
from tests.photonic.dense import chances, dense_ket
from tests.photonic.helpers import ops, state_of


def sampler_of(inputs, gate, cutoff, query, exact, *arguments):
    """The sampler behind a query of two modes, with `gate` between two beamsplitters."""
    steps = [(op, [mode]) for mode, op in enumerate(inputs)]
    steps += [(ops.BSgate(0.5, 0.3), [0, 1]), (gate, range(gate.ns)), (ops.BSgate(-0.4), [0, 1])]
    value = getattr(state_of(steps), query)(*arguments)
    with mock.patch("additive_core.sampling.mean.estimate_mean", return_value=value) as spy:
        getattr(state_of(steps), query)(*arguments, method="sample", epsilon=0.02)
    return spy.call_args.args[0], exact(dense_ket(steps, 2, cutoff))


def mean_field(ket):
    return np.vdot(ket[:, 1:] * np.sqrt(np.arange(1, len(ket))), ket[:, :-1])


PHOTONS = [ops.Fock(2), ops.Fock(1)]
CASES = {
    "phase sum: summed terms": lambda: sampler_of(
        PHOTONS, ops.Kgate(np.pi / 3), 4, "amplitude", lambda ket: ket[2, 1], [2, 1]
    ),
    "phase sum: a fitted cross-Kerr gate": lambda: sampler_of(
        [ops.Coherent(0.7), ops.Fock(1)],
        ops.CKgate(0.1),
        12,
        "amplitude",
        lambda k: k[0, 1],
        [0, 1],
    ),
    "phase sum: a table of counts": lambda: sampler_of(
        PHOTONS, ops.Kgate(0.1), 4, "marginal_probs", lambda ket: chances(ket, [0]), [0], 4
    ),
    "phase sum: a moment": lambda: sampler_of(
        [ops.Fock(0), ops.Coherent(1.5)],
        ops.Kgate(np.pi / 2),
        20,
        "expectation",
        mean_field,
        create(1),
    ),
}
