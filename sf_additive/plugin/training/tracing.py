"""Read a user's query once, as a linear combination of queries of the state.

The state that it is shown computes nothing, and notes what is asked.
"""

import collections
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from additive_core.checks import number_array
from additive_core.errors import UnsupportedError
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.state.additive_state import QUERIES
from sf_additive.queries.program import MeanAndVariance, ProgramQuery, check_table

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
# NumPy's names for the arithmetic. The operators lead here too.
_ARITHMETIC: dict[str, Callable[..., "Combination"]] = {
    "add": lambda a, b: a._plus(b),
    "subtract": lambda a, b: a + b * -1,
    "multiply": lambda a, b: a._times(b),
    "divide": lambda a, b: _refuse("A division by a query") if b.weights else a * (1 / b.constant),
    "matmul": lambda a, b: a._matmul(b),
    "negative": lambda a: a * -1,
    "positive": lambda a: a,
    "conjugate": lambda a: a.conj(),
    **{name: operator.attrgetter(name) for name in ("real", "imag", "shape", "ndim", "size")},
}
_MOST_ENTRIES = 2**15
# An entry this large drowns any constant that a function adds to it, and divides out exactly.
_PROBE = 2.0**200
_PLAIN = ("num_modes", "cutoff_dim", "hbar")
_Function = Callable[..., np.ndarray]
_Keywords = Mapping[str, object]


@dataclasses.dataclass(eq=False)
class Asked:
    """One query of the state. Of a mean and a variance it stands for the variance.

    Attributes:
        name: The method that was called.
        is_unwrapped: Whether NumPy has put its entries into an array of objects.
    """

    name: str
    query: ProgramQuery
    is_unwrapped: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Combination(NDArrayOperatorsMixin):
    """The array `constant` + Σ weights · entries, which is complex only if `constant` is.

    The entries of a complex query are followed by their conjugates. It stands in for an array
    wherever that stays linear, and refuses the rest by name.
    """

    weights: dict[Asked, sparse.csr_array]
    constant: np.ndarray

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
            raise TypeError("query must return a query, and the ket of a mixed state is None.")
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
        return self._times(Combination.coerced(-1j)).real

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
            return _applied(np.sum, self, axis, *more, **keywords)
        kept = np.shape(self.constant.sum(axis, keepdims=True))
        rows = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape).ravel()
        entries = np.ones(self.size), (rows, np.arange(self.size))
        adder = sparse.csr_array(entries, shape=(math.prod(kept), self.size))
        return self._mapped(adder, self.constant.sum(axis))

    def __getattr__(self, name: str) -> Callable[..., "Combination"]:
        if name.startswith("_") or not callable(getattr(np.ndarray, name, None)):
            raise AttributeError(name)
        return functools.partial(_applied, getattr(np.ndarray, name), self)

    def __array_function__(
        self, function: _Function, types: object, args: tuple[object, ...], keywords: _Keywords
    ) -> "Combination":
        name, is_first = function.__name__, bool(args) and args[0] is self
        if is_first and name in _ARITHMETIC and len(args) + len(keywords) == 1:
            return _ARITHMETIC[name](self)
        if is_first and name == "sum":
            return self.sum(*args[1:], **keywords)  # type: ignore[arg-type]
        return _applied(function, *args, **keywords)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: object
    ) -> "Combination":
        if ufunc.__name__ not in _ARITHMETIC or method != "__call__" or keywords:
            called = "" if method == "__call__" else f".{method}"
            _refuse(f"np.{ufunc.__name__}{called}" + "".join(f" with {key}=" for key in keywords))
        return _ARITHMETIC[ufunc.__name__](*map(Combination.coerced, inputs))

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

    def _plus(self, other: "Combination") -> "Combination":
        left, right = self._paired(other)
        weights = dict(left.weights)
        for asked, more in right.weights.items():
            weights[asked] = weights[asked] + more if asked in weights else more
        return Combination(weights, np.asarray(left.constant + right.constant))

    def _times(self, other: "Combination") -> "Combination":
        scale, scaled = sorted(self._paired(other), key=lambda each: bool(each.weights))
        if scale.weights:
            _refuse("A product of two queries")
        matrix = sparse.diags_array(scale.constant.ravel(), format="csr")
        return scaled._mapped(matrix, scaled.constant * scale.constant)

    def _matmul(self, right: "Combination") -> "Combination":
        np.matmul(self.constant, right.constant)  # It refuses shapes that would only broadcast.
        if right.ndim == 1:
            return self._times(right).sum(-1)
        return self[..., None]._times(right if self.ndim == 1 else right[..., None, :, :]).sum(-2)

    def _refuse(self, *others: object) -> NoReturn:
        _refuse("A conversion to a number or a comparison")

    __float__ = __complex__ = __bool__ = __eq__ = _refuse

    def __iadd__(self, other: object) -> "Combination":  # type: ignore[misc]
        """It never changes, so Python falls back on the plain operator."""
        return NotImplemented

    __isub__ = __imul__ = __itruediv__ = __imatmul__ = __iadd__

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

    def _paired(self, other: "Combination") -> list["Combination"]:
        both = self, other
        shape = np.broadcast_shapes(*(each.shape for each in both))
        return [e if e.shape == shape else e._at(np.broadcast_to(e._places, shape)) for e in both]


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


