"""A table in text: its separator, its header, which lines hold shots, and their cells."""

import collections
import csv
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sf_additive.experiments import cells

# In this order, since a cell may hold the later ones: 1,0,2;45.
_SEPARATORS = ("\t", ";", "|", ": ", ",", ":")
_QUOTED = re.compile(r'"[^"]*"')
_REMARK = re.compile(r"(?i)#|(grand |sub)?(total|sum)")
_MISSING = re.compile(r"(?i)nan|n/?a|null|none|inf|#.*[!?]|#n/a|\?")
_MARKS = str.maketrans("“”", '""', "\ufeff\u200b\x1a")
# The layout is judged by about this many lines, and the shots are read in blocks of lines.
_GLANCE = 500
_BLOCK = 2**15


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
                block = np.transpose([cells.numbers(column, lines) for column in found])
            blocks.append(block.astype(np.min_scalar_type(int(block.max(initial=0)))))
        return np.concatenate(blocks)

    def patterns(self, column: Column) -> np.ndarray:
        """The patterns in a column, with a row for each shot."""
        lines, (found,) = self._cells(self._body, [column.place])
        return cells.patterns(found, lines, self._modes)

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
        return block if cells.are_counts(block).all() else None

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
            numbers = [cells.whole(cell) or 0 for cell in _values(row)]
            is_numbering = 1 < len(numbers) == self._modes < self._usual and indices.step > 0
            if skipped and sum(map(bool, skipped[-1])) == len(row) and not cells.is_value(row[0]):
                is_numbering = False  # Below a full header, it is a shot with a damaged first cell.
            if self._is_text(row) or (is_numbering and np.all(np.diff(numbers) > 0)):
                skipped.append(row)
            else:
                yield line

    def _is_text(self, row: list[str]) -> bool:
        first = next(filter(None, row))
        if cells.is_value(first) or _MISSING.fullmatch(first):
            return False
        # A row that is full of values but for its first cell is a damaged shot, and no title.
        size = len(_values(row))
        is_damaged = 1 < size == self._usual - 1 == len(row) - row.count("") - 1
        return bool(_REMARK.match(first)) or (size < self._usual and not is_damaged)

    def _header(self, shot: list[str]) -> list[str]:
        """The names of the columns. A row of units, or a rule, may stand below them."""
        filled = [k for k, cell in enumerate(shot) if cell]
        for row in reversed(self._above[-2:]):
            row = (
                row[1:]
                if row[0] == "#" and (len(row) > len(shot) or self._separator == " ")
                else row
            )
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
            line = cells.BRACKETED.sub(r'"\g<0>"', line)
        if self._separator == " ":
            line = line.strip().replace("\t", " ")
        row = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])
        return list(map(cells.bare, row)) if re.search("[\\s'=\ufffd]", line) else row


def _spread(indices: range) -> range:
    return indices[:: len(indices) // _GLANCE * 2 + 1]  # An odd step sees double-spaced lines.


def _values(row: list[str]) -> list[str]:
    return list(filter(cells.is_value, row))


def _width(row: list[str]) -> int:
    """The number of cells up to the last value."""
    return max((k for k, cell in enumerate(row, 1) if cells.is_value(cell)), default=0)


def _separator(lines: list[str]) -> str:
    """The first that most lines of data hold outside their quotes and brackets."""
    bare = [cells.BRACKETED.sub("0", _QUOTED.sub("0", line)) for line in lines]
    data = [line for line in bare if re.search(r"(?<![\w#])\d|(?i:true|false)", line)]
    data = [line for line in data if not line.lstrip().startswith("#")]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in data) > len(data):
            return separator[0]
    return " " if 2 * sum(" " in line.strip() for line in data) > len(data) else "\t"
