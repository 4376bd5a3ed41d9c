"""The one-mode states and matrices that users give to a query, as gates and operators."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from strawberryfields import ops

from additive_core.errors import UnsupportedError
from sf_additive.model import fock_space, gates
from sf_additive.model.operators.one_mode import Factor, FockOperator, count_projector
from sf_additive.model.states.arrays import from_ket
from sf_additive.model.states.base import InputState
from sf_additive.model.states.fock import VACUUM, Fock
from sf_additive.model.states.tensor import MAX_CUTOFF
from sf_additive.plugin.translation.operations import translate
from sf_additive.plugin.translation.parameters import Call, photon_count
from sf_additive.queries import truncation

# A photon count, a ket or a preparation.
OneModeState: TypeAlias = int | ArrayLike | ops.Preparation


def one_mode_state(state: OneModeState, mode: int, name: str) -> list[gates.Gate]:
    """The gates that prepare a photon count, a ket array or a preparation on `mode`."""
    if isinstance(state, ops.Operation):
        if not isinstance(state, ops.Preparation):
            raise TypeError(f"{name} must be a preparation, and {type(state).__name__} is not one.")
        return translate(Call(state, (mode,), {}))
    if isinstance(state, int) or not np.ndim(state):
        photons = photon_count(state, name)
        return [gates.Prepare((mode,), Fock(photons))] if photons else []
    ((_, prepared, phase),) = from_ket(state, 1, name)
    return [gates.Prepare((mode,), prepared, phase)]


def projector_of(steps: Sequence[gates.Gate]) -> Factor | None:
    """The projector on what these gates prepare on one mode; None if that is mixed."""
    prepared: InputState = VACUUM
    if steps and isinstance(steps[0], gates.Prepare):
        prepared, steps = steps[0].state, steps[1:]
    if isinstance(prepared, Fock) and not steps:
        return count_projector(prepared.photons)
    unitaries = [gate for gate in steps if isinstance(gate, gates.Squeeze | gates.Displace)]
    if not prepared.is_pure or len(unitaries) < len(steps):
        return None
    return truncation.projector_on(fock_space.evolved(prepared, unitaries))


def matrix_operator(array: np.ndarray) -> FockOperator:
    operator = FockOperator.of_matrix(array)
    if operator.size > MAX_CUTOFF and not operator.is_diagonal:
        raise UnsupportedError(
            f"A matrix that is not diagonal may use {MAX_CUTOFF} Fock levels, and this one uses "
            f"{operator.size}."
        )
    return operator
