"""A function of the counts of imperfect photons. No route for ideal light is ever shown one."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from sf_additive.model.operators.factors import Factor, Factors, FockOperator, Ladder
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Counting, PhotonTotal, Product


@dataclasses.dataclass(frozen=True, eq=False)
class ImperfectCounts(Product):
    """⟨⊗ `by_mode`⟩ for diagonal factors, with the axes of any tables, and one for each total.

    Attributes:
        light: The photons on at least the modes that are read.
        rows: For each mode, its row in `light`.
    """

    light: Photons
    rows: Mapping[int, int]
    by_mode: Factors
    photon_totals: Sequence[PhotonTotal] = ()
    is_complex: bool = False

    def __str__(self) -> str:
        return f"{super().__str__()}, for imperfect photons"

    @functools.cached_property
    def photons(self) -> Photons:
        """The light on `modes`."""
        return self.light.of([self.rows[mode] for mode in self.modes])

    @functools.cached_property
    def error(self) -> ErrorBound:
        """That of the operators. A route counts `Photons.rounding` itself."""
        errors = [(m.error, max(m.norm(2), m.error)) for m in self.matrices if m.error]
        share = sum(error / size for error, size in errors)
        return ErrorBound(round_off=share * self._largest if share else 0.0)

    def as_counting(
        self, tolerance: float, keeps_phases: bool = True
    ) -> tuple[Counting, ErrorBound]:
        """The term with its ladders cut off where the counts end, and the error of that."""
        factors, error = list(self.factors), 0.0
        for row, factor in enumerate(factors):
            if isinstance(factor, Ladder) and (factor.p or not keeps_phases):
                size = factor.p + 1
                if factor.phi:
                    chance = tolerance / (len(factors) * max(self._largest, 1.0))
                    size = max(self.photons.cutoff(row, chance), size)
                    error = tolerance if size <= self.photons.max_photons else error
                factors[row] = factor.truncated(size)
        return self.counting_of(factors), ErrorBound(truncation=error)

    @functools.cached_property
    def _largest(self) -> float:
        """A bound on the modulus of the function."""
        logs = (math.log(max(self._largest_of(factor), 1e-300)) for factor in self.factors)
        return math.exp(min(sum(logs), 700))

    def _largest_of(self, factor: Factor) -> float:
        if isinstance(factor, FockOperator):
            return factor.norm(2) + factor.error
        return math.exp(min(factor.p * math.log(max(self.photons.max_photons, 1)), 700))


def read_out(table: np.ndarray, counting: Counting) -> tuple[np.ndarray, float]:
    """The readouts of a table of counts that is 0 beyond its edges, and what they make of an error
    of 1 in each entry."""
    gain = 1.0
    for readout in counting.readouts:
        kept = np.moveaxis(table[: readout.size], 0, -1)
        if readout.matrices is None:
            table = np.zeros((*kept.shape[:-1], readout.size), kept.dtype)
            table[..., : kept.shape[-1]] = kept
        else:
            table, gain = kept @ readout.matrices[:, : kept.shape[-1]].T, gain * readout.norm(1)
    return table.reshape(counting.shape), gain
