"""One-mode operators for `state.expectation`. Add, scale and multiply them as on paper.

A mode is a position in the state or a `RegRef`. `x` and `p` follow the `sf.hbar` of the run. The
examples ask the two states of the example of `AdditiveState`.
"""

from numpy.typing import ArrayLike

from additive_core.checks import square_matrix
from sf_additive.model.operators.algebra import Observable, product
from sf_additive.model.operators.one_mode import PARITY, Ladder
from sf_additive.plugin.state import operators
from sf_additive.plugin.state.base import Mode, mode_index
from sf_additive.plugin.state.operators import OneModeState

__all__ = ["Observable", "create", "destroy", "matrix", "number", "p", "parity", "projector", "x"]


def number(mode: Mode) -> Observable:
    """The photon number a†a.

    Args:
        mode: The mode that it acts on.

    Examples:
        >>> print(round(state.expectation(number(0)), 6))
        0.75
    """
    return product({mode_index(mode): Ladder(1, 1)})


def create(mode: Mode) -> Observable:
    """The creation operator a†.

    Args:
        mode: The mode that it acts on.

    Examples:
        >>> print(round(gaussian.expectation(create(0) * destroy(0)), 6))
        0.25
    """
    return product({mode_index(mode): Ladder(1, 0)})


def destroy(mode: Mode) -> Observable:
    """The annihilation operator a.

    Args:
        mode: The mode that it acts on.

    Examples:
        >>> print(round(gaussian.expectation(destroy(0)).real, 6))
        0.5
    """
    return product({mode_index(mode): Ladder(0, 1)})


def x(mode: Mode) -> Observable:
    """The position √(ħ/2) (a + a†).

    Args:
        mode: The mode that it acts on.

    Examples:
        >>> print(round(gaussian.expectation(x(1) ** 2), 6))
        0.25
    """
    return _quadrature(mode_index(mode), 1)


def p(mode: Mode) -> Observable:
    """The momentum −i√(ħ/2) (a − a†).

    Args:
        mode: The mode that it acts on.

    Examples:
        >>> print(round(gaussian.expectation(p(1) ** 2), 6))
        4.0
    """
    return _quadrature(mode_index(mode), 1j)


def parity(mode: Mode) -> Observable:
    """The parity (−1)ⁿ.

    Args:
        mode: The mode that it acts on.

    Examples:
        >>> print(round(state.expectation(parity(0) * parity(1)), 6))
        -1.0
    """
    return product({mode_index(mode): PARITY})


def projector(mode: Mode, state: OneModeState) -> Observable:
    """|state⟩⟨state|.

    Args:
        mode: The mode that it acts on.
        state: A photon count, a ket array or a preparation such as `ops.Coherent(1)`.

    Raises:
        ValueError: If the state is mixed or not normalised.

    Examples:
        >>> print(round(state.expectation(projector(0, 1)), 6))
        0.75
    """
    if (factor := operators.projector_of(operators.one_mode_state(state, 0, "state"))) is None:
        raise ValueError("state must be pure. For a mixed one, give its density matrix to matrix.")
    return product({mode_index(mode): factor})


def matrix(mode: Mode, array: ArrayLike) -> Observable:
    """An operator given in the Fock basis.

    Args:
        mode: The mode that it acts on.
        array: Its matrix, which is zero beyond its size.

    Raises:
        ValueError: If the matrix is not square.
        UnsupportedError: If it is not diagonal and uses more than 1,024 levels.

    Examples:
        >>> print(round(state.expectation(matrix(0, [[4, 0], [0, 8]])), 6))
        7.0
    """
    return product({mode_index(mode): operators.matrix_operator(square_matrix(array, "array"))})


def _quadrature(mode: int, direction: complex) -> Observable:
    """x for `direction` 1, and p for i. It scales with √(ħ/2)."""
    raising = product({mode: Ladder(1, 0)}, direction, 1)
    return raising + raising.adjoint()
