"""The G, s and classical noise of each kind of free gate, with a derivative by each argument.

Together they are the gate's *form*: one row of numbers, for the quadratures of two modes. It is a
sum of constant rows, each times one function of each argument, so the product rule gives the rest.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sf_additive.model.gates import FreeGate, Kind
from sf_additive.model.kernels.products import real_form
from sf_additive.model.states.gaussian import symplectic_form

OMEGA = symplectic_form(2)
LENGTH = 22

# A function of one argument, which gives its value and its derivative.
_Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_Term = tuple[Sequence[_Function | None], np.ndarray]


def parts_of(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of G, and of the s and the classical noise on the first mode."""
    leading = forms.shape[:-1]
    matrix, heat = forms[..., :16].reshape(*leading, 4, 4), forms[..., 18:].reshape(*leading, 2, 2)
    return matrix, forms[..., 16:18], heat


def _term(
    *functions: _Function | None,
    a: ArrayLike = 0,
    b: ArrayLike = 0,
    shift: float = 0,
    heat: tuple[float, float] = (0, 0),
) -> _Term:
    """With c the product of the functions: z ↦ c·(az + bz̄ + shift), and noise whose mean over the
    two axes is c·heat[0], and whose half difference is c·heat[1], at half the angle of c.

    The two rows are what the real and the imaginary part of c multiply.
    """
    rows = np.zeros((2, LENGTH))
    for c, row in zip((1 + 0j, 1j), rows, strict=True):
        matrix, moved, noise = parts_of(row)
        matrix[:] = real_form(*(c * np.broadcast_to(each, (2, 2)) for each in (a, b)))
        moved[:] = 2 * shift * c.real, 2 * shift * c.imag
        noise[:] = real_form(np.array([[c.real * heat[0] + 0j]]), np.array([[c * heat[1]]]))
    return functions, rows


def _with_slope(*both: Callable[[np.ndarray], np.ndarray]) -> _Function:
    return lambda x: (both[0](x), both[1](x))


def _exp(rate: complex) -> _Function:
    return lambda x: (value := np.exp(rate * x), rate * value)


