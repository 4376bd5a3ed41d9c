"""Which rows of a table are shots, and which columns are modes, patterns or counts."""

import collections
import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from sf_additive.experiments import cells
from sf_additive.experiments.text_files import Row

_COUNT = re.compile(
    r"(n|num|no|number|total|raw|event|shot)?(of)?"
    r"(n|counts?|cnt|freq|frequency|occurr?ences?|shots|samples|events|hits|repeats|times"
    r"|coincidences|multiplicity)"
)
_PATTERN = re.compile(r".*(pattern|state|outcome|bitstring|output|sample|result)s?")
_IGNORED = re.compile(
    r"(shot|run|row|event|sample|trial)?(|id|no|number|index|idx)|i|unnamed0|date.*|time.*"
    r"|notes?|comments?|remarks?"
)
_CHANCE = re.compile(r"p|prob.*|fraction|percent.*")
_MISSING = re.compile(r"(?i)nan|n/?a|null|none|inf|#.*[!?]|#n/a|\?")
_FOOTER = re.compile(r"(?i)(grand |sub)?(total|sum)")


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Patterns as they were listed, each with its number of shots if there is one."""

    patterns: np.ndarray
    repeats: np.ndarray | None = None
    is_boolean: bool = False
    notes: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class _Column:
    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    @functools.cached_property
    def distinct(self) -> set[str]:
        return set(self.cells)

    @property
    def word(self) -> str:
        return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", self.name.lower())

    def numbers(self) -> np.ndarray:
        return self._read(cells.whole_numbers(self.distinct), "a whole number of counts", "")

    def patterns(self, modes: int) -> np.ndarray:
        hint = " If a spreadsheet dropped its leading zeros, save that column as text."
        values = {cell: cells.pattern(cell, modes) for cell in self.distinct}
        short = any(value is None and cell.isdecimal() for cell, value in values.items())
        return self._read(values, f"a pattern of {modes} counts", hint * short)

    def _read(self, values: Mapping[str, object], kind: str, hint: str) -> np.ndarray:
        if None in values.values():
            line, cell = next(
                pair for pair in zip(self.lines, self.cells, strict=True) if values[pair[1]] is None
            )
            if re.fullmatch(r"\d+[.,]\d+", cell):
                hint = " Write counts as plain integers: no frequencies, no thousands separator."
            raise ValueError(f"Line {line} has {cell[:60]!r}, which is not clearly {kind}.{hint}")
        return np.array([values[cell] for cell in self.cells], np.int64)


def interpret(rows: Sequence[Row], modes: int) -> Table:
    """The shots in these rows. Where two readings are plausible, it raises."""
    header, rows = _split(rows, modes)
    width = max(len(header), *(len(row) for _, row in rows))
    lines = [line for line, _ in rows]
    names = header + [""] * (width - len(header))
    padded = (row + [""] * (width - len(row)) for _, row in rows)
    found = [_Column(*pair, lines) for pair in zip(names, zip(*padded, strict=True), strict=False)]
    if not header:
        _check_widths(rows)
    found = [c for c in found if any(map(cells.is_value, c.distinct)) or _COUNT.fullmatch(c.word)]
    counted, rest = _mode_columns(found, modes, bool(header))
    if not counted:
        return _unnamed(found, modes)
    if len(counted) == 1:
        patterns = counted[0].patterns(modes)
    else:
        patterns = np.column_stack([column.numbers() for column in counted])
    repeats, notes = _repeats(rest, patterns, counted[0] is found[0])
    is_boolean = all(cells.is_truth(cell) for column in counted for cell in column.distinct)
    return Table(patterns, repeats, is_boolean, notes)


def _split(rows: Sequence[Row], modes: int) -> tuple[list[str], list[Row]]:
    """The header if there is one, and the rows of data."""

    def values(row: list[str]) -> list[str]:
        return [cell for cell in row if cells.is_value(cell)]

    def is_numbering(row: list[str]) -> bool:
        return modes > 1 and any(values(row) == [*map(str, range(k, modes + k))] for k in (0, 1))

    sizes = collections.Counter(len(values(row)) for _, row in rows[:: len(rows) // 200 + 1])
    del sizes[0]
    if not sizes:
        raise ValueError("The table holds no shots.")
    usual = max(sizes, key=lambda size: (sizes[size], size))

    def is_text(row: list[str]) -> bool:
        first = next(cell for cell in row if cell)
        if cells.is_value(first) or _MISSING.fullmatch(first):
            return False
        if first.startswith("#") or _FOOTER.match(first):
            return True
        # A row that is full of values but for its first cell is a damaged shot, and no title.
        size = len(values(row))
        return size < usual and not (1 < size == usual - 1 == len(row) - row.count("") - 1)

    def is_header(row: list[str]) -> bool:
        return is_text(row) or (is_numbering(row) and len(values(row)) < usual)

    start = next((i for i, (_, row) in enumerate(rows) if not is_header(row)), len(rows))
    above = [row for _, row in rows[:start]]
    data = [(line, row) for line, row in rows[start:] if not (row in above[-1:] or is_text(row))]
    if not data:
        raise ValueError("The table holds no shots.")
    for line, row in rows[start:]:
        first = next(filter(None, row))
        is_remark = row in above or first.startswith("#") or _FOOTER.match(first)
        if line < data[-1][0] and not is_remark and is_text(row):
            raise ValueError(f"Line {line} has {first[:60]!r} among the shots.")
    if not above and len(data) > 1 and is_numbering(data[0][1]) and _names_the_modes(data):
        return data[0][1], data[1:]
    filled = [k for k, cell in enumerate(data[0][1]) if cell]
    for row in reversed(above[-2:]):  # A row of units, or a rule, may stand below the header.
        row = row[1:] if row[0] == "#" and len(row) > len(data[0][1]) else row
        row = [row[0].lstrip("# "), *row[1:]]
        named = [k for k, cell in enumerate(row) if re.search(r"\w", cell)]
        if named and named[-1] >= filled[-1] and len(named) >= len(filled) - 1:
            return row, data
    return [], data


def _names_the_modes(data: Sequence[Row]) -> bool:
    """Whether a first row of 0, 1, 2, ... is the header that data frames write."""
    (line, first), rest = data[0], [row for _, row in data[1:]]
    if first in rest:
        return False
    if not all(map(cells.is_value, filter(None, first))):
        return True
    seen = {cells.whole(cell) or 0 for cell in {cell for row in rest for cell in row}}
    totals = [sum(cells.whole(cell) or 0 for cell in row) for row in (first, *rest[:10_000])]
    if int(next(filter(None, first[::-1]))) > max(seen) or totals[0] > max(totals[1:]):
        return True
    if totals[0] < min(totals[1:]):
        return True
    raise ValueError(
        f"Line {line} is {','.join(first)}, which may be a shot or may number the modes. Add a "
        "header with names, such as mode0,mode1."
    )


def _check_widths(rows: Sequence[Row]) -> None:
    widths = [len(row) - row.count("") for _, row in rows]
    usual = collections.Counter(widths).most_common(1)[0][0]
    for (line, row), width in zip(rows, widths, strict=True):
        if width != usual and all(map(cells.is_value, filter(None, row))):
            raise ValueError(f"Line {line} has {width} entries, and most lines have {usual}.")


def _mode_columns(
    found: list[_Column], modes: int, has_header: bool
) -> tuple[list[_Column], list[_Column]]:
    """One column of patterns, or one for each mode in order, if that is plain; and the others."""
    families: dict[str, dict[int, _Column]] = {}
    for column in found:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", column.name):
            stem = re.sub(r"[\W_]", "", match[1] + match[3]).lower()
            families.setdefault(stem, {})[int(match[2])] = column
    numbered = [[f[k] for k in sorted(f)] for f in families.values() if len(f) >= max(modes, 2)]
    unclaimed = [c for c in found if not (has_header and _has_other_role(c))]
    whole = [c for c in unclaimed if _holds_patterns(c, modes)]
    if len(whole) > 1 and len(unclaimed) != modes:
        named = [c for c in whole if _PATTERN.fullmatch(c.word)]
        whole = named or [c for c in whole if not all(map(_is_integer, c.distinct))] or whole
    if len(numbered) == 1 and len(numbered[0]) > modes:
        raise ValueError(f"The header names {len(numbered[0])} modes, and the state has {modes}.")
    if len(numbered) == 1:
        chosen = numbered[0]
    elif len(whole) == 1 and len(unclaimed) <= 3:
        chosen = whole
    elif len(whole) > 1 and len(unclaimed) != modes:
        raise ValueError("Several columns could hold the patterns. Add the header pattern,count.")
    elif len(unclaimed) == modes or len(unclaimed) == 1:
        chosen = unclaimed
    else:
        chosen = []
    return chosen, [c for c in found if not any(c is other for other in chosen)]


def _has_other_role(column: _Column) -> bool:
    if _PATTERN.fullmatch(column.word) and not _COUNT.fullmatch(column.word):
        return _is_index(column)
    return any(role.fullmatch(column.word) for role in (_COUNT, _IGNORED, _CHANCE))


def _is_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"[1-9]\d*|0", cell))


def _is_index(column: _Column) -> bool:
    size = len(column.cells)
    return size > 2 and any(column.cells == (*map(str, range(k, size + k)),) for k in (0, 1))


def _holds_patterns(column: _Column, modes: int) -> bool:
    """A few faulty cells do not change what a column is: they are reported by line."""
    some = column.cells[:: len(column.cells) // 50 + 1]
    if modes == 1:
        return bool(_PATTERN.fullmatch(column.word) or cells.BRACKETED.fullmatch(some[0]))
    if _PATTERN.fullmatch(column.word):
        return True
    return 2 * sum(cells.pattern(cell, modes) is not None for cell in some) > len(some)


def _repeats(
    rest: list[_Column], patterns: np.ndarray, patterns_lead: bool
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The column of counts among those beside the patterns, and a note if it has no such name."""
    named = [c for c in rest if _COUNT.fullmatch(c.word)]
    if len(named) > 1:
        named = [c for c in named if c.word.startswith("count")] or named
    unknown = [c for c in rest if not (c.name and _has_other_role(c))]
    if unknown and not patterns_lead and _is_index(unknown[0]):
        unknown.pop(0)
    is_listing = len(np.unique(patterns, axis=0)) == len(patterns) if named or unknown else False
    if len(named) == 1 and (is_listing or named[0].word != "n"):
        if _is_index(named[0]) and not patterns_lead and not named[0].word.startswith("count"):
            raise ValueError(f"Column {named[0].name!r} may number the shots or count them.")
        return named[0].numbers(), ()
    if not named and len(unknown) == 1 and is_listing and not unknown[0].name:
        return unknown[0].numbers(), ("The column beside the patterns was read as their counts.",)
    if named or unknown:
        names = ", ".join(repr(column.name) for column in named or unknown if column.name)
        raise ValueError(
            f"It is not clear which column{f' of {names}' if names else ''} counts the shots, if "
            "any does. Name that one 'count' in a header, and remove the others."
        )
    if any(_CHANCE.fullmatch(column.word) for column in rest):
        raise ValueError("Probabilities do not tell the shot noise. Add a column named 'count'.")
    return None, ()


