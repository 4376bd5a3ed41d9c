"""Bounds on what ladder operators can do to the light, at every depth of any circuit.

With W² = (all photons) + c, a vector has the radius R if ‖Wˢψ‖ ≤ Rˢ‖ψ‖ up to some order s. Passive
gates, loss and Kerr gates leave it alone. The others are sorted into layers, which widen it.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.model.states.base import MAX_DEGREE, InputState
from sf_additive.model.states.fock import Fock

# With c at least twice the order, a ladder operator is worth this many W.
_LADDER = math.exp(1 / 4)
# sinh(x)/x up to x = 1/2.
_SINH = 1.05
_KEEP_OR_LOSE_PHOTONS = gates.Passive | gates.Rotate | gates.Kerr | gates.CrossKerr | gates.Loss


@dataclasses.dataclass
class _Layer:
    """Gates on distinct modes: the most squeezing, Σ|α|² and Σ|γ|."""

    squeezing: float = 0.0
    shifts: float = 0.0
    cubic: float = 0.0


class Growth:
    """Takes a circuit gate by gate."""

    def __init__(self) -> None:
        self._depths: dict[int, int] = {}
        self._layers = [_Layer()]
        self._inputs: list[InputState] = []

    def add(self, steps: Iterable[gates.Gate], modes: Sequence[int]) -> int:
        """Append the gates of one operation, and give the depth at which it ends."""
        for gate in steps:
            if isinstance(gate, gates.Prepare):
                self._inputs.append(gate.state)
            self._place(gates.modes_of(gate), _layer_of(gate))
        return self._place(modes, _Layer())

    def ladder_bounds(self, order: int) -> list[float]:
        """What each of up to `order` ladder operators is worth at each depth, and at the end.

        At a depth, they stand before its cubic gates.
        """
        order = (order + order % 2) << sum(layer.cubic > 0 for layer in self._layers)
        shifts = sum(math.sqrt(layer.shifts) for layer in self._layers)
        offset = 2 * order + 3 * len(self._depths) + 2 + shifts**2
        radius = math.sqrt(offset + sum(_photons(state, order) for state in self._inputs))
        bounds = []
        for layer in self._layers:
            rate = _SINH * (layer.squeezing + math.sqrt(layer.shifts / offset))
            radius = min(radius * math.exp(rate), 1e30)
            bounds.append(ladder := _LADDER * radius)
            if layer.cubic:
                radius = ladder + 2 * layer.cubic * ladder**2
        return [*bounds, _LADDER * radius]

    def _place(self, modes: Sequence[int], own: _Layer) -> int:
        depth = max((self._depths.get(mode, 0) for mode in modes), default=0) + (own != _Layer())
        self._depths.update(dict.fromkeys(modes, depth))
        if depth == len(self._layers):
            self._layers.append(_Layer())
        layer = self._layers[depth]
        layer.squeezing = max(layer.squeezing, own.squeezing)
        layer.shifts += own.shifts
        layer.cubic += own.cubic
        return depth


def _layer_of(gate: gates.Gate) -> _Layer:
    match gate:
        case gates.Squeeze():
            return _Layer(abs(gate.zeta))
        case gates.Displace():
            return _Layer(shifts=abs(gate.alpha) ** 2)
        case gates.Cubic():
            return _Layer(cubic=abs(gate.gamma))
        case gates.Active():
            return _Layer(abs(math.log(np.linalg.norm(gate.matrix, 2))))
        case gates.Loss() if gate.noise:
            return _Layer(_noise(2 * gate.noise))
        case gates.Noise():
            return _Layer(_noise(float(np.linalg.norm(gate.covariance, 2))))
        case gates.PrepareGaussian():
            widest = max(float(np.linalg.norm(gate.covariance, 2)), 1.0)
            return _Layer(math.log(widest) / 2 + _noise(widest), float(gate.mean @ gate.mean) / 4)
    if isinstance(gate, _KEEP_OR_LOSE_PHOTONS | gates.Prepare):
        return _Layer()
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
