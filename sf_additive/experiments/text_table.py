"""The shots in a table of text: what its cells hold, its layout, and what each column is for."""

import collections
import csv
import dataclasses
import decimal
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sf_additive.experiments.samples import LARGEST, Samples, are_counts

_TRUTH = {"true": 1, "false": 0}
# A pattern in brackets: |1,0,2>, (1, 0, 2) or [1 0 2].
_BRACKETED = re.compile(r"\|[^|>⟩〉\n]*[>⟩〉]|\([\d\s,;.]+\)|\[[\d\s,;.]+\]")
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d{1,3})?")
# U+FFFD stands for the no-break space or the apostrophe of a one-byte encoding.
_GROUPED = re.compile(r"\+?[1-9]\d{0,2}([,.'’ _\ufffd])\d{3}(\1\d{3}){0,4}([.,]0{1,2})?")
_DIGITS = re.compile(r"[\s,.'’]*\d[\d\s,.'’\ufffd]*")
# In this order, since a cell may hold the later ones: 1,0,2;45.
_SEPARATORS = ("\t", ";", "|", ": ", ",", ":")
_QUOTED = re.compile(r'"[^"]*"')
_REMARK = re.compile(r"(?i)#|(grand |sub)?(total|sum)")
_MISSING = re.compile(r"(?i)nan|n/?a|null|none|inf|#.*[!?]|#n/a|\?")
_MARKS = str.maketrans("“”", '""', "\ufeff\u200b\x1a")
# The layout is judged by about this many lines, and the shots are read in blocks of lines.
_GLANCE = 500
_BLOCK = 2**15

# Names of the number of times that a pattern was seen. The later ones may also mean photons.
_FREQUENCY = re.compile(r"freq|frequency|occurr?ences?|repeats|multiplicity")
_COUNTS = re.compile(r"counts?")
_COUNT = re.compile(
    r"(n|num|no|number|total|raw|event|shot)?(of)?"
    rf"(n|counts?|cnt|shots|samples|events|hits|times|coincidences|{_FREQUENCY.pattern})"
)
_PATTERN = re.compile(r".*(pattern|state|outcome|bitstring|output|sample|result)s?")
_IGNORED = re.compile(
    r"(shot|run|row|event|sample|trial)?(|id|no|number|index|idx)|i|unnamed0|date.*|time.*"
    r"|notes?|comments?|remarks?"
)
_CHANCE = re.compile(r"p|prob.*|fraction|percent.*")
# Fewer rows than this may rise, or add up to another, by chance.
_FEW = 8


# Cells


def _bare(cell: str) -> str:
    """Without padding, and without the marks by which a spreadsheet keeps leading zeros."""
    cell = cell.strip().strip("\ufffd")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def _is_value(cell: str) -> bool:
    """Whether the cell is a number or a pattern, right or wrong, and so no label."""
    return any(k.fullmatch(cell) for k in (_DIGITS, _NUMBER, _BRACKETED)) or cell.lower() in _TRUTH


def _whole(cell: str) -> int | None:
    """The count that 2, 2.0, 2,0 or 2e0 stands for."""
    if not _NUMBER.fullmatch(cell):
        return _TRUTH.get(cell.lower())
    value = decimal.Decimal(cell.replace(",", "."))
    return int(value) if 0 <= value <= LARGEST and value == int(value) else None


def pattern_in(cell: str, modes: int) -> tuple[int, ...] | None:
    """The counts in |1,0,2>, (1, 0, 2), 1 0 2 or 102, if there is one for each mode."""
    cell = _bare(cell)
    inner = (cell[1:-1] if _BRACKETED.fullmatch(cell) else cell).strip().removesuffix(",")
    parts = list(inner) if modes > 1 and inner.isdecimal() else re.split(r"\s*[,;]\s*|\s+", inner)
    counts = [int(p) if len(p) == 1 and p.isdecimal() else _whole(p) for p in parts]
    valid = tuple(count for count in counts if count is not None)
    return valid if len(valid) == len(counts) == modes else None


