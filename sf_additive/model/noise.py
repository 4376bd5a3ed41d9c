"""The faults of real photon sources and detectors. Pickles name `NoiseModel` here."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb

from additive_core.checks import finite_array, square_matrix, wrong_type

ForEachMode = float | Sequence[float] | np.ndarray

# The fields that hold numbers, each with its largest value.
RANGES = {
    "brightness": 1.0,
    "indistinguishability": 1.0,
    "g2": 1.0,
    "transmittance": 1.0,
    "efficiency": 1.0,
    "dark_count": 100.0,
    "thermalization": 1.0,
}
# `overlaps` may be this far from a Gram matrix. What mending it takes goes into the error.
GRAM_TOLERANCE = 1e-9


@dataclasses.dataclass(frozen=True, repr=False)
class NoiseModel:
    """Imperfect photon sources and detectors, for the backend option `noise_model`.

    The source fields act on each `Fock(1)` preparation, and mean what Perceval's do. The detector
    fields act on every mode. Each number may also be a sequence, with one value for each mode.

    Args:
        brightness: The chance that a source emits at all.
        indistinguishability: The Hong–Ou–Mandel visibility V of two sources. A photon is in the
            common internal mode with probability √V, and else in one of its own.
        g2: The second-order correlation of a source, which then sometimes emits two photons.
        g2_distinguishable: Whether that second photon is in an internal mode of its own.
        transmittance: The chance that an emitted photon reaches the circuit.
        overlaps: ⟨φᵢ|φⱼ⟩ for the internal states of the photons, in the order of their modes.
            Each φᵢ takes the place of the common internal mode.
        efficiency: The chance that a detector counts a photon.
        dark_count: The mean of the Poissonian counts that a detector adds in each shot.
        thermalization: The ε of each squeezer that acts on the vacuum. It keeps ⟨a†a⟩ = sinh² r,
            and multiplies ⟨a²⟩ by 1 − ε.

    Raises:
        ValueError: If a value is out of range, or `overlaps` is not a Gram matrix of unit vectors.
        TypeError: If a field does not hold numbers.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.All(sf.ops.Fock(1)) | q
        ...     _ = sf.ops.BSgate() | q
        >>> noise = sf_additive.NoiseModel(indistinguishability=0.92)
        >>> state = sf.Engine("additive", backend_options={"noise_model": noise}).run(prog).state
        >>> print(round(state.fock_prob([1, 1]), 6))
        0.04
    """

    brightness: ForEachMode = 1.0
    indistinguishability: ForEachMode = 1.0
    g2: ForEachMode = 0.0
    g2_distinguishable: bool = True
    transmittance: ForEachMode = 1.0
    overlaps: ArrayLike | None = None
    efficiency: ForEachMode = 1.0
    dark_count: ForEachMode = 0.0
    thermalization: ForEachMode = 0.0

    def __post_init__(self) -> None:
        # Floats and tuples, so that a model compares, hashes and never changes.
        store = functools.partial(object.__setattr__, self)
        for name in RANGES:
            store(name, _in_range(getattr(self, name), name))
        if not isinstance(self.g2_distinguishable, bool | np.bool_):
            raise wrong_type(self.g2_distinguishable, "g2_distinguishable", "True or False")
        store("g2_distinguishable", bool(self.g2_distinguishable))
        if self.overlaps is not None:
            store("overlaps", tuple(map(tuple, _gram_matrix(self.overlaps).tolist())))
        check_lengths(self, next(iter(_lengths(self).values()), 0), "another field has")
        if (product := np.max(np.multiply(self.brightness, self.g2))) > 0.5:
            raise ValueError(
                f"g2 times brightness is {product:g}. A source of at most two photons keeps it "
                "at or below 0.5."
            )

    def __repr__(self) -> str:
        given = ((f.name, getattr(self, f.name), f.default) for f in dataclasses.fields(self))
        return f"NoiseModel({', '.join(f'{n}={v!r}' for n, v, usual in given if v != usual)})"


def faults(noise: NoiseModel) -> set[str]:
    """The fields that change something."""
    values = {name: getattr(noise, name) for name in RANGES}
    each = {name: set(v) if isinstance(v, tuple) else {v} for name, v in values.items()}
    changed = {name for name in RANGES if each[name] != {getattr(NoiseModel, name)}}
    return changed if noise.overlaps is None else changed | {"overlaps"}


def as_noise_model(value: object) -> NoiseModel:
    """The option `noise_model`, in which None stands for no noise."""
    if not isinstance(value, NoiseModel | None):
        raise wrong_type(value, "noise_model", "an sf_additive.NoiseModel")
    return value or NO_NOISE


def check_lengths(noise: NoiseModel, modes: int, subject: str = "the program has") -> None:
    """Raise unless every sequence has one value for each of `modes`."""
    for name, length in _lengths(noise).items():
        if length != modes:
            raise ValueError(
                f"{name} has {length} values and {subject} {modes}. Give one number, or one for "
                "each mode, empty modes included."
            )


def _lengths(noise: NoiseModel) -> dict[str, int]:
    values = {name: getattr(noise, name) for name in RANGES}
    return {name: len(value) for name, value in values.items() if isinstance(value, tuple)}


def value_at(noise: NoiseModel, name: str, mode: int) -> float:
    """A field's value for this mode of the program."""
    value: float | tuple[float, ...] = getattr(noise, name)
    if not isinstance(value, tuple):
        return value
    if mode >= len(value):
        raise ValueError(f"{name} has {len(value)} values, and none for q[{mode}].")
    return value[mode]


