"""What makes the engine hand the backend each program whole, with the keywords of `Engine.run`.

By itself it would decompose an `Interferometer`, truncate a `Catstate`, and drop every keyword that
it does not know. Engines with any other backend run exactly as before.
"""

import copy
import functools
import warnings
from collections.abc import Sequence
from types import SimpleNamespace

from strawberryfields import Program, Result, backends, compilers
from strawberryfields.engine import LocalEngine
from strawberryfields.ops import Operation
from strawberryfields.program_utils import Command, RegRef
from strawberryfields.tdm import TDMProgram

from additive_core.checks import wrong_type
from additive_core.options import UnknownOptionError, reject_unknown
from sf_additive.plugin.running.backend import LASTING, OPTIONS, AdditiveBackend

_ENGINE_KEYWORDS = (
    *("args", "compile_options", "shots", "modes", "crop", "space_unroll"),
    *("eval", "session", "feed_dict"),
)
_plain_run, _plain_run_program = LocalEngine.run, LocalEngine._run_program


def register() -> None:
    """Make `sf.Engine("additive")` work."""
    backends.local_backends[AdditiveBackend.short_name] = AdditiveBackend
    compilers.compiler_db[AdditiveBackend.compiler] = AdditiveCompiler
    LocalEngine.run, LocalEngine._run_program = _run, _run_program


@functools.wraps(_plain_run)
def _run(engine: LocalEngine, program: Program | Sequence[Program], **keywords: object) -> Result:
    if not isinstance(engine.backend, AdditiveBackend):
        return _plain_run(engine, program, **keywords)
    try:
        reject_unknown(keywords, (*OPTIONS, *LASTING, *_ENGINE_KEYWORDS))
    except UnknownOptionError as error:
        warnings.warn(f"Engine.run ignores a keyword. {error}", stacklevel=2)
    programs = program if isinstance(program, Sequence) else [program]
    for wrong in (each for each in programs if not isinstance(each, Program)):
        raise wrong_type(wrong, "program", "a Strawberry Fields Program")
    given = {name: value for each in programs for name, value in each.run_options.items()}
    given |= keywords
    for name in given.keys() & LASTING:
        raise TypeError(f"{name} holds for all runs of an engine. Put it in backend_options.")
    # The engine would take the last run's shots for registers. The backend keeps the outcomes.
    last, engine.samples = engine.samples, []
    try:
        with engine.backend.running({k: given[k] for k in OPTIONS if k in given}, programs):
            result = _plain_run(engine, program, **keywords)
    except BaseException:
        engine.samples = last
        raise
    # The engine asks only its own `bosonic` backend for these.
    result._ancillae_samples = engine.backend.ancillae_samples_dict or None
    return result


def _run_program(engine: LocalEngine, prog: Program, **keywords: int) -> object:
    """The step that an engine overrides to run whole programs, as that of `bosonic` does.

    The plain step then collates the samples, from commands that only hand them over.
    """
    if isinstance(engine.backend, AdditiveBackend):
        drawn, prog = engine.backend.run_commands(prog.circuit, keywords["shots"]), copy.copy(prog)
        prog.circuit = [
            Command(SimpleNamespace(apply=lambda *_, held=samples, **__: held), registers)
            for registers, samples in drawn
        ]
    return _plain_run_program(engine, prog, **keywords)


class AdditiveCompiler(compilers.Compiler):
    """It decomposes nothing."""

    short_name = AdditiveBackend.compiler
    interactive = True
    primitives: frozenset[str] = frozenset()
    decompositions: dict[str, object] = {}  # noqa: RUF012

    def decompose(self, seq: Sequence[Command]) -> list[Command]:
        """Hide the circuit from the connectivity warning, which builds a graph of all gates."""
        self._held = seq
        return []

    def compile(self, seq: Sequence[Command], registers: Sequence[RegRef]) -> list[Command]:
        return list(self._held)

    def update_params(self, program: Program, device: object) -> None:
        if isinstance(program, TDMProgram):
            rolled = program.rolled_circuit if program.is_unrolled else program.circuit
            rolled[:] = [Command(_template(command.op), command.reg) for command in rolled]


def _template(given: Operation) -> Operation:
    """Unrolling calls an operation's class with each time bin's parameters and nothing else.

    This one's class keeps the rest, such as `.H`. Copies and pickles are plain operations again.
    """
    op = copy.copy(given)
    methods = {
        "__init__": lambda self, *values: self.__dict__.update(vars(op), p=list(values)),
        "__reduce_ex__": lambda self, protocol: (object.__new__, (type(op),), vars(self)),
    }
    return type(type(op).__name__, (type(op),), methods)(*op.p)
