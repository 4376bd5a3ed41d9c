"""What a user's query returns while it is read: linear combinations of queries of the state."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from additive_core.checks import finite_array
from sf_additive.queries.gradient import Quantity


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """The array `constant` + Σ weights · (the real rows of a quantity).

    It supports sums, multiples, indexing, `real`, `imag` and `conj`, and refuses the rest.
    """

    weights: dict[Quantity, sparse.csr_array]
    constant: np.ndarray

    __array_ufunc__ = None  # NumPy's numbers and arrays defer to the reflected operators.

    @classmethod
    def of(cls, quantity: Quantity) -> "Linear":
        weights = sparse.eye_array(math.prod(quantity.shape), format="csr")
        if quantity.is_complex:
            weights = sparse.hstack([weights, 1j * weights], format="csr")
        return cls({quantity: weights}, np.zeros(quantity.shape, weights.dtype))

    @classmethod
    def coerced(cls, value: object) -> "Linear":
        """From one of these, numbers, or nested lists of either."""
        if isinstance(value, Linear):
            return value
        if isinstance(value, np.ndarray) and value.dtype == object:
            return cls.coerced(value.tolist())
        if isinstance(value, list | tuple) and value:
            return cls._stacked([cls.coerced(each) for each in value])
        if not isinstance(value, numbers.Number | np.ndarray):
            raise TypeError(
                f"query must return a query of the state, or a list of them, not {value!r}."
            )
        array = finite_array(value, "A constant in query")
        return cls({}, array if np.iscomplexobj(np.asarray(value)) else array.real)

    @classmethod
    def _stacked(cls, parts: list["Linear"]) -> "Linear":
        if len({part.shape for part in parts}) > 1:
            raise ValueError("The queries in a list must have one shape.")
        size, pieces = parts[0].constant.size, dict[Quantity, list[Any]]()
        for i, part in enumerate(parts):
            for quantity, weights in part.weights.items():
                own = weights.tocoo()
                pieces.setdefault(quantity, []).append((own.data, own.row + i * size, own.col))
        stacked = {}
        for quantity, each in pieces.items():
            data, rows, columns = map(np.concatenate, zip(*each, strict=True))
            shape = len(parts) * size, quantity.rows
            stacked[quantity] = sparse.csr_array((data, (rows, columns)), shape=shape)
        return cls(stacked, np.stack([part.constant for part in parts]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @functools.cached_property
    def gains(self) -> dict[Quantity, np.ndarray]:
        """How much of the error of each quantity reaches each entry."""
        return {q: abs(w).sum(axis=1) for q, w in self.weights.items() if w.count_nonzero()}

    @property
    def real(self) -> "Linear":
        return Linear({q: w.real for q, w in self.weights.items()}, self.constant.real)

    @property
    def imag(self) -> "Linear":
        return (self * -1j).real

    def conj(self) -> "Linear":
        return Linear({q: w.conj() for q, w in self.weights.items()}, self.constant.conj())

    conjugate = conj

    def reshape(self, *shape: Any) -> "Linear":
        return Linear(self.weights, self.constant.reshape(*shape))

    def ravel(self) -> "Linear":
        return self.reshape(-1)

    flatten = ravel

    def sum(self, axis: int | None = None, **unused: None) -> "Linear":
        places = self._places
        rows = places.reshape(1, -1) if axis is None else np.moveaxis(places, axis, -1)
        ends = np.arange(0, places.size + 1, rows.shape[-1])
        adder = sparse.csr_array((np.ones(places.size), rows.ravel(), ends))
        constant = np.asarray(self.constant.sum(axis))
        return Linear({q: adder @ w for q, w in self.weights.items()}, constant)

    def __getitem__(self, index: Any) -> "Linear":
        return self._at(np.asarray(self._places[index]))

    def __iter__(self) -> Iterator["Linear"]:
        return (self._at(np.asarray(places)) for places in self._places)

    def __add__(self, other: object) -> "Linear":
        left, right = self._paired(other)
        weights = dict(left.weights)
        for quantity, more in right.weights.items():
            weights[quantity] = weights[quantity] + more if quantity in weights else more
        return Linear(weights, np.asarray(left.constant + right.constant))

    def __mul__(self, other: object) -> "Linear":
        left, right = self._paired(other)
        if right.weights:
            self._refuse()
        scale = sparse.diags_array(right.constant.ravel(), format="csr")
        weights = {quantity: scale @ w for quantity, w in left.weights.items()}
        return Linear(weights, np.asarray(left.constant * right.constant))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Linear":
        return self * -1

    def __sub__(self, other: object) -> "Linear":
        return self + -Linear.coerced(other)

    def __rsub__(self, other: object) -> "Linear":
        return -self + other

    def __truediv__(self, other: object) -> "Linear":
        if (divisor := Linear.coerced(other)).weights:
            self._refuse()
        return self * np.asarray(1 / divisor.constant)

    def __matmul__(self, other: object) -> "Linear":
        if (right := Linear.coerced(other)).constant.ndim == 1:
            return (self * right).sum(-1)
        return (self[..., None] * right).sum(-2)

    def __rmatmul__(self, other: object) -> "Linear":
        left = Linear.coerced(other)
        return self @ left if left.constant.ndim == 1 == self.constant.ndim else NotImplemented

    def _refuse(self, *others: object) -> NoReturn:
        raise TypeError(
            "query may add, scale, index and list queries of the state, and take their real and "
            "imaginary parts. Apply any other function to the value that is returned, with the "
            "chain rule or through .torch()."
        )

    __abs__ = __pow__ = __rpow__ = __rtruediv__ = __float__ = __complex__ = __bool__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.constant.size).reshape(self.shape)

    def _at(self, places: np.ndarray) -> "Linear":
        weights = {quantity: w[places.ravel()] for quantity, w in self.weights.items()}
        return Linear(weights, np.asarray(self.constant.ravel()[places]))

    def _paired(self, other: object) -> Iterable["Linear"]:
        both = self, Linear.coerced(other)
        shape = np.broadcast_shapes(*(each.shape for each in both))
        return [e if e.shape == shape else e._at(np.broadcast_to(e._places, shape)) for e in both]