def _unnamed(found: list[_Column], modes: int) -> Table:
    """One column too many may count the shots or number them, if its values look like that."""
    mismatch = f"The table has {len(found)} columns of numbers, and the state has {modes} modes."
    if len(found) != modes + 1 or any(column.name for column in found):
        raise ValueError(mismatch + " Each row must be one shot, or a pattern and its count.")
    table = np.column_stack([column.numbers() for column in found])
    readings = []
    if _is_index(found[0]) and table[:, 1:].max() < len(table):
        readings.append(Table(table[:, 1:], notes=("The first column was read as an index.",)))
    for place, side in ((0, "first"), (modes, "last")):
        repeats, patterns = table[:, place], np.delete(table, place, axis=1)
        stands_out = repeats.max() > 2 * patterns.max() or repeats.min() > 0 == patterns.min()
        numbered = readings and _is_index(found[0]) and len(table) > 8 and modes > 1
        if stands_out and not numbered and len(np.unique(patterns, axis=0)) == len(table):
            note = f"The {side} column was read as the counts of the patterns."
            readings.append(Table(patterns, repeats, notes=(note,)))
    if len(readings) != 1:
        raise ValueError(
            f"{mismatch} If one column counts or numbers the shots, name it 'count' or 'shot' in "
            "a header."
        )
    return readings[0]
