"""A running program: its gates so far, which wire each mode is on, and its measurements."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from sf_additive.applications import dyne, shots
from sf_additive.estimators.heralds import Heralds, check_possible
from sf_additive.estimators.output import Output
from sf_additive.optics import gates
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.lowering import check_wires

# Waiting Gaussian measurements are carried out once they outnumber the modes by this many.
_BACKLOG = 32


@dataclasses.dataclass
class Reading:
    """A measurement of one wire.

    Attributes:
        kind: "counts", "clicks", "homodyne" or "heterodyne".
        column: Where the outcome of each shot goes.
        select: The outcome, if it is post-selected.
        angle: The quadrature of a homodyne measurement.
        unit: What a homodyne outcome is multiplied by.
        dark_counts: The mean of the Poisson noise on a count.
    """

    kind: str
    column: np.ndarray
    select: Any = None
    angle: float = 0.0
    unit: float = 1.0
    dark_counts: float = 0.0

    @property
    def is_dyne(self) -> bool:
        return self.kind.endswith("dyne")


class Experiment:
    """Measurements wait until their outcomes are needed, so that all are sampled together."""

    _forgotten: tuple[Output, ...] = ()

    def __init__(self, modes: int) -> None:
        check_wires(modes)
        self.wire_of = {mode: mode for mode in range(modes)}
        self._next_mode = self._wires = modes
        self._gates: list[gates.Gate] = []
        self._circuit: Circuit | None = None
        self._used: set[int] = set()
        self._measured: set[int] = set()
        self._waiting: dict[int, Reading] = {}
        self._heralds = Heralds()
        self._unknown: frozenset[int] = frozenset()

    def copy(self) -> "Experiment":
        other = copy.copy(self)
        for name in ("wire_of", "_gates", "_used", "_measured", "_waiting"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    @property
    def circuit(self) -> Circuit:
        if self._circuit is None:
            self._circuit = Circuit(self._wires, tuple(self._gates))
        return self._circuit

    def output(self, wires: Iterable[int]) -> Output:
        return Output(self.circuit, tuple(wires), self._heralds, self._unknown)

    @property
    def counted(self) -> tuple[Output, ...]:
        """Every part of the experiment so far that holds heralds, for the sake of their phases."""
        return (*self._forgotten, self.output(())) if self._heralds.wires else self._forgotten

    def spare_wires(self, count: int) -> tuple[int, ...]:
        """Wires in the vacuum that belong to no mode."""
        self._wires += count
        self._circuit = None
        return tuple(range(self._wires - count, self._wires))

    def add_modes(self, count: int) -> list[int]:
        modes = list(range(self._next_mode, self._next_mode + count))
        self._next_mode += count
        for mode in modes:
            self._renew(mode)
        return modes

    def wires(self, modes: Sequence[int], fresh: bool = False) -> tuple[int, ...]:
        """The wires for an operation on `modes`. `fresh` asks for wires in the vacuum."""
        for mode in modes:
            if mode not in self.wire_of:
                raise ValueError(f"Mode {mode} does not exist, or has been deleted.")
            if self.wire_of[mode] in (self._used if fresh else self._measured):
                self._renew(mode)
        wires = tuple(self.wire_of[mode] for mode in modes)
        self._used.update(wires)
        return wires

    def apply(self, steps: Iterable[gates.Gate]) -> None:
        self._gates += steps
        self._circuit = None

    def measure(self, mode: int, reading: Reading) -> None:
        (wire,) = self.wires([mode])
        self._measured.add(wire)
        self._waiting[wire] = reading

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def is_backed_up(self) -> bool:
        """Whether carrying out the measurements now would keep a long Gaussian program small."""
        if len(self._waiting) != len(self.wire_of) + _BACKLOG:
            return False
        single = all(r.is_dyne and r.column.size == 1 for r in self._waiting.values())
        return single and dyne.is_gaussian(self.circuit, self._waiting)

    def finish_measurements(self, rng: np.random.Generator, options: Options) -> None:
        """Fill in the outcomes. One shot collapses the state; several leave it as it was."""
        waiting, self._waiting = self._waiting, {}
        if not waiting:
            return
        count = next(iter(waiting.values())).column.size
        outcomes = {w: np.full(count, r.select) for w, r in waiting.items() if r.select is not None}
        self._condition(waiting, outcomes)
        left = {wire: reading for wire, reading in waiting.items() if wire not in outcomes}
        for wire in outcomes.keys() & self._unknown:
            raise UnsupportedError(
                f"Post-selecting a {waiting[wire].kind} measurement needs Gaussian light. Use the "
                "'fock' backend if the program is small."
            )
        if not all(waiting[wire].is_dyne for wire in outcomes):
            check_possible(self._heralds, self.circuit.model)
        outcomes |= self._sample(left, count, rng, options)
        for wire, reading in waiting.items():
            reading.column[:] = outcomes[wire] * reading.unit if reading.is_dyne else outcomes[wire]
            if reading.dark_counts:
                reading.column += rng.poisson(reading.dark_counts, count)
        for mode, wire in self.wire_of.items():
            if wire in waiting and (count == 1 or waiting[wire].select is not None):
                self._renew(mode)
        self._forget_idle_wires()

    def _sample(
        self, readings: dict[int, Reading], count: int, rng: np.random.Generator, options: Options
    ) -> dict[int, np.ndarray]:
        if not readings:
            return {}
        output = self.output(readings)
        quadratures = {wire: reading for wire, reading in readings.items() if reading.is_dyne}
        counted = {wire: reading for wire, reading in readings.items() if not reading.is_dyne}
        if count > 1 and output.circuit.relatives(quadratures) & counted.keys():
            runs = [self.copy()._sample(readings, 1, rng, options) for _ in range(count)]
            return {wire: np.concatenate([run[wire] for run in runs]) for wire in readings}
        if quadratures and counted:
            options = dataclasses.replace(
                options, epsilon=options.epsilon / 2, delta=options.delta / 2
            )
        # Quadratures of Gaussian light go first, since the light stays Gaussian after them.
        stages = [counted, quadratures]
        if quadratures and counted and output.is_gaussian(quadratures):
            stages.reverse()
        outcomes: dict[int, np.ndarray] = {}
        for stage in filter(None, stages):
            output, own = self.output(stage), dataclasses.replace(options, seed=rng)
            if stage is counted:
                clicks_only = all(reading.kind == "clicks" for reading in stage.values())
                drawn = shots.sample_counts(output, count, rng, own, clicks_only)
            else:
                drawn = dyne.sample(output, _settings(stage), count, rng, own)
            for wire, column in zip(stage, drawn.T, strict=True):
                kind = stage[wire].kind
                outcomes[wire] = (
                    column > 0
                    if kind == "clicks"
                    else column.real
                    if kind == "homodyne"
                    else column
                )
            if count == 1:
                self._condition(stage, outcomes)
        return outcomes

    def _condition(self, readings: dict[int, Reading], outcomes: dict[int, np.ndarray]) -> None:
        """Give the state the first shot of each of `readings` that has an outcome."""
        seen = {w: outcomes[w][0].item() for w in readings if w in outcomes}
        counts = {w: int(n) for w, n in seen.items() if readings[w].kind == "counts"}
        clicks = {w: bool(n) for w, n in seen.items() if readings[w].kind == "clicks"}
        self._heralds = Heralds(
            {**self._heralds.counts, **counts}, {**self._heralds.clicks, **clicks}
        )
        quadratures = [wire for wire in seen if readings[wire].is_dyne]
        if not quadratures:
            return
        at_the_end = dyne.gaussian_among(self.circuit, quadratures)
        earlier = dyne.gaussian_when_measured(self.circuit, set(quadratures) - set(at_the_end))
        self._unknown |= set(quadratures) - {*at_the_end, *earlier}
        for wires, condition in ((at_the_end, dyne.conditioned), (earlier, dyne.conditioned_early)):
            if wires:
                settings = _settings({wire: readings[wire] for wire in wires})
                after = condition(self.circuit, wires, settings, [seen[wire] for wire in wires])
                self._gates, self._circuit = list(after.gates), after

    def _forget_idle_wires(self) -> None:
        """Drop the wires that can no longer matter, and renumber the rest."""
        if self._wires < 2 * len(self.wire_of) + _BACKLOG:
            return
        kept = sorted(self.circuit.relatives(self.wire_of.values()))
        number = {wire: i for i, wire in enumerate(kept)}
        if not number.keys() >= set(self._heralds.wires):
            idle = [wire for wire in range(self._wires) if wire not in number]
            heralds = self._heralds.renumbered({wire: i for i, wire in enumerate(idle)})
            self._forgotten += (Output(self.circuit.restricted(idle), (), heralds),)
        self._circuit = self.circuit.restricted(kept)
        self._gates, self._wires = list(self._circuit.gates), len(kept)
        self.wire_of = {mode: number[wire] for mode, wire in self.wire_of.items()}
        self._used, self._measured, unknown = (
            {number[w] for w in wires if w in number}
            for wires in (self._used, self._measured, self._unknown)
        )
        self._unknown = frozenset(unknown)
        self._heralds = self._heralds.renumbered(number)

    def _renew(self, mode: int) -> None:
        self.wire_of[mode] = self._wires
        self._wires += 1
        self._circuit = None


def _settings(readings: dict[int, Reading]) -> list[float | None]:
    return [r.angle if r.kind == "homodyne" else None for r in readings.values()]
