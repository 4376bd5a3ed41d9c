"""Give the exact routes a limited effort on a sum of Pauli strings: whole, or string by string."""

import contextlib
import dataclasses
import functools
import math
import statistics
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import Chooser, Declined, Offer, Route, Trial
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.methods.pauli.route import most_terms, outgrown
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.queries import ALL_ROOM, Room, SumExpectation
from qiskit_additive.reduction.cone import light_cone
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce_sum

# A median of this many light cones ignores the strings at the edges of a lattice.
PROBED_STRINGS = 5
LABEL = "strings"


@dataclasses.dataclass(frozen=True)
class Effort:
    """How far to try: in memory, and in seconds of one core as the work counts suggest."""

    room: Room
    seconds: float


# Small enough to run side by side on all threads.
QUICK = Effort(Room(terms=2**16, amplitudes=2**20), 0.25)
# The most that planning, and so `inspect`, spends on a sum: some hundreds of megabytes.
MODERATE = Effort(Room(terms=2**22, amplitudes=2**24), 2.0)


def without_limit(options: Options) -> Options:
    """Options for a part that takes any deterministic result. The whole is checked at the end."""
    return Options(0.0, method="exact", max_terms=options.max_terms, progress=options.progress)


def has_narrow_strings(frame: Frame, strings: PauliSum) -> bool:
    """Whether single strings have much smaller light cones than their sum, as on a lattice."""
    if len(strings) == 1:
        return False
    probed = np.linspace(0, len(strings) - 1, PROBED_STRINGS).astype(int)
    sizes = [len(light_cone(frame.operations, strings.rows[i : i + 1])) for i in probed]
    return 3 * statistics.median(sizes) < 2 * len(light_cone(frame.operations, strings.rows))


@dataclasses.dataclass(frozen=True)
class Trials:
    """The exact routes of `chooser` on `strings` in `frame`."""

    chooser: Chooser
    frame: Frame
    strings: PauliSum
    effort: Effort

    @property
    def query(self) -> SumExpectation:
        return SumExpectation.of(Program(reduce_sum(self.frame, self.strings)), 0, self.effort.room)

    def of_string(self, index: int) -> "Trials":
        return dataclasses.replace(self, strings=self.strings.take(slice(index, index + 1)))

    def whole(self, options: Options) -> Estimate | None:
        choice = self.chooser.choose(self.query, without_limit(options))
        return choice.exact_within(self.effort.seconds)

    def one_by_one(self, options: Options) -> tuple[list[Estimate], np.ndarray]:
        """The values found, and which strings are left. A long trial that fails is the last one."""
        values, left = [], np.ones(len(self.strings), bool)
        problem = self, Options(max_terms=options.max_terms, progress=False)
        is_quick = self.effort.seconds <= QUICK.seconds
        if is_quick or options.executor is not None:
            indices = range(len(self.strings))
            results = run_tasks(_one, problem, indices, options, seconds=0.01, label=LABEL)
        else:
            results = _in_turn(problem, options)
        with contextlib.closing(results):
            for index, found in enumerate(results):
                if found is not None:
                    values.append(found)
                    left[index] = False
                elif not is_quick:
                    break
        return values, left


class StringByString(Route[SumExpectation]):
    """Hands each string of a sum back to the chooser, with an equal share of the time."""

    name, serves = "string by string", SumExpectation

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    def offers(self, query: SumExpectation, options: Options) -> Iterator[Offer]:
        if not query.separate:
            raise Declined("The strings share most of their light cone.")
        yield Trial(self.name, functools.partial(self._attempt, query, *query.separate))

    def _attempt(
        self, query: SumExpectation, frame: Frame, strings: PauliSum, options: Options, most: float
    ) -> Estimate:
        effort = Effort(ALL_ROOM, most / len(strings))
        if effort.seconds > query.tried_seconds:
            values, left = Trials(self._chooser, frame, strings, effort).one_by_one(options)
            if not left.any():
                return total(values)
        if math.isinf(most):
            raise outgrown(query, most_terms(query, options))
        raise Declined(f"It takes more than {most:.2g} s of one core.", over_budget=True)


def total(parts: Sequence[Estimate]) -> Estimate:
    """The sum of some numbers."""
    if len(parts) == 1:
        return parts[0]
    numbers = [complex(part) for part in parts]
    value: complex = math.fsum(number.real for number in numbers)
    if any(isinstance(part, complex) for part in parts):
        value = complex(value, math.fsum(number.imag for number in numbers))
    rounding = ErrorBound(round_off=2 * UNIT_ROUNDOFF * abs(value))
    result: Estimate = derived(value, ErrorBound.sum(map(bound_of, parts)) + rounding, *parts)
    return result


def _one(problem: tuple[Trials, Options], index: int) -> Estimate | None:
    trials, options = problem
    return trials.of_string(index).whole(options)


def _in_turn(
    problem: tuple[Trials, Options], options: Options
) -> Generator[Estimate | None, None, None]:
    """Each takes all threads, so that memory holds only one."""
    with progress_bar(len(problem[0].strings), LABEL, options.progress) as advance:
        for index in range(len(problem[0].strings)):
            threads.check_stopped()
            yield _one(problem, index)
            advance(1)
