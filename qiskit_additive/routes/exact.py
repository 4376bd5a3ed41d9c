"""The value of a sum of Pauli strings with nothing dropped: by propagation or from amplitudes."""

import contextlib
import dataclasses
import math
import statistics
from typing import Any

import numpy as np

from additive_core import threads
from additive_core.options import Options
from additive_core.progress import progress_bar
from additive_core.results import exact
from additive_core.runner import run_tasks
from qiskit_additive.bits import PauliSum
from qiskit_additive.propagation.driver import SECONDS_PER_WORK, propagate, terms_allowed
from qiskit_additive.propagation.steps import Program
from qiskit_additive.propagation.workspace import Run
from qiskit_additive.reduction.cone import light_cone
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce_sum
from qiskit_additive.routes import statevector

NAME = "propagation"
SMALLEST_TRIAL = 2**16
TRIAL_SHARE = 8
PROBED_STRINGS = 5
SMALLEST_CUT = 128
OVERLAP = 1.2


@dataclasses.dataclass(frozen=True)
class Effort:
    """How far to try: terms, amplitudes, and seconds of one core as the work counts suggest."""

    terms: int
    amplitudes: int
    seconds: float


# Quick attempts are small enough to run side by side on all threads.
QUICK = Effort(2**16, 2**20, 0.25)
MODERATE = Effort(2**22, 2**24, 2.0)

Problem = tuple[Frame, PauliSum, Effort, Options]


def attempt(program: Program, index: int, effort: Effort, options: Options) -> Any:
    """The value at point `index` of the sweep, or None if it takes more than `effort`.

    The cost of the amplitudes is known, so propagation gets a share of that to beat them.
    """
    register = program.register
    point = register.at(index)
    allowed = terms_allowed(options.max_terms, register.qubits)
    work = statevector.work(register, point, min(effort.amplitudes, allowed))
    seconds = work * statevector.SECONDS_PER_WORK
    has_amplitudes = seconds <= effort.seconds and math.isfinite(seconds)
    most_work = (seconds / TRIAL_SHARE if has_amplitudes else effort.seconds) / SECONDS_PER_WORK
    outcome = propagate(
        Run(program, point),
        min(effort.terms, MODERATE.terms if has_amplitudes else allowed, allowed),
        most_work=max(most_work, SMALLEST_TRIAL),
        progress=options.progress,
    )
    if outcome.value is not None:
        return exact(outcome.value, outcome.rounding, NAME)
    if has_amplitudes:
        return statevector.expectation(register, point, options.progress)
    return None


def attempt_sum(
    frame: Frame, strings: PauliSum, effort: Effort, options: Options
) -> tuple[list[Any], PauliSum]:
    """The values of the parts of a sum that `effort` reaches, and the strings that are left."""
    if not len(strings):
        return [], strings
    if not _has_narrow_strings(frame, strings):
        found = attempt(Program(reduce_sum(frame, strings)), 0, effort, options)
        return ([], strings) if found is None else ([found], strings.take(slice(0)))

    values, left = [], np.ones(len(strings), bool)
    quiet = Options(max_terms=options.max_terms, progress=False)
    problem, indices = (frame, strings, effort, quiet), range(len(strings))
    if effort.terms <= QUICK.terms or options.executor is not None:
        results = run_tasks(_attempt_string, problem, indices, options, seconds=0.01, label=NAME)
    else:
        results = _in_turn(problem, options)
    with contextlib.closing(results):
        for index, found in enumerate(results):
            if found is not None:
                values.append(found)
                left[index] = False
            elif effort.seconds > QUICK.seconds:
                break
    return values, strings.take(left)


def local_pieces(frame: Frame, strings: PauliSum) -> list[Program]:
    """Cut a wide sum, ordered by qubit, into runs whose light cones barely overlap.

    Every step visits every term of its run, so a local Hamiltonian would otherwise cost the
    square of its size.
    """
    pieces, waiting = [], [(strings, frame.operations)]
    while waiting:
        part, operations = waiting.pop()
        if min(frame.qubits, len(part)) > SMALLEST_CUT:
            halves = part.take(slice(len(part) // 2)), part.take(slice(len(part) // 2, None))
            cones = [light_cone(operations, half.rows) for half in halves]
            if 0 < sum(map(len, cones)) < OVERLAP * len(np.union1d(*cones)):
                waiting += zip(halves, map(operations.take, cones), strict=True)
                continue
        pieces.append(Program(reduce_sum(frame.narrowed(operations), part)))
    return pieces


def _has_narrow_strings(frame: Frame, strings: PauliSum) -> bool:
    """Whether single strings have much smaller light cones than their sum, as on a lattice."""
    if len(strings) == 1:
        return False
    probed = np.linspace(0, len(strings) - 1, PROBED_STRINGS).astype(int)
    sizes = [len(light_cone(frame.operations, strings.rows[i : i + 1])) for i in probed]
    return 3 * statistics.median(sizes) < 2 * len(light_cone(frame.operations, strings.rows))


def _attempt_string(problem: Problem, index: int) -> Any:
    frame, strings, effort, options = problem
    register = reduce_sum(frame, strings.take(slice(index, index + 1)))
    return attempt(Program(register), 0, effort, options)


def _in_turn(problem: Problem, options: Options) -> Any:
    with progress_bar(len(problem[1]), NAME, options.progress) as advance:
        for index in range(len(problem[1])):
            threads.check_stopped()
            yield _attempt_string(problem, index)
            advance(1)
