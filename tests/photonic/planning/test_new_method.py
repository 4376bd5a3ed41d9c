"""A whole method with its gradient, added from outside: the parity of Gaussian light."""

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined, Exact, Route
from sf_additive import differentiate
from sf_additive.model.operators.factors import PARITY
from sf_additive.planning.gradients.routes import GRADIENT_CHOOSER, PullbackRoute
from sf_additive.planning.routes import CHOOSER
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.program import Mean
from sf_additive.queries.pullback import ExactPullback
from tests.photonic.helpers import assert_exact, ops, sf


# --8<-- [start:method]
def at_origin(mean, covariance):
    """exp(−μᵀV⁻¹μ/2)/√det V, with its derivatives by μ and by V."""
    inverse = np.linalg.inv(covariance)
    pull = inverse @ mean
    value = np.exp(-(mean @ pull + np.linalg.slogdet(covariance)[1]) / 2)
    return value, -value * pull, value * (np.outer(pull, pull) - inverse) / 2


class GaussianParity(Route):
    """The parity of Gaussian light is its Wigner function at the origin."""

    name, serves = "origin", Expectation

    def offers(self, query, options):
        light = query.reduced
        if light.inputs.states or set(query.product()) != {PARITY}:
            raise Declined("It takes the parity of Gaussian light.")

        def run(options):
            rounding = 64 * light.modes**2 * np.linalg.cond(light.covariance) * UNIT_ROUNDOFF
            return at_origin(light.mean, light.covariance)[0], rounding

        yield Exact.to_rounding(self.name, costs.seconds(flops=16 * light.modes**3), run)

    def pullback(self, query):
        light = query.gaussian
        is_product = isinstance(query.meaning, Mean) and not query.meaning.totals
        if not is_product or query.terms() != [(1, dict.fromkeys(light.modes, PARITY))]:
            raise Declined("It takes the parity of Gaussian light.")

        def compute(options):
            by = light.parts(cotangent := light.zeros(query.rows))
            found = at_origin(light.mean, light.covariance + np.eye(light.width))
            by.value[0], by.mean[0], by.covariance[0] = found
            return cotangent, ErrorBound(round_off=light.rounding(light.error))

        return ExactPullback(light, costs.seconds(flops=2 * light.width**3), compute)


METHOD = GaussianParity()
VALUE_ROUTES = [METHOD, *CHOOSER.routes]
GRADIENT_ROUTES = [PullbackRoute(METHOD.name, METHOD.pullback), *GRADIENT_CHOOSER.routes]
# --8<-- [end:method]


def test_a_new_method_gives_values_and_gradients(monkeypatch):
    monkeypatch.setitem(vars(CHOOSER), "routes", VALUE_ROUTES)
    monkeypatch.setitem(vars(GRADIENT_CHOOSER), "routes", GRADIENT_ROUTES)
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
