"""Bounds on the derivatives of the light of any circuit by its free arguments.

Each derivative inserts a generator, so they follow from what ladder operators can do to the light.
With W² = (all photons) + c, a vector has the radius R if ‖Wˢψ‖ ≤ Rˢ‖ψ‖ up to some order s. Passive
gates, loss and Kerr gates leave it alone. The others are sorted into layers, which widen it.
"""

import collections
import dataclasses
import math

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.model.gates import FreeGate, Kind
from sf_additive.model.noise import faults
from sf_additive.model.photons import NoisyLight
from sf_additive.model.states.base import MAX_DEGREE, InputState
from sf_additive.model.states.fock import Fock

# With c at least twice the order, a ladder operator is worth this many W.
_LADDER = math.exp(1 / 4)
# sinh(x)/x up to x = 1/2.
_SINH = 1.05
# For each argument, the ladder operators in a term of its generator. With those on the bra and on
# the ket, the moduli of the coefficients add up to at most `_WEIGHT`.
_LETTERS = {
    **dict.fromkeys((*gates.PASSIVE, *gates.SQUEEZING, Kind.THERMAL, Kind.THERMAL_LOSS), (2, 2)),
    **dict.fromkeys((Kind.KERR, Kind.CROSS_KERR), (4,)),
    Kind.DISPLACEMENT: (1, 2),
    Kind.CUBIC: (3,),
    Kind.CAT: (1, 1),
}
_WEIGHT = 4.0
# Moving an argument by `_REACH` over its weight squeezes and displaces by less than `_MARGIN`.
_REACH = 4e-3
_MARGIN = 0.07


@dataclasses.dataclass(frozen=True)
class Smoothness:
    """How quickly the state can change with one argument, which lies between `low` and `high`.

    Attributes:
        rate: The k-th derivative of a bounded quantity is at most rateᵏ.
        reach: The bounds hold up to this distance.
        chance: The state is normalised by this, as if heralded. `rate` holds before that.
    """

    rate: float
    reach: float
    chance: float = 1.0
    low: float = -math.inf
    high: float = math.inf

    def given(self, heralded: float) -> float:
        """The rate relative to half the chance of the heralds, which is at least `heralded`."""
        chance = heralded * self.chance
        return 2 * self.rate / chance if chance < 1 else self.rate


def smoothness(
    light: NoisyLight, arguments: np.ndarray, order: int, degree: int
) -> tuple[dict[int, Smoothness], float]:
    """For each argument, up to the derivative of this `order` of a polynomial of this `degree`.

    The number is what one ladder operator of that polynomial is worth.
    """
    circuit, moved = list[gates.Gate](), list[tuple[FreeGate, int, int]]()
    for gate in light.ideal.gates:
        if not isinstance(gate, FreeGate):
            circuit.append(gate)
        elif gate.kind not in _LETTERS or gate.kind is Kind.MEASURED_SQUEEZER:
            raise UnsupportedError(f"No bound is known on the higher derivatives of {gate.label}.")
        else:
            circuit += _with_margin(gate, arguments)
            moved += [(gate, i, len(circuit) - 1) for i, slot in enumerate(gate.slots) if slot >= 0]
    if faults(light.noise):  # Each source may emit twice, and each detector counts more.
        circuit.append(gates.Prepare((-1,), Fock(len(light.sources))))
        circuit.append(gates.Displace(-1, math.sqrt(light.dark.sum())))
    letters = max((_LETTERS[gate.kind][i] for gate, i, _ in moved), default=0)
    ladders = _ladder_bounds(circuit, order * letters + degree)
    return {g.slots[i]: _of_argument(g, i, arguments, ladders[k]) for g, i, k in moved}, ladders[-1]


def _of_argument(gate: FreeGate, index: int, arguments: np.ndarray, ladder: float) -> Smoothness:
    kind, values = gate.kind, gate.values(arguments)
    weight, chance, low, high = _WEIGHT, 1.0, -math.inf, math.inf
    if kind in (Kind.LOSS, Kind.THERMAL_LOSS) and index == 0:
        # T is 0 only where it thins out counts, whose k-th derivative is at most (2n)ᵏ.
        weight, low, high = 6 * (2 * sum(values[1:]) + 1) / (values[0] or 1), 0.0, 1.0
    elif kind in gates.MIXING:
        low = 0.0
    elif kind in (Kind.DISPLACEMENT, Kind.CUBIC):
        weight *= max(values[-1], 1.0)
    elif kind is Kind.CAT:
        # A cat is what a herald leaves of two coherent states, each tied to a level of a qubit.
        overlap = math.cos(math.pi * math.remainder(values[1], 2)) * math.exp(-2 * values[0] ** 2)
        chance = min(max((1 + overlap) / 2 - 1e-15, 1e-30), 1 - 1e-9)
    return Smoothness(weight * ladder ** _LETTERS[kind][index], _REACH / weight, chance, low, high)


