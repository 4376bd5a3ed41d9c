"""The shots of an experiment, from whatever holds them."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

from sf_additive.experiments import cells, columns, text_files

MAX_ENTRIES = 2**27
MAX_TEXT_BYTES = 2**26
MAX_PHOTONS = 10**6
_NPY = b"\x93NUMPY"


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Distinct patterns, and how often each was seen.

    Attributes:
        patterns: Integers of shape (patterns, modes).
        clicks: Whether threshold detectors made them; None if the data cannot tell.
        notes: How a table was read, where that was not plain from its header.
    """

    patterns: np.ndarray
    repeats: np.ndarray
    clicks: bool | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, patterns: np.ndarray, repeats: np.ndarray | None = None) -> "Samples":
        """Merge the rows that are equal."""
        repeats = np.ones(len(patterns), np.int64) if repeats is None else repeats
        small = np.ascontiguousarray(patterns, np.min_scalar_type(int(patterns.max(initial=0))))
        keys = small.view(np.dtype((np.void, small.itemsize * small.shape[1]))).ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        merged = np.bincount(which, repeats, first.size).astype(np.int64)
        return cls(np.asfortranarray(small[first[merged > 0]]), merged[merged > 0])

    @property
    def shots(self) -> int:
        return int(self.repeats.sum())

    @property
    def totals(self) -> np.ndarray:
        return np.asarray(self.patterns.sum(axis=1, dtype=np.int64))


def read_samples(source: object, modes: int) -> Samples:
    """The shots on `modes` modes, or an error that names what is wrong with them."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            table = _from_file(path, modes)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    else:
        table = _from_object(source, modes)
    if table.patterns.max(initial=0) > MAX_PHOTONS:
        raise ValueError(f"samples holds {table.patterns.max():g} photons in one mode of one shot.")
    if table.repeats is not None and table.repeats.sum(dtype=float) > cells.LARGEST:
        raise ValueError(f"samples holds more than {cells.LARGEST:.0e} shots.")
    samples = Samples.of(table.patterns, table.repeats)
    if not samples.shots:
        raise ValueError("samples holds no shots.")
    clicks = getattr(source, "threshold", None)  # The data sets of `sf.apps.data` say so.
    if not isinstance(clicks, bool):
        clicks = False if samples.patterns.max() > 1 else (table.is_boolean or None)
    return dataclasses.replace(samples, clicks=clicks, notes=table.notes)


def _from_object(source: Any, modes: int) -> columns.Table:
    if hasattr(source, "columns") and hasattr(source, "to_csv"):  # A data frame.
        return columns.interpret(text_files.rows_of(source.to_csv(index=False)), modes)
    if hasattr(source, "items"):
        return _from_counts(dict(source.items()), modes)
    if hasattr(source, "samples"):  # A `Result`.
        source = source.samples
    elif hasattr(source, "threshold"):
        source = source.data
    if issparse(source):
        _check_size(source.shape)
        source = source.toarray()
    if np.ma.is_masked(source):
        raise ValueError("samples has masked entries. Leave those shots out.")
    try:
        array = np.asarray(source)
    except ValueError:
        raise ValueError(f"Every shot of samples needs {modes} entries, one a mode.") from None
    if not array.ndim:
        raise TypeError(
            "samples must be an array, a Result, a dictionary of pattern counts or a path, not "
            f"{source!r}."
        )
    return _from_array(array, modes)


def _from_array(array: np.ndarray, modes: int) -> columns.Table:
    _check_size(array.shape)
    if not array.size:
        raise ValueError("samples holds no shots.")
    if array.dtype.names:
        rows = [array.dtype.names, *array.ravel().tolist()]
        return columns.interpret([(i, list(map(_text, r))) for i, r in enumerate(rows)], modes)
    if array.ndim == 3 and 1 in array.shape[1:]:  # A time-domain program's (shots, 1, bins).
        array = array.reshape(len(array), -1)
    if array.ndim == 1 and array.dtype.kind in "USO":
        return columns.Table(np.array([_pattern(entry, modes) for entry in array.tolist()]))
    if array.ndim == 1:
        array = array[:, None] if modes == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != modes:
        hint = " Transpose it." if array.ndim == 2 and len(array) == modes else ""
        raise ValueError(
            f"samples has shape {array.shape}, and the state needs (shots, {modes}).{hint}"
        )
    return columns.Table(_whole(array, "samples"), is_boolean=array.dtype == bool)


def _from_counts(counts: Mapping[Any, Any], modes: int) -> columns.Table:
    if not counts:
        raise ValueError("samples holds no shots.")
    _check_size((len(counts), modes))
    patterns = np.array([_pattern(key, modes) for key in counts])
    if any(np.ndim(value) for value in counts.values()):
        raise ValueError("Each value of samples must be the number of times its pattern was seen.")
    return columns.Table(patterns, _whole(np.array(list(counts.values())), "A pattern's count"))


def _pattern(key: Any, modes: int) -> np.ndarray:
    if isinstance(key, tuple | list | np.ndarray):
        pattern = _whole(np.asarray(key), "A pattern") if np.shape(key) == (modes,) else None
    else:
        parsed = cells.pattern(_text(key), modes)
        pattern = None if parsed is None else np.array(parsed)
    if pattern is None:
        raise ValueError(f"{key!r} is not a pattern of {modes} counts.")
    return pattern


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _whole(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        try:
            array = np.real_if_close(array.astype(complex), 0)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold numbers.") from None
    with np.errstate(invalid="ignore"):
        wrong = ~((array.real >= 0) & (array.real <= cells.LARGEST) & (array == array.real // 1))
    if wrong.any():
        place = tuple(np.argwhere(wrong)[0].tolist())
        raise ValueError(
            f"{name} must be whole and not negative, and entry {place} is {array[place]}. Give "
            "what was counted: frequencies do not tell the shot noise."
        )
    return array if array.dtype.kind in "iu" else array.real.astype(np.int64)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"samples has shape {shape}, and the limit is {MAX_ENTRIES:,} entries. Give a part of "
            "the shots, or a dictionary of pattern counts."
        )


def _from_file(path: Path, modes: int) -> columns.Table:
    if path.exists() and not path.is_file():
        raise ValueError("This is not a regular file.")
    with path.open("rb") as file:
        if file.read(len(_NPY)) == _NPY:
            return _from_array(_mapped(path), modes)
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise ValueError(
                f"The file has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}. Save "
                "the shots as .npy, or with a column of counts."
            )
    text = text_files.decoded(path.read_bytes())
    try:
        # A pair's key may come twice, which a plain dictionary would hide.
        held = json.loads(text, object_pairs_hook=_distinct) if text[:1] in "{[" else None
    except (json.JSONDecodeError, RecursionError):
        held = None
    if held is not None:
        return _from_object(held, modes)
    return columns.interpret(text_files.rows_of(text), modes)


def _distinct(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("A pattern is listed twice.")
    return dict(pairs)


def _mapped(path: Path) -> np.ndarray:
    """Mapping reads no data before its size is known, and can never unpickle."""
    try:
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, OverflowError, EOFError) as error:
        if "object" in str(error).lower():
            raise ValueError(
                "The array holds pickled Python objects, which are never loaded. Save an array of "
                "integers, of shape (shots, modes)."
            ) from None
        raise ValueError(f"The .npy file is damaged, or smaller than it says: {error}") from None
