"""The table of routes that both plugins print."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from additive_core.tables import aligned, html_table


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
        rows: Each with `route`, `seconds`, `samples`, `note` and `chosen`. For a value that is
            made of several, they are those of the leading part, or of one that would be refused.
        parts: For such a value, the explanation of each part. They print as a tree.
        seconds: The rough time of all those parts together.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> state = sf.Engine("additive").run(sf.Program(2)).state
        >>> state.explain("marginal_prob", {0: 1}).chosen
        'conservation'
    """

    query: str
    rows: tuple[RouteRow, ...]
    parts: tuple["Explanation", ...] = ()
    seconds: float = math.nan

    @classmethod
    def of_parts(cls, heading: str, parts: Sequence["Explanation"]) -> "Explanation":
        """The explanation of a value that needs all of `parts`."""
        leading = next((part for part in parts if part.chosen is None), parts[0])
        return cls(heading, leading.rows, tuple(parts), sum(part.total_seconds for part in parts))

    @classmethod
    def refused(cls, query: str, refusal: Exception) -> "Explanation":
        """The explanation of a query that is refused before any route is asked."""
        note = str(refusal).replace("\n", " ") or "It does not apply."
        return cls(query, (RouteRow("plan", note=note),))

    @property
    def chosen(self) -> str | None:
        """The route that runs first; None if the query would be refused."""
        return next((row.route for row in self.rows if row.chosen), None)

    @property
    def total_seconds(self) -> float:
        """The rough time of the whole query; NaN if it is refused, or if only the run can tell."""
        if self.parts:
            return self.seconds
        return next((row.seconds for row in self.rows if row.chosen), math.nan)

    def __repr__(self) -> str:
        lines = []
        for indent, heading, table in self._sections():
            lines += [f"{indent}{line}" for line in (heading, *aligned(table))]
        return "\n".join([*lines, self._verdict])

    def _repr_html_(self) -> str:
        sections = [html_table(table, indent + text) for indent, text, table in self._sections()]
        return "".join([*sections, html_table([], self._verdict)])

    @property
    def _verdict(self) -> str:
        if self.chosen is None:
            return "No route fits the budget."
        total = f"In all, roughly {self.seconds:.2g} s. " if math.isfinite(self.seconds) else ""
        return f"{total}Chosen: {self.chosen}."

    def _sections(self, indent: str = "") -> Iterator[tuple[str, str, list[Sequence[str]]]]:
        """Each node of the tree, with its table if it is a leaf."""
        table: list[Sequence[str]] = [("", "route", "cost", "note")]
        for row in self.rows:
            cost = f"{row.seconds:.2g} s" if row.seconds >= 0 else "-"
            cost += f", {row.samples:.3g} samples" if row.samples else ""
            table.append(("*" * row.chosen, row.route, cost, row.note))
        yield indent, self.query, [] if self.parts else table
        for part in self.parts:
            yield from part._sections(indent + "    ")
