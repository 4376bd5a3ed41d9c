"""A program as steps on modes that are each prepared once, which is what a sweep runs through."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.derivatives import mesh
from sf_additive.model.derivatives.affine.network import Network, Step
from sf_additive.model.derivatives.mesh import Mesh
from sf_additive.model.derivatives.sources import Sources
from sf_additive.model.free_gates import PASSIVE, FreeGate
from sf_additive.model.noise import NoiseModel, faults
from sf_additive.model.noisy_light import NoisyLight
from sf_additive.model.states.fock import Fock


@dataclasses.dataclass(frozen=True)
class Layout:
    """The first `shown` modes are those of the state. The others were measured or discarded.

    Attributes:
        registers: That of each mode.
        counts, clicks: The outcomes that are post-selected.
    """

    steps: Sequence[Step]
    registers: Sequence[int]
    shown: int
    counts: Mapping[int, int]
    clicks: Mapping[int, bool]
    noise: NoiseModel

    @property
    def is_noisy(self) -> bool:
        return bool(faults(self.noise))

    @functools.cached_property
    def light(self) -> NoisyLight:
        """It only looks for the preparations among the steps."""
        circuit = Circuit(len(self.registers), cast(Sequence[gates.Gate], self.steps))
        light = NoisyLight.of(circuit, self.noise, dict(enumerate(self.registers)), ())
        # The photons of one register take their rows in the order of time, not of these modes.
        sources = sorted(light.sources, key=self.registers.__getitem__)
        return dataclasses.replace(light, rows={mode: row for row, mode in enumerate(sources)})

    @functools.cached_property
    def network(self) -> Network | str:
        """Or the reason why there is none."""
        if self.light.imperfect:
            return "It knows no indistinguishability, g2 or overlaps."
        return Network(len(self.registers), self._lossy)

    @functools.cached_property
    def mesh(self) -> Mesh | str:
        """Or the reason why there is none."""
        photons, steps = np.zeros(len(self.registers), np.intp), list[mesh.Step]()
        for step in self._lossy:
            if isinstance(step, gates.Prepare) and isinstance(step.state, Fock) and not step.phase:
                photons[step.modes[0]] = step.state.photons
            elif isinstance(step, mesh.Step) and _is_passive(step):
                steps.append(step)
            else:
                return "It needs Fock states in a passive circuit."
        if self.noise.overlaps is not None and photons.max() > 1:
            return "overlaps needs single photons."
        return Mesh(Sources.of(photons, self.light), steps)

    @property
    def _lossy(self) -> Sequence[Step]:
        return cast(Sequence[Step], self.light.lossy.gates)


def _is_passive(step: mesh.Step) -> bool:
    return step.kind in PASSIVE if isinstance(step, FreeGate) else not getattr(step, "noise", 0)
