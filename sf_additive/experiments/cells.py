"""What one cell of a table of shots can hold: a whole number, or a pattern of counts."""

import decimal
import re
from collections.abc import Mapping, Sequence

import numpy as np

LARGEST = 10**15

TRUTH = {"true": 1, "false": 0}
# A pattern in brackets: |1,0,2>, (1, 0, 2) or [1 0 2].
BRACKETED = re.compile(r"\|[^|>⟩〉\n]*[>⟩〉]|\([\d\s,;.]+\)|\[[\d\s,;.]+\]")
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d{1,3})?")
# U+FFFD stands for the no-break space or the apostrophe of a one-byte encoding.
_GROUPED = re.compile(r"\+?[1-9]\d{0,2}([,.'’ _\ufffd])\d{3}(\1\d{3}){0,4}([.,]0{1,2})?")
_DIGITS = re.compile(r"[\s,.'’]*\d[\d\s,.'’\ufffd]*")


def bare(cell: str) -> str:
    """Without padding, and without the marks by which a spreadsheet keeps leading zeros."""
    cell = cell.strip().strip("\ufffd")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a pattern, right or wrong, and so no label."""
    return any(kind.fullmatch(cell) for kind in (_DIGITS, _NUMBER, BRACKETED)) or is_truth(cell)


def is_truth(cell: str) -> bool:
    return cell.lower() in TRUTH


def are_counts(array: np.ndarray) -> np.ndarray:
    """Which entries of a real array are whole, and not negative."""
    in_range = (array >= 0) & (array <= LARGEST)
    return np.asarray(
        in_range & (array == np.floor(array)) if array.dtype.kind == "f" else in_range
    )


def whole(cell: str) -> int | None:
    """The count that 2, 2.0, 2,0 or 2e0 stands for."""
    if not _NUMBER.fullmatch(cell):
        return TRUTH.get(cell.lower())
    value = decimal.Decimal(cell.replace(",", "."))
    return int(value) if 0 <= value <= LARGEST and value == int(value) else None


def pattern(cell: str, modes: int) -> tuple[int, ...] | None:
    """The counts in |1,0,2>, (1, 0, 2), 1 0 2 or 102, if there is one for each mode."""
    cell = bare(cell)
    inner = (cell[1:-1] if BRACKETED.fullmatch(cell) else cell).strip().removesuffix(",")
    parts = list(inner) if modes > 1 and inner.isdecimal() else re.split(r"\s*[,;]\s*|\s+", inner)
    counts = [int(p) if len(p) == 1 and p.isdecimal() else whole(p) for p in parts]
    valid = tuple(count for count in counts if count is not None)
    return valid if len(valid) == len(counts) == modes else None


def numbers(column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """The counts in a column, which may group its thousands.

    A cell such as 1.000 is a thousand if other cells show that, 1 if all have three decimals, and
    else unknown.
    """
    values = {cell: whole(cell) for cell in set(column)}
    grouped = {cell: match for cell in values if (match := _GROUPED.fullmatch(cell))}
    others = values.keys() - grouped
    plain = bool(others) and all(re.fullmatch(r"\+?\d{1,3}", cell) for cell in others)
    decimals = len(values) > 1 and all(re.fullmatch(r"\d+[.,]000", cell) for cell in values)
    for cell, match in grouped.items():
        certain = match[1] not in ",." or match[2] or match[3]
        if certain or plain or (match[1] == "," and None in map(whole, grouped)):
            values[cell] = int(re.sub(r"\D", "", cell.removesuffix(match[3] or "")))
        elif not decimals:
            values[cell] = None
    hint = "Write counts as plain integers: no frequencies, no thousands separator"
    return _read(column, lines, values, f"a whole number of counts. {hint}")


def patterns(column: Sequence[str], lines: Sequence[int], modes: int) -> np.ndarray:
    """The patterns in a column, as rows."""
    values = {cell: pattern(cell, modes) for cell in set(column)}
    hint = "If a spreadsheet dropped its leading zeros, save that column as text"
    return _read(column, lines, values, f"a pattern of {modes} counts. {hint}")


def _read(
    column: Sequence[str], lines: Sequence[int], values: Mapping[str, object], kind: str
) -> np.ndarray:
    if None in values.values():
        line, cell = next(p for p in zip(lines, column, strict=True) if values[p[1]] is None)
        raise ValueError(f"Line {line} has {cell[:60]!r}, which is not clearly {kind}.")
    return np.array([values[cell] for cell in column], np.int64)
