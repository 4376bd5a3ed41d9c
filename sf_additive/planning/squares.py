"""Amplitudes as a plan, and probabilities as their squares where that is the cheaper way."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import Chooser, Query, Randomized, part_of
from additive_core.routes.chooser import INSTANT_SECONDS, QUICK_SECONDS
from additive_core.sampling.square import estimate_square, for_amplitude
from sf_additive.model.linear import Model
from sf_additive.model.operators import detectors
from sf_additive.planning.routes import CHOOSER, Plan
from sf_additive.queries.amplitudes import Ket
from sf_additive.queries.limits import (
    check_table,
)

# On this few modes, a quick exact expectation value may exist where no exact amplitude does.
_FEW_MODES = 4
# An impurity above this would be most of the error of an exact route.
_FAINT = 1e-12
# The norm of the part of a mode that is left out before its last gates.
_NEGLECTED = 1e-13


@dataclasses.dataclass(frozen=True)
class AmplitudePlan:
    """An overlap, or a ket that is then sent through its last gates.

    Attributes:
        bases: For each mode with last gates, their matrix.
        gain: What those can make of an error of 1 in each entry.
        lost: The norm that they miss.
        heralded: The number of final axes of which only the top level is kept.
    """

    query: Query
    bases: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    gain: float = 1.0
    lost: float = 0.0
    heralded: int = 0
    chooser: Chooser = CHOOSER

    @classmethod
    def of_ket(cls, model: Model, sizes: Sequence[int], heralded: int) -> "AmplitudePlan":
        """The amplitudes below `sizes`."""
        bases, gain, lost, shape = {}, 1.0, 0.0, list(sizes)
        for mode, history in model.last_gates.items():
            basis, more = detectors.basis_before(sizes[mode], history)
            basis = basis[: int(min(model.reduced([mode]).cutoff(_NEGLECTED**2), len(basis)))]
            bases[mode], shape[mode] = basis.conj().T, len(basis)
            gain *= float(np.abs(basis).sum(axis=0).max())
            lost += more + _NEGLECTED
        check_table(shape)
        return cls(Ket(model, shape=tuple(shape)), bases, gain, lost, heralded)

    def seconds(self, options: Options) -> float:
        with part_of(options, options.epsilon / self.gain, self.lost / self.gain) as own:
            return self.chooser.choose(self.query, own).seconds

    def run(self, options: Options) -> Estimate:
        with part_of(options, options.epsilon / self.gain, self.lost / self.gain) as own:
            return self._finish(self.chooser.answer(self.query, own))

    def quickly(self, options: Options) -> Estimate | None:
        """The value by a quick exact route, whatever its error; None if there is none."""
        own = options if options.dry_run else dataclasses.replace(options, epsilon=0.0)
        result = self.chooser.choose(self.query, own).exact_within(QUICK_SECONDS)
        return None if result is None else self._finish(result)

    def _finish(self, result: Estimate) -> Estimate:
        if not (self.bases or self.heralded):
            return result
        ket = np.asarray(result)
        for mode, basis in self.bases.items():
            ket = np.moveaxis(np.tensordot(basis, ket, (1, mode)), 0, mode)
        error = bound_of(result) * self.gain + ErrorBound(truncation=self.lost)
        for _ in range(self.heralded):
            ket = ket[..., -1]
        return derived(ket, error, result)


@dataclasses.dataclass(frozen=True)
class Squared:
    """|amplitude|², whose error 2|a|e + e² is far below e where the probability is small.

    Attributes:
        direct: Gives the same probability as an expectation value, for where that is cheaper.
        modes: The number of modes; None for a table, whose amplitudes are never sampled.
    """

    amplitude: AmplitudePlan
    direct: Callable[[], Plan]
    modes: int | None

    def seconds(self, options: Options) -> float:
        rough = dataclasses.replace(options, epsilon=math.sqrt(options.epsilon) / 3)
        if self.modes is None and options.method == "sample":
            return self.direct().seconds(options)
        own = _seconds(self.amplitude, rough if self.modes else _exactly(options))
        return own if math.isfinite(own) else self.direct().seconds(options)

    def run(self, options: Options) -> Estimate:
        value = None if options.method == "sample" else self.amplitude.quickly(options)
        if value is not None and (result := _squared(value, math.inf)).error <= options.epsilon:
            return result
        fine = for_amplitude(options)
        if self.modes is None or options.method == "exact":
            own = _exactly(fine)
            may_square = options.method != "sample"
            if may_square and _seconds(self.amplitude, own) < _seconds(self.direct(), options):
                return _squared(self.amplitude.run(own), 1.0)
            return self.direct().run(options)
        is_small = options.method == "auto" and self.modes <= _FEW_MODES
        if is_small and _seconds(self.direct(), _exactly(options)) <= QUICK_SECONDS:
            return self.direct().run(options)
        choice = self.amplitude.chooser.choose(self.amplitude.query, fine)
        if not options.dry_run and isinstance(choice.planned, Randomized) and choice.sampler:
            is_plain = choice.planned.name == choice.sampler.name
            if is_plain and (square := estimate_square(choice.sampler, options)) is not None:
                return square
        return self._in_two_stages(options)

    def _in_two_stages(self, options: Options) -> Estimate:
        """A rough amplitude is often enough, and otherwise tells how fine the next has to be."""
        root, epsilon = options.part(0), options.epsilon
        rough = root.part(0, epsilon=math.sqrt(epsilon) / 3, delta=options.delta / 4)
        seconds = _seconds(self.amplitude, rough)
        is_stuck = (
            math.isinf(seconds)
            or self.amplitude.chooser.choose(self.amplitude.query, options).sampler is None
        )
        if is_stuck and _seconds(self.direct(), options) <= seconds:
            return self.direct().run(options)
        first = self.amplitude.run(rough)
        if (result := _squared(first, 1.0)).error <= epsilon:
            return result
        size = min(abs(complex(first)) + first.error, 1.0)
        rest = root.part(1, delta=options.delta * 3 / 4)
        fine = dataclasses.replace(
            rest, epsilon=epsilon / (math.sqrt(size**2 + epsilon) + size) * (1 - 1e-9)
        )
        if _seconds(self.direct(), rest) < _seconds(self.amplitude, fine):
            return derived(value := self.direct().run(rest), bound_of(value), first, value)
        with part_of(rest, fine.epsilon) as own:
            return _squared(self.amplitude.run(own), size, first)


@dataclasses.dataclass(frozen=True)
class NearlyPure:
    """A probability as that of the leading component, unless the others may weigh too much."""

    leading: Squared
    impurity: float

    def seconds(self, options: Options) -> float:
        return (self.leading if self._is_faint(options) else self.leading.direct()).seconds(options)

    def run(self, options: Options) -> Estimate:
        if not self._is_faint(options):
            return self.leading.direct().run(options)
        with part_of(options, options.epsilon, self.impurity) as own:
            value = self.leading.run(own)
        return derived(value, bound_of(value) + ErrorBound(round_off=self.impurity), value)

    def _is_faint(self, options: Options) -> bool:
        if self.impurity > options.epsilon / 8:
            return False
        if self.impurity <= _FAINT or options.method == "sample":
            return True
        return _seconds(self.leading.direct(), _exactly(options)) > INSTANT_SECONDS


def _squared(amplitude: Estimate, largest: float, *earlier: Estimate) -> Estimate:
    """With the true modulus at most `largest`."""
    moduli = np.abs(np.asarray(amplitude))
    slope = 2 * min(float(moduli.max()), largest) + amplitude.error
    return derived(moduli**2, bound_of(amplitude) * slope, *earlier, amplitude)


def _exactly(options: Options) -> Options:
    return dataclasses.replace(options, method="exact")


def _seconds(plan: Plan, options: Options) -> float:
    try:
        return plan.seconds(options)
    except (BudgetExceededError, UnsupportedError):
        return math.inf
