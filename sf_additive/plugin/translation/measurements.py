"""Measurements as readings, and operations that depend on counts which are averaged, not drawn."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter, MeasuredParameter

from additive_core.checks import finite_array, whole_number
from additive_core.errors import BudgetExceededError, UnsupportedError
from sf_additive.model import gates
from sf_additive.model.channels import measured_squeezing
from sf_additive.plugin.translation import parameters
from sf_additive.plugin.translation.operations import Gates, squeezing_settings, translate
from sf_additive.plugin.translation.parameters import Call
from sf_additive.shots.experiment import AveragedOutcome, DetectorReading, Kind

MAX_SAMPLE_ENTRIES = 2**27

_KINDS: tuple[tuple[type, Kind, type[np.generic]], ...] = (
    (ops.MeasureFock, "counts", np.int64),
    (ops.MeasureThreshold, "clicks", np.int64),
    (ops.MeasureHomodyne, "homodyne", np.float64),
    (ops.MeasureHeterodyne, "heterodyne", np.complex128),
)
Detectors = Mapping[int, AveragedOutcome]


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
        reading.dark_counts = parameters.real(mean or 0.0, "dark_counts")
        if reading.dark_counts < 0:
            raise ValueError(f"dark_counts must not be negative, as {mean} is.")
    return samples, out


def for_each_mode(op: ops.Measurement, name: str, modes: int) -> list[object]:
    """The entries of its `select` or its `dark_counts`, with None for each that is not given."""
    given = getattr(op, name, None)
    values = np.array([None] * modes if given is None else given, object).ravel()
    if (size := len(values)) != modes:
        raise ValueError(f"{name} of {type(op).__name__} has {size} entries, for {modes} modes.")
    return list(values)


def _selected(reading: DetectorReading, value: object, name: str) -> complex:
    if reading.kind == "homodyne":
        return parameters.real(value, name) / reading.unit
    if reading.kind == "heterodyne":
        return complex(finite_array(value, name, 0))
    if reading.kind == "clicks" and value not in (0, 1):
        raise ValueError(f"{name} must be 0 or 1, not {value}.")
    return parameters.photon_count(value, name)


def conditioned(call: Call, detectors: Detectors, make: Callable[[Call], Gates]) -> Gates:
    """The gate of a call, from the detector of each register that it reads."""
    clicks = {mode: each.clicks for each in detectors.values() for mode in each.modes}
    action, label = _Action(call, detectors, make), f"{call.name}{call.place()}"
    return [gates.Conditioned((*clicks, *call.modes), tuple(clicks.values()), action, label)]


def turned_homodyne(call: Call, detectors: Detectors) -> tuple[Gates, ops.Operation]:
    """A homodyne measurement as a rotation, and then one of x."""
    if not isinstance(call.op, ops.MeasureHomodyne):
        raise UnsupportedError(f"The 'additive' backend does not know {call.name}{call.place()}.")
    turn = dataclasses.replace(call, op=ops.Rgate(-call.op.p[0]))
    return conditioned(turn, detectors, translate), ops.MeasureHomodyne(0.0, call.op.select)


def single_shot(call: Call, detectors: Detectors) -> tuple[Gates, DetectorReading]:
    """The gates of `MSgate(avg=False)` on its mode and two spare ones, and the second's reading.

    That reading has the gain of the case in which no photon was counted.
    """
    action = _Action(call, detectors, translate)
    dark = action.call([0] * len(action.symbols), call.modes) if detectors else call
    steps, gain = measured_squeezing.single_shot(call.modes, *squeezing_settings(dark))
    if detectors:
        steps = conditioned(call, detectors, functools.partial(_shot_with, gain))
    unit = gain * math.sqrt(sf.hbar / 2)
    return steps, DetectorReading("homodyne", np.zeros(1), angle=math.pi / 2, unit=unit)


def _shot_with(gain: float, call: Call) -> Gates:
    """A squeezer brings the ancilla's outcome to the same gain for all counts."""
    steps, own = measured_squeezing.single_shot(call.modes, *squeezing_settings(call))
    return steps + [gates.Squeeze(call.modes[1], math.log(own / gain))] * bool(own != gain)


class _Action:
    """It holds nothing of the program, so a later run cannot change it."""

    def __init__(self, call: Call, detectors: Detectors, make: Callable[[Call], Gates]) -> None:
        symbols = {m: sympy.Symbol(f"n{m}") for each in detectors.values() for m in each.modes}
        totals = {r: sum(symbols[mode] for mode in each.modes) for r, each in detectors.items()}
        values = {
            atom: totals[atom.regref.ind]
            if isinstance(atom, MeasuredParameter) and atom.regref.ind in totals
            else np.asarray(parameters.evaluate(atom, call.outcomes)).item()
            for entry in itertools.chain(*(np.asarray(p, object).flat for p in call.op.p))
            if isinstance(entry, sympy.Basic)
            for atom in entry.atoms(FreeParameter, MeasuredParameter)
        }
        self.op, self.symbols = copy.copy(call.op), tuple(symbols.values())
        self.op.p = [parameters.substituted(parameter, values) for parameter in call.op.p]
        self.op._measurement_deps = set()
        self.place, self.hbar, self.make = call.place(), sf.hbar, make

    def __call__(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> Gates:
        return self.make(self.call(outcomes, modes))

    def call(self, outcomes: Sequence[int], modes: tuple[int, ...]) -> Call:
        if sf.hbar != self.hbar:
            raise UnsupportedError(
                f"sf.hbar has changed since the run. Set it back to {self.hbar}."
            )
        op, counts = copy.copy(self.op), dict(zip(self.symbols, outcomes, strict=True))
        op.p = [parameters.substituted(parameter, counts) for parameter in op.p]
        return Call(op, modes, {}, lambda: self.place)