def _numbers(column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """The counts in a column, which may group its thousands.

    A cell such as 1.000 is a thousand if other cells show that, 1 if all have three decimals, and
    else unknown.
    """
    values = {cell: _whole(cell) for cell in set(column)}
    grouped = {cell: match for cell in values if (match := _GROUPED.fullmatch(cell))}
    others = values.keys() - grouped
    plain = bool(others) and all(re.fullmatch(r"\+?\d{1,3}", cell) for cell in others)
    decimals = len(values) > 1 and all(re.fullmatch(r"\d+[.,]000", cell) for cell in values)
    for cell, match in grouped.items():
        certain = match[1] not in ",." or match[2] or match[3]
        if certain or plain or (match[1] == "," and None in map(_whole, grouped)):
            values[cell] = int(re.sub(r"\D", "", cell.removesuffix(match[3] or "")))
        elif not decimals:
            values[cell] = None
    hint = "Write counts as plain integers: no frequencies, no thousands separator"
    return _read(column, lines, values, f"a whole number of counts. {hint}")


def _read(
    column: Sequence[str], lines: Sequence[int], values: Mapping[str, object], kind: str
) -> np.ndarray:
    if None in values.values():
        line, cell = next(p for p in zip(lines, column, strict=True) if values[p[1]] is None)
        raise ValueError(f"Line {line} has {cell[:60]!r}, which is not clearly {kind}.")
    return np.array([values[cell] for cell in column], np.int64)


# The layout


@dataclasses.dataclass(frozen=True)
class Column:
    """A column's place and name, with its first cells and some from further down."""

    place: int
    name: str
    cells: tuple[str, ...]


class TextTable:
    """The shots of `modes` modes in lines of text, below any titles and above any totals.

    Attributes:
        columns: Every column. Without a header their names are empty.
        first_line, last_line: The numbers of the lines of the first shot and of the last.
    """

    def __init__(self, text: str, modes: int) -> None:
        self._lines = unicodedata.normalize("NFKC", text.translate(_MARKS)).splitlines()
        self._modes, every = modes, range(len(self._lines))
        self._separator = _separator([self._lines[i] for i in _spread(every)])
        sizes = collections.Counter(len(_values(row)) for _, row in self._rows(_spread(every)))
        self._usual = max(sizes.keys() - {0}, key=lambda size: (sizes[size], size), default=1)
        self._above: list[list[str]] = []
        self.first_line = next(self._shots_among(every, self._above), 0)
        if not self.first_line:
            raise ValueError("The table holds no shots.")
        self.last_line = next(self._shots_among(every[::-1], []))
        self._body = every[self.first_line - 1 : self.last_line]
        rows = [row for _, row in self._shots([*self._body[:50], *_spread(self._body[50:])])]
        widths = collections.Counter(map(_width, rows))
        header = self._header(rows[0])
        self._width = max(len(header), widths.most_common(1)[0][0])
        found = itertools.zip_longest(header, *rows, fillvalue="")
        self.columns = [Column(k, name, tuple(rest)) for k, (name, *rest) in enumerate(found)]
        del self.columns[self._width :]

    def numbers(self, columns: Sequence[Column]) -> np.ndarray:
        """The whole numbers in these columns, with a row for each shot."""
        places, blocks = [column.place for column in columns], []
        for start in range(0, len(self._body), _BLOCK):
            span = self._body[start : start + _BLOCK]
            if (block := self._plain_numbers(span, columns)) is None:
                lines, found = self._cells(span, places)
                block = np.transpose([_numbers(column, lines) for column in found])
            blocks.append(block.astype(np.min_scalar_type(int(block.max(initial=0)))))
        return np.concatenate(blocks)

    def patterns(self, column: Column) -> np.ndarray:
        """The patterns in a column, with a row for each shot."""
        lines, (found,) = self._cells(self._body, [column.place])
        values = {cell: pattern_in(cell, self._modes) for cell in set(found)}
        hint = "If a spreadsheet dropped its leading zeros, save that column as text"
        return _read(found, lines, values, f"a pattern of {self._modes} counts. {hint}")

    def _plain_numbers(self, span: range, columns: Sequence[Column]) -> np.ndarray | None:
        """NumPy reads the lines if all are regular. Among integers, 1.000 may be a thousand."""
        lines, places = self._lines[span.start : span.stop], [column.place for column in columns]
        text, first = "".join(lines), self._row(self._lines[self.first_line - 1])
        are_floats = all("." in cell for column in columns for cell in column.cells)
        if "#" in text or not text.strip() or (".000" in text and not are_floats):
            return None
        others = set(range(len(first))) - set(places)
        unread: dict[int | str, Callable[[str], float]] = dict.fromkeys(others, len)
        separator = None if self._separator == " " else self._separator
        try:
            block = np.loadtxt(
                lines, delimiter=separator, converters=unread, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        if not block.shape[1] == len(first) > max(places) or _width(first) > self._width:
            return None
        block = block[:, places]
        return block if are_counts(block).all() else None

    def _cells(self, span: range, places: Sequence[int]) -> tuple[list[int], list[list[str]]]:
        """The numbers of the lines that hold shots, and the cells of each of these columns."""
        shots, least = list(self._shots(span)), max(places) + 1
        for line, row in shots:
            if len(row) < least or (len(row) > self._width and _width(row) > self._width):
                raise ValueError(
                    f"Line {line} has {_width(row)} entries, and most lines have {self._width}."
                )
        return [line for line, _ in shots], [[row[k] for _, row in shots] for k in places]

    def _shots(self, indices: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        """Comments, subtotals and a repeated header may stand among the shots, and nothing else."""
        for line, row in self._rows(indices):
            if row in self._above:
                continue
            if not self._is_text(row):
                yield line, row
            elif not _REMARK.match(first := next(filter(None, row))):
                raise ValueError(f"Line {line} has {first[:60]!r} among the shots.")

    def _shots_among(self, indices: range, skipped: list[list[str]]) -> Iterator[int]:
        """The numbers of the lines that are no text, and do not merely number the modes."""
        for line, row in self._rows(indices):
            numbers = [_whole(cell) or 0 for cell in _values(row)]
            is_numbering = 1 < len(numbers) == self._modes < self._usual and indices.step > 0
            if skipped and sum(map(bool, skipped[-1])) == len(row) and not _is_value(row[0]):
                is_numbering = False  # Below a full header, it is a shot with a damaged first cell.
            if self._is_text(row) or (is_numbering and np.all(np.diff(numbers) > 0)):
                skipped.append(row)
            else:
                yield line

    def _is_text(self, row: list[str]) -> bool:
        first = next(filter(None, row))
        if _is_value(first) or _MISSING.fullmatch(first):
            return False
        # A row that is full of values but for its first cell is a damaged shot, and no title.
        size = len(_values(row))
        is_damaged = 1 < size == self._usual - 1 == len(row) - row.count("") - 1
        return bool(_REMARK.match(first)) or (size < self._usual and not is_damaged)

    def _header(self, shot: list[str]) -> list[str]:
        """The names of the columns. A row of units, or a rule, may stand below them."""
        filled = [k for k, cell in enumerate(shot) if cell]
        for row in reversed(self._above[-2:]):
            if row[0] == "#" and (len(row) > len(shot) or self._separator == " "):
                row = row[1:]
            row = [row[0].lstrip("# "), *row[1:]]
            named = [k for k, cell in enumerate(row) if re.search(r"\w", cell)]
            if named and named[-1] >= filled[-1] and len(named) >= len(filled) - 1:
                return row
        return []

    def _rows(self, indices: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        """The number and the cells of each of these lines that holds anything."""
        known: dict[str, list[str]] = {}
        for index in indices:
            if (line := self._lines[index]) not in known:
                try:
                    known[line] = self._row(line)
                except csv.Error as error:
                    raise ValueError(f"Line {index + 1} cannot be read: {error}.") from None
            if any(row := known[line]):
                yield index + 1, row

    def _row(self, line: str) -> list[str]:
        """A comment has cells too, since a header may be written as one."""
        if not line.lstrip().startswith(("#", '"')):
            line = line.partition(" #")[0]
        if '"' not in line:
            line = _BRACKETED.sub(r'"\g<0>"', line)
        if self._separator == " ":
            line = line.strip().replace("\t", " ")
        row = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])
        return list(map(_bare, row)) if re.search("[\\s'=\ufffd]", line) else row


def _spread(indices: range) -> range:
    return indices[:: len(indices) // _GLANCE * 2 + 1]  # An odd step sees double-spaced lines.


def _values(row: list[str]) -> list[str]:
    return list(filter(_is_value, row))


def _width(row: list[str]) -> int:
    """The number of cells up to the last value."""
    return max((k for k, cell in enumerate(row, 1) if _is_value(cell)), default=0)


def _separator(lines: list[str]) -> str:
    """The first that most lines of data hold outside their quotes and brackets."""
    bare = [_BRACKETED.sub("0", _QUOTED.sub("0", line)) for line in lines]
    data = [line for line in bare if re.search(r"(?<![\w#])\d|(?i:true|false)", line)]
    data = [line for line in data if not line.lstrip().startswith("#")]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in data) > len(data):
            return separator[0]
    return " " if 2 * sum(" " in line.strip() for line in data) > len(data) else "\t"


# What the columns are for


def samples_in(text: str, modes: int) -> Samples:
    """The shots in a table. Where two readings are plausible, it raises."""
    table = TextTable(text, modes)
    found = [c for c in table.columns if any(map(_is_value, c.cells)) or _is(_COUNT, c.name)]
    chosen = _mode_columns(found, modes)
    beside = [column for column in found if column not in chosen]
    beside = [c for c in beside if not _is_index(c) or _is(_COUNT, c.name)] or beside
    place = counting_column([column.name for column in beside])
    if place is None and beside and beside == found[1:] and _rises_and_falls(found[-1]):
        raise _unclear(repr(found[-1].name))  # A title such as "My run" looks like a header.
    counting = [] if place is None else [beside[place]]
    if len(chosen) == 1:
        numbers = table.patterns(chosen[0])
        numbers = np.hstack([numbers, table.numbers(counting)]) if counting else numbers
    else:
        numbers = table.numbers(chosen + counting)
    for line, row in ((table.first_line, numbers[0]), (table.last_line, numbers[-1])):
        is_top = (row >= numbers[:: len(numbers) // 99 + 1]).all()
        if len(numbers) > 3 and row.sum() > 2 and is_top and (numbers.sum(axis=0) / 2 == row).all():
            raise ValueError(
                f"Line {line} is the sum of all other lines. Remove it, or begin it with 'Total'."
            )
    if counting:
        name = counting[0].name or (None if len(chosen) == modes else "")
        samples = weighted(numbers[:, :modes], numbers[:, modes], name)
    else:
        is_bare = len(chosen) == modes and not chosen[0].name
        samples = _of_bare(numbers, table.first_line, chosen) if is_bare else Samples.of(numbers)
    is_boolean = all(cell.lower() in _TRUTH for column in chosen for cell in column.cells)
    return dataclasses.replace(samples, clicks=True) if is_boolean else samples


def counting_column(names: Sequence[str]) -> int | None:
    """Which of the columns beside the shots may count them, to judge by their names."""
    plain = [name for name in names if re.match("count", name, re.I) and _is(_COUNT, name)]
    named = plain or [name for name in names if _is(_COUNT, name)]
    if not named and any(_is(_CHANCE, name) for name in names):
        raise ValueError("Probabilities do not tell the shot noise. Add a column named 'count'.")
    possible = named or [name for name in names if not (name and _is(_IGNORED, name))]
    if len(possible) > 1 or (any(possible) and not named):
        raise _unclear(" or ".join(map(repr, possible)))
    return names.index(possible[0]) if possible else None


def weighted(patterns: np.ndarray, values: np.ndarray, name: str | None) -> Samples:
    """The shots, each taken as often as the `counting_column` says if the evidence is clear.

    Clear is a name that can hardly mean anything else, or a list with no pattern twice. A column
    that numbers the rows or adds them up is left out. With `name=None` it may be one more mode.
    """
    once, label = Samples.of(patterns), repr(name) if name else "the extra column"
    is_listing, is_long = len(once.patterns) == len(patterns), len(patterns) > _FEW
    derived = [patterns.sum(axis=1), np.count_nonzero(patterns, axis=1)]
    derived += [np.arange(len(values)) + start for start in (0, 1) if len(values) > 2]
    is_derived = any(np.array_equal(values, each) for each in derived)
    is_plain = _is(_FREQUENCY, name or "")
    if is_derived and not is_plain and (is_long or not is_listing or values[0] == 0):
        note = f"Each row was read as one shot, since {label} numbers the rows or adds them up."
        return dataclasses.replace(once, notes=(note,))
    if is_plain or _is(_COUNTS, name or ""):
        return Samples.of(patterns, values)
    rises = is_long and values[0] < values[-1] and np.all(values[1:] >= values[:-1])  # As times do.
    is_like_a_mode = name is None and values.max() / 2 <= patterns.max()
    if not is_listing or is_like_a_mode or (is_derived and values.max() > 1) or rises:
        modes = patterns.shape[1]
        raise _unclear(label, _mismatch(modes + 1, modes) if name is None else "")
    note = f"The patterns were read as counted by {label}."
    return dataclasses.replace(Samples.of(patterns, values), notes=(note,))


def _mode_columns(found: list[Column], modes: int) -> list[Column]:
    """One column of patterns, or one for each mode in their order."""
    families: dict[str, dict[int, Column]] = {}
    for column in found:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", column.name):
            families.setdefault(_word(match[1] + match[3]), {})[int(match[2])] = column
    numbered = [[f[k] for k in sorted(f)] for f in families.values() if len(f) >= max(modes, 2)]
    if len(numbered) == 1:
        if (named := len(numbered[0])) > modes:
            raise ValueError(f"The header names {named} modes, and the state has {modes}.")
        return numbered[0]
    free = [column for column in found if not _has_other_role(column, found)]
    whole = [column for column in free if _holds_patterns(column, modes)]
    if len(whole) > 1 and len(free) != modes:
        marked = [c for c in whole if not all(re.fullmatch(r"[1-9]\d*|0", v) for v in c.cells)]
        whole = [column for column in whole if _is(_PATTERN, column.name)] or marked or whole
        if len(whole) > 1:
            raise ValueError("Several columns may hold the patterns. Add the header pattern,count.")
    if len(whole) == 1 and len(free) <= 3:
        return whole
    if len(free) in (1, modes) or len(found) == 1:
        return free or found
    if len(free) != modes + 1 or any(column.name for column in found):
        raise ValueError(
            f"{_mismatch(len(free), modes)}Each row must be one shot, or a pattern and its count."
        )
    first, last = (max(_whole(cell) or 0 for cell in free[k].cells) for k in (0, -1))
    return free[1:] if first + _is_index(free[0]) > last else free[:-1]


def _has_other_role(column: Column, found: list[Column]) -> bool:
    if not column.name:  # The index of a data frame has no name.
        return any(other.name for other in found) and _is_index(column)
    if _is(_PATTERN, column.name) and not _is(_COUNT, column.name):
        return _is_index(column)
    return any(_is(role, column.name) for role in (_COUNT, _IGNORED, _CHANCE))


def _holds_patterns(column: Column, modes: int) -> bool:
    """A few faulty cells do not change what a column is: they are reported by line."""
    some = column.cells[:50]
    fitting = [c for c in some if pattern_in(c, modes) and (modes > 1 or c[0] in "|([")]
    return _is(_PATTERN, column.name) or (2 * len(fitting) > len(some) and not _is_index(column))


def _is_index(column: Column) -> bool:
    some = column.cells[:50]
    return len(some) > 2 and any(some == (*map(str, range(k, len(some) + k)),) for k in (0, 1))


def _rises_and_falls(column: Column) -> bool:
    """Whether it holds counts, in an order that times and numbers of runs do not have."""
    numbers = [number for number in map(_whole, column.cells) if number is not None]
    return len(numbers) == len(column.cells) and numbers != sorted(numbers)


def _of_bare(rows: np.ndarray, line: int, chosen: list[Column]) -> Samples:
    """The first row, such as 0,1,2 or 5,6,7,8, may number the modes. A note says how it is read."""
    first, rest = rows[0].astype(np.int64), rows[1:]
    if not len(rest) or len(set(first)) < len(first) or (len(first) == 1 and first[0]):
        return Samples.of(rows)
    totals, steps = rest.sum(axis=1), np.diff(first)
    is_high = first.sum() > totals.max() * (1 if np.all(steps > 0) else 2)
    is_run, shown = np.all(steps == 1), f"Line {line} is {','.join(map(str, first))}, which"
    may_number = is_run and (first[0] <= 1 or len(first) > 2)
    remedy = "Give a header with names, such as mode0,mode1."
    # 0 and 0,1 are too common as shots, unless the others are written as 1.0 or True.
    is_alike = any(
        cell.isdecimal() == c.cells[0].isdecimal() for c in chosen for cell in c.cells[1:]
    )
    if len(first) <= 2 and is_alike and (rest == rows[0]).all(axis=1).any():
        note = f"{shown} was read as a shot, but may number the modes. {remedy}"
        return dataclasses.replace(Samples.of(rows), notes=(note,) if may_number else ())
    if is_run and (is_high or first.sum() < totals.min() or first[-1] > rest.max()):
        note = f"{shown} was read as the numbers of the modes, since no shot is like it."
        return dataclasses.replace(Samples.of(rest), notes=(note,))
    if (is_high and len(rest) > _FEW) or may_number:
        raise ValueError(f"{shown} may be a shot or may number the modes. {remedy}")
    return Samples.of(rows)


def _word(name: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", name.lower())


def _is(role: re.Pattern[str], name: str) -> bool:
    return bool(role.fullmatch(_word(name)))


def _mismatch(columns: int, modes: int) -> str:
    return f"The table has {columns} columns of numbers, and the state has {modes} modes. "


def _unclear(label: str, preface: str = "") -> ValueError:
    return ValueError(
        f"{preface}It is not clear whether {label} counts the shots. If it does, name it 'count' "
        "in a header, and else remove it."
    )
