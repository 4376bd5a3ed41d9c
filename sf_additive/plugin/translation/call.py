"""An operation in its place in a program, with its parameters read and checked."""

import cmath
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from strawberryfields import ops
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import finite_array, square_matrix, whole_number
from additive_core.errors import UnsupportedError
from sf_additive.model.states.fock import MAX_PHOTONS
from sf_additive.plugin.translation import parameters

MAX_SQUEEZING = 15.0
MAX_AMPLITUDE = 1e4


@dataclasses.dataclass(slots=True)
class Call:
    """An operation on optical modes. `place` names its command and registers, for errors."""

    op: ops.Operation
    modes: tuple[int, ...]
    outcomes: parameters.Outcomes
    place: Callable[[], str] = str

    @property
    def name(self) -> str:
        return type(self.op).__name__

    @property
    def mode(self) -> int:
        return self.modes[0]

    def value(self, index: int) -> Any:
        return parameters.evaluate(self.op.p[index], self.outcomes)

    def real(self, index: int, name: str, low: float = -math.inf, high: float = math.inf) -> float:
        value = self.op.p[index]
        if not (isinstance(value, float) and math.isfinite(value)):
            value = parameters.real(self.value(index), f"{name} of {self.name}")
        if not low <= value <= high:
            raise ValueError(f"{name} of {self.name} must lie in [{low:g}, {high:g}], not {value}.")
        return value

    def angle(self, index: int, name: str) -> float:
        if isinstance(value := self.op.p[index], float) and math.isfinite(value):
            return value
        name = f"{name} of {self.name}"
        return parameters.periodic(value, self.outcomes, name, parameters.TURN)[0]

    def squeezing(self, index: int, name: str = "r") -> complex:
        r = self.real(index, name, -MAX_SQUEEZING, MAX_SQUEEZING)
        return cmath.rect(r, self.angle(index + 1, "phi"))

    def amplitude(self, index: int, name: str = "r") -> complex:
        r = self.real(index, name, -MAX_AMPLITUDE, MAX_AMPLITUDE)
        return cmath.rect(r, self.angle(index + 1, "phi"))

    def matrix(self, name: str, rows_per_mode: int = 1) -> tuple[np.ndarray, str]:
        """The first parameter, and its name for errors."""
        name = f"{name} of {self.name}"
        matrix = square_matrix(self.value(0), name, real=rows_per_mode == 2)
        if len(matrix) != rows_per_mode * len(self.modes):
            raise ValueError(f"{name} has {len(matrix)} rows, for {len(self.modes)} modes.")
        return xxpp_to_xpxp(matrix) if rows_per_mode == 2 else matrix, name

    def vector(self, index: int, name: str) -> np.ndarray:
        """Quadratures, all x before all p, in our order."""
        vector = finite_array(self.value(index), f"{name} of {self.name}", 1, real=True)
        if vector.size != 2 * len(self.modes):
            raise ValueError(f"{name} of {self.name} must have two entries for each mode.")
        return np.asarray(xxpp_to_xpxp(vector))


def photon_count(value: object, name: str) -> int:
    if (photons := whole_number(value, name)) > MAX_PHOTONS:
        raise UnsupportedError(f"{name} is {photons:,} and the limit is {MAX_PHOTONS:,} photons.")
    return photons
