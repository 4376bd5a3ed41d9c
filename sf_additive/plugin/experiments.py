"""Check an experiment's samples against its model, and fit the model's noise to them."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias, Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike
from strawberryfields import ops
from strawberryfields.program_utils import Command

from additive_core.checks import real_number, whole_number, wrong_type
from additive_core.options import OptionKeywords, Options
from additive_core.results import RealEstimate
from additive_core.running.runner import answered
from sf_additive.experiments import fitting
from sf_additive.experiments.comparison import compare
from sf_additive.experiments.reading import read_samples
from sf_additive.experiments.references import PhotonCounter
from sf_additive.experiments.report import SampleReport
from sf_additive.experiments.samples import Histogram, Samples, samples_of
from sf_additive.model.noise import RANGES, NoiseModel, as_noise_model
from sf_additive.plugin.running.backend import AdditiveBackend
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.translation.measurements import for_each_mode
from sf_additive.queries.light import Light

# A key may be any object that prints as a pattern, such as a state of Perceval.
Shots: TypeAlias = ArrayLike | Mapping[Any, int] | str | PathLike[str] | sf.Result
Data: TypeAlias = Shots | Histogram | Sequence[Histogram]

# The model's values are known to this share of the largest shot noise of a cell.
_SHARE_OF_NOISE = 0.2
_SHARE_OF_LEVEL = 1e-3
# Under `max_seconds`, a family of tests takes so small a part that all of them fit.
_FAMILIES = 10


def compare_samples(
    state: AdditiveState,
    samples: Data,
    *,
    level: float = 0.01,
    photons: int | None = None,
    clicks: bool | None = None,
    seconds: float = 10.0,
    **options: Unpack[OptionKeywords],
) -> SampleReport:
    """Test whether independent shots could have come from `state` and its noise model.

    It tests one- and two-mode marginals, two-point correlators, binned counts and sums over the
    modes. The p-value allows for shot noise, for the model's error and for the number of tests.
    Of a histogram it tests the cells and the moments, and says how far it lies from the model.

    Args:
        state: The state before the detectors, with one mode for each column of the samples.
        samples: An array of shape (shots, modes), a `Result`, `{pattern: count}`, a data set of
            `sf.apps.data`, or the path of a CSV, JSON, `.npy`, `.npz` or `.mat` file. Or a
            `Histogram`, or a list of them that come from the same shots.
        level: The largest chance of rejecting samples that do come from the model.
        photons: The total of counts, or of clicks, that the samples were post-selected on.
        clicks: Whether to test clicks. By default, zeros and ones pass if they fit either way.
        seconds: The rough time of one core for each family of tests. Beyond it, fewer pairs are
            tested or the model is known less closely, and the report says so.
        **options: For the model's values. `epsilon` follows the shot noise by default, and `delta`
            is a thousandth of `level`.

    Returns:
        The report, with `passed`, `p_value`, `distributions` and `plot`. It prints as a table.

    Raises:
        ValueError: If the samples cannot be read, are ambiguous or have another total.
        BudgetExceededError: If the model is out of reach, or almost never gives `photons`.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.All(sf.ops.Fock(1)) | q
        ...     _ = sf.ops.BSgate() | q
        >>> noise = sf_additive.NoiseModel(indistinguishability=0.9)
        >>> model = sf.Engine("additive", backend_options={"noise_model": noise}).run(prog).state
        >>> compare_samples(model, {"20": 470, "11": 55, "02": 475}).passed
        True
        >>> compare_samples(model, {"20": 250, "11": 500, "02": 250}).passed
        False
    """
    if not isinstance(state, AdditiveState):
        raise wrong_type(state, "state", "a state of the 'additive' backend")
    if not 0 < (level := real_number(level, "level")) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level}.")
    data = _read(samples, state.num_modes, clicks)
    base = dataclasses.replace(state._options, delta=level * _SHARE_OF_LEVEL)
    counter = _counter(state._output, data[0], photons, seconds, base, options)
    if counter.options.delta >= level:
        raise ValueError(f"delta is part of the p-value, so it must lie below level={level}.")
    return answered(lambda: compare(counter, data, level), counter.options, 0.0)


def fit_noise(
    prog: sf.Program,
    samples: Data,
    fit: Sequence[str] = ("indistinguishability",),
    *,
    noise_model: NoiseModel | None = None,
    photons: int | None = None,
    clicks: bool | None = None,
    seconds: float = 1.0,
    **options: Unpack[OptionKeywords],
) -> dict[str, RealEstimate]:
    """Fit fields of a `NoiseModel` to independent shots of a program.

    Args:
        prog: The program. If it ends in `MeasureFock` or `MeasureThreshold`, the samples have a
            column for each mode measured without `select`. Else they have one for every mode.
        samples: Anything that `compare_samples` reads.
        fit: The fields, each fitted as one number for all modes.
        noise_model: The values of the other fields.
        photons: The total of counts, or of clicks, that the samples were post-selected on.
        clicks: Whether to fit clicks. By default the program's detectors tell; without any, zeros
            and ones are clicks.
        seconds: The rough time of one core for each family of marginals, in each of some tens of
            models.
        **options: The intervals hold together with a chance of 1 − `delta`. Without a `seed`,
            the same samples give the same fit.

    Returns:
        `{field: value}`. Each `error` is the half-width of the confidence interval.

    Raises:
        ValueError: If a field is unknown, the samples cannot tell two fields apart or cannot be
            read, or the fit does not converge.
        BudgetExceededError: If the model is out of reach.

    Examples:
        >>> import strawberryfields as sf
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.All(sf.ops.Fock(1)) | q
        ...     _ = sf.ops.BSgate() | q
        >>> found = fit_noise(prog, {"20": 47_500, "11": 5_000, "02": 47_500})
        >>> print(round(found["indistinguishability"], 2))
        0.9
    """
    if not isinstance(prog, sf.Program):
        raise wrong_type(prog, "prog", "a Strawberry Fields Program")
    fields, noise = [fit] if isinstance(fit, str) else list(fit), as_noise_model(noise_model)
    if not fields or len(set(fields)) < len(fields) or not RANGES.keys() >= set(fields):
        raise ValueError(f"fit must name distinct fields among {', '.join(RANGES)}; not {fit!r}.")
    before, outcomes, is_threshold = _before_detectors(prog)
    registers = [register for register, outcome in outcomes.items() if outcome is None]
    registers = registers or [each.ind for each in prog.register if each.ind not in outcomes]
    data = _read(_without_heralds(samples, outcomes), len(registers), clicks, is_threshold)
    for note in data[0].notes:  # A fit has no report for them.
        warnings.warn(note, stacklevel=2)

    def light_of(model: NoiseModel) -> Light:
        engine = sf.Engine(AdditiveBackend(noise_model=model))
        state: AdditiveState = engine.run(before, modes=registers).state
        return state._output

    def fitted() -> dict[str, RealEstimate]:
        return fitting.fit(fitting.ModelFamily(counter, light_of, noise, fields), data)

    counter = _counter(light_of(noise), data[0], photons, seconds, Options(seed=0), options)
    return answered(fitted, counter.options, 0.0)


def _read(
    source: object, modes: int, clicks: bool | None, default: bool | None = None
) -> list[Samples]:
    """The shots, or each of some histograms. `default` is what shots are, if `clicks` is None."""
    if not isinstance(clicks, bool | np.bool_ | None):
        raise TypeError(f"clicks must be True, False or None, not {clicks!r}.")
    if not modes:
        raise ValueError("There is no mode to count.")
    held = source if isinstance(source, list | tuple) else [source]
    data = [samples_of(each, modes) for each in held if isinstance(each, Histogram)]
    if 0 < len(data) == len(held):
        if len(shots := {each.shots for each in data}) > 1:
            raise ValueError(
                f"The histograms must come from the same shots, and they hold {min(shots):,} and "
                f"{max(shots):,}. Pass them one at a time."
            )
        if len({each.clicks for each in data}) > 1:
            raise ValueError("The histograms must all be of clicks, or all of photons.")
        if clicks not in (None, data[0].clicks):
            raise ValueError(f"clicks={clicks} contradicts the Histogram's own clicks.")
        return data
    found = read_samples(source, modes)
    if (clicks := default if clicks is None else bool(clicks)) is None:
        return [found]
    merged = Samples.of(np.minimum(found.patterns, 1), found.repeats) if clicks else found
    return [dataclasses.replace(merged, clicks=clicks, notes=found.notes)]


def _counter(
    light: Light,
    samples: Samples,
    photons: int | None,
    seconds: float,
    base: Options,
    given: Mapping[str, object],
) -> PhotonCounter:
    """Whatever `certify` says, a p-value or an interval rests on proven values only."""
    if photons is not None:
        photons = whole_number(photons, "photons", 1)
        if not samples.bins and (others := int(samples.repeats[samples.totals != photons].sum())):
            raise ValueError(
                f"photons={photons}, and {others:,} of {samples.shots:,} shots have another total. "
                "Give only the shots of that total, or leave photons out."
            )
    if (seconds := real_number(seconds, "seconds")) <= 0:
        raise ValueError(f"seconds must be positive, not {seconds}.")
    epsilon = np.clip(_SHARE_OF_NOISE * 0.5 / math.sqrt(samples.shots), 1e-6, 0.01)
    own = dataclasses.replace(base, epsilon=float(epsilon), progress=False).updated(**given)
    own = dataclasses.replace(own, seed=own.seed_sequence(), certify=True)
    seconds = min(seconds, (own.max_seconds or math.inf) / _FAMILIES)
    return PhotonCounter(light, samples.clicks is not False, photons, samples.shots, own, seconds)


def _before_detectors(prog: sf.Program) -> tuple[sf.Program, dict[int, object], bool | None]:
    """The program without its counting, its measurements, and whether the counting gives clicks.

    Each measured register has its selected outcome, or None if that is drawn.
    """
    light, outcomes, clicks = prog._linked_copy(), dict[int, object](), list[bool]()
    light.circuit, light.run_options = [], {}
    for command in prog.circuit:
        op, registers = command.op, command.reg
        is_measured = isinstance(op, ops.Measurement)
        selected = for_each_mode(op, "select", len(registers)) if is_measured else []
        is_drawn = any(outcome is None for outcome in selected)
        is_plain = isinstance(op, ops.MeasureFock | ops.MeasureThreshold)
        is_late = any(outcomes.get(register.ind, 0) is None for register in registers)
        if is_late or op.measurement_deps or (is_drawn and not is_plain):
            raise ValueError(f"prog may draw only counts or clicks, at its end, and has {command}.")
        if is_drawn and np.any(getattr(op, "dark_counts", None)):
            raise ValueError("Give the dark counts of prog as dark_count of noise_model.")
        outcomes |= zip((register.ind for register in registers), selected, strict=False)
        if not is_drawn:
            light.circuit.append(command)
            continue
        clicks.append(isinstance(op, ops.MeasureThreshold))
        if kept := [register for register in registers if outcomes[register.ind] is not None]:
            light.circuit.append(Command(type(op)([outcomes[each.ind] for each in kept]), kept))
    return light, dict(sorted(outcomes.items())), any(clicks) if clicks else None


def _without_heralds(source: object, outcomes: Mapping[int, object]) -> object:
    """The samples of a run have a column for each selected outcome too, which is left out."""
    selected = {k: outcome for k, outcome in enumerate(outcomes.values()) if outcome is not None}
    array = getattr(source, "samples", source)
    is_mixed = 0 < len(selected) < len(outcomes)
    if not (is_mixed and isinstance(array, np.ndarray) and array.shape[1:] == (len(outcomes),)):
        return source
    if any((array[:, column] != outcome).any() for column, outcome in selected.items()):
        raise ValueError("Some shots of samples have another outcome than prog selects.")
    return np.delete(array, list(selected), axis=1)
