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


class _Block(NamedTuple):
    opening: Line
    repeats: int
    lines: list[Line]


def import_stim() -> Any:
    try:
        import stim
    except ImportError as error:
        raise ImportError("Reading Stim's format needs Stim: pip install stim.") from error
    return stim


def read(source: object) -> list[Line]:
    """With the `REPEAT` blocks written out. Their size is checked before that."""
    blocks, sizes = [_Block(Line(0, "", None), 1, [])], [0]
    header: Line | None = None
    for line in _pieces(_text_of(source)):
        if (header is not None) != (line.text == "{"):
            raise ValueError(f"{header or line}: a block starts with 'REPEAT <count> {{'.")
        if header is not None:
            if len(blocks) > MAX_NESTING:
                raise BudgetExceededError(
                    f"{header}: blocks may nest {MAX_NESTING} deep. Write the outer ones out."
                )
            (block,) = _parsed(header, f"{header.text} {{\n}}")
            blocks.append(_Block(header, block.repeat_count, []))
            sizes.append(1)
            header = None
        elif line.text == "}":
            if len(blocks) == 1:
                raise ValueError(f"{line}: no block is open. Remove the brace.")
            line, repeats, body = blocks.pop()
            size = sizes.pop() * repeats
            sizes[-1] += size
            _check_size(line, sum(sizes))
            blocks[-1].lines.extend(body * repeats)
        elif line.text[:6].upper() == "REPEAT":
            header = line
        else:
            for instruction in _parsed(line, line.text):
                blocks[-1].lines.append(line._replace(instruction=instruction))
            sizes[-1] += len(line.text.replace("*", " ").split())
            _check_size(line, sum(sizes))
    if header is not None or len(blocks) > 1:
        raise ValueError(f"{header or blocks[-1].opening}: the block never ends. Add its braces.")
    return blocks[0].lines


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


def _check_size(line: Line, size: int) -> None:
    if size > MAX_TARGETS:
        raise BudgetExceededError(
            f"{line}: written out, the circuit has {size:,} or more instructions and targets, and "
            f"the limit is {MAX_TARGETS:,}. Use fewer rounds.",
            size,
        )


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
