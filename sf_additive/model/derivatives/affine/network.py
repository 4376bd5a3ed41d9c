"""The gates of a Gaussian circuit, laid out once for all arguments."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.derivatives.cores import Core
from sf_additive.model.free_gates import (
    ACTIVE,
    PASSIVE,
    STATES,
    Batch,
    FreeGate,
    Kind,
    modes_of,
)
from sf_additive.model.kernels.products import quadrature_rows, real_form

_Fixed = gates.Rotate | gates.Loss | gates.Passive | gates.Displace | gates.Noise | gates.Prepare
Step = FreeGate | _Fixed | gates.Squeeze
_NOT_PASSIVE = (
    "It needs a passive circuit. A squeezer may be the first gate on an input, or act on light "
    "that is still classical."
)


@dataclasses.dataclass(frozen=True)
class Block:
    """A fixed gate on any number of modes: a matrix, or else classical noise."""

    rows: np.ndarray
    matrix: np.ndarray
    is_noise: bool


@dataclasses.dataclass
class Entrance:
    """Where an input enters the passive part of a circuit.

    Attributes:
        core: Its place among the `states`; None for the vacuum.
        is_moved: Whether displaced or thermal light meets its `squeezer`.
    """

    tap: int
    core: int | None
    squeezer: FreeGate | None = None
    is_moved: bool = False


class Network:
    """A list of 4×4 matrices, with fixed `blocks` in between.

    A gate on one mode is paired with a spare mode. A fixed squeezer becomes a `FreeGate`.

    Attributes:
        taps: The positions of the taps. The preparations of `states` come first.
        keeps: For each gate that cannot be undone, its place among those; else −1. Taps come first.
        layers: For each gate that squeezes, the most of those on a way through it; else 0.
        is_unitary: Whether every gate is, at all arguments.
        error: A bound on the error of any product of its gates, as computed, over its `gain`.
    """

    def __init__(self, modes: int, steps: Sequence[Step]) -> None:
        self.modes, self.is_unitary = modes, True
        self.steps = [_as_free(step) for step in steps]
        self.blocks: dict[int, list[Block]] = {}
        self.small: list[Step] = []
        depths, layers, own_layers, mended = [0] * modes, [0] * modes, [], 0.0
        for step in self.steps:
            on, kind = modes_of(step), getattr(step, "kind", None)
            depth = max(depths[mode] for mode in on) + (len(on) + 1) // 2
            layer = max(layers[mode] for mode in on) + (kind in ACTIVE)
            for mode in on:
                depths[mode], layers[mode] = depth, layer
            mended += getattr(step, "error", 0.0) + getattr(step, "leak", 0.0)
            self.is_unitary &= _is_unitary(step)
            if isinstance(step, gates.Noise):
                block = Block(quadrature_rows(on), step.covariance, True)
            elif isinstance(step, gates.Passive) and not (step.is_unitary and len(on) == 2):
                block = Block(quadrature_rows(on), real_form(step.matrix), False)
            else:
                self.small.append(step)
                own_layers.append(layer * (kind in ACTIVE))
                continue
            self.blocks.setdefault(len(self.small), []).append(block)
        mended += sum(getattr(step, "impurity", 0.0) for step in steps)
        self.error = mended + 16 * (max(depths) + 1) * math.sqrt(2 * modes) * UNIT_ROUNDOFF
        self.layers, self.free = np.array(own_layers, np.intp), Batch.of(self.small)
        cuts = sorted({0, *self.blocks, len(self.small)})
        self.spans = [slice(*ends) for ends in itertools.pairwise([*cuts, cuts[-1]])]
        self._lay_out()

    def _lay_out(self) -> None:
        count = len(self.small)
        self.pairs, self.matrices = np.full((count, 2), self.modes), np.zeros((count, 4, 4))
        self.matrices[:], self.shifts, self.heat = np.eye(4), np.zeros((count, 2)), np.zeros(count)
        self.states: list[Core | FreeGate] = []
        prepared, tapped, lossy = list[int](), list[int](), list[int]()
        for i, step in enumerate(self.small):
            self.pairs[i, : len(modes_of(step))] = modes_of(step)
            if isinstance(step, gates.Prepare):
                self.states.append(Core.fixed(step.state, step.phase))
                prepared.append(i)
            elif isinstance(step, FreeGate) and step.kind in STATES:
                self.states.append(step)
                prepared.append(i)
            elif isinstance(step, FreeGate):
                if step.kind not in PASSIVE - {Kind.LOSS}:
                    (lossy if step.kind is Kind.LOSS else tapped).append(i)
            elif isinstance(step, gates.Displace):
                self.shifts[i] = 2 * step.alpha.real, 2 * step.alpha.imag
                tapped.append(i)
            elif isinstance(step, gates.Loss):
                self.matrices[i, :2] *= math.sqrt(step.transmission)
                self.heat[i] = 2 * step.noise
                (tapped if step.noise else lossy).append(i)
            elif isinstance(step, gates.Rotate):
                self.matrices[i, :2, :2] = real_form(np.exp([[1j * step.angle]]))
            elif isinstance(step, gates.Passive):
                self.matrices[i] = real_form(step.matrix)
        self.taps, self.keeps = np.array(prepared + tapped, np.intp), np.full(count, -1)
        self.keeps[prepared + tapped + lossy] = np.arange(self.taps.size + len(lossy))

    @functools.cached_property
    def entrances(self) -> list[Entrance] | str:
        """The inputs of a circuit that is passive behind them, or the reason why it is not."""
        found, fresh = list[Entrance](), dict[int, Entrance]()
        lit, moved, position = set[int](), set[int](), 0
        for step in self.steps:
            modes, kind, tap = modes_of(step), getattr(step, "kind", None), -1
            if position < len(self.small) and step is self.small[position]:
                tap, position = int(self.keeps[position]), position + 1
            if 0 <= tap < len(self.states):
                found.append(fresh.setdefault(modes[0], Entrance(tap, tap)))
                lit.update(modes)
            elif isinstance(step, FreeGate) and kind is Kind.SQUEEZER:
                if modes[0] not in lit:
                    found.append(fresh.setdefault(modes[0], Entrance(tap, None)))
                if (own := fresh.pop(modes[0], None)) is None:
                    return _NOT_PASSIVE
                own.tap, own.squeezer, own.is_moved = tap, step, modes[0] in moved
                lit.update(modes)
            elif kind in ACTIVE or isinstance(step, gates.Noise):
                return _NOT_PASSIVE
            else:
                if not (isinstance(step, gates.Displace) or kind is Kind.DISPLACEMENT):
                    for mode in modes:
                        fresh.pop(mode, None)
                if not lit.isdisjoint(modes):
                    lit.update(modes)
                if 0 <= tap < self.taps.size or not moved.isdisjoint(modes):
                    moved.update(modes)
        return found


def _as_free(step: Step) -> Step:
    if not isinstance(step, gates.Squeeze):
        return step
    polar = abs(step.zeta), float(np.angle(step.zeta))
    return FreeGate(Kind.SQUEEZER, (step.mode,), (-1, -1), polar)


def _is_unitary(step: Step) -> bool:
    if isinstance(step, FreeGate):
        return step.kind not in (Kind.LOSS, Kind.THERMAL_LOSS, Kind.THERMAL, Kind.MEASURED_SQUEEZER)
    return getattr(step, "is_unitary", not isinstance(step, gates.Loss | gates.Noise))
