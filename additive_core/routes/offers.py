"""What a query and a route are, and the kinds of offer.

Every `seconds` is the rough time on one core. It is a formula of the problem and never a clock
reading, so that one seed gives one result on any machine.
"""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import Generic, Protocol, TypeVar, cast

from additive_core.errors import Remedy
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, Estimate, Value
from additive_core.sampling.samplers import Sampler


class Query(Protocol):
    """Plain data that says what is asked. Its `str` heads an explanation."""

    @property
    def is_complex(self) -> bool:
        """If False, the true value is real."""

    @property
    def error(self) -> ErrorBound:
        """How far the query as held may be from what the user asked. It is added to any route's."""


@dataclasses.dataclass(frozen=True)
class Exact:
    """A deterministic computation whose cost is known beforehand.

    Attributes:
        compute: Gives the value and its error. It may still raise `Declined` or `Underquoted`.
        counts_query_error: Whether that error already covers `Query.error`.
    """

    name: str
    seconds: float
    compute: Callable[[Options], tuple[Value, ErrorBound]]
    counts_query_error: bool = False

    @classmethod
    def known(cls, name: str, value: Value, error: ErrorBound = NO_ERROR) -> "Exact":
        """A value that needs no work."""
        return cls(name, 0.0, lambda options: (value, error))

    @classmethod
    def to_rounding(
        cls, name: str, seconds: float, run: Callable[[Options], tuple[Value, float]]
    ) -> "Exact":
        """A computation whose only error is the round-off that `run` gives beside its value."""

        def compute(options: Options) -> tuple[Value, ErrorBound]:
            value, rounding = run(options)
            return value, ErrorBound(round_off=rounding)

        return cls(name, seconds, compute)

    def with_error(self, more: ErrorBound) -> "Exact":
        """The same offer, for a query that was cut or moved by `more` to suit it."""

        def compute(options: Options) -> tuple[Value, ErrorBound]:
            value, error = self.compute(options)
            return value, error + more

        return dataclasses.replace(self, compute=compute)


@dataclasses.dataclass(frozen=True)
class Trial:
    """A deterministic computation whose cost is only known by trying.

    Attributes:
        attempt: Takes the options and the seconds of counted work that it may spend, and raises
            `Declined` once it has outgrown those or its memory. It is called with growing seconds.
        report: For an explanation: the seconds, or NaN, and a remark, from the attempts so far.
    """

    name: str
    attempt: Callable[[Options, float], Estimate]
    report: Callable[[], tuple[float, str]] = lambda: (math.nan, "")


@dataclasses.dataclass(frozen=True)
class Randomized:
    """A randomized computation with a stopping rule of its own.

    Attributes:
        samples: The samples that it plans to draw.
        run: Gives an estimate within the epsilon and delta of its options.
        affordable_epsilon: None if the plan fits `max_samples`, else an epsilon that does.
        remark: What a refusal adds to its count of samples, such as the cause of so many.
    """

    name: str
    seconds: float
    samples: float
    run: Callable[[Options], Estimate]
    affordable_epsilon: float | None = None
    remark: str = ""

    @property
    def fits(self) -> bool:
        return self.affordable_epsilon is None


# A `Sampler` offers its mean, whose cost follows from its second moment.
Offer = Exact | Trial | Sampler | Randomized


@dataclasses.dataclass(eq=False)
class Declined(Exception):
    """Why a route does not serve a query.

    Attributes:
        reason: A sentence for users, with the way out if there is one.
        over_budget: Whether the route applies but is too costly. If no route is, the refusal is an
            `UnsupportedError`. A `cost` or an `affordable_epsilon` implies it.
        cost: The terms or samples that it would take, where that is known.
        affordable_epsilon: An epsilon that the route could meet.
        remedy: A larger budget under which it would answer, from `Options.larger_budget`.
    """

    reason: str
    over_budget: bool = False
    cost: float | None = None
    affordable_epsilon: float | None = None
    remedy: Remedy | None = None

    def __post_init__(self) -> None:
        super().__init__(self.reason)
        self.over_budget |= (self.cost, self.affordable_epsilon, self.remedy) != (None, None, None)


@dataclasses.dataclass(eq=False)
class Underquoted(Exception):
    """An exact offer has stopped early. The `rest` of it competes again, at its true cost."""

    rest: Exact


class Stage(enum.Enum):
    """When a route is asked."""

    EXACT = "First. It offers `Exact` or `Trial`."
    SAMPLED = "Where no exact route is quick. It offers a `Sampler` or `Randomized`."
    LAST_RESORT = "Where nothing else fits the budget. It offers `Exact` or `Trial`."
    UNPROVEN = (
        "After those, under `certify=False`. It offers `Randomized`, with an estimated error."
    )


Asked = TypeVar("Asked", bound=Query, contravariant=True)


class Route(abc.ABC, Generic[Asked]):
    """One method of answering queries of one type. It holds no state.

    Attributes:
        name: As an explanation shows it where it declines. Its offers carry names of their own.
        serves: The type of the queries that it is shown.
        stage: When it is asked.
        planning_seconds: The time that it takes to make its offers. It is not asked
            while a quicker offer stands.
    """

    name: str
    serves: type
    stage: Stage = Stage.EXACT
    planning_seconds: float = 0.0

    @abc.abstractmethod
    def offers(self, query: Asked, options: Options) -> Iterable[Offer]:
        """The ways in which it could answer, without the work. Or it raises `Declined`."""


def route(
    name: str, serves: type[Asked], stage: Stage = Stage.EXACT
) -> Callable[[Callable[[Asked, Options], Iterable[Offer]]], Route[Asked]]:
    """Make a route of a function at module level, which stands for its `offers`."""

    def decorate(offers: Callable[[Asked, Options], Iterable[Offer]]) -> Route[Asked]:
        members = {"name": name, "serves": serves, "stage": stage, "offers": staticmethod(offers)}
        members |= {"__module__": offers.__module__, "__reduce__": lambda _: offers.__name__}
        return cast(Route[Asked], type(offers.__name__, (Route,), members)())

    return decorate


def check_sampling_allowed(options: Options) -> None:
    """An epsilon of 0 passes, so that its refusal can name one that sampling would meet."""
    if options.method == "exact" and options.epsilon:
        raise Declined("It samples, which needs method='auto'.")
