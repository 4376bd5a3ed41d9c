"""The options of an estimator, which may be read and set as those of IBM's are."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Protocol

from additive_core.checks import real_number
from additive_core.options import NAMES, Options, reject_unknown
from qiskit_additive.plugin.circuits.nonunitary.noise import (
    ErrorTemplates,
    GateNoise,
    errors_of_maps,
)
from qiskit_additive.plugin.circuits.walker import error_template

OWN_NAMES = ("default_precision", "threshold", "noise_model", "noise_maps", *NAMES)
# IBM's options, with a dot after the name of a group.
_ALIASES = {
    "seed_estimator": "seed",
    "simulator.seed_simulator": "seed",
    "simulator.noise_model": "noise_model",
}
_GROUPS = (
    *("dynamical_decoupling", "environment", "execution", "resilience", "simulator", "twirling"),
    *("resilience.measure_noise_learning", "resilience.layer_noise_learning"),
    *("resilience.pec", "resilience.zne"),
)
_DEVICE_NAMES = "default_shots", "experimental", "max_execution_time", "resilience_level"
TOP_NAMES = [n for n in (*OWN_NAMES, *_DEVICE_NAMES, *_ALIASES, *_GROUPS) if "." not in n]


def checked_precision(value: object, name: str = "precision") -> float:
    precision = real_number(value, name)
    if precision < 0:
        raise ValueError(f"{name} must be non-negative, not {precision}.")
    return precision


def with_precision(options: Options, precision: object, name: str = "precision") -> Options:
    """With Qiskit's precision as epsilon, unless it is None. The user gave it by this `name`."""
    if precision is None:
        return options
    epsilon = checked_precision(precision, name)
    return dataclasses.replace(options, epsilon=epsilon, epsilon_name=name)


def exact_at_zero(options: Options) -> Options:
    """A precision of 0 is a demand for exact values."""
    if not options.epsilon and options.method == "sample":
        raise ValueError("precision=0 demands an exact value, which method='sample' cannot give.")
    return options if options.epsilon else dataclasses.replace(options, method="exact")


@dataclasses.dataclass(frozen=True)
class EstimatorSettings:
    """An estimator's checked options. A job keeps those of the moment that it started.

    Attributes:
        options: Their `epsilon` is the default precision.
        known: The templates of the noise model's errors.
        ignored: The options that only a device has.
    """

    options: Options = dataclasses.field(default_factory=Options)
    threshold: float | None = None
    noise_model: Any = None
    noise_maps: Mapping[str, Any] | None = None
    known: ErrorTemplates = dataclasses.field(default_factory=dict)
    ignored: dict[str, object] = dataclasses.field(default_factory=dict)

    def updated(self, named: Mapping[str, Any]) -> "EstimatorSettings":
        """These settings with a user's options laid over them. A dot leads into a group."""
        reject_unknown((name for name in named if "." not in name), TOP_NAMES)
        if named.get("simulator.layer_noise_model"):
            raise ValueError("simulator.layer_noise_model is not read. Give noise_maps instead.")
        if named.get("default_precision") is not None and "epsilon" in named:
            raise TypeError("default_precision and epsilon are two names for one option: give one.")
        given = {_ALIASES.get(name, name): value for name, value in named.items()}
        ignored = {name: given.pop(name) for name in list(given) if name not in OWN_NAMES}
        options = self.options.updated(**{name: given.pop(name) for name in NAMES if name in given})
        if "default_precision" in given and given.pop("default_precision") is None:
            options = with_precision(options, Options.epsilon, "epsilon")
        for name in ("default_precision", "epsilon"):
            options = with_precision(options, named.get(name), name)
        if given.get("threshold") is not None:
            given["threshold"] = checked_precision(given["threshold"], "threshold")
        if given.get("noise_maps") is not None:
            errors_of_maps(given["noise_maps"])
        if given.get("noise_model") is not None:
            noise = GateNoise(given["noise_model"], given.setdefault("known", {}))
            for name, errors in noise.errors.items():
                for error in errors.values():
                    error_template(error, noise.known, f"The noise model's error on {name!r}")
        given |= {"options": options, "ignored": self.ignored | ignored}
        settings = dataclasses.replace(self, **given)
        if settings.threshold and options.method == "sample":
            raise ValueError(
                "threshold drops the terms that method='sample' would sample: give one."
            )
        if ignored and not self.ignored:
            warnings.warn(
                f"Options that only a device has, such as {next(iter(ignored))}, have no effect: "
                "the values are those of the circuit as given, with no shots and no mitigation.",
                stacklevel=4,
            )
        return settings

    def noise(self) -> GateNoise | None:
        """The model is read anew for each job, as its owner may have added errors."""
        return None if self.noise_model is None else GateNoise(self.noise_model, self.known)


class _Owner(Protocol):
    _settings: EstimatorSettings


class EstimatorOptions:
    """The options of an `AdditiveEstimator` as attributes, to read and to set.

    Those of IBM's that only a device has, such as `resilience_level` or
    `dynamical_decoupling.enable`, are kept and have no effect. The first one brings a warning.

    Examples:
        >>> from qiskit_additive import AdditiveEstimator
        >>> estimator = AdditiveEstimator()
        >>> estimator.options.default_precision = 0.001
        >>> estimator.options.update(seed=7, method="exact")
        >>> estimator.options.seed, estimator.default_precision
        (7, 0.001)
    """

    _owner: _Owner
    _prefix: str

    def __init__(self, owner: _Owner, prefix: str = "") -> None:
        vars(self).update(_owner=owner, _prefix=prefix)

    def update(self, **options: object) -> None:
        """Set several options at once, or none if one is refused. A group takes a dictionary.

        Raises:
            TypeError, ValueError: For an unknown or invalid option.
            UnsupportedError: For noise that is no channel, or is too wide.
        """
        self._owner._settings = self._owner._settings.updated(_flattened(options, self._prefix))

    def __setattr__(self, name: str, value: object) -> None:
        self.update(**{name: value})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        settings, name = self._owner._settings, self._prefix + name
        name = "epsilon" if name == "default_precision" else _ALIASES.get(name, name)
        if name in OWN_NAMES:
            return getattr(settings.options if name in NAMES else settings, name)
        if name in _GROUPS:
            return EstimatorOptions(self._owner, f"{name}.")
        if name in _DEVICE_NAMES or self._prefix:
            return settings.ignored.get(name)
        raise AttributeError(f"There is no option {name!r}.")

    def __repr__(self) -> str:
        shown = {**as_mapping(EstimatorOptions(self._owner)), **self._owner._settings.ignored}
        pairs = (f"{name}={v!r}" for name, v in shown.items() if name.startswith(self._prefix))
        return f"EstimatorOptions({', '.join(pairs)})"


def as_mapping(options: object) -> Mapping[str, object]:
    """A dictionary of options itself, and those that are set in one of IBM's objects or ours."""
    if isinstance(options, Mapping):
        return options
    if isinstance(options, EstimatorOptions):
        return {name: getattr(options, name) for name in OWN_NAMES if name != "epsilon"}
    if not hasattr(options, "__dict__"):
        raise TypeError(f"A group of options must be a dictionary, not {options!r}.")
    return {
        name: value
        for name, value in vars(options).items()
        if name[0] != "_" and value is not None and type(value).__name__ != "UnsetType"
    }


def _flattened(options: Mapping[str, object], prefix: str) -> dict[str, object]:
    flat: dict[str, object] = {}
    for name, value in options.items():
        if prefix + name in _GROUPS:
            flat |= _flattened(as_mapping(value), f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat
