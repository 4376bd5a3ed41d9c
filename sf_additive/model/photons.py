"""Photons in a passive circuit, ideal or partly distinguishable, and their generating function.

Each source emits c *common* photons, in its internal state φ, and d *lone* ones, which interfere
with nothing. With S the Gram matrix of the φ, and A = 1 + S ∘ T†(Φ − 1)T,

    ⟨∏ Φⁿ⟩ = the mean over x of ∏ᵢ Σ P(c, d) Aᵢᵢᵈ ((Ax)ᵢ / xᵢ)ᶜ,

where xᵢ is √(E c) times a root of unity of order (the largest c) + 1. Every term has modulus at
most 1. `docs/explanation/permanent.md` has the proofs.

`NoisyLight` says which `Photons`, and which plain loss, a noise model makes of a circuit.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import factorial, gammaln, perm, xlogy

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.channels.rounding import STEP
from sf_additive.model.circuit import Circuit
from sf_additive.model.noise import NoiseModel, emission, faults, value_at
from sf_additive.model.states.fock import Fock

_MOST_IDEAL_PHOTONS = 128
# On more modes, reducing the state to all of them would take longer than a query does.
_MOST_KEPT_MODES = 128
_NOT_PASSIVE = (
    "The indistinguishability, g2 and overlaps of a noise_model need Fock states in a passive "
    "circuit with loss. Here the photons meet another kind of light or of gate. brightness, "
    "transmittance, efficiency and dark_count work on any circuit."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Photons:
    """Independent sources, and the way of their light to some modes.

    Attributes:
        transfer: T, a contraction of shape (modes, sources).
        emission: P(c, d), of shape (sources, largest c + 1, 3). For each source, c is at most 2 or
            is certain.
        states: The φ as unit columns. One row stands for a single common internal mode.
        modes: The mode of each row of T.
        uncertainty: A bound on the spectral norm of the error in T, and in S.
    """

    transfer: np.ndarray
    emission: np.ndarray
    states: np.ndarray
    modes: Sequence[int]
    uncertainty: float = 0.0

    @classmethod
    def ideal(cls, transfer: np.ndarray, counts: np.ndarray, modes: Sequence[int]) -> "Photons":
        """Fock states of these `counts`: the case with no noise."""
        emission = np.zeros((counts.size, max(counts.max(initial=0), 2) + 1, 3))
        emission[np.arange(counts.size), counts, 0] = 1.0
        return cls(transfer, emission, np.ones((1, counts.size), complex), modes)

    @property
    def sources(self) -> int:
        return len(self.emission)

    @functools.cached_property
    def most_common(self) -> np.ndarray:
        """The largest c of each source."""
        levels = np.arange(self.emission.shape[1])
        return np.asarray((self.emission.any(axis=2) * levels).max(axis=1))

    @functools.cached_property
    def is_certain(self) -> np.ndarray:
        """For each source, whether it is a Fock state of common photons."""
        chances = self.emission[np.arange(self.sources), self.most_common, 0]
        is_alone = np.count_nonzero(self.emission, axis=(1, 2)) == 1
        return np.asarray(is_alone & (chances == 1) & (self.most_common > 0))

    @property
    def is_ideal(self) -> bool:
        """Whether Fock states of identical photons are all there is."""
        return len(self.states) == 1 and bool(self.is_certain.all())

    @functools.cached_property
    def overlaps(self) -> np.ndarray:
        """S, as a number where all common photons have one internal state."""
        return np.asarray(self.states.conj().T @ self.states if len(self.states) > 1 else 1.0)

    @functools.cached_property
    def max_photons(self) -> int:
        levels = np.add.outer(np.arange(self.emission.shape[1]), np.arange(3))
        return int(((self.emission > 0) * levels).max(axis=(1, 2), initial=0).sum())

    @functools.cached_property
    def radii(self) -> np.ndarray:
        """|x| for each source."""
        return np.asarray(np.sqrt(self.emission.sum(axis=2) @ np.arange(self.emission.shape[1])))

    @property
    def rounding(self) -> float:
        """A bound on the error of the mean.

        Cauchy's estimate on a ball around Ax bounds that of a term. A change in A moves the mean
        by at most its norm for each photon. The moduli of T have a norm of at most √sources, which
        enters twice in forming A and once in applying a matrix.
        """
        rows, sources = len(self.transfer) * len(self.states), self.sources
        forming, applying = 16 * (rows + 4) * sources, 64 * (rows + sources + 8) * sources**0.5
        moved = math.expm1(min(4.1 * self.max_photons * self.uncertainty, 600))
        return float((self.max_photons + 1) * (forming + applying) * UNIT_ROUNDOFF + moved)

    def on(self, modes: Sequence[int]) -> "Photons":
        """The light on some of the modes, from the sources that reach them."""
        transfer = self.transfer[[self.modes.index(mode) for mode in modes]]
        seen = transfer.any(axis=0)
        emission, states = self.emission[seen], self.states[:, seen]
        return Photons(transfer[:, seen], emission, states, modes, self.uncertainty)

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """S ∘ T†T over some of the modes."""
        part = self.transfer[rows]
        return np.asarray(self.overlaps * (part.conj().T @ part))

    def resolved(self, rows: np.ndarray) -> np.ndarray:
        """T into each internal mode of each of these modes, whose index runs slower."""
        part = self.transfer[rows]
        return np.reshape(part[:, None] * self.states, (len(part) * len(self.states), self.sources))

    @functools.cached_property
    def factorial_moments(self) -> np.ndarray:
        """E[(c + d)!/(c + d − k)!] for each source and each k."""
        counts = np.add.outer(np.arange(self.emission.shape[1]), np.arange(3))
        orders = np.arange(counts.max() + 1)
        return np.tensordot(self.emission, perm(counts[..., None], orders), 2)

    def cutoff(self, row: int, chance: float) -> int:
        """A count that one mode reaches with at most this `chance`.

        On one mode, no factorial moment exceeds that of thermal light, which is k!·μᵏ. So the
        chance of K photons or more is at most μᵏ over the binomial (K, k), for any k ≤ K.
        """
        moments = self.factorial_moments
        shares = (np.abs(self.transfer[row]) + self.uncertainty) ** 2
        j = np.arange(1, moments.shape[1])
        mean = float(shares @ np.max((moments[:, j] / factorial(j)) ** (1 / j), axis=1, initial=0))
        counts = np.arange(1, self.max_photons + 1)
        k = np.ceil(counts / (1 + mean))
        logs = xlogy(k, mean) + gammaln(k + 1) + gammaln(counts - k + 1) - gammaln(counts + 1)
        enough = counts[logs + 1e-6 <= math.log(max(chance, 1e-300))]
        return int(enough[0]) if enough.size else self.max_photons + 1


@dataclasses.dataclass(frozen=True, eq=False)
class NoisyLight:
    """The light at the detectors, and their dark counts.

    Attributes:
        ideal: The circuit of the program.
        registers: For each mode, the index of its values in `noise`. A hidden mode has none.
        rows: For each source, its row of `overlaps`.
    """

    ideal: Circuit
    noise: NoiseModel
    registers: Mapping[int, int]
    rows: Mapping[int, int]

    @classmethod
    def of(
        cls, ideal: Circuit, noise: NoiseModel, registers: Mapping[int, int], coming: Sequence[int]
    ) -> "NoisyLight":
        """`coming` has the register of each `Fock(1)` that the program has yet to prepare."""
        light = cls(ideal, noise, registers, {})
        if noise.overlaps is None:
            return light
        sources = [(registers[mode], mode) for mode in light.sources]
        sources = sorted(sources + [(register, ideal.modes) for register in coming])
        if (rows := np.shape(noise.overlaps)[0]) != len(sources):
            raise ValueError(
                f"overlaps has {rows} rows, and the program has {len(sources)} Fock(1) "
                "preparations. Give one row for each, in the order of their modes. Programs that "
                "share the rows go into one run, as a list."
            )
        return cls(ideal, noise, registers, {mode: row for row, (_, mode) in enumerate(sources)})

    @functools.cached_property
    def sources(self) -> list[int]:
        """The modes that start as `Fock(1)`."""
        prepared = (gate for gate in self.ideal.gates if isinstance(gate, gates.Prepare))
        return [gate.modes[0] for gate in prepared if gate.state == Fock(1)]

    @functools.cached_property
    def squeezed_inputs(self) -> set[int]:
        """The places among the gates of the squeezers that act on the vacuum."""
        lit, places = set[int](), set[int]()
        for place, gate in enumerate(self.ideal.gates):
            is_passive = isinstance(gate, gates.Passive) or gates.keeps_vacuum(gate)
            if not (is_dark := lit.isdisjoint(gates.modes_of(gate))) or not is_passive:
                lit.update(gates.modes_of(gate))
            squeezes = isinstance(gate, gates.Squeeze) or gates.kind_of(gate) in gates.SQUEEZING
            if is_dark and squeezes and gates.modes_of(gate)[0] in self.registers:
                places.add(place)
        return places

    @functools.cached_property
    def untouched(self) -> str:
        """The light that the source fields might be thought to act on, and do not."""
        if faults(self.noise) <= {"efficiency", "dark_count", "thermalization"}:
            return ""
        if not self.sources:
            return "" if self.ideal.is_adaptive else "this program has none"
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
        for place, gate in enumerate(self.ideal.gates):
            steps.append(gate)
            if isinstance(gate, gates.Squeeze) and place in self.squeezed_inputs:
                # Thermal light of the same brightness takes the place of a share ε.
                share = value_at(self.noise, "thermalization", self.registers[gate.mode])
                added = share * math.sinh(abs(gate.zeta)) ** 2
                steps += [gates.Loss(gate.mode, 1 - share, added)] * bool(share)
            if isinstance(gate, gates.Prepare) and gate.modes[0] in sources:
                steps += self._loss(gate.modes[0], "brightness", "transmittance")
        steps += [gate for mode in self.registers for gate in self._loss(mode, "efficiency")]
        is_same = len(steps) == len(self.ideal.gates)
        return self.ideal if is_same else Circuit(self.ideal.modes, steps)

    @functools.cached_property
    def imperfect(self) -> dict[int, np.ndarray]:
        """P(c, d) of each source that is more than an ideal photon with loss."""
        noise, registers = self.noise, self.registers
        return {
            mode: emission(noise, registers[mode])
            for mode in self.sources
            if noise.overlaps is not None
            or value_at(noise, "g2", registers[mode])
            or value_at(noise, "indistinguishability", registers[mode]) < 1
        }

    def is_imperfect(self, modes: Sequence[int]) -> bool:
        """Whether an `imperfect` source reaches these modes. If not, `lossy` is their light."""
        if not (self.imperfect and modes):
            return False
        if (whole := self._all_photons) is not None:
            return bool(whole[0].transfer[np.ix_(modes, whole[1])].any())
        if not (circuit := self._seen_by(modes)).is_linear:
            return not circuit.relatives(modes).isdisjoint(self.imperfect)
        model = circuit.model
        columns = model.channel.rows(modes).reshape(2 * len(modes), model.modes, 2)
        return bool(columns[:, list(self.imperfect)].any())

    def photons(self, modes: Sequence[int]) -> Photons:
        """The light on these modes, which has to be Fock states behind a passive circuit."""
        whole = self._all_photons
        return self._photons(modes)[0] if whole is None else whole[0].on(modes)

    @functools.cached_property
    def _all_photons(self) -> tuple[Photons, list[int]] | None:
        """`_photons` of all modes, where they have any: each query then only picks its rows."""
        if self.ideal.modes > _MOST_KEPT_MODES or not self.lossy.is_linear:
            return None
        try:
            return self._photons(range(self.ideal.modes))
        except (UnsupportedError, ValueError):
            return None

    def _photons(self, modes: Sequence[int]) -> tuple[Photons, list[int]]:
        """The light on these modes, and the places of the `imperfect` among its sources."""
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
        rounding = 2 * STEP * max(wear.depths) + wear.mended + wear.leak + 16 * UNIT_ROUNDOFF
        ideal = Photons.ideal(transfer[np.ix_(modes, slots)], np.array(counts, int), modes)
        photons = self.with_faults(ideal, slots, rounding)
        return photons, [place for place, slot in enumerate(slots) if slot in self.imperfect]

    def _seen_by(self, modes: Sequence[int]) -> Circuit:
        """A gate outside linear optics does no harm where it cannot reach these modes."""
        return self.lossy if self.lossy.is_linear else self.lossy.past_of(modes)

    def with_faults(self, ideal: Photons, slots: Sequence[int], error: float) -> Photons:
        """The light of the inputs on these `slots` as they are, if its T is within `error`."""
        emission = ideal.emission.copy()
        for table, slot in zip(emission, slots, strict=True):
            table[:3] = self.imperfect.get(slot, table[:3])
        photons = dataclasses.replace(ideal, emission=emission, uncertainty=error)
        if self.noise.overlaps is None:
            return photons
        if not self.imperfect.keys() >= set(slots):
            raise UnsupportedError(
                "overlaps gives the internal states of the Fock(1) preparations, and these photons "
                "meet a Fock state of several. Prepare its photons one by one."
            )
        if not self.rows.keys() >= set(slots):
            raise ValueError(
                "overlaps has no row for a Fock(1) that is prepared only after some outcomes."
            )
        states, mended = self._internal_states
        states = states[:, [self.rows[slot] for slot in slots]]
        return dataclasses.replace(photons, states=states, uncertainty=error + mended)

    @functools.cached_property
    def _internal_states(self) -> tuple[np.ndarray, float]:
        """Unit columns with the `overlaps`, in the fewest dimensions, and the distance left."""
        overlaps = np.array(self.noise.overlaps, complex)
        values, axes = np.linalg.eigh((overlaps + overlaps.conj().T) / 2)
        kept = values > 16 * len(values) * UNIT_ROUNDOFF * values[-1]
        states = np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T
        states /= np.linalg.norm(states, axis=0)
        distance = np.linalg.norm(states.conj().T @ states - overlaps, 2)
        # In one dimension the states are phases, which cancel in every permanent.
        return states if len(states) > 1 else np.ones_like(states), float(distance)

    def _loss(self, mode: int, *fields: str) -> list[gates.Gate]:
        share = math.prod(value_at(self.noise, field, self.registers[mode]) for field in fields)
        return [gates.Loss(mode, share)] if share < 1 else []
