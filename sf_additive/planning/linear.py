"""Light that has a linear model: its queries become those of `routes.CHOOSER`."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import Nested, Route, Stage, part_of
from additive_core.running.threads import blas_for
from sf_additive.model import fock_space
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import Model
from sf_additive.model.operators.factors import (
    NO_CLICK,
    Factors,
    FockOperator,
    Term,
    count_projector,
)
from sf_additive.model.reduced import Reduced
from sf_additive.model.states import gaussian
from sf_additive.model.states.tensor import MAX_CUTOFF, trim
from sf_additive.planning.heralds import chance_of, click_terms, conditional, joined, lower_bound
from sf_additive.planning.pure import Pure
from sf_additive.planning.routes import Plan
from sf_additive.planning.sums import Sum
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries import program, truncation
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.limits import check_table


class LinearOptics(Route[program.ProgramQuery]):
    """Product inputs, a Gaussian channel, and one-mode gates before the detectors, at any size."""

    name = "linear optics"
    serves = program.ProgramQuery
    stage = Stage.FIRST

    def offers(self, query: program.ProgramQuery, options: Options) -> Iterator[Nested]:
        def run(options: Options) -> Estimate:
            with blas_for(query.light.circuit.modes):
                return _answer(query, options)

        yield Nested(self.name, run)


def _answer(query: program.ProgramQuery, options: Options) -> Estimate:
    linear = Linear.seen_from(query.light, query.seen)
    match query:
        case program.Mean():
            return linear.expect(query.terms, options, query.is_complex, query.photon_totals)
        case program.Counts():
            return linear.probability(query.counts, options)
        case program.CountTable():
            return linear.probabilities(query.sizes, options)
        case program.Clicks():
            return linear.expect(click_terms(linear.model, query.clicks), options, False)
        case program.CoherentFidelity():
            return linear.coherent_fidelity(query.alphas, options)
        case program.Amplitude():
            return _pure(linear).overlap(
                _pure(Linear.seen_from(query.bra, query.bra.modes)), options
            )
        case program.AmplitudeTable():
            return _pure(linear).ket(query.cutoff, options)
        case program.Purification():
            return _purification(linear, query.fine, options)
    raise UnsupportedError("It does not know this query.")


def _pure(linear: "Linear") -> Pure:
    if linear.pure is None:
        raise UnsupportedError("Its model does not show the state to be pure.")
    return linear.pure


class Linear(Light):
    """Light whose circuit has a model."""

    @classmethod
    def seen_from(cls, light: Light, modes: Collection[int]) -> "Linear":
        """The light as far as `modes` see it, or an `UnsupportedError` with the obstacle.

        A gate outside the theory does no harm where it cannot reach them.
        """
        if light.heralds.quadratures and light.heralds_of(modes).quadratures:
            raise UnsupportedError(
                "These modes are entangled with non-Gaussian light that MeasureHomodyne or "
                "MeasureHeterodyne has measured."
            )
        if not light.circuit.is_linear:
            past = light.past_of(modes)
            _ = past.model
            return cls(past, tuple(modes), light.heralds_of(modes), light.is_island)
        whole = cls(light.circuit, light.modes, light.heralds, light.is_island)
        kept: Linear = light.memo.setdefault(("linear", light.modes), whole)
        return kept

    @property
    def model(self) -> Model:
        return self.circuit.model

    def plain(self, modes: Sequence[int]) -> Reduced | None:
        """The modes' state, if no herald or last gate stands between them and the channel."""
        model = self.model
        if self.heralds_of(modes).modes or any(
            w in model.last_gates or w in model.counted_only for w in modes
        ):
            return None
        return model.reduced(modes)

    def expect(
        self,
        terms: Sequence[Term],
        options: Options,
        is_complex: bool,
        photon_totals: Sequence[PhotonTotal] = (),
    ) -> Estimate:
        """Σ c ⟨⊗ factors⟩, with one more axis for each photon total."""
        seen = {mode for _, factors in terms for mode in factors}
        seen.update(mode for total in photon_totals for mode in total.weights)
        terms = joined(self.heralds_of(seen), self.model, terms)
        return self._given(seen, Sum.of(self.model, terms, is_complex, photon_totals), options)

    def probability(self, counts: Mapping[int, int], options: Options) -> Estimate:
        """The chance of these photon counts."""
        factors = {mode: count_projector(n) for mode, n in counts.items()}
        plan = self._counting(factors, [counts.get(mode, 0) for mode in self.modes], False)
        return self._given(counts, plan, options)

    def probabilities(self, sizes: Mapping[int, int], options: Options) -> Estimate:
        return self._given(sizes, self.table(sizes), options)

    def table(self, sizes: Mapping[int, int]) -> Plan:
        """The plan of `probabilities`, before it is divided by the chance of the heralds."""
        check_table(sizes.values())
        factors = {mode: FockOperator.counts(size) for mode, size in sizes.items()}
        return self._counting(factors, list(sizes.values()), True)

    def coherent_fidelity(self, alphas: Sequence[complex], options: Options) -> Estimate:
        """⟨α|ρ|α⟩ over all modes."""
        shifts = {mode: -alpha for mode, alpha in zip(self.modes, alphas, strict=True) if alpha}
        if not shifts:
            return self.probability(dict.fromkeys(self.modes, 0), options)
        for mode in shifts.keys() & self.model.counted_only.keys():
            raise truncation.counting_only(self.model.counted_only[mode])
        model, heralds = self.model.displaced(shifts), self.heralds_of(self.modes)
        terms = joined(heralds, model, [(1, dict.fromkeys(self.modes, NO_CLICK))])
        return self._given(self.modes, Sum.of(model, terms, False), options)

    def herald_floor(self, modes: Iterable[int], options: Options) -> Estimate:
        """A lower bound on the chance of these modes' heralds, as an estimate without error."""
        heralds = self.heralds_of(modes)
        chance = lower_bound(chance_of(heralds, self.model), options)
        return derived(float(chance) - chance.error, NO_ERROR, chance)

    def cutoff(self, mode: int, chance: float) -> float:
        """A count that the mode reaches with at most this `chance`, heralds aside.

        It is infinite behind gates that have no such bound.
        """
        model = self.model.for_counting
        return math.inf if mode in model.last_gates else model.reduced([mode]).cutoff(chance)

    @functools.cached_property
    def pure(self) -> Pure | None:
        """The same state as a pure one, where that can be told from the program."""
        relatives = self.relatives(self.modes)
        heralds = self.heralds.within(relatives)
        if heralds.quadratures:
            return None
        counts = heralds.known_counts
        order = [*self.modes, *counts]
        numbered = {len(self.modes) + i: n for i, n in enumerate(counts.values())}
        if (
            len(order) == len(relatives)
            and (circuit := self.circuit.restricted(order)).model.is_pure
        ):
            return Pure(circuit, numbered)
        reduced = dataclasses.replace(self, heralds=Heralds()).plain(order)
        if reduced is None or reduced.inputs.states or any(heralds.clicks.values()):
            return None
        if not gaussian.is_pure(reduced.covariance, reduced.rounding):
            return None
        modes = tuple(range(len(order)))
        steps = gaussian.preparation(
            modes, reduced.mean, reduced.covariance, reduced.rounding, pure_within=reduced.rounding
        )
        return Pure(Circuit(len(order), steps), numbered)

    def _counting(self, factors: Factors, pattern: Sequence[int], is_table: bool) -> Plan:
        @functools.cache
        def direct() -> Sum:
            terms = joined(self.heralds_of(factors), self.model, [(1, factors)])
            return Sum.of(self.model, terms, False)

        whole = tuple(factors) == self.modes if is_table else len(factors) == len(self.modes)
        if whole and self.pure is not None:
            return self.pure.probabilities(pattern, is_table, direct)
        return direct()

    def _given(self, modes: Collection[int], plan: Plan, options: Options) -> Estimate:
        """A value on `modes`, over the chance of their heralds."""
        if (heralds := self.heralds_of(modes)).modes:
            result = conditional(plan, chance_of(heralds, self.model), options)
        else:
            result = plan.run(options)
        return with_doubts(result, self.circuit, modes)


