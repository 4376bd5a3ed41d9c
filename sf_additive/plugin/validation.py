"""Check the sampled routes against an exact simulator, on the user's own program.

The simulators share no code with our routes: they are The Walrus and the built-in backends.
"""

import contextlib
import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias, Unpack

import numpy as np
import strawberryfields as sf
import thewalrus
from strawberryfields import ops
from strawberryfields.backends import BaseState
from strawberryfields.parameters import FreeParameter, par_evaluate
from strawberryfields.program_utils import CircuitError
from strawberryfields.tdm import TDMProgram
from thewalrus import quantum

from additive_core.checks import wrong_type
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import OptionKeywords, Options
from additive_core.running.runner import answered
from additive_core.running.threads import check_stopped
from additive_core.validation import Comparison, Validation
from sf_additive.plugin.running.backend import AdditiveBackend

_WATCHED_MODES = 4
MAX_MODES = 64
MAX_PHOTONS = 16
MAX_DENSITY_ENTRIES = 2**22
CUTOFFS = (3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 37, 45)
# The photon counts that are compared on each mode.
LEVELS = 3

# The error of an oracle, beside that of its cutoff.
_ROUNDING = 1e-8
_ONLY_IN_FOCK = (ops.Fock, ops.Catstate, ops.GKP, ops.Ket, ops.DensityMatrix, ops.MeasureFock)
_NONLINEAR = (ops.Kgate, ops.Vgate, ops.CKgate)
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

Arguments: TypeAlias = Mapping[str | FreeParameter, object]
Step: TypeAlias = tuple[ops.Operation, list[int]]
# A method of the state, one argument, and what an oracle says that the method gives for it.
ExactValue: TypeAlias = tuple[str, object, complex]


def validate(
    prog: sf.Program, args: Arguments | None = None, **options: Unpack[OptionKeywords]
) -> Validation:
    """Run a small program here, on the sampled routes, and on an exact simulator.

    Args:
        prog: The program. Final measurements without `select` are left out.
        args: The values of its free parameters.
        **options: As for any query. The queries share `delta`, so a correct installation fails
            with at most that chance.

    Returns:
        A table of the two values of each query, with `passed`.

    Raises:
        UnsupportedError: If a gate follows a random outcome, or no exact simulator runs it.
        BudgetExceededError: If it is too big for all of them.

    Examples:
        >>> prog = sf.Program(1)
        >>> with prog.context as q:
        ...     _ = ops.Coherent(0.5) | q[0]
        >>> validate(prog, epsilon=0.1, seed=1).passed
        True
    """
    if not isinstance(prog, sf.Program):
        raise wrong_type(prog, "prog", "a Strawberry Fields Program")
    own = dataclasses.replace(Options().updated(**options), method="sample")
    steps, modes = _steps(prog, args or {})
    return answered(lambda: _compared(steps, modes, own), own, 1.0)


def _compared(steps: list[Step], modes: int, options: Options) -> Validation:
    program = sf.Program(modes)
    for op, targets in steps:
        program.append(op, targets)
    state, rows = sf.Engine(AdditiveBackend()).run(program).state, []
    watched = np.unique(np.linspace(0, modes - 1, _WATCHED_MODES).round().astype(int)).tolist()
    oracle, error, values = exact_values(steps, modes, watched, options.epsilon / 4)
    for (method, argument, value), own in zip(values, options.split(len(values)), strict=True):
        with contextlib.suppress(UnsupportedError):  # As for a coherence behind a cross-Kerr gate.
            found, query = getattr(state, method)(argument, **own.keywords), f"{method}({argument})"
            rows.append(Comparison(query, found.item(), found.error, value, oracle, error))
    if not rows:
        raise UnsupportedError("No route answers the queries that validate asks of this program.")
    return Validation(tuple(rows))


