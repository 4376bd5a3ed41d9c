"""The steps of a simulation, each a unitary on more modes or an outcome, and what they cost.

Loss is a beamsplitter to a new mode, and noise is a squeezer with one. Nothing reads those modes,
so they are traced out like any other that has had its last gate. The `forecast` is only a quote:
the simulation takes its cutoffs from the state itself, and pays into a `CostMeter`.
"""

import cmath
import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from additive_core import costs
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.fock.basis import MAX_TOTAL, dimension
from sf_additive.model import gates
from sf_additive.model.channels import matrices
from sf_additive.model.channels.rounding import MAX_STRETCH, too_squeezed
from sf_additive.model.kernels.products import real_form
from sf_additive.model.states import gaussian
from sf_additive.model.states.fock import VACUUM, Fock
from sf_additive.queries.light import Heralds, Light

# Within these limits on the weights, their rounding changes a variance by far less than the margin.
_LARGEST_WEIGHT, _LEAST_VARIANCE, _MARGIN = 1e3, 1e-6, 0.999


@dataclasses.dataclass(frozen=True, slots=True)
class Outcome:
    """What a detector on one mode has shown. A click is at least one photon.

    Attributes:
        value: The count, x cos(angle) + p sin(angle) with x = a + a†, or the amplitude.
    """

    mode: int
    kind: Literal["count", "click", "homodyne", "heterodyne"]
    value: complex = 0
    angle: float = 0.0


@dataclasses.dataclass(frozen=True, slots=True)
class Blur:
    """The true channel differs from the steps by `size` in trace norm, for each photon."""

    modes: tuple[int, ...]
    size: float


Phase = gates.Rotate | gates.Kerr | gates.CrossKerr
Drive = gates.Squeeze | gates.Displace | gates.Cubic
Unitary = gates.Prepare | gates.Passive | gates.Conditioned | Phase | Drive | Blur
Step = Unitary | Outcome
# Steps on modes that start in the vacuum. Each comes with its modes, and with those of them that
# nothing needs afterwards.
Dilation = list[tuple[Step, tuple[int, ...], tuple[int, ...]]]


def schedule(light: Light) -> Dilation:
    """The steps that bear on the light's modes. Each outcome follows the last gate on its mode."""
    waiting = {outcome.mode: outcome for outcome in _outcomes(light.heralds_of(light.modes))}
    needed, ancillas = set(light.modes), itertools.count(-1, -1)
    steps, idle = Dilation(), set(light.modes)

    def prepend(step: Step) -> None:
        modes = modes_of(step)
        steps.append((step, modes, tuple([mode for mode in modes if mode not in needed])))
        needed.update(modes)
        idle.difference_update(modes)

    for gate in reversed(light.past_of(light.modes).gates):
        for mode in (modes := gates.modes_of(gate)):
            if mode in waiting:
                prepend(waiting.pop(mode))
        if isinstance(gate, Phase) and needed.issuperset(modes):
            steps.append((gate, modes, ()))
        elif not needed.isdisjoint(modes):
            for step in reversed(list(dilated(gate, ancillas))):
                prepend(step)
    for outcome in waiting.values():
        prepend(outcome)
    steps += [(gates.Prepare((mode,), VACUUM), (mode,), ()) for mode in idle]
    return steps[::-1]


def _outcomes(heralds: Heralds) -> Iterator[Outcome]:
    yield from (Outcome(mode, "count", n) for mode, n in heralds.known_counts.items())
    yield from (Outcome(mode, "click") for mode, clicked in heralds.clicks.items() if clicked)
    for mode, (angle, value) in heralds.quadratures.items():
        yield Outcome(mode, "heterodyne" if angle is None else "homodyne", value, angle or 0.0)


def modes_of(step: Step) -> tuple[int, ...]:
    return (step.mode,) if isinstance(step, Outcome | gates.OneModeGate) else step.modes


def symplectic(step: Step) -> np.ndarray | None:
    """The matrix on x and p of its modes, if the step is linear in those."""
    match step:
        case gates.Passive():
            return real_form(step.matrix)
        case gates.Rotate():
            return real_form(np.array([[cmath.exp(1j * step.angle)]]))
        case gates.Squeeze():
            return real_form(*np.reshape(gates.squeezer(step.zeta), (2, 1, 1)))
    return None


