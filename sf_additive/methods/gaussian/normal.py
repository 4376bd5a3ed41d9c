"""The density of a quadrature of Gaussian light, in closed form."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact, route
from sf_additive.model import gates
from sf_additive.queries.program import QuadratureDensity


@route("gaussian", QuadratureDensity)
def normal_density(query: QuadratureDensity, options: Options) -> Iterator[Exact]:
    """A normal density moves by at most 0.25/σ² with its mean, and by 0.2/σ³ with its variance."""
    light = query.light
    past = light.past_of(light.modes)
    is_plain = not light.heralds_of(light.modes).modes
    if not (is_plain and all(map(gates.is_gaussian, past.gates)) and past.is_linear):
        raise Declined("The light is not Gaussian.")
    reduced = past.model.reduced(light.modes)
    axis = np.array([math.cos(query.angle), math.sin(query.angle)])
    mean, variance = axis @ reduced.mean, axis @ reduced.covariance @ axis
    shifted = 2 * (reduced.rounding + 8 * UNIT_ROUNDOFF) * (1 + np.abs(reduced.mean).max())
    widened = 2 * reduced.rounding + 32 * UNIT_ROUNDOFF * np.abs(reduced.covariance).max()
    if not (least := variance - widened) > 0:
        raise Declined("Rounding has wiped out the variance of this quadrature.", True)
    with np.errstate(over="ignore"):
        values = np.exp(-((query.points - mean) ** 2) / (2 * variance))
    error = ErrorBound(round_off=0.25 * shifted / least + 0.2 * widened / least**1.5)
    yield Exact.known(normal_density.name, values / math.sqrt(2 * math.pi * variance), error)