def _with_margin(gate: FreeGate, arguments: np.ndarray) -> list[gates.Gate]:
    """Gates that widen the light as much as this one does anywhere within reach.

    The last acts on all its modes, so it stands where the argument does.
    """
    steps, modes = gate.at(arguments), gate.modes
    joined = gates.Passive(modes, np.eye(len(modes)))
    if gate.kind is Kind.CUBIC:
        return [gates.Cubic(modes[0], abs(math.prod(gate.values(arguments))) + _REACH)]
    if gate.kind in gates.PASSIVE | gates.NONLINEAR:
        return [*steps, joined]
    squeezed = [gates.Squeeze(mode, _MARGIN) for mode in modes]
    return [*steps, joined, *squeezed, gates.Displace(modes[0], _MARGIN), joined]


@dataclasses.dataclass
class _Widening:
    """Gates on distinct modes: the most squeezing, Σ|α|² and Σ|γ|."""

    squeezing: float = 0.0
    shifts: float = 0.0
    cubic: float = 0.0


def _ladder_bounds(circuit: list[gates.Gate], order: int) -> list[float]:
    """What each of up to `order` ladder operators is worth at each gate, and at the end.

    At a gate, they stand before the cubic gates of its layer.
    """
    reached, depths = dict[int, int](), list[int]()
    layers = collections.defaultdict[int, _Widening](_Widening)
    for gate in circuit:
        modes, own = gates.modes_of(gate), _layer_of(gate)
        depths.append(max(reached.get(mode, 0) for mode in modes) + (own != _Widening()))
        reached.update(dict.fromkeys(modes, depths[-1]))
        layer = layers[depths[-1]]
        layer.squeezing = max(layer.squeezing, own.squeezing)
        layer.shifts += own.shifts
        layer.cubic += own.cubic
    order = (order + order % 2) << sum(layer.cubic > 0 for layer in layers.values())
    shifts = sum(math.sqrt(layer.shifts) for layer in layers.values())
    offset = 2 * order + 3 * len(reached) + 2 + shifts**2
    inputs = (gate.state for gate in circuit if isinstance(gate, gates.Prepare))
    radius, bounds = math.sqrt(offset + sum(_photons(state, order) for state in inputs)), {}
    for depth, layer in sorted(layers.items()):
        rate = _SINH * (layer.squeezing + math.sqrt(layer.shifts / offset))
        radius = min(radius * math.exp(rate), 1e30)
        bounds[depth] = ladder = _LADDER * radius
        if layer.cubic:
            radius = ladder + 2 * layer.cubic * ladder**2
    return [*(bounds[depth] for depth in depths), _LADDER * radius]


def _layer_of(gate: gates.Gate) -> _Widening:
    match gate:
        case gates.Squeeze():
            return _Widening(abs(gate.zeta))
        case gates.Displace():
            return _Widening(shifts=abs(gate.alpha) ** 2)
        case gates.Cubic():
            return _Widening(cubic=abs(gate.gamma))
        case gates.Loss() if gate.noise:
            return _Widening(_noise(2 * gate.noise))
        case gates.Noise():
            return _Widening(_noise(float(np.linalg.norm(gate.covariance, 2))))
        case gates.PrepareGaussian():
            widest = max(float(np.linalg.norm(gate.covariance, 2)), 1.0)
            shifts = float(gate.mean @ gate.mean) / 4
            return _Widening(math.log(widest) / 2 + _noise(widest), shifts)
    if isinstance(gate, gates.OneModeGate | gates.Passive | gates.CrossKerr | gates.Prepare):
        return _Widening()
    raise UnsupportedError(f"No bound is known on the derivatives behind {type(gate).__name__}.")


def _noise(variance: float) -> float:
    """The squeezing of two shears with spare modes, which add this noise to x and to p."""
    return 2 * math.asinh(math.sqrt(variance) / 2)


def _photons(state: InputState, order: int) -> float:
    """A bound on the root of the moment of the photon number of this `order`."""
    if isinstance(state, Fock):
        return state.photons
    if order > MAX_DEGREE:
        raise UnsupportedError(
            f"The bound on a derivative needs moments of order {order} of the inputs, and they are "
            f"known up to {MAX_DEGREE}. Each Vgate in a row doubles that order."
        )
    return state.modes * math.exp(2 * state.log_growth()[order] / order)
