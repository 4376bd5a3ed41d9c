"""The gates of a Gaussian circuit on product inputs, laid out once for all arguments."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model import gates
from sf_additive.model.gates import FreeGate, Kind, kind_of
from sf_additive.model.kernels.products import quadrature_rows, real_form
from sf_additive.model.network import forms
from sf_additive.model.states.fock import VACUUM, Fock

Step = FreeGate | gates.Passive | gates.Noise | gates.Prepare


@dataclasses.dataclass(frozen=True, eq=False)
class DenseGate:
    """A fixed gate on any number of modes: a matrix on these `rows`, or else classical noise."""

    rows: np.ndarray
    matrix: np.ndarray
    is_noise: bool


class Network:
    """A list of `small` gates on two modes, with `dense` ones in between.

    A gate on one mode is paired with a spare mode. One more position, −1, holds the identity.

    Attributes:
        steps: All gates in order. Each fixed gate on one mode is a `FreeGate` without a slot.
        stages: The same as spans of the small gates, each followed by a dense one.
        forms: Those of the gates that are in no `GateBatch`.
        prepared: The preparations of inputs that are not Gaussian.
        taps: The positions of the taps. Those of `prepared` come first.
        keeps: For each gate that cannot be undone, its place among those; else −1. Taps come first.
        layers: For each gate that squeezes, the most of those on a way through it; else 0.
        is_unitary: Whether every gate is, at all arguments.
        error: A bound on the error of any product of its gates, as computed, over its gain.
    """

    def __init__(self, modes: int, circuit: Sequence[gates.Gate]) -> None:
        self.modes = modes
        self.steps = [step for gate in circuit for step in _steps_of(gate)]
        self.is_unitary = all(map(_is_unitary, self.steps))
        self.stages: list[slice | DenseGate] = []
        self.small: list[Step] = []
        depths, layers, own_layers, start = [0] * modes, [0] * modes, [], 0
        for step in self.steps:
            squeezes = kind_of(step) in gates.SQUEEZING
            depth = max(depths[mode] for mode in step.modes) + (len(step.modes) + 1) // 2
            layer = max(layers[mode] for mode in step.modes) + squeezes
            for mode in step.modes:
                depths[mode], layers[mode] = depth, layer
            if (dense := _as_dense(step)) is not None:
                self.stages += [slice(start, start := len(self.small)), dense]
            else:
                self.small.append(step)
                own_layers.append(layer * squeezes)
        mended = (getattr(g, name, 0.0) for g in circuit for name in ("error", "leak", "impurity"))
        self.error = sum(mended) + 16 * (max(depths) + 1) * math.sqrt(2 * modes) * UNIT_ROUNDOFF
        self.layers = np.array([*own_layers, 0], np.intp)
        self.stages.append(slice(start, len(self.small)))
        self.dense = [stage for stage in self.stages if isinstance(stage, DenseGate)]
        self._lay_out()

    def _lay_out(self) -> None:
        count = len(self.small) + 1
        self.pairs, self.forms = np.full((count, 2), self.modes), np.zeros((count, forms.LENGTH))
        matrices, prepared, tapped, lossy = forms.parts_of(self.forms)[0], [], [], []
        matrices[:] = np.eye(4)
        placed: dict[tuple[Kind, bool], dict[int, FreeGate]] = {}
        for i, step in enumerate(self.small):
            self.pairs[i, : len(step.modes)] = step.modes
            if isinstance(step, gates.Passive):
                matrices[i] = real_form(step.matrix)
            elif isinstance(step, FreeGate) and step.kind not in (Kind.CAT, Kind.GKP):
                placed.setdefault((step.kind, step.inverted), {})[i] = step
                if step.kind is Kind.LOSS:
                    lossy.append(i)
                elif step.kind not in gates.PASSIVE:
                    tapped.append(i)
            else:
                prepared.append(i)
        self.batches = [forms.GateBatch(each) for each in placed.values()]
        self.prepared = [self.small[i] for i in prepared]
        self.taps, self.keeps = np.array(prepared + tapped, np.intp), np.full(count, -1)
        self.keeps[prepared + tapped + lossy] = np.arange(self.taps.size + len(lossy))

    @functools.cached_property
    def photons(self) -> dict[int, int] | None:
        """The count of each mode that has any, if these are Fock states in a passive circuit."""
        counts = {}
        for step in self.steps:
            if isinstance(step, gates.Prepare) and isinstance(step.state, Fock) and not step.phase:
                counts[step.modes[0]] = step.state.photons
            elif not (isinstance(step, gates.Passive) or kind_of(step) in gates.PASSIVE):
                return None
        return dict(sorted(counts.items()))

    @functools.cached_property
    def adjoint(self) -> "Network":
        """The gates of a passive circuit from the detectors back: its matrix is T†."""
        steps = (step for step in self.steps[::-1] if not isinstance(step, gates.Prepare))
        adjoint = Network(self.modes, [gates.inverse(step) for step in steps])
        adjoint.error = self.error
        return adjoint


def _steps_of(gate: gates.Gate) -> Iterator[Step]:
    def fixed(kind: Kind, *values: float) -> FreeGate:
        return FreeGate(gates.modes_of(gate), kind, (-1,) * len(values), values)

    match gate:
        case gates.Rotate():
            yield fixed(Kind.PHASE, gate.angle)
        case gates.Squeeze():
            yield fixed(Kind.SQUEEZER, *cmath.polar(gate.zeta))
        case gates.Displace():
            yield fixed(Kind.DISPLACEMENT, *cmath.polar(gate.alpha), 1.0)
        case gates.Loss():
            yield from [fixed(Kind.LOSS, gate.transmission)] * bool(gate.transmission < 1)
            yield from [fixed(Kind.THERMAL, gate.noise)] * bool(gate.noise > 0)
        case gates.Prepare() if len(gate.modes) > 1:
            raise Declined("It needs a product input, and one preparation is entangled.")
        case gates.Prepare():
            yield from [gate] * bool(gate.state != VACUUM or gate.phase != 0)
        case FreeGate() | gates.Passive() | gates.Noise() if kind_of(gate) not in gates.NONLINEAR:
            yield gate
        case _:
            name = getattr(gate, "label", "a Gaussian gate that is given as a matrix")
            raise Declined(f"It needs a Gaussian circuit of plain gates, and this has {name}.")


def _as_dense(step: Step) -> DenseGate | None:
    if isinstance(step, gates.Noise):
        return DenseGate(quadrature_rows(step.modes), step.covariance, True)
    if isinstance(step, gates.Passive) and not (step.is_unitary and len(step.modes) == 2):
        return DenseGate(quadrature_rows(step.modes), real_form(step.matrix), False)
    return None


def _is_unitary(step: Step) -> bool:
    if isinstance(step, gates.Passive):
        return step.is_unitary
    return not (isinstance(step, gates.Noise) or kind_of(step) in gates.MIXING)
