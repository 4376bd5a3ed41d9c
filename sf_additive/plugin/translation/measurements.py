"""Strawberry Fields' measurements as readings."""

import math

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from additive_core.checks import finite_array, whole_number
from additive_core.errors import BudgetExceededError, UnsupportedError
from sf_additive.plugin.translation.parameters import Call, photon_count, real
from sf_additive.shots.experiment import DetectorReading, Kind

MAX_SAMPLE_ENTRIES = 2**27

_KINDS: tuple[tuple[type, Kind, type[np.generic]], ...] = (
    (ops.MeasureFock, "counts", np.int64),
    (ops.MeasureThreshold, "clicks", np.int64),
    (ops.MeasureHomodyne, "homodyne", np.float64),
    (ops.MeasureHeterodyne, "heterodyne", np.complex128),
)


def readings(call: Call, shots: int) -> tuple[np.ndarray, list[DetectorReading]]:
    """The array of shape (shots, modes) for the outcomes, and the reading of each column."""
    op, modes, shots = call.op, len(call.modes), whole_number(shots, "shots", 1)
    known = [(kind, dtype) for base, kind, dtype in _KINDS if isinstance(op, base)]
    if not known:
        raise UnsupportedError(f"The 'additive' backend does not know {call.name}{call.place()}.")
    if shots * modes > MAX_SAMPLE_ENTRIES:
        raise BudgetExceededError(
            f"{shots:,} shots of {modes} modes exceed the limit of {MAX_SAMPLE_ENTRIES:,} outcomes "
            "in one run. Ask for fewer shots at a time.",
            shots * modes,
        )
    kind, dtype = known[0]
    samples = np.zeros((shots, modes), dtype)
    out = [DetectorReading(kind, column) for column in samples.T]
    if kind == "homodyne":
        out[0].angle, out[0].unit = call.angle(0, "phi"), math.sqrt(sf.hbar / 2)
    for reading, select in zip(out, for_each_mode(op, "select", modes), strict=True):
        if select is not None:
            reading.select = _selected(reading, select, f"select of {call.name}")
    for reading, mean in zip(out, for_each_mode(op, "dark_counts", modes), strict=True):
        reading.dark_counts = real(mean or 0.0, "dark_counts")
        if reading.dark_counts < 0:
            raise ValueError(f"dark_counts must not be negative, as {mean} is.")
    return samples, out


def for_each_mode(op: ops.Measurement, name: str, modes: int) -> list[object]:
    """The entries of its `select` or its `dark_counts`, with None for each that is not given."""
    given = getattr(op, name, None)
    values = np.array([None] * modes if given is None else given, object).ravel()
    if len(values) != modes:
        raise ValueError(
            f"{name} of {type(op).__name__} has {len(values)} entries, for {modes} modes."
        )
    return list(values)


def _selected(reading: DetectorReading, value: object, name: str) -> complex:
    if reading.kind == "homodyne":
        return real(value, name) / reading.unit
    if reading.kind == "heterodyne":
        return complex(finite_array(value, name, 0))
    if reading.kind == "clicks" and value not in (0, 1):
        raise ValueError(f"{name} must be 0 or 1, not {value}.")
    return photon_count(value, name)
