"""Which columns of a table are modes or patterns, and whether one of them counts the shots."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from sf_additive.experiments import cells
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.text_table import Column, TextTable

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


def samples_in(text: str, modes: int) -> Samples:
    """The shots in a table. Where two readings are plausible, it raises."""
    table = TextTable(text, modes)
    found = [c for c in table.columns if any(map(cells.is_value, c.cells)) or _is(_COUNT, c.name)]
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
        _check_is_no_sum(row, numbers, line)
    if counting:
        name = counting[0].name or (None if len(chosen) == modes else "")
        samples = weighted(numbers[:, :modes], numbers[:, modes], name)
    else:
        is_bare = len(chosen) == modes and not chosen[0].name
        samples = _of_bare(numbers, table.first_line, chosen) if is_bare else Samples.of(numbers)
    is_boolean = all(cells.is_truth(cell) for column in chosen for cell in column.cells)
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
    first, last = (max(cells.whole(cell) or 0 for cell in free[k].cells) for k in (0, -1))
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
    fitting = [c for c in some if cells.pattern(c, modes) and (modes > 1 or c[0] in "|([")]
    return _is(_PATTERN, column.name) or (2 * len(fitting) > len(some) and not _is_index(column))


def _is_index(column: Column) -> bool:
    some = column.cells[:50]
    return len(some) > 2 and any(some == (*map(str, range(k, len(some) + k)),) for k in (0, 1))


def _rises_and_falls(column: Column) -> bool:
    """Whether it holds counts, in an order that times and numbers of runs do not have."""
    numbers = [number for number in map(cells.whole, column.cells) if number is not None]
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


def _check_is_no_sum(row: np.ndarray, rows: np.ndarray, line: int) -> None:
    could_be = len(rows) > 3 and row.sum() > 2 and (row >= rows[:: len(rows) // 99 + 1]).all()
    if could_be and np.array_equal(rows.sum(axis=0) / 2, row):
        raise ValueError(
            f"Line {line} is the sum of all other lines. Remove it, or begin it with 'Total'."
        )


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
