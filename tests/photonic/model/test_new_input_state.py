"""An input state that is written outside the package is one class."""

import math

import numpy as np
import pytest

from additive_core.options import Options
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.states.tensor import Tensor
from sf_additive.planning.planner import answer
from sf_additive.queries.light import Light
from sf_additive.queries.program import Mean


class SingleRail(Tensor):
    """cos θ|0⟩ + sin θ|1⟩, or the mixture of the two."""

    def __init__(self, theta, is_dephased):
        self.theta = theta
        ket = np.array([math.cos(theta), math.sin(theta)], complex)
        super().__init__(np.diag(ket) if is_dephased else ket[:, None], 2e-16)


@pytest.mark.parametrize("method", ["exact", "sample"])
@pytest.mark.parametrize("is_dephased", [False, True])
def test_the_routes_use_it(method, is_dephased):
    state, mixer = SingleRail(0.7, is_dephased), np.array([[1, 1], [1, -1]]) / math.sqrt(2) + 0j
    steps = [gates.Prepare((0,), state), gates.Prepare((1,), state), gates.Rotate(1, 0.5)]
    output = Light(Circuit(2, [*steps, gates.Passive((0, 1), mixer)]), (0, 1))
    result = answer(
        Mean.of_counts(output, {0: 1, 1: 0}), Options(epsilon=0.02, method=method, seed=1)
    )
    expected = (math.sin(1.4) / 2) ** 2 * (1 if is_dephased else 1 + math.cos(0.5))
    assert output.is_pure != is_dephased and bool(result.samples) == (method == "sample")
    assert abs(result - expected) <= result.error < expected / 4
