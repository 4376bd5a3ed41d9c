"""Theorem 2 with derivatives, for any product input in a passive circuit.

The state that holds the parameters is always the bra, so no draw depends on them in its derivative.
An amplitude draws the target. An expectation is twice the real part of its derivative by the bra.
"""

import functools
import math
from typing import Any

import numpy as np

from additive_core.routes import Declined
from sf_additive.methods.permanent.transition import Source
from sf_additive.model import fock_space, gates, passive
from sf_additive.model.circuit import Circuit
from sf_additive.model.derivatives.affine.channel import Channel
from sf_additive.model.derivatives.affine.reading import Reading
from sf_additive.model.derivatives.bargmann import Bras, Input
from sf_additive.model.derivatives.cores import Core
from sf_additive.model.derivatives.phases import Phases
from sf_additive.model.derivatives.speeds import Speeds
from sf_additive.model.derivatives.subsets import Subsets, unbiased_squares
from sf_additive.model.derivatives.summands import Summand, spans
from sf_additive.model.kernels.products import evaluate
from sf_additive.model.states.base import InputState, Packable, ProductState
from sf_additive.model.states.fock import VACUUM
from sf_additive.model.states.squeezed import SqueezedVacuum

_BATCH_ENTRIES = 2**15
_TOLERANCE = 1e-10
_NO_CORE = Core(VACUUM)
# The fourth moment of a Gaussian is at most this to the fourth times its squared variance.
_FOURTH = 3**0.25


class Body:
    """A channel as squeezed cores, and what is passive after them.

    Attributes:
        is_stretched: Whether displaced or thermal light meets a squeezer.
        error: A bound on the error of the inputs' vectors and of their tangents, in norm.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel, self.inputs = channel, list[Input]()
        if isinstance(entrances := channel.network.entrances, str):
            raise Declined(entrances)
        self.is_stretched = any(entrance.is_moved for entrance in entrances)
        for entrance in entrances:
            core = _NO_CORE if entrance.core is None else channel.cores[entrance.core]
            if (gate := entrance.squeezer) is None:
                self.inputs.append(Input(entrance.tap, core))
                continue
            if not core.state.is_pure:
                raise Declined("It cannot squeeze a mixed input that is not Gaussian.")
            (r, phi), sign = gate.values(channel.arguments), 1.0 - 2 * gate.inverted
            self.inputs.append(Input(entrance.tap, core, sign * r, phi, gate.slots, sign))
        self.taps = np.array([each.tap for each in self.inputs], np.intp)
        self.bras = Bras.of(self.inputs)
        self.is_pure = channel.network.is_unitary and all(c.state.is_pure for c in channel.cores)
        self.error = sum(bras.error for bras in self.bras)
        self.seconds = sum(bras.seconds for bras in self.bras)

    def transfer(self, reading: Reading) -> np.ndarray:
        """From the inputs to the modes that are read, of shape (inputs, modes)."""
        return np.ascontiguousarray(reading.taps[self.taps, 0]).view(complex)

    def read(
        self, y: np.ndarray, components: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The bra's logarithm at `y`, and its derivatives by `y` and by each group's arguments."""
        logs, by_y, by_own = np.zeros(y.shape[1], complex), np.empty_like(y), []
        for bras in self.bras:
            own, slopes = bras.at(y[bras.members], components[bras.members])
            logs += own
            by_y[bras.members] = slopes[:, 0]
            by_own.append(slopes[:, 1:])
        return logs, by_y, by_own

    def add(
        self,
        parts: list[np.ndarray],
        weights: np.ndarray,
        light: np.ndarray,
        by_y: np.ndarray,
        by_own: list[np.ndarray],
    ) -> None:
        """Add to the `parts` of sums the slopes of Re Σ weights · the bra, at y = T†·light."""
        *_, by_taps, direct = parts
        for row, own in zip(by_taps, weights, strict=True):
            row[self.taps, 0] += ((by_y * own) @ light.T).view(float)
        for bras, slopes in zip(self.bras, by_own, strict=True):
            is_free = bras.slots >= 0
            np.add.at(direct.T, bras.slots[is_free], (slopes @ weights.T).real[is_free])


