"""One-mode operators for `state.expectation`. Add, scale and multiply them as on paper."""

from sf_additive.plugin.observables import create, destroy, matrix, number, p, parity, projector, x

__all__ = ["create", "destroy", "matrix", "number", "p", "parity", "projector", "x"]
