"""A product state as a mean of weighted coherent states, drawn in batches (Theorem 2)."""

import math

import numpy as np

from additive_core.jit import kernel
from sf_additive.model.kernels.products import as_points, unit_product
from sf_additive.model.states.base import ProductState

# Entries of a batch's arrays: enough to hide the interpreter, few enough to stay in the cache.
BATCH_ENTRIES = 2**18


class Source:
    """The draws of a whole product state.

    Attributes:
        variables: The real random variables of one draw.
        log_factor: The logarithm of the constant part of the weight.
        is_signs, energy: As for a `Draw`.
    """

    def __init__(self, inputs: ProductState, conserved: bool) -> None:
        self._draws = draws = [group.draw(conserved) for group, _ in inputs.spans]
        starts = [rows.start // 2 for _, rows in inputs.spans]
        slots = [draw.slots + start for draw, start in zip(draws, starts, strict=True)]
        self._slots = np.concatenate([np.empty(0, np.intp), *slots])
        self._directions = np.concatenate([np.empty(0, complex), *(d.directions for d in draws)])
        self.variables = self._slots.size
        self.log_factor = complex(sum(draw.log_factor for draw in self._draws))
        self.second_moment = math.prod(draw.second_moment for draw in self._draws)
        self.seconds = sum(draw.seconds for draw in self._draws)
        self.is_signs = all(draw.is_signs for draw in self._draws)
        self.energy = sum(draw.energy for draw in self._draws)

    def real_map(self, matrix: np.ndarray) -> np.ndarray:
        """The real matrix that takes the variables to the points `matrix` @ z."""
        return as_points(matrix[:, self._slots] * self._directions)

    def add_to(self, points: np.ndarray, variables: np.ndarray) -> None:
        """Add z to a batch of points."""
        _add_points(self._slots, self._directions, variables, points)

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
        """The variables, the running product of the weights, and each group's components."""
        variables, product = np.empty((self.variables, count)), unit_product(count)
        components, start = [], 0
        for draw in self._draws:
            components.append(draw.fill(rng, variables[start : start + draw.slots.size], product))
            start += draw.slots.size
        return variables, product, components


def batches(count: int, rows: int) -> list[slice]:
    """Spans of points for arrays of `rows` rows in all."""
    step = max(256, BATCH_ENTRIES // max(rows, 1) // 64 * 64)
    step = -(-count // -(-count // step))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


@kernel()
def _add_points(
    slots: np.ndarray, directions: np.ndarray, variables: np.ndarray, points: np.ndarray
) -> None:
    for row in range(slots.size):
        re, im, values = points[2 * slots[row]], points[2 * slots[row] + 1], variables[row]
        along, across = directions[row].real, directions[row].imag
        for i in range(values.size):
            re[i] += along * values[i]
            im[i] += across * values[i]
