"""Vibronic spectra: the distribution of the vibrational energy that a transition leaves behind."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from additive_core.checks import finite_array, real_number, square_matrix, whole_numbers
from additive_core.errors import BudgetExceededError
from additive_core.options import OptionKeywords, Options
from additive_core.results import ErrorBound, as_array, as_probability, bound_of, derived
from additive_core.routes import Declined, Exact, Offer, Stage, route
from additive_core.routes.chooser import Chooser
from additive_core.running.runner import answered
from additive_core.running.threads import serial_blas
from sf_additive.applications.spectrum import Spectrum
from sf_additive.methods.gaussian.dft import GeneratingEvaluator
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.kernels.products import real_form
from sf_additive.model.linear import Model
from sf_additive.model.reduced import Reduced
from sf_additive.model.states import gaussian
from sf_additive.model.states.fock import Fock
from sf_additive.planning.routes import CHOOSER
from sf_additive.queries.expectation import Expectation, PhotonTotal
from sf_additive.queries.limits import DEFAULT_MAX_TERMS, MAX_TABLE_ENTRIES
from sf_additive.queries.phases import Transform

KELVIN = constants.k / (constants.h * constants.c * 100)  # In cm⁻¹.
# The mass that the transform may leave uncovered, and that the ends of the spectrum may drop.
TAIL = 1e-9
# Frequencies are rounded on a grid finer than the bins, as far as this much time and memory allow.
_REFINING_SECONDS = 2.0
_REFINED_ENTRIES = 2**22
_FINEST = 1001


def vibronic_spectrum(
    w: ArrayLike,
    wp: ArrayLike,
    duschinsky: ArrayLike,
    displacement: ArrayLike,
    *,
    temperature: float = 0,
    initial: ArrayLike | None = None,
    resolution: float = 1.0,
    **options: Unpack[OptionKeywords],
) -> Spectrum:
    """The Franck–Condon spectrum of a molecule in the harmonic approximation.

    Args:
        w: The frequencies of the initial electronic state, in cm⁻¹.
        wp: Those of the final state.
        duschinsky: The Duschinsky matrix, from the initial normal modes to the final ones.
        displacement: The dimensionless displacement of each final mode.
        temperature: In kelvin.
        initial: The quanta in each initial mode, in place of a temperature.
        resolution: The width of a bin, in cm⁻¹.
        **options: As for any query. `epsilon` bounds the error of each bin.

    Returns:
        The bins' energies and intensities.

    Raises:
        ValueError: If a shape or a sign is wrong, or both `temperature` and `initial` are given.
        BudgetExceededError: If the spectrum has too many bins, or `initial` too many quanta.

    Examples:
        >>> from sf_additive import vibronic_spectrum
        >>> spectrum = vibronic_spectrum([100], [100], [[1]], [2**0.5], resolution=100)
        >>> spectrum.intensities[:3].round(3).tolist()  # Poisson, with a Huang–Rhys factor of 1.
        [0.368, 0.368, 0.184]
    """
    own = Options().updated(**options)
    w, wp, duschinsky, displacement = _molecule(w, wp, duschinsky, displacement)
    quanta = whole_numbers([0] * len(w) if initial is None else initial, "initial", len(w))
    if (resolution := real_number(resolution, "resolution")) <= 0:
        raise ValueError(f"resolution must be positive, not {resolution}.")
    if (temperature := real_number(temperature, "temperature")) < 0:
        raise ValueError(f"temperature must not be negative, as {temperature} is.")
    if temperature and quanta.any():
        raise ValueError("Give either temperature or initial: each sets the initial state.")
    if math.prod((n + 1) ** 2 for n in quanta.tolist()) > MAX_TABLE_ENTRIES:
        raise BudgetExceededError(
            f"initial has too many quanta: the product of (n + 1)² over its modes may be at most "
            f"{MAX_TABLE_ENTRIES:,}."
        )
    with serial_blas, np.errstate(over="ignore", invalid="ignore"):
        _check_bins(max(w.max(), wp.max(), wp @ displacement**2 / 2) / resolution, resolution)
        stretch = np.sqrt(wp)[:, None] * duschinsky / np.sqrt(w)
        circuit, hot = _circuit(w, stretch, displacement, temperature, quanta)
        energies = np.append(wp, -w[hot]), np.repeat(w, quanta)
        return answered(lambda: _spectrum(circuit.model, *energies, resolution, own), own, 1.0)


def _spectrum(
    model: Model, frequencies: np.ndarray, initial: np.ndarray, resolution: float, options: Options
) -> Spectrum:
    """That of `frequencies`·n for the photon counts n, less that of each `initial` quantum."""
    reduced, tail = model.reduced(range(model.modes)), min(TAIL, options.epsilon / 8)
    evaluator, phi = GeneratingEvaluator(reduced), np.ones(model.modes, complex)

    def in_steps_of(step: float) -> Transform:
        weights = np.rint(frequencies / step).astype(np.int64)
        return evaluator.covering(phi, weights[None], tail)

    _check_bins((coarse := in_steps_of(resolution)).lengths[0], resolution)
    in_bins = np.append(frequencies, initial) / resolution
    fine = 1 if options.method == "sample" else _refinement(coarse, in_bins)
    transform = in_steps_of(step := resolution / fine)
    lowest = int(transform.lowest[0] - np.rint(initial / step).sum())
    first, padding = divmod(lowest + fine // 2, fine)
    error = ErrorBound(round_off=2 * model.error_of(reduced))
    query = _SpectrumBins(reduced, transform, fine, padding, error)
    heights = np.asarray(result := as_probability(_CHOOSER.answer(query, options)))
    seen = np.flatnonzero(heights >= min(tail, heights.max()))
    start, stop = min(seen[0], max(-first, 0)), seen[-1] + 1
    intensities = as_array(derived(heights[start:stop].copy(), bound_of(result), result))
    return Spectrum(resolution * np.arange(first + start, first + stop), intensities, step)


def _refinement(coarse: Transform, frequencies: np.ndarray) -> int:
    """The odd number of steps in a bin: the least that is exact, or the most affordable."""
    most = min(_REFINING_SECONDS / coarse.seconds, _REFINED_ENTRIES / coarse.lengths[0], _FINEST)
    choices = np.arange(1, max(int(most), 1) + 1, 2)
    steps = np.outer(choices, frequencies)
    is_whole = np.abs(steps - np.rint(steps)).max(axis=1) < 1e-9
    return int(choices[np.argmax(is_whole) if is_whole.any() else -1])


@dataclasses.dataclass(frozen=True)
class _SpectrumBins:
    """The distribution that `transform` covers, after `padding` zeros, in bins of `fine` steps."""

    reduced: Reduced
    transform: Transform
    fine: int
    padding: int
    error: ErrorBound
    is_complex = False

    def __str__(self) -> str:
        return "A vibronic spectrum"


@route("dft", _SpectrumBins)
def _exact_bins(query: _SpectrumBins, options: Options) -> Iterator[Exact]:
    transform, fine, padding = query.transform, query.fine, query.padding

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        table, rounding = transform.run(options)
        table = np.pad(table, (padding, -(padding + table.size) % fine))
        error = ErrorBound(truncation=transform.tail, round_off=fine * rounding)
        return table.reshape(-1, fine).sum(axis=1), error

    yield Exact(transform.evaluator.name, transform.seconds, compute)


@route("fourier", _SpectrumBins, Stage.SAMPLED)
def _sampled_bins(query: _SpectrumBins, options: Options) -> Iterator[Offer]:
    """The Gaussian state made anew, beside one photon whose weight lifts every total above 0."""
    reduced, transform, modes = query.reduced, query.transform, query.reduced.modes
    if query.fine > 1 or reduced.inputs.states:
        raise Declined("It takes no initial quanta or refined bins. Ask for a coarser resolution.")
    steps = gaussian.preparation(tuple(range(modes)), reduced.mean, reduced.covariance)
    model = Circuit(modes + 1, [*steps, gates.Prepare((modes,), Fock(1))]).model
    weights = dict(enumerate([*transform.weights[0].tolist(), -int(transform.lowest[0])]))
    totals = Expectation(model, {}, [PhotonTotal(weights, int(transform.lengths[0]))])
    if (sampler := CHOOSER.choose(totals, options).sampler) is not None:
        yield sampler


_CHOOSER = Chooser([_exact_bins, _sampled_bins], DEFAULT_MAX_TERMS)


def _circuit(
    w: np.ndarray, stretch: np.ndarray, shift: np.ndarray, temperature: float, quanta: np.ndarray
) -> tuple[Circuit, np.ndarray]:
    """The Doktorov transform, x ↦ Jx + δ, and the thermal modes.

    Each of those is entangled with an extra mode, whose count tells its initial level.
    """
    modes = len(w)
    ratios = np.exp(-w / (2 * KELVIN * temperature)) if temperature else np.zeros(modes)
    hot = np.flatnonzero(ratios > 1e-9)
    steps: list[gates.Gate] = [
        gates.Prepare((i,), Fock(n)) for i, n in enumerate(quanta.tolist()) if n
    ]
    for extra, mode in enumerate(hot.tolist(), modes):
        gain = 1 / math.sqrt(-math.expm1(-w[mode] / (KELVIN * temperature)))
        pair = real_form(gain * np.eye(2) + 0j, gain * ratios[mode] * np.eye(2)[::-1])
        steps.append(gates.Active((mode, extra), pair))
    matrix = np.zeros((2 * modes, 2 * modes))
    matrix[::2, ::2], matrix[1::2, 1::2] = stretch, np.linalg.inv(stretch).T
    steps.append(gates.Active(tuple(range(modes)), matrix))
    steps += [gates.Displace(i, complex(d / math.sqrt(2))) for i, d in enumerate(shift)]
    return Circuit(modes + hot.size, steps), hot


def _molecule(
    w: ArrayLike, wp: ArrayLike, duschinsky: ArrayLike, displacement: ArrayLike
) -> tuple[np.ndarray, ...]:
    given = {"w": w, "wp": wp, "displacement": displacement}
    arrays = {name: finite_array(value, name, 1, real=True) for name, value in given.items()}
    arrays["duschinsky"] = square_matrix(duschinsky, "duschinsky", real=True)
    if not (modes := len(arrays["w"])):
        raise ValueError("w must hold at least one frequency.")
    for name, array in arrays.items():
        if len(array) != modes:
            raise ValueError(f"{name} has length {len(array)}, but w has {modes} frequencies.")
        if name in ("w", "wp") and array.min() <= 0:
            raise ValueError(
                f"{name} must be positive, and holds {array.min():g}. Leave out translations, "
                "rotations and imaginary modes."
            )
    values = np.linalg.svd(arrays["duschinsky"], compute_uv=False)
    if values[-1] <= 1e-6 * values[0]:
        raise ValueError(
            f"duschinsky is singular: its least singular value is {values[-1]:.2g}. It should be "
            "orthogonal, or nearly so."
        )
    return arrays["w"], arrays["wp"], arrays["duschinsky"], arrays["displacement"]


def _check_bins(bins: float, resolution: float) -> None:
    if not bins <= MAX_TABLE_ENTRIES:
        raise BudgetExceededError(
            f"At resolution={resolution:g} the spectrum spans more than the limit of "
            f"{MAX_TABLE_ENTRIES:,} bins. Ask for a coarser resolution."
        )
