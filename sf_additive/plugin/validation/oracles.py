"""Exact simulators that share no code with our routes: The Walrus and the built-in backends."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import strawberryfields as sf
import thewalrus
from strawberryfields import ops
from strawberryfields.backends import BaseState
from strawberryfields.program_utils import CircuitError
from thewalrus import quantum

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped

MAX_MODES = 64
MAX_PHOTONS = 16
MAX_DENSITY_ENTRIES = 2**22
CUTOFFS = (3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 37, 45)
# The photon counts that are compared on each mode.
LEVELS = 3

_QUIET = {"warn_connected": False}
_ONLY_IN_FOCK = (ops.Fock, ops.Catstate, ops.GKP, ops.Ket, ops.DensityMatrix, ops.MeasureFock)
_PASSIVE = (
    ops.Rgate,
    ops.Fouriergate,
    ops.BSgate,
    ops.Interferometer,
    ops.LossChannel,
    ops.MZgate,
    ops.sMZgate,
    ops.PassiveChannel,
)

Step: TypeAlias = tuple[ops.Operation, list[int]]


class ExactValue(NamedTuple):
    """What an oracle says that a method of the state gives for one argument, within `error`."""

    method: str
    argument: object
    value: complex
    oracle: str = ""
    error: float = 1e-8

    @property
    def query(self) -> str:
        return f"{self.method}({self.argument})"


def exact_values(
    steps: Sequence[Step], modes: int, watched: Sequence[int], tolerance: float
) -> list[ExactValue]:
    """Exact values for the `watched` modes. `steps` hold numbers for parameters."""
    if modes > MAX_MODES:
        raise _too_big(f"it has {modes} modes, and the oracles take {MAX_MODES}")
    try:
        if (photons := _fock_input(steps, modes)) is not None and sum(photons) <= MAX_PHOTONS:
            return [
                v._replace(oracle="The Walrus") for v in _by_permanents(steps, photons, watched)
            ]
        kinds = (*_ONLY_IN_FOCK, ops.Kgate, ops.Vgate, ops.CKgate)
        if not any(isinstance(op, kinds) for op, _ in steps):
            values = _by_gaussian(built_in_state(steps, modes), watched)
            return [each._replace(oracle="gaussian backend") for each in values]
        return _by_fock(steps, modes, watched, tolerance)
    except (CircuitError, NotImplementedError) as error:
        raise UnsupportedError(f"No exact simulator runs this program. {error}") from error


def built_in_state(steps: Sequence[Step], modes: int, cutoff: int | None = None) -> BaseState:
    """The state on the `fock` backend, or on the `gaussian` one if there is no cutoff."""
    program = sf.Program(modes + _needs_bath(steps))
    for op, targets in steps:
        for part, where in _reliable(op, targets, modes):
            program.append(part, where)
    # On a pure state, `fock` swaps the modes of a two-mode gate whose second mode is mode 0.
    engine = (
        sf.Engine("fock", backend_options={"cutoff_dim": cutoff, "pure": False})
        if cutoff
        else sf.Engine("gaussian")
    )
    kept = list(range(modes)) if _needs_bath(steps) else None
    return engine.run(program, modes=kept, compile_options=dict(_QUIET)).state


def _reliable(op: ops.Operation, modes: list[int], bath: int) -> Iterator[Step]:
    """The operation in terms of those that both built-in backends have, and get right."""
    if isinstance(op, ops.ThermalLossChannel):  # `gaussian` adds its noise to every mode.
        yield ops.Thermal(op.p[1]), [bath]
        yield ops.BSgate(math.acos(math.sqrt(op.p[0]))), [modes[0], bath]
    elif isinstance(op, ops.PassiveChannel):
        left, values, right = np.linalg.svd(op.p[0])
        yield ops.Interferometer(right + 0j), modes
        yield from (
            (ops.LossChannel(min(v**2, 1.0)), [m]) for v, m in zip(values, modes, strict=True)
        )
        yield ops.Interferometer(left + 0j), modes
    elif isinstance(op, ops.MZgate | ops.sMZgate):  # A first phase of 0 would skip the gate.
        yield from ((c.op, list(c.reg)) for c in op.decompose(modes))
    elif isinstance(op, ops.Gaussian):  # Its shortcuts lose the direction of the squeezing.
        yield from ((ops.Thermal(max(n, 0.0)), [m]) for n, m in zip(op.nbar, modes, strict=True))
        yield from _transform(op.S, op.p[1], modes)
    elif isinstance(op, ops.Ket) and len(modes) > 1:  # It would make the state pure again.
        ket = np.asarray(op.p[0]).ravel()
        yield _padded(ops.DensityMatrix(np.outer(ket, ket.conj())), len(modes), 0), modes
    elif isinstance(op, ops.Ggate) and not op.dagger:
        yield from _transform(op.p[0], op.p[1] * math.sqrt(sf.hbar / 2), modes)
    else:
        yield op, modes


def _transform(matrix: np.ndarray, shift: np.ndarray, modes: list[int]) -> Iterator[Step]:
    yield ops.GaussianTransform(matrix), modes
    for mode, x, p in zip(modes, *np.reshape(shift, (2, -1)), strict=True):
        yield from ((ops.Xgate(x), [mode]), (ops.Zgate(p), [mode]))


def _needs_bath(steps: Sequence[Step]) -> bool:
    return any(isinstance(op, ops.ThermalLossChannel) for op, _ in steps)


def _fock_input(steps: Sequence[Step], modes: int) -> list[int] | None:
    """The photons of each mode, if the program is Fock states and then passive gates or loss."""
    photons, used = [0] * modes, set[int]()
    for op, targets in steps:
        if isinstance(op, ops.Fock | ops.Vacuum) and targets[0] not in used:
            photons[targets[0]] = int(op.p[0]) if op.p else 0
        elif not isinstance(op, _PASSIVE):
            return None
        used.update(targets)
    return photons


def _by_permanents(
    steps: Sequence[Step], photons: list[int], watched: Sequence[int]
) -> Iterator[ExactValue]:
    modes, total = len(photons), sum(photons)
    sources = np.repeat(np.arange(modes), photons)
    transfer = np.zeros((modes, total), complex)
    gates = [step for step in steps if not isinstance(step[0], ops.Preparation)]
    for source in set(sources.tolist()):  # A coherent state traces one column of the matrix.
        state = built_in_state([(ops.Dgate(1.0), [source]), *gates], modes)
        transfer[:, sources == source] = state.displacement()[:, None]
    norm = math.prod(map(math.factorial, photons))

    def phase_mean(mode: int, phi: complex) -> complex:
        outer = np.outer(transfer[mode].conj(), transfer[mode])
        return complex(thewalrus.perm((sources[:, None] == sources) + (phi - 1) * outer)) / norm

    for mode in watched:
        roots = np.exp(-2j * np.pi * np.arange(total + LEVELS) / (total + LEVELS))
        counts = np.fft.ifft([phase_mean(mode, root) for root in roots]).real
        yield from _of_counts(mode, counts, phase_mean(mode, -1).real)
    likely = np.sort(np.abs(transfer).argmax(axis=0))
    pattern = np.bincount(likely, minlength=modes).tolist()
    norm *= math.prod(map(math.factorial, pattern))
    amplitude = complex(thewalrus.perm(transfer[likely]) / math.sqrt(norm))
    yield ExactValue("fock_prob", pattern, abs(amplitude) ** 2)
    if not any(isinstance(op, ops.Channel) for op, _ in steps):
        yield ExactValue("amplitude", pattern, amplitude)


def _by_gaussian(state: BaseState, watched: Sequence[int]) -> Iterator[ExactValue]:
    yield ExactValue("fock_prob", [0] * state.num_modes, state.fidelity_vacuum())
    for mode in watched:
        rho = quantum.density_matrix(
            *state.reduced_gaussian([mode]), cutoff=LEVELS, hbar=state.hbar
        )
        parity = state.wigner(mode, [0.0], [0.0]) * math.pi * state.hbar
        yield from _of_one_mode(mode, rho, float(parity))
    for pair in itertools.pairwise(watched):
        table = quantum.probabilities(*state.reduced_gaussian(list(pair)), 2, hbar=state.hbar)
        yield _likeliest(pair, table)


def _of_fock_state(state: BaseState, watched: Sequence[int]) -> Iterator[ExactValue]:
    table = state.all_fock_probs()
    yield ExactValue("fock_prob", np.argwhere(table == table.max())[0].tolist(), table.max())
    for mode in watched:
        yield from _of_one_mode(mode, state.reduced_dm([mode]), state.parity_expectation([mode]))
    for pair in itertools.pairwise(watched):
        yield _likeliest(pair, table.sum(axis=tuple(set(range(table.ndim)) - set(pair))))


def _by_fock(
    steps: Sequence[Step], modes: int, watched: Sequence[int], tolerance: float
) -> list[ExactValue]:
    """Raise the cutoff until the trace is whole and the values stand still."""
    least = max((op.p[0] + 1 for op, _ in steps if isinstance(op, ops.Fock)), default=0)
    selected = (n + 1 for op, _ in steps if isinstance(op, ops.MeasureFock) for n in op.select)
    least = max([least, *selected, *(max(_levels(op, len(at)), 0) for op, at in steps)])
    axes = 2 * (modes + _needs_bath(steps))
    cutoffs = [c for c in CUTOFFS if c >= least and c**axes <= MAX_DENSITY_ENTRIES]
    # A measurement renormalises, so the trace shows no loss. Squeezed light and `fock`'s homodyne
    # states skip every other level, so one more level shows none either.
    is_measured = any(isinstance(op, ops.Measurement) for op, _ in steps)
    gap, most = 1 + is_measured, _most_photons(steps)
    found: dict[int, dict[str, complex]] = {}
    for cutoff in cutoffs:
        check_stopped()
        before = found.get(max((c for c in found if c <= cutoff - gap), default=0), {})
        padded = [(_padded(op, len(at), cutoff), at) for op, at in steps]
        values = list(_of_fock_state(state := built_in_state(padded, modes, cutoff), watched))
        now = found[cutoff] = {each.query: each.value for each in values}
        change = max((abs(now[query] - before[query]) for query in now.keys() & before), default=1)
        if (error := 2 * change * (cutoff <= most) + abs(1 - state.trace())) <= tolerance:
            oracle = f"fock backend, cutoff {cutoff}"
            return [each._replace(oracle=oracle, error=each.error + error) for each in values]
    raise _too_big(f"the fock backend does not converge within {MAX_DENSITY_ENTRIES:,} entries")


def _most_photons(steps: Sequence[Step]) -> float:
    """A cutoff above this loses nothing."""
    kinds = *_PASSIVE, ops.Fock, ops.Vacuum, ops.Kgate, ops.CKgate, ops.MeasureFock
    if not all(isinstance(op, kinds) for op, _ in steps):
        return math.inf
    return float(sum(op.p[0] for op, _ in steps if isinstance(op, ops.Fock)))


def _levels(op: ops.Operation, modes: int) -> int:
    """The cutoff of an operation that holds a Fock array, and 0 for any other."""
    if not isinstance(op, ops.Ket | ops.DensityMatrix):
        return 0
    axes = modes * (1 + isinstance(op, ops.DensityMatrix))
    shape = np.shape(op.p[0])
    return int(max(shape) if len(shape) == axes else round(shape[0] ** (1 / modes)))


def _padded(op: ops.Operation, modes: int, cutoff: int) -> ops.Operation:
    if not (size := _levels(op, modes)):
        return op
    array = np.asarray(op.p[0], complex)
    sides = 1 + isinstance(op, ops.DensityMatrix)
    if array.ndim != sides * modes:
        order = np.arange(sides * modes).reshape(sides, modes).T.ravel()
        array = array.reshape((size,) * (sides * modes)).transpose(order)
    return type(op)(np.pad(array, [(0, max(cutoff - length, 0)) for length in array.shape]))


def _of_counts(mode: int, chances: np.ndarray, parity: float) -> Iterator[ExactValue]:
    yield from (ExactValue("marginal_prob", {mode: n}, chances[n]) for n in range(LEVELS))
    yield ExactValue("parity_expectation", [mode], parity)


def _of_one_mode(mode: int, rho: np.ndarray, parity: float) -> Iterator[ExactValue]:
    yield from _of_counts(mode, rho.diagonal().real, parity)
    yield ExactValue("expectation", {mode: ((0, 0), (1, 0))}, complex(rho[0, 1]))


def _likeliest(pair: tuple[int, int], table: np.ndarray) -> ExactValue:
    counts = np.argwhere(table == table.max())[0].tolist()
    return ExactValue("marginal_prob", dict(zip(pair, counts, strict=True)), table.max())


def _too_big(reason: str) -> BudgetExceededError:
    return BudgetExceededError(
        f"The program is too big for every exact simulator: {reason}. Validate a version with "
        "fewer modes or photons."
    )
