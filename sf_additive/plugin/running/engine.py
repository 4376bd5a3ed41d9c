"""Options as keywords of `Engine.run`, which by itself drops every keyword that it does not know.

Engines with any other backend run exactly as before.
"""

import functools
import warnings
from collections.abc import Iterator, Sequence

from strawberryfields import Program, Result, ops
from strawberryfields.backends import BaseBackend
from strawberryfields.engine import LocalEngine
from strawberryfields.tdm import TDMProgram

from additive_core.checks import wrong_type
from additive_core.options import NAMES, UnknownOptionError, reject_unknown

OPTIONS = (*NAMES, "cutoff_dim")
# These hold for all runs of an engine.
LASTING = ("noise_model", "average_outcomes")
_ENGINE_KEYWORDS = (
    *("args", "compile_options", "shots", "modes", "crop", "space_unroll"),
    *("eval", "session", "feed_dict"),
)


def is_source(op: ops.Operation) -> bool:
    """Whether it is known to prepare one photon before the program runs."""
    return isinstance(op, ops.Fock) and bool(op.p[0] == 1)


def sources(programs: Sequence[Program]) -> Iterator[int]:
    """The register of each of those, in order. A time-domain program repeats its commands."""
    if not any(isinstance(program, TDMProgram) for program in programs):
        yield from (c.reg[0].ind for each in programs for c in each.circuit if is_source(c.op))


def forward_run_options(backend_class: type[BaseBackend]) -> None:
    """Have every run on such a backend stand within its `running`."""
    plain = LocalEngine.run

    @functools.wraps(plain)
    def run(
        engine: LocalEngine, program: Program | Sequence[Program], **keywords: object
    ) -> Result:
        if not isinstance(engine.backend, backend_class):
            return plain(engine, program, **keywords)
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
        with engine.backend.running(
            {name: given[name] for name in OPTIONS if name in given}, programs
        ):
            try:
                result = plain(engine, program, **keywords)
            except BaseException:
                engine.samples = last
                raise
        # The engine asks only its own `bosonic` backend for these.
        result._ancillae_samples = engine.backend.ancillae_samples_dict or None
        return result

    LocalEngine.run = run