class _Draws:
    """The draws of a product state, as complex points with one row for each of `size` slots."""

    def __init__(self, state: ProductState, size: int) -> None:
        self._state, self._size, self._source = state, size, Source(state, False)
        self.deviation, self.seconds = math.sqrt(self._source.second_moment), self._source.seconds
        self.error = sum(each.error for each in state.states)
        self.error += sum(group.rounding for group, _ in state.groups)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """The points, the running product of their weights, and the components of mixed states."""
        variables, product, found = self._source.draw(rng, count)
        order, shape = self._state.order, (self._size, count)
        points, z = np.zeros((2 * order.size, count)), np.zeros(shape, complex)
        self._source.add_to(points, variables)
        z.real[order], z.imag[order] = points[::2], points[1::2]
        components = np.zeros(shape, np.int16)
        for (_, rows), own in zip(self._state.spans, found, strict=True):
            if own is not None:
                components[order[rows.start // 2]] = own
        return z, product, components

    def values(self, product: np.ndarray, logs: np.ndarray) -> np.ndarray:
        product[2] += logs.real
        product[3] += logs.imag
        return evaluate(product, self._source.log_factor)


class Overlap(Summand):
    """⟨target|state⟩, as the conjugate of ⟨state|target⟩.

    The state is e^{iγ} D(d) U|inputs⟩. Each displacement adds to γ its area with those before it.
    """

    def __init__(self, body: Body, reading: Reading, target: Circuit) -> None:
        if not body.is_pure:
            raise Declined("An amplitude needs a pure state.")
        model = target.model
        if model.channel.transfer is None or model.last_gates or model.counted_only:
            raise Declined("It needs the other state to be a product input in a passive circuit.")
        view = passive.passive_view(model, range(model.modes), _TOLERANCE)
        self._body, self._reading, self._transfer = body, reading, body.transfer(reading)
        self._draws, self._target = _Draws(view.inputs, model.modes), model.channel.transfer
        self._is_direct = np.array_equal(self._target, np.eye(model.modes))
        self._mean, channel = reading.mean.view(complex) / 2, body.channel
        self._offset = view.shift - self._mean
        # The taps that displace stand in the order of the circuit.
        steps = np.einsum("ta,taw->tw", channel.shifts, reading.taps[:, :2]).view(complex) / 2
        before = np.cumsum(steps, axis=0) - steps
        self._by_steps = (0.5j * (2 * before + steps - self._mean)).view(float)
        phase = np.vdot(before, steps).imag + sum(core.phase for core in channel.cores)
        phase = model.phase + model.channel.phase + np.vdot(self._mean, view.shift).imag - phase
        self._constant = complex(-np.vdot(self._offset, self._offset).real / 2, phase)
        self.bound, self.error = self._draws.deviation, self._draws.error + model.error
        products = 2 + 3 * len(self._transfer) + (not self._is_direct) * model.modes
        self.seconds = 1e-7 + body.seconds + self._draws.seconds
        self.seconds += model.modes * (1e-8 + 3e-10 * products)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        reading, body = self._reading, self._body
        sums = np.zeros((2, reading.length))
        value, by_mean, _, by_taps, direct = parts = reading.parts(sums)
        for size in spans(count, max(_BATCH_ENTRIES // reading.width, 128)):
            z, product, _ = self._draws.draw(rng, size)
            moved = z if self._is_direct else self._target @ z
            light = moved + self._offset[:, None]
            y = self._transfer.conj() @ light
            logs, by_y, by_own = body.read(y, np.zeros(y.shape, np.int16))
            values = self._draws.values(
                product, logs - self._offset.conj() @ moved + self._constant
            )
            weights = np.array([values, 1j * values])
            value += weights.real.sum(axis=1)
            body.add(parts, weights, light, by_y, by_own)
            by_conjugate = weights @ light.T + np.outer(weights.sum(axis=1), self._mean / 2)
            by_plain = (weights @ by_y.T) @ self._transfer.conj()
            by_plain += np.outer(weights.sum(axis=1), self._mean.conj() / 2)
            by_mean += (by_conjugate - by_plain.conj()).view(float) / 2
        by_shifts = np.einsum("tw,taw->ta", self._by_steps, reading.taps[:, :2])
        turned = np.array([-value[1], value[0]])
        by_taps += np.multiply.outer(
            turned, body.channel.shifts[..., None] * self._by_steps[:, None]
        )
        direct += np.outer(turned, body.channel.through_taps(by_shifts))
        return sums


class Phased:
    """Samples of ⟨∏ Φⁿ⟩ on the modes of a reading. Thermal noise draws a displacement."""

    def __init__(self, body: Body, reading: Reading) -> None:
        self.reading, self._body, self._transfer = reading, body, body.transfer(reading)
        channel, heat = body.channel, body.channel.heat[:, 0, 0]
        if channel.by_heat[np.append(heat, 0.0)[channel.tap_of] <= 0].any():
            raise Declined("It needs thermal noise that is free to be above 0.")
        self._hot, self._mean = np.flatnonzero(heat), reading.mean.view(complex) / 2
        self._roots = np.sqrt(heat[self._hot])[:, None, None]
        kicks = (self._roots * reading.taps[self._hot, :2] / 2).view(complex)
        self._kicks = kicks.reshape(2 * self._hot.size, len(reading.modes))
        kets = {(i,): ket for i, each in enumerate(body.inputs) if (ket := _ket(each)) != VACUUM}
        self._draws = _Draws(ProductState(tuple(kets.values()), tuple(kets)), len(body.inputs))
        self.deviation, self.error = self._draws.deviation, self._draws.error
        self.row_seconds = 3e-10 * len(reading.modes) * (len(body.inputs) + len(self._kicks) + 10)
        self.seconds = 1e-7 + body.seconds + self._draws.seconds + 2 * self.row_seconds
        self.seconds += 1e-8 * (len(self._kicks) + reading.width)
        self.batch = max(_BATCH_ENTRIES // (len(body.inputs) + reading.width), 128)

    def forward(
        self, rng: np.random.Generator, phi: np.ndarray
    ) -> tuple[np.ndarray, tuple[Any, ...]]:
        """One value for each row of `phi`, and what `backward` needs."""
        z, product, components = self._draws.draw(rng, len(phi))
        normals = rng.standard_normal((len(self._kicks), len(phi)))
        shift = self._mean[:, None] + (self._kicks.T @ normals if self._hot.size else 0.0)
        light = (phi.T - 1) * (self._transfer.T @ z + shift)
        logs, by_y, by_own = self._body.read(z + self._transfer.conj() @ light, components)
        if shift.any():
            logs += np.sum(shift.conj() * light, axis=0)
        return self._draws.values(product, logs), (light, by_y, by_own, normals)

    def backward(self, sums: np.ndarray, weights: np.ndarray, kept: tuple[Any, ...]) -> None:
        """Add the slopes of the values, which `weights` hold as factors."""
        light, by_y, by_own, normals = kept
        _, by_mean, _, by_taps, direct = parts = self.reading.parts(sums)
        self._body.add(parts, 2 * weights, light, by_y, by_own)
        by_mean += (weights @ light.T).view(float)
        if not self._hot.size:
            return
        channel, taps = self._body.channel, self.reading.taps[self._hot, :2]
        for row, own in enumerate(weights):
            slopes = ((normals * own) @ light.T).view(float).reshape(taps.shape)
            by_taps[row, self._hot] += self._roots * slopes
            by_noise = np.zeros_like(channel.noise)
            by_noise[self._hot, 0, 0] = np.sum(taps * slopes / (2 * self._roots), axis=(1, 2))
            direct[row] += channel.through_taps(0 * channel.shifts, by_noise)

    def rates(self, speeds: Speeds) -> np.ndarray:
        """For each argument, a bound on the root mean square of a slope, over `deviation`."""
        body, channel = self._body, self._body.channel
        single, pair, drift, own = _input_moments(body, speeds.kurtosis)
        kicks = _FOURTH * np.linalg.norm(self._kicks, 2) if self._kicks.size else 0.0
        seen = drift + 1.5 * (np.linalg.norm(self._mean) + kicks)
        pairs = channel.network.pairs[channel.gate_of]
        squeezes = channel.network.layers[channel.gate_of] > 0
        ranks = np.where((pairs[:, 1] == channel.network.modes) & ~squeezes, 0.5**0.5, 1.0)
        sizes = ranks * np.linalg.norm(speeds.generators, axis=(1, 2))
        local = np.linalg.norm(speeds.means, axis=1) / 2 + body.is_stretched * drift
        pushes = np.linalg.norm(channel.by_shift, axis=1) / 2
        if self._hot.size:
            local += _FOURTH * np.sqrt(np.linalg.eigvalsh(speeds.covariances)[:, -1] / 2)
            roots = np.sqrt(np.maximum(speeds.heat[:, 0, 0], 1e-300))
            pushes += 8**0.25 / 4 * np.abs(channel.by_heat[:, 0, 0]) / roots
        pushes += sizes * local * (body.is_stretched | ~squeezes)
        pushes *= math.sqrt(channel.gain) if body.is_stretched else 1.0
        sizes *= ~squeezes
        twice = sizes * (pair + single * seen) + pushes * (single + seen)
        moved = channel.by_argument(np.hypot(twice, sizes * single + pushes))
        return np.asarray(1.001 * (4 * moved + 2 * own))


def _input_moments(body: Body, kurtosis: float) -> tuple[float, float, float, np.ndarray]:
    """Of the centred inputs, bounds on ‖aψ‖ and ‖abψ‖ for any of their modes a and b. Then the
    length of their mean, and for each argument a bound on the norm of their derivative."""
    channel, cumulants = body.channel, body.channel.cumulants
    means, covariances = cumulants.tensor(1), cumulants.tensor(2) + np.eye(2)
    own = channel.core_speeds
    places = {id(core): place for place, core in enumerate(channel.cores)}
    at = [places.get(id(each.core), -1) for each in body.inputs]
    squeezers = channel.matrices[channel.network.taps[body.taps], :2, :2]
    means = squeezers @ np.append(means, np.zeros((1, 2)), axis=0)[at, :, None]
    wide = squeezers @ np.append(covariances, [np.eye(2)], axis=0)[at] @ squeezers.swapaxes(1, 2)
    photons = max(float(np.trace(wide, axis1=1, axis2=2).max(initial=0.0)) / 4 - 0.5, 0.0)
    pairs = np.hypot(wide[:, 0, 0] - wide[:, 1, 1], 2 * wide[:, 0, 1]).max(initial=0.0) / 4
    fourth = kurtosis * np.sum(wide**2, axis=(1, 2)).max(initial=0.0) / 16
    for each in body.inputs:
        if max(each.slots) >= 0:
            first, second = each.core.state.moments(2)[0].diagonal().real[1:]
            by_r = (math.sqrt(abs(second)) + math.sqrt(second + 4 * first + 2)) / 2
            by_phi = math.sinh(each.r) ** 2 * math.sqrt(second + 2 * first + 0.25)
            by_phi += abs(math.sinh(2 * each.r)) / 2 * by_r
            for slot, speed in zip(each.slots, (by_r, by_phi), strict=True):
                own[slot] += speed * (slot >= 0)
    pair = math.sqrt(pairs**2 + 2 * photons**2 + fourth)
    return math.sqrt(photons) + 1e-6, pair + 1e-6, float(np.linalg.norm(means)) / 2, own


def _ket(each: Input) -> Packable:
    if not each.r:
        return each.core.state
    zeta = each.r * complex(math.cos(each.phi), math.sin(each.phi))
    return SqueezedVacuum(zeta) if each.core.state == VACUUM else _squeezed(each.core.state, zeta)


@functools.lru_cache(maxsize=1024)
def _squeezed(state: InputState, zeta: complex) -> Packable:
    return fock_space.evolved(state, [gates.Squeeze(0, zeta)], _TOLERANCE)


class Counts(Summand):
    """`Phases`. Half of the points conjugate Φ and its weight, so that each row is Hermitian."""

    def __init__(self, source: Phased, phases: Phases, rows: int) -> None:
        self._source, self._phases, self._rows = source, phases, rows
        self.bound, self.error = source.deviation * phases.norm("fro"), source.error
        self.seconds = source.seconds + rows * source.row_seconds + 4e-8 * len(phases.readouts)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sums = np.zeros((self._rows, self._source.reading.length))
        for size in spans(count, self._source.batch):
            phi, weights = self._phases.drawn(rng, size)
            weights = np.concatenate([weights, -1j * weights])[: self._rows]
            signs = 1 - 2 * rng.integers(2, size=size)
            phi.imag *= signs[:, None]
            weights.imag *= signs
            values, kept = self._source.forward(rng, phi)
            sums[:, 0] += (weights @ values).real
            self._source.backward(sums, weights * values, kept)
        return sums


class Gaps(Summand):
    """The mean of (the light's parity − that of the data)², over `Subsets`."""

    def __init__(self, source: Phased, subsets: Subsets, dark: np.ndarray, block: int) -> None:
        self._source, self._subsets, self._dark, self.block = source, subsets, dark, block
        self.bound, self.error = 2 * source.deviation * (source.deviation + 1), source.error
        self.seconds = source.seconds + source.row_seconds + subsets.seconds / block

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sums = np.zeros((1, self._source.reading.length))
        for size in spans(count, max(self._source.batch // self.block, 1)):
            subsets = self._subsets.drawn(rng, size)
            values, kept = self._source.forward(
                rng, np.repeat(1.0 - 2 * subsets, self.block, axis=0)
            )
            values = values.reshape(size, -1) * np.exp(
                -2 * subsets @ self._dark[: subsets.shape[1], None]
            )
            value, slopes = unbiased_squares(values.real - self._subsets.parities(subsets)[:, None])
            sums[0, 0] += value
            self._source.backward(sums, (slopes * values).reshape(1, -1), kept)
        return sums
