"""What moving each argument of an operation does to the state, as far as a bound needs it."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.plugin.translation.call import Call
from sf_additive.queries.gradient import Smoothness

# For each argument, the ladder operators in a term of its generator. With those on the bra and on
# the ket, the moduli of the coefficients add up to at most `_WEIGHT`.
_LETTERS: dict[type, tuple[int, ...]] = {
    **dict.fromkeys((ops.Rgate, ops.Pgate, ops.CXgate, ops.CZgate), (2,)),
    **dict.fromkeys((ops.LossChannel, ops.Thermal), (2,)),
    **dict.fromkeys((ops.BSgate, ops.MZgate, ops.sMZgate, ops.ThermalLossChannel), (2, 2)),
    **dict.fromkeys((ops.Sgate, ops.Squeezed, ops.S2gate), (2, 2)),
    **dict.fromkeys((ops.Dgate, ops.Coherent), (1, 2)),
    **dict.fromkeys((ops.Xgate, ops.Zgate), (1,)),
    **dict.fromkeys((ops.Kgate, ops.CKgate), (4,)),
    ops.Vgate: (3,),
    ops.DisplacedSqueezed: (1, 2, 2, 2),
    ops.Catstate: (1, 2, 1),
}
_WEIGHT = 4.0
# The arguments that only a sweep can differentiate by.
_SWEPT = {ops.GKP: 3, ops.MSgate: 4}
PASSIVE = ops.Rgate | ops.LossChannel | ops.BSgate | ops.MZgate | ops.sMZgate
# Moving an argument by `_REACH` over its weight squeezes and displaces by less than `_MARGIN`.
_REACH = 4e-3
_MARGIN = 0.07


@dataclasses.dataclass(frozen=True)
class Generator:
    """The k-th derivative by an argument is at most (weight · ladder^letters)ᵏ."""

    letters: int
    weight: float = _WEIGHT
    chance: float = 1.0
    low: float = -math.inf
    high: float = math.inf

    def smoothness(self, ladder: float) -> Smoothness:
        rate = self.weight * ladder**self.letters
        return Smoothness(rate, self.chance, self.low, self.high, _REACH / self.weight)


def check_free(op: ops.Operation, index: int) -> None:
    """Refuse an argument that no route has a derivative by."""
    if index >= max(len(_letters(op)), *(n * isinstance(op, kind) for kind, n in _SWEPT.items())):
        raise UnsupportedError(
            f"Argument {index} of {type(op).__name__} has no derivative with a proven error. Give "
            "it a number, and put the parameter in a gate."
        )


def _letters(op: ops.Operation) -> tuple[int, ...]:
    return next((_LETTERS[kind] for kind in type(op).__mro__ if kind in _LETTERS), ())


def generator(op: ops.Operation, index: int) -> Generator:
    """Of an operation that holds numbers."""
    if not (letters := _letters(op)):
        raise UnsupportedError(f"No bound is known on the fifth derivative of {type(op).__name__}.")
    count, call = letters[index], Call(op, (), {})
    if isinstance(op, ops.LossChannel | ops.ThermalLossChannel) and index == 0:
        bath = call.real(1, "nbar") if len(op.p) > 1 else 0.0
        # T is 0 only where it thins out counts, whose k-th derivative is at most (2n)ᵏ.
        return Generator(count, 6 * (2 * bath + 1) / (call.real(0, "T") or 1), low=0.0, high=1.0)
    if isinstance(op, ops.Thermal | ops.ThermalLossChannel):
        return Generator(count, low=0.0)
    if isinstance(op, ops.Xgate | ops.Zgate | ops.Vgate):
        return Generator(count, _WEIGHT * max(sf.hbar, 1 / sf.hbar) ** 0.5)
    if isinstance(op, ops.Catstate) and index != 1:
        # A cat is what a herald leaves of two coherent states, each tied to a level of a qubit.
        damping = math.exp(-2 * call.real(0, "a") ** 2)
        chance = (1 + math.cos(math.pi * math.remainder(call.real(2, "p"), 2)) * damping) / 2
        return Generator(count, chance=min(max(chance - 1e-15, 1e-30), 1 - 1e-9))
    return Generator(count)


def with_margin(
    op: ops.Operation, steps: list[gates.Gate], modes: Sequence[int]
) -> list[gates.Gate]:
    """Gates that widen the light as much as `steps` do anywhere within reach of the arguments."""
    if isinstance(op, ops.Kgate | ops.CKgate | PASSIVE):
        return steps
    if isinstance(op, ops.Vgate):
        gamma = sum(abs(gate.gamma) for gate in steps if isinstance(gate, gates.Cubic))
        return [gates.Cubic(modes[0], gamma + _REACH)]
    joined = gates.Passive(tuple(modes), np.eye(len(modes)))
    squeezed = [gates.Squeeze(mode, _MARGIN) for mode in modes]
    return [*steps, joined, *squeezed, gates.Displace(modes[0], _MARGIN)]
