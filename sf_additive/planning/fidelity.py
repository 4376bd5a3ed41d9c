"""The fidelity of some modes with a Gaussian state."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate, as_probability, bound_of, derived
from additive_core.routes import part_of
from sf_additive.model import gates
from sf_additive.model.channels import matrices
from sf_additive.model.states import gaussian
from sf_additive.planning.output import Output
from sf_additive.planning.routes import CHOOSER
from sf_additive.queries.closed_forms import GaussianFidelity


def with_gaussian(
    output: Output,
    modes: Sequence[int],
    mean: np.ndarray,
    covariance: np.ndarray,
    name: str,
    options: Options,
) -> Estimate:
    """(Tr √(√ρ σ √ρ))². For a pure σ it is the chance of vacuum once σ's preparation is undone."""
    steps = matrices.gaussian_state(tuple(modes), mean, covariance, name)
    if not any(isinstance(gate, gates.Loss | gates.Noise) for gate in steps):
        # With a weight w on σ's other components, (1 − w)F₀ ≤ F ≤ (√F₀ + √w)². If ρ is pure, F is
        # linear in σ.
        weight = sum(gate.impurity for gate in steps if isinstance(gate, gaussian.Purified))
        if weight and (output.heralds_of(modes).modes or not output.of(modes).is_pure):
            weight += 2 * math.sqrt(weight)
        undone = output.then(gates.inverse(gate) for gate in reversed(steps))
        with part_of(options, options.epsilon, weight) as rest:
            result = undone.probability(dict.fromkeys(modes, 0), rest)
        return derived(result, bound_of(result) + ErrorBound(round_off=weight), result)
    query = GaussianFidelity(output.plain(modes), mean, covariance)
    return as_probability(CHOOSER.answer(query, options))
