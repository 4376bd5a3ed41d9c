"""What the methods are asked.

A method serves one of two queries. Each asks for a value, or else for its gradient.

CircuitExpectation   an observable after the circuit as it was given
ReducedExpectation   a part of an observable, on the few rotations and qubits that it depends on

For a gradient a method finds the derivative by the angle of each free rotation. That is half the
difference of two values, at the angle ± π/2, so it has the value's bound on its modulus and drift.
"""

import collections
import dataclasses
import statistics
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, TypeVar, cast

import numpy as np

from additive_core import costs
from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.options import Options
from additive_core.sampling.samplers import Sampler
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.model.circuit import (
    ROTATION,
    OperationTable,
    Product,
    QubitCircuit,
    QubitObservable,
    without_drift,
)
from qiskit_additive.model.derivatives import FreeCircuit
from qiskit_additive.model.memory import terms_allowed
from qiskit_additive.reduction.cone import light_cone
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import Point, Register, reduce

# A product of up to this many strings is expanded in less time than it takes to plan.
SMALL_PRODUCT = 2**10
# An expansion is copied a few times on its way to the kernels.
EXPANSION_SHARE = 16
# Entries run in the order of their observables, so only the last few have to stay reduced.
KEPT_OBSERVABLES = 16
# Cutting a sum with fewer qubits or strings than this saves less than it costs.
SMALLEST_CUT = 128
# A sum is cut in two only if its halves repeat under a fifth of its operations.
OVERLAP = 1.2
# The terms that this many strings grow into stay in a core's cache, if each is quick on its own.
LONGEST_SECTION = 2**12
# A median of this many light cones ignores the strings at the edges of a lattice.
PROBED_STRINGS = 5
# Turns of up to this length run side by side on all threads.
SHORT_SECONDS = 0.25
# The time to reduce one string of a sum, and to choose its method.
PIECE_SECONDS = costs.seconds(calls=200)

# The number of an observable, and a point of the sweep.
Entry = tuple[int, int]
Made = TypeVar("Made")


class Memo:
    """Holds what the methods have worked out about one problem, over their turns and its points."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, object] = {}

    def kept(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gave for this key. Threads may both make it, and then share one."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        return cast(Made, self._kept[key])


class Pub(Memo):
    """Some observables at some points of one circuit, whose drift has moved into their slack.

    Attributes:
        given: The circuit and the observables before that.
        free: The parameters, if gradients are asked for in place of values.
        threshold: If set, each coefficient below it is dropped, whatever the error.
    """

    def __init__(
        self,
        circuit: QubitCircuit | FreeCircuit,
        observables: Sequence[QubitObservable],
        entries: Sequence[Entry],
        threshold: float | None = None,
    ) -> None:
        super().__init__()
        self.free = circuit if isinstance(circuit, FreeCircuit) else None
        plain = circuit.circuit if isinstance(circuit, FreeCircuit) else circuit
        self.circuit, self.observables = without_drift(plain, observables)
        self.given, self.entries, self.threshold = (circuit, observables), entries, threshold or 0.0
        self._splits: dict[Hashable, tuple[list[Part], list[Product]]] = {}

    @property
    def observed_qubits(self) -> np.ndarray:
        """The qubits of all the observables, with repeats."""
        return np.concatenate([observable.qubits for observable in self.observables])

    @property
    def frame(self) -> Frame:
        """The circuit with its Cliffords pushed to the end."""
        return self.kept(Frame, self._frame)

    def split(self, index: int, options: Options) -> tuple[list["Part"], list[Product]]:
        """The Pauli strings of an observable with its small products, and its other products."""
        may_expand = options.method != "sample" or bool(self.free)
        if (found := self._splits.get(key := (index, may_expand, options.max_terms))) is not None:
            return found
        observable, sums, large = self.observables[index], [], []
        if len(observable.paulis):
            sums.append(self.frame.pauli_sum(observable.paulis, observable.coefficients))
        for product in observable.products:
            most = expandable_strings(self, options) - sum(map(len, sums))
            if may_expand and product.size <= min(SMALL_PRODUCT, most):
                sums.append(self.frame.expanded(product))
            else:
                large.append(product)
        if len(self._splits) >= KEPT_OBSERVABLES:
            self._splits = {}
        found = self._splits[key] = Part.real_sums(self.frame, sums) if sums else [], large
        return found

    def light_cone(self, index: int) -> np.ndarray:
        """The places of the frame's operations that can change an observable."""
        return light_cone(self.frame.operations, self.strings(index).rows)

    def strings(self, index: int) -> PauliSum:
        """The Pauli strings of an observable in the frame, and then those of its factors."""
        frame, observable = self.frame, self.observables[index]
        factors = [factor for product in observable.products for factor in frame.factors(product)]
        return PauliSum.joined(
            [frame.pauli_sum(observable.paulis, observable.coefficients), *factors]
        )

    def observed_at(self, point: int) -> list[int]:
        """The numbers of the observables that are asked for at this point."""
        return self.kept("observed", self._observed_by_point)[point]

    def _frame(self) -> Frame:
        is_free = self.free.is_free(self.circuit) if self.free else None
        return Frame(self.circuit, self.observed_qubits, is_free)

    def _observed_by_point(self) -> dict[int, list[int]]:
        observed = collections.defaultdict(list)
        for observable, point in dict.fromkeys(self.entries):
            observed[point].append(observable)
        return observed


