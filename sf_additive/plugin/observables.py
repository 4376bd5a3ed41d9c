"""One-mode operators for `expectation`. Add, scale and multiply them as on paper.

A mode is a position in the state or a `RegRef`. `x` and `p` follow the `sf.hbar` of the run.
"""

from typing import Any

import numpy as np

from additive_core.checks import square_matrix
from additive_core.errors import UnsupportedError
from sf_additive.optics import fock_space, gates
from sf_additive.optics.operators.algebra import Observable, product
from sf_additive.optics.operators.factors import PARITY, FockOperator, Ladder, count_projector
from sf_additive.optics.states.fock import VACUUM, Fock
from sf_additive.optics.states.tensor import MAX_CUTOFF
from sf_additive.planning.moments import quadrature
from sf_additive.plugin.arguments import mode_index, one_mode_state
from sf_additive.queries import truncation


def number(mode: Any) -> Observable:
    """a†a."""
    return product({mode_index(mode): Ladder(1, 1)})


def create(mode: Any) -> Observable:
    """a†."""
    return product({mode_index(mode): Ladder(1, 0)})


def destroy(mode: Any) -> Observable:
    """a."""
    return product({mode_index(mode): Ladder(0, 1)})


def x(mode: Any) -> Observable:
    """√(ħ/2) (a + a†)."""
    return quadrature(mode_index(mode), 1, units=1)


def p(mode: Any) -> Observable:
    """−i√(ħ/2) (a − a†)."""
    return quadrature(mode_index(mode), 1j, units=1)


def parity(mode: Any) -> Observable:
    """(−1)ⁿ."""
    return product({mode_index(mode): PARITY})


def projector(mode: Any, state: Any) -> Observable:
    """|state⟩⟨state| for a photon count, a ket array or a preparation like `ops.Coherent(1)`."""
    steps: list[Any] = one_mode_state(state, 0, "state")
    prepared = steps.pop(0).state if steps and isinstance(steps[0], gates.Prepare) else VACUUM
    if isinstance(prepared, Fock) and not steps:
        return product({mode_index(mode): count_projector(prepared.photons)})
    if not (prepared.is_pure and all(isinstance(g, gates.Squeeze | gates.Displace) for g in steps)):
        raise ValueError("state must be pure. For a mixed one, give its density matrix to matrix.")
    return product({mode_index(mode): truncation.projector_on(fock_space.evolved(prepared, steps))})


def matrix(mode: Any, array: Any) -> Observable:
    """A Fock-basis matrix, zero beyond its size."""
    return product({mode_index(mode): matrix_operator(square_matrix(array, "array"))})


def matrix_operator(array: np.ndarray) -> FockOperator:
    operator = FockOperator.of_matrix(array)
    if operator.size > MAX_CUTOFF and not operator.is_diagonal:
        raise UnsupportedError(
            f"A matrix that is not diagonal may use {MAX_CUTOFF} Fock levels, and this one uses "
            f"{operator.size}."
        )
    return operator
