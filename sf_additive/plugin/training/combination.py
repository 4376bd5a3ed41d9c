"""What a user's query returns while it is read: linear combinations of queries of the state."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NoReturn

import numpy as np
from scipy import sparse

from additive_core.checks import number_array
from sf_additive.queries.program import ProgramQuery

# NumPy's functions and an array's methods that only move the entries of their first argument.
_MOVING = {
    *("broadcast_to", "copy", "delete", "diag", "diagonal", "expand_dims", "flatten", "flip"),
    *("fliplr", "flipud", "moveaxis", "ravel", "repeat", "reshape", "roll", "rot90", "squeeze"),
    *("swapaxes", "take", "tile", "transpose", "tril", "triu"),
}
# Those that can be linear in what they are given. Their matrix is found one entry at a time.
_LINEAR = {
    *("append", "average", "column_stack", "concatenate", "convolve", "cumsum", "diff", "dot"),
    *("einsum", "fft", "hstack", "ifft", "inner", "kron", "mean", "outer", "pad", "stack", "sum"),
    *("tensordot", "trace", "trapezoid", "vdot", "vstack", "where"),
}
_OPERATORS: dict[str, Callable[..., "Combination"]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.methodcaller("conj"),
    **{name: operator.attrgetter(name) for name in ("real", "imag", "shape", "ndim", "size")},
}
_MOST_ENTRIES = 2**15
# An entry this large drowns any constant that a function adds to it, and divides out exactly.
_PROBE = 2.0**200


@dataclasses.dataclass(eq=False)
class Asked:
    """One query of the state. Of a mean and a variance it stands for the variance.

    Attributes:
        name: The method that was called.
        is_unwrapped: Whether NumPy has put its entries into an array of objects.
        is_doubtful: Whether a complex value has been made of it since.
    """

    name: str
    query: ProgramQuery
    is_unwrapped: bool = False
    is_doubtful: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    """The array `constant` + Σ weights · entries, which is complex only if `constant` is.

    The entries of a complex query are followed by their conjugates. It stands in for an array
    wherever that stays linear, and refuses the rest by name.
    """

    weights: dict[Asked, sparse.csr_array]
    constant: np.ndarray

    def __post_init__(self) -> None:
        for asked in self.weights if np.iscomplexobj(self.constant) else ():
            asked.is_doubtful = asked.is_unwrapped

    @classmethod
    def of(cls, asked: Asked) -> "Combination":
        shape, is_complex = asked.query.shape, asked.query.is_complex
        weights = sparse.eye_array(size := math.prod(shape), size * (1 + is_complex), format="csr")
        return cls({asked: weights}, np.zeros(shape, complex if is_complex else float))

    @classmethod
    def coerced(cls, value: object) -> "Combination":
        """From one of these, numbers, or nested lists of either."""
        if isinstance(value, Combination):
            return value
        if isinstance(value, np.ndarray) and value.dtype == object:
            return cls.coerced(value.tolist())
        if value is None:
            raise TypeError(
                "query must return a query of the state. The ket of a mixed one is None."
            )
        if not (isinstance(value, list | tuple) and _is_traced(value)):
            return cls({}, number_array(value, "A constant in query"))
        parts = [cls.coerced(each) for each in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("The queries in a list must have one shape.")
        return Combination(_joined(parts).weights, np.stack([part.constant for part in parts]))

    @functools.cached_property
    def gains(self) -> dict[Asked, np.ndarray]:
        """How much of the error of each query reaches each entry."""
        return {q: abs(w).sum(axis=1) for q, w in self.weights.items() if w.count_nonzero()}

    def of_jets(self, jets: Mapping[Asked, np.ndarray], columns: int) -> np.ndarray:
        """Its own jet, from those of its queries: each value and then its derivatives."""
        table = np.zeros((self.size, columns), self.constant.dtype)
        table[:, 0] = self.constant.ravel()
        for asked, jet in jets.items():
            rows = jet.reshape(-1, columns)
            rows = np.vstack([rows, rows.conj()]) if asked.query.is_complex else rows
            added = self.weights[asked] @ rows
            table += added if np.iscomplexobj(table) else added.real
        return table.reshape(*self.shape, columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def size(self) -> int:
        return self.constant.size

    @property
    def ndim(self) -> int:
        return self.constant.ndim

    @property
    def T(self) -> "Combination":
        return self._at(self._places.T)

    @property
    def real(self) -> "Combination":
        return Combination(((self + self.conj()) * 0.5).weights, self.constant.real)

    @property
    def imag(self) -> "Combination":
        return (self * -1j).real if np.iscomplexobj(self.constant) else self * 0

    def conj(self) -> "Combination":
        weights = {
            q: w.conj()[:, np.roll(np.arange(w.shape[1]), w.shape[1] // 2 * q.query.is_complex)]
            for q, w in self.weights.items()
        }
        return Combination(weights, np.asarray(self.constant.conj()))

    conjugate = conj

    def sum(
        self, axis: int | tuple[int, ...] | None = None, *more: object, **keywords: object
    ) -> "Combination":
        if more or any(value is not None for value in keywords.values()):
            return _applied("sum", np.sum, (self, axis, *more), keywords)
        kept = np.shape(self.constant.sum(axis, keepdims=True))
        rows = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape).ravel()
        entries = np.ones(self.size), (rows, np.arange(self.size))
        adder = sparse.csr_array(entries, shape=(math.prod(kept), self.size))
        return self._mapped(adder, self.constant.sum(axis))

    def __getattr__(self, name: str) -> Callable[..., "Combination"]:
        if name.startswith("_") or not callable(getattr(np.ndarray, name, None)):
            raise AttributeError(name)
        return lambda *args, **keywords: _applied(
            name, getattr(np.ndarray, name), (self, *args), keywords
        )

    def __array_function__(
        self,
        function: Callable[..., np.ndarray],
        types: object,
        args: tuple[object, ...],
        keywords: Mapping[str, object],
    ) -> "Combination":
        name, is_first = function.__name__, bool(args) and args[0] is self
        if is_first and name in _OPERATORS and len(args) + len(keywords) == 1:
            return _OPERATORS[name](self)
        if is_first and name == "sum":
            return self.sum(*args[1:], **keywords)  # type: ignore[arg-type]
        return _applied(name, function, args, keywords)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: object
    ) -> "Combination":
        if ufunc.__name__ not in _OPERATORS or method != "__call__" or keywords:
            called = "" if method == "__call__" else f".{method}"
            _refuse(f"np.{ufunc.__name__}{called}" + "".join(f" with {key}=" for key in keywords))
        return _OPERATORS[ufunc.__name__](*map(Combination.coerced, inputs))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        """Its entries as objects, which is how NumPy takes a list of queries."""
        if dtype not in (None, object):
            _refuse("A conversion to numbers")
        for asked in self.weights:
            asked.is_unwrapped = True
        entries = np.empty(self.size, object)
        for place in range(self.size):
            entries[place] = self._at(np.array(place))
        return entries.reshape(self.shape)

    def __getitem__(self, index: object) -> "Combination":
        if _is_traced(index):
            _refuse("An index")
        return self._at(np.asarray(self._places[index]))  # type: ignore[call-overload]

    def __len__(self) -> int:
        return len(self.constant)

    def __iter__(self) -> Iterator["Combination"]:
        return (self._at(np.asarray(places)) for places in self._places)

    def __add__(self, other: object) -> "Combination":
        left, right = self._paired(other)
        weights = dict(left.weights)
        for asked, more in right.weights.items():
            weights[asked] = weights[asked] + more if asked in weights else more
        return Combination(weights, np.asarray(left.constant + right.constant))

    def __mul__(self, other: object) -> "Combination":
        scale, scaled = sorted(self._paired(other), key=lambda each: bool(each.weights))
        if scale.weights:
            _refuse("A product of two queries")
        matrix = sparse.diags_array(scale.constant.ravel(), format="csr")
        return scaled._mapped(matrix, scaled.constant * scale.constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pos__(self) -> "Combination":
        return self

    def __neg__(self) -> "Combination":
        return self * -1

    def __sub__(self, other: object) -> "Combination":
        return self + -Combination.coerced(other)

    def __rsub__(self, other: object) -> "Combination":
        return -self + other

    def __truediv__(self, other: object) -> "Combination":
        if (divisor := Combination.coerced(other)).weights:
            _refuse("A division by a query")
        return self * Combination.coerced(1 / divisor.constant)

    def __matmul__(self, other: object) -> "Combination":
        right = Combination.coerced(other)
        np.matmul(self.constant, right.constant)  # It refuses shapes that would only broadcast.
        if right.ndim == 1:
            return (self * right).sum(-1)
        return (self[..., None] * (right if self.ndim == 1 else right[..., None, :, :])).sum(-2)

    def __rmatmul__(self, other: object) -> "Combination":
        return Combination.coerced(other) @ self

    def _refuse(self, *others: object) -> NoReturn:
        _refuse("A power, a modulus, a quotient, a comparison or a conversion")

    __abs__ = __pow__ = __rpow__ = __rtruediv__ = __float__ = __complex__ = __bool__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = _refuse

    def __ne__(self, other: object) -> bool:
        """NumPy looks for a NaN among objects by comparing each with itself."""
        return other is not self and self == other

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def _at(self, places: np.ndarray) -> "Combination":
        weights = {asked: w[places.ravel()] for asked, w in self.weights.items()}
        return Combination(weights, np.asarray(self.constant.ravel()[places]))

    def _mapped(self, matrix: sparse.csr_array, constant: np.ndarray) -> "Combination":
        return Combination({q: matrix @ w for q, w in self.weights.items()}, np.asarray(constant))

    def _paired(self, other: object) -> list["Combination"]:
        both = self, Combination.coerced(other)
        shape = np.broadcast_shapes(*(each.shape for each in both))
        return [e if e.shape == shape else e._at(np.broadcast_to(e._places, shape)) for e in both]


def traced(ask: Callable[[Callable[[Asked], object]], object]) -> Combination:
    """What `ask` returns. It is given the function that answers each of its queries.

    NumPy takes an array of objects for its own real part, and tells none of them. So where such an
    array may be complex, `ask` runs once more on random numbers, and has to agree with its trace.
    """
    noted: list[Asked] = []

    def note(asked: Asked) -> Combination:
        noted.append(asked)
        return Combination.of(asked)

    try:
        found = Combination.coerced(ask(note))
    except SystemError as error:  # NumPy goes on comparing objects after one has refused.
        raise error.__cause__ or error from None
    if not any(asked.is_doubtful for asked in noted):
        return found
    rng, trial = np.random.default_rng(0), {}
    for asked in noted:
        real, imaginary = rng.uniform(0.5, 1, (2, *asked.query.shape))
        trial[asked] = real + 1j * imaginary if asked.query.is_complex else real
    expected = found.of_jets({asked: trial[asked] for asked in found.weights}, 1).ravel()
    allowed = 1e-12 * (sum(found.gains.values()) + np.abs(found.constant.ravel()))
    answers = iter(trial.values())
    plain = np.asarray(ask(lambda _: np.array(next(answers, math.nan))[()]), complex)
    if plain.shape != found.shape or not np.all(np.abs(plain.ravel() - expected) <= allowed):
        raise TypeError(
            "query gives another result on plain numbers. NumPy makes an array of objects out of a "
            "list of queries, and takes no real or imaginary part of that. Where a value is "
            "complex, join the list with np.stack."
        )
    return found


def _refuse(subject: str) -> NoReturn:
    raise TypeError(
        f"{subject} cannot be differentiated within query, which may only be linear in what it "
        "asks of the state. Apply it to the value that is returned, with the chain rule or "
        "through .torch()."
    )


def _is_traced(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return isinstance(value, Combination) or getattr(value, "dtype", None) == np.dtype(object)


def _joined(parts: Sequence[Combination]) -> Combination:
    """All their entries in one row."""
    start, pieces = 0, dict[Asked, list[tuple[np.ndarray, ...]]]()
    for part in parts:
        for asked, weights in part.weights.items():
            own = weights.tocoo()
            pieces.setdefault(asked, []).append((own.data, own.row + start, own.col))
        start += part.size
    joined = {}
    for asked, each in pieces.items():
        data, rows, columns = map(np.concatenate, zip(*each, strict=True))
        shape = start, math.prod(asked.query.shape) * (1 + asked.query.is_complex)
        joined[asked] = sparse.csr_array((data, (rows, columns)), shape=shape)
    return Combination(joined, np.concatenate([part.constant.ravel() for part in parts]))


def _applied(
    name: str,
    function: Callable[..., np.ndarray],
    args: tuple[object, ...],
    keywords: Mapping[str, object],
) -> Combination:
    """A function of NumPy, by what it makes of plain arrays in the place of the traced ones."""
    if name not in _MOVING | _LINEAR or keywords.get("out") is not None:
        _refuse(f"NumPy's {name}" + " with out=" * (name in _MOVING | _LINEAR))
    if name in _MOVING and args and not _is_traced([*args[1:], *keywords.values()]):
        first = Combination.coerced(args[0])
        places = np.asarray(function(first._places + 1, *args[1:], **keywords))
        return _joined([Combination.coerced(0.0), first])._at(places)
    parts: list[Combination] = []

    def filled(value: object, arrays: Iterator[np.ndarray] | None) -> object:
        if isinstance(value, list | tuple) and _is_traced(value):
            return type(value)(filled(each, arrays) for each in value)
        if not _is_traced(value):
            return value
        if arrays is None:
            parts.append(Combination.coerced(value))
        return value if arrays is None else next(arrays)

    filled([*args, *keywords.values()], None)
    whole, ends = _joined(parts), np.cumsum([part.size for part in parts])
    if whole.size > _MOST_ENTRIES:
        raise TypeError(
            f"Within query, NumPy's {name} takes at most {_MOST_ENTRIES:,} entries. Index the "
            "table first, or write it with *, @ and sum."
        )

    def at(entries: np.ndarray) -> np.ndarray:
        pairs = zip(np.split(entries, ends), parts, strict=False)
        arrays = (each.reshape(part.shape) for each, part in pairs)
        given = [filled(each, arrays) for each in args]
        return np.asarray(function(*given, **{k: filled(v, arrays) for k, v in keywords.items()}))

    zero = np.zeros_like(whole.constant)
    # A random point shows up a product of two queries, a conjugate, or a loss of precision.
    real, imaginary = np.random.default_rng(0).normal(size=(2, whole.size))
    trial = real + 1j * imaginary if np.iscomplexobj(zero) else real
    try:
        with np.errstate(all="ignore"):
            offset, rows, entries = at(zero), [], []
            for place in range(whole.size):
                column = (at(zero + _PROBE * (whole._places == place)) - offset).ravel()
                rows.append(np.flatnonzero(column))
                entries.append(column[rows[-1]] / _PROBE)
            starts = np.cumsum([0, *map(len, rows)])
            layout = np.concatenate(entries), np.concatenate(rows), starts
            matrix = sparse.csc_array(layout, shape=(offset.size, whole.size)).tocsr()
            missed = np.abs((at(trial) - offset).ravel() - matrix @ trial)
    except (ArithmeticError, TypeError):
        _refuse(f"NumPy's {name} with these arguments")
    is_precise = offset.dtype in (float, complex)
    if not is_precise or not np.all(
        missed <= 1e-12 * (abs(matrix) @ np.abs(trial) + np.abs(offset).ravel())
    ):
        _refuse(f"NumPy's {name} with these arguments")
    return whole._mapped(matrix, at(whole.constant))
