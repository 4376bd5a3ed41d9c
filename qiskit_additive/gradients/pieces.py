"""The gradient of a sum as the sum of the gradients of its pieces, each with its own light cone."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import Chooser, Declined, Offer, Route, Trial
from additive_core.running.runner import run_tasks
from qiskit_additive.gradients.queries import Gradient
from qiskit_additive.planning.trials import QUICK, without_limit
from qiskit_additive.queries import Room

# The memory of a quick trial, which runs side by side with others.
QUICK_ROOM = Room(terms=2**20, amplitudes=QUICK.room.amplitudes)


class PieceByPiece(Route[Gradient]):
    """Hands each piece back to the chooser, with an equal share of the time."""

    name, serves = "piece by piece", Gradient

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: Gradient, options: Options, seconds: float) -> Estimate:
        if not (count := len(query.summand.pieces)):
            raise Declined("The strings share most of their light cone.")
        each, own = seconds / count, without_limit(options)
        if each <= QUICK.seconds and options.executor is None:
            query = dataclasses.replace(query, room=Room(*map(min, query.room, QUICK_ROOM)))
        problem = self._chooser, query, dataclasses.replace(own, progress=False), each
        # A long piece takes all the memory, so those run in turn unless they go to other workers.
        cost = 0.01 if each <= QUICK.seconds or options.executor is not None else 1e-12
        results = run_tasks(_piece, problem, range(count), options, seconds=cost, label="strings")
        found: list[Estimate] = []
        with contextlib.closing(results):
            for result in results:
                if result is None and math.isinf(seconds):
                    raise Declined("The terms of one string outgrow max_terms.", True)
                if result is None:
                    raise Declined(f"It takes more than {seconds:.2g} s of one core.", True)
                found = [total([*found, result])]
        return found[0]


def total(parts: Sequence[Estimate]) -> Estimate:
    """The sum of some gradients."""
    if len(parts) == 1:
        return parts[0]
    rows = np.array(parts)
    rounding = len(parts) * UNIT_ROUNDOFF * float(np.abs(rows).sum(axis=0).max(initial=0.0))
    error = ErrorBound.sum(map(bound_of, parts)) + ErrorBound(round_off=rounding)
    result: Estimate = derived(rows.sum(axis=0), error, *parts)
    return result


def _piece(problem: tuple[Chooser, Gradient, Options, float], index: int) -> Estimate | None:
    chooser, query, options, seconds = problem
    piece = dataclasses.replace(query, summand=query.summand.pieces[index])
    return chooser.choose(piece, options).exact_within(seconds)
