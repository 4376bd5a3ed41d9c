"""The sampled routes of a circuit that is passive but for its inputs and its Kerr gates."""

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.options import Options
from additive_core.routes import Declined, Randomized, Route, Sampled, Stage
from additive_core.routes.refusal import over_max_samples
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import Sampler, SumSampler
from sf_additive.methods.kerr import fock_paths, paths, readouts
from sf_additive.methods.kerr.expanding import MAX_SUMMED, Expanded, expanded
from sf_additive.methods.kerr.queries import KerrMean, KerrOverlap
from sf_additive.methods.kerr.steps import Shifters, SiteOperator
from sf_additive.model import passive
from sf_additive.model.operators.factors import (
    Factor,
    FockOperator,
    Ladder,
    degree_of,
    operator_norm,
    result_shape,
)
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.limits import TRUNCATION_SHARE, check_table, size_of
from sf_additive.queries.transition import Transition

# The share of epsilon that the expansions may take. Less would raise their norms.
EXPANSION_SHARE = 0.04
# A one-norm that few affordable circuits exceed, for the sake of a tolerance that precedes it.
_LIKELY_NORM = 64
# Every sample of a density matrix is a whole table.
_MOST_ENTRIES = 4096


class SampledKerrOverlap(Route[KerrOverlap]):
    """Amplitudes between any product states."""

    name = paths.NAME
    serves = KerrOverlap
    stage = Stage.SAMPLED

    def offers(self, query: KerrOverlap, options: Options) -> Iterator[Sampled]:
        sites, bra = query.sites, query.bra.model
        if bra.channel.transfer is None:
            raise Declined(passive.REFUSAL)
        linear = Overlap(sites.model, bra)
        transition, lost = linear.as_transition(TRUNCATION_SHARE * options.epsilon / _LIKELY_NORM)
        if transition.vanishes and not sites.displaced:
            raise Declined("The photon totals differ, so there is nothing to sample.")
        shift = sites.model.channel.shift - bra.channel.shift
        frame = paths.SitedTransition(
            transition,
            sites.rows[:, transition.ket.order],
            sites.commutators,
            sites.means,
            sites.noise,
            bra.channel.transfer[:, transition.bra.order].conj().T @ sites.responses,
            sites.means.conj() - shift.conj() @ sites.responses,
        )
        walker = fock_paths.quickest(frame, True)
        overhead = walker.overhead(len(frame.rows))
        gates = expanded(query, EXPANSION_SHARE * options.epsilon, 1, overhead)
        sampler = paths.PhaseSumSampler(walker, gates.steps)
        rounding = walker.rounding * math.sqrt(walker.second_moment) + sites.round_off
        bias = (lost + ErrorBound(round_off=rounding)) * gates.norm + linear.error
        bias += ErrorBound(truncation=gates.error)
        yield _within_budget(sampler.with_bias(bias), sampler.width, options)


class SampledKerrMean(Route[KerrMean]):
    """Any observable. The bra takes the steps of the ket backwards, with draws of its own."""

    name = paths.NAME
    serves = KerrMean
    stage = Stage.SAMPLED

    def offers(self, query: KerrMean, options: Options) -> Iterator[Sampled]:
        terms = _SharedByTerms(query, options.epsilon)
        samplers = [(weight, terms.sampler(factors)) for weight, factors in query.terms]
        total: Sampler
        if len(samplers) == 1 and samplers[0][0] == 1:
            total = samplers[0][1].with_bias(NO_ERROR, query.is_complex)
        elif any(sampler.shape for _, sampler in samplers):
            raise Declined("It takes no sum of tables.")
        else:
            total = SumSampler(samplers, query.is_complex)
        yield _within_budget(total, max(sampler.width for _, sampler in samplers), options)


