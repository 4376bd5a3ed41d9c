"""χ of a few modes and its derivatives, at nodes or at points that the operators draw.

With k = (Im β, −Re β), χ(β) = exp(i k·mean − kᵀ(Σ + 1)k/2) ∏ⱼ fⱼ(γⱼ). Here fⱼ is the normally
ordered characteristic function of input j, and γⱼ is β carried back to it.
"""

import abc
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.special import eval_genlaguerre, eval_laguerre

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined
from sf_additive.methods.phase_space.bargmann import logarithmic
from sf_additive.methods.phase_space.characteristic import Envelope, envelope_of, has_envelope
from sf_additive.model.kernels.products import phasors, quadrature_rows
from sf_additive.model.kernels.tables import outer_columns
from sf_additive.model.network.forms import Input
from sf_additive.model.operators import displacement
from sf_additive.model.operators.one_mode import FockOperator, Ladder
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import lower
from sf_additive.queries.gradient import Gradient, on_levels
from sf_additive.queries.pullback import ExactPullback, SampledPullback, Summand, batch_of

_BATCH_ENTRIES = 2**14
# The batches in a piece of an exact sum.
_BATCHES = 8
# Beyond this many photons, a Laguerre polynomial could overflow before its Gaussian tames it.
_MOST_PHOTONS = 32
# A click is two terms of the sampled route.
_MOST_CLICKS = 8
_MOST_MODES = 4
# A mode's nodes stay below four times their number, so e^{|β|²/2} stays within range.
_MOST_RINGS = 330


def characteristic_pullback(query: Gradient) -> SampledPullback:
    """Matrices, counts and clicks on a few modes, for any product input and Gaussian circuit."""
    if query.mean.totals or len(query.mean.clicks) > _MOST_CLICKS:
        raise Declined("It takes matrices, counts and clicks on a few modes.")
    summands, relative, constant = list[Summand](), 0.0, 0j
    for c, factors in query.terms():
        operators = {mode: on_levels(factor, math.inf) for mode, factor in factors.items()}
        if not all(map(has_envelope, operators.values())):
            raise Declined("The operators span too many Fock levels to be sampled.", True)
        if not operators:
            constant += c
        elif c and all(operator.norm(1) for operator in operators.values()):
            envelopes = {mode: envelope_of(operator) for mode, operator in operators.items()}
            summands.append(_DrawnPoints(query, c, envelopes))
            own = sum(
                (e.distance + operators[mode].error) / math.sqrt(e.second_moment)
                for mode, e in envelopes.items()
            )
            relative = max(relative, math.expm1(min(own, 700)))
    inputs = query.light.bound.inputs
    # A generator weighs the error of an input by its levels.
    relative += sum(each.error * each.vectors.shape[1] for each in inputs)
    bias = ErrorBound(truncation=relative, round_off=sum(each.rounding for each in inputs))
    found = SampledPullback.of_reading(query.reading, summands, query.rate, bias)
    return dataclasses.replace(found, constant=constant)


def quadrature_pullback(query: Gradient) -> ExactPullback:
    """Functions of the counts of ideal photons on one or two modes, and on more if they are few."""
    asked, photons = query.mean, sum((query.light.noisy.lossy.network.photons or {}).values())
    if not (asked.is_diagonal and photons) or asked.totals:
        raise Declined("It takes counts of single modes, of Fock states in a passive circuit.")
    modes = len(asked.clicks) + max((len(factors) for _, factors in asked.terms), default=0)
    if modes > _MOST_MODES:
        raise Declined(f"It takes at most {_MOST_MODES} modes, not {modes}.")
    grids = []
    for c, factors in query.terms():
        factors = factors or {query.reading.modes[0]: Ladder()}
        operators = {mode: on_levels(factor, photons) for mode, factor in factors.items()}
        grids.append(_PolarNodes(query, c, operators, photons))

    def bias(adding: float) -> ErrorBound:
        steepest = max(2 * query.light.point.largest(query.light.bound.strengths), 1.0)
        return ErrorBound(round_off=steepest * sum(g.scale * (g.rounding + adding) for g in grids))

    return ExactPullback.summed(query.reading, query.rows, grids, bias)


class _Functions(abc.ABC):
    """The f of some inputs with equally many arguments. `taps` are their places."""

    seconds: float

    def __init__(self, inputs: Sequence[Input], taps: list[int]) -> None:
        self.inputs, self.taps = inputs, taps
        self.slots = np.array([source.slots for source in inputs], np.intp).T

    @abc.abstractmethod
    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], np.ndarray | float]:
        """f, and its derivatives by Re γ, Im γ and each argument, all over e to the last array."""


class _Laguerre(_Functions):
    seconds = costs.seconds(elements=8)

    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], float]:
        counts, x = np.array([[int(each.state.max_photons)] for each in self.inputs]), re**2 + im**2
        if counts.min() == counts.max() == 1:
            return [1 - x, -2 * re, -2 * im], 0.0
        slope = np.where(counts, -2 * eval_genlaguerre(np.maximum(counts - 1, 0), 1, x), 0.0)
        return [eval_laguerre(counts, x), slope * re, slope * im], 0.0


