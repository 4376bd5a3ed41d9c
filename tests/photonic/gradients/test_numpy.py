"""NumPy's functions on traced values, against the same query on plain numbers."""

import functools
import operator
import warnings

import numpy as np
import pytest

from sf_additive import differentiate
from sf_additive.plugin.training.tracing import Asked, traced
from tests.photonic.gradients.oracle import assert_gradient, differences, program
from tests.photonic.helpers import ops, state_of


def circuit(p):
    return [(ops.Fock(2), [0]), (ops.BSgate(p[0], 0.4), [0, 1]), (ops.Rgate(p[0]), [0])]


PROG = program(circuit, 1, 2)
W = np.array([0.5, -2, 3])
QUERIES = {
    "flip": lambda t: np.flip(t)[0],
    "where": lambda t: t.sum(where=np.array([False, False, True])),
    "dot": lambda t: np.dot([0, 0, 1], t),
    "mean": lambda t: np.mean(t[1:]),
    "roll": lambda t: np.roll(t, 1),
    "cumsum": np.cumsum,
    "mean of a list": lambda t: np.mean([t[0], t[2]]),
    "list": lambda t: np.sum([t[0], 2 * t[1]]),
    "joined": lambda t: np.concatenate([t, [1.0], W * t]),
    "in place": lambda t: functools.reduce(operator.isub, t),
    "stacked": lambda t: np.stack([1j, t[0]]).imag + t[2],
    "matrix": lambda t: np.outer(W, W + 1) @ t,
    "fourier": lambda t: np.fft.fft(t).imag,
}


@pytest.mark.parametrize("name", QUERIES)
def test_a_function_of_a_table(name):
    def query(state):
        return QUERIES[name](state.marginal_probs([0], cutoff=3))

    expected = differences(lambda p: np.asarray(query(state_of(circuit(p)))), [0.3])
    assert_gradient(differentiate(PROG, query)(0.3), expected)


@pytest.mark.parametrize(
    "function",
    [
        np.array,
        np.sum,
        np.nansum,
        np.mean,
        np.conj,
        lambda a: np.sum(a).imag,
        lambda a: np.dot(W[:2], a),
    ],
)
def test_a_list_of_complex_queries(function):
    def query(state):
        return function([state.amplitude([2, 0]), 1j * state.amplitude([1, 1])])

    expected = differences(lambda p: np.asarray(query(state_of(circuit(p)))), [0.3])
    assert_gradient(differentiate(PROG, query)(0.3), expected)


def test_a_query_of_real_values_is_called_once():
    patterns = iter([[2, 0], [1, 1]])
    f = differentiate(PROG, lambda state: np.sum([state.fock_prob(n) for n in patterns]))
    assert f(0.3)[0] == pytest.approx(1 - np.sin(0.3) ** 4)


class Table:
    """It stands in for a query of the state."""

    def __init__(self, values):
        self.shape, self.is_complex = values.shape, np.iscomplexobj(values)


def calls(rng):
    """Every function that lets an array take over, and every method, with drawn arguments."""
    overridable = np.testing.overrides
    functions = {*overridable.get_overridable_numpy_array_functions()}
    functions |= overridable.get_overridable_numpy_ufuncs()
    # These write files, or only make an array of some size.
    skipped = {"save", "savez", "savez_compressed", "savetxt", "tofile", "dump", "setflags"}
    public = [f for f in functions if getattr(np, f.__name__, None) is f or "fft" in f.__name__]
    named = [(f.__name__, f) for f in sorted(public, key=lambda f: f.__name__)]
    named += [
        (name, lambda t, *args, name=name, **more: getattr(t, name)(*args, **more))
        for name in dir(np.ndarray)
        if not name.startswith("_") and callable(getattr(np.ndarray, name))
    ]
    given = [0, 1, -1, 2, (1, 0), [2, 0], W, W + 1j, np.outer(W, W + 1), W > 0, "t", "list"]
    keywords = [{}] * 6 + [{"axis": 0}, {"axis": -1}, {"keepdims": True}, {"where": W > 0}]
    keywords += [{"dtype": int}, {"initial": 2.5}, {"order": "F"}, {"weights": W}]
    for name, function in named:
        for draw in range(0 if name in skipped else 24):
            args = [
                given[i] for i in rng.integers(len(given), size=min(draw // 4, rng.integers(3)))
            ]
            args.insert(
                rng.integers(len(args) + 1) * (draw % 3 == 2), "list" if draw % 8 == 3 else "t"
            )
            yield name, functools.partial(call, function, args, keywords[rng.integers(14)])


def call(function, args, keywords, table):
    filled = {"t": table, "list": [table, 2 * table]}
    own = [
        filled[a]
        if isinstance(a, str)
        else np.copy(a)
        if np.ndim(a) and not isinstance(a, tuple)
        else a
        for a in args
    ]
    return function(*own, **keywords)


def test_every_function_is_differentiated_rightly_or_refused():
    rng, served = np.random.default_rng(1), set()
    for name, apply in calls(rng):
        shape = [(3,), (3, 3), (2, 3)][rng.integers(3)]
        value, slope = rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape))
        value, slope = (value, slope) if rng.integers(2) else (value.real, slope.real)
        asked = Asked("table", Table(value))
        with warnings.catch_warnings(action="ignore"):
            try:
                plain = [np.asarray(apply(value + step * slope), complex) for step in (0, 1)]
            except Exception:  # NumPy takes no such arguments.
                continue
            try:
                found = traced(lambda answer, apply=apply, asked=asked: apply(answer(asked)))
            except (TypeError, ValueError, IndexError, AttributeError):
                continue
        if found.weights:  # A query that asks nothing of the state is refused.
            jet = found.of_jets({asked: np.stack([value, slope], -1)}, 2)
            assert jet.shape[:-1] == plain[0].shape, (name, apply)
            assert np.allclose(jet, np.stack([plain[0], plain[1] - plain[0]], -1)), (name, apply)
            served.add(name)
    assert served >= {"flip", "sum", "dot", "mean", "roll", "cumsum", "stack", "matmul", "real"}


@pytest.mark.parametrize(
    "function, words",
    [
        (np.max, "NumPy's max"),
        (np.sort, "NumPy's sort"),
        (np.exp, "np.exp"),
        (lambda t: t.std(), "NumPy's std"),
        (lambda t: np.dot(t, t), "NumPy's dot with these"),
        (lambda t: np.where(t, 1, 0), "NumPy's where with these"),
        (lambda t: t.sum(dtype=int), "NumPy's sum with these"),
        (lambda t: np.where(t == 0, 1, t), "a comparison"),
        (lambda t: np.imag(1j * np.array([t[0], t[1]])), "np.stack"),
        (lambda t: np.array([t[0], 1j * t[1]]).real, "np.stack"),
        (lambda t: np.imag([t[0], 1j * t[1]]).sum() + t[2], "np.stack"),
        (lambda t: np.array([1j, t[0]]).imag + t[2], "np.stack"),
    ],
)
def test_a_refusal_names_the_function(function, words):
    with pytest.raises(TypeError, match=words):
        differentiate(PROG, lambda s: function(s.marginal_probs([0], cutoff=3)))


def test_the_imaginary_part_of_a_real_query_is_constant():
    value, gradient = differentiate(PROG, lambda s: 2 + np.imag(s.fock_prob([1, 1])))(0.3)
    assert value == 2 and gradient[0] == 0
