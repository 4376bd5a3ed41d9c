"""Read shots from whatever holds them: arrays, dictionaries, data frames and files."""

import contextlib
import dataclasses
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import matlab

from additive_core.checks import wrong_type
from sf_additive.experiments import text_table
from sf_additive.experiments.samples import Samples, whole_array

MAX_ENTRIES = 2**27
MAX_TEXT_BYTES = 2**28
_JSON = re.compile(r"\s*((```|//).*\s+)?(\{|\[\s*(?P<row>\w?))")
_SPREADSHEET = "a spreadsheet. Export the sheet of the shots as CSV"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"MATLAB 7.3": "HDF5, as MATLAB 7.3 writes it. Save it again with save(..., '-v7')",
    b"\x89HDF": "HDF5. Read it with h5py, and pass the array",
    b"\x1f\x8b": "compressed. Unpack it",
    b"\x80": "a pickle, which is never loaded. Save the shots as .npy or CSV",
}
_DAMAGE = (
    *(ValueError, OverflowError, EOFError, OSError, MemoryError, IndexError),
    *(zipfile.BadZipFile, zlib.error, matlab.MatReadError),
)


def read_samples(source: object, modes: int) -> Samples:
    """The shots on `modes` modes, or an error that names what is wrong with them."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            samples = _from_file(path, modes)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}: {error}") from None
    else:
        samples = _from_object(source, modes)
    if not samples.shots:
        raise ValueError("samples holds no shots.")
    clicks = getattr(source, "threshold", None)  # The data sets of `sf.apps.data` say so.
    if not isinstance(clicks, bool):
        clicks = False if samples.patterns.max() > 1 else samples.clicks
    return dataclasses.replace(samples, clicks=clicks)


def _from_object(source: object, modes: int) -> Samples:
    if hasattr(source, "columns") and hasattr(source, "to_csv"):  # A data frame.
        is_numbered = list(source.columns) == list(range(modes))
        header = [f"mode{mode}" for mode in range(modes)] if is_numbered else True
        return text_table.samples_in(source.to_csv(index=False, header=header), modes)
    if hasattr(source, "items"):
        return _from_mapping(dict(source.items()), modes)
    if hasattr(source, "threshold") and hasattr(source, "data"):
        source = source.data
    if not callable(held := getattr(source, "samples", source)):  # A `Result` has `samples`.
        source = held
    array = _array(source, modes)
    if array.dtype.names:
        rows = [array.dtype.names, *array.ravel().tolist()]
        return text_table.samples_in("\n".join("\t".join(map(_text, row)) for row in rows), modes)
    samples = Samples.of(_patterns(array, modes))
    return dataclasses.replace(samples, clicks=array.dtype == bool or None)


def _array(source: object, modes: int) -> np.ndarray:
    if math.prod(shape := getattr(source, "shape", ())) > MAX_ENTRIES:
        raise ValueError(
            f"samples has shape {shape}, and the limit is {MAX_ENTRIES:,} entries. Give a part of "
            "the shots, or a dictionary of pattern counts."
        )
    if np.ma.is_masked(source):
        raise ValueError("samples has masked entries. Leave those shots out.")
    try:
        return np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    except ValueError:
        raise ValueError(f"Every shot of samples needs {modes} entries, one a mode.") from None


def _patterns(array: np.ndarray, modes: int) -> np.ndarray:
    """Integers with a row for each shot."""
    if not array.ndim:
        wanted = "an array, a Result, a dictionary of pattern counts or a path"
        raise wrong_type(array.item(), "samples", wanted)
    if not array.size:
        raise ValueError("samples holds no shots.")
    if array.ndim == 1 and array.dtype.kind in "USO":
        return np.array([_pattern(entry, modes) for entry in array.tolist()])
    if array.ndim == 3 and 1 in array.shape[1:]:  # A time-domain program's (shots, 1, bins).
        array = array.reshape(len(array), -1)
    if array.ndim == 1:
        array = array[:, None] if modes == 1 else array[None]
    if array.shape[1:] != (modes,):
        hint = " Transpose it." if array.ndim == 2 and len(array) == modes else ""
        raise ValueError(
            f"samples has shape {array.shape}, and the state needs (shots, {modes}).{hint}"
        )
    return whole_array(array, "samples")


def _from_mapping(held: Mapping[object, object], modes: int) -> Samples:
    """Either {pattern: count}, or arrays by their names."""
    if all(np.isscalar(value) or not hasattr(value, "__len__") for value in held.values()):
        patterns = np.reshape([_pattern(key, modes) for key in held], (-1, modes))
        counts = whole_array(np.array(list(held.values())), "the counts")
        return Samples.of(patterns, counts)
    arrays = {str(name): _array(value, modes) for name, value in held.items()}
    if len(arrays) == 1:
        return _from_object(arrays.popitem()[1], modes)
    found = {}
    for name, array in arrays.items():
        if array.dtype.kind in "US" or array.size > max(array.shape, default=1):
            with contextlib.suppress(ValueError, TypeError):
                found[name] = _patterns(array, modes)
    if len(found) != 1:
        listed = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:9])
        raise ValueError(
            f"Exactly one array must hold counts of shape (shots, {modes}), and {len(found)} do "
            f"among {listed}. Pass the array itself."
        )
    ((own, patterns),) = found.items()
    beside = [name for name, a in arrays.items() if name != own and a.size == len(patterns) > 1]
    if (place := text_table.counting_column(beside)) is None:
        return _from_object(arrays[own], modes)
    name = beside[place]
    return text_table.weighted(patterns, whole_array(arrays[name].ravel(), name), name)


def _pattern(key: object, modes: int) -> np.ndarray:
    is_sequence = isinstance(key, tuple | list | np.ndarray)
    pattern = np.asarray(key if is_sequence else text_table.pattern_in(_text(key), modes))
    if pattern.shape != (modes,):
        raise ValueError(f"{key!r} is not a pattern of {modes} counts.")
    return whole_array(pattern, "A pattern") if is_sequence else pattern


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _from_file(path: Path, modes: int) -> Samples:
    if path.exists() and not path.is_file():
        raise ValueError("This is not a regular file.")
    with path.open("rb") as file:
        start = file.read(16)
    for mark, kind in _REFUSED.items():
        if start.startswith(mark):
            raise ValueError(f"The file is {kind}.")
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB 5.0")):
        return _from_object(_stored_arrays(path, start), modes)
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"The file has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}. Save the "
            "shots as .npy, or with a column of counts."
        )
    text = path.read_bytes().decode(json.detect_encoding(start), "replace")
    if "\0" in text:
        raise ValueError("The file is neither text nor .npy, .npz or .mat. Save it as one of them.")
    if opening := _JSON.match(text):
        try:
            return _from_object(json.loads(text, object_pairs_hook=_distinct), modes)
        except (json.JSONDecodeError, RecursionError) as error:
            # A table may begin with [1 0 2], or with a line of JSON about the run.
            if not (opening["row"] or str(error).startswith("Extra data")):
                raise ValueError(f"The JSON is broken. {error}.") from None
    return text_table.samples_in(text, modes)


def _distinct(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A key of JSON may come twice, which a plain dictionary would hide."""
    if len(dict(pairs)) < len(pairs):
        raise ValueError("A pattern is listed twice.")
    return dict(pairs)


