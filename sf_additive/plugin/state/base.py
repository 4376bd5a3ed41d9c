"""What every family of queries needs of the state."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from strawberryfields.backends import BaseState

from additive_core.checks import whole_number
from additive_core.options import OptionKeywords, Options
from additive_core.results import Estimate, RealEstimate, as_real
from additive_core.running.calls import answered
from sf_additive.planning import planner
from sf_additive.plugin.state.arguments import ModeNames
from sf_additive.queries.light import Light
from sf_additive.queries.program import MeanAndVariance, ProgramQuery

Result = TypeVar("Result")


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
        output: Light,
        registers: Sequence[int],
        options: Options,
        cutoff: int,
        counted: Sequence[Light] = (),
    ) -> None:
        super().__init__(len(registers), [f"q[{register}]" for register in registers])
        self._output, self._options, self._cutoff, self._counted = output, options, cutoff, counted
        self._names = ModeNames(dict(enumerate(output.modes)), registers)

    @property
    def is_pure(self) -> bool:
        """Whether the program shows the state to be pure."""
        return self._output.is_pure

    def _answer(
        self,
        query: ProgramQuery,
        keywords: Mapping[str, object],
        as_result: Callable[[Estimate], Result],
    ) -> Result:
        """Every query ends here or in `_mean_and_variance`, so a subclass sees each as data."""
        options = self._with(keywords)
        return as_result(answered(lambda: planner.answer(query, options), options, query.largest))

    def _mean_and_variance(
        self, query: MeanAndVariance, keywords: Mapping[str, object]
    ) -> tuple[RealEstimate, RealEstimate]:
        mean, variance = planner.mean_and_variance(query, options := self._with(keywords))
        return answered(lambda: (as_real(mean.run()), as_real(variance.run())), options)

    def _with(self, keywords: Mapping[str, object]) -> Options:
        """The options of a query. `cutoff` is allowed anywhere, as on the built-in backends."""
        return self._options.updated(**{k: v for k, v in keywords.items() if k != "cutoff"})

    def _size(self, cutoff: int | None) -> int:
        return self._cutoff if cutoff is None else whole_number(cutoff, "cutoff", 1)
