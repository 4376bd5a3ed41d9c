"""A sum as the sum of its sections or of its strings, each with a light cone of its own."""

import dataclasses
from collections.abc import Iterator

from additive_core.options import Options
from additive_core.plans import total
from additive_core.results import Estimate
from additive_core.routes import Declined, Offer, Trial
from additive_core.routes.chooser import Choice, Chooser
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.method import Method, one_sum, several_strings, too_slow
from qiskit_additive.queries import PIECE_SECONDS, SHORT_SECONDS, Part, ReducedExpectation

# The terms or amplitudes of a run that has others beside it: under a hundred megabytes.
SIDE_BY_SIDE_TERMS = 2**20
# One piece may take this multiple of its share of a turn.
UNEVENNESS = 8
LABEL = "strings"

_Problem = tuple[Chooser, ReducedExpectation, list[Part], Options, float]


def side_by_side(options: Options) -> Options:
    """The options of a short exact run among others, on any thread or worker."""
    terms = min(options.max_terms or SIDE_BY_SIDE_TERMS, SIDE_BY_SIDE_TERMS)
    return dataclasses.replace(options, max_terms=terms, executor=None, seed=0, progress=False)


class StringByString(Method[ReducedExpectation]):
    """Hands each piece of a sum back to the chooser, with a share of epsilon by its norm."""

    name, serves, needs = "string by string", ReducedExpectation, (one_sum, several_strings)

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, _Pieces(self._chooser, query).attempt)

    pullback = values


class _Pieces:
    """The pieces that are answered stay so from one turn to the next."""

    def __init__(self, chooser: Chooser, query: ReducedExpectation) -> None:
        self._chooser, self._query = chooser, query
        self._found: dict[int, Estimate] = {}
        self._open: dict[int, Choice] = {}

    def attempt(self, options: Options, seconds: float) -> Estimate:
        """One piece shows whether all fit in the turn. The first that does not ends the turn."""
        pieces, share = self._cut(seconds)
        local = dataclasses.replace(options, executor=None, seed=None, progress=False)
        problem = self._chooser, self._query, pieces, local, max(UNEVENNESS * share, SHORT_SECONDS)
        if not self._found:
            if self._answers(problem, len(pieces) // 2, min(share, SHORT_SECONDS)):
                self._spread((*problem[:3], side_by_side(options), SHORT_SECONDS), options)
            elif not self._answers(problem, len(pieces) // 2, share):
                raise _declined(seconds)
        if options.executor is not None and share > SHORT_SECONDS:
            self._spread(problem, options)
        left = [index for index in range(len(pieces)) if index not in self._found]
        with progress_bar(len(left), LABEL, len(left) > 1 and options.progress) as advance:
            for index in left:  # Each takes all threads, so that memory holds only one.
                if not self._answers(problem, index, problem[-1]):
                    raise _declined(seconds)
                advance(1)
        return total([(1, self._found[index]) for index in range(len(pieces))])

    def _cut(self, seconds: float) -> tuple[list[Part], float]:
        """The pieces, and the time for each. A short turn is given to each section in full."""
        part = self._query.part
        if part.sections:
            return part.sections, max(min(seconds, SHORT_SECONDS), seconds / len(part.sections))
        count = len(part.factors[0])
        if seconds < max(SHORT_SECONDS, count * PIECE_SECONDS):
            raise too_slow(seconds)
        if not part.has_narrow_strings:
            raise Declined("The strings share most of their light cone.")
        strings = (part.strings(slice(i, i + 1)) for i in range(count))
        return part.kept("strings", lambda: list(strings)), seconds / count

    def _answers(self, problem: _Problem, index: int, seconds: float) -> bool:
        choice = self._open.setdefault(index, _choice(problem, index))
        if (result := choice.exact_within(seconds)) is not None:
            self._found[index], self._open = result, {}
        return result is not None

    def _spread(self, problem: _Problem, options: Options) -> None:
        left = [index for index in range(len(problem[2])) if index not in self._found]
        results = run_tasks(_piece, problem, left, options, seconds=8 * PIECE_SECONDS, label=LABEL)
        self._found |= {i: r for r, i in zip(results, left, strict=True) if r is not None}


def _declined(seconds: float) -> Declined:
    if seconds < float("inf"):
        return too_slow(seconds)
    return Declined("The terms of one string outgrow max_terms.", over_budget=True)


def _choice(problem: _Problem, index: int) -> Choice:
    chooser, query, pieces, options, _ = problem
    epsilon = options.epsilon * pieces[index].norm / query.norm * (1 - 1e-6)
    own = dataclasses.replace(options, epsilon=epsilon, method="exact")
    return chooser.choose(ReducedExpectation(pieces[index], query.point, query.free), own)


def _piece(problem: _Problem, index: int) -> Estimate | None:
    return _choice(problem, index).exact_within(problem[-1])
