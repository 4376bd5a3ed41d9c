"""The method that `docs/architecture.md` adds from outside gives values and gradients."""

from pathlib import Path

import numpy as np

from sf_additive import differentiate
from sf_additive.planning.routes import CHOOSER
from tests.photonic.helpers import assert_exact, ops, sf

PAGE = Path(__file__).parents[3] / "docs" / "architecture.md"


def test_a_new_method_gives_values_and_gradients(monkeypatch):
    names = {}
    exec(PAGE.read_text().split("```python")[1].split("```")[0], names)
    monkeypatch.setitem(vars(CHOOSER), "routes", names["ROUTES"])
    prog, (alpha, nbar, theta) = sf.Program(2), (0.5, 0.3, 0.4)
    with prog.context as q:
        ops.Coherent(prog.params("alpha")) | q[0]
        ops.Thermal(prog.params("nbar")) | q[1]
        ops.BSgate(prog.params("theta")) | q
    cos, sin = np.cos(theta), np.sin(theta)
    width, energy = 1 + 2 * nbar * sin**2, 2 * (alpha * cos) ** 2
    parity = np.exp(-energy / width) / width
    by_energy, by_width = -parity / width, parity * (energy / width - 1) / width
    by_theta = 4 * sin * cos * (nbar * by_width - alpha**2 * by_energy)

    args = {"alpha": alpha, "nbar": nbar, "theta": theta}
    value, gradient = differentiate(prog, lambda state: state.parity_expectation(0))(args)
    plain = sf.Engine("additive").run(prog, args=args).state.parity_expectation(0)
    assert plain.method == gradient.method == "origin"
    assert_exact(plain, parity)
    assert_exact(value, parity)
    assert_exact(gradient, [2 * energy / alpha * by_energy, 2 * sin**2 * by_width, by_theta])
