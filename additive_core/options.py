"""The options that every query takes."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from concurrent.futures import Executor
from typing import Literal, Protocol, TypedDict, Unpack, cast, get_args, runtime_checkable

import numpy as np

from additive_core.checks import real_number, whole_number, wrong_type
from additive_core.errors import Remedy, round_up
from additive_core.running import threads
from additive_core.running.progress import CompileNotice

Method = Literal["auto", "exact", "sample"]
METHODS = get_args(Method)
Seed = int | np.random.Generator | np.random.SeedSequence | None


@runtime_checkable
class DaskClient(Protocol):
    """What tells a `distributed.Client` without importing Dask."""

    def get_executor(self) -> Executor: ...
    def nthreads(self) -> dict[str, int]: ...


class OptionKeywords(TypedDict, total=False):
    """The options that every query takes as keywords.

    Attributes:
        epsilon: The absolute error allowed.
        delta: The chance of missing it.
        method: "exact", "sample", or "auto": exact where that is quick or cheaper.
        seed: An int or a NumPy `Generator`.
        max_samples: The budget of a sampled route.
        max_terms: The budget of an exact route.
        max_seconds: The wall-clock time for the call, compiling aside. By default it has no limit.
        certify: With False, a query that no proof is affordable for gets an estimated error.
        executor: Any `concurrent.futures.Executor`, or a Dask `Client`.
        progress: Whether to show a bar. By default, long work does in a terminal or a notebook.
    """

    epsilon: float
    delta: float
    method: Method
    seed: Seed
    max_samples: int | float
    max_terms: int | float | None
    max_seconds: float | None
    certify: bool
    executor: Executor | DaskClient | None
    progress: bool | None


@dataclasses.dataclass(frozen=True)
class Options:
    """Checked options. `max_terms=None` stands for each plugin's own default.

    `epsilon=0` demands an exact route, whose rounding error is then reported and not limited.
    `epsilon_name` is no option: it is the keyword that the user set epsilon by, for the remedies.
    """

    epsilon: float = 1e-2
    delta: float = 1e-2
    method: str = "auto"
    seed: Seed = None
    max_samples: int = 10**9
    max_terms: int | None = None
    executor: Executor | DaskClient | None = None
    progress: bool | None = None
    max_seconds: float | None = None
    certify: bool = True
    epsilon_name: str = "epsilon"

    def updated(self, **changes: object) -> "Options":
        """These options with a user's keywords laid over them."""
        reject_unknown(changes, NAMES)
        checked = {name: _checked(name, value) for name, value in changes.items()}
        options = dataclasses.replace(self, **checked) if checked else self  # type: ignore[arg-type]
        CompileNotice.wanted = options.progress
        return options

    @property
    def keywords(self) -> OptionKeywords:
        """These options as a user would give them to a query."""
        return cast(OptionKeywords, {name: getattr(self, name) for name in NAMES})

    @property
    def is_limited(self) -> bool:
        """Whether the error has to stay below epsilon."""
        return 0 < self.epsilon < math.inf

    @property
    def workers(self) -> int:
        """The cores that the work is spread over."""
        if isinstance(self.executor, DaskClient):
            return max(sum(self.executor.nthreads().values()), 1)
        # `Executor` has no public way to tell its size.
        return getattr(self.executor, "_max_workers", threads.usable_threads())

    @property
    def core_seconds(self) -> float:
        """The largest quote, in seconds of one core, that fits `max_seconds`."""
        return math.inf if self.max_seconds is None else self.max_seconds * self.workers

    def larger_budget(self, seconds: float, **needs: float) -> Remedy:
        """The options that pay for work that needs so many `max_terms` or `max_samples`.

        They leave a margin, since other parts of the query may cost more than the one refused.
        """
        changes: dict[str, object] = {name: math.ceil(round_up(4 * n)) for name, n in needs.items()}
        if self.max_seconds is not None:
            changes["max_seconds"] = None
        return Remedy(changes, seconds)

    def seed_sequence(self) -> np.random.SeedSequence:
        """The root of one query's random streams. A `Generator` seed moves on with each call."""
        if isinstance(self.seed, np.random.SeedSequence):
            return self.seed
        if isinstance(self.seed, np.random.Generator):
            return np.random.SeedSequence(self.seed.integers(2**63, size=2).tolist())
        return np.random.SeedSequence(self.seed)

    def part(self, index: int, **changes: Unpack[OptionKeywords]) -> "Options":
        """Options for part `index` of a query, with a random stream of its own."""
        changes["seed"] = child_seed(self.seed_sequence(), index)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def split(self, count: int) -> list["Options"]:
        """Options for `count` parts, with equal shares of delta and a random stream each."""
        if count == 1:
            return [self]
        root = self.part(0, delta=self.delta / max(count, 1))
        return [root.part(index) for index in range(count)]


NAMES = tuple(field.name for field in dataclasses.fields(Options) if field.name != "epsilon_name")


def child_seed(parent: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    """What `parent.spawn` gives as its child number `index`, with no state kept."""
    return np.random.SeedSequence(parent.entropy, spawn_key=(*parent.spawn_key, index))


def child_stream(parent: np.random.SeedSequence, index: int) -> np.random.Generator:
    """The quick generator that samplers draw from, on that `child_seed`."""
    return np.random.Generator(np.random.SFC64(child_seed(parent, index)))


def reject_unknown(given: Iterable[str], known: Collection[str]) -> None:
    """Raise for the first name that is not `known`, and suggest the nearest one."""
    for name in given:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise UnknownOptionError(
                f"Unknown option {name!r}.{hint} The options are: {', '.join(known)}."
            )


class UnknownOptionError(TypeError, ValueError):
    """A misspelt name is a `TypeError` as a keyword, and a `ValueError` as a dictionary key."""


_TYPES = {
    "seed": (numbers.Integral | Seed, "an int, a NumPy Generator or None"),
    "certify": (bool | np.bool_, "True or False"),
    "executor": (Executor | DaskClient | None, "a concurrent.futures.Executor or a Dask Client"),
    "progress": (bool | np.bool_ | None, "True, False or None"),
}


def _checked(name: str, value: object) -> object:
    if name in _TYPES and not isinstance(value, _TYPES[name][0]):
        raise wrong_type(value, name, _TYPES[name][1])
    if name == "epsilon":
        if (value := real_number(value, name)) <= 0:
            raise ValueError(
                f"epsilon must be positive, not {value}. For an exact value use method='exact'."
            )
    elif name == "delta":
        if not 0 < (value := real_number(value, name)) < 1:
            raise ValueError(f"delta must lie strictly between 0 and 1, not {value}.")
    elif name == "method" and value not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {value!r}.")
    elif name == "seed" and isinstance(value, numbers.Integral):
        value = whole_number(value, name)
    elif name == "max_samples" or (name == "max_terms" and value is not None):
        value = whole_number(value, name, minimum=1)
    elif name == "max_seconds" and value is not None:
        if value == math.inf:
            return None
        if (value := real_number(value, name)) <= 0:
            raise ValueError(f"max_seconds must be positive, or None for no limit, not {value}.")
    return value
