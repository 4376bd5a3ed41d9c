"""The plans of pure light: overlaps, the ket, and probabilities as their squares."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from additive_core import costs, plans
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.plans import Chance, Plan, Share
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, bound_of, derived
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import Model
from sf_additive.model.states.fock import Fock
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.terms import with_doubts
from sf_additive.queries import program, truncation
from sf_additive.queries.amplitudes import Ket, Overlap
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# On this few modes, a quick exact expectation value may exist where no exact amplitude does.
_FEW_MODES = 4
# An impurity above this would be most of the error of an exact route.
_FAINT = 1e-12


def as_square(query: program.Mean, light: Light, direct: Plan) -> Plan | None:
    """The chance of counts on all modes of pure light, or their table. None for any other mean."""
    levels = query.levels if query.is_probability else {}
    if not levels or levels.keys() != set(light.modes) or (pure := light.pure) is None:
        return None
    model, impurity = pure.model.for_counting, impurity_of(pure.model)
    if model.last_gates:
        return None
    if not query.shape:
        counts = {index: levels[mode] for index, mode in enumerate(light.modes)}
        overlap = Overlap(model, Circuit(model.modes, fock_states(counts)).model)
        return SquareOrMean(plans.Leaf(CHOOSER, overlap), direct, model.modes, impurity)
    sizes = tuple(levels[mode] + 1 for mode in light.modes)
    tables = [mode for mode, factor in query.terms[0][1].items() if factor.shape]
    is_in_order = tuple(tables) == light.modes[: len(tables)]
    if not is_in_order or costs.size_of(sizes) > MAX_TABLE_ENTRIES + 0.5:
        return None
    leaf, heralded = plans.Leaf(CHOOSER, Ket(model, shape=sizes)), len(sizes) - len(tables)
    return SquareOrMean(leaf, direct, None, impurity, lambda ket: _selected(ket, heralded))


def of_linear_light(
    query: program.PureQuery, chance_of: Callable[[Light, Sequence[int]], Chance]
) -> Plan:
    """An overlap or a ket, over the root of the chance of its heralds."""
    ket = _pure(query.light)
    if isinstance(query, program.Amplitude):
        bra = _pure(query.bra)
        if bra.heralds.counts and ket.heralds.counts:
            raise UnsupportedError("An overlap needs one of its two states to have no heralds.")
        if bra.heralds.counts:
            return conjugate(of_linear_light(program.Amplitude(bra, ket), chance_of))
        counts = ket.heralds.counts
        target = bra.circuit.then(fock_states(counts), len(counts))
        plan: Plan = plans.Leaf(CHOOSER, Overlap(*_without_last_gates(ket.circuit, target)))
        plan = with_doubts(plan, bra)
    else:
        assert isinstance(query, program.AmplitudeTable)
        sizes = [*query.shape, *(n + 1 for n in ket.heralds.counts.values())]
        plan = _selected(_ket(ket.model, sizes), len(ket.heralds.counts))
    if ket.heralds.counts:
        chance = chance_of(ket, ket.heralds.modes)
        plan = plans.Ratio(plan, chance, 0.5, impurity=impurity_of(ket.model))
    return with_doubts(plan, ket)


def with_phases(query: program.PureQuery, plan_of: Callable[[program.PureQuery], Plan]) -> Plan:
    """Amplitudes, times the phase ⟨n|ψ⟩/|⟨n|ψ⟩| of each pure island that was counted in full."""
    for light in (query.light, query.bra) if isinstance(query, program.Amplitude) else ():
        light.check_is_state()
        if not light.is_pure:
            raise UnsupportedError(
                "An amplitude or an overlap needs a pure state, and loss, noise, a mixed input or "
                "a mode that was left out makes this one mixed. Ask for fock_prob or fidelity."
            )
    nothing, (of_ket, of_bra) = Light(Circuit(0, ()), ()), query.counted
    pairs = [(island, nothing) for light in of_ket for island in _counted_islands(light)]
    pairs += [(nothing, island) for light in of_bra for island in _counted_islands(light)]
    phases = [plan_of(program.Amplitude(*pair)) for pair in pairs]
    return _Turned(plan_of(query), phases) if phases else plan_of(query)


@dataclasses.dataclass(frozen=True, eq=False)
class _Turned(Plan):
    """Amplitudes of modulus up to 1, times `phases`.

    Moving the estimate of a phase onto the unit circle at most doubles its error.
    """

    amplitudes: Plan
    phases: Sequence[Plan]
    role = "The first of these, times the phases that heralds leave on modes of their own:"

    def shares(self, options: Options) -> list[Share]:
        first, second = options.split(2)
        epsilon = min(options.epsilon, 1.0) / (4 * len(self.phases))
        pairs = zip(self.phases, second.split(len(self.phases)), strict=True)
        own = Share(self.amplitudes, first, options.epsilon)
        return [own, *(Share(phase, each, epsilon) for phase, each in pairs)]

    def run(self, options: Options) -> Estimate:
        own, *others = self.shares(options)
        phases = [share.run() for share in others]
        turn = np.exp(1j * math.fsum(np.angle(complex(phase)) for phase in phases))
        rounding = ErrorBound(round_off=16 * UNIT_ROUNDOFF)
        error = ErrorBound.sum(2 * bound_of(phase) + rounding for phase in phases)
        value = dataclasses.replace(own, spent=error.total).run()
        return derived(np.asarray(value) * turn, bound_of(value) + error, value, *phases)


def _counted_islands(light: Light) -> Iterator[Light]:
    counts = light.heralds.known_counts
    for island in light.of(range(light.circuit.modes)).islands():
        if all(mode in counts for mode in island.modes):
            heralds = Heralds({i: counts[mode] for i, mode in enumerate(island.modes)})
            counted = Light(light.circuit.restricted(island.modes), (), heralds, is_island=True)
            if counted.circuit.gates and counted.has_ket:
                yield counted


def _pure(light: Light) -> Light:
    if (pure := light.as_linear(light.modes).pure) is None:
        raise UnsupportedError("Its model does not show the state to be pure.")
    return pure


def _ket(model: Model, sizes: Sequence[int]) -> Plan:
    """The amplitudes below `sizes`: those that leave the channel, sent through the last gates."""
    for label in model.counted_only.values():
        raise truncation.counting_only(label)
    bases, gain, lost, shape = {}, 1.0, 0.0, list(sizes)
    for mode, history in model.last_gates.items():
        basis, more = truncation.basis_before(sizes[mode], history)
        basis = basis[: int(min(model.reduced([mode]).cutoff(truncation.NEGLECTED**2), len(basis)))]
        bases[mode], shape[mode] = basis.conj().T, len(basis)
        gain *= float(np.abs(basis).sum(axis=0).max())
        lost += more + truncation.NEGLECTED
    program.check_table(shape)

    def after(ket: np.ndarray) -> np.ndarray:
        for mode, basis in bases.items():
            ket = np.moveaxis(np.tensordot(basis, ket, (1, mode)), 0, mode)
        return ket

    leaf, error = plans.Leaf(CHOOSER, Ket(model, shape=tuple(shape))), ErrorBound(truncation=lost)
    return plans.Mapped("Through the last gates:", [leaf], after, gain, 0, error) if bases else leaf


def _selected(ket: Plan, heralded: int) -> Plan:
    """Only the top level on that many final axes."""
    index = (..., *[-1] * heralded)
    return plans.Mapped("At the heralds' counts:", [ket], lambda a: a[index]) if heralded else ket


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
        "has one between two mixing gates."
    )


@dataclasses.dataclass(frozen=True, eq=False)
class SquareOrMean(plans.Delegating):
    """A probability as the square of an amplitude, or as an expectation where that is cheaper.

    Attributes:
        leaf: The query of the amplitudes.
        direct: The same probability as an expectation value.
        modes: The number of modes; None for a table, whose amplitudes are never sampled.
        impurity: A bound on the weight of the components that the amplitudes leave out.
        finish: Makes the plan of the amplitudes from a leaf with that query.
    """

    leaf: plans.Leaf
    direct: Plan
    modes: int | None
    impurity: float
    finish: Callable[[plans.Leaf], Plan] = lambda leaf: leaf
    role = "A probability"

    def delegate(self, options: Options) -> Plan:
        if not self._is_faint(options):
            return self.direct
        plan: Plan = plans.Lazy(self.role, lambda: self._cheaper(options))
        if options.method == "auto" and (self.modes or 0) > _FEW_MODES:
            plan = plans.Square(self.leaf, self.direct)
        elif options.method != "sample":
            plan = plans.FirstOf([self._exact_square(costs.QUICK_SECONDS), plan])
        if not self.impurity:
            return plan
        role = "The light is pure but for rounding:"
        return plans.Mapped(role, [plan], error=ErrorBound(round_off=self.impurity))

    def chain_rule(self, rule: plans.Rule) -> Plan:
        return self.direct.derivative(rule)

    def _exact_square(self, seconds: float) -> Plan:
        leaf = plans.ExactLeaf(self.leaf.chooser, self.leaf.query, seconds)
        return plans.Square(self.finish(leaf))

    def _cheaper(self, options: Options) -> Plan:
        """The choice where no exact amplitude is quick, for few modes or a table."""
        exactly, amplitude = dataclasses.replace(options, method="exact"), self.finish(self.leaf)
        square = plans.Square(amplitude, self.direct)
        if self.modes is None or options.method == "exact":
            seconds = math.inf if options.method == "sample" else square.seconds_or_inf(exactly)
            if math.isfinite(seconds) and seconds < self.direct.seconds_or_inf(options):
                return plans.FirstOf([self._exact_square(math.inf), self.direct])
            return self.direct
        if options.method == "auto" and self.direct.seconds_or_inf(exactly) <= costs.QUICK_SECONDS:
            return self.direct
        return square

    def _is_faint(self, options: Options) -> bool:
        if self.impurity > options.epsilon / 8:
            return False
        if self.impurity <= _FAINT or options.method == "sample":
            return True
        exactly = dataclasses.replace(options, method="exact")
        return self.direct.seconds_or_inf(exactly) > costs.INSTANT_SECONDS


def conjugate(amplitude: Plan) -> Plan:
    """⟨ket|bra⟩ from ⟨bra|ket⟩."""
    return plans.Mapped("The complex conjugate of:", [amplitude], lambda value: value.conj())


def impurity_of(model: Model) -> float:
    """A bound on the weight of the other components, which rounding hid or a mending took."""
    return model.impurity + sum(state.residue for state in model.inputs.states)


def fock_states(counts: Mapping[int, int]) -> list[gates.Gate]:
    """The gates that put these counts on their modes."""
    return [gates.Prepare((mode,), Fock(n)) for mode, n in counts.items() if n]
