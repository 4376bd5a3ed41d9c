"""Corollary 3: photon counts are the Fourier transform of ⟨∏ Φⁿ⟩, which Theorem 2 samples."""

import abc
import contextlib
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Route, Sampled, Stage
from additive_core.sampling.samplers import Sampler, Spread, TableSampler
from sf_additive.methods.permanent.terms import CountTerms, turn
from sf_additive.methods.permanent.transition import transition_sampler
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, real_form
from sf_additive.model.operators.fourier import CountAngles
from sf_additive.model.passive import PassiveView, passive_view
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import TRUNCATION_SHARE
from sf_additive.queries.transition import phase_transition


class SampledCounts(Route[Expectation]):
    """Any function of the photon counts behind a passive circuit."""

    name = "fourier"
    serves = Expectation
    stage = Stage.SAMPLED

    def offers(self, query: Expectation, options: Options) -> Iterator[Sampled]:
        if reason := query.sampling_obstacle:
            raise Declined(reason)
        tolerance = TRUNCATION_SHARE * options.epsilon
        counting, cut = query.as_counting(tolerance / 2)
        sampler: Sampler
        # With one Φ, ideal light takes one matrix product in place of two.
        if not query.is_ideal or (counting.readouts and query.reduced.is_phase_free):
            with contextlib.suppress(Declined):  # Very many bright sources take the general way.
                kind = PhotonTableSampler if counting.shape else PhotonSampler
                sampler = kind(query.photons, counting).with_bias(cut)
                sampler.name = self.name if query.is_ideal else "imperfect-fourier"
                yield Sampled(sampler)
                return
        size = math.prod(readout.norm(2) for readout in counting.readouts)
        view = passive_view(query.model, query.modes, tolerance / (4 * max(size, 1.0)))
        if not counting.readouts and not view.noise.size:
            sampler = transition_sampler(phase_transition(view, counting.phi))
        else:
            sampler = (FourierTableSampler if counting.shape else FourierSampler)(view, counting)
        yield Sampled(sampler.with_bias(cut + ErrorBound(truncation=2 * view.error * size)))


class CountingSampler(Sampler):
    """The second moment grows by ∏ Σₙ |f(n)|².

    Args:
        second_moment, bound: Those of a sample of ⟨∏ Φⁿ⟩.
    """

    def __init__(self, counting: Counting, second_moment: float, bound: float) -> None:
        weights, self._phi, self._kind = counting.kinds
        self._angles = angles = CountAngles(weights, counting.readouts)
        self.second_moment = second_moment * angles.second_moment
        self.shape, self.bound = angles.shape, bound * angles.norm * (1 + 1e-9)
        self.seconds = angles.seconds
        self.setup_seconds = angles.setup_seconds + costs.seconds(calls=40)

    @abc.abstractmethod
    def _values(self, rng: np.random.Generator, phi: np.ndarray) -> np.ndarray:
        """One sample of ⟨∏ Φⁿ⟩ for each column of `phi`, which has a row for each kind of mode."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._at_angles(rng, self._angles.drawn(rng, count))

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        angles = self._angles.drawn(rng, count)
        return self._at_angles(rng, angles), self._angles.spread(angles)

    def _at_angles(self, rng: np.random.Generator, angles: np.ndarray) -> np.ndarray:
        phi = self._phi[:, None] * self._angles.phases(angles)
        return np.asarray(self._values(rng, phi) * self._angles.factors(angles))


class PhotonSampler(CountingSampler):
    """⟨∏ Φⁿ⟩ of Fock states or imperfect photons. A term has modulus at most 1."""

    def __init__(self, photons: Photons, counting: Counting) -> None:
        super().__init__(counting, 1.0, 1.0)
        roots = [_root(photons, self._kind == kind) for kind in range(len(self._phi))]
        kinds = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
        self._terms = CountTerms(photons, np.vstack(roots), kinds)
        self.seconds += self._terms.seconds
        angles = 64 * self._angles.turns * (photons.max_photons + 1) * UNIT_ROUNDOFF
        self.bias = ErrorBound(
            round_off=(photons.rounding + angles) * math.sqrt(self.second_moment)
        )

    def _values(self, rng: np.random.Generator, phi: np.ndarray) -> np.ndarray:
        return self._terms.values(self._terms.roots.drawn(rng, phi.shape[1]), phi - 1)


class PhotonTableSampler(PhotonSampler, TableSampler):
    """The same for a table."""


class FourierSampler(CountingSampler):
    """⟨∏ Φⁿ⟩ of any other product input, by Theorem 2."""

    name = "fourier"

    def __init__(self, view: PassiveView, counting: Counting) -> None:
        self._transition = transition = phase_transition(view, np.zeros(len(counting.phi)))
        self._source = source = Source(view.inputs, False)
        super().__init__(counting, source.second_moment, math.inf)
        self._forward = source.real_map(view.transfer)
        self._back = real_form(np.vstack([view.transfer.conj().T, view.shift.conj()]))
        self._shift, self._noise = as_points(view.shift[:, None]), as_points(view.noise)
        energy = 1 + np.vdot(view.shift, view.shift).real + np.sum(self._noise**2)
        energy += sum(getattr(state, "mean_photons", 1.0) for state in view.inputs.states)
        rounding = (
            transition.rounding
            + 64 * (self._angles.turns + len(view.shift)) * energy * UNIT_ROUNDOFF
        )
        self.bias = ErrorBound(round_off=rounding * math.sqrt(self.second_moment))
        products = self._forward.size + self._back.size + self._noise.size
        self.seconds += source.seconds + costs.seconds(
            blas_flops=1.5 * products, steps=len(view.shift), functions=2 + 2 * self._noise.shape[1]
        )
        self.seconds += sum(group.bargmann_seconds for group, _ in view.inputs.groups)
        self.setup_seconds += costs.seconds(calls=10 * len(view.inputs.groups), steps=products)

    def _values(self, rng: np.random.Generator, phi: np.ndarray) -> np.ndarray:
        spans = batches(phi.shape[1], sum(self._forward.shape) + len(self._back))
        return np.concatenate([self._at(rng, phi[:, span]) for span in spans])

    def _at(self, rng: np.random.Generator, phi: np.ndarray) -> np.ndarray:
        count = phi.shape[1]
        variables, product, components = self._source.draw(rng, count)
        light = self._forward @ variables
        if self._noise.size:
            kicks = self._noise @ rng.standard_normal((self._noise.shape[1], count))
            light += kicks
        if self._shift.any():
            light += self._shift
        turn(light, np.array([phi.real - 1, phi.imag]), self._kind)
        if self._noise.size:  # The factor exp(conj(kicks)·light).
            product[2] += np.einsum("ji,ji->i", kicks, light)
            product[3] += np.sum(kicks[::2] * light[1::2] - kicks[1::2] * light[::2], axis=0)
        y = self._back @ light
        product[2:] += y[-2:]
        self._source.add_to(y, variables)
        self._transition.read(y, product, components)
        return evaluate(product, self._source.log_factor)


class FourierTableSampler(FourierSampler, TableSampler):
    """The same for a table."""


def _root(photons: Photons, rows: np.ndarray) -> np.ndarray:
    """R with R†R = S ∘ T†T over these modes, and no more rows than there are sources."""
    if not 0 < photons.sources < np.count_nonzero(rows) * len(photons.states):
        return photons.resolved(rows)
    values, axes = np.linalg.eigh(photons.gram(rows))
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.conj().T)