class Part(Memo):
    """A part of an observable: `unit`, 1 or i, times the product of `factors` in `frame`.

    It is reduced once for all the points of a sweep.
    """

    def __init__(
        self,
        frame: Frame,
        factors: list[PauliSum],
        norm: float,
        is_sum: bool = True,
        unit: complex = 1,
    ) -> None:
        """If it `is_sum`, it has one real factor."""
        super().__init__()
        self.frame, self.factors, self.norm, self.is_sum, self.unit = (
            frame,
            factors,
            norm,
            is_sum,
            unit,
        )

    @classmethod
    def real_sums(cls, frame: Frame, sums: list[PauliSum]) -> list["Part"]:
        """The real and the imaginary part of all these strings, unless they are 0."""
        strings, parts = PauliSum.joined(sums), []
        for unit, weights in (1, strings.weights.real), (1j, strings.weights.imag):
            if weights.any():
                half = PauliSum(strings.rows, strings.phases, weights).take(weights != 0)
                parts.append(cls(frame, [half], half.norm, unit=unit))
        return parts

    @property
    def register(self) -> Register:
        """The rotations and qubits that it depends on."""
        return self.kept(Register, lambda: reduce(self.frame, self.factors, self.norm))

    @property
    def sections(self) -> list["Part"]:
        """The runs of strings that a wide or long sum is always cheaper in; none for any other.

        Every step visits every term, so a local Hamiltonian would cost the square of its size.
        """
        return self.kept("sections", self._cut)

    @property
    def has_narrow_strings(self) -> bool:
        """Whether single strings have much smaller light cones than their sum, as on a lattice."""
        return self.is_sum and len(self.factors[0]) > 1 and self.kept("narrow", self._is_narrow)

    def strings(self, span: slice) -> "Part":
        """Some of the strings of a sum."""
        strings = self.factors[0].take(span)
        return Part(self.frame, [strings], strings.norm)

    def _is_narrow(self) -> bool:
        rows, operations = self.factors[0].rows, self.frame.operations
        probed = np.linspace(0, len(rows) - 1, PROBED_STRINGS).astype(int)
        sizes = [len(light_cone(operations, rows[i : i + 1])) for i in probed]
        return 3 * statistics.median(sizes) < 2 * len(light_cone(operations, rows))

    def _cut(self) -> list["Part"]:
        count, operations = len(self.factors[0]) * self.is_sum, self.frame.operations
        if min(self.frame.qubits, count) > SMALLEST_CUT:
            halves = self.strings(slice(count // 2)), self.strings(slice(count // 2, None))
            cones = [light_cone(operations, half.factors[0].rows) for half in halves]
            if 0 < sum(map(len, cones)) < OVERLAP * len(np.union1d(*cones)):
                for half, cone in zip(halves, cones, strict=True):
                    half.frame = self.frame.narrowed(operations.take(cone))
                return [section for half in halves for section in half.sections or [half]]
        if count > LONGEST_SECTION and self.has_narrow_strings:
            starts = range(0, count, LONGEST_SECTION)
            return [self.strings(slice(start, start + LONGEST_SECTION)) for start in starts]
        return []


@dataclasses.dataclass(frozen=True)
class CircuitExpectation:
    """Observable `index` of `pub` at a point of its sweep, with nothing reduced."""

    pub: Pub
    index: int
    point: int

    def __str__(self) -> str:
        return f"{len(self.circuit.values):,} operations, with nothing reduced"

    @property
    def circuit(self) -> QubitCircuit:
        """The circuit, with its whole sweep."""
        return self.pub.circuit

    @property
    def observable(self) -> QubitObservable:
        """What is measured at the end of the circuit."""
        return self.pub.observables[self.index]

    @property
    def free(self) -> FreeCircuit | None:
        """The parameters, if the gradient is asked for."""
        return self.pub.free

    @property
    def is_free(self) -> np.ndarray:
        """For each operation, whether the gradient needs the derivative by its angle."""
        return _parameters(self).is_free(self.circuit)

    @property
    def is_complex(self) -> bool:
        """Whether the observable is not Hermitian."""
        return any(product.is_complex for product in self.observable.products)

    @property
    def is_noisy(self) -> bool:
        """Whether the circuit has a channel or a detector."""
        return bool((self.circuit.channels != ROTATION).any())

    @property
    def error(self) -> ErrorBound:
        """The slack of the observable, which the chooser adds to a method's own error."""
        return self.observable.slack * gain_of(self)

    def by_parameters(
        self, by_angle: np.ndarray, error: ErrorBound
    ) -> tuple[np.ndarray, ErrorBound]:
        """The gradient, from the derivatives by the operations' angles, each within `error`."""
        return _chained(self, self.circuit, self.observable.norm, by_angle, error)


class Bounded:
    """A query for a value whose modulus is at most `norm`, or for its gradient by `free`.

    Its `error` is 0: a method adds the drift, and the scheduler adds the observable's slack.
    If it `is_inspected`, only the quotes are wanted, and a rough one soon is the better.
    """

    is_inspected = False
    norm: float
    is_complex: bool
    free: FreeCircuit | None
    error: ClassVar[ErrorBound] = NO_ERROR


class SampledSum(Bounded):
    """The sum of the means of `samplers`, which share one stream."""

    def __init__(self, samplers: Sequence[Sampler], norm: float) -> None:
        self.samplers, self.norm, self.free = samplers, norm, None
        self.is_complex = any(sampler.is_complex for sampler in samplers)

    def __str__(self) -> str:
        return f"{len(self.samplers):,} product(s), too large to expand"


class ReducedExpectation(Bounded):
    """The value of `part` at a point of its sweep, with the terms below `threshold` dropped."""

    def __init__(
        self, part: Part, point: int = 0, free: FreeCircuit | None = None, threshold: float = 0.0
    ) -> None:
        self.part, self.point, self.free, self.threshold = part, point, free, threshold
        self.norm, self._numbers = part.norm, cast(Point | None, None)
        self.is_complex = not part.is_sum and any(np.iscomplexobj(f.weights) for f in part.factors)

    def __str__(self) -> str:
        return f"{'the gradient of ' * bool(self.free)}{self.register}"

    @property
    def register(self) -> Register:
        """The rotations and qubits that the part depends on."""
        return self.part.register

    @property
    def numbers(self) -> Point:
        """The cosines, sines and input states of the register at this point."""
        self._numbers = self._numbers or self.register.at(self.point)
        return self._numbers

    @property
    def is_free(self) -> np.ndarray:
        """For each operation, whether the gradient needs the derivative by its angle."""
        return _parameters(self).is_free(self.register.operations)

    @property
    def is_noisy(self) -> bool:
        """Whether a channel or a detector lies in the light cone."""
        return self.register.rotations < len(self.register.operations)

    def most_terms(self, options: Options) -> int:
        """The terms or amplitudes that a method may hold."""
        return terms_allowed(options.max_terms, self.register.qubits)

    def by_parameters(
        self, by_angle: np.ndarray, error: ErrorBound, dropped: float | np.ndarray = 0.0
    ) -> tuple[np.ndarray, ErrorBound]:
        """The gradient, from the derivatives by the angles, each within `error` plus `dropped`."""
        operations, drift = self.register.operations, ErrorBound(round_off=self.numbers.bias)
        gradient, error = _chained(self, operations, self.norm, by_angle, error + drift)
        if np.any(dropped):
            lost = _parameters(self).largest_error(operations, self.point, np.asarray(dropped))
            error += ErrorBound(dropped_terms=lost)
        return gradient, error


def expandable_strings(pub: Pub, options: Options) -> float:
    """The most Pauli strings that the products of one observable are expanded into."""
    qubits = pub.kept("qubits", lambda: 1 + int(pub.circuit.paulis.qubits.max(initial=0)))
    return terms_allowed(options.max_terms, qubits) / EXPANSION_SHARE


def gain_of(query: CircuitExpectation | ReducedExpectation) -> float:
    """The most that an error in a value is multiplied by in the result: 1 but for a gradient."""
    return float(query.free.gains[query.point]) if query.free else 1.0


def _parameters(query: CircuitExpectation | ReducedExpectation) -> FreeCircuit:
    assert query.free is not None
    return query.free


def _chained(
    query: CircuitExpectation | ReducedExpectation,
    operations: OperationTable,
    norm: float,
    by_angle: np.ndarray,
    error: ErrorBound,
) -> tuple[np.ndarray, ErrorBound]:
    free = _parameters(query)
    gradient = free.chained(operations, query.point, np.clip(by_angle, -norm, norm))
    rounding = ErrorBound(round_off=free.rounding[query.point] * norm)
    return gradient, error * gain_of(query) + rounding