def _filled(value: object, fill: Callable[[object], object]) -> object:
    """Nested lists, with what `fill` makes of each traced array among them in its place."""
    if not _is_traced(value):
        return value
    if isinstance(value, list | tuple):
        return type(value)(_filled(each, fill) for each in value)
    return fill(value)


def _joined(parts: Sequence[Combination]) -> Combination:
    """All their entries in one row."""
    ends = np.cumsum([part.size for part in parts])
    blocks = collections.defaultdict(list)
    for part, end in zip(parts, ends, strict=True):
        for asked, weights in part.weights.items():
            blocks[asked].append(sparse.eye_array(ends[-1], part.size, k=part.size - end) @ weights)
    joined = {asked: sum(each[1:], each[0]).tocsr() for asked, each in blocks.items()}
    return Combination(joined, np.concatenate([part.constant.ravel() for part in parts]))


def _applied(function: _Function, /, *args: object, **keywords: object) -> Combination:
    """A function of NumPy, by what it makes of plain arrays in the place of the traced ones."""
    name = function.__name__
    if name not in _MOVING | _LINEAR or keywords.get("out") is not None:
        _refuse(f"NumPy's {name}" + " with out=" * (name in _MOVING | _LINEAR))
    if name in _MOVING and args and not _is_traced([*args[1:], *keywords.values()]):
        first = Combination.coerced(args[0])
        places = np.asarray(function(first._places + 1, *args[1:], **keywords))
        return _joined([Combination.coerced(0.0), first])._at(places)
    parts: list[Combination] = []
    _filled([*args, *keywords.values()], lambda value: parts.append(Combination.coerced(value)))
    whole, ends = _joined(parts), np.cumsum([part.size for part in parts])
    if whole.size > _MOST_ENTRIES:
        raise TypeError(
            f"Within query, NumPy's {name} takes at most {_MOST_ENTRIES:,} entries. Index the "
            "table first, or write it with *, @ and sum."
        )

    def at(entries: np.ndarray) -> np.ndarray:
        pairs = zip(np.split(entries, ends), parts, strict=False)
        arrays = (each.reshape(part.shape) for each, part in pairs)
        filled = functools.partial(_filled, fill=lambda _: next(arrays))
        own = [filled(each) for each in args]
        return np.asarray(function(*own, **{k: filled(v) for k, v in keywords.items()}))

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
    allowed = 1e-12 * (abs(matrix) @ np.abs(trial) + np.abs(offset).ravel())
    if offset.dtype not in (float, complex) or not np.all(missed <= allowed):
        _refuse(f"NumPy's {name} with these arguments")
    return whole._mapped(matrix, at(whole.constant))


