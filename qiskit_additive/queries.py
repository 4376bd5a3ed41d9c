"""What the routes are asked, as plain data. A route serves one of these types, with its subtypes.

Bounded          a value of known norm, to be found within epsilon
  Expectation      of the product of the factors of a `Register`
    SumExpectation   of one real sum of Pauli strings
  SampledSum       of several products, which share one stream of samples
Thresholded      a sum whose small terms the user wants dropped, whatever the error
CircuitExpectation   an observable after the circuit as it was given, with nothing reduced
"""

import dataclasses
import sys
from typing import ClassVar, NamedTuple

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.sampling.samplers import Sampler
from qiskit_additive.methods.mps.simulation import Simulation
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import Point, Register


class Room(NamedTuple):
    """What a route may hold at once, besides the limit of `max_terms`."""

    terms: int = sys.maxsize
    amplitudes: int = sys.maxsize


ALL_ROOM = Room()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bounded:
    """A value whose modulus is at most `norm`.

    Its `error` is 0: the drift is in each `Point`, and the planner adds the observable's slack.
    """

    norm: float
    is_complex: bool = False
    error: ClassVar[ErrorBound] = NO_ERROR


@dataclasses.dataclass(frozen=True, kw_only=True)
class Expectation(Bounded):
    """The value of `register` at `point`."""

    register: Register
    point: Point
    room: Room = ALL_ROOM

    def __str__(self) -> str:
        return str(self.register)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SumExpectation(Expectation):
    """The register has one real factor, and `program` holds its steps.

    Attributes:
        separate: The frame and the strings, if those have far smaller light cones than their sum.
        tried_seconds: The work that the exact routes have already spent in vain, on the sum or
            else on one of the `separate` strings.
    """

    program: Program
    separate: tuple[Frame, PauliSum] | None = None
    tried_seconds: float = -1.0

    @classmethod
    def of(cls, program: Program, point: int = 0, room: Room = ALL_ROOM) -> "SumExpectation":
        register = program.register
        return cls(
            norm=register.norm,
            register=register,
            point=register.at(point),
            room=room,
            program=program,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampledSum(Bounded):
    """The sum of the means of `samplers`."""

    samplers: tuple[Sampler, ...]

    def __str__(self) -> str:
        return f"{len(self.samplers):,} product(s), too large to expand"


@dataclasses.dataclass(frozen=True)
class Thresholded:
    """The value of `whole` with every coefficient below `threshold` dropped on the way."""

    whole: SumExpectation
    threshold: float
    is_complex: ClassVar[bool] = False
    error: ClassVar[ErrorBound] = NO_ERROR

    def __str__(self) -> str:
        return f"{self.whole}, threshold {self.threshold:g}"


@dataclasses.dataclass(frozen=True)
class CircuitExpectation:
    """Observable `index` of `simulation`. Unless it `may_truncate`, the value is to be exact."""

    simulation: Simulation
    index: int
    may_truncate: bool = False

    @property
    def is_complex(self) -> bool:
        return any(p.is_complex for p in self.simulation.source.observables[self.index].products)

    @property
    def error(self) -> ErrorBound:
        return self.simulation.source.observables[self.index].slack

    def __str__(self) -> str:
        return f"{len(self.simulation.source.circuit.values):,} operations, with nothing reduced"
