"""A running program: its gates so far, the mode that each register is on, and its measurements.

A *register* is the program's `q[i]`. A *mode* is the light that it holds from one preparation until
the next, or until it is measured or deleted. The register then moves on to a new mode in the
vacuum, and the old one stays in the circuit to be traced out or conditioned on.
"""

import copy
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from additive_core.options import Options
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import check_modes
from sf_additive.model.noise import NoiseModel, check_lengths, faults
from sf_additive.model.photons import NoisyLight
from sf_additive.planning.planner import check_outcomes, independent_parts
from sf_additive.queries.light import Heralds, Light, no_meaning
from sf_additive.shots import dyne, shots

# Waiting Gaussian measurements are carried out once they outnumber the registers by this many.
_BACKLOG = 32

Kind = Literal["counts", "clicks", "homodyne", "heterodyne"]


@dataclasses.dataclass
class DetectorReading:
    """A measurement of one mode.

    Attributes:
        kind: The detector.
        column: Where the outcome of each shot goes.
        select: The outcome, if it is post-selected.
        angle: The quadrature of a homodyne measurement, and else None.
        unit: What a homodyne outcome is multiplied by.
        dark_counts: The mean of the Poisson noise on a count.
        is_averaged: Whether the state stays the mixture over the outcomes.
    """

    kind: Kind
    column: np.ndarray
    select: complex | None = None
    angle: float | None = None
    unit: float = 1.0
    dark_counts: float = 0.0
    is_averaged: bool = False

    @property
    def is_dyne(self) -> bool:
        return self.kind.endswith("dyne")

    def shown(self, drawn: np.ndarray) -> np.ndarray:
        """What this detector makes of counts or of complex quadratures."""
        if self.kind == "clicks":
            return drawn > 0
        return drawn.real if self.kind == "homodyne" else drawn


class AveragedOutcome(NamedTuple):
    """An averaged outcome: the total count of some modes. Dark counts are a coherent state."""

    modes: tuple[int, ...]
    clicks: bool


_Readings = dict[int, DetectorReading]


