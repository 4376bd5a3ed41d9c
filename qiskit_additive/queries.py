"""What the methods are asked.

A method serves one of two queries. Each asks for a value, or else for its gradient.

CircuitExpectation   an observable after the circuit as it was given
ReducedExpectation   a part of an observable, on the few rotations and qubits that it depends on

For a gradient a method finds the derivative by the angle of each free rotation. That is half the
difference of two values, at the angle ± π/2, so it has the value's bound on its modulus and drift.
"""

import collections
import copy
import dataclasses
import statistics
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar, cast

import numpy as np

from additive_core import costs
from additive_core.errors import round_up
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound
from additive_core.routes.chooser import remembered
from qiskit_additive.model.bits import PauliSum, terms_allowed
from qiskit_additive.model.circuit import (
    FreeCircuit,
    OperationTable,
    Product,
    QubitCircuit,
    QubitObservable,
)
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import Point, Register, light_cone, reduce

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

    def kept(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gave for this key. Threads may both make it, and then share one."""
        kept = vars(self).setdefault("_kept", {})
        return cast(Made, kept[key] if key in kept else kept.setdefault(key, make()))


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
        self.free = circuit if isinstance(circuit, FreeCircuit) else None
        plain = circuit.circuit if isinstance(circuit, FreeCircuit) else circuit
        # The drift becomes slack here, before an expansion loosens the bounds on the norms.
        drift = ErrorBound(truncation=plain.trotter, round_off=max(plain.drift - plain.trotter, 0))
        self.circuit = dataclasses.replace(plain, drift=0.0, trotter=0.0)
        self.observables = [o.loosened(drift * o.norm) for o in observables]
        self.given, self.entries, self.threshold = (plain, observables), entries, threshold or 0.0
        self._splits: dict[Hashable, tuple[list[Part], list[Product]]] = {}

    @property
    def observed_qubits(self) -> np.ndarray:
        """The qubits of all the observables, with repeats."""
        return np.concatenate([observable.qubits for observable in self.observables])

    @remembered
    def frame(self) -> Frame:
        """The circuit with its Cliffords pushed to the end."""
        is_free = self.free.is_free(self.circuit) if self.free else None
        return Frame(self.circuit, self.observed_qubits, is_free)

    @remembered
    def observed(self) -> dict[int, list[int]]:
        """For each point, the numbers of the observables that are asked for at it."""
        observed = collections.defaultdict(list)
        for observable, point in dict.fromkeys(self.entries):
            observed[point].append(observable)
        return observed

    def split(self, index: int, options: Options) -> tuple[list["Part"], list[Product]]:
        """The Pauli strings of an observable with its small products, and its other products."""
        may_expand = options.method != "sample" or bool(self.free)
        if (found := self._splits.get(key := (index, may_expand, options.max_terms))) is not None:
            return found
        observable, sums, large = self.observables[index], [], []
        if len(observable.paulis):
            sums.append(self.frame.pauli_sum(observable.paulis, observable.coefficients))
        for product in observable.products:
            most = self.expandable_strings(options) - sum(map(len, sums))
            if may_expand and product.size <= min(SMALL_PRODUCT, most):
                sums.append(self.frame.expanded(product))
            else:
                large.append(product)
        if len(self._splits) >= KEPT_OBSERVABLES:
            self._splits = {}
        found = self._splits[key] = Part.real_sums(self.frame, sums), large
        return found

    def expandable_strings(self, options: Options) -> float:
        """The most Pauli strings that the products of one observable are expanded into."""
        qubits = self.kept("qubits", lambda: 1 + int(self.circuit.paulis.qubits.max(initial=0)))
        return terms_allowed(options.max_terms, qubits) / EXPANSION_SHARE

    def light_cone(self, index: int) -> np.ndarray:
        """The places of the frame's operations that can change an observable."""
        return light_cone(self.frame.operations, self.strings(index).rows)

    def strings(self, index: int) -> PauliSum:
        """The Pauli strings of an observable in the frame, and then those of its factors."""
        frame, observable = self.frame, self.observables[index]
        factors = (factor for product in observable.products for factor in frame.factors(product))
        strings = frame.pauli_sum(observable.paulis, observable.coefficients)
        return PauliSum.joined([strings, *factors])


@dataclasses.dataclass(eq=False)
class Part(Memo):
    """A part of an observable: `unit`, 1 or i, times the product of `factors` in `frame`.

    It is reduced once for all the points of a sweep.

    Attributes:
        is_sum: If so, it has one real factor.
        products: If it has these in place of factors, it is their sum.
    """

    frame: Frame
    factors: list[PauliSum]
    norm: float
    is_sum: bool = True
    unit: complex = 1
    products: Sequence["Part"] = ()

    @classmethod
    def of_product(cls, frame: Frame, product: Product) -> "Part":
        return cls(frame, frame.factors(product), product.norm, is_sum=False)

    @classmethod
    def real_sums(cls, frame: Frame, sums: list[PauliSum]) -> list["Part"]:
        """The real and the imaginary part of all these strings, unless they are 0."""
        if not sums:
            return []
        strings, parts = PauliSum.joined(sums), []
        for unit, weights in (1, strings.weights.real), (1j, strings.weights.imag):
            if weights.any():
                half = PauliSum(strings.rows, strings.phases, weights).take(weights != 0)
                parts.append(cls(frame, [half], half.norm, unit=unit))
        return parts

    @remembered
    def register(self) -> Register:
        """The rotations and qubits that it depends on."""
        return reduce(self.frame, self.factors, self.norm)

    @remembered
    def sections(self) -> list["Part"]:
        """The runs of strings that a wide or long sum is always cheaper in; none for any other.

        Every step visits every term, so a local Hamiltonian would cost the square of its size.
        """
        count, operations = len(self.factors[0]) if self.is_sum else 0, self.frame.operations
        if min(self.frame.qubits, count) > SMALLEST_CUT:
            halves = self.strings(slice(count // 2)), self.strings(slice(count // 2, None))
            cones = [light_cone(operations, half.factors[0].rows) for half in halves]
            if 0 < sum(map(len, cones)) < OVERLAP * len(np.union1d(*cones)):
                for half, cone in zip(halves, cones, strict=True):
                    half.frame = copy.copy(self.frame)  # With only the operations that it needs.
                    half.frame.operations = operations.take(cone)
                return [section for half in halves for section in half.sections or [half]]
        if count > LONGEST_SECTION and self.has_narrow_strings:
            starts = range(0, count, LONGEST_SECTION)
            return [self.strings(slice(start, start + LONGEST_SECTION)) for start in starts]
        return []

    @remembered
    def has_narrow_strings(self) -> bool:
        """Whether single strings have much smaller light cones than their sum, as on a lattice."""
        if not self.is_sum or len(rows := self.factors[0].rows) < 2:
            return False
        probed = np.linspace(0, len(rows) - 1, PROBED_STRINGS).astype(int)
        sizes = [len(light_cone(self.frame.operations, rows[i : i + 1])) for i in probed]
        return 3 * statistics.median(sizes) < 2 * len(light_cone(self.frame.operations, rows))

    def strings(self, span: slice) -> "Part":
        """Some of the strings of a sum."""
        strings = self.factors[0].take(span)
        return Part(self.frame, [strings], strings.norm)


class QubitExpectation:
    """A value at a `point` of a sweep, whose modulus is at most `norm`, or its gradient by `free`.

    Attributes:
        operations: Those that a method goes through.
        drift: How far they may move the value, beyond `error`.
        error: What the chooser adds to a method's own error.
        is_inspected: Whether only the quotes are wanted, and a rough one soon is the better.
    """

    point: int
    norm: float
    is_complex: bool
    free: FreeCircuit | None
    operations: OperationTable
    drift, error, is_inspected = 0.0, NO_ERROR, False

    @property
    def is_free(self) -> np.ndarray:
        """For each operation, whether the gradient needs the derivative by its angle."""
        assert self.free is not None
        return self.free.is_free(self.operations)

    @property
    def gain(self) -> float:
        """The most that an error in a value is multiplied by: 1 but for a gradient."""
        return float(self.free.gains[self.point]) if self.free else 1.0

    def by_parameters(
        self, by_angle: np.ndarray, error: ErrorBound, dropped: float | np.ndarray = 0.0
    ) -> tuple[np.ndarray, ErrorBound]:
        """The gradient, from the derivatives by the angles, each within `error` plus `dropped`."""
        free, operations, point, norm = self.free, self.operations, self.point, self.norm
        assert free is not None
        lost = free.largest_error(operations, point, np.asarray(dropped)) if np.any(dropped) else 0
        rounding = self.drift * self.gain + free.rounding[point] * norm
        error = error * self.gain + ErrorBound(round_off=rounding, dropped_terms=lost)
        return free.chained(operations, point, np.clip(by_angle, -norm, norm)), error

    def epsilon_by_angle(self, epsilon: float) -> float:
        """What each derivative by an angle may be off by, for a gradient within `epsilon`."""
        return max(epsilon - self.least_error(0.0), 0.0) / self.gain * (1 - 1e-9)

    def least_error(self, by_angle: float) -> float:
        """That of the gradient, with a margin, if each derivative by an angle is off by so much."""
        error = self.by_parameters(np.zeros(len(self.is_free)), ErrorBound(sampling=by_angle))[1]
        return round_up((error + self.error).total * 1.01)


class CircuitExpectation(QubitExpectation):
    """Observable `index` of `pub`, with nothing reduced. Its `error` is the observable's slack."""

    def __init__(self, pub: Pub, index: int, point: int) -> None:
        self.pub, self.index, self.point, self.free = pub, index, point, pub.free
        self.operations, self.observable = pub.circuit, pub.observables[index]
        self.norm, self.error = self.observable.norm, self.observable.slack * self.gain
        self.is_complex = any(product.is_complex for product in self.observable.products)

    def __str__(self) -> str:
        return f"{len(self.operations.values):,} operations, with nothing reduced"


class ReducedExpectation(QubitExpectation):
    """The value of `part`, with the terms below `threshold` dropped.

    Its `error` is 0: a method adds the drift, and the scheduler adds the observable's slack.
    """

    def __init__(
        self, part: Part, point: int = 0, free: FreeCircuit | None = None, threshold: float = 0.0
    ) -> None:
        self.part, self.point, self.free, self.threshold = part, point, free, threshold
        weights = (factor.weights for each in part.products or [part] for factor in each.factors)
        self.norm, self.is_complex = part.norm, any(map(np.iscomplexobj, weights))

    def __str__(self) -> str:
        if not (self.part.is_sum or self.free):
            return f"{len(self.part.products) or 1:,} product(s), too large to expand"
        return f"{'the gradient of ' * bool(self.free)}{self.part.register}"

    @remembered
    def operations(self) -> OperationTable:
        return self.part.register.operations

    @remembered
    def numbers(self) -> Point:
        """The cosines, sines and input states of the register at this point."""
        return self.part.register.at(self.point)

    @remembered
    def drift(self) -> float:
        return self.numbers.bias

    def most_terms(self, options: Options) -> int:
        """The terms or amplitudes that a method may hold."""
        return terms_allowed(options.max_terms, self.part.register.qubits)
