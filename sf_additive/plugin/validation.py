"""Check the sampled routes against an exact simulator, on the user's own program."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.tdm import TDMProgram

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.validation import Comparison, Validation
from sf_additive.plugin import oracles
from sf_additive.plugin.backend import AdditiveBackend

_WATCHED_MODES = 4


def validate(prog: Any, args: Mapping[Any, Any] | None = None, **options: Any) -> Validation:
    """Run a small program here, on the sampled routes, and on an exact simulator.

    The result prints as a table and has `passed`. The queries share `delta`, so a correct
    installation fails with at most that chance. Final measurements without `select` are left out.
    `args` binds free parameters.
    """
    if not isinstance(prog, sf.Program):
        raise TypeError(f"prog must be a Strawberry Fields Program, not {prog!r}.")
    own = dataclasses.replace(Options().updated(**options), method="sample")
    steps, modes = _steps(prog, args or {})
    program = sf.Program(modes)
    for op, targets in steps:
        program.append(op, targets)
    state = sf.Engine(AdditiveBackend()).run(program).state
    watched = np.unique(np.linspace(0, modes - 1, _WATCHED_MODES).round().astype(int)).tolist()
    reference = oracles.reference(steps, modes, watched, own.epsilon / 4)

    root, rows = own.part(0, delta=own.delta / len(reference.values)), []
    for index, ((method, key), exact) in enumerate(reference.values.items()):
        argument = dict(key) if isinstance(key[0], tuple) else list(key)
        try:
            estimate = getattr(state, method)(argument, **root.part(index).keywords)
        except UnsupportedError:  # As for a coherence behind a cross-Kerr gate.
            continue
        query = f"{method}({argument})"
        values = estimate.item(), estimate.error, exact
        rows.append(Comparison(query, *values, reference.oracle, reference.error))
    return Validation(tuple(rows))


def _steps(prog: Any, args: Mapping[Any, Any]) -> tuple[list[oracles.Step], int]:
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
            steps.append((oracles.numeric(op), modes))
    return steps, len(prog.reg_refs)
