"""From a file or a text to a flat list of Stim's instructions, each with its line.

Stim parses each line, and is handed the gates that other tools add as tags.
"""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from additive_core.errors import BudgetExceededError, UnsupportedError
from qiskit_additive.plugin.stim_format.extensions import as_tagged

MAX_BYTES = 2**24
MAX_NESTING = 16
# Instructions and their targets, with every block written out.
MAX_TARGETS = 1_000_000

# A comment, a brace, or an instruction, whose tag may hold either.
_PIECES = re.compile(r"#.*|[{}]|(?:\[[^\]]*\]|[^{}#])+")
_SHOWN = 60


class Line(NamedTuple):
    number: int
    text: str
    instruction: Any

    def __str__(self) -> str:
        shown = self.text if len(self.text) <= _SHOWN else f"{self.text[:_SHOWN]}…"
        return f"Line {self.number} ({shown!r})"


def import_stim() -> Any:
    try:
        import stim
    except ImportError as error:
        raise ImportError("Reading Stim's format needs Stim: pip install stim.") from error
    return stim


def read(source: object) -> list[Line]:
    """With the `REPEAT` blocks written out. Their size is checked before that."""
    return _block(_pieces(_text_of(source)), [], 0)[0]


def _block(pieces: Iterator[Line], headers: list[Line], before: int) -> tuple[list[Line], int]:
    """The lines up to the end of the innermost block, and their size, which adds to `before`."""
    lines, size = list[Line](), int(bool(headers))
    for line in pieces:
        is_header = line.text[:6].upper() == "REPEAT"
        if line.text == "{" or (is_header and next(pieces, line).text != "{"):
            raise ValueError(f"{line}: a block starts with 'REPEAT <count> {{'.")
        if line.text == "}":
            if not headers:
                raise ValueError(f"{line}: no block is open. Remove the brace.")
            return lines, size
        if not is_header:
            body = [line._replace(instruction=each) for each in _parsed(line, line.text)]
            repeats, own = 1, len(line.text.replace("*", " ").split())
        elif len(headers) < MAX_NESTING:
            repeats = _parsed(line, f"{line.text} {{\n}}")[0].repeat_count
            body, own = _block(pieces, [*headers, line], before + size)
        else:
            raise BudgetExceededError(
                f"{line}: blocks may nest {MAX_NESTING} deep. Write the outer ones out."
            )
        size += repeats * own
        if before + size > MAX_TARGETS:
            raise BudgetExceededError(
                f"{line}: written out, the circuit has {before + size:,} or more instructions and "
                f"targets, and the limit is {MAX_TARGETS:,}. Use fewer rounds.",
                before + size,
            )
        lines += body * repeats
    if headers:
        raise ValueError(f"{headers[-1]}: the block never ends. Add its braces.")
    return lines, size


@contextlib.contextmanager
def blamed_on(line: Line) -> Iterator[None]:
    """Put the line in front of an error's message."""
    try:
        yield
    except (ValueError, IndexError, UnsupportedError) as error:
        kind = UnsupportedError if isinstance(error, UnsupportedError) else ValueError
        raise kind(f"{line}: {error}") from None


def _pieces(text: str) -> Iterator[Line]:
    """As for Stim, only a line feed ends a line or a comment, and a carriage return is a space."""
    if "\n" not in text and "\r" in text.rstrip():
        # Without comments, there is only one way to read a file whose lines all end in those.
        if "#" in text:
            raise ValueError(
                "The lines end in a lone carriage return, so Stim would take all that follows the "
                "first '#' as a comment. Save the file with line feeds."
            )
        text = text.replace("\r", "\n")
    for number, whole in enumerate(text.split("\n"), 1):
        for piece in _PIECES.findall(whole):
            if (piece := piece.strip()) and piece[0] != "#":
                yield Line(number, piece, None)


def _parsed(line: Line, text: str) -> list[Any]:
    with blamed_on(line):
        if strange := re.search(r"[^\t\r -~]", re.sub(r"\[[^\]]*\]", "", line.text)):
            raise ValueError(f"The format has no character {strange[0]!r}. Retype it in ASCII.")
        return list(import_stim().Circuit(f"{as_tagged(text)}\n"))


def _text_of(source: object) -> str:
    if isinstance(source, import_stim().Circuit):
        source = _in_full(source)
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source)):
        with Path(source).open("rb") as file:
            source = file.read(MAX_BYTES + 1)
    if not isinstance(source, str | bytes):
        raise TypeError(f"source must be text, a path or a stim.Circuit, not {type(source)}.")
    if len(source) > MAX_BYTES:
        raise BudgetExceededError(
            f"The circuit's text is over the limit of {MAX_BYTES:,} bytes. Use a smaller circuit."
        )
    if isinstance(source, bytes):
        is_wide = source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        source = source.decode("utf-16" if is_wide else "utf-8", errors="replace")
    return source.removeprefix("\ufeff")


def _is_path(text: str) -> bool:
    """No instruction has a slash or ends in .stim, but a comment or a tag may."""
    if re.search(r"[\r\n\0]", text):
        return False
    is_named = bool(re.fullmatch(r"[^#\[]*([/\\][^#]*|\.stim|\.txt)", text))
    return is_named or os.path.isfile(text)


def _in_full(circuit: Any) -> str:
    """`str` would round the probabilities to six digits."""
    lines = []
    for item in circuit:
        if item.name == "REPEAT":
            lines += [f"REPEAT {item.repeat_count} {{", _in_full(item.body_copy()), "}"]
        else:
            numbers = f"({', '.join(map(repr, item.gate_args_copy()))})"
            lines.append(re.sub(r"\([^()]*\)(?=[^\]]*$)", numbers, str(item)))
    return "\n".join(filter(None, lines))
