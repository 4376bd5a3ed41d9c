"""The state that a user's query is shown once. It computes nothing, and notes what is asked."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.state.additive_state import QUERIES
from sf_additive.plugin.training.combination import Asked, Combination
from sf_additive.queries.program import MeanAndVariance, ProgramQuery, check_table

_PLAIN = ("num_modes", "cutoff_dim", "hbar")


class _Noting(AdditiveState):
    """A state whose methods give the query that they make, in place of its value."""

    called: str
    answer: Callable[[Asked], object]

    def _answer(
        self, query: ProgramQuery, keywords: Mapping[str, object], as_result: object
    ) -> Any:
        for key in keywords.keys() - {"cutoff"}:
            raise TypeError(
                f"{self.called} takes no {key} here. Give options to differentiate itself."
            )
        check_table(query.shape)
        return self.answer(Asked(self.called, query))

    def _mean_and_variance(self, query: MeanAndVariance, keywords: Mapping[str, object]) -> Any:
        mean = self._answer(query.moment(1), keywords, None) + query.constant
        return mean, self.answer(Asked(f"the variance of {self.called}", query))

    def _with(self, keywords: Mapping[str, object]) -> NoReturn:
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
