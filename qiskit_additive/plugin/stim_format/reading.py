"""From a file or a text to a flat list of Stim's instructions, each with its line.

Stim parses each line. It knows none of the gates that Tsim and Clifft add, so each is handed to it
as a tag on a gate with the same kind of targets. That is how Tsim stores them too. All their angles
are in half turns.
"""

import codecs
import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qiskit.circuit import library

from additive_core.errors import BudgetExceededError, UnsupportedError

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


# The added gates on a fixed number of qubits. `R_PAULI` and `TPP` take products of Paulis.
QISKIT_GATES = {
    **{"R_X": library.RXGate, "R_Y": library.RYGate, "R_Z": library.RZGate, "U3": library.UGate},
    **{"R_XX": library.RXXGate, "R_YY": library.RYYGate, "R_ZZ": library.RZZGate},
    **{"CCX": library.CCXGate, "CCZ": library.CCZGate, "CH": library.CHGate},
    **{"CS": library.CSGate, "CS_DAG": library.CSdgGate},
    **{"T": library.TGate, "T_DAG": library.TdgGate},
}
_T_CARRIERS = {"T": "S", "T_DAG": "S_DAG", "TPP": "SPP", "TPP_DAG": "SPP_DAG"}
_CARRIERS = {name: "I" for name in QISKIT_GATES if name not in _T_CARRIERS} | {"R_PAULI": "SPP"}
_SPELLING = re.compile(r"(\w+)(?:\[([^\]]*)\])?(\([^)]*\))?(?=\s|$)")
_GATE_TAG = re.compile(r"(\w+)(?:\((.*)\))?")
_ANGLE = re.compile(r"\s*(?:(\w+)=)?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?(1)\*pi)\s*")
# Simulators of leakage and loss put these on gates, measurements and noise.
_FOREIGN = re.compile(r"leak|loss|conditioned_on", re.IGNORECASE)
_ANNOTATIONS = {"TICK", "DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS"}
_NOT_GATES = re.compile(r"[MR]|E$|.*(ERROR|DEPOLARIZE|CHANNEL|HERALDED)")
# They do nothing in Stim, and are there to carry a tag to another tool.
_PLACEHOLDERS = {"I", "II", "I_ERROR", "II_ERROR"}


def as_tagged(text: str) -> str:
    """An instruction that Stim can parse, from one that may be an added gate."""
    if not (found := _SPELLING.match(text)):
        return text
    name, tag, angles, rest = found[1].upper(), found[2], found[3] or "", text[found.end() :]
    name = "U3" if name == "U" else name
    if name in _T_CARRIERS:
        return f"{_T_CARRIERS[name]}[T{f':{tag}' if tag else ''}]{angles}{rest}"
    if name in _CARRIERS:
        _check_harmless(tag or "")
        return f"{_CARRIERS[name]}[{name}{angles}]{rest}"
    return text


@functools.lru_cache(maxsize=1024)
def untagged(carrier: str, tag: str) -> tuple[str, tuple[float, ...]]:
    """The gate that a tag stands for, and its angles in radians. A remark leaves the carrier."""
    if not tag or carrier in _ANNOTATIONS:
        return carrier, ()
    _check_harmless(tag)
    is_t, sign = tag.partition(":")[0] == "T", -1 if carrier.endswith("_DAG") else 1
    if is_t and carrier in ("S", "S_DAG"):
        return carrier.replace("S", "T"), ()
    if is_t and carrier in ("SPP", "SPP_DAG"):
        return "R_PAULI", (sign * math.pi / 4,)
    found = _GATE_TAG.fullmatch(tag)
    name = "U3" if found and found[1] == "U" else found[1] if found else ""
    if found and _CARRIERS.get(name) == carrier.removesuffix("_DAG"):
        return name, tuple(sign * math.pi * a for a in _angles(name, found[2]))
    names_a_gate = is_t or re.match(r"(R_[XYZP]\w*|U3?)\(", tag)
    if carrier in _PLACEHOLDERS or (names_a_gate and not _NOT_GATES.match(carrier)):
        raise UnsupportedError(
            f"The tag {tag!r} on {carrier} is meant for another tool, and is not known here. "
            "Write what it stands for with gates and noise, or remove the tag."
        )
    return carrier, ()


def _check_harmless(tag: str) -> None:
    if _FOREIGN.search(tag):
        raise UnsupportedError(
            f"Other tools read the tag {tag!r} as leakage or loss, which is not supported. Write "
            "it as HERALDED_ERASE or as Pauli noise, or remove the tag."
        )


def _angles(name: str, text: str | None) -> list[float]:
    """From `0.5, 0, 1` or from `theta=0.5*pi, phi=0*pi, lambda=1*pi`."""
    keys = ["theta", "phi", "lambda"][: 3 if name == "U3" else name.startswith("R_")]
    found = [_ANGLE.fullmatch(part) for part in text.split(",")] if text else []
    given = {m[1] or key: float(m[2]) for m, key in zip(found, keys, strict=False) if m}
    if len(found) != len(keys) or set(given) != set(keys):
        raise ValueError(f"{name} takes {len(keys)} angle(s) in half turns, such as 0.25.")
    if not all(map(math.isfinite, given.values())):
        raise ValueError(f"{name} has an angle that overflows.")
    return [given[key] for key in keys]
