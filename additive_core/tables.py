"""Tables, as text and for notebooks."""

import html
from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The rows as lines, with each column as wide as its widest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def html_table(rows: Sequence[Sequence[str]], above: str = "", below: str = "") -> str:
    """For `_repr_html_`: the rows under their heading, between two texts. All text is escaped."""

    def element(tag: str, text: str) -> str:
        style = "text-align: left; white-space: pre-wrap"
        return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

    lines = [
        f"<tr>{''.join(element('td' if index else 'th', cell) for cell in row)}</tr>"
        for index, row in enumerate(rows)
    ]
    first, last = (element("p", text) if text else "" for text in (above, below))
    return f"{first}<table>{''.join(lines)}</table>{last}"