def _growth(rate: float, is_odd: bool) -> _Function:
    """|e^{rate·|x|} − 1|, with the sign of x if it `is_odd`."""

    def function(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = np.abs(np.expm1(rate * np.abs(x))), abs(rate) * np.exp(rate * np.abs(x))
        return (np.sign(x) * value, slope) if is_odd else (value, np.sign(x) * slope)

    return function


_TURN, _TURN_BACK, _FADING = _exp(1j), _exp(-1j), _exp(-2)
_COS, _SIN = _with_slope(np.cos, lambda x: -np.sin(x)), _with_slope(np.sin, np.cos)
_COSH, _SINH = _with_slope(np.cosh, np.sinh), _with_slope(np.sinh, np.cosh)
_ROOT = _with_slope(np.sqrt, lambda x: 0.5 / np.sqrt(x))
_ITSELF = _with_slope(np.asarray, np.ones_like)
_REST = _with_slope(lambda x: 1 - x, lambda x: -np.ones_like(x))
_ODDS = _with_slope(lambda x: 1 / x - 1, lambda x: -1 / x**2)

_FIRST, _SECOND, _UP, _DOWN = np.eye(4)[[0, 3, 1, 2]].reshape(4, 2, 2)
_SAME, _SPARE = _term(a=np.eye(2)), _term(a=_SECOND)
# The two arms of a Mach–Zehnder interferometer.
_UPPER, _LOWER = np.array([[[1, 1j], [1j, -1]], [[-1, 1j], [1j, 1]]]) / 2
_LOSS = [_SPARE, _term(_ROOT, a=_FIRST)]
_SQUEEZER = [_SPARE, _term(_COSH, a=_FIRST), _term(_SINH, _TURN, b=-_FIRST)]

TERMS: dict[Kind, Sequence[_Term]] = {
    Kind.PHASE: [_SPARE, _term(_TURN, a=_FIRST)],
    Kind.LOSS: _LOSS,
    Kind.BEAMSPLITTER: [
        _term(_COS, a=np.eye(2)),
        _term(_SIN, _TURN, a=_DOWN),
        _term(_SIN, _TURN_BACK, a=-_UP),
    ],
    Kind.MACH_ZEHNDER: [
        _term(inner, outer, a=arm @ column)
        for inner, arm in ((_TURN, _UPPER), (None, _LOWER))
        for outer, column in ((_TURN, _FIRST), (None, _SECOND))
    ],
    Kind.SYMMETRIC_MACH_ZEHNDER: [_term(_TURN, a=-1j * _UPPER), _term(None, _TURN, a=-1j * _LOWER)],
    Kind.THERMAL_LOSS: [*_LOSS, _term(_REST, _ITSELF, heat=(2, 0))],
    Kind.THERMAL: [_SAME, _term(_ITSELF, heat=(2, 0))],
    Kind.DISPLACEMENT: [_SAME, _term(_ITSELF, _TURN, _ITSELF, shift=1)],
    Kind.SQUEEZER: _SQUEEZER,
    # The ancilla adds noise along the squeezed axis, and its detector across it.
    Kind.MEASURED_SQUEEZER: [
        *_SQUEEZER,
        _term(_growth(-2, False), None, _FADING, heat=(0.5, 0)),
        _term(_growth(-2, True), _TURN, _FADING, heat=(0, 0.5)),
        _term(_growth(2, False), None, None, _ODDS, heat=(0.5, 0)),
        _term(_growth(2, True), _TURN, None, _ODDS, heat=(0, -0.5)),
    ],
    Kind.SHEAR: [_SAME, _term(_ITSELF, a=0.5j * _FIRST, b=0.5j * _FIRST)],
    Kind.CONTROLLED_X: [_SAME, _term(_ITSELF, a=(_DOWN - _UP) / 2, b=(_DOWN + _UP) / 2)],
    Kind.CONTROLLED_Z: [_SAME, _term(_ITSELF, a=0.5j * (_DOWN + _UP), b=0.5j * (_DOWN + _UP))],
}


class GateBatch:
    """Gates of one kind that are all inverted or all not, at their `positions` in a list.

    The inverse of a loss is taken to be its adjoint, which is the loss itself.

    Attributes:
        slots: Of shape (arguments, gates).
    """

    def __init__(self, placed: dict[int, FreeGate]) -> None:
        first = next(iter(placed.values()))
        self.kind, self.positions = first.kind, np.array(list(placed))
        self.slots = np.array([gate.slots for gate in placed.values()]).T
        self._fixed = np.array([gate.fixed for gate in placed.values()], float).T
        self._rows = np.concatenate([rows for _, rows in TERMS[self.kind]])
        if first.inverted:
            matrix, shift, _ = parts_of(self._rows)
            matrix[:], shift[:] = OMEGA @ matrix.swapaxes(1, 2) @ OMEGA.T, -shift

    def forms(self, arguments: np.ndarray) -> np.ndarray:
        """Of shape (1 + arguments, gates, `LENGTH`): the forms, then each of their derivatives."""
        values = np.where(self.slots < 0, self._fixed, np.append(arguments, 0.0)[self.slots])
        terms = TERMS[self.kind]
        weights = np.zeros((1 + len(values), values.shape[1], len(terms)), complex)
        at = functools.cache(lambda function, i: function(values[i]))
        # A fixed T may be 0. The derivative by a fixed argument is never read.
        with np.errstate(divide="ignore", invalid="ignore"):
            for k, (functions, _) in enumerate(terms):
                own = {i: at(f, i) for i, f in enumerate(functions) if f is not None}
                for moved in (-1, *own):
                    weights[1 + moved, :, k] = math.prod(own[i][i == moved] for i in own)
            return np.asarray(weights.view(float) @ self._rows)
