"""The routes through Kerr gates.

One samples a circuit that is passive but for its inputs and those gates. Two take an amplitude
behind a few of them term by term, each as a query of linear optics.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.errors import round_up
from additive_core.options import Options
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, bound_of
from additive_core.routes import Declined, Exact, Offer, Route, Stage, route
from additive_core.routes.chooser import Chooser
from additive_core.running.threads import check_stopped
from additive_core.sampling.mean import SamplePlan
from additive_core.sampling.samplers import Sampler, SumSampler
from sf_additive.methods.kerr.expansions import EXPANSION_SHARE, MAX_SUMMED, Expanded, shortest
from sf_additive.methods.kerr.paths import Paths, PhaseSumSampler
from sf_additive.methods.kerr.pruning import (
    model_of,
    model_without_kerr,
    of_amplitude,
    of_mean,
    split,
)
from sf_additive.methods.kerr.sites import (
    Brightness,
    CountReadout,
    MatrixReadout,
    Shifters,
    SiteOperator,
    Sites,
    Tail,
    monomials,
)
from sf_additive.model import passive
from sf_additive.model.circuit import Circuit
from sf_additive.model.gates import Gate, KerrGate, Rotate, Squeeze, modes_of
from sf_additive.model.linear import Model
from sf_additive.model.operators import one_mode
from sf_additive.model.operators.one_mode import Factors, FockOperator, Ladder
from sf_additive.queries.amplitudes import Overlap, Transition
from sf_additive.queries.limits import TIGHT, TRUNCATION_SHARE, budget_seconds
from sf_additive.queries.program import Amplitude, Mean, ProgramQuery

# A one-norm that few affordable circuits exceed, for the sake of a tolerance that precedes it.
_LIKELY_NORM = 64
# Every sample of a density matrix is a whole table.
_MOST_ENTRIES = 4096
# At a larger epsilon the expansions and the truncations take more of it.
_MARGIN = 1.1
# Each term is lowered anew, and so is each prefix of one, for the sake of its tails.
MAX_TERMS = 1024
# Planning stays below this many seconds.
_PLANNING = 2.0
# A gate has at least two terms, unless it is hardly a gate.
_MOST_GATES = MAX_TERMS.bit_length()

# Linear circuits, each after its coefficient.
_Terms = list[tuple[complex, list[Gate]]]


@route(PhaseSumSampler.name, ProgramQuery, Stage.SAMPLED)
def sampled_phase_sum(query: ProgramQuery, options: Options) -> Iterator[Offer]:
    """Any number of modes, at a cost that grows with the one-norms of the gates.

    A sample that adds up several terms counts that many times towards `max_samples`.
    """
    if not isinstance(query, Amplitude | Mean):
        raise Declined("It gives single amplitudes and means, but not a whole ket or state.")
    if not options.epsilon:
        raise Declined("It samples, which needs a positive epsilon.")
    for may_sum in True, False:
        if isinstance(query, Amplitude):
            sampler, width, gates = _of_amplitude(query, options.epsilon, may_sum)
        else:
            sampler, width, gates = _MeanTerms(query, options.epsilon, may_sum).total()
        plan = SamplePlan(sampler, options.epsilon, options.delta)
        if plan.fits(most := max(options.max_samples // width, 1)):
            yield sampler
            return
    offer = plan.offer(dataclasses.replace(options, max_samples=most), 0.0)
    affordable = round_up(_MARGIN * (offer.affordable_epsilon or math.inf))
    offer = dataclasses.replace(offer, samples=offer.samples * width, remark=gates.costliest)
    yield dataclasses.replace(offer, affordable_epsilon=affordable)


def _of_amplitude(query: Amplitude, epsilon: float, may_sum: bool) -> tuple[Sampler, int, Expanded]:
    """The sampler between any two product states, its width, and the gates in it."""

    def prepare() -> tuple[Brightness, Model]:
        ket, bra = of_amplitude(query)
        return Brightness(Sites(ket)), model_of(bra.modes, bra.gates)

    brightness, bra = query.light.kept("Kerr sites", query, prepare)
    sites, linear = brightness.sites, Overlap(brightness.sites.model, bra)
    if bra.channel.transfer is None:
        raise Declined(passive.REFUSAL)
    transition, lost = linear.as_transition(TRUNCATION_SHARE * epsilon / _LIKELY_NORM)
    if transition.vanishes and not sites.displaced:
        raise Declined("The photon totals differ, so there is nothing to sample.")
    onward = sites.model.channel.transfer @ sites.rows.conj().T
    shift = sites.model.channel.shift - bra.channel.shift
    read = bra.channel.transfer[:, transition.bra.order].conj().T @ onward
    slopes = sites.means.conj() - shift.conj() @ onward
    paths = Paths.for_shifters(sites, transition, np.vstack([read, slopes]))
    gates = Expanded(brightness, EXPANSION_SHARE * epsilon, 1, paths.overhead if may_sum else -1)
    sampler = PhaseSumSampler(paths, gates.steps)
    rounding = paths.rounding(np.arange(len(sites.rows))) + sites.round_off
    bias = (lost + ErrorBound(round_off=rounding)) * gates.norm + linear.error
    return sampler.with_bias(bias + ErrorBound(truncation=gates.error)), sampler.width, gates


class _MeanTerms:
    """Any observable. The bra takes the steps of the ket backwards, with draws of its own."""

    def __init__(self, query: Mean, epsilon: float, may_sum: bool) -> None:
        self._query, self._terms = query, query.terms or [(0, {})]
        self._light = light = query.light.kept(
            "Kerr sites", query, lambda: Brightness(Sites(of_mean(query), query.seen))
        )
        sites, degrees = light.sites, [one_mode.degree_of(factors) for _, factors in self._terms]
        weights = [abs(weight) * one_mode.operator_norm(factors) for weight, factors in self._terms]
        # The errors that may enter a term of norm 1, and a state.
        self._tolerance = TRUNCATION_SHARE * epsilon / max(math.fsum(weights), 1e-300)
        growths = [light.growth(d) * (1 + _LIKELY_NORM) if d else 2.0 for d in degrees]
        fine = min(epsilon / max(float(np.dot(weights, growths)), 1e-300), 1.0)
        cut = TRUNCATION_SHARE * fine / _LIKELY_NORM**2
        reached = np.asarray(sites.rows.any(axis=0))
        inputs, self._cut = passive.squeezed_inputs(sites.model, reached, cut)
        if any(degrees) and self._cut:
            raise Declined("It takes no moments of squeezed inputs that are not Gaussian.")
        none = np.zeros(inputs.order.size, complex)
        trace = Transition(inputs, inputs, np.diag(1 + none), none, none)
        responses = np.vstack([sites.rows[:, inputs.order].T, sites.means]).conj()
        kind = Paths.for_shifters if query.is_diagonal and not any(degrees) else Paths
        self._paths = kind(sites, trace, responses)
        # The bound on a moment holds for the state of one term, so no gate is summed for one.
        overhead = self._paths.overhead if may_sum and not any(degrees) else -1.0
        self._gates = Expanded(light, EXPANSION_SHARE * fine, 2, overhead)

    def total(self) -> tuple[Sampler, int, Expanded]:
        """The sampler of all terms, its largest width, and the gates in it."""
        samplers = [(weight, self._sampler(factors)) for weight, factors in self._terms]
        width = max(sampler.width for _, sampler in samplers)
        if len(samplers) == 1 and samplers[0][0] == 1:
            return samplers[0][1].with_bias(NO_ERROR, self._query.is_complex), width, self._gates
        if any(sampler.shape for _, sampler in samplers):
            raise Declined("It takes no sum of tables.")
        return SumSampler(samplers, self._query.is_complex), width, self._gates

    def _sampler(self, factors: Factors) -> PhaseSumSampler:
        gates, site_of = self._gates, self._light.sites.detectors
        shape = (*one_mode.result_shape(factors), *(total.size for total in self._query.totals))
        by_site = {site_of[mode]: factor for mode, factor in factors.items()}
        ladders = {s: f for s, f in by_site.items() if isinstance(f, Ladder) and f.degree}
        bounded = self._bounded(by_site)
        weight, both = math.prod(step.weight for step in bounded), gates.norm**2
        passed = [*ladders, *(site for step in (*gates.steps, *bounded) for site in step.sites)]
        rounding = weight * self._paths.rounding(np.unique(np.array(passed, int)))
        allowed = self._tolerance / both
        powers, size, aliased = monomials(ladders, self._light, allowed, rounding)
        if any(step.shape for step in bounded) and costs.size_of(shape) > _MOST_ENTRIES + 0.5:
            raise Declined(f"It samples at most {_MOST_ENTRIES:,} matrix elements at once.", True)
        path = [*gates.steps, *bounded, *powers, *(step.adjoint() for step in gates.steps[::-1])]
        sampler = PhaseSumSampler(self._paths, path, size + aliased)
        if sampler.shape != shape:
            raise Declined("It takes no table of both counts and matrix elements.")
        rounding *= size * math.prod(step.weight for step in powers)
        bias = ErrorBound(round_off=rounding, quadrature=aliased * one_mode.operator_norm(factors))
        return sampler.with_bias(both * bias + self._of_state(factors, size))

    def _bounded(self, factors: Factors) -> list[SiteOperator]:
        """The steps of all but ladder operators, from factors that are given by site."""
        site_of, found = self._light.sites.detectors, list[SiteOperator]()
        phis = {s: f.phi for s, f in factors.items() if isinstance(f, Ladder) and not f.degree}
        matrices = {s: f for s, f in factors.items() if isinstance(f, FockOperator)}
        axes = [({site: 1}, f) for site, f in matrices.items() if f.is_diagonal]
        for total in self._query.totals:
            weights = {site_of[mode]: k for mode, k in total.weights.items()}
            axes.append((weights, FockOperator.counts(total.size)))
        found += [Shifters([*phis], [1], [[*phis.values()]], True)] if phis else []
        found += [CountReadout(axes)] if axes else []
        found += [MatrixReadout(s, f) for s, f in matrices.items() if not f.is_diagonal]
        width = math.prod(step.width for step in self._gates.steps) ** 2
        for mode in self._query.clicks:  # 1 − |0⟩⟨0|
            is_summed = width <= 2 * MAX_SUMMED
            found.append(Shifters([site_of[mode]], [1, -1], [[1], [0]], is_summed))
            width *= found[-1].width
        return found

    def _of_state(self, factors: Factors, size: float) -> ErrorBound:
        """What the errors of the state and of the operators can do to the term."""
        sites, gates, degree = self._light.sites, self._gates, one_mode.degree_of(factors)
        operators = [f for f in factors.values() if isinstance(f, FockOperator)]
        norm = math.prod(operator.norm(2) + operator.error for operator in operators)
        cut = gates.error + sites.model.truncation_error + self._cut * gates.norm
        # The slope bounds ‖wψ‖ + ‖wψ̃‖, for the true state and the expanded one.
        growth = self._light.growth(degree)
        slope = growth * (1 + gates.norm) if degree else 2 + cut
        moved = (norm - one_mode.operator_norm(factors)) * growth
        # Rounding moves no weight to high photon numbers, so it meets the moment of a term.
        rounding = 2 * sites.round_off * gates.norm**2 * size * (1 + degree)
        return ErrorBound(truncation=norm * cut * slope + moved, round_off=norm * rounding)


@dataclasses.dataclass(eq=False)
class SummedTerms(Route[Amplitude]):
    """Any Gaussian gates, where `chooser` has an exact route to each term."""

    chooser: Chooser
    name = "term by term"
    serves = Amplitude
    planning_seconds = costs.seconds(calls=15_000)  # It expands every gate before it can quote.

    def offers(self, query: Amplitude, options: Options) -> Iterator[Exact]:
        ket, bra = of_amplitude(query)
        totals = ket.most_photons, bra.most_photons  # Neither has any loss.
        if totals[0] != totals[1] and math.isfinite(sum(totals)):
            yield Exact.known(self.name, 0j)
            return
        target = model_of(bra.modes, bra.gates)
        own = dataclasses.replace(options, epsilon=0.0, method="exact")
        # Phase shifters change no cost, so a term is quoted before any is made.
        unshifted = Overlap(model_without_kerr(ket), target)
        each = self.chooser.choose(unshifted, own).exact_seconds
        if each > budget_seconds(options):
            raise Declined("Even one term has no exact route within max_terms.")
        try:
            terms, missed = _linear_terms(ket, TIGHT)
        except Declined:
            terms, missed = _linear_terms(ket, max(EXPANSION_SHARE * options.epsilon, TIGHT))

        def compute(options: Options) -> tuple[complex, ErrorBound]:
            value, error = 0j, missed
            for coefficient, term in terms:
                check_stopped()
                choice = self.chooser.choose(Overlap(model_of(ket.modes, term), target), own)
                if (part := choice.exact_within(math.inf)) is None:
                    raise Declined("One of its terms has no exact route within max_terms.", True)
                value += coefficient * complex(part)
                error += abs(coefficient) * bound_of(part)
            return value, error

        yield Exact(self.name, len(terms) * (each + _lowering_seconds(ket)), compute)


@dataclasses.dataclass(eq=False)
class SampledTerms(Route[Amplitude]):
    """Gaussian inputs with squeezing anywhere, which only a term's own model makes passive."""

    chooser: Chooser
    name = "sampled terms"
    serves = Amplitude
    stage = Stage.SAMPLED

    def offers(self, query: Amplitude, options: Options) -> Iterator[Offer]:
        ket, bra = of_amplitude(query)
        if not (options.epsilon and any(isinstance(gate, Squeeze) for gate in split(ket.gates)[1])):
            raise Declined("It is only needed for squeezing after modes have met.")
        terms, missed = _linear_terms(ket, EXPANSION_SHARE * options.epsilon)
        own = dataclasses.replace(options, epsilon=options.epsilon / sum(abs(c) for c, _ in terms))
        target, samplers = model_of(bra.modes, bra.gates), []
        for coefficient, term in terms:
            overlap = Overlap(model_of(ket.modes, term), target)
            if (sampler := self.chooser.choose(overlap, own).sampler) is None:
                raise Declined("Its terms squeeze light that is not Gaussian after modes have met.")
            samplers.append((coefficient, sampler))
        total = SumSampler(samplers, True).with_bias(missed)
        total.name = self.name
        yield total


