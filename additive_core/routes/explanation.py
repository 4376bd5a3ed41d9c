"""The table of routes that both plugins print."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

from additive_core.options import Options
from additive_core.results import Estimate
from additive_core.tables import aligned


@dataclasses.dataclass(frozen=True)
class RouteRow:
    """What one route said.

    Attributes:
        route: Its name.
        seconds: Its rough time on one core; NaN if it declined, or if only the run can tell.
        samples: The most samples that it would draw.
        note: Why it declined or cannot be used.
        chosen: Whether it runs first.
    """

    route: str
    seconds: float = math.nan
    samples: float = 0
    note: str = ""
    chosen: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """Each route's cost or its reason to decline, and the one chosen. It prints as a table.

    Attributes:
        query: What the routes were asked.
        rows: Each with `route`, `seconds`, `samples`, `note` and `chosen`.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> state = sf.Engine("additive").run(sf.Program(2)).state
        >>> state.explain("marginal_prob", {0: 1}).chosen
        'conservation'
    """

    query: str
    rows: tuple[RouteRow, ...]

    @property
    def chosen(self) -> str | None:
        """The route that runs first; None if the query would be refused."""
        return next((row.route for row in self.rows if row.chosen), None)

    def __repr__(self) -> str:
        table = [("", "route", "cost", "note")]
        for row in self.rows:
            cost = f"{row.seconds:.2g} s" if row.seconds >= 0 else "-"
            cost += f", {row.samples:.3g} samples" if row.samples else ""
            table.append(("*" * row.chosen, row.route, cost, row.note))
        verdict = f"Chosen: {self.chosen}." if self.chosen else "No route fits the budget."
        return "\n".join([self.query, *aligned(table), verdict])


class Explained(Exception):
    """Ends a dry run at the first route that would compute."""

    def __init__(self, explanation: Explanation) -> None:
        super().__init__(explanation)
        self.explanation = explanation


@contextlib.contextmanager
def step(role: str) -> Iterator[None]:
    """Head an explanation from within by a line on what its query does for the whole."""
    try:
        yield
    except Explained as stop:
        table = stop.explanation
        raise Explained(dataclasses.replace(table, query=f"{role}\n{table.query}")) from None


def explained(query: str, ask: Callable[[Options], object], options: Options) -> Explanation:
    """The first choice that `ask` comes to, by the code of the query itself."""
    try:
        result = ask(dataclasses.replace(options, dry_run=True, executor=None, progress=False))
    except Explained as stop:
        return stop.explanation
    first = result[0] if isinstance(result, tuple) else result
    route = first.method if isinstance(first, Estimate) else "definition"
    return Explanation(query, (RouteRow(route, 0.0, note="It needs no route.", chosen=True),))
