"""Options as keywords of `Engine.run`, which by itself drops every keyword that it does not know.

Engines with any other backend run exactly as before.
"""

import functools
import warnings
from collections.abc import Sequence

from strawberryfields import Program, Result
from strawberryfields.backends import BaseBackend
from strawberryfields.engine import LocalEngine

from additive_core.options import NAMES, UnknownOptionError, reject_unknown

OPTIONS = (*NAMES, "cutoff_dim")
# These hold for all runs of an engine.
LASTING = ("noise_model", "average_outcomes")
_ENGINE_KEYWORDS = (
    *("args", "compile_options", "shots", "modes", "crop", "space_unroll"),
    *("eval", "session", "feed_dict"),
)


def forward_run_options(backend_class: type[BaseBackend]) -> None:
    """Have every run on such a backend stand within its `running(options)`."""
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
        given = {name: value for each in programs for name, value in each.run_options.items()}
        given |= keywords
        for name in given.keys() & LASTING:
            raise TypeError(f"{name} holds for all runs of an engine. Put it in backend_options.")
        with engine.backend.running({name: given[name] for name in OPTIONS if name in given}):
            result = plain(engine, program, **keywords)
        # The engine asks only its own `bosonic` backend for these.
        result._ancillae_samples = engine.backend.ancillae_samples_dict or None
        return result

    LocalEngine.run = run