class Experiment:
    """Measurements wait until their outcomes are needed, so that all are sampled together.

    Attributes:
        mode_of: The mode that each register is on.
        outcomes: The shots of the last measurement that was drawn on each register.
        ancillae: The measurements within gates, each with the register that its gate acts on.
        waiting: The measurement of each mode whose outcome has yet to be drawn.
    """

    def __init__(self, registers: int, noise: NoiseModel) -> None:
        check_modes(registers)
        self._noise = noise if faults(noise) else None
        self._register_of = {register: register for register in range(registers)}
        self.mode_of = {register: register for register in range(registers)}
        self._next_register = self._mode_count = registers
        self.ancillae: tuple[tuple[int, DetectorReading], ...] = ()
        self.outcomes: dict[int, np.ndarray] = {}
        self._coming: tuple[int, ...] = ()
        self._gates: list[gates.Gate] = []
        self._circuit: Circuit | None = None
        self._used: set[int] = set()
        self._measured: set[int] = set()
        self.waiting: _Readings = {}
        self._averaged: dict[int, AveragedOutcome] = {}
        self._heralds = Heralds()
        self._forgotten: tuple[Light, ...] = ()

    def copy(self) -> "Experiment":
        other = copy.copy(self)
        held = {name: v for name, v in vars(self).items() if isinstance(v, dict | list | set)}
        vars(other).update({name: value.copy() for name, value in held.items()})
        return other

    @property
    def circuit(self) -> Circuit:
        if self._circuit is None:
            self._circuit = Circuit(self._mode_count, tuple(self._gates))
        return self._circuit

    def output(self, modes: Iterable[int]) -> Light:
        noise = None
        if self._noise is not None:
            check_lengths(self._noise, self._next_register)
            noise = NoisyLight.of(self.circuit, self._noise, dict(self._register_of), self._coming)
        return Light(self.circuit, tuple(modes), self._heralds, noise)

    @property
    def counted(self) -> tuple[Light, ...]:
        """Every part of the experiment so far that holds heralds, for the sake of their phases."""
        return (*self._forgotten, self.output(())) if self._heralds.modes else self._forgotten

    def spare_modes(self, count: int) -> tuple[int, ...]:
        """Modes in the vacuum that no register is on."""
        self._mode_count += count
        self._circuit = None
        return tuple(range(self._mode_count - count, self._mode_count))

    def add_registers(self, count: int) -> None:
        for register in range(self._next_register, self._next_register + count):
            self._renew(register)
        self._next_register += count

    def modes_for(self, registers: Sequence[int], fresh: bool = False) -> tuple[int, ...]:
        """The modes for an operation on `registers`. `fresh` asks for modes in the vacuum."""
        for register in registers:
            if register not in self.mode_of:
                raise ValueError(f"Mode {register} does not exist, or has been deleted.")
            if self.mode_of[register] in (self._used if fresh else self._measured):
                self._renew(register)
        modes = tuple(self.mode_of[register] for register in registers)
        self._used.update(modes)
        return modes

    def check_are_empty(self, registers: Sequence[int]) -> None:
        """Raise if light is on these registers, which a rectangular matrix has no column for."""
        lit = self.circuit.lit_modes - self._measured if registers else set()
        for register in (each for each in registers if self.mode_of.get(each) in lit):
            raise ValueError(
                f"q[{register}] holds light, and T of PassiveChannel has no column for it. The "
                "inputs of a rectangular matrix are the first of its modes."
            )

    def apply(self, steps: Iterable[gates.Gate]) -> None:
        self._gates += steps
        self._circuit = None

    def measure(self, register: int, reading: DetectorReading, is_drawn: bool = True) -> None:
        """Only a reading that is averaged may go without being drawn."""
        if reading.is_dyne and self._noise is not None:
            raise no_meaning(f"A {reading.kind} measurement")
        (mode,) = self.modes_for([register])
        self._measured.add(mode)
        self._averaged.pop(register, None)
        if reading.is_averaged:
            stray = self.spare_modes(1 if reading.dark_counts else 0)
            self.apply(gates.Displace(each, math.sqrt(reading.dark_counts)) for each in stray)
            self._averaged[register] = AveragedOutcome((mode, *stray), reading.kind == "clicks")
        if is_drawn:
            self.waiting[mode], self.outcomes[register] = reading, reading.column
        else:
            self.outcomes.pop(register, None)
            self._renew(register)

    def detectors(self, registers: Iterable[int]) -> dict[int, AveragedOutcome]:
        """For those of `registers` whose last outcome is averaged."""
        return {r: self._averaged[r] for r in sorted(registers) if r in self._averaged}

    def measure_ancilla(self, register: int, mode: int, reading: DetectorReading) -> None:
        if self._noise is not None:
            raise no_meaning("The homodyne measurement within MSgate(avg=False)")
        self.waiting[mode] = reading
        self.ancillae += ((register, reading),)

    @property
    def is_backed_up(self) -> bool:
        """Whether carrying out the measurements now would keep a long Gaussian program small."""
        if len(self.waiting) != len(self.mode_of) + _BACKLOG:
            return False
        single = all(r.is_dyne and r.column.size == 1 for r in self.waiting.values())
        relatives = self.circuit.relatives(self.waiting)
        return single and relatives.isdisjoint(dyne.non_gaussian_modes(self.circuit))

    def finish_measurements(
        self, rng: np.random.Generator, options: Options, coming: Iterable[int] = ()
    ) -> None:
        """Fill in the outcomes. One shot collapses the state; several leave it as it was.

        `coming` has the register of each `Fock(1)` that the run has yet to prepare.
        """
        waiting, self.waiting = self.waiting, {}
        if self._noise is not None and self._noise.overlaps is not None:
            self._coming = tuple(coming)
        count = next(iter(waiting.values())).column.size
        outcomes = {
            mode: np.full(count, r.select) for mode, r in waiting.items() if r.select is not None
        }
        self._condition(waiting, outcomes)
        left = {mode: reading for mode, reading in waiting.items() if mode not in outcomes}
        if selected := outcomes.keys() & self._heralds.modes:
            check_outcomes(self.output(selected))
        outcomes |= self._sample(left, count, rng, options)
        if averaged := {mode for mode, reading in left.items() if reading.is_averaged}:
            self._heralds = self._heralds.within({*self._heralds.modes} - averaged)
        for mode, reading in waiting.items():
            reading.column[:] = outcomes[mode] * reading.unit if reading.is_dyne else outcomes[mode]
            if reading.dark_counts:
                reading.column += rng.poisson(reading.dark_counts, count)
        for register, mode in self.mode_of.items():
            if mode in waiting and (count == 1 or waiting[mode].select is not None):
                self._renew(register)
        self._coming = ()
        self._forget_idle_modes()

    def _sample(
        self, readings: _Readings, count: int, rng: np.random.Generator, options: Options
    ) -> dict[int, np.ndarray]:
        if not readings:
            return {}
        output = self.output(readings)
        quadratures = {mode: reading for mode, reading in readings.items() if reading.is_dyne}
        counted = {mode: reading for mode, reading in readings.items() if not reading.is_dyne}
        if count > 1 and output.relatives(quadratures) & counted.keys():
            runs = [self.copy()._sample(readings, 1, rng, options) for _ in range(count)]
            return {mode: np.concatenate([run[mode] for run in runs]) for mode in readings}
        own = dataclasses.replace(options, seed=rng)
        if quadratures and counted:
            first, second = counted, quadratures
            if output.is_gaussian(quadratures):  # The light stays Gaussian after them.
                first, second = second, first
            own = dataclasses.replace(own, epsilon=own.epsilon / 2, delta=own.delta / 2)
            return self._sample(first, count, rng, own) | self._sample(second, count, rng, own)
        clicks_only = all(reading.kind == "clicks" for reading in counted.values())
        outcomes: dict[int, np.ndarray] = {}
        is_exact = (lambda modes: False) if counted else output.is_gaussian
        for part, each in independent_parts(output, is_exact, own):
            if counted:
                drawn = shots.sample_counts(part, count, rng, each, clicks_only)
            else:
                drawn = dyne.sample(part, [readings[m].angle for m in part.modes], count, rng, each)
            outcomes |= {m: readings[m].shown(c) for m, c in zip(part.modes, drawn.T, strict=True)}
        if count == 1:
            self._condition(readings, outcomes)
        return outcomes

    def _condition(self, readings: _Readings, outcomes: dict[int, np.ndarray]) -> None:
        """Give the state the first shot of each of `readings` that has an outcome."""
        seen = {mode: outcomes[mode][0].item() for mode in readings if mode in outcomes}
        counts = {mode: int(n) for mode, n in seen.items() if readings[mode].kind == "counts"}
        clicks = {mode: bool(n) for mode, n in seen.items() if readings[mode].kind == "clicks"}
        kept = [readings[mode] for mode in seen if not readings[mode].is_averaged]
        are_selected = all(each.select is not None and not each.is_dyne for each in kept)
        quadratures: dyne.Outcomes = {
            mode: (readings[mode].angle, x) for mode, x in seen.items() if readings[mode].is_dyne
        }
        if quadratures:
            self._circuit, quadratures = dyne.conditioned(self.circuit, quadratures)
            self._gates = list(self._circuit.gates)
        self._heralds |= Heralds(counts, clicks, quadratures, are_selected)

    def _forget_idle_modes(self) -> None:
        """Drop the modes that can no longer matter, and renumber the rest."""
        if self._mode_count < 2 * len(self.mode_of) + _BACKLOG:
            return
        if self._noise is not None and self._noise.overlaps is not None:
            return  # Its rows stand for all photons so far.
        read = [mode for detector in self._averaged.values() for mode in detector.modes]
        kept = sorted(self.circuit.relatives([*self.mode_of.values(), *read]))
        number = {mode: i for i, mode in enumerate(kept)}
        if not number.keys() >= set(self._heralds.modes):
            idle = [mode for mode in range(self._mode_count) if mode not in number]
            heralds = self._heralds.renumbered({mode: i for i, mode in enumerate(idle)})
            self._forgotten += (Light(self.circuit.restricted(idle), (), heralds),)
        self._circuit = self.circuit.restricted(kept)
        self._gates, self._mode_count = list(self._circuit.gates), len(kept)
        self.mode_of = {register: number[mode] for register, mode in self.mode_of.items()}
        self._register_of = {number[m]: r for m, r in self._register_of.items() if m in number}
        self._used = {number[mode] for mode in self._used & number.keys()}
        self._measured = {number[mode] for mode in self._measured & number.keys()}
        self._heralds = self._heralds.renumbered(number)
        for r, (modes, clicks) in self._averaged.items():
            self._averaged[r] = AveragedOutcome(tuple(number[mode] for mode in modes), clicks)

    def _renew(self, register: int) -> None:
        """Move the register on to a new mode in the vacuum."""
        (self.mode_of[register],) = self.spare_modes(1)
        self._register_of[self.mode_of[register]] = register