def emission(noise: NoiseModel, mode: int) -> np.ndarray:
    """P(c, d): c common photons and d lone ones reach the circuit from the source of `mode`."""
    fields = "brightness", "g2", "indistinguishability", "transmittance"
    return _emission(noise.g2_distinguishable, *(value_at(noise, name, mode) for name in fields))


@functools.lru_cache(maxsize=1024)
def _emission(
    second_is_lone: bool, brightness: float, g2: float, visibility: float, transmittance: float
) -> np.ndarray:
    common = math.sqrt(visibility)
    # The root would magnify the rounding of a product near 1/2.
    root = math.sqrt(max(float(1 - 2 * Fraction(brightness) * Fraction(g2)), 0.0))
    two = min(brightness**2 * g2 / (1 - brightness * g2 + root), brightness)
    table = np.zeros((3, 3))
    table[0, 0] = 1 - brightness
    c, d = (0, 1) if second_is_lone else (1, 0)
    for (first_c, first_d), share in (((1, 0), common), ((0, 1), 1 - common)):
        table[first_c, first_d] += (brightness - two) * share
        table[first_c + c, first_d + d] += two * share
    return np.asarray(thinned(table[None], transmittance)[0])


def _in_range(value: ForEachMode, name: str) -> float | tuple[float, ...]:
    if type(value) is float and 0 <= value <= RANGES[name]:
        return value
    entries, wanted = np.asarray(value, object).ravel(), "a number, or one for each mode"
    if not entries.size or any(isinstance(entry, str | bytes | None) for entry in entries):
        raise wrong_type(value, name, wanted)
    values = finite_array(value, name, real=True)
    if values.ndim > 1:
        raise ValueError(f"{name} must be {wanted}, not of shape {values.shape}.")
    for wrong in values[(values < 0) | (values > RANGES[name])].ravel():
        raise ValueError(f"{name} must lie between 0 and {RANGES[name]:g}, not {wrong}.")
    return tuple(values.tolist()) if values.ndim else float(values)


def _gram_matrix(overlaps: ArrayLike) -> np.ndarray:
    matrix = square_matrix(overlaps, "overlaps")
    fault = ""
    if not matrix.size:
        fault = "it is empty"
    elif np.abs(matrix - matrix.conj().T).max() > GRAM_TOLERANCE:
        fault = "it is not Hermitian"
    elif np.abs(matrix.diagonal() - 1).max() > GRAM_TOLERANCE:
        fault = "its diagonal is not all 1"
    elif (lowest := np.linalg.eigvalsh(matrix)[0]) < -GRAM_TOLERANCE:
        fault = f"it has the negative eigenvalue {lowest:.3g}"
    if fault:
        raise ValueError(f"overlaps must be the Gram matrix of unit vectors, and {fault}.")
    return matrix


NO_NOISE = NoiseModel()


def thinned(emission: np.ndarray, survival: np.ndarray | float) -> np.ndarray:
    """P(c, d) once each photon of a source has survived with that source's chance."""
    chance = np.broadcast_to(survival, len(emission))[:, None, None]

    def binomial(size: int) -> np.ndarray:
        kept, sent = np.arange(size)[:, None], np.arange(size)
        lost = np.maximum(sent - kept, 0)
        return np.asarray(comb(sent, kept) * chance**kept * (1 - chance) ** lost)

    return np.asarray(binomial(emission.shape[1]) @ emission @ binomial(3).swapaxes(1, 2))