def vacuum_variances(steps: Dilation) -> dict[int, float]:
    """For each homodyne outcome with fresh vacuum: the step at which it joins, and its variance.

    If Gaussian gates mix fresh vacuum of variance v into the measured x, then whatever the other
    modes held before, no outcome has a density above 1/√(2πv). That limits how much it can magnify
    an earlier error. No other outcome lies between that step and this one.
    """
    first, variances = dict[int, int](), {}
    for end, (outcome, touched, _) in enumerate(steps):
        for mode in touched:
            first.setdefault(mode, end)
        if not (isinstance(outcome, Outcome) and outcome.kind == "homodyne"):
            continue
        # Before the step `start`, the quadrature is a constant plus Σ (w̄a + wa†).
        weights = collections.defaultdict(complex, {outcome.mode: cmath.exp(1j * outcome.angle)})
        start = end
        while start and max(map(abs, weights.values())) <= _LARGEST_WEIGHT:
            step, modes, _ = steps[start - 1]
            is_idle = weights.keys().isdisjoint(modes) or isinstance(step, Blur | gates.Displace)
            if isinstance(step, Outcome) or not is_idle:
                if (matrix := symplectic(step)) is None:
                    break
                row = np.array([weights[mode] for mode in modes]).view(float) @ matrix
                weights.update(zip(modes, row.view(complex).tolist(), strict=True))
            start -= 1
        variance = sum(abs(w) ** 2 for mode, w in weights.items() if first[mode] >= start)
        if variance >= _LEAST_VARIANCE:
            variances[start] = _MARGIN * variance
    return variances


def dilated(gate: gates.Gate, ancillas: Iterator[int]) -> Iterator[Unitary]:
    """The gate as unitaries, which may take new modes from `ancillas`."""
    match gate:
        case gates.Loss():
            yield from _loss(gate, ancillas)
        case gates.Passive() if not gate.is_unitary:
            yield from _contraction(gate, ancillas)
        case gates.Noise():
            yield from _noise(gate, ancillas)
        case gates.PrepareGaussian():
            for part in gaussian.as_gates(gate):
                yield from dilated(part, ancillas)
        case gates.Active() | gates.FreeGate():
            raise TypeError(f"{type(gate).__name__} becomes plain gates before it is simulated.")
        case _:
            yield gate
            if isinstance(gate, gates.Squeeze) and gate.impurity:
                yield Blur((gate.mode,), 2 * gate.impurity)


def _splitter(modes: tuple[int, int], kept: float, lost: float) -> gates.Passive:
    t, r = math.sqrt(kept), math.sqrt(lost)
    return gates.Passive(modes, np.array([[t, -r], [r, t]], complex))


def _loss(gate: gates.Loss, ancillas: Iterator[int]) -> Iterator[Unitary]:
    """Thermal loss is pure loss followed by an amplifier of gain 1 + noise."""
    gain, lost = 1 + gate.noise, 1 - gate.transmission + gate.noise
    yield _splitter((gate.mode, next(ancillas)), gate.transmission / gain, lost / gain)
    if gate.noise:
        pair, r = (gate.mode, next(ancillas)), math.asinh(math.sqrt(gate.noise))
        yield (half := _splitter(pair, 0.5, 0.5))
        yield from (gates.Squeeze(pair[0], r), gates.Squeeze(pair[1], -r))
        yield gates.Passive(pair, half.matrix.T)


def _contraction(gate: gates.Passive, ancillas: Iterator[int]) -> Iterator[Unitary]:
    left, values, right = np.linalg.svd(gate.matrix)
    rounding = 16 * len(values) * UNIT_ROUNDOFF
    yield Blur(gate.modes, 4 * (gate.error + 2 * rounding))
    yield gates.Passive(gate.modes, right)
    for mode, value in zip(gate.modes, values.tolist(), strict=True):
        if value < 1 - rounding:
            yield _splitter((mode, next(ancillas)), value**2, (1 - value) * (1 + value))
    yield gates.Passive(gate.modes, left)


def _noise(gate: gates.Noise, ancillas: Iterator[int]) -> Iterator[Unitary]:
    """Along each axis of the covariance, the modes are shifted by the x of a vacuum mode."""
    variances, axes = np.linalg.eigh(gate.covariance)
    size, omega = len(axes), gaussian.symplectic_form(len(gate.modes))
    rounding = 16 * size * UNIT_ROUNDOFF * max(variances[-1], 0.0)
    yield Blur(gate.modes, 4 * (gate.error + size * (rounding + max(-variances[0], 0.0))))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > rounding:
            shear = np.eye(size + 2)
            shear[:size, size] = math.sqrt(variance) * axis
            shear[size + 1, :size] = omega @ shear[:size, size]
            for part in matrices.gaussian_unitary((*gate.modes, next(ancillas)), shear, "Noise"):
                yield from dilated(part, ancillas)


# 0.5 GB of amplitudes. A step holds up to four arrays of that size.
MAX_ENTRIES = 2**25
# An amplitude takes as much memory as the counts of this many modes.
_COUNTS_PER_ENTRY = 8
# Mixed states mostly have a far lower rank than they could.
_TRACING_BIAS = 4
# A forecast of the states may be too high, but hardly by this factor.
_HOPELESS = 1000
_KEEP_TOTALS = Phase | gates.Passive | Blur


