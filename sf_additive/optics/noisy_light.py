"""A circuit under a noise model: what is plain loss, and what needs internal modes."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.optics import gates
from sf_additive.optics.channels.rounding import STEP
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.noise import NoiseModel, emission, faults, value_at
from sf_additive.optics.photons import Photons, internal_states
from sf_additive.optics.states.fock import Fock

_MOST_IDEAL_PHOTONS = 128
_NOT_PASSIVE = (
    "The indistinguishability, g2 and overlaps of a noise_model need Fock states in a passive "
    "circuit with loss. Here the photons meet another kind of light or of gate. brightness, "
    "transmittance, efficiency and dark_count work on any circuit."
)


@dataclasses.dataclass(frozen=True, eq=False)
class NoisyLight:
    """The light at the detectors, and their dark counts.

    Attributes:
        ideal: The circuit of the program.
        registers: For each mode, the index of its values in `noise`. A hidden mode has none.
    """

    ideal: Circuit
    noise: NoiseModel
    registers: Mapping[int, int]

    @functools.cached_property
    def sources(self) -> list[int]:
        """The modes that start as `Fock(1)`, in the order of their registers."""
        prepared = (gate for gate in self.ideal.gates if isinstance(gate, gates.Prepare))
        modes = [gate.modes[0] for gate in prepared if gate.state == Fock(1)]
        return sorted(modes, key=lambda mode: (self.registers[mode], mode))

    def check(self) -> None:
        """Raise unless `overlaps` has a row for each source."""
        overlaps = self.noise.overlaps
        if overlaps is not None and (rows := np.shape(overlaps)[0]) != len(self.sources):
            raise ValueError(
                f"overlaps has {rows} rows, and the program has {len(self.sources)} Fock(1) "
                "preparations. Give one row for each, in the order of their modes."
            )

    @functools.cached_property
    def untouched(self) -> str:
        """The light that the source fields might be thought to act on, and do not."""
        if faults(self.noise) <= {"efficiency", "dark_count"}:
            return ""
        if not self.sources:
            return "this program has none"
        states = (gate.state for gate in self.ideal.gates if isinstance(gate, gates.Prepare))
        most = max(state.photons for state in states if isinstance(state, Fock))
        return f"Fock({most}) stays ideal" if most > 1 else ""

    @functools.cached_property
    def dark(self) -> np.ndarray:
        """The mean dark count of each mode."""
        counts = np.zeros(self.ideal.modes)
        for mode, register in self.registers.items():
            counts[mode] = value_at(self.noise, "dark_count", register)
        return counts

    @functools.cached_property
    def lossy(self) -> Circuit:
        """The circuit with every fault that is plain loss, and ideal photons for the others."""
        steps: list[gates.Gate] = []
        sources = set(self.sources) - self.imperfect.keys()
        for gate in self.ideal.gates:
            steps.append(gate)
            if isinstance(gate, gates.Prepare) and gate.modes[0] in sources:
                steps += self._loss(gate.modes[0], "brightness", "transmittance")
        steps += [gate for mode in self.registers for gate in self._loss(mode, "efficiency")]
        is_same = len(steps) == len(self.ideal.gates)
        return self.ideal if is_same else Circuit(self.ideal.modes, steps)

    @functools.cached_property
    def imperfect(self) -> dict[int, np.ndarray]:
        """P(c, d) of each source that is more than an ideal photon with loss."""
        noise, registers = self.noise, self.registers
        modes = [
            mode
            for mode in self.sources
            if noise.overlaps is not None
            or value_at(noise, "g2", registers[mode])
            or value_at(noise, "indistinguishability", registers[mode]) < 1
        ]
        return {mode: emission(noise, registers[mode]) for mode in modes}

    def is_imperfect(self, modes: Sequence[int]) -> bool:
        """Whether an `imperfect` source reaches these modes. If not, `lossy` is their light."""
        if not (self.imperfect and modes):
            return False
        if not (circuit := self._seen_by(modes)).is_linear:
            return not circuit.relatives(modes).isdisjoint(self.imperfect)
        model = circuit.model
        columns = model.channel.rows(modes).reshape(2 * len(modes), model.modes, 2)
        return bool(columns[:, list(self.imperfect)].any())

    def photons(self, modes: Sequence[int]) -> Photons:
        """The light on these modes, which has to be Fock states behind a passive circuit."""
        if not (circuit := self._seen_by(modes)).is_linear:
            raise UnsupportedError(_NOT_PASSIVE)
        model = circuit.model.for_counting
        reduced, transfer, wear = model.reduced(modes), model.channel.transfer, model.channel.wear
        if transfer is None or not reduced.is_phase_free or model.last_gates.keys() & set(modes):
            raise UnsupportedError(_NOT_PASSIVE)
        slots = [slot for slot, *_ in reduced.inputs.slots]
        counts = [state.photons for state in reduced.inputs.states if isinstance(state, Fock)]
        if (most := max(counts, default=0)) > _MOST_IDEAL_PHOTONS:
            raise UnsupportedError(
                f"Beside imperfect photons the limit is Fock({_MOST_IDEAL_PHOTONS}), and the "
                f"program has Fock({most})."
            )
        tables = np.zeros((len(slots), max(most, 2) + 1, 3))
        for table, slot, count in zip(tables, slots, counts, strict=True):
            if slot in self.imperfect:
                table[:3] = self.imperfect[slot]
            else:
                table[count, 0] = 1.0
        states, mended = self._states_of(slots)
        rounding = 2 * STEP * max(wear.depths) + wear.mended + wear.leak + 16 * UNIT_ROUNDOFF
        return Photons(transfer[np.ix_(modes, slots)], tables, states, rounding + mended)

    def _seen_by(self, modes: Sequence[int]) -> Circuit:
        """A gate outside linear optics does no harm where it cannot reach these modes."""
        return self.lossy if self.lossy.is_linear else self.lossy.past_of(modes)

    def _states_of(self, slots: Sequence[int]) -> tuple[np.ndarray, float]:
        if self.noise.overlaps is None:
            return np.ones((1, len(slots)), complex), 0.0
        if not self.imperfect.keys() >= set(slots):
            raise UnsupportedError(
                "overlaps gives the internal states of the Fock(1) preparations, and these photons "
                "meet a Fock state of several. Prepare its photons one by one."
            )
        states, mended = self._internal_states
        return states[:, [self.sources.index(slot) for slot in slots]], mended

    @functools.cached_property
    def _internal_states(self) -> tuple[np.ndarray, float]:
        return internal_states(np.array(self.noise.overlaps, complex))

    def _loss(self, mode: int, *fields: str) -> list[gates.Gate]:
        share = math.prod(value_at(self.noise, field, self.registers[mode]) for field in fields)
        return [gates.Loss(mode, share)] if share < 1 else []
