"""The gates of a Gaussian circuit on product inputs: laid out once, and then at given arguments."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model import gates
from sf_additive.model.gates import MIXING, FreeGate, Kind, kind_of
from sf_additive.model.kernels.products import quadrature_rows, real_form
from sf_additive.model.network import forms
from sf_additive.model.network.forms import Input
from sf_additive.model.states.cumulants import in_quadratures, state_cumulants
from sf_additive.model.states.fock import VACUUM, Fock


class DenseGate:
    """A fixed gate on any number of modes: a matrix on these `rows`, or else classical noise."""

    def __init__(self, gate: gates.Passive | gates.Noise) -> None:
        self.rows, self.is_noise = quadrature_rows(gate.modes), isinstance(gate, gates.Noise)
        self.matrix = gate.covariance if isinstance(gate, gates.Noise) else real_form(gate.matrix)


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
        self.is_unitary = not any(kind_of(step) in MIXING for step in self.steps)
        self.stages: list[slice | DenseGate] = []
        self.small: list[FreeGate | gates.Passive | gates.Prepare] = []
        depths, layers, own_layers, start = [0] * modes, [0] * modes, [], 0
        for step in self.steps:
            squeezes = kind_of(step) in gates.SQUEEZING
            depth = max(depths[mode] for mode in step.modes) + (len(step.modes) + 1) // 2
            layer = max(layers[mode] for mode in step.modes) + squeezes
            for mode in step.modes:
                depths[mode], layers[mode] = depth, layer
            if isinstance(step, gates.Noise) or (
                isinstance(step, gates.Passive) and not (step.is_unitary and len(step.modes) == 2)
            ):
                self.is_unitary &= isinstance(step, gates.Passive) and step.is_unitary
                self.stages += [slice(start, start := len(self.small)), DenseGate(step)]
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
        matrices, prepared, tapped, lossy = forms.parts_of(self.forms)[0], {}, [], []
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
                prepared[i] = step
        self.batches = [forms.GateBatch(each) for each in placed.values()]
        self.prepared = list(prepared.values())
        self.taps, self.keeps = np.array([*prepared, *tapped], np.intp), np.full(count, -1)
        self.keeps[[*prepared, *tapped, *lossy]] = np.arange(self.taps.size + len(lossy))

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


def _steps_of(gate: gates.Gate) -> Iterator[FreeGate | gates.Passive | gates.Noise | gates.Prepare]:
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


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterPoint:
    """The arguments of the free gates at given parameters, and the chain rule between them.

    Each entry of the sparse Jacobian leads from one of `sources` to one of `slots`.

    Attributes:
        parameters: Their number.
        drift: For each argument, a bound on its distance from the value of its expression.
    """

    parameters: int
    arguments: np.ndarray
    drift: np.ndarray
    slots: np.ndarray
    sources: np.ndarray
    slopes: np.ndarray

    def held(self) -> "ParameterPoint":
        """The same arguments, with no parameter to move them."""
        empty = self.slots[:0], self.sources[:0], self.slopes[:0]
        return ParameterPoint(0, self.arguments, self.drift, *empty)

    def chained(self, by_argument: np.ndarray) -> np.ndarray:
        """The derivatives by the parameters, from those by the arguments."""
        return np.bincount(self.sources, self.slopes * by_argument[self.slots], self.parameters)

    def largest(self, by_argument: np.ndarray) -> float:
        """A bound for every parameter, from one for each argument."""
        moduli = np.abs(self.slopes * by_argument[self.slots])
        return float(np.bincount(self.sources, moduli).max(initial=0.0))


class BoundNetwork:
    """A network whose free gates have the arguments of a `point`.

    Attributes:
        forms, matrices: The form of each gate, and its G.
        shifts, heat: For each tap, s and the classical part of N. The `inputs` are left out.
        squeezes: For each tap, whether it does.
        gate_of: For each argument, the position of its gate. It is −1 for that of an input.
        tangents: For each argument, the derivative of that gate's form.
    """

    def __init__(self, network: Network, point: ParameterPoint) -> None:
        self.network, self.point, size = network, point, point.arguments.size
        self.forms = network.forms.copy()
        # Fixed arguments write to one more entry, which is dropped.
        gate_of, tangents = np.full(size + 1, -1), np.zeros((size + 1, forms.LENGTH))
        for batch in network.batches:
            found = batch.forms(point.arguments)
            if batch.kind in MIXING and not np.isfinite(found[1:][batch.slots >= 0]).all():
                raise Declined("A free transmission is 0, where its root has no derivative.")
            self.forms[batch.positions], tangents[batch.slots] = found[0], found[1:]
            gate_of[batch.slots] = batch.positions
        self.gate_of, self.tangents = gate_of[:-1], tangents[:-1]
        self.matrices = np.ascontiguousarray(forms.parts_of(self.forms)[0])
        self._tapped, self.shifts, self.heat = forms.parts_of(self.forms[network.taps])
        self.squeezes = network.layers[network.taps] > 0

    def gates(self, span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the kernels take of these gates."""
        return self.network.pairs[span], self.matrices[span], self.network.keeps[span]

    @functools.cached_property
    def inputs(self) -> list[Input]:
        """The states of the first taps."""
        return [Input.of(gate, self.point.arguments) for gate in self.network.prepared]

    @functools.cached_property
    def input_speeds(self) -> np.ndarray:
        """For each argument of an input, the norm of its tangent; 0 for the others."""
        speeds = np.zeros(self.point.arguments.size)
        for each in self.inputs:
            if each.slots:
                norms = np.linalg.norm(each.vectors[1:], axis=(1, 2))
                speeds[list(each.slots)] = norms + each.tangent_error
        return speeds

    @functools.cached_property
    def cumulants(self) -> list[np.ndarray]:
        """The normally ordered cumulants of x and p of the inputs, of orders 1 to 4."""
        tables = [state_cumulants(each.state, 4)[0] for each in self.inputs]
        return in_quadratures(np.reshape(tables, (-1, 25)))

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """N for each tap."""
        stretched = self._tapped @ self._tapped.swapaxes(1, 2) - np.eye(4)
        noise = stretched * self.squeezes[:, None, None]
        noise[:, :2, :2] += self.heat
        return np.asarray(noise)

    @functools.cached_property
    def _stretches(self) -> np.ndarray:
        """For each gate that squeezes, the norm of its G; 0 for the others."""
        norms, squeezers = np.zeros(len(self.forms)), self.network.taps[self.squeezes]
        if squeezers.size:
            norms[squeezers] = np.linalg.norm(self.matrices[squeezers], 2, axis=(1, 2))
        return norms

    @functools.cached_property
    def gain(self) -> float:
        """A bound on the squared norm of any product of the gates."""
        widest, taps = np.ones(self.network.layers.max() + 1), self.network.taps
        np.maximum.at(widest, self.network.layers[taps], self._stretches[taps] ** 2)
        return math.exp(min(np.log(widest).sum(), 300))

    @functools.cached_property
    def input_energy(self) -> float:
        """A bound on the mean square of any quadrature of an input."""
        first, second, *_ = self.cumulants
        sizes = np.abs(second).sum(axis=(1, 2)) + np.sum(first**2, axis=1)
        return 1 + float(sizes.max(initial=0.0))

    @functools.cached_property
    def reach(self) -> float:
        """A bound on the variance plus the mean of any quadrature at any depth."""
        noise = sum(gate.matrix.trace() for gate in self.network.dense if gate.is_noise)
        heat = float(np.abs(self.heat).sum() + noise)
        mean = np.linalg.norm(self.cumulants[0]) + np.linalg.norm(self.shifts, axis=1).sum()
        return self.gain * (self.input_energy + heat) + math.sqrt(self.gain) * float(mean)

    @functools.cached_property
    def strengths(self) -> np.ndarray:
        """For each argument, a bound on the derivatives of its G, s and N, or of its input."""
        matrix, shift, heat = (
            np.sqrt(np.einsum("sa,sa->s", own, own)) for own in np.split(self.tangents, [16, 18], 1)
        )
        moved = matrix * (1 + 2 * self._stretches[self.gate_of]) + shift + heat
        return np.asarray(moved + self.input_speeds)

    @functools.cached_property
    def steepness(self) -> float:
        """A crude bound on the derivative of any moment by any parameter, and at least 1."""
        return max(self.point.largest(self.strengths) * self.reach, 1.0)

    @functools.cached_property
    def error(self) -> float:
        """A bound on the norm of the error of any product of the gates and of their derivatives.

        The first two derivatives by an argument of strength s are each at most 4(1 + s)².
        """
        drift = self.point.drift
        moved = 4 * float(drift @ (1 + self.strengths) ** 2) if drift.any() else 0.0
        return (self.network.error + moved) * self.gain