def _steps(prog: sf.Program, args: Arguments) -> tuple[list[Step], int]:
    """The operations with numbers for parameters, and the number of modes."""
    if isinstance(prog, TDMProgram) and prog.space_unrolled_circuit is None:
        prog = copy.deepcopy(prog)
        prog.space_unroll()
    prog.bind_params(args)
    steps: list[Step] = []
    measured: set[int] = set()
    for command in prog.circuit:
        op, modes = command.op, [register.ind for register in command.reg]
        is_late = measured.intersection(modes) and not isinstance(op, ops._Delete)
        if op.measurement_deps or is_late:
            raise UnsupportedError(
                f"validate needs one final state, and {command} follows a random outcome. Give "
                "that measurement a select, and put its value into the gates that use it."
            )
        if isinstance(op, ops.Measurement) and op.select is None:
            measured.update(modes)
        elif not isinstance(op, ops.MetaOperation):  # Every mode is there from start to end.
            numeric = copy.copy(op)
            numeric.p = par_evaluate(op.p)
            steps.append((numeric, modes))
    return steps, len(prog.reg_refs)


def exact_values(
    steps: Sequence[Step], modes: int, watched: Sequence[int], tolerance: float
) -> tuple[str, float, list[ExactValue]]:
    """An oracle, its error, and its values for the `watched` modes. `steps` hold only numbers."""
    if modes > MAX_MODES:
        raise _too_big(f"it has {modes} modes, and the oracles take {MAX_MODES}")
    try:
        if (photons := _fock_input(steps, modes)) is not None and sum(photons) <= MAX_PHOTONS:
            return "The Walrus", _ROUNDING, list(_by_permanents(steps, photons, watched))
        if not any(isinstance(op, _ONLY_IN_FOCK + _NONLINEAR) for op, _ in steps):
            state = built_in_state(steps, modes)
            return "gaussian backend", _ROUNDING, list(_by_gaussian(state, watched))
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
    options = {"cutoff_dim": cutoff, "pure": False} if cutoff else {}
    engine = sf.Engine("fock" if cutoff else "gaussian", backend_options=options)
    kept = list(range(modes)) if _needs_bath(steps) else None
    return engine.run(program, modes=kept, compile_options={"warn_connected": False}).state


def _reliable(op: ops.Operation, modes: list[int], bath: int) -> Iterator[Step]:
    """The operation in terms of those that both built-in backends have, and get right."""
    if isinstance(op, ops.ThermalLossChannel):  # `gaussian` adds its noise to every mode.
        yield ops.Thermal(op.p[1]), [bath]
        yield ops.BSgate(math.acos(math.sqrt(op.p[0]))), [modes[0], bath]
    elif isinstance(op, ops.PassiveChannel):
        left, values, right = np.linalg.svd(op.p[0] @ np.eye(np.shape(op.p[0])[1], len(modes)))
        yield ops.Interferometer(right + 0j), modes
        for mode, value in zip(modes, values, strict=True):
            yield ops.LossChannel(min(value**2, 1.0)), [mode]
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
    yield "fock_prob", pattern, abs(amplitude) ** 2
    if not any(isinstance(op, ops.Channel) for op, _ in steps):
        yield "amplitude", pattern, amplitude


def _by_gaussian(state: BaseState, watched: Sequence[int]) -> Iterator[ExactValue]:
    yield "fock_prob", [0] * state.num_modes, state.fidelity_vacuum()
    for mode in watched:
        mean, covariance = state.reduced_gaussian([mode])
        rho = quantum.density_matrix(mean, covariance, cutoff=LEVELS, hbar=state.hbar)
        parity = state.wigner(mode, [0.0], [0.0]) * math.pi * state.hbar
        yield from _of_one_mode(mode, rho, float(parity))
    for pair in itertools.pairwise(watched):
        table = quantum.probabilities(*state.reduced_gaussian(list(pair)), 2, hbar=state.hbar)
        yield _likeliest(pair, table)


