"""Check the sampled routes against an exact simulator, on the user's own program."""

import contextlib
import copy
import dataclasses
from collections.abc import Mapping
from typing import TypeAlias, Unpack

import numpy as np
import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter, par_evaluate
from strawberryfields.tdm import TDMProgram

from additive_core.checks import wrong_type
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords, Options
from additive_core.plans import split
from additive_core.running.runner import answered
from additive_core.validation import Comparison, Validation
from sf_additive.plugin.running.backend import AdditiveBackend
from sf_additive.plugin.validation import oracles

_WATCHED_MODES = 4

Arguments: TypeAlias = Mapping[str | FreeParameter, object]


def validate(
    prog: sf.Program, args: Arguments | None = None, **options: Unpack[OptionKeywords]
) -> Validation:
    """Run a small program here, on the sampled routes, and on an exact simulator.

    Args:
        prog: The program. Final measurements without `select` are left out.
        args: The values of its free parameters.
        **options: As for any query. The queries share `delta`, so a correct installation fails
            with at most that chance.

    Returns:
        A table of the two values of each query, with `passed`.

    Raises:
        UnsupportedError: If a gate follows a random outcome, or no exact simulator runs it.
        BudgetExceededError: If it is too big for all of them.

    Examples:
        >>> prog = sf.Program(1)
        >>> with prog.context as q:
        ...     _ = ops.Coherent(0.5) | q[0]
        >>> validate(prog, epsilon=0.1, seed=1).passed
        True
    """
    if not isinstance(prog, sf.Program):
        raise wrong_type(prog, "prog", "a Strawberry Fields Program")
    own = dataclasses.replace(Options().updated(**options), method="sample")
    steps, modes = _steps(prog, args or {})
    return answered(lambda: _compared(steps, modes, own), own, 1.0)


def _compared(steps: list[oracles.Step], modes: int, options: Options) -> Validation:
    program = sf.Program(modes)
    for op, targets in steps:
        program.append(op, targets)
    state, rows = sf.Engine(AdditiveBackend()).run(program).state, []
    watched = np.unique(np.linspace(0, modes - 1, _WATCHED_MODES).round().astype(int)).tolist()
    values = oracles.exact_values(steps, modes, watched, options.epsilon / 4)
    for exact, own in zip(values, split(options, len(values)), strict=True):
        with contextlib.suppress(UnsupportedError):  # As for a coherence behind a cross-Kerr gate.
            found = getattr(state, exact.method)(exact.argument, **own.keywords)
            theirs = exact.value, exact.oracle, exact.error
            rows.append(Comparison(exact.query, found.item(), found.error, *theirs))
    if not rows:
        raise UnsupportedError("No route answers the queries that validate asks of this program.")
    return Validation(tuple(rows))


def _steps(prog: sf.Program, args: Arguments) -> tuple[list[oracles.Step], int]:
    """The operations with numbers for parameters, and the number of modes."""
    if isinstance(prog, TDMProgram) and prog.space_unrolled_circuit is None:
        prog = copy.deepcopy(prog)
        prog.space_unroll()
    prog.bind_params(args)
    steps: list[oracles.Step] = []
    measured: set[int] = set()
    for command in prog.circuit:
        op, modes = command.op, [register.ind for register in command.reg]
        if op.measurement_deps or (
            measured.intersection(modes) and not isinstance(op, ops._Delete)
        ):
            raise UnsupportedError(
                f"validate needs one final state, and {command} follows a random outcome. Give "
                "that measurement a select, and put its value into the gates that use it."
            )
        if isinstance(op, ops.Measurement) and op.select is None:
            measured.update(modes)
        elif not isinstance(op, ops.MetaOperation):  # Every mode is there from start to end.
            numeric = copy.copy(op)
            numeric.p = par_evaluate(op.p)
            steps.append((numeric, modes))
    return steps, len(prog.reg_refs)