class _Cats(_Functions):
    """(cos(2 Im w) + e^{−2|α|²} cosh(2 Re w + iθ))/(1 + e^{−2|α|²} cos θ), with w = γᾱ."""

    seconds = costs.seconds(functions=4, elements=20)

    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        alpha, theta = np.array([source.cat for source in self.inputs], complex).T[..., None]
        x, p, cos, sin = alpha.real, alpha.imag, np.cos(theta.real), np.sin(theta.real)
        gap, along = 2 * (x**2 + p**2), 2 * (re * x + im * p)
        logs = np.maximum(np.abs(along) - gap, 0.0)
        waves = phasors((2 * (im * x - re * p)).ravel()).reshape(re.shape) * np.exp(-logs)
        up, down = np.exp(along - gap - logs) / 2, np.exp(-along - gap - logs) / 2
        even, odd = (up + down) * cos, (up - down) * cos
        if np.abs(sin).max() > 1e-15 or self.inputs[0].is_free[1]:
            even, odd = even + 1j * (up - down) * sin, odd + 1j * (up + down) * sin
        scale = 1 / (1 + np.exp(-gap) * cos)
        even, odd, sine = even * scale, odd * (2 * scale), waves.imag * (2 * scale)
        f = waves.real * scale + even
        found = [f, odd * x + sine * p, odd * p - sine * x]
        if self.inputs[0].is_free[0]:
            found.append(odd * re - sine * im + 4 * x * (f * (1 - scale) - even))
        if self.inputs[0].is_free[1]:
            found.append(math.pi * (0.5j * odd + f * (np.exp(-gap) * sin * scale)))
        return found, logs


