"""The table that both plugins' `validate` return."""

import dataclasses

import numpy as np

from additive_core.tables import aligned, html_table


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One sampled value beside an exact one.

    Attributes:
        query: What was asked.
        estimate: Our value.
        error: Its error bar.
        exact: The oracle's value.
        oracle: The oracle's name.
        oracle_error: The oracle's own error, from its cutoff or its rounding.
    """

    query: str
    estimate: complex
    error: float
    exact: complex
    oracle: str
    oracle_error: float = 1e-9

    @property
    def passed(self) -> bool:
        """Whether the two values agree within the two errors."""
        return bool(abs(self.estimate - self.exact) <= self.error + self.oracle_error)


@dataclasses.dataclass(frozen=True, repr=False)
class Validation:
    """The outcome of `validate`. It prints as a table.

    Attributes:
        rows: One `Comparison` for each query.
    """

    rows: tuple[Comparison, ...]

    @property
    def passed(self) -> bool:
        """Whether every query agreed with its oracle."""
        return all(row.passed for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join([*aligned(self._table), self._verdict])

    def _repr_html_(self) -> str:
        return html_table(self._table, below=self._verdict)

    @property
    def _table(self) -> list[tuple[str, str, str, str, str, str]]:
        table = [("query", "estimate", "error", "exact", "oracle", "verdict")]
        for row in self.rows:
            numbers = _shown(row.estimate), f"{row.error:.1e}", _shown(row.exact)
            table.append((row.query, *numbers, row.oracle, "pass" if row.passed else "FAIL"))
        return table

    @property
    def _verdict(self) -> str:
        agreed = sum(row.passed for row in self.rows)
        return f"{agreed} of {len(self.rows)} agree within their error."


def _shown(value: complex) -> str:
    return f"{complex(value):.5f}" if np.iscomplexobj(value) else f"{value.real:.5f}"
