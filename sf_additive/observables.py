"""One-mode operators for `state.expectation`. Add, scale and multiply them as on paper.

A mode is a position in the state or a `RegRef`. `x` and `p` follow the `sf.hbar` of the run. The
examples ask the two states of the example of `AdditiveState`.
"""

from sf_additive.model.operators.algebra import Observable
from sf_additive.plugin.state.observables import (
    create,
    destroy,
    matrix,
    number,
    p,
    parity,
    projector,
    x,
)

__all__ = ["Observable", "create", "destroy", "matrix", "number", "p", "parity", "projector", "x"]