def _linear_terms(ket: Circuit, tolerance: float) -> tuple[_Terms, ErrorBound]:
    """The terms, and how far their sum is from the ket."""
    inputs, body = split(ket.gates)
    if (count := sum(isinstance(gate, KerrGate) for gate in body)) > _MOST_GATES:
        raise Declined(f"It takes at most {_MOST_GATES} Kerr gates.")
    terms, error, norm = [(1 + 0j, inputs)], 0.0, 1.0
    most = min(MAX_TERMS, _PLANNING / _lowering_seconds(ket))
    for gate in body:
        if not isinstance(gate, KerrGate):
            for _, term in terms:
                term.append(gate)
            continue
        check_stopped()
        modes, models = modes_of(gate), [model_of(ket.modes, term) for _, term in terms]
        tails = [Tail.widest([model.reduced([mode]) for model in models]) for mode in modes]
        found = shortest(gate, tails, tolerance / count / norm)
        if found is None or len(terms) * found.terms > most:
            raise Declined(f"With {gate.label} the sum passes {most:.0f} terms.", True)
        (phases,) = found.factors
        error, norm = error + norm * found.error, norm * found.norm
        terms = [
            (before * c, [*term, *map(Rotate, modes, angles.tolist())])
            for before, term in terms
            for c, angles in zip(phases.coefficients.tolist(), phases.angles, strict=True)
        ]
    rounding = 16 * (len(terms) + count) * norm * UNIT_ROUNDOFF
    return terms, ErrorBound(truncation=error, round_off=rounding)


def _lowering_seconds(circuit: Circuit) -> float:
    entries = circuit.modes * sum(len(modes_of(gate)) ** 2 for gate in circuit.gates)
    return costs.seconds(calls=250 + 5 * len(circuit.gates), steps=entries)