def _stored_arrays(path: Path, start: bytes) -> object:
    """What a .npy, .npz or .mat file holds. Sizes are checked first, and nothing is unpickled."""
    try:
        if start.startswith(b"\x93NUMPY"):
            return np.lib.format.open_memmap(path, mode="r")
        if start.startswith(b"MATLAB"):
            _check_bytes(sum(8 * math.prod(shape) for _, shape, _ in matlab.whosmat(path)))
            return {name: v for name, v in matlab.loadmat(path).items() if name[0] != "_"}
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if sizes.keys() & {"xl/workbook.xml", "content.xml"}:
            raise TypeError(f"The file is {_SPREADSHEET}.")
        if not all(name.endswith(".npy") for name in sizes):
            raise TypeError("The file is a zip archive, and no .npz. Unpack it.")
        _check_bytes(sum(sizes.values()))
        with np.load(path) as arrays:
            return sparse.load_npz(path) if "format" in arrays else dict(arrays)
    except _DAMAGE as error:
        if "object" in str(error).lower():
            raise ValueError(
                "The array holds pickled Python objects, which are never loaded. Save an array of "
                "integers, of shape (shots, modes)."
            ) from None
        raise ValueError(f"The file is damaged, or smaller than it says: {error}") from None


def _check_bytes(size: int) -> None:
    if size > 8 * MAX_ENTRIES + 2**20:
        raise TypeError(f"The arrays take {size:,} bytes, and the limit is {8 * MAX_ENTRIES:,}.")
