"""Corollary 3: photon counts are the Fourier transform of ⟨∏ Φⁿ⟩, which Theorem 2 samples."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Sampled, Stage, route
from additive_core.sampling.samplers import Spread, TableSampler
from sf_additive.methods.permanent.terms import CountTerms, turn
from sf_additive.methods.permanent.transition import TransitionSampler
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, real_form
from sf_additive.model.operators.fourier import CountAngles
from sf_additive.model.passive import PassiveView, passive_view
from sf_additive.model.photons import Photons
from sf_additive.queries.amplitudes import phase_transition
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import TRUNCATION_SHARE


@route("fourier", Expectation, Stage.SAMPLED)
def sampled_counts(query: Expectation, options: Options) -> Iterator[Sampled]:
    """Any function of the photon counts behind a passive circuit."""
    if reason := query.sampling_obstacle:
        raise Declined(reason)
    tolerance = TRUNCATION_SHARE * options.epsilon
    counting, cut = query.as_counting(tolerance / 2)
    # With one Φ, ideal light takes one matrix product in place of two.
    if not query.is_ideal or (counting.readouts and query.reduced.is_phase_free):
        with contextlib.suppress(Declined):  # Very many bright sources take the general way.
            sampler = CountingSampler(counting, _photon_terms(query.photons, counting))
            sampler.name = sampled_counts.name if query.is_ideal else "imperfect-fourier"
            yield Sampled(sampler.with_bias(cut))
            return
    size = math.prod(readout.norm(2) for readout in counting.readouts)
    view = passive_view(query.model, query.modes, tolerance / (4 * max(size, 1.0)))
    cut += ErrorBound(truncation=2 * view.error * size)
    if counting.readouts or view.noise.size:
        yield Sampled(
            CountingSampler(counting, CoherentTerms(view, counting.kinds[2])).with_bias(cut)
        )
    else:
        yield Sampled(TransitionSampler(phase_transition(view, counting.phi)).with_bias(cut))


class CountingSampler(TableSampler):
    """Samples of ⟨∏ Φⁿ⟩ at random angles. Their second moment grows by ∏ Σₙ |f(n)|²."""

    name = "fourier"

    def __init__(self, counting: Counting, terms: "CountTerms | CoherentTerms") -> None:
        weights, self._phi, _ = counting.kinds
        self._terms, self._angles = terms, (angles := CountAngles(weights, counting.readouts))
        self.second_moment = terms.second_moment * angles.second_moment
        self.shape, self.bound = angles.shape, terms.bound * angles.norm * (1 + 1e-9)
        rounding = terms.rounding + 64 * angles.turns * terms.energy * UNIT_ROUNDOFF
        self.bias = ErrorBound(round_off=rounding * math.sqrt(self.second_moment))
        self.seconds = angles.seconds + terms.seconds
        self.setup_seconds = angles.setup_seconds + terms.setup_seconds

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        angles = self._angles.drawn(rng, count)
        changes = self._phi[:, None] * self._angles.phases(angles) - 1
        values = self._terms.sample(rng, changes) * self._angles.factors(angles)
        return values, self._angles.spread(angles)


class CoherentTerms:
    """What `CountTerms` samples, for any other product input, by Theorem 2."""

    bound = math.inf

    def __init__(self, view: PassiveView, kinds: np.ndarray) -> None:
        self._transition, self._kinds = phase_transition(view, np.zeros(len(kinds))), kinds
        self._source = source = Source(view.inputs, False)
        self._forward = source.real_map(view.transfer)
        self._back = real_form(np.vstack([view.transfer.conj().T, view.shift.conj()]))
        self._shift, self._noise = as_points(view.shift[:, None]), as_points(view.noise)
        self.energy = 1 + np.vdot(view.shift, view.shift).real + np.sum(self._noise**2)
        self.energy += sum(getattr(state, "mean_photons", 1.0) for state in view.inputs.states)
        self.rounding = self._transition.rounding + 64 * len(kinds) * self.energy * UNIT_ROUNDOFF
        self.second_moment = source.second_moment
        products = self._forward.size + self._back.size + self._noise.size
        self.seconds = source.seconds + costs.seconds(
            blas_flops=1.5 * products, steps=len(kinds), functions=2 + 2 * self._noise.shape[1]
        )
        self.seconds += sum(group.bargmann_seconds for group, _ in view.inputs.groups)
        self.setup_seconds = costs.seconds(calls=40 + 10 * len(view.inputs.groups), steps=products)

    def sample(self, rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
        """One term for each column of `changes`, which holds Φ − 1 of each kind of mode."""
        spans = batches(changes.shape[1], sum(self._forward.shape) + len(self._back))
        return np.concatenate([self._batch(rng, changes[:, span]) for span in spans])

    def _batch(self, rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
        count = changes.shape[1]
        variables, product, components = self._source.draw(rng, count)
        light = self._forward @ variables
        if self._noise.size:
            kicks = self._noise @ rng.standard_normal((self._noise.shape[1], count))
            light += kicks
        if self._shift.any():
            light += self._shift
        turn(light, np.array([changes.real, changes.imag]), self._kinds)
        if self._noise.size:  # The factor exp(conj(kicks)·light).
            product[2] += np.einsum("ji,ji->i", kicks, light)
            product[3] += np.sum(kicks[::2] * light[1::2] - kicks[1::2] * light[::2], axis=0)
        y = self._back @ light
        product[2:] += y[-2:]
        self._source.add_to(y, variables)
        self._transition.read(y, product, components)
        return evaluate(product, self._source.log_factor)


def _photon_terms(photons: Photons, counting: Counting) -> CountTerms:
    """The light of each kind of mode takes no more rows than there are sources."""
    (_, phi, kinds), roots = counting.kinds, []
    for rows in kinds == np.arange(len(phi))[:, None]:
        if 0 < photons.sources < np.count_nonzero(rows) * len(photons.states):
            values, axes = np.linalg.eigh(photons.gram(rows))
            roots.append(np.sqrt(np.maximum(values, 0))[:, None] * axes.conj().T)
        else:
            roots.append(photons.resolved(rows))
    return CountTerms(photons, np.vstack(roots), np.arange(len(phi)).repeat([*map(len, roots)]))