class OutOfTime(Declined):
    """More seconds might do."""


class CostMeter:
    """Work is paid for before it is done, so a simulation stops short of what it cannot afford.

    Attributes:
        demand: The fewest seconds that it could have been allowed and still have come this far.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.allowed, self.spent, self.demand = seconds, 0.0, 0.0

    def spend(self, seconds: float, entries: int = 0) -> None:
        """Pay for a step that holds `entries` amplitudes, or raise `Declined`."""
        check_stopped()
        if entries > MAX_ENTRIES:
            raise too_large(entries)
        self.require(seconds)
        self.spent += seconds

    def require(self, seconds: float) -> None:
        """Raise `OutOfTime` unless this much is left."""
        self.demand = max(self.demand, self.spent + seconds)
        if self.demand > self.allowed:
            raise OutOfTime(
                f"It would take {self.demand * 1e9:.3g} terms or more (roughly {self.demand:.2g} s "
                f"of one core) and max_terms is {self.allowed * 1e9:.3g}.",
                cost=self.demand * 1e9,
            )

    def hold(self, modes: int, low: int, high: int, rank: int) -> None:
        """Pay for building a block with these photon totals."""
        if high > MAX_TOTAL:
            raise Declined(f"It holds at most {MAX_TOTAL:,} photons, not {high:,}.")
        self.reshape(modes, dimension(modes, high, low), rank)

    def reshape(self, modes: int, states: int, rank: int) -> None:
        """Pay for putting the amplitudes of a block in another order."""
        self.spend(0.0, states * max(rank, modes // _COUNTS_PER_ENTRY))
        self.spend(_reshape_seconds(modes, states, rank))


def too_large(entries: int) -> Declined:
    size = float(min(entries, 10**300))
    return Declined(
        f"The state needs about {size:.1e} amplitudes or more, and the limit is {MAX_ENTRIES:.1e}. "
        "Use fewer modes or fewer photons.",
        cost=size,
    )


def gate_seconds(step: Step, modes: int, high: int, entries: int) -> float:
    """A step on a block, if it keeps the photon total. The others pay as they go."""
    if isinstance(step, gates.Passive):
        return _pair_seconds(modes, high, entries) * max(math.comb(len(step.modes), 2), 1)
    return costs.seconds(calls=5, elements=2 * entries) if isinstance(step, Phase) else 0.0


@functools.lru_cache(maxsize=256)
def _pair_seconds(modes: int, high: int, entries: int) -> float:
    moved = entries * min(2 * high / modes, 1.0)  # Those with a photon in a given pair.
    flops = 3.2 * moved * (1 + 2 * high / modes)
    return costs.seconds(calls=10, steps=1.5 * high**3 + 10 * moved, flops=flops)


def _reshape_seconds(modes: int, states: int, rank: int) -> float:
    return costs.seconds(calls=10 * modes, terms=states * (modes + 0.75 * rank))


def product_seconds(rows: int, inner: int, columns: int) -> float:
    return costs.seconds(calls=15, steps=5 * rows * columns, blas_flops=12 * rows * inner * columns)


def one_mode_seconds(levels: int, columns: int) -> float:
    """`fock_space.apply`, which works on several times the levels that it is given."""
    entries = min(4 * levels + 64, 1024) ** 2
    return costs.seconds(calls=1000, functions=20 * entries, elements=2 * entries * columns)


def compression_seconds(rows: int, columns: int) -> float:
    short, long = sorted((rows, columns))
    return costs.seconds(calls=25, flops=12 * short**2 * (long + 2 * short))


def is_worth_tracing(modes: int, gone: int, width: int, high: int, rank: int) -> bool:
    """Whether a block should shed `gone` of its modes before it grows to `width` modes."""
    if not gone:
        return False
    traced_rank = min(dimension(modes - gone, high), rank * dimension(gone, high))
    traced = dimension(width - gone, high) * traced_rank
    return traced <= _TRACING_BIAS * dimension(width, high) * rank


@dataclasses.dataclass(eq=False)
class _Shape:
    """A block without its amplitudes.

    Attributes:
        shifts: For each mode that is still needed, the amplitude that displacements give it.
        gone: The number of its other modes.
        photons: The most that its inputs hold, of those that have a top level.
        squeezing: The r of its strongest squeezer.
    """

    shifts: dict[int, complex]
    gone: int = 0
    rank: int = 1
    photons: float = 0
    squeezing: float = 0.0
    high: int = 0

    @property
    def width(self) -> int:
        return len(self.shifts) + self.gone

    def trace_out(self, width: int) -> float:
        """The seconds in which it sheds its other modes, if it should before it is this wide."""
        if not is_worth_tracing(self.width, self.gone, width, self.high, self.rank):
            return 0.0
        rows = dimension(len(self.shifts), self.high)
        columns = min(self.rank * dimension(self.gone, self.high), 3 * rows)
        self.gone, self.rank = 0, min(rows, columns)
        return costs.seconds(calls=100 * self.high + 1) + compression_seconds(rows, columns)

    def join(self, other: "_Shape") -> None:
        self.shifts |= other.shifts
        self.gone, self.rank = self.gone + other.gone, min(self.rank * other.rank, 2 * MAX_ENTRIES)
        self.photons += other.photons
        self.squeezing = max(self.squeezing, other.squeezing)

    def follow(self, step: Step, mode: int, depth: float) -> None:
        """Find the total from which the weights are below e^−depth. They fall by tanh r."""
        match step:
            case gates.Prepare() if math.isfinite(step.state.max_photons):
                self.photons += step.state.max_photons
            case gates.Prepare():
                self.shifts[mode] = step.state.radius
            case gates.Displace():
                self.shifts[mode] += step.alpha
            case gates.Squeeze():
                self.squeezing = max(self.squeezing, abs(step.zeta))
            case gates.Cubic():  # The shear that kicks the edge of the state as hard.
                shear = min(abs(step.gamma) * math.sqrt(4 * self.high + depth), 1e3)
                self.squeezing = max(self.squeezing, math.asinh(shear / 2))
            case Outcome(kind="count"):
                self.photons = max(self.photons - step.value.real, 0)
        if 2 * self.squeezing > math.log(MAX_STRETCH):
            raise Declined(str(too_squeezed()))
        stretch = math.exp(self.squeezing)
        shift = min(math.hypot(*map(abs, self.shifts.values())), MAX_TOTAL)
        pairs = self.squeezing and depth / -math.log(math.tanh(self.squeezing))
        poisson = min(shift * stretch * math.sqrt(2 * depth) + depth / 6, depth * shift * 4)
        steady = (math.sqrt(self.photons) * stretch + shift) ** 2
        self.high = round(min(steady + pairs + poisson, MAX_TOTAL))


def forecast(schedule: Dilation, tolerance: float) -> tuple[float, bool]:
    """The seconds of a simulation, and whether all its sizes are known, as for Fock inputs.

    The seconds are infinite if the state may not fit in memory, or gates depend on outcomes. It
    raises `Declined` if a block is sure to outgrow the memory, or a doubtful size is hopeless.
    """
    depth = -2 * math.log(tolerance / max(len(schedule), 1))
    seconds, is_certain, shapes = 0.0, True, dict[int, _Shape]()
    for step, modes, finished in schedule:
        shape = shapes.get(modes[0]) or _Shape({modes[0]: 0.0})
        if is_reshaped := not (isinstance(step, _KEEP_TOTALS) and shape.shifts.keys() >= {*modes}):
            others = (shapes.get(mode) or _Shape({mode: 0.0}) for mode in modes[1:])
            parts = list(dict.fromkeys([shape, *others]))
            width = sum(part.width for part in parts)
            tracing = sum(part.trace_out(width) for part in parts) if len(parts) > 1 else 0.0
            for part in parts[1:]:
                shape.join(part)
            shape.follow(step, modes[0], depth)
            shapes.update(dict.fromkeys(shape.shifts, shape))
            seconds += math.inf if isinstance(step, gates.Conditioned) else tracing
            is_certain = is_certain and not tracing and _has_known_total(step)
        if isinstance(step, gates.Passive) and not is_certain:
            shifts = step.matrix @ [shape.shifts[mode] for mode in modes]
            shape.shifts.update(zip(modes, shifts.tolist(), strict=True))
        width, high = shape.width, shape.high
        states = dimension(width, high, high if is_certain else 0)
        if states > MAX_ENTRIES * (1 if is_certain else _HOPELESS):
            raise too_large(states)
        entries = states * shape.rank
        seconds += gate_seconds(step, width, high, entries) if entries <= MAX_ENTRIES else math.inf
        seconds += _reshape_seconds(width, states, shape.rank) if is_reshaped else 0.0
        if isinstance(step, Drive):
            seconds += one_mode_seconds(high + 1, high + 1 if width > 1 else shape.rank)
            seconds += costs.seconds(calls=15 * high) + product_seconds(1, 2 * high, entries)
        for mode in finished:
            del shape.shifts[mode]
            shape.gone += not isinstance(step, Outcome)
    return seconds, is_certain


def _has_known_total(step: Step) -> bool:
    match step:
        case gates.Prepare(state=Fock()) | Outcome(kind="count"):
            return True
    return isinstance(step, _KEEP_TOTALS)
