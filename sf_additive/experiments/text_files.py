"""From the bytes of a text file to its rows of cells, whatever the encoding and the separator."""

import codecs
import csv
import re
import unicodedata

from sf_additive.experiments.cells import BRACKETED

Row = tuple[int, list[str]]  # The number of a line, and its cells.

_BINARY = {
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    b"\x1f\x8b": "compressed",
    b"\x80": "a pickle, which is never loaded",
    b"\x89HDF": "HDF5",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED = re.compile(r'"[^"]*"')
# In this order, since a cell may hold the later ones: 1,0,2;45.
_SEPARATORS = ("\t", ";", "|", ": ", ",", ":")


def decoded(data: bytes) -> str:
    for start, kind in _BINARY.items():
        if data.startswith(start):
            raise ValueError(f"The file is {kind}. Save the shots as .npy or CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if re.search("[\0-\x08]", text):
        raise ValueError("The file is neither text nor .npy. Save the shots as .npy or CSV.")
    return unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\x1a]", "", text))


def rows_of(text: str) -> list[Row]:
    """The rows that hold anything. A comment is one, since a header may be written as one."""
    lines = [(i, line) for i, line in enumerate(text.splitlines(), 1) if line.strip()]
    separator = _separator([line for _, line in lines[:: max(len(lines) // 500, 1)]])
    rows = []
    for number, line in lines:
        line = line.replace("“", '"').replace("”", '"')
        if line.lstrip()[0] not in '#"':
            line = line.partition(" #")[0]
        if '"' not in line:
            line = BRACKETED.sub(r'"\g<0>"', line)
        if separator == " ":
            line = line.strip().replace("\t", " ")
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"Line {number} cannot be read: {error}.") from None
        if re.search(r"[\s'=]", line):
            cells = [_bare(cell) for cell in cells]
        if any(cells):
            rows.append((number, cells))
    return rows


def _bare(cell: str) -> str:
    """Without padding, and without the marks by which a spreadsheet keeps leading zeros."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def _separator(lines: list[str]) -> str:
    """The first that most lines of data hold outside their quotes and brackets."""
    bare = [BRACKETED.sub("0", _QUOTED.sub("0", line)) for line in lines]
    data = [line for line in bare if re.search(r"(?<![\w#])\d|(?i:true|false)", line)]
    data = [line for line in data if not line.lstrip().startswith("#")]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in data) > len(data):
            return separator[0]
    return " " if 2 * sum(" " in line.strip() for line in data) > len(data) else "\t"
