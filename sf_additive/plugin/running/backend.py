"""The backend: it records a program, carries out its measurements, and hands over the state."""

import collections
import contextlib
import dataclasses
import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike
from strawberryfields import ops
from strawberryfields.backends import BaseBackend
from strawberryfields.program_utils import Command, RegRef
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import square_matrix, whole_number
from additive_core.errors import UnsupportedError
from additive_core.options import NAMES, OptionKeywords, Options, Seed, reject_unknown
from additive_core.running.progress import compile_seconds
from additive_core.running.runner import answered
from sf_additive.model.channels.matrices import gaussian_channel
from sf_additive.model.noise import NoiseModel, as_noise_model, faults
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.state.base import ModeNames, Modes
from sf_additive.plugin.translation import measurements
from sf_additive.plugin.translation.operations import applies_itself, translate
from sf_additive.plugin.translation.parameters import Call
from sf_additive.shots.experiment import AveragedOutcome, Experiment

DEFAULT_CUTOFF = 10
OPTIONS = (*NAMES, "cutoff_dim")
# These hold for all runs of an engine.
LASTING = ("noise_model", "average_outcomes")
# The registers and the samples of each measurement that is drawn.
Drawn = list[tuple[Sequence[RegRef], np.ndarray]]


class StateKeywords(OptionKeywords, total=False):
    """The options that a state keeps.

    Attributes:
        cutoff_dim: The default size of the arrays that it returns.
    """

    cutoff_dim: int | None


class BackendKeywords(StateKeywords, total=False):
    """The options of the backend.

    Attributes:
        noise_model: Imperfect sources and detectors.
        average_outcomes: Whether the state is the mixture over the outcomes of photon counts and
            clicks. Those in mid-circuit are then not drawn.
        pure: Ignored. It chooses how the `fock` backend stores a state.
        batch_size: Only None.
    """

    noise_model: NoiseModel | None
    average_outcomes: bool
    pure: bool
    batch_size: None


@dataclasses.dataclass
class _Run:
    """A run's options and stream, the registers of its `Fock(1)` to come, and its sampling time."""

    options: Mapping[str, object] = dataclasses.field(default_factory=dict)
    rng: np.random.Generator | None = None
    coming: collections.deque[int] = dataclasses.field(default_factory=collections.deque)
    seconds: float = 0.0


def _method(
    kind: Callable[..., ops.Operation], parameters: str, modes: str = "mode"
) -> Callable[..., None]:
    """A method that takes the operation's parameters and then its modes, under these names.

    By position, any number of modes or one list of them may follow the parameters.
    """
    count, names = len(parameters.split()), ["self", *parameters.split(), *modes.split()]
    signature = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    )

    def method(self: "AdditiveBackend", *arguments: object, **keywords: object) -> None:
        if keywords or len(arguments) <= count:
            arguments = signature.bind(self, *arguments, **keywords).args[1:]
        self._run_now(kind(*arguments[:count]), arguments[count:])

    vars(method)["__signature__"] = signature
    return method