class _SharedByTerms:
    """What the terms of a mean share."""

    def __init__(self, query: KerrMean, epsilon: float) -> None:
        self._query, sites, model = query, query.sites, query.sites.model
        self._site_of = dict(zip(query.detectors, sites.detectors.tolist(), strict=True))
        weights = [abs(weight) * operator_norm(factors) for weight, factors in query.terms]
        # The errors that may enter a term of norm 1, and a state.
        self._tolerance = TRUNCATION_SHARE * epsilon / max(math.fsum(weights), 1e-300)
        growths = [self._growth(degree_of(factors), _LIKELY_NORM) for _, factors in query.terms]
        self._fine = min(epsilon / max(float(np.dot(weights, growths)), 1e-300), 1.0)
        cut = TRUNCATION_SHARE * self._fine / _LIKELY_NORM**2
        reached = np.asarray(sites.rows.any(axis=0))
        inputs, self._cut = passive.squeezed_inputs(model, reached, cut)
        rows, none = sites.rows[:, inputs.order], np.zeros(inputs.order.size, complex)
        trace = Transition(inputs, inputs, np.eye(none.size, dtype=complex), none, none)
        fields = sites.means, sites.noise, rows.conj().T, sites.means.conj()
        self._frame = paths.SitedTransition(trace, rows, sites.commutators, *fields)
        self._expansions: dict[bool, Expanded] = {}

    def sampler(self, factors: Mapping[int, Factor]) -> paths.PhaseSumSampler:
        query, degree = self._query, degree_of(factors)
        check_table(shape := [*result_shape(factors), *(t.size for t in query.photon_totals)])
        if degree and self._cut:
            raise Declined("It takes no moments of squeezed inputs that are not Gaussian.")
        # Only the sites of the gates and of this term's detectors are carried.
        modes = [*factors, *query.clicks, *(m for t in query.photon_totals for m in t.weights)]
        shared = len(self._frame.rows) - len(self._site_of)
        own = {mode: shared + i for i, mode in enumerate(dict.fromkeys(modes))}
        kept = np.array([*range(shared), *(self._site_of[mode] for mode in own)], int)
        frame = self._frame.of_sites(kept)
        steps = self._bounded({own[mode]: f for mode, f in factors.items()}, own)
        walker = fock_paths.quickest(frame, not degree and all(step.only_shifts for step in steps))
        gates = self._expanded(walker, bool(degree))
        width = math.prod(step.width for step in gates.steps) ** 2
        for mode in query.clicks:  # 1 − |0⟩⟨0|
            steps.append(Shifters([own[mode]], [1, -1], [[1], [0]], width <= 2 * MAX_SUMMED))
            width *= steps[-1].width
        weight = gates.norm**2 * math.prod(step.weight for step in steps)
        rounding = weight * walker.rounding * math.sqrt(walker.second_moment)
        ladders = {m: f for m, f in factors.items() if isinstance(f, Ladder) and f.degree}
        powers = readouts.Polynomial.of(
            {own[mode]: ladder for mode, ladder in ladders.items()},
            [query.brightness.tail(self._site_of[mode]) for mode in ladders],
            query.brightness,
            self._tolerance / gates.norm**2,
            rounding / gates.norm**2,
        )
        backwards = [step.adjoint() for step in reversed(gates.steps)]
        path = [*gates.steps, *steps, *powers.steps, *backwards]
        is_counted = bool(shape) and not any(step.shape for step in steps)
        if not is_counted and size_of(shape) > _MOST_ENTRIES + 0.5:
            raise Declined(f"It samples at most {_MOST_ENTRIES:,} matrix elements at once.", True)
        kind = paths.PhaseSumTableSampler if is_counted else paths.PhaseSumSampler
        sampler = kind(walker, path, powers.size + powers.aliased)
        if sampler.shape != tuple(shape):
            raise Declined("It takes no table of both counts and matrix elements.")
        rounding *= powers.size * math.prod(step.weight for step in powers.steps)
        aliased = powers.aliased * gates.norm**2 * operator_norm(factors)
        bias = ErrorBound(round_off=rounding, quadrature=aliased)
        return sampler.with_bias(bias + self._of_state(factors, gates, powers.size))

    def _bounded(self, factors: Mapping[int, Factor], own: Mapping[int, int]) -> list[SiteOperator]:
        """The steps of all but clicks and ladder operators, from factors that are given by site."""
        phis = {s: f.phi for s, f in factors.items() if isinstance(f, Ladder) and not f.degree}
        matrices = {s: f for s, f in factors.items() if isinstance(f, FockOperator)}
        counted = {site: f for site, f in matrices.items() if f.is_diagonal}
        totals = [
            PhotonTotal({own[mode]: k for mode, k in total.weights.items()}, total.size)
            for total in self._query.photon_totals
        ]
        return [
            *([Shifters([*phis], [1], [[*phis.values()]], True)] if phis else []),
            *([readouts.CountReadout(counted, totals)] if counted or totals else []),
            *(readouts.MatrixReadout(s, f) for s, f in matrices.items() if s not in counted),
        ]

    def _expanded(self, walker: paths.PathKernel, is_unbounded: bool) -> Expanded:
        """The bound on a moment holds for the state of one term, so no gate is summed for one."""
        if is_unbounded not in self._expansions:
            overhead = -1.0 if is_unbounded else walker.overhead(len(self._frame.rows))
            tolerance = EXPANSION_SHARE * self._fine
            self._expansions[is_unbounded] = expanded(self._query, tolerance, 2, overhead)
        return self._expansions[is_unbounded]

    def _growth(self, degree: int, norm: float) -> float:
        """A bound on ‖wψ‖ + ‖wψ̃‖, for the true state and an expansion of this one-norm."""
        return self._query.brightness.growth(degree) * (1 + norm) if degree else 2.0

    def _of_state(self, factors: Mapping[int, Factor], gates: Expanded, size: float) -> ErrorBound:
        """What the errors of the state and of the operators can do to the term."""
        sites, degree = self._query.sites, degree_of(factors)
        operators = [f for f in factors.values() if isinstance(f, FockOperator)]
        norm = math.prod(operator.norm(2) + operator.error for operator in operators)
        cut = gates.error + sites.model.truncation_error + self._cut * gates.norm
        slope = self._growth(degree, gates.norm) if degree else 2 + cut
        moved = (norm - operator_norm(factors)) * self._query.brightness.growth(degree)
        # Rounding moves no weight to high photon numbers, so it meets the moment of a term.
        rounding = 2 * sites.round_off * gates.norm**2 * size * (1 + degree)
        return ErrorBound(truncation=norm * cut * slope + moved, round_off=norm * rounding)


def _within_budget(sampler: Sampler, width: int, options: Options) -> Sampled:
    """A sample that adds up `width` terms counts that many times towards `max_samples`."""
    plan = SamplePlan(sampler, options.epsilon, options.delta)
    if plan.fits(most := max(options.max_samples // width, 1)):
        return Sampled(sampler)
    affordable = plan.affordable_epsilon(most) or math.inf
    run = functools.partial(estimate_mean, sampler)
    raise over_max_samples(
        Randomized(paths.NAME, plan.seconds, plan.samples * width, run, affordable), options
    )