class _Noting(AdditiveState):
    """A state whose methods give the query that they make, in place of its value."""

    called: str
    answer: Callable[[Asked], object]

    def _answer(self, query: ProgramQuery, keywords: _Keywords, as_result: object) -> Any:
        for key in keywords.keys() - {"cutoff"}:
            raise TypeError(
                f"{self.called} takes no {key} here. Give options to differentiate itself."
            )
        check_table(query.shape)
        return self.answer(Asked(self.called, query))

    def _mean_and_variance(self, query: MeanAndVariance, keywords: _Keywords) -> Any:
        mean = self._answer(query.moment(1), keywords, None) + query.constant
        return mean, self.answer(Asked(f"the variance of {self.called}", query))

    def _with(self, keywords: _Keywords) -> NoReturn:
        """Only a method that is about to compute needs its options."""
        raise UnsupportedError(
            f"{self.called} cannot be differentiated. Ask for an expectation, a probability or an "
            "amplitude."
        )


class Tracer:
    """It hands each call to the state's own method. It is no state itself, so that no other state
    can be asked about it."""

    def __init__(self, state: AdditiveState, answer: Callable[[Asked], object]) -> None:
        self._state = object.__new__(_Noting)
        self._state.__dict__.update(vars(state), answer=answer)

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not hasattr(AdditiveState, name):
            raise AttributeError(f"The state has no query {name!r}.")
        self._state.called = name
        return getattr(self._state, name) if name in (*QUERIES, *_PLAIN) else self._state._with({})


def trace(query: Callable[[Any], object], state: AdditiveState) -> Combination:
    """What `query` asks of a state whose circuit holds parameters."""
    if not callable(query):
        raise TypeError(f"query must be a function of the state, not {query!r}.")
    asked = traced(lambda answer: query(Tracer(state, answer)))
    if not asked.weights:
        raise ValueError("query must return something that it asks of the state it is given.")
    return asked


def traced(ask: Callable[[Callable[[Asked], object]], object]) -> Combination:
    """What `ask` returns. It is given the function that answers each of its queries.

    NumPy takes an array of objects for its own real part, and tells none of them. So where it has
    made such an array, `ask` runs once more on random numbers, and has to agree with its trace.
    """
    noted: list[Asked] = []

    def note(asked: Asked) -> Combination:
        noted.append(asked)
        return Combination.of(asked)

    try:
        found = Combination.coerced(ask(note))
    except SystemError as error:  # NumPy goes on comparing objects after one has refused.
        raise error.__cause__ or error from None
    if not any(asked.is_unwrapped for asked in noted):
        return found
    rng, trial = np.random.default_rng(0), {}
    for asked in noted:
        real, imaginary = rng.uniform(0.5, 1, (2, *asked.query.shape))
        trial[asked] = real + 1j * imaginary if asked.query.is_complex else real
    expected = found.of_jets({asked: trial[asked] for asked in found.weights}, 1).ravel()
    allowed = 1e-12 * (sum(found.gains.values()) + np.abs(found.constant.ravel()))
    answers = iter(trial.values())
    plain = np.asarray(ask(lambda _: np.array(next(answers, np.nan))[()]), complex)
    # A query of real values that has used up an iterator asks nothing, and so cannot be checked.
    is_real = not any(map(np.iscomplexobj, [expected, *trial.values()]))
    if is_real and len(list(answers)) == len(trial):
        return found
    if plain.shape != found.shape or not np.all(np.abs(plain.ravel() - expected) <= allowed):
        raise TypeError(
            "query gives another result on plain numbers. NumPy makes an array of objects out of a "
            "list of queries, and takes no real or imaginary part of that. Join the list with "
            "np.stack."
        )
    return found
