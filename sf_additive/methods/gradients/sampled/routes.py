"""The sampled routes, each of which turns a gradient into `Means`."""

import abc
import math
from collections.abc import Iterator

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Declined, Randomized, Route, Stage
from sf_additive.methods.gradients.sampled import mean, transition
from sf_additive.methods.gradients.sampled.characteristic import Characteristic
from sf_additive.methods.phase_space.envelope import envelope_of, has_envelope
from sf_additive.model.derivatives.subsets import Subsets
from sf_additive.model.derivatives.summands import Summand
from sf_additive.model.operators.factors import Factor, FockOperator
from sf_additive.queries.gradient import Amplitude, Gradient, Mean
from sf_additive.queries.means import Means, NetworkMeans, gaussian_counts, phases_of
from sf_additive.queries.mesh_means import MeshMeans

# A click is two terms.
_MOST_CLICKS = 8


class _SampledGradient(Route[Gradient]):
    serves = Gradient
    stage = Stage.SAMPLED

    def offers(self, query: Gradient, options: Options) -> Iterator[Randomized]:
        yield mean.offer(self.name, self._means(query), options)

    @abc.abstractmethod
    def _means(self, query: Gradient) -> Means: ...


class SampledTransitionGradient(_SampledGradient):
    """Counts and amplitudes of any product input in a passive circuit."""

    name = "transition"

    def _means(self, query: Gradient) -> Means:
        try:
            return MeshMeans.of(query)
        except Declined:
            if isinstance(query.point.layout.network, str):
                raise
        point, meaning, rows = query.point, query.meaning, query.quantity.rows
        body = transition.Body(point.channel)
        target = meaning.target if isinstance(meaning, Amplitude) else None
        if isinstance(meaning, Mean) and body.is_pure and not point.layout.is_noisy:
            target = meaning.as_target(len(point.layout.registers))
        summands: list[Summand]
        if target is not None:
            summands = [transition.Overlap(body, query.reading, target)]
            rates = point.speeds.of_vector
        else:
            source = transition.Phased(body, query.reading)
            rates = source.rates(point.speeds)
            if isinstance(meaning, Subsets):
                block = query.points_of_a_subset
                summands = [transition.Gaps(source, meaning, point.layout.light.dark, block)]
            else:
                summands = [transition.Counts(source, each, rows) for each in phases_of(query)]
        bias = ErrorBound(truncation=body.error + getattr(summands[0], "error", 0.0))
        is_squared = target is not None and isinstance(meaning, Mean)
        return NetworkMeans(query, summands, is_squared, point.largest(rates), bias)


class SampledGaussianGradient(_SampledGradient):
    """Functions of the counts of Gaussian light. Only Φ is drawn."""

    name = "gaussian-fourier"

    def _means(self, query: Gradient) -> Means:
        summands, phases = gaussian_counts(query)
        if phases and all(each.is_fixed for each in phases):
            raise Declined("There is nothing to draw.")
        rate = query.point.largest(query.point.speeds.of_state)
        largest = max((p.norm(1) / p.norm("fro") for p in phases), default=1.0)
        return NetworkMeans(query, list(summands), False, rate, crest=largest)


class SampledCharacteristicGradient(_SampledGradient):
    """Matrices, counts and clicks on a few modes, for any product input and Gaussian circuit."""

    name = "characteristic"

    def _means(self, query: Gradient) -> Means:
        point, meaning = query.point, query.meaning
        if not isinstance(meaning, Mean) or meaning.totals or len(meaning.clicks) > _MOST_CLICKS:
            raise Declined("It takes matrices, counts and clicks on a few modes.")
        terms = meaning.expanded(point.layout.light.dark)
        matrices = [[_as_matrix(factor) for factor in factors.values()] for _, factors in terms]
        reading, channel = query.reading, point.channel
        summands, relative, constant = list[Summand](), 0.0, 0j
        for (c, factors), operators in zip(terms, matrices, strict=True):
            if not all(map(has_envelope, operators)):
                raise Declined("The operators span too many Fock levels to be sampled.", True)
            if not operators:
                constant += c
            elif c and all(operator.norm(1) for operator in operators):
                envelopes = [envelope_of(operator) for operator in operators]
                modes = [reading.modes.index(mode) for mode in factors]
                summands.append(Characteristic(reading, c, modes, envelopes, query.quantity.rows))
                pairs = zip(envelopes, operators, strict=True)
                own = sum((e.distance + o.error) / math.sqrt(e.second_moment) for e, o in pairs)
                relative = max(relative, math.expm1(min(own, 700)))
        # A generator weighs the error of a core by its levels.
        relative += sum(core.error * core.vectors.shape[1] for core in channel.cores)
        bias = ErrorBound(truncation=relative, round_off=sum(c.rounding for c in channel.cores))
        rate = point.largest(point.speeds.of_state)
        return NetworkMeans(query, summands, False, rate, bias, constant=constant)


def _as_matrix(factor: Factor) -> FockOperator:
    if isinstance(factor, FockOperator):
        return factor
    if factor.phi:
        raise Declined("It needs operators on finitely many Fock levels.")
    return factor.truncated(max(factor.p, factor.q) + 1)
