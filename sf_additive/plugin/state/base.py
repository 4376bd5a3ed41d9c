"""What every family of queries needs of the state."""

from collections.abc import Mapping, Sequence

from strawberryfields.backends import BaseState

from additive_core.checks import whole_number
from additive_core.options import OptionKeywords, Options
from sf_additive.planning.output import Output
from sf_additive.plugin.state.arguments import ModeNames


class ArrayKeywords(OptionKeywords, total=False):
    """The options of a query that returns a Fock array.

    Attributes:
        cutoff: The levels of each mode; by default `cutoff_dim`.
    """

    cutoff: int | None


class Queries(BaseState):
    """The light on some registers, with the options of the run that made it."""

    _hbar: float

    def __init__(
        self,
        output: Output,
        registers: Sequence[int],
        options: Options,
        cutoff: int,
        counted: Sequence[Output] = (),
    ) -> None:
        super().__init__(len(registers), [f"q[{register}]" for register in registers])
        self._output, self._options, self._cutoff, self._counted = output, options, cutoff, counted
        self._names = ModeNames(dict(enumerate(output.modes)), registers)

    def _with(self, keywords: Mapping[str, object]) -> Options:
        """The options of a query. `cutoff` is allowed anywhere, as on the built-in backends."""
        return self._options.updated(**{k: v for k, v in keywords.items() if k != "cutoff"})

    def _size(self, cutoff: int | None) -> int:
        return self._cutoff if cutoff is None else whole_number(cutoff, "cutoff", 1)
