"""What one cell of a table of shots can hold: a whole number, or a pattern of counts."""

import decimal
import re
from collections.abc import Collection

LARGEST = 10**15

TRUTH = {"true": 1, "false": 0}
# A pattern in brackets: |1,0,2>, (1, 0, 2) or [1 0 2].
BRACKETED = re.compile(r"\|[^|>⟩〉\n]*[>⟩〉]|\([\d\s,;.]+\)|\[[\d\s,;.]+\]")
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d{1,3})?")
_GROUPED = re.compile(r"\+?[1-9]\d{0,2}([,.'’ _])\d{3}(\1\d{3}){0,4}([.,]0{1,2})?")


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a pattern, right or wrong, and so no label."""
    plain = re.fullmatch(r"[\d\s,.'’]*\d[\d\s,.'’]*", cell)
    return bool(plain or _NUMBER.fullmatch(cell) or BRACKETED.fullmatch(cell) or is_truth(cell))


def is_truth(cell: str) -> bool:
    return cell.lower() in TRUTH


def whole(cell: str) -> int | None:
    """The count that 2, 2.0, 2,0 or 2e0 stands for."""
    if not _NUMBER.fullmatch(cell):
        return TRUTH.get(cell.lower())
    value = decimal.Decimal(cell.replace(",", "."))
    return int(value) if 0 <= value <= LARGEST and value == int(value) else None


def whole_numbers(column: Collection[str]) -> dict[str, int | None]:
    """`whole` for a column of counts, which may group its thousands.

    A cell such as 1.000 is a thousand if other cells show that, 1 if all have three decimals, and
    else unknown.
    """
    values = {cell: whole(cell) for cell in column}
    grouped = {cell: match for cell in column if (match := _GROUPED.fullmatch(cell))}
    others = [cell for cell in column if cell not in grouped]
    plain = bool(others) and all(re.fullmatch(r"\+?\d{1,3}", cell) for cell in others)
    decimals = len(column) > 1 and all(re.fullmatch(r"\d+[.,]000", cell) for cell in column)
    for cell, match in grouped.items():
        certain = match[1] not in ",." or match[2] or match[3]
        if certain or plain or (match[1] == "," and None in map(whole, grouped)):
            values[cell] = int(re.sub(r"\D", "", cell.removesuffix(match[3] or "")))
        elif not decimals:
            values[cell] = None
    return values


def pattern(cell: str, modes: int) -> tuple[int, ...] | None:
    """The counts in |1,0,2>, (1, 0, 2), 1 0 2 or 102, if there is one for each mode."""
    cell = cell.strip().removeprefix("'")  # A spreadsheet's mark for text.
    inner = cell[1:-1] if BRACKETED.fullmatch(cell) else cell
    parts = re.split(r"\s*[,;]\s*|\s+", inner.strip().removesuffix(","))
    if len(parts) == 1 and modes > 1 and parts[0].isdecimal():
        parts = list(parts[0])
    counts = [int(p) if len(p) == 1 and p.isdecimal() else whole(p) for p in parts]
    valid = tuple(count for count in counts if count is not None)
    return valid if len(valid) == len(counts) == modes else None