def _of_fock_state(state: BaseState, watched: Sequence[int]) -> Iterator[ExactValue]:
    table = state.all_fock_probs()
    yield "fock_prob", np.argwhere(table == table.max())[0].tolist(), table.max()
    for mode in watched:
        yield from _of_one_mode(mode, state.reduced_dm([mode]), state.parity_expectation([mode]))
    for pair in itertools.pairwise(watched):
        yield _likeliest(pair, table.sum(axis=tuple(set(range(table.ndim)) - set(pair))))


def _by_fock(
    steps: Sequence[Step], modes: int, watched: Sequence[int], tolerance: float
) -> tuple[str, float, list[ExactValue]]:
    """Raise the cutoff until the trace is whole and the values stand still."""
    counts = [op.p[0] for op, _ in steps if isinstance(op, ops.Fock)]
    # Where nothing else adds photons, a cutoff above their sum loses nothing.
    kinds = *_PASSIVE, ops.Fock, ops.Vacuum, ops.Kgate, ops.CKgate, ops.MeasureFock
    most = sum(counts) if all(isinstance(op, kinds) for op, _ in steps) else math.inf
    counts += [n for op, _ in steps if isinstance(op, ops.MeasureFock) for n in op.select]
    if None in counts:
        raise NotImplementedError("Give the modes without a select a MeasureFock of their own.")
    least = max([max(counts, default=0) + 1, *(_levels(op, len(at)) for op, at in steps)])
    axes = 2 * (modes + _needs_bath(steps))
    cutoffs = [c for c in CUTOFFS if c >= least and c**axes <= MAX_DENSITY_ENTRIES]
    # A measurement renormalises, so the trace shows no loss. Squeezed light and `fock`'s homodyne
    # states skip every other level, so one more level shows none either.
    gap = 2 if any(isinstance(op, ops.Measurement) for op, _ in steps) else 1
    found: dict[int, dict[str, complex]] = {}
    for cutoff in cutoffs:
        check_stopped()
        before = found.get(max((c for c in found if c <= cutoff - gap), default=0), {})
        padded = [(_padded(op, len(at), cutoff), at) for op, at in steps]
        values = list(_of_fock_state(state := built_in_state(padded, modes, cutoff), watched))
        now = found[cutoff] = {f"{method}({argument})": v for method, argument, v in values}
        change = max((abs(now[query] - before[query]) for query in now.keys() & before), default=1)
        if (error := 2 * change * (cutoff <= most) + abs(1 - state.trace())) <= tolerance:
            return f"fock backend, cutoff {cutoff}", _ROUNDING + error, values
    raise _too_big(f"the fock backend does not converge within {MAX_DENSITY_ENTRIES:,} entries")


def _levels(op: ops.Operation, modes: int) -> int:
    """The cutoff of an operation that holds a Fock array, and 0 for any other."""
    if not isinstance(op, ops.Ket | ops.DensityMatrix):
        return 0
    axes = modes * (1 + isinstance(op, ops.DensityMatrix))
    if not (shape := np.shape(op.p[0])):
        raise NotImplementedError(f"Give {type(op).__name__} an array in place of a state.")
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
    yield from (("marginal_prob", {mode: n}, chances[n]) for n in range(LEVELS))
    yield "parity_expectation", [mode], parity


def _of_one_mode(mode: int, rho: np.ndarray, parity: float) -> Iterator[ExactValue]:
    yield from _of_counts(mode, rho.diagonal().real, parity)
    yield "expectation", {mode: ((0, 0), (1, 0))}, complex(rho[0, 1])


def _likeliest(pair: tuple[int, int], table: np.ndarray) -> ExactValue:
    counts = np.argwhere(table == table.max())[0].tolist()
    return "marginal_prob", dict(zip(pair, counts, strict=True)), table.max()


def _too_big(reason: str) -> BudgetExceededError:
    return BudgetExceededError(
        f"The program is too big for every exact simulator: {reason}. Validate a version with "
        "fewer modes or photons."
    )