def _purification(output: Linear, fine: float, options: Options) -> Estimate:
    """The state is read at the end of the channel, where its tails are bounded.

    Then it goes through its last gates. Unless it is sampled, the tails cut are also below `fine`.
    """
    model, modes, root = output.model, output.modes, options.part(0, delta=options.delta / 2)
    for mode in model.counted_only.keys() & set(modes):
        raise truncation.counting_only(model.counted_only[mode])
    floor = output.herald_floor(modes, root.part(0))
    tail = options.epsilon / 8 if options.method == "sample" else min(options.epsilon / 8, fine)
    cutoffs = [model.reduced([w]).cutoff(tail**2 * float(floor) / len(modes)) for w in modes]
    if max(cutoffs) > MAX_CUTOFF:
        raise fock_space.too_bright()
    sizes = [int(cutoff) for cutoff in cutoffs]
    last = {id(gate) for mode in modes for gate in model.last_gates.get(mode, ())}
    if last:
        earlier = [gate for gate in output.circuit.gates if id(gate) not in last]
        output = dataclasses.replace(output, circuit=Circuit(output.circuit.modes, earlier))

    levels, pure = math.prod(sizes), output.pure
    if pure is not None and len(modes) > 1 and options.method != "sample":
        gain = 3 * max(sizes) ** (len(modes) / 2)
        with part_of(root.part(1), options.epsilon / (2 * gain)) as own:
            source = pure.ket(max(sizes), own)
        psi = np.asarray(source)[..., None]
    else:
        gain = levels**1.5  # The nearest positive matrix is no farther in the Frobenius norm.
        with part_of(root.part(1), options.epsilon / (2 * gain)) as own:
            check_table([*sizes, *sizes])
            factors = dict(zip(modes, map(FockOperator.elements, sizes), strict=True))
            source = output.expect([(1, factors)], own, True)
        axes = [*range(0, 2 * len(modes), 2), *range(1, 2 * len(modes), 2)]
        rho = np.asarray(source).transpose(axes).reshape(levels, levels)
        weights, vectors = np.linalg.eigh((rho + rho.conj().T) / 2)
        psi = (vectors * np.sqrt(np.maximum(weights, 0.0)))[:, ::-1].reshape(*sizes, levels)
    psi, lost = trim(psi, len(modes), tail / 8)
    for axis, mode in enumerate(modes):
        for gate in model.last_gates.get(mode, ()):
            psi, more = fock_space.apply_on_axis(gate, psi, axis)
            lost += more
    error = gain * bound_of(source) + ErrorBound(truncation=2 * tail + 3 * lost)
    with part_of(options, options.epsilon, error.total * (1 - 1e-9)):
        return derived(psi, error, floor, source)
