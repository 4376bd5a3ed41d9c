"""The gates that Tsim and Clifft add to Stim's format, and the tags that other tools read.

Stim parses no such gate, so each is handed to it as a tag on a gate with the same kind of targets.
That is how Tsim stores them too. All angles are in half turns.
"""

import functools
import math
import re
from typing import Any, NamedTuple

from qiskit.circuit import library

from additive_core.errors import UnsupportedError


class Extension(NamedTuple):
    """The name of an added gate, and its angles in radians."""

    name: str
    angles: tuple[float, ...] = ()


# Those on a fixed number of qubits. `R_PAULI` and `TPP` take products of Paulis.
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
def extension_of(carrier: str, tag: str) -> Extension | None:
    """The gate that a tag stands for, or None for a tag that is only a remark."""
    if not tag or carrier in _ANNOTATIONS:
        return None
    _check_harmless(tag)
    is_t, sign = tag.partition(":")[0] == "T", -1 if carrier.endswith("_DAG") else 1
    if is_t and carrier in ("S", "S_DAG"):
        return Extension(carrier.replace("S", "T"))
    if is_t and carrier in ("SPP", "SPP_DAG"):
        return Extension("R_PAULI", (sign * math.pi / 4,))
    found = _GATE_TAG.fullmatch(tag)
    name = "U3" if found and found[1] == "U" else found[1] if found else ""
    if found and _CARRIERS.get(name) == carrier.removesuffix("_DAG"):
        return Extension(name, tuple(sign * math.pi * a for a in _angles(name, found[2])))
    names_a_gate = is_t or re.match(r"(R_[XYZP]\w*|U3?)\(", tag)
    if carrier in _PLACEHOLDERS or (names_a_gate and not _NOT_GATES.match(carrier)):
        raise UnsupportedError(
            f"The tag {tag!r} on {carrier} is meant for another tool, and is not known here. "
            "Write what it stands for with gates and noise, or remove the tag."
        )
    return None


def grouped(gate: Any, qubits: list[int]) -> list[list[int]]:
    """The qubits of each use of a gate that Stim has only seen as `I`."""
    size = gate.num_qubits
    groups = [qubits[start : start + size] for start in range(0, len(qubits), size)]
    if any(len(set(group)) < size for group in groups):
        raise ValueError(f"The gate needs its qubits in groups of {size} that differ.")
    return groups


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