class AdditiveBackend(BaseBackend):
    """The backend of `sf.Engine("additive")`. It can also be passed to `sf.Engine` itself.

    Args:
        **options: Any of the shared options, `noise_model`, `average_outcomes`, and `cutoff_dim`,
            the default size of the arrays that the state returns. The engine's `backend_options`
            are laid over them. The keywords of `Engine.run` are laid over those, and do not
            include `noise_model` or `average_outcomes`.

    Raises:
        TypeError: If an option is unknown or has the wrong type.
        ValueError: If one is out of range.
        UnsupportedError: If `batch_size` is given.

    Examples:
        >>> import sf_additive
        >>> import strawberryfields as sf
        >>> engine = sf.Engine(sf_additive.AdditiveBackend(epsilon=1e-3, cutoff_dim=4))
        >>> engine.run(sf.Program(2)).state.cutoff_dim
        4
    """

    short_name = "additive"
    compiler = "additive"
    _run: _Run | None = None

    def __init__(self, **options: Unpack[BackendKeywords]) -> None:
        super().__init__()
        self._supported.update(mixed_states=True)
        self._given: Mapping[str, object] = options
        self._stream: tuple[Seed, np.random.Generator] | None = None
        self.begin_circuit(0)

    def begin_circuit(self, num_subsystems: int, **kwargs: object) -> None:
        """Start from the vacuum, with the engine's `backend_options`."""
        given = {**self._given, **kwargs}
        noise = as_noise_model(given.get("noise_model"))
        if not isinstance(averages := given.get("average_outcomes", False), bool | np.bool_):
            raise TypeError(f"average_outcomes must be True or False, not {averages!r}.")
        self._options, self._cutoff = _checked(given)
        self._averages = bool(averages)
        self._begun_with = kwargs
        self._first_registers = num_subsystems
        self._experiment = Experiment(num_subsystems, noise)

    def reset(self, pure: bool = True, **kwargs: object) -> None:
        """Go back to the vacuum. Options that are not given again stay as they are."""
        self.begin_circuit(self._first_registers, **{**self._begun_with, **kwargs})

    @contextlib.contextmanager
    def running(
        self, options: Mapping[str, object], programs: Sequence[sf.Program]
    ) -> Iterator[None]:
        """One run of the engine. `options` hold for its measurements and the state it returns."""
        seed = _checked(options)[0].seed
        self._run = _Run(options, None if seed is None else np.random.default_rng(seed))
        if not any(isinstance(each, sf.TDMProgram) for each in programs):  # Its commands repeat.
            commands = (command for each in programs for command in each.circuit)
            self._run.coming += (each.reg[0].ind for each in commands if _is_source(each.op))
        try:
            yield
        finally:
            self._run = None

    def get_cutoff_dim(self) -> int:
        """The default size of the arrays that the state returns."""
        if self._run:
            raise UnsupportedError(
                "The 'additive' backend has no cutoff at which an operation could truncate itself. "
                "Give it a decomposition in place of its _apply."
            )
        return self._cutoff

    def gaussian_cptp(self, modes: Modes, X: ArrayLike, Y: ArrayLike | None = None) -> None:
        """The channel V ↦ XVXᵀ + Y, with all x before all p and in units of ħ = 2.

        Args:
            modes: The registers that it acts on.
            X: A real matrix with two rows for each of them.
            Y: The noise, of the same shape; by default none.

        Raises:
            ValueError: If a shape is wrong, or the channel is not completely positive.

        Examples:
            >>> backend = AdditiveBackend()
            >>> backend.begin_circuit(1)
            >>> backend.gaussian_cptp([0], np.eye(2), 2 * np.eye(2))
            >>> print(round(backend.state().mean_photon(0)[0], 6))
            1.0
        """
        experiment, registers = self._experiment.copy(), self._registers(modes)
        matrix = square_matrix(X, "X of gaussian_cptp", real=True)
        noise = 0 * matrix if Y is None else square_matrix(Y, "Y of gaussian_cptp", real=True)
        if not len(matrix) == len(noise) == 2 * len(registers):
            raise ValueError(f"X and Y must have {2 * len(registers)} rows, two for each mode.")
        channel = experiment.modes_for(registers), xxpp_to_xpxp(matrix), xxpp_to_xpxp(noise)
        experiment.apply(gaussian_channel(*channel, experiment.spare_modes))
        self._experiment = experiment

    @property
    def ancillae_samples_dict(self) -> dict[int, list[float]]:
        """For each register, the outcomes within the `MSgate(avg=False)` gates on it so far."""
        samples: dict[int, list[float]] = {}
        for register, reading in self._experiment.ancillae:
            samples.setdefault(register, []).append(float(reading.column[0]))
        return samples

    def get_modes(self) -> list[int]:
        """The registers that have not been deleted."""
        return list(self._experiment.mode_of)

    def state(self, modes: Modes | None = None, **kwargs: object) -> AdditiveState:
        """The state of the registers `modes`, or of all."""
        experiment = self._experiment
        registers = self.get_modes() if modes is None else self._registers(modes)
        output = experiment.output(experiment.mode_of[register] for register in registers)
        if (light := output.noise) and light.untouched:
            warnings.warn(
                f"The source fields of noise_model act on Fock(1) preparations only, and "
                f"{light.untouched}. For loss on any light, use efficiency or LossChannel.",
                stacklevel=5,
            )
        if light and "thermalization" in faults(light.noise) and not light.squeezed_inputs:
            warnings.warn(
                "thermalization acts on squeezers in the vacuum, and this program has none.",
                stacklevel=5,
            )
        return AdditiveState(output, registers, *self._settings(), experiment.counted)

    def _registers(self, given: Modes) -> list[int]:
        """The registers that a user names. To the backend, 2 is always `q[2]`."""
        registers = self.get_modes()
        return ModeNames({each: each for each in registers}, registers).several(given)

    def _settings(self) -> tuple[Options, int]:
        """The options and the cutoff in force."""
        return _checked(self._run.options if self._run else {}, self._options, self._cutoff)

    def run_commands(self, commands: Sequence[Command], shots: int | None = 1) -> Drawn:
        """Take a program, and give the registers and the samples of each measurement that is drawn.

        If a command fails, the backend goes back to where the program began.
        """
        saved, drawn, run = self._experiment.copy(), [], self._run or _Run()
        # Mid-circuit lasts until only deletions follow, and measurements that depend on no outcome.
        final = ops.Measurement | ops._Delete
        later = ((k, commands[k].op) for k in reversed(range(len(commands))))
        end = next((k for k, op in later if op.measurement_deps or not isinstance(op, final)), 0)
        try:
            for position, command in enumerate(commands):
                op, registers = command.op, [register.ind for register in command.reg]
                if op.measurement_deps or self._experiment.is_backed_up:
                    self._finish_measurements(run)
                if applies_itself(op) and not self._read_by(op):
                    samples = op.apply(command.reg, self, shots=shots)
                    drawn += [] if samples is None else [(command.reg, samples)]
                elif isinstance(op, ops._New_modes):
                    self._experiment.add_registers(len(registers))
                elif isinstance(op, ops._Delete):
                    for register in registers:
                        del self._experiment.mode_of[register]
                elif not isinstance(op, ops.Measurement):
                    self._apply(op, registers, position, shots)
                elif shots is not None:
                    drawn += self._measure(command, position, shots, position < end)
                if run.coming and _is_source(op):
                    run.coming.popleft()
            self._finish_measurements(run)
        except BaseException:
            self._experiment = saved
            raise
        return drawn

    def _apply(
        self, op: ops.Operation, registers: list[int], position: int, shots: int | None
    ) -> None:
        experiment, detectors = self._experiment, self._read_by(op) if op.measurement_deps else {}
        if isinstance(op, ops.PassiveChannel):
            experiment.check_are_empty(registers[np.shape(op.p[0])[1] :])
        call = self._call(op, registers, position)
        if isinstance(op, ops.MSgate) and not op.p[4] and shots == 1:
            # Of several shots each has its own outcome, so together they see the average map.
            call.modes += experiment.spare_modes(2)
            steps, reading = measurements.single_shot(call, detectors)
            experiment.apply(steps)
            experiment.measure_ancilla(registers[0], call.modes[1], reading)
        elif detectors:
            experiment.apply(measurements.conditioned(call, detectors, translate))
        else:
            experiment.apply(translate(call))

    def _measure(self, command: Command, position: int, shots: int, in_mid_circuit: bool) -> Drawn:
        """The samples, if they are drawn. They are filled in when the measurements are finished."""
        call = self._call(command.op, [register.ind for register in command.reg], position)
        if detectors := self._read_by(call.op):
            steps, call.op = measurements.turned_homodyne(call, detectors)
            self._experiment.apply(steps)
        samples, readings = measurements.readings(call, shots)
        for reading in readings:
            reading.is_averaged = self._averages and not reading.is_dyne and reading.select is None
        # Of several shots each has its own outcome, so the state is their mixture anyway.
        is_drawn = not (shots == 1 and in_mid_circuit and all(r.is_averaged for r in readings))
        for register, reading in zip(command.reg, readings, strict=True):
            self._experiment.measure(register.ind, reading, is_drawn)
            if is_drawn:
                register.val = reading.column
        return [(command.reg, samples)] if is_drawn else []

    def _read_by(self, op: ops.Operation) -> dict[int, AveragedOutcome]:
        """The averaged outcomes that it depends on. Any other must be that of one shot."""
        read = [register.ind for register in op.measurement_deps]
        for register in read:
            if (shots := len(self._experiment.outcomes.get(register, ()))) > 1:
                raise ValueError(
                    f"{type(op).__name__} depends on q[{register}], whose last measurement took "
                    f"{shots} shots and left the state as it was. Measure it with shots=1."
                )
        return self._experiment.detectors(read)

    def _call(self, op: ops.Operation, registers: list[int], position: int) -> Call:
        def place() -> str:
            return f" (command {position}, on {', '.join(f'q[{r}]' for r in registers)})"

        modes = self._experiment.modes_for(registers, fresh=isinstance(op, ops.Preparation))
        return Call(op, modes, self._experiment.outcomes, place)

    def _finish_measurements(self, run: _Run) -> None:
        """The measurements of one run share its `max_seconds`."""
        if not self._experiment.waiting:
            return
        experiment, options = self._experiment, self._settings()[0]
        rng = run.rng or self._generator(options.seed)
        if options.max_seconds is not None:
            left = max(options.max_seconds - run.seconds, 0.0)
            options = dataclasses.replace(options, max_seconds=left)
        start = time.monotonic() - compile_seconds()
        answered(lambda: experiment.finish_measurements(rng, options, run.coming), options, 1.0)
        run.seconds += time.monotonic() - compile_seconds() - start

    def _generator(self, seed: Seed) -> np.random.Generator:
        """An int seed starts one stream that goes on over `reset`, so that repeated runs differ.

        Without a seed, outcomes follow `np.random.seed`, as on the built-in backends.
        """
        if seed is None:
            return np.random.default_rng(np.random.randint(2**31, size=4))  # noqa: NPY002
        if self._stream is None or self._stream[0] != seed:
            self._stream = seed, np.random.default_rng(seed)
        return self._stream[1]

    # The gate-by-gate interface, as `BaseBackend` documents it. Each method is a program of one
    # command. What they call a mode is a register. Quadratures here are in units of ħ = 2.

    def _run_now(self, op: ops.Operation, modes: object, shots: int = 1) -> np.ndarray:
        """A measurement gives its samples at once."""
        registers = list(map(RegRef, np.asarray(modes).ravel().tolist()))
        drawn = self.run_commands([Command(op, registers)], shots)
        return np.asarray(drawn[0][1] if drawn else None)

    prepare_vacuum_state = _method(ops.Vacuum, "")
    prepare_coherent_state = _method(ops.Coherent, "r phi")
    prepare_squeezed_state = _method(ops.Squeezed, "r phi")
    prepare_displaced_squeezed_state = _method(ops.DisplacedSqueezed, "r_d phi_d r_s phi_s")
    prepare_thermal_state = _method(ops.Thermal, "nbar")
    prepare_fock_state = _method(ops.Fock, "n")
    prepare_ket_state = _method(ops.Ket, "state", "modes")
    prepare_dm_state = _method(ops.DensityMatrix, "state", "modes")
    rotation = _method(ops.Rgate, "phi")
    displacement = _method(ops.Dgate, "r phi")
    squeeze = _method(ops.Sgate, "r phi")
    two_mode_squeeze = _method(ops.S2gate, "r phi", "mode1 mode2")
    beamsplitter = _method(ops.BSgate, "theta phi", "mode1 mode2")
    mzgate = _method(ops.MZgate, "phi_in phi_ex", "mode1 mode2")
    kerr_interaction = _method(ops.Kgate, "kappa")
    cross_kerr_interaction = _method(ops.CKgate, "kappa", "mode1 mode2")
    loss = _method(ops.LossChannel, "T")
    thermal_loss = _method(ops.ThermalLossChannel, "T nbar")
    passive = _method(ops.PassiveChannel, "T", "modes")
    gaussian_gate = _method(ops.Ggate, "S d", "modes")
    del_mode = _method(ops._Delete, "", "modes")

    def add_mode(self, n: int = 1, **kwargs: object) -> list[int]:
        self._run_now(ops._New_modes(n), range(n))
        return self.get_modes()[-n:]

    def cubic_phase(self, gamma: float, mode: int) -> None:
        self._run_now(ops.Vgate(gamma / _unit()), [mode])

    def prepare_gkp(self, *parameters: object, mode: int, **named: object) -> None:
        self._run_now(ops.GKP(*parameters, **named), [mode])

    def prepare_gaussian_state(self, r: np.ndarray, V: np.ndarray, modes: ArrayLike) -> None:
        self._run_now(ops.Gaussian(V * _unit() ** 2, r * _unit()), modes)

    def mb_squeeze_avg(self, mode: int, *parameters: float, **named: float) -> None:
        self._run_now(ops.MSgate(*parameters, **named), [mode])

    def mb_squeeze_single_shot(self, mode: int, *parameters: float, **named: float) -> float:
        """One shot of an `MSgate`. It returns the outcome of the ancilla, in units of ħ = 2."""
        self._run_now(ops.MSgate(*parameters, **named, avg=False), [mode])
        return float(self.ancillae_samples_dict[mode][-1] / _unit())

    def measure_fock(
        self, modes: Modes, shots: int = 1, select: ArrayLike | None = None, **kwargs: object
    ) -> np.ndarray:
        return self._run_now(ops.MeasureFock(select), modes, shots)

    def measure_threshold(
        self, modes: Modes, shots: int = 1, select: ArrayLike | None = None, **kwargs: object
    ) -> np.ndarray:
        return self._run_now(ops.MeasureThreshold(select), modes, shots)

    def measure_homodyne(
        self, phi: float, mode: int, shots: int = 1, select: float | None = None, **kwargs: object
    ) -> np.ndarray:
        op = ops.MeasureHomodyne(phi, None if select is None else select * _unit())
        return np.asarray(self._run_now(op, [mode], shots) / _unit())

    def measure_heterodyne(
        self, mode: int, shots: int = 1, select: complex | None = None, **kwargs: object
    ) -> np.ndarray:
        return self._run_now(ops.MeasureHeterodyne(select), [mode], shots)

    def is_vacuum(self, tol: float = 0.0, **kwargs: object) -> bool:
        fidelity = self.state().fidelity_vacuum(method="exact")
        return bool(1 - fidelity <= tol + fidelity.error)


def _checked(
    given: Mapping[str, object], options: Options | None = None, cutoff: int = DEFAULT_CUTOFF
) -> tuple[Options, int]:
    """The options and the cutoff, with a user's keywords laid over them."""
    reject_unknown(given, (*OPTIONS, *LASTING, "pure", "batch_size"))
    if given.get("batch_size"):
        raise UnsupportedError(
            "The 'additive' backend runs no batches. Set batch_size=None, and run the program "
            "once for each set of parameters."
        )
    if (size := given.get("cutoff_dim")) is not None:
        cutoff = whole_number(size, "cutoff_dim", 1)
    return (options or Options()).updated(**{k: given[k] for k in NAMES if k in given}), cutoff


def _is_source(op: ops.Operation) -> bool:
    """Whether it is known to prepare one photon before the program runs."""
    return isinstance(op, ops.Fock) and bool(op.p[0] == 1)


def _unit() -> float:
    return math.sqrt(sf.hbar / 2)
