"""Theorem 2 with derivatives, for any product input in a passive circuit.

The state that holds the parameters is always the bra, so no draw depends on them in its derivative.
An amplitude draws the target. An expectation is twice the real part of its derivative by the bra.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np

from additive_core import costs
from additive_core.results import ErrorBound
from additive_core.routes import Declined
from sf_additive.methods.phase_space.bargmann import Bras, SqueezedInput
from sf_additive.model import gates, passive
from sf_additive.model.circuit import Circuit
from sf_additive.model.draws import Source
from sf_additive.model.gates import FreeGate, Kind, kind_of
from sf_additive.model.network.forms import Input
from sf_additive.model.network.network import BoundNetwork
from sf_additive.model.network.reading import Slopes
from sf_additive.model.network.speeds import Speeds
from sf_additive.model.noise import faults
from sf_additive.model.states.base import Packable, ProductState
from sf_additive.model.states.fock import VACUUM, Fock
from sf_additive.queries.gradient import Discrepancy, Gradient
from sf_additive.queries.phases import AddSlopes, CountSummand, GapSummand, PhaseMeans, Phases
from sf_additive.queries.program import Amplitude, Mean
from sf_additive.queries.pullback import SampledPullback, Summand

_BATCH_ENTRIES = 2**15
_TOLERANCE = 1e-10
_NO_INPUT = Input(VACUUM)
# The fourth moment of a Gaussian is at most this to the fourth times its squared variance.
_FOURTH = 3**0.25
_NOT_PASSIVE = (
    "It needs a passive circuit. A squeezer may be the first gate on an input, or act on light "
    "that is still classical."
)


def pullback(query: Gradient) -> SampledPullback:
    """Counts and amplitudes of any product input in a passive circuit."""
    asked, body, reading = query.meaning, _Body(query), query.reading
    target = asked.bra.circuit if isinstance(asked, Amplitude) else None
    is_ideal = body.is_pure and not faults(query.light.noisy.noise)
    if isinstance(asked, Mean) and is_ideal and len(asked.counts) == body.bound.network.modes:
        counts = enumerate(asked.counts[mode] for mode in reading.modes)
        target = Circuit(len(reading.modes), [gates.Prepare((i,), Fock(n)) for i, n in counts if n])
    summands: list[Summand]
    if target is not None:
        summands = [overlap := _TargetDraws(body, target)]
        rates, error = query.light.speeds.of_vector, overlap.error
    else:
        source = _PhaseDraws(body)
        rates, error = source.rates(query.light.speeds), source.error
        if isinstance(asked, Discrepancy):
            summands = [GapSummand(source, query, asked)]
        else:
            phases = Phases.of(query, lambda modes: math.inf)
            summands = [CountSummand(source, each, query.rows) for each in phases]
    rate, bias = query.light.point.largest(rates), ErrorBound(truncation=body.error + error)
    is_squared = target is not None and isinstance(asked, Mean)
    return SampledPullback.of_reading(reading, summands, rate, bias, is_squared)


def _entrances(bound: BoundNetwork) -> tuple[list[SqueezedInput], bool]:
    """Where each input enters the passive part of a circuit, and `_Body.is_stretched`."""
    network, found, is_stretched = bound.network, dict[int, SqueezedInput](), False
    if any(gate.is_noise for gate in network.dense):
        raise Declined(_NOT_PASSIVE)
    taps = {id(network.small[position]): tap for tap, position in enumerate(network.taps)}
    # The modes that hold light which is not classical, which has met a gate, or which is displaced.
    lit, met, moved = set[int](), set[int](), set[int]()
    for step in network.steps:
        modes, kind, tap = step.modes, kind_of(step), taps.get(id(step), -1)
        if 0 <= tap < len(bound.inputs):
            found[modes[0]] = SqueezedInput(tap, bound.inputs[tap])
            lit.update(modes)
        elif isinstance(step, FreeGate) and kind is Kind.SQUEEZER and modes[0] not in met:
            source = found[modes[0]].source if modes[0] in found else _NO_INPUT
            if not source.state.is_pure:
                raise Declined("It cannot squeeze a mixed input that is not Gaussian.")
            (r, phi), sign = step.values(bound.point.arguments), 1.0 - 2 * step.inverted
            found[modes[0]] = SqueezedInput(tap, source, sign * r, phi, step.slots, sign)
            is_stretched |= modes[0] in moved
            lit.update(modes)
            met.update(modes)
        elif kind in gates.SQUEEZING:
            raise Declined(_NOT_PASSIVE)
        else:
            if kind is not Kind.DISPLACEMENT and not lit.isdisjoint(modes):
                lit.update(modes)
                met.update(modes)
            if tap >= 0 or not moved.isdisjoint(modes):
                moved.update(modes)
    return list(found.values()), is_stretched


class _Body:
    """A network as squeezed inputs, and what is passive after them.

    Attributes:
        is_stretched: Whether displaced or thermal light meets a squeezer.
        transfer, mean: From the inputs to the modes that are read, and the amplitudes of those.
        error: A bound on the error of the inputs' vectors and of their tangents, in norm.
    """

    def __init__(self, query: Gradient) -> None:
        self.bound = bound = query.light.bound
        (self.inputs, self.is_stretched), self.reading = _entrances(bound), query.reading
        self.taps = np.array([each.tap for each in self.inputs], np.intp)
        self.bras = Bras.of(self.inputs)
        self.is_pure = bound.network.is_unitary and all(i.state.is_pure for i in bound.inputs)
        self.error = sum(bras.error for bras in self.bras)
        self.seconds = sum(bras.seconds for bras in self.bras)
        self.transfer = np.ascontiguousarray(self.reading.taps[self.taps, 0]).view(complex)
        self.mean = self.reading.mean.view(complex) / 2

    def read(
        self, light: np.ndarray, z: np.ndarray | float, components: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[Slopes, np.ndarray], None]]:
        """The bra's logarithm at y = z + T†·light, and its derivatives by y.

        The function adds the slopes of Re Σ weights · that logarithm, by T† and by the arguments.
        """
        y = z + self.transfer.conj() @ light
        logs, by_y, by_own = np.zeros(y.shape[1], complex), np.empty_like(y), []
        for bras in self.bras:
            own, slopes = bras.at(y[bras.members], components[bras.members])
            logs += own
            by_y[bras.members] = slopes[:, 0]
            by_own.append((bras.slots, slopes[:, 1:]))

        def add(by: Slopes, weights: np.ndarray) -> None:
            for row, own in zip(by.taps, weights, strict=True):
                row[self.taps, 0] += ((by_y * own) @ light.T).view(float)
            for slots, slopes in by_own:
                np.add.at(by.arguments.T, slots[slots >= 0], (slopes @ weights.T).real[slots >= 0])

        return logs, by_y, add


class _KetDraws:
    """The draws of a product state, as complex points with one row for each of `size` slots."""

    def __init__(self, state: ProductState, size: int) -> None:
        self._state, self._size, self._source = state, size, Source(state, False)
        self.deviation, self.seconds = math.sqrt(self._source.second_moment), self._source.seconds
        self.error = sum(each.error for each in state.states)
        self.error += sum(group.rounding for group, _ in state.groups)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """The points, the logarithms of their weights, and the components of mixed states."""
        variables, product, found = self._source.draw(rng, count)
        order, shape = self._state.order, (self._size, count)
        points, z = np.zeros((2 * order.size, count)), np.zeros(shape, complex)
        self._source.add_to(points, variables)
        z.real[order], z.imag[order] = points[::2], points[1::2]
        components = np.zeros(shape, np.int16)
        for (_, rows), own in zip(self._state.spans, found, strict=True):
            if own is not None:
                components[order[rows.start // 2]] = own
        logs = np.log(product[0] + 1j * product[1]) + product[2] + 1j * product[3]
        return z, logs + self._source.log_factor, components


class _TargetDraws(Summand):
    """⟨target|state⟩, as the conjugate of ⟨state|target⟩.

    The state is e^{iγ} D(d) U|inputs⟩. Each displacement adds to γ its area with those before it.
    """

    def __init__(self, body: _Body, target: Circuit) -> None:
        if not body.is_pure:
            raise Declined("An amplitude needs a pure state.")
        if not (target.is_linear and (model := target.model).is_pure):
            raise Declined("It needs the other state to be pure and linear.")
        if model.channel.transfer is None or model.last_gates or model.counted_only:
            raise Declined("It needs the other state to be a product input in a passive circuit.")
        view = passive.passive_view(model, range(model.modes), _TOLERANCE)
        self._body, reading, bound = body, body.reading, body.bound
        self._draws, self._offset = _KetDraws(view.inputs, model.modes), view.shift - body.mean
        self._order, self._target = view.inputs.order, view.transfer
        # The taps that displace stand in the order of the circuit.
        steps = np.einsum("ta,taw->tw", bound.shifts, reading.taps[:, :2]).view(complex) / 2
        before = np.cumsum(steps, axis=0) - steps
        self._by_steps = (0.5j * (2 * before + steps - body.mean)).view(float)
        phase = np.vdot(before, steps).imag + sum(each.phase for each in bound.inputs)
        phase = model.phase + model.channel.phase + np.vdot(body.mean, view.shift).imag - phase
        self._constant = complex(-np.vdot(self._offset, self._offset).real / 2, phase)
        self.bound, self.error = self._draws.deviation, self._draws.error + model.error
        products = 2 + 3 * len(body.inputs) + self._order.size
        own = costs.seconds(terms=5, elements=5 * model.modes, flops=2.4 * products * model.modes)
        self.seconds = own + body.seconds + self._draws.seconds
        self.batch = max(_BATCH_ENTRIES // reading.width, 128)

    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        body, reading, by = self._body, self._body.reading, self._body.reading.parts(sums)
        z, drawn, _ = self._draws.draw(rng, count)
        moved = self._target @ z[self._order]
        light = moved + self._offset[:, None]
        logs, by_y, add = body.read(light, 0.0, np.zeros((len(body.inputs), count), np.int16))
        values = np.exp(drawn + logs - self._offset.conj() @ moved + self._constant)
        add(by, weights := np.array([values, 1j * values]))
        totals = weights.sum(axis=1)
        by_shift = weights @ light.T - (weights @ by_y.T).conj() @ body.transfer
        by.value[:] += totals.real
        by.mean[:] += (by_shift + 1j * np.outer(totals.imag, body.mean)).view(float) / 2
        if self._by_steps.any():
            areas = np.einsum("tw,taw->ta", self._by_steps, reading.taps[:, :2])
            by_taps = body.bound.shifts[..., None] * self._by_steps[:, None]
            by.taps[:] += np.multiply.outer(totals.imag, by_taps)
            by.shifts[:] += np.multiply.outer(totals.imag, areas)


class _PhaseDraws(PhaseMeans):
    """Samples of ⟨∏ Φⁿ⟩ on the modes of a reading. Thermal noise draws a displacement.

    Half of the points conjugate Φ and its weight, so that each row is Hermitian.
    """

    grid = 2**64

    def __init__(self, body: _Body) -> None:
        self._body, reading, heat = body, body.reading, body.bound.heat[:, 0, 0]
        self._hot = np.flatnonzero(heat)
        self._roots = np.sqrt(heat[self._hot])[:, None, None]
        kicks = (self._roots * reading.taps[self._hot, :2] / 2).view(complex)
        self._kicks = kicks.reshape(2 * self._hot.size, len(reading.modes))
        kets: dict[tuple[int, ...], Packable] = {}
        for i, each in enumerate(body.inputs):
            state, zeta = each.source.state, cmath.rect(each.r, each.phi)
            if zeta or state != VACUUM:
                kets[(i,)] = passive.squeezed(state, zeta, _TOLERANCE) if zeta else state
        self._draws = _KetDraws(ProductState(tuple(kets.values()), tuple(kets)), len(body.inputs))
        self.deviation, self.error = self._draws.deviation, self._draws.error
        products = len(reading.modes) * (len(body.inputs) + len(self._kicks) + 10)
        self.row_seconds = costs.seconds(flops=2.4 * products)
        own = costs.seconds(terms=5, functions=2 * (len(self._kicks) + reading.width))
        self.seconds = own + body.seconds + self._draws.seconds + 3 * self.row_seconds
        self.batch = self.settings = max(_BATCH_ENTRIES // (len(body.inputs) + reading.width), 128)

    def at(self, phi: np.ndarray, rng: object) -> tuple[np.ndarray, AddSlopes]:
        assert isinstance(rng, np.random.Generator)
        body, (z, drawn, components) = self._body, self._draws.draw(rng, len(phi))
        normals = rng.standard_normal((len(self._kicks), len(phi)))
        is_flipped = rng.random(len(phi)) < 0.5
        shift = body.mean[:, None] + (self._kicks.T @ normals if self._hot.size else 0.0)
        light = (np.where(is_flipped, phi.T.conj(), phi.T) - 1) * (body.transfer.T @ z + shift)
        logs, _, add = body.read(light, z, components)
        if shift.any():
            logs += np.sum(shift.conj() * light, axis=0)
        values = np.exp(drawn + logs)

        def add_slopes(sums: np.ndarray, weights: np.ndarray) -> None:
            by = body.reading.parts(sums)
            weights = np.vstack([weights, -1j * weights])[: len(sums)]
            weights = np.where(is_flipped, weights.conj(), weights) * values
            add(by, 2 * weights)
            by.value[:] += weights.real.sum(axis=1)
            by.mean[:] += (weights @ light.T).view(float)
            taps = body.reading.taps[self._hot, :2]
            for row, own in enumerate(weights if self._hot.size else ()):
                slopes = ((normals * own) @ light.T).view(float).reshape(taps.shape)
                by.taps[row, self._hot] += self._roots * slopes
                by.heat[row, self._hot] += np.sum(taps * slopes / (2 * self._roots), axis=(1, 2))

        return np.where(is_flipped, values.conj(), values), add_slopes

    def rates(self, speeds: Speeds) -> np.ndarray:
        """For each argument, a bound on the root mean square of a slope, over `deviation`."""
        body, bound = self._body, self._body.bound
        if speeds.by_heat[speeds.heat[:, 0, 0] <= 0].any():
            raise Declined("It needs thermal noise that is free to be above 0.")
        single, pair, drift, own = _input_moments(body, speeds.kurtosis)
        kicks = _FOURTH * np.linalg.norm(self._kicks, 2) if self._kicks.size else 0.0
        seen = drift + 1.5 * (np.linalg.norm(body.mean) + kicks)
        pairs = bound.network.pairs[bound.gate_of]
        squeezes = bound.network.layers[bound.gate_of] > 0
        ranks = np.where((pairs[:, 1] == bound.network.modes) & ~squeezes, 0.5**0.5, 1.0)
        sizes = ranks * np.linalg.norm(speeds.generators, axis=(1, 2))
        local = np.linalg.norm(speeds.means, axis=1) / 2 + body.is_stretched * drift
        pushes = np.linalg.norm(speeds.by_shift, axis=1) / 2
        if self._hot.size:
            local += _FOURTH * np.sqrt(np.linalg.eigvalsh(speeds.covariances)[:, -1] / 2)
            roots = np.sqrt(np.maximum(speeds.heat[:, 0, 0], 1e-300))
            pushes += 8**0.25 / 4 * np.abs(speeds.by_heat[:, 0, 0]) / roots
        pushes += sizes * local * (body.is_stretched | ~squeezes)
        pushes *= math.sqrt(bound.gain) if body.is_stretched else 1.0
        sizes *= ~squeezes
        twice = sizes * (pair + single * seen) + pushes * (single + seen)
        moved = np.hypot(twice, sizes * single + pushes)
        return np.asarray(1.001 * (4 * moved + 2 * own))


def _input_moments(body: _Body, kurtosis: float) -> tuple[float, float, float, np.ndarray]:
    """Of the centred inputs, bounds on ‖aψ‖ and ‖abψ‖ for any of their modes a and b. Then the
    length of their mean, and for each argument a bound on the norm of their derivative."""
    bound = body.bound
    means, covariances = bound.cumulants[0], bound.cumulants[1] + np.eye(2)
    own = bound.input_speeds.copy()
    places = {id(each): place for place, each in enumerate(bound.inputs)}
    at = [places.get(id(each.source), -1) for each in body.inputs]
    squeezers = bound.matrices[bound.network.taps[body.taps], :2, :2]
    means = squeezers @ np.append(means, np.zeros((1, 2)), axis=0)[at, :, None]
    wide = squeezers @ np.append(covariances, [np.eye(2)], axis=0)[at] @ squeezers.swapaxes(1, 2)
    photons = max(float(np.trace(wide, axis1=1, axis2=2).max(initial=0.0)) / 4 - 0.5, 0.0)
    pairs = np.hypot(wide[:, 0, 0] - wide[:, 1, 1], 2 * wide[:, 0, 1]).max(initial=0.0) / 4
    fourth = kurtosis * np.sum(wide**2, axis=(1, 2)).max(initial=0.0) / 16
    for each in body.inputs:
        if max(each.slots) >= 0:
            first, second = each.source.state.moments(2)[0].diagonal().real[1:]
            by_r = (math.sqrt(abs(second)) + math.sqrt(second + 4 * first + 2)) / 2
            by_phi = math.sinh(each.r) ** 2 * math.sqrt(second + 2 * first + 0.25)
            by_phi += abs(math.sinh(2 * each.r)) / 2 * by_r
            for slot, speed in zip(each.slots, (by_r, by_phi), strict=True):
                own[slot] += speed * (slot >= 0)
    pair = math.sqrt(pairs**2 + 2 * photons**2 + fourth)
    return math.sqrt(photons) + 1e-6, pair + 1e-6, float(np.linalg.norm(means)) / 2, own