class _Matrices(_Functions):
    """e^{|γ|²/2} Tr[m D(γ)] for ρ, ρa† ∓ aρ and the derivatives of ρ."""

    def __init__(self, inputs: Sequence[Input], taps: list[int]) -> None:
        super().__init__(inputs, taps)
        each = costs.seconds(elements=25, steps=inputs[0].vectors.shape[1] ** 2)
        self.seconds = (3 + len(self.slots)) * each

    def at(self, re: np.ndarray, im: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        found = []
        for source, points in zip(self.inputs, re + 1j * im, strict=True):
            rho, *halves = source.vectors @ source.vectors[0].conj().T
            lowered = lower(rho, 0)
            by_point = lowered.conj().T - lowered, 1j * (lowered.conj().T + lowered)
            matrices = np.array([rho, *by_point, *(half + half.conj().T for half in halves)])
            found.append(displacement.matrix_characteristics(matrices, points))
        return list(np.swapaxes(found, 0, 1)), (re**2 + im**2) / 2


def _grouped(inputs: Sequence[Input]) -> list[_Functions]:
    members: dict[tuple[type[_Functions], tuple[object, ...]], list[int]] = {}
    for tap, source in enumerate(inputs):
        if source.cat is not None:
            members.setdefault((_Cats, source.is_free), []).append(tap)
        elif isinstance(source.state, Fock) and source.state.photons <= _MOST_PHOTONS:
            members.setdefault((_Laguerre, ()), []).append(tap)
        else:
            members.setdefault((_Matrices, source.vectors.shape), []).append(tap)
    return [kind([inputs[tap] for tap in taps], taps) for (kind, _), taps in members.items()]


class _Integral(Summand):
    """c·∫ χ(β) ∏ Tr[O D(−β)] d²β/π over some `modes` that a query reads."""

    def __init__(self, query: Gradient, c: complex, modes: Iterable[int], cost: float) -> None:
        """`cost` is the time of choosing one point and its weights."""
        reading, self._coefficient, self._rows = query.reading, c, query.rows
        self._reading, inputs = reading, reading.bound.inputs
        self._at = at = quadrature_rows([reading.modes.index(mode) for mode in modes])
        self._covariance = reading.covariance[np.ix_(at, at)] + np.eye(at.size)
        self._groups = _grouped(inputs)
        self.batch = max(_BATCH_ENTRIES // max(len(inputs), query.rows, 1), 256)
        products = costs.seconds(elements=2.5, flops=3 * (len(inputs) + at.size))
        self.seconds = costs.seconds(terms=5) + cost + query.rows * at.size * products
        self.seconds += sum(len(group.taps) * group.seconds for group in self._groups)

    def _add_up(self, beta: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
        """Add points of shape (modes, 2, points), with a complex weight for each entry."""
        reading, at = self._reading, self._at
        k = np.stack([beta[:, 1], -beta[:, 0]], axis=1).reshape(at.size, -1)
        logs = 1j * (reading.mean[at] @ k) - np.sum(k * (self._covariance @ k), axis=0) / 2
        slopes = []
        for group in self._groups:
            back = reading.taps[group.taps, :2][..., at]
            (f, *own), taken = group.at(-back[:, 1] @ k, back[:, 0] @ k)
            log, inverses = logarithmic(f)
            logs += log + np.sum(taken, axis=0) if np.ndim(taken) else log
            slopes.append([slope * inverses for slope in own])
        weights = np.concatenate([weights, -1j * weights])[: self._rows]
        weights *= self._coefficient * np.exp(logs)
        value, by_mean, by_covariance, by_taps, *_, direct = reading.parts(sums)
        moved = weights[:, None] * k
        value += weights.real.sum(axis=1)
        by_mean[:, at] -= moved.imag.sum(axis=2)
        by_covariance[:, at[:, None], at] -= moved.real @ k.T / 2
        for group, (by_re, by_im, *by_own) in zip(self._groups, slopes, strict=True):
            taps = np.array(group.taps)[:, None]
            by_taps[:, taps, 0, at] += _real_product(moved, by_im).swapaxes(1, 2)
            by_taps[:, taps, 1, at] -= _real_product(moved, by_re).swapaxes(1, 2)
            for slots, slope in zip(group.slots, by_own, strict=True):
                direct[:, slots] += _real_product(weights, slope)


class _DrawnPoints(_Integral):
    """Each β is drawn by the envelope of its operator."""

    def __init__(self, query: Gradient, c: complex, envelopes: Mapping[int, Envelope]) -> None:
        self._envelopes = list(envelopes.values())
        super().__init__(query, c, envelopes, sum(each.seconds for each in self._envelopes))
        logs = sum(math.log(each.second_moment) for each in self._envelopes)
        self.bound = abs(c) * math.exp(min(logs / 2, 300))

    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        beta = np.empty((len(self._envelopes), 2, count))
        drawn = (each.draw(rng, own) for each, own in zip(self._envelopes, beta, strict=True))
        factors = [common[None] if table is None else common * table for common, table in drawn]
        self._add_up(beta, outer_columns(factors), sums)


class _PolarNodes(_Integral):
    """The rings and angles of `quadrature`, for diagonal operators and that many `photons`.

    The derivative of χ by a passive gate has the same degree in β, so the nodes that make no error
    in the value make none in it. The first mode needs no angle, since the light has no phase.

    Attributes:
        scale, rounding: A bound on the summed moduli of its terms, and their relative error.
    """

    def __init__(
        self, query: Gradient, c: complex, operators: Mapping[int, FockOperator], photons: int
    ) -> None:
        super().__init__(query, c, operators, costs.seconds(elements=10 * len(operators)))
        own, bound = operators.values(), query.light.bound
        rings = [(photons + operator.size + 1) // 2 for operator in own]
        if sum(rings) > _MOST_RINGS:
            raise Declined("Its terms would leave the range of double precision.")
        self._angles = photons + 1
        self._lengths = [*rings, 1, *[self._angles] * (len(own) - 1)]
        self.grid, self.listed_seconds = math.prod(self._lengths), self.seconds
        self.pieces = -(-self.grid // (_BATCHES * self.batch))
        # For each mode, |β|² of its rings, and their weights for each of its operators.
        nodes = zip(map(displacement.gauss_laguerre, rings), own, strict=True)
        self._rules = [(x, operator.radial(x) * weights) for (x, weights), operator in nodes]
        # |χ| ≤ 1, and each derivative by T costs at most 2m|β|² for m photons in an input.
        most = max(each.state.max_photons for each in bound.inputs)
        reach = 2 * most * sum(x[-1] for x, _ in self._rules) + 1
        gain = math.prod(np.abs(weights).sum(axis=1).max() for _, weights in self._rules)
        self.scale = float(abs(c) * gain * reach)
        sizes = [photons, photons, *rings, *(operator.size for operator in own)]
        self.rounding = (bound.error + 16 * UNIT_ROUNDOFF) * reach
        self.rounding += 4 * sum(map(displacement.recurrence_rounding, sizes))
        self.rounding += photons * sum(o.error / max(o.norm(2), o.error) for o in own if o.error)

    def add_piece(self, sums: np.ndarray, index: int) -> None:
        piece, modes = batch_of(self.grid, _BATCHES * self.batch, index), len(self._rules)
        for start in piece[:: self.batch]:
            flat = np.arange(start, min(start + self.batch, piece.stop))
            places = np.unravel_index(flat, self._lengths)
            weights, radii = np.full((1, 1), self._angles ** (1 - modes) + 0j), []
            for (x, own), ring in zip(self._rules, places[:modes], strict=True):
                weights = (weights[:, None] * own[:, ring]).reshape(-1, ring.size)
                radii.append(np.sqrt(x[ring]))
            beta = radii * np.exp(2j * np.pi / self._angles * np.array(places[modes:]))
            self._add_up(np.stack([beta.real, beta.imag], axis=1), weights, sums)


def _real_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Re Σ left·right over the points, which are the last axis of both."""
    flat = left.reshape(-1, left.shape[-1])
    product = (flat @ right.T).real if np.iscomplexobj(right) else flat.real.copy() @ right.T
    return np.asarray(product).reshape(*left.shape[:-1], -1)
