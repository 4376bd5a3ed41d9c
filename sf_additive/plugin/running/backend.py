"""The backend: it records a program, carries out its measurements, and hands over the state."""

import contextlib
import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike
from strawberryfields import backends, compilers, ops
from strawberryfields.program_utils import RegRef
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import square_matrix, whole_number
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords, Options, Seed, reject_unknown
from additive_core.running.calls import answered
from additive_core.running.compiling import compile_seconds
from sf_additive.model.channels.dilation import gaussian_channel
from sf_additive.model.noise import NoiseModel, as_noise_model, faults
from sf_additive.model.noisy_light import NoisyLight
from sf_additive.plugin.running import engine
from sf_additive.plugin.running.compiler import NAME, AdditiveCompiler
from sf_additive.plugin.running.gate_methods import GateMethods
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.state.arguments import ModeNames, Modes
from sf_additive.plugin.translation import feed_forward, measurements
from sf_additive.plugin.translation.call import Call
from sf_additive.plugin.translation.operations import translate
from sf_additive.shots.experiment import AveragedOutcome, Experiment

DEFAULT_CUTOFF = 10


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


class AdditiveBackend(GateMethods):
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

    short_name = NAME
    compiler = NAME
    _begun_with: Mapping[str, object] = {}
    _run_options: Mapping[str, object] = {}
    _programs: Sequence[sf.Program] = ()
    _sources_made = 0
    _seconds_spent = 0.0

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
        self._experiment = self._saved = Experiment(num_subsystems, noise)
        self._position = 0

    def reset(self, pure: bool = True, **kwargs: object) -> None:
        """Go back to the vacuum. Options that are not given again stay as they are."""
        self.begin_circuit(self._first_registers, **{**self._begun_with, **kwargs})

    @contextlib.contextmanager
    def running(
        self, options: Mapping[str, object], programs: Sequence[sf.Program]
    ) -> Iterator[None]:
        """One run of the engine. `options` hold for its measurements and the state it returns."""
        _checked(options)
        self._saved = self._experiment.copy()
        self._programs, self._sources_made = programs, 0
        self._run_options, self._is_running, stream = options, True, self._stream
        if "seed" in options:
            self._stream = None
        try:
            yield
        finally:
            self._run_options, self._is_running, self._programs = {}, False, ()
            self._seconds_spent = 0.0
            if "seed" in options:
                self._stream = stream

    def get_cutoff_dim(self) -> int:
        """The default size of the arrays that the state returns."""
        if self._is_running:  # Only a Catstate asks, in order to truncate itself.
            raise UnsupportedError(
                "The 'additive' backend has no cutoff. Another compiler would make Catstate "
                "truncate itself: remove 'compiler' from compile_options."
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
        experiment.apply(gaussian_channel(*channel, experiment.spare_modes, "gaussian_cptp"))
        self._experiment = experiment

    @property
    def ancillae_samples_dict(self) -> dict[int, list[float]]:
        """For each register, the outcomes within the `MSgate(avg=False)` gates on it so far."""
        samples: dict[int, list[float]] = {}
        for register, reading in self._experiment.ancillae:
            samples.setdefault(register, []).append(float(reading.column[0]))
        return samples

    def mb_squeeze_single_shot(self, mode: int, *parameters: float, **named: float) -> float:
        """One shot of an `MSgate`. It returns the outcome of the ancilla, in units of ħ = 2."""
        self.run_command(ops.MSgate(*parameters, **named, avg=False), [RegRef(mode)], 1, True, True)
        return self.ancillae_samples_dict[mode][-1] / math.sqrt(sf.hbar / 2)

    def get_modes(self) -> list[int]:
        """The registers that have not been deleted."""
        return list(self._experiment.mode_of)

    def state(self, modes: Modes | None = None, **kwargs: object) -> AdditiveState:
        """The state of the registers `modes`, or of all."""
        experiment = self._experiment
        registers = self.get_modes() if modes is None else self._registers(modes)
        output = experiment.output(experiment.mode_of[register] for register in registers)
        if output.noise is not None:
            warn_if_untouched(output.noise, 6)
        return AdditiveState(output, registers, *self._settings(), experiment.counted)

    def _registers(self, given: Modes) -> list[int]:
        """The registers that a user names. To the backend, 2 is always `q[2]`."""
        registers = self.get_modes()
        return ModeNames({each: each for each in registers}, registers).several(given)

    def _settings(self) -> tuple[Options, int]:
        """The options and the cutoff in force."""
        return _checked(self._run_options, self._options, self._cutoff)

    def run_command(
        self,
        op: ops.Operation,
        registers: Sequence[RegRef],
        shots: int | None,
        is_first: bool,
        is_last: bool,
        is_in_mid_circuit: Callable[[], bool] = lambda: False,
    ) -> np.ndarray | None:
        """Take one command. A measurement's samples are filled in by the program's last command.

        If a command fails, the backend goes back to where the program began.
        """
        if is_first:
            self._saved = self._experiment.copy()
            self._position = 0
        try:
            if op.measurement_deps or self._experiment.is_backed_up:
                self._finish_measurements()
            samples = self._perform(op, registers, shots, is_in_mid_circuit)
            if is_last:
                self._finish_measurements()
        except BaseException:
            self._experiment = self._saved
            raise
        self._position += 1
        return samples

    def _perform(
        self,
        op: ops.Operation,
        registers: Sequence[RegRef],
        shots: int | None,
        is_in_mid_circuit: Callable[[], bool],
    ) -> np.ndarray | None:
        experiment, indices = self._experiment, [register.ind for register in registers]
        detectors = self._read_by(op) if op.measurement_deps else {}
        if isinstance(op, ops._New_modes):
            experiment.add_registers(len(indices))
        elif isinstance(op, ops._Delete):
            for index in indices:
                del experiment.mode_of[index]
        elif isinstance(op, ops.MSgate) and not op.p[4] and shots == 1:
            # Of several shots each has its own outcome, so together they see the average map.
            modes = experiment.modes_for(indices) + experiment.spare_modes(2)
            call = self._call(op, modes, indices)
            steps, reading = feed_forward.single_shot(call, detectors)
            experiment.apply(steps)
            experiment.measure_ancilla(indices[0], modes[1], reading)
        elif not isinstance(op, ops.Measurement):
            if isinstance(op, ops.PassiveChannel):
                experiment.check_are_empty(indices[np.shape(op.p[0])[1] :])
            modes = experiment.modes_for(indices, fresh=isinstance(op, ops.Preparation))
            call = self._call(op, modes, indices)
            experiment.apply(
                feed_forward.conditioned(call, detectors) if detectors else translate(call)
            )
            self._sources_made += engine.is_source(op)
        elif shots is not None:
            call = self._call(op, experiment.modes_for(indices), indices)
            if detectors:
                steps, call.op = feed_forward.turned_homodyne(call, detectors)
                experiment.apply(steps)
            samples, readings = measurements.readings(call, shots)
            for reading in readings:
                reading.is_averaged = (
                    self._averages and not reading.is_dyne and reading.select is None
                )
            # Of several shots each has its own outcome, so the state is their mixture anyway.
            is_drawn = not (
                shots == 1 and all(r.is_averaged for r in readings) and is_in_mid_circuit()
            )
            for register, reading in zip(registers, readings, strict=True):
                experiment.measure(register.ind, reading, is_drawn)
                if is_drawn:
                    register.val = reading.column
            return samples if is_drawn else None
        return None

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

    def _call(self, op: ops.Operation, modes: tuple[int, ...], registers: list[int]) -> Call:
        def place() -> str:
            return f" (command {self._position}, on {', '.join(f'q[{r}]' for r in registers)})"

        return Call(op, modes, self._experiment.outcomes, place)

    def _finish_measurements(self) -> None:
        """The measurements of one run share its `max_seconds`."""
        if not self._experiment.is_waiting:
            return
        experiment, rng, options = self._experiment, self._generator(), self._settings()[0]
        if options.max_seconds is not None:
            left = max(options.max_seconds - self._seconds_spent, 0.0)
            options = dataclasses.replace(options, max_seconds=left)
        coming = itertools.islice(engine.sources(self._programs), self._sources_made, None)
        start = time.monotonic() - compile_seconds()
        answered(lambda: experiment.finish_measurements(rng, options, coming), options, 1.0)
        self._seconds_spent += self._is_running * (time.monotonic() - compile_seconds() - start)

    def _generator(self) -> np.random.Generator:
        """An int seed starts one stream that goes on over `reset`, so that repeated runs differ.

        Without a seed, outcomes follow `np.random.seed`, as on the built-in backends.
        """
        seed = self._settings()[0].seed
        if seed is None:
            return np.random.default_rng(np.random.randint(2**31, size=4))  # noqa: NPY002
        if self._stream is None or self._stream[0] != seed:
            self._stream = seed, np.random.default_rng(seed)
        return self._stream[1]


def _checked(
    given: Mapping[str, object], options: Options | None = None, cutoff: int = DEFAULT_CUTOFF
) -> tuple[Options, int]:
    """The options and the cutoff, with a user's keywords laid over them."""
    reject_unknown(given, (*engine.OPTIONS, *engine.LASTING, "pure", "batch_size"))
    given = dict(given)
    for name in (*engine.LASTING, "pure"):
        given.pop(name, None)
    if given.pop("batch_size", None):
        raise UnsupportedError(
            "The 'additive' backend runs no batches. Set batch_size=None, and run the program "
            "once for each set of parameters."
        )
    if (size := given.pop("cutoff_dim", None)) is not None:
        cutoff = whole_number(size, "cutoff_dim", 1)
    return (options or Options()).updated(**given), cutoff


def register() -> None:
    """Make `sf.Engine("additive")` work."""
    backends.local_backends[NAME] = AdditiveBackend
    compilers.compiler_db[NAME] = AdditiveCompiler
    engine.forward_run_options(AdditiveBackend)


def warn_if_untouched(light: NoisyLight, stacklevel: int) -> None:
    if light.untouched:
        warnings.warn(
            f"The source fields of noise_model act on Fock(1) preparations only, and "
            f"{light.untouched}. For loss on any light, use efficiency or LossChannel.",
            stacklevel=stacklevel,
        )
    if "thermalization" in faults(light.noise) and not light.squeezed_inputs:
        warnings.warn(
            "thermalization acts on squeezers in the vacuum, and this program has none.",
            stacklevel=stacklevel,
        )
