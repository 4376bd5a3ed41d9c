"""The arguments of a circuit's free gates at given parameters, and the chain rule between them."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterPoint:
    """Each entry of the sparse Jacobian leads from one of `sources` to one of `slots`.

    Attributes:
        parameters: Their number.
        drift: For each argument, a bound on its distance from the value of its expression.
    """

    parameters: int
    arguments: np.ndarray
    drift: np.ndarray
    slots: np.ndarray
    sources: np.ndarray
    slopes: np.ndarray

    def held(self) -> "ParameterPoint":
        """The same arguments, with no parameter to move them."""
        empty = self.slots[:0], self.sources[:0], self.slopes[:0]
        return ParameterPoint(0, self.arguments, self.drift, *empty)

    def chained(self, by_argument: np.ndarray) -> np.ndarray:
        """The derivatives by the parameters, from those by the arguments."""
        return np.bincount(self.sources, self.slopes * by_argument[self.slots], self.parameters)

    def largest(self, by_argument: np.ndarray) -> float:
        """A bound for every parameter, from one for each argument."""
        moduli = np.abs(self.slopes * by_argument[self.slots])
        return float(np.bincount(self.sources, moduli).max(initial=0.0))
