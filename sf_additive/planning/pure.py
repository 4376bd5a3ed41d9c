"""Queries of a pure output: amplitudes, the ket, and probabilities as their squares."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, derived
from sf_additive.optics import gates
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.model import Model
from sf_additive.optics.operators import detectors
from sf_additive.optics.states.fock import Fock
from sf_additive.planning.amplitudes import ket_routes, overlap_routes
from sf_additive.planning.heralds import Heralds, conditional, lower_bound
from sf_additive.planning.route import (
    INSTANT_SECONDS,
    QUICK_SECONDS,
    Routes,
    check_table,
    part_of,
)
from sf_additive.planning.sums import Sum
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries import truncation

_FEW_MODES = 4
# An impurity above this would be most of the error of an exact route.
_FAINT = 1e-12


@dataclasses.dataclass(frozen=True)
class Pure:
    """⟨counts|circuit⟩, normalised. The heralded modes come after the others."""

    circuit: Circuit
    counts: Mapping[int, int]

    @property
    def impurity(self) -> float:
        """A bound on the weight of the other components, which rounding hid or a mending took."""
        model = self.circuit.model
        return model.impurity + sum(state.residue for state in model.inputs.states)

    def overlap(self, bra: "Pure", options: Options) -> Estimate:
        """⟨bra|self⟩."""
        if bra.counts and self.counts:
            raise UnsupportedError("An overlap needs one of its two states to have no heralds.")
        if bra.counts:
            value = bra.overlap(self, options)
            return derived(np.conj(value), value.error, value)
        heralded = bra.circuit.then(fock_states(self.counts), len(self.counts))
        ket_model, bra_model = _without_last_gates(self.circuit, heralded)
        query = Lazy(lambda e: overlap_routes(ket_model, bra_model, e))
        value = self._normalised(query, options, 0.5)
        return with_doubts(with_doubts(value, self.circuit), bra.circuit)

    def ket(self, cutoff: int, options: Options) -> Estimate:
        """The Fock amplitudes below `cutoff`."""
        model = self.circuit.model
        for label in model.counted_only.values():
            raise truncation.counting_only(label)
        sizes = [self.counts.get(mode, cutoff - 1) + 1 for mode in range(model.modes)]
        value = self._normalised(_Ket(model, sizes, len(self.counts)), options, 0.5)
        return with_doubts(value, self.circuit)

    def probabilities(
        self, pattern: Sequence[int], is_table: bool, direct: Callable[[], Sum]
    ) -> Any:
        """A query of the chance of `pattern` and the heralds together, or of the table of all
        patterns below it. `direct` gives the same as an expectation value."""
        model, full = self.circuit.model.for_counting, [*pattern, *self.counts.values()]
        if model.last_gates:
            return direct()
        if is_table:
            sizes = [*pattern, *(n + 1 for n in self.counts.values())]
            query = Squared(_Ket(model, sizes, len(self.counts)), direct, None)
        else:
            bra = Circuit(model.modes, fock_states(dict(enumerate(full)))).model
            query = Squared(Lazy(lambda e: overlap_routes(model, bra, e)), direct, model.modes)
        return _NearlyPure(query, impurity) if (impurity := self.impurity) else query

    def _normalised(self, query: Any, options: Options, power: float) -> Any:
        if not self.counts:
            return query.run(options)
        chance = Heralds(self.counts).chance(self.circuit.model)
        if not (impurity := self.impurity):
            return conditional(query, chance, options, power)
        # The herald may favour the other components by as much as one over its chance.
        root = options.part(0, delta=options.delta / 2)
        floor = lower_bound(chance, root.part(0))
        spent = 2 * impurity / (float(floor) - floor.error)
        with part_of(root.part(1), options.epsilon, spent) as own:
            value = conditional(query, chance, own, power)
        return derived(value, value.error + spent, value, floor)


@dataclasses.dataclass(frozen=True)
class Lazy:
    """A query whose routes depend on epsilon."""

    routes: Callable[[float], Routes]

    def seconds(self, options: Options) -> float:
        return self.routes(options.epsilon).seconds(options)

    def run(self, options: Options) -> Any:
        return self.routes(options.epsilon).run(options)

    def quickly(self, options: Options) -> Any:
        """The value by a quick exact route, whatever its error; None if there is none."""
        routes = self.routes(options.epsilon)
        route = next(routes.candidates(options), None)
        if route is None or route.seconds > QUICK_SECONDS:
            return None
        return routes.attempt(route, options)


class _Ket:
    """The amplitudes below `sizes`, at the top level of the last `heralded` modes."""

    def __init__(self, model: Model, sizes: Sequence[int], heralded: int) -> None:
        self._bases: dict[int, np.ndarray] = {}
        self._index: Any = (..., *[-1] * heralded)
        self._gain, self._lost, shape = 1.0, 0.0, list(sizes)
        for mode, history in model.last_gates.items():
            basis, lost = detectors.basis_before(sizes[mode], history)
            basis = basis[: int(min(model.reduced([mode]).cutoff(1e-26), len(basis)))]
            self._bases[mode], shape[mode] = basis.conj().T, len(basis)
            self._gain *= float(np.abs(basis).sum(axis=0).max())
            self._lost += lost + 1e-13
        check_table(shape)
        self._inner = Lazy(lambda epsilon: ket_routes(model, tuple(shape), epsilon))

    def seconds(self, options: Options) -> float:
        with part_of(options, options.epsilon / self._gain, self._lost / self._gain) as own:
            return self._inner.seconds(own)

    def run(self, options: Options) -> Any:
        with part_of(options, options.epsilon / self._gain, self._lost / self._gain) as own:
            return self._finish(self._inner.run(own))

    def quickly(self, options: Options) -> Any:
        result = self._inner.quickly(options)
        return None if result is None else self._finish(result)

    def _finish(self, result: Any) -> Any:
        ket = np.asarray(result)
        for mode, basis in self._bases.items():
            ket = np.moveaxis(np.tensordot(basis, ket, (1, mode)), 0, mode)
        return derived(ket[self._index], result.error * self._gain + self._lost, result)


@dataclasses.dataclass(frozen=True)
class Squared:
    """|amplitude|², whose error 2|a|e + e² is far below e where the probability is small.

    Attributes:
        direct: Gives the same probability as an expectation value, for where that is cheaper.
        modes: The number of modes; None for a table, whose amplitudes are never sampled.
    """

    amplitude: Any
    direct: Callable[[], Sum]
    modes: int | None

    def seconds(self, options: Options) -> float:
        rough = dataclasses.replace(options, epsilon=math.sqrt(options.epsilon) / 3)
        if self.modes is None and options.method == "sample":
            return self.direct().seconds(options)
        own = _seconds(
            self.amplitude, rough if self.modes else dataclasses.replace(options, method="exact")
        )
        return own if math.isfinite(own) else self.direct().seconds(options)

    def run(self, options: Options) -> Any:
        value = None if options.method == "sample" else self.amplitude.quickly(options)
        if (
            value is not None
            and (result := _squared(value, math.inf, value)).error <= options.epsilon
        ):
            return result
        fine = dataclasses.replace(options, epsilon=options.epsilon / 2 / (1 + options.epsilon))
        if self.modes is None or options.method == "exact":
            exact = dataclasses.replace(fine, method="exact")
            if options.method != "sample" and _seconds(self.amplitude, exact) < _seconds(
                self.direct(), options
            ):
                return _squared(value := self.amplitude.run(exact), 1.0, value)
            return self.direct().run(options)
        is_small = options.method == "auto" and self.modes <= _FEW_MODES
        if (
            is_small
            and _seconds(self.direct(), dataclasses.replace(options, method="exact"))
            <= QUICK_SECONDS
        ):
            return self.direct().run(options)
        return self._in_two_stages(options)

    def _in_two_stages(self, options: Options) -> Any:
        """A rough amplitude is often enough, and otherwise tells how fine the next has to be."""
        root, epsilon = options.part(0), options.epsilon
        rough = root.part(0, epsilon=math.sqrt(epsilon) / 3, delta=options.delta / 4)
        seconds = _seconds(self.amplitude, rough)
        is_stuck = self.amplitude.routes(epsilon).sampler is None or math.isinf(seconds)
        if is_stuck and _seconds(self.direct(), options) <= seconds:
            return self.direct().run(options)
        first = self.amplitude.run(rough)
        if (result := _squared(first, 1.0, first)).error <= epsilon:
            return result
        size = min(abs(first) + first.error, 1.0)
        rest = root.part(1, delta=options.delta * 3 / 4)
        fine = dataclasses.replace(
            rest, epsilon=epsilon / (math.sqrt(size**2 + epsilon) + size) * (1 - 1e-9)
        )
        if _seconds(self.direct(), rest) < _seconds(self.amplitude, fine):
            return derived(value := self.direct().run(rest), value.error, first, value)
        with part_of(rest, fine.epsilon) as own:
            return _squared(value := self.amplitude.run(own), size, first, value)


@dataclasses.dataclass(frozen=True)
class _NearlyPure:
    """A probability as that of the leading component, unless the others may weigh too much."""

    leading: Squared
    impurity: float

    def seconds(self, options: Options) -> float:
        return (self.leading if self._is_faint(options) else self.leading.direct()).seconds(options)

    def run(self, options: Options) -> Any:
        if not self._is_faint(options):
            return self.leading.direct().run(options)
        with part_of(options, options.epsilon, self.impurity) as own:
            value = self.leading.run(own)
        return derived(value, value.error + self.impurity, value)

    def _is_faint(self, options: Options) -> bool:
        if self.impurity > options.epsilon / 8:
            return False
        if self.impurity <= _FAINT or options.method == "sample":
            return True
        exact = dataclasses.replace(options, method="exact")
        return _seconds(self.leading.direct(), exact) > INSTANT_SECONDS


def fock_states(counts: Mapping[int, int]) -> list[gates.Gate]:
    """The gates that put these counts on their modes."""
    return [gates.Prepare((mode,), Fock(n)) for mode, n in counts.items() if n]


def _squared(amplitude: Any, largest: float, *sources: Any) -> Any:
    """With the true modulus at most `largest`."""
    moduli, error = np.abs(np.asarray(amplitude)), amplitude.error
    return derived(moduli**2, error * (2 * min(float(moduli.max()), largest) + error), *sources)


def _seconds(query: Any, options: Options) -> float:
    try:
        return query.seconds(options)
    except (BudgetExceededError, UnsupportedError):
        return math.inf


def _without_last_gates(ket: Circuit, bra: Circuit) -> tuple[Model, Model]:
    """Two models with the same overlap at the end of their channels."""
    for label in (*ket.model.counted_only.values(), *bra.model.counted_only.values()):
        raise truncation.counting_only(label)
    if ket.model.last_gates == bra.model.last_gates:
        return ket.model, bra.model
    for first, second in ((ket, bra), (bra, ket)):
        last = (gate for history in first.model.last_gates.values() for gate in reversed(history))
        moved = second.then(map(gates.inverse, last)).model
        if not moved.last_gates:
            return (first.model, moved) if first is ket else (moved, first.model)
    raise UnsupportedError(
        "The two states end in different non-Gaussian gates after modes have met, so their overlap "
        "has one between two mixing gates. Use the 'fock' backend if the programs are small."
    )
